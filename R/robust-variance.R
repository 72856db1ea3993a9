# The robust variance of a fit that has one. Its description then has `robust`: the fit's own
# `covariance`, a function giving its `clusters` (NULL if each row is one), and perhaps another form
# of its `likelihood`, in which each row has a score of its own.

# The fit's own robust standard errors of all its coefficients, or NULL.
robust_errors <- function(model) {
  if (!is.null(model$robust)) unname(sqrt(diag(model$robust$covariance)))
}

# The robust and the model-based standard errors, of a refit if some rows are `removed`.
sandwich_errors <- function(model, clusters, removed = NULL) {
  force(clusters)
  model$likelihood <- model$robust$likelihood %||% model$likelihood
  if (!is.null(removed)) {
    weights <- model$likelihood$weights %||% rep(1, length(model$rows))
    model$likelihood$weights <- replace(weights, removed, 0)
  }
  request <- c(
    list(converge = !is.null(removed)),
    if (!is.null(clusters)) unit_request(grouped_selection(clusters))
  )
  result <- call_unchecked(rust_robust_covariance, model, request, progress = FALSE)
  list(
    robust = sqrt(diag(matrix(result$covariance, sum(model$free)))),
    naive = result$standard_errors,
    separated = length(result$diverging) > 0L
  )
}

# Whether these clusters give the `robust` covariance. A fitter that stops early leaves both its
# covariances a little off, so the `naive` one shows how much to allow.
gives_variance <- function(model, clusters, robust, naive) {
  found <- sandwich_errors(model, clusters)
  gap <- function(ours, theirs) max(abs(ours / sqrt(diag(as.matrix(theirs)))[model$free] - 1))
  allowed <- 1e-6 + 10 * gap(found$naive * sqrt(model$dispersion), naive)
  found$separated || !isTRUE(gap(found$robust, robust) > allowed)
}

# The robust standard errors of the free coefficients without some rows, or NA if the clusters are
# not known.
robust_errors_without <- function(model, removed) {
  tryCatch(
    sandwich_errors(model, model$robust$clusters(), removed)$robust,
    fulcrum_error = function(error) {
      warn("data_missing", "The refit has no robust standard error. %s", conditionMessage(error))
      rep(NA_real_, sum(model$free))
    }
  )
}
