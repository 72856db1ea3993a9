#' Could a few rows overturn this result?
#'
#' Looks for the smallest combination of rows, subjects or centres whose removal flips the sign of
#' an estimate, or moves its Wald test across the level: from significant to not, or the other way.
#'
#' The answer lies between two numbers. `size` is that of a combination which does it, confirmed by
#' a refit. `lower_bound` is proved: no smaller combination can. Where they meet, the combination is
#' the smallest. Where they do not, a smaller combination may exist, and finding none is no proof
#' that there is none.
#'
#' This measures sensitivity. It is **no licence to drop data**, since any weak enough result can be
#' overturned by rows picked for the purpose.
#'
#' Estimates, standard errors and p-values are those of [leave_out()] for the same combination, with
#' the same `vcov`. So the dispersion and a negative binomial's theta are estimated again, and a fit
#' with a robust variance is judged by that.
#'
#' @section Which combinations count:
#' A combination counts as long as `term` has an estimate without it, whatever else is lost. So a
#' centre may go although it is a term of the model. These are skipped, and the printed result names
#' the smallest that were met:
#'
#' * combinations without which `term` is not identified, or has no standard error to test it by;
#' * combinations without which it has no finite estimate, or the refit fails;
#' * combinations that take it from significant on one side of 0 to significant on the other;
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
#' up, so a larger one never gives a larger combination.
#'
#' For least squares by rows, every unit's effect is known exactly at every step. In other cases it
#' is predicted, and the best few are refitted until no other could plausibly be better. A search
#' that has taken a few seconds in this way goes on by batches. On the refit route (see
#' [leave_out()]) every unit is refitted once, and then only the most promising at each step. So
#' it is for [clustered-models], unless they are small enough to refit every unit at each step.
#'
#' @section The lower bound:
#' * For the sign in least squares on one factor, such as a treatment that is given or not, it is
#'   the exact smallest size, unless a smaller combination gives exactly 0.
#' * For the sign in any other least-squares design, it is a bound after Rubinstein and Hopkins,
#'   which allows for factors with small levels.
#' * For any model, and for significance, it is what trying every combination of the first few sizes
#'   shows.
#'
#' The first two need a coefficient, or a formula that is linear in the coefficients, and the first
#' needs rows as the units. Every combination of a size is tried if that takes under a second or so.
#' If not even the single units can be, or `options(fulcrum.max_work = )` forbids it, `lower_bound`
#' is `NA`. The first two also need room for three copies of the design within
#' `options(fulcrum.max_bytes = )`. `glance()` gives the `reason` why a bound stops short.
#'
#' @inheritParams leave_out
#' @param term The name of a coefficient, or a list of one named formula or function of them, such
#'   as `list(difference = ~ b - a)`. See Terms in [leave_out()].
#' @param change What to overturn.
#' @param level The confidence level of the two-sided test.
#' @param max_share The largest share of the units that may be removed. One always may.
#' @param vcov The variance of the test; see Variances in [leave_out()].
#' @return A data frame of one row: `found`, `size`, `members` (their names, separated by commas),
#'   the `estimate` and `std_error` without them, `term`, `full_estimate`, `full_std_error`,
#'   `p_value`, `full_p_value` and `lower_bound`.
#' @references Rubinstein, I. and Hopkins, S. B. (2025). Robustness auditing for linear regression:
#'   to singularity and beyond. *International Conference on Learning Representations*.
#'   arXiv:2410.07916.
#' @seealso [leave_out()], whose `sets` takes the result; [plot.fulcrum_reversal()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' smallest_reversal(fit, "log(rate)", "significance")
#'
#' # Least squares has a proof of its own
#' smallest_reversal(lm(len ~ supp, ToothGrowth), "suppVC", max_share = 0.25)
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
  route = c("auto", "core", "refit"),
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  settings <- list(
    change = check_choice(change),
    level = check_share(level, "level"),
    max_share = check_number(max_share, "max_share", "above 0 and at most 1", function(x) {
      x > 0 && x <= 1
    }),
    vcov = check_vcov(vcov),
    progress = progress
  )
  route <- check_choice(route)
  term <- if (!missing(term)) term
  on_route(fit, data, route_for_vcov(route, vcov), parent.frame(), function(model) {
    if (is.null(vcov) && is.null(model$refits)) {
      check_usual_variance(model, fit)
    }
    model <- as_refitted(model)
    reversal_table(model, select_units(model, by), read_reversed(term, model), settings)
  })
}

read_reversed <- function(term, model) {
  targets <- if (length(term) > 0L) read_followed(term, model)
  if (length(targets$names) != 1L) {
    bad_argument(
      "term",
      "the name of one coefficient%s, or a list of one formula or function",
      if (length(targets$names) > 1L) fill(" (it stands for %s)", listing(targets$names))
    )
  }
  if (model$perfect) {
    abort("undefined", "`fit` is perfect or saturated, so there is no conclusion to overturn.")
  }
  targets
}

# A sign can be overturned without the fit's own robust variance, whose clusters may be unknown.
lacks_own_variance <- function(model, settings) {
  if (settings$change != "sign" || !is.null(settings$vcov) || is.null(model$robust)) {
    return(FALSE)
  }
  tryCatch(is.null(read_variance(NULL, model)), fulcrum_error = function(error) {
    if (inherits(error, "fulcrum_error_unsupported")) {
      stop(error)
    }
    warn("data_missing", "The refit has no robust standard error. %s", conditionMessage(error))
    TRUE
  })
}

# The lines of `leave_out()` for the `full` fit and for that `without` some units.
reversal_lines <- function(model, selection, members, targets, settings) {
  is_unknown <- lacks_own_variance(model, settings)
  settings[c("exponentiate", "tolerance", "progress")] <- list(FALSE, 1e-10, FALSE)
  settings$vcov <- if (is_unknown) "model" else settings$vcov
  # The search has warned of the fit's health already.
  quieten <- if (is.null(model$refits)) without_warnings else identity
  without <- quieten(leave_out_table(
    model,
    joined_units(selection, list(members)),
    targets,
    settings
  ))
  info <- table_info(without)
  lines <- list(full = info$full, without = plain(without), variance = info$variance)
  if (is_unknown) {
    own <- unname(robust_errors(model)[targets$terms][1L])
    df <- if (uses_t_test(model)) model$residual_df
    columns <- wald_columns(info$full$estimate, own, df, settings)
    lines$full[names(columns)] <- columns
    lines$without[setdiff(names(columns), "estimate")] <- NA_real_
    lines$variance <- "its own robust variance"
  }
  if (length(members) == 0L) {
    lines$without <- lines$without[NA_integer_, ]
  }
  lines
}

reversal_table <- function(model, selection, targets, settings) {
  search <- if (is.null(model$refits)) reversal_by_core else reversal_by_refits
  result <- search(model, selection, targets, settings)
  found <- length(result$members) %in% seq_len(result$limit)
  chosen <- if (found) result$members else integer()
  lines <- with_few_passes(model, reversal_lines(model, selection, chosen, targets, settings))
  members <- unit_labels(selection)[chosen]
  columns <- list(
    found = found,
    size = if (found) length(members) else NA_integer_,
    members = if (found) paste(members, collapse = ",") else NA_character_,
    estimate = lines$without$estimate,
    std_error = lines$without$std_error,
    term = targets$names,
    full_estimate = lines$full$estimate,
    full_std_error = lines$full$std_error,
    p_value = lines$without$p_value,
    full_p_value = lines$full$p_value,
    lower_bound = as.integer(result$lower_bound[1L])
  )
  critical <- function(line) (line$conf_high - line$estimate) / line$std_error
  info <- list(
    noun = selection$type,
    unit_name = selection_noun(selection),
    members = members,
    member_rows = if (found) members_by_row(model, selection, list(chosen), columns$members),
    available = result$available,
    limit = result$limit,
    exhausted = result$exhausted,
    beyond = if (!found && length(result$members) > 0L) length(result$members),
    skipped = skipped_sets(result, selection, if (found) length(members) - 1L else result$limit),
    robust = !is.function(settings$vcov) && grepl("robust|HC|cluster|design", lines$variance),
    critical = c(critical(lines$full), critical(lines$without)),
    notes = c(
      zero_note(lines$full, settings),
      route_notes(model),
      rows_note(model, selection),
      weights_note(model, settings$vcov),
      model$test_note
    ),
    glance = list(
      change = settings$change,
      level = settings$level,
      variance = lines$variance,
      route = route_of(model),
      reason = unname(shortfalls[result$shortfall[1L]])
    )
  )
  new_table(columns, "reversal", info)
}

zero_note <- function(full, settings) {
  if (settings$change == "sign" && isTRUE(abs(full$estimate) < 1e-9 * full$std_error)) {
    "The estimate is 0 to within rounding, so its sign means nothing."
  }
}

shortfalls <- c(
  time = "going further would take too much time, or more than `options(fulcrum.max_work)` allows",
  memory = "the bound for least squares would take too much memory",
  doubt = "a combination of that size was skipped"
)

# For each reason, the labels in each of the smallest sets that were skipped, if they have at `most`
# this many. Only the first few are kept, with the `count` of all.
skipped_sets <- function(result, selection, most) {
  sizes <- result$skipped_sizes
  sets <- unname(split(unit_labels(selection)[result$skipped], rep(seq_along(sizes), sizes)))
  by_reason <- split(sets[sizes <= most], result$skipped_reasons[sizes <= most])
  lapply(by_reason, function(sets) list(sets = utils::head(sets, 8L), count = length(sets)))
}
