# Fits from `clogit_rr()` and `coxph_rr()`. The fitters describe their models this way too, at their
# starting values.

risk_label <- function(fit) {
  if (is.null(fit$risk)) paste(fit$form, "relative risk model") else "relative risk model"
}

estimates_alpha <- function(fit) fit$form == "mixture" && is.null(fit$alpha)

# The exponent of Thomas's mixture, of which the other two built-in forms are the ends.
mixture_alpha <- function(fit) {
  switch(
    fit$form,
    additive = 0,
    multiplicative = 1,
    fit$alpha %||% fit$coefficients[[length(fit$coefficients)]]
  )
}

has_excess_risks <- function(fit) {
  !is.null(fit[["x"]]) && (estimates_alpha(fit) || mixture_alpha(fit) != 1)
}

slopes_of <- function(fit) fit$coefficients[seq_len(ncol(fit$x))]

risk_index <- function(fit, x = fit$x, offset = fit$offset) {
  slopes <- slopes_of(fit)
  as.double(x[, !is.na(slopes), drop = FALSE] %*% slopes[!is.na(slopes)]) + (offset %||% 0)
}

# A user's risk, as the logarithm that the likelihood takes.
log_risk_function <- function(fit) {
  spec <- logarithm_of(fit$risk)
  if (!is.null(fit[["multiplier"]])) {
    spec$variables$.multiplier <- fit$multiplier
    spec$expression <- call("+", spec$expression, quote(log(.multiplier)))
  }
  spec
}

risk_predictor <- function(fit) {
  if (!is.null(fit$risk)) {
    return(formula_predictor(log_risk_function(fit), fit$coefficients, length(fit$y)))
  }
  columns <- free_columns(fit$x, slopes_of(fit))
  offset <- if (!is.null(fit[["multiplier"]])) log(fit$multiplier)
  if (!has_excess_risks(fit)) {
    return(list(type = "linear", base = risk_index(fit) + (offset %||% 0), columns = columns))
  }
  list(
    type = "mixture",
    alpha = mixture_alpha(fit),
    free_alpha = estimates_alpha(fit),
    base = risk_index(fit),
    columns = columns,
    offset = offset
  )
}

# The fields that do not depend on the likelihood. `ratio` names a multiplicative coefficient.
risk_fields <- function(fit, data, ratio) {
  predictor <- risk_predictor(fit)
  fields <- describe_own_rows(fit, data)
  n <- length(fit$y)
  if (is.null(fit$risk)) {
    design_from <- function(frame) free_columns(risk_design(fit, frame), slopes_of(fit))
    rebuild <- term_rebuilder(predictor, fit$terms, fields$locate, design_from, slopes_of(fit))
  } else {
    suppressWarnings(evaluate_or_explain(fit$risk, fit$coefficients, n))
    rebuild <- formula_rebuilder(log_risk_function(fit), fit$coefficients, n)
  }
  own <- list(
    predictor = predictor,
    coefficients = fit$coefficients,
    rebuild = rebuild,
    term_columns = function() {
      if (is.null(fit$risk)) columns_by_term(attr(fit$x, "assign"), terms_without_strata(fit$terms))
    },
    held_terms = if (is.null(fit$risk)) held_terms(fit$terms),
    ratio = if (predictor$type == "linear") ratio,
    covariates = function() {
      cbind(if (is.null(fit$risk)) fit$x else formula_covariates(fit$risk, n), fit[["multiplier"]])
    },
    converged = identical(fit$status, "ok"),
    deviance = if (!is.null(fit$risk)) fit$deviance,
    blame = function(detail) formula_changed("likelihood")
  )
  c(fields, own)
}

read_clogit_rr <- function(fit, data) {
  fields <- risk_fields(fit, data, "odds ratio")
  matched_model(risk_label(fit), fields, fit$y, fit$prior.weights, "exact", fit$sets)
}

read_coxph_rr <- function(fit, data) {
  likelihood <- list(
    type = "cox",
    y = fit$y,
    weights = fit$prior.weights,
    ties = fit$ties,
    strata = fit$sets$codes
  )
  person <- all.vars(fit$call[["id"]])
  new_model(
    sub("model$", "Cox model", risk_label(fit)),
    risk_fields(fit, data, "hazard ratio"),
    likelihood = c(likelihood, fit$follow_up),
    sets = fit[["people"]],
    set_name = if (length(person) == 1L) person,
    test = own_test(
      robust = if (!is.null(fit[["naive.var"]])) {
        list(covariance = fit$covariances$expected, clusters = function() fit[["people"]])
      }
    ),
    chisq_has_reference = FALSE
  )
}
