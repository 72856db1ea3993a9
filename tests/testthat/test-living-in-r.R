# R's interrupts and limits reach the user's handlers, and leave nothing behind.

# Defines `work()`, which takes hours unless it is stopped or given a few rows.
endless_work <- quote({
  options(fulcrum.max_work = Inf)
  n <- 500000L
  data <- data.frame(time = cos(seq_len(n)) + 2, x = sin(seq_len(n)^2))
  fit <- survival::coxph(survival::Surv(time) ~ x, data, x = TRUE)
  work <- function(rows = NULL, ...) fulcrum::obs_influence(fit, "newton", rows, ...)$influence
  threads <- function() length(list.files("/proc/self/task"))
})

test_that("an interrupt or a time limit stops the workers and leaves R usable", {
  skip_on_cran()
  skip_on_os("windows")
  seen <- in_new_process(bquote({
    .(endless_work)
    idle <- threads()
    before <- list(work(1:2), idle)
    # The progress bar is drawn only while the workers run, so the trouble cannot come too early.
    once_working <- function(trouble) {
      waiting <- TRUE
      line <- function(...) {
        if (waiting) {
          trouble()
        }
        waiting <<- FALSE
        ""
      }
      utils::assignInNamespace("progress_line", line, "fulcrum")
      sink(file(nullfile(), "w"), type = "message")
      on.exit(sink(type = "message"))
      tryCatch(work(progress = TRUE), condition = identity)
    }
    interrupt <- once_working(function() tools::pskill(Sys.getpid(), tools::SIGINT))
    limit <- once_working(function() setTimeLimit(elapsed = 0.5, transient = TRUE))
    after <- work(1:2)
    # The system can list a thread for a moment after it has ended.
    for (wait in seq_len(50L)) {
      if (threads() > before[[2L]]) Sys.sleep(0.1)
    }
    list(interrupt = interrupt, limit = limit, before = before, after = list(after, threads()))
  }))
  expect_s3_class(seen$interrupt, "interrupt")
  expect_s3_class(seen$limit, c("simpleError", "error", "condition"), exact = TRUE)
  expect_true(is_limit_error(seen$limit))
  expect_identical(seen$after, seen$before)
})

test_that("a time limit inside a model's own function is not taken for an invalid point", {
  armed <- FALSE
  shape <- function(x, k) {
    if (armed && (calls <<- calls + 1L) == fatal) {
      setTimeLimit(elapsed = 0.01, transient = TRUE)
      repeat {
        NULL
      }
    }
    x / (k + x)
  }
  fit <- nls(rate ~ top * shape(conc, k), treated, c(top = 200, k = 0.05))
  armed <- TRUE
  for (fatal in c(1L, 5L, 200L)) {
    calls <- 0L
    error <- tryCatch(obs_influence(fit, "exact"), error = identity)
    expect_s3_class(error, "simpleError")
    expect_true(is_limit_error(error))
  }
})

test_that("running out of memory for a result is R's error, and frees the fit", {
  seen <- in_new_process(quote({
    freed <- FALSE
    attempt <- function() {
      marker <- new.env()
      reg.finalizer(marker, function(marker) freed <<- TRUE)
      x <- sin(1:9000)
      fit <- lm(cos(1:9000) ~ x)
      # The core holds this vector while it works, and with it the marker.
      model <- fulcrum:::read_fit(fit)
      model$predictor$base <- structure(model$predictor$base, marker = marker)
      tryCatch(
        fulcrum:::call_core(fulcrum:::rust_hat_matrix, model, list(rows = 1:9000, size = 9000L)),
        error = conditionMessage
      )
    }
    mem.maxVSize(300)
    message <- attempt()
    gc()
    list(message, freed, nrow(fulcrum::obs_influence(lm(dist ~ speed, cars))))
  }))
  expect_true(is_limit_error(simpleError(seen[[1L]])))
  expect_identical(seen[-1L], list(TRUE, 50L))
})

test_that("the limit on work follows the path that deletion really takes", {
  withr::local_seed(43)
  rows <- data.frame(x = rnorm(3000L), centre = gl(100L, 30L), y = rbinom(3000L, 1L, 0.5))
  # As a matrix, the factor is not known for one, and so has no series.
  wide <- glm(y ~ x + model.matrix(~centre)[, -1L], binomial, rows)
  narrow <- glm(y ~ x, binomial, rows)
  withr::local_options(fulcrum.max_work = 1)
  expect_refusal(obs_influence(wide, "exact"), "too_large", "`rows`")
  expect_refusal(likelihood_displacement(wide), "too_large", "`sets`")
  expect_refusal(influential_sets(wide, 1), "too_large", "heuristic")
  expect_refusal(obs_influence(coxph(Surv(time, status) ~ age, lung), "newton"), "too_large")
  expect_identical(nrow(obs_influence(wide)), 3000L)
  # The series settles nearly every row of this one, so it needs a small part of rows times rows.
  withr::local_options(fulcrum.max_work = 3000^2 / 20)
  expect_identical(nrow(obs_influence(narrow, "exact")), 3000L)
  expect_identical(nrow(likelihood_displacement(narrow)), 3000L)
  expect_refusal(obs_influence(wide, "exact"), "too_large")
  blocked <- glm(y ~ x + centre, binomial, rows)
  expect_identical(nrow(obs_influence(blocked, "exact")), 3000L)
  withr::local_options(fulcrum.max_work = 3000)
  expect_refusal(obs_influence(blocked, "exact"), "too_large")

  withr::local_options(fulcrum.max_bytes = 1e6)
  expect_refusal(obs_influence(wide, rows = 1, terms = "x"), "too_large", "design matrix")
})
