# Confirming what was read for a Cox fit against the numbers that survival computed.

# Beyond these ranges of log risks survival's sums can lose their digits; those over (start, stop]
# rows do so much sooner.
has_safe_range <- function(eta, likelihood) {
  diff(range(eta)) <= if (is.null(likelihood[["start"]])) 500 else 15
}

# Whether the likelihood at the fit's starting values is the fit's, which confirms its strata and
# its response. That cannot be told if those values are unknown, or are too extreme themselves.
has_initial_likelihood <- function(model, fit, constant, is_safe) {
  p <- length(model$coefficients)
  start <- evaluate_variable(fit$call[["init"]], NULL, environment(fit$terms)) %||% numeric(p)
  if (!is.numeric(start) || length(start) != p) {
    return(TRUE)
  }
  start <- replace(start, !model$free, NA)
  base <- design_times(model$predictor$columns, start, length(model$rows)) + (model$offset() %||% 0)
  model$predictor$base <- base
  initial <- function() call_unchecked(rust_deviance, model, progress = FALSE)$deviance
  (any(start != 0, na.rm = TRUE) && !is_safe(base)) ||
    same_deviance(initial(), -2 * fit$loglik[[1L]] - constant)
}

# A response that the fit did not store must give its martingale residuals. The likelihood alone is
# the same if responses are exchanged between rows with equal covariates.
check_cox_response <- function(model, fit, likelihood) {
  stored <- fit[["residuals"]]
  usable <- length(stored) == length(model$rows) && !anyNA(stored) && fit$method != "exact"
  if (!usable || !has_safe_range(model$predictor$base, likelihood)) {
    return(invisible())
  }
  model$likelihood <- likelihood
  # A failure here, or another likelihood, is reported by the call that the fit is read for.
  found <- tryCatch(
    call_unchecked(rust_summarize, model, progress = FALSE),
    fulcrum_error = function(error) NULL
  )
  if (same_deviance(found$deviance, -2 * fit$loglik[[length(fit$loglik)]])) {
    gaps <- abs(likelihood$y - found$fitted - stored) / (1 + found$fitted)
    if (any(gaps[(likelihood$weights %||% 1) > 0] > 1e-4, na.rm = TRUE)) {
      model$blame("its responses no longer give its residuals")
    }
  }
}

# The model with what confirms its likelihood and its clusters, as far as survival's sums allow.
with_cox_checks <- function(model, fit, likelihood, constant) {
  is_safe <- function(eta) has_safe_range(eta, likelihood)
  model$deviance <- -2 * fit$loglik[[length(fit$loglik)]] - constant
  model$confirm <- function(model) {
    !is_safe(model$predictor$base) && has_initial_likelihood(model, fit, constant, is_safe)
  }
  is_reliable <- function() {
    is_safe(model$predictor$base) ||
      same_deviance(call_unchecked(rust_deviance, model, progress = FALSE)$deviance, model$deviance)
  }
  with_clusters(model, fit, is_reliable)
}
