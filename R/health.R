# What is wrong with a fit itself: said once, for every function, from the core's own checks.

# How far from the maximum the fit is, in standard errors, and how far a fitter's usual stopping
# rule could leave it.
distance_from_maximum <- function(model, result) {
  dispersion <- model$dispersion
  usual <- 1e-3 * sqrt(abs(result$deviance) / dispersion + 1)
  list(
    found = result$score_length / sqrt(dispersion),
    allowed = if (!model$trusted) {
      2e-3
    } else if (model$stops_early) {
      0.1
    } else {
      min(usual, 0.05, na.rm = TRUE)
    }
  )
}

same_deviance <- function(found, stored) {
  is.numeric(stored) && isTRUE(abs(found - stored) <= 1e-7 * (1 + abs(stored)))
}

check_same_likelihood <- function(model, result) {
  stored <- model$deviance
  if (is.null(stored) || same_deviance(result$deviance, stored) || model$confirm(model)) {
    return(invisible())
  }
  if (!model$trusted) {
    refuse_subclass(model$class, "its likelihood is not the usual one")
  }
  (model$blame %||% inconsistent_fit)("its likelihood cannot be reproduced")
}

check_health <- function(model, result) {
  # Far out along a monotone likelihood, the fit's own value has lost its digits.
  if (length(result$diverging) == 0L) {
    check_same_likelihood(model, result)
    if (any(abs(result$standard_errors / model$working_errors - 1) > model$working_tolerance)) {
      refuse_subclass(model$class, "the covariance of its rows cannot be reproduced")
    }
  }
  distance <- distance_from_maximum(model, result)
  away <- !model$perfect && isTRUE(distance$found > distance$allowed)
  if (away && !model$trusted) {
    refuse_subclass(model$class, "its coefficients do not solve the usual score equations")
  }
  maximum <- result$maximum
  if (length(result$diverging) > 0L) {
    warn_separation(free_terms(model)[result$diverging], anyNA(result$standard_errors))
  } else if (maximum != "ok") {
    warn_no_maximum(
      maximum,
      "There is no estimate to measure an exact change from. Try a smaller model."
    )
  } else if (away || !model$converged) {
    warn_not_converged(distance$found, model$stops_early)
  }
}

warn_not_converged <- function(distance, stops_early) {
  consequence <- if (stops_early) {
    "its maximum. The results are measured from that maximum, and not from `coef(fit)`."
  } else {
    "a maximum, or on the edge of the valid region. One-step diagnostics assume a score of zero."
  }
  warn(
    "not_converged",
    "`fit` did not converge: it stops about %s standard errors short of %s Refit with more
    iterations or other starting values.",
    signif(distance, 2L),
    consequence
  )
}

# `in_the_limit` says that the limiting model was used.
warn_separation <- function(terms, in_the_limit = FALSE) {
  warn(
    "separation",
    "The data are separated (the likelihood is monotone), so there is no finite estimate of %s. %s",
    listing(terms),
    if (in_the_limit) {
      "Any other coefficients have finite limits, and the results are those of the limits."
    } else {
      "Diagnostics at the reported coefficients mean little. Merge or drop the terms involved."
    }
  )
}

# A result keeps this, since the warning may be long gone.
separation_note <- function(model, result) {
  if (length(result$diverging) > 0L) note("separated", free_terms(model)[result$diverging])
}

describe_maximum <- function(status) {
  switch(
    status,
    no_finite_estimate = "The likelihood has its maximum at infinity.",
    out_of_range = "The likelihood has its maximum on the edge of the valid region.",
    not_identified = "The estimate depends on variance components that the data do not determine.",
    not_converged = "The search for the maximum of the likelihood did not converge."
  )
}

warn_no_maximum <- function(status, consequence) {
  kind <- c(
    no_finite_estimate = "separation",
    out_of_range = "boundary",
    not_identified = "not_at_maximum"
  )[status]
  warn(if (is.na(kind)) status else kind, "%s %s", describe_maximum(status), consequence)
}

# The dispersion to scale by: NA if the fit leaves nothing to estimate it from.
resolve_dispersion <- function(model, dispersion = NULL) {
  dispersion <- check_dispersion(dispersion)
  unknown <- is.null(dispersion) && !model$dispersion_known
  if (model$perfect) {
    warn(
      "perfect_fit",
      "%s, so its residuals say nothing.%s",
      if (model$residual_df <= 0) "`fit` is saturated" else "`fit` is a perfect fit",
      if (unknown) " Measures that need the dispersion are NA, unless you give `dispersion`."
    )
  }
  if (unknown && model$perfect) NA_real_ else dispersion %||% model$dispersion
}
