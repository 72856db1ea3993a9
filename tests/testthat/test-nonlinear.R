test_that("every way of writing an nls model is diagnosed alike", {
  skip_on_cran()
  skip_without("minpack.lm")
  own <- function(x, top, half) top * x / (half + x)
  control <- nls.control(tol = 1e-8, nDcentral = TRUE)
  fits <- list(
    puromycin_fit(),
    puromycin_fit(rate ~ own(conc, Vm, K)),
    puromycin_fit(rate ~ b[1] * conc / (b[2] + conc), list(b = c(200, 0.05))),
    nls(rate ~ SSmicmen(conc, Vm, K), treated),
    nls(
      rate ~ Vm * conc / (K + conc),
      treated,
      c(Vm = 200, K = 0.05),
      algorithm = "port",
      lower = 0
    ),
    minpack.lm::nlsLM(rate ~ Vm * conc / (K + conc), treated, list(Vm = 200, K = 0.05)),
    nonlinear_glm(rate ~ SSmicmen(conc, Vm, K), gaussian, treated)
  )
  for (fit in fits) {
    for (method in all_methods) {
      expect_brute_force(
        obs_influence(fit, method),
        nonlinear_reference(coef(fit), michaelis, treated$rate),
        1:12,
        method
      )
    }
  }
  linear <- nls(rate ~ conc / (K + conc), treated, c(K = 0.05), algorithm = "plinear")
  expect_brute_force(
    obs_influence(linear, "newton"),
    nonlinear_reference(coef(linear), function(b) michaelis(rev(b)), treated$rate),
    1:12,
    "newton"
  )
  expect_identical(
    vapply(c(fits, list(linear)), function(fit) read_fit(fit)$predictor$type, ""),
    replace(rep("formula", 8L), 2L, "external")
  )
})

test_that("weights, indexed parameters, subsets and missing values keep rows and names right", {
  data <- Puromycin
  rownames(data) <- paste0("run", 1:23)
  data$rate[[5L]] <- NA
  data$w <- replace(1 / sqrt(data$conc), 9L, 0)
  fit <- nls(
    rate ~ Vm[state] * conc / (K + conc),
    data,
    list(Vm = c(200, 160), K = 0.05),
    weights = w,
    subset = -2,
    na.action = na.exclude
  )
  used <- data[-c(2, 5), ]
  reference <- nonlinear_reference(
    coef(fit),
    function(b) b[used$state] * used$conc / (b[[3L]] + used$conc),
    used$rate,
    used$w
  )
  d <- obs_influence(fit, "exact")
  expect_identical(d$row, rownames(data)[-2L])
  expect_identical(as.character(d$status[c(4, 8)]), c("excluded", "uninformative"))
  expect_brute_force(d[-4L, ], reference, 1:21, "exact")
  expect_close(glance(d)$dispersion, sigma(fit)^2)
  expect_brute_force(
    set_influence(fit, ~conc, method = "newton"),
    reference,
    rows_by(used$conc),
    "newton"
  )
})

test_that("a parameter on its bound is reported and held fixed", {
  fit <- nls(
    rate ~ Vm * conc / (K + conc),
    treated,
    c(Vm = 200, K = 0.1),
    algorithm = "port",
    lower = c(0, 0.08)
  )
  d <- warned(obs_influence(fit, "exact"), "boundary", "`K`")
  expect_close(d$dfbeta_Vm, dfbeta(lm(rate ~ 0 + I(conc / (0.08 + conc)), treated)))
  expect_identical(d$dfbeta_K, numeric(12L))
  near <- nls(
    rate ~ Vm * conc / (K + conc),
    treated,
    c(Vm = 200, K = 0.05),
    algorithm = "port",
    upper = c(Inf, 0.07)
  )
  expect_identical(which(obs_influence(near, "exact")$status == "out_of_range"), 1L)
})

test_that("the user's nls fit is not modified", {
  fit <- puromycin_fit()
  before <- serialize(as.list(fit$m$getEnv()), NULL)
  obs_influence(fit, "exact")
  likelihood_displacement(fit, "exact", rebuild_terms = TRUE)
  expect_identical(serialize(as.list(fit$m$getEnv()), NULL), before)
})

test_that("one failed refit marks its row, and an error at the estimate keeps its message", {
  limit <- Inf
  fussy <- function(x, top, half) {
    if (half > limit) stop("half is 100%s too big") else top * x / (half + x)
  }
  fit <- puromycin_fit(rate ~ fussy(conc, Vm, K))
  limit <- 0.07
  d <- obs_influence(fit, "exact")
  expect_identical(which(d$status != "ok"), 1L)
  expect_close(dfbeta(d)[-1L, ], dfbeta(obs_influence(puromycin_fit(), "exact"))[-1L, ], 1e-6)
  limit <- 0
  expect_refusal(obs_influence(fit), "model_function", "half is 100%s too big")
})

test_that("derivatives are not taken on trust where deriv() would be wrong", {
  data <- data.frame(x = 0:9, y = c(0.2, 1.1, 2.9, 5, 8.3, 11, 14.9, 18.2, 23, 26.8))
  powered <- nls(y ~ a * x^b, data, c(a = 1, b = 1.5))
  expect_close(
    jacobian_leverage(powered)$jacobian[-1L],
    jacobian_leverage(update(powered, data = data[-1L, ]))$jacobian,
    1e-5
  )
  long <- nls(y ~ 40 * pnorm(x, m, s), data, c(m = 7, s = 3))
  short <- nls(y ~ 40 * pnorm((x - m) / s), data, c(m = 7, s = 3))
  expect_close(jacobian_leverage(long)$jacobian, jacobian_leverage(short)$jacobian, 1e-6)
})

test_that("nonlinear_glm equals glm where the two coincide", {
  skip_without("MASS")
  fits <- list(
    list(
      glm(breaks ~ I(wool == "B"), poisson, warpbreaks, control = tight),
      nonlinear_glm(breaks ~ exp(a + b * (wool == "B")), poisson, warpbreaks, c(a = 3, b = 0))
    ),
    list(
      glm(time ~ log(wbc), Gamma("log"), feigl_zelen, control = tight),
      nonlinear_glm(time ~ exp(a + b * log(wbc)), Gamma, feigl_zelen, c(a = 5, b = 0))
    ),
    list(
      glm(cbind(ncases, ncontrols) ~ as.integer(agegp), binomial("probit"), esoph, control = tight),
      nonlinear_glm(
        cbind(ncases, ncontrols) ~ pnorm(a + b * as.integer(agegp)),
        "binomial",
        esoph,
        c(a = 0, b = 0)
      )
    )
  )
  for (pair in fits) {
    for (part in c(coef, vcov, fitted, residuals, deviance, AIC, nobs, df.residual)) {
      expect_close(part(pair[[2L]]), part(pair[[1L]]), 1e-6)
    }
    expect_close(summary(pair[[2L]])$coefficients, summary(pair[[1L]])$coefficients, 1e-6)
    expect_close(predict(pair[[2L]], pair[[1L]]$data[3:5, ]), fitted(pair[[1L]])[3:5], 1e-6)
    for (method in all_methods) {
      expect_close(
        dfbeta(obs_influence(pair[[2L]], method)),
        dfbeta(obs_influence(pair[[1L]], method)),
        1e-5
      )
    }
    expect_output(print(summary(pair[[2L]])), "Nonlinear")
  }
  expect_close(confint(fits[[1L]][[2L]]), suppressMessages(confint(fits[[1L]][[1L]])), 1e-4)
  constant <- nonlinear_glm(time ~ exp(a), Gamma, feigl_zelen, c(a = 5))
  expect_close(
    anova(constant, fits[[2L]][[2L]])$`Pr(>F)`[[2L]],
    anova(fits[[2L]][[1L]], test = "F")$`Pr(>F)`[[2L]],
    1e-5
  )
  expect_refusal(nonlinear_glm(time ~ a * wbc, Gamma, feigl_zelen, c(a = -1)), "out_of_range")
  expect_refusal(
    nonlinear_glm(time ~ a * absent, Gamma, feigl_zelen, c(a = 1)),
    "argument",
    "absent"
  )
})

test_that("Jacobian leverage is the derivative of the fitted values", {
  families <- list(gaussian(), quasipoisson())
  for (family in families) {
    fit <- nonlinear_glm(rate ~ Vm * conc / (K + conc), family, treated, c(Vm = 200, K = 0.05))
    refitted <- function(y) {
      michaelis(real_refit(nonlinear_reference(coef(fit), michaelis, y, 1, family), rep(TRUE, 12L)))
    }
    derivative <- numerical_jacobian(refitted, treated$rate, rep(0.1, 12L))
    scale <- sqrt(family$variance(fitted(fit)))
    expect_close(jacobian_leverage(fit)$jacobian, diag(derivative))
    expect_close(hat_matrix(fit, type = "jacobian"), derivative * outer(1 / scale, scale))
  }
})

test_that("leverages and the invariant displacement survive reparametrization, unlike scoring", {
  withr::local_seed(11)
  for (trial in 1:3) {
    data <- transform(treated, rate = rate * rgamma(12L, 50, 50))
    first <- nonlinear_glm(rate ~ Vm * conc / (K + conc), quasipoisson, data, c(Vm = 200, K = 0.05))
    second <- nonlinear_glm(
      rate ~ conc / (exp(a) + conc / b^2),
      quasipoisson,
      data,
      c(a = -8, b = 14)
    )
    expect_equal(values_of(jacobian_leverage(first)), values_of(jacobian_leverage(second)))
    expect_close(
      likelihood_displacement(first)$displacement,
      likelihood_displacement(second)$displacement
    )
    expect_close(model_curvature(first)$eigenvalues, model_curvature(second)$eigenvalues)
    scoring <- lapply(list(first, second), function(fit) {
      likelihood_displacement(fit, "scoring")$displacement
    })
    expect_gt(max(abs(scoring[[1L]] / scoring[[2L]] - 1)), 1e-3)
  }
})

test_that("B is 0 for canonical links, intrinsically linear models and perfect fits", {
  flat <- list(
    finney_fit(),
    lm(dist ~ speed, cars),
    cox = coxph(Surv(futime, fustat) ~ age, ovarian),
    nonlinear_glm(response ~ 1 / (1 + exp(-a) * volume^-b), binomial, finney, c(a = 0, b = 1)),
    nonlinear_glm(dist ~ a + exp(b) * speed, gaussian, cars, c(a = 0, b = 1)),
    nonlinear_glm(
      y ~ Vm * conc / (K + conc),
      gaussian,
      transform(treated, y = michaelis(c(210, 0.06))),
      c(Vm = 200, K = 0.05)
    )
  )
  for (fit in flat) {
    expect_lt(max(abs(model_curvature(fit)$B)), 1e-9)
  }
  leverage <- jacobian_leverage(flat[[6L]])
  expect_close(leverage$jacobian, leverage$tangent)
  expect_lt(model_curvature(flat[[5L]])$intrinsic[["max"]], 1e-9)
})

test_that("B relates the observed information to the expected", {
  fit <- endometrial_fit()
  root <- chol(solve(vcov(fit)))
  curvature <- model_curvature(fit)
  expect_close(t(root) %*% (diag(2) - curvature$B) %*% root, solve(vcov(fit, "observed")))
  expect_close(curvature$axis_ratios, 1 / sqrt(1 - eigen(curvature$B)$values))
  expect_null(curvature$critical)
})

test_that("relative curvatures match MASS and a search over directions", {
  skip_without("MASS")
  model <- deriv3(~ a * exp(-b * time) + c, c("a", "b", "c"), function(time, a, b, c) NULL)
  data <- Indometh[Indometh$Subject == 2, ]
  fit <- nls(conc ~ model(time, a, b, c), data, c(a = 2, b = 1, c = 0.1))
  found <- model_curvature(fit)
  peer <- MASS::rms.curv(fit)
  expect_close(
    c(found$parameter_effects[["rms"]], found$intrinsic[["rms"]]) / found$critical,
    c(peer$pe, peer$ic),
    1e-6
  )
  withr::local_seed(12)
  directions <- matrix(rnorm(3e5), ncol = 3L)
  directions <- directions / sqrt(rowSums(directions^2))
  for (name in c("intrinsic", "parameter_effects")) {
    faces <- asplit(found[[paste0(name, "_array")]], 3L)
    squares <- Reduce(
      `+`,
      lapply(faces, function(face) rowSums((directions %*% face) * directions)^2)
    )
    expect_close(found[[name]][["max"]], sqrt(max(squares)), 1e-3)
  }
  expect_output(print(model_curvature(puromycin_fit())), "Both curvatures are small")
  expect_output(
    print(model_curvature(nls(demand ~ a * (1 - exp(-b * Time)), BOD, c(a = 20, b = 0.5)))),
    "cannot be trusted"
  )
})

test_that("a stationary point that is not a maximum is named", {
  data <- data.frame(x = c(1, 0, 1, 0), y = c(-3, 0.1, -3.2, -0.1))
  fit <- nls(y ~ x * cos(a) + (1 - x) * sin(a), data, c(a = 0), nls.control(scaleOffset = 1))
  expect_output(print(warned(model_curvature(fit), "not_at_maximum")), "not at a maximum")
  expect_refusal(jacobian_leverage(fit), "not_at_maximum")
})

test_that("local influence is the curvature of the displacement under real perturbations", {
  fit <- puromycin_fit()
  all <- rep(TRUE, 12L)
  reference <- nonlinear_reference(coef(fit), michaelis, treated$rate)
  displacement <- function(perturbed) {
    (reference$deviance(real_refit(perturbed, all), all) - deviance(fit)) / sigma(fit)^2
  }
  along <- list(
    weight = function(step) nonlinear_reference(coef(fit), michaelis, treated$rate, 1 + step),
    response = function(step) {
      nonlinear_reference(coef(fit), michaelis, treated$rate + sigma(fit) * step)
    }
  )
  for (perturb in names(along)) {
    curvature <- function(direction) {
      (displacement(along[[perturb]](0.01 * direction)) +
        displacement(along[[perturb]](-0.01 * direction))) /
        1e-4
    }
    d <- local_influence(fit, perturb)
    expect_close(sum(d$direction^2), 1)
    expect_close(glance(d)$curvature, curvature(d$direction), 1e-4)
    expect_close(d$total[[10L]], curvature(1:12 == 10L), 1e-4)
    expect_gte(glance(d)$curvature, max(d$total))
  }
  expect_false(glance(local_influence(finney_fit(), "response"))$unique)
  cox <- coxph(Surv(futime, fustat) ~ age + rx, ovarian)
  expect_close(
    local_influence(cox)$total,
    2 * rowSums(residuals(cox, "score") * residuals(cox, "dfbeta"))
  )
})

test_that("numerical derivatives hold in a badly conditioned model", {
  x <- seq(0, 1.15, 0.05)
  y <- round(0.0951 * exp(-x) + 0.8607 * exp(-3 * x) + 1.5576 * exp(-5 * x), 4)
  start <- c(a = 0.09, b = 0.95, c = 0.84, d = 2.95, e = 1.58, f = 4.99)
  symbolic <- nonlinear_glm(y ~ a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x), start = start)
  numerical <- nonlinear_glm(
    y ~ identity(a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x)),
    start = coef(symbolic)
  )
  expect_close(jacobian_leverage(numerical)$jacobian, jacobian_leverage(symbolic)$jacobian)
})

test_that("the verdict on small curvature claims only what was measured", {
  verdict <- function(fit) {
    gsub("\\s+", " ", paste(capture.output(model_curvature(fit)), collapse = " "))
  }
  additive <- clogit_rr(case ~ spontaneous + induced + strata(stratum), infert)
  for (fit in list(finney_fit(), additive)) {
    expect_match(verdict(fit), "Wald intervals and one-step deletion may still be far out")
    expect_false(grepl("can be trusted", verdict(fit)))
  }
  expect_match(verdict(puromycin_fit()), "one-step deletion was not measured")
})
