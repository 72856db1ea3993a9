# Held-out fitted values by real refits.

# The response as numbers, for comparing with fitted values, and each row's number of `trials`.
refit_response <- function(back_end) {
  recipe <- back_end$recipe
  y <- leaf_value(response_of(recipe), recipe)
  y <- cut_rows(y, back_end$positions, recipe$size)
  if (
    is.null(y) ||
      inherits(y, "Surv") ||
      NCOL(y) > 2L ||
      (is.factor(y) && nlevels(droplevels(y)) > 2L)
  ) {
    abort(
      "undefined",
      "Real refits give held-out values only for a formula with a numeric or binary response, and
      `fit` has none. `leave_out()` still gives its estimates without each unit."
    )
  }
  list(observed = as.double(numeric_response(y)), trials = if (NCOL(y) == 2L) rowSums(y) else 1)
}

# The back end with any `offset` argument moved into the formula, where `predict()` sees it.
with_offset_term <- function(back_end) {
  recipe <- back_end$recipe
  offset <- argument_value("offset", recipe)
  if (is.null(offset) || !is.data.frame(recipe$data) || is.null(response_of(recipe))) {
    return(back_end)
  }
  recipe <- with_column(recipe, ".offset", offset)
  recipe$call$offset <- recipe$formulas$offset <- recipe$cutters$offset <- NULL
  recipe$formulas[[1L]][[3L]] <- call("+", recipe$formulas[[1L]][[3L]], quote(offset(.offset)))
  back_end$recipe <- recipe
  back_end$fit <- quietly(refit_rows(recipe, seq_len(recipe$size)))$value
  back_end
}

predicted_rows <- function(fit, back_end, rows) {
  data <- back_end$recipe$data[back_end$positions[rows], , drop = FALSE]
  as.double(traits_of(fit)$predict(fit, data))
}

# The first back end whose predictions of the fitted rows are the fit's own values, with those.
predicting_back_end <- function(back_end) {
  own <- attempt(as.double(stats::na.omit(quietly(stats::fitted(back_end$fit))$value)))
  for (prepare in list(identity, with_offset_term)) {
    prepared <- attempt(prepare(back_end))
    fitted <- attempt(quietly(predicted_rows(prepared$fit, prepared, TRUE))$value)
    if (!is.null(own) && !is.null(fitted) && same_by_row(fitted, own)) {
      return(list(back_end = prepared, fitted = fitted))
    }
  }
  abort(
    "undefined",
    "`predict()` on the data of `fit` does not give its fitted values, so it cannot be trusted with
    rows that are held out. `leave_out()` still gives the estimates without each unit."
  )
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
predictions_without.refit <- function(back_end, selection, settings) {
  model <- back_end$model
  response <- refit_response(back_end)
  prepared <- predicting_back_end(back_end)
  back_end <- prepared$back_end
  fitted <- prepared$fitted
  measure <- function(refit, coefficients, kept) {
    # `predict()` fails on a level that the refit has not seen, and some methods on a lone level.
    predicted <- function(rows) attempt(predicted_rows(refit, back_end, rows))
    values <- if (!anyNA(coefficients[model$free])) predicted(!kept) %||% predicted(TRUE)[!kept]
    values <- values %||% NA_real_
    list(values = values, status = ifelse(is.na(values), "not_identified", "ok"))
  }
  failed <- function(lost) {
    list(values = NA_real_, status = if (any(lost)) "not_identified" else "not_converged")
  }
  found <- each_refit(back_end, selection, measure, failed, model$free, settings$progress)
  held_out <- fitted + NA
  status <- character(length(fitted))
  members <- unit_members(selection)
  for (unit in seq_along(members)) {
    rows <- sort(members[[unit]])
    held_out[rows] <- found$values[[unit]]$values
    status[rows] <- found$values[[unit]]$status
  }
  weights <- rep_len((model$weights %||% 1) * response$trials, length(fitted))
  status[status == "ok" & weights == 0] <- "uninformative"
  deviance <- attempt(
    quietly(stats::family(back_end$fit)$dev.resids(response$observed, held_out, weights))$value
  )
  list(
    columns = list(
      observed = response$observed,
      fitted = fitted,
      held_out = held_out,
      deviance = if (length(deviance) == length(fitted)) as.double(deviance) else fitted + NA,
      status = as_status(status)
    ),
    notes = found$notes
  )
}

# nolint end
