test_that("neighbour effects sum to -chi^2 h / (1 - h), and are exact in a linear model", {
  for (fit in list(finney_fit(), puromycin_fit(), endometrial_fit())) {
    own <- obs_influence(fit, rows = c(4, 7))
    d <- neighbor_effects(fit, c(4, 7))
    others <- d[d$row != d$deleted, ]
    expect_close(
      tapply(others$delta_deviance, others$deleted, sum),
      with(own, -pearson^2 * leverage / (1 - leverage)),
      1e-6
    )
    expect_close(d$hat, hat_matrix(fit)[, c("4", "7")])
  }
  fit <- lm(stack.loss ~ ., stackloss)
  without <- predict(update(fit, subset = -21), stackloss)
  d <- neighbor_effects(fit, 21)
  expect_close(d$delta_deviance, (stackloss$stack.loss - without)^2 - residuals(fit)^2)
  expect_close(d$fit_change, (fitted(fit) - without) / predict(fit, se.fit = TRUE)$se.fit)
})

test_that("path slopes match finite differences, and the ends are the two fits", {
  fits <- fit_of_each_kind()
  for (fit in fits[!names(fits) %in% clustered_kinds]) {
    for (method in all_methods) {
      path <- weight_path(fit, c(2, 4), c(0, 0.399, 0.4, 0.401, 1), method)
      estimates <- matrix(path$estimate, ncol = 5L)
      expect_close(
        path$slope[path$weight == 0.4],
        (estimates[, 4L] - estimates[, 2L]) / 0.002,
        1e-5
      )
      deleted <- set_influence(fit, sets = list(c(2, 4)), method = method)
      expect_close(estimates[, 5L] - estimates[, 1L], dfbeta(deleted), 1e-5)
      scales <- if (inherits(fit, "survreg")) log(fit$scale)
      own <- c(t(coef(fit)), fit[["zeta"]], scales)
      expect_close(estimates[, 5L], own, 1e-5)
      if (method != "newton") expect_close(diff(range(path$deviance)), deleted$delta_deviance, 1e-5)
    }
  }
})

test_that("the exact path equals refits with those weights", {
  path <- weight_path(finney_fit(), 4, 0.3, "exact")
  refit <- suppressWarnings(glm(
    formula(finney_fit()),
    binomial,
    finney,
    weights = replace(rep(1, 39L), 4L, 0.3),
    control = tight
  ))
  expect_close(c(path$estimate, path$deviance[[1L]]), c(coef(refit), deviance(refit)))
  cox <- coxph(Surv(time, status) ~ age + sex, lung)
  expect_close(
    weight_path(cox, 6, 0.3, "exact")$estimate,
    coef(update(cox, weights = replace(rep(1, 228L), 6L, 0.3)))
  )
  matched <- clogit_rr(
    case ~ gall + duration + strata(set),
    endometrial,
    weights = ifelse(set == 33, 0.3, 1)
  )
  expect_close(
    weight_path(endometrial_fit(), set = 33, weights = 0.3, method = "exact")$estimate,
    coef(matched)
  )
})

test_that("a group's geometry equals that of its columns of the residual projection", {
  fit <- lm(stack.loss ~ ., stackloss)
  augmented <- cbind(model.matrix(fit), stackloss$stack.loss)
  for (rows in list(21, c(1, 3), c(1, 3, 4, 21), c(2, 5:9, 17))) {
    found <- set_geometry(fit, sets = list(rows))
    dummies <- diag(21L)[, rows, drop = FALSE]
    test <- anova(fit, lm(stack.loss ~ model.matrix(fit) + dummies, stackloss))
    columns <- svd(qr.resid(fit$qr, dummies))
    cosines <- abs(crossprod(columns$u, residuals(fit))) / sqrt(deviance(fit))
    expect_close(found[c("outlier_statistic", "p_value")], c(test$F[[2L]], test$`Pr(>F)`[[2L]]))
    expect_close(
      found$andrews_pregibon,
      det(crossprod(augmented[-rows, ])) / det(crossprod(augmented))
    )
    expect_close(found$oldford_c, set_influence(fit, sets = list(rows))$cook * 4 / 17)
    expect_close(
      found[c("angle", "effective_dimension")],
      c(acos(sqrt(sum(cosines^2))), sum(columns$d))
    )
    directions <- set_geometry(fit, sets = list(rows), directions = TRUE)
    distinct <- columns$d < 1 - 1e-9
    expect_close(directions$index, columns$d)
    expect_close(cos(directions$angle[distinct]), cosines[distinct])
    expect_close(sum(cos(directions$angle)^2), cos(found$angle)^2)
  }
})

test_that("with a known dispersion the outlier test is the score test", {
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks, control = tight)
  dummies <- diag(54L)[, c(5, 9, 30)]
  test <- anova(fit, update(fit, . ~ . + dummies), test = "Rao")
  found <- set_geometry(fit, sets = list(c(5, 9, 30)))
  expect_close(found$outlier_statistic, test$Rao[[2L]], 1e-6)
  expect_close(found$p_value, test$`Pr(>Chi)`[[2L]], 1e-5)
  sets <- set_geometry(endometrial_fit())
  expect_equal(sets$df, set_influence(endometrial_fit())$expected_chisq)
})

test_that("a group that alone identifies a coefficient loses a degree of freedom", {
  fit <- lm(mpg ~ wt + factor(carb), mtcars)
  rows <- c("Ferrari Dino", "Fiat 128")
  found <- set_geometry(fit, sets = list(rows))
  dummies <- diag(32L)[, match(rows, rownames(mtcars))]
  expect_identical(as.character(found$status), "not_identified")
  expect_close(found$p_value, anova(fit, update(fit, . ~ . + dummies))$`Pr(>F)`[[2L]])
})

test_that("collinearity is the singular value analysis of the whitened Jacobian", {
  for (fit in list(lm(Employed ~ ., longley), finney_fit())) {
    x <- qr.X(fit$qr)
    parts <- svd(sweep(x, 2L, sqrt(colSums(x^2)), "/"))
    d <- collinearity(fit)
    expect_close(d$condition_index, parts$d[[1L]] / parts$d, 1e-6)
    expect_close(
      d[paste0("proportion_", colnames(x))],
      prop.table(t(parts$v^2) / parts$d^2, 2L),
      1e-6
    )
    expect_equal(values_of(collinearity(x)), values_of(d), tolerance = 1e-6)
    expect_close(
      glance(collinearity(fit, scale = FALSE))$effective_dimension,
      effective_dimension(x),
      1e-6
    )
  }
  dependent <- collinearity(cbind(a = 1:5, b = 2 * (1:5), c = c(1, 0, 0, 1, 1)))
  expect_equal(unlist(dependent[3L, -1L], use.names = FALSE), c(0, Inf, 1, 1, 0))
})

test_that("effective dimension discounts weak directions", {
  expect_equal(effective_dimension(diag(c(2, 1, 0.5))), 1.75)
  expect_equal(effective_dimension(c(2, 1, 0.5), 4, a = 2), 21 / 64)
  expect_equal(effective_dimension(cbind(1:4, 2 * (1:4), 1), a = 0), 2)
  expect_equal(effective_dimension(c(0.6, 0, 0), diag(3L)), 0.6)
  expect_refusal(effective_dimension(matrix(0, 2L, 2L)), "argument")
})

test_that("geometric influence is exact for a linear model with known block covariance", {
  withr::local_seed(15)
  by <- sample(rep(letters[1:8], 1:8))
  x <- cbind(one = 1, a = rnorm(36L), b = rnorm(36L))
  y <- rnorm(36L)
  blocks <- lapply(rows_by(by), function(rows) crossprod(matrix(rnorm(12L * length(rows)), 12L)))
  covariance <- matrix(0, 36L, 36L)
  for (name in names(blocks)) {
    covariance[by == name, by == name] <- blocks[[name]]
  }
  gls <- function(keep) {
    solve(
      t(x[keep, ]) %*% solve(covariance[keep, keep], x[keep, ]),
      t(x[keep, ]) %*% solve(covariance[keep, keep], y[keep])
    )
  }
  residuals <- y - x %*% gls(TRUE)
  d <- geometric_influence(x, residuals, rev(blocks), by)
  expect_close(dfbeta(d), t(sapply(d$set, function(name) gls(TRUE) - gls(by != name))), 1e-10)

  fit <- lm(dist ~ speed, cars, weights = speed)
  expect_close(
    dfbeta(geometric_influence(model.matrix(fit), residuals(fit), 1 / cars$speed)),
    dfbeta(fit)
  )
  warned(geometric_influence(x, y + 1, rep(1, 36L)), "not_converged", "orthogonal")
  expect_refusal(
    geometric_influence(x, residuals, replace(blocks, "c", list(matrix(1, 3L, 3L))), by),
    "covariance",
    "`c`"
  )
  expect_refusal(
    geometric_influence(x, residuals, replace(blocks, "b", list(matrix(c(2, 0, 1, 2), 2L))), by),
    "covariance",
    "`b`"
  )
  expect_refusal(
    geometric_influence(x, residuals, replace(blocks, "d", list(diag(2L))), by),
    "covariance",
    "`d`.*4 by 4"
  )
  expect_refusal(
    geometric_influence(cbind(x, twice = 2 * x[, "a"]), residuals, blocks, by),
    "singular",
    "twice"
  )
})

test_that("a matched study's multinomial Jacobian gives set_influence()'s answers", {
  fit <- endometrial_fit()
  used <- cbind(endometrial[names(fitted(fit)), ], chance = fitted(fit))
  controls <- used$case == 0
  chances <- function(b) {
    risk <- 1 + b[[1L]] * used$gall + b[[2L]] * used$duration
    (risk / ave(risk, used$set, FUN = sum))[controls]
  }
  blocks <- lapply(split(used$chance[controls], used$set[controls]), function(p) {
    diag(p) - tcrossprod(p)
  })
  d <- geometric_influence(
    complex_jacobian(chances)(coef(fit)),
    -used$chance[controls],
    blocks,
    used$set[controls]
  )
  own <- set_influence(fit, sets = d$set)
  columns <- c("chisq", "leverage", "influence", "cook", "cbar", "delta_chisq")
  expect_equal(values_of(d)[columns], values_of(own)[columns])
  expect_close(dfbeta(d), dfbeta(own))
})
