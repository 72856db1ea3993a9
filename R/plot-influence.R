# The panels that show one value for each unit in turn: its label, and how to get it from a table.
index_panels <- list(
  influence = list("Influence", function(x) x$influence),
  cook = list("Cook's distance", function(x) x$cook),
  c = list("Influence squared (c)", function(x) x$influence^2),
  cbar = list("cbar", function(x) x$cbar),
  delta_deviance = list("Fall in deviance", function(x) x$delta_deviance),
  delta_chisq = list("Fall in chi-squared", function(x) x$delta_chisq),
  hat = list("Leverage", function(x) x$leverage),
  m = list("1 - leverage", function(x) 1 - x$leverage),
  chisq = list("Chi-squared", function(x) unit_chisq(x)),
  pearson = list("Pearson residual", function(x) x$pearson),
  deviance = list("Deviance residual", function(x) x$deviance)
)

unit_chisq <- function(x) x[["chisq"]] %||% x$pearson^2

#' Plot an influence table
#'
#' `plot(x)` gives an overview on one page: who is influential, whether by poor fit or by leverage,
#' which coefficients the leaders move, and how much the deviance falls. `which` picks panels.
#'
#' | `which` | shows | figure |
#' |---|---|---|
#' | `"influence"`, `"cook"`, `"hat"`, `"chisq"` | that measure by position | |
#' | `"leverage"` | chi-squared against leverage | Moolgavkar et al. 2 |
#' | `"terms"` | the leading units' changes, in standard errors | |
#' | `"dfbeta"` | each coefficient's change by position | Moolgavkar et al. 1 and 3 |
#' | `"dfbetas"` | the same in standard errors | Pregibon 6 |
#' | `"qq"` | Pearson residuals against normal quantiles | Pregibon 2 |
#' | `"m"`, `"pearson"`, `"deviance"` | one minus leverage, and the residuals | Pregibon 4 |
#' | `"hstar"` | share of chi-squared against leverage, with contours of their sum | Pregibon 5 |
#' | `"c"`, `"cbar"` | the two confidence region displacements | Pregibon 7 and 8 |
#' | `"delta_chisq"`, `"delta_deviance"` | the falls in the two statistics | Pregibon 9 |
#'
#' An infinite value is a filled triangle at the edge. Any other unit whose status is a failure is a
#' filled square, at the bottom if it has no value. Uninformative units are left out. Above 10,000
#' points, those that would cover each other are thinned; isolated ones are always drawn.
#'
#' @param x A result of [obs_influence()] or [set_influence()].
#' @param which The names of panels.
#' @param compare Other results to overlay on the panels by position: the names of methods, such as
#'   `"exact"`, or a named list of tables.
#' @param terms The coefficients to show. The default is all in `x`.
#' @param label How many of the leading units to label.
#' @param ... Graphical settings, such as `main`, `xlab`, `ylim`, `log`, `col` and `pch`.
#' @return `x`, invisibly.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- obs_influence(fit)
#' plot(d)
#' plot(d, "dfbetas", compare = "exact")
#' @export
plot.fulcrum_influence <- function(
  x,
  which = c("influence", "leverage", "terms", "delta_deviance"),
  compare = NULL,
  terms = NULL,
  label = 3L,
  ...
) {
  info <- check_plottable(x)
  available <- change_terms(x)[!is.na(std_errors_of(x, change_terms(x))) | is.na(info$dispersion)]
  terms <- available[check_terms(terms, available)]
  if (missing(which)) {
    empty <- c(FALSE, FALSE, length(terms) == 0L, all(is.na(x$delta_deviance)))
    which[empty] <- c(NA, NA, "hat", "cbar")[empty]
  }
  choices <- c(names(index_panels), "leverage", "terms", "dfbeta", "dfbetas", "qq", "hstar")
  if (info$unit == "set") {
    choices <- setdiff(choices, c("pearson", "deviance", "qq"))
  }
  if (!has_residuals(x)) {
    choices <- setdiff(choices, c("pearson", "deviance", "qq", "chisq", "delta_chisq", "hstar"))
  }
  if (length(which) == 0L) {
    bad_argument("which", "the name of one or more panels")
  }
  which <- vapply(which, check_choice, "", choices = choices, name = "which")
  if (length(terms) == 0L && any(which %in% c("terms", "dfbeta", "dfbetas"))) {
    abort("argument", "`x` has no `dfbeta_` columns to plot.")
  }
  context <- list(
    x = x,
    tables = c(stats::setNames(list(x), info$method), comparisons(x, compare)),
    terms = terms,
    labels = x[[info$unit]],
    label = check_label(label),
    user = list(...)
  )
  draw_pages(unlist(lapply(which, influence_panels, context)))
  invisible(x)
}

# The other tables, each with the units of `x` in its order.
comparisons <- function(x, compare) {
  if (is.character(compare)) {
    methods <- vapply(compare, check_choice, "", choices = deletion_methods, name = "compare")
    return(lapply(stats::setNames(methods, methods), redo_influence, x = x))
  }
  if (is.data.frame(compare)) {
    compare <- list(compare)
  }
  unit <- table_info(x)$unit
  tables <- lapply(compare, function(other) {
    if (!inherits(other, "fulcrum_influence") || intact_info(other)$unit != unit) {
      bad_argument("compare", "the names of methods, or influence tables of the same units")
    }
    other[match(x[[unit]], other[[unit]]), ]
  })
  names(tables) <- names(compare) %||% vapply(tables, function(other) table_info(other)$method, "")
  tables
}

influence_panels <- function(name, context) {
  per_term <- function(term) {
    scale <- if (name == "dfbetas") std_errors_of(context$x, term) else 1
    ylab <- if (name == "dfbetas") "Change, in standard errors" else "Change"
    values <- function(x) (change_column(x, term)[[1L]] %||% rep(NA_real_, nrow(x))) / scale
    function() draw_index_panel(context, ylab, values, shorten(term, 30L))
  }
  switch(
    name,
    dfbeta = ,
    dfbetas = lapply(context$terms, per_term),
    leverage = function() draw_fit_against_leverage(context),
    terms = function() draw_leading_changes(context),
    qq = function() draw_normal_plot(context),
    hstar = function() draw_hstar(context),
    function() draw_index_panel(context, index_panels[[name]][[1L]], index_panels[[name]][[2L]])
  )
}

draw_index_panel <- function(context, ylab, values, main = NULL) {
  series <- lapply(context$tables, function(x) series_of(x, seq_len(nrow(x)), values(x)))
  baseline <- if (ylab == index_panels$m[[1L]]) 1 else 0
  defaults <- list(
    xlab = fill("Position of the %s", table_info(context$x)$unit),
    ylab = ylab,
    main = main,
    y_include = baseline
  )
  underlay <- function() guide_line(h = baseline)
  priority <- abs(series[[1L]]$y - baseline)
  draw_panel(series, context$labels, priority, defaults, context$user, context$label, underlay)
}

# The best measure that the table has of how poorly a unit is fitted.
misfit_measure <- function(x) {
  info <- table_info(x)
  if (!has_residuals(x)) {
    list(label = "cbar", values = x$cbar)
  } else if (info$unit == "row" && !info$chisq_has_reference) {
    list(label = "Squared deviance residual", values = x$deviance^2)
  } else {
    list(label = "Chi-squared", values = unit_chisq(x))
  }
}

draw_fit_against_leverage <- function(context) {
  x <- context$x
  measure <- misfit_measure(x)
  series <- list(series_of(x, x$leverage, measure$values))
  counted <- x$status == "ok"
  # A few set sizes get a symbol each, as in the paper.
  sizes <- if (!is.null(x[["expected_chisq"]])) sort(unique(x$size[counted]), decreasing = TRUE)
  by_size <- length(sizes) %in% 2:4 && is.null(context$user$pch) && !any(is_flagged(x))
  symbols <- c(4, 1, 2, 0)
  underlay <- function() {
    guide_line(v = mean(typical_leverage(x)[counted]))
    if (length(sizes) > 0L) {
      guide_line(h = mean(x$expected_chisq[counted]))
    }
    if (by_size) {
      draw_legend(
        paste("set of", sizes),
        pch = symbols,
        col = context$user$col %||% series_colours[[1L]]
      )
    }
  }
  defaults <- list(xlab = "Leverage", ylab = measure$label, x_include = 0, y_include = 0)
  styles <- if (by_size) list(pch = symbols[match(x$size, sizes)]) else list()
  draw_panel(
    series,
    context$labels,
    x$influence,
    defaults,
    context$user,
    context$label,
    underlay,
    styles
  )
}

# The coefficients down the side, and how far each leading unit moves them.
draw_leading_changes <- function(context) {
  x <- context$x
  top <- leading(replace(ranking(x), is.infinite(ranking(x)), NA), min(max(context$label, 1L), 4L))
  if (length(top) == 0L) {
    top <- 1L
  }
  moves <- change_matrix(x[top, ], standardized = TRUE)[, context$terms, drop = FALSE]
  moves <- moves[, sort(utils::head(order(-apply(abs(moves), 2L, max)), 12L)), drop = FALSE]
  places <- rev(seq_len(ncol(moves)))
  names <- shorten(colnames(moves), 16L)
  margins <- graphics::par("mar")
  on.exit(graphics::par(mar = margins))
  width <- max(graphics::strwidth(names, "inches", cex = 0.8)) / graphics::par("csi")
  graphics::par(mar = replace(margins, 2L, max(margins[[2L]], width + 1.5)))
  nudges <- (mean(seq_along(top)) - seq_along(top)) * 0.15
  series <- lapply(seq_along(top), function(k) list(x = moves[k, ], y = places + nudges[[k]]))
  names(series) <- context$labels[top]
  underlay <- function() {
    graphics::abline(h = places, col = "grey90")
    guide_line(v = 0)
    graphics::mtext(names, 2L, 0.5, at = places, las = 1L, cex = 0.8 * graphics::par("cex"))
  }
  defaults <- list(
    xlab = "Change, in standard errors",
    ylab = "",
    yaxt = "n",
    x_include = 0,
    ylim = c(0.5, ncol(moves) + 0.5),
    main = if (length(top) == 1L) context$labels[top]
  )
  draw_panel(series, NULL, numeric(), defaults, context$user, 0L, underlay)
}

draw_normal_plot <- function(context) {
  residuals <- informative_values(context$x, context$x$pearson)
  quantiles <- stats::qnorm(stats::ppoints(sum(!is.na(residuals))))[rank(
    residuals,
    "keep",
    "first"
  )]
  scale <- sqrt(table_info(context$x)$dispersion)
  draw_panel(
    list(series_of(context$x, quantiles, residuals)),
    context$labels,
    abs(residuals),
    list(xlab = "Normal quantile", ylab = "Pearson residual"),
    context$user,
    context$label,
    function() if (is.finite(scale)) guide_line(0, scale)
  )
}

# Pregibon's h* is leverage plus the share of chi-squared. The lines are 2 and 3 times its mean.
draw_hstar <- function(context) {
  x <- context$x
  share <- unit_chisq(x) / table_info(x)$chisq
  hstar <- informative_values(x, x$leverage + share)
  contours <- 2:3 * mean(typical_leverage(x)) * (1 + 1 / table_info(x)$p)
  defaults <- list(
    xlab = "Leverage",
    ylab = "Share of chi-squared",
    x_include = c(0, contours),
    y_include = c(0, contours)
  )
  underlay <- function() lapply(contours[is.finite(contours)], guide_line, b = -1)
  draw_panel(
    list(series_of(x, x$leverage, share)),
    context$labels,
    hstar,
    defaults,
    context$user,
    context$label,
    underlay
  )
}
