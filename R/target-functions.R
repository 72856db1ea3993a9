# A user's formulas and functions of the coefficients: checking them, and evaluating them.

unknown_coefficient <- function(problem, coefficients) {
  abort("unknown_name", "%s. The coefficients are %s.", problem, listing(names(coefficients), 20L))
}

# Without backticks, `a:b` is a sequence, and `I(x^2)` the square of the coefficient `x`.
check_quoted <- function(expression, name, names) {
  if (!is.call(expression)) {
    return(invisible())
  }
  text <- deparse1(expression)
  if (text %in% names || (head_name(expression) == ":" && any(all.vars(expression) %in% names))) {
    abort(
      "argument",
      "The formula for `%s` has %s, which R would calculate. Put a coefficient's name in backticks.
      The coefficients are %s.",
      name,
      text,
      listing(names, 20L)
    )
  }
  lapply(Filter(is.call, as.list(expression)[-1L]), check_quoted, name, names)
}

# The coefficient of a column with spaces has backticks in its name, which no one would type twice.
with_own_backticks <- function(target, names) {
  marked <- names[!unticked(names) %in% names]
  if (inherits(target, "formula") && length(target) == 2L && length(marked) > 0L) {
    symbols <- stats::setNames(lapply(marked, as.name), unticked(marked))
    target[[2L]] <- do.call(substitute, list(target[[2L]], symbols))
  }
  target
}

as_target_function <- function(target, name, coefficients, argument) {
  if (is.function(target)) {
    return(target)
  }
  if (!inherits(target, "formula") || length(target) != 2L) {
    bad_argument(argument, "made of names of coefficients, one-sided formulas and functions")
  }
  check_quoted(target[[2L]], name, names(coefficients))
  used <- intersect(all.vars(target), names(coefficients))
  is_constant <- function(name) {
    value <- get0(name, environment(target) %||% baseenv())
    !is.null(value) && !is.function(value) && !(is.atomic(value) && length(value) > 20L)
  }
  others <- setdiff(all.vars(target), used)
  fails <- function() is.na(safe_value(evaluate, coefficients))
  positions <- match(used, names(coefficients))
  evaluate <- function(values) eval(target[[2L]], as.list(values[positions]), environment(target))
  unknown <- Filter(Negate(is_constant), others)
  if (length(unknown) > 0L && fails()) {
    unknown_coefficient(
      fill("There is no coefficient %s, which `%s` uses", listing(unknown), name),
      coefficients
    )
  }
  if (length(used) == 0L) {
    unknown_coefficient(fill("The formula for `%s` uses no coefficient", name), coefficients)
  }
  evaluate
}

# A target's value, or NA if it has none there.
safe_value <- function(target, coefficients) {
  value <- attempt(suppressWarnings(target(coefficients)))
  if (is.numeric(value) && length(value) == 1L && is.finite(value)) as.double(value) else NA_real_
}

value_at_estimate <- function(target, name, coefficients) {
  value <- attempt(suppressWarnings(target(coefficients)), function(error) {
    abort(
      "argument",
      "`%s` cannot be evaluated: %s. The coefficients are %s.",
      name,
      reason_of(error),
      listing(names(coefficients), 20L)
    )
  })
  if (!is.numeric(value) || length(value) != 1L || !is.finite(value)) {
    abort(
      "argument",
      "`%s` must be one finite number at the estimate. The coefficients are %s.",
      name,
      listing(names(coefficients)[!is.na(coefficients)], 20L)
    )
  }
  as.double(value)
}

elementwise_functions <- c(
  c("(", "+", "-", "*", "/", "^", "abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt"),
  c("plogis", "pnorm", "qlogis", "qnorm")
)

# Whether an expression gives each element of its value from the same element of the `variables`.
is_elementwise <- function(expression, variables, home) {
  if (is.name(expression)) {
    return(
      as.character(expression) %in% variables || length(get0(as.character(expression), home)) == 1L
    )
  }
  if (!is.call(expression)) {
    return(length(expression) == 1L)
  }
  head_name(expression) %in%
    elementwise_functions &&
    calls_standard(expression, home) &&
    all(vapply(as.list(expression)[-1L], is_elementwise, NA, variables, home))
}

# One target at each column of `points`, which are values of the coefficients at `positions`. It is
# NA wherever it fails, since the core also probes far from any estimate.
values_at <- function(target, evaluate, points, coefficients, positions) {
  home <- environment(target)
  if (
    !is.function(target) && is_elementwise(target[[2L]], names(coefficients), home %||% baseenv())
  ) {
    columns <- as.list(coefficients)
    columns[positions] <- lapply(seq_along(positions), function(row) points[row, ])
    return(rep_len(as.double(eval(target[[2L]], columns, home)), ncol(points)))
  }
  each <- function(value) {
    at <- function(column) value(evaluate, replace(coefficients, positions, points[, column]))
    vapply(seq_len(ncol(points)), at, 1)
  }
  # Catching errors one point at a time is slow, so that is done only if there are any.
  attempt(each(function(target, values) as.double(target(values)))) %||% each(safe_value)
}
