#' A test of several terms without each subject or centre
#'
#' @description
#' Does the interaction, or the factor as a whole, stay significant without that centre?
#' `leave_out_test()` tests the hypothesis that all of `terms` are 0, without each unit in turn.
#'
#' Printing the result says which deletions, if any, change the significance of the test. `plot()`
#' shows the p-values, and [summary()][summary.fulcrum_leave_out] gives a table for a paper's
#' supplement, with a sentence of methods. `vignette("medical")` tests a subgroup effect.
#'
#' @section The three tests:
#' | `test` | equals, without each unit | available for |
#' |---|---|---|
#' | `"wald"` | Wald's test with the variance of `vcov` | any fit that [leave_out()] takes |
#' | `"lr"` | `anova(smaller, fit)`, by `"LRT"` or `"F"` | a likelihood with a linear predictor |
#' | `"score"` | `anova(smaller, fit, test = "Rao")` | a likelihood with a linear predictor |
#'
#' Here `smaller` is the model without `terms`. The statistic is F if the fit's own tests are t, and
#' otherwise chi-squared.
#'
#' The likelihood-ratio and score tests treat the rows as independent, so they do not suit survey or
#' propensity weights. They are not available with random or absorbed effects, or by real refits. In
#' those cases, give [leave_out()] a function of the data that returns `anova()` of two fits; see
#' [whole-analyses].
#'
#' The score test of a Cox fit's only term is the log-rank test. With tied times it differs a little
#' from `survdiff()`. To match `survdiff()` exactly, call it in a function of the data.
#'
#' @section Special cases:
#' * A deletion may empty a level of a factor, so that some of `terms` cannot be estimated. The
#'   others are then tested on fewer degrees of freedom, as in a refit. With real refits this works
#'   only if just one term is lost; a unit that loses more is marked `not_identified`.
#' * Fits to several imputations are pooled as by `mice::D1()`.
#' * If each term has its own degrees of freedom, as by Satterthwaite's method, they are combined as
#'   in lmerTest, along the principal axes of the full fit's covariance. A refit would use its own
#'   axes, so its degrees of freedom differ a little.
#'
#' @section Time:
#' All three tests take time linear in the rows wherever [leave_out()] does, except for the score
#' test in a model with a large factor. The time for Wald's test grows as the square of the number
#' of terms.
#'
#' @inheritParams leave_out
#' @param terms The terms to test together; see Terms in [leave_out()]. A label from the formula,
#'   such as `"arm:sex"`, stands for all its coefficients.
#' @param test Wald's test, the likelihood-ratio test or the score test.
#' @param null The value that each of `terms` is tested against.
#' @param df The denominator degrees of freedom, given as in [leave_out()].
#' @param level The confidence level. The significance threshold is `1 - level`.
#' @param ... For `plot()`, graphical parameters. Otherwise it must be empty.
#' @return A data frame with a row for each unit: `row` or `set`, `size`, `statistic`, `df`,
#'   `p_value`, `status`, and `denominator_df`, which is `Inf` for a chi-squared test. A list of
#'   fits adds `model`.
#'
#' `glance()` gives the full fit's test, and the `lowest` and `highest` p-values with their units.
#' It also counts the deletions that cross the significance threshold (`level_crossings`) or have no
#' answer (`unanswered`).
#' @seealso [smallest_reversal()], which takes `test` too
#' @examples
#' library(survival)
#' fit <- coxph(Surv(time, status) ~ sex + factor(ph.ecog), lung, subset = !is.na(inst))
#' x <- leave_out_test(fit, "factor(ph.ecog)", by = ~inst, test = "lr")
#' x
#' plot(x)
#' @export
leave_out_test <- function(
  fit,
  terms,
  by = NULL,
  ...,
  test = c("wald", "lr", "score"),
  rows = NULL,
  sets = NULL,
  vcov = NULL,
  df = NULL,
  null = NULL,
  level = 0.95,
  propensity = NULL,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  check_evaluated(if (!missing(terms)) terms, by)
  if (missing(terms) || is.null(terms)) {
    bad_argument("terms", "the terms to test, such as `\"arm:sex\"`")
  }
  kind <- check_choice(test)
  asked <- asked_test(vcov, df, null, level)
  settings <- list(tolerance = min(check_tolerance(tolerance), 1e-5), progress = progress)
  route <- route_for_vcov(check_choice(route), vcov)
  by <- searched_by(by, sets)
  caller <- parent.frame()
  test_one <- function(fit, propensity) {
    request <- new_request(
      needs = "refit",
      by = by,
      propensity = propensity,
      units = function(model) select_deleted(model, by, rows, sets),
      targets = function(model) read_tested(terms, model, is_joint = TRUE),
      test = function(back_end, targets) new_test_of_kind(back_end, asked, targets, kind)
    )
    plan <- with_joint(plan_deletion(fit, data, route, caller, request), kind)
    with_source(joint_table(plan, joint_name(terms, plan$targets), settings), fit, data)
  }
  each_model(fit, propensity, test_one, "leave_out_test")
}

joint_table <- function(plan, name, settings) {
  selection <- plan$selection
  counts <- describe_counts(plan)
  found <- joint_tests(plan, selection, settings)
  columns <- found$columns
  columns$status <- with_variance_status(as_status(columns$status), columns$p_value)
  lines <- spread_lines(lapply(columns, `[`, -1L), TRUE, selection$entries)
  notes <- c(
    mismatch_note(plan$test),
    found$notes,
    plan$test$notes,
    plan$targets$notes,
    selection_notes(selection),
    plan$back_end$notes
  )
  info <- list(
    model = plan$back_end$model$label,
    variance = if (plan$joint$kind == "wald") plan$test$label,
    kind_of_test = plan$joint$kind,
    null = plan$test$null,
    route = route_of(plan$back_end),
    level = plan$test$level,
    full = list2DF(c(list(term = name), lapply(columns, `[`, 1L))),
    notes = notes,
    summary = describe_for_summary(counts, notes),
    paths = found$paths
  )
  new_table(c(unit_columns(selection), lines), "leave_out_test", c(describe_units(selection), info))
}
