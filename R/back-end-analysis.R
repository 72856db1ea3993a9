# A function of the data as a back end. It is a kind of real refit, whose call is the user's
# function and whose fit is whatever that returns; see analysis-result.R.

# The function's result for some `rows`, always from the same random seed.
analysis_runner <- function(analysis, data) {
  force(analysis)
  seed <- globalenv()$.Random.seed %||%
    keeping_seed({
      set.seed(NULL)
      globalenv()$.Random.seed
    })
  function(rows) {
    # An error of ours from within it is a failure like any other.
    attempt(
      read_result(with_seed(seed, analysis(data[rows, , drop = FALSE]))),
      function(error) stop(conditionMessage(error), call. = FALSE)
    )
  }
}

analysis_back_end <- function(analysis, data) {
  if (!is.data.frame(data) || nrow(data) < 2L) {
    bad_argument("data", "a data frame of several rows, when `fit` is a function of the data")
  }
  run <- analysis_runner(analysis, data)
  full <- attempt(quietly(run(seq_len(nrow(data)))), function(error) {
    abort(
      "model_function",
      "The function in `fit` fails with all the data: %s.",
      squeezed(reason_of(error))
    )
  })
  outside <- outside_copies(analysis, data)
  notes <- if (length(outside) > 0L) note("outside_data", outside)
  if (!is.null(notes)) {
    warn("outside_data", "%s", word_notes(notes))
  }
  fields <- list(
    run = run,
    data = data,
    fit = full$value,
    warnings = c(full$warnings, traits_of(full$value)$usual_warnings),
    model = describe_analysis(full$value, data),
    notes = c(note("whole_analysis"), notes),
    code = list(analysis),
    core = NULL,
    groups = NULL
  )
  new_record(fields, class = c("analysis", "refit"))
}

# The names by which a function reaches the whole `data`, and not the part that it is given.
outside_copies <- function(analysis, data) {
  assigned <- function(code) {
    if (is.call(code)) {
      target <- if (head_name(code) %in% c("<-", "=") && is.name(code[[2L]])) code[[2L]]
      c(as.character(target), unlist(lapply(Filter(is.call, as.list(code)), assigned)))
    }
  }
  code <- body(analysis)
  names <- setdiff(all.vars(code), c(names(formals(analysis)), assigned(code)))
  Filter(function(name) identical(attempt(get0(name, environment(analysis))), data), names)
}

describe_analysis <- function(result, data) {
  rows <- row_names_of(data)
  coefficients <- coefficients_of(result)
  located <- list(data = data, names = rows, positions = seq_along(rows), frame = data)
  is_table <- is_result_table(result)
  new_model(
    "whole analysis",
    class = class(result)[[1L]],
    coefficients = coefficients,
    intercepts = if (traits_of(result)$is_ordinal) which(is_threshold_name(names(coefficients))),
    ratio = if (!is_table) traits_of(result)$ratio(result),
    is_statistic = is_table && result$is_statistic,
    rows = rows,
    frame = data,
    locate = function() located,
    term_columns = function() if (!is_table) fitted_term_columns(result, names(coefficients)),
    origin = list(fit = result, data = data)
  )
}

# The positions among these `names` of each term's coefficients, as far as a fit will say.
fitted_term_columns <- function(fit, names) {
  attempt({
    x <- stats::model.matrix(fit)
    labels <- attr(stats::terms(fit), "term.labels")
    columns <- split(
      match(colnames(x), names),
      factor(attr(x, "assign"), seq_along(labels), labels)
    )
    Filter(function(positions) length(positions) > 0L && !anyNA(positions), columns)
  })
}

# Whether each half of the rows gives the very result that all of them give.
ignores_argument <- function(back_end) {
  numbers <- function(result) {
    if (is_result_table(result)) {
      result
    } else {
      list(coefficients_of(result), errors_of(result, coefficients_of(result)))
    }
  }
  rows <- seq_len(nrow(back_end$data))
  is_same <- function(half) {
    identical(attempt(numbers(back_end$run(rows[rows %% 2L == half]))), numbers(back_end$fit))
  }
  is_same(0L) && is_same(1L)
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
refitter.analysis <- function(back_end, selection) {
  coefficients <- back_end$model$coefficients
  is_fixed <- once(function() ignores_argument(back_end))
  changes <- function(kept, refit) changed_terms(back_end$fit, refit, back_end$data, kept)
  list(
    fit = function(kept) back_end$run(which(kept)),
    lost = function(unit, kept, refit) {
      if (is.null(refit)) logical(length(coefficients)) else changes(kept, refit)$lost
    },
    remark = function(refit, kept) {
      if (identical(coefficients_of(refit), coefficients) && is_fixed()) {
        abort(
          "argument",
          "The function in `fit` gives the same result whichever rows it is given. It must use its
          argument for the data, as in `function(d) lm(y ~ x, d)`."
        )
      }
      if (!changes(kept, refit)$is_explained) "fewer_terms"
    }
  )
}

#' @export
new_test.analysis <- function(back_end, asked, targets) {
  if (is_result_table(back_end$fit)) {
    return(table_test(back_end, asked, targets))
  }
  if (inherits(asked$vcov, "formula") || identical(asked$df, "clusters")) {
    abort(
      "argument",
      "Clusters cannot be given here, because a function of the data may pick its own rows. Let
      the function return `lmtest::coeftest(fit, sandwich::vcovCL, cluster = ~ clinic)`, or a fit
      that has the variance you want."
    )
  }
  NextMethod()
}

#' @export
line_reader.analysis <- function(back_end, targets, test) {
  if (is_result_table(back_end$fit)) table_reader(back_end$model, targets, test) else NextMethod()
}

# nolint end
