# Models for repeated measures from `mmrm::mmrm()`, by real refits.

mmrm_traits <- function(fit) {
  new_traits(
    size = function(fit) mmrm::component(fit, "n_obs"),
    tables = summary_tables,
    contrast_df = function(fit, contrast) {
      mmrm::df_1d(fit, contrast[!is.na(stats::coef(fit))])$df
    },
    is_robust = function(fit) startsWith(fit$vcov, "Empirical"),
    clusters = function(fit, recipe, positions) {
      fitted_values_of(list(as.name(fit$formula_parts$subject_var)), recipe, positions)
    }
  )
}
