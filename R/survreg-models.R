#' Parametric survival models
#'
#' fulcrum takes fits from [survival::survreg()] in any of survival's own distributions. They may
#' have right, left or interval censoring, weights, strata, and a fixed or estimated scale.
#'
#' Each log scale is a coefficient, named as in `vcov(fit)`. Like the intercept, it is left out of
#' the default `terms` of [leave_out()]. In a model of log time, the exponential of a slope is a
#' time ratio.
#'
#' @section One-step methods:
#' The expected information would need a model for the censoring. So `"scoring"` uses the observed
#' information without the part whose mean is 0, and `"newton"` uses all of it. Both allow for the
#' information that is removed with the unit, which `residuals(type = "dfbeta")` does not.
#'
#' @section Columns:
#' These columns of [obs_influence()] have a special meaning:
#'
#' | column | meaning |
#' |---|---|
#' | `fitted` | as `predict(fit)` |
#' | `pearson` | the row's score for its location, times the scale |
#' | `deviance` | the deviance residual, measured from the row's best location at the fitted scale |
#'
#' A group's `chisq` has no reference distribution. [leave_out_fitted()] gives no mean squared error
#' if any time is censored.
#'
#' @section Limits:
#' With a scale for each stratum, the likelihood of a small study can have several maxima. Exact
#' deletion finds the one nearest the full fit's estimate. Only `"exact"` detects a scale that goes
#' to 0 or to infinity without a unit.
#'
#' The following need the distribution of the response, including its censoring, and so refuse these
#' fits: [hat_matrix()], [jacobian_leverage()], [neighbor_effects()], [set_geometry()],
#' [model_curvature()], [influence_envelope()], the invariant [likelihood_displacement()],
#' [local_influence()] of the response, and HC2 and HC3 variances.
#'
#' Fits with penalized terms or a distribution of your own, and fits from `rms::psm()`, are
#' [refitted][refitted-models] without each unit.
#'
#' @examples
#' library(survival)
#' fit <- survreg(Surv(time, status) ~ age + sex, lung, subset = inst > 0)
#' leave_out(fit, "sex", by = ~inst, exponentiate = TRUE)
#' summary(obs_influence(fit))
#' @name survreg-models
NULL
