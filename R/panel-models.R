#' Panels and instruments
#'
#' Linear models and glms with absorbed effects, and two-stage least squares, are in the compiled
#' core. The effects and the first stage are estimated again without each unit. They serve
#' [leave_out()], [leave_out_test()], [jackknife_vcov()], [obs_influence()], [set_influence()] and
#' [smallest_reversal()].
#'
#' | fit | default unit | its variances that the core follows |
#' |---|---|---|
#' | `feols()`, `fepois()`, `feglm()` | its cluster | iid, hetero, and clusters in any ways |
#' | `lfe::felm()` | its cluster | iid, and clusters in any ways; as `vcov`, HC1 too |
#' | `plm()`, within or pooled | the individual | model-based, or as `vcov` clusters |
#' | `lm_robust()`, `iv_robust()` | its cluster | every `se_type` |
#' | `ivreg()` of ivreg or AER | the row | model-based, or as `vcov` HC0, HC1 or clusters |
#'
#' There may be any number of factors, with their interactions and slopes, and weights. A fit does
#' not store its design, so that is made again from its data and confirmed against it. Give `data`
#' if they have changed or moved.
#'
#' These are really refitted instead, as [refitted-models] describes: lags, differences and
#' `sunab()`; Newey-West, Driscoll-Kraay and Conley variances; weights of 0; plm's other models, and
#' its within model with weights; `felm()` with `kclass` or `exactDOF`; and fixest before
#' 0.13, with `K.exact`, or with HC2 or HC3 and weights. So is [leave_out_fitted()], and
#' any fit whose own standard errors the core does not reproduce. For average effects, `propensity`
#' and tests other than Wald's, give a function of the data; see [whole-analyses].
#'
#' If a glm is separated with all its data, a term with no finite estimate is refused, and the
#' others are really refitted. A fit that is clustered in several ways has the way with the fewest
#' clusters as its default unit, so give `by = list(~state, ~year)` for both.
#'
#' @section Tests:
#' The corrections for small samples and the degrees of freedom are the fitter's, counted on what
#' remains. If a deletion leaves a row alone in its level, or a level with only zeros, fixest would
#' drop those too. So does the core, and the result says so.
#'
#' `vcov = "CR2"` is Bell and McCaffrey's variance, with Satterthwaite's degrees of freedom. It
#' needs a linear fit with its own clusters in one way, or plm's individuals.
#'
#' Clustering in several ways can give a covariance with negative eigenvalues. Where the fitter
#' sets those to 0, so does the core. If nothing is then left, the line is `no_variance`, although
#' fixest would print a standard error of 1e-8.
#'
#' @section Instruments:
#' [leave_out()] adds `first_stage_f`, the Wald F of the excluded instruments under the same
#' variance as the test. The verdict says if a deletion takes it under 10, which is Staiger and
#' Stock's rule of thumb. With several instrumented terms it is the least of their F's; those can
#' all be large when the instruments cannot tell the terms apart. Real refits do not give it.
#'
#' @section Influence:
#' A row's `leverage` is exact, and counts the absorbed effects. With instruments it is that in the
#' second stage. `influence` and `cook` measure the change in the coefficients that the fit reports,
#' by its own covariance. So they are not those of `lm()` with a column for each effect, which count
#' the effects' changes as well. A group's `leverage` is about those coefficients too, and is
#' negative if the instruments are stronger without it. For a linear fit, one step is exact.
#'
#' @section Time and memory:
#' A linear fit gives each unit from its own rows, in time that does not grow with the data. A glm,
#' and the variances HC2, HC3 and CR2, take a compiled refit for each unit.
#'
#' The largest factor may have any number of levels. Leverages and deletion by rows need 32 bytes
#' for each pair of the other effects, so the default `options(fulcrum.max_bytes = )` serves about
#' 11,000. Beyond it those are refused at once, but a few hundred groups can still be left out.
#' CR2 needs room for a column for each effect, though not for those of the largest factor
#' if it is nested in the clusters and there are no weights. So does the bound of
#' [smallest_reversal()], for every effect.
#'
#' @references Staiger, D. and Stock, J. H. (1997). Instrumental variables regression with weak
#'   instruments. *Econometrica* 65, 557-586.
#'
#'   Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
#'   estimation and hypothesis testing in fixed effects models. *Journal of Business and Economic
#'   Statistics* 36, 672-683.
#' @examplesIf requireNamespace("plm", quietly = TRUE)
#' data("Produc", package = "plm")
#' fit <- plm::plm(log(gsp) ~ log(pcap) + log(emp) + unemp, Produc, effect = "twoways")
#' leave_out(fit, "unemp", by = list(~state, ~year), vcov = ~state, df = "clusters")
#' glance(set_influence(fit, terms = "unemp"))
#' @name panel-models
NULL
