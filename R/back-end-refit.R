# Real refits as a back end, for a fit that is known through its call. The refit-*.R files hold its
# methods.

# `refusal` is the error with which the core turned the fit down, if it did.
refit_back_end <- function(fit, data, caller, refusal = NULL) {
  attempt(new_refit_back_end(fit, data, caller, refusal$notes), function(error) {
    if (inherits(error, "fulcrum_error")) {
      stop(error)
    }
    reason <- squeezed(reason_of(error))
    why <- refusal[["reason"]]
    is_telling <- !is.null(why) && why != unknown_kind && !grepl(reason, why, fixed = TRUE)
    abort(
      "unsupported",
      "`fit`, of class `%s`, cannot be refitted without each unit: %s.%s %s.",
      class(fit)[[1L]],
      reason,
      if (is_telling) fill(" It needs real refits, since %s.", why),
      error$advice %||% function_advice(call_with_argument(fit))
    )
  })
}

# A fit's call with `d` as its data, if that would give a result and is short enough to show.
call_with_argument <- function(fit) {
  call <- attempt(stats::getCall(fit))
  if (!is.call(call) || is.null(call[["data"]]) || is.null(attempt(read_result(fit)))) {
    return("...")
  }
  call$data <- quote(d)
  text <- deparse1(call)
  if (nchar(text) <= 100L) text else "..."
}

# recipe     see refit-call.R
# fit        what that gives on all the data, and the `warnings` that are usual for it
# positions  where the fitted rows stand in the data; and `groups`, see `groups_in_data()`
# designs    see refit-designs.R
# core       the core's description of the same rows and coefficients, if there is one
# code       the user's functions and formulas that a refit runs, whose variables a worker needs
new_refit_back_end <- function(fit, data, caller, notes) {
  if (startsWith(class(fit)[[1L]], "summary.")) {
    cannot_refit("it is the summary of a fit", "Give the fit itself, and any variance as `vcov`")
  }
  coefficients_of(fit)
  found <- find_recipe(fit, data, caller)
  fields <- c("positions", "groups", "designs", "core", "model", "notes", "code")
  back_end <- new_record(c(found, sapply(fields, nothing)), class = "refit")
  back_end$positions <- quietly(fitted_rows(found$recipe, found$fit))$value
  back_end$designs <- quietly(refit_designs(back_end))$value
  core <- attempt(quietly(read_fit(fit, data))$value)
  core <- if (identical(core$rows, found$recipe$names[back_end$positions])) core
  model <- quietly(describe_refitted(back_end, core))$value
  model$origin <- list(fit = fit, data = data)
  back_end$core <- if (identical(unname(core$free), unname(model$free))) core
  back_end$model <- model
  call <- stats::as.formula(call("~", found$recipe$call), found$recipe$home)
  back_end$code <- c(list(call), unname(found$recipe$formulas))
  back_end$notes <- c(refit_notes(fit, found$recipe, model), model$notes, notes)
  back_end
}

refit_notes <- function(fit, recipe, model) {
  rebuilt <- union(recipe$rebuilt, names(model$smooths))
  c(
    note("real_refits", head_name(recipe$call)),
    one_model_note(model),
    held_note(model),
    if (traits_of(fit)$has_instruments) note("instruments_unchecked"),
    if (length(rebuilt) > 0L) note("rebuilt", rebuilt)
  )
}

frame_of_names <- function(rows) {
  structure(list(), names = character(), class = "data.frame", row.names = rows)
}

# As `locate_rows()` gives them.
located_rows <- function(back_end) {
  recipe <- back_end$recipe
  positions <- back_end$positions
  frame <- stored_frame(back_end$fit)
  rows <- recipe$names[positions]
  list(
    data = recipe$data %||% recipe$formula_home,
    home = recipe$formula_home,
    names = recipe$names,
    positions = positions,
    is_sorted_anew = is.unsorted(traits_of(back_end$fit)$rows(back_end$fit, recipe)),
    dropped = match(names(attempt(stats::na.action(back_end$fit))), recipe$names),
    frame = if (identical(rownames(frame), rows)) frame else frame_of_names(rows)
  )
}

# The fit's own clusters, each way with a value for each fitted row.
refit_clusters <- function(back_end) {
  found <- attempt(traits_of(back_end$fit)$clusters(
    back_end$fit,
    back_end$recipe,
    back_end$positions
  ))
  Filter(function(values) length(values) == length(back_end$positions) && !anyNA(values), found)
}

# The default unit is the cluster of which there are fewest, unless each row is one.
default_unit <- function(clusters) {
  groups <- lapply(clusters, function(values) group_rows(list(values)))
  outermost <- groups[which.min(vapply(groups, function(found) length(found$labels), 1L))]
  if (length(outermost) > 0L && anyDuplicated(outermost[[1L]]$codes)) {
    list(sets = outermost[[1L]], set_name = names(outermost))
  }
}

no_patterns <- function() {
  abort(
    "undefined",
    "`by = \"pattern\"` is not available for this fit. Name the covariates in `by`."
  )
}

is_threshold_name <- function(names) grepl(">=|^[^ |]+[|][^ |]+$", names)

# The description of a refitted fit. The `core`'s, if it has the same rows, knows more of it.
describe_refitted <- function(back_end, core) {
  fit <- back_end$fit
  recipe <- back_end$recipe
  positions <- back_end$positions
  designs <- once(function() back_end[["designs"]] %||% quietly(refit_designs(back_end))$value)
  traits <- traits_of(fit)
  coefficients <- coefficients_of(fit)
  dropped <- attempt(stats::na.action(fit))
  weights <- argument_value("weights", recipe)
  model <- new_model(
    fill("`%s` fit", class(fit)[[1L]]),
    class = class(fit)[[1L]],
    coefficients = coefficients,
    intercepts = if (traits$is_ordinal) which(is_threshold_name(names(coefficients))),
    ratio = traits$ratio(fit),
    rows = if (length(positions) < recipe$size) recipe$names[positions] else recipe$names,
    na_action = if (inherits(dropped, "exclude")) dropped,
    weights = if (is.numeric(weights)) as.double(weights[positions]),
    locate = once(function() located_rows(back_end)),
    in_call_order = FALSE,
    covariates = no_patterns,
    term_columns = function() c(design_term_columns(designs()), attempt(traits$term_columns(fit))),
    held_terms = c(
      names(recipe$held),
      if (is.numeric(weights)) "weights",
      recipe$held_arguments
    ),
    chisq_has_reference = "exact" %in% names(core$lacks)
  )
  clusters <- refit_clusters(back_end)
  fields <- c(
    traits$fields(fit, recipe, positions),
    default_unit(clusters),
    if (traits$is_robust(fit)) list(variance_clusters = clusters)
  )
  model[names(fields)] <- fields
  if (!is.null(core)) {
    shared <- c("sets", "set_name", "components", "notes", "ratio")
    shared <- Filter(Negate(is.null), core[shared])
    model[names(shared)] <- shared
  }
  model
}

plan_for_refits <- function(back_end, request) {
  plan <- new_plan(back_end, request)
  plan$back_end$groups <- groups_in_data(back_end$model, request$by %||% back_end$model$set_name)
  plan$back_end$code <- c(
    back_end$code,
    plan$targets$derived,
    Filter(is.function, list(plan$test$vcov))
  )
  plan
}

# Real refits would give a term that is `diverging` a large estimate, and call it significant.
check_finite_targets <- function(plan, diverging) {
  model <- plan$back_end$model
  if (length(diverging) == 0L) {
    return(invisible())
  }
  wanted <- intersect(diverging, names(model$coefficients)[tested_terms(plan$targets, model)])
  if (length(wanted) > 0L) {
    abort(
      "separation",
      "The data are separated, so there is no finite estimate of %s. Ask for other terms, or merge
      or drop those in `fit`.",
      listing(wanted)
    )
  }
  warn_separation(diverging, in_the_limit = TRUE)
}
