# Beside an interaction, a term's coefficient applies at one value of the other variable. A reader
# will take it for the overall effect unless that is said.

# The variables of a term's label. rms joins them with `*`.
label_variables <- function(label) {
  split <- function(code) {
    is_joined <- head_name(code) %in% c(":", "*")
    if (is_joined) unlist(lapply(as.list(code)[-1L], split)) else deparse1(code, backtick = TRUE)
  }
  attempt(split(str2lang(label))) %||% label
}

# The contrasts of a factor of the fit, with a row for each level; or NULL if they are in doubt.
factor_coding <- function(variable, model) {
  fit <- model$origin[["fit"]]
  column <- unticked(variable)
  values <- fit_variable(model, str2lang(variable), fit_response(fit)$home)
  levels <- fitted_levels(fit)[[column]] %||% levels(factor(values))
  kept <- if (is.list(fit)) fit[["contrasts"]][[column]]
  if (is.null(kept) && !is.null(stats::getCall(fit)[["contrasts"]])) {
    return(NULL)
  }
  coded <- factor(levels, levels, ordered = is.ordered(values))
  attr(coded, "contrasts") <- kept %||% attr(values, "contrasts")
  `rownames<-`(stats::contrasts(coded), levels)
}

# What the other term's coefficient means for a `variable`: it applies `at` one value, or it
# `is_averaged` over the levels, or neither is known. `names` are the interaction's coefficients.
variable_setting <- function(variable, names, model) {
  parts <- unlist(strsplit(names, ":| [*] "))
  if (variable %in% parts) {
    return(list(at = "0", is_averaged = FALSE))
  }
  coding <- attempt(factor_coding(variable, model))
  columns <- colnames(coding) %||% seq_len(NCOL(coding))
  is_named <- function(x) paste0(variable, x) %in% parts | paste0(variable, "=", x) %in% parts
  if (is.null(coding) || !all(is_named(columns))) {
    return(list(at = NULL, is_averaged = FALSE))
  }
  reference <- rownames(coding)[rowSums(coding != 0) == 0L]
  list(
    at = if (length(reference) == 1L && (reference %in% columns || !is_named(reference))) reference,
    is_averaged = all(abs(colSums(coding)) < 1e-8)
  )
}

# A note on the terms that are so, among those with coefficients at `positions`. A test that
# `is_joint` with a term's interactions is of its whole effect.
interaction_notes <- function(positions, model, is_joint) {
  names <- names(model$coefficients)
  if (length(positions) == 0L || !any(grepl(":| [*] ", names))) {
    return(NULL)
  }
  columns <- as.list(attempt(model$term_columns()))
  # A model with several predictors also lists each column of its design.
  is_repeated <- function(k) all(columns[[k]] %in% unlist(columns[seq_len(k - 1L)]))
  columns <- columns[!vapply(seq_along(columns), is_repeated, NA)]
  variables <- lapply(names(columns), label_variables)
  one <- function(k) {
    own <- variables[[k]]
    wider <- vapply(variables, function(x) all(own %in% x) && length(x) > length(own), NA)
    others <- stats::setNames(nm = setdiff(unlist(variables[wider]), own))
    crossed <- unlist(columns[wider])
    if (length(others) > 0L && !(is_joint && all(crossed %in% positions))) {
      settings <- lapply(others, variable_setting, names[crossed], model)
      list(term = names(columns)[[k]], settings = settings)
    }
  }
  is_tested <- vapply(columns, function(own) any(own %in% positions), NA)
  found <- Filter(length, lapply(which(is_tested), one))
  if (length(found) > 0L) note("interacting", unname(found))
}
