# `glmmTMB::glmmTMB()`, by real refits.

glmmtmb_traits <- function(fit) {
  new_traits(
    coefficients = glmmtmb_coefficients,
    covariance = function(fit) stats::vcov(fit, full = TRUE),
    predict = predict_new_levels,
    tables = summary_tables
  )
}

# Those of the mean and of any zero inflation, under the names that `vcov()` gives them.
glmmtmb_coefficients <- function(fit) {
  parts <- glmmTMB::fixef(fit)
  c(parts$cond, stats::setNames(parts$zi, sprintf("zi~%s", names(parts$zi))))
}
