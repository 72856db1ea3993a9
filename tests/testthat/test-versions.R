# Fits as other versions of R and survival store them. Their fields are imitated, so that these
# tests mean the same on every version.

test_that("an offset that survival does not store is read from the model's variables", {
  matched <- transform(infert, shift = parity / 3 * (induced > 0) + sin(seq_along(age)))
  makers <- list(
    function(...) coxph(Surv(time, status) ~ trt + offset(-karno / 30), veteran, ...),
    function(...) clogit(case ~ spontaneous + offset(shift) + strata(stratum), matched, ...)
  )
  for (make in makers) {
    reference <- survival_reference(make(x = TRUE))
    for (stores in list(list(), list(model = TRUE), list(x = TRUE), list(y = FALSE))) {
      fit <- do.call(make, stores)
      fit$offset <- NULL
      expect_brute_force(obs_influence(fit, "exact", rows = 4:5), reference, 4:5, "exact", 1e-5)
      expect_identical(
        set_influence(fit, "pattern")$size,
        set_influence(make(x = TRUE), "pattern")$size
      )
    }
  }
})

test_that("a family that states its dispersion is believed", {
  family <- Gamma("log")
  family$dispersion <- 2
  fit <- glm(mpg ~ wt, family, mtcars, control = tight)
  d <- obs_influence(fit)
  expect_close(d$cook, cooks.distance(fit, dispersion = 2), 1e-6)
  errors <- summary(fit, dispersion = 2)$coefficients[, 2L]
  expect_close(smallest_reversal(fit, "wt")$full_std_error, errors[[2L]], 1e-6)
  expect_identical(glance(set_geometry(fit, ~cyl))$test, "chi-squared")
  own <- nonlinear_glm(mpg ~ exp(a + b * wt), family, mtcars, c(a = 3, b = 0))
  expect_close(summary(own)$coefficients, summary(fit, dispersion = 2)$coefficients, 1e-6)

  family$dispersion <- NA_real_
  free <- glm(mpg ~ wt, family, mtcars, control = tight)
  expect_close(obs_influence(free)$cook, cooks.distance(free), 1e-6)

  counts <- poisson()
  counts$dispersion <- 3
  fit <- glm(carb ~ wt, counts, mtcars, control = tight)
  expect_close(obs_influence(fit)$cook, cooks.distance(fit, dispersion = 3), 1e-6)
  expect_refusal(influence_envelope(fit), "undefined", "no distribution")
})

test_that("the number of people that survival records shows an edit to `id`", {
  rows <- heart
  fit <- coxph(Surv(start, stop, event) ~ age, rows, id = id)
  fit$n.id <- 103L
  expect_identical(nrow(set_influence(fit)), 103L)
  rows$id <- rows$id %/% 2L
  expect_refusal(set_influence(fit), "data_changed", "number of people")
})

test_that("a field is never taken for another whose name begins with its own", {
  fit <- lm(mpg ~ wt, mtcars, model = FALSE)
  fit[c("model.name", "weights.used", "offset.term", "data.name")] <- "a note"
  expect_close(dfbeta(obs_influence(fit)), dfbeta(lm(mpg ~ wt, mtcars)))
})

test_that("bounds that nls() leaves unevaluated are infinite", {
  fit <- nls(rate ~ top * conc / (k + conc), treated, c(top = 200, k = 0.05), lower = -Inf)
  expect_close(dfbeta(obs_influence(fit)), dfbeta(obs_influence(puromycin_fit())), 1e-4)
})
