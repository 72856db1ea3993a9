# From what a search has found to its result.

# The lines of `leave_out()` for the `full` fit and for those without each of some `groups` of
# units.
reversal_lines <- function(plan, groups) {
  plan$selection <- joined_units(plan$selection, groups)
  # The search has warned of the fit's health already, and a refit's troubles are in the notes.
  found <- without_warnings(with_few_passes(
    plan$back_end$model,
    tested_lines(plan, list(tolerance = 1e-10, progress = FALSE), counts_crossings = FALSE)
  ))
  if (!is.null(plan$test$method[["full_error"]])) {
    own <- list(std_error = plan$test$method$full_error, df = found$full$df)
    full <- test_columns(on_link_scale(found$full$estimate, plan$test), own, plan$test)
    found$full[names(full)] <- full
    found$lines[c("std_error", "conf_low", "conf_high", "p_value", "df")] <- list(
      rep(NA_real_, length(groups))
    )
  }
  if (length(unlist(groups)) == 0L) {
    found$lines <- lapply(found$lines, `[`, NA_integer_)
  }
  found
}

# What a result keeps of the units at `chosen`, to name them and to find them again.
describe_members <- function(plan, chosen, vcov) {
  model <- plan$back_end$model
  selection <- plan$selection
  members <- unit_labels(selection)[chosen]
  kinds <- selection[["kinds"]][chosen]
  people <- if (!is.null(kinds)) lapply(model$individuals[c("rows", "outcomes")], `[`, kinds)
  list(
    members = members,
    member_labels = own_labels(selection, members),
    member_rows = if (length(chosen) > 0L) {
      members_by_row(model, selection, list(chosen), paste(members, collapse = ","))
    },
    rows_of_members = if (is.null(people)) {
      members_by_row(model, selection, chosen, members)
    } else {
      as.list(stats::setNames(nm = unique(people$rows)))
    },
    individuals = people,
    who = word_notes(member_notes(plan, chosen, vcov))
  )
}

reversal_notes <- function(tested, test, change) {
  gap <- abs(on_link_scale(tested$full$estimate, test) - test$null)
  strength <- tested$lines[["first_stage_f"]]
  c(
    if (change == "sign" && isTRUE(gap < 1e-9 * tested$full$std_error)) {
      note("on_the_null", if (test$exponentiate) exp(test$null) else test$null)
    },
    if (isTRUE(strength < weak_f)) note("weak_without", strength),
    tested$notes
  )
}

reversal_table <- function(plan, result, settings, arguments) {
  model <- plan$back_end$model
  selection <- plan$selection
  test <- plan$test
  found <- length(result$members) %in% seq_len(result$limit)
  chosen <- if (found) result$members else integer()
  tested <- reversal_lines(plan, list(chosen))
  full <- tested$full
  without <- tested$lines
  members <- describe_members(plan, chosen, test$vcov)
  columns <- list(
    found = found,
    size = if (found) length(chosen) else NA_integer_,
    members = if (found) names(members$member_rows) else NA_character_,
    estimate = without$estimate,
    std_error = without$std_error,
    term = plan$targets$names,
    full_estimate = full$estimate,
    full_std_error = full$std_error,
    p_value = without$p_value,
    full_p_value = full$p_value,
    lower_bound = as.integer(result$lower_bound[1L]),
    df = without$df,
    full_df = full$df
  )
  usual <- if (settings$nsim > 0L) usual_sizes(result$usual_sizes, columns$size, settings, model)
  route <- route_of(plan$back_end)
  info <- list(
    noun = selection$type,
    is_statistic = model$is_statistic,
    unit_name = selection_noun(selection),
    available = result$available,
    limit = result$limit,
    exhausted = result$exhausted,
    beyond = if (!found && length(result$members) > 0L) length(result$members),
    skipped = skipped_sets(result, selection, if (found) length(chosen) - 1L else result$limit),
    robust = !is.function(test$vcov) && grepl("robust|HC|cluster|design|stacked", test$label),
    ends = Map(c, full[path_columns], without[path_columns]),
    # Real refits may not be repeatable later, and the search has made far more of them.
    path = if (route == "refit") path_through(plan, chosen, settings$change),
    arguments = if (route == "core") arguments,
    usual = usual$info,
    route = route,
    exponentiate = test$exponentiate,
    ratio = model$ratio,
    derived = names(plan$targets$functions),
    averages = names_of_averages(plan$targets[["averages"]], test$exponentiate, model),
    test = describe_test(test),
    notes = reversal_notes(tested, test, settings$change),
    glance = list(
      change = settings$change,
      level = test$level,
      variance = test$label,
      route = route,
      reason = unname(shortfalls[result$shortfall[1L]])
    )
  )
  new_table(c(columns, usual$columns), "reversal", c(info, members))
}

shortfalls <- c(
  time = "going further would take too much time, or more than `options(fulcrum.max_work)` allows",
  memory = "a bound would take too much memory",
  doubt = "a combination of that size was skipped",
  test = "the test is not the fit's own"
)

# For each reason, the labels in each of the smallest sets that were skipped, if they have at `most`
# this many. Only the first few are kept, with the `count` of all.
skipped_sets <- function(result, selection, most) {
  sizes <- result$skipped_sizes
  sets <- unname(split(unit_labels(selection)[result$skipped], rep(seq_along(sizes), sizes)))
  by_reason <- split(sets[sizes <= most], result$skipped_reasons[sizes <= most])
  lapply(by_reason, function(sets) list(sets = utils::head(sets, 8L), count = length(sets)))
}
