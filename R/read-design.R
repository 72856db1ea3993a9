# The design of a fit with a linear predictor is a list of blocks. A block is a double vector or
# matrix, or a single number that stands for a constant column. A factor takes two: an integer
# vector of levels, then a matrix with a row for each level. So main effects need no model matrix.

variable_names <- function(terms) vapply(as.list(attr(terms, "variables"))[-1L], deparse1, "")

# The frame's own columns, uncopied, if every term is a main effect. `expand` is `model.matrix()`.
main_effects <- function(terms, frame, expand) {
  factors <- attr(terms, "factors")
  if (length(factors) == 0L || any(attr(terms, "order") > 1L)) {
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
      frame[[name]] <- factor(as.character(frame[[name]]), levels[[name]])
    }
  }
  frame
}

# The columns of the coefficients that are not aliased. `intercept` says if the first is one.
design_of <- function(terms, frame, fit, coefficients, intercept = attr(terms, "intercept") == 1L) {
  frame <- with_levels(frame, fit$xlevels)
  contrasts <- fit$contrasts[names(fit$contrasts) %in% variable_names(terms)]
  expand <- function(frame) {
    attr(frame, "terms") <- terms
    stats::model.matrix(terms, frame, contrasts.arg = if (length(contrasts) > 0L) contrasts)
  }
  blocks <- if (!anyNA(coefficients)) main_effects(terms, frame, expand)
  if (!is.null(blocks) && design_width(blocks) + intercept == length(coefficients)) {
    return(c(if (intercept) list(1), blocks))
  }
  size <- as.double(nrow(frame)) * length(coefficients)
  check_memory(size, "The design matrix", "Fit a smaller model")
  free_columns(expand(frame), coefficients)
}

free_columns <- function(x, coefficients) {
  # Names can repeat, so they are matched in order.
  wanted <- match(make.unique(names(coefficients)), make.unique(colnames(x)))[!is.na(coefficients)]
  if (anyNA(wanted)) {
    data_changed("its terms cannot be rebuilt")
  }
  list(doubles(if (identical(wanted, seq_len(ncol(x)))) x else x[, wanted, drop = FALSE]))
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

# Stops unless the design gives the fit's stored linear predictor, at least up to a constant if
# `shifted`. A design that the fit stores is checked on a few rows only.
check_design <- function(design, coefficients, offset, stored, every_row, shifted = FALSE) {
  n <- length(stored)
  rows <- if (every_row || n <= 200L) seq_len(n) else round(seq(1, n, length.out = 200L))
  coefficients <- coefficients[!is.na(coefficients)]
  gap <- .subset(stored, rows) - (offset[rows] %||% 0)
  noise <- 1e-8 * max(abs(stored[rows]))
  for (column in seq_along(coefficients)) {
    part <- coefficients[[column]] * design_column(design, column, rows)
    gap <- gap - part
    noise <- noise + 1e-11 * max(0, part, -min(0, part, na.rm = TRUE), na.rm = TRUE)
  }
  if (shifted) {
    gap <- gap - stats::median(gap, na.rm = TRUE)
  }
  differing <- sum(is.na(gap) | abs(gap) > noise + 1e-300)
  if (differing > 0L) {
    data_changed(counted(differing, "linear predictor differs", "linear predictors differ"))
  }
  design
}

# A function from the rows kept to `predictor` with its terms evaluated on those rows alone.
# The deleted rows keep their old values, which the core then ignores.
term_rebuilder <- function(predictor, terms, locate, design_from, coefficients) {
  force(predictor)
  located <- NULL
  function(keep) {
    located <<- located %||% locate()
    terms <- stats::delete.response(terms)
    attr(terms, "predvars") <- NULL
    dropped <- located$positions[!keep]
    whole <- whole_frame(terms, data_without(located, terms, dropped))
    frame <- take_rows(whole, match(located$positions[keep], seq_along(located$names)[-dropped]))
    x <- design_matrix(predictor$columns, seq_along(keep))
    rebuilt <- design_matrix(design_from(frame), seq_len(sum(keep)))
    moved <- (rebuilt - x[keep, , drop = FALSE]) %*% coefficients[!is.na(coefficients)]
    if (!is.null(attr(terms, "offset"))) {
      moved <- moved + stats::model.offset(frame) - stats::model.offset(located$frame)[keep]
    }
    x[keep, ] <- rebuilt
    predictor$base[keep] <- predictor$base[keep] + drop(moved)
    predictor$columns <- list(x)
    predictor
  }
}
