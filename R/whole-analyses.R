#' Weights, imputations and other analyses of several steps
#'
#' A deletion should go through every step that used the unit. If only the last fit is made again, a
#' centre that shaped the weights or the imputed values can seem to change nothing. [leave_out()],
#' [leave_out_test()] and [smallest_reversal()] can follow each of these, and every result says what
#' was done again and what was held.
#'
#' | your analysis | give | what is done again | time |
#' |---|---|---|---|
#' | weights from a propensity score | `propensity` | both models | linear |
#' | multiple imputation | the `mira` | each fit, and the pooling | linear |
#' | standardization | [average_effect()] | the fit and the average | linear |
#' | several specifications | a named list | each fit | that of each |
#' | anything else | a function of the data | all of it | one run for each unit |
#'
#' @section A propensity score:
#' `propensity` is the binomial `glm()` whose fitted values gave the weights of an `lm()`, a
#' `glm()`, an `svyglm()` or a `coxph()`. The two must have the same rows, in the same order. The
#' kind of weight is found by comparing them with the usual ones:
#'
#' | weights for | treated | untreated |
#' |---|---|---|
#' | everyone | `1 / p` | `1 / (1 - p)` |
#' | everyone, stabilized | `mean(arm) / p` | `(1 - mean(arm)) / (1 - p)` |
#' | the treated | 1 | `p / (1 - p)` |
#' | the untreated | `(1 - p) / p` | 1 |
#' | overlap | `1 - p` | `p` |
#'
#' They may be multiplied by a constant, or by the propensity model's own weights. Any others, such
#' as trimmed weights, need a function of the data.
#'
#' The variance is that of `vcov`, so by default the fit's own. For `lm()` and `glm()` that is
#' model-based, which does not suit such weights: choose `"HC0"` or `"stacked"`. The latter is the
#' sandwich of both models' equations together. It takes a Cox model's or a survey's clusters as
#' independent, or else the rows, and has no correction for small samples.
#'
#' Each estimate is within `tolerance` times its standard error of what both refits would give.
#' Without some unit, the propensity model may be separated. The rows concerned then have the limits
#' of their weights, and the result names the unit.
#'
#' @section Imputations:
#' `fit` may be the result of mice's `with()` or `as.mira()`. Each fit loses the unit, and they are
#' pooled as by `mice::pool()`, with the degrees of freedom of Barnard and Rubin (1999). The imputed
#' values are held. `by` is looked for in the completed data; if the fits cannot reach those, give
#' the result of `mice()` as `data`. `propensity` may be a `mira` too.
#'
#' @section A function of the data:
#' `fit` may be a function of a data frame, with that as `data`. It is run on all the rows, and then
#' without each unit, always from your current random seed, which is left as it was. It may return:
#'
#' * a fit, or fits to several imputations;
#' * a table with the columns `term` and `estimate`, and perhaps standard errors, limits and
#'   p-values, under broom's names or ours, as marginaleffects and emmeans give;
#' * a test: an `htest`, a `survdiff()` or an `anova()`;
#' * a named vector.
#'
#' A test with no estimate is followed by its statistic. A run that fails marks its own unit. A
#' function that ignores its argument is refused, and one that also uses the whole of `data` gets a
#' warning. Clusters cannot be followed through a function, so let it return the test that you want,
#' such as `lmtest::coeftest(fit, sandwich::vcovCL, cluster = ~ clinic)`. [jackknife_vcov()] takes a
#' function too.
#'
#' @section Several models:
#' A named list of any of these, or fixest's several fits, gives one table with the column `model`.
#' Its verdict and its plot go across the models. `propensity` may then be a list too, with the
#' names of the fits that are weighted.
#'
#' @section More cores:
#' Real refits of every kind run on the workers of `future::plan()`, if you have set one. The
#' answers are the same with any number. Each worker first repeats the fit of all the data, and one
#' that gets other numbers is an error.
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
