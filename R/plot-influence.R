#' Plot an influence table
#'
#' `plot(x)` gives an overview on one page. Its panels show which units move the fit most, whether
#' poor fit or leverage is the cause, which way those units move each coefficient, and how much
#' better the other data fit without them. With `term`, the plot shows how that coefficient moves
#' without each unit, and why.
#'
#' @section Panels:
#' Use `which` to choose panels. The last column gives the corresponding figure in Moolgavkar et al.
#' (1984) or Pregibon (1981).
#'
#' | `which` | shows | figure |
#' |---|---|---|
#' | `"influence"`, `"cook"`, `"hat"` | each unit's influence, Cook's distance or leverage | |
#' | `"chisq"` | the squared Pearson residuals, divided by the dispersion | |
#' | `"move"` | the measure that `summary()` ranks by; for one `term`, how far it rises | |
#' | `"leverage"` | misfit against leverage, in circles that grow with influence | Moolgavkar 2 |
#' | `"terms"` | how far each coefficient rises without each of the most influential units | |
#' | `"dfbeta"` | each coefficient with the unit minus its value without | Moolgavkar 1, 3 |
#' | `"dfbetas"` | that change in standard errors | Pregibon 6 |
#' | `"qq"` | Pearson residuals against normal quantiles | Pregibon 2 |
#' | `"m"`, `"pearson"`, `"deviance"` | one minus leverage, and the residuals | Pregibon 4 |
#' | `"hstar"` | share of chi-squared against leverage, with contours of their sum | Pregibon 5 |
#' | `"c"`, `"cbar"` | the two confidence region displacements | Pregibon 7, 8 |
#' | `"delta_chisq"`, `"delta_deviance"` | the falls in chi-squared and deviance | Pregibon 9 |
#'
#' @section Reading the plots:
#' * Dashed lines mark poor fit and high leverage, and dotted lines an influence of 0.5 and 1. They
#'   are the guide lines of [summary()][summary.fulcrum_influence].
#' * If the units have names, or are few, they are listed down the side. If they do not all fit, the
#'   most prominent are named and the rest share a line. `ylim`, `ylab` and `log = "y"` still refer
#'   to the axis of the values. Otherwise, or with `label = 0`, units are drawn by their position in
#'   the data.
#' * A triangle at the edge is an infinite value. A square is a value that its `status` puts in
#'   doubt.
#' * A missing value is not drawn; the reason is written on its line or under the panel.
#'   Uninformative units are left out, and a note counts any units that your axis limits cut off.
#' * With over 10,000 points, overlapping points are thinned, but isolated points are always drawn.
#'   More than nine panels take several pages, with a message.
#'
#' @param x A result of [obs_influence()] or [set_influence()].
#' @param which The names of the panels to draw; see Panels.
#' @param compare Other results to overlay, on panels that show one value for each unit. Give the
#'   names of methods, such as `"exact"`, or a named list of influence tables.
#' @param term,terms The coefficient to focus on, as in [summary.fulcrum_influence()]. The units
#'   that move it most are then the ones labelled. The two arguments mean the same.
#' @param label How many of the most prominent units to label. Or a column to name them by, as in
#'   [summary.fulcrum_influence()].
#' @param n How many units to label, if `label` is a column.
#' @param ... Graphical settings, such as `main`, `xlab`, `ylim`, `log`, `col` and `pch`.
#' @return `x`, invisibly.
#' @inherit obs_influence references
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- obs_influence(fit)
#' plot(d)
#' plot(d, term = "log(rate)", compare = "exact")
#' @export
plot.fulcrum_influence <- function(
  x,
  which = c("influence", "leverage", "terms", "delta_deviance"),
  compare = NULL,
  terms = NULL,
  label = 3L,
  ...,
  term = NULL,
  n = 3L
) {
  info <- check_plottable(x)
  shown <- x
  if (identical(terms, character())) {
    shown <- shown[!startsWith(names(x), "dfbeta_")]
    terms <- NULL
  }
  shown <- focused(shown, term %||% terms)
  check_plottable(shown)
  context <- list(
    x = shown,
    tables = c(stats::setNames(list(shown), info$method), comparisons(shown, compare)),
    terms = focus_of(shown) %||% estimated_terms(shown, change_terms(shown)),
    units = labelling(shown, label, check_count(n, "n")),
    ranks = informative_values(shown, ranking(shown))
  )
  void <- void_reason(shown)
  if (missing(which) && !is.null(void)) {
    draw_notice(void, list(...))
    return(invisible(x))
  }
  which <- if (missing(which)) overview_panels(context) else check_panels(which, context)
  separated <- if (length(diverged_terms(shown)) > 0L) {
    fill(
      "The full fit has no finite estimate of %s.",
      counted(length(diverged_terms(shown)), "term")
    )
  }
  draw_pages(unlist(lapply(which, influence_panels, context)), list(...), void %||% separated)
  invisible(x)
}

has_leverage_panel <- function(x) {
  misfit <- if (has_residuals(x)) misfit_measure(x)$values else x$cbar
  any(x$leverage < 1 & x$status != "not_identified" & takes_part(x) & !is.na(misfit), na.rm = TRUE)
}

# The panels of the overview that have something to show.
overview_panels <- function(context) {
  x <- context$x
  has <- function(column) !all(is.na(x[[column]]))
  has_terms <- any(context$terms %in% reported_terms(x))
  is_focused <- !is.null(focus_of(x))
  loses_terms <- has_terms && any(!is.na(context$ranks) & !(x$influence == context$ranks) %in% TRUE)
  c(
    if (is_focused || loses_terms) "move" else "influence",
    if (has_leverage_panel(x)) "leverage",
    if (has_terms && length(focus_of(x)) != 1L) "terms",
    if (!has_terms) Filter(function(name) has("leverage"), "hat"),
    if (!is_focused) Find(has, c("delta_deviance", "cbar"))
  )
}

check_panels <- function(which, context) {
  choices <- c(names(unit_panels), "leverage", "move", "terms", "dfbeta", "dfbetas", "qq", "hstar")
  if (table_info(context$x)$unit == "set") {
    choices <- setdiff(choices, c("pearson", "deviance", "qq"))
  }
  if (!has_residuals(context$x)) {
    choices <- setdiff(choices, c("pearson", "deviance", "qq", "chisq", "delta_chisq", "hstar"))
  }
  if (length(which) == 0L) {
    bad_argument("which", "the name of one or more panels")
  }
  which <- vapply(which, check_choice, "", choices = choices, name = "which")
  if (length(context$terms) == 0L && any(which %in% c("move", "terms", "dfbeta", "dfbetas"))) {
    abort("argument", "`x` has no `dfbeta_` columns to plot. Choose another panel with `which`.")
  }
  which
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
    other <- other[match(x[[unit]], other[[unit]]), ]
    other$status[is.na(other$status)] <- "excluded"
    other
  })
  names(tables) <- names(compare) %||% vapply(tables, function(other) table_info(other)$method, "")
  tables
}

# A function of the user's settings for each panel of this name.
influence_panels <- function(name, context) {
  if (name %in% c("dfbeta", "dfbetas")) {
    return(lapply(context$terms, function(term) {
      function(user) draw_changes(context, term, name, user)
    }))
  }
  draw <- switch(
    name,
    move = draw_moves,
    leverage = draw_fit_against_leverage,
    terms = draw_leading_moves,
    qq = draw_normal_plot,
    hstar = draw_hstar,
    function(context, user) draw_unit_panel(context, unit_panels[[name]], user)
  )
  function(user) draw(context, user)
}
