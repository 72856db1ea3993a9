# A user's equations that are not a likelihood's, as with instruments or stacked stages. The inverse
# of their Jacobian is no variance, so the sandwich is their own, and it measures influence too.

# The asymmetry, relative to the symmetric part, that may be only the error of differences.
rounding_asymmetry <- 1e-3
# That which a quasi-score may have by chance. A `dispersion` says that the equations are one.
chance_asymmetry <- 0.1
# An eigenvalue of a correlation matrix, or a relative standard error, that is only rounding.
no_variance <- 1e-12

has_symmetric_information <- function(model, functions) {
  if (is.null(functions$information)) {
    return(FALSE)
  }
  values <- functions$information(model$coefficients, trial_weights(length(model$rows)))
  information <- matrix(values, length(model$coefficients))
  scales <- sqrt(abs(diag(information)))
  isTRUE(all(abs(information - t(information)) <= 1e-6 * outer(scales, scales)))
}

# The Jacobian of all the data can be symmetric by chance, as with centred or balanced instruments.
# With irregular weights it is not.
asymmetry_of <- function(model, score) {
  n <- length(model$rows)
  under <- function(prior) {
    functions <- list(score = function(values, weights) score(values, prior * weights))
    model$supplied$evaluate <- equations_evaluator(functions, NULL, model$coefficients, n)
    call_unchecked(rust_asymmetry, model, progress = FALSE)$asymmetry
  }
  max(under(1), under(0.25 + 0.75 * scattered(n)))
}

needs_sandwich <- function(model, functions, dispersion) {
  if (!is.null(functions$deviance)) {
    return(FALSE)
  }
  if (model$supplied$has_row_scores && is.null(dispersion)) {
    return(TRUE)
  }
  allowed <- if (is.null(dispersion)) rounding_asymmetry else chance_asymmetry
  !has_symmetric_information(model, functions) &&
    isTRUE(asymmetry_of(model, functions$score) > allowed)
}

# The sandwich of independent rows.
row_sandwich <- function(model) {
  advice <- "Give `vcov`, or let `score` return a matrix with a row for each row of data"
  found <- call_unchecked(rust_covariance, model, variance_request(model, "HC0"), FALSE, advice)
  matrix(found$covariance, length(model$coefficients))
}

# Lengths need a variance in every direction. There is none across a coefficient that is a function
# of the others, or that fits one row exactly, so those directions get a typical one.
completed_covariance <- function(covariance, coefficients) {
  scales <- sqrt(pmax(diag(covariance), 0))
  is_fixed <- scales <= no_variance * abs(coefficients)
  scales[is_fixed] <- ifelse(coefficients == 0, 1, abs(coefficients))[is_fixed]
  spectrum <- eigen(covariance / outer(scales, scales), symmetric = TRUE)
  covariance + tcrossprod(scales * spectrum$vectors[, spectrum$values < no_variance, drop = FALSE])
}

measured_by_sandwich <- function(model) {
  complete <- function(covariance) as.double(completed_covariance(covariance, model$coefficients))
  given <- model$test$robust[["covariance"]]
  # One from too few clusters would not measure the directions that it lacks.
  if (!is.null(given) && all(complete(given) == given)) {
    model$supplied$covariance <- as.double(given)
    return(model)
  }
  # The first is from differences of arbitrary lengths, and scales those of the second.
  for (round in 1:2) {
    sandwich <- row_sandwich(model)
    model$supplied$covariance <- complete(sandwich)
  }
  model$test$robust <- model$test$robust %||% list(covariance = sandwich, clusters = nothing)
  model
}

# Here `information` stands for the Jacobian in every result, so it must be that.
is_jacobian <- function(model, functions) {
  step <- trial_step(model)
  weights <- trial_weights(length(model$rows))
  at <- function(along) functions$score(model$coefficients + along * step, weights)
  given <- matrix(functions$information(model$coefficients, weights), length(step))
  gaps <- drop(given %*% step) - (at(-0.1) - at(0.1)) / 0.2
  agrees <- isTRUE(all(abs(gaps) <= 1e-5 * drop(abs(given) %*% abs(step))))
  if (!agrees) {
    warn(
      "information",
      "`information` is not used, because it is not minus the derivative of `score`, with a row for
      each equation and a column for each coefficient."
    )
  }
  agrees
}

with_sandwich <- function(model, functions, dispersion) {
  if (!is.null(dispersion)) {
    warn(
      "dispersion",
      "`dispersion` is not used. The derivative of `score` is not symmetric, so no multiple of its
      inverse is a variance, and the sandwich is used instead."
    )
  }
  model$supplied[c("general", "has_information", "dispersion")] <- list(TRUE, FALSE, 1)
  reason <- "its equations are not a likelihood's, so it has no model-based variance"
  model$lacks <- c(model = reason)
  tryCatch(
    {
      model <- measured_by_sandwich(model)
      describe_model(model)
    },
    fulcrum_error_singular = function(error) {
      abort(
        "singular",
        "The equations do not determine every coefficient. Check that no coefficient is aliased, and
        that no equation repeats the others."
      )
    }
  )
  model$supplied$has_information <- !is.null(functions$information) && is_jacobian(model, functions)
  model
}
