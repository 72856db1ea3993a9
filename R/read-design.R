# The design of a fit with a linear predictor is a list of blocks, so that it needs no model matrix.
# A block is a double vector or matrix, or a single number that stands for a constant column. A term
# with factors is a list: each row's cell of the factors as its `levels`, a `coding` matrix with a
# row for each cell, and perhaps a vector that it is multiplied by, `times`.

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
  if (has_plain_variables(terms, frame)) {
    first <- expand(frame[1L, , drop = FALSE])
    assign <- attr(first, "assign")
    in_order <- which(assign > 0L | intercept)
    wanted <- if (all(attr(terms, "order") == 1L) && length(in_order) == length(coefficients)) {
      in_order[!is.na(coefficients)]
    } else {
      column_positions(colnames(first), coefficients, fit[["column_names"]])
    }
    if (length(wanted) > 0L && !is.unsorted(wanted)) {
      return(design_blocks(terms, frame, expand, assign, wanted))
    }
  }
  check_design_memory(nrow(frame), length(coefficients))
  free_columns(expand(frame), coefficients, fit[["column_names"]])
}

# The position among `columns` of each coefficient that is not aliased, or NULL. `spellings` are
# other names that the coefficients' columns may have.
column_positions <- function(columns, coefficients, spellings = NULL) {
  # The variables of an interaction are named in an order that depends on the other terms.
  sorted <- function(names) {
    vapply(strsplit(names, ":", fixed = TRUE), function(parts) deparse1(sort(parts)), "")
  }
  for (names in c(list(names(coefficients)), spellings)) {
    for (key in c(identity, sorted)) {
      # Names can repeat, so they are matched in order.
      wanted <- match(make.unique(key(names)), make.unique(key(columns)))[!is.na(coefficients)]
      if (!anyNA(wanted)) {
        return(wanted)
      }
    }
  }
}

# The design that is the columns of `x` with a coefficient, or NULL.
free_columns <- function(x, coefficients, spellings = NULL) {
  wanted <- column_positions(colnames(x), coefficients, spellings)
  if (!is.null(wanted)) {
    list(doubles(if (identical(wanted, seq_len(ncol(x)))) x else x[, wanted, drop = FALSE]))
  }
}

block_widths <- function(design) {
  vapply(design, function(block) NCOL(if (is.list(block)) block$coding else block), 1L)
}

design_width <- function(design) sum(block_widths(design))

# Some rows of one column of a design.
design_column <- function(design, column, rows) {
  ends <- cumsum(block_widths(design))
  position <- which(ends >= column)[[1L]]
  block <- design[[position]]
  before <- column - c(0L, ends)[[position]] - 1
  if (is.list(block)) {
    values <- block$coding[block$levels[rows], before + 1]
    return(if (is.null(block$times)) values else values * .subset(block$times, rows))
  }
  if (length(block) == 1L) {
    rows <- rep(1L, length(rows))
  }
  .subset(block, if (before == 0) rows else rows + NROW(block) * before)
}

design_matrix <- function(design, rows) {
  columns <- lapply(seq_len(design_width(design)), design_column, design = design, rows = rows)
  matrix(unlist(columns, use.names = FALSE), length(rows))
}

# The linear predictor, with each term passed through `each`.
design_times <- function(design, coefficients, n, each = identity) {
  coefficients <- coefficients[!is.na(coefficients)]
  sum <- numeric(n)
  for (column in seq_along(coefficients)) {
    sum <- sum + each(coefficients[[column]] * design_column(design, column, seq_len(n)))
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
