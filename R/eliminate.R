# The strata of `nonlinear_glm(eliminate = )`, each with a free factor on the mean.

# The name of each row's stratum, or NA.
stratum_names <- function(eliminate, data, argument = "eliminate") {
  if (
    !inherits(eliminate, "formula") || length(eliminate) != 2L || length(all.vars(eliminate)) == 0L
  ) {
    bad_argument("eliminate", "a one-sided formula such as `~ age_group + sex`")
  }
  frame <- with_context(
    whole_frame(eliminate, data),
    "argument",
    fill("`%s` cannot be used", argument)
  )
  if (any(vapply(frame, NCOL, 1L) > 1L)) {
    bad_argument("eliminate", "a formula whose variables are vectors")
  }
  complete <- stats::complete.cases(frame)
  groups <- group_rows(lapply(frame[complete, , drop = FALSE], identifiers))
  replace(rep(NA_character_, nrow(frame)), complete, groups$labels[groups$codes])
}

# The factor of each row of `newdata`: NA in a stratum that the fit does not have.
stratum_factors <- function(fit, newdata) {
  if (is.null(fit[["eliminated"]])) {
    return(1)
  }
  names <- stratum_names(fit$eliminate, newdata, "newdata")
  unname(fit$eliminated[match(names, names(fit$eliminated))])
}

eliminated_likelihood <- function(fit) {
  plain <- mean_likelihood(fit$family, fit$y, fit$prior.weights, fit$relative_means)
  if (!identical(plain[["variance"]], "power")) {
    bad_argument(
      "family",
      "one whose variance is a power of the mean, such as `poisson`, if there is `eliminate`"
    )
  }
  list(
    type = "eliminated",
    y = fit$y,
    weights = fit$prior.weights,
    strata = fit$sets$codes,
    variance_parameter = plain$variance_parameter
  )
}

check_eliminated <- function(fit) {
  invalid <- fit$used & !(is.finite(fit$relative_means) & fit$relative_means > 0)
  if (any(invalid)) {
    abort(
      "out_of_range",
      "With `eliminate` the formula must be positive and finite, and at `start` it is not in row %s.
      Try other starting values, and drop rows that have no time at risk.",
      listing(rownames(fit$model)[invalid])
    )
  }
  if (!any(describe_model(read_nonlinear_glm(fit, NULL))$counts > 0L)) {
    abort(
      "no_information",
      "No stratum has two rows and a response that is not 0. Use larger strata in `eliminate`."
    )
  }
  check_not_absorbed(fit, fit$mean, fit$coefficients)
}

# `fit` at its maximum, from its starting values.
fit_eliminated <- function(fit, eliminate) {
  fit$eliminate <- eliminate
  fit$sets <- group_rows(list(fit$model[["(stratum)"]]))
  fit$relative_means <- fit$fitted.values
  fit$df.residual <- fit$df.residual - length(unique(fit$sets$codes[fit$used]))
  check_eliminated(fit)
  fit <- maximize_model(read_nonlinear_glm(fit, NULL), fit)
  fit$relative_means <- evaluate_or_explain(fit$mean, fit$coefficients, length(fit$y))
  first <- which(fit$used)[match(seq_along(fit$sets$labels), fit$sets$codes[fit$used])]
  factors <- fit$fitted.values[first] / fit$relative_means[first]
  fit$eliminated <- stats::setNames(factors, fit$sets$labels)
  fit
}
