#' Parametric survival models
#'
#' Fits from [survival::survreg()] are read in any of survival's own distributions, with right, left
#' or interval censoring, weights, strata, and a scale that is fixed or estimated. Each log scale is
#' a coefficient, named as in `vcov(fit)`, and like the intercept is left out of the default `terms`
#' of [leave_out()]. In a model of log time, the exponential of a slope is a time ratio.
#'
#' The expected information would need a model for the censoring. So `"scoring"` uses the observed
#' information less the part whose mean is 0, and `"newton"` uses all of it. Both allow for the
#' information that leaves with the unit, which `residuals(type = "dfbeta")` does not.
#'
#' @section Columns:
#' | column | meaning |
#' |---|---|
#' | `fitted` | as `predict(fit)` |
#' | `pearson` | the row's score for its location, times the scale |
#' | `deviance` | the deviance residual, from the row's best location at the fitted scale |
#'
#' A group's `chisq` has no reference distribution. [leave_out_fitted()] gives no mean squared error
#' if any time is censored.
#'
#' @section Limits:
#' With a scale for each stratum, a small study can have several maxima, and an exact deletion finds
#' the one nearest the full estimate. A scale that goes to 0 or to infinity without a unit is found
#' only by `"exact"`.
#'
#' [hat_matrix()], [jacobian_leverage()], [neighbor_effects()], [set_geometry()],
#' [model_curvature()], [influence_envelope()], the invariant displacement, the local influence of
#' the response, and HC2 and HC3 variances need the distribution of the response, censoring
#' included. Each says so. Penalized terms, a distribution of your own and `rms::psm()` take the
#' refit route; see [refitted-models].
#'
#' @examples
#' library(survival)
#' fit <- survreg(Surv(time, status) ~ age + sex, lung, subset = inst > 0)
#' leave_out(fit, "sex", by = ~inst, exponentiate = TRUE)
#' summary(obs_influence(fit))
#' @name survreg-models
NULL
