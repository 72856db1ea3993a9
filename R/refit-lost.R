# Which coefficients of a refit have lost their meaning. A fitter that loses a reference level takes
# another and keeps the old names, so that is judged here.

# Whether least squares loses each column of `x`, without each of the `units`: a matrix with a row
# for each unit.
lost_columns <- function(x, units, model) {
  zeros <- numeric(nrow(x))
  model$predictor <- list(type = "linear", base = zeros, columns = list(x))
  model$likelihood <- least_squares_likelihood(zeros, NULL)
  request <- step_request(units, seq_len(ncol(x)))
  is.na(do.call(cbind, call_unchecked(rust_influence, model, request, progress = FALSE)$changes))
}

# A function of a unit, the fitted rows that are `kept` without it, and its `refit`, which is
# NULL if that failed. It says which coefficients are lost.
loss_finder <- function(back_end, selection) {
  model <- back_end$model
  traits <- traits_of(back_end$fit)
  if (traits$hides_columns) {
    return(hidden_loss_finder(back_end))
  }
  lost <- matrix(FALSE, selection$count, length(model$coefficients))
  recoded <- if (traits$is_ordinal) model$intercepts else TRUE
  lost[loses_category(back_end, selection), recoded] <- TRUE
  for (design in back_end$designs) {
    columns <- lost_columns(equilibrated(design$x), selection, model)
    for (column in seq_len(ncol(columns))) {
      lost[columns[, column], design$coefficients[[column]]] <- TRUE
    }
  }
  function(unit, kept, refit) lost[unit, ]
}

# A response that loses a category may be coded anew.
loses_category <- function(back_end, selection) {
  y <- leaf_value(response_of(back_end$recipe), back_end$recipe)[back_end$positions]
  if (!is.factor(y)) {
    return(FALSE)
  }
  counts <- tabulate(y, nlevels(y))
  vapply(
    unit_members(selection),
    function(rows) any(counts > 0L & tabulate(y[rows], nlevels(y)) == counts),
    NA
  )
}

# What is left of the columns of `x` after the effects of some `factors`, by taking out the means of
# each in turn until nothing changes.
swept_columns <- function(x, factors) {
  x <- x / rep(pmax(sqrt(colSums(x^2)), .Machine$double.xmin), each = nrow(x))
  for (round in seq_len(if (length(factors) > 1L) 2000L else 1L)) {
    before <- x
    for (codes in factors) {
      x <- x - (rowsum(x, codes) / tabulate(codes))[codes, , drop = FALSE]
    }
    if (max(abs(x - before)) < 1e-13) break
  }
  x[, colSums(x^2) < 1e-16] <- 0
  x
}

# The columns `x` of a fit that can be seen, the factors that it has `absorbed`, and which columns
# each free coefficient `uses`.
visible_design <- function(back_end) {
  fit <- back_end$fit
  traits <- traits_of(fit)
  names <- free_terms(back_end$model)
  x <- attempt(traits$design(fit, back_end$recipe)) %||%
    do.call(cbind, lapply(back_end$designs, `[[`, "x"))
  seen <- intersect(names, colnames(x))
  loadings <- traits$loadings(fit) %||% outer(names, stats::setNames(nm = seen), `==`)
  list(
    x = x[, colnames(loadings), drop = FALSE],
    uses = loadings != 0,
    absorbed = traits$absorbed(fit, back_end$recipe, back_end$positions)
  )
}

# Which columns of such a `design` cannot be estimated from the rows that are `kept`, and which of
# the free `coefficients` that costs.
lost_in_design <- function(design, kept, model) {
  x <- design$x[kept, , drop = FALSE]
  factors <- lapply(design$absorbed, function(values) group_codes(identifiers(values)[kept]))
  # The core needs independent columns to start from. Further rows make them so, and are deleted.
  further <- set_selection("", nrow(x) + seq_len(ncol(x)), ncol(x))
  lost <- lost_columns(rbind(swept_columns(x, factors), diag(ncol(x))), further, model)[1L, ]
  # An average of several coefficients is over those that still have rows.
  has_rows <- colSums(x != 0) > 0L
  is_emptied <- rowSums(design$uses) > 0L & design$uses %*% has_rows == 0L
  list(
    columns = colnames(x)[lost],
    coefficients = c(is_emptied | design$uses %*% (lost & has_rows) > 0L)
  )
}

estimated_columns <- function(fit) {
  colnames(traits_of(fit)$loadings(fit)) %||% names(stats::na.omit(coefficients_of(fit)))
}

# For a fit with absorbed effects or instruments. Its fitter drops a column whenever it loses one,
# so there is work to do only then. If the columns that can be seen do not explain the loss, no
# coefficient can be trusted.
hidden_loss_finder <- function(back_end) {
  model <- back_end$model
  design <- once(function() attempt(visible_design(back_end)))
  columns <- estimated_columns(back_end$fit)
  function(unit, kept, refit) {
    dropped <- if (!is.null(refit)) setdiff(columns, estimated_columns(refit))
    lost <- if (is.null(refit) || length(dropped) > 0L) {
      attempt(lost_in_design(design(), kept, model))
    }
    collinear <- if (!is.null(refit)) {
      intersect(dropped, traits_of(refit)$collinear(refit) %||% dropped)
    }
    is_explained <- all(collinear %in% lost$columns)
    replace(model$free, model$free, !is_explained | lost$coefficients %||% FALSE)
  }
}
