messy_data <- function(n = 40L) {
  data <- data.frame(
    a = rnorm(n),
    b = runif(n),
    f = factor(rep_len(c("u", "v", "w"), n)),
    w = sample(1:3, n, TRUE),
    clinic = sample(letters[1:8], n, TRUE),
    row.names = paste0("id", sample(n))
  )
  data$y <- rpois(n, exp(1 + 0.3 * data$a))
  data
}

expect_right <- function(fit, ...) {
  reference <- glm_reference(fit)
  for (method in c("scoring", "exact")) {
    d <- obs_influence(fit, method, ...)
    d <- d[d$status != "excluded", ]
    expect_identical(d$row, rownames(model.frame(fit)))
    expect_brute_force(d[1:10, ], reference, 1:10, method)
  }
}

test_that("missing values, zero weights and a subset line up with the data", {
  withr::local_seed(23)
  data <- messy_data()
  data$a[c(2, 7)] <- NA
  data$w[c(3, 6)] <- 0
  data$clinic[[7L]] <- NA
  for (fitter in c(lm, function(...) {
    eval.parent(substitute(glm(..., family = poisson, control = tight)))
  })) {
    for (action in c("na.omit", "na.exclude")) {
      withr::local_options(na.action = action)
      fit <- fitter(y ~ a + b, data = data, weights = w, subset = b > 0.1)
      expect_right(fit)
      d <- obs_influence(fit)
      present <- data$b > 0.1 & (action == "na.exclude" | !is.na(data$a))
      expect_identical(d$row, rownames(data)[present])
      expect_identical(d$status == "excluded", is.na(data$a)[present])
      expect_identical(d$status == "uninformative", data$w[present] == 0)
      expect_true(all(d[d$status == "uninformative", c("leverage", "influence", "dfbeta_a")] == 0))
      expect_identical(
        augment(d)[c("b", ".hat")],
        cbind(data[present, "b", drop = FALSE], .hat = d$leverage)
      )

      clinics <- data[rownames(model.frame(fit)), "clinic"]
      sets <- set_influence(fit, ~clinic)
      expect_brute_force(sets, glm_reference(fit), rows_by(clinics), "scoring")
      for (by in list(data$clinic, clinics)) {
        expect_identical(values_of(set_influence(fit, by)), values_of(sets))
      }
      augmented <- augment(sets)
      expect_identical(augmented$.set[!is.na(augmented$a)], clinics)
      expect_identical(rownames(augmented), d$row)
    }
  }
  fit <- lm(y ~ a, data)
  expect_identical(
    values_of(set_influence(fit, data$clinic)),
    values_of(set_influence(fit, ~clinic))
  )
  expect_refusal(set_influence(lm(y ~ b, data), ~clinic), "missing_by", rownames(data)[[7L]])
  expect_refusal(set_influence(fit, 1:5), "argument", "as long as")
})

test_that("a subset that reorders or repeats rows still finds each row's group", {
  withr::local_seed(24)
  data <- messy_data()
  for (chosen in list(sample(40L), c(1:40, 3L, 3L))) {
    fit <- lm(y ~ a, data, subset = chosen)
    for (by in list(~clinic, data$clinic)) {
      expect_brute_force(
        set_influence(fit, by),
        glm_reference(fit),
        rows_by(data$clinic[chosen]),
        "exact"
      )
    }
  }
})

test_that("counts, proportions, empty rows and coded responses are read as glm() reads them", {
  table <- as.data.frame(Titanic)
  expect_right(glm(Survived ~ Class + Sex, binomial, table, weights = Freq, control = tight))
  expect_right(glm(
    Survived == "Yes" ~ Class + Sex,
    binomial,
    table,
    weights = Freq,
    control = tight
  ))
  data <- transform(esoph, n = ncases + ncontrols, age = as.integer(agegp))
  expect_right(glm(ncases / n ~ age, binomial, data, weights = n, control = tight))
  data[2L, c("ncases", "ncontrols")] <- 0
  fit <- glm(cbind(ncases, ncontrols) ~ age, binomial, data, control = tight)
  expect_right(fit)
  expect_identical(as.character(obs_influence(fit, rows = 2)$status), "uninformative")
})

test_that("every kind of term is read", {
  skip_on_cran()
  withr::local_seed(25)
  data <- messy_data()
  data$m <- cbind(p = data$a, q = data$b)
  data$unused <- factor(data$f, c("x", "u", "v", "w"))
  data$day <- as.Date("2020-01-01") + data$w
  formulas <- c(
    y ~ 1,
    y ~ 0 + a + b,
    y ~ f,
    y ~ 0 + f * b,
    y ~ unused,
    y ~ ordered(w),
    y ~ C(f, contr.sum),
    y ~ poly(a, 2),
    y ~ splines::ns(a, 3),
    y ~ scale(b),
    y ~ m + w,
    y ~ a + offset(log(w)),
    y ~ I(a > 0) + day,
    y ~ b + a - b
  )
  for (formula in formulas) {
    for (stored in c(TRUE, FALSE)) {
      expect_right(glm(formula, poisson, data, control = tight, model = stored))
    }
  }
  expect_right(glm(
    y ~ f,
    poisson,
    data,
    offset = b,
    contrasts = list(f = "contr.helmert"),
    control = tight
  ))
  aliased <- glm(y ~ a + I(2 * a) + b, poisson, data, epsilon = 1e-11)
  expect_right(aliased)
  expect_true(all(is.na(obs_influence(aliased)$`dfbeta_I(2 * a)`)))
  expect_refusal(obs_influence(lm(y ~ 0, data)), "unsupported", "no free coefficients")
})

test_that("tibbles, data tables, labelled columns and odd names make no difference", {
  skip_without("data.table", "haven", "tibble")
  withr::local_seed(26)
  data <- messy_data()
  rownames(data) <- NULL
  expected <- set_influence(glm(y ~ a + b + f, poisson, data), ~w, method = "exact")
  labelled <- transform(
    data,
    y = haven::labelled(y, c(none = 0)),
    w = haven::labelled(w, c(low = 1)),
    a = haven::labelled(a, c(zero = 0))
  )
  for (copy in list(tibble::as_tibble(data), data.table::as.data.table(data), labelled)) {
    d <- set_influence(glm(y ~ a + b + f, poisson, copy), ~w, method = "exact")
    expect_equal(values_of(d), values_of(expected))
    expect_identical(nrow(augment(d)), 40L)
  }
  names(data)[1:4] <- c("dose (%s) 100%", "\u00e2ge", "a`b", "the ward")
  fit <- glm(y ~ . - clinic - `the ward`, poisson, data)
  d <- set_influence(fit, ~`the ward`, method = "exact")
  expect_identical(colnames(dfbeta(d)), names(coef(fit)))
  expect_close(dfbeta(d), dfbeta(expected))
  expect_refusal(obs_influence(fit, terms = "%s%n"), "unknown_name", "%s%n")
})

test_that("strata of any type give the same sets, and empty ones are uninformative", {
  data <- infert
  data$case[data$stratum == 5] <- 0
  data$case[data$stratum == 6] <- 1
  data <- transform(
    data,
    name = paste("set", stratum),
    day = as.Date("2020-01-01") + stratum,
    tens = stratum %/% 10,
    ones = stratum %% 10,
    big = stratum * 1e5
  )
  data$`matched on` <- factor(data$stratum)
  expected <- set_influence(clogit(case ~ induced + strata(stratum), data))
  expect_identical(expected$set[expected$status == "uninformative"], c("5", "6"))
  first <- c(
    "strata(name)" = "set 1",
    "strata(day)" = "2020-01-02",
    "strata(`matched on`)" = "1",
    "strata(big)" = "100000",
    "strata(tens, ones)" = "tens=0; ones=1",
    "strata(tens) + strata(ones)" = "tens=0; ones=1"
  )
  for (term in names(first)) {
    formula <- reformulate(c("induced", term), "case")
    for (fit in list(
      clogit(formula, data),
      clogit(formula, data, x = TRUE),
      clogit_rr(formula, data, "multiplicative")
    )) {
      d <- set_influence(fit)
      expect_equal(values_of(d)[-1L], values_of(expected)[-1L], tolerance = 1e-6)
      expect_identical(d$set[[1L]], first[[term]])
    }
  }
})

test_that("a user's own link or variance is called, even under a stock name", {
  skip_without("MASS")
  withr::local_seed(27)
  data <- messy_data(60L)
  data$z <- rbinom(60L, 1L, plogis(0.5 + data$a))
  impostor <- make.link("probit")
  impostor$name <- "logit"
  days <- data$w
  exposure <- structure(
    class = "link-glm",
    list(
      name = "logit",
      valideta = function(eta) TRUE,
      linkfun = function(mu) qlogis(mu^(1 / days)),
      linkinv = function(eta) plogis(eta)^days,
      mu.eta = function(eta) days * plogis(eta)^(days - 1) * dlogis(eta)
    )
  )
  spread <- poisson()
  spread[c("variance", "dev.resids")] <- list(function(mu) mu + mu^2 / 2, function(y, mu, wt) {
    MASS::negative.binomial(2)$dev.resids(y, mu, wt)
  })
  fits <- list(
    glm(z ~ a + b, binomial(impostor), data, control = tight),
    glm(z ~ a + b, binomial(exposure), data, control = tight),
    glm(y ~ a + b, spread, data, control = tight)
  )
  for (fit in fits) {
    expect_false(is.null(read_fit(fit)$likelihood$evaluate))
    reference <- replace(glm_reference(fit), "canonical", FALSE)
    for (method in all_methods) {
      expect_brute_force(
        obs_influence(fit, method, rows = rownames(data)[1:5]),
        reference,
        1:5,
        method
      )
    }
  }
  expect_close(
    likelihood_displacement(fits[[1L]])$displacement,
    likelihood_displacement(glm(z ~ a + b, binomial("probit"), data, control = tight))$displacement
  )
  expect_refusal(likelihood_displacement(fits[[3L]]), "undefined", "another method")
  separated <- set_influence(
    glm(
      response ~ log(rate) + log(volume),
      binomial(impostor),
      transform(finney, rate = pmax(rate, 0.3))
    ),
    sets = list(c(4, 18, 29)),
    method = "exact"
  )
  expect_identical(as.character(separated$status), "no_finite_estimate")
})

test_that("badly scaled designs have the leverages of an orthogonal basis", {
  withr::local_seed(28)
  data <- data.frame(
    year = 1991:2020,
    x = seq(10, 20, length.out = 30L),
    a = rnorm(30L),
    b = rnorm(30L),
    y = rpois(30L, 20)
  )
  pairs <- list(
    c(y ~ year + I(year^2) + I(year^3), y ~ poly(year, 3)),
    c(y ~ poly(x, 7, raw = TRUE), y ~ poly(x, 7)),
    c(y ~ I(a * 1e-6) + I(b * 1e6), y ~ a + b),
    c(y ~ I(a * 1e-100) + I(b * 1e100), y ~ a + b)
  )
  for (pair in pairs) {
    for (method in c("scoring", "exact")) {
      raw <- obs_influence(glm(pair[[1L]], poisson, data), method)
      orthogonal <- obs_influence(glm(pair[[2L]], poisson, data), method)
      expect_lt(max(abs(raw$leverage - orthogonal$leverage)), 1e-6)
      expect_close(raw$influence, orthogonal$influence, 1e-5)
    }
  }
})

test_that("fitted probabilities that round to 0 or 1 do no harm", {
  data <- rbind(finney, data.frame(volume = c(1e-200, 1e4, 1e200), rate = 1, response = c(0, 1, 1)))
  for (link in c("logit", "probit", "cloglog")) {
    fit <- suppressWarnings(glm(
      response ~ log(rate) + log(volume),
      binomial(link),
      data,
      start = coef(finney_fit(link)),
      control = tight
    ))
    for (method in all_methods) {
      d <- expect_silent(obs_influence(fit, method))
      expect_true(all(d$status == "ok"))
      expect_close(dfbeta(d), rbind(dfbeta(obs_influence(finney_fit(link), method)), 0, 0, 0), 1e-5)
    }
  }
})

test_that("leverage 1 is not identified, and leverage just short of 1 is computed", {
  for (method in all_methods) {
    d <- obs_influence(glm(cyl ~ wt + factor(carb), poisson, mtcars), method)
    lone <- d$status == "not_identified"
    expect_identical(d$row[lone], c("Ferrari Dino", "Maserati Bora"))
    expect_identical(d$leverage[lone], c(1, 1))
    expect_true(all(is.na(d[lone, c("influence", "std_resid")])))
    expect_lt(max(abs(d$dfbeta_wt[lone])), 1e-9)
    cox <- coxph(Surv(time, status) ~ age + I(ph.ecog == 3), lung)
    expect_identical(with(obs_influence(cox, method), row[status == "not_identified"]), "28")
  }
  expect_true(all(set_influence(lm(uptake ~ Plant + conc, CO2), ~Plant)$status == "not_identified"))
  far <- transform(cars, speed = replace(speed, 1L, 1e8))
  fit <- lm(dist ~ speed, far)
  expect_close(
    dfbeta(obs_influence(fit))[1L, ],
    coef(fit) - coef(lm(dist ~ speed, far[-1L, ])),
    1e-6
  )
})

test_that("separation in the fit itself is a warning that names the terms", {
  withr::local_seed(29)
  data <- messy_data(60L)
  data <- transform(
    data,
    z = ifelse(f == "w", 0, rbinom(60L, 1L, 0.5)),
    count = y * (f != "w"),
    set = rep(1:20, each = 3L),
    case = rep(c(1, 0, 0), 20L)
  )
  data$marker <- data$case * (data$set <= 4L)
  suppressWarnings(
    fits <- list(
      "`fw`" = glm(z ~ a + f, binomial, data),
      "`fw`" = glm(z ~ a + f, binomial("cloglog"), data),
      "`fw`" = glm(count ~ a + f, poisson, data),
      ".*`a`.*" = glm(a > 0 ~ a, binomial, data),
      ".*`a`.*" = glm(a > 0 ~ a + b, binomial("probit"), data),
      "`marker`" = clogit(case ~ a + marker + strata(set), data),
      "`marker`" = clogit(case ~ a + marker + strata(set %% 5), data),
      "`fw`" = coxph(Surv(b, z) ~ a + f, data),
      "`fw`" = coxph(Surv(b - 0.4, b, z) ~ a + f, data)
    )
  )
  for (k in seq_along(fits)) {
    warned(obs_influence(fits[[k]]), "separation", paste0("estimate of ", names(fits)[[k]], "[.] "))
    d <- warned(obs_influence(fits[[k]], "exact"), "separation")
    expect_false(any(d$status == "ok"))
  }
})

test_that("a deletion that leaves a monotone likelihood has no finite estimate", {
  data <- transform(
    ovarian,
    group = seq_len(26L) %in% c(5, 4, 6, 8, 9) & (fustat == 0 | seq_len(26L) == 5)
  )
  d <- obs_influence(coxph(Surv(futime, fustat) ~ age + group, data), "exact")
  expect_identical(d$row[d$status == "no_finite_estimate"], "5")
  counts <- data.frame(y = c(3, 0, 0, 2, 4, 1), f = gl(2L, 3L))
  expect_identical(which(obs_influence(glm(y ~ f, poisson, counts), "exact")$status != "ok"), 1L)
})

test_that("unconverged, perfect and saturated fits are named", {
  early <- suppressWarnings(glm(response ~ log(rate) + log(volume), binomial, finney, maxit = 2L))
  warned(obs_influence(early), "not_converged")
  expect_close(
    dfbeta(warned(obs_influence(early, "exact"), "not_converged")),
    dfbeta(obs_influence(finney_fit(), "exact")),
    1e-6
  )
  warned(
    obs_influence(glm(response ~ log(rate) + log(volume), binomial, finney, epsilon = 0.1)),
    "not_converged"
  )
  warned(obs_influence(coxph(Surv(time, status) ~ age, lung, iter.max = 0L)), "not_converged")

  perfect <- lm(y ~ x, data.frame(x = 1:6, y = 0.1 * (1:6)))
  d <- warned(obs_influence(perfect), "perfect_fit", "perfect")
  expect_true(all(is.na(d$influence)))
  expect_close(d$leverage, hatvalues(perfect))
  saturated <- glm(Freq ~ Hair * Eye * Sex, poisson, as.data.frame(HairEyeColor))
  expect_true(all(
    warned(obs_influence(saturated, "exact"), "perfect_fit", "saturated")$status == "not_identified"
  ))
})

test_that("other estimators are refused by name, and unknown subclasses are checked", {
  skip_without("MASS", "mgcv")
  expect_refusal(obs_influence(mgcv::gam(mpg ~ s(wt), data = mtcars)), "unsupported", "`gam`")
  expect_refusal(obs_influence(MASS::rlm(mpg ~ wt, mtcars)), "unsupported", "`rlm`")
  expect_refusal(obs_influence(lm(cbind(mpg, hp) ~ wt, mtcars)), "unsupported", "`mlm`")
  expect_refusal(obs_influence(loess(dist ~ speed, cars)), "unsupported", "`loess`")
  expect_refusal(obs_influence(NULL), "unsupported", "`NULL`")
  expect_refusal(obs_influence(structure(list(), class = "glm")), "unsupported", "`glm`")
  subclass <- function(fit, name) structure(fit, class = c(name, class(fit)))
  for (name in c("brglmFit", "svyglm", "geeglm")) {
    expect_refusal(obs_influence(subclass(finney_fit(), name)), "unsupported", name)
  }
  expect_identical(
    values_of(obs_influence(subclass(finney_fit(), "mine"))),
    values_of(obs_influence(finney_fit()))
  )
  robust <- MASS::rlm(mpg ~ wt, mtcars)
  class(robust) <- c("disguised", "lm")
  robust$df.residual <- 30L
  expect_refusal(obs_influence(robust), "unsupported", "`disguised`.*score equations")
})

test_that("work past a limit is refused at once, with what to pass instead", {
  expect_refusal(hat_matrix(lm(y ~ 1, data.frame(y = sin(1:10001)))), "too_large", "`rows`")
  expect_refusal(
    influential_sets(finney_fit(), 10, search = "exhaustive"),
    "too_large",
    "heuristic"
  )
  expect_refusal(influence_envelope(finney_fit(), nsim = 1e9), "too_large", "`nsim`")
  withr::local_options(fulcrum.max_bytes = 3000, fulcrum.max_work = 1000)
  expect_refusal(obs_influence(finney_fit()), "too_large", "`rows`")
  expect_refusal(neighbor_effects(finney_fit(), 1:5), "too_large", "`rows`")
  withr::local_options(fulcrum.max_bytes = NULL)
  cox <- coxph(Surv(time, status) ~ age, lung)
  expect_refusal(obs_influence(cox, "exact"), "too_large", "`rows`")
  expect_identical(obs_influence(cox, "exact", rows = 1:3)$row, c("1", "2", "3"))
})

test_that("a monotone likelihood that has used up its information is still called separated", {
  data <- data.frame(time = 1:5, a = c(2, 1.5, 1, 0, -1), b = c(0, 1, 0, 1, 1))
  fit <- suppressWarnings(coxph(Surv(time) ~ a + b, data, init = c(300, 0), iter.max = 0L))
  fit$coefficients[] <- c(300, 0)
  warned(tryCatch(obs_influence(fit), fulcrum_error_separation = identity), "separation", "`a`")
})
