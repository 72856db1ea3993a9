# Results are plain data frames. A class in front gives them methods, and the attribute "fulcrum"
# holds what those need; both go as soon as the table no longer has the columns to match.

# The columns of which there is one for each term. A table is whole without any of them.
by_term_pattern <- "^(dfbeta|dfvar|partial_leverage)_"

# The results that give a verdict. Each keeps its `values`, which costs no copy, to know of edits.
verdict_classes <- c("leave_out", "leave_out_models", "leave_out_test", "reversal", "reversals")

new_table <- function(columns, class, info = list()) {
  info$columns <- setdiff(names(columns), grep(by_term_pattern, names(columns), value = TRUE))
  info$labels <- columns[[1L]]
  info$values <- if (class %in% verdict_classes) columns[setdiff(names(columns), info[["unit"]])]
  info$notes <- word_notes(info[["notes"]])
  attributes(columns) <- list(
    names = names(columns),
    row.names = .set_row_names(length(columns[[1L]])),
    class = c(paste0("fulcrum_", class), "fulcrum_table", "data.frame"),
    fulcrum = info
  )
  columns
}

# A table with an entry for each label of a selection, from columns with one for each unit.
unit_table <- function(selection, columns, class, info = list()) {
  entries <- selection$entries
  if (anyNA(entries)) {
    columns <- lapply(columns, `[`, entries)
    columns$status[is.na(entries)] <- "excluded"
  }
  labels <- stats::setNames(list(selection$labels), selection$type)
  new_table(c(labels, columns), class, c(info, describe_units(selection)))
}

describe_units <- function(selection) {
  # Reports go back to the rows of the fit, and not to the people in them.
  counts_people <- !is.null(selection[["source_rows"]])
  if (counts_people) {
    selection[c("members", "source_rows")] <- list(selection$source_rows[selection$members], NULL)
  }
  list(
    unit = selection$type,
    unit_name = selection_noun(selection),
    counts_people = counts_people,
    row_labels = selection[["row_labels"]],
    selection = if (selection$type == "set") selection
  )
}

# Keeps the fit, which costs no copy, so that reports can go back to it and to its data.
with_source <- function(table, fit, data) {
  attr(table, "fulcrum")$source <- list(fit = fit, data = data)
  table
}

# The columns that the core filled, and their status.
core_columns <- function(result) {
  status <- result$status
  attributes(status) <- list(levels = result$status_names, class = "factor")
  c(result$columns, list(status = status))
}

table_info <- function(x) {
  info <- attr(x, "fulcrum", exact = TRUE)
  # Format version 1 named the kind of model instead.
  if (!is.null(info[["kind"]])) {
    info$chisq_has_reference <- info$kind != "cox"
  }
  info
}

# The description of one model's result. Several models share their level and their scale.
first_part <- function(info) info[["parts"]][[1L]] %||% info

has_all_rows <- function(x) {
  is_intact(x) && identical(x[[table_info(x)$columns[[1L]]]], table_info(x)$labels)
}

# Whether the rows are still those of the original result, in its order and with its numbers.
is_whole <- function(x, edited = edited_columns(x)) has_all_rows(x) && length(edited) == 0L

# The columns that hold values which the result never had. Rows may be picked, sorted or renamed.
# Format versions 1 and 2 kept no values.
edited_columns <- function(x) {
  made <- table_info(x)[["values"]]
  is_in_place <- has_all_rows(x)
  is_kept <- function(name) {
    now <- x[[name]]
    then <- made[[name]]
    if (identical(now, then)) {
      TRUE
    } else if (is_in_place) {
      identical(as.character(now), as.character(then))
    } else {
      all(is.na(now) | now %in% then[then %in% now])
    }
  }
  Filter(Negate(is_kept), intersect(names(made), names(x)))
}

# The table's description, for a method that sets its lines beside the full fit's.
verdict_info <- function(x) {
  info <- intact_info(x)
  edited <- edited_columns(x)
  if (length(edited) > 0L) {
    abort("argument", "%s", word_notes(note("edited", edited)))
  }
  info
}

is_intact <- function(x) {
  info <- table_info(x)
  !is.null(info) && all(info$columns %in% names(x))
}

# The columns that the user has put in.
added_columns <- function(x) {
  if (is_intact(x)) {
    grep(by_term_pattern, setdiff(names(x), table_info(x)$columns), value = TRUE, invert = TRUE)
  }
}

# The table's description, for a method that cannot work without it.
intact_info <- function(x) {
  if (!is_intact(x)) {
    abort(
      "argument",
      "This needs one result with all of its columns, but some have been dropped, or several results
      were joined. Use a result as it was returned, or pick only rows from it."
    )
  }
  table_info(x)
}

plain <- function(x) {
  attr(x, "fulcrum") <- NULL
  class(x) <- "data.frame"
  x
}

#' @export
as.data.frame.fulcrum_table <- function(x, ...) as.data.frame(plain(x), ...)

#' @export
`[.fulcrum_table` <- function(x, ...) {
  part <- NextMethod()
  if (!is.data.frame(part)) {
    return(part)
  }
  attr(part, "fulcrum") <- table_info(x)
  if (is_intact(part)) part else plain(part)
}

# nolint start: object_name_linter. lintr does not know these generics.

# These verbs would leave a plain data frame, which prints every row.
#' @exportS3Method dplyr::select
select.fulcrum_table <- function(.data, ...) with_brief_printing(NextMethod())

#' @exportS3Method dplyr::transmute
transmute.fulcrum_table <- function(.data, ...) with_brief_printing(NextMethod())

# nolint end

with_brief_printing <- function(x) {
  structure(x, class = union(setdiff(class(x), "data.frame"), c("fulcrum_table", "data.frame")))
}

# Rows from several results no longer belong to one fit.
#' @export
rbind.fulcrum_table <- function(...) {
  parts <- lapply(list(...), function(x) if (inherits(x, "fulcrum_table")) plain(x) else x)
  with_brief_printing(do.call(rbind, parts))
}

takes_part <- function(x) !x$status %in% c("excluded", "uninformative", NA)

# An index that is NA, as in `x[x$influence > 1, ]`, gives a row that is of no unit.
without_blank_rows <- function(x) {
  key <- if (is_intact(x) && !is.null(table_info(x)[["unit"]])) x[[table_info(x)$unit]]
  if (anyNA(key)) x[!is.na(key), ] else x
}

is_flagged <- function(x) takes_part(x) & x$status != "ok"

# The values of the units that take part in the fit.
informative_values <- function(x, values) replace(values, !takes_part(x), NA)

# The positions of the `n` largest values.
leading <- function(values, n) utils::head(order(values, decreasing = TRUE, na.last = NA), n)

#' Working with results
#'
#' Every table that fulcrum returns is a data frame, and works with `[`, [merge()], [write.csv()],
#' dplyr and ggplot2. A subset of its rows keeps its methods. A subset that loses columns becomes a
#' plain data frame, though after dplyr's verbs it still prints briefly.
#'
#' A verdict compares each line with the full fit. So if you change the numbers of a result of
#' [leave_out()], [leave_out_test()] or [smallest_reversal()], it prints as a table with no verdict,
#' and `glance()`, `summary()` and `plot()` refuse it. To rescale an estimate, use `exponentiate` or
#' a formula in `terms`. Rows joined by [rbind()] have no verdict either.
#'
#' A result prints on one screen, with its most notable rows first, unless you have put them in an
#' order of your own. Columns that you have added are shown before any others that fit.
#'
#' @param x A result.
#' @param n How many rows to print. `Inf` prints all, and so does the default if there are up to 16.
#' @param label What to name the units by: a column of the data or one that you have added to the
#'   result, as a string or a one-sided formula. A unit's own name stands in brackets where the
#'   column is missing or is shared.
#' @param digits Significant digits to print.
#' @param conf.int,conf.level As in broom. A result that has confidence intervals always gives
#'   them, as `conf_low` and `conf_high`, and `conf.level` changes their level. Intervals that are
#'   not Wald's, such as a profile likelihood's, need a new call with that `level`.
#' @param ... Passed to [print.data.frame()] by `print()`. Otherwise unused; see Arguments in
#'   [fulcrum-package].
#' @return `print()` returns `x`, invisibly. `tidy()` gives the plain data frame, and `glance()` one
#'   row of whatever describes the result as a whole.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- likelihood_displacement(fit)
#' print(d, n = 3)
#' d[d$displacement > 0.5, ]
#' glance(d)
#' @name fulcrum_table
#' @export
print.fulcrum_table <- function(x, n = 10L, digits = 3L, ..., label = NULL) {
  print_table(renamed(x, label), if (!missing(n)) n, digits, ranked_layout(x), ...)
  invisible(x)
}

#' @rdname fulcrum_table
#' @export
glance.fulcrum_table <- function(x, ...) {
  check_method_dots(...)
  info <- verdict_info(x)
  list2DF(c(
    info$glance,
    list(n = nrow(x)),
    if (!is.null(x[["status"]])) list(n_ok = sum(x$status == "ok"))
  ))
}
