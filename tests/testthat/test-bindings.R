test_that("a panic in the core comes back as an error, and R goes on", {
  expect_refusal(call_plain(rust_panic, list()), "internal", "a deliberate fault, 100%s")
  expect_identical(nrow(obs_influence(finney_fit())), 39L)
})

test_that("empty, missing, infinite or mismatched arrays are errors and never panics", {
  damage <- list(
    function(x) x[0L],
    function(x) x[-1L],
    function(x) replace(x, 2L, NA),
    function(x) if (is.integer(x)) replace(x, 2L, 1000000L) else replace(x, 2L, Inf),
    as.character
  )
  request <- list(
    method = "exact",
    tolerance = 1e-6,
    dispersion = 1,
    measures = "influence",
    terms = 1L
  )
  for (fit in fit_of_each_kind()[c("glm", "clogit_rr", "strata", "coxph")]) {
    model <- read_fit(fit)
    arrays <- intersect(
      c("y", "weights", "strata", "stop"),
      names(Filter(length, model$likelihood))
    )
    places <- c(lapply(arrays, function(name) c("likelihood", name)), list(c("predictor", "base")))
    for (harm in damage) {
      for (place in places) {
        broken <- model
        broken[[place]] <- harm(model[[place]])
        expect_refusal(call_unchecked(rust_influence, broken, request), "input")
      }
      model$predictor$columns[[1L]] <- harm(design_matrix(
        read_fit(fit)$predictor$columns,
        seq_along(model$rows)
      )[, 1L])[-1L]
      if (length(model$predictor$columns[[1L]]) > 0L) {
        expect_refusal(call_unchecked(rust_influence, model, request), "input")
      }
      model <- read_fit(fit)
    }
    expect_refusal(
      call_unchecked(rust_influence, model, c(request, list(members = 0L, sizes = 1L))),
      "input"
    )
    expect_refusal(
      call_unchecked(rust_influence, model, c(request, list(members = 1L, sizes = 5L))),
      "input"
    )
  }
})

test_that("the bindings survive gctorture()", {
  request <- list(
    method = "newton",
    dispersion = 1,
    measures = "influence",
    terms = 1L,
    threads = 2L
  )
  line <- function(points, depth) {
    c(points[[1L]] * c(1, 2, 3), c(1, 2, 3), 0, 0, 0)[seq_len(3L * (depth + 1L))]
  }
  predictors <- list(
    list(type = "linear", base = c(1, 2, 3), columns = list(c(1, 2, 3))),
    list(
      type = "external",
      estimate = 1,
      lower = -Inf,
      upper = Inf,
      symbolic = TRUE,
      evaluate = line
    )
  )
  for (predictor in predictors) {
    model <- list(predictor = predictor, likelihood = least_squares_likelihood(c(2, 3, 2), NULL))
    calls <- function() {
      list(
        rust_influence(model, request),
        rust_hat_matrix(model, c(request, rows = 1L)),
        rust_influence(list(), request)
      )
    }
    expected <- calls()
    calls() # By now it has been compiled, which would take hours under torture.
    gctorture(TRUE)
    tortured <- calls()
    gctorture(FALSE)
    expect_identical(tortured, expected)
  }
})

slow_call <- function(...) {
  n <- 30000L
  data <- data.frame(time = cos(seq_len(n)) + 2, x = sin(seq_len(n)^2))
  fit <- coxph(Surv(time) ~ x, data, x = TRUE)
  function(rows = NULL) obs_influence(fit, "newton", rows, ...)
}

test_that("an interrupt stops the workers and leaves R usable", {
  skip_on_os("windows")
  work <- slow_call()
  expected <- values_of(work(1:2))
  outcome <- tryCatch(
    {
      system(paste("(sleep 1; kill -INT", Sys.getpid(), ")"), wait = FALSE)
      work()
      Sys.sleep(60)
    },
    interrupt = function(condition) "interrupted"
  )
  expect_identical(outcome, "interrupted")
  expect_identical(values_of(work(1:2)), expected)
})

test_that("the progress bar shows the share done and the time left, unless it is turned off", {
  shown <- function(progress) {
    capture.output(invisible(progress_bar(progress)$update(1, 0.5)), type = "message")
  }
  expect_match(shown(TRUE), "50%")
  expect_identical(shown(FALSE), character())
  expect_match(progress_line(0.25, 10), "25% 30 s left")
  expect_match(progress_line(0.5, 600), "10 min left")
})
