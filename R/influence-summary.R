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

# For each unit, whether it is past the guide lines; and those lines in words. Without residuals
# there are none, since the leverage may then grow with a poor fit.
guide_lines <- function(x) {
  info <- table_info(x)
  if (!has_residuals(x)) {
    return(NULL)
  }
  is_high <- x$leverage > 2 * typical_leverage(x) | x$status == "not_identified"
  if (info$unit == "row") {
    high <- signif(2 * info$row_leverage, 2L)
    return(list(
      poor = abs(x$std_resid) > 2,
      leveraged = is_high,
      words = fill("|std_resid| > 2; high leverage is over twice the mean (%s)", high)
    ))
  }
  poor <- if (!is.null(x[["expected_chisq"]])) {
    list(x$chisq > 2 * x$expected_chisq, "chisq over twice its expected value")
  } else if (info$chisq_has_reference) {
    list(x$chisq / info$dispersion > stats::qchisq(0.95, x$size), "chisq past its 95% point")
  } else {
    list(x$cbar > 10 * x$leverage, "cbar over 10 times the leverage")
  }
  list(
    poor = poor[[1L]],
    leveraged = is_high,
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

# The positions of the units that one step makes look much less influential than they are.
understated_units <- function(x, exact) {
  unshown <- sprintf("dfbeta_%s", setdiff(change_terms(exact), change_terms(x)))
  which(ranking(exact[!make.unique(names(exact)) %in% unshown]) > 1.25 * ranking(x))
}

#' A one-screen report on an influence table
#'
#' Says which units stand out, why, and which coefficient each one moves. The top few are deleted
#' again exactly and both values are shown, so that a one-step understatement cannot hide.
#'
#' The guide lines are rules of thumb, and the report states them; a model with no residuals has
#' none. A unit that loses a coefficient is ranked by its largest move in the others. To ask whether
#' a value is more than chance would give, use [influence_envelope()].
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
  count <- function(past) if (is.null(past)) NA else sum(past, na.rm = TRUE)
  report <- data.frame(
    unit = labels,
    influence = object$influence[top],
    exact = if (checked) exact$influence else NA_real_[seq_along(top)],
    exact_status = if (checked) exact$status else as_status(NA[seq_along(top)]),
    reason = c("neither", "poor fit", "leverage", "both")[reason[seq_along(top)]],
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
        poor_fit = count(guides$poor),
        high_leverage = count(guides$leveraged)
      ),
      statuses = status_lines(object$status, object[[info$unit]], info$unit),
      notes = info$notes,
      understated = if (checked) labels[understated_units(object[top, ], exact)],
      unchecked = if (inherits(exact, "error")) conditionMessage(exact)
    )
  )
}

# Each leading unit's largest move, or its status if it has none.
describe_moves <- function(top) {
  moves <- sprintf("%s by %+.2f SE", shorten(top$term, 28L), top$change)
  failed <- !is.na(top$exact_status) & top$exact_status != "ok" & !is.finite(top$exact)
  moves[failed] <- sprintf("%s; a term is lost", moves[failed])
  moves[is.na(top$term)] <- ifelse(failed, as.character(top$exact_status), "")[is.na(top$term)]
  moves
}

#' @rdname summary.fulcrum_influence
#' @export
print.fulcrum_influence_summary <- function(x, digits = 3L, ...) {
  top <- x$top
  say(x$title)
  if (!is.null(x$guides)) {
    say(
      "Of %s, %s fit poorly and %s have high leverage.",
      counted(x$counts[["units"]], x$unit),
      x$counts[["poor_fit"]],
      x$counts[["high_leverage"]]
    )
  }
  if (nrow(top) > 0L) {
    moves <- describe_moves(top)
    shown <- data.frame(top[1:3], "stands out for" = top$reason, moves = moves, check.names = FALSE)
    names(shown)[[2L]] <- x$method
    cat("\nInfluence of the leading ", x$unit, "s:\n", sep = "")
    print(
      shown[c(TRUE, TRUE, x$method != "exact", !is.null(x$guides), TRUE)],
      digits = digits,
      row.names = FALSE
    )
    cat("\n")
  }
  # Format version 1 kept no list of them.
  understated <- x[["understated"]] %||% top[[1L]][which(top$exact > 1.25 * top$influence)]
  if (length(understated) > 0L) {
    say("One step understates %s. Use `method = \"exact\"`.", listing(understated, quote = ""))
  }
  if (!is.null(x$unchecked)) {
    say("Not checked by exact deletion. %s", x$unchecked)
  }
  lapply(c(x$statuses, x[["notes"]]), say)
  guides <- if (!is.null(x$guides)) fill("Guide lines: poor fit is %s. ", x$guides)
  say("%sA move is the full fit minus the reduced fit.", guides)
  invisible(x)
}
