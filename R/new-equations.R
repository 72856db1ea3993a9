# Estimating equations that a user supplies as R functions.

#' @rdname as_equations
#' @export
new_equations <- function(
  coefficients,
  score,
  rows = rownames(data),
  ...,
  information = NULL,
  deviance = NULL,
  dispersion = NULL,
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
  row_scores <- row_score_function(score, coefficients, length(rows))
  if (!is.character(label) || length(label) != 1L || is.na(label)) {
    bad_argument("label", "one string")
  }
  dispersion <- check_dispersion(dispersion)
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
      has_row_scores = !is.null(row_scores),
      dispersion = dispersion %||% 1,
      evaluate = equations_evaluator(functions, row_scores, coefficients, length(rows))
    ),
    chisq_has_reference = FALSE,
    test = own_test(robust = supplied_variance(vcov, coefficients))
  )
  model$sets <- supplied_sets(sets, length(rows))
  if (needs_sandwich(model, functions, dispersion)) {
    model <- with_sandwich(model, functions, dispersion)
  } else {
    model$dispersion <- model$supplied$dispersion <- dispersion %||% implied_dispersion(model)
  }
  check_equations(model, functions, is.null(deviance %||% dispersion %||% model$test$robust))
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
        abort("data_missing", "This needs the data. Give them to `new_equations()` as `data`.")
      }
      list(data = data, names = rows, positions = seq_along(rows))
    },
    covariates = no_patterns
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
  if (
    !is.numeric(vcov) || !identical(dim(vcov), c(p, p)) || !all(is.finite(vcov), diag(vcov) > 0)
  ) {
    bad_argument("vcov", "a %s by %s covariance matrix", p, p)
  }
  if (!identical(colnames(vcov) %||% names(coefficients), names(coefficients))) {
    differing <- colnames(vcov)[colnames(vcov) != names(coefficients)]
    bad_argument(
      "vcov",
      "named as `coefficients` are, or not at all, but has %s",
      listing(differing)
    )
  }
  clusters <- function() {
    abort("undefined", "The robust variance of `fit` cannot be computed again.")
  }
  list(covariance = vcov, clusters = clusters)
}

check_not_recycled <- function(warning, name, n) {
  recycled <- "longer object length is not a multiple of shorter object length"
  if (conditionMessage(warning) %in% c(recycled, gettext(recycled, domain = "R"))) {
    abort("model_function", "`%s` recycles a vector. Are there really %s?", name, counted(n, "row"))
  }
}

is_by_rows <- function(value, n, p) n > 1L && is.numeric(value) && identical(dim(value), c(n, p))

# If `score` gives each row's part, a function that gives those one after another.
row_score_function <- function(score, coefficients, n) {
  if (is_by_rows(score(coefficients, rep(1, n)), n, length(coefficients))) {
    function(values, weights) as.double(t(score(values, weights)))
  }
}

# The functions that were given, each giving a plain vector of the right length.
checked_functions <- function(functions, coefficients, n) {
  p <- length(coefficients)
  sizes <- c(score = p, information = p^2, deviance = 1)
  shapes <- c(
    score = fill("one number for each coefficient, or a %s by %s matrix of terms", n, p),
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
      if (name == "score" && is_by_rows(value, n, p)) {
        value <- colSums(value)
      }
      if (!is.numeric(value) || length(value) != sizes[[name]]) {
        abort("model_function", "`%s` must return %s.", name, shapes[[name]])
      }
      as.double(value)
    }
    at_estimate <- function(weights) {
      withCallingHandlers(
        with_context(evaluate(coefficients, weights), "model_function", fill("`%s` failed", name)),
        warning = function(warning) check_not_recycled(warning, name, n)
      )
    }
    if (!all(is.finite(c(at_estimate(rep(1, n)), at_estimate(replace(rep(1, n), n, 0)))))) {
      abort("model_function", "`%s` is not finite at `coefficients`, with weights of 1 or 0.", name)
    }
    evaluate
  }
  given <- union("score", names(Filter(Negate(is.null), functions)))
  sapply(given, checked, simplify = FALSE)
}

# The functions as the core calls them; see src/rust/core/src/equations/external.rs.
equations_evaluator <- function(functions, row_scores, coefficients, n) {
  p <- length(coefficients)
  deviance <- functions$deviance %||% function(values, weights) NaN
  totals <- function(values, weights) c(functions$score(values, weights), deviance(values, weights))
  selected <- list(totals, functions$information, row_scores)
  sizes <- c(p + 1, p^2, n * p)
  function(input, selector) {
    coefficients[] <- input[seq_len(p)]
    weights <- replace(rep(1, n), input[-seq_len(p + 1L)], input[[p + 1L]])
    attempt(selected[[selector + 1L]](coefficients, weights), function(error) {
      if (inherits(error, "fulcrum_error")) {
        stop(error)
      }
      rep(NaN, sizes[[selector + 1L]])
    })
  }
}

# The inverse of the information at the coefficients.
inverse_information <- function(model) {
  found <- tryCatch(
    call_unchecked(rust_summarize, model, progress = FALSE),
    fulcrum_error_singular = function(error) {
      abort(
        "singular",
        "The information is not positive definite at `coefficients`. Check that `score` falls as
        each coefficient rises, and that none is aliased."
      )
    }
  )
  matrix(found$expected, length(model$coefficients))
}

# The factor that makes the inverse information as large as the given variance, on average over all
# directions, so that `influence` is about in standard errors.
implied_dispersion <- function(model) {
  if (is.null(model$test$robust)) {
    return(1)
  }
  sum(chol2inv(chol(inverse_information(model))) * model$test$robust$covariance) / sum(model$free)
}
