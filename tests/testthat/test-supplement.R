# The summary of a result for a paper, `tidy()` at another level, and results that were edited.

infection_fit <- function(data = cgd) {
  coxph(Surv(tstart, tstop, status) ~ treat + steroids + age, data, cluster = data$id)
}

test_that("the table has the full fit and then each centre, as refits and counts give them", {
  fit <- infection_fit()
  s <- summary(leave_out(fit, "age", by = ~center, exponentiate = TRUE))
  table <- as.data.frame(s)
  expect_named(
    table,
    c("Center left out", "Rows", "Events", "Hazard ratio", "95% CI", "p", "Remark")
  )
  centres <- table[[1L]][-1L]
  expect_setequal(centres, levels(cgd$center))
  expect_identical(table$Rows, as.character(c(nrow(cgd), table(cgd$center)[centres])))
  events <- tapply(cgd$status, cgd$center, sum)[centres]
  expect_identical(table$Events, as.character(c(fit$nevent, events)))
  for (line in seq_len(nrow(table))) {
    # Without Amsterdam, survival warns of `steroids`.
    refit <- summary(suppressWarnings(infection_fit(cgd[cgd$center != table[[1L]][[line]], ])))
    ratios <- sprintf("%.3f", refit$conf.int["age", -2L])
    expect_identical(table[["Hazard ratio"]][[line]], ratios[[1L]])
    expect_identical(table[["95% CI"]][[line]], paste(ratios[[2L]], "to", ratios[[3L]]))
    p_value <- refit$coefficients["age", "Pr(>|z|)"]
    expect_equal(as.double(table$p[[line]]), signif(p_value, 2L))
    expect_identical(table$Remark[[line]] == "loses significance", p_value > 0.05)
    expect_close(tidy(s)$estimate[[line]], refit$conf.int["age", 1L], 1e-6)
  }
  expect_match(s$methods, "Cox model without each center in turn (13 deletions)", fixed = TRUE)
  expect_match(s$methods, "robust variance. Tests are Wald's z.$")
  expect_one_screen(s)
  skip_without("knitr")
  expect_match(knitr::kable(s)[[3L]], "^[|]None *[|]203 *[|]76 *[|]")
})

test_that("events are those of the outcome, whatever form it has", {
  skip_without("lme4", "MASS", "survey")
  counts <- function(fit, by, column = "events", ...) {
    lines <- tidy(summary(suppressWarnings(leave_out(fit, by = by, ...))))
    lines <- lines[lines$term == lines$term[[1L]], ]
    if (!is.null(lines[[column]])) lines[[column]][order(lines$left_out, na.last = FALSE)]
  }
  by_hand <- function(values, groups) {
    unname(c(sum(values), c(tapply(values, as.character(groups), sum))))
  }
  tumours <- glm(cbind(ncases, ncontrols) ~ alcgp, binomial, esoph)
  expect_equal(counts(tumours, ~agegp), by_hand(esoph$ncases, esoph$agegp))
  expect_equal(counts(tumours, ~agegp, route = "refit"), by_hand(esoph$ncases, esoph$agegp))
  people <- esoph$ncases + esoph$ncontrols
  expect_equal(counts(tumours, ~agegp, "people"), by_hand(people, esoph$agegp))

  cells <- as.data.frame(UCBAdmissions)
  rejections <- glm(Admit ~ Gender, binomial, cells, weights = Freq)
  expect_equal(
    counts(rejections, ~Dept),
    by_hand(with(cells, Freq * (Admit != "Admitted")), cells$Dept)
  )

  breaks <- glm(breaks ~ wool, poisson, warpbreaks)
  expect_equal(counts(breaks, ~tension), by_hand(warpbreaks$breaks, warpbreaks$tension))
  matched <- clogit(case ~ spontaneous + strata(stratum), infert)
  expect_equal(counts(matched, ~education), by_hand(infert$case, infert$education))
  weibull <- survreg(Surv(time, status) ~ karno, veteran)
  expect_equal(counts(weibull, ~celltype), by_hand(veteran$status, veteran$celltype))
  herds <- lme4::glmer(
    cbind(incidence, size - incidence) ~ period + (1 | herd),
    lme4::cbpp,
    binomial
  )
  expect_equal(counts(herds, ~herd), by_hand(lme4::cbpp$incidence, lme4::cbpp$herd))

  births <- transform(MASS::birthwt, w = 1 + age %% 3)
  design <- survey::svydesign(~1, weights = ~w, data = births)
  sampled <- survey::svyglm(low ~ smoke, design, family = quasibinomial)
  expect_equal(counts(sampled, ~race), by_hand(births$low, births$race))
  expect_true("Events (unweighted)" %in% names(summary(leave_out(sampled, by = ~race))$table))
  absent <- glm(low ~ smoke, binomial, births, weights = +(age > 20))
  expect_equal(counts(absent, ~race), by_hand(births$low * (births$age > 20), births$race))

  expect_equal(counts(absent, ~race, "size"), by_hand(births$age > 20, births$race))

  expect_null(counts(lm(am ~ wt, mtcars), ~carb))
  young <- function(d) glm(low ~ smoke, binomial, d[d$age < 25, ])
  expect_null(counts(young, ~race, data = births))
})

test_that("a row's events stay with it when others are missing, picked, sorted or renamed", {
  patients <- transform(lung[1:40, ], name = paste0("p", 1:40))
  fit <- coxph(Surv(time, status) ~ meal.cal, patients, na.action = na.exclude)
  x <- leave_out(fit)
  lines <- tidy(summary(x[order(x$estimate), ][1:25, ], label = ~name))[-1L, ]
  expect_equal(lines$events, patients$status[match(lines$left_out, patients$name)] - 1)
  expect_identical(nrow(summary(x)$table), fit$n + 1L)
  expect_refusal(summary(within(x, row <- rev(row))), "argument", "`label`")
})

test_that("the methods say what was done again, what was held, and how much of it is shown", {
  skip_without("MASS", "mice")
  methods <- function(x, ...) summary(x, ...)$methods
  births <- MASS::birthwt
  score <- glm(smoke ~ age + lwt, binomial, births)
  births$w <- 1 / ifelse(births$smoke == 1, fitted(score), 1 - fitted(score))
  fit <- lm(bwt ~ smoke, births, weights = w)

  held <- summary(leave_out(fit, by = ~race))
  expect_match(held$methods, "Only the model itself.*weights were held fixed.*model-based")
  expect_match(held$notes, "give `propensity`")
  both <- methods(leave_out(fit, by = ~race, propensity = score, vcov = "HC0"))
  expect_match(both, "propensity model.*estimated again.*do not allow for.*HC0")
  expect_no_match(both, "held|Only|`")
  stacked <- methods(leave_out(fit, by = ~race, propensity = score, vcov = "stacked"))
  expect_no_match(stacked, "do not allow")

  imputed <- mice::mice(mice::nhanes, m = 3, printFlag = FALSE, seed = 1)
  expect_match(methods(leave_out(with(imputed, lm(bmi ~ age)))), "3 imputations.*held fixed.*Rubin")
  welch <- leave_out(function(d) t.test(mpg ~ am, d), by = ~carb, data = mtcars)
  expect_match(methods(welch), "All of its steps.*Welch")
  expect_no_match(methods(welch), "variance")

  young <- leave_out(fit, average_effect("smoke", among = ~ age < 20), by = ~race)
  expect_match(methods(young), "only over the rows with age < 20")
  expect_match(printed(young), "only over the rows with `age < 20`")

  expect_match(methods(leave_out(fit, rows = c(85, 86))), "one row at a time, for 2 of them")
  x <- leave_out(fit, null = 100, vcov = ~ftv, df = "clusters")
  expect_match(methods(x, n = 4), "189 deletions.*by ftv.*value 100.*the 4 that matter most")
  expect_match(methods(x[1:3, ]), "189 deletions.*lists 3 of the deletions")
  expect_identical(tidy(summary(x, n = 1))$left_out[[2L]], x$row[[which.max(abs(x$change))]])
})

test_that("a test, several terms and several models each get their own lines", {
  fits <- list(crude = lm(mpg ~ factor(gear), mtcars), full = lm(mpg ~ factor(gear) + wt, mtcars))
  s <- summary(leave_out_test(fits, "factor(gear)", by = ~carb, test = "lr"))
  without <- anova(lm(mpg ~ wt, mtcars, carb != 4), update(fits$full, subset = carb != 4))
  line <- s$table[s$table$Model == "full" & s$table[["Carb left out"]] == "4", ]
  expect_identical(c(line$F, line$df), c(sprintf("%.2f", without$F[[2L]]), "2, 18"))
  expect_match(s$methods, "likelihood.ratio")

  x <- leave_out(fits, by = ~carb)
  expect_identical(nrow(summary(x)$table), 5L * 7L)
  expect_identical(unique(tidy(summary(x, term = "wt"))$model), "full")
  expect_match(summary(x)$methods, "For \"crude\", tests are Wald's t on 29")

  lost <- summary(leave_out(infection_fit(), "steroids", by = ~center))$table
  expect_identical(
    unlist(lost[lost[[1L]] == "Amsterdam", c("Estimate", "p", "Remark")], use.names = FALSE),
    c("", "", "no finite estimate")
  )
  expect_refusal(summary(x, n = 0), "argument", "`n`")
  expect_refusal(summary(x, term = "weight"), "unknown_name")
  expect_refusal(summary(x[0L, ]), "argument", "no rows")
})

test_that("a result of format version 2 has a summary, without the counts that it did not keep", {
  saved <- readRDS(test_path("released", "2", "saved.rds"))$results$clustered
  s <- summary(saved)
  expect_identical(tidy(s)$estimate[-1L], saved$estimate)
  expect_identical(s$table$Rows, c("", as.character(saved$size)))
  expect_refusal(tidy(saved, conf.level = 0.5), "argument", "`level = 0.5`")
})

test_that("`tidy()` gives the limits of a refit at `conf.level`", {
  fit <- lm(mpg ~ wt + hp, mtcars)
  x <- leave_out(fit, "wt")
  expect_identical(tidy(x, conf.int = TRUE), as.data.frame(x))
  limits <- function(x) {
    unlist(tidy(x, conf.int = TRUE, conf.level = 0.8)[1L, c("conf_low", "conf_high")])
  }
  expect_close(limits(x), confint(update(fit, subset = -1L), "wt", 0.8))
  expect_close(limits(leave_out(list(only = fit), "wt")), limits(x))
  expect_close(limits(reversal_path(smallest_reversal(fit, "wt"))), confint(fit, "wt", 0.8))
  logistic <- glm(am ~ wt, binomial, mtcars, epsilon = 1e-14)
  expect_close(
    limits(leave_out(logistic, exponentiate = TRUE)),
    exp(confint.default(update(logistic, subset = -1L), "wt", 0.8)),
    1e-4
  )
  exact <- leave_out(function(d) fisher.test(d$am, d$vs), data = mtcars, by = ~carb)
  expect_refusal(limits(exact), "argument", "`level = 0.8`")
  expect_refusal(limits(leave_out_test(fit, "wt")), "argument", "no confidence intervals")
  expect_refusal(tidy(x, conf.level = 95), "argument", "conf.level")
})

test_that("a result whose numbers were edited gives no verdict", {
  withr::local_pdf(NULL)
  fit <- infection_fit()
  results <- list(
    leave_out(fit, "age", by = ~center, exponentiate = TRUE),
    leave_out(list(a = fit, b = fit), "age", by = ~center),
    leave_out_test(fit, "age", by = ~center),
    smallest_reversal(fit, "age", "significance", by = ~center)
  )
  for (x in results) {
    edited <- x
    edited$p_value <- edited$p_value / 2
    for (version in list(
      edited,
      edited[rev(seq_len(nrow(x))), ],
      unserialize(serialize(edited, NULL))
    )) {
      expect_match(printed(version), "no verdict, because values of `p_value` were edited")
      expect_no_match(printed(version), "significan")
      expect_refusal(glance(version), "argument", "`p_value` were edited")
      expect_refusal(plot(version), "argument", "`p_value` were edited")
    }
    expect_identical(tidy(edited)$p_value, x$p_value / 2)
    expect_identical(printed(unserialize(serialize(x, NULL))), printed(x))
  }
  x <- results[[1L]]
  expect_refusal(
    summary(within(x, estimate <- rev(estimate))),
    "argument",
    "`estimate` were edited"
  )
  renamed <- within(x, set <- toupper(set))
  expect_identical(glance(renamed)$highest_unit, "SCRIPPS INSTITUTE")
  expect_identical(glance(x[order(x$size), ]), glance(x))

  skip_without("dplyr")
  expect_no_match(printed(dplyr::mutate(x, estimate = estimate^10)), "hazard ratio")
  expect_refusal(glance(dplyr::bind_rows(x, leave_out(fit, "age"))), "argument", "no verdict")
  expect_identical(glance(dplyr::filter(x, size > 20))$n, 4L)
})

test_that("results that are joined print a few rows", {
  fit <- lm(mpg ~ wt + hp, mtcars)
  joined <- rbind(leave_out(fit, "wt"), leave_out(fit, "hp"))
  expect_match(lines_of(joined, n = 2), "62 more rows", all = FALSE)
  expect_identical(joined$term, rep(c("wt", "hp"), each = 32L))
})

test_that("a panel and a meta-analysis are called what they are", {
  skip_without("metafor")
  studies <- data.frame(yi = c(0.1, 0.4, 0.9), vi = 0.1)
  methods <- function(fit, ...) summary(leave_out(fit, ...))$methods
  expect_match(methods(metafor::rma(yi, vi, data = studies, method = "EE")), "common-effect meta")
  expect_match(
    methods(metafor::rma(yi, vi, data = studies, test = "knha")),
    "random-effects.*Knapp"
  )

  skip_without("fixest")
  expect_match(methods(fixest::feols(mpg ~ 1 | wt ~ disp, mtcars)), "the two-stage least-squares")
  s <- summary(leave_out(fixest::fepois(carb ~ wt | cyl, mtcars), exponentiate = TRUE))
  expect_match(s$methods, "fixed-effects poisson glm")
  expect_true("Rate ratio" %in% names(s$table))
  expect_equal(tidy(s)$events, c(sum(mtcars$carb), mtcars$carb))
})
