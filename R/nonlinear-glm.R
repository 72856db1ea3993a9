#' A nonlinear mean with any glm family
#'
#' Fits the formula of [nls()] by maximum likelihood or quasi-likelihood, for responses whose
#' variance changes with their mean. The formula gives the mean itself, so the family's link is not
#' used. No derivatives are needed.
#'
#' @section Background strata:
#' An excess-risk model of grouped cohort data gives each stratum of age, sex and period its own
#' background rate. Name the strata in `eliminate`:
#'
#' ```
#' nonlinear_glm(cases ~ years * (1 + b * dose), poisson, data, c(b = 0), eliminate = ~ age + sex)
#' ```
#'
#' The background rates are solved for directly and are not treated as coefficients, so thousands
#' cost no more than one. They are kept in the fit as `eliminated`. The coefficients, standard
#' errors, deviance and degrees of freedom are those of the full model, which has a parameter for
#' each rate. The variance must be a power of the mean, as in the Poisson, quasi-Poisson, Gamma and
#' normal families, and the formula must be positive.
#'
#' In the diagnostics of such a fit:
#'
#' * A stratum with one row or no cases says nothing about the coefficients, so its rows are
#'   `uninformative`. Removing a whole stratum loses its rate, but no coefficient.
#' * `"scoring"` and a row's `leverage` are those of the full model. `"newton"` steps along the
#'   profile likelihood, in which the rates are at their best values.
#' * `influence`, a group's `leverage` and [hat_matrix()] concern the coefficients alone.
#' * The robust variances HC1 to HC3 are not defined.
#'
#' @inheritParams clogit_rr
#' @param formula The response and its mean, such as `y ~ a * exp(b * x)`. A binomial response can
#'   take any form that [glm()] accepts, and its mean is the probability.
#' @param family A family, as for [glm()].
#' @param start A named list or vector of starting values. An element may be a vector, for a
#'   parameter such as `a[group]`. A `selfStart` model needs none.
#' @param weights Prior weights.
#' @param eliminate A one-sided formula. Each combination of its variables is a stratum, whose mean
#'   is multiplied by a free parameter; see Background strata.
#' @return An object of class `nonlinear_glm`; see [fit-methods].
#' @examples
#' fit <- nonlinear_glm(
#'   time ~ a * exp(b * (log10(wbc) - 4)), Gamma, feigl_zelen,
#'   start = c(a = 50, b = -1)
#' )
#' summary(fit)
#' obs_influence(fit)
#'
#' # The excess relative risk of smoking among British doctors, with a rate for each age
#' if (requireNamespace("boot", quietly = TRUE)) {
#'   nonlinear_glm(y ~ n * (1 + b * smoke), poisson, boot::breslow, c(b = 0), eliminate = ~age)
#' }
#' @export
nonlinear_glm <- function(
  formula,
  family = stats::gaussian,
  data,
  start,
  weights,
  ...,
  eliminate = NULL,
  subset,
  na.action # nolint: object_name_linter. R's own name for it.
) {
  check_no_dots(...)
  call <- match.call()
  with_context(force(eliminate), "argument", "`eliminate` must be a formula such as `~ stratum`")
  if (missing(formula) || !inherits(formula, "formula") || length(formula) != 3L) {
    bad_argument("formula", "a formula such as `y ~ a * exp(b * x)`")
  }
  family <- check_family(family, parent.frame())
  data <- if (!missing(data)) check_data(data)
  home <- environment(formula)
  start <- check_start(if (missing(start)) self_start(formula, data) else start)
  spec <- formula_function(formula, start$sizes, data, home)
  response_in <- function(variables) {
    with_context(
      eval(spec$expression[[2L]], variables, home),
      "argument",
      "The response cannot be evaluated"
    )
  }
  variables <- spec$variables
  per_row <- names(variables)[is_per_row(variables, NROW(response_in(variables)))]
  listed <- formula_of(variable_calls(per_row, spec$columns), home)
  strata <- if (!is.null(eliminate)) list(stratum = stratum_names(eliminate, data))
  frame <- frame_from_call(call, listed, data, parent.frame(), strata)
  variables[per_row] <- frame[per_row]
  fit <- c(
    list(
      call = call,
      formula = formula,
      family = family,
      model = frame,
      data = data %||% home,
      na.action = attr(frame, "na.action"),
      coefficients = start$values,
      status = "ok",
      mean = list(
        expression = spec$expression[[3L]],
        sizes = start$sizes,
        home = home,
        variables = variables
      )
    ),
    family_response(family, response_in(variables), frame_weights(frame))
  )
  fit$used <- fit$prior.weights > 0
  fit$df.residual <- sum(fit$used) - length(start$values)
  fit$fitted.values <- evaluate_or_explain(fit$mean, start$values, nrow(frame))
  fit <- if (is.null(eliminate)) {
    maximize_model(read_nonlinear_glm(fit, NULL), fit)
  } else {
    fit_eliminated(fit, eliminate)
  }
  structure(finish_nonlinear_fit(fit), class = c("nonlinear_glm", "fulcrum_fit"))
}

check_family <- function(family, caller) {
  if (is.character(family) && length(family) == 1L) {
    family <- get0(family, caller, mode = "function")
  }
  if (is.function(family)) {
    family <- family()
  }
  if (!inherits(family, "family")) {
    bad_argument("family", "a glm family, such as `poisson`")
  }
  family
}

self_start <- function(formula, data) {
  model <- if (is.call(formula[[3L]])) eval(formula[[3L]][[1L]], environment(formula))
  if (inherits(model, "selfStart")) {
    with_context(stats::getInitial(formula, data), "argument", "No starting values were found")
  }
}

# The response and weights as the family reads them: a two-column response becomes a proportion.
family_response <- function(family, y, weights) {
  scope <- list2env(
    parent = asNamespace("stats"),
    list(
      y = y,
      weights = weights %||% rep(1, NROW(y)),
      nobs = NROW(y),
      family = family,
      start = 0,
      etastart = NULL,
      mustart = NULL
    )
  )
  with_context(eval(family$initialize, scope), "argument", "The response does not suit the family")
  if (
    !(is.numeric(scope$y) || is.logical(scope$y)) || NCOL(scope$y) > 1L || !all(is.finite(scope$y))
  ) {
    abort("argument", "The response must be a vector of finite numbers.")
  }
  list(y = as.double(scope$y), prior.weights = as.double(scope$weights), trials = scope$n)
}

finish_nonlinear_fit <- function(fit) {
  known <- known_dispersion(fit$family)
  fit$dispersion <- known %||% pearson_dispersion(fit$pearson, NULL, fit$df.residual)
  used <- fit$used
  aic <- fit$family$aic(
    fit$y[used],
    fit$trials[used],
    fit$fitted.values[used],
    fit$prior.weights[used],
    fit$deviance
  )
  # A family's `aic` counts its own dispersion as a parameter.
  fit$loglik <- (if (is.null(known)) 1 else 0) - aic / 2
  report_maximum(fit)
}
