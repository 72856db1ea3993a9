# Laying panels out on pages.

most_panels <- 9L

# A device that keeps one page would silently lose the others.
announce_pages <- function(count, pages) {
  if (pages > 1L) {
    inform(
      "pages",
      "Drawing %s panels on %s pages. A file that holds one page keeps only the last, so choose
      fewer with `terms` or `which`, or number the files, as in `png(\"plot%%d.png\")`.",
      count,
      pages
    )
  }
}

# Calls each of `panels` with the user's graphical settings. One panel goes wherever the user's
# layout puts it, and several share pages. One `main` stands once on a page, as does a `footer`.
draw_pages <- function(panels, user, footer = NULL) {
  count <- length(panels)
  if (count > 1L && all(graphics::par("mfrow") == 1L)) {
    return(draw_own_pages(panels, user, footer))
  }
  announce_pages(count, ceiling(count / prod(graphics::par("mfrow"))))
  for (k in seq_len(count)) {
    panels[[k]](with_main(user, k, count))
  }
}

with_main <- function(user, k, count) {
  if (count > 1L) {
    user$main <- if (k <= length(user[["main"]])) user$main[[k]]
  }
  user
}

draw_own_pages <- function(panels, user, footer) {
  count <- length(panels)
  pages <- ceiling(count / most_panels)
  announce_pages(count, pages)
  title <- if (length(user[["main"]]) == 1L || is.language(user[["main"]])) user$main
  if (!is.null(title)) {
    user$main <- NULL
  }
  # In this order, because setting `mfrow` resets the others.
  before <- graphics::par(c("mfrow", "cex", "mex", "mar", "mgp", "oma", "tcl"))
  on.exit(graphics::par(before))
  if (pages > 1L && grDevices::dev.interactive()) {
    asking <- grDevices::devAskNewPage(TRUE)
    on.exit(grDevices::devAskNewPage(asking), add = TRUE)
  }
  page_of <- ceiling(seq_len(count) * pages / count)
  for (page in seq_len(pages)) {
    foot <- paste(c(footer, if (pages > 1L) fill("Page %s of %s.", page, pages)), collapse = " ")
    lay_out_page(ceiling(count / pages), !is.null(title), nzchar(foot))
    for (k in which(page_of == page)) {
      panels[[k]](with_main(user, k, count))
    }
    graphics::title(main = title, outer = TRUE)
    graphics::mtext(foot, 1L, 0, outer = TRUE, cex = 0.7, col = note_colour)
  }
}

lay_out_page <- function(count, has_title, has_footer) {
  grid <- grDevices::n2mfrow(count)
  is_wide <- graphics::par("din")[[1L]] > 1.4 * graphics::par("din")[[2L]]
  graphics::par(
    mfrow = if (is_wide) rev(grid) else grid,
    mar = c(4.4, 3.7, 2.5, 1.2),
    mgp = c(2.2, 0.5, 0),
    oma = c(1.2 * has_footer, 0, 1.8 * has_title, 0),
    tcl = -0.3
  )
  graphics::par(cex = min(graphics::par("cex"), 0.83))
}
