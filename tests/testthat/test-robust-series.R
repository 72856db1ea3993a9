# Robust standard errors by series, against sandwich's and survival's on real refits. The data are
# large enough for the series to serve, and hostile to it.

skip_on_cran()
skip_without("sandwich")

robust_study <- function(n = 6000L, draw = rnorm, intercept = -0.5) {
  d <- data.frame(a = draw(n), b = rnorm(n), id = (seq_len(n) + 2L) %/% 3L, w = runif(n, 0.5, 2))
  d$region <- sample(30L, n, TRUE)
  d$centre <- factor(sample(40L, n, TRUE))
  index <- 0.4 * pmax(pmin(d$a, 3), -3) + 0.3 * d$b + rnorm(30L, 0, 0.3)[d$region]
  d$y <- index + rnorm(n) * (1 + abs(d$b))
  d$event <- rbinom(n, 1L, plogis(index + intercept))
  d$time <- rexp(n, exp(index))
  d
}

tight <- glm.control(1e-13, 100L)
linear <- function(d) lm(y ~ a + b, d, weights = w)
logistic <- function(d) suppressWarnings(glm(event ~ a + b, binomial, d, control = tight))

# Deletes every row or group, and refits without those that move the first term's standard error
# most each way, and some others. At `most` this share may take a pass for it.
expect_robust <- function(fitter, d, vcov, most = 1, by = NULL, terms = "a") {
  unit <- if (is.null(by)) "row" else reformulate(by)
  x <- leave_out(fitter(d), terms, unit, vcov = vcov, data = d)
  units <- if (is.null(by)) as.list(rownames(d)) else names_by(d, by)
  first <- seq(1L, nrow(x), length(terms))
  ranks <- round(c(1, 2, length(units) * c(0.01, 0.2, 0.6, 0.99), length(units) - 1:0))
  chosen <- order(x$std_error[first])[ranks]
  lines <- as.data.frame(x)[c(outer(seq_along(terms) - 1L, first[chosen], `+`)), ]
  expect_lines(lines, refit_lines(fitter, d, units[chosen], terms, vcov))
  expect_lte(paths_of(x)[["variance_passes"]] / length(units), most)
}

test_that("every kind of robust variance of a linear model and a glm takes few passes", {
  withr::local_seed(1)
  d <- robust_study()
  for (fitter in list(linear, logistic)) {
    for (vcov in list("HC0", "HC1", "HC2", "HC3", ~id, ~region, ~ id + centre)) {
      expect_robust(fitter, d, vcov, 0.02, terms = c("a", "b"))
    }
    expect_robust(fitter, d, ~id, 0.02, by = "id")
    expect_robust(fitter, d, ~region, 0.2, by = "id")
  }
})

test_that("the tolerance holds with one huge cluster, and with two clusters", {
  withr::local_seed(2)
  d <- transform(robust_study(), huge = pmin(id, 100L), two = id %% 2L)
  for (fitter in list(linear, logistic)) {
    expect_robust(fitter, d, ~huge)
    expect_robust(fitter, d, ~two)
  }
})

test_that("it holds with leverage near 1, heavy tails, extreme weights and rare events", {
  withr::local_seed(3)
  studies <- list(
    transform(robust_study(), a = replace(a, 1L, 2000)),
    robust_study(draw = rcauchy),
    transform(robust_study(), w = exp(3 * rnorm(6000L))),
    robust_study(intercept = -5)
  )
  weighted <- function(d) glm(event ~ a + b, quasibinomial, d, weights = w, control = tight)
  for (d in studies) {
    for (vcov in list("HC0", "HC3", ~region)) {
      expect_robust(linear, d, vcov)
      expect_robust(weighted, d, vcov)
    }
  }
})

test_that("it holds beside a large factor, with levels of one and two rows", {
  withr::local_seed(4)
  d <- robust_study()
  d$centre <- factor(replace(as.integer(d$centre), 1:5, c(41L, 42L, 42L, 43L, 43L)))
  d$count <- rpois(nrow(d), exp(1 + d$a / 3))
  fitters <- list(
    function(d) lm(y ~ a + centre, d),
    function(d) glm(count + 1 ~ a + centre, poisson, d, control = tight)
  )
  for (fitter in fitters) {
    # sandwich warns of the row of leverage 1.
    suppressWarnings(expect_robust(fitter, d, "HC1"))
    expect_robust(fitter, d, ~region)
    expect_robust(fitter, droplevels(d[-(1:5), ]), "HC3", terms = c("a", "centre7"))
    # A row of leverage 1 leaves only its own term undefined. Few units take whole passes.
    errors <- function(...) leave_out(fitter(d), c("a", "centre41"), vcov = "HC3", ...)$std_error
    expect_equal(errors()[1:40], errors(rows = 1:20), tolerance = 1e-4)
  }
})

test_that("a function of the coefficients has the series too", {
  withr::local_seed(5)
  d <- robust_study()
  ratio <- list(ratio = ~ a / b)
  x <- leave_out(logistic(d), ratio, vcov = ~region, data = d)
  expect_lte(paths_of(x)[["variance_passes"]], 0.1 * nrow(d))
  for (row in c(1L, which.max(x$std_error), which.min(x$std_error))) {
    refit <- logistic(d[-row, ])
    gradient <- c(0, 1, -coef(refit)[["a"]] / coef(refit)[["b"]]) / coef(refit)[["b"]]
    variance <- gradient %*% sandwich::vcovCL(refit, d$region[-row]) %*% gradient
    expect_close(x$std_error[[row]], sqrt(variance), 1e-4)
  }
})

test_that("a Cox model's robust variance is its refit's, down to the last survivors", {
  withr::local_seed(6)
  d <- robust_study(18000L, intercept = 1)
  d$third <- d$region %% 3L
  d$entry <- ifelse(d$id %% 3L == 0L, d$time * runif(nrow(d)), 0)
  exact <- coxph.control(eps = 1e-11, timefix = FALSE)
  formulas <- list(
    Surv(time, event) ~ a + b,
    Surv(ceiling(200 * time), event) ~ a + b,
    Surv(entry, time, event) ~ a + b + strata(third)
  )
  for (formula in formulas) {
    fitter <- function(d) do.call(coxph, list(formula, d, d$w, cluster = d$id, control = exact))
    x <- leave_out(fitter(d), "a", "row", data = d)
    last <- order(-d$time)[c(1, 2, 10, 100, 300, 1000, 3000)]
    rows <- c(last, which.max(x$std_error), which.min(x$std_error))
    expect_lines(as.data.frame(x)[rows, ], refit_lines(fitter, d, as.list(rows), "a"))
    expect_lte(paths_of(x)[["variance_passes"]] / nrow(d), 0.25)
  }
})

test_that("a Cox model with a large factor has its refits' estimates and standard errors", {
  withr::local_seed(7)
  d <- robust_study(2400L, intercept = 1)
  d <- transform(d, year = 2000 + b, days = ceiling(99 * time))
  exact <- coxph.control(eps = 1e-11, timefix = FALSE)
  for (robust in c(FALSE, TRUE)) {
    fitter <- function(d) {
      coxph(Surv(days, event) ~ a + year + centre, d, robust = robust, control = exact)
    }
    expect_robust(fitter, d, NULL, terms = if (robust) "a" else c("a", "centre7"))
  }
})

test_that("a stratified survey has its refits' standard errors", {
  skip_without("survey")
  withr::local_seed(8)
  d <- transform(robust_study(), stratum = id %% 12L)
  design <- survey::svydesign(~id, strata = ~stratum, weights = ~w, data = d)
  fitter <- function(design) {
    survey::svyglm(event ~ a + b, design, family = quasibinomial, epsilon = 1e-13)
  }
  x <- leave_out(fitter(design), "a")
  expect_lte(paths_of(x)[["variance_passes"]], 0.05 * nrow(x))
  for (k in c(1L, which.max(x$std_error), which.min(x$std_error))) {
    expect_close(x$std_error[[k]], survey::SE(fitter(subset(design, id != k)))[["a"]], 1e-4)
  }
})

test_that("a cluster of weight 0 adds no degree of freedom", {
  d <- transform(mtcars, w = as.double(carb != 8))
  x <- leave_out(lm(mpg ~ wt, d, weights = w), vcov = ~carb, df = "clusters")
  expect_identical(x$df[d$carb %in% c(1, 6)], 4 - (d$carb[d$carb %in% c(1, 6)] == 6))
})

test_that("passes that would be too many are refused before any is taken", {
  withr::local_seed(9)
  d <- transform(robust_study(3000L), centre = gl(300L, 10L))
  fit <- lm(y ~ a + centre, d)
  withr::local_options(fulcrum.max_work = 3000^2 / 10)
  expect_refusal(leave_out(fit, "a", vcov = "HC3"), "too_large", "`by`")
  expect_identical(nrow(leave_out(linear(d), "a", vcov = "HC3")), 3000L)
  # The same number of rows is more work in a wider design.
  withr::local_options(fulcrum.max_work = 3000 * 90 * 3)
  expect_identical(nrow(leave_out(linear(d), "a", vcov = "HC3", rows = 1:90)), 90L)
  expect_refusal(leave_out(fit, "a", vcov = "HC3", rows = 1:90), "too_large")
})
