#' Leverage that allows for curvature
#'
#' How much does a fitted value follow its own response? In a curved model the usual leverage, from
#' the tangent plane, is only an approximation. The Jacobian leverage is the true derivative of the
#' fitted value with respect to the response. Where the two differ much, diagnostics based on the
#' tangent plane are misleading. A value above 1, called superleverage, means that the fitted value
#' moves further than the response does.
#'
#' The Jacobian leverages are the diagonal of `Q (I - B)^-1 Q'`, where `Q` spans the tangent plane
#' and `B` is the effective residual curvature of [model_curvature()]. The two kinds of leverage
#' agree for canonical links and perfect fits, and neither depends on how the model is parametrized.
#' If `I - B` is not positive definite, the fit is not at a maximum and the function stops with an
#' error.
#'
#' @inheritParams obs_influence
#' @return A data frame with `row`, `tangent`, `jacobian`, `superleverage` and `status`.
#' @references Kahng, M. W. (2009). Effects of curvature on leverage in nonlinear regression.
#'   *Journal of the Korean Data and Information Science Society* 20.
#' @seealso [plot.fulcrum_leverage()]
#' @examples
#' treated <- Puromycin[Puromycin$state == "treated", ]
#' fit <- nls(rate ~ Vm * conc / (K + conc), treated, start = c(Vm = 200, K = 0.05))
#' jacobian_leverage(fit)
#' @export
jacobian_leverage <- function(fit, ..., data = NULL) {
  check_no_dots(...)
  model <- read_fit(fit, data)
  columns <- core_columns(call_core(rust_leverages, model))
  # A leverage of exactly 1 can round to just above it.
  columns <- append(columns, list(superleverage = columns$jacobian > 1 + 1e-10), 2L)
  table <- unit_table(
    select_rows(model),
    columns,
    "leverage",
    list(
      title = fill("Tangent and Jacobian leverage in the %s", model$label),
      rank_by = "jacobian",
      glance = list(max_difference = max(abs(columns$jacobian - columns$tangent)))
    )
  )
  with_source(table, fit, data)
}
