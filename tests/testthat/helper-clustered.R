# Clustered data, tight fits to them, and real refits.

# Unbalanced centres, some of one row, with wards inside them. `z` is constant within a centre.
multilevel_study <- function(centres = 25L, sd = 0.8, slope_sd = 0.4, mean_size = 7) {
  sizes <- c(1L, 1L, 1L + rgeom(centres - 2L, 1 / mean_size))
  centre <- rep(seq_len(centres), sizes)
  n <- length(centre)
  d <- data.frame(centre = factor(centre), x = rnorm(n), z = rnorm(centres)[centre])
  d$ward <- factor(paste(centre, sample(3L, n, TRUE)))
  d$time <- sequence(sizes) + (sequence(sizes) > 2L) * (centre %% 3L)
  d$w <- runif(n, 0.5, 2)
  d$trials <- sample(6L, n, TRUE)
  d$o <- runif(n, -0.3, 0.3)
  eta <- 0.2 +
    d$z / 3 +
    d$x * (0.5 + rnorm(centres, 0, slope_sd)[centre]) +
    rnorm(centres, 0, sd)[centre] +
    rnorm(nlevels(d$ward), 0, sd / 2)[d$ward]
  d$y <- eta + rnorm(n)
  d$event <- rbinom(n, 1L, plogis(eta))
  d$successes <- rbinom(n, d$trials, plogis(eta))
  d$count <- rpois(n, exp(eta + d$o))
  d
}

quiet <- function(code) suppressMessages(suppressWarnings(code))

tight_lmer <- function(...) {
  lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), ...)
}

tight_glmer <- function(...) {
  lme4::glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-9), ...)
}

tight_lme <- function() {
  nlme::lmeControl(niterEM = 200L, msTol = 1e-12, msMaxIter = 500L, returnObject = TRUE)
}

tight_gee <- function() geepack::geese.control(epsilon = 1e-11, maxit = 300L)

# What a fit reports of each coefficient.
reported <- function(fit) {
  estimate <- coefficients_of(fit)
  own <- quiet(refit_test(fit, TRUE, list(tested = function(fit, kept) fit)))
  df <- own$df
  errors <- sqrt(diag(own$covariance))
  cbind(estimate, errors, p_value = 2 * pt(-abs(estimate / errors), df), df = df)
}

# The greatest differences between `leave_out()` and the fits that `fitter` makes of the rows that
# remain: in the estimates, over the standard errors; and relative ones in those, and in the
# critical values. Only the `count` most influential units and two others are refitted.
refit_gaps <- function(fitter, data, by, count = 3L, fit = quiet(fitter(data))) {
  terms <- names(coefficients_of(fit))
  x <- leave_out(fit, terms, by, data = data)
  labels <- if (identical(by, "row")) rownames(data) else as.character(data[[by]])
  units <- unique(c(x[[1L]][order(-abs(x$change / x$std_error))][seq_len(count)], range(x[[1L]])))
  gap <- function(unit) {
    theirs <- reported(quiet(fitter(droplevels(data[!labels %in% unit, ]))))[terms, , drop = FALSE]
    ours <- x[x[[1L]] == unit, ]
    critical <- (ours$conf_high - ours$estimate) / ours$std_error
    c(
      estimate = max(abs(ours$estimate - theirs[, "estimate"]) / ours$std_error),
      error = max(abs(ours$std_error / theirs[, "errors"] - 1)),
      critical = max(abs(critical / qt(0.975, theirs[, "df"]) - 1))
    )
  }
  structure(apply(vapply(units, gap, numeric(3L)), 1L, max), route = table_info(x)$route)
}

expect_refits <- function(fitter, data, by, tolerance, route = "core") {
  gaps <- refit_gaps(fitter, data, by)
  expect_identical(attr(gaps, "route"), route)
  expect_true(all(gaps < tolerance), label = paste(by, toString(signif(gaps, 2L))))
}

# Checks one step against generalized least squares of `y` on `x`, whose covariance is `v`.
expect_held <- function(fit, x, y, v, data) {
  least_squares <- function(kept) {
    weighed <- solve(v[kept, kept], x[kept, , drop = FALSE])
    information <- crossprod(weighed, x[kept, , drop = FALSE])
    list(
      estimate = drop(solve(information, crossprod(weighed, y[kept]))),
      information = information
    )
  }
  full <- least_squares(TRUE)
  for (by in list(data$centre, data$ward, data$time, seq_along(y))) {
    found <- set_influence(fit, by, data = data)
    refits <- lapply(found$set, function(set) least_squares(by != set))
    changes <- t(sapply(refits, function(refit) full$estimate - refit$estimate))
    left <- vapply(refits, function(refit) det(refit$information) / det(full$information), 1)
    expect_close(unname(dfbeta(found)), unname(changes), 1e-7)
    expect_close(found$leverage, 1 - left, 1e-8)
    expect_close(
      found$influence^2,
      mahalanobis(changes, 0 * changes[1L, ], covariance_of(fit)),
      1e-6
    )
  }
}
