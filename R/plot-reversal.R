#' Plot a reversal
#'
#' Shows how the estimate and its confidence interval move as the units found by
#' [smallest_reversal()] are removed one by one, in the order of [reversal_path()]. The shaded
#' region covers the numbers of units that are proved too few to overturn the result, whichever
#' units are chosen. If the search used `nsim`, a bar above the axis spans the numbers that data
#' simulated from the model usually need.
#'
#' For a test of several terms, the plot shows the p-value. If the fit's data are no longer
#' available, only the two ends of the path are drawn.
#'
#' @param x A result of [smallest_reversal()].
#' @param label How many of the first units to name. Or a column of the data to name them by, as a
#'   string or a one-sided formula.
#' @param ... Graphical parameters, such as `main`, `ylim` and `col`.
#' @return `x`, invisibly.
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' fit <- glm(low ~ smoke + lwt + age, binomial, MASS::birthwt)
#' x <- smallest_reversal(fit, "smoke", max_share = 0.2, exponentiate = TRUE, nsim = 39, seed = 1)
#' plot(x)
#' @export
plot.fulcrum_reversal <- function(x, ..., label = 3L) {
  check_plottable(x)
  reversal_panel(x, label, parent.frame())(list(...))
  invisible(x)
}

#' @rdname plot.fulcrum_reversal
#' @export
plot.fulcrum_reversals <- function(x, ..., label = 3L) {
  check_plottable(x)
  parts <- model_parts(x, class = "reversal")
  draw_pages(Map(reversal_panel, parts, list(label), list(parent.frame()), names(parts)), list(...))
  invisible(x)
}

# The points to draw, each with its `size` and the `name` of the member that has just gone.
drawn_path <- function(x, info, label, caller) {
  names <- member_names(x, if (is_column_label(label)) label, is_counted = FALSE)
  path <- if (x$found) {
    tryCatch(path_lines(x, NULL, caller), fulcrum_error = function(error) NULL)
  }
  if (is.null(path)) {
    ends <- c(path_ends(x, info), list(size = c(0L, x$size), name = c("", "")))
    return(lapply(ends, `[`, seq_len(1L + x$found)))
  }
  c(path$lines, list(size = c(0L, seq_along(names)), name = c("", names[path$order])))
}

draw_proved <- function(bound) {
  if (isTRUE(bound > 1L)) {
    heights <- graphics::grconvertY(0:1, "npc")
    left <- graphics::grconvertX(0, "npc")
    graphics::rect(left, heights[[1L]], bound - 0.5, heights[[2L]], col = "grey91", border = NA)
  }
}

draw_usual <- function(x) {
  if (isTRUE(x[["usual_low"]] > 0L)) {
    height <- graphics::grconvertY(0.025, "npc")
    ends <- c(x$usual_low, min(x$usual_high, graphics::grconvertX(1, "npc"), na.rm = TRUE))
    graphics::lines(ends, c(height, height), col = series_colours[[4L]], lwd = 3, lend = 1L)
    graphics::points(x$usual_size, height, pch = 17, col = series_colours[[4L]])
  }
}

# More intervals than this make a band, and fewer stand each on its own.
most_bars <- 25L

draw_path_intervals <- function(path, colour) {
  if (length(path$size) > most_bars) {
    graphics::matlines(path$size, cbind(path$conf_low, path$conf_high), col = colour, lty = 1L)
  }
  shown <- if (length(path$size) > most_bars) c(1L, length(path$size)) else TRUE
  sizes <- path$size[shown]
  graphics::segments(sizes, path$conf_low[shown], sizes, path$conf_high[shown], col = colour)
  if (all(diff(path$size) == 1L)) {
    graphics::lines(path$size, path$estimate, col = colour, lwd = 2)
  }
}

# Names the first `count` members, clear of the line and the intervals.
label_path <- function(path, count) {
  has_point <- !is.na(path$estimate)
  named <- utils::head(which(nzchar(path$name) & !duplicated(path$name) & has_point), count)
  if (length(named) > 0L && sum(has_point) > 1L) {
    bars <- if (length(path$size) <= most_bars) TRUE else integer()
    ends <- lapply(path[c("size", "conf_low", "conf_high")], `[`, bars)
    taken <- inked_points(path$size, cbind(path$estimate), ends$size, ends$conf_low, ends$conf_high)
    label_points(path$size[named], path$estimate[named], path$name[named], taken, path$name)
  }
}

draw_reversal_key <- function(x) {
  is_shown <- c(isTRUE(x[["lower_bound"]] > 1L), isTRUE(x[["usual_low"]] > 0L))
  if (any(is_shown)) {
    draw_legend(
      c("proved too few  ", "usual under the model")[is_shown],
      pch = c(15, 17)[is_shown],
      col = c("grey85", series_colours[[4L]])[is_shown],
      pt.cex = c(1.8, 1)[is_shown]
    )
  }
}

reversal_caption <- function(x, info, path) {
  if (!x$found) {
    return(fill("No combination of up to %s was found that overturns it.", info$limit))
  }
  p_values <- path$p_value[c(1L, length(path$size))]
  if (!anyNA(p_values)) {
    without <- unticked(counted_units(x$size, searched_noun(info)))
    tests <- p_phrase(p_values, info$glance$level)
    c(
      fill("With all the data %s; without %s, %s.", tests[[1L]], without, tests[[2L]]),
      fill("From %s to %s.", tests[[1L]], tests[[2L]])
    )
  }
}

# What goes up the side, and the `line` across. A test with no estimate shows its p-value.
path_scale <- function(x, info, path) {
  if (isTRUE(info[["is_statistic"]]) && !all(is.na(path$p_value))) {
    values <- pmax(path$p_value, 1e-300)
    return(list(values = values, title = "P-value", line = 1 - info$glance$level, is_log = TRUE))
  }
  info$exponentiate <- isTRUE(info[["exponentiate"]])
  name <- estimate_name(info, x$term)
  interval <- if (!all(is.na(path$conf_low))) fill(" and %s%% CI", 100 * info$glance$level)
  title <- paste0(estimate_title(name), interval)
  list(values = path$estimate, title = title, line = null_value(info), is_log = info$exponentiate)
}

# A panel for `draw_pages()`.
reversal_panel <- function(x, label, caller, model = NULL) {
  info <- table_info(x)
  count <- if (is_column_label(label)) 3L else labelling_count(label)
  path <- drawn_path(x, info, label, caller)
  scale <- path_scale(x, info, path)
  path$estimate <- scale$values
  noun <- searched_noun(info)
  sizes <- c(path$size, x[["usual_low"]], x[["usual_high"]], if (!x$found) info$limit)
  panel <- list(
    axes = list(
      xlab = fill("%s removed", capitalized(gsub("^2 |`", "", counted_units(2L, noun)))),
      ylab = scale$title,
      log = if (scale$is_log) "y" else "",
      xaxt = "n"
    ),
    caption = paste(c(model, unticked(x$term)), collapse = ": "),
    include = list(x = sizes, y = c(scale$line, path$conf_low, path$conf_high)),
    styles = list(pch = 16, cex = if (length(path$size) > 60L) 0.3 else 0.9),
    overlay = function() {
      label_path(path, count)
      draw_reversal_key(x)
    },
    notes = list(reversal_caption(x, info, path))
  )
  function(user) {
    underlay <- function() {
      draw_proved(x[["lower_bound"]])
      graphics::axis(1L, unique(round(graphics::axTicks(1L))))
      graphics::box(bty = "l")
      graphics::abline(h = scale$line, col = "grey30")
      draw_path_intervals(path, (user[["col"]] %||% series_colours)[[1L]])
      draw_usual(x)
    }
    draw_panel(list(list(x = path$size, y = path$estimate)), c(panel, underlay = underlay), user)
  }
}
