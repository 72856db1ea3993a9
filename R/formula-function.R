# An expression in parameters and data, as a predictor that the core can call.
#
# A "formula function" is plain data: the `expression`, its `variables`, the environment `home` in
# which its functions are found, and the `sizes` of its named parameters. Parameters beyond those
# multiply the columns of the expression, as in `nls(algorithm = "plinear")`.

parameter_list <- function(values, sizes) {
  names <- factor(rep(names(sizes), sizes), names(sizes))
  split(unname(values[seq_along(names)]), names)
}

evaluate_formula <- function(
  spec,
  values,
  n,
  scope = list2env(spec$variables, parent = spec$home)
) {
  value <- eval(spec$expression, parameter_list(values, spec$sizes), scope)
  linear <- values[seq_along(values) > sum(spec$sizes)]
  if (length(linear) > 0L) {
    value <- as.matrix(value) %*% linear
  }
  if (!is.numeric(value) || !length(value) %in% c(1L, n)) {
    stop("the formula must give one number for each of the ", n, " rows")
  }
  rep_len(as.double(value), n)
}

logarithm_of <- function(spec) {
  spec$expression <- call("log", spec$expression)
  spec
}

# An error at the coefficients themselves is the user's to see.
evaluate_or_explain <- function(spec, values, n) {
  with_context(evaluate_formula(spec, values, n), "model_function", "The model's formula failed")
}

# Whether a call is to base or stats, and not to a function that the user has given the same name.
calls_standard <- function(call, home) {
  name <- if (is.name(call[[1L]])) as.character(call[[1L]]) else ""
  standard <- if (nzchar(name)) get0(name, asNamespace("stats"), mode = "function")
  !is.null(standard) && identical(standard, get0(name, home, mode = "function"))
}

# Whether `deriv()` understands this call: it takes a function's name on trust, and ignores
# extra arguments to some.
is_standard_call <- function(call, home) {
  calls_standard(call, home) &&
    (length(call) == 2L || head_name(call) %in% c("+", "-", "*", "/", "^"))
}

# Replaces each part that has no parameter by its value, so that only the rest need be smooth.
# Gives NULL if the rest is not standard.
fold_constants <- function(expression, parameters, scope) {
  if (!is.call(expression)) {
    return(expression)
  }
  if (!any(all.vars(expression) %in% parameters)) {
    name <- paste0(".constant", length(scope))
    scope[[name]] <- eval(expression, scope)
    return(as.name(name))
  }
  arguments <- lapply(as.list(expression)[-1L], fold_constants, parameters, scope)
  if (is_standard_call(expression, scope) && !any(vapply(arguments, is.null, NA))) {
    as.call(c(expression[[1L]], arguments))
  }
}

# A function giving the value and derivatives in the core's layout, or NULL if R cannot find them.
symbolic_derivatives <- function(spec, estimate, free, n) {
  if (any(spec$sizes != 1L) || length(estimate) != length(spec$sizes)) {
    return(NULL)
  }
  scope <- list2env(spec$variables, parent = spec$home)
  derive <- function() {
    folded <- fold_constants(spec$expression, names(spec$sizes), scope) %||% stop("not standard")
    code <- lapply(c(FALSE, TRUE), function(second) {
      stats::deriv(folded, names(spec$sizes)[free], hessian = second)
    })
    derivatives <- function(values, depth) {
      value <- eval(code[[depth]], parameter_list(values, spec$sizes), scope)
      parts <- c(as.double(value), attr(value, "gradient"), attr(value, "hessian"))
      if (length(value) == 1L) rep(parts, each = n) else parts
    }
    # The derivative of x^b at x = 0 comes out as NaN, although differences find it.
    if (all(is.finite(derivatives(estimate, 2L)))) derivatives
  }
  attempt(suppressWarnings(derive()))
}

# The fields that a predictor has, however it is evaluated.
parameter_fields <- function(estimate, free, lower = -Inf, upper = Inf) {
  each <- function(values) rep_len(as.double(values), length(free))[free]
  list(estimate = each(estimate), lower = each(lower), upper = each(upper))
}

# `...` may have the parameters' `lower` and `upper` limits.
formula_predictor <- function(spec, estimate, n, free = rep(TRUE, length(estimate)), ...) {
  c(
    compiled_predictor(spec, estimate, free, n) %||% external_predictor(spec, estimate, free, n),
    parameter_fields(estimate, free, ...)
  )
}

external_predictor <- function(spec, estimate, free, n) {
  p <- sum(free)
  check_memory(3 * as.double(n) * p^2, "The second derivatives of the model", "Fit a smaller model")
  scope <- list2env(spec$variables, parent = spec$home)
  derivatives <- symbolic_derivatives(spec, estimate, free, n)
  # Away from the estimate, an error only marks a point as outside the valid region.
  at <- function(point, depth) {
    values <- replace(estimate, free, point)
    attempt(
      if (depth == 0L) evaluate_formula(spec, values, n, scope) else derivatives(values, depth),
      function(error) rep(NaN, n * sum(p^(0:depth)))
    )
  }
  list(
    type = "external",
    symbolic = !is.null(derivatives),
    evaluate = function(points, depth) as.double(apply(matrix(points, p), 2L, at, depth))
  )
}

is_per_row <- function(variables, n) {
  vapply(variables, function(values) is.atomic(values) && NROW(values) == n, NA)
}

# The per-row variables that the expression uses, for covariate patterns.
formula_covariates <- function(spec, n) {
  used <- spec$variables[intersect(all.vars(spec$expression), names(spec$variables))]
  columns <- lapply(used[is_per_row(used, n)], function(values) {
    if (is.numeric(values)) unclass(values) else match(values, values)
  })
  do.call(cbind, c(list(numeric(n)), columns))
}

# A function from the rows kept to the predictor of the expression evaluated on those rows alone.
formula_rebuilder <- function(spec, estimate, n, free = rep(TRUE, length(estimate)), ...) {
  function(keep) {
    spec$variables <- lapply(spec$variables, cut_rows, keep, n)
    predictor <- external_predictor(spec, estimate, free, sum(keep))
    evaluate <- predictor$evaluate
    # The deleted rows, which the core ignores, repeat the first that is kept.
    source <- replace(cumsum(keep), !keep, 1L)
    predictor$evaluate <- function(...) as.double(matrix(evaluate(...), sum(keep))[source, ])
    c(predictor, parameter_fields(estimate, free, ...))
  }
}

# A one-sided formula that only lists these variables or terms.
formula_of <- function(expressions, home) {
  sum <- Reduce(function(left, right) call("+", left, right), expressions, 1)
  stats::as.formula(call("~", sum), home)
}

# The `expression` with a name in place of each column taken from a list, as by `d$x`, so that it is
# a variable like any other. `columns` holds the calls that were replaced, by those names.
lift_columns <- function(expression, parameters, scope) {
  columns <- list()
  lift <- function(part) {
    owner <- if (is_extraction(part)) attempt(eval(part[[2L]], scope))
    if (is.list(owner) && !any(all.vars(part[-3L]) %in% parameters)) {
      if (part[[1L]] == "$" || !any(all.vars(part) %in% parameters)) {
        columns[[deparse1(part)]] <<- part
        return(as.name(deparse1(part)))
      }
    }
    calls <- which(vapply(as.list(part), is.call, NA))
    for (position in calls[calls > 1L]) {
      part[[position]] <- lift(part[[position]])
    }
    part
  }
  list(expression = if (is.call(expression)) lift(expression) else expression, columns = columns)
}

# How a formula writes each of these variables.
variable_calls <- function(names, columns) {
  lapply(names, function(name) columns[[name]] %||% as.name(name))
}
