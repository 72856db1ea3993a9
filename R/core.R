# The one way into the Rust core, and the one place where its failures become conditions.

statuses <- c(
  "ok",
  "excluded",
  "uninformative",
  "not_identified",
  "no_finite_estimate",
  "out_of_range",
  "not_converged"
)

as_status <- function(names) {
  structure(match(names, statuses), levels = statuses, class = "factor")
}

has_status <- function(result, status) match(status, result$status_names) %in% result$status

thread_count <- function() {
  min(check_count(getOption("fulcrum.threads", 2L), "options(fulcrum.threads)"), 256L)
}

# A function of the model, as the core calls it.
guarded <- function(evaluate, lead = "A function of the model failed") {
  force(evaluate)
  function(...) with_context(suppressWarnings(evaluate(...)), "model_function", lead)
}

raise_failure <- function(result, terms) {
  switch(
    result$failure,
    external = abort("model_function", "A function of the model must return numbers, and did not."),
    singular = abort(
      "singular",
      "The coefficient %s cannot be told apart from the others. Drop it from the model, or try
      other starting values.",
      listing(terms[result$index])
    ),
    separation = {
      warn_separation(terms[result$index])
      text <- "The data are so separated that `fit` holds no information. Fit a smaller model."
      stop(replace(condition_of("error", "separation", text), "terms", list(terms[result$index])))
    },
    diverges = abort(
      "separation",
      "The data are separated, and %s has no finite estimate. Merge or drop the levels that have no
      events, or use Firth's method.",
      listing(terms[result$index])
    ),
    not_at_maximum = abort(
      "not_at_maximum",
      "The fit is not at a maximum of its likelihood, so this is not defined. Refit it, from other
      starting values if need be; `model_curvature()` may show why."
    ),
    out_of_range = abort(
      "out_of_range",
      "The likelihood is zero or undefined at these coefficients: some mean or risk is outside its
      valid range. Refit from other starting values."
    ),
    covariance = abort(
      "covariance",
      "Covariance block %s must be symmetric and positive definite, and is not.",
      listing(terms[result$index])
    ),
    entangled = refuse_entangled(result$effects, result$bytes),
    undefined = not_defined(result$message),
    panic = abort(
      "internal",
      "This is a fault in fulcrum itself. Please report it: %s",
      result$message
    ),
    abort(result$failure, "The computation cannot go ahead: %s.", result$message)
  )
}

# The core returns NULL when R began to jump out of it, for an error or an interrupt. Now that the
# core has cleaned up, the jump goes on.
resumed <- function(result) {
  result <- result %||% rust_resume()
  oldClass(result) <- "fulcrum_record"
  result
}

# For entry points that take no model. `labels` name what a failure's index points to.
call_plain <- function(routine, request, labels = NULL) {
  result <- resumed(routine(c(request, threads = thread_count())))
  if (!is.null(result[["failure"]])) {
    raise_failure(result, labels)
  }
  result
}

with_guard <- function(part) {
  if (!is.null(part[["evaluate"]])) {
    part$evaluate <- guarded(part$evaluate)
  }
  part
}

# `advice` says how to ask for less work, should there be too much. `scheme` may hold the flags
# `multinomial` and `unadjusted`, which choose among the formulas for matched sets.
call_unchecked <- function(
  routine,
  model,
  request = list(),
  progress = NULL,
  advice = NULL,
  scheme = NULL
) {
  check_crossed_memory(model$likelihood)
  bar <- progress_bar(progress)
  on.exit(bar$close())
  parts <- c(
    lapply(model[c("predictor", "likelihood", "supplied")], with_guard),
    model[c("clustered", "panel", "metric", "stops_early")],
    scheme
  )
  settings <- list(
    threads = thread_count(),
    max_visits = work_limit(),
    progress = bar$update,
    status_names = statuses
  )
  result <- resumed(routine(parts, c(request, settings)))
  if (identical(result[["failure"]], "too_large")) {
    refuse_work(result$units, result$visits, advice %||% "Pick fewer units")
  }
  if (identical(result[["failure"]], "covariance")) {
    refuse_subclass(model$class, "the covariance of its rows is not positive definite")
  }
  if (!is.null(result[["failure"]])) {
    raise_failure(result, free_terms(model))
  }
  result
}

# The model's `capabilities`, which rows it `counts`, and its `pass_cost` and `refit_cost`.
describe_model <- function(model) call_unchecked(rust_describe, model, progress = FALSE)

call_core <- function(routine, model, ...) {
  result <- call_unchecked(routine, model, ...)
  check_health(model, result)
  result
}

# The part of a request that says how to delete.
method_request <- function(method, tolerance) {
  list(method = method, tolerance = check_tolerance(tolerance))
}

# The request for one step in the coefficients at `terms`, and nothing else, without these `units`.
step_request <- function(units, terms = integer()) {
  c(
    list(measures = character(), dispersion = 1, terms = terms),
    unit_request(units),
    method_request("scoring", 1e-6)
  )
}
