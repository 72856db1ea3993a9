#' Plots of searches and envelopes
#'
#' * [influential_sets()]: each group's influence, beside the sum of its members' own. The gap
#'   between the two is masking.
#' * [smallest_reversal()]: the coefficient and its Wald interval, with and without the set found.
#' * [influence_envelope()]: the ordered measure against its simulated band.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result.
#' @return `x`, invisibly.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' plot(influential_sets(fit))
#' plot(smallest_reversal(fit, "log(rate)", "significance"))
#' plot(influence_envelope(lm(stack.loss ~ ., stackloss), seed = 1))
#' @name plot-searches
#' @export
plot.fulcrum_sets <- function(x, label = 10L, ...) {
  check_plottable(x)
  ranks <- seq_len(nrow(x))
  series <- list(
    together = series_of(x, ranks, x$influence),
    "sum of members" = list(x = ranks, y = x$influence / x$masking)
  )
  defaults <- list(xlab = "Rank of the group", ylab = "Influence", y_include = 0)
  draw_panel(series, x$members, -ranks, defaults, list(...), check_label(label))
  invisible(x)
}

#' @rdname plot-searches
#' @export
plot.fulcrum_reversal <- function(x, ...) {
  info <- check_plottable(x)
  estimates <- c(x$full_estimate, x$estimate)
  reach <- info$critical * c(x$full_std_error, x$std_error)
  underlay <- function() {
    guide_line(h = 0)
    graphics::segments(
      1:2,
      estimates - reach,
      1:2,
      estimates + reach,
      col = list(...)$col %||% series_colours[[1L]]
    )
    graphics::axis(
      1L,
      1:2,
      c(
        "All the data",
        if (x$found) fill("Without %s", counted(x$size, info$noun)) else "None found"
      )
    )
  }
  defaults <- list(
    xlab = "",
    ylab = fill("Estimate and %s%% interval", 100 * info$glance$level),
    xaxt = "n",
    main = shorten(x$term, 40L),
    xlim = c(0.5, 2.5),
    y_include = c(0, estimates - reach, estimates + reach)
  )
  draw_panel(
    list(list(x = 1:2, y = estimates)),
    NULL,
    numeric(),
    defaults,
    list(...),
    0L,
    underlay,
    list(pch = 19)
  )
  invisible(x)
}

#' @rdname plot-searches
#' @export
plot.fulcrum_envelope <- function(x, label = 3L, ...) {
  info <- check_plottable(x)
  ordered <- plain(x)[order(informative_values(x, x$observed), x$upper, na.last = FALSE), ]
  ordered <- ordered[ordered$status == "ok" | is_flagged(ordered), ]
  ranks <- seq_len(nrow(ordered))
  underlay <- function() {
    # The band is smooth in the middle, so a long one is drawn through fewer points there.
    kept <- which(
      is.finite(ordered$upper) &
        (ranks %% ceiling(length(ranks) / 1000) == 0L | ranks > length(ranks) - 1000L)
    )
    graphics::polygon(
      c(kept, rev(kept)),
      c(ordered$lower[kept], rev(ordered$upper[kept])),
      col = "grey88",
      border = guide_colour
    )
  }
  defaults <- list(
    xlab = "Rank, smallest first",
    ylab = info$glance$measure,
    y_include = c(0, ordered$upper)
  )
  series <- list(series_of(ordered, ranks, ordered$observed))
  draw_panel(
    series,
    ordered[[info$unit]],
    ordered$observed,
    defaults,
    list(...),
    check_label(label),
    underlay
  )
  invisible(x)
}
