# What every panel of points is drawn with.

# Okabe and Ito's colours, which also differ in lightness. Each series has a symbol of its own too.
series_colours <- c("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00")
series_symbols <- c(1, 4, 0, 2, 3, 5)
guide_colour <- "grey55"
note_colour <- "#A34700"

# The filled marks for values that are not ordinary ones.
special_marks <- c("see status" = 15, "infinite" = 17, "off the scale" = 25)

# The range of the finite values, with `room` above for labels, and more where one is infinite.
padded_range <- function(values, include, room, is_log) {
  finite <- c(values, include)
  finite <- finite[is.finite(finite) & (!is_log | finite > 0)]
  ends <- if (length(finite) > 0L) range(finite) else c(0.1, 1)
  if (is_log) {
    ends <- log(ends)
  }
  room <- c(-0.2 * (-Inf %in% values), room + 0.15 * (Inf %in% values))
  ends <- ends + room * if (diff(ends) > 0) diff(ends) else 1
  if (is_log) exp(ends) else ends
}

# Opens a panel. The user's settings win over the defaults; what is left styles the points.
open_panel <- function(defaults, user) {
  styles <- c("col", "pch", "cex", "bg", "lwd", "lty", "type")
  # Positions in the data should not be written as 1e+05.
  before <- options(scipen = max(2L, getOption("scipen")))
  on.exit(options(before))
  # Long tick labels lie along the axis, where they cannot run into its title.
  ends <- user[["ylim"]] %||% defaults$ylim
  is_log <- identical(defaults[["log"]], "y") && all(ends > 0)
  ticks <- format(
    if (is_log) grDevices::axisTicks(log10(ends), TRUE) else pretty(ends),
    trim = TRUE
  )
  upright <- max(nchar(sub("^-", "", ticks))) <= 3L + (graphics::par("mgp")[[1L]] > 2.5)
  settings <- utils::modifyList(
    c(defaults, las = as.integer(upright && is.null(user[["log"]])), bty = "l", cex.main = 1),
    user[!names(user) %in% styles]
  )
  for (axis in c("x", "y")) {
    limits <- paste0(axis, "lim")
    if (grepl(axis, settings[["log"]] %||% "") && settings[[limits]][[1L]] <= 0) {
      settings[[limits]][[1L]] <- 1e-6 * settings[[limits]][[2L]]
    }
  }
  # A narrow panel has no room for the title of its axis, but the figure has.
  across <- settings[["xlab"]]
  is_wide <- is.character(across) && text_width(across, 1) > graphics::par("pin")[[1L]]
  settings$xlab <- if (is_wide) "" else across
  do.call(
    graphics::plot.default,
    c(list(x = settings$xlim, y = settings$ylim, type = "n"), settings),
    quote = TRUE
  )
  if (is_wide) {
    write_across(across, 1L, graphics::par("mgp")[[1L]], 1)
  }
  user[names(user) %in% styles]
}

# Moves infinite values to their side of the panel.
pin_to_edge <- function(values, convert) {
  edges <- convert(c(0.03, 0.97), "npc")
  values[which(values == -Inf)] <- edges[[1L]]
  replace(values, which(values == Inf), edges[[2L]])
}

# Of the points that would land on the same spot, to 1/50 inch, keeps one. An isolated point, and so
# every extreme one, is always kept.
thinned <- function(x, y) {
  if (length(x) <= 10000L) {
    return(seq_along(x))
  }
  across <- round(50 * graphics::grconvertX(x, "user", "inches"))
  up <- round(50 * graphics::grconvertY(y, "user", "inches"))
  union(c(which.min(y), which.max(y), which.max(x)), which(!duplicated(across * 1e6 + up)))
}

# The points of the units of `x`. Those that take no part in the fit are left out.
series_of <- function(x, across, up) {
  points <- list(x = informative_values(x, across), y = informative_values(x, up))
  c(points, list(status = x$status, explained = attr(x, "explained")))
}

# The positions of the units of a series that should have a point, and have none. Those that are
# `explained` already need no note.
absent_units <- function(series) {
  if (!is.null(series[["status"]])) {
    setdiff(which((is.na(series$x) | is.na(series$y)) & takes_part(series)), series[["explained"]])
  }
}

# Draws one series. A missing value is never drawn, and an infinite one is a mark at the edge.
draw_series <- function(series, style) {
  shown <- which(!is.na(series$x) & !is.na(series$y))
  mark <- rep(NA_integer_, length(series$x))
  mark[series[["status"]] %in% c("no_finite_estimate", "out_of_range", "not_converged")] <- 1L
  mark[which(series$x == Inf | series$y == Inf)] <- 2L
  mark[which(series$x == -Inf | series$y == -Inf)] <- 3L
  x <- pin_to_edge(series$x, graphics::grconvertX)
  y <- pin_to_edge(series$y, graphics::grconvertY)
  kept <- shown[is.na(mark[shown])]
  kept <- sort(kept[thinned(x[kept], y[kept])])
  each <- lapply(style, function(value) {
    if (length(value) == length(x) && length(x) > 1L) value[kept] else value
  })
  do.call(graphics::points, c(list(x[kept], y[kept]), each))
  marked <- shown[!is.na(mark[shown])]
  marked <- marked[thinned(x[marked], y[marked])]
  colour <- series_colours[[2L]]
  graphics::points(
    x[marked],
    y[marked],
    pch = special_marks[mark[marked]],
    col = colour,
    bg = colour
  )
  list(x = x, y = y, drawn = c(kept, marked), marks = mark[marked])
}

panel_limits <- function(series, panel, log) {
  limits <- function(axis, room) {
    values <- lapply(series, function(one) one[[axis]][!is.na(one$x) & !is.na(one$y)])
    is_log <- grepl(axis, log %||% "")
    padded_range(unlist(values), panel[["include"]][[axis]], room, is_log)
  }
  list(xlim = limits("x", 0.07), ylim = limits("y", 0.1))
}

# Draws a panel of one or more `series`, each a list of `x`, `y` and perhaps `status`. `panel` has:
#
# axes       defaults for `plot.default()`, and the values to `include` in the limits of `x` and `y`
# caption    a title, unless the user gives one; it must differ from the rest `among` some
# names      those of the units, and the positions of the ones `labelled` in the first series
# underlay   a function that draws guide lines, and an `overlay` that goes on top of the points
# styles     defaults for the points
# notes      what the panel leaves out, as for `draw_notes()`; absent units are added by `names`
draw_panel <- function(series, panel, user) {
  limits <- panel_limits(series, panel, user[["log"]] %||% panel$axes[["log"]])
  axes <- utils::modifyList(limits, panel$axes)
  if (all(vapply(series, function(one) all(is.na(one$x) | is.na(one$y)), NA))) {
    axes[c("xaxt", "yaxt")] <- "n"
    panel[c("underlay", "labelled")] <- NULL
  }
  own <- open_panel(axes, user)
  if (is.null(user[["main"]]) && !is.null(panel[["caption"]])) {
    draw_caption(panel$caption, panel[["among"]])
  }
  (panel[["underlay"]] %||% list)()
  count <- length(series)
  base <- list(
    col = rep_len(series_colours, count),
    pch = rep_len(series_symbols, count),
    cex = if (length(series[[1L]]$x) > 1000L) 0.45 else 0.8
  )
  # One colour and one symbol would leave nothing to tell the series apart.
  if (count > 1L && length(own[["col"]]) == 1L && length(own[["pch"]]) == 1L) {
    own$pch <- NULL
  }
  style <- utils::modifyList(utils::modifyList(base, as.list(panel[["styles"]])), own)
  drawn <- lapply(seq_len(count), function(k) {
    draw_series(
      series[[k]],
      if (count == 1L) style else lapply(style, function(value) rep_len(value, count)[[k]])
    )
  })
  (panel[["overlay"]] %||% list)()
  draw_key(series, drawn, style)
  draw_notes(c(
    panel[["notes"]],
    list(
      absence_of(series, panel[["names"]]),
      clipping_note(drawn),
      label_series(drawn, panel, style$cex)
    )
  ))
}

absence_of <- function(series, names) {
  absent <- lapply(series, absent_units)
  status <- unlist(Map(function(one, units) as.character(one[["status"]][units]), series, absent))
  absent <- unlist(absent)
  absence_note(names[unique(absent)], status[!duplicated(absent)])
}

# The user's limits can cut off the very units that matter.
clipping_note <- function(drawn) {
  is_outside <- function(values, convert) abs(convert(values, "user", "npc") - 0.5) > 0.5 + 1e-9
  count_outside <- function(one) {
    across <- is_outside(one$x[one$drawn], graphics::grconvertX)
    sum(across | is_outside(one$y[one$drawn], graphics::grconvertY), na.rm = TRUE)
  }
  count <- sum(vapply(drawn, count_outside, 1))
  if (count > 0) fill("%s beyond the limits.", counted(count, "point"))
}

# Labels the first series. Returns a note if there was no room for some labels.
label_series <- function(drawn, panel, cex) {
  first <- drawn[[1L]]
  top <- panel[["labelled"]]
  top <- top[!is.na(first$x[top]) & !is.na(first$y[top])]
  if (length(top) == 0L) {
    return(NULL)
  }
  obstacles <- lapply(c(x = "x", y = "y"), function(axis) {
    unlist(lapply(drawn, function(one) one[[axis]][one$drawn]))
  })
  cex <- rep_len(cex, length(first$x))[top]
  boxes <- label_points(first$x[top], first$y[top], panel$names[top], obstacles, panel$names, cex)
  if (attr(boxes, "unplaced") > 0L) {
    fill("No room for %s.", counted(attr(boxes, "unplaced"), "label"))
  }
}

draw_key <- function(series, drawn, style) {
  marks <- special_marks[sort(unique(unlist(lapply(drawn, `[[`, "marks"))))]
  keyed <- seq_along(names(series))
  if (length(marks) + length(keyed) > 0L) {
    colours <- c(rep_len(style$col, length(keyed)), rep(series_colours[[2L]], length(marks)))
    symbols <- c(rep_len(style$pch, length(keyed)), marks)
    draw_legend(c(names(series), names(marks)), pch = symbols, col = colours, pt.bg = colours)
  }
}

guide_line <- function(...) graphics::abline(..., col = guide_colour, lty = 2L)

check_label <- function(label, what = "a whole number, 0 or more") {
  check_number(label, "label", what, function(count) count >= 0 && count == round(count))
}

# The `names` of the units of `x`, and the `count` to label. `label` gives one or the other.
labelling <- function(x, label, count = 3L, own = x[[table_info(x)$unit]]) {
  if (is_column_label(label)) {
    return(list(names = unit_names(x, label, own), count = count, noun = label_heading(label)))
  }
  count <- labelling_count(label)
  list(names = unit_names(x, NULL, own), count = count, noun = unit_noun(table_info(x)))
}

labelling_count <- function(label) {
  check_label(label, "a whole number, 0 or more, or the name of a column")
}

check_plottable <- function(x) {
  info <- verdict_info(x)
  if (nrow(x) == 0L) {
    abort("argument", "The result has no rows left, so there is nothing to plot.")
  }
  info
}
