#' Could a few rows overturn this result?
#'
#' Looks for the smallest combination of rows, subjects or centres whose removal flips the sign of
#' an estimate, or moves its test across the level: from significant to not, or the other way.
#'
#' The answer lies between two numbers. `size` is that of a combination which does it, confirmed by
#' a refit. `lower_bound` is proved: no smaller combination can. Where they meet, the combination is
#' the smallest. Where they do not, a smaller combination may exist, and finding none is no proof
#' that there is none.
#'
#' This measures sensitivity. It is **no licence to drop data**, since any weak enough result can be
#' overturned by rows picked for the purpose. Normal data with t = 3 and no outliers lose their
#' significance to a dozen rows of a thousand. So before you call a size small, give `nsim`.
#'
#' Estimates, standard errors and p-values are those of [leave_out()] for the same combination, with
#' the same `vcov`, `df` and `null`. So the dispersion and a negative binomial's theta are estimated
#' again, and the fit is judged by its own test.
#'
#' The printed result says who the members are: their outcome, their value of the variable that
#' `term` is about, and any level or cluster that holds most of them and few of the other rows.
#' [reversal_path()] and [plot()][plot.fulcrum_reversal()] follow the estimate as they go.
#'
#' @section Which combinations count:
#' A combination counts as long as `term` has an estimate without it, whatever else is lost. So a
#' centre may go although it is a term of the model. These are skipped, and the printed result names
#' the smallest that were met:
#'
#' * combinations without which `term` is not identified, or has no standard error to test it by;
#' * combinations without which it has no finite estimate, or the refit fails;
#' * for `"significance"`, combinations that take it from significant on one side of 0 to
#'   significant on the other. `change = "opposite"` looks for those;
#' * combinations that leave it on the line: within rounding for least squares, and otherwise within
#'   1e-6 standard errors of 0, or 0.01% of the critical value.
#'
#' All but the first kind could be a reversal in your own refit, so `lower_bound` never passes over
#' one. The first kind includes the loss of a factor's reference level. R would choose another, and
#' give the same name to a different comparison.
#'
#' @section The search:
#' Units are removed one at a time, each time the one that brings the estimate, or for significance
#' its t statistic, nearest to the line. Other criteria and other first units are followed too, and
#' the first combination to arrive is then shrunk by swaps. `max_share` decides only when to give
#' up, so a larger one never gives a larger combination. The search for a sign is the same whatever
#' `vcov` and `test` are. In the core it follows the model-based and the robust t statistic too.
#'
#' For least squares by rows, every unit's effect is known exactly at every step. In other cases it
#' is predicted, and the best few are refitted until no other could plausibly be better. A search
#' that has taken a few seconds in this way goes on by batches. For [refitted-models]
#' every unit is refitted once, and then only the most promising at each step. So
#' it is for [whole-analyses], for any test but Wald's of one term, and for [clustered-models],
#' unless they are small enough to refit every unit at each step. The rows of [panel-models] are
#' predicted anew from each fit that is reached.
#'
#' @section The lower bound:
#' | model | proved for the sign | proved for significance, with these variances |
#' |---|---|---|
#' | least squares, with any absorbed effects | yes; exact on one factor | all but CR2 |
#' | one instrument for one variable | yes, of that variable | no |
#' | logistic and Poisson regression | yes | model-based, HC and clustered; likelihood ratio |
#' | matched sets with one case, each left out whole | yes | model-based; likelihood ratio |
#' | a glm with up to 64 kinds of row, as in a table | exact | exact, if model-based; any `test` |
#'
#' These need a coefficient, or a formula that is linear in the coefficients, and one grouping in
#' `by`. A glm's model-based test needs a known dispersion. fixest's variance in several ways is
#' served only with one regressor, since fixest may alter its eigenvalues.
#'
#' With thousands of rows the bound is usually over half of `size`. It falls well short in a glm of
#' a few hundred rows, or with a few very extreme rows, or with a level of few events. A table
#' is solved as far as a few seconds allow: nearly always if it is two by two and the link is logit,
#' and otherwise up to about 50 people.
#'
#' For any model, every combination of a size is also tried, if that takes under a second or so.
#' That is all that is proved of a Cox model, and it seldom goes past 2 or 3. If not even the single
#' units can be tried, or `options(fulcrum.max_work = )` forbids it, `lower_bound` is `NA`. A bound
#' needs room for up to five copies of the design within `options(fulcrum.max_bytes = )`. `glance()`
#' gives the `reason` why a bound stops short.
#'
#' @section Is the size unusual?:
#' `nsim` data sets are drawn from the fitted model, with the same covariates. Each is given your t
#' statistic, so that it is as far from the line, and is searched. `usual_size` is the median size
#' that they need, and 90% lie from `usual_low` to `usual_high`. Each is `NA` if it is well past
#' `max_share`.
#'
#' `unusual_p` is the share that need as few as yours. To break ties, the last member counts only
#' for the part of its step that reaches the line. A small p-value says that the result rests on a
#' few units more than the model would lead you to expect. A large one says only that the result is
#' as sturdy as its t statistic suggests.
#'
#' With a clustered variance, each cluster gets a random intercept, and a random slope on the
#' variable that `term` is about, with variances that are estimated from your data. All else is as
#' the model says. So heavy tails, unequal variances or overdispersion can make a size unusual, even
#' if your `vcov` allows for them.
#'
#' It serves Wald's test of one term in linear, generalized linear and nonlinear models, matched
#' sets, categorical outcomes, and linear [panel-models] without instruments. Quasi families,
#' survival models, surveys, [clustered-models] and real refits cannot be drawn from.
#'
#' @section People in a table:
#' With `by = "individual"`, a unit is one person of a row that counts several: an event or a
#' non-event of a binomial response, or one of a frequency weight. The members are then named by
#' their row and outcome. Robust variances and average effects take each person as a row.
#'
#' A Poisson count is an outcome and no number of people, so fit a log-linear table as a binomial or
#' a categorical model.
#'
#' This is not the *fragility index* (Walsh and others, 2014), which counts the outcomes that must
#' be
#' *changed* for a test to lose significance. Here people are *left out*, and no outcome changes.
#' When events are rare the two are close. When about half the people have the event, about twice as
#' many must be left out.
#'
#' @inheritParams leave_out
#' @param term The name of a coefficient, or a list of one named formula or function of them, such
#'   as `list(difference = ~ b - a)`, or an [average_effect()]. See Terms in [leave_out()]. For
#'   significance, several are tested together, and `estimate` is then their statistic.
#' @param test The kind of test; see [leave_out_test()].
#' @param change What to overturn: the `"sign"`; the `"significance"`, in either direction; or
#'   `"opposite"`, for a result that is significant on the other side of `null`.
#' @param nsim How many data sets to draw, to learn what size is usual. From 19 up; 99 is enough for
#'   most uses.
#' @param seed The seed for those. By default it is taken from R's stream, which is left as it was.
#' @param level The confidence level of the two-sided test.
#' @param max_share The largest share of the units that may be removed. One always may.
#' @param vcov The variance of the test; see Variances in [leave_out()].
#' @param null The value that is tested, and whose side `change = "sign"` is about. The default is
#'   0, or 1 with `exponentiate = TRUE`.
#' @param exponentiate Whether to give the estimates as ratios. Standard errors stay on the scale of
#'   the coefficient.
#' @return A data frame of one row: `found`, `size`, `members` (their names, separated by commas),
#'   the `estimate` and `std_error` without them, `term`, `full_estimate`, `full_std_error`,
#'   `p_value`, `full_p_value`, `lower_bound`, `df` and `full_df`. `nsim` adds `usual_size`,
#'   `usual_low`, `usual_high` and `unusual_p`. `print()` takes `label`; see [fulcrum_table].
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
  targets <- if (length(term) > 0L) read_tested(term, model, "term")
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
