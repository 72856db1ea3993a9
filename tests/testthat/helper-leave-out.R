# What a user would get by hand: each unit's rows are dropped, the model is fitted again, and the
# tests are read from `summary()`, or from sandwich.

# A study with uneven weights, an offset, missing values and two crossed clusterings.
clustered_study <- function(n = 70L) {
  study <- data.frame(
    a = stats::runif(n),
    b = stats::rnorm(n),
    arm = factor(sample(c("x", "y", "z"), n, TRUE)),
    clinic = sample(9L, n, TRUE),
    year = sample(5L, n, TRUE),
    w = sample(1:3, n, TRUE),
    shift = stats::runif(n, 0, 0.2),
    set = sample(rep_len(seq_len(n %/% 5L), n))
  )
  index <- 0.8 * study$a + 0.2 * study$b + study$shift
  study$amount <- stats::rgamma(n, 8, 8 / exp(index))
  study$count <- stats::rnbinom(n, 2, mu = exp(1 + index))
  study$event <- stats::rbinom(n, 1L, stats::plogis(index - 0.4))
  study$time <- ceiling(10 * stats::rexp(n, exp(index)))
  study$entry <- floor(study$time * stats::runif(n, 0, 0.6))
  drawn <- index - log(stats::rexp(n))
  study$case <- as.integer(drawn == stats::ave(drawn, study$set, FUN = max))
  study$b[sample(n, 3L)] <- NA
  study[sample(n), ]
}

# The coefficients' covariance in a fit to `data`, as `vcov` of `leave_out()` describes it.
reference_vcov <- function(fit, data, vcov) {
  if (is.null(vcov)) {
    return(stats::vcov(fit))
  }
  # Before sandwich 3.1, a Cox fit's robust variance was taken for its inverse information.
  fit$var <- fit[["naive.var"]] %||% fit[["var"]]
  if (inherits(vcov, "formula")) {
    sandwich::vcovCL(fit, cluster = data[all.vars(vcov)])
  } else if (vcov == "model") {
    stats::vcov(fit)
  } else if (inherits(fit, c("coxph", "nls"))) {
    # `vcovHC()` assumes a model matrix that times a residual gives the scores.
    sandwich::sandwich(fit, adjust = vcov == "HC1")
  } else {
    sandwich::vcovHC(fit, vcov)
  }
}

refit_lines <- function(fitter, data, units, terms, vcov = NULL, level = 0.95) {
  line <- function(rows) {
    kept <- data[!rownames(data) %in% rows, ]
    fit <- fitter(kept)
    estimate <- stats::coef(fit)
    variances <- diag(reference_vcov(fit, kept, vcov))
    # Clustering in two ways can give a negative variance.
    errors <- sqrt(replace(variances, which(variances < 0), NA))
    if (is.null(names(errors))) {
      names(errors) <- names(estimate)
    }
    uses_t <- "t value" %in% colnames(summary(fit)$coefficients)
    df <- if (uses_t) stats::df.residual(fit) else Inf
    reach <- stats::qt((1 + level) / 2, df) * errors[terms]
    data.frame(
      estimate = estimate[terms],
      std_error = errors[terms],
      conf_low = estimate[terms] - reach,
      conf_high = estimate[terms] + reach,
      p_value = 2 * stats::pt(-abs(estimate[terms] / errors[terms]), df),
      row.names = NULL
    )
  }
  do.call(rbind, lapply(unname(units), line))
}

# Estimates to 1e-5 of a standard error, and standard errors to the promised 1e-4.
expect_lines <- function(actual, expected, tolerance = 1e-4) {
  known <- !is.na(expected$std_error)
  testthat::expect_identical(!is.na(actual$std_error), known)
  testthat::expect_true(any(known))
  actual <- actual[known, ]
  expected <- expected[known, ]
  gap <- function(column) max(abs(actual[[column]] - expected[[column]]) / expected$std_error)
  testthat::expect_lte(gap("estimate"), tolerance / 10)
  testthat::expect_lte(gap("std_error"), tolerance)
  testthat::expect_lte(max(gap("conf_low"), gap("conf_high")), 10 * tolerance)
  testthat::expect_lte(max(abs(actual$p_value - expected$p_value)), tolerance)
}

names_by <- function(data, column) lapply(rows_by(data[[column]]), function(k) rownames(data)[k])

delayedAssign("ships", subset(MASS::ships, service > 0))

ships_fit <- function(data = ships, family = stats::poisson) {
  formula <- incidents ~ type + factor(year) + factor(period) + offset(log(service))
  stats::glm(formula, family, data, control = stats::glm.control(1e-12, 100L))
}

printed <- function(x, ...) {
  gsub(" +", " ", paste(utils::capture.output(print(x, ...)), collapse = " "))
}
