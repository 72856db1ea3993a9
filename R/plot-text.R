# The words on a plot: labels of points, names on an axis, legends, captions and notes. Each is made
# to fit, and none is cut so far that it could be taken for another.

text_size <- 0.8

text_width <- function(text, cex = text_size, ...) {
  max(0, graphics::strwidth(text, "inches", cex = cex, ...))
}

# How far text may shrink, before it is shortened or left out.
least_shrink <- 0.85

# The height in inches of one line of a list of names.
line_height <- function() 1.2 * text_size * graphics::par("cex") * graphics::par("ps") / 72

margin_line <- function() graphics::par("mex") * graphics::par("cex") * graphics::par("cin")[[2L]]

# The `text` and the `cex` at which names fit in so many `inches`. They shrink a little before they
# are shortened.
fitted_text <- function(text, inches, among = text, cex = text_size, ...) {
  smallest <- least_shrink * cex
  whole <- text
  most <- max(nchar(text))
  while (most > 8L && text_width(text, smallest, ...) > inches) {
    most <- max(8L, min(most - 1L, floor(most * inches / text_width(text, smallest, ...))))
    text <- shorten(whole, most, among)
  }
  # Some devices round a font's size up.
  while (cex > 0.3 && text_width(text, cex, ...) > inches) {
    cex <- 0.95 * cex
  }
  list(text = text, cex = cex)
}

# One line in a margin, centred on the figure.
write_across <- function(text, side, line, cex, among = text, font = 1L, ...) {
  fitted <- fitted_text(text, 0.97 * graphics::par("fin")[[1L]], among, cex, font = font)
  graphics::mtext(
    fitted$text,
    side,
    line,
    at = graphics::grconvertX(0.5, "nfc"),
    cex = fitted$cex * graphics::par("cex"),
    font = font,
    ...
  )
}

draw_caption <- function(caption, among = caption) write_across(caption, 3L, 1.1, 1, among, 2L)

# What the panel does not show, under its axis. Each note is a vector of ever shorter wordings.
draw_notes <- function(notes) {
  notes <- Filter(length, notes)
  if (length(notes) == 0L) {
    return(invisible())
  }
  wordings <- vapply(
    seq_len(max(lengths(notes))),
    function(k) {
      paste(vapply(notes, function(note) note[[min(k, length(note))]], ""), collapse = " ")
    },
    ""
  )
  fits <- vapply(wordings, text_width, 1, cex = least_shrink * text_size) <
    0.97 * graphics::par("fin")[[1L]]
  line <- min(graphics::par("mgp")[[1L]] + 1, graphics::par("mar")[[1L]] - 1)
  write_across(
    wordings[[c(which(fits), length(fits))[[1L]]]],
    1L,
    line,
    text_size,
    col = note_colour
  )
}

# A panel that only says why there is nothing to draw.
draw_notice <- function(text, user) {
  graphics::plot.new()
  graphics::title(main = user[["main"]])
  write_across(text, 3L, -3, 1, col = note_colour)
}

# A legend in one line above the panel.
draw_legend <- function(legend, ...) {
  room <- graphics::par("pin")[[1L]] + graphics::par("mai")[[2L]]
  width <- function(text) text_width(paste0("MMi", text, collapse = ""))
  whole <- legend
  for (most in c(40L, 24L, 18L, 12L)) {
    if (least_shrink * width(legend) > room) {
      legend <- shorten(whole, most)
    }
  }
  graphics::legend(
    graphics::grconvertX(1, "npc"),
    graphics::grconvertY(1, "npc"),
    legend,
    ...,
    xjust = 1,
    yjust = 0.15,
    horiz = TRUE,
    bty = "n",
    cex = text_size * min(1, room / width(legend)),
    xpd = NA,
    x.intersp = 0.7,
    text.width = NA
  )
}

in_inches <- function(points) {
  cbind(
    graphics::grconvertX(points$x, "user", "inches"),
    graphics::grconvertY(points$y, "user", "inches")
  )
}

# Points along the lines through the columns of `paths`, and along the bars `at` some places, for
# labels to keep clear of.
inked_points <- function(x, paths, at, low, high) {
  drawn <- which(colSums(is.finite(paths)) > 1L)
  lines <- lapply(drawn, function(k) stats::approx(x, paths[, k], n = 300L))
  bars <- which(is.finite(low + high))
  along <- unlist(Map(seq, low[bars], high[bars], length.out = 60L))
  joined <- function(axis) unlist(lapply(lines, `[[`, axis))
  list(x = c(joined("x"), rep(at[bars], each = 60L)), y = c(joined("y"), along))
}

# The centre of the best place near `anchor` for a box of `half` this width and height, or NULL. It
# must be clear of the point's `radius` and of the boxes `taken`. It should be near, and clear of
# the `obstacles`.
label_place <- function(anchor, radius, half, taken, obstacles, panel) {
  sides <- rbind(c(1, 0), c(-1, 0), c(0, 1), c(0, -1), c(1, 1), c(-1, 1), c(1, -1), c(-1, -1))
  rings <- rep(c(0.3, 2.3, 4.5, 7, 10), each = nrow(sides))
  centres <- t(anchor + t(sides[rep(1:8, 5L), ]) * outer(half + radius, rings * half[[2L]], `+`))
  inside <- pmax(pmin(centres[, 1L], panel[1L, 2L] - half[[1L]]), panel[1L, 1L] + half[[1L]])
  centres[, 1L] <- inside
  hits <- function(centre, boxes, across, up = across) {
    sum(
      abs(boxes[, 1L] - centre[[1L]]) < half[[1L]] + across &
        abs(boxes[, 2L] - centre[[2L]]) < half[[2L]] + up
    )
  }
  cost <- rings /
    5 +
    apply(centres, 1L, function(centre) {
      outside <- abs(centre[[2L]] - mean(panel[2L, ])) + half[[2L]] > diff(panel[2L, ]) / 2
      blocked <- hits(centre, taken, taken[, 3L], taken[, 4L]) + hits(centre, rbind(anchor), 0)
      if (outside || blocked > 0L) Inf else log2(1 + hits(centre, obstacles, 0.4 * half[[2L]]))
    })
  if (any(is.finite(cost))) centres[which.min(cost), ]
}

# The one labelling routine. In the order given, each label takes the best free place around its
# point, with a line to it if that is not beside it. Returns the boxes, by centre and half size.
label_points <- function(
  x,
  y,
  labels,
  obstacles = list(x = x, y = y),
  among = labels,
  cex = 1,
  col = graphics::par("col")
) {
  radii <- rep_len(0.04 * cex * graphics::par("cex"), length(x))
  col <- rep_len(col, length(x))
  anchors <- in_inches(list(x = x, y = y))
  obstacles <- in_inches(obstacles)
  panel <- rbind(
    graphics::grconvertX(0:1, "npc", "inches"),
    graphics::grconvertY(0:1, "npc", "inches")
  )
  fitted <- fitted_text(labels, 0.45 * diff(panel[1L, ]), among)
  height <- graphics::strheight("0", "inches", cex = fitted$cex)
  to_user <- function(at) {
    c(graphics::grconvertX(at[[1L]], "inches"), graphics::grconvertY(at[[2L]], "inches"))
  }
  taken <- matrix(0, 0L, 4L)
  is_inside <- apply(anchors, 1L, function(at) isTRUE(all(at >= panel[, 1L] & at <= panel[, 2L])))
  for (k in which(is_inside)) {
    half <- c(text_width(fitted$text[[k]], fitted$cex), height) / 2 + 0.25 * height
    centre <- label_place(anchors[k, ], radii[[k]], half, taken, obstacles, panel)
    if (is.null(centre)) {
      next
    }
    taken <- rbind(taken, c(centre, half))
    nearest <- pmin(pmax(anchors[k, ], centre - half), centre + half)
    if (max(abs(nearest - anchors[k, ])) > height + radii[[k]]) {
      end <- to_user(nearest)
      graphics::segments(x[[k]], y[[k]], end[[1L]], end[[2L]], col = guide_colour)
    }
    place <- to_user(centre)
    graphics::text(place[[1L]], place[[2L]], fitted$text[[k]], cex = fitted$cex, col = col[[k]])
  }
  structure(taken, unplaced = sum(is_inside) - nrow(taken))
}

# Each reason is written on a ground of its own, which hides the lines behind it.
draw_remarks <- function(remarks, y) {
  left <- graphics::grconvertX(0, "npc", "inches")
  reach <- min(0.45, abs(graphics::strheight("M", cex = text_size)))
  for (line in seq_along(remarks)) {
    width <- text_width(remarks[[line]], font = 3L)
    x <- graphics::grconvertX(left + c(0.01, 0.05, width + 0.1), "inches")
    at <- y[[line]]
    graphics::rect(x[[1L]], at - reach, x[[3L]], at + reach, col = "white", border = NA)
    graphics::text(
      x[[2L]],
      at,
      remarks[[line]],
      adj = 0,
      cex = text_size,
      font = 3L,
      col = note_colour,
      xpd = NA
    )
  }
}

# The wordings of a note on the units with these `names`, which have no value to draw.
absence_note <- function(names, status) {
  if (length(names) == 0L) {
    return(NULL)
  }
  words <- unique(word_status(status, "remark"))
  words <- if (length(words) == 1L) words else "no value"
  some <- function(most) {
    listing(c(shorten(utils::head(names, most), 24L), names[-seq_len(most)]), most, "")
  }
  which <- c(some(5L), some(2L), counted(length(names), "unit"))
  c(fill("Not drawn: %s (%s).", which, words), fill("%s not drawn.", which[[3L]]))
}
