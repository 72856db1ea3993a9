# A panel of one value for each unit: against its name where that helps, and otherwise against its
# position in the data.

# How many names can stand one above another in the next panel.
lines_available <- function() {
  max(3L, floor(graphics::par("pin")[[2L]] / (least_shrink * line_height())))
}

# The user's settings for the axis of values, which in a panel of names is the horizontal one.
turned <- function(user) {
  user[c("xlim", "xlab")] <- NULL
  names(user) <- sub("^y(lim|lab)$", "x\\1", names(user))
  if (!is.null(user[["log"]])) {
    user$log <- if (grepl("y", user$log)) "x" else ""
  }
  user
}

# Draws `series` whose `y` is the number of a line, counted from the top. `panel` has the `lines`'
# names, which must differ from all `among`, and may have `remarks` to write on some, or NA.
draw_lines_panel <- function(series, panel, user) {
  lines <- panel$lines
  before <- graphics::par("mai")
  among <- panel[["among"]] %||% lines
  crowding <- min(1, graphics::par("pin")[[2L]] / (length(lines) * line_height()))
  fitted <- fitted_text(lines, 0.45 * graphics::par("fin")[[1L]], among, crowding * text_size)
  needed <- text_width(fitted$text, fitted$cex) + margin_line()
  if (needed > before[[2L]]) {
    margins <- graphics::par("mar")
    on.exit(graphics::par(mar = margins))
    graphics::par(mai = replace(before, 2L, needed))
  }
  places <- seq_along(lines)
  guides <- panel[["underlay"]] %||% list
  remarked <- which(!is.na(panel[["remarks"]]))
  panel$axes <- c(
    panel$axes,
    list(ylab = "", yaxt = "n", yaxs = "i", ylim = c(length(lines) + 0.6, 0.4))
  )
  panel$underlay <- function() {
    graphics::abline(h = places, col = "grey90")
    guides()
  }
  panel$overlay <- function() {
    graphics::mtext(
      fitted$text,
      2L,
      0.4,
      at = places,
      las = 1L,
      cex = fitted$cex * graphics::par("cex")
    )
    draw_remarks(panel[["remarks"]][remarked], remarked)
  }
  panel$among <- panel[["captions"]]
  draw_panel(series, panel, user)
}

# The units that get a line of their own, from the top down. Some with no value are always among
# them, and those with no finite estimate come first.
named_units <- function(series, priority, room) {
  absent <- absent_units(series)
  present <- leading(replace(priority, is.na(priority), -1)[!is.na(series$y)], Inf)
  present <- which(!is.na(series$y))[present]
  is_infinite <- series$status[absent] == "no_finite_estimate"
  if (length(absent) + length(present) > room) {
    absent <- utils::head(
      absent[order(!is_infinite)],
      max(room %/% 4L, room - 1L - length(present))
    )
    present <- utils::head(present, room - 1L - length(absent))
    is_infinite <- series$status[absent] == "no_finite_estimate"
  }
  c(absent[is_infinite], present[order(-series$y[present])], absent[!is_infinite])
}

draw_by_name <- function(series, panel, user) {
  first <- series[[1L]]
  named <- named_units(first, panel$priority, lines_available())
  rest <- setdiff(which(!is.na(first$y)), named)
  places <- match(seq_along(first$y), named)
  places[rest] <- length(named) + 1L
  is_absent <- is.na(first$y[named])
  series <- lapply(series, function(one) {
    list(
      x = one$y,
      y = places,
      status = one$status,
      explained = c(named[is_absent], one[["explained"]])
    )
  })
  lines <- list(
    lines = c(panel$names[named], if (length(rest) > 0L) counted(length(rest), "other")),
    among = panel$names,
    captions = panel[["among"]],
    remarks = ifelse(is_absent, word_status(first$status[named], "remark"), NA),
    axes = list(xlab = panel$measure),
    include = list(x = panel$reach),
    styles = list(pch = if (length(series) == 1L) 16 else series_symbols, cex = 1),
    underlay = function() {
      guide_line(v = panel$baseline)
      graphics::abline(v = panel[["guides"]], col = guide_colour, lty = 3L)
    }
  )
  draw_lines_panel(
    series,
    c(lines, panel[intersect(c("names", "caption", "notes"), names(panel))]),
    turned(user)
  )
}

draw_by_position <- function(series, panel, user) {
  first <- series[[1L]]
  is_plain <- panel$noun %in% c(plain_nouns, "combination")
  across <- if (is_plain) fill("Position of the %s", panel$noun) else "Position in the data"
  panel$axes <- list(xlab = across, ylab = panel$measure)
  panel$include <- list(y = panel$reach)
  panel$labelled <- leading(replace(panel$priority, is.na(first$y), NA), panel$count)
  panel$underlay <- function() {
    if (length(first$x) <= 300L && !graphics::par("ylog")) {
      graphics::segments(first$x, panel$baseline, first$x, first$y, col = "grey85")
    }
    guide_line(h = panel$baseline)
    graphics::abline(h = panel[["guides"]], col = guide_colour, lty = 3L)
  }
  draw_panel(series, panel, user)
}

# Numbers say no more than positions do, unless there is room for them all.
has_named_axis <- function(panel) {
  names <- panel$names
  is_numbered <- all(grepl("^[0-9.]+$", utils::head(names, 1000L)))
  are_positions <- panel$noun == "row" && identical(names, as.character(seq_along(names)))
  panel$count > 0L && (!is_numbered || (length(names) <= lines_available() && !are_positions))
}

# `values` has a vector for each of `tables`. `panel` has the result of `labelling()`, the name of
# the `measure`, and perhaps its `baseline`, its `guides`, and the `priority` of each unit.
draw_by_unit <- function(tables, values, panel, user) {
  series <- Map(function(x, values) series_of(x, seq_along(values), values), tables, values)
  if (length(series) == 1L) {
    names(series) <- NULL
  }
  panel$baseline <- panel[["baseline"]] %||% 0
  # An infinite value is drawn at the edge, which must then lie beyond the guide lines.
  is_infinite <- any(vapply(series, function(one) any(is.infinite(one$y)), NA))
  panel$reach <- c(panel$baseline, if (is_infinite) panel[["guides"]])
  panel$priority <- panel[["priority"]] %||% abs(series[[1L]]$y - panel$baseline)
  (if (has_named_axis(panel)) draw_by_name else draw_by_position)(series, panel, user)
}

# One column of a result.
draw_column <- function(x, column, measure, label, user) {
  check_plottable(x)
  draw_by_unit(list(x), list(x[[column]]), c(labelling(x, label), measure = measure), user)
  invisible(x)
}
