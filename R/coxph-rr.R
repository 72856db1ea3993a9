#' Cox regression with a general relative risk
#'
#' Fits a cohort study in which risks need not multiply. The hazard is an unspecified baseline for
#' each stratum, times a relative risk in any of the forms of [clogit_rr()]. In the additive form
#' each coefficient is an excess relative risk, as for a dose of radiation. The multiplicative form
#' is the model of [survival::coxph()].
#'
#' @section The fit:
#' The likelihood is maximized over the coefficients for which all the risks are positive. If the
#' maximum is on the edge of that region or at infinity, there is a warning, `status` records it,
#' and there are no standard errors.
#'
#' Wald intervals are misleading for additive risks, so [confint()] uses the profile likelihood.
#' Profiling assumes that the rows are independent and the weights are counts, so it warns if the
#' fit has a robust variance.
#'
#' `fitted()` is each row's expected number of events, `residuals(type = "response")` is its
#' martingale residual, and `nobs()` is the number of events.
#'
#' @section Time:
#' Unless the form is multiplicative, exact deletion goes through all the data a few times for each
#' unit, so its time grows with the square of the number of rows. In a large cohort, find the most
#' influential units with `method = "scoring"`, and then name them in `rows` or `sets`.
#'
#' @inheritParams clogit_rr
#' @param formula As for [survival::coxph()], such as `Surv(time, status) ~ dose + strata(sex)`, or
#'   with (start, stop] rows. survival need not be attached. If `form` is a formula, only the
#'   response and the strata matter here. An `offset()` is added to the linear index, with a warning
#'   unless the offset then multiplies the risk.
#' @param ties The approximation for tied event times.
#' @param weights Case weights.
#' @param id The person to whom each row belongs. People are then the default groups of
#'   [set_influence()] and [leave_out()], and the clusters of a robust variance.
#' @param robust Whether to use the sandwich variance. As in `coxph()`, the default is to use it if
#'   some weight is not a whole number, or some person has several events.
#' @return An object of class `coxph_rr`; see [fit-methods].
#' @references Thomas, D. C. (1981). General relative-risk models for survival time and matched
#'   case-control analysis. *Biometrics* 37, 673-686.
#' @examples
#' # The excess relative risk of death for each positive lymph node
#' deaths <- subset(survival::colon, etype == 2)
#' fit <- coxph_rr(Surv(time, status) ~ nodes + strata(rx), deaths, form = "additive")
#' summary(fit)
#' confint(fit)
#' AIC(fit, update(fit, form = "multiplicative"))
#' obs_influence(fit)
#' @export
coxph_rr <- function(
  formula,
  data,
  form = c("additive", "multiplicative", "mixture"),
  alpha = NULL,
  start = NULL,
  ...,
  ties = c("efron", "breslow"),
  weights,
  id,
  multiplier,
  robust = NULL,
  subset,
  na.action # nolint: object_name_linter. R's own name for it.
) {
  check_no_dots(...)
  ties <- check_choice(ties)
  fit <- new_risk_fit(
    "coxph_rr",
    match.call(),
    if (!missing(formula)) formula,
    if (!missing(data)) check_data(data),
    form,
    alpha,
    start,
    parent.frame(),
    "Surv(time, status) ~ x"
  )
  response <- follow_up(fit$model[[1L]])
  fit[c("y", "follow_up", "ties")] <- list(response$y, response[c("start", "stop")], ties)
  fit$used <- (fit$prior.weights %||% rep(1, length(fit$y))) > 0
  fit$n_events <- sum(fit$y[fit$used] > 0)
  if (fit$n_events == 0L) {
    abort(
      "no_information",
      "There are no events to fit. Check the status in `Surv()`, and `subset`."
    )
  }
  if (!is.null(fit$model[["(id)"]])) {
    fit$people <- group_rows(list(identifiers(fit$model[["(id)"]])))
  }
  robust <- if (is.null(robust)) needs_robust_variance(fit) else check_flag(robust, "robust")
  fit <- fit_risk(fit, start)
  if (robust) with_robust_variance(fit) else fit
}

follow_up <- function(y) {
  if (!inherits(y, "Surv") || !attr(y, "type") %in% c("right", "counting")) {
    abort("argument", "The response must be `Surv(time, status)` or `Surv(start, stop, status)`.")
  }
  if (!all(is.finite(y))) {
    abort("argument", "The times must be finite.")
  }
  surv_columns(with_context(survival::aeqSurv(y), "argument", "The times cannot be used"))
}

needs_robust_variance <- function(fit) {
  weights <- fit$prior.weights %||% 1
  any(weights != round(weights)) || anyDuplicated(fit$people$codes[fit$y > 0]) > 0L
}

with_robust_variance <- function(fit) {
  model <- as_equations(fit)
  fit$naive.var <- fit$covariances$expected
  if (fit$status != "ok") {
    return(fit)
  }
  request <- own_variance_request(model, fit$people)
  free <- model$free
  robust <- matrix(call_unchecked(rust_covariance, model, request)$covariance, sum(free))
  # The observed information changes only the bread of the sandwich.
  scales <- sqrt(diag(fit$naive.var)[free])
  fit$covariances <- lapply(fit$covariances, function(naive) {
    balanced <- function(x) x[free, free, drop = FALSE] / outer(scales, scales)
    change <- t(solve(balanced(fit$naive.var), balanced(naive))) * outer(scales, 1 / scales)
    naive[free, free] <- change %*% robust %*% t(change)
    naive
  })
  fit
}
