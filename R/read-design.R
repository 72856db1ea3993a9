# The design of a fit with a linear predictor is a list of blocks. A block is a double vector or
# matrix, or a single number that stands for a constant column. A factor takes two: an integer
# vector of levels, then a matrix with a row for each level. So main effects need no model matrix.

# The frame's own columns, uncopied, if every term is a main effect. `expand` is `model.matrix()`.
main_effects <- function(terms, frame, expand) {
  factors <- attr(terms, "factors")
  if (length(factors) == 0L || any(attr(terms, "order") > 1L) || attr(terms, "response") == 1L) {
    return(NULL)
  }
  columns <- unclass(frame)[variable_names(terms)[apply(factors > 0L, 2L, which)]]
  blocks <- Map(unname(columns), seq_along(columns), f = function(column, term) {
    if (is.numeric(column)) {
      list(doubles(column))
    } else if (is.factor(column) || (is.logical(column) && !is.matrix(column))) {
      # One row of each level shows how R codes it.
      levels <- as.integer(column) + is.logical(column)
      x <- expand(frame[match(seq_len(max(levels, 1L, na.rm = TRUE)), levels), , drop = FALSE])
      list(levels, x[, attr(x, "assign") == term, drop = FALSE])
    }
  })
  if (all(lengths(blocks) > 0L)) unlist(blocks, recursive = FALSE)
}

with_levels <- function(frame, levels) {
  for (name in intersect(names(levels), names(frame))) {
    if (!identical(levels(frame[[name]]), levels[[name]])) {
      frame[[name]] <- factor(as.character(frame[[name]]), levels[[name]], exclude = NULL)
    }
  }
  frame
}

# `model.matrix()` for a frame, with the contrasts of the fit.
expander <- function(terms, fit) {
  contrasts <- fit[["contrasts"]][names(fit[["contrasts"]]) %in% variable_names(terms)]
  function(frame) {
    attr(frame, "terms") <- terms
    # Any warning, such as that of a response on the right, was given when the model was fitted.
    suppressWarnings(stats::model.matrix(terms, frame, if (length(contrasts) > 0L) contrasts))
  }
}

# The columns of the coefficients that are not aliased, or NULL if the terms do not have them.
# `intercept` says if the first is one.
design_of <- function(terms, frame, fit, coefficients, intercept) {
  check_no_integer64(unclass(frame)[variable_names(terms)])
  frame <- with_levels(frame, fit[["xlevels"]])
  expand <- expander(terms, fit)
  blocks <- if (!anyNA(coefficients)) main_effects(terms, frame, expand)
  if (!is.null(blocks) && design_width(blocks) + intercept == length(coefficients)) {
    return(c(if (intercept) list(1), blocks))
  }
  check_design_memory(nrow(frame), length(coefficients))
  free_columns(expand(frame), coefficients, fit[["column_names"]])
}

# `spellings` are other names that the coefficients' columns may have.
free_columns <- function(x, coefficients, spellings = NULL) {
  # The variables of an interaction are named in an order that depends on the other terms.
  sorted <- function(names) {
    vapply(strsplit(names, ":", fixed = TRUE), function(parts) deparse1(sort(parts)), "")
  }
  for (names in c(list(names(coefficients)), spellings)) {
    for (key in c(identity, sorted)) {
      # Names can repeat, so they are matched in order.
      wanted <- match(make.unique(key(names)), make.unique(key(colnames(x))))[!is.na(coefficients)]
      if (!anyNA(wanted)) {
        whole <- identical(wanted, seq_len(ncol(x)))
        return(list(doubles(if (whole) x else x[, wanted, drop = FALSE])))
      }
    }
  }
}

block_widths <- function(design) {
  vapply(design, function(block) if (is.integer(block)) 0L else NCOL(block), 1L)
}

design_width <- function(design) sum(block_widths(design))

# Some rows of one column of a design.
design_column <- function(design, column, rows) {
  ends <- cumsum(block_widths(design))
  position <- which(ends >= column)[[1L]]
  block <- design[[position]]
  if (position > 1L && is.integer(design[[position - 1L]])) {
    rows <- design[[position - 1L]][rows]
  } else if (length(block) == 1L) {
    rows <- rep(1L, length(rows))
  }
  before <- column - ends[[position]] + NCOL(block) - 1
  .subset(block, if (before == 0) rows else rows + NROW(block) * before)
}

design_matrix <- function(design, rows) {
  columns <- lapply(seq_len(design_width(design)), design_column, design = design, rows = rows)
  matrix(unlist(columns, use.names = FALSE), length(rows))
}

design_times <- function(design, coefficients, n) {
  coefficients <- coefficients[!is.na(coefficients)]
  sum <- numeric(n)
  for (column in seq_along(coefficients)) {
    sum <- sum + coefficients[[column]] * design_column(design, column, seq_len(n))
  }
  sum
}

# The fit's stored linear predictors less those of the design, with 0 where that is only rounding.
# A design that the fit stores need be checked on a few rows only.
predictor_gap <- function(design, coefficients, offset, layout, every_row) {
  n <- length(layout$eta)
  rows <- if (every_row || n <= 200L) seq_len(n) else round(seq(1, n, length.out = 200L))
  coefficients <- coefficients[!is.na(coefficients)]
  gap <- .subset(layout$eta, rows) - (.subset(offset, rows) %||% 0)
  noise <- 1e-8 * max(abs(.subset(layout$eta, rows)))
  # The error of a QR factorization gathers in its first rows, and grows with their number.
  rounding <- 1e-11 + 1e-16 * n^1.5
  for (column in seq_along(coefficients)) {
    part <- coefficients[[column]] * design_column(design, column, rows)
    gap <- gap - part
    noise <- noise + rounding * max(0, part, -min(0, part, na.rm = TRUE), na.rm = TRUE)
  }
  if (layout$shifted) {
    gap <- gap - stats::median(gap, na.rm = TRUE)
  }
  gap * (abs(gap) > noise + 1e-300)
}
