# Checks of the arguments that users pass. Each returns the value in the form the core wants.

bad_argument <- function(name, ...) abort("argument", "`%s` must be %s.", name, fill(...))

# A bare name of a column is the usual slip in these two.
check_evaluated <- function(terms, by) {
  with_context(terms, "argument", "Name a term in quotes, as in `\"age\"`. This one cannot be read")
  with_context(by, "argument", "Give `by` as a formula, as in `~ clinic`. This one cannot be read")
  invisible()
}

check_number <- function(value, name, what = "a finite number", allowed = function(x) TRUE) {
  if (!(is.numeric(value) && length(value) == 1L && is.finite(value) && allowed(value))) {
    bad_argument(name, what)
  }
  as.double(value)
}

check_count <- function(value, name) {
  whole <- function(x) x >= 1 && x == round(x) && x <= .Machine$integer.max
  as.integer(check_number(value, name, "a whole number, 1 or more", whole))
}

check_share <- function(value, name) {
  check_number(value, name, "a number between 0 and 1", function(x) x > 0 && x < 1)
}

check_tolerance <- function(value) {
  allowed <- function(x) x >= 1e-12 && x <= 0.1
  check_number(value, "tolerance", "a number between 1e-12 and 0.1", allowed)
}

check_dispersion <- function(value) {
  if (!is.null(value)) check_number(value, "dispersion", "a positive number", function(x) x > 0)
}

check_flag <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) {
    bad_argument(name, "TRUE or FALSE")
  }
  value
}

# As `match.arg()`, with a classed error. Without `choices`, they are the argument's default.
check_choice <- function(value, choices = NULL, name = deparse(substitute(value))) {
  choices <- choices %||% eval(formals(sys.function(sys.parent()))[[name]])
  if (identical(value, choices)) {
    return(choices[[1L]])
  }
  position <- if (is.character(value) && length(value) == 1L) pmatch(value, choices) else NA
  if (is.na(position)) {
    bad_argument(name, "one of %s", listing(choices, Inf, "\""))
  }
  choices[[position]]
}

# The positions of `terms` among `available`, given by name.
check_terms <- function(terms, available, name = "terms") {
  if (is.null(terms)) {
    return(seq_along(available))
  }
  if (!is.character(terms)) {
    bad_argument(name, "the names of coefficients")
  }
  unknown <- setdiff(terms, available)
  if (length(unknown) > 0L) {
    abort(
      "unknown_name",
      "There is no coefficient %s. The choices are %s.",
      listing(unknown),
      listing(available, 12L)
    )
  }
  match(unique(terms), available)
}

# As `check_terms()`, among a model's coefficients, of which several may have had one name.
check_model_terms <- function(terms, model, name = "terms") {
  distinct <- names(model$coefficients)
  positions <- check_terms(terms, distinct, name)
  others <- model$given_names %in% terms & !distinct %in% terms
  if (any(others)) {
    warn(
      "repeated_name",
      "`fit` has several coefficients named %s. That name means the first; the next is %s.",
      listing(unique(model$given_names[others])),
      listing(distinct[others])
    )
  }
  positions
}
