# From `vcov` to the variance of each real refit.

naive_covariance <- function(fit) if (is.list(fit)) fit[["naive.var"]] %||% fit[["orig.var"]]

refuse_vcov <- function(model, reason) {
  abort(
    "argument",
    "That `vcov` cannot be used for this fit of class `%s`: %s. Leave `vcov` out for the fit's own
    variance, or give a function of a fit that returns the covariance matrix.",
    model$class,
    reason
  )
}

# sandwich answers for any subclass, and assumes a model-based `vcov()`, scores that sum to 0, and
# one of them for each observation.
check_sandwich <- function(fit, model) {
  if (!requireNamespace("sandwich", quietly = TRUE)) {
    abort("argument", "Install the package sandwich, which gives this `vcov` for real refits.")
  }
  scores <- attempt(stats::na.omit(as.matrix(sandwich::estfun(fit))))
  reason <- if (traits_of(fit)$is_robust(fit) || !is.null(naive_covariance(fit))) {
    "its own variance is robust already"
  } else if (is.null(scores)) {
    "sandwich has no scores for it"
  } else if (
    length(model$smooths) > 0L || any(abs(colSums(scores)) > 0.02 * sqrt(colSums(scores^2)) + 1e-8)
  ) {
    "its estimate does not solve the equations that sandwich assumes"
  } else if (isTRUE(attempt(stats::nobs(fit)) > nrow(scores))) {
    "sandwich takes no account of its frequency weights"
  }
  if (!is.null(reason)) {
    refuse_vcov(model, reason)
  }
}

# How each refit gets the variance that `vcov` asks for. Both parts are functions of the refit and
# of which fitted rows it `kept`. If the fitter has a way, `tested` gives the fit with that variance
# as its own. Otherwise `covariance` gives the matrix.
variance_rule <- function(vcov, back_end) {
  fit <- back_end$fit
  model <- back_end$model
  traits <- traits_of(fit)
  codes <- if (inherits(vcov, "formula")) list2DF(cluster_codes(model, vcov))
  rule <- function(covariance = NULL, tested = function(refit, kept) refit) {
    list(covariance = covariance, tested = tested, clusters = if (!is.null(codes)) as.list(codes))
  }
  if (is.null(vcov)) {
    rule()
  } else if (!is.null(traits$with_vcov)) {
    rule(tested = function(refit, kept) traits$with_vcov(refit, vcov))
  } else if (is.function(vcov)) {
    rule(function(refit, kept) vcov(refit))
  } else if (identical(vcov, "model")) {
    if (traits$is_robust(fit)) {
      refuse_vcov(model, "it keeps no model-based variance")
    }
    rule(function(refit, kept) naive_covariance(refit) %||% covariance_of(refit))
  } else {
    quietly(check_sandwich(fit, model))
    rule(function(refit, kept) {
      if (is.null(codes)) {
        sandwich::vcovHC(refit, type = vcov)
      } else {
        sandwich::vcovCL(refit, cluster = codes[kept, , drop = FALSE])
      }
    })
  }
}

own_variance_label <- function(fit) {
  if (traits_of(fit)$is_robust(fit)) "its own robust variance" else "its own variance"
}

# A fit's own covariance, with the standard errors that its `table` tests, if those are others.
own_covariance <- function(fit, coefficients, table) {
  found <- attempt(aligned_covariance(covariance_of(fit), coefficients), function(error) {
    if (is.null(table[["std_error"]])) stop(error) else unknown_covariance(coefficients)
  })
  errors <- root_or_na(diag(found))
  if (errors_agree(errors, table, 1e-6)) {
    return(found)
  }
  shown <- ifelse(is.na(table$std_error), errors, table$std_error)
  `diag<-`(found * outer(shown / errors, shown / errors), shown^2)
}
