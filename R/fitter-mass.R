# `MASS::polr()`. fitter-stats.R reads `glm.nb()`, as a glm.

polr_traits <- function(fit) {
  new_traits(
    # Without its Hessian, `summary()` would fit it again.
    tables = function(fit) if (!is.null(fit[["Hessian"]])) summary_tables(fit),
    df = function(fit) Inf,
    # That Hessian is numerical.
    error_tolerance = 0.05,
    test_notes = note("no_p_values", Inf),
    is_ordinal = TRUE
  )
}

check_polr <- function(fit) {
  require_fields(fit, c("terms", "zeta", "lev", "lp", "method", "fitted.values", "deviance"))
}

read_polr <- function(fit, data) {
  source <- ordinal_source(fit, data, rownames(fit$fitted.values), length(fit$lp))
  linear <- read_linear(
    with_slopes_alone(fit, fit[["coefficients"]]),
    source,
    new_layout(fit, as.vector(fit$lp))
  )
  frame <- linear$frame()
  shape <- list(
    y = frame[[variable_names(fit$terms)[[1L]]]],
    categories = fit$lev,
    weights = frame[["(weights)"]],
    link = fit$method,
    end = 100,
    thresholds = length(fit[["coefficients"]]) + seq_along(fit$zeta),
    signs = c(1, -1)
  )
  ordinal_model(
    fit,
    source,
    linear,
    c(fit[["coefficients"]], fit$zeta),
    shape,
    deviance = fit$deviance,
    converged = !isTRUE(fit[["convergence"]] > 0)
  )
}
