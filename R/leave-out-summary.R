#' A table and a paragraph of methods for a paper
#'
#' `summary()` turns a result of [leave_out()] or [leave_out_test()] into the table for a paper's
#' supplement. The fit to all the data comes first, and then each unit that was left out, with its
#' numbers of rows and events. Pass the summary to `knitr::kable()`, or to `as.data.frame()` for any
#' other table maker. Its `methods` are a few sentences that say what was done.
#'
#' Events are counted for binary, Poisson, matched and survival outcomes with one kind of event. A
#' row of weight 0 is not counted. A column `People` is added
#' if a row stands for several, as in a binomial table. Sampling and propensity weights are not
#' applied to the counts, and the heading then says so. Events are not given for a function of the
#' data, or for an outcome that differs between imputations.
#'
#' @param object A result of [leave_out()] or [leave_out_test()].
#' @param n How many units to list for each term. By default all are listed, in their own order.
#'   With `n`, those that overturn the result come first, and then those that change it most.
#' @param term The terms to list. The default is all those of `object`.
#' @param digits The significant digits of the estimates.
#' @param x A summary.
#' @inheritParams fulcrum_table
#' @return A list with the `table` as text, the same lines as `numbers`, the paragraph of `methods`,
#'   and any `notes` that are meant for you and not for the paper. `as.data.frame()` gives the
#'   table, and `tidy()` the numbers.
#' @examples
#' library(survival)
#' fit <- coxph(Surv(tstart, tstop, status) ~ treat + age, cgd, cluster = id)
#' s <- summary(leave_out(fit, "treat", by = ~center, exponentiate = TRUE))
#' s
#' if (requireNamespace("knitr", quietly = TRUE)) knitr::kable(s, caption = s$methods)
#' @export
summary.fulcrum_leave_out <- function(
  object,
  n = NULL,
  digits = 3L,
  ...,
  term = NULL,
  label = NULL
) {
  if (!is_intact(object)) {
    return(summary(plain(object), ...))
  }
  check_method_dots(...)
  object <- without_blank_rows(object)
  check_own_labels(object)
  parts <- if (inherits(object, "fulcrum_leave_out_test")) {
    lapply(test_parts(object, label), as_p_values)
  } else if (inherits(object, "fulcrum_leave_out_models")) {
    model_parts(object, label)
  } else {
    list(renamed(object, label))
  }
  terms <- unique(unlist(lapply(parts, `[[`, "term")))
  if (length(terms) == 0L) {
    abort("argument", "The result has no rows left, so there is nothing to summarize.")
  }
  if (!is.null(term)) {
    terms <- term_names(object, term, terms)
  }
  n <- if (!is.null(n) && !identical(n, Inf)) check_count(n, "n")
  parts <- Filter(function(part) any(terms %in% part$term), parts)
  new_supplement(parts, terms, n, check_count(digits, "digits"))
}

#' @export
summary.fulcrum_leave_out_models <- summary.fulcrum_leave_out

#' @export
summary.fulcrum_leave_out_test <- summary.fulcrum_leave_out

# The counts are found by a unit's name, so each line must still have the name that it was given.
check_own_labels <- function(x) {
  info <- verdict_info(x)
  made <- info[["values"]]
  if (is.null(made) || has_all_rows(x)) {
    return(invisible())
  }
  key <- function(labels, lines) paste(labels, lines[["term"]], lines[["model"]])
  positions <- match(key(x[[info$unit]], x), key(info$labels, made))
  is_own <- function(name) identical(as.character(x[[name]]), as.character(made[[name]][positions]))
  if (!all(vapply(names(made), is_own, NA))) {
    abort(
      "argument",
      "The units of this result were renamed, so their rows and events cannot be looked up. Name
      them with `label`, or rename them afterwards in `as.data.frame(summary(x))`."
    )
  }
}

# What a deletion does to the conclusion, in a few words.
line_remarks <- function(lines, full, info) {
  was_significant <- isTRUE(full$p_value < 1 - info$level)
  remarks <- paste(
    ifelse(lines$flips, turn_words(info), ""),
    ifelse(lines$crosses, if (was_significant) "loses significance" else "gains significance", ""),
    ifelse(
      lines$status %in% c("ok", "uninformative"),
      "",
      word_status(as.character(lines$status), "remark")
    ),
    sep = "; "
  )
  gsub("^(; )+|(; )+$|(; )(?=; )", "", remarks, perl = TRUE)
}

# The numbers of one term: the full fit's line, and then those of the units.
supplement_lines <- function(part, term, n) {
  info <- table_info(part)
  found <- term_lines(part, term)
  lines <- if (is.null(n)) found$lines else utils::head(telling_first(found$lines), n)
  # Format version 2 kept no counts.
  counts <- info[["summary"]]$counts
  units <- lapply(counts$units, `[`, match(lines$unit, unique(info$labels)))
  units <- utils::modifyList(list(size = lines$size), units)
  columns <- if (is.null(info[["kind_of_test"]])) {
    c("estimate", "std_error", "conf_low", "conf_high", "p_value", "df", "first_stage_f")
  } else {
    c("statistic", "df", "denominator_df", "p_value")
  }
  columns <- intersect(columns, names(found$full))
  full <- data.frame(found$full, flips = FALSE, crosses = FALSE)
  list2DF(c(
    list(term = rep(term, nrow(lines) + 1L), left_out = c(NA, lines$unit)),
    Map(function(units, total) c(total, units), units, counts$totals %||% NA),
    Map(c, full[columns], lines[columns]),
    list(remark = c(line_remarks(full, full, info), line_remarks(lines, full, info)))
  ))
}

blank_if_na <- function(text, values) replace(text, is.na(values), "")

# The columns of text for the estimates or the statistics of one term's `lines`.
result_cells <- function(lines, info, heading, digits) {
  if (!is.null(info[["kind_of_test"]])) {
    is_f <- any(is.finite(lines$denominator_df))
    df <- if (is_f) paste0(lines$df, ", ", round(lines$denominator_df, 1L)) else lines$df
    cells <- list(sprintf("%.2f", lines$statistic), as.character(df))
    cells <- lapply(cells, blank_if_na, lines$statistic)
    return(stats::setNames(cells, c(if (is_f) "F" else "Chi-squared", "df")))
  }
  number <- number_format(suppressWarnings(range(lines$estimate, finite = TRUE)), digits)
  limits <- sprintf("%s to %s", number(lines$conf_low), number(lines$conf_high))
  cells <- list(
    blank_if_na(number(lines$estimate), lines$estimate),
    blank_if_na(limits, lines$conf_low)
  )
  stats::setNames(cells, c(heading, fill("%s%% CI", 100 * info$level)))
}

supplement_cells <- function(lines, info, heading, digits) {
  count <- function(name) {
    if (!is.null(lines[[name]])) blank_if_na(with_commas(round(lines[[name]])), lines[[name]])
  }
  counts <- list(count("size"), count("people"), count("events"))
  names(counts) <- c(
    if (identical(deleted_noun(info), "individual")) "People" else "Rows",
    "People",
    if (isTRUE(info[["summary"]]$counts$unweighted)) "Events (unweighted)" else "Events"
  )
  strength <- lines[["first_stage_f"]]
  cells <- c(
    list(Term = unticked(lines$term), "Left out" = c("None", lines$left_out[-1L])),
    counts,
    result_cells(lines, info, heading, digits),
    list(
      p = blank_if_na(format_p(lines$p_value, info$level), lines$p_value),
      "First-stage F" = if (!is.null(strength)) blank_if_na(first_stage_words(strength), strength),
      Remark = lines$remark
    )
  )
  list2DF(Filter(Negate(is.null), cells))
}

# The counts stand before the estimates, and these others after, whichever model has them first.
column_places <- c(
  Model = -7,
  Term = -6,
  "Left out" = -5,
  Rows = -4,
  People = -3,
  Events = -2,
  "Events (unweighted)" = -1,
  df = 1,
  p = 2,
  "First-stage F" = 3,
  Remark = 4
)

new_supplement <- function(parts, terms, n, digits) {
  infos <- lapply(parts, table_info)
  headings <- unique(vapply(infos, estimate_name, "", terms))
  mixed <- if (infos[[1L]]$exponentiate) "exp(estimate)" else "estimate"
  heading <- estimate_title(if (length(headings) == 1L) headings else mixed)
  blocks <- lapply(parts, function(part) {
    lapply(intersect(terms, part$term), supplement_lines, part = part, n = n)
  })
  joined <- function(frames, name, missing) {
    frames <- lapply(frames, function(own) do.call(rbind, own))
    table <- stacked_frames(unname(frames), missing)
    models <- rep(names(parts), vapply(frames, nrow, 1L))
    list2DF(c(if (length(models) > 0L) stats::setNames(list(models), name), table))
  }
  cells <- Map(blocks, infos, f = function(own, info) {
    lapply(own, supplement_cells, info, heading, digits)
  })
  table <- joined(cells, "Model", "")
  is_wanted <- vapply(table, function(column) any(nzchar(column)), NA)
  is_wanted[["Term"]] <- length(terms) > 1L
  table <- table[is_wanted]
  place <- match(names(table), names(column_places))
  table <- table[order(replace(column_places[place], is.na(place), 0))]
  nouns <- unique(vapply(infos, unit_noun, ""))
  if (length(nouns) == 1L) {
    names(table)[names(table) == "Left out"] <- paste(capitalized(nouns), "left out")
  }
  shown <- lapply(blocks, function(own) max(vapply(own, nrow, 1L)) - 1L)
  notes <- lapply(parts, function(part) {
    info <- table_info(part)
    c(
      describe_instruments(part),
      if (is.null(info[["summary"]])) info$notes else info$summary$notes
    )
  })
  structure(
    class = "fulcrum_leave_out_summary",
    list(
      terms = terms,
      table = table,
      numbers = joined(blocks, "model", NA_real_),
      methods = methods_paragraph(parts, shown, !is.null(n)),
      notes = said_once(notes)
    )
  )
}

#' @rdname summary.fulcrum_leave_out
#' @export
print.fulcrum_leave_out_summary <- function(x, n = 60L, ...) {
  shown <- utils::head(x$table, rows_to_print(n, nrow(x$table)))
  if (length(x$terms) == 1L) {
    say("`%s`", x$terms)
  }
  # Letters stand for the remarks, which would not fit on a screen.
  remarks <- setdiff(shown[["Remark"]], "")
  if (length(remarks) > 0L) {
    shown$Remark <- c("", letters)[match(shown$Remark, remarks, 0L) + 1L]
    names(shown)[names(shown) == "Remark"] <- " "
  }
  last <- c("Rows", "People", "Events", "Events (unweighted)", "First-stage F")
  printed <- print_fitted(shown, NULL, ..., wanted = order(match(names(shown), last, 0L)))
  say_omitted(nrow(x$table) - nrow(shown), ncol(shown) - printed)
  write_wrapped(sprintf("%s: %s", letters[seq_along(remarks)], remarks))
  cat("\n")
  say("Methods: %s", x$methods)
  write_wrapped(sprintf("Note: %s", x$notes))
  invisible(x)
}

#' @rdname summary.fulcrum_leave_out
#' @export
as.data.frame.fulcrum_leave_out_summary <- function(x, ...) x$table

#' @rdname summary.fulcrum_leave_out
#' @export
tidy.fulcrum_leave_out_summary <- function(x, ...) {
  check_method_dots(...)
  x$numbers
}
