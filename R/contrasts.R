# A matrix of contrasts, or an emmeans grid, as `terms`. Each row becomes a linear formula.

is_contrasts <- function(terms) {
  inherits(terms, "emmGrid") || (is.matrix(terms) && is.numeric(terms))
}

linear_formula <- function(weights, constant = 0) {
  used <- weights[weights != 0]
  products <- Map(function(weight, name) call("*", weight, as.name(name)), used, names(used))
  sum <- Reduce(function(a, b) call("+", a, b), c(unname(products), constant[constant != 0]))
  stats::as.formula(call("~", sum), baseenv())
}

# The matrix with a named column for each coefficient that it uses, and a name for each row.
aligned_contrasts <- function(weights, model, argument) {
  names <- names(model$coefficients)
  if (is.null(colnames(weights))) {
    sizes <- list(names, names[!is.na(model$coefficients)])
    colnames(weights) <- Find(function(names) length(names) == ncol(weights), sizes) %||%
      bad_argument(argument, "a matrix with named columns, or one for each of %s", listing(names))
  }
  check_terms(colnames(weights), names, argument)
  is_usable <- all(is.finite(weights)) && nrow(weights) > 0L && !anyDuplicated(colnames(weights))
  if (!is_usable || any(rowSums(weights != 0) == 0L)) {
    bad_argument(argument, "a matrix of finite numbers, with no row of zeros and no column twice")
  }
  labels <- rownames(weights) %||% character(nrow(weights))
  labels[!nzchar(labels)] <- paste("contrast", which(!nzchar(labels)))
  rownames(weights) <- utils::tail(make.unique(c(names, labels)), length(labels))
  weights
}

contrast_formulas <- function(terms, model, argument) {
  if (inherits(terms, "emmGrid")) {
    return(grid_formulas(terms, model, argument))
  }
  weights <- aligned_contrasts(terms, model, argument)
  row <- function(name) linear_formula(stats::setNames(weights[name, ], colnames(weights)))
  sapply(rownames(weights), row, simplify = FALSE)
}

# A grid is confirmed against its own estimates, so one that was transformed, or is of another fit,
# is refused.
grid_formulas <- function(grid, model, argument) {
  require_package(grid, "emmeans")
  refuse <- function(reason) {
    abort(
      "argument",
      "The grid in `%s` cannot be used: %s. %s.",
      argument,
      reason,
      function_advice("pairs(emmeans::emmeans(lm(y ~ arm, d), ~ arm))")
    )
  }
  theirs <- quietly(stats::predict(grid, type = "link"))$value
  weights <- grid@linfct
  labels <- grid@grid[setdiff(names(grid@grid), c(".wgt.", ".offset."))]
  if (!all(colnames(weights) %in% names(model$coefficients)) || length(theirs) != nrow(weights)) {
    refuse("it is not made of the coefficients of `fit`")
  }
  if (anyNA(theirs)) {
    refuse("some of its rows cannot be estimated")
  }
  # A level alone does not say what it is of.
  named <- function(name) {
    paste0(if (name != "contrast") paste0(name, " "), as_label(labels[[name]]))
  }
  rownames(weights) <- do.call(paste, c(lapply(names(labels), named), sep = ", "))
  weights <- attempt(aligned_contrasts(weights, model, argument)) %||%
    refuse("it is not made of the coefficients of `fit`")
  weights <- weights[, !is.na(model$coefficients[colnames(weights)]), drop = FALSE]
  offsets <- rep_len(grid@grid[[".offset."]] %||% 0, nrow(weights))
  parts <- weights * rep(model$coefficients[colnames(weights)], each = nrow(weights))
  if (any(abs(rowSums(parts) + offsets - theirs) > 1e-6 * rowSums(abs(parts)) + 1e-12)) {
    refuse("its estimates are not linear in the coefficients of `fit`")
  }
  row <- function(k) linear_formula(stats::setNames(weights[k, ], colnames(weights)), offsets[[k]])
  stats::setNames(lapply(seq_len(nrow(weights)), row), rownames(weights))
}

contrast_notes <- function(terms) {
  if (inherits(terms, "emmGrid")) {
    adjust <- terms@misc[["adjust"]] %||% "none"
    note("grid", if (adjust != "none" && nrow(terms@linfct) > 1L) adjust)
  }
}
