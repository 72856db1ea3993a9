#' What deleting a row does to the fit at every other
#'
#' Do two rows support each other? If deleting one makes the fit at another much worse, the two
#' should be considered together. A positive `delta_deviance` means that the fit at `row` gets worse
#' without the row `deleted`.
#'
#' The values come from the one-step formulas of Pregibon (1981, Section 6.3). Let `z` be the
#' Pearson residuals, `h` the leverages, `phi` the dispersion, and
#' `s = hat * z[deleted] / (1 - h[deleted])`. Then `fit_change` is `s / sqrt(phi * h[row])`, and
#' `delta_deviance` is `2 * z[row] * s + s^2`. Summed over the other rows, `delta_deviance` equals
#' `-z^2 h / (1 - h)` for the deleted row.
#'
#' Matched sets treat each person as a Poisson count, without the factor `1 / (1 - P)` of
#' [obs_influence()]. Cox models and strata with several cases are refused, as in [hat_matrix()].
#'
#' @inheritParams obs_influence
#' @inherit obs_influence references
#' @param rows The names of the rows to delete, one at a time.
#' @return A data frame with a row for each pair, the deleted row itself included: `deleted`, `row`,
#'   `hat` (their entry of the hat matrix), `fit_change` (full minus reduced fitted value, in its
#'   standard errors), `delta_deviance` and `status`.
#' @seealso [plot.fulcrum_neighbors()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' neighbor_effects(fit, c(4, 18, 31))
#' @export
neighbor_effects <- function(fit, rows, ..., dispersion = NULL, data = NULL) {
  check_no_dots(...)
  model <- read_fit(fit, data)
  deleted <- fitted_positions(model, if (!missing(rows)) rows)
  n <- length(model$rows)
  check_memory(6 * as.double(n) * length(deleted), "The result", "Pick fewer `rows`")
  request <- list(rows = deleted, dispersion = resolve_dispersion(model, dispersion))
  result <- call_core(rust_neighbor_effects, model, request)
  each <- select_rows(model)
  pairs <- list(
    type = "row",
    labels = rep(each$labels, length(deleted)),
    entries = as.vector(outer(each$entries, n * (seq_along(deleted) - 1L), `+`))
  )
  table <- unit_table(pairs, core_columns(result), "neighbors")
  columns <- c(list(deleted = rep(model$rows[deleted], each = length(each$labels))), plain(table))
  new_table(
    columns,
    "neighbors",
    list(
      title = fill("Effects of deleting a row on the others, in the %s", model$label),
      rank_by = "delta_deviance"
    )
  )
}
