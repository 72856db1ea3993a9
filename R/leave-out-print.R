# Printing the result of `leave_out()`: the verdict first, in sentences or as a table.

# A line for each of the verdicts that are `shown`. `first` is a list of the column that names them,
# whose names are shortened so that they differ from all the `others`, as are the `units`.
print_verdict_table <- function(shown, first, others, units, level, digits) {
  numbers <- Map(
    function(low, high) number_format(c(low, high), digits),
    shown$lowest,
    shown$highest
  )
  written <- function(values) unlist(Map(function(number, value) number(value), numbers, values))
  table_with <- function(most) {
    end <- function(values, names) {
      ifelse(is.na(values), "", sprintf("%s (%s)", written(values), shorten(names, most, units)))
    }
    table <- data.frame(
      first,
      all = written(shown$estimate),
      p = format_p(shown$p_value, level),
      lowest = end(shown$lowest, shown$lowest_unit),
      highest = end(shown$highest, shown$highest_unit),
      flips = shown$sign_changes,
      crosses = shown$level_crossings,
      lost = shown$unanswered
    )
    table[c(rep(TRUE, 7L), any(table$lost > 0L))]
  }
  widths_of <- function(table) {
    widest <- function(cells) max(nchar(cells), 2L, na.rm = TRUE)
    pmax(nchar(names(table)), vapply(table, widest, 1L)) + 1L
  }
  # The units' names are cut only as far as it takes to fit.
  fits <- function(most) sum(widths_of(table_with(most))) < getOption("width")
  table <- table_with(Find(fits, c(18L, 14L, 12L)) %||% 10L)
  room <- max(12L, getOption("width") - sum(widths_of(table)[-1L]) - 2L)
  table[[1L]] <- shorten(table[[1L]], room, others)
  wanted <- c(names(first), "flips", "crosses", "lost", "lowest", "highest", "all", "p")
  print_fitted(table, digits, wanted = setdiff(match(wanted, names(table)), NA))
}

say_verdict_key <- function(estimate, unit, level, has_lost) {
  say(
    "`all` is the %s with all the data. `lowest` and `highest` are its extremes, without the %s in
    brackets. `flips` counts the deletions that change its direction, and `crosses` those that take
    its p-value across %s.%s",
    estimate,
    unit,
    signif(1 - level, 6L),
    if (has_lost) " `lost` counts those that leave no answer."
  )
}

# Names the deletions that overturn a term, if there are any, under a `heading`.
say_overturned <- function(x, term, heading, digits) {
  info <- table_info(x)
  found <- term_lines(x, term)
  if (any(found$lines$flips | found$lines$crosses)) {
    number <- number_format(range(found$lines$estimate, na.rm = TRUE), digits)
    sentences <- c(
      if (any(found$lines$flips)) describe_direction(info, found$lines, number),
      if (any(found$lines$crosses)) describe_significance(info, found$full, found$lines)
    )
    say("`%s`: %s", heading, paste(sentences, collapse = " "))
  }
}

# One line for each of many terms.
print_verdicts <- function(x, n, digits) {
  info <- table_info(x)
  verdicts <- glance(x)[term_order(x), ]
  shown <- utils::head(verdicts, n)
  print_verdict_table(shown, shown["term"], verdicts$term, x[[info$unit]], info$level, digits)
  if (nrow(shown) < nrow(verdicts)) {
    say("... and %s; `glance()` shows all.", counted(nrow(verdicts) - nrow(shown), "more term"))
  }
  name <- estimate_name(info, shown$term)
  say_verdict_key(name, info$unit_name, info$level, any(shown$unanswered > 0L))
  overturned <- verdicts$term[which(verdicts$sign_changes + verdicts$level_crossings > 0L)]
  for (term in utils::head(overturned, 3L)) {
    say_overturned(x, term, term, digits)
  }
}

print_leading_lines <- function(x, n, digits, ...) {
  info <- table_info(x)
  lines <- telling_first(term_lines(x, info$full$term)$lines)
  columns <- c(
    info$unit,
    if (info$unit == "set") "size",
    "estimate",
    "std_error",
    "conf_low",
    "conf_high",
    "p_value"
  )
  shown <- utils::head(lines, n)[c(columns, if (any(is_unanswered(lines))) "status")]
  names(shown)[[1L]] <- unit_heading(info)
  is_blank <- vapply(lines[names(lines) %in% columns], function(x) all(is.na(x)), NA)
  shown$p_value <- format_p(shown$p_value, info$level)
  # A function of the data may give no standard errors, limits or tests.
  if (!any(is_unanswered(lines))) {
    shown[names(which(is_blank))] <- NULL
  }
  first <- c(names(shown)[[1L]], "estimate", "p_value", "status", "conf_low", "conf_high")
  wanted <- union(match(first, names(shown), 0L), seq_along(shown))
  printed <- print_fitted(shown, digits, ..., wanted = wanted[wanted > 0L])
  say_omitted(nrow(lines) - nrow(shown), ncol(shown) - printed)
}

# The result for some of its terms, as if it had been made for those.
with_terms <- function(x, term) {
  if (is.null(term)) {
    return(x)
  }
  info <- intact_info(x)
  terms <- term_names(x, term, info$full$term)
  part <- x[x$term %in% terms, ]
  is_kept <- rep_len(info$full$term %in% terms, length(info$labels))
  info$labels <- info$labels[is_kept]
  info$values <- if (!is.null(info[["values"]])) lapply(info$values, `[`, is_kept)
  info$full <- info$full[info$full$term %in% terms, ]
  structure(part, fulcrum = info)
}

#' @export
print.fulcrum_leave_out <- function(x, n = 10L, digits = 3L, ..., term = NULL, label = NULL) {
  shown <- renamed(with_terms(x, term), label)
  if (is_whole(shown) && length(added_columns(shown)) == 0L) {
    print_verdict(shown, if (!missing(n)) n, digits, ...)
  } else {
    layout <- if (is_intact(shown) && length(edited_columns(shown)) == 0L) {
      full <- table_info(shown)$full
      list(
        columns = c("term", "estimate", "p_value", "conf_low", "conf_high", names(shown)),
        order = leading(abs(shown$change) / full$std_error[match(shown$term, full$term)], Inf),
        heading = "Largest `change`, relative to its term's standard error, first:"
      )
    }
    print_table(shown, if (!missing(n)) n, digits, layout, ...)
  }
  invisible(x)
}

print_verdict <- function(x, n, digits, ...) {
  info <- table_info(x)
  terms <- info$full$term
  n <- if (is.null(n)) 10L else rows_to_print(n, nrow(x))
  if (length(terms) > 3L) {
    print_verdicts(x, n, digits)
  }
  for (term in if (length(terms) <= 3L) terms) {
    sentences <- describe_term(x, term, digits)
    say(sentences[[1L]])
    write_wrapped(sentences[-1L], 2L)
  }
  if (length(terms) <= 3L) {
    cat("\n")
  }
  if (length(terms) == 1L) {
    print_leading_lines(x, n, digits, ...)
  }
  lapply(c(describe_instruments(x), describe_source(x), info$notes), say)
}

# What was fitted, what was deleted, and how it was tested.
describe_source <- function(x) {
  info <- table_info(x)
  fill(
    "From the %s%s: %s of one %s. %s",
    info$model,
    if (!is.null(info[["variance"]])) paste(" and", variance_phrase(info$variance)),
    counted(sum(x$status != "excluded") / nrow(info$full), "deletion"),
    deleted_noun(info),
    test_sentence(info[["test"]], info$full[["df"]], x[["df"]])
  )
}
