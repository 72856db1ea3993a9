# Beside an interaction, a term's coefficient is its effect at one value of the other variable. A
# reader will take it for the overall effect unless that is said.

# The variables of a term's label. rms joins them with `*`.
label_variables <- function(label) {
  split <- function(code) {
    is_joined <- head_name(code) %in% c(":", "*")
    if (is_joined) unlist(lapply(as.list(code)[-1L], split)) else deparse1(code, backtick = TRUE)
  }
  attempt(split(str2lang(label))) %||% label
}

# The value at which every column of a `variable` is 0, or NA if the `names` of the coefficients
# that it interacts in do not show one.
reference_value <- function(variable, names, model) {
  parts <- unlist(strsplit(names, ":| [*] "))
  if (variable %in% parts) {
    return("0")
  }
  fit <- model$origin[["fit"]]
  column <- unticked(variable)
  levels <- fitted_levels(fit)[[column]] %||%
    attempt(levels(factor(fit_variable(model, str2lang(variable), fit_response(fit)$home))))
  is_named <- paste0(variable, levels) %in% parts | paste0(variable, "=", levels) %in% parts
  # Sum and Helmert contrasts number their columns, so numbered levels could pass for those.
  is_treatment <- is.list(fit) &&
    identical(attempt(fit[["contrasts"]][[column]]), "contr.treatment")
  is_numbered <- all(levels[is_named] %in% seq_len(sum(is_named)))
  if (sum(!is_named) == 1L && (is_treatment || !is_numbered)) levels[!is_named] else NA_character_
}

# A note for each of the first few terms whose coefficients, among those at `positions`, are so.
interaction_notes <- function(positions, model) {
  names <- names(model$coefficients)
  if (length(positions) == 0L || !any(grepl(":| [*] ", names))) {
    return(NULL)
  }
  columns <- as.list(attempt(model$term_columns()))
  variables <- lapply(names(columns), label_variables)
  one <- function(k) {
    own <- variables[[k]]
    wider <- vapply(variables, function(x) all(own %in% x) && length(x) > length(own), NA)
    others <- setdiff(unlist(variables[wider]), own)
    if (length(others) > 0L) {
      values <- vapply(others, reference_value, "", names[unlist(columns[wider])], model)
      list(term = names(columns)[[k]], values = values)
    }
  }
  is_tested <- vapply(columns, function(own) any(own %in% positions), NA)
  found <- Filter(length, lapply(which(is_tested), one))
  if (length(found) > 0L) note("interacting", unname(found))
}
