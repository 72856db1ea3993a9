#' Why a group matters
#'
#' A group is influential when it is both outlying and able to pull the fit. Oldford's geometry
#' separates the two causes. A small `angle` says that the group is outlying: it accounts for much
#' of the residual vector. A small dimension `index` says that the group has leverage in some
#' direction. The fit moves when the residuals lie close to a direction with a small index.
#'
#' Everything is computed in the tangent plane, so the results are exact for a linear model and
#' one-step approximations otherwise. Cox models and strata with several cases are refused, as in
#' [hat_matrix()].
#'
#' @section Columns:
#' | column | meaning |
#' |---|---|
#' | `angle` | the angle between the residuals and the group's columns of `I - H`, in radians |
#' | `effective_dimension` | the sum of the indices; it is `size` for a group without leverage |
#' | `andrews_pregibon` | `sin(angle)^2 * prod(index^2)`; small values stand out |
#' | `oldford_c` | Oldford's eq. 6.3: Cook's distance for the group times `p / (n - p)` |
#' | `outlier_statistic`, `df`, `p_value` | the test of a dummy variable for each row of the group |
#'
#' The outlier test is an F test or, if the dispersion is known or given, the chi-squared score
#' test. It is not adjusted for having looked at many groups, and is only rough for binary data. A
#' whole matched set has one degree of freedom fewer than it has people.
#'
#' With `directions = TRUE`, directions whose index is 1 can be rotated freely, so the first of them
#' is taken along the residuals.
#'
#' @inheritParams set_influence
#' @param directions Whether to return each group's principal directions instead.
#' @return A data frame with `set`, `size`, the columns above and `status`. With `directions`, it
#'   has `set`, `direction`, `index` (largest first) and `angle`.
#' @references Oldford, R. W. (1987). On the n-dimensional geometry of regression diagnostics.
#'   *Communications in Statistics: Theory and Methods* 16.
#' @seealso [plot.fulcrum_geometry()]
#' @examples
#' fit <- lm(stack.loss ~ ., stackloss)
#' set_geometry(fit, sets = list(c(1, 2), c(4, 21), c(1, 3, 4, 21)))
#' set_geometry(fit, sets = list(c(1, 3, 4, 21)), directions = TRUE)
#' @export
set_geometry <- function(
  fit,
  by = NULL,
  sets = NULL,
  directions = FALSE,
  ...,
  dispersion = NULL,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  directions <- check_flag(directions, "directions")
  model <- read_fit(fit, data)
  selection <- select_sets(model, by, sets)
  known <- model$dispersion_known || !is.null(dispersion)
  dispersion <- resolve_dispersion(model, dispersion)
  if (directions) {
    return(principal_directions(model, selection, progress))
  }
  request <- list(
    dispersion = if (known) dispersion,
    residual_df = as.double(model$residual_df)
  )
  result <- call_core(rust_set_geometry, model, c(request, unit_request(selection)), progress)
  columns <- core_columns(result)
  if (model$perfect) {
    from_residuals <- c("angle", "andrews_pregibon", "oldford_c", "outlier_statistic")
    columns[from_residuals] <- list(rep(NA_real_, selection$count))
  }
  p_value <- if (known) {
    stats::pchisq(columns$outlier_statistic, columns$df, lower.tail = FALSE)
  } else {
    stats::pf(
      columns$outlier_statistic,
      columns$df,
      model$residual_df - columns$df,
      lower.tail = FALSE
    )
  }
  columns <- c(
    list(size = selection$sizes),
    append(columns, list(p_value = p_value), length(result$columns))
  )
  test <- if (known) "chi-squared" else "F"
  unit_table(
    selection,
    columns,
    "geometry",
    list(
      title = fill("Geometry of groups in the %s (%s tests)", model$label, test),
      rank_by = "oldford_c",
      glance = list(test = test)
    )
  )
}

principal_directions <- function(model, selection, progress) {
  result <- call_core(rust_principal_directions, model, unit_request(selection), progress)
  columns <- list(
    set = rep(selection$labels, result$counts),
    direction = sequence(result$counts),
    index = result$indices,
    angle = replace(result$angles, model$perfect, NA)
  )
  new_table(
    columns,
    "directions",
    list(title = fill("Principal directions of groups in the %s", model$label))
  )
}

#' @export
print.fulcrum_directions <- function(x, n = 10L, digits = 3L, ...) {
  layout <- if (is_intact(x)) {
    list(order = leading(-x$index, Inf), heading = "Smallest `index` first:")
  }
  print_table(x, if (!missing(n)) n, digits, layout, ...)
  invisible(x)
}
