# Measures the rates in docs/accuracy.md, with fulcrum installed. Takes about ten minutes.
library(fulcrum)
library(survival)

show <- function(...) cat("|", paste(..., sep = " | "), "|\n")

matched_study <- function(sets) {
  data <- data.frame(
    set = rep(seq_len(sets), each = 4L),
    a = rt(4L * sets, 4),
    b = rnorm(4L * sets)
  )
  utility <- 0.5 * data$a - log(rexp(4L * sets))
  data$case <- as.integer(utility == ave(utility, data$set, FUN = max))
  clogit_rr(case ~ a + b + strata(set), data, "multiplicative")
}

# Each draws a data set of about n units from a true model, and fits it.
draw_glm <- function(family, response, weights = 1) {
  function(n) {
    data <- data.frame(a = rt(n, 4), b = rnorm(n), w = weights)
    data$y <- response(0.5 * data$a)
    glm(y ~ a + b, family, data, weights = data$w)
  }
}
models <- list(
  normal = draw_glm(gaussian, function(eta) rnorm(length(eta), eta)),
  Poisson = draw_glm(poisson, function(eta) rpois(length(eta), exp(1 + eta / 2))),
  "binomial, 8 trials" = draw_glm(
    binomial,
    function(eta) rbinom(length(eta), 8L, plogis(eta)) / 8,
    8
  ),
  binary = draw_glm(binomial, function(eta) rbinom(length(eta), 1L, plogis(eta))),
  "sparse binary" = draw_glm(binomial, function(eta) rbinom(length(eta), 1L, plogis(2 * eta - 3))),
  matched = matched_study
)

# NA where the fit itself has no estimate.
unless_separated <- function(code) {
  tryCatch(suppressWarnings(code), fulcrum_error = function(error) NA)
}

set.seed(1)
cat("Heuristic search: problems in which it found the exhaustive optimum\n")
for (name in setdiff(names(models), "sparse binary")) {
  found <- vapply(
    rep(2:4, 40L),
    function(size) {
      unless_separated({
        fit <- models[[name]](c(80L, 40L, 24L)[[size - 1L]])
        best <- function(search) influential_sets(fit, size, 1, search = search)$influence
        best("heuristic") >= best("exhaustive") * (1 - 1e-5)
      })
    },
    NA
  )
  show(name, paste(sum(found, na.rm = TRUE), "of", sum(!is.na(found))))
}

# The estimate of `a` and its p-value without some units, by a real refit.
line_without <- function(problem, gone) {
  fit <- suppressWarnings(problem$fitter(problem$data[!problem$unit %in% gone, ]))
  line <- coef(summary(fit))["a", ]
  c(line[[1L]], line[[length(line)]])
}

greedy_size <- function(problem, change, most) {
  full <- line_without(problem, NULL)
  gap <- function(gone) {
    line <- line_without(problem, gone)
    if (change == "sign") {
      sign(full[[1L]]) * line[[1L]]
    } else {
      sign(full[[2L]] - 0.05) * (line[[2L]] - 0.05)
    }
  }
  gone <- integer()
  for (size in seq_len(most)) {
    left <- setdiff(problem$unit, gone)
    gaps <- vapply(left, function(unit) gap(c(gone, unit)), 1)
    gone <- c(gone, left[[which.min(gaps)]])
    if (min(gaps) < 0) {
      return(size)
    }
  }
  Inf
}

reversal_problem <- function(name, n) {
  rows <- if (name == "matched") 4L * n else n
  data <- data.frame(a = rt(rows, 4), b = rnorm(rows), set = rep(seq_len(n), each = rows / n))
  index <- 0.3 * data$a + 0.3 * data$b
  data$time <- rexp(rows, exp(index))
  data$y <- switch(
    name,
    normal = rnorm(rows, index),
    matched = as.integer(data$time == ave(data$time, data$set, FUN = min)),
    rbinom(rows, 1L, plogis(index))
  )
  fitter <- switch(
    name,
    normal = function(data) lm(y ~ a + b, data),
    binary = function(data) glm(y ~ a + b, binomial, data),
    matched = function(data) clogit(y ~ a + b + strata(set), data, model = TRUE),
    Cox = function(data) coxph(Surv(time) ~ a + b, data, model = TRUE)
  )
  list(data = data, unit = data$set, fitter = fitter)
}

set.seed(3)
cat("\nSmallest reversal against greedy search by refits: smaller, equal, larger\n")
for (name in c("normal", "binary", "matched", "Cox")) {
  signs <- vapply(rep(c("sign", "significance"), 20L), FUN.VALUE = 1, function(change) {
    problem <- reversal_problem(name, 80L)
    size <- smallest_reversal(problem$fitter(problem$data), "a", change, max_share = 0.25)$size
    sign(min(size, 21, na.rm = TRUE) - min(greedy_size(problem, change, 20L), 21))
  })
  show(name, paste(tabulate(signs + 2, 3L), collapse = " | "))
}

# The size of the smallest set that flips the last coefficient, by trying all of up to 5 rows.
exhaustive_size <- function(x, y) {
  estimate <- function(gone) {
    found <- .lm.fit(x[setdiff(seq_along(y), gone), ], y[setdiff(seq_along(y), gone)])
    position <- match(ncol(x), found$pivot)
    if (position <= found$rank) found$coefficients[[position]] else NA
  }
  full <- estimate(NULL)
  Position(function(size) any(combn(length(y), size, estimate) * full < 0, na.rm = TRUE), 1:5)
}

set.seed(4)
cat("\nSmallest reversal against every set: problems, out of order, size optimal, bound optimal\n")
for (formula in c(y ~ arm, y ~ a, y ~ b + a, y ~ f + a, y ~ f + arm)) {
  sizes <- replicate(200L, {
    data <- data.frame(a = rt(18L, 4), b = rnorm(18L), arm = 0:1, f = gl(6L, 3L))
    data$y <- runif(1L, 0, 0.6) * (data$a + 2 * data$arm) + rt(18L, 4)
    fit <- lm(formula, data)
    # With so little work allowed, no sets are tried in full beyond the single rows.
    old <- options(fulcrum.max_work = 1e4)
    found <- smallest_reversal(fit, rev(names(coef(fit)))[[1L]], max_share = 1)
    options(old)
    c(found$lower_bound, exhaustive_size(model.matrix(fit), data$y), found$size)
  })
  sizes <- sizes[, !is.na(sizes[2L, ])]
  show(
    deparse(formula),
    ncol(sizes),
    sum(sizes[1L, ] > sizes[2L, ] | sizes[2L, ] > sizes[3L, ], na.rm = TRUE),
    sum(sizes[3L, ] == sizes[2L, ], na.rm = TRUE),
    sum(sizes[1L, ] == sizes[2L, ])
  )
}

set.seed(2)
cat("\nEnvelope: share of data sets with an adjusted p-value of at most 0.05\n")
for (name in names(models)) {
  outcomes <- replicate(
    2000L,
    rep_len(
      unless_separated({
        d <- influence_envelope(models[[name]](50L), nsim = 99)
        c(min(d$p_value, na.rm = TRUE) <= 0.05, glance(d)$failed / 99)
      }),
      2L
    )
  )
  rates <- rowMeans(outcomes, na.rm = TRUE)
  show(
    name,
    sum(!is.na(outcomes[1L, ])),
    sprintf("%.3f", rates[[1L]]),
    sprintf("%.3f", rates[[2L]])
  )
}

cat("\nCox model on lung: mean error against exact deletion, in standard errors\n")
fit <- coxph(Surv(time, status) ~ age + sex + ph.ecog, lung)
exact <- dfbeta(obs_influence(fit, "exact"))
error <- function(changes) signif(mean(abs(t(changes - exact) / sqrt(diag(vcov(fit))))), 2L)
show("scoring", error(dfbeta(obs_influence(fit))))
show("survival's dfbeta", error(residuals(fit, "dfbeta")))
