# An ordered family of terms, such as those of an event study, with a path for each unit left out.

number_pattern <- "(?<![0-9.])-?[0-9]+([.][0-9]+)?"

# The place of each of some `terms` along the axis, if their names differ only in one number.
term_numbers <- function(terms) {
  places <- gregexpr(number_pattern, terms, perl = TRUE)
  numbers <- regmatches(terms, places)
  if (length(unique(gsub(number_pattern, "", terms, perl = TRUE))) > 1L || !length(numbers[[1L]])) {
    return(NULL)
  }
  numbers <- matrix(as.double(unlist(numbers)), length(terms), byrow = TRUE)
  varies <- apply(numbers, 2L, function(column) length(unique(column)) > 1L)
  if (sum(varies) == 1L && !anyDuplicated(numbers[, varies])) numbers[, varies]
}

# The terms that the user has chosen, or else the largest family.
path_terms <- function(x, terms) {
  available <- intersect(table_info(x)$full$term, x$term)
  if (!is.null(terms)) {
    available <- term_names(x, terms, available)
  } else {
    families <- split(available, gsub(number_pattern, "", available, perl = TRUE))
    families <- Filter(function(family) length(term_numbers(family)) > 1L, families)
    available <- if (length(families) > 0L) families[[which.max(lengths(families))]]
  }
  if (length(available) < 2L) {
    bad_argument("term", "two or more terms to draw a path through, unless some are numbered")
  }
  available[order(term_numbers(available) %||% seq_along(available))]
}

# The units that stray furthest from the full fit, in its standard errors, and the term at which
# each does. A term's `estimates` are a row.
straying_units <- function(estimates, full, scale, count) {
  errors <- if (isTRUE(all(full$std_error > 0))) full$std_error else 1
  distances <- abs(scale(estimates) - scale(full$estimate)) / errors
  distances[is.na(distances)] <- 0
  terms <- max.col(t(distances), "first")
  furthest <- distances[cbind(terms, seq_along(terms))]
  units <- utils::head(order(-furthest), min(count, sum(furthest > 0)))
  list(units = units, terms = terms[units])
}

# Of many paths, those that are furthest out at each term, and some of the others.
drawn_paths <- function(estimates, most = 2000L) {
  if (ncol(estimates) <= most) {
    return(seq_len(ncol(estimates)))
  }
  each <- max(1L, most %/% (4L * nrow(estimates)))
  ends <- function(row) c(utils::head(order(row), each), utils::head(order(-row), each))
  unique(c(apply(estimates, 1L, ends), seq(1L, ncol(estimates), ncol(estimates) %/% most * 2L)))
}

# Says which units leave a gap in their paths.
gap_note <- function(estimates, full, units, info) {
  lost <- colSums(is.na(estimates[!is.na(full$estimate), , drop = FALSE])) > 0L
  if (any(lost)) {
    fill("Some terms have no estimate without %s.", units_phrase(info, units[lost], most = 2L))
  }
}

draw_path_axis <- function(at, terms, is_numbered) {
  if (is_numbered) {
    graphics::axis(1L, if (length(at) <= 15L) at)
  } else {
    labels <- fitted_text(terms, 0.9 * graphics::par("pin")[[1L]] / length(at), terms)
    graphics::axis(1L, at, labels$text, cex.axis = labels$cex, gap.axis = 0)
  }
}

# The terms along a path, with NA where one step of an even series is missing.
with_break <- function(at) {
  steps <- diff(at)
  wide <- which(steps != min(steps))
  is_gap <- length(wide) == 1L && steps[[wide]] == 2 * min(steps) && length(at) > 3L
  if (is_gap) append(seq_along(at), NA, wide) else seq_along(at)
}

# A panel for `draw_pages()`, which names `n` paths.
paths_panel <- function(x, terms, n) {
  terms <- path_terms(x, terms)
  count <- check_count(n %||% 3L, "n")
  function(user) draw_paths(x, terms, count, user)
}

draw_paths <- function(x, terms, count, user) {
  info <- table_info(x)
  full <- info$full[match(terms, info$full$term), ]
  lines <- plain(x)[x$term %in% terms & x$status != "excluded", ]
  units <- unique(lines[[info$unit]])
  estimates <- matrix(NA_real_, length(terms), length(units))
  estimates[cbind(match(lines$term, terms), match(lines[[info$unit]], units))] <- lines$estimate
  numbers <- term_numbers(terms)
  at <- numbers %||% seq_along(terms)
  before <- graphics::par(mar = c(5, 3.8, 2.8, 1), mgp = c(2.3, 0.6, 0))
  on.exit(graphics::par(before))
  name <- paste0(estimate_name(info, terms), if (info$exponentiate) " (log scale)")
  values <- c(estimates, full$estimate, full$conf_low, full$conf_high)
  defaults <- list(
    xlim = range(at) + c(-0.04, 0.04) * diff(range(at)),
    ylim = padded_range(values, null_value(info), 0.05, info$exponentiate),
    xaxt = "n",
    xlab = if (is.null(numbers)) "" else path_title(terms),
    ylab = estimate_title(name),
    log = if (info$exponentiate) "y" else ""
  )
  style <- open_panel(defaults, user)
  draw_path_axis(at, terms, !is.null(numbers))
  graphics::abline(h = null_value(info), col = "grey30")
  along <- with_break(at)
  graphics::matlines(at[along], estimates[along, drawn_paths(estimates)], lty = 1L, col = "grey78")
  named <- straying_units(estimates, full, if (info$exponentiate) log else identity, count)
  colours <- rep_len(style$col %||% series_colours[-3L], length(named$units))
  for (k in rev(seq_along(named$units))) {
    graphics::lines(at[along], estimates[along, named$units[[k]]], col = colours[[k]], lwd = 1.5)
  }
  graphics::segments(at, full$conf_low, at, full$conf_high)
  graphics::points(at, full$estimate, pch = (style$pch %||% 18)[[1L]], cex = 1.4)
  furthest <- estimates[cbind(named$terms, named$units)]
  graphics::points(at[named$terms], furthest, pch = 16, col = colours)
  if (length(furthest) > 0L) {
    paths <- cbind(full$estimate, null_value(info), estimates[, named$units, drop = FALSE])
    taken <- inked_points(at, paths, at, full$conf_low, full$conf_high)
    label_points(at[named$terms], furthest, units[named$units], taken, units, col = colours)
  }
  draw_legend(
    c(fill("All the data, %s%% CI  ", 100 * info$level), fill("Without one %s", info$unit_name)),
    pch = c((style$pch %||% 18)[[1L]], NA),
    lty = c(NA, 1L),
    col = c("black", "grey70")
  )
  draw_notes(list(gap_note(estimates, full, units, info)))
}

# What the names of a family have in common, such as "period" for "period::3:treat".
path_title <- function(terms) {
  shared <- Reduce(
    intersect,
    strsplit(gsub("(?<=[[:alpha:])])(?=-?[0-9]+($|:))", ":", terms, perl = TRUE), ":+")
  )
  if (length(shared) > 0L) shared[[1L]] else "Term"
}
