# `lfe::felm()`.

felm_traits <- function(fit) {
  new_traits(
    size = function(fit) fit$N,
    tables = summary_tables,
    is_robust = function(fit) !is.null(fit[["clustervar"]]),
    clusters = function(fit, recipe, positions) fit[["clustervar"]],
    panel = felm_panel,
    hides_columns = TRUE,
    has_instruments = !is.null(fit[["stage1"]]),
    # One with a covariate is a slope for each level.
    absorbed = function(fit, recipe, positions) Filter(function(f) is.null(attr(f, "x")), fit$fe)
  )
}

# The parts of its formula are the regressors, the factors, `(x | w ~ z)` and the clusters.
felm_columns <- function(fit, recipe, positions) {
  parts <- formula_parts(recipe$formulas[[1L]][[3L]])
  columns <- function(part, has_intercept = FALSE) {
    x <- part_columns(part, fit, recipe, positions)
    x[, has_intercept | colnames(x) != "(Intercept)", drop = FALSE]
  }
  x <- columns(parts[[1L]], length(fit$fe) == 0L)
  if (is.null(fit[["stage1"]])) {
    return(list(x = x))
  }
  stage <- parts[[3L]][[2L]]
  endogenous <- do.call(cbind, lapply(formula_parts(stage[[2L]]), columns))
  colnames(endogenous) <- sprintf("`%s(fit)`", colnames(endogenous))
  list(x = cbind(x, endogenous), instruments = cbind(x, columns(stage[[3L]])))
}

felm_panel <- function(fit, recipe, positions) {
  if (length(fit$lhs) > 1L || !is.null(fit[["kappa"]]) || !isFALSE(fit$exactDOF)) {
    not_in_core("it has several responses, `kclass` or `exactDOF`")
  }
  check_row_wise(recipe, NULL)
  factor_of <- function(levels) {
    slopes <- attr(levels, "x", exact = TRUE)
    absorbed_factor(levels, is.null(slopes), if (!is.null(slopes)) list(doubles(slopes)))
  }
  columns <- felm_columns(fit, recipe, positions)
  y <- fitted_response(recipe, positions)
  new_panel(
    x = columns$x,
    instruments = columns[["instruments"]],
    factors = lapply(fit$fe, factor_of),
    y = y,
    eta = y - c(fit$residuals),
    # It keeps their roots.
    weights = if (!is.null(fit[["weights"]])) fit$weights^2,
    residual_df = fit$N - fit$p,
    convention = function(vcov, clusters) felm_convention(fit, vcov, clusters, recipe)
  )
}

# HC1 is the variance of its `summary(robust = TRUE)`.
felm_convention <- function(fit, vcov, clusters, recipe) {
  method <- attr(fit[["clustervar"]], "method") %||% "cgm"
  clusters <- if (is.null(vcov)) fit[["clustervar"]] else clusters
  if (!method %in% c("cgm", "cgm2", "reghdfe")) {
    not_in_core("its `cmethod` is not a usual one")
  }
  if (is.null(clusters)) {
    return(usual_convention(vcov, NULL, references = "components"))
  }
  new_convention(
    "clusters",
    clusters,
    references = "components",
    counted = "unless_nested",
    corrects_for_parameters = TRUE,
    cluster_factor = if (method == "cgm") "own" else "fewest",
    cluster_df = if (method == "cgm") "fewer_if_nested" else "fewer",
    is_clipped = !isFALSE(eval(recipe$call[["psdef"]], recipe$home))
  )
}
