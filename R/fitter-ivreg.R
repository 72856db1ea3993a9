# `ivreg()` of the packages ivreg and AER.

# A deletion can leave the instruments too few, which the columns of the regression do not show.
ivreg_traits <- function(fit) {
  new_traits(hides_columns = TRUE, has_instruments = TRUE, panel = ivreg_panel)
}

ivreg_panel <- function(fit, recipe, positions) {
  if (!identical(class(fit), "ivreg") || !identical(fit[["method"]] %||% "OLS", "OLS")) {
    not_in_core("it is not fitted by least squares")
  }
  check_row_wise(recipe, NULL)
  columns <- function(part) {
    terms <- fit$terms[[part]]
    if (!is.null(terms)) {
      part_design(terms[[length(terms)]], recipe, positions, fit$contrasts[[part]])$x
    }
  }
  y <- fitted_response(recipe, positions)
  in_order <- order(match(names(fit$residuals), recipe$names))
  new_panel(
    x = columns("regressors"),
    instruments = columns("instruments"),
    y = y,
    eta = y - fit$residuals[in_order],
    offset = fit[["offset"]][in_order],
    weights = fit[["weights"]][in_order],
    residual_df = fit$df.residual,
    convention = function(vcov, clusters) {
      if (identical(vcov, "HC2") || identical(vcov, "HC3")) {
        not_in_core("its own leverages are needed for %s", vcov)
      }
      usual_convention(vcov, clusters)
    }
  )
}
