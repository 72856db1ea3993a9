#' The result without each subject or centre
#'
#' @description
#' Does the result survive without that subject, or that centre? `leave_out()` gives the estimate,
#' confidence interval and p-value that you would get by refitting the model without each *unit* in
#' turn. A unit is a row, or a group of rows such as a patient's or a centre's.
#'
#' Printing the result gives the verdict: how far the estimate moves, and which deletions change its
#' direction or its significance. [plot()][plot.fulcrum_leave_out()] draws a forest plot, and
#' [summary()][summary.fulcrum_leave_out] gives a table for a paper's supplement, with a sentence of
#' methods. `vignette("medical")` and `vignette("panels")` have worked examples.
#'
#' @section What is estimated again:
#' Everything that the fitter estimates is estimated again without each unit. That includes the
#' dispersion and its degrees of freedom, the theta of `MASS::glm.nb()`, and the variance components
#' or working correlation of [clustered-models]. See [panel-models] for absorbed effects and
#' instruments, and [refitted-models] for other fits, such as meta-analyses.
#'
#' A term that depends on all the rows, such as `ns(age, 3)` or `I(age - mean(age))`, keeps its
#' values from the full fit, so that its coefficients keep their meaning. Any `weights` keep their
#' values too, as does an `offset` or `subset` that is computed from all the rows. The printed
#' result says when this applies. To repeat earlier steps, such as a propensity model or imputation,
#' see [whole-analyses].
#'
#' If a term is part of an interaction, its coefficient usually applies only at the reference level
#' of the other variable, or at 0. The result says where. For an overall effect, see
#' [average_effect()].
#'
#' A centre may also be a term in the model. Leaving it out then loses its own coefficient, or all
#' the contrasts between centres if it is the reference level. The other terms are still estimated.
#'
#' @section Terms:
#' `terms` takes the names of coefficients. It also takes the labels of terms in the formula, each
#' of which stands for all its coefficients. To report a function of the coefficients, give a list
#' that holds a named one-sided formula, or a named function of the vector of coefficients:
#'
#' ```
#' terms = list("smoke", reri = ~ exp(smoke + ht + `smoke:ht`) - exp(smoke) - exp(ht) + 1)
#' ```
#'
#' The function is evaluated without each unit, and gets its standard error by the delta method. For
#' a ratio, give its logarithm and set `exponentiate = TRUE`.
#'
#' `terms` may also be an [average_effect()], a matrix with a row for each contrast, or a grid from
#' emmeans. A grid's weights and covariate values stay fixed, and its p-values are not adjusted for
#' multiple tests. To test several terms together, see [leave_out_test()].
#'
#' @section Tests:
#' fulcrum uses the fit's own test, and the printed result names it. For most fits this is Wald's
#' test. Where the fit's `summary()` uses a t distribution, fulcrum uses the same degrees of
#' freedom, whatever `vcov` is. With few clusters those degrees of freedom are too many, so the
#' result says if `df = "clusters"` would change the verdict.
#'
#' Before deleting anything, fulcrum checks that it reproduces the standard errors and p-values that
#' the fit reports. If it does not, as when they come from a profile likelihood, the model is
#' refitted without each unit and each refit's own table is used. If that is impossible too, a
#' warning and the verdict give both p-values, and [smallest_reversal()] proves nothing about
#' significance.
#'
#' @section Variances:
#' | `vcov` | the variance, computed on the remaining data |
#' |---|---|
#' | `NULL` | the fit's own, which is robust if the fit's is |
#' | `"model"` | the inverse information, times the dispersion |
#' | `"HC0"` to `"HC3"` | as `sandwich::vcovHC()` |
#' | `~ clinic` | as `sandwich::vcovCL()` with its defaults; `~ firm + year` clusters both ways |
#' | `"CR2"` | for linear [panel-models], with Satterthwaite's degrees of freedom |
#' | `"stacked"` | with `propensity`, the sandwich variance of both models together |
#' | a function of a fit | what that function returns for each real refit |
#'
#' For Cox and matched fits, HC0 is the variance that `robust = TRUE` gives. HC2 and HC3 are not
#' defined for Cox, matched, categorical or parametric survival models.
#'
#' fulcrum differs from the sandwich package in these cases:
#'
#' * Only clusters that still have rows are counted, as after [droplevels()].
#' * A row of weight 0 is treated as absent.
#' * Under HC2 and HC3, if a row has leverage 1, only the terms that depend on that row lose their
#'   standard errors.
#' * A clustered variance differs for `polr()` with weights or an offset, and for `survreg()` with
#'   weights or intervals. There, sandwich's scores are not the derivatives of the likelihood.
#'
#' @section Accuracy and time:
#' Standard errors are within a relative 1e-4 of those of a tightly converged refit. To keep that
#' accuracy, a `tolerance` above 1e-5 is taken as 1e-5.
#'
#' Standard errors, whether model-based or robust, take time linear in the rows wherever the
#' estimates do; see Time in [obs_influence()]. Some units need a pass over all the data, which is
#' slower but just as accurate. With tens of thousands of rows they are usually few, such as
#' outliers and the last survivors of a cohort. Most units may need a pass in a Cox model of a few
#' thousand rows, under HC2 or HC3 with a leverage above about 0.999, or if a factor has levels of
#' only a few rows each. Estimating a negative binomial's theta again always needs passes.
#'
#' @inheritParams obs_influence
#' @param fit A fitted model. It may also be mice's fits to several imputations, a function of the
#'   data, or a named list of any of these; see [whole-analyses].
#' @param propensity The binomial `glm()` that the weights of `fit` came from, to be estimated again
#'   without each unit; see [whole-analyses].
#' @param terms The estimates to report; see Terms. The default is every coefficient but the
#'   intercept.
#' @param by The groups to leave out, such as `~ centre` (see [set_influence()] for other forms), or
#'   `"row"`. The default is the matched set, a Cox fit's person, the outermost cluster, or else the
#'   row. If a row counts several people, as a binomial count or a frequency weight does,
#'   `"individual"` leaves out one person at a time. If the data have a column named `individual`,
#'   that column is used instead.
#' @param rows Names of rows to leave out one at a time. A result of [smallest_reversal()] or
#'   [influential_sets()], or its `members` column, stands for the rows that it found.
#' @param sets Particular groups to leave out, as in [set_influence()]. Each row of a search's
#'   result is one group, so `sets = smallest_reversal(...)` leaves out all its members together. If
#'   you give only the `members` column, also give the `by` that the search used.
#' @param vcov The variance; see Variances.
#' @param df The degrees of freedom of Wald's test: `NULL` for the fit's own rule, a number, `Inf`
#'   for the normal test, or `"clusters"` for the number of remaining clusters minus one. The
#'   clusters are those of `vcov`, or else the fit's own. If there are several ways of clustering,
#'   the one with the fewest clusters is used.
#' @param null The value to test against, such as a non-inferiority margin, on the scale that is
#'   printed. The direction of an estimate is judged against this value too. The default is 0, or 1
#'   with `exponentiate = TRUE`.
#' @param level The confidence level. The significance threshold is `1 - level`.
#' @param exponentiate Whether to give the estimate and its confidence limits as odds, rate or
#'   hazard ratios, according to the model. `std_error` and `change` stay on the scale of the
#'   coefficient.
#' @param route How to get the answers; see [fulcrum-package]. `"core"` *updates* the one fit in
#'   compiled code, which is fast and exact, and is an error for a model that cannot be updated.
#'   `"refit"` makes *real refits*, by calling your fitter again for each unit. `"auto"` updates
#'   where it can, and otherwise refits.
#' @return A data frame with a row for each unit and term, grouped by unit.
#'
#' | column | meaning |
#' |---|---|
#' | `row` or `set`, `size` | the unit that was left out, and its number of rows |
#' | `term`, `estimate`, `std_error` | the estimate without the unit, and its standard error |
#' | `conf_low`, `conf_high`, `p_value` | its confidence interval and p-value |
#' | `change` | the full fit's estimate minus this one |
#' | `status` | `"ok"`, or why a number is missing; see [fulcrum-package] |
#' | `df` | degrees of freedom: `Inf` for a normal test, and `NA` if the test is not Wald's |
#' | `model` | for a list of fits, the name of the fit |
#' | `first_stage_f` | with instruments, their first-stage F statistic |
#'
#' The status `no_variance` marks an estimate with no standard error, as when only one cluster or no
#' degree of freedom is left. `out_of_range` also marks a function in `terms` that has no value at
#' the new estimate.
#'
#' `glance()` has a row for each term. It gives the full fit's result, the `lowest` and `highest`
#' estimates with their units, and the `route`. It also counts the deletions that change the sign
#' (`sign_changes`), cross the significance threshold (`level_crossings`) or have no answer
#' (`unanswered`).
#' @seealso [leave_out_test()], [jackknife_vcov()], [leave_out_fitted()], [smallest_reversal()]
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' # Does one type of ship make the later period look worse?
#' ships <- subset(MASS::ships, service > 0)
#' formula <- incidents ~ type + factor(year) + factor(period) + offset(log(service))
#' fit <- glm(formula, poisson, ships)
#' x <- leave_out(fit, "factor(period)", by = ~type, exponentiate = TRUE)
#' x
#' plot(x)
#'
#' # Is the ratio clearly under a margin of 2?
#' leave_out(fit, "factor(period)", by = ~type, exponentiate = TRUE, null = 2)
#'
#' # The dose that kills half, with a robust variance
#' beetles <- data.frame(dose = 0:5, dead = c(1, 4, 9, 13, 18, 20))
#' kill <- glm(cbind(dead, 20 - dead) ~ dose, binomial, beetles)
#' leave_out(kill, list(ed50 = ~ -`(Intercept)` / dose), vcov = "HC1")
#' @export
leave_out <- function(
  fit,
  terms = NULL,
  by = NULL,
  ...,
  rows = NULL,
  sets = NULL,
  vcov = NULL,
  df = NULL,
  null = NULL,
  level = 0.95,
  exponentiate = FALSE,
  propensity = NULL,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  check_evaluated(terms, by)
  asked <- asked_test(vcov, df, null, level, exponentiate)
  settings <- list(tolerance = min(check_tolerance(tolerance), 1e-5), progress = progress)
  route <- route_for_vcov(check_choice(route), vcov)
  by <- searched_by(by, sets)
  caller <- parent.frame()
  leave_out_one <- function(fit, propensity) {
    request <- new_request(
      needs = "refit",
      by = by,
      propensity = propensity,
      units = function(model) select_deleted(model, by, rows, sets),
      targets = function(model) read_tested(terms %||% default_terms(model), model),
      test = function(back_end, targets) new_test(back_end, asked, targets)
    )
    with_source(
      leave_out_table(plan_deletion(fit, data, route, caller, request), settings),
      fit,
      data
    )
  }
  each_model(fit, propensity, leave_out_one, "leave_out_models")
}

leave_out_statuses <- c(statuses, "no_variance")

is_intercept_name <- function(names) grepl("\\(Intercept\\)$|^Intercept$", names)

default_terms <- function(model) {
  names <- names(model$coefficients)
  usable <- !is.na(model$coefficients) & !is_smooth_coefficient(model)
  is_intercept <- is_intercept_name(names) | seq_along(names) %in% model$intercepts
  names[if (any(usable & !is_intercept)) usable & !is_intercept else usable]
}

with_variance_status <- function(status, p_value) {
  attr(status, "levels") <- leave_out_statuses
  if (anyNA(p_value)) {
    status[is.na(p_value) & status %in% c("ok", "uninformative")] <- "no_variance"
  }
  status
}

# The `lines` of the computed targets and the units that the core saw, spread over all of both.
spread_lines <- function(lines, computed, entries) {
  if (all(computed) && !anyNA(entries)) {
    return(lines)
  }
  entries <- entries %||% seq_len(length(lines$status) / sum(computed))
  position <- replace(cumsum(computed), !computed, NA)
  lines <- lapply(lines, `[`, c(outer(position, (entries - 1L) * sum(computed), `+`)))
  lines$status[rep(!computed, length(entries))] <- "not_identified"
  lines$status[rep(is.na(entries), each = length(computed))] <- "excluded"
  lines
}

# With few clusters the fit's own degrees of freedom are too many. The note is for the first term
# whose verdict would change with one less than the clusters.
fewer_df_note <- function(found, plan, counts_crossings) {
  test <- plan$test
  if (!is.null(test$df) || is.null(test$clusters)) {
    return(NULL)
  }
  full <- found$full
  count <- length(full$estimate)
  fewer <- full_cluster_df(test$clusters)
  fewer_without <- rep(cluster_df(test$clusters, plan$selection), each = count)
  statistic <- (full$estimate - test$null) / full$std_error
  without <- (estimates_of(found) - test$null) / found$lines$std_error
  judge <- function(df, df_without) {
    significant <- abs(statistic) > critical_values(test$level, df)
    crosses <- (abs(without) > critical_values(test$level, df_without)) != significant
    list(significant = significant, crossings = rowSums(matrix(crosses, count), na.rm = TRUE))
  }
  own <- judge(full$df, found$lines$df)
  other <- judge(fewer, fewer_without)
  differs <- own$significant != other$significant |
    (counts_crossings & (own$crossings > 0) != (other$crossings > 0))
  k <- which(differs & full$df > fewer)[1L]
  if (!is.na(k)) {
    term <- computed_targets(plan$targets, plan$back_end$model)[[k]]
    p_value <- wald_p_values(statistic[[k]], fewer)
    note("fewer_df", term, fewer, p_value, test$level, if (counts_crossings) other$crossings[[k]])
  }
}

# The columns of a result for the `full` fit and for the `lines` of the units, and its `notes`.
tested_lines <- function(plan, settings, counts_crossings = TRUE) {
  model <- plan$back_end$model
  test <- plan$test
  computed <- plan$targets$names %in% computed_targets(plan$targets, model)
  if (!any(computed)) {
    bad_argument("terms", "at least one term that has an estimate")
  }
  size <- 11 * as.double(plan$selection$count) * length(computed)
  check_memory(size, "The result", "Pick fewer units or `terms`")
  found <- tests_without(plan$back_end, plan$selection, plan$targets, test, settings)
  has_tests <- !isFALSE(test$method[["has_tests"]])
  complete <- function(estimate, lines, status) {
    columns <- test_columns(estimate, lines, test)
    status <- list(status = with_variance_status(status, if (has_tests) columns$p_value))
    columns$first_stage_f <- lines[["first_stage_f"]]
    append(columns, c(lines[names(lines) == "change"], status), match("p_value", names(columns)))
  }
  full <- complete(found$full$estimate, found$full, as_status(found$full$status))
  lines <- complete(estimates_of(found), found$lines, found$lines$status)
  list(
    full = spread_lines(full, computed, 1L),
    lines = spread_lines(lines, computed, plan$selection$entries),
    notes = c(
      mismatch_note(test),
      found$notes,
      test$notes,
      plan$targets$notes,
      fewer_df_note(found, plan, counts_crossings),
      selection_notes(plan$selection),
      plan$back_end$notes
    ),
    paths = found$paths
  )
}

# The label and the `size` of each unit.
unit_columns <- function(selection) {
  sizes <- selection$sizes[selection$entries %||% TRUE] %||% rep(1L, length(selection$labels))
  columns <- list(selection$labels, replace(sizes, which(is.na(selection$entries)), 0L))
  stats::setNames(columns, c(selection$type, "size"))
}

leave_out_table <- function(plan, settings) {
  model <- plan$back_end$model
  selection <- plan$selection
  terms <- plan$targets$names
  averages <- names_of_averages(plan$targets[["averages"]], plan$test$exponentiate, model)
  counts <- describe_counts(plan)
  found <- tested_lines(plan, settings)
  columns <- unit_columns(selection)
  if (length(terms) > 1L) {
    columns <- lapply(columns, rep, each = length(terms))
  }
  columns$term <- rep(terms, length(selection$labels))
  info <- list(
    model = model$label,
    variance = plan$test$label,
    test = describe_test(plan$test),
    route = route_of(plan$back_end),
    level = plan$test$level,
    exponentiate = plan$test$exponentiate,
    ratio = model$ratio,
    is_statistic = model$is_statistic,
    derived = names(plan$targets$functions),
    averages = averages,
    intercepts = names(model$coefficients)[model$intercepts],
    full = list2DF(c(list(term = terms), found$full)),
    notes = found$notes,
    summary = describe_for_summary(counts, found$notes),
    paths = found$paths
  )
  new_table(c(columns, found$lines), "leave_out", c(describe_units(selection), info))
}
