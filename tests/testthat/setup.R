library(survival)

# R ignores a reset of this option to NULL, so a test that sets it needs a value to go back to.
withr::local_options(warnPartialMatchDollar = FALSE, .local_envir = teardown_env())
