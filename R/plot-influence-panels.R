# The panels of the plot of an influence table. Each takes the `context` that the plot's method
# makes, and the user's graphical settings.

unit_chisq <- function(x) x[["chisq"]] %||% x$pearson^2

# The panels of one value for each unit, as for `draw_by_unit()`, and how to get the `values`.
unit_panels <- list(
  influence = list(
    measure = "Influence (SEs)",
    caption = "Which move the fit most?",
    values = function(x) x$influence,
    guides = influence_guides
  ),
  cook = list(measure = "Cook's distance", values = function(x) x$cook),
  c = list(measure = "Influence squared (c)", values = function(x) x$influence^2),
  cbar = list(measure = "cbar", values = function(x) x$cbar),
  delta_deviance = list(
    measure = "Fall in deviance",
    caption = "Which add most to the deviance?",
    values = function(x) x$delta_deviance
  ),
  delta_chisq = list(measure = "Fall in chi-squared", values = function(x) x$delta_chisq),
  hat = list(measure = "Leverage", values = function(x) x$leverage),
  m = list(measure = "1 - leverage", values = function(x) 1 - x$leverage, baseline = 1),
  chisq = list(measure = "Chi-squared", values = function(x) {
    unit_chisq(x) / table_info(x)$dispersion
  }),
  pearson = list(measure = "Pearson residual", values = function(x) x$pearson),
  deviance = list(measure = "Deviance residual", values = function(x) x$deviance)
)

# With a focus, every panel features the units that move it.
featured <- function(context, priority) {
  if (is.null(focus_of(context$x))) priority else context$ranks
}

draw_unit_panel <- function(context, panel, user) {
  values <- lapply(context$tables, panel$values)
  panel$priority <- featured(context, NULL)
  draw_by_unit(context$tables, values, c(panel, context$units), user)
}

# The changes in one term, in each of the tables, whose `status` is then the term's own.
draw_term <- function(context, term, scale, panel, user) {
  tables <- lapply(context$tables, function(x) {
    x$status <- statuses_for(x, intersect(term, change_terms(x)))
    x
  })
  values <- lapply(tables, function(x) {
    (change_column(x, term)[[1L]] %||% rep(NA_real_, nrow(x))) / scale
  })
  panel <- c(panel, context$units, list(caption = term, among = table_terms(context$x)))
  draw_by_unit(tables, values, panel, user)
}

draw_changes <- function(context, term, name, user) {
  scale <- if (name == "dfbetas") std_errors_of(context$x, term) else 1
  measure <- if (name == "dfbetas") "With minus without (SEs)" else "With minus without"
  draw_term(context, term, scale, list(measure = measure), user)
}

draw_moves <- function(context, user) {
  focus <- focus_of(context$x)
  if (length(focus) == 1L) {
    panel <- list(measure = "Rise without it (SEs)", guides = c(-1, 1) %o% influence_guides)
    return(draw_term(context, focus, -std_errors_of(context$x, focus), panel, user))
  }
  panel <- unit_panels$influence
  panel$values <- function(x) ranking(x, if (!is.null(focus)) intersect(focus, change_terms(x)))
  if (is.null(focus)) {
    bounded <- context$units$names[is.na(context$x$influence) & is.finite(context$ranks)]
    wordings <- "A term is lost without %s: largest other move shown."
    panel$notes <- list(
      if (length(bounded) > 0L) {
        c(
          fill(wordings, c(listing(bounded, 3L, ""), counted(length(bounded), "unit"))),
          "If a term is lost: largest other move."
        )
      }
    )
  } else {
    panel[c("measure", "caption")] <- list("Largest move (SEs)", toString(focus))
  }
  draw_unit_panel(context, panel, user)
}

# The leaders, and then the unit that is furthest out on each axis if it is past the line.
labelled_outliers <- function(context, misfit) {
  x <- context$x
  count <- context$units$count
  top <- leading(replace(context$ranks, is.na(misfit), NA), count)
  guides <- guide_lines(x)
  if (count == 0L || is.null(guides) || !is.null(focus_of(x))) {
    return(top)
  }
  furthest <- function(values, past) leading(replace(values, !past | is.na(misfit), NA), 1L)
  unique(c(top, furthest(x$leverage, !is.na(x$leverage)), furthest(abs(misfit), guides$poor)))
}

draw_misfit_lines <- function(x) {
  limits <- table_info(x)$guides
  guide_line(v = limits$leverage)
  if (table_info(x)$unit == "set") {
    return(guide_line(h = limits$misfit[[2L]]))
  }
  graphics::abline(h = 0, col = "grey85")
  leverage <- c(-1, seq(0, 0.999, length.out = 400L))
  for (limit in limits$misfit) {
    curve <- sign(limit) * row_misfit_limit(abs(limit), leverage)
    graphics::lines(leverage, curve, col = guide_colour, lty = 2L)
  }
}

# Circles that grow with `sizes`. Only those near the largest are big, or they would hide the rest.
circle_sizes <- function(sizes) {
  largest <- max(sizes[is.finite(sizes)], 1e-8)
  shares <- pmin(sizes / largest, 1)
  is_crowded <- length(sizes) > 100L
  (if (is_crowded) 0.4 else 0.6) + 1.7 * replace(shares, is.na(shares), 0)^(2 + is_crowded)
}

draw_fit_against_leverage <- function(context, user) {
  x <- context$x
  is_judged <- has_residuals(x)
  measure <- if (is_judged) misfit_measure(x) else list(values = x$cbar, axis = "cbar")
  limits <- table_info(x)$guides
  is_signed <- any(measure$values < 0, na.rm = TRUE) && table_info(x)$unit == "row"
  panel <- list(
    axes = list(xlab = "Leverage", ylab = measure$axis),
    caption = "Why: poor fit, or leverage?",
    include = list(
      x = c(0, if (is_judged) limits$leverage),
      y = c(0, if (is_judged) limits$misfit[c(is_signed, TRUE)])
    ),
    names = context$units$names,
    labelled = labelled_outliers(context, informative_values(x, measure$values)),
    underlay = if (is_judged) function() draw_misfit_lines(x),
    styles = list(cex = circle_sizes(context$ranks))
  )
  draw_panel(list(series_of(x, x$leverage, measure$values)), panel, user)
}

# The coefficients down the side, and where each goes without each leading unit.
draw_leading_moves <- function(context, user) {
  x <- context$x
  terms <- intersect(context$terms, reported_terms(x))
  if (length(terms) == 0L) {
    terms <- context$terms
  }
  count <- min(max(context$units$count, 1L), 4L)
  leaders <- utils::head(worst_first(x, count, context$ranks), 20L)
  all <- -change_matrix(x[leaders, ], standardized = TRUE, terms)
  top <- utils::head(which(rowSums(!is.na(all)) > 0L), count)
  blank <- leaders[setdiff(seq_len(min(max(top, count), length(leaders))), top)]
  all <- all[top, , drop = FALSE]
  shown <- sort(utils::head(order(-row_maxima(t(abs(all)))), lines_available()))
  # Marks that are moved apart would stray to the next line, if that is near.
  nudges <- (seq_along(top) - mean(seq_along(top))) * if (length(shown) > 10L) 0 else 0.15
  series <- lapply(seq_along(top), function(k) {
    list(x = all[k, shown], y = seq_along(shown) + nudges[[k]])
  })
  names(series) <- context$units$names[leaders[top]]
  omitted <- c("The %s most moved of %s terms.", "%s of %s terms.")
  panel <- list(
    lines = terms[shown],
    among = table_terms(x),
    axes = list(xlab = "Rise without it (SEs)"),
    caption = "Which coefficients move?",
    include = list(x = 0),
    underlay = function() guide_line(v = 0),
    styles = list(pch = c(16, 17, 15, 18), cex = 1),
    notes = list(
      absence_note(context$units$names[blank], x$status[blank]),
      if (length(shown) < length(terms)) sprintf(omitted, length(shown), length(terms)),
      if (length(terms) < length(context$terms)) "Smooths are left out.",
      if (anyNA(all[, shown])) c("A term that is lost has no mark.", "Lost: no mark.")
    )
  )
  draw_lines_panel(if (length(top) > 0L) series else list(list(x = NA, y = NA)), panel, user)
}

# A panel of each unit's two values, with those of the greatest `priority` labelled.
draw_scatter <- function(context, across, up, priority, panel, user) {
  panel$names <- context$units$names
  panel$labelled <- leading(
    informative_values(context$x, featured(context, priority)),
    context$units$count
  )
  draw_panel(list(series_of(context$x, across, up)), panel, user)
}

draw_normal_plot <- function(context, user) {
  residuals <- informative_values(context$x, context$x$pearson)
  ranks <- rank(residuals, "keep", "first")
  quantiles <- stats::qnorm(stats::ppoints(sum(!is.na(residuals))))[ranks]
  scale <- sqrt(table_info(context$x)$dispersion)
  panel <- list(
    axes = list(xlab = "Normal quantile", ylab = "Pearson residual"),
    underlay = function() if (is.finite(scale)) guide_line(0, scale)
  )
  draw_scatter(context, quantiles, residuals, abs(residuals), panel, user)
}

# Pregibon's h* is leverage plus the share of chi-squared. The lines are 2 and 3 times its mean.
draw_hstar <- function(context, user) {
  x <- context$x
  info <- table_info(x)
  share <- unit_chisq(x) / info$chisq
  contours <- 2:3 * info$guides$average * (1 + 1 / info$p)
  panel <- list(
    axes = list(xlab = "Leverage", ylab = "Share of chi-squared"),
    include = list(x = c(0, contours), y = c(0, contours)),
    underlay = function() lapply(contours[is.finite(contours)], guide_line, b = -1)
  )
  draw_scatter(context, x$leverage, share, x$leverage + share, panel, user)
}
