# The results of searches, and their `members` strings, as values of `rows` and `sets`.

is_search_result <- function(x) is.data.frame(x) && is.character(x[["members"]])

# The `by` that some `sets` need: the members of a search by individual are no rows of the fit.
searched_by <- function(by, sets) {
  by %||% if (is_search_result(sets) && !is.null(table_info(sets)[["individuals"]])) "individual"
}

# What a search's result keeps, so that its groups can be deleted without saying `by` again.
members_by_row <- function(model, selection, groups, names) {
  rows_of <- function(units) {
    model$rows[sort(if (is.null(selection$members)) units else narrow(selection, units)$members)]
  }
  stats::setNames(lapply(groups, rows_of), names)
}

# The `labels` that were joined by commas to make `text`. A label may hold commas itself. If there
# are none such, the pieces are returned, for the caller to complain of.
split_members <- function(text, labels) {
  pieces <- strsplit(text, ",", fixed = TRUE)[[1L]]
  # The k-th parse is one of the pieces from the k-th on.
  parses <- c(vector("list", length(pieces)), list(character()))
  longest <- max(1L, lengths(strsplit(grep(",", labels, fixed = TRUE, value = TRUE), ",")))
  if (longest == 1L) {
    return(pieces)
  }
  for (first in rev(seq_along(pieces))) {
    for (last in seq(first, min(first + longest - 1L, length(pieces)))) {
      label <- paste(pieces[first:last], collapse = ",")
      if (!is.null(parses[[last + 1L]]) && label %in% labels) {
        parses[[first]] <- c(label, parses[[last + 1L]])
      }
    }
  }
  parses[[1L]] %||% pieces
}

check_found <- function(members, argument) {
  if (length(members) == 0L || anyNA(members)) {
    abort(
      "argument",
      "`%s` has no members, because its search found nothing to leave out.",
      argument
    )
  }
  members
}

# The names of the rows in each line of a result, or NULL if it no longer has them.
result_rows <- function(result, argument) {
  members <- check_found(result$members, argument)
  rows <- table_info(result)[["member_rows"]]
  if (all(members %in% names(rows))) {
    has_people <- !is.null(table_info(result)[["individuals"]])
    stats::setNames(
      rows[members],
      if (has_people) fill("of %s", counted(result$size, "individual")) else members
    )
  }
}

# Format version 1 kept only the labels of members, and says in its title what they are.
has_set_members <- function(result) {
  info <- table_info(result)
  identical(info[["noun"]], "set") || any(grepl("groups of [0-9,]+ sets? in", info[["title"]]))
}

# `rows` as a vector of names.
as_row_names <- function(rows, model) {
  if (is_search_result(rows)) {
    known <- result_rows(rows, "rows")
    if (is.null(known) && has_set_members(rows)) {
      bad_argument(
        "rows",
        "a result whose members are rows; give this one as `sets`, with its `by`"
      )
    }
    rows <- unlist(known, use.names = FALSE) %||% rows$members
  }
  if (!is.character(rows) || !any(grepl(",", rows, fixed = TRUE))) {
    return(rows)
  }
  joined <- !check_found(rows, "rows") %in% model$rows
  pieces <- unlist(lapply(rows[joined], split_members, model$rows))
  if (length(pieces) > 0L) {
    check_same_rows(pieces, model)
  }
  c(rows[!joined], pieces)
}

# A search takes the fit's own groups unless it is told otherwise, and its `members` do not say.
check_same_rows <- function(labels, model) {
  groups <- default_groups(model)
  in_groups <- model$rows[groups$labels[groups$codes] %in% labels]
  if (all(labels %in% groups$labels) && !setequal(labels, in_groups)) {
    abort(
      "argument",
      "%s may be rows, or groups of `fit`. Give the search's whole result as `rows`.",
      listing(labels)
    )
  }
}

selection_notes <- function(selection) {
  c(
    if (!is.null(selection[["joins"]])) note("joined", selection$joins),
    if (!is.null(selection[["source_rows"]])) note("one_of_a_kind")
  )
}

# A list of row names for each of `members`, which join the labels of `groups`, or else of rows.
joined_sets <- function(members, model, groups = NULL) {
  rows_of <- function(text) {
    if (is.null(groups)) {
      return(split_members(text, model$rows))
    }
    chosen <- match_names(split_members(text, groups$labels), groups$labels, "sets", "set")
    model$rows[groups$codes %in% chosen]
  }
  sapply(check_found(members, "sets"), rows_of, simplify = FALSE)
}
