# What only `set_influence()` has: a variance to measure by, and partial leverages.

# The covariance of all the coefficients under `vcov`, as `leave_out()` would test them.
asked_covariance <- function(fit, data, vcov, caller) {
  if (is.null(vcov)) {
    return(NULL)
  }
  asked <- asked_test(vcov, NULL, NULL, 0.95)
  request <- new_request(
    needs = "refit",
    targets = function(model) read_targets(free_terms(model), model),
    test = function(back_end, targets) new_test(back_end, asked, targets)
  )
  plan <- plan_deletion(fit, data, route_for_vcov("auto", vcov), caller, request)
  free <- plan$back_end$model$free
  covariance <- unknown_covariance(plan$back_end$model$coefficients)
  covariance[free, free] <- summed_covariance(plan, diag(sum(free)), list(tolerance = 1e-6))
  if (anyNA(covariance[free, free])) {
    abort(
      "undefined",
      "`vcov` gives some coefficient of `fit` no standard error. Choose another variance."
    )
  }
  covariance
}

# The description whose changes are measured by this `covariance`, if there is one. `kind` is an
# adjective for its standard errors.
measured_by <- function(model, covariance, kind) {
  if (!is.null(covariance)) {
    model$metric <- c(covariance[model$free, model$free]) / model$dispersion
    model$test$robust <- list(covariance = covariance, kind = kind)
  }
  model
}

vcov_kind <- function(vcov) {
  if (inherits(vcov, "formula")) {
    "clustered"
  } else if (is.function(vcov)) {
    "the given"
  } else {
    sub("^model$", "model-based", vcov)
  }
}

own_error_kind <- function(fit) if (traits_of(fit)$is_robust(fit)) "robust" else "the fit's own"

# What to call the standard errors that measure a table's `influence`, and those of its `terms`.
error_kinds <- function(back_end) {
  model <- back_end$model
  robust <- model$test$robust
  is_refitted <- route_of(back_end) == "refit"
  if (is.null(robust)) {
    kind <- if (is_refitted) own_error_kind(model$origin$fit) else "model-based"
    return(list(influence = kind, terms = kind))
  }
  kind <- robust[["kind"]] %||% "robust"
  own <- c(robust$covariance[model$free, model$free])
  is_alike <- is_refitted || isTRUE(all.equal(model$metric * model$dispersion, own))
  list(influence = if (is_alike) kind else "model-based", terms = kind)
}

is_least_squares <- function(model) {
  if (!is.null(model$panel)) {
    return(is.null(model$panel$family))
  }
  wanted <- least_squares_likelihood(0, NULL)[c("type", "link", "variance", "variance_parameter")]
  identical(model$predictor[["type"]], "linear") &&
    identical(unname(model$likelihood[names(wanted)]), unname(wanted))
}

# For least squares, a column for each coefficient among the targets.
partial_leverages <- function(plan) {
  model <- plan$back_end$model
  terms <- computed_terms(plan$targets, model)
  if (length(terms) > 0L && is_least_squares(model)) {
    request <- c(unit_request(plan$selection), list(terms = free_positions(model, terms)))
    found <- call_unchecked(rust_partial_leverages, model, request, progress = FALSE)
    stats::setNames(found$changes, paste0("partial_leverage_", names(model$coefficients)[terms]))
  }
}

# For each term, Carter, Schnepel and Steigerwald's number of clusters that are in effect there, if
# their rows are independent. It means nothing unless the groups hold each row once.
effective_clusters <- function(x) {
  columns <- plain(x)[startsWith(names(x), "partial_leverage_")]
  count <- function(shares) if (isTRUE(abs(sum(shares) - 1) < 1e-6)) 1 / sum(shares^2) else NA_real_
  stats::setNames(
    lapply(columns, count),
    sub("^partial_leverage", "effective_clusters", names(columns))
  )
}
