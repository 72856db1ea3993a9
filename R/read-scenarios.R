# A fit's linear predictor if every row had another value of one variable. Each scenario is
# confirmed: the real rows must come out as they were fitted, when they are evaluated beside it.

# The values of these `names` in the fitted rows, but for constants such as knots.
raw_variables <- function(model, frame, names, home) {
  if (all(names %in% names(frame))) {
    return(list(columns = as.list(frame)[names], constants = list()))
  }
  located <- model$locate()
  value_of <- function(name) eval(as.name(name), located$data, located$home %||% home)
  values <- with_context(
    sapply(names, value_of, simplify = FALSE),
    "data_missing",
    "A variable is missing"
  )
  is_column <- vapply(values, NROW, 1) == length(located$names)
  list(
    columns = lapply(values[is_column], rows_of, located$positions),
    constants = values[!is_column]
  )
}

rows_of <- function(values, rows) {
  if (length(dim(values)) == 2L) values[rows, , drop = FALSE] else values[rows]
}

# Whether the columns that the fit dropped depend on the others in the same way in both frames.
keeps_aliasing <- function(source, coefficients, frames) {
  rows <- seq_len(nrow(frames[[1L]]))
  whole <- function(frame) design_matrix(source$build(frame, replace(coefficients, TRUE, 0)), rows)
  x <- lapply(frames, whole)
  is_free <- !is.na(coefficients)
  loadings <- qr.coef(
    qr(x[[1L]][, is_free, drop = FALSE], tol = 1e-12),
    x[[1L]][, !is_free, drop = FALSE]
  )
  gap <- x[[2L]][, !is_free] - x[[2L]][, is_free, drop = FALSE] %*% loadings
  isTRUE(max(abs(gap)) <= 1e-7 * max(1, abs(x[[2L]][, !is_free])))
}

# The level of each of a variable's `values`, or NULL if it has a slope. A factor among the
# `columns` that are made of it decides which level is first.
variable_levels <- function(values, columns, refuse) {
  grouping <- Find(function(column) is_categorical(column) || is.character(column), columns)
  if (length(unique(grouping)) == length(unique(values))) {
    values <- grouping
  } else if (is.numeric(values) && !all(values %in% 0:1)) {
    return(if (!is.null(grouping)) refuse())
  }
  as.integer(droplevels(as.factor(values)))
}

# The expressions for the columns of a model's frame that use a `variable`.
steps_using <- function(terms, variable) {
  steps <- as.list(attr(terms, "predvars") %||% attr(terms, "variables"))[-1L]
  names(steps) <- variable_names(terms)
  known <- unique(unlist(lapply(steps, all.vars)))
  if (!variable %in% known) {
    abort(
      "unknown_name",
      "The model has no variable `%s`. The choices are %s.",
      variable,
      listing(known, 20L)
    )
  }
  Filter(function(step) variable %in% all.vars(step), steps)
}

# The `frame` with the columns that those `steps` give for other rows. `twice` has the variables of
# the real rows, and then of the others.
other_frame <- function(frame, steps, twice, home, refuse) {
  real <- seq_len(nrow(frame))
  for (name in names(steps)) {
    both <- attempt(suppressWarnings(eval(steps[[name]], twice, home)))
    if (NROW(both) != 2L * length(real) || anyNA(both)) {
      refuse(fill("`%s` has no value at or beside some values of its variable", name))
    }
    if (!same_values(rows_of(both, real), frame[[name]])) {
      refuse(fill("`%s` depends on all the rows. Write it with fixed numbers", name))
    }
    frame[[name]] <- rows_of(both, length(real) + real)
  }
  frame
}

# The variable's `values` in the fitted rows, their `levels`, and a function of other values that
# gives the `predictor`, as its base and its columns.
read_scenarios <- function(model, variable, refuse) {
  source <- model$design_source
  terms <- source$terms
  steps <- steps_using(terms, variable)
  if (variable %in% all.vars(source$offset)) {
    refuse(fill("`%s` is in the argument `offset`. Move that into the formula", variable))
  }
  frame <- source$frame()
  home <- environment(terms) %||% baseenv()
  raw <- raw_variables(model, frame, unique(unlist(lapply(steps, all.vars))), home)
  values <- raw$columns[[variable]]
  if (!is.atomic(values) || NCOL(values) != 1L || !all(names(steps) %in% names(frame))) {
    refuse(fill("`%s` is not one column of the data", variable))
  }
  n <- length(model$rows)
  coefficients <- model$coefficients
  index_of <- function(design, frame) {
    design_times(design, coefficients, n) + (frame_offset(terms, frame) %||% 0)
  }
  rest <- model$predictor$base - index_of(model$predictor$columns, frame)
  predictor <- function(values) {
    twice <- c(raw$constants, lapply(raw$columns, rows_of, rep(seq_len(n), 2L)))
    twice[[variable]][n + seq_len(n)] <- values
    other <- other_frame(frame, steps, twice, home, refuse)
    design <- source$build(other, coefficients) %||% refuse("its terms cannot be made again")
    if (anyNA(coefficients) && !keeps_aliasing(source, coefficients, list(frame, other))) {
      refuse(fill(
        "it needs %s, which the fit could not estimate",
        listing(names(coefficients)[!model$free])
      ))
    }
    list(rest + index_of(design, other), design)
  }
  levels <- variable_levels(values, frame[names(steps)], function() {
    refuse(fill("`%s` is cut into groups, so it has no slope. Make those a column", variable))
  })
  list(values = values, levels = levels, predictor = predictor)
}
