# Exact deletion from Cox models and large strata, where series and shared sweeps do the work.

cohort <- function(n, draw = rnorm, grain = 1e6) {
  d <- data.frame(a = draw(n), b = rbinom(n, 1L, 0.3), ward = sample(3L, n, TRUE))
  d$time <- ceiling(grain * rexp(n, exp(0.4 * pmax(pmin(d$a, 3), -3) + 0.5 * d$b)))
  d$entry <- floor(d$time * runif(n) * rbinom(n, 1L, 0.4))
  transform(d, event = rbinom(n, 1L, 0.7), w = runif(n, 0.5, 2), person = sample(n / 2, n, TRUE))
}

test_that("ties, strata, weights and late entry keep the tolerance, to the last survivor", {
  skip_on_cran()
  withr::local_seed(1)
  n <- 3000L
  cases <- list(
    list(Surv(time, event) ~ a + b, cohort(n), "efron"),
    list(Surv(time, event) ~ a + b, cohort(n, grain = 3), "efron"),
    list(Surv(time, event) ~ a + b + strata(ward), cohort(n, grain = 40), "breslow"),
    list(Surv(entry, time, event) ~ a + b + strata(ward), cohort(n, grain = 200), "efron")
  )
  for (case in cases) {
    d <- case[[2L]]
    fit <- coxph(case[[1L]], d, weights = w, ties = case[[3L]], robust = FALSE, model = TRUE)
    fit$x <- model.matrix(fit)
    expect_exact(fit, survival_reference(fit), also = order(-d$time)[1:3], some = 3L)
    expect_gt(expect_as_tight(fit)[["series"]], 100)
    expect_exact(fit, survival_reference(fit), d$person, some = 2L)
    expect_gt(expect_as_tight(fit, d$person)[["series"]], 10)
  }
})

test_that("heavy tails and small strata keep it too", {
  skip_on_cran()
  withr::local_seed(2)
  d <- cohort(2000L, function(n) rt(n, 2))
  d$pair <- rep(1:500, each = 4L)
  for (formula in c(Surv(time, event) ~ a + b, Surv(time, event) ~ a + b + strata(pair))) {
    fit <- coxph(formula, d, model = TRUE)
    expect_exact(fit, survival_reference(fit), some = 4L)
    expect_as_tight(fit)
  }
})

test_that("the standard errors of a Cox model come from the series, and equal real refits", {
  skip_without("sandwich")
  withr::local_seed(3)
  d <- cohort(3000L, grain = 100)
  fitter <- function(d) coxph(Surv(entry, time, event) ~ a + b, d, eps = 1e-11, toler.chol = 1e-13)
  x <- leave_out(fitter(d), "a", data = d)
  expect_lt(paths_of(x)[["variance_passes"]], 300)
  rows <- sort(unique(c(order(-abs(x$change))[c(1:3, 30L, 300L, 1500L)], order(-d$time)[1:3])))
  expect_lines(x[rows, ], refit_lines(fitter, d, rows, "a"))
})

test_that("each person of a large stratum with several cases is deleted exactly", {
  withr::local_seed(4)
  for (size in c(60L, 6L)) {
    d <- transform(cohort(600L), set = rep(seq_len(600L / size), each = size))
    d$case <- rbinom(600L, 1L, plogis(0.5 * d$a - 1))
    fitter <- function(d) clogit(case ~ a + b + strata(set), d, eps = 1e-12, toler.chol = 1e-13)
    fit <- fitter(d)
    x <- obs_influence(fit, "exact", data = d)
    rows <- order(-x$influence)[c(1:3, 30L, 300L)]
    changes <- t(vapply(rows, function(row) coef(fit) - coef(fitter(d[-row, ])), coef(fit)))
    expect_changes(dfbeta(x)[rows, ], changes, solve(vcov(fit)))
  }
})
