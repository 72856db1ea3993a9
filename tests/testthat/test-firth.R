skip_without("logistf")

test_that("Firth's regression has its profile test and limits, at any level and null", {
  d <- dataset("sex2", "logistf")
  fitter <- function(d, ...) logistf::logistf(case ~ age + oc + vic + vicl + vis + dia, d, ...)
  fit <- logistf::logistf(case ~ age + oc + vic + vicl + vis + dia, d)
  x <- leave_out(fit, "dia", rows = 122L, level = 0.9, exponentiate = TRUE)
  refit <- fitter(d[-122L, ], alpha = 0.1)
  expect_printed(glance(x)$p_value, 0.005, 3L)
  expect_close(x$p_value, refit$prob[["dia"]])
  expect_close(c(x$conf_low, x$conf_high), exp(c(refit$ci.lower[["dia"]], refit$ci.upper[["dia"]])))
  expect_match(printed(x), "odds ratio.*profile likelihood")
  # The test of a limit has the p-value of its level.
  at_limit <- leave_out(fit, "dia", rows = 122L, null = x$conf_low, exponentiate = TRUE)
  expect_close(at_limit$p_value, 0.1, 1e-3)
  sum <- leave_out(fit, list(sum = ~ oc + dia), rows = 122L)
  expect_close(sum$std_error^2, sum(refit$var[c(3L, 7L), c(3L, 7L)]), 1e-6)
  expect_match(printed(sum), "Wald's is used", fixed = TRUE)
})
