#' fulcrum: does a result survive without that subject or centre?
#'
#' @description
#' Give fulcrum a model that you have fitted, and ask one of three questions.
#'
#' * **Does my result survive without each subject, centre or state?** Call [leave_out()], or
#'   [leave_out_test()] for a test of several terms. Print the result for a verdict, `plot()` it for
#'   a forest plot, and call [summary()][summary.fulcrum_leave_out] for a paper's table.
#' * **How few could overturn it?** Call [smallest_reversal()].
#' * **Which of them drive the fit, and why?** Call [obs_influence()] for rows or [set_influence()]
#'   for groups, and then `summary()` and `plot()`.
#'
#' Start with `vignette("fulcrum")`, which answers a referee on a multicentre trial.
#' `vignette("medical")` and `vignette("panels")` have short recipes. `vignette("tour")` shows the
#' diagnostics, and translates the names used by base R, SAS and the papers.
#'
#' @section Words:
#' | word | meaning |
#' |---|---|
#' | unit | what is left out at one time: a row or a group |
#' | group | rows that are left out together, such as a centre's or a patient's |
#' | matched set | a case and its controls; the default group of a matched fit |
#' | combination | several units that a search leaves out together |
#' | term | a coefficient, a term of the formula, or a function of the coefficients |
#' | one step | an approximation to the fit without a unit, from the full fit |
#' | exact | equal to a converged refit without the unit |
#' | update | to get exact results from the one fit, in compiled code (`route = "core"`) |
#' | real refits | calling your fitter again for each unit, which is slower (`route = "refit"`) |
#'
#' In the names of functions, arguments and columns, `set` means any group.
#'
#' @section Which function takes which model:
#' Each column stands for a kind of model, and the list below the table says which fits are of that
#' kind. "exact" means only with `method = "exact"`.
#'
#' | function | glm | clogit | coxph | survreg | polr | lmer | svyglm | feols | other | whole |
#' |---|---|---|---|---|---|---|---|---|---|---|
#' | [leave_out] | yes | yes | yes | yes | yes | yes | yes | yes | yes | yes |
#' | [leave_out_test] | yes | yes | yes | yes | yes | yes | yes | yes | yes | yes |
#' | [smallest_reversal] | yes | yes | yes | yes | yes | yes | yes | yes | yes | yes |
#' | [jackknife_vcov] | yes | yes | yes | yes | yes | yes | yes | yes | yes | some |
#' | [leave_out_fitted] | yes | yes | yes | yes | yes | yes | yes | some | some | no |
#' | [obs_influence] | yes | yes | yes | yes | yes | yes | yes | yes | exact | no |
#' | [set_influence] | yes | yes | yes | yes | yes | yes | yes | yes | exact | no |
#' | [influential_sets] | yes | yes | yes | yes | yes | yes | yes | no | no | no |
#' | [collinearity] | yes | yes | yes | yes | yes | yes | yes | no | no | no |
#' | [weight_path] | yes | yes | yes | yes | yes | no | no | no | no | no |
#' | [local_influence] | yes | yes | yes | yes | yes | no | no | no | no | no |
#' | [likelihood_displacement] | yes | yes | yes | no | yes | no | no | no | no | no |
#' | [model_curvature] | yes | yes | yes | no | yes | no | no | no | no | no |
#' | [influence_envelope] | some | some | no | no | yes | no | no | no | no | no |
#' | [hat_matrix] | yes | some | no | no | yes | no | yes | no | no | no |
#' | [jacobian_leverage] | yes | some | no | no | yes | no | yes | no | no | no |
#' | [set_geometry] | yes | some | no | no | yes | no | yes | no | no | no |
#' | [neighbor_effects] | yes | some | no | no | no | no | yes | no | no | no |
#'
#' * **glm**: [lm()], [glm()] in any family and link, `MASS::glm.nb()`, [nls()],
#'   `minpack.lm::nlsLM()`, [nonlinear_glm()], and rms's `ols()`, `Glm()` and `lrm()`. A quasi
#'   family has no envelope. The first five functions estimate a negative binomial's theta again,
#'   and the others hold it fixed.
#' * **clogit**: [survival::clogit()] and [clogit_rr()]. The last four functions need one case in
#'   each matched set. With several cases, an envelope needs the exact likelihood.
#' * **coxph**: [survival::coxph()], [coxph_rr()] and rms's `cph()`. Here, and in matched sets with
#'   several cases, `local_influence()` perturbs only the weights.
#' * **survreg**: parametric survival; see [survreg-models].
#' * **polr**: ordinal and multinomial outcomes; see [categorical-models].
#' * **lmer** and **svyglm**: mixed models, GEE and `gls()`, and surveys; see [clustered-models].
#' * **feols**: absorbed effects and instruments, from fixest, lfe, plm, estimatr and `ivreg()`; see
#'   [panel-models]. Held-out values need a fitter with a `predict()` method that takes new data.
#' * **other**: any other fit with a call and a `vcov()`, by real refits; see [refitted-models].
#'   This takes in meta-analyses; penalized, robust, bias-reduced, frailty, `tt()` and nonlinear
#'   mixed models; and Cox fits with tied times and `ties = "exact"`. Held-out values need
#'   `predict()` here too.
#' * **whole**: multiple imputations, a list of fits, or a function of the data; see
#'   [whole-analyses], which also has propensity scores. The jackknife takes only the function.
#'
#' A subclass of a known model is updated only if its coefficients solve the usual score equations.
#' [as_equations()] adds any model that solves estimating equations, and [geometric_influence()]
#' takes any generalized least-squares problem.
#'
#' @section The data behind a fit:
#' fulcrum takes what a fit does not store from `data`, or else from where the fit's call found it.
#' Rows are matched by name, or failing that by position. They are accepted only if they hold the
#' values that the fit remembers, and reproduce its likelihood. A vector given as `by` cannot be
#' checked in that way. It must be in the order of `data`, or if `data` is not given, in the order
#' that the data had when the model was fitted.
#'
#' survival does not store a Cox fit's `id` or `cluster`. An edit to those columns is detected if
#' the fit has a robust variance, or if the edit changes a number of people that the fit records.
#'
#' Names that repeat are made distinct as by [make.unique()]: a second row `a` is `a.1`, and so is a
#' second coefficient `a`. Rows are in one group if their values print alike, as in [factor()].
#'
#' @section Arguments:
#' The package's functions refuse any argument that they do not have. Generic code may pass anything
#' to a method such as `tidy()`, so methods refuse only an argument that asks for different numbers,
#' such as `se.fit = TRUE`. They ignore any other with a warning.
#'
#' @section Status:
#' A number that cannot be had is `NA`, or `Inf` if that is its value. The column `status` says why.
#'
#' | status | meaning |
#' |---|---|
#' | `ok` | the numbers are given |
#' | `excluded` | dropped under `na.exclude`; under `na.omit` the row is absent |
#' | `uninformative` | weight 0, or in a matched set with no case or no control; its changes are 0 |
#' | `not_identified` | the remaining data say nothing of some coefficient; its leverage is 1 |
#' | `no_finite_estimate` | the remaining data are separated, and some coefficient is infinite |
#' | `out_of_range` | the maximum leaves the valid region, or one step does (which is still given) |
#' | `not_converged` | the refit failed |
#' | `no_variance` | there is an estimate, but no standard error or test |
#'
#' In a table of influence, the status is that of the unit. The coefficients that can still be
#' estimated without it keep their numbers, and `tidy()` gives each its own status; see
#' [obs_influence()].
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
#' `data_changed` covers any disagreement between a fit and what it was made from. If the fit
#' disagrees with itself, the error is also `inconsistent`. R's own errors at its limits of time and
#' memory pass through unchanged.
#'
#' Warnings have class `fulcrum_warning`, with the suffixes `separation`, `not_converged`,
#' `boundary`, `not_at_maximum`, `perfect_fit`, `row_names`, `repeated_name`, `data_missing`,
#' `simulations_failed`, `model_misfit`, `information`, `lost_terms`, `refits`, `rebuilt_terms`,
#' `other_test`, `outside_data`, `unresolved`, `offset`, `robust`, `weights`, `dispersion` and
#' `unused_argument`.
#'
#' Messages have class `fulcrum_message`. The suffix is `terms` or `pages` for a plot that leaves
#' out terms or takes several pages, `cells` for a jackknife by the combinations of crossed
#' variables, and `limit` for a profile confidence limit that is missing or on a boundary.
#'
#' @section Options:
#' | option | default | meaning |
#' |---|---|---|
#' | `fulcrum.threads` | 2 | worker threads; results do not depend on the number |
#' | `fulcrum.max_bytes` | 4e9 | the largest result or working array that will be allocated |
#' | `fulcrum.max_work` | 2e10 | the most rows that one call may read; wide rows count for more |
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
