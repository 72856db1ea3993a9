# Finding the data that a fit was made from, and evaluating its variables there.

# `data` as `model.frame()` takes it, or NULL if that would refuse it.
as_model_data <- function(data) {
  if (is.object(data) && !is.data.frame(data) && !is.environment(data)) {
    data <- attempt(as.data.frame(data))
  }
  if (is.environment(data)) {
    data
  } else if (is.list(data)) {
    load_integer64(data)
  }
}

check_data <- function(data, name = "data") {
  if (!is.null(data)) as_model_data(data) %||% bad_argument(name, "a data frame")
}

# The user's `data`, else the fit's own copy, else whatever its call names now. The `origin` decides
# what can truly be said if they are not the fit's.
find_data <- function(source) {
  if (!is.null(source$given)) {
    return(list(data = source$given, origin = "given"))
  }
  if (!is.language(source$stored) && !is.null(stored <- as_model_data(source$stored))) {
    return(list(data = stored, origin = "known"))
  }
  home <- environment(source$terms)
  named <- source$call[["data"]]
  # A formula that was made elsewhere leads there, and not to where the call found its data.
  formula <- source$call[["formula"]]
  inline <- is.call(formula) && identical(formula[[1L]], quote(`~`)) && !is.object(formula)
  known <- is.null(named) || (inline && is.name(named))
  found <- list(origin = if (known) "known" else "guessed", name = named)
  value <- attempt(keeping_seed(eval(named, home)) %||% home, identity)
  if (inherits(value, "error")) {
    data_missing(found, reason_of(value))
  }
  found$data <- as_model_data(value) %||%
    data_missing(found, fill("`%s` is not a data frame here", deparse1(named)))
  found
}

# The constants that a formula takes from its environment, such as the `k` of `I(x^k)`.
outside_constants <- function(terms, data) {
  names <- setdiff(all.vars(terms), if (!is.environment(data)) names(data))
  is_constant <- function(value) is.atomic(value) && length(value) == 1L
  Filter(
    function(name) is_constant(attempt(get0(name, environment(terms)))),
    setdiff(names, c("pi", "T", "F"))
  )
}

data_missing <- function(found, reason) {
  if (found$origin == "given") {
    abort(
      "data_missing",
      "`data` lacks something that `fit` was made from: %s. Pass all of the original data.",
      reason
    )
  }
  abort(
    "data_missing",
    "This needs the data that `fit` was made from, which cannot be found: %s. Pass them as `data`.",
    reason
  )
}

data_changed <- function(found, detail) {
  if (length(found$outside) > 0L) {
    abort(
      "data_changed",
      "The data no longer give `fit` (%s). Its formula also uses %s, from outside the data. Restore
      that, or pass the original data as `data`, or refit the model.",
      detail,
      listing(found$outside)
    )
  }
  switch(
    found$origin,
    given = abort(
      "data_changed",
      "`data` is not what `fit` was made from (%s). Pass the original data, or refit the model.",
      detail
    ),
    guessed = abort(
      "data_changed",
      "The `%s` that can be seen from the formula of `fit` is not what `fit` was made from (%s).
      Pass the original data as `data`.",
      shorten(deparse1(found$name), 40L),
      detail
    ),
    abort(
      "data_changed",
      "The data have changed since `fit` was made (%s). Refit the model, or pass the original data
      as `data`.",
      detail
    )
  )
}

# Lets a formula use these functions of a package whether or not that is attached.
with_functions <- function(formula, package, functions) {
  home <- environment(formula) %||% globalenv()
  wanted <- intersect(functions, all.names(formula))
  absent <- wanted[!vapply(wanted, exists, NA, envir = home, mode = "function")]
  if (length(absent) > 0L && requireNamespace(package, quietly = TRUE)) {
    home <- list2env(
      sapply(absent, getExportedValue, ns = package, simplify = FALSE),
      parent = home
    )
  }
  environment(formula) <- home
  formula
}

with_survival <- function(formula) {
  with_functions(formula, "survival", c("Surv", "strata", "cluster"))
}

# Every row of the data, with none dropped.
whole_frame <- function(formula, data) {
  suppressWarnings(stats::model.frame(with_survival(formula), data, na.action = stats::na.pass))
}

take_rows <- function(frame, positions) {
  if (identical(positions, seq_len(nrow(frame)))) frame else frame[positions, , drop = FALSE]
}

variable_names <- function(terms) vapply(as.list(attr(terms, "variables"))[-1L], deparse1, "")

is_extraction <- function(expression) {
  is.call(expression) &&
    is.name(expression[[1L]]) &&
    length(expression) > 2L &&
    as.character(expression[[1L]]) %in% c("$", "[[", "[") &&
    is.name(expression[[2L]])
}

# The `d` of each `d$x`, `d[["x"]]` or `d[, 1]` in an expression.
extraction_owners <- function(expression) {
  if (is.call(expression)) {
    own <- if (is_extraction(expression)) as.character(expression[[2L]])
    unique(c(own, unlist(lapply(Filter(is.call, as.list(expression)), extraction_owners))))
  }
}

# Where a fit's variables are looked for after the data. If the formula says `d$x` and the user has
# given the data, those are `d`.
variable_home <- function(source) {
  home <- environment(source$terms)
  owners <- setdiff(extraction_owners(attr(source$terms, "variables")), names(source$given))
  owners <- Filter(function(name) !is.atomic(get0(name, home, ifnotfound = list())), owners)
  named <- source$call[["data"]]
  owner <- if (is.null(named)) owners else intersect(owners, deparse1(named))
  if (is.null(source$given) || length(owner) != 1L) {
    return(home)
  }
  list2env(stats::setNames(list(source$given), owner), parent = home)
}

# The value of a variable, or the error that says why it has none that can be reproduced.
evaluate_variable <- function(expression, data, home) {
  keeping_seed({
    state <- globalenv()$.Random.seed
    value <- attempt(suppressWarnings(eval(expression, data, home)), identity)
    if (identical(state, globalenv()$.Random.seed)) {
      load_integer64(list(value))[[1L]]
    } else {
      simpleError(fill("`%s` is random", deparse1(expression)))
    }
  })
}

# Some rows of every value that has `size` of them. A constant stays whole.
cut_rows <- function(value, rows, size) {
  if (is.list(value) && !is.object(value) && length(value) != size) {
    lapply(value, cut_rows, rows, size)
  } else if (NROW(value) != size || is.function(value) || is.environment(value)) {
    value
  } else if (length(dim(value)) == 2L) {
    value[rows, , drop = FALSE]
  } else {
    value[rows]
  }
}

# Some rows of all that `expressions` use, for evaluating them again.
data_at <- function(expressions, data, home, rows, size) {
  names <- unique(unlist(lapply(expressions, all.vars)))
  values <- lapply(stats::setNames(nm = names), function(name) {
    attempt(eval(as.name(name), data, home))
  })
  lapply(Filter(Negate(is.null), values), cut_rows, rows, size)
}

# A fit's variables on every row of the data: the `frame` of those that can be had, and the
# `reasons` why the others cannot. `chosen` are the rows that the call's `subset` takes now, and
# `evaluated` those from which a term such as `scale(x)` was computed.
evaluate_source <- function(source, data, home) {
  terms <- source$terms
  expressions <- as.list(attr(terms, "predvars") %||% attr(terms, "variables"))[-1L]
  names(expressions) <- variable_names(terms)
  arguments <- intersect(c("weights", "offset"), names(source$call))
  expressions[sprintf("(%s)", arguments)] <- as.list(source$call)[arguments]
  values <- Filter(Negate(is.null), lapply(expressions, evaluate_variable, data, home))
  failed <- vapply(values, inherits, NA, "error")
  sizes <- vapply(values, function(value) if (is.atomic(value)) NROW(value) else -1L, 1L)
  from_frame <- is.data.frame(data) && (nrow(data) %in% sizes || all(failed))
  size <- if (from_frame) nrow(data) else c(sizes[!failed], 0L)[[1L]]
  reasons <- lapply(values[failed], reason_of)
  odd <- names(values)[!failed & sizes != size]
  reasons[odd] <- fill("`%s` does not have %s", odd, counted(size, "row"))
  values <- values[!names(values) %in% names(reasons)]

  response <- if (attr(terms, "response") == 1L) values[[names(expressions)[[1L]]]]
  own_names <- if (is.matrix(response)) rownames(response) else names(response)
  names <- row_names_of(if (from_frame) data, own_names) %||% as.character(seq_len(size))
  automatic <- if (from_frame) .row_names_info(data) < 0L else is.null(own_names)
  chosen <- subset_rows(source$call[["subset"]], data, home, names)
  evaluated <- (if (source$subsets_first) chosen) %||% seq_len(size)
  if (!identical(evaluated, seq_len(size))) {
    part <- data_at(expressions[names(values)], data, home, chosen, size)
    again <- lapply(expressions[names(values)], evaluate_variable, part, home)
    again <- Filter(function(value) is.atomic(value) && NROW(value) == length(chosen), again)
    values[names(again)] <- lapply(again, cut_rows, match(seq_len(size), chosen), length(chosen))
  }
  frame <- structure(values, class = "data.frame", row.names = .set_row_names(size))
  list(
    frame = frame,
    reasons = reasons,
    names = names,
    automatic = automatic,
    chosen = chosen,
    evaluated = evaluated
  )
}

# The positions that a call's `subset` takes, or NULL if it can no longer be evaluated.
subset_rows <- function(expression, data, home, names) {
  subset <- evaluate_variable(expression, data, home)
  if (is.null(subset)) {
    seq_along(names)
  } else if (is.character(subset)) {
    match(subset, names)
  } else {
    attempt(seq_along(names)[subset])
  }
}
