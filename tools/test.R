# Runs the test files whose names match the first argument on the installed package, a file to a
# core. A warning is a failure, and with `--no-skips` so is a skipped test.
arguments <- commandArgs(trailingOnly = TRUE)
Sys.setenv(TESTTHAT_PARALLEL = "true")
options(Ncpus = parallel::detectCores())
cat(R.version.string, "\n")

reporter <- testthat::CheckReporter$new()
results <- testthat::test_dir(
  "tests/testthat",
  filter = arguments[[1L]],
  reporter = reporter,
  package = "fulcrum",
  load_package = "installed",
  stop_on_warning = TRUE
)

# Only the reporter sees a file that is skipped whole.
skips <- reporter$skips$size()
counts <- colSums(as.data.frame(results)[c("passed", "failed")])
cat(sprintf("%d passed, %d failed, %d skipped\n", counts[["passed"]], counts[["failed"]], skips))
if ("--no-skips" %in% arguments && skips > 0L) {
  stop("No test may be skipped here. Is its package in DESCRIPTION?", call. = FALSE)
}
