# Predictions from the package's own fits.

# A factor given for a number would be read as its codes, with no error.
check_same_types <- function(fit, frame) {
  is_categorical <- function(values) is.factor(values) || is.character(values)
  shared <- intersect(names(frame), names(fit$model))
  shared <- setdiff(shared, strata_variables(attr(fit$model, "terms")))
  other <- vapply(frame[shared], is_categorical, NA) &
    !vapply(fit$model[shared], is_categorical, NA)
  if (any(other)) {
    bad_argument(
      "newdata",
      "a data frame with numbers in %s, as the fit had",
      listing(shared[other])
    )
  }
}

# A formula function's value on new data.
evaluate_on <- function(fit, spec, newdata) {
  needed <- intersect(intersect(all.vars(spec$expression), names(spec$variables)), names(fit$model))
  absent <- setdiff(needed, names(newdata))
  if (length(absent) > 0L) {
    bad_argument("newdata", "a data frame that has %s", listing(absent))
  }
  newdata <- without_integer64(as.data.frame(newdata, optional = TRUE))
  check_same_types(fit, newdata[needed])
  # A factor may index a parameter, so its codes must be those of the fit.
  spec$variables[needed] <- with_levels(newdata, lapply(Filter(is.factor, fit$model), levels))[
    needed
  ]
  stats::setNames(evaluate_or_explain(spec, fit$coefficients, nrow(newdata)), rownames(newdata))
}

#' @rdname fit-methods
#' @export
predict.nonlinear_glm <- function(object, newdata = NULL, ..., type = "response") {
  check_method_dots(...)
  check_choice(type)
  newdata <- check_data(newdata, "newdata")
  if (is.null(newdata)) {
    return(stats::fitted(object))
  }
  evaluate_on(object, object$mean, newdata) * stratum_factors(object, newdata)
}

log_risk_of <- function(fit, frame) {
  positive_log <- function(risk) log(replace(risk, risk <= 0, NA))
  if (!is.null(fit$risk)) {
    return(positive_log(evaluate_on(fit, fit$risk, frame)))
  }
  index <- risk_index(fit, risk_design(fit, frame), stats::model.offset(frame))
  alpha <- mixture_alpha(fit)
  stats::setNames(
    if (alpha == 1) index else (1 - alpha) * positive_log(1 + index) + alpha * index,
    rownames(frame)
  )
}

# The frame of new data. They need no strata, unless a covariate interacts with those.
prediction_frame <- function(fit, newdata) {
  terms <- stats::delete.response(attr(fit$model, "terms"))
  for (name in setdiff(strata_variables(terms), variable_names(terms_without_strata(terms)))) {
    attr(terms, "predvars")[[match(name, variable_names(terms)) + 1L]] <- rep(
      1,
      NROW(newdata[[1L]])
    )
  }
  owners <- setdiff(extraction_owners(attr(terms, "predvars")), names(newdata))
  owners <- Filter(function(name) is.data.frame(get0(name, environment(terms))), owners)
  if (length(owners) > 0L) {
    abort(
      "argument",
      "The formula takes its variables from %s, and not from `newdata`. Refit with `data`.",
      listing(owners)
    )
  }
  frame <- with_context(whole_frame(terms, newdata), "argument", "`newdata` cannot be used")
  check_same_types(fit, frame)
  without_integer64(frame)
}

predict_risk <- function(fit, newdata, type) {
  newdata <- check_data(newdata, "newdata")
  if (!type %in% c("risk", "lp")) {
    if (!is.null(newdata)) {
      bad_argument("newdata", "NULL for `type = \"%s\"`, which only the fitted rows have", type)
    }
    return(stats::fitted(fit))
  }
  log_risk <- if (is.null(newdata)) {
    by_row(fit, log_risk_of(fit, fit$model))
  } else {
    log_risk_of(fit, if (is.null(fit$risk)) prediction_frame(fit, newdata) else newdata)
  }
  if (type == "risk") exp(log_risk) else log_risk
}

#' @rdname fit-methods
#' @export
predict.clogit_rr <- function(object, newdata = NULL, type = c("risk", "lp", "probability"), ...) {
  check_method_dots(...)
  type <- check_choice(type)
  predict_risk(object, newdata, type)
}

#' @rdname fit-methods
#' @export
predict.coxph_rr <- function(object, newdata = NULL, type = c("risk", "lp", "expected"), ...) {
  check_method_dots(...)
  type <- check_choice(type)
  predict_risk(object, newdata, type)
}
