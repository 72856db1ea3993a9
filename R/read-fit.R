# Every fit is read into the same description, and nothing else looks at a fit.

# Classes that inherit from one we read, but whose coefficients maximize something else.
refused_classes <- c(
  gam = "it is penalized",
  Gam = "it is a smoother",
  scam = "it is penalized",
  rlm = "it is a robust fit",
  lmrob = "it is a robust fit",
  glmrob = "it is a robust fit",
  nlrob = "it is a robust fit",
  fit.mult.impute = "it is an average over imputed data sets",
  mlm = "it has several responses; fit them one at a time",
  gnm = "it may have nonlinear or eliminated terms; use `glm()` or `nonlinear_glm()`",
  brglmFit = "it is bias-reduced",
  brglm = "it is bias-reduced",
  logistf = "it is penalized",
  bayesglm = "it has a prior",
  glmnet = "it is penalized",
  ridgelm = "it is penalized",
  svycoxph = "it is a survey estimate",
  gee = "it has a working correlation, and is not from `geepack::geeglm()`",
  glmmPQL = "it maximizes a penalized quasi-likelihood",
  nlme = "it is a nonlinear mixed model",
  nlmerMod = "it is a nonlinear mixed model",
  Gls = "it is from `rms::Gls()`; use `nlme::gls()`",
  gnls = "it is a nonlinear model of correlated rows",
  coxph.penal = "it is penalized, or has a frailty, ridge or spline term",
  coxphms = "it is a multi-state model",
  survreg.penal = "it is penalized, or has a ridge or spline term",
  svysurvreg = "it is a survey estimate",
  psm = "it is from `rms::psm()`; use `survival::survreg()`",
  coxph.null = "it has no coefficients"
)

# The classes whose likelihood is known. Any other subclass might maximize anything, so its score
# is checked more strictly.
known_classes <- c(
  c("lm", "aov", "glm", "negbin", "nls", "coxph", "clogit"),
  c("rms", "ols", "Glm", "lrm", "cph"),
  c("lmerMod", "glmerMod", "lmerModLmerTest", "lme", "gls"),
  c("geeglm", "gee", "svyglm", "svrepglm"),
  c("multinom", "nnet", "polr", "clm", "survreg"),
  c("fulcrum_fit", "clogit_rr", "coxph_rr", "nonlinear_glm")
)

is_known_class <- function(fit) all(class(fit) %in% known_classes)

unknown_kind <- "it is not one of the models that `?fulcrum` lists for this function"

# The error keeps its `reason`, any `notes`, and the `diverging` terms of a separated fit, for real
# refits.
refuse_subclass <- function(class, reason, notes = NULL, diverging = NULL) {
  error <- condition_of(
    "error",
    "unsupported",
    "A fit of class `%s` is not supported here: %s. Most models can be refitted without each unit,
    by `leave_out()` with its default `route` or by `method = \"exact\"`. `leave_out()` also takes
    any analysis that is written as a function of the data; see `?\"whole-analyses\"`.",
    class,
    reason
  )
  error$reason <- reason
  error$notes <- notes
  error$diverging <- diverging
  stop(error)
}

check_not_refused <- function(fit) {
  # geepack's fits inherit from a class that is refused.
  refused <- setdiff(
    intersect(class(fit), names(refused_classes)),
    if (inherits(fit, "geeglm")) "gee"
  )
  if (length(refused) > 0L) {
    refuse_subclass(refused[[1L]], refused_classes[[refused[[1L]]]])
  }
}

require_fields <- function(fit, fields) {
  absent <- fields[vapply(fields, function(field) is.null(fit[[field]]), NA)]
  if (length(absent) > 0L) {
    refuse_subclass(class(fit)[[1L]], fill("it has no %s", listing(absent)))
  }
}

# R's fitters take the bits of an `integer64` for those of a double.
check_no_integer64 <- function(columns) {
  if (any(vapply(columns, inherits, NA, "integer64"))) {
    abort(
      c("integer64", "unsupported"),
      "`fit` was made from an `integer64` variable, which R's fitters misread. Convert it with
      `as.numeric()` and refit the model."
    )
  }
}

require_package <- function(fit, package) {
  if (!requireNamespace(package, quietly = TRUE)) {
    refuse_subclass(class(fit)[[1L]], fill("reading it needs the package %s", package))
  }
}

# For a fit whose own parts disagree. `read_fit()` blames a subclass instead, if there is one.
inconsistent_fit <- function(detail) {
  error <- condition_of(
    "error",
    "data_changed",
    "The parts of `fit` do not agree: %s. Refit the model, and do not edit the result.",
    detail
  )
  stop(structure(c(error, detail = detail), class = c("fulcrum_error_inconsistent", class(error))))
}

# Evaluates part of a reader, so that whatever goes wrong is said in the package's own terms.
reading <- function(code, fit) {
  class <- class(fit)[[1L]]
  withCallingHandlers(
    with_context(code, "unsupported", fill("This fit of class `%s` cannot be read", class)),
    fulcrum_error_inconsistent = function(error) {
      if (!is_known_class(fit)) refuse_subclass(class, error$detail)
    }
  )
}

read_fit <- function(fit, data = NULL) {
  if (missing(fit)) {
    bad_argument("fit", "a fitted model")
  }
  force(fit)
  lead <- fill("The `as_equations()` method for class `%s` failed", class(fit)[[1L]])
  model <- with_context(as_equations(fit, data = check_data(data)), "unsupported", lead)
  if (!inherits(model, "fulcrum_equations")) {
    refuse_subclass(class(fit)[[1L]], "its `as_equations()` method does not call `new_equations()`")
  }
  model
}

no_terms <- "it has no free coefficients, so there is nothing to influence"

check_list_fit <- function(fit) {
  if (!is.list(fit)) {
    refuse_subclass(class(fit)[[1L]], "it is not a list")
  }
  if (!is.null(fit[["fail"]]) && !isFALSE(fit[["fail"]])) {
    refuse_subclass(class(fit)[[1L]], "its fitter failed")
  }
  if (!inherits(fit, "nls") && all(is.na(fit[["coefficients"]]))) {
    refuse_subclass(class(fit)[[1L]], no_terms)
  }
  check_no_integer64(unclass(fit)[intersect(c("y", "residuals", "weights"), names(fit))])
}

# What the package's own methods of `as_equations()` have in common. `.check` vets the fit's shape.
read_with <- function(reader, fit, data, ..., .check = check_list_fit) {
  check_no_dots(...)
  check_not_refused(fit)
  data <- check_data(data)
  .check(fit)
  model <- reading(reader(fit, data), fit)
  # These read the fit or its data only when they are called.
  lazy <- Filter(is.function, model[c("locate", "sets", "covariates", "confirm")])
  model[names(lazy)] <- lapply(lazy, deferred, fit)
  model$class <- class(fit)[[1L]]
  model$origin <- list(fit = fit, data = data)
  model$trusted <- model$trusted && is_known_class(fit)
  if (!any(model$free)) {
    refuse_subclass(model$class, no_terms)
  }
  check_design_memory(length(model$rows), sum(model$free))
  model
}

deferred <- function(read, fit) {
  force(read)
  function(...) reading(read(...), fit)
}

# The description of a fit, for a measure that rests on its likelihood as a sum over the rows.
read_likelihood <- function(fit, data) {
  model <- read_fit(fit, data)
  check_defined(model, "likelihood", "Use `set_influence()` or `leave_out()`")
  model
}
