# Figures with few digits are as printed in the papers. The longer ones were computed separately.

test_that("the endometrial fit is that of Moolgavkar, Lustbader and Venzon", {
  fit <- endometrial_fit(form = "additive")
  expect_printed(coef(fit), c(4.2628829, 0.1219987), 7)
  expect_printed(logLik(fit), -70.530947, 6)
  expect_printed(sqrt(diag(vcov(fit))), c(3.095083, 0.0598339), 6:7)
  expect_printed(sqrt(diag(vcov(fit, "observed"))), c(3.2079, 0.066298), c(4, 6))
  expect_printed(confint(fit), c(0.50191, 0.041744, 16.6638, 0.374421), c(5, 6, 4, 6))
  expect_identical(nobs(fit), 277L)
  d <- set_influence(fit)
  expect_identical(d$set[d$status != "ok"], c("14", "24", "25", "32", "49", "60"))
  expect_identical(c(table(d$size[d$status == "ok"])), c("4" = 8L, "5" = 49L))
})

test_that("their notable sets stand out as they describe", {
  d <- set_influence(endometrial_fit())
  expect_identical(d$set[d$status == "ok"][c(29, 9, 17)], c("33", "9", "18"))
  expect_identical(which.max(d$chisq), 33L)
  expect_printed(
    d[33, c("chisq", "leverage", "influence")],
    c(43.5276, 0.00464578, 0.437407),
    c(4, 8, 6)
  )
  expect_printed(
    d[c(9, 18), c("leverage", "chisq")],
    c(0.0893669, 0.0753004, 11.1909, 14.6068),
    c(7, 7, 4, 4)
  )
  expect_printed(d$average_leverage[[1L]], 0.036, 3)
  expect_equal(d$average_leverage[[1L]], 1 - (1 - 5 / 277)^2)
  expect_equal(d$expected_chisq, (d$size - 1) * (d$status == "ok"))
})

test_that("their Figure 1 compares the three methods", {
  changes <- lapply(all_methods, function(method) {
    d <- set_influence(endometrial_fit(), method = method)
    dfbeta(d[d$status == "ok", ])
  })
  expect_printed(
    lapply(changes, function(change) change["33", ]),
    c(-0.528088, -0.0261717, -0.470432, -0.0259447, -0.704081, -0.0389303),
    6:7
  )
  errors <- lapply(changes[1:2], function(change) colMeans(abs(change - changes[[3L]])))
  expect_printed(errors, c(0.0345, 0.00191, 0.0808, 0.00181), 4:5)
})

test_that("their Figure 3 shows what the factor 1 / (1 - P) is worth", {
  fit <- endometrial_fit()
  used <- endometrial[names(fitted(fit)), ]
  controls <- used[used$case == 0, ]
  first <- rownames(controls)[!duplicated(controls$set)]
  exact <- dfbeta(obs_influence(fit, "exact", rows = first))
  error <- function(adjust) {
    colMeans(abs(dfbeta(obs_influence(fit, rows = first, adjust = adjust)) - exact))
  }
  expect_printed(c(error(TRUE), error(FALSE)), c(0.011207, 0.000518, 0.042033, 0.001174), 6)
})

test_that("Thomas's mixture is fitted at fixed and free exponents", {
  both <- function(fit) c(coef(fit), logLik(fit))
  expect_printed(
    both(endometrial_fit(form = "mixture", alpha = 1)),
    c(1.063023, 0.0206998, -73.0970),
    c(6, 7, 4)
  )
  expect_printed(
    both(endometrial_fit(form = "mixture", alpha = 0.5)),
    c(1.47841, 0.029696, -72.42912),
    c(5, 6, 5)
  )
  free <- endometrial_fit(form = "mixture")
  expect_identical(free$status, "ok")
  expect_printed(c(coef(free)[["alpha"]], logLik(free)), c(-0.0337, -70.03844), 4:5)
})

test_that("Finney's data give Pregibon's diagnostics", {
  fit <- finney_fit()
  d <- obs_influence(fit)
  expect_printed(coef(fit), c(-2.87542, 4.56168, 5.17932), 5)
  expect_printed(c(sum(d$deviance^2), sum(d$pearson^2)), c(29.2274, 34.2338), 4)
  expect_identical(which.max(d$leverage), 31L)
  expect_printed(max(d$leverage), 0.245917, 6)
  # SAS PROC LOGISTIC prints the same for row 4.
  expect_printed(
    with(d[4, ], c(influence^2, cbar, delta_deviance, delta_chisq)),
    c(1.2873, 1.1756, 6.3626, 13.5523),
    4
  )
  expect_printed(dfbetas(d)["4", "(Intercept)"], 1.073, 3)
  exact <- obs_influence(fit, "exact", rows = 4)
  expect_printed(
    exact[c("influence", "delta_deviance", "delta_chisq")],
    c(1.886885, 6.802336, -29.67),
    c(6, 6, 2)
  )
})

test_that("rows 4 and 18 leave huge estimates, and one more row leaves none", {
  d <- set_influence(
    finney_fit(),
    sets = list(c(4, 18), c(4, 29), c(4, 18, 29), c(4, 18, 24)),
    method = "exact"
  )
  expect_printed(d$influence[1:2], c(18.91762, 2.279172), 5:6)
  expect_identical(as.character(d$status), rep(c("ok", "no_finite_estimate"), each = 2L))
  expect_identical(d$influence[3:4], c(Inf, Inf))
  expect_true(all(is.na(dfbeta(d)[3:4, ])))
})

test_that("Pregibon's Table 2 is reproduced with 10 trials a row", {
  x <- c(1:10, 17)
  y <- plogis(c(0.5, 0.5, 0.8, 1, 1.3, 1.3, 1.6, 1.8, 2.1, 2.1, 1))
  d <- obs_influence(suppressWarnings(glm(y ~ x, binomial, weights = rep(10, 11), control = tight)))
  expect_printed(
    d$pearson,
    c(-0.506, -0.615, -0.247, -0.055, 0.248, 0.157, 0.417, 0.535, 0.715, 0.642, -1.383),
    3
  )
  expect_printed(
    d$deviance,
    c(-0.496, -0.600, -0.244, -0.054, 0.252, 0.159, 0.431, 0.561, 0.768, 0.686, -1.227),
    3
  )
  expect_printed(
    1 - d$leverage,
    c(0.7192, 0.7885, 0.8409, 0.8773, 0.8989, 0.9070, 0.9030, 0.8882, 0.8640, 0.8316, 0.4813),
    4
  )
})

leukaemia <- transform(feigl_zelen, w = log10(wbc))
displaced <- function(fit, method, ...) {
  likelihood_displacement(fit, method, dispersion = 1, ...)$displacement
}

test_that("Vos's Table 1 is reproduced when the covariate is centred again", {
  fit <- glm(time ~ I(w - mean(w)), Gamma("log"), leukaemia, control = tight)
  printed <- list(
    invariant = c(3, 9, 3, 6, 2, 7, 10, 8, 1, 13, 0, 3, 5, 57, 57, 24, 140),
    scoring = c(3, 10, 3, 7, 2, 7, 10, 8, 1, 14, 0, 3, 5, 43, 43, 20, 163),
    exact = c(3, 11, 3, 7, 2, 8, 11, 7, 1, 16, 0, 3, 4, 35, 35, 18, 989)
  )
  for (method in names(printed)) {
    expect_printed(displaced(fit, method, rebuild_terms = TRUE), printed[[method]] / 100, 2)
  }
  expect_printed(displaced(fit, "newton", rebuild_terms = TRUE)[[17L]], 13.87, 2)
  fixed <- lapply(c("invariant", all_methods), function(method) displaced(fit, method)[[17L]])
  expect_printed(fixed, c(1.421, 1.969, 20.474, 12.343), 3)
})

test_that("Vos's second parametrization changes the one-step displacements", {
  fit <- nonlinear_glm(
    time ~ xi1 * exp(xi2 * (w - mean(w))),
    Gamma,
    leukaemia,
    c(xi1 = 50, xi2 = -1)
  )
  patient <- lapply(c("invariant", all_methods), function(method) {
    displaced(fit, method, rebuild_terms = TRUE)[[17L]]
  })
  expect_printed(patient, c(1.40, 1.66, 18.78, 9.89), 2)
})

test_that("Vos's two gamma points have one Cook's distance but different displacements", {
  fit <- glm(c(2, 0.5) ~ 0 + I(1:2), Gamma, offset = c(1, 1), start = 0, control = tight)
  d <- obs_influence(fit, "exact", dispersion = 10)
  expect_close(c(d$cook, dfbeta(d)), c(0.125, 0.125, -0.5, 0.5), 1e-6)
  displacement <- likelihood_displacement(fit, "exact", dispersion = 10)$displacement
  expect_printed(displacement[[1L]], 0.0803, 4)
  expect_gt(displacement[[2L]], 2)
})

test_that("the treated Puromycin rows have Kahng's curvature and leverages", {
  curvature <- model_curvature(puromycin_fit())
  expect_printed(curvature$eigenvalues, c(0.0963501, 0), 7)
  scaled <- c(curvature$parameter_effects[["rms"]], curvature$intrinsic[["rms"]]) /
    curvature$critical
  expect_printed(scaled, c(0.2121, 0.092), 4:3)
  leverage <- jacobian_leverage(puromycin_fit())
  expect_printed(
    leverage[c(1, 12), c("tangent", "jacobian")],
    c(0.12485, 0.25745, 0.13716, 0.26896),
    5
  )
})

test_that("Oldford's multicollinearity indices follow his formula", {
  for (weak in 1:3) {
    for (e in c(0.2, 1e-5)) {
      found <- glance(collinearity(diag(rep(c(1, e), c(4 - weak, weak))), scale = FALSE))
      expect_close(found[c("mci", "pmci")], weak + (4 - weak) * e^c(4, 2), 1e-12)
      if (e == 0.2) {
        expect_printed(found$mci, c(1.0048, 2.0032, 3.0016)[[weak]], 4)
      }
      if (e == 0.2) expect_identical(found$mci_minimax, weak > 1L)
    }
  }
})
