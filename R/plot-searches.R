#' Plots of searches and envelopes
#'
#' @description
#' `plot()` draws the result of each of these functions:
#'
#' * [influential_sets()]: the influence of each combination, beside the sum of its
#'   members' separate influences. The gap between the two shows how much the members mask each
#'   other.
#' * [influence_envelope()]: the observed values in order of size, against the band from the
#'   simulations. Values above the band are marked. The ranks are on a log scale, which spreads out
#'   the largest values.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result of one of the functions above.
#' @return `x`, invisibly.
#' @seealso [plot.fulcrum_reversal()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' plot(influential_sets(fit))
#' plot(influence_envelope(lm(stack.loss ~ ., stackloss), seed = 1))
#' @name plot-searches
#' @export
plot.fulcrum_sets <- function(x, label = 10L, ...) {
  info <- check_plottable(x)
  panel <- labelling(x, label, own = x$members)
  if (is_column_label(label) || label > 0) {
    panel$count <- nrow(x)
  }
  panel$names <- gsub(",", ", ", panel$names, fixed = TRUE)
  panel[c("noun", "measure", "priority")] <- list(
    "combination",
    "Influence (SEs)",
    -seq_len(nrow(x))
  )
  panel$caption <- if (!is.null(info[["followed"]])) toString(info$followed)
  panel$guides <- influence_guides
  # The sum is found from `masking`, which an infinite influence leaves unknown.
  sums <- x$influence / x$masking
  parts <- structure(list(status = x$status), explained = which(is.na(sums)))
  tables <- list(together = x, "sum of members" = parts)
  draw_by_unit(tables, list(x$influence, sums), panel, list(...))
  invisible(x)
}

#' @rdname plot-searches
#' @export
plot.fulcrum_envelope <- function(x, label = 3L, ...) {
  info <- check_plottable(x)
  units <- labelling(x, label)
  order <- order(informative_values(x, x$observed), x$upper, decreasing = TRUE)
  ordered <- plain(x)[order, ]
  ranks <- replace(seq_along(order), is.na(ordered$observed), NA)
  # The band is smooth in the middle, so a long one is drawn through fewer points there.
  kept <- which(is.finite(ordered$upper) & !duplicated(round(500 * log(ranks))))
  band <- function(...) {
    graphics::polygon(c(kept, rev(kept)), c(ordered$lower[kept], rev(ordered$upper[kept])), ...)
  }
  is_above <- (ordered$observed > ordered$upper) %in% TRUE
  panel <- list(
    axes = list(
      xlab = "Rank, from the largest",
      ylab = info$glance$measure,
      log = "x",
      xlim = c(max(ranks, 2L, na.rm = TRUE), 0.8),
      xaxt = "n"
    ),
    caption = fill("Observed, and the %s%% band by chance", 100 * info$glance$level),
    include = list(y = c(0, ordered$upper)),
    names = units$names[order],
    labelled = seq_len(min(units$count, nrow(x))),
    underlay = function() {
      ticks <- unique(round(graphics::axTicks(1L)))
      graphics::axis(1L, ticks, format(ticks, big.mark = ",", scientific = FALSE, trim = TRUE))
      band(col = "grey88", border = NA)
    },
    overlay = function() {
      band(border = "grey40")
      if (any(is_above) && !any(is_flagged(x)) && is.null(list(...)[["col"]])) {
        draw_legend("above the band", pch = 16, col = series_colours[[2L]])
      }
    },
    styles = list(pch = 16, col = series_colours[1L + is_above], cex = pmax(0.15, ranks^-0.25))
  )
  draw_panel(list(series_of(ordered, ranks, ordered$observed)), panel, list(...))
  invisible(x)
}
