# Fits from `survival::survreg()`. A row's predictors are its location and its log scale.

survreg_traits <- function(fit) {
  new_traits(
    clusters = function(fit, recipe, positions) argument_clusters("cluster", recipe, positions),
    fields = function(fit, recipe, positions) list(smooths = penalized_terms(fit))
  )
}

# The distribution of each stock model's errors, by survival's name and then by the core's.
survreg_errors <- c(
  extreme = "extreme",
  weibull = "extreme",
  exponential = "extreme",
  rayleigh = "extreme",
  logistic = "logistic",
  loglogistic = "logistic",
  gaussian = "gaussian",
  lognormal = "gaussian",
  loggaussian = "gaussian",
  t = "t"
)
error_distributions <- c(
  extreme = "minimum",
  logistic = "logistic",
  gaussian = "normal",
  t = "student"
)

# The ends of the interval that holds each response, on the scale of the linear predictor.
response_ends <- function(y, logged) {
  type <- attr(y, "type")
  y <- unname(unclass(y))
  status <- y[, ncol(y)]
  # survival's codes: 0 censored on the right, 1 known, 2 on the left, and 3 in an interval.
  status <- if (type == "left") 2 - status else status
  transformed <- function(times) if (logged) suppressWarnings(log(times)) else times
  lower <- transformed(y[, 1L])
  upper <- ifelse(status == 3, transformed(y[, 2L]), lower)
  list(lower = replace(lower, status == 2, -Inf), upper = replace(upper, status == 0, Inf))
}

# The position of each row's scale among the fit's.
scale_positions <- function(fit, frame) {
  if (length(fit$scale) == 1L) {
    return(1L)
  }
  columns <- frame()[strata_variables(fit$terms)]
  strata <- if (length(columns) == 1L) {
    columns[[1L]]
  } else {
    survival::strata(columns, shortlabel = TRUE)
  }
  match(trimws(as.character(strata)), trimws(names(fit$scale)))
}

# Whether a response, strata or offset from the data give the fit's likelihood, by survival's own
# distribution functions.
gives_survreg_likelihood <- function(fit, model) {
  likelihood <- model$likelihood
  location <- matrix(model$predictor$base, 2L)[1L, ]
  at <- function(end) {
    z <- (replace(end, is.infinite(end), NA) - location) / exp(likelihood$log_scales)
    survival::survreg.distributions[[survreg_errors[[fit$dist]]]]$density(z, fit[["parms"]])
  }
  lower <- at(likelihood$y)
  upper <- at(likelihood$upper)
  jacobian <- exp(-likelihood$log_scales - if (likelihood$logged) likelihood$y else 0)
  inside <- ifelse(lower[, 1L] > 0.5, lower[, 2L] - upper[, 2L], upper[, 1L] - lower[, 1L])
  chances <- ifelse(likelihood$y == likelihood$upper, lower[, 3L] * jacobian, inside)
  chances <- ifelse(is.infinite(likelihood$upper), lower[, 2L], chances)
  chances <- ifelse(is.infinite(likelihood$y), upper[, 1L], chances)
  found <- sum((likelihood$weights %||% 1) * log(chances))
  # Those functions overflow far into a tail.
  !is.finite(found) || same_deviance(found, fit$loglik[[length(fit$loglik)]])
}

survreg_stack <- function(fit, linear, positions, n) {
  slopes <- linear$fields$coefficients
  count <- ncol(fit$var) - length(slopes)
  offset <- linear$fields$offset()
  list(
    uses = c(kept_positions(slopes), sum(!is.na(slopes)) + seq_len(count)),
    loadings = diag(2L)[, rep(1:2, c(length(slopes), count)), drop = FALSE],
    extra = if (count > 0L) list(list(levels = rep_len(positions, n), coding = diag(count))),
    offset = rbind(offset %||% numeric(n), if (count == 0L) log(fit$scale) else 0),
    intercepts = length(slopes) + seq_len(count)
  )
}

# As `vcov()` names them. A stratum with no rows has no scale.
survreg_coefficients <- function(fit, positions) {
  if (ncol(fit$var) == length(fit$coefficients)) {
    return(fit$coefficients)
  }
  names <- if (length(fit$scale) > 1L) sprintf("Log(scale[%s])", names(fit$scale)) else "Log(scale)"
  scales <- replace(log(fit$scale), -positions, NA)
  c(fit$coefficients, stats::setNames(scales, names))
}

survreg_source <- function(fit, data) {
  y <- fit[["y"]]
  response <- variable_names(fit$terms)[[1L]]
  stored <- !is.null(fit[["model"]])
  new_source(
    fit,
    data,
    fit$terms,
    row_names_of(fit[["model"]], rownames(y) %||% rownames(fit[["x"]])),
    n = length(fit$linear.predictors),
    needed = if (!stored) c(if (is.null(y)) response, strata_variables(fit$terms)),
    hints = function(frame) {
      list(list(frame[[response]], y), list(frame[["(weights)"]], fit[["weights"]]))
    }
  )
}

read_survreg <- function(fit, data) {
  require_fields(fit, c("terms", "linear.predictors", "scale", "var", "loglik", "dist"))
  if (!is.character(fit$dist) || !fit$dist %in% names(survreg_errors)) {
    refuse_subclass("survreg", "its distribution is not one of survival's own")
  }
  terms <- structure(terms_without_strata(fit$terms), intercept = attr(fit$terms, "intercept"))
  source <- survreg_source(fit, data)
  linear <- read_linear(
    fit,
    source,
    new_layout(fit, as.vector(fit$linear.predictors), terms = terms, hides_diverged = TRUE)
  )
  fit$coefficients <- linear$fields$coefficients
  blame <- blame_data(source, linear) %||% inconsistent_fit
  logged <- fit$dist != survreg_errors[[fit$dist]]
  y <- fit[["y"]] %||% linear$frame()[[variable_names(fit$terms)[[1L]]]]
  ends <- response_ends(y, logged)
  positions <- scale_positions(fit, linear$frame)
  if (anyNA(c(ends, list(positions)), recursive = TRUE)) {
    blame("some strata or responses are missing")
  }
  likelihood <- list(
    type = "censored",
    y = ends$lower,
    upper = ends$upper,
    weights = doubles(fit[["weights"]]),
    log_scales = rep_len(unname(log(fit$scale))[positions], source$n),
    distribution = error_distributions[[survreg_errors[[fit$dist]]]],
    df = doubles(fit[["parms"]]),
    logged = logged
  )
  model <- stacked_model(
    fill("%s survival model", sub("^w", "W", sub("^r", "R", fit$dist))),
    linear,
    survreg_stack(fit, linear, positions, source$n),
    survreg_coefficients(fit, positions),
    likelihood = likelihood,
    ratio = if (logged) "time ratio",
    chisq_has_reference = FALSE
  )
  # With one scale, the information that scoring uses is the observed one already.
  if (length(fit$scale) > 1L) {
    model$metric <- as.double((fit[["naive.var"]] %||% fit$var)[model$free, model$free])
  }
  from_data <- length(source$needed) + length(offset_variables(fit$terms)) > 0L
  if (from_data && !gives_survreg_likelihood(fit, model)) {
    blame("its likelihood cannot be reproduced")
  }
  with_clusters(model, fit, function(clusters) survreg_departure(fit, clusters))
}

# How the fit's robust variance departs from the usual one, if these `clusters` do give it by
# survival's own residuals. Version 3.5 leaves the weights out of the middle of the sandwich, and
# the score for the scale has the wrong sign in rows that are censored in an interval.
survreg_departure <- function(fit, clusters) {
  fit$na.action <- NULL
  gives_own <- function(weights) {
    variance <- attempt({
      changes <- weights * stats::residuals(fit, "dfbeta")
      crossprod(rowsum(changes, clusters$codes %||% seq_len(nrow(changes))))
    })
    isTRUE(all.equal(variance, fit$var, check.attributes = FALSE))
  }
  weights <- fit[["weights"]]
  if (!is.null(weights) && !gives_own(weights) && gives_own(1)) {
    "survival leaves the weights out of this robust variance"
  } else if (identical(attr(fit[["y"]], "type"), "interval") && gives_own(weights %||% 1)) {
    "survival's score for the scale has the wrong sign where a time lies in an interval"
  }
}
