# Panels, as a list for bench.R. Each is timed beside fixest, which gets both cores.

local({
  # 100,000 people with 10 of 50 years each, in 1,000 clusters.
  people <- function() {
    set.seed(1)
    id <- rep(1:100000, each = 10L)
    year <- (sample(50L, 1e5, TRUE)[id] + rep(1:10, 1e5)) %% 50L
    data <- data.frame(id, year, cluster = id %% 1000L)
    data[c("x", "v", "z")] <- list(rnorm(1e6), rnorm(1e6), rnorm(1e6))
    data$x <- data$x + data$z
    data$y <- 0.1 * data$x + rnorm(1e5)[id] + year / 50 + rnorm(1e6)
    data
  }

  # The flows between 100 countries in 10 years, of which about a third are 0.
  flows <- function() {
    set.seed(1)
    data <- subset(expand.grid(from = 1:100, to = 1:100, year = 1:10), from != to)
    size <- rnorm(100L)
    pair <- data$from + 100L * (data$to - 1L)
    data$distance <- rnorm(1e4)[pair]
    data$treaty <- as.integer(data$year > sample(40L, 1e4, TRUE)[pair])
    index <- 1 + size[data$from] + size[data$to] - 0.8 * data$distance + 0.3 * data$treaty
    data$flow <- rnbinom(nrow(data), 2, mu = exp(index))
    data
  }

  # 10,000 workers for 5 years in 1,500 firms. Each year a fifth of them move.
  workers <- function() {
    set.seed(1)
    worker <- rep(1:10000, each = 5L)
    job <- cumsum(!duplicated(worker) | runif(5e4) < 0.2)
    data <- data.frame(worker, firm = sample(1500L, max(job), TRUE)[job], x = rnorm(5e4))
    data$y <- 0.1 * data$x + rnorm(1e4)[worker] + rnorm(1500L)[data$firm] + rnorm(5e4)
    data
  }

  # 180 countries in 22 years, with an effect that about 100 rows hold up.
  countries <- function() {
    set.seed(1)
    data <- data.frame(expand.grid(country = 1:180, year = 1:22), x = rnorm(3960L))
    data$y <- 0.13 * data$x + rnorm(180L)[data$country] + rnorm(3960L)
    data
  }

  # A loop would call `fitter` for each of the `units`. The `target` is the most `fits` or
  # `seconds`, or the least "times faster" than that loop.
  panel <- function(data, fitter, ours, units = NULL, target = NULL) {
    quietly <- function(data) suppressMessages(fitter(data))
    list(data = data, fitter = quietly, ours = ours, units = units, target = target)
  }

  two_way <- function(data) fixest::feols(y ~ x + v | id + year, data, ~cluster)
  gravity <- function(data) {
    fixest::fepois(flow ~ treaty + distance | from^year + to^year, data, ~ from^to)
  }
  list(
    "1,000,000 rows, 100,000 by 50 effects; 1,000 clusters" = panel(
      people,
      two_way,
      function(fit) leave_out(fit, "x"),
      1000,
      c(fits = 10)
    ),
    "the same; every row" = panel(
      people,
      two_way,
      function(fit) leave_out(fit, "x", "row"),
      1e6,
      c(fits = 40)
    ),
    "the same with an instrument; 1,000 clusters" = panel(
      people,
      function(data) fixest::feols(y ~ v | id + year | x ~ z, data, ~cluster),
      function(fit) leave_out(fit, "fit_x"),
      1000
    ),
    "gravity, 99,000 rows, 1,000 by 1,000 effects; 100 exporters" = panel(
      flows,
      gravity,
      function(fit) leave_out(fit, "treaty", ~from),
      100,
      c("times faster" = 5)
    ),
    "leverages; 50,000 rows, 10,000 workers in 1,500 firms" = panel(
      workers,
      function(data) fixest::feols(y ~ x | worker + firm, data),
      obs_influence,
      target = c(seconds = 5)
    ),
    "a reversal by rows; 180 countries by 22 years" = panel(
      countries,
      function(data) fixest::feols(y ~ x | country + year, data, ~country),
      function(fit) smallest_reversal(fit, "x", by = "row"),
      target = c(seconds = 5)
    )
  )
})
