# References that do a whole analysis again without each unit.

# A row of `analysis(data)` for each of the `units` in a column, or else for each row by its name.
by_hand <- function(data, analysis, column = NULL, units = NULL) {
  values <- if (is.null(column)) rownames(data) else as.character(data[[column]])
  units <- as.character(units %||% unique(values))
  without <- function(unit) quiet(analysis(droplevels(data[values != unit, ])))
  do.call(rbind, sapply(units, without, simplify = FALSE))
}

# The lines of `x` for the units of a reference, whose columns are the estimate and its error.
expect_by_hand <- function(x, expected, tolerance = 1e-5) {
  lines <- x[match(rownames(expected), x[[1L]]), ]
  expect_lt(max(abs(lines$estimate - expected[, 1L]) / expected[, 2L]), tolerance)
  expect_lt(max(abs(lines$std_error / expected[, 2L] - 1)), 1e-4)
}

# The units that move an estimate most, and some others.
telling_units <- function(x, count = 6L) {
  ranked <- order(-abs(x$change))
  x[[1L]][ranked[unique(round(exp(seq(0, log(nrow(x) - 1), length.out = count))))]]
}

tightly <- stats::glm.control(1e-13, 100L)

# A confounded treatment, and an outcome of each kind.
confounded_study <- function(n, seed = 1L, strength = 0.6) {
  withr::local_seed(seed)
  d <- data.frame(x = rnorm(n), z = rbinom(n, 1L, 0.4), centre = factor(sample(8L, n, TRUE)))
  d$arm <- rbinom(n, 1L, plogis(strength * (d$x + d$z) - 0.5))
  index <- 0.4 * d$arm + 0.5 * d$x - 0.3 * d$z
  d$y <- index + rnorm(n)
  d$event <- rbinom(n, 1L, plogis(index - 0.5))
  d$count <- rpois(n, exp(index))
  d$time <- rexp(n, exp(index))
  d$died <- rbinom(n, 1L, 0.7)
  d
}

weights_of_kind <- function(chance, arm, kind) {
  switch(
    kind,
    everyone = arm / chance + (1 - arm) / (1 - chance),
    stabilized = arm * mean(arm) / chance + (1 - arm) * (1 - mean(arm)) / (1 - chance),
    treated = arm + (1 - arm) * chance / (1 - chance),
    untreated = arm * (1 - chance) / chance + 1 - arm,
    overlap = arm * (1 - chance) + (1 - arm) * chance
  )
}

# Both stages. `outcome` is a function of the data, which have the weights as `w`.
two_stages <- function(d, outcome, kind = "everyone", formula = arm ~ x + z, link = "logit") {
  environment(formula) <- environment()
  propensity <- quiet(glm(formula, binomial(link), d, control = tightly))
  d$w <- weights_of_kind(fitted(propensity), propensity$y, kind)
  list(propensity = propensity, fit = quiet(outcome(d)), data = d)
}

line_of <- function(fit, term, covariance = vcov(fit)) {
  c(coef(fit)[[term]], sqrt(covariance[term, term]))
}
