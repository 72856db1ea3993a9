#' Influence in any generalized least-squares problem
#'
#' Which observations drive a model that fulcrum does not support? Give the derivative of the mean
#' at the estimate, the residuals and their covariance, and `geometric_influence()` returns the
#' one-step columns of [set_influence()]. The answer is exact for a linear model with known
#' covariance, and is otherwise one Gauss-Newton step.
#'
#' The responses fall into independent blocks, and each block is deleted whole. The residuals must
#' be those at the estimate; there is a warning if they are not orthogonal to the Jacobian.
#'
#' @inheritParams obs_influence
#' @inherit obs_influence references
#' @param jacobian A matrix with a row for each response and a column for each parameter.
#' @param residuals The responses minus their fitted means.
#' @param variance A vector of variances, or a list with a covariance matrix for each block. Without
#'   `by`, the blocks are consecutive runs of rows. With `by`, give one matrix for each group. They
#'   are matched by name if the list has names, and otherwise in order of first appearance.
#' @param by A vector with each response's group. The default is the block, or else the row.
#' @param dispersion A number that multiplies `variance`.
#' @return A data frame like that of [set_influence()].
#' @examples
#' # Growth curves, with correlation 0.8 between a tree's measurements
#' x <- cbind(intercept = 1, age = Orange$age)
#' block <- 500 * (0.8 + 0.2 * diag(7))
#' precision <- kronecker(diag(5), solve(block))
#' beta <- solve(t(x) %*% precision %*% x, t(x) %*% precision %*% Orange$circumference)
#' residuals <- Orange$circumference - x %*% beta
#' geometric_influence(x, residuals, rep(list(block), 5), by = Orange$Tree)
#' @export
geometric_influence <- function(
  jacobian,
  residuals,
  variance,
  by = NULL,
  ...,
  terms = NULL,
  dispersion = 1
) {
  check_no_dots(...)
  if (any(missing(jacobian), missing(residuals), missing(variance))) {
    abort("argument", "Give `jacobian`, `residuals` and `variance`.")
  }
  request <- matrix_request(jacobian, "jacobian")
  jacobian <- request$columns[[1L]]
  n <- request$rows
  check_responses(residuals, by, n)
  p <- NCOL(jacobian)
  model <- new_model(
    "generalized least-squares problem",
    coefficients = stats::setNames(numeric(p), column_names(jacobian)),
    rows = distinct_names(rownames(jacobian) %||% as.character(seq_len(n)))
  )
  blocks <- if (is.list(variance)) variance
  selection <- select_sets(model, by %||% default_blocks(blocks, model$rows))
  request <- c(
    request["rows"],
    unit_request(selection),
    list(
      columns = list(jacobian, as.double(residuals)),
      diagonal = is.null(blocks),
      variances = if (is.null(blocks)) {
        list(check_variances(variance, n))
      } else {
        check_blocks(blocks, selection)
      }
    )
  )
  whitened <- call_plain(rust_whiten, request, selection$labels)$columns
  model$predictor <- list(type = "linear", base = numeric(n), columns = whitened[seq_len(p)])
  model$likelihood <- least_squares_likelihood(whitened[[p + 1L]], NULL)
  model$dispersion <- resolve_dispersion(model, dispersion)
  plan <- list(
    back_end = core_back_end(model),
    selection = selection,
    targets = read_targets(terms, model)
  )
  withCallingHandlers(
    influence_table(plan, deletion_settings("scoring", progress = NULL)),
    fulcrum_warning_not_converged = function(warning) {
      warn(
        "not_converged",
        "`residuals` are not orthogonal to `jacobian`, so they are not those of the estimate."
      )
      invokeRestart("muffleWarning")
    }
  )
}

check_responses <- function(residuals, by, n) {
  if (!is.numeric(residuals) || length(residuals) != n || !all(is.finite(residuals))) {
    bad_argument("residuals", "%s finite numbers, one for each row of `jacobian`", n)
  }
  if (!is.null(by) && !(is.atomic(by) && length(by) == n)) {
    bad_argument("by", "a vector with a group for each row of `jacobian`")
  }
}

default_blocks <- function(blocks, rows) {
  if (is.null(blocks)) {
    return(rows)
  }
  sizes <- vapply(blocks, NROW, 1L)
  if (sum(sizes) != length(rows)) {
    abort(
      "covariance",
      "The blocks of `variance` cover %s rows, the last being block %s, but `jacobian` has %s.",
      sum(sizes),
      length(blocks),
      length(rows)
    )
  }
  rep(distinct_names(names(blocks) %||% as.character(seq_along(blocks))), sizes)
}

check_variances <- function(variance, n) {
  if (!is.numeric(variance) || !length(variance) %in% c(1L, n)) {
    bad_argument("variance", "a vector of %s variances, or a list of covariance blocks", n)
  }
  bad <- which(!(is.finite(variance) & variance > 0))
  if (length(bad) > 0L) {
    abort("covariance", "The variance of row %s is not a positive number.", listing(bad))
  }
  rep_len(as.double(variance), n)
}

# Names that are not those of the groups at all say nothing, and the blocks are then taken in order.
block_order <- function(names, labels) {
  # `split()` names the group 100000 "1e+05".
  rounded <- grepl("^[0-9.]+e[+][0-9]+$", names) & !names %in% labels
  names[rounded] <- as_label(as.double(names[rounded]))
  if (!any(labels %in% names)) {
    return(seq_along(labels))
  }
  positions <- match(labels, distinct_names(names))
  if (anyNA(positions)) {
    abort("covariance", "`variance` has no block named %s.", listing(labels[is.na(positions)]))
  }
  positions
}

check_blocks <- function(blocks, selection) {
  if (length(blocks) != selection$count) {
    abort(
      "covariance",
      "`variance` has %s for %s.",
      counted(length(blocks), "block"),
      counted(selection$count, "group")
    )
  }
  blocks <- blocks[block_order(as.character(names(blocks)), selection$labels)]
  Map(
    function(block, size, label) {
      if (!is.numeric(block) || NROW(block) != size || NCOL(block) != size) {
        abort("covariance", "Covariance block `%s` must be a %s by %s matrix.", label, size, size)
      }
      as.double(block)
    },
    unname(blocks),
    selection$sizes,
    selection$labels
  )
}
