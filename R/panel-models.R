#' Panels and instruments
#'
#' Does a panel or instrumental-variables result survive without that state, or that year?
#' [leave_out()], [leave_out_test()], [jackknife_vcov()], [obs_influence()], [set_influence()] and
#' [smallest_reversal()] take linear models and glms with absorbed (fixed) effects, and two-stage
#' least squares. The effects and the first stage are estimated again without each unit.
#' `vignette("panels")` has worked examples.
#'
#' The fits below are [updated][fulcrum-package], which is much faster than refitting them. They may
#' have weights, and any number of absorbed factors with their interactions and slopes.
#'
#' | fit | default unit | variances for which it is updated |
#' |---|---|---|
#' | `feols()`, `fepois()`, `feglm()` | its cluster | iid, hetero, one-way or multiway clusters |
#' | `lfe::felm()` | its cluster | iid, one-way or multiway clusters; HC1 through `vcov` |
#' | `plm()`, within or pooled | the individual | model-based; clusters through `vcov` |
#' | `lm_robust()`, `iv_robust()` | its cluster | every `se_type` |
#' | `ivreg()` of ivreg or AER | the row | model-based; HC0, HC1 or clusters through `vcov` |
#'
#' With multiway clustering, the default unit is the clustering variable with the fewest clusters.
#' To leave out each state and then each year, give `by = list(~state, ~year)`.
#'
#' These fits do not store their design matrix, so fulcrum rebuilds it from the data and checks it
#' against the fit. Give `data` if the data have changed or moved.
#'
#' @section What takes real refits:
#' fulcrum calls the fitter again for each unit, as [refitted-models] describes, for:
#'
#' * lags, differences and `sunab()`;
#' * Newey-West, Driscoll-Kraay and Conley variances;
#' * weights of 0;
#' * plm's other models, and its within model with weights;
#' * `felm()` with `kclass` or `exactDOF`;
#' * fixest before version 0.13, or with `K.exact` or a numeric `t.df`;
#' * fixest's HC2 and HC3 variances with weights or varying slopes, or in a glm;
#' * any fit whose own standard errors updating does not reproduce;
#' * [leave_out_fitted()], for any of these models.
#'
#' If a glm is separated even with all its data, a term with no finite estimate is refused, and the
#' other terms take real refits. For average effects, `propensity` and tests other than Wald's, give
#' a function of the data; see [whole-analyses].
#'
#' @section Tests:
#' The small-sample corrections and degrees of freedom are the fitter's own, computed on the
#' remaining data. A deletion may leave a row alone in its level, or leave a level whose outcomes
#' are all 0. fixest would then drop those rows too. fulcrum does the same, and the result says so.
#'
#' `vcov = "CR2"` is Bell and McCaffrey's variance, with Satterthwaite's degrees of freedom. It
#' needs a linear fit that has its own one-way clusters, or a plm fit, whose individuals are the
#' clusters.
#'
#' Multiway clustering can give a covariance matrix with negative eigenvalues. Where the fitter sets
#' them to 0, so does fulcrum. If no variance is then left, the status is `no_variance`, although
#' fixest would print a standard error of 1e-8.
#'
#' @section Instruments:
#' [leave_out()] adds the column `first_stage_f`: the Wald F statistic of the excluded instruments,
#' with the same variance as the test. The verdict says if a deletion takes it under 10, which is
#' Staiger and Stock's rule of thumb for weak instruments. With several instrumented terms, the
#' column holds the smallest of their F statistics. Beware that all of them can be large even when
#' the instruments cannot tell the terms apart. Real refits do not give this column.
#'
#' @section Influence:
#' A row's `leverage` is exact, and includes the absorbed effects. With instruments it is the
#' leverage in the second stage.
#'
#' `influence` and `cook` measure the change in the coefficients that the fit reports, relative to
#' the fit's own covariance. They therefore differ from those of an `lm()` with a dummy variable for
#' each effect, which also count the changes in the effects. A group's `leverage` likewise concerns
#' only the reported coefficients, and is negative if the instruments are stronger without the
#' group. For a linear fit, the one-step methods are exact.
#'
#' @section Time and memory:
#' In a linear fit, each deletion needs only the unit's own rows, so its time does not grow with the
#' data. A glm, or an HC2, HC3 or CR2 variance, needs a refit in compiled code for each unit.
#'
#' The largest absorbed factor may have any number of levels. For the other factors, leverages and
#' deletion by rows need 32 bytes for each pair of effects, so the default
#' `options(fulcrum.max_bytes = )` allows about 11,000 effects. With more, those requests are
#' refused at once, but a few hundred groups can still be left out.
#'
#' CR2 and the lower bound of [smallest_reversal()] need memory for a column for each effect. CR2
#' can do without the columns of the largest factor, if that factor is nested in the clusters and
#' there are no weights.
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
