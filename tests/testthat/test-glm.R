for (family in stock_families) {
  test_that(paste("each method equals brute force for", family$family, family$link), {
    withr::local_seed(1)
    fit <- random_glm(family)
    reference <- glm_reference(fit)
    expect_null(read_fit(fit)$likelihood$evaluate)
    for (method in all_methods) {
      expect_brute_force(obs_influence(fit, method, rows = 1:8), reference, 1:8, method)
      expect_brute_force(
        set_influence(fit, ~group, method = method),
        reference,
        rows_by(fit$data$group),
        method
      )
    }
    d <- obs_influence(fit)
    expect_close(d$leverage, hatvalues(fit), 1e-6)
    expect_close(d$cook, cooks.distance(fit), 1e-6)
    expect_close(d$std_resid, rstandard(fit, type = "deviance"), 1e-6)
    expect_close(
      d[c("fitted", "pearson", "deviance")],
      list(fitted(fit), residuals(fit, "pearson"), residuals(fit))
    )
  })
}

test_that("every column of a set follows its definition", {
  withr::local_seed(2)
  fit <- random_glm(Gamma("log"))
  reference <- glm_reference(fit)
  phi <- summary(fit)$dispersion
  hat <- hat_matrix(fit)
  all <- rep(TRUE, 30L)
  sets <- list(pair = c(3, 9), wide = 5:14, overlapping = c(9, 14, 20))
  for (method in all_methods) {
    d <- set_influence(fit, sets = sets, method = method)
    expect_table(d)
    for (k in seq_along(sets)) {
      keep <- replace(all, sets[[k]], FALSE)
      change <- dfbeta(d)[k, ]
      remaining <- drop(change %*% reference$expected(coef(fit), keep) %*% change)
      fall <- function(total) {
        total(coef(fit), all) -
          total(coef(fit) - change * (method == "exact"), keep) +
          remaining * (method != "exact")
      }
      distance <- drop(change %*% full_information(reference) %*% change) / phi
      expected <- c(
        size = length(sets[[k]]),
        chisq = reference$chisq(coef(fit), !keep),
        leverage = 1 - det(diag(sum(!keep)) - hat[!keep, !keep]),
        influence = sqrt(distance),
        cook = distance / 3,
        cbar = remaining / phi,
        delta_deviance = fall(reference$deviance),
        delta_chisq = fall(reference$chisq)
      )
      expect_close(unlist(d[k, names(expected)]) / expected, rep(1, 8L), 1e-6)
    }
  }
})

test_that("a linear model is exact by every method", {
  fit <- lm(mpg ~ wt + factor(cyl), mtcars, weights = gear)
  for (method in all_methods) {
    d <- obs_influence(fit, method)
    expect_identical(d$row, rownames(mtcars))
    expect_close(dfbeta(d), dfbeta(fit), 1e-12)
    expect_close(d$delta_deviance[[7L]], deviance(fit) - deviance(update(fit, subset = -7)), 1e-10)
  }
  expect_close(dfbetas(d), sweep(dfbeta(fit), 2L, sqrt(diag(vcov(fit))), "/"), 1e-12)
  expect_close(obs_influence(fit, dispersion = 4)$cook, cooks.distance(fit) * sigma(fit)^2 / 4)
  expect_close(
    dfbeta(obs_influence(aov(mpg ~ wt + factor(cyl), mtcars, weights = gear))),
    dfbeta(fit)
  )
})

test_that("a negative binomial fit keeps its theta and has dispersion 1", {
  skip_without("MASS")
  fit <- MASS::glm.nb(Days ~ Sex + Age, MASS::quine, control = tight)
  expect_null(read_fit(fit)$likelihood$evaluate)
  for (method in all_methods) {
    expect_brute_force(obs_influence(fit, method, rows = 1:6), glm_reference(fit), 1:6, method)
  }
  expect_identical(glance(obs_influence(fit))$dispersion, 1)
})

test_that("exact changes are measured from the maximum, not from where glm() stopped", {
  loose <- suppressWarnings(glm(
    response ~ log(rate) + log(volume),
    binomial("probit"),
    finney,
    epsilon = 1e-7
  ))
  expect_gt(max(abs(coef(loose) - coef(finney_fit("probit")))), 1e-6)
  expect_brute_force(
    obs_influence(loose, "exact"),
    glm_reference(finney_fit("probit")),
    1:39,
    "exact"
  )
})

test_that("covariate patterns are the rows of the grouped fit", {
  fit <- glm(case ~ poly(spontaneous, 2) + factor(induced), binomial, infert, control = tight)
  pattern <- paste(infert$spontaneous, infert$induced)
  d <- set_influence(fit, "pattern")
  expect_identical(d$size, unname(lengths(rows_by(pattern))))
  expect_brute_force(d, glm_reference(fit), rows_by(pattern), "scoring")
})

test_that("the hat matrix is the projection onto the whitened design", {
  fit <- finney_fit("cloglog")
  hat <- hat_matrix(fit)
  expect_close(hat, tcrossprod(qr.Q(fit$qr)), 1e-6)
  expect_identical(hat_matrix(fit, rows = c("18", "4")), hat[c(4, 18), c(4, 18)])
})

test_that("a step or a maximum outside the valid region is out of range", {
  data <- data.frame(x = 0:7, y = c(1, 0, 3, 2, 4, 6, 9, 9))
  fit <- suppressWarnings(glm(y ~ x, poisson("identity"), data, start = c(1, 1), control = tight))
  exact <- obs_influence(fit, "exact")
  expect_identical(as.character(exact$status), rep(c("out_of_range", "ok"), c(1L, 7L)))
  expect_true(is.na(exact$influence[[1L]]))
  expect_brute_force(exact[-1L, ], glm_reference(fit), 2:8, "exact")
  data$y <- c(1, 13, 1, 1, 6, 7, 5, 13)
  fit <- glm(y ~ x, Gamma("identity"), data, start = c(3, 0))
  step <- obs_influence(fit)
  leaves <- vapply(
    1:8,
    function(i) any((cbind(1, data$x) %*% (coef(fit) - dfbeta(step)[i, ]))[-i] <= 0),
    NA
  )
  expect_true(any(leaves))
  expect_identical(step$status == "out_of_range", leaves)
})
