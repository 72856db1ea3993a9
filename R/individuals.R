# `by = "individual"`: the description of a fit whose rows count people, with a row for each person.
# The gate then confirms that this has the fit's own test.

# A column of that name comes first.
is_by_individual <- function(model, by) {
  has_column <- function() {
    data <- attempt(model$locate()$data)
    if (is.environment(data)) {
      is.atomic(get0(by, data, ifnotfound = list()))
    } else {
      by %in% names(data)
    }
  }
  identical(by, "individual") && !by %in% names(model$frame) && !has_column()
}

refuse_individuals <- function(reason) {
  abort(
    "argument",
    "`by = \"individual\"` does not suit `fit`: %s. Fit the model to one row for each person, and
    give `by = \"row\"`; or name the column that tells people apart, as in `by = ~ id`.",
    reason
  )
}

is_whole_number <- function(x) {
  gaps <- abs(x - round(x))
  all(gaps == 0) || all(gaps <= 1e-6 * pmax(1, abs(x)))
}

# The people in each row, with a named column for each outcome if a row can have several.
people_counts <- function(model) {
  likelihood <- model$likelihood
  weights <- likelihood[["weights"]] %||% rep(1, length(model$rows))
  if (identical(likelihood[["variance"]], "binomial")) {
    cbind(event = weights * likelihood$y, "no event" = weights * (1 - likelihood$y))
  } else {
    likelihood[["counts"]] %||% cbind(weights)
  }
}

# Why the weights of a fit, which are not all 1, do not count people; or NULL.
why_not_counts <- function(model, counts) {
  likelihood <- model$likelihood
  if (!is_whole_number(counts)) {
    "its weights, or its numbers of events, are not whole"
  } else if (estimates_dispersion(model) || !is.null(model$test$robust)) {
    "its own test takes each row as one observation, however large its weight"
  } else if (likelihood$type == "strata") {
    "its weights belong to whole matched sets"
  } else if (identical(likelihood[["ties"]], "efron")) {
    "a weight counts people in a Cox model only with `ties = \"breslow\"`"
  } else if (identical(likelihood[["variance_parameter"]], 1) && !is_whole_number(likelihood$y)) {
    "its responses are rates, so its weights are times at risk"
  }
}

# Whether each row is some number of people with one outcome.
is_frequency_table <- function(model) {
  counts <- people_counts(model)
  max(counts) > 1.5 && all(rowSums(counts > 1e-6) <= 1L) && is.null(why_not_counts(model, counts))
}

check_individuals <- function(model) {
  likelihood <- model$likelihood
  is_read <- isTRUE(model$predictor[["type"]] %in% c("linear", "stacked")) &&
    !likelihood$type %in% c("correlated", "eliminated") &&
    is.null(c(likelihood[["evaluate"]], model$test$variance))
  if (!is_read) {
    refuse_individuals(
      "people are not counted in a survey, a panel, or a mixed or nonlinear model"
    )
  }
  has_groups <- likelihood$type != "strata" && !is.null(default_groups(model))
  if (has_groups || !is.null(likelihood[["start"]])) {
    refuse_individuals("one person may have several of its rows")
  }
}

# A design with the rows at `positions`.
design_at <- function(design, positions) {
  lapply(design, function(block) {
    if (is.list(block)) {
      own <- intersect(c("levels", "times"), names(block))
      replace(block, own, lapply(block[own], `[`, positions))
    } else if (length(block) == 1L) {
      block
    } else {
      rows_of(block, positions)
    }
  })
}

# The likelihood of one person from each of the rows at `positions`, with the `outcomes` that are
# those columns of `people_counts()`.
person_likelihood <- function(likelihood, positions, outcomes) {
  by_row <- intersect(c("y", "strata", "stop", "upper", "log_scales"), names(likelihood))
  likelihood[by_row] <- lapply(likelihood[by_row], `[`, positions)
  likelihood$weights <- rep(1, length(positions))
  if (identical(likelihood[["variance"]], "binomial")) {
    likelihood$y <- as.double(outcomes == 1L)
  } else if (!is.null(likelihood[["counts"]])) {
    likelihood$counts <- diag(ncol(likelihood$counts))[outcomes, , drop = FALSE]
    likelihood$y <- likelihood$weights
  }
  likelihood
}

# The fields of a description that lead back to its data, for the rows at `positions`.
sources_at <- function(model, positions) {
  source <- model$design_source
  frame <- source$frame
  source$frame <- function() take_rows(frame(), positions)
  list(
    frame = if (!is.null(model$frame)) take_rows(model$frame, positions),
    locate = function() {
      located <- model$locate()
      replace(located, "positions", list((located$positions %||% seq_along(model$rows))[positions]))
    },
    design_source = source,
    offset = function() model$offset()[positions],
    covariates = function() model$covariates()[positions, , drop = FALSE],
    rebuild = NULL,
    na_action = NULL,
    row_labels = NULL,
    weights = NULL,
    deviance = NULL
  )
}

# The description with a row for each person. People of one `kind` have the same row and outcome.
with_individuals <- function(model) {
  check_individuals(model)
  counts <- people_counts(model)
  if (is_whole_number(counts) && all(round(rowSums(counts)) <= 1)) {
    model[c("individuals", "notes")] <- list(list(), c(model$notes, note("rows_as_people")))
    return(model)
  }
  reason <- why_not_counts(model, counts)
  if (!is.null(reason)) {
    refuse_individuals(reason)
  }
  size <- sum(counts) * (20 + length(model$predictor$base) / nrow(counts) * length(model$free))
  check_memory(size, "A row for each person", "Leave out whole rows, with `by = \"row\"`")
  cells <- which(round(t(counts)) > 0, arr.ind = TRUE)
  people <- round(counts[cells[, 2:1, drop = FALSE]])
  kinds <- rep(seq_along(people), people)
  positions <- unname(cells[kinds, 2L])
  outcomes <- if (anyDuplicated(cells[, 2L])) colnames(counts) %||% seq_len(ncol(counts))
  labels <- paste0(model$rows[cells[, 2L]], sprintf(" (%s)", outcomes[cells[, 1L]]))
  fields <- sources_at(model, positions)
  fields$individuals <- list(
    kinds = kinds,
    labels = labels,
    rows = model$rows[cells[, 2L]],
    outcomes = outcomes[cells[, 1L]],
    positions = positions
  )
  fields$predictor <- model$predictor
  fields$predictor$base <- c(matrix(model$predictor$base, ncol = nrow(counts))[, positions])
  fields$predictor$columns <- design_at(model$predictor$columns, positions)
  fields$likelihood <- person_likelihood(model$likelihood, positions, cells[kinds, 1L])
  fields$rows <- paste0(labels[kinds], " #", sequence(people))
  fields$residual_df <- length(kinds) - sum(model$free)
  # A table with a coefficient for each row fits its proportions, but not its people.
  fields$perfect <- model$perfect && is.null(outcomes)
  model[names(fields)] <- fields
  model$held_terms <- setdiff(model$held_terms, "weights")
  model
}

# As `select_units()`, for the functions that can leave out people.
select_counted <- function(model, by, sets = NULL, singly = FALSE) {
  if (!is_by_individual(model, by)) {
    select_units(model, by, sets, may_overlap = TRUE)
  } else if (is.list(sets)) {
    select_units(model, NULL, sets)
  } else {
    some_sets(select_individuals(model, singly), sets)
  }
}

# Each person. For deleting them `singly`, one of each kind stands for the rest.
select_individuals <- function(model, singly) {
  people <- model$individuals %||%
    refuse_individuals("it needs real refits, which leave out whole rows")
  if (length(people) == 0L) {
    return(select_rows(model))
  }
  selection <- if (singly) {
    set_selection(people$labels, which(!duplicated(people$kinds)), rep(1L, length(people$labels)))
  } else {
    c(select_rows(model), people["kinds"])
  }
  replace(selection, c("noun", "source_rows"), list("individual", people$positions))
}
