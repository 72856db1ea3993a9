#' A forest plot of the result without each unit
#'
#' @description
#' Shows at a glance whether any one unit changes the result. The top line is the fit to all the
#' data, whose estimate and confidence interval also run down the plot. Each other line is the
#' estimate and interval without one unit, sorted by the estimate. A line is marked if the deletion
#' changes the direction of the estimate or its significance. Ratios get a log axis.
#'
#' If there are too many units to name, the plot shows those with the lowest and highest estimates,
#' and those that most clearly overturn the result. One line stands for all the rest: its box spans
#' their estimates, and its whiskers span their confidence limits. If a deletion leaves no estimate,
#' the reason is written on its line. An arrow marks a limit that is off the axis.
#'
#' @section An event study:
#' `which = "paths"` puts an ordered family of terms, such as leads and lags, along the axis. It
#' draws the full fit's estimates and intervals, and one grey path for each unit left out. The `n`
#' paths that stray furthest, in standard errors, are coloured and named; by default `n` is 3.
#'
#' Unless you give `term`, the family is the largest set of terms whose names differ only in one
#' number, such as `year::-2` and `year::3`. A reference period has no term, so the paths break
#' there. With over 2,000 paths, the outermost are drawn with a sample of the rest. Several models
#' get a panel each.
#'
#' @param x A result of [leave_out()].
#' @param term,terms The terms to draw, one in each panel. By default, up to four are drawn: those
#'   most affected. The two arguments mean the same.
#' @inheritParams fulcrum_table
#' @param n The most units to name in a panel. By default as many as fit, up to 30.
#' @param numbers Whether to write the estimates, confidence limits and p-values beside the lines.
#'   By default they are written if there is room.
#' @param which `"forest"` for a forest plot of each term, or `"paths"` for an event study.
#' @param ... Graphical parameters, such as `main`, `xlab`, `xlim` and `col`.
#' @return `x`, invisibly.
#' @examples
#' library(survival)
#' fit <- coxph(Surv(time, status) ~ age + sex, lung, subset = !is.na(inst))
#' plot(leave_out(fit, "age", by = ~inst, exponentiate = TRUE))
#' plot(leave_out(fit, exponentiate = TRUE))
#'
#' weekly <- lm(weight ~ factor(Time), ChickWeight)
#' plot(leave_out(weekly, by = ~Chick, vcov = ~Chick), which = "paths")
#' @export
plot.fulcrum_leave_out <- function(
  x,
  terms = NULL,
  n = NULL,
  numbers = NULL,
  ...,
  term = NULL,
  label = NULL,
  which = c("forest", "paths")
) {
  check_plottable(x)
  shown <- renamed(x, label)
  if (check_choice(which) == "paths") {
    draw_pages(list(paths_panel(shown, term %||% terms, n)), list(...))
    return(invisible(x))
  }
  chosen <- forest_terms(x, term %||% terms)
  n <- if (!is.null(n)) max(2L, check_count(n, "n"))
  numbers <- if (!is.null(numbers)) check_flag(numbers, "numbers")
  panel <- function(term) {
    function(user) draw_forest(term_lines(shown, term), table_info(shown), n, numbers, user)
  }
  draw_pages(lapply(chosen$terms, panel), list(...), chosen$footer)
  invisible(x)
}

# The `terms` to draw, and a `footer` if those are not all that the user would expect.
forest_terms <- function(x, terms) {
  full <- table_info(x)$full
  available <- intersect(full$term, x$term)
  if (!is.null(terms)) {
    return(list(terms = term_names(x, terms, available)))
  }
  blank <- intersect(available, full$term[is.na(full$estimate)])
  if (length(blank) %in% seq_len(length(available) - 1L)) {
    available <- setdiff(available, blank)
    inform("terms", "Not showing %s, with no estimate.", listing(blank))
  }
  if (length(available) <= 4L) {
    return(list(terms = available))
  }
  footer <- fill("Showing the 4 most affected of %s terms.", length(available))
  inform("terms", "%s Choose others with `term`, or see `which = \"paths\"`.", footer)
  worst <- utils::head(intersect(full$term[term_order(x)], available), 4L)
  list(terms = intersect(available, worst), footer = footer)
}

# The positions of at most `n` lines to name: the ends, and those that most overturn the result.
named_lines <- function(lines, full, n) {
  if (nrow(lines) <= n) {
    return(seq_len(nrow(lines)))
  }
  rising <- order(lines$estimate, na.last = NA)
  ends <- c(rbind(rising, rev(rising)))
  crossing <- which(lines$crosses)
  crossing <- crossing[order(-abs(lines$p_value[crossing] - full$p_value))]
  room <- max(2L, n - 1L - anyNA(lines$estimate))
  utils::head(unique(c(utils::head(ends, 2L), utils::head(crossing, room %/% 3L), ends)), room)
}

# What to draw, from the top down. `low` and `high` are the ends of a box of estimates.
forest_rows <- function(lines, full, n) {
  rows <- function(label, kind, from, marked = FALSE, low = from$estimate, high = low) {
    remark <- word_status(from$status, "remark")
    data.frame(label, kind, low, high, from[c("conf_low", "conf_high", "p_value")], marked, remark)
  }
  named <- seq_len(nrow(lines)) %in% named_lines(lines, full, n)
  overturns <- lines$flips | lines$crosses
  shown <- which(named)[order(lines$estimate[named])]
  drawn <- if (length(shown) > 0L) rows(lines$unit[shown], "unit", lines[shown, ], overturns[shown])
  rest <- which(!named & !is.na(lines$estimate))
  if (length(rest) > 0L) {
    span <- function(ends, values) if (all(is.na(values))) NA else ends(values, na.rm = TRUE)
    from <- data.frame(
      conf_low = span(min, lines$conf_low[rest]),
      conf_high = span(max, lines$conf_high[rest]),
      p_value = NA,
      status = "ok"
    )
    ends <- range(lines$estimate[rest])
    # The box is marked if any in it would be, so its label says how many.
    marked <- sum(overturns[rest])
    some <- if (marked %in% seq_len(length(rest) - 1L)) fill(" (%s marked)", with_commas(marked))
    label <- paste0(counted(length(rest), "other"), some)
    others <- rows(label, "rest", from, marked > 0L, ends[[1L]], ends[[2L]])
    drawn <- rbind(drawn, others)
    drawn <- drawn[order(drawn$low + drawn$high), ]
  }
  lost <- which(!named & is.na(lines$estimate))
  if (length(lost) > 0L) {
    label <- if (length(lost) == 1L) {
      lines$unit[lost]
    } else {
      fill("%s more", format(length(lost), big.mark = ","))
    }
    drawn <- rbind(drawn, rows(label, "unit", lines[lost[[1L]], ]))
    if (length(unique(lines$status[lost])) > 1L) {
      drawn$remark[[nrow(drawn)]] <- "no estimate"
    }
  }
  rbind(rows("All the data", "full", full), drawn)
}

# The limits of the axis. One wild interval must not squeeze the rest, nor a distant null value.
forest_limits <- function(rows, info) {
  scale <- if (info$exponentiate) log else identity
  finite <- function(values) scale(values)[is.finite(scale(values))]
  estimates <- finite(c(rows$low, rows$high))
  if (length(estimates) == 0L) {
    estimates <- c(-1, 1)
  }
  widths <- scale(rows$conf_high) - scale(rows$conf_low)
  reach <- 2 * stats::median(widths[is.finite(widths)])
  limits <- finite(c(rows$conf_low, rows$conf_high))
  ends <- range(estimates, pmin(pmax(limits, min(estimates) - reach), max(estimates) + reach))
  null <- scale(null_value(info))
  if (min(abs(ends - null)) <= diff(ends) || isTRUE(info[["is_p_value"]])) {
    ends <- range(ends, null)
  }
  if (info$exponentiate) exp(pmin(pmax(ends, -700), 700)) else ends
}

forest_numbers <- function(rows, info) {
  known <- c(rows$low, rows$high)
  number <- number_format(if (all(is.na(known))) 0:1 else range(known, na.rm = TRUE), 3L)
  interval <- ifelse(
    is.na(rows$conf_low),
    "",
    sprintf(" (%s, %s)", number(rows$conf_low), number(rows$conf_high))
  )
  text <- ifelse(
    rows$kind == "rest",
    paste(number(rows$low), "to", number(rows$high)),
    paste0(number(rows$low), interval)
  )
  heading <- if (all(is.na(rows$conf_low))) {
    "Estimate"
  } else {
    fill("Estimate (%s%% CI)", 100 * info$level)
  }
  null <- if (!isTRUE(info[["is_p_value"]])) info[["test"]]$null
  against <- if (!is.null(null)) paste(" vs", format(null))
  columns <- list(
    estimate = c(heading, replace(text, is.na(rows$low), "")),
    p_value = c(
      paste0("p", against),
      replace(format_p(rows$p_value, info$level), is.na(rows$p_value), "")
    )
  )
  columns[c(!isTRUE(info[["is_p_value"]]), TRUE)]
}

within_axis <- function(values) {
  edges <- graphics::grconvertX(0:1, "npc")
  pmin(pmax(values, edges[[1L]]), edges[[2L]])
}

draw_intervals <- function(rows, y, colours, symbol) {
  edges <- graphics::grconvertX(0:1, "npc")
  graphics::segments(
    within_axis(rows$conf_low),
    y,
    within_axis(rows$conf_high),
    y,
    col = colours,
    lwd = 1.5
  )
  for (side in 1:2) {
    off <- which(if (side == 1L) rows$conf_low < edges[[1L]] else rows$conf_high > edges[[2L]])
    from <- graphics::grconvertX(c(0.02, 0.98)[[side]], "npc")
    if (length(off) > 0L) {
      graphics::arrows(from, y[off], edges[[side]], y[off], 0.05, col = colours[off])
    }
  }
  box <- rows$kind == "rest"
  if (any(box)) {
    graphics::rect(
      rows$low[box],
      y[box] - 0.3,
      rows$high[box],
      y[box] + 0.3,
      col = colours[box],
      border = colours[box]
    )
  }
  symbols <- ifelse(rows$kind == "full", 18, ifelse(rows$marked, 17, symbol))
  graphics::points(
    rows$low[!box],
    y[!box],
    pch = symbols[!box],
    col = colours[!box],
    cex = ifelse(rows$kind == "full", 1.8, 1)[!box]
  )
}

# The estimate and the interval of each full fit run down beside its deletions.
draw_bands <- function(rows) {
  starts <- which(rows$kind == "full")
  full <- rows[starts, ]
  top <- starts - 0.5
  bottom <- c(starts[-1L] - 0.7, nrow(rows) + 0.5)
  low <- within_axis(full$conf_low)
  graphics::rect(low, top, within_axis(full$conf_high), bottom, col = "grey93", border = NA)
  graphics::segments(full$low, top, full$low, bottom, col = guide_colour, lty = 2L)
}

# Sets the margins for the labels and the columns of `text`, which are dropped if they are optional
# and leave too little room. Returns the widths of those columns, in inches.
set_forest_margins <- function(labels, text, numbers) {
  width <- function(text) max(graphics::strwidth(text, "inches", cex = 0.85, font = 2L))
  line <- margin_line()
  left <- width(labels) + line
  widths <- vapply(text, width, 1) + 0.6 * line
  figure <- graphics::par("fin")[[1L]]
  if (!(numbers %||% (left + sum(widths) < 0.62 * figure)) || left + sum(widths) > 0.9 * figure) {
    widths <- NULL
  }
  graphics::par(mai = c(4.2 * line, min(left, 0.6 * figure), 2.8 * line, sum(widths) + 0.8 * line))
  widths
}

draw_forest <- function(found, info, n, numbers, user) {
  whole <- length(info$labels) / nrow(info$full)
  part <- if (found$count < whole) fill(" (%s of %s)", found$count, whole)
  rows_of <- function(fitting) {
    forest_rows(found$lines, found$full, n %||% max(3L, min(30L, fitting)))
  }
  heading <- fill("Without %s%s", info$unit_name, part)
  draw_forest_rows(rows_of, heading, found$lines$unit, found$full$term, info, numbers, user)
}

# `rows_of(fitting)` gives the rows, if about that many units fit. Their labels are cut so that they
# differ from all the `units`.
draw_forest_rows <- function(rows_of, heading, units, term, info, numbers, user) {
  before <- graphics::par(c("mar", "mgp"))
  on.exit(graphics::par(before))
  graphics::par(mar = c(4.2, 1, 2.8, 1), mgp = c(1.8, 0.5, 0))
  rows <- rows_of(floor(graphics::par("pin")[[2L]] / (0.95 * graphics::par("csi"))) - 1L)
  room <- 0.45 * graphics::par("fin")[[1L]]
  labels <- fitted_text(c(heading, rows$label), 0.85 * room, units, 0.85)$text
  text <- forest_numbers(rows, info)
  widths <- set_forest_margins(labels, text, numbers)
  name <- paste0(estimate_name(info, term), if (info$exponentiate) " (log scale)")
  defaults <- list(
    xlim = forest_limits(rows, info),
    ylim = c(nrow(rows) + 0.5, 0.5),
    yaxs = "i",
    yaxt = "n",
    ylab = "",
    xlab = estimate_title(name),
    log = if (info$exponentiate) "x" else ""
  )
  style <- open_panel(defaults, utils::modifyList(list(bty = "n"), user[names(user) != "main"]))
  y <- seq_len(nrow(rows))
  draw_bands(rows)
  if (!isTRUE(info[["is_statistic"]]) || isTRUE(info[["is_p_value"]])) {
    graphics::abline(v = null_value(info), col = "grey30")
  }
  colours <- ifelse(rows$marked, series_colours[[2L]], (style$col %||% series_colours)[[1L]])
  draw_intervals(rows, y, replace(colours, rows$kind == "full", "black"), (style$pch %||% 15)[[1L]])
  draw_remarks(rows$remark[is.na(rows$low)], y[is.na(rows$low)])
  annotate_forest(rows, labels, text[seq_along(widths)], widths)
  if (is.null(user[["main"]])) {
    write_across(unticked(term), 3L, 1.5, 1, unticked(info$full$term), 2L)
  } else {
    graphics::mtext(
      user$main,
      line = 1.5,
      at = graphics::grconvertX(0.5, "nfc"),
      font = 2L,
      cex = graphics::par("cex")
    )
  }
  if (any(rows$marked)) {
    turn <- if (!isTRUE(info[["is_statistic"]])) paste0(turn_words(info), ", or ")
    key <- fill("%scrosses p = %s", turn, signif(1 - info$level, 6L))
    graphics::legend(
      graphics::grconvertX(0.5, "nfc"),
      graphics::grconvertY(0, "nfc"),
      key,
      pch = 17,
      col = series_colours[[2L]],
      xjust = 0.5,
      yjust = 0.15,
      bty = "n",
      cex = 0.8,
      xpd = NA
    )
  }
}

# The labels on the left, and the columns of numbers on the right, each under its heading.
annotate_forest <- function(rows, labels, text, widths) {
  top <- graphics::grconvertY(1, "npc", "inches")
  y <- c(graphics::grconvertY(top + 0.5 * graphics::par("csi"), "inches"), seq_len(nrow(rows)))
  is_heading <- rows$kind == "full" & sum(rows$kind == "full") > 1L
  fonts <- c(2L, ifelse(rows$kind == "rest", 3L, 1L + is_heading))
  write <- function(inches, text) {
    graphics::text(
      graphics::grconvertX(inches, "inches"),
      y,
      text,
      adj = 1,
      cex = 0.85,
      font = fonts,
      xpd = NA
    )
  }
  sides <- graphics::grconvertX(0:1, "npc", "inches")
  write(sides[[1L]] - 0.06, labels)
  Map(write, sides[[2L]] + cumsum(widths), text)
}
