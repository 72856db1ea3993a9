exposed_cohort <- function(n = 90L, seed = 1L) {
  withr::local_seed(seed)
  d <- data.frame(
    dose = rexp(n),
    smoker = rbinom(n, 1L, 0.4),
    sex = gl(2L, 1L, n),
    w = runif(n, 0.5, 2)
  )
  d$id <- sample(n %/% 2L, n, TRUE)
  d$entry <- round(runif(n, 0, 0.3), 1L)
  d$time <- d$entry + ceiling(20 * rexp(n, 1 + 1.5 * d$dose + d$smoker)) / 20
  d$status <- rbinom(n, 1L, 0.8)
  d
}

# The partial likelihood of any log risk, by survival's own sums with that as an offset.
risk_reference <- function(fit, log_risk, d, ties = "efron") {
  at <- function(beta, keep) {
    d$risk <- log_risk(beta)
    coxph(Surv(entry, time, status) ~ offset(risk) + strata(sex), d[keep, ], ties = ties)
  }
  deviance <- function(beta, keep) {
    if (anyNA(log_risk(beta)[keep])) NA else -2 * at(beta, keep)$loglik
  }
  gradient <- function(beta) numerical_jacobian(log_risk, beta, rep(1e-4, length(beta)))
  list(
    estimate = coef(fit),
    n = nrow(d),
    dispersion = 1,
    deviance = deviance,
    score = function(beta, keep) drop(crossprod(gradient(beta)[keep, ], residuals(at(beta, keep)))),
    expected = function(beta, keep) {
      d$risk <- log_risk(beta)
      d$gradient <- gradient(beta)
      formula <- Surv(entry, time, status) ~ gradient + offset(risk) + strata(sex)
      solve(coxph(formula, d[keep, ], ties = ties, iter.max = 0L)$var)
    }
  )
}

test_that("the multiplicative form is coxph()", {
  d <- exposed_cohort()
  d$dose[[3L]] <- NA
  formula <- Surv(entry, time, status) ~ dose + factor(smoker) + strata(sex) + offset(w)
  extras <- list(
    alist(),
    alist(ties = "breslow", weights = ceiling(w)),
    alist(weights = w),
    alist(id = id),
    alist(id = id, robust = FALSE, subset = entry < 0.3)
  )
  for (extra in extras) {
    wanted <- eval(as.call(c(quote(coxph), quote(formula), quote(d), extra, eps = 1e-11)))
    fit <- eval(as.call(c(quote(coxph_rr), quote(formula), quote(d), "multiplicative", extra)))
    expect_close(coef(fit), coef(wanted), 1e-8)
    expect_close(vcov(fit), vcov(wanted), 1e-7)
    expect_close(vcov(fit, "observed"), vcov(wanted), 1e-7)
    expect_close(c(AIC(fit), BIC(fit)), c(AIC(wanted), BIC(wanted)), 1e-10)
    expect_close(residuals(fit, "martingale"), residuals(wanted), 1e-7)
    expect_close(
      unname(predict(fit, type = "expected")),
      unname(predict(wanted, type = "expected")),
      1e-7
    )
    both <- lapply(list(fit, wanted), leave_out)
    expect_identical(both[[1L]][[1L]], both[[2L]][[1L]])
    expect_close(both[[1L]]$conf_low, both[[2L]]$conf_low, 1e-6)
    expect_close(dfbetas(obs_influence(fit)), dfbetas(obs_influence(wanted)), 1e-6)
  }
  expect_close(tidy(fit, exponentiate = TRUE)$estimate, unname(exp(coef(wanted))), 1e-8)
})

test_that("every other form is at the maximum of its likelihood, and is deleted from exactly", {
  skip_on_cran()
  d <- exposed_cohort()
  formula <- Surv(entry, time, status) ~ dose + smoker + strata(sex)
  index <- function(b) b[[1L]] * d$dose + b[[2L]] * d$smoker
  cases <- list(
    list(coxph_rr(formula, d), function(b) log(1 + index(b))),
    list(coxph_rr(formula, d, multiplier = w), function(b) log(d$w * (1 + index(b)))),
    list(coxph_rr(formula, d, "mixture", 0.3), function(b) {
      0.7 * log(1 + index(b)) + 0.3 * index(b)
    }),
    list(
      coxph_rr(
        formula,
        d,
        ~ (1 + b * dose) * exp(g * smoker),
        start = c(b = 1, g = 0),
        multiplier = w
      ),
      function(b) log(d$w * (1 + b[[1L]] * d$dose)) + b[[2L]] * d$smoker
    )
  )
  for (case in cases) {
    fit <- case[[1L]]
    reference <- risk_reference(fit, case[[2L]], d)
    all <- rep(TRUE, nrow(d))
    best <- optim(c(1, 1), reference$deviance, keep = all, control = list(reltol = 1e-14))
    expect_close(unname(coef(fit)), best$par, 1e-5)
    expect_close(deviance(fit), best$value, 1e-10)
    expect_close(unname(vcov(fit)), unname(solve(full_information(reference))), 1e-6)
    expect_close(
      unname(vcov(fit, "observed")),
      solve(observed_information(reference, coef(fit), all)),
      1e-5
    )
    units <- list(2L, which.max(d$dose), which(d$id == d$id[[1L]]))
    for (method in c("newton", "exact")) {
      expect_brute_force(
        set_influence(fit, sets = units, method = method),
        reference,
        units,
        method,
        1e-5
      )
    }
  }
})

test_that("profile limits, tests and the other methods follow the likelihood", {
  d <- exposed_cohort()
  fit <- coxph_rr(Surv(entry, time, status) ~ dose + smoker + strata(sex), d, ties = "breslow")
  reference <- risk_reference(
    fit,
    function(b) log(1 + b[[1L]] * d$dose + b[[2L]] * d$smoker),
    d,
    "breslow"
  )
  for (limit in confint(fit, "dose")) {
    held <- optimize(function(b) reference$deviance(c(limit, b), TRUE), c(-0.5, 30), tol = 1e-9)
    expect_close(held$objective - deviance(fit), qchisq(0.95, 1), 1e-6)
  }
  smaller <- update(fit, . ~ . - smoker)
  expect_close(anova(fit)$Chisq[[3L]], deviance(smaller) - deviance(fit))
  expect_close(anova(smaller, fit)$Chisq[[2L]], deviance(smaller) - deviance(fit))
  expect_refusal(anova(fit, update(fit, ties = "efron")), "argument", "same rows")
  expect_lte(deviance(suppressWarnings(update(fit, form = "mixture"))), deviance(fit))
  expect_close(unname(predict(fit, data.frame(dose = 2, smoker = 1))), 1 + sum(coef(fit) * 2:1))
  expect_match(printed(summary(fit)), "Cox regression: additive.*events in 90 rows")
  expect_identical(glance(fit)$n_events, sum(d$status))
  expect_identical(nrow(augment(fit)), nrow(d))
  robust <- update(fit, id = id)
  warned(confint(robust), "robust")
  expect_match(printed(summary(robust)), "errors are robust")
})

test_that("a maximum on the edge or at infinity is reported as such", {
  d <- exposed_cohort()
  d$spared <- as.integer(d$status == 0L & d$sex == 1L)
  fit <- warned(coxph_rr(Surv(time, status) ~ spared, d), "boundary")
  expect_identical(fit$status, "out_of_range")
  expect_close(coef(fit)[[1L]], -1, 1e-4)
  expect_true(is.na(vcov(fit)))
  for (form in c("additive", "multiplicative")) {
    fit <- warned(
      coxph_rr(Surv(time, status) ~ status2, transform(d, status2 = status), form),
      "separation"
    )
    expect_identical(fit$status, "no_finite_estimate")
  }
})

test_that("a multiplier is a factor on each risk in matched sets too", {
  skip_on_cran()
  d <- transform(infert, w = 1 + parity / 2)
  formula <- case ~ spontaneous + induced + strata(stratum)
  wanted <- clogit(case ~ spontaneous + induced + offset(log(w)) + strata(stratum), d)
  expect_close(coef(clogit_rr(formula, d, "multiplicative", multiplier = w)), coef(wanted), 1e-7)
  d$w <- withr::with_seed(1, runif(nrow(d), 0.5, 3))
  fit <- clogit_rr(formula, d, multiplier = w)
  log_risk <- function(b) log(d$w * (1 + b[[1L]] * d$spontaneous + b[[2L]] * d$induced))
  reference <- listed_reference(coef(fit), log_risk, d$case, d$stratum)
  expect_close(coef(fit), real_refit(reference, rep(TRUE, nrow(d))), 1e-8)
  expect_exact(fit, reference, d$stratum, some = 3L)
  expect_close(unname(predict(fit)), exp(log_risk(coef(fit))) / d$w)
})

test_that("an offset that does not multiply the risk is added as before, with a warning", {
  d <- transform(infert, w = 1 + age / 100 * induced)
  formula <- case ~ spontaneous + offset(log(w)) + strata(stratum)
  fit <- warned(clogit_rr(formula, d), "offset", "multiplier = w")
  expect_close(unname(predict(fit)), 1 + coef(fit) * d$spontaneous + log(d$w))
  expect_silent(clogit_rr(formula, d, "multiplicative"))
  warned(coxph_rr(Surv(time, status) ~ dose + offset(log(w + 1)), exposed_cohort()), "offset")
})

test_that("bad input gets an error that names its cause", {
  d <- exposed_cohort()
  fit <- function(model = Surv(time, status) ~ dose, ...) {
    eval(substitute(coxph_rr(model, d, ...)))
  }
  expect_refusal(coxph_rr(~dose, d), "argument", "Surv")
  expect_refusal(fit(time ~ dose), "argument", "Surv")
  expect_refusal(fit(Surv(time, status, type = "left") ~ dose), "argument", "Surv")
  expect_refusal(fit(Surv(time / smoker, status) ~ dose), "argument", "finite")
  expect_refusal(fit(Surv(time, 0 * status) ~ dose), "no_information", "no events")
  expect_refusal(fit(Surv(time, status) ~ 1), "argument", "covariate")
  expect_refusal(fit(Surv(time, status) ~ dose + cluster(id)), "argument", "cluster")
  expect_refusal(fit(Surv(time, status) ~ pspline(dose)), "argument", "pspline")
  expect_refusal(fit(Surv(time, status) ~ absent), "argument", "absent")
  expect_refusal(fit(ties = "exact"), "argument", "ties")
  expect_refusal(fit(weights = -w), "argument", "weights")
  expect_refusal(fit(multiplier = smoker), "argument", "multiplier")
  expect_refusal(fit(multiplier = sex), "argument", "multiplier")
  expect_refusal(fit(id = 1:3), "argument", "id")
  expect_refusal(fit(robust = NA), "argument", "robust")
  expect_refusal(fit(start = -5), "out_of_range")
  expect_refusal(fit(form = ~ 1 + b * dose), "argument", "start")
  expect_refusal(fit(form = ~ a * (1 + b * dose), start = c(a = 1, b = 1)), "singular", "`a`")
})

test_that("fits with other multipliers are not compared, and tt() is refused by name", {
  d <- transform(veteran, w = 1 + 2 * seq_along(time) %% 2L)
  fit <- coxph_rr(Surv(time, status) ~ karno, d, "multiplicative", multiplier = w)
  expect_refusal(anova(fit, update(fit, . ~ . + trt, multiplier = NULL)), "argument", "multipliers")
  expect_refusal(update(fit, . ~ . + tt(age)), "argument", "`tt\\(age\\)`")
})
