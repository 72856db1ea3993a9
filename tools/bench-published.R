# The analyses that people publish, as a list for bench.R.

# Nine covariates and an outcome of each kind. Rows are grouped in units of this `size`.
published_data <- function(n, seed = 1, effect = 0.9, size = 4L, columns = 9L) {
  set.seed(seed)
  x <- matrix(rnorm(n * columns), n)
  index <- drop(x %*% rep(effect / sqrt(columns), columns))
  data <- as.data.frame(x)
  data$id <- seq_len(n)
  data$unit <- (data$id - 1L) %/% size + 1L
  data$clinic <- sample(100L, n, TRUE)
  data$firm <- sample(1000L, n, TRUE)
  data$weight <- runif(n, 0.5, 3)
  data$y <- index + rnorm(max(data$unit), 0, 0.7)[data$unit] + rnorm(n)
  data$event <- rbinom(n, 1L, plogis(index - 1))
  data$time <- rexp(n, exp(index))
  data$died <- rbinom(n, 1L, 0.7)
  data$grade <- cut(index + rlogis(n), qlogis(0:6 / 6), letters[1:6])
  data
}

on_columns <- function(response, ..., columns = 9L) {
  reformulate(c(paste0("V", seq_len(columns)), ...), response, env = parent.frame())
}

# A `fitter` of data with `n` rows, what `ours` is of its fit, and the column of its units.
# The `loop` finds the same for one refit. `...` goes to `published_data()`.
analysis <- function(
  fitter,
  most,
  n = 1e5,
  vcov = NULL,
  ours = function(fit, data) leave_out(fit, "V1", vcov = vcov, data = data),
  loop = function(fit, data) by_sandwich(fit, data, vcov),
  unit = "id",
  ...
) {
  data <- function(rows = n, seed = 1, effect = 0.9) published_data(rows, seed, effect, ...)
  list(fitter = fitter, most = most, n = n, ours = ours, loop = loop, unit = unit, data = data)
}

by_sandwich <- function(fit, data, vcov) {
  if (is.null(vcov)) {
    vcov(fit)
  } else if (is.character(vcov)) {
    sandwich::vcovHC(fit, vcov)
  } else {
    sandwich::vcovCL(fit, data[all.vars(vcov)])
  }
}

local({
  linear <- function(data) lm(on_columns("y"), data)
  logistic <- function(data) glm(on_columns("event"), binomial, data)
  surveyed <- function(data) {
    design <- survey::svydesign(~unit, strata = ~ I(unit %% 50L), weights = ~weight, data = data)
    survey::svyglm(on_columns("event"), design, family = quasibinomial)
  }
  mixed <- function(...) {
    function(data) suppressWarnings(lme4::lmer(on_columns("y", "(1 | unit)", ...), data))
  }
  exact <- function(fit, data) obs_influence(fit, "exact")
  changes <- function(fit, data) coef(fit)
  survival <- "Surv(time, died)"
  list(
    "`lm()`, HC0" = analysis(linear, 10, vcov = "HC0"),
    "`lm()`, HC1" = analysis(linear, 10, vcov = "HC1"),
    "`lm()`, HC2" = analysis(linear, 10, vcov = "HC2"),
    "`lm()`, HC3" = analysis(linear, 10, vcov = "HC3"),
    "`lm()`, 100 clusters" = analysis(linear, 15, vcov = ~clinic),
    "`lm()`, 100 by 1,000 clusters" = analysis(linear, 15, vcov = ~ clinic + firm),
    "logistic, HC0" = analysis(logistic, 3, vcov = "HC0"),
    "logistic, 100 clusters" = analysis(logistic, 3, vcov = ~clinic),
    "Cox, `cluster = id`" = analysis(function(data) {
      coxph(on_columns(survival), data, cluster = id)
    }, 6),
    "Cox, weights" = analysis(function(data) coxph(on_columns(survival), data, weight), 6),
    "`svyglm()`, 25,000 clusters in 50 strata" = analysis(surveyed, 3, unit = "unit"),
    "`lmer()`, 100,000 clusters of 7" = analysis(mixed(), 3, 7e5, unit = "unit", size = 7L),
    "`lmer()`, 200 levels; 1,000 clusters of 6" = analysis(
      mixed("factor(firm %% 200)", columns = 1L),
      10,
      6000,
      unit = "unit",
      size = 6L
    ),
    "Cox, 100 levels; n = 20,000" = analysis(function(data) {
      coxph(on_columns(survival, "factor(clinic)", columns = 5L), data)
    }, 10, 2e4),
    "exact; `multinom()`, 6 categories; n = 20,000" = analysis(function(data) {
      nnet::multinom(on_columns("grade", columns = 5L), data, trace = FALSE)
    }, 5, 2e4, ours = exact, loop = changes),
    "exact; logistic; p = 50" = analysis(function(data) {
      glm(on_columns("event", columns = 49L), binomial, data)
    }, 2, ours = exact, loop = changes, columns = 49L)
  )
})
