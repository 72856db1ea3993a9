#' A one-screen report on an influence table
#'
#' Says which units stand out, why, and what the fit would be without each. One step can understate
#' an influence, so the leading units are also deleted exactly, and both values are shown.
#' `as.data.frame()` gives the report's table, which `knitr::kable()` takes too.
#'
#' @section How large an influence matters:
#' `influence` is about how far the estimate moves without the unit, in standard errors, in the
#' direction in which it moves most. With `term`, the report gives the move of that term instead.
#' The report says whether those standard errors are model-based or robust.
#' Under 0.5 is small beside the uncertainty that you already report, and over 1 is large. But a
#' p-value of 0.04 crosses 0.05 on a move of 0.1. So ask [leave_out()] whether a conclusion changes,
#' and [influence_envelope()] whether a value is more than chance would give.
#'
#' @section Guide lines:
#' A unit is influential because it fits poorly, or has leverage, or some of each. The report and
#' [the plots][plot.fulcrum_influence] use the same two thresholds, which are rules of thumb.
#'
#' | unit | fits poorly if this is over 2 |
#' |---|---|
#' | a row | the size of `std_resid` |
#' | a matched set, or part of one | `chisq` over `expected_chisq`, or over 1 if that is more |
#' | any other group | its misfit, as a normal deviate |
#'
#' A group's misfit is the greater of two: the scatter of its rows, from `chisq`, and how far they
#' disagree with the rest about the coefficients, from `cbar` and `leverage`. The threshold is a
#' little lower if the dispersion is estimated from few rows. It is raised if too many units would
#' pass it, as when events are rare or counts are overdispersed: that is, more than five, and more
#' than a tenth of the units whose misfit has that sign. A row whose residual is under 1 before it
#' is standardized never fits poorly.
#'
#' Leverage is high over twice its mean, or over halfway from its mean to 1 if that is less.
#' This threshold too is raised if more than five units, and more than a fifth, would pass it.
#'
#' | reason | meaning |
#' |---|---|
#' | poor fit, leverage, both | past one threshold, or both |
#' | size | a group whose leverage is mostly that of having many rows |
#' | its own term | a group that has a coefficient to itself, and shows no other cause |
#' | differs from the rest | a large move with no other cause, if most groups have their own term |
#' | some misfit, some leverage | past neither threshold, but above the average |
#' | nothing unusual | at or below the average in both |
#'
#' A model with no residuals has no guide lines and no reasons. A unit that loses a coefficient has
#' no `influence`, so its largest move in the other coefficients is shown instead. If no coefficient
#' can be estimated without a unit, that unit is listed first.
#'
#' @param object A result of [obs_influence()] or [set_influence()].
#' @param n How many units to report.
#' @param x A summary.
#' @param term What to report on, given as `terms` is in [leave_out()]: usually one coefficient.
#'   Units are then ranked by how far they move it. The default is the `terms` that the table was
#'   made for, or else the whole estimate.
#' @inheritParams fulcrum_table
#' @return A list. Its data frame `top` has, for each leading unit: its name, its `influence`, the
#'   `exact` influence and `exact_status`, the `reason`, the `term` it moves most, and that `change`
#'   (the full fit less the reduced one) in standard errors, exact where it could be had.
#'
#'   `as.data.frame()` and `tidy()` give what is printed: the unit and any `label`; its `influence`
#'   and the `exact` one, on the terms reported; the `reason`; and for the `term` that it moves
#'   most, the `estimate`, the estimate `without` the unit, the `move` in standard errors, which is
#'   positive for a rise, and its `status`. There an intercept is chosen only if it moves twice as
#'   far as any slope.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- obs_influence(fit)
#' summary(d)
#' as.data.frame(summary(d, n = 3, term = "log(rate)"))
#' @export
summary.fulcrum_influence <- function(object, n = 5L, ..., term = NULL, label = NULL) {
  if (!is_intact(object) || anyDuplicated(object[[table_info(object)$unit]], NA)) {
    if (!is.null(term %||% label)) {
      abort("argument", "`term` and `label` need the result's own columns, and each unit once.")
    }
    return(summary(plain(object), ...))
  }
  check_method_dots(...)
  x <- focused(object, term)
  info <- table_info(x)
  names <- unit_names(x, label)
  is_labelled <- !is.null(label %||% info[["row_labels"]])
  n <- check_count(n, "n")
  void <- void_reason(x)
  ranks <- ranking(x)
  top <- utils::head(worst_first(x, n, ranks), if (is.null(void)) n else 0L)
  ranks <- ranks[top]
  leaders <- x[top, ]
  check <- checked_exactly(leaders)
  guides <- if (is.null(void)) guide_lines(x)
  count <- function(past) if (is.null(past)) NA else sum(past)
  reasons <- influence_reasons(leaders)
  structure(
    class = "fulcrum_influence_summary",
    list(
      title = info$title,
      method = info$method,
      unit = info$unit,
      unit_name = unit_noun(info),
      heading = if (!is.null(label)) label_heading(label),
      focus = info[["focus"]],
      error_kinds = info[["error_kinds"]],
      top = top_table(leaders, check$exact, reasons),
      leaders = leader_table(leaders, check$exact, ranks, reasons, if (is_labelled) names[top]),
      guides = guides$words,
      counts = c(
        units = sum(takes_part(x)),
        poor_fit = count(guides$poor),
        high_leverage = count(guides$leveraged)
      ),
      own_terms = sum(info$unit == "set" & x$status == "not_identified"),
      whole = if (nrow(x) < length(info$labels)) length(info$labels),
      void = void,
      statuses = if (is.null(void)) {
        status <- statuses_for(x, focus_of(x))
        # The counts say how many groups have a term of their own.
        is_usual <- isTRUE(info$guides[["has_own_terms"]]) & status == "not_identified"
        status_lines(replace(status, is_usual & !is.na(ranking(x)), "ok"), names, unit_noun(info))
      },
      notes = info$notes,
      understated = names[top][understated_units(leaders, check$exact, ranks)],
      unchecked = check$failure
    )
  )
}

# The units of `x` by `exact` deletion, or else the `failure` that prevented it.
checked_exactly <- function(x) {
  if (nrow(x) == 0L) {
    return(list())
  }
  tryCatch(
    list(exact = redo_influence(x, "exact", terms = focus_of(x) %||% table_terms(x))),
    fulcrum_error = function(error) list(failure = conditionMessage(error))
  )
}

# The positions of the units that one step makes look much less influential than they are.
understated_units <- function(x, exact, ranks) {
  if (is.null(exact)) {
    return(integer())
  }
  unshown <- sprintf("dfbeta_%s", setdiff(change_terms(exact), change_terms(x)))
  which(ranking(exact[!make.unique(names(exact)) %in% unshown], focus_of(x)) > 1.25 * ranks)
}

# For each row of `sizes`, its position and that of its largest value, or NA.
largest_cells <- function(sizes) {
  rows <- seq_len(nrow(sizes))
  cbind(rows, vapply(rows, function(row) which.max(sizes[row, ])[1L], 1L))
}

top_table <- function(x, exact, reasons) {
  best <- exact %||% x
  changes <- change_matrix(best, standardized = TRUE, reported_terms(best, focus_of(x)))
  largest <- largest_cells(abs(changes))
  unknown <- rep(NA_real_, nrow(x))
  data.frame(
    plain(x)[table_info(x)$unit],
    influence = x$influence,
    exact = exact$influence %||% unknown,
    exact_status = exact$status %||% as_status(unknown),
    reason = reasons,
    term = as.character(colnames(changes))[largest[, 2L]],
    change = changes[largest],
    row.names = NULL
  )
}

spelled_out <- function(reasons) sub("^both$", "poor fit and leverage", reasons)

leader_table <- function(x, exact, ranks, reasons, labels) {
  best <- exact %||% x
  terms <- reported_terms(best, focus_of(x))
  sizes <- move_sizes(best, terms)
  largest <- largest_cells(pmin(sizes, 1e300) * rep(1 + are_slopes(x, terms), each = nrow(x)))
  # A unit that leaves no term with a number is reported by the first slope.
  largest[is.na(largest[, 2L]), 2L] <- order(!are_slopes(x, terms))[1L]
  term <- terms[largest[, 2L]]
  estimate <- unname(table_info(best)$coefficients[match(term, table_terms(best))])
  change <- change_matrix(best, terms = terms)[largest]
  status <- term_statuses(best, terms)[largest]
  columns <- list(
    label = labels,
    influence = if (is.null(focus_of(x))) ifelse(is.na(x$influence), ranks, x$influence) else ranks,
    exact = if (is.null(exact)) rep(NA_real_, nrow(x)) else ranking(exact, focus_of(x)),
    reason = spelled_out(reasons),
    term = term,
    estimate = estimate,
    without = estimate - change,
    move = -change / std_errors_of(best, term),
    status = as_status(ifelse(is.na(status), as.character(best$status), status))
  )
  list2DF(c(unclass(x)[table_info(x)$unit], Filter(Negate(is.null), columns)))
}

#' @rdname summary.fulcrum_influence
#' @export
as.data.frame.fulcrum_influence_summary <- function(x, ...) {
  top <- x$top
  # Format version 1 kept no estimates.
  x[["leaders"]] %||%
    data.frame(
      top[c(x$unit, "influence", "exact")],
      reason = spelled_out(top$reason),
      term = top$term,
      estimate = NA_real_ * top$change,
      without = NA_real_ * top$change,
      move = -top$change,
      status = replace(top$exact_status, !is.na(top$change), "ok")
    )
}

#' @rdname summary.fulcrum_influence
#' @export
tidy.fulcrum_influence_summary <- function(x, ...) {
  check_method_dots(...)
  as.data.frame(x)
}
