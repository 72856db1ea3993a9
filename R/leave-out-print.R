# Printing the result of `leave_out()`: the verdict first, in sentences or as a table.

# One line for each of many terms.
print_verdicts <- function(x, n, digits) {
  info <- table_info(x)
  verdicts <- glance(x)[term_order(x), ]
  shown <- utils::head(verdicts, n)
  numbers <- Map(
    function(low, high) number_format(c(low, high), digits),
    shown$lowest,
    shown$highest
  )
  written <- function(values) unlist(Map(function(number, value) number(value), numbers, values))
  end <- function(values, units) {
    ifelse(is.na(values), "", sprintf("%s (%s)", written(values), shorten(units, 10L)))
  }
  table <- data.frame(
    term = shown$term,
    all = written(shown$estimate),
    p = format_p_beside(shown$p_value, info$level),
    lowest = end(shown$lowest, shown$lowest_unit),
    highest = end(shown$highest, shown$highest_unit),
    flips = shown$sign_changes,
    crosses = shown$level_crossings,
    lost = shown$unanswered
  )
  print(table[c(rep(TRUE, 7L), any(table$lost > 0L))], row.names = FALSE)
  if (nrow(shown) < nrow(verdicts)) {
    say("... and %s; `glance()` shows all.", counted(nrow(verdicts) - nrow(shown), "more term"))
  }
  say(
    "Each %s with all the data, and at its extremes without the %s in brackets. The counts are of
    deletions that change its direction (flips), take its p-value across %s (crosses)%s.",
    estimate_name(info, shown$term),
    info$unit_name,
    signif(1 - info$level, 6L),
    if (any(table$lost > 0L)) ", or leave no answer (lost)" else ""
  )
  for (term in utils::head(
    verdicts$term[which(verdicts$sign_changes + verdicts$level_crossings > 0L)],
    3L
  )) {
    found <- term_lines(x, term)
    number <- number_format(range(found$lines$estimate, na.rm = TRUE), digits)
    sentences <- c(
      if (any(found$lines$flips)) describe_direction(info, found$lines, number),
      if (any(found$lines$crosses)) describe_significance(info, found$full, found$lines)
    )
    say("`%s`: %s", term, paste(sentences, collapse = " "))
  }
}

print_leading_lines <- function(x, n, digits, ...) {
  info <- table_info(x)
  lines <- term_lines(x, info$full$term)$lines
  lines <- lines[order(-(lines$flips | lines$crosses), !is.na(lines$change), -abs(lines$change)), ]
  columns <- c(
    info$unit,
    if (info$unit == "set") "size",
    "estimate",
    "std_error",
    "conf_low",
    "conf_high",
    "p_value"
  )
  shown <- utils::head(lines, n)[c(columns, if (anyNA(lines$p_value)) "status")]
  shown[[1L]] <- shorten(shown[[1L]], 20L)
  shown$p_value <- format_p_beside(shown$p_value, info$level)
  print(shown, digits = digits, row.names = FALSE, ...)
  if (nrow(shown) < nrow(lines)) {
    say("... and %s; `as.data.frame()` shows all.", counted(nrow(lines) - nrow(shown), "more row"))
  }
}

#' @export
print.fulcrum_leave_out <- function(x, n = 10L, digits = 3L, ...) {
  if (!is_whole(x)) {
    return(NextMethod())
  }
  info <- table_info(x)
  n <- if (identical(n, Inf)) nrow(x) else check_count(n, "n")
  terms <- info$full$term
  if (length(terms) > 3L) {
    print_verdicts(x, n, digits)
  }
  for (term in if (length(terms) <= 3L) terms) {
    sentences <- describe_term(x, term, digits)
    say(sentences[[1L]])
    writeLines(strwrap(sentences[-1L], getOption("width"), indent = 2L, exdent = 4L))
  }
  cat("\n")
  if (length(terms) == 1L) {
    print_leading_lines(x, n, digits, ...)
  }
  say(
    "From the %s and %s: %s of one %s.",
    info$model,
    if (startsWith(info$variance, "its")) info$variance else paste("the", info$variance),
    counted(sum(x$status != "excluded") / length(terms), "deletion"),
    info$unit_name
  )
  lapply(info$notes, say)
  invisible(x)
}
