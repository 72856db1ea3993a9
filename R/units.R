# From `rows`, `by` and `sets` to the units that the core deletes.
#
# A selection has a `type` ("row" or "set"), `labels`, and the `members` and `sizes` of its units;
# those are NULL when every row is its own unit. For rows, `entries` maps each label to its unit,
# and is NA for a row that was excluded from the fit. If a set's label is a search's `members`,
# `joins` says whether those were read as "rows" or as "groups". `noun` is what to call one set.

# Values that differ only by rounding, as those of `poly()` do, are the same pattern.
covariate_patterns <- function(model) {
  x <- model$covariates()
  ranks <- lapply(seq_len(ncol(x)), function(column) {
    sorted <- order(x[, column])
    values <- x[sorted, column]
    replace(sorted, sorted, cumsum(c(TRUE, diff(values) > 1e-13 * max(abs(values)))))
  })
  codes <- joint_codes(ranks)
  list(codes = codes, labels = as.character(seq_len(max(codes))))
}

# A fit without data has its formula's environment, `home`. A variable there hides one that `by`
# sees only further out, but not one in an environment of `by` that `home` cannot see.
is_nearer <- function(by, home) {
  ancestors <- function(scope) {
    if (!identical(scope, emptyenv())) c(scope, ancestors(parent.env(scope)))
  }
  shared <- ancestors(home)
  own <- Filter(
    function(scope) !any(vapply(shared, identical, NA, scope)),
    ancestors(environment(by) %||% home)
  )
  function(name) {
    any(vapply(
      own,
      function(scope) !is.function(get0(name, scope, inherits = FALSE, ifnotfound = c)),
      NA
    ))
  }
}

# fixest writes the combinations of two variables as `region^year`.
with_colons <- function(part) {
  operator <- head_name(part)
  if (!operator %in% c("+", "^") || is.numeric(part[[length(part)]])) {
    return(part)
  }
  as.call(c(as.name(chartr("^", ":", operator)), lapply(as.list(part)[-1L], with_colons)))
}

by_formula <- function(model, by, argument = "by") {
  if (length(by) != 2L || length(all.vars(by)) == 0L) {
    bad_argument(argument, "a one-sided formula, such as `~ clinic`")
  }
  stored <- all(all.vars(by) %in% names(model$frame))
  located <- if (stored) list(data = model$frame, names = model$rows) else model$locate()
  data <- located$data
  if (is.environment(data)) {
    seen <- if (identical(data, located$home)) Filter(is_nearer(by, data), all.vars(by))
    wanted <- setdiff(all.vars(by), seen)
    data <- Filter(length, mget(wanted, data, ifnotfound = list(NULL), inherits = TRUE))
  }
  by[[2L]] <- with_colons(by[[2L]])
  columns <- with_context(
    whole_frame(by, data),
    "argument",
    fill("`%s` cannot be evaluated", argument)
  )
  columns[] <- lapply(columns, identifiers)
  if (nrow(columns) != length(located$names)) {
    bad_argument(argument, "as long as the data")
  }
  take_rows(columns, located$positions %||% seq_along(model$rows))
}

# The formula for a column that is named by a string.
column_formula <- function(model, name, argument = "by") {
  if (!name %in% names(model$frame)) {
    data <- model$locate()$data
    if (!(if (is.environment(data)) exists(name, data) else name %in% names(data))) {
      parts <- strsplit(name, ":", fixed = TRUE)[[1L]]
      # lme4 names an inner factor so.
      if (length(parts) > 1L && all(parts %in% names(model$frame))) {
        return(stats::reformulate(sprintf("`%s`", parts), env = baseenv()))
      }
      choices <- if (!is.environment(data)) fill(" The columns are %s.", listing(names(data), 20L))
      abort("unknown_name", "`%s` names no column of the data: `%s`.%s", argument, name, choices)
    }
  }
  stats::as.formula(call("~", as.name(name)), baseenv())
}

by_vector <- function(model, by) {
  by <- identifiers(by)
  if (!is.atomic(by) || length(dim(by)) > 1L || length(by) < 2L) {
    bad_argument(
      "by",
      "a one-sided formula such as `~ clinic`, a column's name, a vector, or \"pattern\""
    )
  }
  n <- length(model$rows)
  in_data <- data_positions(model, required = length(by) != n)
  if (isTRUE(in_data[["is_sorted_anew"]])) {
    warn(
      "row_names",
      "`by` is taken to follow the data, and not the order into which `fit` has sorted them. A
      formula, such as `~ state`, leaves no doubt."
    )
  }
  if (length(by) == in_data$size) {
    by[in_data$positions]
  } else if (length(by) == n) {
    by
  } else {
    bad_argument("by", "as long as the data or the %s fitted rows, not %s long", n, length(by))
  }
}

# The number of rows in the data, and where the fitted ones stand. A subset or the user's `data` may
# reorder them, so even a vector of the fitted length may follow the data.
data_positions <- function(model, required) {
  if (model$in_call_order) {
    size <- length(model$rows) + length(model$na_action)
    return(list(
      size = size,
      positions = if (size > length(model$rows)) -c(model$na_action) else TRUE
    ))
  }
  located <- tryCatch(model$locate(), fulcrum_error = function(error) if (required) stop(error))
  list(
    size = length(located$names),
    positions = located$positions,
    is_sorted_anew = located[["is_sorted_anew"]]
  )
}

default_groups <- function(model) if (is.function(model$sets)) model$sets() else model$sets

groups_from <- function(model, by) {
  if (is.null(by)) {
    return(default_groups(model))
  }
  if (identical(by, "pattern")) {
    return(covariate_patterns(model))
  }
  if (is.character(by) && length(by) == 1L && isTRUE(nzchar(by, keepNA = TRUE))) {
    by <- column_formula(model, by)
  }
  columns <- if (inherits(by, "formula")) by_formula(model, by) else list(by_vector(model, by))
  group_rows(check_grouping(model, columns))
}

check_plain_vectors <- function(columns, argument) {
  if (any(vapply(columns, NCOL, 1L) > 1L)) {
    bad_argument(argument, "made of plain vectors")
  }
}

check_grouping <- function(model, columns, argument = "by") {
  check_plain_vectors(columns, argument)
  missing <- Reduce(`|`, lapply(columns, is.na))
  if (any(missing)) {
    abort(
      "missing_by",
      "`%s` is missing (NA) for %s: %s. Give those rows a group, or refit without them.",
      argument,
      counted(sum(missing), "fitted row"),
      listing(model$rows[missing])
    )
  }
  columns
}

# The positions of `wanted` among `names`, in the order given.
match_names <- function(wanted, names, argument, noun) {
  if (!is.atomic(wanted) || is.logical(wanted) || length(wanted) == 0L) {
    bad_argument(argument, "the names of one or more %ss", noun)
  }
  labels <- as_label(wanted)
  positions <- match(labels, names)
  # Before R 4.3, a time at midnight is written without its hour only if no other has one.
  if (inherits(wanted, "POSIXt")) {
    positions[is.na(positions)] <- match(paste(labels[is.na(positions)], "00:00:00"), names)
    positions[is.na(positions)] <- match(sub(" 00:00:00$", "", labels[is.na(positions)]), names)
  }
  if (anyNA(positions)) {
    abort(
      "unknown_name",
      "`fit` has no %s named %s. `%s` takes names, not positions, and a row dropped from the fit
      has none.",
      noun,
      listing(unique(labels[is.na(positions)])),
      argument
    )
  }
  positions
}

# The one place where rows are lined up with the data. Under `na.exclude` the dropped rows return.
padded_rows <- function(model) {
  if (!inherits(model$na_action, "exclude")) {
    return(list(labels = model$rows))
  }
  dropped <- as.integer(model$na_action)
  entries <- rep(NA_integer_, length(model$rows) + length(dropped))
  entries[-dropped] <- seq_along(model$rows)
  labels <- model$rows[entries]
  # A dropped row's name may repeat that of a fitted one.
  named <- distinct_names(c(model$rows, names(model$na_action) %||% dropped))
  labels[dropped] <- named[-seq_along(model$rows)]
  list(labels = labels, entries = entries)
}

select_rows <- function(model, rows = NULL) {
  wording <- list(type = "row", noun = model$row_name, row_labels = model$row_labels)
  selection <- c(wording, padded_rows(model))
  if (is.null(rows)) {
    return(c(selection, count = length(model$rows)))
  }
  chosen <- sort(unique(match_names(as_row_names(rows, model), selection$labels, "rows", "row")))
  entries <- selection$entries[chosen] %||% chosen
  members <- entries[!is.na(entries)]
  units <- list(
    labels = selection$labels[chosen],
    entries = match(entries, members),
    members = members,
    sizes = rep(1L, length(members)),
    count = length(members)
  )
  c(wording, units)
}

# The positions among the fitted rows of named rows, which must all be in the fit.
fitted_positions <- function(model, rows) {
  sort(unique(match_names(as_row_names(rows, model), model$rows, "rows", "row")))
}

set_selection <- function(labels, members, sizes) {
  list(type = "set", labels = labels, members = members, sizes = sizes, count = length(sizes))
}

no_units <- function() set_selection("", integer(), 0L)

grouped_selection <- function(groups) {
  set_selection(groups$labels, order(groups$codes), tabulate(groups$codes))
}

listed_sets <- function(model, sets) {
  if (
    length(sets) == 0L ||
      !all(vapply(
        sets,
        function(rows) is.atomic(rows) && length(rows) > 0L && !is.logical(rows),
        NA
      ))
  ) {
    bad_argument("sets", "a list of vectors of row names, none of them empty")
  }
  given <- lapply(unname(sets), function(rows) unique(as_label(rows)))
  padded <- padded_rows(model)
  positions <- match_names(unlist(given), padded$labels, "sets", "row")
  members <- padded$entries[positions] %||% positions
  labels <- names(sets) %||% character(length(sets))
  labels[labels == ""] <- vapply(given[labels == ""], paste, "", collapse = ",")
  owners <- rep(seq_along(given), lengths(given))[!is.na(members)]
  set_selection(make.unique(labels), members[!is.na(members)], tabulate(owners, length(given)))
}

# The sets of a search's result. Without the rows that it keeps, its members are read as labels.
searched_sets <- function(model, by, result) {
  result_rows(result, "sets") %||%
    joined_sets(result$members, model, if (has_set_members(result)) required_groups(model, by))
}

required_groups <- function(model, by) {
  groups_from(model, by) %||%
    abort(
      "argument",
      "Say which rows belong together: give `by`, such as `by = ~ clinic`, or `sets`, such as
      `sets = list(c(4, 18))`."
    )
}

is_grouping_list <- function(by) is.list(by) && !is.object(by) && length(by) > 0L

# The groups of one grouping after another. Each label starts with the name of its grouping.
overlapping_sets <- function(model, by, sets) {
  nouns <- vapply(by, grouping_name, "", NULL, model, USE.NAMES = FALSE)
  nouns <- ifelse(nzchar(names(by) %||% character(length(by))), names(by), nouns)
  if (anyDuplicated(nouns) || any(vapply(by, is.null, NA)) || is.list(sets)) {
    bad_argument(
      "by",
      "a list of different groupings, as in `list(~state, ~year)`, with no list of `sets`. Give
      each a name unless it is one column"
    )
  }
  each <- lapply(by, function(one) grouped_selection(required_groups(model, one)))
  joined <- function(field) unlist(lapply(each, `[[`, field), use.names = FALSE)
  labels <- paste(rep(nouns, joined("count")), joined("labels"))
  all <- set_selection(labels, joined("members"), joined("sizes"))
  some_sets(c(all, noun = paste(nouns, collapse = " or "), overlaps = TRUE), sets)
}

# The sets of a selection that are named in `sets`, or all of them.
some_sets <- function(selection, sets) {
  if (is.null(sets)) {
    return(selection)
  }
  if (selection$type == "row") {
    abort("argument", "Each row of `fit` is one person, so name them in `rows`, without `by`.")
  }
  chosen <- narrow(selection, sort(unique(match_names(sets, selection$labels, "sets", "set"))))
  replace(selection, names(chosen), chosen)
}

# A function whose units `may_overlap` takes a list as `by`.
select_sets <- function(model, by = NULL, sets = NULL, may_overlap = FALSE) {
  if (may_overlap && is_grouping_list(by)) {
    if (!is_search_result(sets)) {
      return(overlapping_sets(model, by, sets))
    }
    by <- NULL
  }
  selection <- chosen_sets(model, by, sets)
  c(
    selection,
    noun = if (identical(selection[["joins"]], "rows")) "group" else grouping_name(by, sets, model)
  )
}

chosen_sets <- function(model, by, sets) {
  if (is_search_result(sets)) {
    return(listed_sets(model, searched_sets(model, by, sets)))
  }
  if (is.list(sets)) {
    if (!is.null(by)) {
      abort("argument", "Give `by` or a list of `sets`, not both.")
    }
    return(listed_sets(model, sets))
  }
  if (is.character(sets)) {
    groups <- if (!identical(by, "row")) groups_from(model, by)
    if (!all(sets %in% groups$labels)) {
      selection <- listed_sets(model, joined_sets(sets, model, groups))
      return(c(selection, joins = if (is.null(groups)) "rows" else "groups"))
    }
  }
  some_sets(grouped_selection(required_groups(model, by)), sets)
}

# For functions that take either: sets where they are asked for or natural, and otherwise rows.
select_units <- function(model, by = NULL, sets = NULL, may_overlap = FALSE) {
  if (any(is.character(sets), is_search_result(sets), is_grouping_list(by))) {
    return(select_sets(model, by, sets, may_overlap))
  }
  model$sets <- if (is.null(by) && !is.list(sets)) default_groups(model)
  rows <- identical(by, "row") || is.null(by %||% sets %||% model$sets)
  if (rows && !is.null(sets)) {
    abort("argument", "Give `by = \"row\"` or `sets`, not both.")
  }
  if (rows) select_rows(model) else select_sets(model, by, sets)
}

# Some of a selection's sets.
narrow <- function(selection, chosen) {
  starts <- cumsum(selection$sizes) - selection$sizes
  sizes <- selection$sizes[chosen]
  members <- selection$members[rep(starts[chosen], sizes) + sequence(sizes)]
  set_selection(selection$labels[chosen], members, sizes)
}

# The fitted rows of each unit.
unit_members <- function(selection) {
  if (is.null(selection$members)) {
    return(as.list(seq_len(selection$count)))
  }
  owners <- factor(rep(seq_len(selection$count), selection$sizes), seq_len(selection$count))
  unname(split(selection$members, owners))
}

# Whether each unit has any of the fitted rows that are `marked`.
units_with <- function(marked, selection) {
  if (is.null(selection$members)) {
    return(marked)
  }
  owners <- rep(seq_len(selection$count), selection$sizes)
  tabulate(owners[marked[selection$members]], selection$count) > 0L
}

# The label of each unit that the core sees.
unit_labels <- function(selection) {
  if (is.null(selection$entries)) selection$labels else selection$labels[!is.na(selection$entries)]
}

unit_request <- function(selection) list(members = selection$members, sizes = selection$sizes)
