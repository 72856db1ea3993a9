#' Plots of leverage, displacement and local influence
#'
#' @description
#' `plot()` draws the result of each of these functions:
#'
#' * [jacobian_leverage()]: the Jacobian leverage against the tangent leverage. The model's
#'   curvature matters at points that lie off the diagonal.
#' * [likelihood_displacement()]: each unit's displacement.
#' * [local_influence()]: each unit's part in the perturbation that moves the fit most.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result of one of the functions above.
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
  units <- labelling(x, label)
  panel <- list(
    axes = list(xlab = "Tangent leverage", ylab = "Jacobian leverage"),
    include = list(x = both, y = both),
    names = units$names,
    labelled = leading(x$jacobian, units$count),
    underlay = function() {
      guide_line(0, 1)
      guide_line(h = 1)
    }
  )
  draw_panel(list(series_of(x, x$tangent, x$jacobian)), panel, list(...))
  invisible(x)
}

#' @rdname plot-nonlinear
#' @export
plot.fulcrum_displacement <- function(x, which = c("displacement", "divergence"), label = 3L, ...) {
  which <- check_choice(which)
  measure <- c(displacement = "Likelihood displacement", divergence = "Divergence")[[which]]
  draw_column(x, which, measure, label, list(...))
}

#' @rdname plot-nonlinear
#' @export
plot.fulcrum_local <- function(x, which = c("direction", "total"), label = 3L, ...) {
  which <- check_choice(which)
  measure <- c(direction = "Direction of greatest curvature", total = "Total local influence")[[
    which
  ]]
  draw_column(x, which, measure, label, list(...))
}
