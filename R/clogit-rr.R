#' Conditional logistic regression with a general relative risk
#'
#' @description
#' Fits a matched or stratified case-control study in which risks need not multiply. With the linear
#' index `v = x'b`, the relative risk is one of
#'
#' | `form` | relative risk |
#' |---|---|
#' | `"additive"` | `1 + v`, so each coefficient is an excess relative risk |
#' | `"multiplicative"` | `exp(v)`, as in [survival::clogit()] |
#' | `"mixture"` | `(1 + v)^(1 - alpha) * exp(v)^alpha` (Thomas, 1981) |
#' | a formula | the value of the formula |
#'
#' Use [confint()] for confidence intervals. It uses the profile likelihood, because Wald intervals
#' are badly misleading for additive risks. `vignette("endometrial")` has a worked example.
#'
#' @section The fit:
#' The likelihood is the exact conditional one, with any number of cases in a stratum. It is
#' maximized over the coefficients for which all the risks are positive. If the maximum is on the
#' edge of that region or at infinity, there is a warning, `status` records it, and there are no
#' standard errors.
#'
#' Except in the multiplicative form, the likelihood is not concave, and a very small study can have
#' several maxima. The fit, and each exact deletion, finds the maximum nearest its starting point.
#'
#' Rows with missing values are dropped first, and then sets that have no case or no control.
#' `print()` says how many. The rows of those sets are `uninformative` in the diagnostics, and are
#' not counted by `nobs()`, `fitted()` or `residuals()`.
#'
#' @param formula As for [survival::clogit()], such as `case ~ x + strata(set)`. survival need not
#'   be attached. If `form` is a formula, only the response and the strata matter here. An
#'   `offset()` is added to `v`, with a warning unless the offset then multiplies the risk.
#' @param data A data frame.
#' @param form The form of the relative risk, or a one-sided formula for it such as
#'   `~ (1 + b1 * dose) * exp(b2 * smoker)`.
#' @param alpha The mixture's exponent. `NULL` estimates it, as a last coefficient named `alpha`.
#' @param start Starting values. If `form` is a formula, their names say which of its variables are
#'   parameters.
#' @param ... Must be empty. The arguments after it must be named.
#' @param weights Weights for whole sets, given for each row and equal within a set.
#' @param multiplier A known positive factor that multiplies each row's risk. Like `weights`, it may
#'   be a column of `data`. For counter-matching, it is the number at risk in the person's sampling
#'   stratum divided by the number sampled from that stratum (Langholz and Borgan, 1995).
#'   [predict()] gives risks without this factor.
#' @param subset,na.action As for [glm()].
#' @return An object of class `clogit_rr`; see [fit-methods]. Its element `dropped` counts what was
#'   left out.
#' @seealso [coxph_rr()] for a cohort.
#' @references Langholz, B. and Borgan, O. (1995). Counter-matching: a stratified nested
#'   case-control sampling method. *Biometrika* 82, 69-79.
#'
#' Thomas, D. C. (1981). General relative-risk models for survival time and matched
#'   case-control analysis. *Biometrics* 37, 673-686.
#' @examples
#' fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
#' summary(fit)
#' confint(fit)
#'
#' clogit_rr(
#'   case ~ strata(set), endometrial,
#'   form = ~ (1 + b1 * duration) * exp(b2 * gall), start = c(b1 = 0.1, b2 = 1)
#' )
#' @export
clogit_rr <- function(
  formula,
  data,
  form = c("additive", "multiplicative", "mixture"),
  alpha = NULL,
  start = NULL,
  ...,
  weights,
  multiplier,
  subset,
  na.action # nolint: object_name_linter. R's own name for it.
) {
  check_no_dots(...)
  fit <- new_risk_fit(
    "clogit_rr",
    match.call(),
    if (!missing(formula)) formula,
    if (!missing(data)) check_data(data),
    form,
    alpha,
    start,
    parent.frame(),
    "case ~ x + strata(set)"
  )
  if (length(strata_variables(fit$terms)) == 0L) {
    bad_argument("formula", "a formula with a `strata()` term that names the matched sets")
  }
  fit$y <- case_indicator(fit$model[[1L]])
  check_even_weights(fit$prior.weights, fit$sets)
  fit$used <- tally_sets(fit$y, fit$prior.weights, "exact", fit$sets)$counts
  fit_risk(with_dropped_sets(fit), start)
}

case_indicator <- function(case) {
  if (is.factor(case) && nlevels(case) == 2L) {
    case <- as.integer(case) - 1L
  }
  if (!(is.numeric(case) || is.logical(case)) || NCOL(case) > 1L || !all(unclass(case) %in% 0:1)) {
    abort("argument", "The response must be 1 (or TRUE) for a case and 0 (or FALSE) for a control.")
  }
  as.double(unclass(case))
}

check_even_weights <- function(weights, sets) {
  uneven <- unique(sets$codes[weights != weights[!duplicated(sets$codes)][sets$codes]])
  if (length(uneven) > 0L) {
    bad_argument(
      "weights",
      "equal within a set, which they are not in %s",
      listing(sets$labels[uneven])
    )
  }
}

# Records how many sets count, and what was dropped.
with_dropped_sets <- function(fit) {
  total <- function(rows) tabulate(fit$sets$codes[rows], length(fit$sets$labels))
  unweighted <- total(fit$prior.weights %||% numeric() == 0) > 0L
  reasons <- list(
    "no case" = total(fit$y == 1) == 0L & !unweighted,
    "no control" = total(fit$y == 0) == 0L & !unweighted,
    "weight 0" = unweighted
  )
  fit$dropped <- data.frame(
    reason = c("missing values", names(reasons)),
    rows = c(length(fit$na.action), vapply(reasons, function(sets) sum(sets[fit$sets$codes]), 1L)),
    sets = c(NA, vapply(reasons, sum, 1L)),
    row.names = NULL
  )
  fit$n_sets <- sum(total(fit$used) > 0L)
  fit
}
