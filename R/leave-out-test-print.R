# The verdict and the plot of `leave_out_test()`. Both are those of `leave_out()`, for a result
# whose estimate is the p-value.

as_p_values <- function(x) {
  info <- verdict_info(x)
  as_lines <- function(lines) {
    lines[c("term", "estimate", "change")] <- list(
      info$full$term,
      lines$p_value,
      log(info$full$p_value / lines$p_value)
    )
    lines[c("std_error", "conf_low", "conf_high")] <- NA_real_
    lines
  }
  info$full <- as_lines(info$full)
  info$values <- NULL
  info[c("is_statistic", "is_p_value", "exponentiate", "test")] <- list(
    TRUE,
    TRUE,
    TRUE,
    list(null = 1 - info$level)
  )
  structure(
    as_lines(plain(x)),
    class = c("fulcrum_leave_out", "fulcrum_table", "data.frame"),
    fulcrum = info
  )
}

# The result of each model, or the one result.
test_parts <- function(x, label = NULL) {
  if (is.null(intact_info(x)[["parts"]])) {
    list(renamed(x, label))
  } else {
    model_parts(x, label, "leave_out_test")
  }
}

#' @export
glance.fulcrum_leave_out_test <- function(x, ...) {
  check_method_dots(...)
  one <- function(part) {
    full <- table_info(part)$full
    verdict <- term_verdict(as_p_values(part), full$term)
    ends <- c(
      "lowest",
      "lowest_unit",
      "highest",
      "highest_unit",
      "level_crossings",
      "unanswered",
      "n"
    )
    data.frame(
      full,
      verdict[ends],
      test = table_info(part)$kind_of_test,
      route = table_info(part)$route
    )
  }
  parts <- test_parts(x)
  verdicts <- do.call(rbind, unname(lapply(parts, one)))
  verdicts$model <- names(parts)
  verdicts
}

describe_joint_test <- function(x, digits) {
  info <- table_info(x)
  full <- info$full
  lead <- fill(
    "`%s`, by %s%s",
    full$term,
    test_names[[info$kind_of_test]],
    if (info$null != 0) fill(" of the value %s", format(info$null))
  )
  if (is.na(full$p_value)) {
    return(fill("%s, has no result in the full fit (%s).", lead, full$status))
  }
  is_f <- is.finite(full$denominator_df)
  shown <- as_p_values(x)
  lines <- term_lines(shown, full$term)$lines
  fewer <- lines$unit[which(lines$df < full$df)]
  c(
    fill(
      "%s: %s = %s on %s degree%s of freedom, %s.",
      lead,
      if (is_f) "F" else "chi-squared",
      format(full$statistic, digits = digits),
      paste(
        c(full$df, if (is_f) format(round(full$denominator_df, 1L), big.mark = ",")),
        collapse = " and "
      ),
      if (is_f || full$df > 1) "s",
      p_phrase(full$p_value, info$level)
    ),
    describe_significance(info, full, lines),
    if (length(fewer) > 0L) {
      fill("Fewer terms are left to test without %s.", units_phrase(info, fewer))
    },
    describe_unconverged(info, lines),
    describe_unanswered(info, lines)
  )
}

# The units that come nearest to overturning the test are first.
print_joint_lines <- function(x, n, digits, ...) {
  info <- table_info(x)
  lines <- plain(x)[x$status != "excluded", ]
  side <- if (isTRUE(info$full$p_value < 1 - info$level)) -1 else 1
  shown <- utils::head(lines[order(side * lines$p_value), ], n)
  shown <- shown[c(
    info$unit,
    if (info$unit == "set") "size",
    "statistic",
    "df",
    "p_value",
    if (anyNA(shown$p_value)) "status"
  )]
  names(shown)[[1L]] <- unit_heading(info)
  shown$p_value <- format_p(shown$p_value, info$level)
  cat("\n")
  say_omitted(nrow(lines) - nrow(shown), ncol(shown) - print_fitted(shown, digits, ...))
}

#' @export
print.fulcrum_leave_out_test <- function(x, n = 10L, digits = 3L, ..., label = NULL) {
  if (!is_whole(x) || length(added_columns(x)) > 0L) {
    return(NextMethod())
  }
  parts <- test_parts(x, label)
  if (!is.null(names(parts))) {
    verdicts <- glance(x)
    say(paste(
      describe_across(verdicts, table_info(parts[[1L]]), has_direction = FALSE),
      collapse = " "
    ))
  }
  for (k in seq_along(parts)) {
    sentences <- describe_joint_test(parts[[k]], digits)
    say(
      "%s%s",
      if (!is.null(names(parts))) fill("In model `%s`, ", names(parts)[[k]]),
      sentences[[1L]]
    )
    write_wrapped(sentences[-1L], 2L)
  }
  if (is.null(names(parts))) {
    print_joint_lines(parts[[1L]], if (missing(n)) 10L else rows_to_print(n, nrow(x)), digits, ...)
  }
  say_sources(parts)
  invisible(x)
}

#' @rdname leave_out_test
#' @param x A result of `leave_out_test()`.
#' @param n The most units to name. By default as many as fit, up to 30.
#' @param label What to name the units by; see [fulcrum_table].
#' @export
plot.fulcrum_leave_out_test <- function(x, n = NULL, ..., label = NULL) {
  check_plottable(x)
  parts <- lapply(test_parts(x, label), as_p_values)
  n <- if (!is.null(n)) max(2L, check_count(n, "n"))
  term <- table_info(parts[[1L]])$full$term
  panel <- function(user) {
    if (is.null(names(parts))) {
      draw_forest(term_lines(parts[[1L]], term), table_info(parts[[1L]]), n, NULL, user)
    } else {
      draw_across(parts, NULL, n, NULL, user)
    }
  }
  draw_pages(list(panel), list(...))
  invisible(x)
}
