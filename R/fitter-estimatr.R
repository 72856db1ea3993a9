# `estimatr::lm_robust()` and `iv_robust()`, by real refits.

estimatr_traits <- function(fit) {
  new_traits(
    size = stats::nobs,
    df = function(fit) fit[["df"]],
    is_robust = !identical(fit[["se_type"]], "classical"),
    clusters = function(fit, recipe, positions) argument_clusters("clusters", recipe, positions),
    hides_columns = TRUE,
    absorbed = function(fit, recipe, positions) {
      fitted_values_of(formula_leaves(recipe$formulas[["fixed_effects"]]), recipe, positions)
    }
  )
}
