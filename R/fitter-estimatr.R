# `estimatr::lm_robust()` and `iv_robust()`.

estimatr_traits <- function(fit) {
  new_traits(
    size = stats::nobs,
    df = function(fit) fit[["df"]],
    is_robust = function(fit) !identical(fit[["se_type"]], "classical"),
    clusters = function(fit, recipe, positions) argument_clusters("clusters", recipe, positions),
    panel = estimatr_panel,
    hides_columns = TRUE,
    has_instruments = inherits(fit, "iv_robust"),
    absorbed = function(fit, recipe, positions) {
      fitted_values_of(formula_leaves(recipe$formulas[["fixed_effects"]]), recipe, positions)
    }
  )
}

estimatr_panel <- function(fit, recipe, positions) {
  if (length(fit$outcome) > 1L || fit$se_type == "none") {
    not_in_core("it has several responses, or no standard errors")
  }
  check_row_wise(recipe, NULL)
  parts <- formula_parts(recipe$formulas[[1L]][[3L]])
  traits <- traits_of(fit)
  own <- traits$clusters(fit, recipe, positions)
  factors <- lapply(traits$absorbed(fit, recipe, positions), absorbed_factor)
  columns <- function(part) {
    x <- part_columns(part, fit, recipe, positions)
    x[, length(factors) == 0L | colnames(x) != "(Intercept)", drop = FALSE]
  }
  new_panel(
    x = columns(parts[[1L]]),
    instruments = if (length(parts) > 1L) columns(parts[[2L]]),
    factors = factors,
    y = fitted_response(recipe, positions),
    eta = c(fit$fitted.values),
    weights = argument_value("weights", recipe)[positions],
    residual_df = fit$df.residual,
    convention = function(vcov, clusters) {
      type <- if (!is.null(clusters)) "stata" else vcov %||% fit$se_type
      estimatr_convention(type, clusters %||% own)
    }
  )
}

estimatr_convention <- function(type, clusters) {
  if (!type %in% c("stata", "CR0")) {
    return(new_convention(if (type %in% c("classical", "model")) "residual" else type, clusters))
  }
  new_convention(
    "clusters",
    clusters,
    corrects_for_parameters = type == "stata",
    cluster_factor = if (type == "stata") "own" else "none",
    cluster_df = "clusters"
  )
}
