# What a column's values are, whatever its class stores them as.

# An integer64 keeps its bits in a double, and only bit64's methods can read them.
load_integer64 <- function(columns) {
  if (
    any(vapply(columns, inherits, NA, "integer64")) && !requireNamespace("bit64", quietly = TRUE)
  ) {
    abort("argument", "Install the package bit64, which is needed to read an `integer64` column.")
  }
  columns
}

# Plain doubles, without the class of a labelled column. A vector that is already so is not copied,
# as `as.double()` would copy a named one.
doubles <- function(x) {
  if (inherits(x, "integer64")) {
    load_integer64(list(x))
    x <- structure(as.double(as.character(x)), dim = dim(x))
  }
  if (is.object(x)) {
    x <- unclass(x)
  }
  if (!is.double(x) && !is.null(x)) {
    storage.mode(x) <- "double"
  }
  x
}

# A list or data frame whose `integer64` columns are ordinary numbers.
without_integer64 <- function(columns) {
  long <- vapply(columns, inherits, NA, "integer64")
  columns[long] <- lapply(unclass(columns)[long], doubles)
  columns
}

# Values that name things, in a form that `[`, `match()` and `is.na()` treat rightly.
identifiers <- function(values) {
  if (inherits(values, "integer64")) {
    as.character(load_integer64(list(values))[[1L]])
  } else if (inherits(values, "POSIXlt")) {
    as.POSIXct(values)
  } else {
    values
  }
}

as_label <- function(values) {
  values <- identifiers(values)
  if (!is.numeric(values)) {
    return(as.character(values))
  }
  values <- as.vector(unclass(values))
  if (is.integer(values)) {
    return(as.character(values))
  }
  whole <- is.finite(values) & values == round(values) & abs(values) < 1e22
  # Adding 0 turns -0 into 0.
  ifelse(whole, sprintf("%.0f", values + 0), as.character(values))
}

first_appearance <- function(values) match(values, unique(values))

# As in `factor()`, dates on one day are equal, and so are numbers that print alike.
group_codes <- function(values) {
  keys <- as.vector(unclass(values))
  if (inherits(values, "Date")) {
    keys <- floor(keys)
  } else if (is.numeric(values) && is.double(keys)) {
    fractional <- which(keys != round(keys))
    keys[fractional] <- signif(keys[fractional], 15L)
  }
  first_appearance(keys)
}

# The groups of equal values in some columns, numbered in order of first appearance.
joint_codes <- function(columns) {
  Reduce(
    function(codes, more) first_appearance(codes + max(codes) * (more - 1)),
    lapply(unname(as.list(columns)), function(column) group_codes(identifiers(column)))
  )
}

# Those `codes`, and a label for each group.
group_rows <- function(columns, separator = ":") {
  columns <- lapply(unname(as.list(columns)), identifiers)
  codes <- joint_codes(columns)
  first <- which(!duplicated(codes))
  labels <- lapply(columns, function(column) as_label(column[first]))
  list(codes = codes, labels = make.unique(do.call(paste, c(labels, sep = separator))))
}

same_values <- function(now, then) {
  # The usual case needs no copies.
  if (identical(now, then) && !anyNA(now)) {
    TRUE
  } else if (is.factor(then) || is.character(then) || inherits(then, "integer64")) {
    identical(as_label(now), as_label(then))
  } else {
    is.atomic(now) && length(unclass(now)) == length(unclass(then)) && same_numbers(now, then)
  }
}

same_numbers <- function(now, then) {
  now <- as.vector(suppressWarnings(doubles(now)))
  then <- as.vector(doubles(then))
  isTRUE(all(now == then)) ||
    isTRUE(all(now == then | abs(now - then) <= 1e-9 * max(0, abs(then[is.finite(then)]))))
}

# Names for things that must be told apart: a repeat of "a" is "a.1", and a blank is its position.
distinct_names <- function(names) {
  blank <- which(is.na(names) | !nzchar(names))
  make.unique(replace(names, blank, blank))
}
