# The gate: before anything is deleted, the full fit's line is compared with the one that its fitter
# reports. A test that does not pass is never called the fit's own.

# Whether standard errors are those in a `table`, wherever it has one.
errors_agree <- function(errors, table, tolerance) {
  theirs <- table[["std_error"]]
  gaps <- abs(errors - theirs) - rounding_of(theirs) - tolerance * theirs
  all(is.na(theirs) | theirs == 0 | (gaps <= 0) %in% TRUE)
}

# Whether Wald's test on about `df` degrees of freedom gives the p-values in a `table`. The table's
# own statistic serves as well as ours, so that only the rule is judged.
p_values_agree <- function(statistic, df, table, tolerance) {
  theirs <- table[["p_value"]]
  slack <- rounding_of(theirs) + 1e-6 * theirs + 1e-15
  gives <- function(statistic) {
    at <- function(factor) wald_p_values(statistic, df * factor)
    (theirs >= at(1 + tolerance) - slack & theirs <= at(1 - tolerance) + slack) %in% TRUE
  }
  own <- table[["estimate"]] / table[["std_error"]]
  all(is.na(theirs) | gives(statistic) | if (length(own) > 0L) gives(own) else FALSE)
}

# The first term on which two sets of lines differ most, with both of its lines.
worst_difference <- function(terms, ours, theirs) {
  column <- function(lines, name) rep_len(lines[[name]] %||% NA_real_, length(terms))
  gap <- function(name) abs(log(pmax(column(ours, name), 1e-6) / pmax(column(theirs, name), 1e-6)))
  worst <- order(-gap("p_value"), -gap("std_error"))[[1L]]
  line <- function(lines) {
    lapply(c(std_error = "std_error", p_value = "p_value"), function(x) column(lines, x)[[worst]])
  }
  list(term = terms[[worst]], ours = line(ours), theirs = line(theirs))
}

# Whether a fit or its summary prints p-values, although none could be read into its `table`.
hides_p_values <- function(fit, table) {
  if (!is.null(table[["p_value"]]) || is_known_class(fit) || !is.null(traits_of(fit)$df(fit))) {
    return(FALSE)
  }
  found <- attempt(quietly(summary(fit))$value)
  printed <- function(x) attempt(suppressWarnings(utils::capture.output(print(x))))
  has_method <- !is.na(first_method("print", fit))
  text <- c(if (!is.table(found)) printed(found), if (has_method) printed(fit))
  any(grepl("pr ?[(]|\\bp[ ._-]?val|\\bp ?[=<]", text, ignore.case = TRUE))
}

# The positions of the coefficients that the `targets` rest on.
tested_terms <- function(targets, model) {
  used <- union(targets$terms, derived_from(targets, model))
  if (!is.null(targets[["averages"]])) {
    used <- seq_along(model$free)
  }
  used[model$free[used]]
}

# What the fit behind a description reports of the coefficients at `terms`. Without a table, that is
# its `vcov()`.
reported_lines <- function(model, terms) {
  fit <- model$origin[["fit"]]
  table <- if (!is.null(fit)) reported_table(fit, model$coefficients)
  if (!is.null(fit) && is.null(table[["std_error"]]) && !is_known_class(fit)) {
    table$std_error <- unname(quietly(errors_of(fit, model$coefficients))$value)
  }
  lapply(table, `[`, terms)
}

# Whether `ours` are the p-values in a `table`. They are Wald's, unless they come from a table too.
has_same_p_values <- function(ours, table) {
  theirs <- table[["p_value"]]
  if (ours$is_wald) {
    p_values_agree(ours$estimate / ours$std_error, ours$df, table, 0.02)
  } else {
    !any(abs(ours$p_value - theirs) > 0.02 * theirs + rounding_of(theirs) + 1e-12, na.rm = TRUE)
  }
}

# The `test`, with how it differs from the fit's own as its `mismatch`. `lines_of(terms)` gives a
# back end's `estimate`, `std_error`, `df` and `p_value` for those coefficients and whether that
# `is_wald`; or NULL if it has no test to speak of. Standard errors may differ by `tolerance`.
through_gate <- function(test, model, targets, lines_of, tolerance) {
  terms <- tested_terms(targets, model)
  theirs <- if (length(terms) > 0L) reported_lines(model, terms)
  ours <- if (length(theirs) > 0L) lines_of(terms)
  if (is.null(ours)) {
    return(test)
  }
  names <- names(model$coefficients)[terms]
  has_other_rule <- is.null(test$df) &&
    (!has_same_p_values(ours, theirs) || hides_p_values(model$origin$fit, theirs))
  if (has_other_rule || !errors_agree(ours$std_error, theirs, tolerance)) {
    return(with_mismatch(test, worst_difference(names, ours, theirs)))
  }
  test$notes <- c(test$notes, borderline_note(test, targets, names, ours, theirs))
  test
}

# Two p-values that agree may still fall on either side of the level.
borderline_note <- function(test, targets, names, ours, theirs) {
  is_significant <- function(lines) lines[["p_value"]] < 1 - test$level
  k <- which(is_significant(ours) != is_significant(theirs) & names %in% targets$names)[1L]
  if (!is.na(k) && is.null(test$df) && test$null == 0) {
    note("borderline", names[[k]], ours$p_value[[k]], theirs$p_value[[k]], test$level)
  }
}

with_mismatch <- function(test, difference) {
  test$mismatch <- difference
  test$label <- sub("^its own variance", "variance of `vcov()`", test$label)
  test$label <- sub("^its (own )?", "", test$label)
  test
}

mismatch_note <- function(test) {
  found <- test$mismatch
  if (!is.null(found)) note("other_test", found$term, found$ours, found$theirs, test$level)
}
