# How many events the rows of a fit hold, for describing its units. An outcome that is no event, or
# that cannot be found, is passed over.

# The value of an `expression` in each fitted row, or NULL.
fit_variable <- function(model, expression, home) {
  attempt(suppressWarnings({
    frame <- model$frame %||% if (!is.null(model$design_source)) model$design_source$frame()
    frame[[deparse1(expression)]] %||%
      by_formula(model, stats::as.formula(call("~", call("identity", expression)), home))[[1L]]
  }))
}

# The expression of a fit's `response`, with the `formula` and its `home`; or NULL.
fit_response <- function(fit) {
  formula <- attempt(stats::formula(fit))
  if (!inherits(formula, "formula") || length(unclass(formula)) != 3L) {
    return(NULL)
  }
  formula <- structure(formula, class = "formula")
  response <- formula
  # fixest writes its instruments after a second tilde.
  while (head_name(response) == "~") {
    response <- response[[2L]]
  }
  list(response = response, formula = formula, home = environment(formula) %||% globalenv())
}

# Whether each time of a `Surv` ends in an event, if that is all that its status says.
surv_events <- function(values) {
  if (attr(values, "type") %in% c("right", "counting")) unclass(values)[, "status"] > 0
}

binary_events <- function(values) {
  if (is.numeric(values) && NCOL(values) == 2L) {
    list(events = values[, 1L], people = rowSums(values))
  } else if (is.factor(values)) {
    if (nlevels(values) == 2L) list(events = as.integer(values) - 1L)
  } else if (all(values %in% 0:1)) {
    list(events = as.double(values))
  }
}

# The same as `event_counts()`, for a fit whose likelihood does not hold its outcome.
events_in_response <- function(model) {
  fit <- model$origin[["fit"]]
  found <- fit_response(fit)
  family <- sub("^quasi", "", attempt(traits_of(fit)$family(fit)$family) %||% "unknown")
  if (is.null(found) || !family[[1L]] %in% c("binomial", "poisson", "unknown")) {
    return(NULL)
  }
  values <- fit_variable(model, found$response, found$home)
  if (inherits(values, "Surv")) {
    list(events = surv_events(values))
  } else if (family == "poisson") {
    if (is.numeric(values) && is_whole_number(values)) list(events = values)
  } else if (family == "binomial" || identical(model$ratio, "odds ratio")) {
    binary_events(values)
  }
}

events_in_likelihood <- function(model) {
  likelihood <- model$likelihood
  y <- likelihood$y
  weights <- likelihood[["weights"]] %||% 1
  is_binomial <- identical(likelihood[["variance"]], "binomial")
  is_count <- identical(likelihood[["variance_parameter"]], 1) ||
    identical(likelihood[["variance"]], "negative_binomial")
  if (!any(is_binomial, is_count, likelihood$type %in% c("cox", "strata"))) {
    return(NULL)
  }
  is_grouped <- max(weights) > 1 &&
    is_whole_number(weights) &&
    ((is_binomial && any(y > 0 & y < 1)) || is_frequency_table(model))
  found <- if (is_grouped) list(events = weights * y, people = weights) else list(events = y)
  if (all(vapply(found, is_whole_number, NA))) found
}

# The `events` in each fitted row, and the `people` if a row counts several; or NULL. Other weights
# are not applied, and the counts then say that they are `unweighted`.
event_counts <- function(model) {
  has_outcome <- is.null(model$panel) &&
    isTRUE(model$likelihood[["type"]] %in% c("glm", "eliminated", "cox", "strata"))
  found <- if (has_outcome) events_in_likelihood(model) else events_in_response(model)
  if (length(found[["events"]]) != length(model$rows) || anyNA(found$events)) {
    return(NULL)
  }
  weights <- model$weights %||% if (has_outcome) model$likelihood[["weights"]]
  if (length(weights) > 0L && any(range(weights) != 1)) {
    found <- lapply(found, `*`, weights > 0)
    found$unweighted <- is.null(found[["people"]]) && !all(weights %in% 0:1)
  }
  found
}

# The sum of some `values` of the fitted rows, for each label of a selection.
unit_sums <- function(values, selection) {
  sums <- if (is.null(selection$members)) {
    values
  } else {
    diff(c(0, cumsum(as.double(values[selection$members])))[c(0L, cumsum(selection$sizes)) + 1L])
  }
  if (is.null(selection$entries)) sums else sums[selection$entries]
}

# What a plan holds: its number of `deletions`; the `totals` of rows, people and events; those of
# each of the `units`; and whether the units are `complete`, so that every row is left out in its
# turn. Call it before the deletions, so that its garbage is collected with the reader's.
describe_counts <- function(plan) {
  selection <- plan$selection
  models <- lapply(single_plans(plan), function(plan) plan$back_end$model)
  # A function of the data may fit other rows or outcomes, and an outcome may have been imputed.
  each <- if (!inherits(plan$back_end, "analysis")) attempt(unique(lapply(models, event_counts)))
  found <- if (length(each) == 1L) each[[1L]]
  present <- present_rows(models[[1L]])
  counts <- c(list(size = present), found[intersect(c("people", "events"), names(found))])
  kinds <- models[[1L]]$individuals[["kinds"]] %||% seq_along(models[[1L]]$rows)
  list(
    deletions = selection$count,
    totals = vapply(counts, sum, 1),
    # The result has the sizes already, unless some rows have a weight of 0.
    units = lapply(if (all(present)) counts[-1L] else counts, unit_sums, selection),
    unweighted = isTRUE(found[["unweighted"]]),
    complete = is.null(selection$members) ||
      all(tabulate(kinds[selection$members], max(kinds)) > 0L)
  )
}
