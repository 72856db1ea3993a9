# `lfe::felm()`, by real refits.

felm_traits <- function(fit) {
  new_traits(
    size = function(fit) fit$N,
    tables = summary_tables,
    is_robust = !is.null(fit[["clustervar"]]),
    clusters = function(fit, recipe, positions) fit[["clustervar"]],
    hides_columns = TRUE,
    # One with a covariate is a slope for each level.
    absorbed = function(fit, recipe, positions) Filter(function(f) is.null(attr(f, "x")), fit$fe)
  )
}
