#' Plots of neighbours, weight paths, groups and dimensions
#'
#' @description
#' `plot()` draws the result of each of these functions:
#'
#' * [neighbor_effects()]: how deleting each row changes the deviance at the other rows, as in
#'   Figure 10 of Pregibon (1981).
#' * [weight_path()]: each coefficient, and the deviance, against the weight.
#' * [set_geometry()]: Oldford's plot of each group's leverage against how outlying it is, measured
#'   by `C / cos(angle)^2` and `|cot(angle)|`. For a result made with `directions = TRUE`, the plot
#'   shows the dimension indices against their angles, and influential groups lie near the origin.
#' * [collinearity()]: the dimension indices. An index below the guide line at 0.033 marks
#'   collinearity.
#'
#' @inheritParams plot.fulcrum_influence
#' @param x A result of one of the functions above.
#' @param term,terms The coefficients to draw, one in each panel. The two arguments mean the same.
#' @param label How many of the most prominent units to label.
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
  parts <- lapply(split(plain(x), factor(x$deleted, unique(x$deleted))), function(part) {
    part <- part[match(rows, part$row), ]
    part$status[is.na(part$status)] <- "excluded"
    part
  })
  names(parts) <- paste("without", names(parts))
  strongest <- order(
    -vapply(parts, function(part) max(0, abs(part$delta_deviance), na.rm = TRUE), 1)
  )
  shown <- parts[sort(utils::head(strongest, length(series_symbols)))]
  panel <- list(
    names = rows,
    count = check_label(label),
    noun = "row",
    measure = "Rise in its deviance",
    caption = if (length(shown) == 1L) capitalized(names(shown)),
    notes = list(
      if (length(shown) < length(parts)) {
        fill("The %s strongest of %s deletions.", length(shown), length(parts))
      }
    )
  )
  draw_by_unit(shown, lapply(shown, `[[`, "delta_deviance"), panel, list(...))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_path <- function(x, compare = NULL, terms = NULL, ..., term = NULL) {
  check_plottable(x)
  terms <- term %||% terms
  if (!is.null(compare) && !inherits(compare, "fulcrum_path")) {
    bad_argument("compare", "a weight path")
  }
  paths <- c(list(x), if (!is.null(compare)) list(compare))
  if (length(paths) > 1L) {
    names(paths) <- vapply(paths, function(path) intact_info(path)$glance$method, "")
  }
  available <- unique(x$term[!is.na(x$estimate)])
  panel <- function(term, column, ylab, caption = NULL) {
    series <- lapply(paths, function(path) {
      part <- plain(path)[path$term == term, ]
      part <- part[order(part$weight), ]
      series_of(part, part$weight, part[[column]])
    })
    settings <- list(
      axes = list(xlab = "Weight", ylab = ylab),
      caption = caption,
      among = available,
      names = paste("weight", sort(unique(unlist(lapply(paths, `[[`, "weight"))))),
      styles = list(type = "o")
    )
    function(user) draw_panel(series, settings, user)
  }
  estimates <- lapply(available[check_terms(terms, available)], function(term) {
    panel(term, "estimate", "Estimate", term)
  })
  draw_pages(
    c(estimates, if (is.null(terms)) panel(x$term[[1L]], "deviance", "Deviance")),
    list(...)
  )
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_geometry <- function(x, label = 3L, ...) {
  check_plottable(x)
  series <- series_of(x, abs(1 / tan(x$angle)), x$oldford_c / cos(x$angle)^2)
  panel <- list(
    axes = list(xlab = "Outlyingness: |cot(angle)|", ylab = "Leverage: C / cos(angle)^2"),
    include = list(x = 0, y = 0),
    names = x$set,
    labelled = leading(x$oldford_c, check_label(label))
  )
  draw_panel(list(series), panel, list(...))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_directions <- function(x, label = 3L, ...) {
  check_plottable(x)
  series <- list(x = x$angle, y = x$index, status = ifelse(x$index == 0, "not_identified", "ok"))
  panel <- list(
    axes = list(xlab = "Angle to the residuals (radians)", ylab = "Dimension index"),
    include = list(x = c(0, pi / 2), y = 0:1),
    names = x$set,
    labelled = leading(cos(x$angle)^2 * (1 / x$index^2 - 1), check_label(label))
  )
  draw_panel(list(series), panel, list(...))
  invisible(x)
}

#' @rdname plot-groups
#' @export
plot.fulcrum_collinearity <- function(x, ...) {
  check_plottable(x)
  # An index of 0 is infinitely far down a logarithmic axis.
  series <- list(x = x$direction, y = replace(x$index, x$index == 0, -Inf))
  panel <- list(
    axes = list(xlab = "Direction", ylab = "Dimension index", log = "y", xaxt = "n"),
    include = list(y = c(index_guide / 2, 1)),
    underlay = function() {
      graphics::axis(1L, x$direction)
      guide_line(h = index_guide)
    },
    styles = list(type = "b", pch = 19)
  )
  draw_panel(list(series), panel, list(...))
  invisible(x)
}
