# The dimension index below which Belsley, Kuh and Welsch call a direction poorly determined.
index_guide <- 0.033

# A numeric matrix, in the form in which the core takes one.
matrix_request <- function(x, name) {
  if (is.data.frame(x)) {
    x <- as.matrix(without_integer64(x))
  }
  if (!is.numeric(x) || length(x) == 0L || length(dim(x)) > 2L || !all(is.finite(x))) {
    bad_argument(name, "a numeric matrix with no missing or infinite values")
  }
  check_memory(40 * as.double(NCOL(x))^2, fill("Factoring `%s`", name), "Pass fewer columns")
  list(columns = list(doubles(x)), rows = NROW(x))
}

#' Collinearity as a lack of dimension
#'
#' Are some combinations of the coefficients poorly determined, and which coefficients suffer? Each
#' row of the result is a direction in the design. Its dimension `index` says how well that
#' direction is determined, relative to the best one. An index below 0.033 (a condition index
#' above 30) marks collinearity. The coefficients with large proportions in that row are the ones
#' involved.
#'
#' For a fit, the matrix examined is the whitened Jacobian at the estimate (for a glm, the weighted
#' design matrix), without aliased terms. Columns are never centred, since centring would hide
#' collinearity with the intercept.
#'
#' `glance()` gives the effective dimension, which is the sum of the indices. It also gives
#' Thisted's `mci` and `pmci`: the adaptive ridge estimator can be minimax for the coefficients if
#' `mci > 2`, and for predictions if `pmci > 2`. **These two numbers do not diagnose collinearity.**
#' As Oldford shows, `mci` is near 1 whenever one direction is much weaker than the rest and near 3
#' when three are, however mild or severe the weakness. Read the indices instead.
#'
#' fixest has a function of the same name. If it is attached, write `fulcrum::collinearity()`.
#'
#' @inheritParams obs_influence
#' @inherit set_geometry references
#' @param x A fitted model, or a numeric matrix.
#' @param scale Whether to scale the columns to length 1 first.
#' @return A data frame with `direction`, `index`, `condition_index` and a `proportion_<term>` for
#'   each coefficient: the share of its variance that the direction brings. `glance()` gives
#'   `effective_dimension`, `mci`, `pmci`, `mci_minimax` and `pmci_minimax`.
#' @seealso [effective_dimension()], [plot.fulcrum_collinearity()]
#' @examples
#' d <- collinearity(lm(Employed ~ GNP + Population + Year, longley))
#' d
#' glance(d)
#' @export
collinearity <- function(x, scale = TRUE, ..., data = NULL) {
  check_no_dots(...)
  request <- list(scale = check_flag(scale, "scale"))
  if (is.atomic(x) || is.data.frame(x)) {
    request <- c(request, matrix_request(x, "x"))
    if (all(request$columns[[1L]] == 0)) {
      bad_argument("x", "a matrix that is not all zeros")
    }
    result <- call_plain(rust_matrix_collinearity, request)
    terms <- column_names(request$columns[[1L]])
  } else {
    model <- read_fit(x, data)
    result <- call_core(rust_fit_collinearity, model, request)
    terms <- free_terms(model)
  }
  indices <- result$indices
  proportions <- split(result$proportions, rep(seq_along(terms), each = length(terms)))
  columns <- c(
    list(direction = seq_along(indices), index = indices, condition_index = 1 / indices),
    stats::setNames(proportions, paste0("proportion_", terms))
  )
  summary <- result[c("effective_dimension", "mci", "pmci")]
  new_table(
    columns,
    "collinearity",
    list(
      title = "Dimension indices, and the share of each coefficient's variance",
      glance = c(summary, mci_minimax = summary$mci > 2, pmci_minimax = summary$pmci > 2),
      notes = note(
        "effective_dimension",
        summary$effective_dimension,
        length(terms),
        sum(indices < index_guide),
        index_guide
      )
    )
  )
}

# The weakest directions come first, with the coefficients that they affect most.
#' @export
print.fulcrum_collinearity <- function(x, n = 10L, digits = 3L, ...) {
  shown <- x
  layout <- ranked_layout(x, "condition_index")
  if (!is.null(layout)) {
    shares <- grep("^proportion_", table_info(x)$columns, value = TRUE)
    is_weak <- x$index <= max(index_guide, min(x$index, 1))
    worst <- row_maxima(t(as.matrix(plain(x)[is_weak, shares, drop = FALSE])))
    shown[shares] <- lapply(plain(x)[shares], round, 2L)
    layout$columns <- c("index", "condition_index", shares[order(-worst)])
    layout$heading <- "Weakest direction first:"
    layout$prefix <- "proportion_"
  }
  print_table(shown, if (!missing(n)) n, digits, layout, ...)
  invisible(x)
}

column_names <- function(x) {
  names <- colnames(x) %||% character(NCOL(x))
  unnamed <- is.na(names) | names == ""
  make.unique(replace(names, unnamed, paste0("x", which(unnamed))))
}

#' Effective dimension
#'
#' How many directions do the columns of `s` really determine? The effective dimension is like the
#' rank, but a weak direction counts as only a fraction. Each direction contributes its singular
#' value divided by the largest singular value of `p`, raised to the power `a`. With `a = 0` the sum
#' is the rank.
#'
#' @inherit set_geometry references
#' @param s A numeric matrix. A plain vector is taken as singular values, unless `p` is a matrix, in
#'   which case it is one column.
#' @param p The matrix that sets the scale, or its singular values.
#' @param a The power, 0 or more.
#' @return A number.
#' @examples
#' effective_dimension(diag(c(1, 1, 1, 0.2)))
#' effective_dimension(cbind(1, longley$Year), a = 0)
#' @export
effective_dimension <- function(s, p = s, a = 1) {
  power <- check_number(a, "a", "a number, 0 or more", function(x) x >= 0)
  singular_values <- function(x, name, as_column) {
    request <- matrix_request(x, name)
    if (!is.null(dim(x)) || as_column) {
      return(call_plain(rust_singular_values, request)$values)
    }
    if (any(x < 0)) {
      bad_argument(name, "a matrix, or singular values that are not negative")
    }
    as.double(x)
  }
  values <- singular_values(s, "s", !is.null(dim(p)))
  reference <- max(if (missing(p)) values else singular_values(p, "p", FALSE))
  if (reference == 0) {
    bad_argument("p", "a matrix that is not all zeros")
  }
  request <- list(values = values, reference = reference, power = power)
  call_plain(rust_effective_dimension, request)$dimension
}
