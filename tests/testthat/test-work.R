# Exact deletion is linear in time only while a series serves nearly every unit. These count the
# units that need a pass over the data or a refit, for each kind of model that the README calls
# linear.

skip_on_cran()

# Five covariates, clusters of 10 and 100 centres, with an outcome of each kind.
large_study <- function(n) {
  withr::local_seed(1)
  d <- data.frame(matrix(rnorm(5L * n), n), id = rep(seq_len(n / 10), each = 10L))
  d$centre <- factor(sample(100L, n, TRUE))
  index <- rowSums(d[1:5]) / 3
  shared <- index + rnorm(n / 10, 0, 0.7)[d$id]
  drawn <- index - log(rexp(n))
  d$y <- shared + rnorm(n)
  d$event <- rbinom(n, 1L, plogis(shared - 1))
  d$count <- rnbinom(n, 3, mu = exp(1 + index / 2))
  d$time <- rexp(n, exp(index))
  d$grade <- cut(index + rlogis(n), c(-Inf, -1, 0.5, Inf))
  d$case <- as.integer(drawn == ave(drawn, d$id, FUN = max))
  d$weight <- runif(n, 1, 3)
  d$dose <- runif(n, 0.02, 1.1)
  d$rate <- 200 * d$dose / (0.06 + d$dose) * rgamma(n, 50, 50)
  d
}

d <- large_study(20000L)

on_five <- function(response, ...) {
  reformulate(c(paste0("X", 1:5), ...), response, env = parent.frame())
}

expect_few_passes <- function(x) {
  paths <- paths_of(x)
  slow <- sum(paths[names(paths) != "series"])
  expect_true(all(x$status == "ok"))
  expect_lte(slow / nrow(x), 0.02, label = toString(paste(names(paths), paths)))
}

# For the fit's own units, with the standard errors without each.
expect_linear <- function(fit) {
  expect_few_passes(leave_out(fit, tail(names(coefficients_of(fit)), 1L)))
}

test_that("few rows need a pass in a linear model or a glm, even beside a large factor", {
  expect_linear(lm(on_five("y"), d))
  expect_linear(glm(on_five("event"), binomial, d))
  expect_few_passes(leave_out(glm(on_five("count", "centre"), poisson, d), "X1"))
})

test_that("few rows need a pass in a logistic model with 50 coefficients", {
  withr::local_seed(1)
  x <- matrix(rnorm(49e5), 1e5)
  # With an intercept, chi-squared is steep, and its fall nearly cancels for many rows.
  y <- rbinom(1e5, 1L, plogis(rowSums(x) / sqrt(50) - 1))
  expect_few_passes(obs_influence(glm(y ~ x, binomial), "exact", terms = character()))
})

test_that("few rows need a pass in the fits of MASS and rms", {
  skip_without("MASS", "rms")
  expect_few_passes(obs_influence(MASS::glm.nb(on_five("count"), d), "exact"))
  expect_linear(rms::ols(on_five("y"), d))
  expect_linear(rms::Glm(on_five("count"), poisson, d))
  expect_linear(rms::lrm(on_five("event"), d))
})

test_that("few matched sets and few rows of a cohort need a pass", {
  skip_without("rms")
  d <- large_study(100000L)
  expect_linear(clogit(on_five("case", "strata(id)"), d))
  expect_linear(clogit_rr(case ~ dose + strata(id), d))
  expect_linear(coxph(on_five("Surv(time, event)"), d))
  expect_linear(rms::cph(Surv(time, event) ~ X1 + X2, d))
})

test_that("few rows need a pass in categorical and parametric survival models", {
  skip_without("MASS", "nnet", "ordinal")
  expect_linear(survreg(on_five("Surv(time, event)"), d))
  expect_linear(MASS::polr(on_five("grade"), d))
  expect_linear(ordinal::clm(on_five("grade"), data = d))
  expect_linear(nnet::multinom(on_five("grade"), d, trace = FALSE))
  seven <- nnet::multinom(cut(rank(time), 7L) ~ X1 + X2, d, trace = FALSE)
  expect_few_passes(obs_influence(seven, "exact"))
})

test_that("few rows need a pass for a compiled formula", {
  start <- c(top = 200, half = 0.1)
  expect_linear(nls(rate ~ top * dose / (half + dose), d, start))
  expect_linear(nonlinear_glm(rate ~ top * dose / (half + dose), Gamma, d, start))
})

test_that("few clusters need a pass in mixed models, GEE, gls and surveys", {
  skip_without("lme4", "nlme", "geepack", "survey")
  expect_linear(lme4::lmer(on_five("y", "(1 | id)"), d))
  expect_linear(lme4::glmer(event ~ X1 + (1 | id), d, binomial))
  expect_linear(nlme::lme(on_five("y"), d, ~ 1 | id))
  expect_linear(nlme::gls(on_five("y"), d))
  expect_linear(geepack::geeglm(on_five("event"), binomial, d, id = id, corstr = "exchangeable"))
  design <- survey::svydesign(~id, weights = ~weight, data = d)
  fit <- survey::svyglm(on_five("event"), design, family = quasibinomial)
  expect_linear(fit)
})

test_that("few rows need a pass for a robust variance", {
  fits <- list(survreg(on_five("Surv(time, event)"), d), nls(rate ~ a * dose, d, c(a = 200)))
  for (fit in fits) {
    expect_few_passes(leave_out(fit, tail(names(coef(fit)), 1L), vcov = "HC0"))
  }
  expect_few_passes(leave_out(glm(on_five("event", "centre"), binomial, d), "X1", vcov = "HC3"))
})

test_that("the core serves a mixed model with very many equal clusters, or a wide design", {
  skip_without("lme4")
  withr::local_seed(1)
  many <- data.frame(x = rnorm(350000L), id = rep(1:50000, each = 7L))
  many$y <- 0.1 * many$x + rnorm(50000L, 0, 0.7)[many$id] + rnorm(350000L)
  expect_linear(quiet(lme4::lmer(y ~ x + (1 | id), many)))
  # The determinant of so wide a design overflows.
  wide <- d[1:2000, ]
  fitter <- function(data) lme4::lmer(y ~ X1 + centre + (1 | id), data, control = tight_lmer())
  x <- leave_out(fitter(wide), "X1")
  expect_gt(paths_of(x)[["series"]], 180L)
  refit <- coef(summary(fitter(wide[wide$id != 1L, ])))["X1", 1:2]
  expect_close(x[1L, c("estimate", "std_error")], refit, 1e-5)
})
