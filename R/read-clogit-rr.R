# Fits from `clogit_rr()`. The fitter describes its model this way too, at its starting values.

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

# A user's risk, as the logarithm that the conditional likelihood takes.
log_risk_function <- function(fit) {
  spec <- fit$risk
  spec$expression <- call("log", spec$expression)
  spec
}

risk_predictor <- function(fit) {
  if (!is.null(fit$risk)) {
    return(formula_predictor(log_risk_function(fit), fit$coefficients, length(fit$y)))
  }
  linear <- list(
    type = "linear",
    base = risk_index(fit),
    columns = free_columns(fit$x, slopes_of(fit))
  )
  if (!has_excess_risks(fit)) {
    return(linear)
  }
  c(
    list(type = "mixture", alpha = mixture_alpha(fit), free_alpha = estimates_alpha(fit)),
    linear[-1L]
  )
}

read_clogit_rr <- function(fit, data = NULL) {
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
  matched_model(
    risk_label(fit),
    c(fields, list(predictor = predictor)),
    fit$y,
    fit$prior.weights,
    "exact",
    fit$sets,
    coefficients = fit$coefficients,
    rebuild = rebuild,
    term_columns = function() {
      if (is.null(fit$risk)) columns_by_term(attr(fit$x, "assign"), terms_without_strata(fit$terms))
    },
    held_terms = if (is.null(fit$risk)) held_terms(fit$terms),
    ratio = if (predictor$type == "linear") "odds ratio",
    covariates = function() if (is.null(fit$risk)) fit$x else formula_covariates(fit$risk, n),
    converged = identical(fit$status, "ok"),
    deviance = if (!is.null(fit$risk)) fit$deviance,
    blame = function(detail) formula_changed("likelihood")
  )
}
