#' The hat matrix
#'
#' How does each response pull on each fitted value? Entry `[i, j]` of the hat matrix measures the
#' pull of response `j` on fitted value `i`, and the diagonal holds the leverages.
#'
#' The tangent hat matrix is the projection onto the model's tangent plane, `H = A (A'A)^-1 A'`.
#' Here `A` is the Jacobian of the mean, scaled by the square root of the inverse variance
#' (Moolgavkar et al., 1984, eq. 5). The Jacobian hat matrix also allows for the model's curvature;
#' see [jacobian_leverage()].
#'
#' The matrix usually has a row for each fitted row of the data. With `scheme = "multinomial"`, only
#' the controls of a matched set have rows, since they determine the case. A response with `K`
#' categories has `K - 1` rows. Cox models and strata with several cases are refused, because a
#' person does not correspond to a single row of the matrix in those models.
#'
#' @inheritParams set_influence
#' @inheritParams obs_influence
#' @inherit obs_influence references
#' @param type `"tangent"` for the projection onto the tangent plane, or `"jacobian"` for the
#'   derivative of the fitted values.
#' @return A symmetric matrix with the rows' names, in the order of the data. A matrix of more than
#'   10,000 rows is refused; ask for a block of it with `rows`.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' hat_matrix(fit, rows = c(4, 18, 31))
#' @export
hat_matrix <- function(
  fit,
  rows = NULL,
  type = c("tangent", "jacobian"),
  ...,
  scheme = c("poisson", "multinomial"),
  data = NULL
) {
  check_no_dots(...)
  type <- check_choice(type)
  scheme <- check_choice(scheme)
  model <- read_fit(fit, data)
  chosen <- if (is.null(rows)) seq_along(model$rows) else fitted_positions(model, rows)
  if (scheme == "multinomial") {
    chosen <- chosen[model$likelihood$y[chosen] == 0]
  }
  names <- model$rows[chosen]
  if (!is.null(model$responses)) {
    names <- paste(rep(names, each = length(model$responses)), model$responses, sep = ":")
  }
  if (length(names) > 10000L) {
    abort(
      "too_large",
      "A hat matrix of %s is over the limit of 10,000. Ask for a block with `rows`, or get the
      diagonal from `obs_influence()`.",
      counted(length(names), "row")
    )
  }
  request <- list(rows = chosen, size = length(names), jacobian = type == "jacobian")
  result <- call_core(rust_hat_matrix, model, request, scheme = matched_scheme(scheme))
  # Set in place, since a copy can be most of a gigabyte.
  oldClass(result) <- NULL
  attributes(result$matrix) <- list(dim = rep(length(names), 2L), dimnames = list(names, names))
  result$matrix
}
