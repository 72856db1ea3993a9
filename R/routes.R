# The two routes to the fit without a unit: the core's, and real refits in R.

# The value of `work(model)`, for the core's description of `fit` if it has one and `route` allows,
# and otherwise for that of its refits. `caller` is where the user's call was made.
on_route <- function(fit, data, route, caller, work) {
  if (missing(fit)) {
    bad_argument("fit", "a fitted model")
  }
  by_refits <- function(refusal = NULL) {
    work(read_refittable(fit, check_data(data), caller, refusal))
  }
  switch(
    route,
    core = work(read_fit(fit, data)),
    refit = by_refits(),
    tryCatch(work(read_fit(fit, data)), fulcrum_error_unsupported = function(error) {
      if (inherits(error, "fulcrum_error_integer64")) stop(error) else by_refits(error)
    })
  )
}

# Only a real refit can be given to a function.
route_for_vcov <- function(route, vcov) {
  if (is.function(vcov) && route == "core") {
    bad_argument("route", "\"auto\" or \"refit\" if `vcov` is a function")
  }
  if (is.function(vcov)) "refit" else route
}

route_of <- function(model) if (is.null(model$refits)) "core" else "refit"

# Sends a fit to the refit route if the core's description `lacks` this.
check_core_has <- function(model, what) {
  if (what %in% names(model$lacks)) refuse_subclass(model$class, model$lacks[[what]])
}

check_exact <- function(model) {
  check_core_has(model, "exact")
  model$confirm_clustered(model)
}

check_defined <- function(model, what, advice) {
  if (what %in% names(model$lacks)) {
    abort("undefined", "This is not defined for `fit`: %s. %s.", model$lacks[[what]], advice)
  }
}

# The description of a fit, for a measure that rests on its likelihood as a sum over the rows.
read_likelihood <- function(fit, data) {
  model <- read_fit(fit, data)
  check_defined(model, "likelihood", "Use `set_influence()` or `leave_out()`")
  model
}

# The model as its fitter would estimate it again, with nothing held that the fitter does not hold.
as_refitted <- function(model) {
  if (!is.null(model$refits)) {
    return(model)
  }
  if (any(!model$free & !is.na(model$coefficients))) {
    refuse_subclass(model$class, "a coefficient is on its bound, which a refit may leave")
  }
  check_core_has(model, "refit")
  check_resolved(model)
  check_exact(model)
  if (!is.null(model$refitted_likelihood)) {
    check_same_likelihood(model, call_unchecked(rust_deviance, model, progress = FALSE))
    model$likelihood <- model$refitted_likelihood()
    model$deviance <- NULL
  }
  model
}

# The core reports a maximum on a bound as out of range, where the fitter gives its numbers.
check_off_bounds <- function(model, result) {
  is_bounded <- any(is.finite(c(model$predictor[["lower"]], model$predictor[["upper"]])))
  if (is_bounded && match("out_of_range", result$status_names) %in% result$status) {
    refuse_subclass(model$class, "a deletion takes a coefficient to its bound")
  }
}

# What a result must say of how it was made.
route_notes <- function(model) {
  c(
    model$note,
    if (!is.null(model$refits)) fill("Made by real refits, with `%s()`.", model$refits$fitter),
    if (length(model$held_terms) > 0L) {
      fill("The value of %s is held as in the full fit.", listing(model$held_terms))
    },
    if (length(model$refits$rebuilt) > 0L) {
      fill(
        "Each refit rebuilt %s from its own rows, so those coefficients change their meaning.",
        listing(model$refits$rebuilt)
      )
    }
  )
}

# The units of the functions that delete rows or sets alike.
select_deleted <- function(model, by, rows = NULL, sets = NULL) {
  if (is.null(rows)) {
    return(select_units(model, by, sets))
  }
  if (!is.null(sets) || !(is.null(by) || identical(by, "row"))) {
    abort("argument", "Give `rows` alone, or else `by` or `sets`.")
  }
  select_rows(model, rows)
}
