# The table of tests that a fitter reports, under one set of names.

# The headings that each column goes by. A robust standard error is the one that is tested.
table_headings <- list(
  estimate = "^(estimate|est|value|coef|coefficient)s?[.]?$",
  std_error = c("^(robust|cluster)[ ._]?s", "^(std[ ._]*err(or)?|s[.]?e[.]?|se[(]coef[)])$"),
  p_value = "^pr? ?[(]|^p([ ._-]?val(ue)?)?$",
  df = "^d[.]?f[.]?$",
  conf_low = "^conf[._]low$",
  conf_high = "^conf[._]high$",
  t = c("^t[ ._-]?(val(ue)?)?$", "^pr? ?[(]>[|]t"),
  z = "^pr? ?[(]>[|]z"
)

# The columns of a matrix or data frame that are known.
known_columns <- function(table) {
  column <- function(patterns) {
    found <- unlist(lapply(patterns, grep, trimws(colnames(table)), ignore.case = TRUE))
    values <- if (length(found) > 0L) as.data.frame(unclass(table))[[found[[1L]]]]
    if (is.numeric(values)) as.double(values)
  }
  Filter(Negate(is.null), lapply(table_headings, column))
}

# Those, with its rows' names as `term`; or NULL if it is no table of tests.
read_table <- function(table) {
  terms <- if (is.data.frame(table)) table[["term"]]
  terms <- as.character(terms %||% rownames(table))
  # A variable may be called `t` or `p` too, in the data or in a covariance matrix.
  if (length(dim(table)) != 2L || !any(grepl("[^0-9]", terms)) || all(colnames(table) %in% terms)) {
    return(NULL)
  }
  columns <- known_columns(table)
  if (any(c("std_error", "p_value") %in% names(columns))) c(list(term = terms), columns)
}

# The matrices and data frames in a fit's summary, however it nests them.
summary_tables <- function(fit) {
  search <- function(part, depth) {
    if (length(dim(part)) == 2L) {
      list(part)
    } else if (is.list(part) && depth > 0L) {
      do.call(c, lapply(unname(unclass(part)), search, depth - 1L))
    }
  }
  found <- summary(fit)
  c(search(found, 2L), list(p_value_columns(found)))
}

# A list may hold its p-values as a named vector. This binds that to the others with those names.
p_value_columns <- function(parts) {
  vectors <- if (is.list(parts)) {
    Filter(function(x) is.numeric(x) && is.null(dim(x)), unclass(parts))
  }
  p_values <- vectors[grep(table_headings$p_value, names(vectors), ignore.case = TRUE)[1L]][[1L]]
  if (!is.null(names(p_values))) {
    do.call(cbind, Filter(function(x) identical(names(x), names(p_values)), vectors))
  }
}

# A method of `tidy()` for a parent class would know nothing of a subclass's own test. The classes
# that the core reads are not asked, so that loading broom changes nothing for them.
usual_tables <- function(fit) {
  method <- utils::getS3method("tidy", class(fit)[[1L]], TRUE, asNamespace("generics"))
  tidied <- if (!is.null(method) && !is_known_class(fit)) attempt(as.data.frame(method(fit)))
  c(if (!is.null(tidied[["p.value"]])) list(tidied), attempt(summary_tables(fit)))
}

# The row of a `table` for each coefficient. A model in several parts has a table for each, and
# puts a prefix on the names of its coefficients.
table_rows <- function(table, coefficients) {
  names <- names(coefficients)
  rows <- match(names, make.unique(table$term))
  for (row in setdiff(seq_along(table$term), rows)) {
    is_named <- is.na(rows) & endsWith(names, table$term[[row]])
    rows[is_named & is_estimate(table, row, coefficients)] <- row
  }
  rows
}

is_estimate <- function(table, rows, coefficients) {
  shown <- table[["estimate"]][rows] %||% coefficients
  slack <- rounding_of(table[["estimate"]]) + 1e-3 * (table[["std_error"]][rows] %||% 0)
  (abs(shown - coefficients) <= slack + 1e-6 * abs(coefficients)) %in% TRUE
}

# How far these values may have been moved by rounding them for print.
rounding_of <- function(values) {
  values <- as.double(values[is.finite(values)])
  decimals <- Find(function(decimals) all(values == round(values, decimals)), 3:8)
  if (is.null(decimals)) 0 else 0.5 * 10^-decimals
}

# What a fit reports of its `coefficients`: those of the `table_headings` that it has, each with a
# value or NA for every coefficient. The first table that has a coefficient speaks for it.
reported_table <- function(fit, coefficients) {
  tables <- attempt(quietly(traits_of(fit)$tables(fit))$value)
  found <- list()
  open <- rep(TRUE, length(coefficients))
  for (table in Filter(Negate(is.null), lapply(tables, function(x) attempt(read_table(x))))) {
    rows <- replace(rep(NA, length(open)), open, table_rows(table, coefficients[open]))
    taken <- !is.na(rows)
    for (name in if (any(taken)) setdiff(names(table), "term")) {
      found[[name]] <- ifelse(taken, table[[name]][rows], found[[name]] %||% NA_real_)
    }
    open <- open & !taken
  }
  # A table of ratios has only its p-values in common with the coefficients.
  scaled <- intersect(c("std_error", "conf_low", "conf_high", "estimate"), names(found))
  found[scaled] <- lapply(found[scaled], replace, !is_estimate(found, TRUE, coefficients), NA)
  with_subclass_errors(found, fit, coefficients)
}

# The position of the first of a fit's classes that has a method of this generic, or NA.
first_method <- function(generic, fit) {
  has_method <- function(class) {
    !is.null(utils::getS3method(generic, class, TRUE, asNamespace("stats")))
  }
  Position(has_method, class(fit))
}

# A subclass may have a `vcov()` of its own and inherit a summary that never asks for it. The tests
# in that `table` are then its parent's.
with_subclass_errors <- function(table, fit, coefficients) {
  is_own <- !is_known_class(fit) &&
    !is.null(table[["std_error"]]) &&
    first_method("vcov", fit) < first_method("summary", fit)
  errors <- if (isTRUE(is_own)) unname(quietly(errors_of(fit, coefficients))$value)
  if (!is.null(errors) && !errors_agree(errors, table, 1e-6)) {
    table[c("std_error", "p_value")] <- list(errors, errors + NA)
  }
  table
}
