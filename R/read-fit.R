# Every kind of fit is read into the same description, and nothing else looks at a fit.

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
  svyglm = "it is a survey estimate",
  svycoxph = "it is a survey estimate",
  geeglm = "it solves estimating equations with a working correlation",
  gee = "it solves estimating equations with a working correlation",
  coxph.penal = "it is penalized, or has a frailty, ridge or spline term",
  coxphms = "it is a multi-state model",
  coxph.null = "it has no coefficients"
)

# The classes that are read, each with its reader. A subclass comes before its parent.
readers <- function() {
  list(
    clogit_rr = read_clogit_rr,
    nonlinear_glm = read_nonlinear_glm,
    ols = read_ols,
    Glm = read_rms_glm,
    lrm = read_lrm,
    cph = read_cph,
    coxph = read_coxph,
    nls = read_nls,
    glm = read_glm,
    lm = read_lm
  )
}

# Any other subclass might maximize anything, so its score is checked more strictly.
is_known_class <- function(fit) {
  all(class(fit) %in% c(names(readers()), "aov", "negbin", "clogit", "fulcrum_fit", "rms"))
}

refuse_subclass <- function(class, reason) {
  abort(
    "unsupported",
    "A fit of class `%s` is not supported: %s. See `?fulcrum` for the models that are.",
    class,
    reason
  )
}

reader_for <- function(fit) {
  refused <- intersect(class(fit), names(refused_classes))
  if (length(refused) > 0L) {
    refuse_subclass(refused[[1L]], refused_classes[[refused[[1L]]]])
  }
  kinds <- intersect(names(readers()), class(fit))
  if (length(kinds) == 0L || !is.list(fit)) {
    refuse_subclass(class(fit)[[1L]], "it is not an lm, glm, nls, clogit or coxph fit")
  }
  readers()[[kinds[[1L]]]]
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
      "unsupported",
      "`fit` was made from an `integer64` variable, which R's fitters misread. Convert it with
      `as.numeric()` and refit the model."
    )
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
  reader <- reader_for(fit)
  data <- check_data(data)
  if (!is.null(fit[["fail"]]) && !isFALSE(fit[["fail"]])) {
    refuse_subclass(class(fit)[[1L]], "its fitter failed")
  }
  no_terms <- "it has no free coefficients, so there is nothing to influence"
  if (!inherits(fit, "nls") && all(is.na(fit[["coefficients"]]))) {
    refuse_subclass(class(fit)[[1L]], no_terms)
  }
  check_no_integer64(unclass(fit)[intersect(c("y", "residuals", "weights"), names(fit))])
  model <- reading(reader(fit, data), fit)
  # These read the fit or its data only when they are called.
  lazy <- Filter(is.function, model[c("locate", "sets", "covariates", "confirm")])
  model[names(lazy)] <- lapply(lazy, deferred, fit)
  model$class <- class(fit)[[1L]]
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

# kind              "glm" (lm too), "nonlinear", "matched" or "cox"
# label             what to call the model
# predictor,        what the core needs; see src/rust/src/description.rs
#   likelihood
# coefficients      all of them, NA where aliased, under names made distinct; `given_names` are the
#                   fit's own, and `free` marks those in `predictor`
# rows, na_action   the fitted rows' names, and the rows that were dropped
# counts            a function giving whether each row takes part in the likelihood
# sets              the default grouping, from `group_rows()`, or a function giving it or NULL
# locate            a function giving `locate_rows()`; `frame` holds the variables that the fit
#                   itself stores, and `in_call_order` says that only missing values were dropped
# covariates        a function giving the columns that define a covariate pattern
# offset            for a linear predictor, a function giving its offset or NULL
# rebuild           a function from the rows kept to a predictor whose terms were evaluated anew
# deviance          if given, the core must reproduce it, or else `confirm(model)` must be TRUE. If
#                   neither holds and the data could be the cause, `blame(detail)` says so
# robust            see robust-variance.R
# has_series        whether exact deletion takes linear time; `pass_cost` is the cost of one pass
#
# They come in the list `fields` or in `...`.
new_model <- function(kind, label, fields = list(), ...) {
  fields <- c(fields, list(...))
  rows <- fields$rows
  model <- list(
    kind = kind,
    label = label,
    free = !is.na(fields$coefficients),
    given_names = names(fields$coefficients),
    in_call_order = TRUE,
    dispersion = 1,
    dispersion_known = TRUE,
    residual_df = Inf,
    converged = TRUE,
    trusted = TRUE,
    perfect = FALSE,
    has_series = FALSE,
    has_several_cases = FALSE,
    pass_cost = length(rows),
    counts = function() (fields$likelihood$weights %||% rep(1, length(rows))) > 0,
    confirm = function(model) FALSE
  )
  model[names(fields)] <- fields
  names(model$coefficients) <- distinct_names(model$given_names)
  model
}

free_terms <- function(model) names(model$coefficients)[model$free]

# Values for the free coefficients, spread over all of them.
over_all_terms <- function(model, values) {
  all <- model$coefficients + NA_real_
  all[model$free] <- values
  all
}

# The positions of some coefficients among the free ones. The others are left out.
free_positions <- function(model, terms) cumsum(model$free)[terms[model$free[terms]]]
