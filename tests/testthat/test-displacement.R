test_that("displacement and divergence follow their definitions in every family", {
  skip_on_cran()
  withr::local_seed(13)
  for (family in stock_families) {
    fit <- random_glm(family)
    reference <- glm_reference(fit)
    for (method in all_methods) {
      means <- apply(dfbeta(set_influence(fit, ~group, method = method)), 1L, function(change) {
        reference$mean(coef(fit) - change)
      })
      rise <- function(y) {
        apply(means, 2L, function(mu) {
          sum(
            family$dev.resids(y, mu, fit$prior.weights) -
              family$dev.resids(y, fitted(fit), fit$prior.weights)
          )
        })
      }
      d <- likelihood_displacement(fit, method, ~group, dispersion = 2)
      expect_close(d[c("displacement", "divergence")], c(rise(fit$y), rise(fitted(fit))) / 2, 1e-5)
    }
  }
})

test_that("the invariant displacement follows the natural parameter, and equals its divergence", {
  skip_without("MASS")
  withr::local_seed(14)
  natural <- list(
    list(binomial("cloglog"), qlogis, plogis),
    list(poisson("sqrt"), log, exp),
    list(Gamma("log"), function(mu) -1 / mu, function(theta) -1 / theta),
    list(inverse.gaussian("log"), function(mu) -0.5 / mu^2, function(theta) sqrt(-0.5 / theta)),
    list(MASS::negative.binomial(3), function(mu) log(mu / (mu + 3)), function(theta) {
      3 / expm1(-theta)
    })
  )
  for (case in natural) {
    family <- case[[1L]]
    fit <- suppressWarnings(random_glm(family))
    mu <- fitted(fit)
    steps <- family$mu.eta(fit$linear.predictors) /
      family$variance(mu) *
      model.matrix(fit) %*% t(dfbeta(obs_influence(fit)))
    rise <- function(y) {
      apply(case[[3L]](case[[2L]](mu) - steps), 2L, function(moved) {
        sum(
          family$dev.resids(y, moved, fit$prior.weights) -
            family$dev.resids(y, mu, fit$prior.weights)
        )
      })
    }
    d <- likelihood_displacement(fit, dispersion = 1)
    expect_close(d$displacement, rise(fit$y), 1e-5)
    expect_close(d$divergence, rise(mu), 1e-5)
  }
})

test_that("matched and Cox displacements are falls in their own likelihoods", {
  data <- endometrial[!is.na(endometrial$duration), ]
  fit <- endometrial_fit()
  risk <- function(b) 1 + b[[1L]] * data$gall + b[[2L]] * data$duration
  chance <- function(risk) ave(risk, data$set, FUN = function(r) r / sum(r))[fit$used]
  fitted <- chance(risk(coef(fit)))
  for (method in all_methods) {
    moved <- apply(dfbeta(set_influence(fit, method = method)), 1L, function(change) {
      chance(risk(coef(fit) - change))
    })
    d <- likelihood_displacement(fit, method)
    expect_close(d$displacement, 2 * colSums(data$case[fit$used] * log(fitted / moved)), 1e-5)
    expect_close(d$divergence, 2 * colSums(fitted * log(fitted / moved)), 1e-5)
  }
  tangent <- function(change) chance(risk(coef(fit)) * exp(-(risk(change) - 1) / risk(coef(fit))))
  moved <- apply(dfbeta(set_influence(fit)), 1L, tangent)
  expect_close(
    likelihood_displacement(fit)$displacement,
    2 * colSums(data$case[fit$used] * log(fitted / moved)),
    1e-5
  )
  expect_identical(likelihood_displacement(fit, by = "row")$row, rownames(data))

  cox <- coxph(Surv(futime, fustat) ~ age + rx, ovarian, eps = 1e-11)
  reference <- survival_reference(cox)
  rises <- apply(dfbeta(obs_influence(cox, "exact")), 1L, function(change) {
    reference$deviance(coef(cox) - change, rep(TRUE, 26L))
  })
  expect_close(
    likelihood_displacement(cox, "exact")[2:3],
    rep(rises + 2 * cox$loglik[[2L]], 2L),
    1e-6
  )
})

test_that("a step out of the valid region is infinite and says so", {
  fit <- glm(c(2, 0.5) ~ 0 + I(1:2), Gamma, offset = c(1, 1), start = 0, control = tight)
  for (method in c("invariant", "scoring")) {
    d <- likelihood_displacement(fit, method)
    expect_identical(as.character(d$status), c("ok", "out_of_range"))
    expect_identical(c(d$displacement[[2L]], d$divergence[[2L]]), c(Inf, Inf))
  }
})

test_that("rebuilding terms equals a real refit of the formula, and is idle for plain terms", {
  data <- transform(ovarian, group = rep(1:13, 2L))
  fit <- coxph(Surv(futime, fustat) ~ scale(age) + rx, data, eps = 1e-11)
  refit <- update(fit, data = data[data$group != 2L, ])
  expected <- survival_reference(fit)$deviance(coef(refit), rep(TRUE, 26L)) + 2 * fit$loglik[[2L]]
  expect_close(
    likelihood_displacement(fit, "exact", ~group, 2, rebuild_terms = TRUE)$displacement,
    expected,
    1e-6
  )
  for (fit in list(finney_fit("probit"), endometrial_fit(), puromycin_fit())) {
    expect_close(
      likelihood_displacement(fit, "exact", rebuild_terms = TRUE)[2:3],
      likelihood_displacement(fit, "exact")[2:3],
      1e-5
    )
  }
})
