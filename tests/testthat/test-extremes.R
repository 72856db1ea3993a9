# Fits at the limits of floating point, or with a maximum at infinity.

test_that("a gross outlier under any link has a finite likelihood and a real refit", {
  withr::local_seed(1)
  data <- data.frame(x = c(rnorm(999L), 8))
  data$y <- c(rbinom(999L, 1L, 1 - exp(-exp(data$x[-1000L]))), 0)
  # The logarithms of the chances of a 1 and of a 0, which R's own families cut off.
  tails <- list(
    cloglog = function(eta) cbind(log(-expm1(-exp(eta))), -exp(eta)),
    probit = function(eta) cbind(pnorm(eta, log.p = TRUE), pnorm(-eta, log.p = TRUE))
  )
  for (link in names(tails)) {
    data$x[[1000L]] <- c(cloglog = 8, probit = 60)[[link]]
    best <- function(rows) {
      deviance <- function(b) {
        -2 *
          sum(tails[[link]](b[[1L]] + b[[2L]] * data$x[rows])[cbind(
            seq_along(rows),
            2 - data$y[rows]
          )])
      }
      found <- c(0, 0)
      for (again in 1:4) {
        found <- optim(found, deviance, control = list(reltol = 1e-16))$par
      }
      found
    }
    start <- if (link == "probit") c(0.4, 0.8)
    fit <- suppressWarnings(glm(y ~ x, binomial(link), data, start = start, maxit = 200L))
    step <- warned(obs_influence(fit), "not_converged", "short of a maximum")
    expect_identical(step$row[[which.max(step$influence)]], "1000")
    exact <- warned(obs_influence(fit, "exact", rows = 1000), "not_converged")
    expect_close(dfbeta(exact), best(1:1000) - best(1:999), 1e-5)
  }
})

test_that("small noise on a huge range is not a perfect fit, but rounding is", {
  skip_on_cran()
  withr::local_seed(44)
  for (range in c(1e10, 1e12)) {
    x <- runif(50L)
    noise <- rnorm(50L)
    fit <- lm(range * x + noise ~ x)
    expect_close(expect_silent(obs_influence(fit))$cook, cooks.distance(fit), 1e-14 * range)
  }
  for (n in c(5L, 200L, 100000L)) {
    year <- 2000 + 20 * runif(n)
    f <- rep_len(1:2, n)
    perfect <- list(
      lm(I(year / 3 + f / 7) ~ year + factor(f)),
      lm(I((year - 2010)^2) ~ year + I(year^2)),
      lm(rep(0.1, n) ~ year),
      suppressWarnings(glm(exp(year / 1000) ~ year, Gamma("log")))
    )
    for (fit in perfect) {
      expect_true(all(is.na(warned(obs_influence(fit), "perfect_fit")$cook)))
    }
  }
})

test_that("a profile holds one coefficient while another is at infinity", {
  skip_on_cran()
  study <- function(seed) {
    withr::local_seed(seed)
    sets <- sample(c(15L, 30L, 60L), 1L)
    n <- 3L * sets
    d <- data.frame(s = rep(seq_len(sets), each = 3L), x1 = rlnorm(n) * rbinom(n, 1L, 0.6))
    d$x2 <- rbinom(n, 1L, 0.3)
    transform(d, y = as.numeric(ave(rexp(n) / (1 + 0.5 * x1 + x2), s, FUN = rank) == 1))
  }
  deviance_at <- function(d, b1, b2) {
    risk <- 1 + b1 * d$x1 + b2 * d$x2
    -2 * sum(log(risk[d$y == 1] / tapply(risk, d$s, sum)))
  }
  d <- study(39L)
  fit <- warned(clogit_rr(y ~ x1 + x2 + strata(s), d), "separation")
  expect_message(limits <- confint(fit, "x1"), "lower limit.*boundary")
  expect_close(limits[[1L]], -1 / max(d$x1[d$x2 == 0]))
  expect_close(deviance_at(d, limits[[2L]], 1e13) - deviance(fit), qchisq(0.95, 1), 1e-5)
  expect_printed(limits, c(-0.379, 16.943), 3)

  # Here the walk first follows a lesser maximum, along the edge of the valid region.
  d <- study(101L)
  fit <- warned(clogit_rr(y ~ x1 + x2 + strata(s), d), "boundary")
  far <- optimize(function(b1) deviance_at(d, exp(b1), 1e7), c(0, 20))$objective
  expect_lt(far - deviance(fit), qchisq(0.95, 1))
  expect_identical(suppressMessages(confint(fit, "x2"))[[2L]], Inf)
})

test_that("a free mixture that runs out along a curved ridge has no finite estimate", {
  study <- function(seed) {
    withr::local_seed(seed)
    n <- 3L * sample(c(15L, 30L), 1L)
    d <- data.frame(s = rep(seq_len(n / 3L), each = 3L), x1 = rexp(n))
    d$x2 <- if (seed %% 2L == 1L) runif(n) else rbinom(n, 1L, 0.3)
    transform(d, y = as.numeric(ave(rexp(n) / (1 + 2 * x1 + x2), s, FUN = rank) == 1))
  }
  # The slopes grow as alpha shrinks, and the risk tends to v * exp(a * v).
  deviance_at <- function(d, b, scale) {
    v <- scale * (exp(b[[1L]]) * d$x1 + d$x2)
    eta <- (1 - b[[2L]] / scale) * log1p(v) + b[[2L]] / scale * v
    -2 * sum(eta[d$y == 1] - log(tapply(exp(eta), d$s, sum)))
  }
  keeps_falling <- function(d) {
    least <- function(scale) {
      optim(c(0, 0), deviance_at, d = d, scale = scale, method = "BFGS")$value
    }
    all(diff(vapply(10^(1:4), least, 1)) < 0)
  }
  d <- study(11L)
  found <- set_influence(clogit_rr(y ~ x1 + x2 + strata(s), d, "mixture"), method = "exact")
  expect_true(keeps_falling(d[d$s != 2L, ]))
  expect_identical(as.character(found$status[[2L]]), "no_finite_estimate")
  expect_lt(max(found$influence[found$status == "ok"]), 1e4)

  d <- study(7L)
  expect_true(keeps_falling(d))
  fit <- warned(clogit_rr(y ~ x1 + x2 + strata(s), d, "mixture"), "separation")
  expect_identical(fit$status, "no_finite_estimate")
})

test_that("deletions that send a mixture's exponent to infinity are said to, and no others", {
  skip_on_cran()
  withr::local_seed(13)
  d <- data.frame(set = rep(1:98, each = 4L), a = rexp(392L), b = rbinom(392L, 1L, 0.4))
  drawn <- log(1 + 0.5 * d$a + d$b) * runif(1L, 0.2, 1) - log(rexp(392L))
  d$case <- as.integer(drawn == ave(drawn, d$set, FUN = max))
  fit <- clogit_rr(case ~ a + b + strata(set), d, "mixture")
  found <- obs_influence(fit, "exact")
  expect_setequal(as.character(found$status), c("ok", "no_finite_estimate"))
  # The slopes shrink as the root of the exponent.
  least <- function(row, alpha) {
    kept <- d[-row, ]
    kept <- kept[kept$set %in% kept$set[kept$case == 1L], ]
    deviance <- function(b) {
      v <- (b[[1L]] * kept$a + b[[2L]] * kept$b) / sqrt(alpha)
      eta <- (1 - alpha) * log1p(v) + alpha * v
      -2 * sum(eta[kept$case == 1L] - log(tapply(exp(eta), kept$set, sum)))
    }
    optim(coef(fit)[1:2] * sqrt(coef(fit)[[3L]]), deviance, control = list(reltol = 1e-14))$value
  }
  is_falling <- function(row) all(diff(vapply(10^(2:7), least, 1, row = row)) < 0)
  endless <- which(found$status == "no_finite_estimate")
  expect_true(all(vapply(head(endless, 4L), is_falling, NA)))
  furthest <- setdiff(order(-found$influence), endless)[1:2]
  expect_false(any(vapply(furthest, is_falling, NA)))
})

test_that("a missing-value code far beyond the other rows is not taken for a lost coefficient", {
  skip_on_cran()
  cases <- list(
    list(dist ~ speed + I(speed^2) + I(speed^3), 1L, 9999),
    list(dist ~ speed + I(speed^2), 1L, 99999999),
    list(dist ~ cycle + speed, 1L, 1e12),
    list(dist ~ speed, 1:2, 1e12)
  )
  for (case in cases) {
    rows <- case[[2L]]
    d <- transform(cars, speed = replace(speed, rows, case[[3L]]), cycle = seq_along(speed) %% 7)
    formula <- case[[1L]]
    fit <- lm(formula, d)
    changes <- coef(fit) - coef(lm(formula, d[-rows, ]))
    last <- rev(names(changes))[[1L]]
    expect_close(
      leave_out(fit, names(changes), sets = list(rows))$change / changes,
      changes^0,
      1e-6
    )
    exact <- set_influence(fit, sets = list(rows), method = "exact")
    expect_close(dfbeta(exact) / changes, changes^0, 1e-6)
    expect_true(all(is.na(dfbeta(warned(set_influence(fit, sets = list(rows)), "unresolved")))))
    found <- smallest_reversal(fit, last)
    expect_lte(found$lower_bound, length(rows))
    if (length(rows) == 1L) expect_identical(found$members, "1")
  }
  # A level that is really lost stays on the core's route, although its row is far out.
  d <- transform(cars, speed = replace(speed, 1L, 1e6), alone = seq_along(speed) == 1L)
  expect_identical(glance(leave_out(lm(dist ~ speed + alone, d), "speed"))$route, "core")
})
