#' Mixed models, GEE, gls and surveys
#'
#' Does a result from clustered data survive without that school, or that patient? [leave_out()],
#' [obs_influence()], [set_influence()], [jackknife_vcov()], [smallest_reversal()] and
#' [influential_sets()] take the fits below, and their results have the usual summaries and plots.
#'
#' The default unit is the outermost cluster or, with crossed effects, the factor with the fewest
#' levels. Give `by` for an inner group, or `by = "row"`. A GEE's clusters are runs of equal `id`,
#' as in geepack.
#'
#' In `obs_influence()` and `set_influence()`, prefer `method = "exact"`. Like `leave_out()`, it
#' estimates everything again under the fit's own criterion. The one-step method, `"scoring"`, keeps
#' the variance components or working correlation fixed, so it can be far off for a cluster that
#' drives a variance. It is the block deletion formula of generalized least squares, for which a
#' GLMM or GEE is first linearized at its estimate. `"newton"` takes the same step.
#'
#' @section Which fits take real refits:
#' The one-step methods never need refits. For exact answers, the fits in the middle column are
#' [updated][fulcrum-package]. Those in the last column are [refitted][refitted-models], at the
#' price of one fit for each unit.
#'
#' | fitter | updated | refitted |
#' |---|---|---|
#' | `lmer()` of lme4 or lmerTest | one factor, or nested factors | crossed or structured effects |
#' | `lme4::glmer()` | as `lmer()`; binomial, Poisson | other families, `nAGQ = 0`, `glmer.nb()` |
#' | `nlme::lme()` | models that `lmer()` could fit | any correlation or variance function |
#' | `nlme::gls()` | no correlation or variance function | any correlation or variance function |
#' | `geepack::geeglm()` | independence, exchangeable, AR(1) | others, `scale.fix`, jackknives |
#' | `survey::svyglm()` | any estimate; stratified and multistage variances | other variances |
#'
#' To be updated, a GLMM must have a logit, probit, complementary log-log or log link, and be fitted
#' by Laplace's approximation or adaptive quadrature. Before deleting anything, fulcrum checks that
#' it reproduces the fit's own criterion or robust variance, and makes real refits if it does not.
#'
#' [leave_out_fitted()] always makes real refits of these models, except for surveys. It predicts a
#' cluster that has been left out from the fixed effects alone.
#'
#' @section Columns:
#' Some columns of [obs_influence()] and [set_influence()] come from the *working model*:
#' generalized least squares with the covariance fixed at its fitted value. `M` is the information
#' of that model, and the other symbols are as in [obs_influence()].
#'
#' | column | meaning |
#' |---|---|
#' | `fitted` | as `fitted(fit)`, so including the predicted random effects |
#' | `pearson`, `deviance` | the row minus what the rest of its cluster predicts, standardized |
#' | `std_resid` | that residual divided by `sqrt(phi * (1 - leverage))` |
#' | `chisq` | what a group adds to the generalized residual sum of squares |
#' | `leverage` | `1 - det(I - H_k)`, for the fixed effects; `hatvalues()` adds the random ones |
#' | `influence` | `sqrt(d' V^-1 d)`, where `V` is `vcov(fit)`, even if robust or design-based |
#' | `cbar` | `d' (M - M_k) d / phi`, in the working model |
#' | `delta_deviance`, `delta_chisq` | the fall in the working model's residual sum of squares |
#' | `dfvar_<name>` | for `"exact"`, the full fit's variance or covariance minus the refit's |
#'
#' A `dfvar_` column is named after its factor and its effect, or its two effects for a covariance,
#' as in `dfvar_Subject.Days.(Intercept)`. A GEE has `dfvar_alpha` and `dfvar_dispersion`. A
#' variance that reaches 0 is an ordinary result, and one that the data do not determine is `NA`.
#'
#' With real refits, `cbar`, `delta_deviance` and `delta_chisq` are `NA`. A survey's columns, except
#' `influence` and `cook`, are those of its weighted glm, so a row with a large sampling weight has
#' a large residual.
#'
#' @section Tests:
#' Each deletion gets the standard errors that the fitter's own `summary()` would report. For
#' `glmer()` these come from the Hessian in all the parameters, if lme4 computes it; from version
#' 2.0, by default it does not for a singular or a large fit.
#'
#' The degrees of freedom are Satterthwaite's for lmerTest, nlme's own for `lme()`, and the design's
#' for a survey. Plain `lmer()` reports none, so fulcrum uses the residual degrees of freedom. That
#' makes p-values too small for a term that varies between only a few groups.
#'
#' `vcov = "model"` gives a GEE's naive variance. For `lme(method = "ML")` it gives the standard
#' errors of `vcov()` and `intervals()`, which `summary()` multiplies by `sqrt(n / (n - p))`. Any
#' other `vcov` must be a function of a fit.
#'
#' In a survey, the remaining rows are a domain of the same design, as after `subset()`. In a GEE
#' without `waves`, the rows on either side of a deleted row become neighbours, as they do in a
#' refit; the one-step methods keep them apart.
#'
#' @section Where a refit of your own may differ:
#' fulcrum converges further than the fitters do by default. To agree beyond two or three digits,
#' `glmer()` needs about `glmerControl(tolPwrss = 1e-13)`, and its numerical Hessian can be off by a
#' few percent.
#'
#' With few groups the fitting criterion can have several minima, and lme4 can stop at a variance of
#' 0 although the criterion is still falling. For any unit that matters much, fulcrum tries several
#' starting points and reports the lowest minimum that it finds. [leave_out()] names the units for
#' which it found several. fulcrum warns if it finds a lower minimum than the one at which the full
#' fit stopped.
#'
#' @section Time:
#' Exact deletion takes time about linear in the number of clusters. With many clusters it relies on
#' a polynomial approximation, whose error is checked against the full data but has no proved bound.
#' Deleting each row takes time quadratic in the size of a cluster, except in a linear model with
#' one factor. With crossed effects, the one-step methods invert a matrix with a row for each
#' effect.
#'
#' @section What is not defined:
#' These functions refuse clustered fits, and say why:
#'
#' * [likelihood_displacement()], [local_influence()], [weight_path()], [model_curvature()] and
#'   [influence_envelope()] need a likelihood that is a sum over rows.
#' * [hat_matrix()], [jacobian_leverage()], [neighbor_effects()] and [set_geometry()] need
#'   uncorrelated rows.
#'
#' @examplesIf requireNamespace("nlme", quietly = TRUE)
#' fit <- nlme::lme(distance ~ age + Sex, nlme::Orthodont, ~ age | Subject)
#' leave_out(fit, "SexFemale")
#' x <- set_influence(fit, method = "exact")
#' x[x$set %in% c("M09", "M13"), c("set", "influence", "dfvar_Subject.age", "dfvar_Residual")]
#' @name clustered-models
NULL
