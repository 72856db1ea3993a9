censored_study <- function(n = 70L, seed = 1L) {
  withr::local_seed(seed)
  d <- data.frame(x = rnorm(n), arm = gl(2L, 1L, n), site = sample(5L, n, TRUE), w = runif(n, 1, 3))
  d$o <- rnorm(n, 0, 0.2)
  time <- rweibull(n, 1.5, exp(1 + 0.4 * d$x))
  limit <- rexp(n, 0.15)
  kind <- sample(4L, n, TRUE)
  d$time <- pmin(time, limit)
  d$status <- as.integer(time <= limit)
  d$low <- ifelse(kind == 1L, NA, ifelse(kind == 2L, time, time * runif(n, 0.5, 1)))
  d$high <- ifelse(kind == 3L, NA, ifelse(kind == 2L, time, time * runif(n, 1, 2)))
  d
}

tight_survreg <- function(formula, ...) {
  arguments <- match.call(expand.dots = FALSE)$...
  function(d, ...) {
    environment(formula) <- environment()
    call <- c(quote(survreg), formula, quote(d), arguments, list(...), rel.tolerance = 1e-13)
    eval(as.call(call))
  }
}

test_that("every distribution and kind of censoring gives survreg()'s own refits", {
  d <- censored_study()
  responses <- alist(
    Surv(time, status),
    Surv(time, status, type = "left"),
    Surv(low, high, type = "interval2")
  )
  units <- c(list(2L, which.max(d$x)), rows_by(d$site)[1L])
  for (name in names(survreg_errors)) {
    for (response in responses) {
      formula <- eval(bquote(.(response) ~ x + arm))
      fitter <- eval(bquote(tight_survreg(formula, dist = .(name))))
      expect_like_refits(fitter(d), fitter, d, units, tolerance = 1e-5)
    }
  }
})

test_that("so do strata, weights, offsets, a fixed scale and a robust variance", {
  d <- censored_study()
  d$x[[3L]] <- NA
  fitters <- list(
    tight_survreg(Surv(time, status) ~ x + strata(arm), weights = w),
    tight_survreg(Surv(time, status) ~ x + offset(o) + strata(arm) + strata(site > 2), y = FALSE),
    tight_survreg(Surv(low, high, type = "interval2") ~ 0 + arm + x, scale = 0.7, model = TRUE),
    tight_survreg(Surv(time, status) ~ x + offset(o), dist = "t", parms = 7, x = TRUE),
    tight_survreg(Surv(time, status) ~ 1),
    tight_survreg(Surv(time, status) ~ x + cluster(site), dist = "lognormal"),
    tight_survreg(Surv(time, status) ~ x, robust = TRUE)
  )
  for (fitter in fitters) {
    fit <- fitter(d)
    expect_like_refits(
      fit,
      fitter,
      d,
      list(1L, c(5L, 9L), which(d$site == 2L & !is.na(d$x))),
      tolerance = 1e-5
    )
    found <- obs_influence(fit, rows = 1L)
    expect_close(dfbeta(found)[1L, ] / dfbetas(found)[1L, ], estimates_of(fit)[, "std_error"], 1e-6)
  }
  expect_identical(nrow(set_influence(fitters[[6L]](d))), 5L)
  expect_identical(unique(leave_out(fitters[[1L]](d), rows = 1L)$term), "x")
})

test_that("newton is one real Newton step, from survreg()'s own derivatives", {
  d <- censored_study()
  for (fitter in list(
    tight_survreg(Surv(low, high, type = "interval2") ~ x + strata(arm)),
    tight_survreg(Surv(time, status) ~ x + arm, dist = "loglogistic"),
    tight_survreg(Surv(time, status) ~ x + arm, dist = "t")
  )) {
    fit <- fitter(d)
    start <- estimates_of(fit)[, "estimate"]
    found <- dfbeta(obs_influence(fit, "newton"))
    for (row in c(1L, 30L, which.max(d$x))) {
      at <- suppressWarnings(fitter(d[-row, ], init = start, maxiter = 0L, score = TRUE))
      expect_close(found[row, ], -drop(vcov(at) %*% at$score), 1e-6)
    }
  }
})

test_that("one step is closer to refits than survreg()'s own dfbeta", {
  fits <- list(
    survreg(Surv(time, status) ~ age + sex + ph.ecog, lung),
    survreg(Surv(time, status) ~ karno + celltype, veteran, dist = "lognormal"),
    survreg(Surv(futime, fustat) ~ age + rx, ovarian, dist = "loglogistic"),
    survreg(Surv(time, status) ~ age + strata(sex), lung),
    survreg(Surv(time, status) ~ karno, veteran, dist = "exponential")
  )
  for (fit in fits) {
    exact <- dfbeta(obs_influence(fit, "exact"))
    error <- function(changes) mean(abs(t(changes - exact)) / sqrt(diag(vcov(fit))))
    theirs <- error(residuals(fit, "dfbeta")[, seq_len(ncol(exact))])
    expect_lt(error(dfbeta(obs_influence(fit))), 0.6 * theirs)
  }
})

test_that("fitted values and residuals are survreg()'s, and falls are those of its likelihood", {
  d <- censored_study()
  for (name in c("weibull", "lognormal", "logistic")) {
    fitter <- eval(bquote(tight_survreg(Surv(time, status) ~ x, dist = .(name))))
    fit <- fitter(d)
    found <- obs_influence(fit, "exact")
    expect_close(found$fitted, unname(predict(fit)))
    expect_close(found$deviance, unname(residuals(fit, "deviance")), 1e-7)
    own <- residuals(fit, "matrix")[, "g"]
    # The row's own term is taken against its best at the full fit's scale.
    scale <- if (name == "logistic") 0 else d$status[[4L]] * log(d$time[[4L]])
    rest <- fit$loglik[[2L]] - own[[4L]] + scale
    fall <- found$deviance[[4L]]^2 + 2 * (fitter(d[-4L, ])$loglik[[2L]] - rest)
    expect_close(found$delta_deviance[[4L]], fall, 1e-5)
    expect_close(
      leave_out_fitted(fit)$held_out[[4L]],
      unname(predict(fitter(d[-4L, ]), d[4L, ])),
      1e-6
    )
  }
  weibull <- survreg(Surv(time, status) ~ x, d)
  hazards <- unname(d$time / predict(weibull))^(1 / weibull$scale)
  expect_close(obs_influence(weibull)$pearson, hazards - d$status)
  expect_identical(glance(leave_out_fitted(fit))$mean_squared_error, NA_real_)
})

test_that("a level or a stratum that is lost takes only its own coefficient", {
  d <- censored_study()
  d$status[d$site == 5L] <- 0L
  lone <- which(d$site == 5L)[[1L]]
  d$status[[lone]] <- 1L
  fit <- survreg(Surv(time, status) ~ x + I(site == 5L), d)
  fitter <- tight_survreg(Surv(time, status) ~ x)
  wanted <- estimates_of(fitter(d[d$site != 5L, ]))[c("x", "Log(scale)"), ]
  for (method in c("scoring", "exact")) {
    expect_identical(which(obs_influence(fit, method)$status == "no_finite_estimate"), lone)
  }
  found <- leave_out(fit, c("x", "Log(scale)"), rows = lone)
  expect_close(cbind(found$estimate, found$std_error), unname(wanted), 1e-6)

  other <- which(d$site != 5L)[[1L]]
  separated <- survreg(Surv(time, status) ~ x + I(site == 5L), d[-lone, ])
  found <- warned(leave_out(separated, "x", rows = other), "separation")
  expect_close(found$estimate, coef(fitter(d[d$site != 5L & rownames(d) != other, ]))[["x"]], 1e-6)

  # Given more iterations, survreg() reports that coefficient as NA.
  further <- update(separated, rel.tolerance = 1e-14, maxiter = 200L)
  expect_true(anyNA(coef(further)))
  expect_close(warned(leave_out(further, "x", rows = other), "separation")$estimate, found$estimate)

  fit <- survreg(Surv(time, status) ~ x + strata(arm), d)
  found <- tidy(set_influence(fit, ~arm, method = "exact"))
  expect_identical(found$term[found$status != "ok"], rownames(vcov(fit))[3:4])
  expect_close(
    leave_out(fit, "x", ~arm)$estimate[[1L]],
    coef(fitter(d[d$arm == 2L, ]))[["x"]],
    1e-6
  )
})

# The log-likelihood at each log scale of the stratum `first`, with the other coefficients at their
# best.
scale_profile <- function(d, dist, start, log_scales) {
  loss <- function(b, log_scale) {
    log_scales <- ifelse(d$first, log_scale, b[[3L]])
    z <- (log(d$time) - b[[1L]] - b[[2L]] * d$x) / exp(log_scales)
    density <- if (dist == "weibull") z - exp(z) else dnorm(z, log = TRUE)
    survival <- if (dist == "weibull") -exp(z) else pnorm(-z, log.p = TRUE)
    -sum(ifelse(d$status == 1L, density - log_scales, survival))
  }
  best <- function(log_scale) {
    optim(start, loss, log_scale = log_scale, control = list(reltol = 1e-10))$value
  }
  -vapply(log_scales, best, 1)
}

test_that("a stratum with no events left has a scale only where that is a true maximum", {
  skip_on_cran()
  cases <- expand.grid(seed = c(1:8, 22L, 27L, 37L, 77L, 142L), time = c(0.2, 2, 15))
  has_scale <- logical()
  for (dist in c("weibull", "lognormal")) {
    for (case in split(cases, seq_len(nrow(cases)))) {
      d <- censored_study(60L, case$seed)
      d$first <- d$site == 1L
      d$time[d$first & d$status == 0L] <- case$time
      events <- which(d$first & d$status == 1L)
      if (length(events) < 2L || length(events) == sum(d$first)) {
        next
      }
      fitter <- function(rows, ...) {
        survreg(Surv(time, status) ~ x + strata(first), rows, dist = dist, ...)
      }
      fit <- fitter(d)
      full <- c(coef(fit), log(fit$scale))
      change <- dfbeta(set_influence(fit, sets = list(events), method = "exact", data = d))[1L, ]
      has_scale <- c(has_scale, !is.na(change[[4L]]))
      if (case$time != 2) {
        # Every time is then on one side of its mean.
        expect_true(is.na(change[[4L]]))
        next
      }
      if (is.na(change[[4L]])) {
        profile <- scale_profile(d[-events, ], dist, full[1:3], c(-5, -2, -1, 0, 6))
        expect_gte(max(profile[c(1L, 5L)]), max(profile) - 1e-6)
        next
      }
      at <- function(shift) {
        start <- full - change + c(0, 0, 0, shift)
        suppressWarnings(fitter(d[-events, ], init = start, maxiter = 0L))$loglik[[2L]]
      }
      expect_gt(at(0) - max(at(-0.3), at(0.3)), 1e-8)
    }
  }
  expect_true(any(has_scale))
})

test_that("a series serves most rows of a large fit, to the tolerance", {
  d <- censored_study(8000L)
  fit <- survreg(Surv(time, status) ~ x + arm, d)
  found <- obs_influence(fit, "exact")
  expect_gt(paths_of(found)[["series"]], 6000L)
  rows <- order(-found$influence)[c(1:30, seq(50L, 8000L, 400L))]
  wanted <- obs_influence(fit, "exact", rows = rows, tolerance = 1e-11)
  expect_changes(dfbeta(found)[match(wanted$row, found$row), ], dfbeta(wanted), solve(vcov(fit)))
})

test_that("changed data are noticed, and other survival models are refused by name", {
  d <- censored_study()
  fit <- survreg(Surv(time, status) ~ x + strata(arm), d, y = FALSE)
  expect_refusal(obs_influence(fit, data = transform(d, time = time + 1)), "data_changed")
  expect_refusal(obs_influence(fit, data = transform(d, arm = rev(arm))), "data_changed")
  expect_refusal(obs_influence(fit, data = transform(d, x = -x)), "data_changed")
  penalized <- survreg(Surv(time, status) ~ ridge(x, theta = 1), d)
  expect_refusal(obs_influence(penalized), "unsupported", "penalized")
  own <- survreg(Surv(time, status) ~ x, d, dist = survreg.distributions$weibull)
  expect_refusal(obs_influence(own), "unsupported", "distribution")
  expect_identical(table_info(leave_out(own, "x", rows = 1L))$route, "refit")
  expect_refusal(influence_envelope(fit), "undefined", "censoring")
})

test_that("a weighted robust variance is that of this version of survival", {
  d <- transform(subset(lung, inst > 0), w = 1 + seq_along(inst) %% 2L)
  fit <- survreg(Surv(time, status) ~ age + sex, d, weights = w, cluster = inst)
  x <- leave_out(fit, "sex")
  error <- function(gone) sqrt(vcov(update(fit, data = d[d$inst != gone, ]))[[3L, 3L]])
  expect_close(x$std_error, vapply(x$set, error, 1), 1e-4)
  expect_identical(set_influence(fit)$set, x$set)
  d$inst <- rev(d$inst)
  expect_refusal(set_influence(fit), "data_changed", "clusters")
})

test_that("a robust variance of intervals is each refit's own, and its departure is noted", {
  withr::local_seed(1)
  d <- data.frame(x = rnorm(120L), g = rep(1:20, each = 6L))
  d$lo <- floor(2 * rweibull(120L, 1.5, exp(d$x / 2))) / 2 + 0.01
  for (model in c(FALSE, TRUE)) {
    fitter <- function(d) {
      survreg(Surv(lo, lo + 0.5, type = "interval2") ~ x, d, cluster = g, model = model)
    }
    x <- leave_out(fitter(d))
    error <- function(g) sqrt(vcov(fitter(d[d$g != g, ]))[2L, 2L])
    expect_close(c(glance(x)$std_error, x$std_error), vapply(0:20, error, 1), 1e-4)
    expect_identical(grepl("wrong sign", printed(x)), glance(x)$route == "refit")
  }
})
