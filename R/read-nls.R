# Fits from `nls()`, `minpack.lm::nlsLM()` and `nonlinear_glm()`. An nls fit keeps its variables in
# a mutable environment, so they are copied out and nothing is ever set in it.

nls_formula_function <- function(fit) {
  scope <- fit$m$getEnv()
  sizes <- lengths(environment(fit$m$getEnv)$ind)
  variables <- as.list(scope)
  list(
    expression = fit$m$formula()[[3L]],
    sizes = sizes,
    home = parent.env(scope),
    variables = variables[intersect(
      setdiff(all.vars(fit$m$formula()), names(sizes)),
      names(variables)
    )]
  )
}

# An nls fit forgets its row names, so they are looked up in its data.
locate_nls_rows <- function(fit, data, spec, n) {
  stored <- spec$variables[is_per_row(spec$variables, n)]
  formula <- formula_of_names(names(stored), spec$home)
  data <- find_data(fit, data, spec$home)
  frame_call <- as.call(list(
    stats::model.frame,
    formula,
    data = data,
    subset = fit$call$subset,
    na.action = stats::na.pass
  ))
  rows <- rownames(needing_data(eval(frame_call, spec$home)))
  if (length(fit$na.action) > 0L) {
    rows <- rows[-fit$na.action]
  }
  if (length(rows) != n) {
    data_changed("the number of rows differs")
  }
  c(check_same_frame(locate_rows(formula, data, rows), stored), list(rows = rows))
}

positions_as_names <- function(fit, n) {
  warn(
    "row_names",
    "The data that `fit` was made from are gone or have changed, so its rows are ",
    "named by position. Pass the original data as `data` to get their own names."
  )
  as.character(setdiff(seq_len(n + length(fit$na.action)), fit$na.action))
}

nls_bounds <- function(fit, coefficients) {
  bound <- function(given, default) {
    rep_len(as.double(unlist(given) %||% default), length(coefficients))
  }
  bounds <- list(lower = bound(fit$call$lower, -Inf), upper = bound(fit$call$upper, Inf))
  touches <- function(limit) is.finite(limit) & abs(coefficients - limit) <= 1e-10 * abs(limit)
  bounds$free <- !(touches(bounds$lower) | touches(bounds$upper))
  if (!all(bounds$free)) {
    warn(
      "boundary",
      "The estimate of ",
      listing(names(coefficients)[!bounds$free]),
      " is on its ",
      "bound, and is held fixed there."
    )
  }
  bounds
}

nonlinear_model <- function(spec, coefficients, fitted, bounds = list(), ...) {
  n <- length(fitted)
  if (!same_values(evaluate_or_explain(spec, coefficients, n), fitted)) {
    data_changed("its formula no longer gives its fitted values")
  }
  arguments <- c(list(spec, coefficients, n), bounds)
  new_model(
    kind = "nonlinear",
    predictor = do.call(formula_predictor, arguments),
    coefficients = coefficients,
    free = bounds$free %||% !is.na(coefficients),
    covariates = function() formula_covariates(spec, n),
    rebuild = do.call(formula_rebuilder, arguments),
    pass_cost = 20 * n,
    ...
  )
}

read_nls <- function(fit, data) {
  spec <- nls_formula_function(fit)
  coefficients <- fit$m$getAllPars()
  fitted <- as.double(fit$m$fitted())
  n <- length(fit$m$resid())
  fitted <- rep_len(fitted, n)
  y <- rep_len(as.double(fit$m$lhs()), n)
  weights <- doubles(fit$weights)
  df <- sum((weights %||% rep(1, n)) > 0) - length(coefficients)
  locate <- function() locate_nls_rows(fit, data, spec, n)
  nonlinear_model(
    spec,
    coefficients,
    fitted,
    nls_bounds(fit, coefficients),
    label = "nonlinear least-squares model",
    likelihood = least_squares_likelihood(y, weights),
    rows = tryCatch(locate()$rows, fulcrum_error = function(error) {
      if (is.null(data)) positions_as_names(fit, n) else stop(error)
    }),
    na_action = fit$na.action,
    locate = locate,
    has_subset = !is.null(fit$call$subset),
    frame = list2DF(Filter(is.vector, spec$variables[is_per_row(spec$variables, n)]), n),
    dispersion = pearson_dispersion(y - fitted, weights, df),
    dispersion_known = FALSE,
    residual_df = df,
    converged = !isFALSE(fit$convInfo$isConv),
    perfect = df <= 0L || fits_perfectly(y, fitted, weights)
  )
}

# The formula gives the mean itself, so only the family's variance matters.
mean_likelihood <- function(family, y, weights, mean) {
  identity <- stats::make.link("identity")
  parts <- c("linkfun", "linkinv", "mu.eta", "valideta")
  family[c(parts, "link")] <- c(identity[parts], "identity")
  glm_likelihood(family, y, weights, mean)
}

read_nonlinear_glm <- function(fit, data) {
  fitted <- as.double(fit$fitted.values)
  nonlinear_model(
    fit$mean,
    fit$coefficients,
    fitted,
    label = paste("nonlinear", fit$family$family, "model"),
    likelihood = mean_likelihood(fit$family, fit$y, fit$prior.weights, fitted),
    rows = rownames(fit$model),
    na_action = fit$na.action,
    frame = fit$model,
    locate = own_locator(fit, data),
    has_subset = !is.null(fit$call$subset),
    dispersion = fit$dispersion,
    dispersion_known = has_unit_dispersion(fit$family),
    quasi = startsWith(fit$family$family, "quasi"),
    residual_df = fit$df.residual,
    converged = fit$status == "ok",
    perfect = fit$df.residual <= 0L || fits_perfectly(fit$y, fitted, fit$prior.weights)
  )
}
