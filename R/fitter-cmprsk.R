# Fits from cmprsk. They take vectors and no data frame, so they come from a function of the data.

crr_traits <- function(fit) {
  new_traits(
    coefficients = function(fit) fit[["coef"]],
    covariance = function(fit) fit[["var"]],
    ratio = function(fit) "subdistribution hazard ratio",
    # Its summary rounds the p-values to two digits.
    tables = nothing,
    df = function(fit) Inf,
    is_robust = function(fit) TRUE,
    readings = function(fit, call, caller) {
      cannot_refit(
        "`crr()` does not name its data",
        function_advice("crr(d$time, d$cause, d[\"x\"])")
      )
    }
  )
}
