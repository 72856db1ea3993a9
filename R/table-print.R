# Printing a result on one screen: its worst rows, and the columns that matter most.

# The lines of a screen that a table may take.
screen_lines <- 16L

# The most characters of text in one cell.
widest_cell <- 30L

# Wraps sentences, but never inside "p = 0.05" or `method = "exact"`.
write_wrapped <- function(text, indent = 0L) {
  joined <- gsub(" ([=<>]) ", "^\\1^", text)
  lines <- strwrap(joined, getOption("width"), indent, indent + 2L)
  writeLines(gsub("\\^([=<>])\\^", " \\1 ", lines))
}

say <- function(...) write_wrapped(fill(...))

# One line for each status other than "ok", naming a few of its units.
status_lines <- function(status, labels, noun) {
  present <- setdiff(statuses[tabulate(status, length(statuses)) > 0L], "ok")
  vapply(
    present,
    function(name) {
      units <- unique(labels[which(status == name)])
      shown <- shorten(utils::head(units, 8L), widest_cell)
      most <- sum(cumsum(nchar(shown, "width") + 2L) <= 90L)
      listed <- listing(replace(units, seq_along(shown), shown), most, "")
      fill("Status `%s` for %s: %s", name, counted_units(length(units), noun), listed)
    },
    "",
    USE.NAMES = FALSE
  )
}

# How many times a table with columns of these widths is wrapped.
block_count <- function(widths) {
  used <- 0
  count <- 1L
  for (width in widths) {
    if (used > 0 && used + width >= getOption("width")) {
      count <- count + 1L
      used <- 0
    }
    used <- used + width
  }
  count
}

# Prints as many columns as fit in so many `blocks`, taking them in the order `wanted`. Returns the
# number that were printed.
print_fitted <- function(table, digits, ..., wanted = seq_along(table), blocks = 1L) {
  headings <- shorten(names(table), widest_cell)
  cells <- lapply(wanted, function(column) {
    values <- table[[column]]
    if (is.character(values) || is.factor(values)) {
      shorten(as.character(values), widest_cell)
    } else {
      format.data.frame(table[column], digits = digits)[[1L]]
    }
  })
  widths <- 1 +
    pmax(
      nchar(headings[wanted], "width"),
      vapply(
        cells,
        function(text) max(0L, nchar(unlist(text), "width"), 4L * anyNA(text)) * NCOL(text),
        1
      )
    )
  kept <- integer()
  for (candidate in seq_along(wanted)) {
    trial <- c(kept, candidate)[order(wanted[c(kept, candidate)])]
    if (block_count(widths[trial]) <= blocks) {
      kept <- trial
    }
  }
  shown <- table[wanted[kept]]
  shown[] <- cells[kept]
  names(shown) <- headings[wanted[kept]]
  do.call(print, c(list(shown), utils::modifyList(list(row.names = FALSE), list(...))))
  length(kept)
}

say_omitted <- function(rows, columns = 0L) {
  more <- c(
    if (rows > 0L) counted(rows, "more row"),
    if (columns > 0L) counted(columns, "more column")
  )
  if (length(more) > 0L) {
    say("... and %s; `as.data.frame()` shows all.", paste(more, collapse = " and "))
  }
}

# Unless the user asks for `n`, a table that fits on a screen is printed whole.
rows_to_print <- function(n, available) {
  if (is.null(n)) {
    return(if (available <= screen_lines) available else 10L)
  }
  if (identical(n, Inf)) available else min(available, check_count(n, "n"))
}

# Whether the user has left the rows in the order that they came in.
is_in_order <- function(x) {
  info <- table_info(x)
  isFALSE(is.unsorted(match(x[[info$columns[[1L]]]], info$labels), na.rm = TRUE))
}

# The positions of the columns to print for the rows `shown`, in order of preference.
wanted_columns <- function(x, shown, preferred, is_as_made) {
  is_ordinary <- all(x[["status"]][shown] %in% "ok")
  keys <- c(table_info(x)$columns[1L], added_columns(x), if (!is_ordinary) "status")
  rest <- if (!is_as_made || is.null(preferred)) names(x)
  setdiff(match(c(keys, preferred, rest), make.unique(names(x))), NA)
}

level_of <- function(info) {
  info <- first_part(info)
  info[["level"]] %||% info[["glance"]]$level %||% 0.95
}

# `layout` has the names of the `columns` to print, in order of preference, and the `order` of any
# rows that come first, with the `heading` that says so. A `prefix` is cut from the names.
print_table <- function(x, n, digits, layout, ...) {
  info <- if (is_intact(x)) table_info(x)
  edited <- edited_columns(x)
  is_as_made <- is_whole(x, edited)
  is_ranked <- !is.null(info) && length(layout[["order"]]) > 0L && (is_as_made || is_in_order(x))
  count <- rows_to_print(n, nrow(x))
  shown <- utils::head(
    union(utils::head(if (is_ranked) layout$order, count), seq_len(count)),
    count
  )
  lapply(c(info$title, if (is_ranked && nrow(x) > 1L) layout$heading), say)
  # Someone who cuts out a few rows wants to see all of them.
  blocks <- if (is_as_made) 1L else max(1L, screen_lines %/% (length(shown) + 1L))
  wanted <- wanted_columns(x, shown, layout$columns, is_as_made)
  table <- plain(x)[shown, , drop = FALSE]
  p_values <- setdiff(intersect("p_value", names(info[["values"]])), edited)
  table[p_values] <- lapply(table[p_values], format_p, level_of(info))
  names(table)[names(table) %in% info[["unit"]]] <- info[["label_heading"]] %||% info[["unit"]]
  names(table) <- sub(paste0("^", layout$prefix), "", names(table))
  printed <- print_fitted(table, digits, ..., wanted = wanted, blocks = blocks)
  say_omitted(nrow(x) - length(shown), ncol(x) - printed)
  if (!is.null(info[["unit"]])) {
    lapply(status_lines(x$status, x[[info$unit]], deleted_noun(info)), say)
  }
  lapply(c(info$notes, if (length(edited) > 0L) word_notes(note("edited", edited))), say)
}

# The layout of a result that is ranked by the size of one of its columns.
ranked_layout <- function(x, column = table_info(x)[["rank_by"]]) {
  if (is_intact(x) && !is.null(column)) {
    list(
      columns = c(column, names(x)),
      order = leading(abs(x[[column]]), Inf),
      heading = fill("Largest `%s` first:", column)
    )
  }
}
