# Every kind of fit is read into the same description, and nothing else looks at a fit.

# Classes that inherit from one we read, but whose coefficients maximize something else.
refused_classes <- c(
  gam = "it is penalized",
  Gam = "it is a smoother",
  scam = "it is penalized",
  rlm = "it is a robust fit",
  lmrob = "it is a robust fit",
  glmrob = "it is a robust fit",
  mlm = "it has several responses; fit them one at a time",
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

known_classes <- c(
  "lm",
  "aov",
  "glm",
  "negbin",
  "nls",
  "coxph",
  "clogit",
  "clogit_rr",
  "nonlinear_glm",
  "fulcrum_fit"
)

refuse_subclass <- function(class, reason) {
  abort(
    "unsupported",
    "A fit of class `",
    class,
    "` is not supported: ",
    reason,
    ". See `?fulcrum` for the models that are."
  )
}

reader_for <- function(fit) {
  refused <- intersect(class(fit), names(refused_classes))
  if (length(refused) > 0L) {
    refuse_subclass(refused[[1L]], refused_classes[[refused[[1L]]]])
  }
  readers <- list(
    clogit_rr = read_clogit_rr,
    nonlinear_glm = read_nonlinear_glm,
    coxph = read_coxph,
    nls = read_nls,
    glm = read_glm,
    lm = read_lm
  )
  kinds <- intersect(names(readers), class(fit))
  if (length(kinds) == 0L || !is.list(fit)) {
    refuse_subclass(class(fit)[[1L]], "it is not an lm, glm, nls, clogit or coxph fit")
  }
  readers[[kinds[[1L]]]]
}

read_fit <- function(fit, data = NULL) {
  if (missing(fit)) {
    bad_argument("fit", "a fitted model")
  }
  reader <- reader_for(fit)
  if (!is.null(data) && !is.list(data) && !is.environment(data)) {
    bad_argument("data", "a data frame")
  }
  class <- class(fit)[[1L]]
  lead <- paste0("This fit of class `", class, "` cannot be read")
  model <- with_context(reader(with_plain_vectors(fit), data), "unsupported", lead)
  model$class <- class
  model$trusted <- model$trusted && all(class(fit) %in% known_classes)
  if (!any(model$free)) {
    abort("unsupported", "`fit` has no free coefficients, so there is nothing to influence.")
  }
  model
}

# kind              "glm" (lm too), "nonlinear", "matched" or "cox"
# label             what to call the model
# predictor,        what the core needs; see src/rust/src/description.rs
#   likelihood
# coefficients      all of them, named, NA where aliased; `free` marks those in `predictor`
# rows, na_action   the fitted rows' names, and the rows that were dropped
# counts            a function giving whether each row takes part in the likelihood
# sets              the default grouping, from `group_rows()`, or a function giving it
# locate            a function giving the original `data`, its `names` for its rows and the fitted
#                   rows' `positions`; `frame` holds the variables that the fit itself stores
# covariates        a function giving the columns that define a covariate pattern
# rebuild           a function from the rows kept to a predictor whose terms were evaluated anew
# deviance          if given, the core must reproduce it
# has_series        whether exact deletion takes linear time; `pass_cost` is the cost of one pass
new_model <- function(kind, label, predictor, likelihood, coefficients, rows, ...) {
  model <- list(
    kind = kind,
    label = label,
    predictor = predictor,
    likelihood = likelihood,
    coefficients = coefficients,
    free = !is.na(coefficients),
    rows = rows,
    dispersion = 1,
    dispersion_known = TRUE,
    residual_df = Inf,
    converged = TRUE,
    trusted = TRUE,
    perfect = FALSE,
    has_series = FALSE,
    has_several_cases = FALSE,
    pass_cost = length(rows),
    counts = function() (likelihood$weights %||% rep(1, length(rows))) > 0
  )
  details <- list(...)
  model[names(details)] <- details
  model
}

free_terms <- function(model) names(model$coefficients)[model$free]

# Values for the free coefficients, spread over all of them.
over_all_terms <- function(model, values) {
  all <- model$coefficients + NA_real_
  all[model$free] <- values
  all
}

# Plain doubles, without the class of a labelled column. A vector that is already so is not copied,
# as `as.double()` would copy a named one.
doubles <- function(x) {
  if (is.object(x)) {
    x <- unclass(x)
  }
  if (!is.double(x) && !is.null(x)) {
    storage.mode(x) <- "double"
  }
  x
}

# A fit to labelled columns passes their class on to its own vectors.
with_plain_vectors <- function(fit) {
  parts <- c(
    "y",
    "fitted.values",
    "residuals",
    "weights",
    "prior.weights",
    "offset",
    "linear.predictors"
  )
  for (part in intersect(parts, names(fit))) {
    if (inherits(fit[[part]], c("vctrs_vctr", "labelled", "AsIs"))) {
      fit[[part]] <- doubles(fit[[part]])
    }
  }
  fit
}

# Whether the residuals are only rounding. Nearly always the first few rows settle it.
fits_perfectly <- function(y, fitted, weights) {
  is_exact <- function(rows) {
    rows <- rows[(weights[rows] %||% 1) > 0]
    noise <- 1e-9 * (max(y) - min(y)) + 1e-14 * max(max(y), -min(y))
    all(abs(y[rows] - fitted[rows]) <= noise)
  }
  isTRUE(is_exact(seq_len(min(length(y), 50L))) && is_exact(seq_along(y)))
}
