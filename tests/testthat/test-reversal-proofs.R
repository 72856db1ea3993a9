# The core's tests delete every set of many small problems. These join its bounds to each fitter's
# own test, by refits.

# With so little work allowed only single units are tried, so the rest is the bound's doing.
by_bound_alone <- function(..., work = 3e4) {
  withr::with_options(list(fulcrum.max_work = work), smallest_reversal(..., max_share = 0.5))
}

# `line(gone)` is the estimate and the p-value without some of so many units. The level is put where
# the worst pair just overturns the test, and then well out of its reach.
expect_pair_bounded <- function(count, line, search) {
  singles <- vapply(seq_len(count), function(unit) line(unit)[[2L]], 1)
  worst <- max(utils::combn(count, 2L, function(pair) line(pair)[[2L]]))
  testthat::expect_gt(0.99 * worst, max(singles))
  reached <- search(level = 1 - 0.99 * worst)
  testthat::expect_identical(reached$size, 2L)
  testthat::expect_lte(reached$lower_bound, 2L)
  far <- search(level = 1 - min(0.9, sqrt(worst)))
  testthat::expect_gt(far$lower_bound, 2L)
  testthat::expect_lte(far$lower_bound, min(far$size, count, na.rm = TRUE))
  testthat::expect_true(!far$found || line(as.integer(members_of(far)[[1L]]))[[2L]] > sqrt(worst))
}

grouped_data <- function(groups = 24L, size = 20L) {
  n <- groups * size
  data <- data.frame(g = rep(seq_len(groups), each = size), t = seq_len(size), x = runif(n, -1, 1))
  cbind(data, z = runif(n, -1, 1), y = 0.45 * data$x + runif(n, -1.7, 1.7))
}

test_that("significance in least squares is bounded under each variance", {
  skip_on_cran()
  skip_without("sandwich")
  withr::local_seed(51)
  data <- grouped_data()

  for (name in c("model", "HC1", "HC3", "clusters")) {
    line <- function(gone) {
      fit <- lm(y ~ x + z, data[!data$g %in% gone, ])
      variance <- switch(
        name,
        model = vcov(fit),
        clusters = sandwich::vcovCL(fit, data$g[!data$g %in% gone]),
        sandwich::vcovHC(fit, name)
      )
      c(coef(fit)[[2L]], 2 * pt(-abs(coef(fit)[[2L]]) / sqrt(variance[2L, 2L]), fit$df.residual))
    }
    vcov <- if (name == "clusters") ~g else name
    expect_pair_bounded(24L, line, function(...) {
      by_bound_alone(lm(y ~ x + z, data), "x", "significance", ..., by = ~g, vcov = vcov)
    })
  }
})

test_that("a panel's own test is bounded, though its effects go with the units", {
  skip_on_cran()
  skip_without("fixest")
  withr::local_seed(52)
  data <- grouped_data(40L, 12L)
  data$y <- data$y + 0.2 * data$x
  for (vcov in list("iid", "hetero", ~g)) {
    fitter <- function(data) fixest::feols(y ~ x + z | g, data, vcov = vcov)
    line <- function(gone) fixest::coeftable(fitter(data[!data$g %in% gone, ]))["x", c(1L, 4L)]
    fit <- fixest::feols(y ~ x + z | g, data, vcov = vcov)
    expect_pair_bounded(40L, line, function(...) {
      by_bound_alone(fit, "x", "significance", ..., by = ~g, work = 5e4)
    })
  }
})

test_that("logistic and Poisson regression and matched sets are bounded far past single rows", {
  skip_on_cran()
  withr::local_seed(53)
  data <- data.frame(x = rnorm(2000L), z = rnorm(2000L), set = rep(1:1000, each = 2L))
  index <- 0.2 * data$x + 0.3 * data$z
  time <- rexp(2000L, exp(index))
  data[c("event", "count")] <- list(rbinom(2000L, 1L, plogis(index)), rpois(2000L, exp(index / 2)))
  data$case <- as.integer(time == ave(time, data$set, FUN = min))
  fits <- list(
    glm(event ~ x + z, binomial, data),
    glm(count ~ x + z, poisson, data),
    survival::clogit(case ~ x + z + strata(set), data)
  )
  for (fit in fits) {
    for (change in c("sign", "significance")) {
      found <- smallest_reversal(fit, "x", change)
      expect_true(found$lower_bound %in% seq(ceiling(0.25 * found$size), found$size))
    }
  }
  robust <- smallest_reversal(fits[[2L]], "x", "significance", vcov = "HC0")
  ratio <- smallest_reversal(fits[[1L]], "x", "significance", test = "lr")
  expect_gt(min(robust$lower_bound / robust$size, ratio$lower_bound / ratio$size), 0.3)
  # Either row of a pair takes the pair.
  expect_identical(
    smallest_reversal(fits[[3L]], "x", "significance", by = "row")$lower_bound,
    found$lower_bound
  )
})

test_that("a glm's bound stops at the pair that refits find", {
  skip_on_cran()
  withr::local_seed(54)
  data <- data.frame(x = runif(60L, -1, 1))
  data$y <- rpois(60L, exp(4 + 0.15 * data$x))
  fitter <- function(gone) glm(y ~ x, poisson, data[setdiff(1:60, gone), ])
  wald <- function(gone) coef(summary(fitter(gone)))["x", c(1L, 4L)]
  ratio <- function(gone) c(NA, anova(fitter(gone), test = "LRT")[2L, 5L])
  for (test in c("wald", "lr")) {
    expect_pair_bounded(60L, if (test == "wald") wald else ratio, function(...) {
      by_bound_alone(glm(y ~ x, poisson, data), "x", "significance", ..., test = test, work = 1e5)
    })
  }
})

test_that("one instrument's sign is bounded by its two regressions", {
  skip_without("AER")
  withr::local_seed(55)
  data <- data.frame(z = rnorm(400L), w = rnorm(400L), u = rnorm(400L))
  for (strength in c(0.3, 1)) {
    data$x <- strength * data$z + data$u + rnorm(400L)
    data$y <- data$x / strength^2 / 3 + data$w + data$u + rnorm(400L)
    found <- smallest_reversal(AER::ivreg(y ~ x + w | z + w, data = data), "x", max_share = 0.3)
    stages <- vapply(c(x ~ z + w, y ~ z + w), FUN.VALUE = 1L, function(formula) {
      smallest_reversal(lm(formula, data), "z", max_share = 0.3)$lower_bound
    })
    expect_gt(found$lower_bound, 5L)
    expect_lte(abs(found$lower_bound - min(stages)), 1L)
    expect_lte(found$lower_bound, found$size)
  }
})

test_that("significance on the other side is found, and takes more than the sign", {
  fit <- lm(mpg ~ wt + qsec + drat, mtcars)
  sign <- smallest_reversal(fit, "drat", max_share = 0.6)
  found <- smallest_reversal(fit, "drat", "opposite", max_share = 0.6)
  line <- coef(summary(update(
    fit,
    data = mtcars[!rownames(mtcars) %in% members_of(found)[[1L]], ]
  )))
  expect_true(line["drat", 1L] < 0 && line["drat", 4L] < 0.05 && coef(fit)[["drat"]] > 0)
  expect_close(found[c("estimate", "p_value")], line["drat", c(1L, 4L)])
  expect_gt(found$size, sign$size)
  expect_match(printed(found), "changes `drat` to significant on the other side of 0")
  refitted <- smallest_reversal(fit, "drat", "opposite", max_share = 0.6, route = "refit")
  expect_true(refitted$estimate < 0 && refitted$p_value < 0.05)
  expect_refusal(smallest_reversal(fit, c("wt", "drat"), "opposite"), "argument", "one coefficient")
  expect_identical(
    smallest_reversal(fit, "drat", c("sign", "significance"), 0.95, 0.6)$size,
    sign$size
  )
})

test_that("the search for a sign is the same whatever the test", {
  skip_without("sandwich")
  fit <- glm(am ~ wt + qsec, quasipoisson, mtcars)
  for (route in c("auto", "refit")) {
    search <- function(...) {
      values_of(smallest_reversal(fit, "qsec", max_share = 0.5, route = route, ...))
    }
    own <- search()[c("members", "lower_bound")]
    for (vcov in list("HC3", ~cyl, function(fit) sandwich::vcovHC(fit, "HC0"))) {
      expect_identical(search(vcov = vcov)[names(own)], own)
    }
  }
})
