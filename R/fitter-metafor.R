# Meta-analyses from metafor, by real refits.

metafor_traits <- function(fit) {
  new_traits(
    # `coef()` would give a list for a model of the scale too, and no name for Mantel and
    # Haenszel's.
    coefficients = function(fit) stats::setNames(c(fit$beta), rownames(fit$beta) %||% "intrcpt"),
    covariance = function(fit) fit$vb,
    by_row = function(fit) {
      list(frame = data.frame(yi = c(fit$yi), vi = c(fit$vi), row.names = NULL))
    },
    size = function(fit) sum(fit$not.na),
    tables = function(fit) {
      columns <- list(estimate = c(fit$beta), se = fit$se, p = fit$pval)
      list(data.frame(term = names(coefficients_of(fit)), columns))
    },
    df = function(fit) if (identical(fit$test, "z")) Inf else fit[["ddf"]] %||% fit[["dfs"]],
    is_robust = function(fit) inherits(fit, "robust.rma"),
    ratio = metafor_ratio,
    readings = metafor_readings,
    cutters = metafor_cutters,
    rows = function(fit, recipe) metafor_rows(fit),
    clusters = metafor_clusters,
    fields = metafor_fields
  )
}

# With moderators, a slope compares such ratios.
metafor_ratio <- function(fit) {
  ratios <- list(RR = "risk ratio", OR = "odds ratio", PETO = "odds ratio", IRR = "rate ratio")
  if (length(fit$beta) == 1L) ratios[[fit$measure]]
}

metafor_rows <- function(fit) fit$ids[fit$not.na]

# A function that gives a refit the variance that `robust()` gave the fit.
metafor_finish <- function(fit) {
  if (!inherits(fit, "robust.rma")) {
    return(function(refit, rows) refit)
  }
  # It wants a cluster for every row, even one that was not fitted.
  clusters <- fit$cluster[match(seq_len(fit$k.all), metafor_rows(fit), 1L)]
  function(refit, rows) {
    arguments <- list(refit, cluster = clusters[rows], adjust = !identical(fit[["vbest"]], "CR0"))
    if (identical(fit[["robumethod"]], "clubSandwich")) {
      arguments$clubSandwich <- TRUE
    }
    do.call(metafor::robust, arguments)
  }
}

metafor_readings <- function(fit, call, caller) {
  require_package(fit, "metafor")
  if (inherits(fit, c("rma.uni.trimfill", "rma.uni.selmodel"))) {
    cannot_refit("it was made from another fit, and keeps no call for that step", "Give that fit")
  }
  call_readings(fit, call, caller, size = fit$k.all, finish = metafor_finish(fit))
}

# `V` and `W` may be matrices, or lists of blocks. `R` goes by the levels of a factor, however many.
metafor_cutters <- function(fit, recipe) {
  cutter <- function(name) {
    value <- evaluate_variable(recipe$call[[name]], recipe$data, recipe$home)
    if (name == "R") {
      return(function(rows) value)
    }
    value <- if (is.list(value) && !is.object(value)) metafor::bldiag(value) else value
    function(rows) cut_variable(value, rows, recipe$size)
  }
  sapply(intersect(c("V", "W", "R"), names(recipe$call)), cutter, simplify = FALSE)
}

metafor_clusters <- function(fit, recipe, positions) {
  if (inherits(fit, "robust.rma")) {
    return(list(cluster = fit$cluster[order(metafor_rows(fit))]))
  }
  factors <- lapply(c(fit[["random"]]), function(formula) outermost_factor(formula[[2L]]))
  factor_groups(factors, recipe, positions)
}

metafor_label <- function(fit) {
  has_no_random <- inherits(fit, "rma.mv") && is.null(fit[["random"]])
  is_common <- has_no_random || isTRUE(fit[["method"]] %in% c("EE", "FE", "CE"))
  paste0(
    if (is_common) "common-effect " else "random-effects ",
    if (length(fit$beta) > 1L) "meta-regression" else "meta-analysis",
    if (identical(fit[["test"]], "knha")) " (Knapp-Hartung)"
  )
}

metafor_fields <- function(fit, recipe, positions) {
  names <- names(coefficients_of(fit))
  labels <- stats::setNames(as.character(fit$slab[fit$not.na]), recipe$names[metafor_rows(fit)])
  list(
    label = metafor_label(fit),
    intercepts = if (length(names) > 1L) which(names == "intrcpt"),
    row_name = if (!inherits(fit, "rma.mv")) "study",
    row_labels = if (!fit$slab.null) labels
  )
}
