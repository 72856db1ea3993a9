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

as_status <- function(codes) {
  codes <- as.integer(codes)
  attributes(codes) <- list(levels = statuses, class = "factor")
  codes
}

thread_count <- function() {
  min(check_count(getOption("fulcrum.threads", 2L), "options(fulcrum.threads)"), 256L)
}

# The core calls this on R's thread, beyond the reach of the caller's handlers. So what goes wrong
# is kept in `trouble`, to be signalled once the core has returned.
guarded <- function(evaluate, trouble) {
  force(evaluate)
  keep <- function(condition) {
    trouble$condition <- trouble$condition %||% condition
    NULL
  }
  function(...) tryCatch(suppressWarnings(evaluate(...)), error = keep, interrupt = keep)
}

signal_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

raise_failure <- function(result, condition, terms) {
  if (result$failure == "interrupt" || inherits(condition, "interrupt")) {
    signal_interrupt()
  }
  if (inherits(condition, "fulcrum_error")) {
    stop(condition)
  }
  switch(
    result$failure,
    external = abort(
      "model_function",
      "A function of the model failed: ",
      if (is.null(condition)) "it did not return numbers" else conditionMessage(condition)
    ),
    singular = abort(
      "singular",
      "The coefficient ",
      listing(terms[result$index]),
      " cannot be told apart from ",
      "the others here: the information is singular. Drop it, or try other starting values."
    ),
    separation = {
      warn_separation(terms[result$index])
      abort("separation", "The coefficients of `fit` have run so far that no information is left.")
    },
    not_at_maximum = abort(
      "not_at_maximum",
      "The fit is not at a maximum of its likelihood, so this is not defined. ",
      "Refit it, from other starting values if need be; `model_curvature()` may show why."
    ),
    out_of_range = abort(
      "out_of_range",
      "The likelihood is zero or undefined at these coefficients: some mean or ",
      "risk is outside its valid range. Refit from other starting values."
    ),
    covariance = abort(
      "covariance",
      "Covariance block ",
      listing(terms[result$index]),
      " is not symmetric positive definite."
    ),
    undefined = abort("undefined", "This is not defined for `fit`: ", result$message, "."),
    panic = abort("internal", "A fault in fulcrum itself; please report it: ", result$message),
    abort(result$failure, "The computation cannot go ahead: ", result$message, ".")
  )
}

# For entry points that take no model. `labels` name what a failure's index points to.
call_plain <- function(routine, request, labels = NULL) {
  result <- routine(c(request, threads = thread_count()))
  if (!is.null(result[["failure"]])) {
    raise_failure(result, NULL, labels)
  }
  result
}

call_unchecked <- function(routine, model, request = list(), progress = NULL) {
  trouble <- new.env()
  bar <- progress_bar(progress)
  on.exit(bar$close())
  parts <- lapply(model[c("predictor", "likelihood")], function(part) {
    if (!is.null(part$evaluate)) {
      part$evaluate <- guarded(part$evaluate, trouble)
    }
    part
  })
  settings <- list(threads = thread_count(), progress = guarded(bar$update, trouble))
  result <- routine(parts, c(request, settings))
  if (!is.null(result[["failure"]])) {
    labels <- if (result$failure == "covariance") model$sets$labels else free_terms(model)
    raise_failure(result, trouble$condition, labels)
  }
  result
}

call_core <- function(routine, model, request = list(), progress = NULL) {
  result <- call_unchecked(routine, model, request, progress)
  check_health(model, result)
  result
}

# The part of a request that says how to delete.
method_request <- function(method, tolerance) {
  list(method = method, tolerance = check_tolerance(tolerance), converge = method == "exact")
}
