# From `terms` to the targets that the core follows: coefficients, and then functions of them.
#
# Targets have the positions of the coefficients as `terms`, the user's `derived` formulas and
# functions, those as `functions` of all the coefficients, the `names` of all, and any `notes`.
# Those that are tested may have `averages` too, or stand for `sums` of all these.

# The names, with the label of a term replaced by those of its coefficients.
expand_labels <- function(terms, model) {
  names <- names(model$coefficients)
  if (!is.character(terms) || all(terms %in% names)) {
    return(terms)
  }
  columns <- as.list(model$term_columns())
  bare <- function(labels) gsub("[ `]", "", labels)
  found <- match(bare(terms), bare(names(columns)))
  unknown <- terms[!terms %in% names & is.na(found)]
  if (length(unknown) > 0L) {
    labels <- setdiff(names(columns), names)
    abort(
      "unknown_name",
      "There is no coefficient %s. The choices are %s.%s",
      listing(unknown),
      listing(names, 20L),
      if (length(labels) > 0L) fill(" A whole term may be named too: %s.", listing(labels, 20L))
    )
  }
  expand <- function(term, found) if (term %in% names) term else names[columns[[found]]]
  unlist(Map(expand, terms, found), use.names = FALSE)
}

check_kind_of_terms <- function(terms, argument) {
  if (inherits(terms, "emm_list")) {
    bad_argument(argument, "one grid of that list, such as its `$contrasts`")
  }
  if (is_average_effect(terms) || (is.list(terms) && any(vapply(terms, is_average_effect, NA)))) {
    abort(
      "argument",
      "Only `leave_out()`, `leave_out_test()` and `smallest_reversal()` take an average effect."
    )
  }
  if (is.function(terms) || inherits(terms, "formula")) {
    bad_argument(
      argument,
      "a list if it holds a formula or a function, as in `list(or = ~ exp(x))`. Groups to leave out
      go in `by`, as in `by = ~ clinic`"
    )
  }
}

read_targets <- function(terms, model, argument = "terms") {
  derived <- list()
  notes <- contrast_notes(terms)
  check_kind_of_terms(terms, argument)
  if (is_contrasts(terms)) {
    terms <- contrast_formulas(terms, model, argument)
  }
  if (is.list(terms)) {
    is_name <- vapply(terms, is.character, NA)
    derived <- lapply(terms[!is_name], with_own_backticks, names(model$coefficients))
    terms <- as.character(unlist(terms[is_name]))
  }
  labels <- names(derived) %||% character(length(derived))
  if (
    anyNA(labels) || !all(nzchar(labels)) || anyDuplicated(c(names(model$coefficients), labels))
  ) {
    bad_argument(
      argument,
      "a list in which each formula and function has a new name, which no coefficient has"
    )
  }
  positions <- check_model_terms(expand_labels(terms, model), model, argument)
  functions <- Map(
    as_target_function,
    derived,
    labels,
    MoreArgs = list(model$coefficients, argument)
  )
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
    notes = notes,
    names = c(names(model$coefficients)[positions], labels)
  )
}

# The targets that a search follows; none if it follows the whole estimate.
read_followed <- function(term, model) {
  targets <- read_targets(term %||% character(), model, "term")
  if (!is.null(term) && length(computed_targets(targets, model)) == 0L) {
    bad_argument("term", "a term that has an estimate")
  }
  targets
}

# `terms`, and any of the `followed` targets that it lacks.
with_followed <- function(terms, followed, model) {
  if (length(followed$names) == 0L) {
    return(terms)
  }
  own <- read_targets(terms, model)
  derived <- c(own$derived, followed$derived)
  coefficients <- names(model$coefficients)[c(own$terms, followed$terms)]
  c(as.list(coefficients), derived[!duplicated(names(derived))])
}

# The names of those that the core computes, in its order.
computed_targets <- function(targets, model) {
  others <- length(targets$names) - length(targets$terms)
  targets$names[c(model$free[targets$terms], rep(TRUE, others))]
}

# The positions of the coefficients that the derived targets may use.
derived_from <- function(targets, model) {
  names <- names(model$coefficients)
  uses <- function(target) if (is.function(target)) names else all.vars(target)
  which(names %in% unlist(lapply(targets$derived, uses)))
}

# The part of a request that names the targets. Each function has `null` taken from its value.
target_request <- function(targets, model, null = 0) {
  request <- list(terms = free_positions(model, targets$terms))
  if (length(targets$functions) == 0L) {
    return(request)
  }
  coefficients <- model$coefficients
  free <- which(model$free)
  used <- which(free %in% derived_from(targets, model))
  used <- if (length(used) > 0L) used else 1L
  evaluate <- function(points, selector) {
    points <- matrix(points, length(used))
    values <- Map(
      values_at,
      targets$derived,
      targets$functions,
      MoreArgs = list(points, coefficients, free[used])
    )
    c(do.call(rbind, unname(values))) - null
  }
  c(
    request,
    list(
      functions = guarded(evaluate, "A function in `terms` failed"),
      function_count = length(targets$functions),
      used = used,
      coefficients = unname(coefficients[free]),
      covariance = if (!is.null(model$test$robust)) {
        as.double(model$test$robust$covariance[free, free])
      }
    )
  )
}

# The same for targets that are tested.
tested_request <- function(targets, model, null = 0) {
  c(
    target_request(targets, model, null),
    list(averages = unname(targets[["averages"]]), sums = c(targets[["sums"]]))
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
  of_functions <- result$function_std_errors * scale
  in_full <- ifelse(is.na(model$coefficients), "not_identified", "ok")
  in_full[computed_targets(targets, model)] <- result$target_statuses
  list(
    coefficients = c(stats::setNames(model$coefficients, model$given_names), targets$values),
    std_errors = unname(c(errors, replace(of_functions, which(of_functions == 0), NA))),
    term_statuses = in_full,
    derived = targets$derived
  )
}
