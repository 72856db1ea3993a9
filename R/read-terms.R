# The blocks of a design (see read-design.R) from the variables of its terms.

is_categorical <- function(column) is.factor(column) || (is.logical(column) && !is.matrix(column))

# Numbers the combinations of these factors that occur.
cell_codes <- function(factors) {
  codes <- lapply(factors, function(column) as.integer(column) + is.logical(column))
  Reduce(
    function(left, right) {
      both <- (left - 1) * max(right) + right
      match(both, unique(both))
    },
    codes
  )
}

# The `coding` of one term in each cell, with its numeric variables at 1, and for each of its
# columns, which column of each of those it `uses`. One row of each cell shows how R codes it.
term_coding <- function(term, numeric, frame, levels, expand) {
  firsts <- match(seq_len(max(levels)), levels)
  coded <- function(tagged) {
    cells <- frame[firsts, , drop = FALSE]
    for (name in numeric) {
      tags <- if (name %in% tagged) seq_len(NCOL(frame[[name]])) else rep(1, NCOL(frame[[name]]))
      cells[[name]] <- matrix(as.double(tags), nrow(cells), length(tags), byrow = TRUE)
    }
    x <- expand(cells)
    unname(x[, attr(x, "assign") == term, drop = FALSE])
  }
  coding <- coded(NULL)
  uses <- function(name) {
    tags <- if (NCOL(frame[[name]]) > 1L) coded(name) else coding
    pmax(1, round(colSums(abs(tags), TRUE) / colSums(abs(coding), TRUE)), na.rm = TRUE)
  }
  list(
    coding = coding,
    uses = do.call(paste, c(list(character(ncol(coding))), lapply(numeric, uses)))
  )
}

# The blocks of the columns of one term that are `kept`. `product(numeric, uses)` multiplies columns
# of the frame.
term_blocks <- function(term, variables, kept, frame, expand, product) {
  categorical <- vapply(.subset(frame, variables), is_categorical, NA)
  if (length(variables) == 1L && !categorical) {
    values <- doubles(frame[[variables]])
    return(list(if (all(kept)) values else values[, kept, drop = FALSE]))
  }
  levels <- if (any(categorical)) cell_codes(frame[variables[categorical]]) else 1L
  found <- term_coding(term, variables[!categorical], frame, levels, expand)
  runs <- rle(found$uses[kept])
  columns <- split(which(kept), rep(seq_along(runs$lengths), runs$lengths))
  Map(unname(columns), runs$values, f = function(columns, uses) {
    times <- product(variables[!categorical], scan(text = uses, quiet = TRUE))
    coding <- found$coding[, columns, drop = FALSE]
    if (any(categorical)) list(levels = levels, coding = coding, times = times) else times
  })
}

# The blocks of the `wanted` columns of a model matrix whose columns belong to the terms `assign`.
design_blocks <- function(terms, frame, expand, assign, wanted) {
  # The core knows a multiplier by its address, so each is made once.
  made <- list()
  product <- function(names, columns) {
    key <- deparse1(list(names, columns))
    if (length(names) > 0L && is.null(made[[key]])) {
      pick <- function(values, k) doubles(if (is.matrix(values)) unclass(values)[, k] else values)
      made[[key]] <<- Reduce(`*`, Map(pick, unclass(frame)[names], columns))
    }
    made[[key]]
  }
  all_variables <- variable_names(terms)
  blocks <- lapply(unique(assign[wanted]), function(term) {
    if (term == 0L) {
      return(list(1))
    }
    variables <- all_variables[attr(terms, "factors")[, term] > 0L]
    term_blocks(term, variables, which(assign == term) %in% wanted, frame, expand, product)
  })
  unlist(blocks, recursive = FALSE)
}

# Whether every variable is plain numbers or a factor with no missing value.
has_plain_variables <- function(terms, frame) {
  factors <- attr(terms, "factors")
  is_plain <- function(column) is.numeric(column) || (is_categorical(column) && !anyNA(column))
  length(factors) > 0L &&
    attr(terms, "response") == 0L &&
    nrow(frame) > 1L &&
    all(vapply(unclass(frame)[variable_names(terms)[rowSums(factors) > 0L]], is_plain, NA))
}
