# `gee::gee()`, by real refits.

gee_traits <- function(fit) {
  new_traits(
    covariance = function(fit) fit$robust.variance,
    df = function(fit) Inf,
    is_robust = function(fit) TRUE,
    cutters = function(fit, recipe) {
      list(id = run_cutter(rle(as_label(fit$id))$lengths, fitted_rows(recipe, fit), recipe))
    },
    clusters = function(fit, recipe, positions) argument_clusters("id", recipe, positions)
  )
}
