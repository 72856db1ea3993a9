# What every plot is drawn with: one routine for points, one for labels and one for pages.

# Okabe and Ito's colours, which also differ in lightness. Each series has a symbol of its own too.
series_colours <- c("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00")
series_symbols <- c(1, 4, 0, 2, 3, 5)
guide_colour <- "grey55"

shorten <- function(text, most) {
  long <- which(nchar(text) > most)
  half <- (most - 2L) %/% 2L
  text[long] <- paste0(
    substr(text[long], 1L, half),
    "..",
    substring(text[long], nchar(text[long]) - half + 1L)
  )
  text
}

# The range of the finite values, with room above for labels.
padded_range <- function(values, include = NULL, room = 0.1) {
  values <- c(values[is.finite(values)], include[is.finite(include)])
  ends <- if (length(values) > 0L) range(values) else c(0, 1)
  ends + c(0, room) * diff(ends)
}

# Opens a panel. The user's settings win over the defaults; what is left styles the points.
open_panel <- function(defaults, user) {
  styles <- c("col", "pch", "cex", "bg", "lwd", "lty", "type")
  # Long tick labels lie along the axis, where they cannot run into its title.
  upright <- max(nchar(format(pretty(user$ylim %||% defaults$ylim)))) <= 4L && is.null(user$log)
  settings <- utils::modifyList(
    c(defaults, las = as.integer(upright), bty = "l", cex.main = 1),
    user[!names(user) %in% styles]
  )
  if (grepl("y", settings$log %||% "") && settings$ylim[[1L]] <= 0) {
    settings$ylim[[1L]] <- 1e-6 * settings$ylim[[2L]]
  }
  do.call(
    graphics::plot.default,
    c(list(x = settings$xlim, y = settings$ylim, type = "n"), settings),
    quote = TRUE
  )
  user[names(user) %in% styles]
}

# Moves what has no finite place to the edge of the panel: infinity to its side, NA to the bottom.
pin_to_edge <- function(values, convert) {
  edges <- convert(c(0.02, 0.97), "npc")
  values[is.na(values) | values == -Inf] <- edges[[1L]]
  replace(values, values == Inf, edges[[2L]])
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

# The one labelling routine. In the order given, each label takes the first place around its point
# that is inside the panel and clear of earlier labels, preferring one clear of the points too.
label_points <- function(x, y, labels, obstacles = list(x = x, y = y)) {
  inches <- function(points) {
    cbind(
      graphics::grconvertX(points$x, "user", "inches"),
      graphics::grconvertY(points$y, "user", "inches")
    )
  }
  anchors <- inches(list(x = x, y = y))
  obstacles <- inches(obstacles)
  panel <- rbind(
    graphics::grconvertX(0:1, "npc", "inches"),
    graphics::grconvertY(0:1, "npc", "inches")
  )
  labels <- shorten(labels, 20L)
  height <- graphics::strheight("0", "inches", cex = 0.8)
  sides <- rbind(c(1, 0), c(-1, 0), c(0, 1), c(0, -1), c(1, 1), c(-1, 1), c(1, -1), c(-1, -1))
  taken <- matrix(0, 0L, 4L)
  for (k in which(apply(anchors, 1L, function(at) {
    isTRUE(all(at >= panel[, 1L] & at <= panel[, 2L]))
  }))) {
    half <- c(graphics::strwidth(labels[[k]], "inches", cex = 0.8), height) / 2 + 0.2 * height
    rings <- rep(c(0.5, 1.8, 3.2), each = nrow(sides))
    centres <- t(anchors[k, ] + t(sides[rep(1:8, 3L), ]) * outer(half, rings * height, `+`))
    hits <- function(centre, boxes, reach = 0) {
      any(
        abs(boxes[, 1L] - centre[[1L]]) < half[[1L]] + reach[[1L]] &
          abs(boxes[, 2L] - centre[[2L]]) < half[[2L]] + reach[[length(reach)]]
      )
    }
    cost <- apply(centres, 1L, function(centre) {
      outside <- any(centre - half < panel[, 1L] | centre + half > panel[, 2L])
      if (outside || hits(centre, taken, list(taken[, 3L], taken[, 4L]))) {
        Inf
      } else {
        hits(centre, obstacles, 0.3 * height)
      }
    })
    best <- which.min(cost)
    if (is.finite(cost[[best]])) {
      taken <- rbind(taken, c(centres[best, ], half))
      to_user <- function(at) {
        c(graphics::grconvertX(at[[1L]], "inches"), graphics::grconvertY(at[[2L]], "inches"))
      }
      if (rings[[best]] > 1) {
        end <- to_user(centres[best, ] - sides[(best - 1L) %% 8L + 1L, ] * half)
        graphics::segments(x[[k]], y[[k]], end[[1L]], end[[2L]], col = guide_colour)
      }
      place <- to_user(centres[best, ])
      graphics::text(place[[1L]], place[[2L]], labels[[k]], cex = 0.8)
    }
  }
  invisible(taken)
}

# A legend in one line above the panel, shortened and shrunk until it fits.
draw_legend <- function(legend, ...) {
  width <- function(text) sum(graphics::strwidth(paste0("MM", text), "inches", cex = 0.8))
  room <- graphics::par("pin")[[1L]] + graphics::par("mai")[[2L]]
  legend <- shorten(legend, if (width(legend) > room) 12L else 20L)
  graphics::legend(
    graphics::grconvertX(1, "npc"),
    graphics::grconvertY(1, "npc"),
    legend,
    ...,
    xjust = 1,
    yjust = 0.15,
    horiz = TRUE,
    bty = "n",
    cex = 0.8 * min(1, room / width(legend)),
    xpd = NA,
    x.intersp = 0.7,
    text.width = NA
  )
}

# Draws one series, with its flagged and infinite values as filled marks at the edge.
draw_series <- function(series, style) {
  flagged <- series$flagged %||% FALSE | is.infinite(series$y) | is.infinite(series$x)
  shown <- which(flagged | !is.na(series$x + series$y))
  x <- pin_to_edge(series$x, graphics::grconvertX)
  y <- pin_to_edge(series$y, graphics::grconvertY)
  kept <- shown[!flagged[shown]]
  kept <- sort(kept[thinned(x[kept], y[kept])])
  each <- lapply(style, function(value) {
    if (length(value) == length(x) && length(x) > 1L) value[kept] else value
  })
  do.call(graphics::points, c(list(x[kept], y[kept]), each))
  marked <- which(flagged)
  marked <- marked[thinned(x[marked], y[marked])]
  symbols <- ifelse(is.infinite(series$y[marked]), 17, 15)
  graphics::points(x[marked], y[marked], pch = symbols, col = series_colours[[2L]])
  list(x = x, y = y, drawn = c(kept, marked), flagged = marked, symbols = unique(symbols))
}

# A panel of one or more `series`, each a list of `x`, `y` and perhaps `flagged`. The first is
# labelled, flagged points first and then by `priority`. `underlay` draws guide lines.
draw_panel <- function(
  series,
  labels,
  priority,
  defaults,
  user,
  label = 3L,
  underlay = NULL,
  styles = list()
) {
  pooled <- function(axis) {
    unlist(lapply(series, function(one) {
      range(
        one[[axis]][is.finite(one[[axis]])],
        defaults[[paste0(axis, "_include")]],
        Inf,
        -Inf,
        finite = TRUE
      )
    }))
  }
  limits <- suppressWarnings(list(
    xlim = padded_range(pooled("x"), room = 0.03),
    ylim = padded_range(pooled("y"))
  ))
  defaults[c("x_include", "y_include")] <- NULL
  own <- open_panel(utils::modifyList(limits, defaults), user)
  if (!is.null(underlay)) {
    underlay()
  }
  count <- length(series)
  base <- list(
    col = rep_len(series_colours, count),
    pch = rep_len(series_symbols, count),
    cex = 0.8
  )
  style <- utils::modifyList(utils::modifyList(base, styles), own)
  drawn <- lapply(seq_len(count), function(k) {
    draw_series(
      series[[k]],
      if (count == 1L) style else lapply(style, function(value) rep_len(value, count)[[k]])
    )
  })
  first <- drawn[[1L]]
  top <- unique(c(utils::head(first$flagged, label), leading(priority, label)))
  top <- top[!is.na(series[[1L]]$y[top]) | top %in% first$flagged]
  obstacles <- lapply(c(x = "x", y = "y"), function(axis) {
    unlist(lapply(drawn, function(one) one[[axis]][one$drawn]))
  })
  if (length(top) > 0L) {
    label_points(first$x[top], first$y[top], labels[top], obstacles)
  }
  marks <- sort(unique(unlist(lapply(drawn, `[[`, "symbols"))))
  keyed <- seq_len(if (count > 1L) count else 0L)
  if (length(marks) + length(keyed) > 0L) {
    draw_legend(
      c(names(series)[keyed], c("flagged", "infinite")[match(marks, c(15, 17))]),
      pch = c(rep_len(style$pch, count)[keyed], marks),
      col = c(rep_len(style$col, count)[keyed], rep(series_colours[[2L]], length(marks)))
    )
  }
}

guide_line <- function(...) graphics::abline(..., col = guide_colour, lty = 2L)

is_flagged <- function(x) as.integer(x$status) > match("uninformative", statuses)

# The values of the units that take part in the fit.
informative_values <- function(x, values) replace(values, x$status == "uninformative", NA)

# Calls each of `panels`. One panel goes wherever the user's layout puts it; several share pages.
draw_pages <- function(panels) {
  if (length(panels) > 1L && all(graphics::par("mfrow") == 1L)) {
    # In this order, because setting `mfrow` resets the others.
    before <- graphics::par(c("mfrow", "cex", "mex", "mar", "mgp"))
    on.exit(graphics::par(before))
    graphics::par(
      mfrow = grDevices::n2mfrow(min(length(panels), 9L)),
      mar = c(3.7, 4.4, 2.8, 1),
      mgp = c(2.6, 0.6, 0)
    )
    if (length(panels) > 9L && grDevices::dev.interactive()) {
      asking <- grDevices::devAskNewPage(TRUE)
      on.exit(grDevices::devAskNewPage(asking), add = TRUE)
    }
  }
  for (panel in panels) {
    panel()
  }
}

check_label <- function(label) {
  check_number(label, "label", "a whole number, 0 or more", function(x) x >= 0 && x == round(x))
}

check_plottable <- function(x) {
  info <- intact_info(x)
  if (nrow(x) == 0L) {
    abort("argument", "There are no rows to plot.")
  }
  info
}

# Values against each unit's position.
draw_by_index <- function(x, values, ylab, user, label, underlay = function() guide_line(h = 0)) {
  unit <- check_plottable(x)$unit
  series <- series_of(x, seq_along(values), values)
  defaults <- list(xlab = fill("Position of the %s", unit), ylab = ylab, y_include = 0)
  draw_panel(list(series), x[[unit]], abs(series$y), defaults, user, check_label(label), underlay)
  invisible(x)
}

series_of <- function(x, across, up) {
  list(x = across, y = informative_values(x, up), flagged = is_flagged(x) %in% TRUE)
}
