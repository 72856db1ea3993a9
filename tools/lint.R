# Lints all the R code: the package, its tests, its vignettes and these tools.
library(testthat)
library(survival)
library(fulcrum)

# The tests see their helpers, so the linter must too.
invisible(lapply(list.files("tests/testthat", "^helper", full.names = TRUE), source))

lints <- lintr::lint_dir(".")
print(lints)
quit(status = as.integer(length(lints) > 0L))
