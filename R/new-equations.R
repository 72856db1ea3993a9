# Estimating equations that a user supplies as R functions, and the checks of them.

#' @rdname as_equations
#' @export
new_equations <- function(
  coefficients,
  score,
  rows = rownames(data),
  ...,
  information = NULL,
  deviance = NULL,
  dispersion = 1,
  vcov = NULL,
  data = NULL,
  sets = NULL,
  label = "model"
) {
  check_no_dots(...)
  if (missing(coefficients) || missing(score)) {
    abort("argument", "Give `coefficients` and `score`.")
  }
  origin <- mget(setdiff(names(formals(new_equations)), "..."))
  coefficients <- check_coefficients(coefficients)
  rows <- check_rows(rows, data)
  functions <- list(score = score, information = information, deviance = deviance)
  functions <- checked_functions(functions, coefficients, length(rows))
  if (!is.character(label) || length(label) != 1L || is.na(label)) {
    bad_argument("label", "one string")
  }
  dispersion <- check_number(dispersion, "dispersion", "a positive number", function(x) x > 0)
  model <- new_model(
    label,
    supplied_rows(rows, data),
    class = "fulcrum_equations",
    origin = origin,
    coefficients = coefficients,
    supplied = list(
      type = "equations",
      estimate = unname(coefficients),
      rows = length(rows),
      has_information = !is.null(information),
      has_deviance = !is.null(deviance),
      dispersion = dispersion,
      evaluate = equations_evaluator(functions, coefficients, length(rows))
    ),
    dispersion = dispersion,
    chisq_has_reference = FALSE,
    robust = supplied_variance(vcov, coefficients)
  )
  model$sets <- supplied_sets(sets, length(rows))
  check_equations_agree(model, functions)
  model
}

check_coefficients <- function(coefficients) {
  names <- names(coefficients)
  named <- !is.null(names) && !anyNA(names) && all(nzchar(names))
  if (!named || !is.numeric(coefficients) || length(names) == 0L || !all(is.finite(coefficients))) {
    bad_argument("coefficients", "a named vector of finite numbers; leave out any that are aliased")
  }
  stats::setNames(as.double(coefficients), names)
}

check_rows <- function(rows, data) {
  if (is.numeric(rows) && length(rows) == 1L) {
    count <- check_count(rows, "rows")
    rows <- if (identical(nrow(data), count)) rownames(data) else seq_len(count)
  }
  if (!is.atomic(rows) || length(rows) == 0L || anyNA(rows)) {
    bad_argument("rows", "the names of the rows, or their number, unless `data` is given")
  }
  distinct_names(as_label(rows))
}

supplied_rows <- function(rows, data) {
  if (!is.null(data) && !(is.data.frame(data) && nrow(data) == length(rows))) {
    bad_argument("data", "a data frame with one row for each of the %s in `rows`", length(rows))
  }
  list(
    rows = rows,
    frame = data,
    locate = function() {
      if (is.null(data)) {
        abort("data_missing", "This needs data, but `new_equations()` was given none.")
      }
      list(data = data, names = rows, positions = seq_along(rows))
    },
    covariates = function() abort("undefined", "The equations of `fit` have no covariate patterns.")
  )
}

supplied_sets <- function(sets, n) {
  if (!is.null(sets)) {
    if (!is.atomic(sets) || length(sets) != n || anyNA(sets)) {
      bad_argument("sets", "a vector with a group for each of the %s rows", n)
    }
    group_rows(list(identifiers(sets)))
  }
}

supplied_variance <- function(vcov, coefficients) {
  if (is.null(vcov)) {
    return(NULL)
  }
  p <- length(coefficients)
  in_order <- is.null(colnames(vcov)) || identical(colnames(vcov), names(coefficients))
  if (
    !is.numeric(vcov) ||
      !identical(dim(vcov), c(p, p)) ||
      !all(is.finite(vcov), diag(vcov) > 0, in_order)
  ) {
    bad_argument("vcov", "a %s by %s covariance matrix, in the order of `coefficients`", p, p)
  }
  clusters <- function() abort("undefined", "The variance of `fit` cannot be computed again.")
  list(covariance = vcov, clusters = clusters)
}

# Weights that drop some rows and lighten others, with no pattern that data are likely to share.
trial_weights <- function(n) pmin(1, pmax(0, 1.5 * (seq_len(n) * sqrt(2)) %% 1 - 0.05))

# The functions that were given, each giving a plain vector of the right length.
checked_functions <- function(functions, coefficients, n) {
  p <- length(coefficients)
  sizes <- c(score = p, information = p^2, deviance = 1)
  shapes <- c(
    score = "one number for each coefficient, summed over the rows",
    information = fill("a %s by %s matrix", p, p),
    deviance = "one number"
  )
  checked <- function(name) {
    given <- functions[[name]]
    if (!is.function(given)) {
      bad_argument(name, "a function of the coefficients and the weights")
    }
    evaluate <- function(values, weights) {
      value <- given(values, weights)
      if (!is.numeric(value) || length(value) != sizes[[name]]) {
        abort("model_function", "`%s` must return %s.", name, shapes[[name]])
      }
      as.double(value)
    }
    at_estimate <- function(weights) {
      with_context(evaluate(coefficients, weights), "model_function", fill("`%s` failed", name))
    }
    if (!all(is.finite(c(at_estimate(rep(1, n)), at_estimate(replace(rep(1, n), n, 0)))))) {
      abort("model_function", "`%s` is not finite at `coefficients`, with weights of 1 or 0.", name)
    }
    evaluate
  }
  given <- union("score", names(Filter(Negate(is.null), functions)))
  sapply(given, checked, simplify = FALSE)
}

# The functions as the core calls them; see src/rust/core/src/model/external.rs.
equations_evaluator <- function(functions, coefficients, n) {
  p <- length(coefficients)
  deviance <- functions$deviance %||% function(values, weights) NaN
  function(input, selector) {
    coefficients[] <- input[seq_len(p)]
    weights <- replace(rep(1, n), input[-seq_len(p + 1L)], input[[p + 1L]])
    attempt(
      if (selector == 0) {
        c(functions$score(coefficients, weights), deviance(coefficients, weights))
      } else {
        functions$information(coefficients, weights)
      },
      function(error) {
        if (inherits(error, "fulcrum_error")) {
          stop(error)
        }
        rep(NaN, if (selector == 0) p + 1L else p^2)
      }
    )
  }
}

# A short step from the estimate, in a direction that involves every coefficient.
trial_step <- function(model) {
  p <- length(model$coefficients)
  covariance <- tryCatch(
    call_unchecked(rust_summarize, model, progress = FALSE)$expected,
    fulcrum_error_singular = function(error) {
      abort(
        "singular",
        "The information is not positive definite at `coefficients`. Check that `score` falls as
        each coefficient rises, and that none is aliased."
      )
    }
  )
  root <- chol(matrix(covariance, p) * model$dispersion)
  drop(crossprod(root, 0.01 * sin(seq_len(p)) / sqrt(p)))
}

# Catches the usual slips: weights that are ignored, and a wrong sign or factor.
check_equations_agree <- function(model, functions) {
  step <- trial_step(model)
  ones <- rep(1, length(model$rows))
  weights <- trial_weights(length(ones))
  at <- function(name, along, weights) {
    lead <- fill("`%s` failed near `coefficients`", name)
    with_context(
      functions[[name]](model$coefficients + along * step, weights),
      "model_function",
      lead
    )
  }
  for (name in names(functions)) {
    if (identical(at(name, 1, weights), at(name, 1, ones))) {
      abort("model_function", "`%s` does not use its second argument, the weights.", name)
    }
  }
  slopes <- function(weights) {
    vapply(-1:1, function(along) sum(step * at("score", along, weights)), 1)
  }
  if (!is.null(functions$deviance)) {
    check_gradient(vapply(c(-1, 1), at, 1, name = "deviance", weights), slopes(weights))
  }
  if (!is.null(functions$information)) {
    check_information(sum(outer(step, step) * at("information", 0, ones)), slopes(ones))
  }
}

# Across the step, the deviance must fall by twice the integral of the score, by Simpson's rule.
check_gradient <- function(deviances, slopes) {
  fall <- 2 * sum(slopes * c(1, 4, 1)) / 3
  allowed <- 1e-4 * sum(abs(slopes)) + 1e-12 * sum(abs(deviances))
  if (isTRUE(abs(deviances[[1L]] - deviances[[2L]] - fall) > allowed)) {
    abort("model_function", "The gradient of `deviance` is not `-2 * score`.")
  }
}

# The expected information need not be the observed, so only a large gap is reported.
check_information <- function(curvature, slopes) {
  ratio <- curvature / ((slopes[[1L]] - slopes[[3L]]) / 2)
  if (isTRUE(ratio < 0.6 || ratio > 1 / 0.6)) {
    warn(
      "information",
      "In one direction `information` is %s times minus the derivative of `score`. If that is a
      slip, scoring steps and standard errors are wrong.",
      signif(ratio, 2L)
    )
  }
}
