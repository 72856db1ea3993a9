# The targets of a real refit, from its coefficients and their covariance.

# The positions of the coefficients among the targets that are computed.
computed_terms <- function(targets, model) targets$terms[model$free[targets$terms]]

# The estimate of each target that the core would compute, in its order.
target_estimates <- function(targets, model, coefficients) {
  derived <- vapply(targets$functions, safe_value, 1, coefficients)
  unname(c(coefficients[computed_terms(targets, model)], derived))
}

# Why each of the `estimates` is missing, if it is: for want of a coefficient, or of a value.
target_statuses <- function(estimates, targets, model, coefficients) {
  filled <- replace(coefficients, is.na(coefficients), model$coefficients[is.na(coefficients)])
  has_value <- !is.na(target_estimates(targets, model, filled))
  ifelse(is.na(estimates), ifelse(has_value, "not_identified", "out_of_range"), "ok")
}

# The derivative of a function in each coefficient that has one of these standard `errors`, and 0
# in the others; or NULL if the function needs one of those.
target_gradient <- function(target, coefficients, errors) {
  known <- which(!is.na(coefficients) & is.finite(errors))
  if (length(known) == 0L || is.na(safe_value(target, replace(coefficients, -known, NA)))) {
    return(NULL)
  }
  slope <- function(k) {
    step <- 1e-5 * errors[[k]]
    at <- function(sign) {
      safe_value(target, replace(coefficients, k, coefficients[[k]] + sign * step))
    }
    if (step > 0) (at(1) - at(-1)) / (2 * step) else 0
  }
  replace(numeric(length(coefficients)), known, vapply(known, slope, 1))
}

# The standard error of a function of the coefficients, by the delta method. The differences are
# taken along the axes of the covariance, since collinear coefficients would cancel.
delta_error <- function(target, coefficients, covariance) {
  gradient <- target_gradient(target, coefficients, root_or_na(diag(covariance)))
  used <- which(gradient != 0)
  if (is.null(gradient) || anyNA(gradient) || anyNA(covariance[used, used])) {
    return(NA_real_)
  }
  if (length(used) == 0L) {
    return(0)
  }
  scales <- sqrt(diag(covariance)[used])
  spectrum <- eigen(covariance[used, used] / outer(scales, scales), symmetric = TRUE)
  slope <- function(k) {
    step <- 1e-5 * sqrt(abs(spectrum$values[[k]])) * scales * spectrum$vectors[, k]
    at <- function(sign) {
      safe_value(target, replace(coefficients, used, coefficients[used] + sign * step))
    }
    (at(1) - at(-1)) / 2e-5
  }
  root_or_na(sum(sign(spectrum$values) * vapply(seq_along(used), slope, 1)^2))
}

target_errors <- function(estimates, targets, model, coefficients, covariance) {
  derived <- vapply(targets$functions, delta_error, 1, coefficients, covariance)
  errors <- unname(c(root_or_na(diag(covariance))[computed_terms(targets, model)], derived))
  # A variance from one cluster is 0 but for rounding.
  is_rounding <- errors < 1e-13 * abs(estimates)
  replace(errors, which(!is.finite(errors) | is_rounding), NA)
}

# A smooth's basis is made anew from each refit's rows, and may even change its sign.
warn_of_smooths <- function(model, targets) {
  smooth <- intersect(targets$names, names(model$coefficients)[is_smooth_coefficient(model)])
  if (length(smooth) > 0L) {
    warn(
      "rebuilt_terms",
      "Each refit builds its own basis for %s, so the changes in %s mean nothing.",
      listing(names(model$smooths)),
      listing(smooth)
    )
  }
}
