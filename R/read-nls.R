# Fits from `nls()`, `minpack.lm::nlsLM()` and `nonlinear_glm()`. An nls fit keeps its variables in
# a mutable environment, so they are copied out and nothing is ever set in it.

nls_formula_function <- function(fit) {
  scope <- fit$m$getEnv()
  sizes <- lengths(environment(fit$m$getEnv)$ind)
  formula <- stats::formula(fit)
  lifted <- lift_columns(formula, names(sizes), scope)
  names <- setdiff(all.vars(lifted$expression), names(sizes))
  variables <- c(as.list(scope), lapply(lifted$columns, eval, scope))
  list(
    expression = lifted$expression[[3L]],
    sizes = sizes,
    home = parent.env(scope),
    variables = variables[intersect(names, names(variables))],
    columns = lifted$columns
  )
}

# An nls fit forgets its row names, and one from `nlsLM()` also which rows it dropped.
nls_source <- function(fit, data, spec, n) {
  stored <- spec$variables[is_per_row(spec$variables, n)]
  new_source(
    fit,
    data,
    stats::terms(formula_of(variable_calls(names(stored), spec$columns), spec$home)),
    NULL,
    n,
    frame = structure(stored, class = "data.frame", row.names = .set_row_names(n)),
    hints = function(frame) list(list(frame[["(weights)"]], fit[["weights"]]))
  )
}

nls_bounds <- function(fit, coefficients) {
  bound <- function(given, default) {
    # A bound is left in the call unevaluated only if it is infinite.
    rep_len(as.double((if (!is.language(given)) unlist(given)) %||% default), length(coefficients))
  }
  bounds <- list(lower = bound(fit$call[["lower"]], -Inf), upper = bound(fit$call[["upper"]], Inf))
  touches <- function(limit) is.finite(limit) & abs(coefficients - limit) <= 1e-10 * abs(limit)
  bounds$free <- !(touches(bounds$lower) | touches(bounds$upper))
  if (!all(bounds$free)) {
    warn(
      "boundary",
      "The estimate of %s is on its bound, and is held fixed there. A refit may leave the bound, and
      then all its coefficients differ; `leave_out()` allows for that.",
      listing(names(coefficients)[!bounds$free])
    )
  }
  bounds
}

formula_changed <- function(what) {
  abort(
    "data_changed",
    "The formula of `fit` no longer gives its %s. Restore any function that it calls and that has
    been redefined, or refit the model.",
    what
  )
}

# The formula must give its `values`, which are usually the `fitted` ones.
nonlinear_model <- function(
  label,
  fields,
  spec,
  coefficients,
  fitted,
  bounds = list(),
  ...,
  values = fitted
) {
  n <- length(fitted)
  check_no_integer64(spec$variables)
  if (!same_values(suppressWarnings(evaluate_or_explain(spec, coefficients, n)), values)) {
    formula_changed("fitted values")
  }
  arguments <- c(list(spec, coefficients, n), bounds)
  model <- new_model(
    label,
    fields,
    predictor = do.call(formula_predictor, arguments),
    coefficients = coefficients,
    free = bounds$free %||% !is.na(coefficients),
    covariates = function() cbind(formula_covariates(spec, n), fields[["eliminated"]]),
    rebuild = do.call(formula_rebuilder, arguments),
    ...
  )
  check_perfect(model, fitted)
}

read_nls <- function(fit, data) {
  require_fields(fit, "m")
  spec <- nls_formula_function(fit)
  coefficients <- fit$m$getAllPars()
  n <- length(fit$m$resid())
  fitted <- rep_len(as.double(fit$m$fitted()), n)
  y <- rep_len(as.double(fit$m$lhs()), n)
  weights <- doubles(fit[["weights"]])
  df <- sum((weights %||% rep(1, n)) > 0) - length(coefficients)
  nonlinear_model(
    "nonlinear least-squares model",
    describe_rows(nls_source(fit, data, spec, n)),
    spec,
    coefficients,
    fitted,
    nls_bounds(fit, coefficients),
    likelihood = least_squares_likelihood(y, weights),
    dispersion = pearson_dispersion(y - fitted, weights, df),
    dispersion_known = FALSE,
    residual_df = df,
    deviance = fit$m$deviance(),
    converged = !isFALSE(fit[["convInfo"]]$isConv)
  )
}

# The formula gives the mean itself, so only the family's variance matters.
mean_likelihood <- function(family, y, weights, mean) {
  identity <- stats::make.link("identity")
  parts <- c("linkfun", "linkinv", "mu.eta", "valideta")
  family[c(parts, "link")] <- c(identity[parts], "identity")
  glm_likelihood(family, y, weights, mean)
}

no_small_sample_correction <- "the eliminated strata would have to be counted in its correction"

read_nonlinear_glm <- function(fit, data) {
  fitted <- as.double(fit$fitted.values)
  fields <- describe_own_rows(fit, data)
  if (is.null(fit[["eliminate"]])) {
    spec <- fit$mean
    values <- fitted
    fields$likelihood <- mean_likelihood(fit$family, fit$y, fit$prior.weights, fitted)
  } else {
    spec <- logarithm_of(fit$mean)
    values <- suppressWarnings(log(fit$relative_means))
    fields$likelihood <- eliminated_likelihood(fit)
    fields$eliminated <- fit$sets$codes
    fields$lacks <- stats::setNames(rep(no_small_sample_correction, 3L), sandwich_types[-1L])
  }
  nonlinear_model(
    fill("nonlinear %s model", fit$family$family),
    fields,
    spec,
    fit$coefficients,
    fitted,
    values = values,
    dispersion = fit$dispersion,
    dispersion_known = is.infinite(test_df(fit)),
    quasi = is_quasi(fit$family),
    residual_df = fit$df.residual,
    converged = fit$status == "ok"
  )
}
