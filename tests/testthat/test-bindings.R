test_that("a panic in the core comes back as an error, and R goes on", {
  expect_refusal(call_plain(rust_panic, list()), "internal", "a deliberate fault, 100%s")
  expect_identical(nrow(obs_influence(finney_fit())), 39L)
})

test_that("empty, missing, infinite or mismatched arrays are errors and never panics", {
  damage <- list(
    empty = function(x) x[0L],
    short = function(x) x[-1L],
    missing = function(x) replace(x, 2L, NA),
    infinite = function(x) if (is.integer(x)) replace(x, 2L, 1000000L) else replace(x, 2L, Inf),
    text = as.character
  )
  # A bad value must be found as such, and not through the length of its array.
  complaint <- function(harm) {
    if (harm %in% c("missing", "infinite")) "element 2 of" else "elements where|empty"
  }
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
    x <- design_matrix(model$predictor$columns, seq_along(model$rows))
    model$predictor$columns <- list(first = x[, 1L], others = x[, -1L])
    places <- c(
      lapply(arrays, function(name) c("likelihood", name)),
      list(c("predictor", "base"), c("predictor", "columns", "first"))
    )
    expect_length(call_unchecked(rust_influence, model, request)$status, nrow(x))
    for (harm in names(damage)) {
      for (place in places) {
        broken <- model
        broken[[place]] <- damage[[harm]](model[[place]])
        expect_refusal(
          call_unchecked(rust_influence, broken, request),
          "input",
          complaint(harm)
        )
      }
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
  skip_on_cran()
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
        rust_hat_matrix(model, list(rows = 1L, threads = 2L)),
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

test_that("an entry that the core does not write is NA", {
  unwritten <- call_plain(rust_unwritten, list(entries = 5000L))
  expect_identical(unname(unwritten$columns), rep(list(rep(NA_real_, 5000L)), 2L))
  expect_identical(unwritten$status, rep(NA_integer_, 5000L))
})

test_that("the progress bar shows the share done and the time left, unless it is turned off", {
  shown <- function(progress) {
    capture.output(invisible(progress_bar(progress)$update(1, 0.5)), type = "message")
  }
  expect_match(shown(TRUE), "50%")
  expect_identical(shown(FALSE), character())
  expect_match(progress_line(0.25, 10, 2L), "25% step 2: 30 s left")
  expect_match(progress_line(0.5, 600, 1L), "10 min left")
})

test_that("a misspelt field or flag is an error on both sides", {
  model <- read_fit(finney_fit())
  expect_refusal(model$coefs, "argument", "`coefs`")
  expect_refusal(model$dispersoin <- 2, "argument", "`dispersoin`")
  expect_refusal(
    new_model("model", coefficients = c(a = 1), prefect = TRUE),
    "argument",
    "`prefect`"
  )
  expect_refusal(call_core(rust_leverages, model)$column, "argument", "`column`")
  hat <- function(model, ...) call_core(rust_hat_matrix, model, list(rows = 1L, ...))
  expect_refusal(hat(model, jacobain = TRUE), "input", "`jacobain`")
  expect_refusal(hat(model, jacobian = "TRUE"), "input", "jacobian")
  model$likelihood$wieghts <- rep(1, 39L)
  expect_refusal(hat(model), "input", "`wieghts`")
})

test_that("the core names its statuses, capabilities and columns", {
  result <- call_core(rust_leverages, read_fit(finney_fit()))
  expect_identical(levels(core_columns(result)$status), statuses)
  named <- function(names) call_plain(rust_unwritten, list(entries = 1L, status_names = names))
  expect_identical(named(NULL)$status_names, setdiff(statuses, "excluded"))
  expect_refusal(named(replace(statuses, 1L, "okay")), "input", "statuses")
  expect_named(result$columns, c("tangent", "jacobian"))
  capabilities <- lapply(fit_of_each_kind(), function(fit) {
    describe_model(read_fit(fit))$capabilities
  })
  expect_setequal(capabilities$glm, c("objective", "residuals", "jacobian", "series", "separation"))
  expect_setequal(capabilities$coxph, c("objective", "residuals", "separation"))
})
