# The robust variance of a fit that has one. Its description then has `robust`: the fit's own
# `covariance`, and a function giving its `clusters` (NULL if each row is one).

# The fit's own robust standard errors of all its coefficients, or NULL.
robust_errors <- function(model) {
  if (!is.null(model$test$robust)) unname(sqrt(diag(model$test$robust$covariance)))
}

# Whether these clusters give the `robust` covariance. A fitter that stops early leaves both its
# covariances a little off, so the `naive` one shows how much to allow.
gives_variance <- function(model, clusters, robust, naive) {
  found <- core_errors(model, own_variance_request(model, clusters))
  ratios <- function(ours, theirs) ours / sqrt(diag(as.matrix(theirs)))[model$free]
  slack <- ratios(found$naive, naive)
  # A dispersion may be in the naive covariance or not.
  scale <- if (model$dispersion_known && model$dispersion == 1) 1 else slack[[1L]]
  allowed <- 1e-6 + 10 * max(abs(slack / scale - 1))
  found$separated || !isTRUE(max(abs(ratios(found$chosen, robust) - 1)) > allowed)
}
