#' Plots of leverage, displacement and local influence
#'
#' For [jacobian_leverage()], the Jacobian against the tangent leverage: points off the diagonal are
#' where curvature matters. For [likelihood_displacement()], the displacement by position. For
#' [local_influence()], the direction of greatest curvature by position.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result.
#' @param which The column to show.
#' @return `x`, invisibly.
#' @examples
#' fit <- glm(time ~ log10(wbc), Gamma("log"), feigl_zelen)
#' plot(jacobian_leverage(fit))
#' plot(likelihood_displacement(fit))
#' plot(local_influence(fit))
#' @name plot-nonlinear
#' @export
plot.fulcrum_leverage <- function(x, label = 3L, ...) {
  check_plottable(x)
  both <- suppressWarnings(range(0, x$tangent, x$jacobian, finite = TRUE))
  defaults <- list(
    xlab = "Tangent leverage",
    ylab = "Jacobian leverage",
    x_include = both,
    y_include = both
  )
  underlay <- function() {
    guide_line(0, 1)
    guide_line(h = 1)
  }
  series <- list(series_of(x, x$tangent, x$jacobian))
  draw_panel(series, x$row, x$jacobian, defaults, list(...), check_label(label), underlay)
  invisible(x)
}

#' @rdname plot-nonlinear
#' @export
plot.fulcrum_displacement <- function(x, which = c("displacement", "divergence"), label = 3L, ...) {
  which <- check_choice(which)
  ylab <- c(displacement = "Likelihood displacement", divergence = "Divergence")[[which]]
  draw_by_index(x, x[[which]], ylab, list(...), label)
}

#' @rdname plot-nonlinear
#' @export
plot.fulcrum_local <- function(x, which = c("direction", "total"), label = 3L, ...) {
  which <- check_choice(which)
  ylab <- c(direction = "Direction of greatest curvature", total = "Total local influence")[[which]]
  draw_by_index(x, x[[which]], ylab, list(...), label)
}
