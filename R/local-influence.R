#' Local influence
#'
#' Which small change to all the data at once would move the fit most? The column `direction` is
#' that change, as a vector of length 1. Units with large entries, of either sign, act together.
#' `total` says how fast the fit moves when one unit alone is perturbed. `glance()` gives the
#' greatest `curvature`.
#'
#' The measures are Cook's (1986) normal curvatures of the likelihood displacement, with the
#' dispersion fixed. There are two kinds of perturbation:
#'
#' * `"weight"` multiplies each unit's weight. In strata with several cases, a person's weight
#'   blends their stratum with them and without them.
#' * `"response"` adds to each response a multiple of its standard deviation, so `total` is twice
#'   the Jacobian leverage. Under a canonical link, every direction in the tangent plane is then
#'   equally curved; `print()` says so, and `glance()` has `unique = FALSE`. Cox models and strata
#'   with several cases have no individual responses to perturb.
#'
#' @inheritParams obs_influence
#' @param perturb What to perturb.
#' @param by Groups whose weights move together, as in [set_influence()]. `NULL` means rows.
#' @return A data frame with `row` (or `set`), `direction`, `total` and `status`. The largest entry
#'   of `direction` is positive.
#' @references Cook, R. D. (1986). Assessment of local influence. *Journal of the Royal Statistical
#'   Society B* 48, 133-169.
#' @seealso [plot.fulcrum_local()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- local_influence(fit)
#' d
#' glance(d)
#' @export
local_influence <- function(
  fit,
  perturb = c("weight", "response"),
  ...,
  by = NULL,
  dispersion = NULL,
  data = NULL
) {
  check_no_dots(...)
  perturb <- check_choice(perturb)
  model <- read_likelihood(fit, data)
  selection <- select_units(model, by %||% "row")
  request <- list(
    response = perturb == "response",
    dispersion = resolve_dispersion(model, dispersion)
  )
  result <- call_core(rust_local_influence, model, c(request, unit_request(selection)))
  curvatures <- result$curvatures
  unique <- !isTRUE(curvatures[2L] > curvatures[[1L]] * (1 - 1e-8))
  table <- unit_table(
    selection,
    core_columns(result),
    "local",
    list(
      title = fill("Local influence of each %s on the %s", perturb, model$label),
      rank_by = "direction",
      glance = list(perturb = perturb, curvature = curvatures[[1L]], unique = unique),
      notes = c(note("greatest_curvature", curvatures[[1L]]), if (!unique) note("shared_curvature"))
    )
  )
  with_source(table, fit, data)
}
