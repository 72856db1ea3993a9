# The usual slips in a user's equations: weights that are misused, and a wrong sign or factor.

# Weights that drop some rows and lighten others, with no pattern that data are likely to share.
trial_weights <- function(n) pmin(1, pmax(0, 1.5 * (seq_len(n) * sqrt(2)) %% 1 - 0.05))

# Numbers between 0 and 1 that look random, and leave R's generator alone.
scattered <- function(n, stream = 1L) (1e4 * sin(seq_len(n) * (12 + sqrt(stream + 1)))) %% 1

# A short step from the estimate, in a direction that involves every coefficient.
trial_step <- function(model) {
  p <- length(model$coefficients)
  root <- chol(inverse_information(model) * model$dispersion)
  drop(crossprod(root, 0.01 * sin(seq_len(p)) / sqrt(p)))
}

# The variance `is_assumed` to be the inverse information if the user has said nothing of it.
check_equations <- function(model, functions, is_assumed) {
  step <- trial_step(model)
  ones <- rep(1, length(model$rows))
  weights <- trial_weights(length(ones))
  at <- function(name, along, weights) {
    lead <- fill("`%s` failed near `coefficients`", name)
    with_context(
      functions[[name]](model$coefficients + along * step, weights),
      "model_function",
      lead
    )
  }
  for (name in names(functions)) {
    whole <- at(name, 1, ones)
    if (isTRUE(max(abs(at(name, 1, ones / 2) - whole)) <= 1e-6 * max(abs(whole)))) {
      abort(
        "model_function",
        "`%s` does not change when the weights are halved. It must be a weighted sum, and neither a
        mean nor a sum over the rows of positive weight.",
        name
      )
    }
  }
  check_each_is_weighted(at("score", 1, ones), at("score", 1, 0.25 + weights / 2))
  # A standard error is no guide to the length of a step here.
  if (call_unchecked(rust_estimate, model, progress = FALSE)$maximum == "no_finite_estimate") {
    return(warn_no_maximum("no_finite_estimate", "Diagnostics at `coefficients` mean little."))
  }
  slopes <- function(weights) {
    vapply(-1:1, function(along) sum(step * at("score", along, weights)), 1)
  }
  if (!is.null(functions$deviance)) {
    check_gradient(vapply(c(-1, 1), at, 1, name = "deviance", weights), slopes(weights))
  }
  if (!is.null(functions$information) && !isTRUE(model$supplied[["general"]])) {
    check_information(sum(outer(step, step) * at("information", 0, ones)), slopes(ones))
  }
  if (is_assumed) {
    check_spread(model, function(weights) at("score", 0, weights))
  }
}

check_each_is_weighted <- function(whole, weighted) {
  unweighted <- which(whole == weighted & whole != 0)
  if (length(unweighted) > 0L) {
    warn(
      "weights",
      "`score` does not use the weights in equation %s, so no deletion changes it. If it involves no
      data, multiply it by the sum of the weights.",
      listing(unweighted, quote = "")
    )
  }
}

# A likelihood's score over a random half of the rows has a quarter of the information as its
# variance. So few halves show only a gross departure, such as a missing residual variance.
check_spread <- function(model, score) {
  of_half <- function(stream) {
    kept <- as.double(scattered(length(model$rows), stream) < 0.5)
    score(kept) - score(1 - kept)
  }
  halves <- matrix(vapply(1:30, of_half, model$coefficients), ncol = 30L)
  ratio <- sqrt(mean(halves * (inverse_information(model) %*% halves)))
  if (isTRUE(ratio < 1 / 3 || ratio > 3)) {
    warn(
      "dispersion",
      "The inverse of the information is taken as the variance, but robust standard errors are about
      %s times as large. Unless `score` is a log-likelihood's gradient, let it return a matrix with
      a row for each row of data, or give `dispersion` or `vcov`.",
      signif(ratio, 2L)
    )
  }
}

# Across the step, the deviance must fall by twice the integral of the score, by Simpson's rule.
check_gradient <- function(deviances, slopes) {
  fall <- 2 * sum(slopes * c(1, 4, 1)) / 3
  allowed <- 1e-4 * sum(abs(slopes)) + 1e-12 * sum(abs(deviances))
  if (isTRUE(abs(deviances[[1L]] - deviances[[2L]] - fall) > allowed)) {
    abort("model_function", "The gradient of `deviance` is not `-2 * score`.")
  }
}

# The expected information need not be the observed, so only a large gap is reported.
check_information <- function(curvature, slopes) {
  ratio <- curvature / ((slopes[[1L]] - slopes[[3L]]) / 2)
  if (isTRUE(ratio < 0.6 || ratio > 1 / 0.6)) {
    warn(
      "information",
      "In one direction `information` is %s times minus the derivative of `score`. If that is a
      slip, scoring steps and standard errors are wrong.",
      signif(ratio, 2L)
    )
  }
}
