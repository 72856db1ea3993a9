# nlme's fits, against its own refits and against generalized least squares.

skip_without("nlme")

fit_lme <- function(fixed, random, ...) {
  function(d) {
    do.call(nlme::lme, list(fixed, d, random, na.action = na.omit, control = tight_lme(), ...))
  }
}

test_that("exact deletion from lme is a refit, with its degrees of freedom", {
  skip_on_cran()
  withr::local_seed(1)
  d <- multilevel_study()
  d <- d[sample(nrow(d)), ]
  d$x[[7L]] <- NA
  fitters <- list(
    fit_lme(y ~ x + z, ~ 1 | centre / ward),
    fit_lme(y ~ 0 + x + z, list(centre = nlme::pdDiag(~x)), weights = nlme::varFixed(~w)),
    fit_lme(y ~ x + z, ~ 1 | centre, method = "ML")
  )
  for (fitter in fitters) {
    for (by in c("centre", "row")) {
      expect_refits(fitter, d, by, 1e-4)
    }
  }
  children <- as.data.frame(nlme::Orthodont)
  expect_refits(fit_lme(distance ~ age + Sex, ~ 1 | Subject), children, "Subject", 1e-5)
})

test_that("a term changes its level when the only group in which it varies has gone", {
  withr::local_seed(2)
  d <- multilevel_study(10L)
  d$z[d$centre == "4"] <- d$z[d$centre == "4"] + d$o[d$centre == "4"]
  d$region <- factor(ifelse(d$centre == "5", "x", as.integer(d$centre) %% 2L))
  fitter <- fit_lme(y ~ z + region + x, ~ 1 | centre)
  x <- leave_out(fitter(d), c("z", "x"), sets = c("4", "5"))
  refits <- lapply(4:5, function(centre) reported(fitter(droplevels(d[d$centre != centre, ]))))
  expect_close(x$p_value, c(sapply(refits, `[`, c("z", "x"), "p_value")), 1e-5)
  expect_lt(refits[[1L]][["z", "df"]], refits[[2L]][["z", "df"]] / 2)
})

test_that("one step takes the covariance blocks, and exact deletion then takes refits", {
  skip_on_cran()
  withr::local_seed(3)
  d <- multilevel_study(8L)
  d <- d[sample(nrow(d)), ]
  same <- outer(d$centre, d$centre, `==`)
  parameters <- function(fit, part) coef(fit$modelStruct[[part]], unconstrained = FALSE)
  decay <- function(fit) same * parameters(fit, "corStruct")^abs(outer(d$time, d$time, `-`))
  x <- cbind(1, d$x, d$z)

  serial <- function(d) {
    nlme::gls(y ~ x + z, d, nlme::corCAR1(form = ~ time | centre), nlme::varPower(form = ~w))
  }
  fit <- serial(d)
  expect_held(fit, x, d$y, decay(fit) * tcrossprod(d$w^parameters(fit, "varStruct")), d)
  expect_refits(serial, d, "centre", 1e-8, "refit")

  both <- fit_lme(y ~ x + z, ~ 1 | centre, correlation = nlme::corCAR1(form = ~time))
  fit <- both(d)
  expect_held(fit, x, d$y, decay(fit) + same * c(as.matrix(fit$modelStruct$reStruct[[1L]])), d)
  exact <- set_influence(fit, sets = "3", method = "exact")
  expect_close(
    exact$dfvar_corStruct.Phi,
    unname(parameters(fit, "corStruct") - parameters(both(d[d$centre != "3", ]), "corStruct")),
    1e-8
  )
})

test_that("a gls fit with no structure is a linear model, and a term may be called z", {
  withr::local_seed(4)
  d <- multilevel_study(6L)
  fit <- nlme::gls(y ~ x + z, d, method = "ML")
  expected <- leave_out(lm(y ~ x + z, d))$p_value
  expect_close(leave_out(fit)$p_value, expected, 1e-8)
  expect_close(leave_out(fit, route = "refit")$p_value, expected, 1e-8)
  expect_error(
    obs_influence(fit, data = transform(d, x = rev(x))),
    class = "fulcrum_error_data_changed"
  )
})

test_that("a new group of an lme fit is predicted from its fixed effects", {
  withr::local_seed(5)
  d <- multilevel_study(6L)
  fitter <- fit_lme(y ~ x, ~ 1 | centre)
  rest <- d$centre != "1"
  expected <- predict(fitter(d[rest, ]), d[!rest, ], level = 0L)
  expect_close(leave_out_fitted(fitter(d))$held_out[!rest], c(expected), 1e-8)
})

test_that("a fit is refitted although its package is no longer attached", {
  d <- as.data.frame(nlme::BodyWeight)
  make <- function() nlme::gls(weight ~ ns(Time, 2), d, correlation = corAR1(form = ~ 1 | Rat))
  attached <- list2env(list(ns = splines::ns, corAR1 = nlme::corAR1, d = d), parent = globalenv())
  environment(make) <- attached
  fit <- make()
  expected <- leave_out(fit, sets = "1")$estimate
  rm("ns", "corAR1", envir = attached)
  expect_identical(leave_out(fit, sets = "1")$estimate, expected)
  expect_no_warning(set_influence(nlme::lme(weight ~ Time * Diet, d, ~ Time | Rat)))
})

test_that("the p-values of summary() by ML are those of the variance in the help", {
  fitter <- fit_lme(distance ~ age + Sex, ~ 1 | Subject, method = "ML")
  d <- as.data.frame(nlme::Orthodont)
  adjusted <- function(fit) vcov(fit) / (1 - length(nlme::fixef(fit)) / nobs(fit))
  expect_close(
    leave_out(fitter(d), "SexFemale", sets = "M01", vcov = adjusted)$p_value,
    coef(summary(fitter(d[d$Subject != "M01", ])))[["SexFemale", "p-value"]]
  )
})

test_that("a `subset` is kept in each refit, however it is written", {
  d <- as.data.frame(nlme::Orthodont)
  fits <- list(
    nlme::lme(distance ~ age, d, ~ 1 | Subject, nlme::corAR1(), subset = age > 8),
    nlme::lme(distance ~ age, d, ~ 1 | Subject, nlme::corAR1(), subset = age > min(age)),
    nlme::gls(distance ~ age, d, nlme::corAR1(form = ~ 1 | Subject), subset = age > 8)
  )
  for (fit in fits) {
    x <- leave_out(fit)
    expect_identical(nrow(x), 27L)
    call <- `[[<-`(fit$call, "data", d[d$Subject != "M09", ])
    refit <- eval(call, asNamespace("nlme"))
    expect_close(x$p_value[x$set == "M09"], summary(refit)$tTable[2L, "p-value"], 1e-6)
  }
})

test_that("a polynomial in a cluster's variable has the test of `summary()`, or says otherwise", {
  withr::local_seed(1)
  d <- multilevel_study(12L)
  fit <- nlme::lme(y ~ x + poly(z, 2), d, ~ 1 | centre)
  # nlme takes such a column to vary within clusters if rounding has made it do so.
  x <- suppressWarnings(leave_out(fit), classes = "fulcrum_warning_other_test")
  is_same <- identical(glance(x)$df, unname(summary(fit)$tTable[-1L, "DF"]))
  expect_identical(grepl("although the fit itself has", printed(x)), !is_same)
})
