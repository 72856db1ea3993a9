#' Meta-analyses, lagged panels and other fits that are refitted
#'
#' A fit whose equations fulcrum does not know is really refitted without each unit, by its own
#' call. That takes one fit for each unit, on the workers of `future::plan()` if you have set one.
#' It serves [leave_out()], [leave_out_test()], [jackknife_vcov()],
#' [leave_out_fitted()], [smallest_reversal()] and `method = "exact"`. Any fit will do that keeps
#' its call and has named coefficients and a `vcov()`, such as `MASS::rlm()`, `mgcv::gam()` or
#' `pscl::zeroinfl()`. More is known of these:
#'
#' | fit | default unit | also followed |
#' |---|---|---|
#' | fixest | its cluster | lags, `i()`, `sunab()`, and a variance or `agg` set by `summary()` |
#' | plm | the individual | lags and differences |
#' | the other [panel-models] | as there | whatever the core does not follow |
#' | metafor | the study, or its outermost cluster | `slab`, a matrix `V`, and `robust()` |
#' | survey's models | the primary sampling unit | the design: the rest are a domain of it |
#' | logistf | the row | tests and limits from the profile likelihood |
#' | `mmrm::mmrm()` | the subject | its degrees of freedom, also for a function in `terms` |
#' | glmmTMB, coxme, `nlme()`, `glmmPQL()` | the outermost cluster | |
#' | `rms::orm()` | the row | the slopes only |
#'
#' A fit with no clusters has the row as its default unit. One with clusters in several ways has the
#' way with the fewest, so give `by` for another. Its jackknife takes every way.
#'
#' @section What is checked:
#' The call is first run again on all the data, and must reproduce the fit's coefficients, standard
#' errors and residuals, or else nothing is returned. Each refit must then have the rows that it was
#' given. If its fitter drops more, as fixest does a row that is left alone in its group, the result
#' says so.
#'
#' A refit that fails marks its own unit as `not_converged`. So does one whose fitter says that it
#' stopped early, which keeps its numbers. Failures and warnings are reported together. A
#' coefficient that loses its meaning, as when a reference level or the only treated state goes, is
#' `not_identified`, and so is any function of it. Separation is detected only in models that
#' fulcrum knows; in others the numbers are then the fitter's.
#'
#' @section What a refit keeps:
#' It keeps every argument of the call, so a loose `control` makes each refit as loose as the fit.
#' Whatever has a value for each row, or for each pair of rows, is cut. A term that R cannot hold,
#' such as a smooth or `cut(x, 3)`, is built anew, and the result says so. The coefficients of a
#' smooth are left out of the default `terms`.
#'
#' @section Variances:
#' For fixest, any `vcov` goes through its own `summary()`, with its corrections for
#' small samples and its degrees of freedom. For other fits they come from sandwich, and are refused
#' where its assumptions fail: for penalized fits, fits whose own variance is robust, and frequency
#' weights. A function of a fit always serves, as in `vcov = plm::vcovHC`.
#'
#' @examplesIf requireNamespace("plm", quietly = TRUE)
#' data("Grunfeld", package = "plm")
#' fit <- plm::plm(inv ~ value + capital, Grunfeld, index = c("firm", "year"))
#' leave_out(fit, "capital", vcov = plm::vcovHC, df = "clusters")
#' @name refitted-models
NULL
