# Who the members of a reversal are: their outcome and arm, and any level that holds most of them.
# A variable that cannot be found is passed over, since this only describes.

# A level is named if members chosen at random would gather in it with less than this chance.
gathering_chance <- 0.01

# The `response`, and the names of the other `variables` of a fit and of its clusters.
fit_expressions <- function(fit, vcov) {
  found <- fit_response(fit)
  if (is.null(found)) {
    return(NULL)
  }
  call <- as.list(attempt(stats::getCall(fit)))
  clusters <- c(call[names(call) %in% c("cluster", "clusters", "id", "random", "vcov")], vcov)
  variables <- unlist(lapply(c(found$formula, Filter(is.language, clusters)), all.vars))
  c(found, list(variables = setdiff(variables, all.vars(found$response))))
}

# Those of the `variables` that the one target is about.
arm_variables <- function(targets, model, variables) {
  columns <- attempt(model$term_columns())
  labels <- names(Filter(function(own) any(targets$terms %in% own), columns))
  named <- unlist(lapply(c(labels, sub("^fit_", "", targets$names)), function(label) {
    attempt(all.vars(str2lang(label)))
  }))
  averaged <- unlist(lapply(targets[["averages"]], `[[`, "variable"))
  utils::head(intersect(c(named, averaged), variables), 2L)
}

has_levels <- function(values) !is.numeric(values) || length(unique(values)) <= 2L

# What the rows at `positions` have of one variable, in words.
value_words <- function(values, name, positions) {
  if (inherits(values, "fulcrum_events")) {
    return(ifelse(values[positions], "the event", "no event"))
  }
  if (is.numeric(values) && NCOL(values) == 2L) {
    return(value_words(numeric_response(values), "proportion", positions))
  }
  if (NCOL(values) != 1L || !is.atomic(values)) {
    NULL
  } else if (has_levels(values)) {
    fill("`%s` = %s", name, as_label(values[positions]))
  } else {
    is_high <- values[positions] > stats::median(values, na.rm = TRUE)
    fill("%s `%s`", ifelse(is_high, "high", "low"), name)
  }
}

# The value of each unit, given that of each of its rows in turn; NULL if any unit has several.
of_each_unit <- function(values, members) {
  first <- cumsum(lengths(members)) - lengths(members) + 1L
  if (identical(rep(values[first], lengths(members)), values)) values[first]
}

# The note on the level of one variable that holds most of the units, if it has far fewer rows.
gathering <- function(values, name, members, noun) {
  is_plain <- is.atomic(values) && NCOL(values) == 1L
  own <- if (is_plain) of_each_unit(values[unlist(members)], members)
  if (length(own) < 3L) {
    return(NULL)
  }
  counts <- tabulate(first_appearance(own))
  level <- own[!duplicated(own)][which.max(counts)]
  share <- mean(values == level, na.rm = TRUE)
  chance <- stats::pbinom(max(counts) - 1L, length(own), share, lower.tail = FALSE)
  if (2L * max(counts) > length(own) && isTRUE(chance < gathering_chance)) {
    list(
      chance = chance,
      note = note("gathered", max(counts), length(own), name, level, share, noun)
    )
  }
}

# The response, with its `name`. A person of a row that counts several has an outcome of their own.
outcome_of <- function(model, found) {
  people <- model$individuals
  events <- function(x) structure(x, class = "fulcrum_events")
  values <- people[["outcomes"]][people[["kinds"]]] %||%
    fit_variable(model, found$response, found$home)
  if (inherits(values, "Surv")) {
    values <- surv_events(values)
    values <- if (!is.null(values)) events(values)
  } else if (setequal(people[["outcomes"]], c("event", "no event"))) {
    values <- events(values == "event")
  }
  list(values = values, name = deparse1(found$response))
}

# How much of the data some groups hold, if they have these `rows`.
holding_note <- function(model, rows) {
  events <- attempt(event_counts(model))[["events"]]
  counts <- if (!is.null(events)) c(sum(events[rows]), sum(events))
  note("holding", c(length(rows), length(model$rows)), round(counts %||% numeric()))
}

# Notes on the units at `chosen`.
member_notes <- function(plan, chosen, vcov) {
  model <- plan$back_end$model
  found <- fit_expressions(model$origin[["fit"]], vcov)
  if (is.null(found) || length(chosen) == 0L) {
    return(NULL)
  }
  selection <- plan$selection
  members <- if (is.null(selection$members)) {
    as.list(chosen)
  } else {
    unit_members(narrow(selection, chosen))
  }
  rows <- unlist(members)
  read <- function(name) fit_variable(model, as.name(name), found$home)
  outcome <- outcome_of(model, found)
  arms <- arm_variables(plan$targets, model, found$variables)
  words <- Map(
    value_words,
    c(list(outcome$values), lapply(arms, read)),
    c(outcome$name, arms),
    list(rows)
  )
  words <- Filter(length, lapply(Filter(length, words), of_each_unit, members))
  noun <- if (length(model$individuals) > 0L) "individuals" else "rows"
  others <- setdiff(found$variables, arms)
  gathered <- Filter(
    length,
    lapply(others, function(name) gathering(read(name), name, members, noun))
  )
  strongest <- utils::head(order(vapply(gathered, `[[`, 1, "chance")), 2L)
  c(
    if (length(rows) > length(members)) holding_note(model, unique(rows)),
    if (length(words) > 0L) note("who", do.call(paste, c(words, sep = " and "))),
    unlist(lapply(gathered[strongest], `[[`, "note"), recursive = FALSE)
  )
}
