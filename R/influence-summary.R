# What each unit's leverage would be if its rows were average ones.
typical_leverage <- function(x) {
  info <- table_info(x)
  if (info$unit == "row") {
    return(rep(info$row_leverage, nrow(x)))
  }
  x[["average_leverage"]] %||% (1 - pmax(1 - x$size * info$row_leverage / info$p, 0)^info$p)
}

# A model with no residuals has no chi-squared statistic either.
has_residuals <- function(x) !is.na(table_info(x)$chisq)

cbar_guide <- function(x) list(x$cbar > 10 * x$leverage, "cbar over 10 times the leverage")

# For each unit, whether it is past the guide lines; and those lines in words.
guide_lines <- function(x) {
  info <- table_info(x)
  if (info$unit == "row") {
    high <- 2 * info$row_leverage
    poor <- if (has_residuals(x)) list(abs(x$std_resid) > 2, "|std_resid| > 2") else cbar_guide(x)
    return(list(
      poor = poor[[1L]],
      leveraged = x$leverage > high,
      words = fill("%s; high leverage is over twice the mean (%s)", poor[[2L]], signif(high, 2L))
    ))
  }
  poor <- if (!is.null(x[["expected_chisq"]])) {
    list(x$chisq > 2 * x$expected_chisq, "chisq over twice its expected value")
  } else if (info$chisq_has_reference) {
    list(x$chisq / info$dispersion > stats::qchisq(0.95, x$size), "chisq past its 95% point")
  } else {
    cbar_guide(x)
  }
  list(
    poor = poor[[1L]],
    leveraged = x$leverage > 2 * typical_leverage(x),
    words = fill("%s; high leverage is over twice the average for the set's size", poor[[2L]])
  )
}

# The coefficient that each unit moves by the most standard errors, and by how many.
largest_moves <- function(x) {
  moves <- change_matrix(x, standardized = TRUE)
  column <- vapply(seq_len(nrow(moves)), function(row) which.max(abs(moves[row, ]))[1L], 1L)
  list(
    term = as.character(colnames(moves))[column],
    by = moves[cbind(seq_len(nrow(moves)), column)]
  )
}

#' A one-screen report on an influence table
#'
#' Says which units stand out, why, and which coefficient each one moves. The top few are deleted
#' again exactly and both values are shown, so that a one-step understatement cannot hide.
#'
#' The guide lines are rules of thumb, and the report states them. To ask whether a value is more
#' than chance would give, use [influence_envelope()].
#'
#' @param object A result of [obs_influence()] or [set_influence()].
#' @param n How many units to report.
#' @param x A summary.
#' @inheritParams fulcrum_table
#' @return A list. Its data frame `top` has, for each leading unit: its label, its `influence`, the
#'   `exact` influence and `exact_status`, the `reason` (poor fit, leverage, both or neither), the
#'   `term` it moves most, and that `change` in standard errors, exact where it could be had.
#' @examples
#' summary(obs_influence(glm(response ~ log(rate) + log(volume), binomial, finney)))
#' @export
summary.fulcrum_influence <- function(object, n = 5L, ...) {
  if (!is_intact(object) || anyDuplicated(object[[table_info(object)$unit]])) {
    return(summary(plain(object), ...))
  }
  check_method_dots(...)
  info <- table_info(object)
  informative <- replace(ranking(object), object$status == "uninformative", NA)
  top <- leading(informative, check_count(n, "n"))
  labels <- object[[info$unit]][top]
  guides <- guide_lines(object)
  exact <- if (length(top) > 0L) {
    tryCatch(redo_influence(object, "exact", labels, table_terms(object)), fulcrum_error = identity)
  }
  checked <- is.data.frame(exact)
  moves <- largest_moves(if (checked) exact else object[top, ])
  reason <- 1L + guides$poor[top] %in% TRUE + 2L * guides$leveraged[top] %in% TRUE
  report <- data.frame(
    unit = labels,
    influence = object$influence[top],
    exact = if (checked) exact$influence else NA_real_[seq_along(top)],
    exact_status = if (checked) exact$status else as_status(NA[seq_along(top)]),
    reason = c("neither", "poor fit", "leverage", "both")[reason],
    term = moves$term,
    change = moves$by
  )
  names(report)[[1L]] <- info$unit
  structure(
    class = "fulcrum_influence_summary",
    list(
      title = info$title,
      method = info$method,
      unit = info$unit,
      top = report,
      guides = guides$words,
      counts = c(
        units = nrow(object),
        poor_fit = sum(guides$poor, na.rm = TRUE),
        high_leverage = sum(guides$leveraged, na.rm = TRUE)
      ),
      statuses = status_lines(object$status, object[[info$unit]], info$unit),
      unchecked = if (inherits(exact, "error")) conditionMessage(exact)
    )
  )
}

#' @rdname summary.fulcrum_influence
#' @export
print.fulcrum_influence_summary <- function(x, digits = 3L, ...) {
  top <- x$top
  say(x$title)
  say(
    "Of %s, %s fit poorly and %s have high leverage.",
    counted(x$counts[["units"]], x$unit),
    x$counts[["poor_fit"]],
    x$counts[["high_leverage"]]
  )
  if (nrow(top) > 0L) {
    moves <- sprintf("%s by %+.2f SE", shorten(top$term, 28L), top$change)
    failed <- !is.na(top$exact_status) & top$exact_status != "ok"
    moves[is.na(top$term)] <- ""
    known <- failed & !is.na(top$term)
    moves[known] <- sprintf("%s (%s)", moves[known], top$exact_status[known])
    moves[failed & !known] <- as.character(top$exact_status[failed & !known])
    shown <- data.frame(top[1:3], "stands out for" = top$reason, moves = moves, check.names = FALSE)
    names(shown)[[2L]] <- x$method
    cat("\nInfluence of the leading ", x$unit, "s:\n", sep = "")
    print(if (x$method == "exact") shown[-3L] else shown, digits = digits, row.names = FALSE)
    cat("\n")
  }
  understated <- top[[1L]][which(top$exact > 1.25 * top$influence)]
  if (length(understated) > 0L) {
    say("One step understates %s. Use `method = \"exact\"`.", listing(understated, quote = ""))
  }
  if (!is.null(x$unchecked)) {
    say("Not checked by exact deletion. %s", x$unchecked)
  }
  lapply(x$statuses, say)
  say("Guide lines: poor fit is %s. A move is the full fit minus the reduced fit.", x$guides)
  invisible(x)
}
