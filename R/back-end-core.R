# The core as a back end. All that could make it refuse a fit is found out before any work.

core_back_end <- function(model, notes = NULL) {
  structure(list(model = model, notes = c(model$notes, notes)), class = "core")
}

plan_for_core <- function(model, request) {
  is_refitted <- "refit" %in% request$needs
  needs <- c(request$needs, if (is_refitted) "exact")
  lacking <- intersect(intersect(c("prediction", "refit", "exact"), needs), names(model$lacks))
  if (length(lacking) > 0L) {
    refuse_subclass(model$class, model$lacks[[lacking[[1L]]]])
  }
  if (is_refitted) {
    model <- as_refitted(model)
    if (is_by_individual(model, request$by)) {
      model <- with_individuals(model)
    }
    plan <- new_plan(core_back_end(model, c(one_model_note(model), held_note(model))), request)
    check_off_bounds(plan$back_end$model, plan$selection)
    return(plan)
  }
  plan <- new_plan(core_back_end(model), request)
  if ("exact" %in% request$needs) {
    plan$back_end$model <- confirmed_model(model, plan$selection)
  }
  plan
}

# The core's model must be the fit's, and must see all that remains without each unit.
confirmed_model <- function(model, selection = NULL) {
  check_resolved(model, selection)
  model$stopped_short <- model$confirm_clustered(model)
  if (!model$trusted || !is.null(model$working_errors)) {
    request <- step_request(list(members = 1L, sizes = 1L))
    without_warnings(call_core(rust_influence, model, request, progress = FALSE))
  }
  model
}

# The model as its fitter would estimate it again, with nothing held that the fitter does not hold.
as_refitted <- function(model) {
  if (any(!model$free & !is.na(model$coefficients))) {
    refuse_subclass(model$class, "a coefficient is on its bound, which a refit may leave")
  }
  model <- confirmed_model(model)
  if (!is.null(model$refitted_likelihood)) {
    check_same_likelihood(model, call_unchecked(rust_deviance, model, progress = FALSE))
    model$likelihood <- model$refitted_likelihood()
    model$deviance <- NULL
  }
  model
}

# The core reports a maximum on a bound as out of range, where the fitter gives its numbers.
check_off_bounds <- function(model, selection) {
  if (any(is.finite(c(model$predictor[["lower"]], model$predictor[["upper"]])))) {
    request <- utils::modifyList(step_request(selection), list(method = "exact"))
    if (has_status(call_unchecked(rust_influence, model, request, FALSE), "out_of_range")) {
      refuse_subclass(model$class, "a deletion takes a coefficient to its bound")
    }
  }
}

# The part of a request that gives a test's variance and its degrees of freedom.
test_request <- function(test, model) {
  rule <- if (identical(test$df, "clusters")) {
    list(df_rule = "clusters", df_clusters = as.integer(unlist(test$clusters)))
  } else if (is.null(test$df) && uses_t_test(model)) {
    list(df_rule = "model")
  }
  c(test$method$request, rule)
}

# The clusters of a fit's robust variance, or else its default groups.
own_clusters <- function(model) {
  clusters <- model$test$robust[["clusters"]] %||% nothing
  found <- clusters() %||% default_groups(model)
  if (!is.null(found)) list(found$codes)
}

# The full fit's lines, for the gate. One that is perfect, separated or unconverged has no test to
# speak of, and its own warning says so. Any failure but a refusal is raised by the work itself.
core_lines <- function(back_end, test, terms) {
  model <- back_end$model
  if (!model$converged || model$perfect) {
    return(NULL)
  }
  targets <- read_targets(names(model$coefficients)[terms], model)
  settings <- list(tolerance = 1e-6, progress = FALSE)
  full <- tryCatch(
    without_warnings(
      with_few_passes(model, tests_without(back_end, no_units(), targets, test, settings))$full
    ),
    fulcrum_error = function(error) if (inherits(error, "fulcrum_error_unsupported")) stop(error)
  )
  if (!is.null(full) && !anyNA(full$std_error) && !full$is_separated) {
    c(full, list(p_value = wald_p_values(full$estimate / full$std_error, full$df), is_wald = TRUE))
  }
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
new_test.core <- function(back_end, asked, targets) {
  model <- back_end$model
  fit <- model$origin[["fit"]]
  test <- asked
  test$method <- read_variance(asked$vcov, model)
  test[c("label", "df_name")] <- list(test$method$label, model$test$df_name)
  test$notes <- c(
    if (is.null(asked$df)) traits_of(fit)$test_notes,
    weights_note(model, asked$vcov)
  )
  test <- with_df_clusters(test, model, function() own_clusters(model))
  if (!is.null(asked$vcov)) {
    return(test)
  }
  # A fitter stops a little short of the maximum, and an unknown one is given less room.
  tolerance <- model$test$error_tolerance %||%
    traits_of(fit)$error_tolerance %||%
    if (model$trusted) 0.01 else 0.002
  through_gate(test, model, targets, function(terms) core_lines(back_end, test, terms), tolerance)
}

#' @export
estimates_without.core <- function(back_end, selection, targets, settings) {
  model <- back_end$model
  request <- c(
    method_request(settings$method, settings$tolerance),
    list(measures = settings$measures, dispersion = resolve_dispersion(model, settings$dispersion)),
    list(components = if (settings$method == "exact") length(component_names(model))),
    target_request(targets, model),
    unit_request(selection)
  )
  advice <- fill("Pick fewer units with `%ss` or use \"scoring\"", selection$type)
  result <- call_core(rust_influence, model, request, settings$progress, advice, settings$scheme)
  # With fewer clusters than coefficients, a robust covariance is singular.
  is_singular <- !is.null(model$metric) && result$directions < sum(model$free)
  notes <- c(
    separation_note(model, result),
    if (is_singular) note("singular_metric", result$directions, sum(model$free))
  )
  c(without_unresolved(result, model, selection), request["dispersion"], list(notes = notes))
}

#' @export
tests_without.core <- function(back_end, selection, targets, test, settings) {
  model <- with_variance(back_end$model, test$method)
  request <- c(
    tested_request(targets, model),
    unit_request(selection),
    test_request(test, model),
    settings["tolerance"],
    back_end[["stages"]],
    list(stacked = test$method[["is_stacked"]])
  )
  if (model$perfect && estimates_dispersion(model)) {
    warn("perfect_fit", "`fit` is perfect or saturated, so its standard errors say nothing.")
  }
  collect_garbage(model)
  advice <- "Pick fewer units with `by`, `rows` or `sets`"
  result <- call_core(rust_leave_out, model, request, settings$progress, advice)
  coefficients <- model$coefficients[model$free] + result$moved
  status <- result$target_statuses
  status[status == "ok"] <- result$maximum
  estimate <- c(unname(coefficients[request$terms]), result$function_values)
  if (!is.null(targets[["sums"]])) {
    estimate <- colSums(targets$sums * estimate, na.rm = TRUE)
  }
  ambiguous <- unit_labels(selection)[result$several_minima]
  shortened <- unit_labels(selection)[result$further_rows]
  has_no_average <- !is.null(targets[["averages"]]) &&
    (any(status == "no_finite_estimate") || has_status(result, "no_finite_estimate"))
  separating <- unit_labels(selection)[result$separating]
  list(
    full = list(
      first_stage_f = if (!is.null(result$columns[["first_stage_f"]])) result$full_first_stage_f,
      estimate = replace(estimate, status != "ok", NA),
      std_error = replace(result$full_std_errors, status != "ok", NA),
      df = result$full_df,
      status = status,
      is_separated = length(result$diverging) > 0L
    ),
    lines = core_columns(result),
    notes = c(
      separation_note(model, result),
      if (length(ambiguous) > 0L) note("several_minima", selection_noun(selection), ambiguous),
      if (length(shortened) > 0L) note("further_rows", shortened),
      if (has_no_average) note("separated_average"),
      if (length(separating) > 0L) note("separating", selection_noun(selection), separating)
    ),
    paths = unlist(result[c("series", "passes", "refits", "variance_passes")])
  )
}

#' @export
predictions_without.core <- function(back_end, selection, settings) {
  model <- back_end$model
  request <- c(unit_request(selection), settings["tolerance"])
  result <- call_core(rust_held_out, model, request, settings$progress, "Use larger groups in `by`")
  list(columns = core_columns(result), notes = separation_note(model, result))
}

# nolint end
