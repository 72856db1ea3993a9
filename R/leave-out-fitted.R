#' Each row's fitted value from the fit without it
#'
#' How well does the model predict data that it has not seen? `leave_out_fitted()` is
#' cross-validation: leave-one-out by default, or leave-one-centre-out or k-fold with `by`. Compare
#' each row's `held_out` prediction with its `observed` value, or use `glance()` for the overall
#' error. The answers are those of `boot::cv.glm()`, at about the price of one fit.
#'
#' As in [leave_out()], everything that the fitter estimates is estimated again, and spline bases
#' stay as in the full fit. [refitted-models] need a `predict()` method, and a numeric or binary
#' response.
#'
#' @section Rows that cannot be predicted:
#' `held_out` is `NA` if the prediction needs a coefficient that cannot be estimated without the
#' row's unit, as for the only row in a level of a factor. Separation in the remaining data may send
#' a row's prediction to 0 or 1 along with those of other rows, as in a level with no events. The
#' row then gets that limit, and the status `no_finite_estimate`.
#'
#' @section Matched and Cox fits:
#' In a matched fit, the prediction is the probability of being a case, given the whole matched set.
#'
#' In a Cox fit, it is the expected number of events under the baseline hazard of the remaining
#' data. The deviance is minus twice the cross-validated partial log-likelihood. Each unit
#' contributes what it adds to the partial log-likelihood of the other units, at their estimate.
#'
#' For other kinds of fit, see [categorical-models] and [survreg-models].
#'
#' @inheritParams leave_out
#' @param fit A fitted model.
#' @return A data frame with `row`, `observed`, `fitted` (from the full fit), `held_out` (from the
#'   fit without the row's unit) and `status`. For groups it also has `set`.
#'
#' `glance()` gives the cross-validated `deviance`, which is a weighted sum like `deviance(fit)`,
#' and the `mean_squared_error`, which is unweighted as in `boot::cv.glm()`. Both omit
#' `uninformative` rows and, with a warning, rows that have no prediction. A negative binomial
#' deviance uses the full fit's theta.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' x <- leave_out_fitted(fit)
#' x
#' c(apparent = deviance(fit), cross_validated = glance(x)$deviance)
#' @export
leave_out_fitted <- function(
  fit,
  by = NULL,
  ...,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  route <- check_choice(route)
  settings <- list(tolerance = check_tolerance(tolerance), progress = progress)
  units <- function(model) select_units(model, by)
  request <- new_request(needs = c("refit", "prediction"), by = by, units = units)
  plan <- plan_deletion(fit, data, route, parent.frame(), request)
  with_source(held_out_table(plan$back_end, plan$selection, settings), fit, data)
}

held_out_table <- function(back_end, selection, settings) {
  model <- back_end$model
  found <- predictions_without(back_end, selection, settings)
  columns <- found$columns
  rows <- select_rows(model)
  deviances <- columns$deviance[rows$entries %||% TRUE]
  columns$deviance <- NULL
  if (selection$type == "set") {
    columns$set <- rep(selection$labels, selection$sizes)[order(selection$members)]
  }
  info <- list(
    title = fill("Fitted values of the %s without each %s", model$label, selection_noun(selection)),
    deviances = deviances,
    route = route_of(back_end),
    notes = c(found$notes, back_end$notes)
  )
  unit_table(rows, columns, "leave_out_fitted", info)
}

# The cross-validated measures of the rows in `x`, and how many rows each had to leave out.
cross_validation <- function(x) {
  info <- intact_info(x)
  counted <- !x$status %in% c("excluded", "uninformative")
  deviances <- info$deviances[match(x$row[counted], info$labels)]
  squares <- (x$observed - x$held_out)[counted]^2
  total <- function(values, summary) {
    if (all(is.na(values))) NA_real_ else summary(values, na.rm = TRUE)
  }
  unknown <- is.na(x$held_out[counted]) | (is.na(deviances) & !all(is.na(deviances)))
  list(
    deviance = total(deviances, sum),
    # A censored time is not observed, and the others are no fair sample.
    mean_squared_error = if (anyNA(x$observed[counted])) NA_real_ else total(squares, mean),
    unknown = x$row[counted][unknown]
  )
}

#' @export
glance.fulcrum_leave_out_fitted <- function(x, ...) {
  check_method_dots(...)
  found <- cross_validation(x)
  if (length(found$unknown) > 0L) {
    warn(
      "lost_terms",
      "These measures leave out %s with no held-out value: %s.",
      counted(length(found$unknown), "row"),
      listing(found$unknown)
    )
  }
  data.frame(
    found[c("deviance", "mean_squared_error")],
    n = sum(x$status != "excluded"),
    n_missing = length(found$unknown),
    route = table_info(x)$route
  )
}

#' @export
print.fulcrum_leave_out_fitted <- function(x, n = 10L, digits = 3L, ..., label = NULL) {
  layout <- if (is_intact(x)) {
    list(
      order = leading(abs(x$held_out - x$fitted), Inf),
      heading = "Furthest from `fitted` first:"
    )
  }
  print_table(renamed(x, label), if (!missing(n)) n, digits, layout, ...)
  if (is_whole(x)) {
    found <- cross_validation(x)
    say(
      "Cross-validated deviance %s, and mean squared error %s%s.",
      format(found$deviance, digits = digits + 1L),
      format(found$mean_squared_error, digits = digits),
      if (length(found$unknown) > 0L) {
        fill(", leaving out %s", counted(length(found$unknown), "row"))
      }
    )
  }
  invisible(x)
}
