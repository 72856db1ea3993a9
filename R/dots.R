# What to do with arguments that land in `...`.

dots_names <- function(...) {
  given <- ...names() %||% rep("", ...length())
  replace(given, is.na(given) | given == "", "(unnamed)")
}

# What other packages call some of this one's arguments.
other_names <- list(cluster = c("by", "vcov"), conf.level = "level", robust = "vcov", id = "by")

# A misspelt argument must not vanish into the dots.
check_no_dots <- function(...) {
  if (...length() > 0L) {
    known <- setdiff(names(formals(sys.function(sys.parent()))), "...")
    meant <- intersect(unlist(other_names[dots_names(...)]), known)
    abort(
      "argument",
      "Unknown argument: %s. %s",
      listing(dots_names(...)),
      if (length(meant) > 0L) {
        fill("See %s.", paste(quoted(meant), collapse = " or "))
      } else {
        fill("The arguments are %s.", listing(known, Inf))
      }
    )
  }
}

# Arguments that change the numbers of the same method for other models, or of this package's
# functions.
numerical_arguments <- c(
  "by",
  "cluster",
  "collapse",
  "conf.int",
  "conf.level",
  "conf.method",
  "conf.type",
  "data",
  "df",
  "dispersion",
  "exponentiate",
  "information",
  "interval",
  "level",
  "method",
  "na.action",
  "newdata",
  "offset",
  "parm",
  "reference",
  "REML",
  "robust",
  "rows",
  "scale",
  "se.fit",
  "sets",
  "subset",
  "terms",
  "test",
  "type",
  "type.predict",
  "type.residuals",
  "vcov",
  "weighted",
  "weights"
)

# What R and other packages pass to every model's methods, and what changes no number here.
harmless_arguments <- c(
  "complete",
  "digits",
  "effects",
  "env",
  "parametric",
  "quick",
  "quiet",
  "use.fallback"
)

# Values that ask for what the methods do anyway.
is_idle_value <- function(name, value) {
  usual <- list(na.action = stats::na.pass, interval = "none", reference = "zero")
  is.null(value) || isFALSE(value) || identical(value, usual[[name]])
}

# For a method, to which generic code may pass anything. An argument that asks for other numbers is
# an error, unless its value asks for nothing. Any other gets a warning.
check_method_dots <- function(...) {
  if (...length() == 0L) {
    return(invisible())
  }
  given <- dots_names(...)
  known <- c(numerical_arguments, names(formals(sys.function(sys.parent()))))
  resembles <- function(name) {
    any(
      startsWith(known, name) | utils::adist(name, known) <= (nchar(name) > 3L) + (nchar(name) > 7L)
    )
  }
  idle <- vapply(
    seq_along(given),
    function(k) {
      given[[k]] %in%
        harmless_arguments ||
        isTRUE(attempt(is_idle_value(given[[k]], ...elt(k))))
    },
    NA
  )
  refused <- !idle & (given == "(unnamed)" | vapply(given, resembles, NA))
  if (any(refused)) {
    abort(
      "argument",
      "This method has no argument %s, and will not give numbers that ignore it. Remove it, or give
      it to the function that made the result.",
      listing(given[refused])
    )
  }
  if (!all(idle)) {
    warn(
      "unused_argument",
      "This method has no argument %s, and ignores it.",
      listing(given[!idle])
    )
  }
}
