#' A test of several terms without each subject or centre
#'
#' Does the interaction, or the factor as a whole, stay significant without that centre?
#' `leave_out_test()` tests that all of `terms` are 0, without each unit in turn. Printing it gives
#' the verdict, and `plot()` the p-values.
#'
#' | `test` | is, for each refit | serves |
#' |---|---|---|
#' | `"wald"` | Wald's test with the variance of `vcov` | all that [leave_out()] serves |
#' | `"lr"` | `anova(smaller, fit)`, by `"LRT"` or `"F"` | a likelihood with a linear predictor |
#' | `"score"` | `anova(smaller, fit, test = "Rao")` | the same |
#'
#' The statistic is F where the fit's own tests are t, and otherwise chi-squared. The last two tests
#' take the rows as independent, so they are not for weights from a survey or a propensity score.
#' For a mixed model, give [leave_out()] a function of the data that returns `anova()` of two fits.
#'
#' The score test of a Cox fit's only term is the log-rank test. With tied times it differs a little
#' from `survdiff()`, which you can have from a function of the data.
#'
#' A deletion may empty a level, so that some of `terms` cannot be estimated. The others are then
#' tested on fewer degrees of freedom, as a refit would do. By real refits that is known only when
#' just one term is lost, and any other such unit is `not_identified`.
#'
#' Fits to several imputations are pooled as by `mice::D1()`. Where each term has degrees of freedom
#' of its own, as by Satterthwaite's method, they are joined as lmerTest does, along the principal
#' axes of the full fit's covariance. A refit would use its own axes, so those differ a little.
#'
#' All three take linear time wherever [leave_out()] does, but for the score test with a large
#' factor. Wald's grows as the square of the number of terms.
#'
#' @inheritParams leave_out
#' @param terms What to test, as in [leave_out()]. A label of the formula, such as `"arm:sex"`,
#'   stands for all its coefficients.
#' @param test The kind of test.
#' @param null The value that each of `terms` is tested against.
#' @param df The degrees of freedom of the denominator, as in [leave_out()].
#' @param level The verdict judges p-values against `1 - level`.
#' @return A data frame with a row for each unit: `row` or `set`, `size`, `statistic`, `df`,
#'   `p_value`, `status`, and `denominator_df`, which is `Inf` for chi-squared. A list of fits adds
#'   `model`. `glance()` gives the full fit's line, then the `lowest` and `highest` p-values and
#'   their units, and the numbers of `level_crossings` and of deletions `unanswered`.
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
      targets = function(model) read_tested(terms, model),
      test = function(back_end, targets) new_test_of_kind(back_end, asked, targets, kind)
    )
    plan <- with_joint(plan_deletion(fit, data, route, caller, request), kind)
    with_source(joint_table(plan, joint_name(terms, plan$targets), settings), fit, data)
  }
  each_model(fit, propensity, test_one, "leave_out_test")
}

joint_table <- function(plan, name, settings) {
  selection <- plan$selection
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
    summary = describe_for_summary(plan, notes),
    paths = found$paths
  )
  new_table(c(unit_columns(selection), lines), "leave_out_test", c(describe_units(selection), info))
}
