#' Weights, imputations and other analyses of several steps
#'
#' Leaving out a unit should affect every step of the analysis that used it. If only the last model
#' is fitted again, a centre that shaped the weights or the imputed values can seem to change
#' nothing. [leave_out()], [leave_out_test()] and [smallest_reversal()] take each kind of analysis
#' below. Every result says which steps were repeated and what stayed fixed. `vignette("medical")`
#' has worked examples.
#'
#' | your analysis | what to give | what is repeated | time |
#' |---|---|---|---|
#' | weights from a propensity score | `propensity` | both models | linear in the rows |
#' | multiple imputation | mice's fits, as `fit` | each fit, and the pooling | linear in the rows |
#' | standardization | [average_effect()] | the fit and the average | linear in the rows |
#' | several specifications | a named list of fits | each fit | that of each fit |
#' | anything else | a function of the data | the whole function | one run for each unit |
#'
#' @section A propensity score:
#' `propensity` is the binomial `glm()` whose fitted values `p` gave the weights of an `lm()`,
#' `glm()`, `svyglm()` or `coxph()` fit. The two models must have the same rows, in the same order.
#' fulcrum recognizes these kinds of weight, where `arm` is 1 for the treated and 0 otherwise:
#'
#' | weights for | treated | untreated |
#' |---|---|---|
#' | everyone | `1 / p` | `1 / (1 - p)` |
#' | everyone, stabilized | `mean(arm) / p` | `(1 - mean(arm)) / (1 - p)` |
#' | the treated | 1 | `p / (1 - p)` |
#' | the untreated | `(1 - p) / p` | 1 |
#' | overlap | `1 - p` | `p` |
#'
#' The weights may be multiplied by a constant, or by the propensity model's own weights. For any
#' other kind, such as trimmed weights, give a function of the data.
#'
#' The default variance is the fit's own. For `lm()` and `glm()` that is model-based, which does not
#' suit propensity weights, so set `vcov` to `"HC0"` or `"stacked"`. `"stacked"` is the sandwich
#' variance of both models' equations together. It treats the rows as independent, or the clusters
#' if a Cox model or survey has them, and has no small-sample correction.
#'
#' Each estimate is within `tolerance` standard errors of what refitting both models would give. If
#' a deletion leaves the propensity model separated, the weights of the separated rows take their
#' limiting values, and the result names the unit.
#'
#' @section Imputations:
#' `fit` may be the result of mice's `with()` or `as.mira()`. The unit is left out of each fit, and
#' the fits are pooled as by `mice::pool()`, with the degrees of freedom of Barnard and Rubin
#' (1999). The imputed values stay fixed. The variables in `by` are taken from the completed data;
#' if fulcrum cannot find those data from the fits, give the result of `mice()` as `data`.
#' `propensity` may also be a set of fits to the imputations.
#'
#' @section A function of the data:
#' `fit` may be a function that takes a data frame and runs your whole analysis. Give the data frame
#' as `data`. The function is run on all the rows, and then without each unit. Every run starts from
#' your current random seed, which is restored afterwards. The function may return:
#'
#' * a fit, or fits to several imputations;
#' * a table such as marginaleffects and emmeans give, with the columns `term` and `estimate`, and
#'   optionally standard errors, confidence limits and p-values under broom's names or fulcrum's;
#' * a test: an `htest`, a `survdiff()` or an `anova()`;
#' * a named vector.
#'
#' For a test that has no estimate, the statistic is reported instead. If a run fails, only that
#' unit is marked as failed. A function that ignores its argument is refused, and one that also uses
#' the whole of `data` gets a warning. [jackknife_vcov()] takes a function too.
#'
#' fulcrum cannot keep track of clusters inside your function. For a clustered variance, have the
#' function return the test itself, such as
#' `lmtest::coeftest(fit, sandwich::vcovCL, cluster = ~ clinic)`.
#'
#' @section Several models:
#' `fit` may be a named list of fits or of any of the analyses above, or a multiple estimation from
#' fixest. The result is one table with the column `model`, and its verdict and plot compare the
#' models. `propensity` may then be a list too, named after the fits that are weighted.
#'
#' @section More cores:
#' Real refits of every kind run in parallel if you have set a `future::plan()`. The answers do not
#' depend on the number of workers. Each worker first repeats the fit to all the data, and fulcrum
#' stops with an error if the numbers differ.
#'
#' @references Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
#'   imputation. *Biometrika* 86, 948-955.
#' @examples
#' library(survival)
#' chance <- glm(hormon ~ age + size + nodes + pgr, binomial, rotterdam)
#' own <- ifelse(rotterdam$hormon == 1, fitted(chance), 1 - fitted(chance))
#' fit <- coxph(Surv(dtime, death) ~ hormon, rotterdam, weights = 1 / own)
#' leave_out(fit, by = ~year, propensity = chance, exponentiate = TRUE)
#'
#' # A log-rank test
#' log_rank <- function(d) survdiff(Surv(time, status) ~ sex, d)
#' leave_out(log_rank, by = ~inst, data = lung[!is.na(lung$inst), ], exponentiate = TRUE)
#'
#' # Two specifications
#' fits <- list(crude = lm(mpg ~ am, mtcars), adjusted = lm(mpg ~ am + wt, mtcars))
#' leave_out(fits, "am")
#' @name whole-analyses
NULL
