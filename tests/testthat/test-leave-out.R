skip_without("MASS", "sandwich")

cox_control <- survival::coxph.control(eps = 1e-11, iter.max = 50L, toler.chol = 1e-13)
sandwiches <- list("HC0", "HC1", ~clinic, ~ clinic + year)
every_variance <- c(list(NULL, "model", "HC2", "HC3"), sandwiches)

# For each model, its fitter and the variances that it has.
refittable <- list(
  lm = list(function(d) lm(amount ~ a + b + arm + offset(shift), d, weights = w), every_variance),
  logistic = list(
    function(d) glm(event ~ a + b + offset(shift), binomial, d, weights = w, control = tight),
    every_variance
  ),
  probit = list(
    function(d) glm(event ~ a + b, binomial("probit"), d, offset = shift, control = tight),
    every_variance
  ),
  quasipoisson = list(
    function(d) glm(count ~ a + b + arm, quasipoisson, d, weights = w, control = tight),
    every_variance
  ),
  gamma = list(
    function(d) glm(amount ~ a + b + offset(shift), Gamma("log"), d, weights = w, control = tight),
    every_variance
  ),
  own_link = list(
    function(d) {
      link <- make.link("log")
      link$name <- "mine"
      glm(amount ~ a + b, Gamma(link), d, weights = w, control = tight)
    },
    list(NULL, "HC3", ~clinic)
  ),
  fixed_theta = list(
    function(d) glm(count ~ a + b, MASS::negative.binomial(2), d, control = tight),
    list(NULL, "HC1")
  ),
  negbin = list(
    function(d) {
      MASS::glm.nb(count ~ a + b + offset(shift), d, weights = w, control = glm.control(1e-12, 100))
    },
    every_variance
  ),
  nls = list(
    function(d) {
      control <- nls.control(tol = 1e-8, nDcentral = TRUE, maxiter = 200L)
      nls(amount ~ k * exp(u * a + v * b), d, c(k = 1, u = 1, v = 0.2), control, weights = w)
    },
    c(list(NULL), sandwiches)
  ),
  cox = list(
    function(d) {
      formula <- Surv(time, event) ~ a + b + offset(shift) + strata(arm)
      survival::coxph(formula, d, weights = w, control = cox_control, model = TRUE)
    },
    c(list(NULL, "model"), sandwiches)
  ),
  robust_cox = list(
    function(d) {
      survival::coxph(
        Surv(entry, time, event) ~ a + b,
        d,
        weights = w / 2,
        cluster = clinic,
        ties = "breslow",
        control = cox_control,
        model = TRUE
      )
    },
    list(NULL, "model", "HC0", ~year)
  ),
  matched = list(
    function(d) {
      formula <- case ~ a + b + strata(set)
      survival::clogit(formula, d, method = "efron", control = cox_control, model = TRUE)
    },
    c(list(NULL), sandwiches)
  ),
  strata = list(
    function(d) {
      formula <- event ~ a + b + strata(year)
      survival::clogit(formula, d, w, method = "efron", control = cox_control, model = TRUE)
    },
    c(list(NULL), sandwiches)
  ),
  exact_strata = list(
    function(d) survival::clogit(event ~ a + b + strata(year), d, control = cox_control),
    list(NULL)
  ),
  additive = list(
    function(d) clogit_rr(case ~ a + strata(set), d[!is.na(d$b), ], form = "additive"),
    list(NULL)
  ),
  nonlinear_glm = list(
    function(d) nonlinear_glm(amount ~ k * exp(u * a + v * b), Gamma, d, c(k = 1, u = 1, v = 0.2)),
    list(NULL)
  )
)

for (name in names(refittable)) {
  test_that(paste("every variance equals that of real refits:", name), {
    skip_on_cran()
    withr::local_seed(3)
    study <- clustered_study(if (name == "additive") 400L else 70L)
    fitter <- refittable[[name]][[1L]]
    fit <- fitter(study)
    terms <- names(coef(fit))
    rows <- rownames(study)[!is.na(study$b)][1:6]
    for (vcov in refittable[[name]][[2L]]) {
      by_row <- leave_out(fit, terms, rows = rows, vcov = vcov, level = 0.9, data = study)
      expect_lines(by_row, refit_lines(fitter, study, rows, terms, vcov, 0.9))
      by_clinic <- leave_out(fit, terms, ~clinic, vcov = vcov, data = study)
      units <- names_by(study, "clinic")[unique(by_clinic$set)]
      expect_lines(by_clinic, refit_lines(fitter, study, units, terms, vcov))
      full <- glance(by_clinic)
      expect_lines(full, refit_lines(fitter, study, list(NULL), terms, vcov))
      expect_close(by_clinic$change, full$estimate - by_clinic$estimate)
      expect_identical(full$route[[1L]], "core")
    }
  })
}

test_that("the series gives the standard errors of refits, for the most influential units too", {
  skip_on_cran()
  withr::local_seed(4)
  study <- clustered_study(10000L)
  study$b <- rt(10000L, 4)
  fitters <- lapply(refittable[c("lm", "logistic", "probit", "quasipoisson", "gamma")], `[[`, 1L)
  fitters <- c(fitters, lapply(refittable[c("fixed_theta", "matched", "additive")], `[[`, 1L))
  for (fitter in fitters) {
    fit <- fitter(study)
    x <- leave_out(fit, "a", data = study)
    expect_lt(paths_of(x)[["variance_passes"]], 0.5 * nrow(x))
    chosen <- c(order(-abs(x$std_error - median(x$std_error)))[c(1:3, 30L, 100L)], 1L)
    units <- if (is.null(x[["row"]])) names_by(study, "set")[x$set[chosen]] else x$row[chosen]
    expect_lines(x[chosen, ], refit_lines(fitter, study, units, "a"))
  }
})

test_that("the ships' period effect does not survive without type B", {
  x <- leave_out(ships_fit(), "factor(period)75", by = ~type)
  expect_printed(x$estimate[x$set == "B"], 0.162, 3L)
  expect_printed(x$p_value[x$set == "B"], 0.49, 2L)
  expect_printed(unlist(glance(x)[c("estimate", "p_value")]), c(0.384, 0.001), 3L)
  expect_lines(x, refit_lines(ships_fit, ships, names_by(ships, "type"), "factor(period)75"))
  expect_named(
    x,
    c(
      c("set", "size", "term", "estimate", "std_error", "conf_low", "conf_high", "p_value"),
      c("change", "status", "df")
    )
  )
  expect_table(x)
})

test_that("a lost level costs only its own lines, and gives back its degree of freedom", {
  fitter <- function(d) ships_fit(d, quasipoisson)
  for (vcov in list(NULL, "HC1", "HC3", ~year)) {
    x <- leave_out(fitter(ships), c("type", "factor(period)"), by = "type", vcov = vcov)
    lost <- startsWith(x$term, "type") & (x$set == "A" | x$term == paste0("type", x$set))
    expect_identical(x$status == "not_identified", lost)
    expect_identical(is.na(x$p_value), lost)
    wanted <- refit_lines(fitter, ships, names_by(ships, "type"), unique(x$term), vcov)
    expect_lines(x[!lost, ], wanted[!lost, ])
  }
})

test_that("under separation the other terms are those of refits that have run far out", {
  skip_on_cran()
  study <- ships
  study$incidents[study$type == "D"] <- 0
  study$incidents[study$type == "E"][-3L] <- 0
  fitter <- function(d) suppressWarnings(ships_fit(d, quasipoisson))
  for (by in c("type", "row")) {
    units <- if (by == "row") rownames(study) else names_by(study, "type")
    for (vcov in list(NULL, "HC1")) {
      x <- warned(
        leave_out(fitter(study), c("typeD", "factor(period)75"), by, vcov = vcov),
        "separation"
      )
      expect_true(all(x$status[x$term == "typeD"] == "no_finite_estimate"))
      expect_lines(
        x[x$term != "typeD", ],
        refit_lines(fitter, study, units, "factor(period)75", vcov)
      )
    }
  }
})

test_that("a gross outlier leaves a refit with all its digits", {
  withr::local_seed(5)
  study <- clustered_study()
  study$amount[[1L]] <- 1e9
  study$count[[1L]] <- 3000
  for (fitter in lapply(refittable[c("lm", "quasipoisson")], `[[`, 1L)) {
    x <- leave_out(fitter(study), "a", rows = rownames(study)[1:2])
    expect_lines(x, refit_lines(fitter, study, rownames(study)[1:2], "a"))
  }
  study$a[[1L]] <- 1e6
  fitter <- refittable$lm[[1L]]
  for (vcov in list(NULL, "HC3")) {
    x <- leave_out(fitter(study), "a", rows = rownames(study)[[1L]], vcov = vcov)
    expect_lines(x, refit_lines(fitter, study, rownames(study)[[1L]], "a", vcov))
  }
})

test_that("theta is estimated again, up to the Poisson limit, and only by the new functions", {
  counts <- data.frame(x = rep(0:1, 10L), y = c(rep(c(3, 5, 4, 6), 4L), 4, 5, 3, 24))
  fit <- MASS::glm.nb(y ~ x, counts)
  poisson <- function(d) glm(y ~ x, stats::poisson, d, control = tight)
  expect_lines(leave_out(fit, rows = 20), refit_lines(poisson, counts, "20", "x"))
  formula <- Days ~ Sex + Age
  fit <- MASS::glm.nb(formula, MASS::quine, control = glm.control(1e-12, 100L))
  held <- glm(formula, MASS::negative.binomial(fit$theta), MASS::quine[-59L, ], control = tight)
  expect_close(dfbeta(obs_influence(fit, "exact", rows = 59)), coef(fit) - coef(held), 1e-5)
})

test_that("rows of weight 0 are absent, and excluded rows keep their place", {
  withr::local_seed(6)
  study <- clustered_study()
  study$w[study$clinic == 1L | seq_len(70L) < 4L] <- 0
  fit <- lm(amount ~ a + b, study, weights = w, na.action = na.exclude)
  present <- study[study$w > 0, ]
  fitter <- function(d) lm(amount ~ a + b, d, weights = w)
  for (vcov in list(NULL, "HC1", "HC2", ~clinic)) {
    x <- leave_out(fit, vcov = vcov)
    expect_identical(x$row, rep(rownames(study), each = 2L))
    expect_identical(x$status == "excluded", rep(is.na(study$b), each = 2L))
    expect_identical(x$status == "uninformative", rep(!is.na(study$b) & study$w == 0, each = 2L))
    kept <- x[x$status != "excluded", ][1:20, ]
    expect_lines(kept, refit_lines(fitter, present, unique(kept$row), c("a", "b"), vcov))
  }
})

test_that("an estimate with no standard error says so", {
  three <- data.frame(x = c(1, 2, 4), y = c(1, 3, 2))
  x <- leave_out(lm(y ~ x, three))
  expect_close(x$estimate, c(-0.5, 1 / 3, 2))
  expect_true(all(x$status == "no_variance" & is.na(x$p_value)))
  x <- leave_out(lm(mpg ~ wt, mtcars), by = ~am, vcov = ~am)
  expect_true(all(x$status == "no_variance"))
  expect_match(printed(x), "no standard error without am 1 or 0")

  # Without car 30, one car is left in its level and has leverage 1.
  cars <- transform(mtcars, many = carb > 4)
  x <- leave_out(lm(mpg ~ wt + many, cars), rows = "Ferrari Dino", vcov = "HC3")
  expect_identical(as.character(x$status), c("ok", "no_variance"))
  fitter <- function(d) lm(mpg ~ wt, d)
  expect_lines(x[1L, ], transform(refit_lines(fitter, cars[!cars$many, ], "", "wt", "HC3")))
})

test_that("functions of the coefficients get the delta method at each reduced estimate", {
  births <- MASS::birthwt
  fitter <- function(d) glm(low ~ smoke * ui + lwt, binomial, d, control = tight)
  reri <- ~ exp(smoke + ui + `smoke:ui`) - exp(smoke) - exp(ui) + 1
  targets <- list(
    reri = reri,
    ratio = function(b) b[["smoke"]] / b[["lwt"]],
    top = ~ max(smoke, -9)
  )
  for (vcov in list(NULL, "HC0")) {
    x <- leave_out(fitter(births), targets, by = ~ftv, vcov = vcov)
    wanted <- lapply(unique(births$ftv), function(visits) {
      refit <- fitter(births[births$ftv != visits, ])
      b <- as.list(coef(refit))
      at <- lapply(list(reri[[2L]], quote(smoke / lwt), quote(smoke)), function(target) {
        eval(
          deriv(
            do.call(substitute, list(target, list(`smoke:ui` = quote(both)))),
            c("one", "smoke", "ui", "lwt", "both")
          ),
          c(b, one = 0, both = b$`smoke:ui`)
        )
      })
      gradients <- t(vapply(at, attr, numeric(5L), "gradient"))
      cbind(
        unlist(at),
        sqrt(diag(gradients %*% reference_vcov(refit, NULL, vcov) %*% t(gradients)))
      )
    })
    wanted <- do.call(rbind, wanted)
    expect_lte(max(abs(cbind(x$estimate, x$std_error) - wanted) / wanted[, 2L]), 1e-5)
  }
})

test_that("a ratio beside its pole keeps an accurate standard error", {
  fit <- lm(mpg ~ wt, mtcars)
  refit <- lm(mpg ~ wt, mtcars[-1L, ])
  pole <- coef(refit)[["wt"]] + 2e-4
  x <- leave_out(fit, list(near = ~ 1 / (wt - pole)), rows = "Mazda RX4")
  expect_close(x$std_error, sqrt(vcov(refit)[2L, 2L]) / 2e-4^2, 1e-5)
})

test_that("a target that is undefined at one reduced estimate marks that line only", {
  fit <- ships_fit()
  guarded <- function(b) if (b[["factor(period)75"]] < 0.2) stop("too small") else b[[9L]]
  targets <- list("factor(period)75", log = ~ log(`factor(period)75` - 0.2), own = guarded)
  for (route in c("core", "refit")) {
    x <- expect_silent(leave_out(fit, targets, by = ~type, route = route))
    marked <- x$set == "B" & x$term != "factor(period)75"
    expect_identical(x$status == "out_of_range", marked)
    expect_identical(is.na(x$p_value), marked)
  }
})

test_that("terms are coefficients or labels, and an unknown name lists the valid ones", {
  fit <- ships_fit()
  expect_identical(unique(leave_out(fit)$term), names(coef(fit))[-1L])
  expect_identical(
    unique(leave_out(fit, "factor(year)")$term),
    paste0("factor(year)", c(65, 70, 75))
  )
  expect_refusal(leave_out(fit, "period"), "unknown_name", "`factor\\(period\\)75`.*`type`")
  expect_refusal(leave_out(fit, list(d = ~ typeB - typeQ)), "unknown_name", "`typeQ`.*`typeC`")
  expect_refusal(leave_out(fit, by = "kind"), "unknown_name", "`kind`.*`type`")
  labelled <- list(
    list(lm(breaks ~ wool * tension, warpbreaks), "wool:tension", 5:6),
    list(
      glm(breaks ~ as.character(tension) + wool, poisson, warpbreaks),
      "as.character(tension)",
      2:3
    ),
    list(
      survival::coxph(Surv(time, status) ~ karno + celltype + strata(trt), survival::veteran),
      "celltype",
      2:4
    ),
    list(
      clogit_rr(
        case ~ induced + factor(spontaneous) + strata(stratum),
        infert,
        form = "multiplicative"
      ),
      "factor(spontaneous)",
      2:3
    )
  )
  for (case in labelled) {
    wanted <- names(coef(case[[1L]]))[case[[3L]]]
    expect_identical(unique(leave_out(case[[1L]], case[[2L]])$term), wanted)
    expect_identical(colnames(dfbeta(obs_influence(case[[1L]], terms = case[[2L]]))), wanted)
  }
  aliased <- lm(mpg ~ wt + I(2 * wt) + hp, mtcars)
  expect_identical(unique(leave_out(aliased)$term), c("wt", "hp"))
  x <- leave_out(aliased, c("I(2 * wt)", "hp"))
  expect_identical(as.character(x$status[1:2]), c("not_identified", "ok"))
  expect_equal(x$p_value[x$term == "hp"], leave_out(lm(mpg ~ wt + hp, mtcars), "hp")$p_value)
})

test_that("`exponentiate` changes only the estimate and its limits", {
  plain <- leave_out(ships_fit(), by = ~year)
  ratios <- leave_out(ships_fit(), by = ~year, exponentiate = TRUE)
  changed <- c("estimate", "conf_low", "conf_high")
  expect_equal(values_of(ratios)[changed], lapply(values_of(plain)[changed], exp))
  expect_identical(values_of(ratios)[-c(4L, 6L, 7L)], values_of(plain)[-c(4L, 6L, 7L)])
  counts <- c("sign_changes", "level_crossings")
  expect_identical(glance(ratios)[counts], glance(plain)[counts])
})

test_that("the verdict names the ends, the reversals and the deletions with no answer", {
  x <- leave_out(ships_fit(), "factor(period)75", by = ~type, exponentiate = TRUE)
  text <- printed(x)
  expect_match(
    text,
    "^`factor\\(period\\)75`: rate ratio 1.47 \\(95% CI 1.16 to 1.85\\), p = 0.0012"
  )
  expect_match(text, "ranges from 1.18 without type B to", fixed = TRUE)
  expect_match(text, "loses significance at 5% without type B (p = 0.49)", fixed = TRUE)
  text <- printed(leave_out(ships_fit(), "typeD", by = ~type))
  expect_match(text, "cannot be estimated without type A or D", fixed = TRUE)
  expect_match(text, "non-significant at 5% in every deletion that has an answer", fixed = TRUE)
  lone <- data.frame(x = c(1:9, 30), y = c(5, 3, 4, 2, 3, 1, 2, 0, 1, 20))
  x <- leave_out(lm(y ~ x, lone))
  expect_match(printed(x), "opposite direction without row 10", fixed = TRUE)
  expect_identical(
    glance(x)[c("lowest_unit", "sign_changes")],
    data.frame(lowest_unit = "10", sign_changes = 1L)
  )
  lines <- capture.output(print(leave_out(ships_fit(), by = ~type)))
  expect_lte(max(nchar(lines)), 80L)
  expect_lte(length(lines), 24L)
  expect_identical(
    format_p(c(0.05004, 0.0496, 0.02), 0.95),
    c("0.05004", "0.0496", "0.020")
  )
})

test_that("every kind of fit gives a table, a verdict and a plot", {
  skip_on_cran()
  withr::local_pdf(NULL)
  before <- par("mar", "mfrow", "mgp")
  for (fit in fit_of_each_kind()) {
    x <- leave_out(fit, exponentiate = inherits(fit, "coxph"))
    expect_table(x)
    expect_silent(plot(x))
    expect_silent(plot(x[x$term == x$term[[1L]], ], n = 4, main = "Title", col = "red"))
    expect_identical(
      withr::with_options(list(fulcrum.threads = 1L), leave_out(fit))$p_value,
      x$p_value
    )
  }
  expect_message(plot(leave_out(ships_fit(), by = ~type)), "4 most affected of 8")
  expect_identical(par("mar", "mfrow", "mgp"), before)
})

test_that("a forest of many units shows the ends, and the span of the rest", {
  x <- leave_out(glm(low ~ smoke + lwt, binomial, MASS::birthwt), "smoke")
  found <- term_lines(x, "smoke")
  rows <- forest_rows(found$lines, found$full, 9L)
  expect_identical(nrow(rows), 10L)
  expect_identical(range(rows$low), range(x$estimate))
  rest <- x[!x$row %in% rows$label, ]
  expect_identical(
    rows$label[rows$kind == "rest"],
    sprintf("%d others (%d marked)", nrow(rest), sum(rest$p_value > 0.05))
  )
  expect_equal(
    unlist(rows[rows$kind == "rest", c("low", "high")]),
    range(rest$estimate),
    ignore_attr = TRUE
  )
  x <- leave_out(ships_fit(), "typeD", by = ~type)
  rows <- do.call(forest_rows, c(term_lines(x, "typeD")[c("lines", "full")], n = 9L))
  expect_identical(rows$remark[is.na(rows$low)], rep("cannot be estimated", 2L))
})

test_that("a model of one's own has every variance that its score allows", {
  x <- cbind(a = 1, b = mtcars$wt)
  fit <- glm(carb ~ wt, poisson, mtcars, control = tight)
  score <- function(b, w) drop(crossprod(x, w * (mtcars$carb - exp(x %*% b))))
  own <- new_equations(setNames(coef(fit), c("a", "b")), score, data = mtcars)
  for (vcov in list(NULL, "HC1", ~gear)) {
    expect_lines(leave_out(own, "b", ~cyl, vcov = vcov), leave_out(fit, "wt", ~cyl, vcov = vcov))
  }
  expect_refusal(leave_out(own, vcov = "HC3"), "undefined", "independent rows")
  given <- new_equations(
    setNames(coef(fit), c("a", "b")),
    score,
    data = mtcars,
    vcov = unname(vcov(fit))
  )
  expect_refusal(leave_out(given), "undefined", "Choose one with `vcov`")
})

test_that("bad arguments are refused by name", {
  fit <- ships_fit()
  expect_refusal(leave_out(fit, vcov = "HC4"), "argument", "`vcov`")
  expect_refusal(leave_out(fit, vcov = vcov(fit)), "argument", "`vcov`")
  expect_refusal(leave_out(fit, vcov = ~nowhere), "argument", "`vcov`")
  expect_refusal(leave_out(fit, vcov = ~ I(year > 0)), "argument", "two clusters")
  expect_refusal(leave_out(fit, vcov = ~ ifelse(year > 60, year, NA)), "missing_by", "`vcov`")
  expect_refusal(leave_out(fit, level = 95), "argument", "`level`")
  expect_refusal(leave_out(fit, character()), "argument", "`terms`")
  expect_refusal(leave_out(fit, by = ~type, rows = 1), "argument", "`rows` alone")
  expect_refusal(leave_out(fit, conf.level = 0.9), "argument", "conf.level")
  expect_refusal(leave_out(), "argument", "`fit`")
  expect_refusal(leave_out(1), "unsupported", "cannot be refitted")
  kinds <- fit_of_each_kind()
  expect_refusal(leave_out(kinds$coxph, vcov = "HC2"), "undefined", "independent rows")
  expect_refusal(leave_out(kinds$strata, vcov = "HC0"), "undefined", "whole strata")
  withr::local_options(fulcrum.max_work = 100)
  expect_refusal(leave_out(fit, vcov = "HC0"), "too_large", "`by`")
})

test_that("a significant estimate of the other sign is not reported as safe", {
  d <- data.frame(centre = rep(1:4, each = 10L), x = c(rep(1:10, 3L), 41:50))
  d$y <- ifelse(d$centre == 4L, d$x, -d$x) + sin(1:40)
  text <- printed(leave_out(lm(y ~ x, d), by = ~centre))
  expect_match(text, "significant in the opposite direction without centre 4", fixed = TRUE)
  expect_false(grepl("No deletion", text, fixed = TRUE))
})

test_that("a coefficient's name is not calculated, and only a slope is called a ratio", {
  fit <- glm(am ~ wt * vs + I(wt^2), poisson, mtcars)
  for (target in list(~ wt:vs, ~ vs:wt, ~ -wt / (2 * I(wt^2)))) {
    expect_refusal(leave_out(fit, list(a = target)), "argument", "backticks")
  }
  x <- leave_out(fit, list(a = ~ wt / vs), exponentiate = TRUE)
  expect_match(printed(x), "`a`: exp(estimate)", fixed = TRUE)
})

test_that("a term that depends on all the rows is said to be held", {
  x <- leave_out(lm(mpg ~ I(wt - mean(wt)) + log(hp), mtcars))
  expect_match(printed(x), "value of `I(wt - mean(wt))` is held", fixed = TRUE)
})

test_that("members that may name rows or people are not guessed at in silence", {
  fit <- survival::coxph(Surv(start, stop, event) ~ age, survival::heart, id = id)
  expect_refusal(leave_out(fit, rows = "3,7"), "argument", "whole result")
  expect_match(printed(leave_out(fit, sets = "3,7")), "read as the names of groups")
  expect_match(printed(leave_out(fit)), "without id ")
  expect_match(printed(leave_out(lm(dist ~ speed, cars), sets = "3,7")), "names of rows")
})

test_that("the clusters of a least squares fit are checked against its robust variance", {
  skip_without("rms")
  d <- mtcars
  fit <- rms::robcov(rms::ols(mpg ~ wt, d, x = TRUE, y = TRUE), d$carb)
  expect_close(glance(leave_out(fit))$std_error, sqrt(vcov(fit)[[2L, 2L]]))
  d$carb <- sort(d$carb)
  expect_refusal(leave_out(fit), "undefined", "clusters")
})
