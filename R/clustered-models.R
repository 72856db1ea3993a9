#' Mixed models, GEE, gls and surveys
#'
#' [leave_out()], [obs_influence()], [set_influence()], [jackknife_vcov()], [smallest_reversal()]
#' and [influential_sets()] take fits to clustered data, and so do `summary()` and the plots of
#' their results. The default unit is the outermost cluster. Give `by` for an inner group, or
#' `by = "row"`. With crossed effects, the default is the factor that has the fewest levels. A GEE's
#' clusters are geepack's: the runs of equal `id`.
#'
#' `"scoring"` holds the variance components or the working correlation, and is the block formula of
#' generalized least squares. A GLMM or a GEE is first linearized at its estimate. `"newton"` is the
#' same step. One step can be far off for a cluster that drives a variance, so prefer `"exact"`,
#' which estimates everything again under the fit's own criterion, as [leave_out()] does.
#'
#' @section Which fits take real refits:
#' One step always runs in the compiled core. So does exact deletion in the middle column. The last
#' column is among the [refitted-models], at the price of a fit for each unit.
#'
#' | fitter | in the core | by refits |
#' |---|---|---|
#' | `lmer()` of lme4 or lmerTest | nested factors, or one | crossed or structured effects |
#' | `lme4::glmer()` | the same, binomial or Poisson | other families, `nAGQ = 0`, `glmer.nb()` |
#' | `nlme::lme()` | what `lmer()` could fit | any correlation or variance function |
#' | `nlme::gls()` | with neither of those | with either |
#' | `geepack::geeglm()` | independence, exchangeable, AR(1) | others, `scale.fix`, jackknives |
#' | `survey::svyglm()` | any estimate; stratified and multistage variances | other variances |
#'
#' The core's GLMMs have a logit, probit, complementary log-log or log link, by Laplace's
#' approximation or adaptive quadrature. Before it deletes anything, the core must reproduce the
#' fit's own criterion or robust variance; if it cannot, it leaves the fit to real refits.
#' [leave_out_fitted()] always takes those, except for surveys. There a cluster that has gone is
#' predicted by the fixed effects alone.
#'
#' @section Columns:
#' The *working model* is generalized least squares with the fitted covariance held. Its information
#' is the `M` of [obs_influence()].
#'
#' | column | meaning |
#' |---|---|
#' | `fitted` | as `fitted(fit)`, so with the predicted random effects |
#' | `pearson`, `deviance` | the row less what the rest of its cluster predicts, standardized |
#' | `std_resid` | that over `sqrt(phi * (1 - leverage))` |
#' | `chisq` | the like for a group: what it adds to the generalized residual sum of squares |
#' | `leverage` | `1 - det(I - H_k)`, on the fixed effects; `hatvalues()` adds the random ones |
#' | `influence` | `sqrt(d' V^-1 d)`, where `V` is `vcov(fit)`: robust or design-based if that is |
#' | `cbar` | `d' (M - M_k) d / phi`, in the working model |
#' | `delta_deviance`, `delta_chisq` | the fall in that sum of squares, with the covariance held |
#' | `dfvar_<name>` | for `"exact"`, the full fit's variance or covariance less the refit's |
#'
#' A `dfvar_` column is named by its factor and its effect, or its two effects, as in
#' `dfvar_Subject.Days.(Intercept)`. A GEE has `dfvar_alpha` and `dfvar_dispersion`. A variance that
#' reaches 0 is an ordinary result. One that the data do not determine is `NA`. On the refit route
#' `cbar` and the falls are `NA`. A survey's columns are those of its weighted glm, but for
#' `influence` and `cook`; so a row with a large sampling weight has a large residual.
#'
#' @section Tests:
#' Each refit has the standard errors of its own `summary()`. For `glmer()` those come from the
#' Hessian in all the parameters, unless the fit is singular and lme4 is of version 2.0 or later.
#' Its degrees of freedom are Satterthwaite's for lmerTest, nlme's own for
#' `lme()`, and the design's for a survey. Plain `lmer()` has none, so the residual ones are used,
#' which makes p-values too small for a term that varies between few groups. `vcov = "model"` gives
#' a GEE's naive variance. Any other variance must be a function of a fit.
#'
#' For `lme(method = "ML")`, `summary()` multiplies the standard errors of `vcov()` and
#' `intervals()` by `sqrt(n / (n - p))`. `vcov = "model"` gives those of `vcov()`.
#'
#' The rows that remain of a survey are a domain of the same design, as after `subset()`. In a GEE
#' without `waves`, the rows on either side of a deleted one become neighbours, as they do in a
#' refit; one step keeps them apart.
#'
#' @section Where a refit of your own may differ:
#' The core converges further than the fitters do by default. `glmer()` needs about
#' `glmerControl(tolPwrss = 1e-13)` to agree beyond two or three digits, and its numerical Hessian
#' can be off by a few percent. With few groups a criterion can have several minima, and lme4 can
#' stop where a variance is 0 although the criterion still falls. The core tries several starts
#' wherever a unit matters, and reports the lowest minimum that it finds; [leave_out()] names the
#' units for which it found several. If the lowest is below where the full fit itself stopped, it
#' warns.
#'
#' @section Time:
#' Exact deletion takes time about linear in the number of clusters. With many, it rests on a
#' polynomial whose error is measured by real passes, and not bounded. Deleting each row takes time
#' quadratic in the size of a cluster, except in a linear model with one factor. One step with
#' crossed effects inverts a matrix as large as their number.
#'
#' @section What is not defined:
#' [likelihood_displacement()], [local_influence()], [weight_path()], [model_curvature()] and
#' [influence_envelope()] need a likelihood that is a sum over rows. [hat_matrix()],
#' [jacobian_leverage()], [neighbor_effects()] and [set_geometry()] need uncorrelated rows. Each
#' says so.
#'
#' @examplesIf requireNamespace("nlme", quietly = TRUE)
#' fit <- nlme::lme(distance ~ age + Sex, nlme::Orthodont, ~ age | Subject)
#' leave_out(fit, "SexFemale")
#' x <- set_influence(fit, method = "exact")
#' x[x$set %in% c("M09", "M13"), c("set", "influence", "dfvar_Subject.age", "dfvar_Residual")]
#' @name clustered-models
NULL
