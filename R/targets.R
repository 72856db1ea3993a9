# From `terms` to the targets that the core follows: coefficients, and then functions of them.
#
# Targets have the positions of the coefficients as `terms`, the user's `derived` formulas and
# functions, those as `functions` of all the coefficients, and the `names` of both.

as_target_function <- function(target, name, coefficients) {
  if (is.function(target)) {
    return(target)
  }
  if (!inherits(target, "formula") || length(target) != 2L) {
    bad_argument("terms", "made of names of coefficients, one-sided formulas and functions")
  }
  used <- intersect(all.vars(target), names(coefficients))
  if (length(used) == 0L) {
    abort(
      "unknown_name",
      "The formula for `%s` uses no coefficient. The choices are %s.",
      name,
      listing(names(coefficients), 12L)
    )
  }
  positions <- match(used, names(coefficients))
  function(values) eval(target[[2L]], as.list(values[positions]), environment(target))
}

value_at_estimate <- function(target, name, coefficients) {
  value <- with_context(target(coefficients), "argument", fill("`%s` cannot be evaluated", name))
  if (!is.numeric(value) || length(value) != 1L || !is.finite(value)) {
    abort("argument", "`%s` in `terms` must be one finite number at the estimate.", name)
  }
  as.double(value)
}

read_targets <- function(terms, model) {
  derived <- list()
  if (is.function(terms) || inherits(terms, "formula")) {
    bad_argument("terms", "a list if it holds a formula or a function, as in `list(or = ~ exp(x))`")
  }
  if (is.list(terms)) {
    is_name <- vapply(terms, is.character, NA)
    derived <- terms[!is_name]
    terms <- as.character(unlist(terms[is_name]))
  }
  labels <- names(derived) %||% character(length(derived))
  if (
    anyNA(labels) || !all(nzchar(labels)) || anyDuplicated(c(names(model$coefficients), labels))
  ) {
    bad_argument("terms", "given a new name for each formula and function")
  }
  positions <- check_model_terms(terms, model)
  functions <- Map(as_target_function, derived, labels, MoreArgs = list(model$coefficients))
  values <- vapply(
    labels,
    function(name) value_at_estimate(functions[[name]], name, model$coefficients),
    1
  )
  list(
    terms = positions,
    derived = derived,
    functions = functions,
    values = values,
    names = c(names(model$coefficients)[positions], labels)
  )
}

# The names of those that the core computes, in its order.
computed_targets <- function(targets, model) {
  targets$names[c(model$free[targets$terms], rep(TRUE, length(targets$functions)))]
}

# The part of a request that names the targets.
target_request <- function(targets, model) {
  request <- list(terms = free_positions(model, targets$terms))
  if (length(targets$functions) == 0L) {
    return(request)
  }
  coefficients <- model$coefficients
  free <- which(model$free)
  # The core also probes far from any estimate, where a function may fail.
  evaluate <- function(points, is_probe) {
    at <- function(point) {
      coefficients[free] <- point
      value <- function(target) as.double(target(coefficients))
      probe <- function(target) attempt(value(target)) %||% NaN
      vapply(targets$functions, if (is_probe) probe else value, 1)
    }
    as.double(apply(matrix(points, length(free)), 2L, at))
  }
  c(
    request,
    list(
      functions = guarded(evaluate, "A function in `terms` failed"),
      function_count = length(targets$functions),
      coefficients = unname(coefficients[free]),
      covariance = if (!is.null(model$robust)) as.double(model$robust$covariance[free, free])
    )
  )
}

# A column for each target, given the `changes` of those that the core computes.
change_columns <- function(targets, model, changes, status) {
  computed <- targets$names %in% computed_targets(targets, model)
  columns <- vector("list", length(computed))
  columns[computed] <- changes
  for (position in which(!computed)) {
    held <- !is.na(model$coefficients[[targets$terms[[position]]]])
    columns[[position]] <- ifelse(held & status %in% c("ok", "uninformative"), 0, NA_real_)
  }
  stats::setNames(columns, sprintf("dfbeta_%s", targets$names))
}

# What a table keeps of every coefficient and derived target in the fit of all the data.
describe_targets <- function(targets, model, result, dispersion) {
  errors <- robust_errors(model)
  scale <- if (is.null(errors)) sqrt(dispersion) else 1
  errors <- errors %||% over_all_terms(model, result$standard_errors * scale)
  errors[which(model$free)[is.na(result$standard_errors)]] <- NA_real_
  # A function that is flat at the estimate has no standard error to divide by.
  of_functions <- result$function_errors * scale
  in_full <- ifelse(is.na(model$coefficients), "not_identified", "ok")
  in_full[computed_targets(targets, model)] <- result$target_statuses
  list(
    coefficients = c(stats::setNames(model$coefficients, model$given_names), targets$values),
    std_errors = unname(c(errors, replace(of_functions, which(of_functions == 0), NA))),
    term_statuses = in_full,
    derived = targets$derived
  )
}
