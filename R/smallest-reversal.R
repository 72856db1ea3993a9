#' Could a few rows overturn this result?
#'
#' @description
#' `smallest_reversal()` looks for the smallest combination of rows, subjects or centres whose
#' removal flips the sign of an estimate, or changes its significance in either direction.
#'
#' The answer lies between two numbers:
#'
#' * `size` is the number of units in the smallest combination that was found. A refit confirms that
#'   removing them overturns the result.
#' * `lower_bound` is proved: no combination of fewer units can overturn the result.
#'
#' If the two are equal, the combination is the smallest possible. Otherwise a smaller one may
#' exist, since a search that finds none does not prove that there is none.
#'
#' This measures sensitivity. It is **no licence to drop data**, since any weak enough result can be
#' overturned by rows picked for the purpose. Normal data with t = 3 and no outliers lose their
#' significance when a dozen rows of a thousand are removed. So before you call a size small, set
#' `nsim` to see what size is usual.
#'
#' @details
#' The printed result describes the units in the combination, which are called its *members*. It
#' gives their outcome, their value of the variable that `term` refers to, and any level or cluster
#' that holds most of them and few other rows. [reversal_path()] and
#' [plot()][plot.fulcrum_reversal()] show how the estimate moves as they are removed.
#'
#' Estimates, standard errors and p-values are those that [leave_out()] gives for the same
#' combination, with the same `vcov`, `df` and `null`. So the dispersion and a negative binomial's
#' theta are estimated again, and the test is the fit's own.
#'
#' @section Is the size unusual?:
#' With `nsim`, fulcrum draws that many data sets from the fitted model, with the same covariates.
#' Each is given your t statistic, so that its result is as strong as yours, and is then searched.
#' `usual_size` is the median size that they need, and 90% of the sizes lie from `usual_low` to
#' `usual_high`. Each of these is `NA` if it is well past `max_share`.
#'
#' `unusual_p` is the share of the simulated data sets that need as few units as yours. A small
#' value says that your result rests on a few units more than the model would lead you to expect. A
#' large value says only that the result is as sturdy as its t statistic suggests. To break ties,
#' the last member counts as a fraction: the part of its effect that is needed to overturn the
#' result.
#'
#' With a clustered variance, each simulated cluster gets a random intercept, and a random slope on
#' the variable that `term` refers to. Their variances are estimated from your data. Everything else
#' is drawn as the model says. So heavy tails, unequal variances or overdispersion can make a size
#' unusual, even if your `vcov` allows for them.
#'
#' `nsim` is available for Wald's test of one term in linear, generalized linear and nonlinear
#' models, matched sets, categorical outcomes, and linear [panel-models] without instruments. It is
#' not available for quasi families, survival models, surveys, [clustered-models] or real refits.
#'
#' @section People in a table:
#' With `by = "individual"`, a unit is one person from a row that counts several: one event or
#' non-event of a binomial response, or one count of a frequency weight. The members are then named
#' by their row and outcome. Robust variances and average effects treat each person as a row.
#'
#' A Poisson count is treated as an outcome, not as a number of people. To remove people from a
#' log-linear table, fit it as a binomial or categorical model.
#'
#' The size is not the *fragility index* (Walsh and others, 2014), which counts the outcomes that
#' must be *changed* for a test to lose significance. Here people are *left out*, and no outcome
#' changes. When events are rare, the two numbers are close. When about half the people have the
#' event, the size is about twice the fragility index.
#'
#' @section Which combinations count:
#' A combination counts as long as `term` can be estimated without it, even if other coefficients
#' cannot. So a centre may be removed although it is a term in the model. The search skips a
#' combination in the cases below, and the printed result names the smallest that it skipped.
#'
#' * `term` is not identified without it, or has no standard error for the test. This includes
#'   losing a factor's reference level: R would choose another, and give the same name to a
#'   different comparison.
#' * `term` has no finite estimate without it, or the refit fails.
#' * With `change = "significance"`, the estimate goes from significant on one side of `null` to
#'   significant on the other. Use `change = "opposite"` to look for these combinations.
#' * The result is too close to call. For least squares, that means within rounding error. For other
#'   models it means an estimate within 1e-6 standard errors of `null`, or a statistic within 0.01%
#'   of the critical value.
#'
#' In all but the first case, your own refit might show a reversal, so `lower_bound` never exceeds
#' the size of such a combination.
#'
#' @section The search:
#' Units are removed one at a time. Each step removes the unit that brings the estimate nearest to
#' changing sign, or its t statistic nearest to the critical value. The search also tries other
#' criteria and other first units. The first combination to overturn the result is then made smaller
#' by swapping units in and out.
#'
#' `max_share` decides only when to give up, so raising it never gives a larger combination. The
#' search for a change of sign does not depend on `vcov` or `test`. If the fit is
#' [updated][fulcrum-package], that search also tries the model-based and robust t statistics as
#' criteria.
#'
#' How each step is chosen depends on the model:
#'
#' * For least squares by rows, every unit's effect is known exactly at every step.
#' * For most other models, the effects are predicted, and the best few candidates are refitted
#'   until no other could plausibly be better. After a few seconds the search starts to remove units
#'   in batches. For the rows of [panel-models], the predictions are made anew from each fit that is
#'   reached.
#' * For [refitted-models], [whole-analyses], [clustered-models] and any test but Wald's of one
#'   term, every unit is refitted once, and after that only the most promising. In a small clustered
#'   model that is updated, every unit is tried at each step.
#'
#' @section The lower bound:
#' For the models below, a mathematical bound rules out small combinations without trying them.
#' "Exact" means that the true smallest size is found. "One factor" means a model that fits one mean
#' to each group.
#'
#' | model | bound for the sign | bound for significance |
#' |---|---|---|
#' | least squares, with any absorbed effects | yes; exact on one factor | any variance but CR2 |
#' | one instrument for one variable | yes, for that variable | none |
#' | logistic and Poisson regression | yes | model-based, HC or clustered; likelihood ratio |
#' | matched sets with one case, each left out whole | yes | model-based; likelihood ratio |
#' | a glm with up to 64 kinds of row, as in a table | exact | exact, if model-based; any `test` |
#'
#' For these bounds, `term` must be a coefficient or a formula that is linear in the coefficients,
#' and `by` must be a single grouping. A glm's model-based test needs a known dispersion. fixest's
#' multiway clustered variance has a bound only if there is one regressor, because fixest may alter
#' the eigenvalues of the covariance. A bound needs memory for up to five copies of the design
#' matrix, within `options(fulcrum.max_bytes = )`.
#'
#' With thousands of rows, the bound is usually over half of `size`. It falls well short in a glm of
#' a few hundred rows, with a few very extreme rows, or with a level that has few events.
#'
#' A table is solved exactly only if a few seconds are enough. A two-by-two table is nearly always
#' solved with the logit link, and with other links if `size` is up to about 50. A larger table with
#' another link may be left unsolved at a much smaller size.
#'
#' For any model, fulcrum also tries every combination of a given size, if that takes under a second
#' or so. This is the only proof for a Cox model, and it seldom goes past 2 or 3 units.
#' `lower_bound` is `NA` if not even the single units can be tried, or if
#' `options(fulcrum.max_work = )` forbids it. `glance()` gives the `reason` why a bound stops short.
#'
#' @inheritParams leave_out
#' @param term The estimate to overturn: the name of a coefficient, an [average_effect()], or a list
#'   of one named formula or function of the coefficients, such as `list(difference = ~ b - a)`. See
#'   Terms in [leave_out()]. With `change = "significance"` you may give several terms. They are
#'   tested together, and `estimate` is then the test statistic.
#' @param test The kind of test; see [leave_out_test()].
#' @param change What to overturn: the `"sign"`, or the `"significance"` in either direction.
#'   `"opposite"` looks for a result that is significant on the other side of `null`.
#' @param nsim How many data sets to simulate, to learn what size is usual: 0, or at least 19. For
#'   most uses 99 is enough.
#' @param seed The seed for the simulations. By default it is taken from R's random number stream,
#'   which is left as it was.
#' @param level The confidence level of the two-sided test.
#' @param max_share The largest share of the units that may be removed. Removing one unit is always
#'   allowed.
#' @param vcov The variance of the test; see Variances in [leave_out()].
#' @param null The value to test against. `change = "sign"` asks for an estimate on the other side
#'   of this value. The default is 0, or 1 with `exponentiate = TRUE`.
#' @param exponentiate Whether to give the estimates as ratios. Standard errors stay on the scale of
#'   the coefficient.
#' @return A data frame of one row. `print()` takes `label` to name the members; see
#'   [fulcrum_table].
#'
#' | column | meaning |
#' |---|---|
#' | `found`, `size`, `lower_bound` | whether a combination was found; its size; the proved bound |
#' | `members` | the names of its units, separated by commas |
#' | `term`, `estimate`, `std_error`, `p_value`, `df` | the result without the members |
#' | `full_estimate`, `full_std_error`, `full_p_value`, `full_df` | the result with all the data |
#' | `usual_size`, `usual_low`, `usual_high`, `unusual_p` | with `nsim`; see Is the size unusual? |
#' @references Rubinstein, I. and Hopkins, S. B. (2025). Robustness auditing for linear regression:
#'   to singularity and beyond. *International Conference on Learning Representations*.
#'   arXiv:2410.07916.
#'
#'   Walsh, M. and others (2014). The statistical significance of randomized controlled trial
#'   results is frequently fragile: a case for a Fragility Index. *Journal of Clinical
#'   Epidemiology*, 67, 622-628.
#' @seealso [leave_out()], whose `sets` takes the result; [reversal_path()],
#'   [plot.fulcrum_reversal()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' smallest_reversal(fit, "log(rate)", "significance")
#'
#' # Is that fewer than data from the model would need?
#' smallest_reversal(lm(len ~ supp, ToothGrowth), "suppVC", max_share = 0.25, nsim = 99, seed = 1)
#'
#' # The people in a two-by-two table
#' trial <- data.frame(drug = 0:1, dead = c(45, 22), alive = c(255, 278))
#' fit <- glm(cbind(dead, alive) ~ drug, binomial, trial)
#' smallest_reversal(fit, "drug", "significance", by = "individual", exponentiate = TRUE)
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' # Whole types of ship, although the type is in the model
#' ships <- subset(MASS::ships, service > 0)
#' formula <- incidents ~ type + factor(year) + factor(period) + offset(log(service))
#' smallest_reversal(glm(formula, poisson, ships), "factor(period)", "significance", by = ~type)
#' @export
smallest_reversal <- function(
  fit,
  term,
  change = c("sign", "significance"),
  level = 0.95,
  max_share = 0.1,
  ...,
  by = NULL,
  vcov = NULL,
  df = NULL,
  null = NULL,
  test = c("wald", "lr", "score"),
  propensity = NULL,
  route = c("auto", "core", "refit"),
  data = NULL,
  progress = NULL,
  exponentiate = FALSE,
  nsim = 0,
  seed = NULL
) {
  check_no_dots(...)
  check_evaluated(if (!missing(term)) term, by)
  settings <- list(
    max_share = check_number(max_share, "max_share", "above 0 and at most 1", function(x) {
      x > 0 && x <= 1
    }),
    nsim = check_nsim(nsim),
    progress = progress
  )
  if (settings$nsim > 0L) {
    settings$seed <- simulation_seed(seed)
  }
  given <- list(
    term = if (!missing(term)) term,
    change = check_change(change),
    by = by,
    asked = asked_test(vcov, df, null, level, exponentiate),
    kind = check_choice(test),
    route = check_choice(route)
  )
  caller <- parent.frame()
  reverse_one <- function(fit, propensity) {
    arguments <- c(given, list(propensity = propensity))
    planned <- function(arguments) reversal_plan(fit, data, caller, arguments)
    plan <- planned(arguments)
    settings$change <- arguments$change
    settings$dependence <- if (settings$nsim > 0L) dependence_of(plan)
    result <- searched_reversal(searched_plan(plan, arguments, planned), settings)
    with_source(reversal_table(plan, result, settings, arguments), fit, data)
  }
  each_model(fit, propensity, reverse_one, "reversals")
}

# The default lists the two choices of the first release, which a script may pass on as they are.
check_change <- function(change) {
  choices <- c("sign", "significance", "opposite")
  if (identical(change, choices[1:2])) "sign" else check_choice(change, choices)
}

reversal_plan <- function(fit, data, caller, arguments) {
  request <- new_request(
    needs = "refit",
    by = arguments[["by"]],
    propensity = arguments[["propensity"]],
    units = function(model) select_counted(model, arguments[["by"]]),
    targets = function(model) read_reversed(arguments[["term"]], model, arguments$change),
    test = function(back_end, targets) {
      reversal_test(back_end, arguments$asked, targets, arguments$change, arguments$kind)
    }
  )
  route <- route_for_vcov(arguments$route, arguments$asked$vcov)
  plan <- plan_deletion(fit, data, route, caller, request)
  if (arguments$kind == "wald" && length(plan$targets$names) == 1L) {
    return(plan)
  }
  if (arguments$asked$exponentiate && length(plan$targets$names) > 1L) {
    bad_argument("exponentiate", "FALSE if several terms are tested together")
  }
  joint_plan(plan, arguments$kind, joint_name(arguments[["term"]], plan$targets))
}

# A sign does not depend on the test, so neither may its search. The core sees to that itself. Any
# other back end is `planned` again, as if no test had been chosen.
searched_plan <- function(plan, arguments, planned) {
  is_own <- arguments$kind == "wald" && is.null(arguments$asked$vcov)
  if (arguments$change != "sign" || is_own || identical(class(plan$back_end), "core")) {
    return(plan)
  }
  arguments$kind <- "wald"
  arguments$asked[c("vcov", "df")] <- list(NULL)
  own <- tryCatch(without_warnings(planned(arguments)), fulcrum_error = function(error) plan)
  if (identical(unit_labels(own$selection), unit_labels(plan$selection))) own else plan
}

read_reversed <- function(term, model, change) {
  targets <- if (length(term) > 0L) read_tested(term, model, "term", is_joint = TRUE)
  if (length(targets$names) == 0L || (length(targets$names) > 1L && change != "significance")) {
    bad_argument(
      "term",
      "the name of one coefficient%s, or a list of one formula or function%s",
      if (length(targets$names) > 1L) fill(" (it stands for %s)", listing(targets$names)),
      if (length(targets$names) > 1L) ". To test them together, give `change = \"significance\"`"
    )
  }
  if (length(computed_targets(targets, model)) == 0L) {
    bad_argument("term", "a term that has an estimate")
  }
  if (model$perfect) {
    abort(
      "undefined",
      "`fit` is perfect or saturated, so there is no conclusion to overturn. For a table of counts,
      give `by = \"individual\"`."
    )
  }
  targets
}

# A sign can be overturned without the fit's own robust variance, whose clusters may be unknown. The
# test then has the model-based variance, which is not shown, and the fit's own standard error.
reversal_test <- function(back_end, asked, targets, change, kind) {
  model <- back_end$model
  if (change != "significance" && model$is_statistic) {
    bad_argument("change", "\"significance\" for a test that has no estimate")
  }
  if (any(change != "sign", kind != "wald", !is.null(asked$vcov), is.null(model$test$robust))) {
    return(new_test_of_kind(back_end, asked, targets, kind))
  }
  tryCatch(new_test(back_end, asked, targets), fulcrum_error = function(error) {
    if (inherits(error, c("fulcrum_error_unsupported", "fulcrum_error_argument"))) {
      stop(error)
    }
    warn("data_missing", "The refit has no robust standard error. %s", conditionMessage(error))
    asked$vcov <- if ("model" %in% names(model$lacks)) "HC0" else "model"
    test <- new_test(back_end, asked, targets)
    test$label <- "its own robust variance"
    test$method$full_error <- unname(robust_errors(model)[targets$terms][1L])
    test
  })
}

searched_reversal <- function(plan, settings) {
  if (settings$nsim > 0L) {
    check_simulated(plan$back_end)
  }
  result <- search_reversal(plan$back_end, plan$selection, plan$targets, plan$test, settings)
  # A proof about another test says nothing of the fit's own.
  if (settings$change != "sign" && !is.null(plan$test$mismatch)) {
    result[c("lower_bound", "exhausted", "shortfall")] <- list(NA, 0, "test")
  }
  # Any people of a kind will do, so the first stand for them.
  kinds <- plan$selection[["kinds"]]
  if (!is.null(kinds)) {
    result$members <- match(kinds[result$members], kinds) +
      sequence(rle(kinds[result$members])$lengths) -
      1L
  }
  result
}
