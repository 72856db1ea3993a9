# `lm()` and `glm()`, and what other fitters of those models share. read-nls.R has `nls()`.

glm_traits <- function(fit) {
  new_traits(tables = if (is_known_class(fit)) glm_tables else usual_tables)
}

glm_tables <- function(fit) {
  # The table needs none of these, from which `summary()` would work out every deviance residual.
  fit[c("y", "fitted.values", "prior.weights")] <- list(
    fit$fitted.values[[1L]],
    fit$fitted.values[[1L]],
    1
  )
  fit$na.action <- NULL
  # Before R 4.3, it must be told of a dispersion that the family states.
  stated <- stated_dispersion(fit$family)
  list(stats::coef(if (is.null(stated)) summary(fit) else summary(fit, dispersion = stated)))
}

# The design from the fit's QR factors, for when its data are gone.
design_from_qr <- function(fit, n) {
  weights <- fit[["weights"]] %||% rep(1, n)
  qr <- fit[["qr"]]
  if (NROW(qr$qr) != n || min(weights) < 1e-10 * max(weights)) {
    return(NULL)
  }
  kept <- seq_len(qr$rank)
  x <- qr.Q(qr)[, kept, drop = FALSE] %*% qr.R(qr)[kept, kept, drop = FALSE]
  list(x[, order(qr$pivot[kept]), drop = FALSE] / sqrt(weights))
}

# A response as `glm()` reads it.
numeric_response <- function(y) {
  if (is.factor(y)) {
    as.double(as.integer(droplevels(y)) > 1L)
  } else if (NCOL(y) == 2L) {
    y[, 1L] / pmax(y[, 1L] + y[, 2L], .Machine$double.xmin)
  } else {
    y
  }
}

# The source of a fit that stores its response `y` and its prior `weights`.
response_source <- function(fit, data, y, weights, names = base::names(fit[["residuals"]]), ...) {
  hints <- function(frame) {
    list(
      list(numeric_response(frame[[variable_names(fit$terms)[[1L]]]]), y),
      list(frame[["(weights)"]], weights),
      list(frame_offset(fit$terms, frame), fit[["offset"]])
    )
  }
  rows <- row_names_of(fit[["model"]], names)
  new_source(fit, data, fit$terms, rows, n = length(y), hints = hints, ...)
}

# As `summary()` has it. A row of weight 0 can have any residual.
pearson_dispersion <- function(residuals, weights, df) {
  squares <- if (is.null(weights)) residuals^2 else weights * residuals^2
  if (df > 0) sum(squares, na.rm = TRUE) / df else NaN
}

# `lm()` subtracts its residuals from a response of times, which gives a difference in any units.
lm_fitted <- function(fit) {
  fitted <- fit$fitted.values
  times <- inherits(fit$residuals, "POSIXct") && inherits(fitted, "difftime")
  if (times) as.double(fitted, units = "secs") else doubles(fitted)
}

# `...` goes to the fit's source.
read_lm <- function(fit, data, ...) {
  require_fields(fit, c("terms", "fitted.values", "residuals", "df.residual"))
  fitted <- lm_fitted(fit)
  residuals <- doubles(fit$residuals)
  weights <- doubles(fit[["weights"]])
  y <- fitted + residuals
  layout <- new_layout(fit, fitted, last_resort = function() design_from_qr(fit, length(y)))
  model <- new_model(
    "linear model",
    read_linear(fit, response_source(fit, data, y, weights, ...), layout)$fields,
    likelihood = least_squares_likelihood(y, weights),
    dispersion = pearson_dispersion(residuals, weights, fit$df.residual),
    dispersion_known = FALSE,
    residual_df = fit$df.residual,
    # As `sandwich::vcovCL()` decides it.
    test = own_test(counts_coefficients = class(fit)[[1L]] == "lm")
  )
  check_perfect(model, fitted)
}

# The response of a fit made with `y = FALSE`, from its working residuals.
recover_response <- function(fit) {
  fitted <- doubles(fit$fitted.values)
  y <- fitted + doubles(fit$residuals) * fit$family$mu.eta(doubles(fit$linear.predictors))
  # Whether a response is exactly 0 or 1 decides if it can be separated.
  whole <- which(abs(y - round(y)) <= 1e-12 * pmax(abs(y), abs(fitted)))
  y[whole] <- round(y[whole])
  y
}

ratio_name <- function(likelihood) {
  binary <- identical(likelihood[["variance"]], "binomial")
  counts <- identical(likelihood[["variance"]], "negative_binomial") ||
    identical(likelihood[["variance_parameter"]], 1)
  switch(
    likelihood[["link"]] %||% "",
    logit = "odds ratio",
    cloglog = "hazard ratio",
    log = if (binary) {
      "risk ratio"
    } else if (counts) {
      "rate ratio"
    } else {
      "ratio of means"
    }
  )
}

# A function giving the likelihood of `MASS::glm.nb()`, which estimates theta too.
with_free_theta <- function(likelihood) {
  force(likelihood)
  function() {
    if (!is.null(likelihood[["evaluate"]])) {
      refuse_subclass("negbin", "its link or variance is not a usual one")
    }
    kept <- likelihood[intersect(c("y", "weights", "link", "link_parameter"), names(likelihood))]
    c(list(type = "negative_binomial", theta = likelihood$variance_parameter), kept)
  }
}

# The description of a glm, from what `read_linear()` found.
glm_model <- function(linear, family, y, weights, ...) {
  likelihood <- glm_likelihood(family, y, weights, linear$eta)
  # R's families keep a mean away from 0 and 1, so in a far tail their deviance is not the true one.
  own_deviance <- function() {
    sum(family$dev.resids(y, family$linkinv(linear$eta), weights %||% rep(1, length(y))))
  }
  new_model(
    fill("%s glm with %s link", family_name(family), family$link),
    linear$fields,
    likelihood = likelihood,
    quasi = is_quasi(family),
    ratio = ratio_name(likelihood),
    confirm = function(model) same_deviance(own_deviance(), model$deviance),
    ...
  )
}

read_glm <- function(fit, data, ...) {
  parts <- c("fitted.values", "residuals", "linear.predictors", "prior.weights", "df.residual")
  require_fields(fit, c("terms", "family", "weights", parts))
  family <- fit$family
  y <- doubles(fit[["y"]]) %||% recover_response(fit)
  weights <- doubles(fit$prior.weights)
  eta <- doubles(fit$linear.predictors)
  layout <- new_layout(fit, eta, last_resort = function() design_from_qr(fit, length(y)))
  known <- known_dispersion(family)
  method <- fit[["method"]] %||% "glm.fit"
  trusted <- identical(method, "glm.fit") && is_known_class(fit)
  model <- glm_model(
    read_linear(fit, response_source(fit, data, y, weights, ...), layout),
    family,
    y,
    weights,
    dispersion = known %||%
      pearson_dispersion(doubles(fit$residuals), doubles(fit$weights), fit$df.residual),
    dispersion_known = !is.null(known),
    residual_df = fit$df.residual,
    # `summary.glm()` estimates a dispersion for a negative binomial family used on its own.
    test = own_test(
      estimates_dispersion = is_negative_binomial(family) &&
        is.null(stated_dispersion(family)) &&
        !inherits(fit, "negbin")
    ),
    converged = !isFALSE(fit[["converged"]]),
    trusted = trusted,
    # Another fitter may define its deviance otherwise, and is judged by its score alone.
    deviance = if (trusted) fit[["deviance"]]
  )
  if (inherits(fit, "negbin")) {
    model$refitted_likelihood <- with_free_theta(model$likelihood)
  }
  fitted <- doubles(fit$fitted.values)
  # A binary response is fitted perfectly only when it is separated, which has its own warning.
  if (fit$df.residual > 0L && (!is_nearly_perfect(model, fitted) || all(y == 0 | y == 1))) {
    return(model)
  }
  check_perfect(model, fitted, function() family$mu.eta(eta))
}

# What the exponential of a slope is called in any fit that has a usual family.
family_ratio <- function(fit) {
  attempt({
    family <- traits_of(fit)$family(fit)
    variance <- if (startsWith(family$family, "nbinom")) list(variance = "negative_binomial")
    ratio_name(c(named_link(family), variance %||% likely_variance(family)))
  })
}
