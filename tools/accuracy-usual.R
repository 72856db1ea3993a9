# How often `smallest_reversal(nsim = )` calls a size unusual. The number of runs is the argument.
library(fulcrum)
library(survival)

runs <- as.integer(c(commandArgs(trailingOnly = TRUE), 1000L)[[1L]])

# The true t statistic is about 3. Three planted outliers make it so where there is no effect.
drawn <- function(n = 300L, effect = 3, clusters = 30L) {
  data <- data.frame(x = rnorm(n), z = rnorm(n), g = rep_len(seq_len(clusters), n))
  data$index <- effect * data$x / sqrt(n) + 0.3 * data$z
  data
}

with_outliers <- function(data) {
  data[1:3, c("x", "y")] <- list(c(3, 3.5, -3), c(5, 5, -5))
  data
}

normal <- function(...) transform(drawn(...), y = index + rnorm(length(x)))

dependent <- function() {
  data <- drawn(600L, 5, 40L)
  shift <- rnorm(40L)[data$g]
  data$x <- data$x + shift
  cbind(data, y = data$index + 0.2 * shift + 0.7 * rnorm(40L)[data$g] + rnorm(600L))
}

matched <- function() {
  data <- drawn(600L, 7, 150L)
  time <- rexp(600L, exp(data$index))
  cbind(data, y = as.integer(time == ave(time, data$g, FUN = min)))
}

linear <- function(data) lm(y ~ x + z, data)

cases <- list(
  "least squares" = function() list(linear(normal())),
  "least squares, the sign" = function() list(linear(normal()), change = "sign"),
  "least squares, HC1" = function() list(linear(normal()), vcov = "HC1"),
  "dependent clusters, by row" = function() {
    data <- dependent()
    list(linear(data), vcov = ~g, data = data)
  },
  "dependent clusters, by cluster" = function() {
    data <- dependent()
    list(linear(data), vcov = ~g, by = ~g, data = data)
  },
  logistic = function() {
    list(glm(rbinom(300L, 1L, plogis(index)) ~ x + z, binomial, drawn(effect = 6)))
  },
  Poisson = function() list(glm(rpois(300L, exp(index)) ~ x + z, poisson, drawn())),
  "matched, 1 to 3" = function() list(clogit(y ~ x + z + strata(g), matched(), model = TRUE)),
  "three planted outliers" = function() list(linear(with_outliers(normal(effect = 0))))
)

set.seed(5)
cat("| data | runs | called unusual at 5% |\n|---|---|---|\n")
for (name in names(cases)) {
  p_values <- replicate(runs, {
    given <- cases[[name]]()
    given$change <- c(given$change, "significance")[[1L]]
    settings <- list(term = "x", max_share = 0.5, nsim = 39L, seed = sample(1e6, 1L))
    found <- do.call(smallest_reversal, c(given, settings))
    # Outliers count where they make a result.
    if (!grepl("outliers", name) || found$full_p_value < 0.05) found$unusual_p else NA
  })
  cat(
    "|",
    name,
    "|",
    sum(!is.na(p_values)),
    "|",
    round(mean(p_values <= 0.05, na.rm = TRUE), 3L),
    "|\n"
  )
}
