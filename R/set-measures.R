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
    abort("undefined", "`vcov` gives some coefficient of `fit` no standard error.")
  }
  covariance
}

# The description whose changes are measured by this `covariance`, if there is one.
measured_by <- function(model, covariance) {
  if (!is.null(covariance)) {
    model$metric <- c(covariance[model$free, model$free]) / model$dispersion
    model$test$robust <- list(covariance = covariance)
  }
  model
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
