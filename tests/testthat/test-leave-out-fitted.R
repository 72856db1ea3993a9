held_out_by_hand <- function(fitter, data, units, type = "response") {
  held_out <- setNames(rep(NA_real_, nrow(data)), rownames(data))
  for (rows in units) {
    held_out[rows] <- predict(fitter(data[!rownames(data) %in% rows, ]), data[rows, ], type = type)
  }
  unname(held_out)
}

test_that("the mean squared error is that of `boot::cv.glm()`", {
  skip_on_cran()
  skip_without("MASS", "boot")
  withr::local_seed(1)
  study <- na.omit(clustered_study())
  fits <- list(
    glm(event ~ a + b + offset(shift), binomial, study, control = tight),
    glm(amount ~ a + arm, Gamma("log"), study, weights = w, control = tight),
    glm(amount ~ poly(a, 3), data = study),
    MASS::glm.nb(count ~ a + b, study, control = glm.control(1e-12, 100L))
  )
  for (fit in fits) {
    x <- leave_out_fitted(fit)
    expect_close(glance(x)$mean_squared_error, boot::cv.glm(study, fit)$delta[[1L]], 1e-6)
    expect_close(x$fitted, fitted(fit), 1e-6)
    expect_close(
      glance(x)$deviance,
      sum(family(fit)$dev.resids(fit$y, x$held_out, fit$prior.weights))
    )
  }
  expect_named(x, c("row", "observed", "fitted", "held_out", "status"))
  expect_table(x)
})

test_that("held-out values equal the predictions of refits, by either route", {
  withr::local_seed(2)
  study <- clustered_study()
  study$w[1:2] <- 0
  fitters <- list(
    function(d) lm(amount ~ a + b + offset(shift), d, weights = w, na.action = na.exclude),
    function(d) {
      glm(event ~ a + b, binomial, d, weights = w, na.action = na.exclude, control = tight)
    }
  )
  for (fitter in fitters) {
    wanted <- held_out_by_hand(fitter, study, names_by(study, "clinic"))
    both <- lapply(c("core", "refit"), function(route) {
      leave_out_fitted(fitter(study), ~clinic, route = route)
    })
    for (x in both) {
      expect_identical(x$status == "excluded", is.na(study$b))
      expect_equal(x$held_out, wanted, tolerance = 1e-6)
      expect_identical(x$set[!is.na(study$b)], as.character(study$clinic[!is.na(study$b)]))
    }
    expect_equal(
      glance(both[[1L]])$mean_squared_error,
      glance(both[[2L]])$mean_squared_error,
      tolerance = 1e-6
    )
  }
  fitter <- function(d) {
    nls(rate ~ Vm * conc / (K + conc), d, c(Vm = 200, K = 0.05), list(tol = 1e-7, nDcentral = TRUE))
  }
  expect_close(
    leave_out_fitted(fitter(treated))$held_out,
    held_out_by_hand(fitter, treated, rownames(treated)),
    1e-6
  )
})

test_that("matched sets and Cox rows are predicted from the fit without them", {
  formula <- case ~ spontaneous + induced + strata(stratum)
  x <- leave_out_fitted(survival::clogit(formula, infert))
  chances <- unsplit(
    lapply(split(infert, infert$stratum), function(set) {
      beta <- coef(survival::clogit(formula, infert[infert$stratum != set$stratum[[1L]], ]))
      proportions(exp(beta[[1L]] * set$spontaneous + beta[[2L]] * set$induced))
    }),
    infert$stratum
  )
  expect_close(x$held_out, chances, 1e-6)
  expect_close(glance(x)$deviance, -2 * sum(log(chances[infert$case == 1])), 1e-6)

  trial <- survival::veteran[1:69, ]
  fitter <- function(d, ...) survival::coxph(Surv(time, status) ~ karno + age, d, model = TRUE, ...)
  x <- leave_out_fitted(fitter(trial), ~celltype)
  expect_close(
    x$held_out,
    held_out_by_hand(fitter, trial, names_by(trial, "celltype"), "expected"),
    1e-5
  )
  added <- vapply(
    levels(trial$celltype),
    function(type) {
      refit <- fitter(trial[trial$celltype != type, ])
      fitter(trial, init = coef(refit), iter.max = 0L)$loglik[[1L]] - refit$loglik[[2L]]
    },
    1
  )
  expect_close(glance(x)$deviance, -2 * sum(added), 1e-6)
  stratified <- survival::coxph(Surv(time, status) ~ karno + strata(celltype), trial)
  expect_true(all(leave_out_fitted(stratified, ~celltype)$status == "not_identified"))
})

test_that("a prediction that the remaining data do not determine is NA, or else its limit", {
  skip_without("MASS")
  x <- leave_out_fitted(lm(mpg ~ wt + factor(carb), mtcars))
  expect_identical(x$status == "not_identified", mtcars$carb > 4)
  expect_identical(is.na(x$held_out), mtcars$carb > 4)
  expect_identical(warned(glance(x), "lost_terms", "2 rows")$n_missing, 2L)

  study <- ships
  study$incidents[study$type == "D"] <- 0
  study$incidents[study$type == "E"][-3L] <- 0
  x <- warned(leave_out_fitted(ships_fit(study)), "separation")
  fitter <- function(d) suppressWarnings(ships_fit(d))
  expect_close(x$held_out, held_out_by_hand(fitter, study, rownames(study)), 1e-6)
  limits <- study$type == "D" | (study$type == "E" & study$incidents > 0)
  expect_identical(x$status == "no_finite_estimate", limits)
  expect_identical(glance(x)$deviance, Inf)

  # Between the two groups, the data do not say which way a separated fit would go.
  parted <- data.frame(x = c(1:4, 5, 6:9), y = c(0, 0, 0, 0, 1, 0, 1, 1, 1))
  x <- leave_out_fitted(glm(y ~ x, binomial, parted))
  expect_identical(which(is.na(x$held_out)), 5:6)
})

test_that("an offset that is an argument is in the held-out values", {
  quiet(skip_without("lme4", "mgcv", "glmmTMB"))
  withr::local_seed(1)
  d <- multilevel_study(8L)
  d$fold <- rep_len(1:2, nrow(d))
  pairs <- list(
    c(
      lme4::lmer(y ~ x + (1 | centre), d, offset = o),
      lme4::lmer(y ~ x + offset(o) + (1 | centre), d)
    ),
    c(
      lme4::glmer(count ~ x + (1 | centre), d, poisson, tight_glmer(), offset = 2 * o),
      lme4::glmer(count ~ x + offset(2 * o) + (1 | centre), d, poisson, tight_glmer())
    ),
    list(mgcv::gam(count ~ x, poisson, d, offset = o), glm(count ~ x + offset(o), poisson, d)),
    list(
      glmmTMB::glmmTMB(count ~ x, d, poisson, offset = o),
      glm(count ~ x + offset(o), poisson, d)
    )
  )
  for (pair in pairs) {
    expect_close(
      leave_out_fitted(pair[[1L]], ~fold)$held_out,
      leave_out_fitted(pair[[2L]], ~fold)$held_out,
      1e-4
    )
  }
})

test_that("a fit whose refits give no held-out value says why", {
  skip_without("ordinal")
  fit <- ordinal::clm(rating ~ temp, ~contact, data = ordinal::wine)
  expect_refusal(leave_out_fitted(fit), "undefined", "numeric or binary response")
})
