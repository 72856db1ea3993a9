# Equations that are not a likelihood's, against refits and sandwiches written out here.

# The root of the column sums of `terms`, by Newton's method, and its sandwich by `clusters`.
solve_stack <- function(terms, start, weights, clusters = seq_along(weights)) {
  score <- function(b) colSums(terms(b, weights))
  jacobian <- function(b) {
    difference <- function(j) {
      step <- replace(0 * b, j, 1e-6 * max(abs(b[[j]]), 0.01))
      (score(b - step) - score(b + step)) / (2 * step[[j]])
    }
    vapply(seq_along(b), difference, b)
  }
  estimate <- start
  for (round in 1:12) {
    estimate <- estimate + solve(jacobian(estimate), score(estimate))
  }
  bread <- solve(jacobian(estimate))
  covariance <- bread %*% crossprod(rowsum(terms(estimate, weights), clusters)) %*% t(bread)
  step <- solve(jacobian(start), score(start))
  list(estimate = estimate, std_error = sqrt(diag(covariance)), step = step)
}

instrumented <- function(x, z, y = mtcars$mpg) {
  list(
    terms = function(b, w) z * w * drop(y - x %*% b),
    estimate = drop(solve(crossprod(z, x), crossprod(z, y)))
  )
}

cars <- instrumented(model.matrix(~ wt + am, mtcars), model.matrix(~ I(-disp) + am, mtcars))

# A logistic propensity of manual gears, and the weighted mean and difference of the outcome.
weighting <- local({
  x <- cbind(1, mtcars$qsec)
  terms <- function(b, w) {
    chance <- plogis(drop(x %*% b[1:2]))
    residual <- (mtcars$mpg - b[[3L]] - b[[4L]] * mtcars$am) / abs(1 - mtcars$am - chance)
    w * cbind(x * (mtcars$am - chance), residual, residual * mtcars$am)
  }
  start <- c(a = 0, qsec = 0, mean = 17, effect = 7)
  list(terms = terms, estimate = solve_stack(terms, start, rep(1, 32L))$estimate)
})

sums_of <- function(stack) function(b, w) colSums(stack$terms(b, w))

equations_of <- function(stack, score = stack$terms, ...) {
  new_equations(stack$estimate, score, data = mtcars, ...)
}

refits_of <- function(stack, groups = 1:32, ...) {
  without <- function(group) solve_stack(stack$terms, stack$estimate, 1 * (groups != group), ...)
  refits <- lapply(unique(groups), without)
  function(field) t(vapply(refits, `[[`, stack$estimate, field))
}

test_that("one step, exact deletion and the sandwich are those of refits", {
  for (stack in list(cars, weighting)) {
    refits <- refits_of(stack)
    for (model in list(equations_of(stack), equations_of(stack, sums_of(stack)))) {
      for (method in c("scoring", "newton")) {
        expect_close(dfbeta(obs_influence(model, method)), -refits("step"), 1e-6)
      }
      changes <- t(stack$estimate - t(refits("estimate")))
      expect_close(dfbeta(obs_influence(model, "exact")), changes, 1e-6)
      last <- length(stack$estimate)
      found <- leave_out(model, names(stack$estimate)[[last]])
      expect_close(found$std_error, refits("std_error")[, last], 1e-6)
    }
  }
})

test_that("groups are deleted and the sandwich is clustered", {
  refits <- refits_of(cars, mtcars$carb, clusters = mtcars$carb)
  found <- leave_out(equations_of(cars), "wt", by = ~carb, vcov = ~carb)
  expect_close(found$estimate, refits("estimate")[, "wt"], 1e-7)
  expect_close(found$std_error, refits("std_error")[, "wt"] * sqrt(5 / 4), 1e-6)
})

test_that("influence is in robust standard errors, however the equations are written", {
  mixing <- matrix(c(0, 0, -1e3, 1e-3, 0, 2, 5, -1, 0), 3L)
  table <- obs_influence(equations_of(cars), "exact")
  mixed <- obs_influence(equations_of(cars, function(b, w) cars$terms(b, w) %*% mixing), "exact")
  expect_close(mixed[c("leverage", "influence")], table[c("leverage", "influence")], 1e-5)
  x <- model.matrix(~ wt + am, mtcars)
  z <- model.matrix(~ I(-disp) + am, mtcars)
  scaled <- dfbeta(table) %*% crossprod(x, z)
  squares <- rowSums(scaled %*% solve(crossprod(cars$terms(cars$estimate, 1))) * scaled)
  expect_close(table$influence, sqrt(squares), 1e-6)
  given <- equations_of(cars, information = function(b, w) crossprod(z * w, x))
  expect_close(obs_influence(given, "exact")$influence, table$influence, 1e-6)
})

test_that("instruments whose derivative is symmetric only by chance get the sandwich", {
  centred <- instrumented(cbind(a = 1, x = scale(mtcars$wt)[, 1L]), cbind(1, scale(mtcars$disp)))
  assigned <- rep(0:1, 16L)
  trial <- function(crossing) {
    treated <- replace(assigned, crossing, 1 - assigned[crossing])
    instrumented(cbind(a = 1, x = treated), cbind(1, assigned))
  }
  for (stack in c(list(centred), lapply(list(1:2, 2:3, 1:6, c(3L, 6L)), trial))) {
    found <- leave_out(equations_of(stack, sums_of(stack)), "x", rows = rownames(mtcars)[1:2])
    expect_close(found$std_error, refits_of(stack)("std_error")[1:2, "x"], 1e-6)
  }
})

test_that("a lone mean gets the sandwich from its terms, and a warning from their sum", {
  stack <- instrumented(cbind(mean = rep(1, 32L)), cbind(rep(1, 32L)))
  found <- leave_out(equations_of(stack), "mean")
  expect_close(found$std_error, c(refits_of(stack)("std_error")), 1e-6)
  warned(equations_of(stack, sums_of(stack)), "dispersion", "times as large")
  expect_silent(equations_of(stack, sums_of(stack), dispersion = var(mtcars$mpg)))
})

test_that("a coefficient may be a function of the others", {
  means <- colMeans(mtcars[c("mpg", "wt")])
  stack <- list(
    terms = function(b, w) w * cbind(mtcars$mpg - b[1L], mtcars$wt - b[2L], b[1L] - b[3L] * b[2L]),
    estimate = c(means, ratio = means[[1L]] / means[[2L]])
  )
  found <- leave_out(equations_of(stack), "ratio")
  expect_close(found$estimate, refits_of(stack)("estimate")[, "ratio"], 1e-8)
  expect_close(found$std_error, refits_of(stack)("std_error")[, "ratio"], 1e-6)
})

test_that("a row with a coefficient of its own takes only that along", {
  x <- model.matrix(~wt, mtcars)
  z <- model.matrix(~disp, mtcars)
  for (row in 1:6) {
    own <- 1 * (1:32 == row)
    model <- equations_of(instrumented(cbind(x, own), cbind(z, own)))
    rest <- instrumented(x[-row, ], z[-row, ], mtcars$mpg[-row])
    for (method in c("scoring", "exact")) {
      found <- obs_influence(model, method)
      wanted <- obs_influence(new_equations(rest$estimate, rest$terms, 31L), method)
      expect_identical(as.character(found$status), ifelse(own == 1, "not_identified", "ok"))
      expect_close(found$influence[-row], wanted$influence, 1e-5)
      expect_identical(unname(is.na(dfbeta(found)[row, ])), c(FALSE, FALSE, TRUE))
    }
  }
})

test_that("an information that is not the derivative is not used", {
  x <- model.matrix(~ wt + am, mtcars)
  z <- model.matrix(~ I(-disp) + am, mtcars)
  slips <- list(function(b, w) crossprod(x * w, z), function(b, w) 1.02 * crossprod(z * w, x))
  for (slip in slips) {
    model <- warned(equations_of(cars, information = slip), "information", "not used")
    found <- warned(leave_out(model, "wt"), "information")
    expect_close(found$std_error, refits_of(cars)("std_error")[, "wt"], 1e-6)
  }
})

test_that("a coefficient whose rows have gone is lost on its own", {
  table <- set_influence(equations_of(cars), ~am, method = "exact")
  rest <- mtcars[mtcars$am == 0, ]
  slope <- cov(rest$disp, rest$mpg) / cov(rest$disp, rest$wt)
  expect_identical(as.character(table$status), rep("not_identified", 2L))
  expect_close(dfbeta(table)["1", "wt"], cars$estimate[["wt"]] - slope, 1e-6)
  expect_true(is.na(dfbeta(table)["1", "am"]))
})

test_that("a reversal is one that a refit confirms", {
  found <- smallest_reversal(equations_of(cars), "am", "sign")
  gone <- rownames(mtcars) %in% members_of(found)[[1L]]
  refit <- solve_stack(cars$terms, cars$estimate, 1 - gone)
  expect_lt(refit$estimate[["am"]] * cars$estimate[["am"]], 0)
  given <- equations_of(cars, vcov = diag(3L))
  expect_identical(warned(smallest_reversal(given, "am", "sign"), "data_missing")$size, found$size)
})

test_that("what has no meaning for them is refused", {
  model <- equations_of(cars)
  expect_refusal(leave_out(model, "wt", vcov = "model"), "undefined", "no model-based variance")
  warned(equations_of(cars, dispersion = 2), "dispersion", "not used")
  unweighted <- function(b, w) cbind(cars$terms(b, w)[, 1:2], cars$terms(b, 1)[, 3L])
  warned(equations_of(cars, unweighted), "weights", "equation 3")
  repeated <- function(b, w) cars$terms(b, w)[, c(1L, 2L, 2L)]
  expect_error(equations_of(cars, repeated), class = "fulcrum_error_singular")
})
