# Models with several linear predictors for each row, such as one for each category.
#
# A "stack" says how the coefficients make those. Each coefficient `uses` one column of a design,
# and adds it to each predictor times its column of `loadings`. The design is that of
# `read_linear()`, then any `extra` columns. `offset` has a column for each row of data.

stacked_predictor <- function(design, stack, coefficients, n) {
  free <- !is.na(coefficients)
  columns <- c(design, stack$extra)
  uses <- as.integer(stack$uses[free])
  loadings <- doubles(stack$loadings[, free, drop = FALSE])
  check_design_memory(as.double(n) * nrow(loadings), length(uses))
  by_column <- outer(uses, seq_len(design_width(columns)), `==`) * coefficients[free]
  base <- tcrossprod(loadings %*% by_column, design_matrix(columns, seq_len(n)))
  list(
    type = "stacked",
    base = as.vector(base + (stack$offset %||% 0)),
    columns = columns,
    uses = uses,
    loadings = loadings
  )
}

# The position in a design of the column of each coefficient that is not aliased.
kept_positions <- function(coefficients) {
  replace(cumsum(!is.na(coefficients)), is.na(coefficients), NA)
}

# `linear` is from `read_linear()`.
stacked_model <- function(label, linear, stack, coefficients, ...) {
  fields <- linear$fields
  design <- fields$predictor$columns
  n <- length(fields$rows)
  stacked <- function(design) stacked_predictor(design, stack, coefficients, n)
  term_columns <- function() {
    positions <- kept_positions(linear$fields$coefficients)
    own <- setdiff(seq_along(coefficients), stack$intercepts)
    columns <- c(as.list(linear$fields$term_columns()), as.list(stack$columns))
    columns <- lapply(columns, function(columns) own[stack$uses[own] %in% positions[columns]])
    Filter(length, columns[!duplicated(names(columns))])
  }
  fields[c("predictor", "coefficients", "term_columns", "covariates", "rebuild")] <- list(
    stacked(design),
    coefficients,
    term_columns,
    function() {
      offsets <- if (length(stack$offset) > nrow(stack$loadings)) t(stack$offset)
      cbind(design_matrix(c(design, stack$extra), seq_len(n)), offsets)
    },
    function(keep) stacked(linear$fields$rebuild(keep)$columns)
  )
  new_model(label, fields, intercepts = stack$intercepts, ...)
}

# The likelihood of a matrix of counts, which has a column for each category.
count_likelihood <- function(type, counts, ...) {
  totals <- rowSums(counts)
  list(type = type, y = totals, weights = totals, counts = counts, ...)
}

# The counts of a response with these `categories`, each row having one.
indicator_counts <- function(y, categories, weights) {
  counts <- matrix(0, length(y), length(categories), dimnames = list(NULL, categories))
  weights <- doubles(weights) %||% rep(1, length(y))
  own <- match(y, categories)
  present <- which(!weights %in% 0)
  if (anyNA(own[present]) || anyNA(weights)) {
    return(NULL)
  }
  counts[cbind(present, own[present])] <- weights[present]
  counts
}

# A function that blames the data for a `detail`, if the fit does not store its frame.
blame_data <- function(source, linear) {
  if (is.null(source$frame)) function(detail) data_changed(linear$fields$locate(), detail)
}
