# A list with fixed fields. Reading or setting any other is an error, where a list would give NULL
# or grow.

new_record <- function(defaults, fields = list(), class = NULL) {
  record <- structure(defaults, class = c(class, "fulcrum_record"))
  record[names(fields)] <- fields
  record
}

check_fields <- function(names, known) {
  if (is.character(names) && !all(names %in% known)) {
    abort("argument", "There is no field %s.", listing(setdiff(names, known)))
  }
  names
}

#' @export
`$.fulcrum_record` <- function(x, name) .subset2(x, check_fields(name, names(x)))

#' @export
`[<-.fulcrum_record` <- function(x, i, value) {
  check_fields(i, names(x))
  NextMethod()
}

# nolint start: object_name_linter. lintr does not know this generic.
#' @export
`$<-.fulcrum_record` <- function(x, name, value) {
  x[name] <- list(value)
  x
}
# nolint end
