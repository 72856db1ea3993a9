library(testthat)
library(fulcrum)

test_check("fulcrum")
