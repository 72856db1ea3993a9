# The size of the smallest set of `units` that flips the first coefficient, or `most + 1`.
exhaustive_flip <- function(x, y, weights, units, most) {
  estimate <- function(gone) {
    kept <- setdiff(seq_along(y), unlist(units[gone]))
    # The target comes last, so that it is the one to be dropped if it is aliased.
    found <- lm.wfit(x[kept, rev(seq_len(ncol(x))), drop = FALSE], y[kept], weights[kept])
    found$coefficients[[ncol(x)]]
  }
  full <- estimate(integer())
  flips <- function(size) any(combn(length(units), size, estimate) * full < 0, na.rm = TRUE)
  Position(flips, seq_len(most), nomatch = most + 1L)
}

small_problem <- function(formula, n = 14L) {
  data <- data.frame(
    a = rt(n, 3),
    b = rnorm(n),
    arm = rep_len(0:1, n),
    pair = (seq_len(n) + 1L) %/% 2L
  )
  data$f <- factor(sample(c(1:4, sample(4L, n - 4L, TRUE))))
  data$w <- if (runif(1L) < 0.4) c(rexp(n - 1L), sample(0:1, 1L)) else 1
  data$y <- runif(1L) * (data$a + 2 * data$arm) + rt(n, 4)
  do.call(lm, list(formula, data, weights = data$w, x = TRUE, y = TRUE))
}

test_that("the lower bound, the optimum and the size are in that order", {
  skip_on_cran()
  withr::local_seed(41)
  formulas <- c(y ~ arm, y ~ a, y ~ a + b, y ~ a + f, y ~ arm + f, y ~ a + factor(pair), y ~ 0 + a)
  proved <- vapply(rep(formulas, 20L), FUN.VALUE = NA, function(formula) {
    fit <- small_problem(formula)
    term <- attr(terms(fit), "term.labels")[[1L]]
    by <- if (runif(1L) < 0.25) rep(1:7, each = 2L)
    x <- fit$x[, order(colnames(fit$x) != term), drop = FALSE]
    optimum <- exhaustive_flip(x, fit$y, fit$weights, rows_by(by %||% 1:14), 3L)
    # With little work allowed only single units are tried, so the rest is the bound's doing.
    answers <- lapply(c(2e10, if (is.null(by)) 1e4 else 2e3), function(work) {
      withr::with_options(
        list(fulcrum.max_work = work),
        smallest_reversal(fit, term, max_share = 1, by = by)
      )
    })
    for (found in answers) {
      expect_lte(min(found$lower_bound, 4L), optimum)
      expect_gte(min(found$size, 4L, na.rm = TRUE), optimum)
    }
    expect_identical(min(answers[[1L]]$size, 4L, na.rm = TRUE), optimum)
    if (optimum %in% 3:4) answers[[2L]]$lower_bound > 2L else NA
  })
  expect_gt(mean(proved, na.rm = TRUE), 0.3)
})

test_that("a binary treatment gets the exact optimum, with weights too", {
  withr::local_seed(42)
  data <- data.frame(arm = rbinom(2000L, 1L, 0.3), w = rexp(2000L))
  data$y <- 0.6 * data$arm + rt(2000L, 3)
  # Each arm loses its most extreme rows, and only the split between the arms is open.
  means <- function(y) c(mean(y), (sum(y) - cumsum(y)[1:200]) / (length(y) - 1:200))
  treated <- means(sort(data$y[data$arm == 1], decreasing = TRUE))
  controls <- means(sort(data$y[data$arm == 0]))
  optimum <- min(outer(0:200, 0:200, `+`)[outer(treated, controls, `<`)])
  for (formula in c(y ~ arm, y ~ ordered(arm))) {
    found <- smallest_reversal(lm(formula, data), names(coef(lm(formula, data)))[[2L]])
    expect_identical(c(found$lower_bound, found$size), rep(optimum, 2L))
  }
  expect_match(printed(found), "This combination is the smallest")
  none <- smallest_reversal(lm(y ~ arm, data), "arm", max_share = (optimum - 1) / 2000)
  expect_identical(
    values_of(none)[c("found", "lower_bound")],
    list(found = FALSE, lower_bound = optimum)
  )
  weighted <- smallest_reversal(glm(y ~ arm, gaussian, data, weights = w), "arm")
  expect_identical(weighted$lower_bound, weighted$size)
  expect_lt(
    coef(lm(y ~ arm, data[-as.integer(members_of(weighted)[[1L]]), ], weights = w))[[2L]],
    0
  )
})

test_that("the bound reaches past the size of a factor's levels, however they are coded", {
  skip_on_cran()
  withr::local_seed(43)
  data <- data.frame(x = rnorm(400L), f = gl(80L, 5L), rare = factor(c(1, 1, rep(0, 397L), 2)))
  data$y <- 0.7 * data$x + rnorm(80L)[data$f] + rnorm(400L)
  dummies <- unname(model.matrix(~f, data)[, -1L])
  found <- smallest_reversal(lm(y ~ x + f, data), "x", max_share = 0.5)
  expect_gt(found$lower_bound, 12L)
  expect_match(printed(found), paste("may exist.*none has fewer than", found$lower_bound))
  expect_false(grepl("smallest", printed(found)))
  by_hand <- smallest_reversal(lm(y ~ x + dummies, data), "x", max_share = 0.5)
  expect_identical(by_hand$lower_bound, found$lower_bound)
  expect_gt(smallest_reversal(lm(y ~ x + rare, data), "x", max_share = 0.5)$lower_bound, 12L)
  expect_gt(smallest_reversal(lm(y ~ x + f, data), "x", max_share = 0.5, by = ~f)$lower_bound, 8L)
})

test_that("a bound stays true in a badly scaled design", {
  withr::local_seed(44)
  data <- data.frame(x = rnorm(200L), year = rep(2001:2020, 10L))
  data$y <- 0.4 * data$x + rnorm(200L)
  plain <- smallest_reversal(lm(y ~ x + poly(year, 2), data), "x", max_share = 0.5)
  scaled <- lm(I(y + 1e7) ~ I(1e-8 * x) + year + I(year^2), data)
  found <- smallest_reversal(scaled, "I(1e-08 * x)", max_share = 0.5)
  expect_identical(found$members, plain$members)
  expect_true(found$lower_bound %in% (plain$lower_bound - 0:1))
})

test_that("other models prove what trying every set shows", {
  data <- transform(mtcars[1:18, ], a = wt)
  z <- function(gone) coef(summary(glm(carb ~ a, poisson, data[setdiff(1:18, gone), ])))["a", 3L]
  crosses <- function(size) {
    any((abs(combn(18L, size, z)) > qnorm(0.975)) != (abs(z(NULL)) > qnorm(0.975)))
  }
  optimum <- Position(crosses, 1:4)
  found <- smallest_reversal(glm(carb ~ a, poisson, data), "a", "significance", max_share = 0.5)
  expect_identical(c(found$lower_bound, found$size), rep(optimum, 2L))
  expect_gt(optimum, 1L)
})

test_that("a bound that would cost too much is NA, with the reason", {
  fit <- lm(mpg ~ wt + hp + factor(cyl), mtcars)
  flip <- function(...) {
    withr::with_options(list(...), smallest_reversal(fit, "wt", max_share = 0.9))
  }
  usual <- flip()
  hurried <- flip(fulcrum.max_work = 1)
  expect_identical(
    values_of(hurried)[c("size", "lower_bound")],
    list(size = usual$size, lower_bound = NA_integer_)
  )
  expect_match(printed(hurried), "no lower bound, since going further would take too much time")
  cramped <- flip(fulcrum.max_bytes = 2000, fulcrum.max_work = 1)
  expect_identical(cramped$lower_bound, NA_integer_)
  expect_match(glance(cramped)$reason, "too much memory")
  expect_identical(getOption("fulcrum.max_work"), NULL)
})
