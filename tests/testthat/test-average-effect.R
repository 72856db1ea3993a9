skip_without("MASS", "sandwich")

births <- transform(MASS::birthwt, race = factor(race, labels = c("white", "black", "other")))

# An average effect by predictions, with the delta method by differences.
standardized <- function(fit, d, variable, values, compare = `-`, covariance = vcov(fit), w = 1) {
  w <- rep_len(w, nrow(d))
  effect <- function(beta) {
    fit$coefficients[] <- beta
    mean_at <- function(value) {
      weighted.mean(predict(fit, replace(d, variable, list(value)), type = "response"), w)
    }
    compare(mean_at(values[[2L]]), mean_at(values[[1L]]))
  }
  gradient <- numerical_jacobian(effect, coef(fit), 1e-3 * sqrt(diag(vcov(fit))))
  c(effect(coef(fit)), sqrt(drop(gradient %*% covariance %*% t(gradient))))
}

test_that("each scale agrees with predictions from each refit", {
  fitter <- function(d) {
    glm(low ~ smoke * race + poly(age, 2) + log(lwt), binomial, d, control = tightly)
  }
  scales <- list(
    difference = `-`,
    ratio = function(a, b) log(a / b),
    odds_ratio = function(a, b) qlogis(a) - qlogis(b)
  )
  for (scale in names(scales)) {
    x <- leave_out(fitter(births), average_effect("smoke", scale))
    line <- function(d) standardized(fitter(d), d, "smoke", 0:1, scales[[scale]])
    expect_by_hand(x, by_hand(births, line, units = telling_units(x)))
  }
  x <- leave_out(fitter(births), average_effect("smoke", "ratio"), exponentiate = TRUE)
  expect_match(printed(x), "`smoke (1 / 0)`: risk ratio", fixed = TRUE)
})

test_that("contrasts, slopes and subgroups are those of marginaleffects", {
  skip_without("marginaleffects")
  fitter <- function(d) {
    glm(low ~ smoke * race + age + I(age^2) + factor(ht), binomial("probit"), d, control = tightly)
  }
  fit <- fitter(births)
  cases <- list(
    list(average_effect("race"), function(fit, d) {
      marginaleffects::avg_comparisons(fit, variables = "race", newdata = d, vcov = "HC1")
    }),
    list(average_effect("age"), function(fit, d) {
      marginaleffects::avg_slopes(fit, variables = "age", newdata = d, vcov = "HC1")
    }),
    list(average_effect("ht", "ratio", among = ~ smoke == 1), function(fit, d) {
      marginaleffects::avg_comparisons(
        fit,
        variables = "ht",
        newdata = d[d$smoke == 1, ],
        comparison = "lnratioavg",
        vcov = "HC1"
      )
    })
  )
  for (case in cases) {
    x <- leave_out(fit, case[[1L]], by = ~ftv, vcov = "HC1")
    d <- births[births$ftv != 1L, ]
    theirs <- quiet(case[[2L]](fitter(d), d))
    expect_close(x$estimate[x$set == "1"], theirs$estimate, 1e-5)
    # Its differences are coarse.
    expect_close(x$std_error[x$set == "1"], theirs$std.error, 1e-3)
  }
})

test_that("the quadratic serves many rows to its tolerance", {
  skip_on_cran()
  d <- confounded_study(8000L)
  d$years <- exp(d$z)
  fitter <- function(d) {
    glm(count ~ arm * x + centre + offset(log(years)), poisson, d, control = tightly)
  }
  x <- leave_out(fitter(d), average_effect("arm"), vcov = "HC0")
  line <- function(d) {
    fit <- fitter(d)
    standardized(fit, d, "arm", 0:1, covariance = sandwich::vcovHC(fit, "HC0"))
  }
  expect_by_hand(x, by_hand(d, line, units = telling_units(x)), 1e-6)
})

test_that("an average keeps its value when a level is emptied, and loses it with a cell", {
  d <- confounded_study(200L)
  fitter <- function(d) lm(y ~ arm * x + centre, d)
  x <- leave_out(fitter(d), average_effect("arm"), by = ~centre)
  expect_by_hand(x, by_hand(d, function(d) standardized(fitter(d), d, "arm", 0:1), "centre"))
  gone <- rownames(d)[d$centre == "2" & d$arm == 1L]
  x <- leave_out(lm(y ~ arm * centre, d), average_effect("arm"), sets = list(gone))
  expect_equal(as.character(x$status), "not_identified")
  empty <- lm(y ~ arm * centre, d[!rownames(d) %in% gone, ])
  expect_refusal(leave_out(empty, average_effect("arm")), "unsupported", "could not estimate")
})

test_that("an offset in the formula moves with its variable", {
  fitter <- function(d) glm(ftv ~ log(age) + offset(log(age + 1)), poisson, d, control = tightly)
  line <- function(d) {
    standardized(fitter(d), d, "age", list(d$age - 1e-3, d$age + 1e-3), function(a, b) {
      500 * (a - b)
    })
  }
  x <- leave_out(fitter(births), average_effect("age"), ~race)
  expect_by_hand(x, by_hand(births, line, "race"))
})

test_that("grouped data may count their trials", {
  fitter <- function(d) {
    glm(cbind(ncases, ncontrols) ~ as.integer(agegp) + heavy, binomial, d, control = tightly)
  }
  d <- transform(esoph, heavy = as.integer(alcgp) > 2L)
  x <- leave_out(fitter(d), average_effect("heavy", weighted = TRUE))
  line <- function(d) {
    standardized(fitter(d), d, "heavy", c(FALSE, TRUE), w = d$ncases + d$ncontrols)
  }
  expect_by_hand(x, by_hand(d, line, units = telling_units(x)))
  expect_match(printed(leave_out(fitter(d), average_effect("heavy"))), "each row counts once")
})

test_that("an average goes through a propensity model, with either variance", {
  d <- confounded_study(2500L)
  outcome <- function(d) glm(event ~ arm * x, quasibinomial, d, weights = w, control = tightly)
  both <- two_stages(d, outcome, "treated")
  through <- function(...) {
    leave_out(
      both$fit,
      average_effect("arm", among = ~ arm == 1),
      propensity = both$propensity,
      ...
    )
  }
  x <- through(vcov = "HC0")
  expect_gt(paths_of(x)[["series"]], 0.8 * nrow(d))
  line <- function(d) {
    fit <- two_stages(d, outcome, "treated")$fit
    standardized(fit, d, "arm", 0:1, covariance = sandwich::vcovHC(fit, "HC0"), w = d$arm)
  }
  expect_by_hand(x, by_hand(d, line, units = telling_units(x)), 1e-6)
  x <- through(vcov = "stacked")
  alone <- through(vcov = "stacked", rows = telling_units(x, 20L))
  expect_close(x$std_error[match(alone$row, x$row)], alone$std_error, 1e-4)
})

test_that("a reversal of an average holds in a refit", {
  fitter <- function(d) glm(low ~ smoke + race + lwt, binomial, d, control = tightly)
  found <- smallest_reversal(fitter(births), average_effect("smoke"), null = 0.15)
  d <- births[!rownames(births) %in% members_of(found)[[1L]], ]
  expect_close(c(found$estimate, found$std_error), standardized(fitter(d), d, "smoke", 0:1), 1e-5)
  expect_true(found$full_estimate > 0.15 && found$estimate < 0.15)
})

test_that("an average that cannot be followed is refused", {
  fit <- glm(low ~ smoke + I(age - mean(age)) + lwt, binomial, births)
  expect_refusal(leave_out(fit, average_effect("age")), "unsupported", "depends on all the rows")
  expect_refusal(leave_out(fit, average_effect("height")), "unknown_name", "`smoke`")
  expect_refusal(leave_out(fit, average_effect("lwt", "ratio")), "argument", "slope")
  expect_refusal(leave_out(fit, average_effect("smoke", among = ~ age > 99)), "argument", "among")
  expect_refusal(obs_influence(fit, terms = average_effect("smoke")), "argument", "leave_out")
  cox <- survival::coxph(survival::Surv(time, status) ~ sex, survival::lung)
  expect_refusal(leave_out(cox, average_effect("sex")), "unsupported", "marginaleffects")
  grouped <- glm(low ~ I(age > 25), binomial, births)
  expect_refusal(leave_out(grouped, average_effect("age")), "unsupported", "no slope")
  shifted <- glm(ftv ~ log(age), poisson, births, offset = log(age + 1))
  expect_refusal(leave_out(shifted, average_effect("age")), "unsupported", "`offset`")
  expect_refusal(leave_out(fit, average_effect("smoke"), exponentiate = TRUE), "argument", "ratio")
  expect_refusal(average_effect(~smoke), "argument", "string")
})
