# The estimate to within `tolerance` standard errors, and the rest to within that, relative.
expect_line <- function(found, wanted, tolerance) {
  gaps <- c(
    (found$estimate - wanted[[1L]]) / wanted[[2L]],
    found$std_error / wanted[[2L]] - 1,
    qnorm(found$p_value / 2) / qnorm(wanted[[3L]] / 2) - 1
  )
  # The p-value of an estimate near 0 moves with the estimate.
  gaps[[3L]] <- gaps[[3L]] * min(1, abs(wanted[[1L]] / wanted[[2L]]))
  expect_true(all(abs(gaps) <= tolerance), label = toString(signif(gaps, 2L)))
}

for (name in names(own_test_cases)) {
  test_that(paste("the full line and each deletion have the fitter's own test:", name), {
    case <- own_test_cases[[name]]
    quiet(skip_without(case$packages))
    if (!is.null(case[["attached"]])) {
      withr::local_package(case$attached)
    }
    # Some fitters forget where their data were, which are then looked for here.
    d <- data <- case$data()
    own_line <- function(data) quiet(quietly(case$line(case$fitter(data), case$term))$value)
    fit <- quiet(case$fitter(data))
    labels <- if (is.null(case$by)) rownames(data) else as.character(data[[case$by]])
    units <- unique(labels)[c(2L, 3L, length(unique(labels)))]
    # lme4 warns of some refits that they may not have converged.
    without <- function(by = case$by, ...) {
      chosen <- if (is.null(case$by)) list(rows = units) else list(sets = units)
      x <- function() leave_out(fit, case$term, by, rows = chosen$rows, sets = chosen$sets, ...)
      suppressWarnings(x(), classes = "fulcrum_warning_refits")
    }
    x <- without()
    expect_identical(glance(x)$route, case$route)
    expect_false(anyNA(x$conf_low))
    expect_own_lines <- function(x, tolerance) {
      expect_line(glance(x), own_line(data), tolerance)
      for (unit in units) {
        expect_line(x[x[[1L]] == unit, ], own_line(data[labels != unit, ]), tolerance)
      }
    }
    expect_own_lines(x, case$tolerance)
    if (case$route == "core") {
      refits <- without(route = "refit")
      if (!is.null(case[["refit_tolerance"]])) {
        expect_own_lines(refits, case$refit_tolerance)
      }
      expect_lines(refits, x, 10 * case$tolerance)
      expect_equal(refits$df, x$df, tolerance = case$tolerance)
    }
    if (!is.null(case$unit)) {
      by_default <- without(by = NULL)
      expect_identical(table_info(by_default)$unit_name, case$unit)
      expect_close(by_default$estimate, x$estimate, 1e-6)
    }
  })
}
