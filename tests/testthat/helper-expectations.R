# Every element within `tolerance` of the largest expected one, so that no mean hides a bad row.
expect_close <- function(actual, expected, tolerance = 1e-7) {
  actual <- as.vector(unlist(actual))
  expected <- as.vector(unlist(expected))
  testthat::expect_length(actual, length(expected))
  testthat::expect_lte(max(abs(actual - expected)), tolerance * max(abs(expected)))
}

# Agreement with figures printed to this many decimals.
expect_printed <- function(actual, printed, decimals) {
  testthat::expect_length(unlist(actual), length(printed))
  testthat::expect_lte(max(abs(unlist(actual) - printed) * 10^decimals), 0.5001)
}

# Each row of `actual` within `tolerance` of its own size, in the norm of `information`.
expect_changes <- function(actual, expected, information, tolerance = 1e-6) {
  size <- function(changes) sqrt(rowSums((changes %*% information) * changes))
  testthat::expect_identical(dim(actual), dim(expected))
  allowed <- tolerance * size(expected) + 1e-10 * max(size(expected))
  testthat::expect_lte(max(size(actual - expected) / allowed), 1)
}

expect_refusal <- function(code, kind, pattern = NULL) {
  error <- testthat::expect_error(code, pattern, class = paste0("fulcrum_error_", kind))
  testthat::expect_s3_class(error, "fulcrum_error")
}

# The value of `code`, which must give this kind of warning. Any others of ours are dropped.
warned <- function(code, kind, pattern = NULL) {
  suppressWarnings(
    testthat::expect_warning(value <- code, pattern, class = paste0("fulcrum_warning_", kind)),
    classes = "fulcrum_warning"
  )
  value
}

# The contract that every table keeps.
expect_table <- function(x) {
  testthat::expect_s3_class(x, "data.frame")
  testthat::expect_true(all(vapply(
    x,
    function(column) is.atomic(column) && is.null(dim(column)),
    NA
  )))
  testthat::expect_false(any(vapply(x, function(column) any(is.nan(column)), NA)))
  testthat::expect_identical(nrow(merge(x[1L, ], data.frame(extra = 1:2))), 2L)
  file <- withr::local_tempfile()
  utils::write.csv(x, file, row.names = FALSE)
  testthat::expect_named(utils::read.csv(file, check.names = FALSE), names(x))
  testthat::expect_output(print(x))
}

values_of <- function(x) as.list(as.data.frame(x))

paths_of <- function(x) attr(x, "fulcrum")$paths

# The value of quoted `code` in a fresh R. One that is still running after `patience` seconds fails.
in_new_process <- function(code, patience = 300) {
  files <- c(withr::local_tempfile(), withr::local_tempfile())
  writeLines(deparse(call("saveRDS", code, files[[2L]])), files[[1L]])
  withr::local_envvar(R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep), R_TESTS = "")
  status <- system2(file.path(R.home("bin"), "Rscript"), shQuote(files[[1L]]), timeout = patience)
  testthat::expect_identical(status, 0L)
  readRDS(files[[2L]])
}

members_of <- function(x) strsplit(x$members, ",")

# Skips a test that needs suggested packages, unless all of them are installed.
skip_without <- function(...) {
  for (package in c(...)) {
    testthat::skip_if_not_installed(package)
  }
}
