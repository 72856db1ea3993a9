#' fulcrum: which observations drive a fitted model
#'
#' Call [leave_out()] on a fit to see whether an odds ratio, a hazard ratio or any other estimate
#' survives without each subject or centre. Call [obs_influence()] or [set_influence()], then
#' `summary()` and `plot()`, to see which drive the fit and why. `vignette("fulcrum")` answers a
#' referee on a multicentre trial. `vignette("tour")` shows more, and translates the names used by
#' base R, SAS and the papers.
#'
#' @section Words:
#' | word | meaning |
#' |---|---|
#' | unit | what is deleted at one time: a row or a group |
#' | group | rows that are deleted together, such as a centre's or a patient's |
#' | matched set | a case and its controls; the default group of a matched fit |
#' | combination | several units that a search deletes together |
#' | term | a coefficient, a term of the formula, or a function of the coefficients |
#' | one step | an approximation to the fit without a unit, from the full fit |
#' | exact | equal to a converged refit without the unit |
#'
#' In the names of functions, arguments and columns, `set` means any group.
#'
#' @section Which function takes which model:
#' *Rows* means [lm()], [glm()] in any family and link, `MASS::glm.nb()`, [nls()],
#' `minpack.lm::nlsLM()` and [nonlinear_glm()]. *Matched* means [survival::clogit()] and
#' [clogit_rr()] with one case in each matched set, and *strata* the same with several. *Cox* means
#' [survival::coxph()] and [coxph_rr()]. From rms, `ols()`, `Glm()` and `lrm()` fits are rows, and
#' `cph()` is Cox. The first four functions below, and [smallest_reversal()], estimate a negative
#' binomial's theta again; the others hold it fixed.
#'
#' | function | rows | matched | strata | Cox |
#' |---|---|---|---|---|
#' | [leave_out()], [jackknife_vcov()], [leave_out_fitted()] | yes | yes | yes | yes |
#' | [leave_out_test()] | yes | yes | yes | yes |
#' | [obs_influence()], [set_influence()] | yes | yes | yes | yes |
#' | [likelihood_displacement()], [weight_path()] | yes | yes | yes | yes |
#' | [model_curvature()], [collinearity()] | yes | yes | yes | yes |
#' | [influential_sets()], [smallest_reversal()] | yes | yes | yes | yes |
#' | [local_influence()] | yes | yes | weights | weights |
#' | [influence_envelope()] | not quasi | yes | exact likelihood | no |
#' | [hat_matrix()], [jacobian_leverage()] | yes | yes | no | no |
#' | [neighbor_effects()], [set_geometry()] | yes | yes | no | no |
#'
#' See [categorical-models] for multinomial and ordinal fits, [survreg-models] for parametric
#' survival, [clustered-models] for mixed models, GEE, `gls()` and surveys, and [panel-models] for
#' absorbed effects and instruments. [as_equations()] adds any model that solves estimating
#' equations, and [geometric_influence()] takes any generalized least-squares problem.
#'
#' Penalized, robust, bias-reduced, multivariate, gnm, frailty, `tt()`, nonlinear mixed and
#' multi-state fits are refused by name, as are Cox fits with tied times and `ties = "exact"`. Any
#' other subclass is accepted only if its coefficients solve the usual score equations. A fit that
#' is refused, or is of no known class, can still be really refitted without each unit; see
#' [refitted-models], which has meta-analyses. [whole-analyses] has propensity scores, imputations
#' and functions of the data.
#'
#' @section The data behind a fit:
#' What a fit does not store is taken from `data`, or else from where the fit's call found it. Rows
#' are matched by name, or failing that by position, and are accepted only if they hold the values
#' that the fit remembers and give its likelihood. A vector given as `by` cannot be checked so: it
#' must be in the order of `data`, or if that is not given, of the data when the model was fitted.
#'
#' survival does not store a Cox fit's `id` or `cluster`. An edit to them is detected if the fit has
#' a robust variance, or if it changes the number of people and the fit records that.
#'
#' Names that repeat are made distinct as by [make.unique()]: a second row `a` is `a.1`, and so is a
#' second coefficient `a`. Groups are those of the printed values, as in [factor()].
#'
#' @section Arguments:
#' The package's functions refuse any argument that they do not have. Its methods, to which generic
#' code may pass anything, refuse one that asks for other numbers, such as `se.fit = TRUE`, and
#' ignore any other with a warning.
#'
#' @section Status:
#' A number that cannot be had is `NA`, or `Inf` if that is its value. The column `status` says why.
#'
#' | status | meaning |
#' |---|---|
#' | `ok` | |
#' | `excluded` | dropped under `na.exclude`; under `na.omit` the row is absent |
#' | `uninformative` | weight 0, or in a matched set with no case or no control; its changes are 0 |
#' | `not_identified` | the remaining data say nothing of some coefficient; its leverage is 1 |
#' | `no_finite_estimate` | the remaining data are separated, and some coefficient is infinite |
#' | `out_of_range` | the maximum leaves the valid region, or one step does (which is still given) |
#' | `not_converged` | the refit failed |
#'
#' That is the status of a unit. The coefficients that are still estimable without it keep their
#' numbers, and `tidy()` gives each its own status; see [obs_influence()].
#'
#' Separation is decided by searching for a direction in which the likelihood never falls, and not
#' by the size of a coefficient. For a predictor that is not linear no such search is complete, so
#' the direction tested is the one in which the refit is moving. A refit that has gone so far that
#' doubling its distance no longer changes the likelihood also has no finite estimate.
#'
#' @section Conditions:
#' Errors have class `fulcrum_error` and a subclass such as `fulcrum_error_argument`. The suffixes
#' are `argument`, `unknown_name`, `missing_by`, `unsupported`, `undefined`, `data_missing`,
#' `data_changed`, `model_function`, `singular`, `not_at_maximum`, `out_of_range`, `covariance`,
#' `no_information`, `separation`, `too_large`, `input`, `threads`, `workers` and `internal`.
#' `data_changed`
#' covers any disagreement between a fit and what it was made from; if the fit disagrees with
#' itself, the error is also `inconsistent`. R's own errors at its limits of time and memory pass
#' through unchanged.
#'
#' Warnings have class `fulcrum_warning`, with the suffixes `separation`, `not_converged`,
#' `boundary`, `not_at_maximum`, `perfect_fit`, `row_names`, `repeated_name`, `data_missing`,
#' `simulations_failed`, `model_misfit`, `information`, `lost_terms`, `refits`, `rebuilt_terms`,
#' `other_test`, `outside_data`,
#' `unresolved`, `offset`, `robust` and `unused_argument`. A plot that leaves out
#' terms or takes several pages sends a `fulcrum_message`, with the suffix `terms` or `pages`; and
#' so does a jackknife by the combinations of crossed variables, with `cells`.
#'
#' @section Options:
#' | option | default | meaning |
#' |---|---|---|
#' | `fulcrum.threads` | 2 | worker threads; results do not depend on the number |
#' | `fulcrum.max_bytes` | 4e9 | the largest result or working array that will be allocated |
#' | `fulcrum.max_work` | 2e10 | the most units times rows in passes; wide rows count for more |
#'
#' @section Saved results:
#' Fits and results are plain R data, and can be kept with [saveRDS()]. A result refers to its fit,
#' so that `summary()` can check it and `label` can find its data; save `as.data.frame(x)` to leave
#' the fit and its data behind.
#'
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' summary(obs_influence(fit))
#' @importFrom stats dfbeta dfbetas anova confint family fitted formula logLik model.frame nobs
#' @importFrom stats predict residuals update vcov weights
#' @useDynLib fulcrum, .registration = TRUE
#' @keywords internal
"_PACKAGE"

#' Tidying generics
#'
#' `tidy()`, `glance()` and `augment()` come from the generics package, and are the same functions
#' that broom exports. See [influence-methods], [fit-methods] and [fulcrum_table] for the methods.
#'
#' @examples
#' glance(obs_influence(lm(dist ~ speed, cars)))
#' @name tidiers
#' @aliases tidy glance augment
#' @importFrom generics tidy glance augment
#' @rawNamespace export(tidy, glance, augment)
#' @keywords internal
NULL
