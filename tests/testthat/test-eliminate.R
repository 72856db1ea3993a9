grouped_cohort <- function(strata = 12L, size = 6L, seed = 1L, rate = 2) {
  withr::local_seed(seed)
  n <- strata * size
  d <- data.frame(
    stratum = sample(gl(strata, size)),
    dose = rexp(n),
    age = rnorm(n),
    years = runif(n, 0.5, 2)
  )
  d$site <- sample(5L, n, TRUE)
  d$cases <- rpois(
    n,
    rate * rexp(strata)[d$stratum] * d$years * (1 + 0.8 * d$dose * exp(0.2 * d$age))
  )
  d
}

excess_risk <- cases ~ years * (1 + b * dose * exp(g * age))

test_that("a log-linear mean gives the glm that has the strata, under every power of the mean", {
  skip_on_cran()
  d <- grouped_cohort()
  d <- transform(d[ave(d$cases, d$stratum) > 0, ], level = cases + 0.5, w = 1 + site / 2)
  families <- list(
    poisson(),
    quasipoisson(),
    Gamma("log"),
    gaussian("log"),
    inverse.gaussian("log")
  )
  for (family in families) {
    d$y <- if (grepl("poisson", family$family)) d$cases else d$level
    fitter <- function(d) {
      glm(
        y ~ dose + age + stratum + offset(log(years)),
        family,
        d,
        site,
        control = list(1e-15, 500L)
      )
    }
    wanted <- fitter(d)
    mean <- y ~ years * exp(dose_ * dose + age_ * age)
    fit <- nonlinear_glm(mean, family, d, c(dose_ = 0, age_ = 0), site, eliminate = ~stratum)
    expect_close(unname(coef(summary(fit))), unname(coef(summary(wanted))[2:3, ]), 1e-6)
    expect_close(fitted(fit), fitted(wanted), 1e-7)
    expect_close(c(deviance(fit), df.residual(fit)), c(deviance(wanted), df.residual(wanted)))
    expect_equal(AIC(fit), AIC(wanted))
    expect_close(predict(fit, d[5:1, ]), predict(wanted, d[5:1, ], "response"), 1e-7)
    for (method in c("scoring", "exact")) {
      both <- lapply(list(fit, wanted), obs_influence, method)
      ok <- both[[2L]]$status == "ok"
      expect_close(unname(dfbeta(both[[1L]])), unname(dfbeta(both[[2L]])[, 2:3]), 1e-5)
      for (column in c("pearson", "std_resid", "leverage", "delta_deviance", "delta_chisq")) {
        expect_close(both[[1L]][[column]][ok], both[[2L]][[column]][ok], 1e-5)
      }
    }
    for (by in list(NULL, ~site, ~stratum)) {
      for (vcov in list(NULL, "HC0", ~site)) {
        found <- leave_out(fit, "dose_", by, vcov = vcov)
        expect_lines(found, leave_out(wanted, "dose", by, vcov = vcov))
      }
    }
    expect_close(leave_out_fitted(fit)$held_out, leave_out_fitted(wanted)$held_out, 1e-5)
  }
})

# The likelihood with each stratum's factor at its best: a multinomial one.
profile_reference <- function(fit, d) {
  mean <- function(b) d$years * (1 + b[[1L]] * d$dose * exp(b[[2L]] * d$age))
  at <- function(beta, keep) {
    within <- function(x) ave(x * keep, d$stratum, FUN = sum)
    fitted <- keep * mean(beta) * within(d$cases) / pmax(within(mean(beta)), 1e-300)
    gradient <- complex_jacobian(mean)(beta) / mean(beta)
    centred <- gradient - apply(fitted * gradient, 2L, within) / pmax(within(fitted), 1e-300)
    list(fitted = fitted, centred = centred, y = keep * d$cases)
  }
  of <- function(measure) function(beta, keep) do.call(measure, at(beta, keep))
  list(
    estimate = coef(fit),
    n = nrow(d),
    dispersion = 1,
    score = of(function(fitted, centred, y) drop(crossprod(centred, y - fitted))),
    expected = of(function(fitted, centred, y) crossprod(centred, fitted * centred)),
    deviance = of(function(fitted, centred, y) 2 * sum((y * log(y / fitted))[y > 0])),
    chisq = of(function(fitted, centred, y) sum(((y - fitted)^2 / fitted)[fitted > 0]))
  )
}

test_that("an excess risk with sparse strata is fitted and deleted from exactly", {
  skip_on_cran()
  d <- grouped_cohort(60L, 4L, rate = 0.3)[-(1:25), ]
  fit <- nonlinear_glm(excess_risk, poisson, d, c(b = 1, g = 0), eliminate = ~stratum)
  reference <- profile_reference(fit, d)
  expect_close(coef(fit), real_refit(reference, rep(TRUE, nrow(d))), 1e-8)
  total <- ave(d$cases, d$stratum, FUN = sum)
  silent <- total == 0 | ave(d$cases, d$stratum, FUN = length) == 1
  only <- which(d$cases == total & !silent)[1:2]
  found <- expect_exact(fit, reference, also = only)
  expect_identical(found$status == "uninformative", silent)
  expect_exact(fit, reference, d$site, some = 3L)
  rows <- c(only, which(!silent)[1:3])
  expect_brute_force(obs_influence(fit, "newton")[rows, ], reference, as.list(rows), "newton")
  for (limit in confint(fit, "b")) {
    held <- optimize(function(g) reference$deviance(c(limit, g), TRUE), c(-3, 3), tol = 1e-9)
    expect_close(held$objective - deviance(fit), qchisq(0.95, 1), 1e-6)
  }
})

test_that("a series serves most cells of a large table, to the tolerance", {
  skip_on_cran()
  d <- grouped_cohort(800L, 8L)
  fit <- nonlinear_glm(excess_risk, poisson, d, c(b = 0.5, g = 0), eliminate = ~stratum)
  expect_gt(paths_of(expect_exact(fit, profile_reference(fit, d)))[["series"]], 3000L)
})

test_that("several variables make the strata, and a missing one drops its row", {
  d <- grouped_cohort()
  d$site[[4L]] <- NA
  fit <- nonlinear_glm(excess_risk, poisson, d, c(b = 1, g = 0), eliminate = ~ site + I(age > 0))
  joined <- transform(d[-4L, ], both = paste(site, age > 0, sep = ":"))
  wanted <- nonlinear_glm(excess_risk, poisson, joined, c(b = 1, g = 0), eliminate = ~both)
  expect_identical(fit$eliminated, wanted$eliminated)
  expect_identical(obs_influence(fit)$row, rownames(joined))
  expect_identical(is.na(unname(predict(fit, transform(d[1:2, ], site = c(1, 9))))), c(FALSE, TRUE))
  expect_match(printed(fit), "each of 10 strata")
  smaller <- update(fit, . ~ years * (1 + b * dose), start = c(b = 1))
  expect_identical(anova(smaller, fit)$Df[[2L]], 1L)
  expect_refusal(anova(smaller, update(fit, eliminate = ~site)), "argument", "strata")
})

test_that("a maximum on the edge or at infinity is reported as such", {
  d <- transform(grouped_cohort(), exposed = as.integer(dose > 1))
  fit <- function(d) {
    nonlinear_glm(cases ~ years * (1 + b * exposed), poisson, d, c(b = 0), eliminate = ~stratum)
  }
  edge <- warned(fit(transform(d, cases = cases * (1 - exposed))), "boundary")
  expect_true(is.na(vcov(edge)))
  far <- warned(fit(transform(d, cases = cases * exposed)), "separation")
  expect_identical(c(edge$status, far$status), c("out_of_range", "no_finite_estimate"))
})

test_that("bad input gets an error that names its cause", {
  d <- grouped_cohort()
  fit <- function(
    formula = excess_risk,
    start = c(b = 1, g = 0),
    eliminate = ~stratum,
    family = poisson,
    data = d
  ) {
    nonlinear_glm(formula, family, data, start, eliminate = eliminate)
  }
  expect_refusal(fit(eliminate = "stratum"), "argument", "one-sided")
  expect_refusal(fit(eliminate = ~1), "argument", "one-sided")
  expect_refusal(fit(eliminate = ~absent), "argument", "absent")
  expect_refusal(fit(eliminate = ~ poly(age, 2)), "argument", "vectors")
  expect_refusal(fit(eliminate = ~age), "no_information", "two rows")
  expect_refusal(fit(start = c(b = -5, g = 0)), "out_of_range", "positive")
  expect_refusal(fit(data = transform(d, years = replace(years, 3L, 0))), "out_of_range", "`3`")
  expect_refusal(fit(cases ~ a * years * (1 + b * dose), c(a = 1, b = 1)), "singular", "`a`")
  expect_refusal(
    fit(I(cases > 1) ~ b + g * dose, c(b = 0.1, g = 0), family = binomial),
    "argument",
    "power"
  )
  expect_refusal(leave_out(fit(), vcov = "HC1"), "undefined", "eliminated")
})

test_that("a bare name is not taken for a formula", {
  expect_refusal(
    nonlinear_glm(
      breaks ~ 1 + b * (wool == "B"),
      poisson,
      warpbreaks,
      c(b = 0),
      eliminate = tension
    ),
    "argument",
    "must be a formula"
  )
})
