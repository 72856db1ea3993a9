#' Meta-analyses, lagged panels and other fits that are refitted
#'
#' If fulcrum cannot [update a fit][fulcrum-package], it makes *real refits*: it runs the fit's own
#' call again without each unit. That costs one fit for each unit, in parallel if you have set a
#' `future::plan()`. Real refits work in [leave_out()], [leave_out_test()], [jackknife_vcov()],
#' [leave_out_fitted()] and [smallest_reversal()], and with `method = "exact"` in [obs_influence()]
#' and [set_influence()].
#'
#' Any fit will do that keeps its call and has named coefficients and a `vcov()` method, such as
#' `MASS::rlm()`, `mgcv::gam()` or `pscl::zeroinfl()`. fulcrum has special support for these:
#'
#' | fit | default unit | what is supported |
#' |---|---|---|
#' | fixest | its cluster | lags, `i()`, `sunab()`, and a variance or `agg` set by `summary()` |
#' | plm | the individual | lags and differences |
#' | the other [panel-models] | as on that page | whatever cannot be updated |
#' | metafor | the study, or its outermost cluster | `slab`, a matrix `V`, and `robust()` |
#' | survey's models | the primary sampling unit | the remaining rows are a domain of the design |
#' | logistf | the row | tests and confidence limits from the profile likelihood |
#' | `mmrm::mmrm()` | the subject | its degrees of freedom, also for a function in `terms` |
#' | glmmTMB, coxme, `nlme()`, `glmmPQL()` | the outermost cluster | |
#' | `rms::orm()` | the row | the slopes only |
#'
#' If a fit has no clusters, the default unit is the row. With multiway clustering it is the
#' clustering variable with the fewest clusters; give `by` to choose another. [jackknife_vcov()]
#' uses all the clustering variables. `vignette("medical")` has a meta-analysis.
#'
#' @section What is checked:
#' fulcrum first runs the call again on all the data, and stops with an error unless that reproduces
#' the fit's coefficients, standard errors and residuals. It then checks that each refit used the
#' rows that it was given. If the fitter drops further rows, as fixest drops a row left alone in its
#' group, the result says so.
#'
#' * If a refit fails, its unit is marked `not_converged`. If the fitter says that it stopped early,
#'   the unit gets the same status but keeps its numbers. Failures and warnings are reported
#'   together.
#' * A coefficient that loses its meaning, as when a reference level or the only treated state is
#'   left out, is marked `not_identified`. So is any function of that coefficient.
#' * Separation is detected only in models whose equations fulcrum knows. In other models you get
#'   whatever numbers the fitter returns.
#'
#' @section What a refit keeps:
#' A refit keeps every argument of the call, so a loose `control` makes each refit as imprecise as
#' the fit. Any argument with a value for each row, or each pair of rows, is cut down to the
#' remaining rows. Some terms, such as a smooth or `cut(x, 3)`, cannot be kept as they were in the
#' full fit. They are rebuilt from the remaining rows, and the result says so. The coefficients of a
#' smooth are left out of the default `terms`.
#'
#' @section Variances:
#' For fixest, any `vcov` is passed to fixest's own `summary()`, so its small-sample corrections and
#' degrees of freedom apply. For other fits, robust and clustered variances come from the sandwich
#' package. They are refused where its assumptions fail: for penalized fits, fits whose own variance
#' is robust, and frequency weights. A function of a fit always works, as in `vcov = plm::vcovHC`.
#'
#' @examplesIf requireNamespace("plm", quietly = TRUE)
#' data("Grunfeld", package = "plm")
#' fit <- plm::plm(inv ~ value + capital, Grunfeld, index = c("firm", "year"))
#' leave_out(fit, "capital", vcov = plm::vcovHC, df = "clusters")
#' @name refitted-models
NULL
