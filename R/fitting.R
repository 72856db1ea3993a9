# What the package's own fitters share.

# The model frame, with those of the call's arguments that go by rows, and any `extras`.
frame_from_call <- function(call, formula, data, caller, extras = list()) {
  by_rows <- c("weights", "multiplier", "id", "subset", "na.action")
  arguments <- c(as.list(call)[intersect(by_rows, names(call))], extras)
  scope <- list2env(list(.formula = formula, .data = data), parent = caller)
  frame_call <- as.call(c(
    list(
      quote(stats::model.frame),
      quote(.formula),
      data = quote(.data),
      drop.unused.levels = TRUE
    ),
    arguments
  ))
  frame <- with_context(eval(frame_call, scope), "argument", "The model's variables cannot be read")
  if (nrow(frame) == 0L) {
    abort("no_information", "No rows are left to fit. Check `subset`, and the missing values.")
  }
  if (anyNA(frame, recursive = TRUE)) {
    bad_argument("na.action", "a function that drops missing values")
  }
  without_integer64(frame)
}

frame_weights <- function(frame) {
  weights <- stats::model.weights(frame)
  if (!is.null(weights) && !(is.numeric(weights) && all(is.finite(weights) & weights >= 0))) {
    bad_argument("weights", "finite numbers, none of them negative")
  }
  if (!is.null(weights)) as.double(weights)
}

# A parameter that only scales each stratum has no information, but rounding would give it some.
# It is looked for beside the start, since at the start a parameter may have no effect yet.
check_not_absorbed <- function(fit, spec, start) {
  near <- start + 1e-2 * sin(seq_along(start)) * (abs(start) + 1e-2)
  at <- function(values) {
    suppressWarnings(log(evaluate_formula(spec, values, length(fit$y))))[fit$used]
  }
  codes <- fit$sets$codes[fit$used]
  is_absorbed <- function(k) {
    step <- replace(0 * near, k, 1e-5 * abs(near[[k]]))
    slope <- at(near + step) - at(near - step)
    sum((slope - slope[match(codes, codes)])^2) < 1e-12 * sum(slope^2)
  }
  absorbed <- Filter(function(k) isTRUE(attempt(is_absorbed(k))), seq_along(start))
  if (length(absorbed) > 0L) {
    abort(
      "singular",
      "%s multiplies every row of a stratum alike, so it cancels from the likelihood. Drop it from
      the formula.",
      listing(names(start)[absorbed])
    )
  }
}

# `fit`, moved from its starting values to the maximum of `model`.
maximize_model <- function(model, fit) {
  result <- call_unchecked(rust_estimate, model)
  fit$coefficients[] <- model$coefficients + over_all_terms(model, result$moved)
  fit$status <- result$maximum
  fit$diverging <- free_terms(model)[result$diverging]
  fit$deviance <- result$deviance
  terms <- names(fit$coefficients)
  fit$covariances <- lapply(result[c("expected", "observed")], function(entries) {
    all <- matrix(NA_real_, length(terms), length(terms), dimnames = list(terms, terms))
    if (length(entries) > 0L && fit$status == "ok") {
      all[model$free, model$free] <- entries
    }
    all
  })
  by_row <- lapply(
    result[c("fitted", "pearson", "deviance_residuals")],
    stats::setNames,
    model$rows
  )
  fit[c("fitted.values", "pearson", "deviance_residuals")] <- by_row
  fit
}

report_maximum <- function(fit) {
  if (length(fit$diverging) > 0L) {
    warn_separation(fit$diverging)
  } else if (fit$status != "ok") {
    warn_no_maximum(
      fit$status,
      fill(
        "The values of %s are the best that were found, and have no standard errors.",
        listing(names(fit$coefficients))
      )
    )
  }
  fit
}

# The starting values as a named vector, and the size of each parameter.
check_start <- function(start) {
  values <- if (is.list(start) || is.numeric(start)) unlist(as.list(start))
  named <- !is.null(names(start)) && all(nzchar(names(start))) && !anyDuplicated(names(start))
  if (!named || !is.numeric(values) || !all(is.finite(values))) {
    bad_argument("start", "a named list or vector with a finite value for each parameter")
  }
  list(values = values + 0, sizes = lengths(as.list(start)))
}

# The formula function of an expression. Its `variables` are all the names that are not parameters.
formula_function <- function(expression, sizes, data, home) {
  scope <- if (is.environment(data)) {
    data
  } else {
    list2env(as.list(data)[nzchar(names(data))], parent = home)
  }
  lifted <- lift_columns(expression, names(sizes), scope)
  used <- all.vars(lifted$expression)
  if (!all(names(sizes) %in% used)) {
    abort(
      "argument",
      "The formula does not use %s. Remove that from `start`.",
      listing(setdiff(names(sizes), used))
    )
  }
  names <- setdiff(used, names(sizes))
  values <- lapply(variable_calls(names, lifted$columns), function(call) attempt(eval(call, scope)))
  unknown <- vapply(values, is.null, NA)
  if (any(unknown)) {
    abort("argument", "%s is neither in the data nor in `start`.", listing(names[unknown]))
  }
  list(
    expression = lifted$expression,
    sizes = sizes,
    home = home,
    variables = without_integer64(stats::setNames(values, names)),
    columns = lifted$columns
  )
}
