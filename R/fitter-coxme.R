# Cox models with random effects from `coxme::coxme()`, by real refits.

coxme_traits <- function(fit) {
  new_traits(
    coefficients = function(fit) fit$coefficients,
    size = function(fit) fit$n[[2L]],
    df = function(fit) Inf,
    ratio = function(fit) "hazard ratio"
  )
}
