#' The result without each subject or centre
#'
#' Does the result survive without that subject, or that centre? `leave_out()` gives the estimate,
#' the confidence interval and the p-value that you would get by refitting the model without each
#' unit in turn. Printing it gives the verdict, and [plot()][plot.fulcrum_leave_out()] a forest
#' plot.
#'
#' Everything that the fitter estimates is estimated again: the dispersion, its degrees of freedom,
#' the theta of `MASS::glm.nb()`, and the variance components or the working correlation of
#' [clustered-models]. Standard errors are within 1e-4, relative, of those of a tightly converged
#' refit. A term that depends on all the rows, such as `ns(age, 3)` or `I(age - mean(age))`, is held
#' as in the full fit, so that its coefficients keep their meaning. So are any `weights`, and an
#' `offset` or a `subset` that is worked out from all the rows. The result says when that applies.
#' [panel-models] has absorbed effects and instruments. Fits of other kinds, such as meta-analyses,
#' are really refitted; see [refitted-models]. To follow the steps before the fit too, such as a
#' propensity model or imputation, see [whole-analyses].
#'
#' A centre may be a term in the model too. Without it, its own coefficient is lost, and so are all
#' the contrasts if it is the reference level, but the other terms have their numbers. Each line has
#' its own `status`, from those in [fulcrum-package]. Here `out_of_range` also marks a function in
#' `terms` that has no value at that estimate, and `no_variance` an estimate with no standard error,
#' as when one cluster or no degree of freedom is left.
#'
#' @section Terms:
#' `terms` takes the names of coefficients, and the labels of terms in the formula, each of which
#' stands for all its coefficients. In a list, it also takes named one-sided formulas in the
#' coefficients, and named functions of their vector:
#'
#' ```
#' terms = list("smoke", reri = ~ exp(smoke + ht + `smoke:ht`) - exp(smoke) - exp(ht) + 1)
#' ```
#'
#' Those are evaluated at each reduced estimate, and get standard errors by the delta method. For a
#' ratio, give its logarithm and `exponentiate = TRUE`.
#'
#' `terms` may also be an [average_effect()], a matrix with a row for each contrast, or a grid from
#' emmeans. A grid's weights and values of the covariates are held, and it is not adjusted for
#' multiple tests. To test several terms together, see [leave_out_test()].
#'
#' @section Tests:
#' The test is the fit's own, and the printed result names it. That is Wald's for most fits, with t
#' on the fit's degrees of freedom where its `summary()` uses t. Those stay the same whatever `vcov`
#' is. With few clusters they are too many, so the result says if `df = "clusters"` would change the
#' verdict.
#'
#' Before anything is deleted, the standard errors and p-values of the full fit are compared with
#' those that it reports itself. If they differ, as for a profile likelihood, the model is really
#' refitted and each refit's own table is used. If that cannot be done, a warning and the verdict
#' give both p-values, and [smallest_reversal()] proves nothing about significance.
#'
#' @section Variances:
#' | `vcov` | the variance, computed on the remaining data |
#' |---|---|
#' | `NULL` | the one that the refit would test by, so a robust one if the fit has that |
#' | `"model"` | the inverse information, times the dispersion |
#' | `"HC0"` to `"HC3"` | as `sandwich::vcovHC()` |
#' | `~ clinic` | as `sandwich::vcovCL()` with its defaults; `~ firm + year` clusters both ways |
#' | `"CR2"` | for linear [panel-models], with Satterthwaite's degrees of freedom |
#' | `"stacked"` | with `propensity`, the sandwich of both models together |
#' | a function of a fit | its value for each real refit |
#'
#' Three things differ from sandwich. Only clusters that still have rows are counted, as after
#' [droplevels()]. A row of weight 0 is treated as absent. And under HC2 and HC3 a row of leverage 1
#' costs only the terms that depend on it their standard errors. For Cox and matched fits HC0 is the
#' variance of `robust = TRUE`. HC2 and HC3 are not defined for those, nor for categorical outcomes
#' and parametric survival. A clustered variance also differs from sandwich's for `polr()` with
#' weights or an offset, and for `survreg()` with weights or intervals, where the scores that
#' sandwich uses are not the derivatives of the likelihood.
#'
#' Standard errors, model-based or robust, take linear time wherever exact deletion does; see Time
#' in [obs_influence()]. A unit that a series cannot serve takes a pass over the data, to the same
#' accuracy. With tens of thousands of rows those are usually few, such as outliers and the last
#' survivors of a cohort. They can be most in a Cox model of a few thousand, under HC2 or HC3 with a
#' leverage above about 0.999, or beside levels of a few rows each. A new theta always takes passes.
#'
#' @inheritParams obs_influence
#' @param fit A fitted model. Or else mice's fits to several imputations, a function of the data, or
#'   a named list of any of these; see [whole-analyses].
#' @param propensity The binomial `glm()` that the weights of `fit` came from, to be estimated again
#'   without each unit; see [whole-analyses].
#' @param terms What to follow; see Terms. The default is every coefficient but the intercept.
#' @param by The groups to leave out, as in [set_influence()], or `"row"`. The default is the
#'   matched set, a Cox fit's person, the outermost cluster, or else the row. `"individual"` is one
#'   person of a row that counts several: a binomial's event or non-event, or one of a frequency
#'   weight. A column of that name comes first.
#' @param rows Names of rows to leave out one at a time, or a result of [smallest_reversal()] or
#'   [influential_sets()], or its `members`.
#' @param sets Groups to leave out, as in [set_influence()]. Each line of a search's result is one
#'   group, so `sets = smallest_reversal(...)` leaves out all its members together. Its `members`
#'   alone do not say what they name, so they need the search's `by`.
#' @param vcov The variance; see Variances.
#' @param df The degrees of freedom of Wald's test. `NULL` takes the fit's own rule. Otherwise give
#'   a number, `Inf` for the normal test, or `"clusters"` for one less than the clusters that
#'   remain: those of `vcov`, or else the fit's own. With several ways of clustering, the fewest
#'   count.
#' @param null The value that is tested, such as a margin, on the scale that is printed. Direction
#'   is judged against it too. The default is 0, or 1 with `exponentiate = TRUE`.
#' @param level The confidence level. The verdict judges p-values against `1 - level`.
#' @param exponentiate Whether to give the estimate and its limits as ratios: odds, rate or hazard
#'   ratios, as the model may be. `std_error` and `change` stay on the scale of the coefficient.
#' @param route `"auto"` uses the compiled core if it knows the model, and otherwise real refits.
#' @return A data frame with a row for each unit and term, units outermost: `row` or `set`, `size`,
#'   `term`, `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `change` (the full fit's
#'   estimate less this one), `status` and `df`, which is `Inf` for a normal test and `NA` for one
#'   that is not Wald's. `glance()` gives the full fit's line for each term, then the `lowest` and
#'   `highest` estimates and their units, the numbers of `sign_changes`, of `level_crossings` and of
#'   deletions `unanswered`, the `route` and the full fit's `df`. A list of fits adds `model`, and
#'   instruments add `first_stage_f`.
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
    summary = describe_for_summary(plan, found$notes),
    paths = found$paths
  )
  new_table(c(columns, found$lines), "leave_out", c(describe_units(selection), info))
}
