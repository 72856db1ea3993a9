#' Plots of neighbours, weight paths, groups and dimensions
#'
#' * [neighbor_effects()]: what each deleted row does to the deviance at the others, as in Figure 10
#'   of Pregibon (1981).
#' * [weight_path()]: each coefficient, and the deviance, against the weight.
#' * [set_geometry()]: Oldford's plot of `C / cos(angle)^2`, which grows with leverage, against
#'   `|cot(angle)|`, which grows with outlyingness. With `directions = TRUE`, the dimension indices
#'   against their angles; influence lies towards the origin.
#' * [collinearity()]: the dimension indices, with the guide line at 0.033.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result.
#' @param compare Another weight path to overlay, such as the exact one.
#' @return `x`, invisibly.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' plot(neighbor_effects(fit, c(4, 18, 31)))
#' plot(weight_path(fit, 4), compare = weight_path(fit, 4, method = "exact"))
#' plot(set_geometry(fit, sets = combn(39, 2, simplify = FALSE)))
#' plot(collinearity(fit))
#' @name plot-groups
#' @export
plot.fulcrum_neighbors <- function(x, label = 3L, ...) {
  check_plottable(x)
  rows <- unique(x$row)
  series <- lapply(split(plain(x), factor(x$deleted, unique(x$deleted))), function(part) {
    part <- part[match(rows, part$row), ]
    series_of(part, seq_along(rows), part$delta_deviance)
  })
  names(series) <- paste("without", names(series))
  defaults <- list(xlab = "Position of the row", ylab = "Rise in its deviance", y_include = 0)
  draw_panel(
    series,
    rows,
    abs(series[[1L]]$y),
    defaults,
    list(...),
    check_label(label),
    function() guide_line(h = 0)
  )
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_path <- function(x, compare = NULL, terms = NULL, ...) {
  check_plottable(x)
  if (!is.null(compare) && !inherits(compare, "fulcrum_path")) {
    bad_argument("compare", "a weight path")
  }
  paths <- c(list(x), if (!is.null(compare)) list(compare))
  names(paths) <- vapply(paths, function(path) intact_info(path)$glance$method, "")
  available <- unique(x$term[!is.na(x$estimate)])
  panel <- function(term, column, defaults) {
    series <- lapply(paths, function(path) {
      part <- plain(path)[path$term == term, ]
      part <- part[order(part$weight), ]
      series_of(part, part$weight, part[[column]])
    })
    function() {
      draw_panel(
        series,
        NULL,
        numeric(),
        c(defaults, xlab = "Weight"),
        list(...),
        0L,
        styles = list(type = "o")
      )
    }
  }
  estimates <- lapply(available[check_terms(terms, available)], function(term) {
    panel(term, "estimate", list(ylab = "Estimate", main = shorten(term, 30L)))
  })
  draw_pages(c(
    estimates,
    if (is.null(terms)) panel(x$term[[1L]], "deviance", list(ylab = "Deviance"))
  ))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_geometry <- function(x, label = 3L, ...) {
  check_plottable(x)
  series <- series_of(x, abs(1 / tan(x$angle)), x$oldford_c / cos(x$angle)^2)
  defaults <- list(
    xlab = "Outlyingness: |cot(angle)|",
    ylab = "Leverage: C / cos(angle)^2",
    x_include = 0,
    y_include = 0
  )
  draw_panel(list(series), x$set, x$oldford_c, defaults, list(...), check_label(label))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_directions <- function(x, label = 3L, ...) {
  check_plottable(x)
  series <- list(x = x$angle, y = x$index, flagged = x$index == 0)
  defaults <- list(
    xlab = "Angle to the residuals (radians)",
    ylab = "Dimension index",
    x_include = c(0, pi / 2),
    y_include = 0:1
  )
  priority <- cos(x$angle)^2 * (1 / x$index^2 - 1)
  draw_panel(list(series), x$set, priority, defaults, list(...), check_label(label))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_collinearity <- function(x, ...) {
  check_plottable(x)
  # An index of 0 has no place on a logarithmic axis, so it is flagged at the bottom.
  series <- list(x = x$direction, y = replace(x$index, x$index == 0, NA), flagged = x$index == 0)
  defaults <- list(
    xlab = "Direction",
    ylab = "Dimension index",
    log = "y",
    xaxt = "n",
    y_include = c(index_guide / 2, 1)
  )
  underlay <- function() {
    graphics::axis(1L, x$direction)
    guide_line(h = index_guide)
  }
  draw_panel(
    list(series),
    NULL,
    numeric(),
    defaults,
    list(...),
    0L,
    underlay,
    list(type = "b", pch = 19)
  )
  invisible(x)
}
