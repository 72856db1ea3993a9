# Linear and generalized linear models.

# The design from the fit's QR factors, for when its data are gone. `weights` are those of the QR.
design_from_qr <- function(fit, weights, n) {
  weights <- weights %||% rep(1, n)
  if (is.null(fit$qr) || nrow(fit$qr$qr) != n || min(weights) < 1e-10 * max(weights)) {
    return(NULL)
  }
  kept <- seq_len(fit$rank)
  x <- qr.Q(fit$qr)[, kept, drop = FALSE] %*% qr.R(fit$qr)[kept, kept, drop = FALSE]
  list(x[, order(fit$qr$pivot[kept]), drop = FALSE] / sqrt(weights))
}

# What lm and glm fits have in common. `eta` is the stored linear predictor.
read_linear <- function(fit, data, eta) {
  coefficients <- fit$coefficients
  terms <- fit$terms
  rows <- names(fit$residuals) %||% as.character(seq_along(eta))
  if (is.null(fit$call$data) && !identical(rows[[1L]], "1")) {
    rows <- make.unique(rows)
  }
  design_from <- function(frame) design_of(stats::delete.response(terms), frame, fit, coefficients)
  checked <- function(design, every_row) {
    check_design(design, coefficients, fit$offset, eta, every_row)
  }
  locate <- function() {
    located <- locate_rows(terms, find_data(fit, data, environment(terms)), rows)
    if (is.null(fit$model)) {
      checked(design_from(located$frame), TRUE)
    }
    check_same_frame(located, fit$model)
  }
  design <- if (all(is.na(coefficients))) {
    list()
  } else if (is.matrix(fit[["x"]])) {
    checked(free_columns(fit[["x"]], coefficients), FALSE)
  } else if (!is.null(fit$model)) {
    checked(design_from(fit$model), FALSE)
  } else {
    tryCatch(design_from(locate()$frame), fulcrum_error_data_missing = function(error) {
      checked(design_from_qr(fit, fit$weights, length(eta)) %||% stop(error), TRUE)
    })
  }
  predictor <- list(type = "linear", base = doubles(eta), columns = design)
  list(
    kind = "glm",
    predictor = predictor,
    coefficients = coefficients,
    rows = rows,
    na_action = fit$na.action,
    frame = fit$model,
    locate = locate,
    residual_df = fit$df.residual,
    has_subset = !is.null(fit$call$subset),
    covariates = function() cbind(design_matrix(design, seq_along(eta)), fit$offset),
    rebuild = term_rebuilder(predictor, terms, locate, design_from, coefficients)
  )
}

# As `summary()` has it. A row of weight 0 can have any residual.
pearson_dispersion <- function(residuals, weights, df) {
  squares <- if (is.null(weights)) residuals^2 else weights * residuals^2
  if (df > 0) sum(squares, na.rm = TRUE) / df else NaN
}

read_lm <- function(fit, data) {
  y <- fit$fitted.values + fit$residuals
  do.call(
    new_model,
    c(
      read_linear(fit, data, fit$fitted.values),
      list(
        label = "linear model",
        likelihood = least_squares_likelihood(y, fit$weights),
        dispersion = pearson_dispersion(fit$residuals, fit$weights, fit$df.residual),
        dispersion_known = FALSE,
        perfect = fit$df.residual == 0L || fits_perfectly(y, fit$fitted.values, fit$weights),
        has_series = TRUE
      )
    )
  )
}

# The response of a fit made with `y = FALSE`, from its working residuals.
recover_response <- function(fit) {
  y <- fit$fitted.values + fit$residuals * fit$family$mu.eta(fit$linear.predictors)
  # Whether a response is exactly 0 or 1 decides if it can be separated.
  whole <- which(abs(y - round(y)) <= 1e-12 * pmax(abs(y), abs(fit$fitted.values)))
  y[whole] <- round(y[whole])
  y
}

read_glm <- function(fit, data) {
  family <- fit$family
  y <- fit[["y"]] %||% recover_response(fit)
  likelihood <- glm_likelihood(family, y, fit$prior.weights, fit$linear.predictors)
  known <- has_unit_dispersion(family)
  # A binary response is fitted perfectly only when it is separated, which has its own warning.
  exact <- fits_perfectly(y, fit$fitted.values, fit$prior.weights) && !all(y %in% 0:1)
  do.call(
    new_model,
    c(
      read_linear(fit, data, fit$linear.predictors),
      list(
        label = paste0(family$family, " glm with ", family$link, " link"),
        likelihood = likelihood,
        dispersion = if (known) {
          1
        } else {
          pearson_dispersion(fit$residuals, fit$weights, fit$df.residual)
        },
        dispersion_known = known,
        # `summary.glm()` estimates a dispersion for a negative binomial family used on its own.
        test_estimates_dispersion = is_negative_binomial(family) && !inherits(fit, "negbin"),
        quasi = startsWith(family$family, "quasi"),
        converged = !isFALSE(fit$converged),
        trusted = is.null(fit$method) || identical(fit$method, "glm.fit"),
        perfect = fit$df.residual == 0L || exact,
        has_series = is.null(likelihood$evaluate)
      )
    )
  )
}
