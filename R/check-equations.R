# The usual slips in a user's equations: weights that are misused, and a wrong sign or factor.

# Weights that drop some rows and lighten others, with no pattern that data are likely to share.
trial_weights <- function(n) pmin(1, pmax(0, 1.5 * (seq_len(n) * sqrt(2)) %% 1 - 0.05))

# A short step from the estimate, in a direction that involves every coefficient.
trial_step <- function(model) {
  p <- length(model$coefficients)
  root <- chol(inverse_information(model) * model$dispersion)
  drop(crossprod(root, 0.01 * sin(seq_len(p)) / sqrt(p)))
}

check_equations <- function(model, functions) {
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
  if (!is.null(functions$information)) {
    check_information(sum(outer(step, step) * at("information", 0, ones)), slopes(ones))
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
