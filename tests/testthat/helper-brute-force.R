# Deletion done the slow way, in plain R. A reference is a list of the `estimate` and of functions
# of the coefficients and the rows kept: `score`, `expected` information and `deviance`.

numerical_jacobian <- function(f, at, steps) {
  columns <- lapply(seq_along(at), function(j) {
    across <- function(reach) {
      f(replace(at, j, at[[j]] + reach * steps[[j]])) -
        f(replace(at, j, at[[j]] - reach * steps[[j]]))
    }
    (8 * across(1) - across(2)) / (12 * steps[[j]])
  })
  do.call(cbind, columns)
}

observed_information <- function(reference, beta, keep) {
  if (isTRUE(reference$canonical)) {
    return(reference$expected(beta, keep))
  }
  scale <- sqrt(reference$dispersion / diag(reference$expected(beta, keep)))
  -numerical_jacobian(function(b) reference$score(b, keep), beta, 1e-3 * scale)
}

real_step <- function(reference, beta, keep, method) {
  information <- if (method == "scoring") {
    reference$expected(beta, keep)
  } else {
    observed_information(reference, beta, keep)
  }
  scale <- 1 / sqrt(abs(diag(information)))
  beta + scale * drop(solve(information * outer(scale, scale), scale * reference$score(beta, keep)))
}

real_refit <- function(reference, keep, beta = reference$estimate) {
  for (iteration in 1:200) {
    step <- real_step(reference, beta, keep, if (iteration <= 2L) "scoring" else "newton") - beta
    size <- sum(step * reference$score(beta, keep)) / reference$dispersion
    before <- reference$deviance(beta, keep)
    while (
      !isTRUE(
        suppressWarnings(reference$deviance(beta + step, keep)) <= before + 1e-9 * (1 + abs(before))
      )
    ) {
      step <- step / 2
    }
    beta <- beta + step
    if (iteration > 2L && abs(size) < 1e-18) {
      return(beta)
    }
  }
  stop("the reference refit did not converge")
}

# The full estimate less the reduced one, for each vector of rows in `units`.
brute_changes <- function(reference, units, method) {
  all <- rep(TRUE, reference$n)
  if (method == "exact") {
    reference$estimate <- real_refit(reference, all)
  }
  beta <- reference$estimate
  reduced <- function(rows) {
    keep <- replace(all, rows, FALSE)
    if (method == "exact") {
      return(real_refit(reference, keep))
    }
    # One-step formulas take the score of all the data to be zero, so what is left of it is removed.
    centred <- reference
    leftover <- reference$score(beta, all)
    centred$score <- function(b, keep) reference$score(b, keep) - leftover
    real_step(centred, beta, keep, method)
  }
  do.call(rbind, lapply(unname(units), function(rows) beta - reduced(rows)))
}

full_information <- function(reference) {
  reference$expected(reference$estimate, rep(TRUE, reference$n))
}

expect_brute_force <- function(table, reference, units, method, tolerance = 1e-6) {
  changes <- dfbeta(table)[, names(reference$estimate), drop = FALSE]
  expect_changes(
    changes,
    brute_changes(reference, units, method),
    full_information(reference),
    tolerance
  )
}

# Independent rows whose `mean` and its `jacobian` are functions of the coefficients.
mean_reference <- function(estimate, mean, jacobian, y, weights, family, dispersion) {
  weights <- rep_len(weights, length(y))
  used <- function(keep) keep & weights > 0
  precision <- function(beta) weights / family$variance(mean(beta))
  list(
    estimate = estimate,
    n = length(y),
    dispersion = dispersion,
    mean = mean,
    score = function(beta, keep) {
      drop(crossprod(
        jacobian(beta)[used(keep), , drop = FALSE],
        (keep * precision(beta) * (y - mean(beta)))[used(keep)]
      ))
    },
    expected = function(beta, keep) {
      crossprod((sqrt(keep * abs(precision(beta))) * jacobian(beta))[used(keep), , drop = FALSE])
    },
    deviance = function(beta, keep) {
      sum((keep * family$dev.resids(y, mean(beta), weights))[used(keep)])
    },
    chisq = function(beta, keep) sum((precision(beta) * (y - mean(beta))^2)[used(keep)])
  )
}

glm_reference <- function(fit) {
  estimate <- stats::na.omit(fit$coefficients)[TRUE]
  x <- stats::model.matrix(fit)[, names(estimate), drop = FALSE]
  family <- stats::family(fit)
  eta <- function(beta) drop(x %*% beta) + if (is.null(fit$offset)) 0 else fit$offset
  is_glm <- inherits(fit, "glm")
  weights <- if (is_glm) {
    fit$prior.weights
  } else if (is.null(fit$weights)) {
    1
  } else {
    fit$weights
  }
  reference <- mean_reference(
    estimate,
    function(beta) family$linkinv(eta(beta)),
    function(beta) family$mu.eta(eta(beta)) * x,
    if (is_glm) fit$y else fit$fitted.values + fit$residuals,
    weights,
    family,
    1
  )
  reference$dispersion <- reference$chisq(estimate, rep(TRUE, nrow(x))) / fit$df.residual
  reference$canonical <- paste(family$family, family$link) %in%
    c("binomial logit", "poisson log", "gaussian identity")
  reference
}

# Derivatives by complex steps, which are exact to rounding for an analytic function.
complex_jacobian <- function(f) {
  function(beta) {
    sapply(seq_along(beta), function(j) Im(f(beta + 1e-30i * (seq_along(beta) == j))) * 1e30)
  }
}

nonlinear_reference <- function(estimate, mean, y, weights = 1, family = stats::gaussian()) {
  reference <- mean_reference(estimate, mean, complex_jacobian(mean), y, weights, family, 1)
  reference$dispersion <- reference$chisq(estimate, rep(TRUE, length(y))) / length(y)
  reference
}

# A conditional likelihood, by listing every way to choose each stratum's cases.
listed_reference <- function(estimate, log_risk, case, set, weights = rep(1, length(case))) {
  gradient <- complex_jacobian(log_risk)
  total <- function(beta, keep, part) {
    eta <- log_risk(beta)
    g <- matrix(gradient(beta), length(case))
    terms <- lapply(split(which(keep), set[keep], drop = TRUE), function(rows) {
      cases <- sum(case[rows])
      if (cases == 0 || cases == length(rows)) {
        return(0)
      }
      choices <- t(utils::combn(length(rows), cases, function(chosen) seq_along(rows) %in% chosen))
      risks <- drop(exp(choices %*% eta[rows]))
      sums <- choices %*% g[rows, , drop = FALSE]
      mean <- colSums(risks * sums) / sum(risks)
      odds <- sum(risks) / exp(sum(case[rows] * eta[rows]))
      weights[[rows[[1L]]]] *
        switch(
          part,
          deviance = 2 * log(odds),
          chisq = odds - 1,
          score = colSums(case[rows] * g[rows, , drop = FALSE]) - mean,
          expected = crossprod(sqrt(risks / sum(risks)) * sweep(sums, 2L, mean))
        )
    })
    Reduce(`+`, terms)
  }
  parts <- sapply(c("deviance", "chisq", "score", "expected"), function(part) {
    function(beta, keep) total(beta, keep, part)
  })
  c(parts, list(estimate = estimate, n = length(case), dispersion = 1))
}

# A Cox or conditional logistic likelihood, from survival's own fitters. They are run for no
# iterations, and the score is read off the first Newton step's ingredients.
survival_reference <- function(fit) {
  x <- stats::model.matrix(fit)
  frame <- stats::model.frame(fit)
  columns <- grep("^strata\\(", names(frame))
  strata <- if (length(columns) > 0L) {
    as.integer(interaction(frame[columns], drop = TRUE))
  } else {
    rep(1L, nrow(x))
  }
  offset <- stats::model.offset(frame)
  offset <- if (is.null(offset)) numeric(nrow(x)) else offset
  weights <- if (is.null(fit$weights)) rep(1, nrow(x)) else fit$weights
  fitter <- if (fit$method == "exact") {
    utils::getFromNamespace("coxexact.fit", "survival")
  } else if (ncol(fit$y) == 3L) {
    survival::agreg.fit
  } else {
    survival::coxph.fit
  }
  at <- function(beta, keep) {
    kept <- keep > 0
    fitter(
      x[kept, , drop = FALSE],
      fit$y[kept],
      strata[kept],
      offset[kept],
      beta,
      survival::coxph.control(iter.max = 0L),
      (keep * weights)[kept],
      fit$method,
      rownames(x)[kept]
    )
  }
  deviance <- function(beta, keep) -2 * at(beta, keep)$loglik[[1L]]
  score <- function(beta, keep) {
    if (fit$method != "exact") {
      return(drop(crossprod(
        x[keep > 0, , drop = FALSE],
        (keep * weights)[keep > 0] * at(beta, keep)$residuals
      )))
    }
    drop(numerical_jacobian(function(b) -deviance(b, keep) / 2, beta, 0.01 * sqrt(diag(fit$var))))
  }
  list(
    estimate = fit$coefficients,
    n = nrow(x),
    dispersion = 1,
    canonical = TRUE,
    deviance = deviance,
    score = score,
    expected = function(beta, keep) solve(at(beta, keep)$var)
  )
}
