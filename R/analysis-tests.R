# The test of a function of the data that returns a table, and its line for each target.

refuse_other_test <- function(reason) {
  abort("argument", "%s. Let the function work out the test that you want.", squeezed(reason))
}

check_table_asked <- function(asked, result) {
  if (!is.null(asked$vcov) || identical(asked$df, "clusters")) {
    refuse_other_test("The function in `fit` returns no fit, so it has no `vcov` or clusters")
  }
  if (asked$exponentiate && (result$null != 0 || result$is_statistic)) {
    bad_argument("exponentiate", "FALSE, since the function in `fit` does not return logarithms")
  }
}

# The `test` where it is the table's own, which may be Wald's.
with_table_own <- function(test, result, is_wald) {
  if (!is.null(result$columns[["p_value"]])) {
    test$name <- result$name %||% if (!is_wald) "the p-values that the function returns"
  }
  if (!is.null(result$columns[["conf_low"]]) && !identical(result$level, test$level)) {
    test$notes <- c(note("other_level", result$level, is_wald), test$notes)
  }
  test
}

# The test of a function that returns a table. It is the table's, unless the user asks for another.
table_test <- function(back_end, asked, targets) {
  result <- back_end$fit
  columns <- result$columns
  check_table_asked(asked, result)
  test <- asked
  test$null <- if (asked$null == 0) result$null else asked$null
  is_own <- is.null(asked$df) && test$null == result$null
  is_wald <- isTRUE(table_df(result$coefficients - result$null, columns)$is_wald)
  if (!any(is_own, is_wald, length(columns) == 0L)) {
    refuse_other_test("The function's test is not Wald's, so `null` and `df` cannot change it")
  }
  has_tests <- any(c("std_error", "p_value") %in% names(columns))
  test$method <- list(is_own = is_own, has_tests = has_tests)
  test$label <- fill("its own %s", if (length(columns) > 0L) "tests" else "estimates")
  test$notes <- if (length(targets$functions) > 0L) note("no_covariance", names(targets$functions))
  if (is_own) with_table_own(test, result, is_wald) else test
}

# As `line_reader()`, for a table.
table_reader <- function(model, targets, test) {
  names <- names(model$coefficients)[computed_terms(targets, model)]
  function(refit, coefficients, kept) {
    estimates <- target_estimates(targets, model, coefficients)
    rows <- `length<-`(match(names, names(refit$coefficients)), length(estimates))
    column <- function(name) (refit$columns[[name]] %||% NA_real_)[rows]
    found <- table_df(refit$coefficients - refit$null, refit$columns)
    line <- list(
      estimate = estimates,
      std_error = column("std_error"),
      df = (if (isTRUE(found$is_wald)) found$df else NA_real_)[rows],
      status = target_statuses(estimates, targets, model, coefficients)
    )
    is_own <- test$method$is_own
    has_limits <- is_own && identical(refit$level, test$level)
    own <- c(p_value = is_own, conf_low = has_limits, conf_high = has_limits)
    c(line, Map(function(name, is_own) replace(column(name), !is_own, NA), names(own), own))
  }
}
