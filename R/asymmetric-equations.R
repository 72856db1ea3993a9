# A user's equations whose Jacobian is not symmetric, as with instruments or stacked stages. Its
# inverse is then no variance, so the sandwich is their own, and it measures their influence too.

# The asymmetry, relative to the symmetric part, that may be only the error of differences.
rounding_asymmetry <- 1e-3
# That which a quasi-score may have by chance. A `dispersion` says that the equations are one.
chance_asymmetry <- 0.1

has_symmetric_information <- function(model, functions) {
  if (is.null(functions$information)) {
    return(FALSE)
  }
  values <- functions$information(model$coefficients, trial_weights(length(model$rows)))
  information <- matrix(values, length(model$coefficients))
  scales <- sqrt(abs(diag(information)))
  isTRUE(all(abs(information - t(information)) <= 1e-6 * outer(scales, scales)))
}

is_asymmetric <- function(model, functions, dispersion) {
  if (!is.null(functions$deviance) || has_symmetric_information(model, functions)) {
    return(FALSE)
  }
  allowed <- if (is.null(dispersion)) rounding_asymmetry else chance_asymmetry
  isTRUE(call_unchecked(rust_asymmetry, model, progress = FALSE)$asymmetry > allowed)
}

# The sandwich of independent rows.
row_sandwich <- function(model) {
  advice <- "Give `vcov`, or let `score` return a matrix with a row for each row of data"
  found <- call_unchecked(rust_covariance, model, variance_request(model, "HC0"), FALSE, advice)
  matrix(found$covariance, length(model$coefficients))
}

is_definite <- function(covariance) !is.null(attempt(chol(covariance)))

measured_by_sandwich <- function(model) {
  given <- model$test$robust[["covariance"]]
  if (!is.null(given) && is_definite(given)) {
    model$supplied$covariance <- as.double(given)
    return(model)
  }
  # The first is from differences of arbitrary lengths, and scales those of the second.
  for (round in 1:2) {
    model$supplied$covariance <- row_sandwich(model)
  }
  model$test$robust <- model$test$robust %||%
    list(covariance = model$supplied$covariance, clusters = nothing)
  model
}

with_sandwich <- function(model, dispersion) {
  if (!is.null(dispersion)) {
    warn(
      "dispersion",
      "`dispersion` is not used. The derivative of `score` is not symmetric, so no multiple of its
      inverse is a variance, and the sandwich is used instead."
    )
  }
  model$supplied[c("general", "dispersion")] <- list(TRUE, 1)
  model$lacks <- c(
    model = "the derivative of its score is not symmetric, so it has no model-based variance"
  )
  tryCatch(
    {
      model <- measured_by_sandwich(model)
      describe_model(model)
      model
    },
    fulcrum_error_singular = function(error) {
      abort(
        "singular",
        "The equations do not determine every coefficient, or some combination of them is 0 in every
        row. Check that no coefficient is aliased, and that no equation repeats the others."
      )
    }
  )
}
