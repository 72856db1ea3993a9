# Formulas that the core evaluates itself, and those that it leaves to R.

spec_of <- function(expression, home = globalenv(), sizes = c(a = 1L, b = 1L)) {
  x <- seq(0.1, 1.5, length.out = 30L)
  list(
    expression = expression,
    sizes = sizes,
    home = home,
    variables = list(x = x, g = gl(2L, 15L))
  )
}

# Newton's steps use the first and second derivatives of the predictor.
newton_steps <- function(predictor, estimate, y) {
  model <- new_model(
    "formula",
    predictor = predictor,
    likelihood = least_squares_likelihood(y, NULL),
    coefficients = estimate
  )
  request <- list(measures = "fitted", dispersion = 1, terms = seq_along(estimate))
  call_unchecked(rust_influence, model, c(request, method_request("newton", 1e-6)))
}

test_that("every compiled function has the values and derivatives that R gives it", {
  unary <- c(names(expansions), core_operations[nchar(core_operations) > 1L], "-", "+")
  expressions <- c(
    lapply(unary, function(name) call("*", quote(a), call(name, quote(b * x + x^2 / 4)))),
    alist(a * x^b, (a + x)^(b * x), log(a + x, 2 + b), a / (b + x), ifelse(x > 1, a * x, b^x)),
    alist(SSmicmen(x, a, b), SSlogis(x, a, b, 0.3), SSfpl(x, 0, a, b, 0.3), SSasymp(x, a, 0, b)),
    alist(SSasympOff(x, a, b, 0), SSasympOrig(x, a, b), SSbiexp(x, a, b, 1, 2)),
    alist(SSfol(2, x, b, 2, a), SSgompertz(x, a, 2, b), SSweibull(x, a, 1, 0, b))
  )
  estimate <- c(a = 1.3, b = 0.4)
  for (expression in expressions) {
    spec <- spec_of(expression)
    compiled <- formula_predictor(spec, estimate, 30L)
    expect_identical(compiled$type, "formula")
    y <- evaluate_formula(spec, estimate, 30L) * (1 + 1e-3 * sin(1:30))
    in_r <- c(
      external_predictor(spec, estimate, c(TRUE, TRUE), 30L),
      parameter_fields(estimate, 1:2 > 0)
    )
    found <- lapply(list(compiled, in_r), newton_steps, estimate, y)
    expect_close(found[[1L]]$changes, found[[2L]]$changes, 1e-6)
  }
})

test_that("anything else goes through R, as does what is redefined or nested too deeply", {
  type <- function(...) formula_predictor(spec_of(...), c(a = 1.3, b = 0.4), 30L)$type
  expect_identical(type(quote(a * exp(b * x))), "formula")
  expect_identical(type(quote(a * exp(b * x)), list2env(list(exp = function(x) 2^x))), "external")
  expect_identical(type(quote(a * x + b), list2env(list(`+` = function(a, b) a - b))), "external")
  # A redefined function of the data alone is evaluated once, by R.
  expect_identical(type(quote(a * exp(x) + b), list2env(list(exp = function(x) 2^x))), "formula")
  others <- alist(a * gamma(b + x), a * pnorm(b * x, 1), ifelse(x > b, a, 0), a * cumsum(b^x))
  expect_identical(vapply(others, type, ""), rep("external", 4L))
  deep <- Reduce(function(inner, k) call("+", inner, quote(b * x / 500)), 1:500, quote(a))
  expect_identical(type(deep), "external")
})

test_that("a redefined function gives the fit's own answer", {
  exp <- function(x) 2^x
  fit <- nls(
    rate ~ top * (1 - exp(-k * conc)),
    treated,
    c(top = 200, k = 15),
    nls.control(tol = 1e-7)
  )
  mean <- function(b) b[[1L]] * (1 - 2^(-b[[2L]] * treated$conc))
  reference <- nonlinear_reference(coef(fit), mean, treated$rate)
  expect_brute_force(obs_influence(fit, "exact"), reference, 1:12, "exact")
})

test_that("large nonlinear fits take a measured series, and keep the tolerance", {
  skip_on_cran()
  withr::local_seed(1)
  d <- data.frame(x = rexp(1500L, 3), g = gl(2L, 750L))
  mean <- function(b) b[1:2][d$g] * d$x / (b[[3L]] + d$x)
  d$y <- mean(c(200, 160, 0.06)) + 10 * rt(1500L, 3)
  d$count <- rpois(1500L, mean(c(20, 16, 0.06)))
  start <- list(top = c(190, 170), k = 0.1)
  fit <- nls(y ~ top[g] * x / (k + x), d, start)
  expect_exact(fit, nonlinear_reference(coef(fit), mean, d$y))
  expect_gt(expect_as_tight(fit)[["series"]], 100)
  fit <- nonlinear_glm(
    count ~ top[g] * x / (k + x),
    poisson,
    d,
    start = list(top = c(19, 17), k = 0.1)
  )
  expect_exact(fit, nonlinear_reference(coef(fit), mean, d$count, family = poisson()))
  expect_gt(expect_as_tight(fit)[["series"]], 100)
})

test_that("a matrix among the linear columns is compiled", {
  skip_without("MASS")
  d <- as.list(MASS::muscle)
  d$strips <- model.matrix(~ Strip - 1, d)
  fit <- nls(Length ~ cbind(strips, r^Conc), d, list(r = 0.1), algorithm = "plinear")
  expect_identical(read_fit(fit)$predictor$type, "formula")
  mean <- function(b) drop(d$strips %*% b[2:22]) + b[[23L]] * b[[1L]]^d$Conc
  reference <- nonlinear_reference(coef(fit), mean, d$Length)
  expect_brute_force(obs_influence(fit, "exact", rows = 1:2), reference, 1:2, "exact")
})
