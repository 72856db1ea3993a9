# Lints the R code of the package, its tests, its vignettes and these tools: all of it, or those of
# the files given.
library(testthat)
library(survival)
library(fulcrum)

# The tests see their helpers, so the linter must too.
invisible(lapply(list.files("tests/testthat", "^helper", full.names = TRUE), source))

folders <- c("R", "data-raw", "inst", "tests", "tools", "vignettes")
files <- list.files(folders, "[.]R(md)?$", full.names = TRUE, recursive = TRUE)
given <- commandArgs(trailingOnly = TRUE)
lints <- lapply(if (length(given) > 0L) intersect(files, given) else files, lintr::lint)
invisible(lapply(Filter(length, lints), print))
quit(status = as.integer(any(lengths(lints) > 0L)))
