# A back end answers for a fit without some units. It is the core with one stage or two, real
# refits, a function of the data or pooled imputations, and is chosen once, before any work, from
# what the request needs.
#
# Each has the fit's description as its `model`, and the `notes` that say how its answers are made.

# The changes in the `targets`, and any `measures` of influence, as the core's reply has them.
estimates_without <- function(back_end, selection, targets, settings) {
  UseMethod("estimates_without")
}

# The `asked` test, made ready for these `targets`.
new_test <- function(back_end, asked, targets) {
  if (identical(asked$vcov, "stacked") && !inherits(back_end, "weighted")) {
    abort("argument", "`vcov = \"stacked\"` needs the model of the weights, as `propensity`.")
  }
  if (identical(asked$vcov, "CR2") && !inherits(back_end, "pooled")) {
    check_reduced_bias(back_end$model)
  }
  UseMethod("new_test")
}

# The `full` fit's numbers for each computed target, and the `lines` for each unit and target.
tests_without <- function(back_end, selection, targets, test, settings) UseMethod("tests_without")

# The `columns` of each row's held-out value.
predictions_without <- function(back_end, selection, settings) UseMethod("predictions_without")

# The core's reply to a search for the smallest reversal; see reversal-search.R.
search_reversal <- function(back_end, selection, targets, test, settings) {
  UseMethod("search_reversal")
}

route_of <- function(back_end) if (inherits(back_end, "core")) "core" else "refit"

# The estimate on each line of what `tests_without()` has `found`.
estimates_of <- function(found) {
  found$lines[["estimate"]] %||% (found$full$estimate - found$lines$change)
}

# The way out of a refusal, with the `body` of such a function.
function_advice <- function(body) {
  fill(
    "Any analysis can be repeated as a function of the data that returns a fit, a test or named
    numbers: give `function(d) %s` as `fit`, and the data frame as `data`. See
    `?\"whole-analyses\"`",
    body
  )
}

# Refuses `what` was asked, which real refits of one model would not serve either.
refuse_for_function <- function(what, reason, body) {
  error <- condition_of(
    "error",
    "unsupported",
    "%s cannot be used here: %s. %s.",
    what,
    squeezed(reason),
    function_advice(squeezed(body))
  )
  error$is_final <- TRUE
  stop(error)
}

# Only a real refit can be given to a function.
route_for_vcov <- function(route, vcov) {
  if (is.function(vcov) && route == "core") {
    bad_argument("route", "\"auto\" or \"refit\" if `vcov` is a function")
  }
  if (is.function(vcov)) "refit" else route
}

# What a call asks for.
#
# needs    what the core must have: "exact" deletion; a whole "refit", in which nothing is held that
#          the fitter estimates; a "prediction"; a "jackknife"; or only the "rows"
# by       the user's `by`, and likewise `propensity`
# units    a function of a description that gives the selection
# targets  the like for the targets
# test     a function of a back end and the targets that gives the test
new_request <- function(...) {
  defaults <- list(needs = NULL, by = NULL, units = nothing, targets = nothing, test = nothing)
  new_record(c(defaults, list(propensity = NULL)), list(...))
}

# The `back_end` that will answer a `request`, with its `selection`, `targets` and `test`. `caller`
# is where the user's call was made.
plan_deletion <- function(fit, data, route, caller, request) {
  if (missing(fit)) {
    bad_argument("fit", "a fitted model")
  }
  plan <- if (is.function(fit)) {
    check_whole_request(request, "a function of the data")
    if (!is.null(request$propensity)) {
      bad_argument("propensity", "NULL if `fit` is a function. Make the weights inside it")
    }
    if (route == "core") {
      bad_argument("route", "\"auto\" or \"refit\" if `fit` is a function of the data")
    }
    plan_for_refits(analysis_back_end(fit, data), request)
  } else if (inherits(fit, "mira")) {
    check_whole_request(request, "fits to several imputations")
    plan_one <- function(fit, data, request) plan_for_fit(fit, data, route, caller, request)
    with_distinct_warnings(plan_for_imputations(fit, data, request, plan_one))
  } else if (inherits(fit, c("mids", "mipo"))) {
    bad_argument(
      "fit",
      "the fits to the imputations before they are pooled, from `with(imputed, )`"
    )
  } else if (is_model_list(fit)) {
    abort("unsupported", "This takes one model at a time. Give one, as in `fit[[1]]`.")
  } else {
    plan_for_fit(fit, data, route, caller, request)
  }
  if (!is.null(plan$test$mismatch)) {
    warn("other_test", "%s", word_notes(mismatch_note(plan$test)))
  }
  plan
}

# An analysis of several steps has estimates and tests, but no leverages or fitted values.
check_whole_request <- function(request, what) {
  if (!any(c("refit", "jackknife", "rows") %in% request$needs) || "prediction" %in% request$needs) {
    abort(
      "unsupported",
      "This function needs one fitted model, and not %s. Use `leave_out()` or
      `smallest_reversal()`, which take that.",
      what
    )
  }
}

plan_for_fit <- function(fit, data, route, caller, request) {
  if (!is.null(request$propensity)) {
    return(plan_for_stages(fit, data, route, request))
  }
  by_core <- function() {
    plan_for_core(read_panel(fit, data, caller) %||% read_fit(fit, data), request)
  }
  by_refits <- function(refusal = NULL) {
    plan <- plan_for_refits(refit_back_end(fit, check_data(data), caller, refusal), request)
    check_finite_targets(plan, refusal$diverging)
    plan
  }
  switch(route, core = by_core(), refit = by_refits(), first_that_serves(by_core, by_refits))
}

# The core's plan, unless the core refuses, or real refits follow the fit's test where it does not.
first_that_serves <- function(by_core, by_refits) {
  plan <- tryCatch(by_core(), fulcrum_error_unsupported = function(error) {
    if (inherits(error, "fulcrum_error_integer64") || isTRUE(error$is_final)) stop(error) else error
  })
  if (inherits(plan, "error")) {
    return(by_refits(plan))
  }
  # Real refits of a fit that stopped short would stop short too.
  is_other <- !is.null(plan$test$mismatch) && !plan$back_end$model$stopped_short
  other <- if (is_other) {
    tryCatch(by_refits(), fulcrum_error = function(error) {
      if (inherits(error, "fulcrum_error_argument")) stop(error)
    })
  }
  if (is.null(other) || !is.null(other$test$mismatch)) plan else other
}

# The parts of a plan that every back end reads alike.
new_plan <- function(back_end, request) {
  model <- back_end$model
  if ("jackknife" %in% request$needs) {
    check_defined(model, "jackknife")
  }
  targets <- request$targets(model)
  new_record(list(
    back_end = back_end,
    targets = targets,
    selection = request$units(model),
    test = request$test(back_end, targets),
    joint = NULL
  ))
}

# The units of the functions that delete rows or sets alike.
select_deleted <- function(model, by, rows = NULL, sets = NULL) {
  if (is.null(rows)) {
    return(select_counted(model, by, sets, singly = TRUE))
  }
  if (!is.null(sets) || !(is.null(by) || identical(by, "row"))) {
    abort("argument", "Give `rows` alone, or else `by` or `sets`.")
  }
  select_rows(model, rows)
}

# What a result of one fit holds. Weights that are not counts often come from a propensity model.
one_model_note <- function(model) {
  weights <- model$likelihood[["weights"]] %||% 1
  note(
    "one_model",
    "weights" %in%
      model$held_terms &&
      any(weights != round(weights)) &&
      is.null(model$test$variance)
  )
}

held_note <- function(model) {
  terms <- setdiff(model$held_terms, "weights")
  c(
    if (length(terms) > 0L) note("held", terms),
    if ("weights" %in% model$held_terms) note("held", "weights")
  )
}
