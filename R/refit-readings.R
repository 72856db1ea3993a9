# What a fit's call may have meant. A call names its fitter, its formulas and its data, but does not
# say where to find them.

# The functions that the call may mean. A fitter often records its name without its package.
fitter_candidates <- function(fit, call, home) {
  method_homes <- lapply(c("vcov", "summary", "print"), function(generic) {
    lapply(class(fit), function(class) environment(utils::getS3method(generic, class, TRUE)))
  })
  package <- attempt(asNamespace(attr(class(fit), "package")))
  places <- unique(c(home, package, Filter(Negate(is.null), do.call(c, method_homes))))
  found <- lapply(places, function(place) {
    head <- call[[1L]]
    attempt(
      if (is.name(head)) get(as.character(head), place, mode = "function") else eval(head, place)
    )
  })
  unique(Filter(is.function, found))
}

# The call's formulas, by the names of its arguments. The fit's own copy of the main one comes
# first, since a variable that held it may since hold another.
formula_candidates <- function(fit, call, home) {
  arguments <- as.list(call)[-1L]
  arguments <- arguments[!names(arguments) %in% c("", "subset")]
  may_be <- function(argument) is.name(argument) || head_name(argument) %in% c("~", "as.formula")
  values <- lapply(Filter(may_be, arguments), function(argument) {
    attempt(eval(argument, home))
  })
  written <- lapply(Filter(function(value) inherits(value, "formula"), values), plain_formula)
  main <- c(intersect(c("formula", "fixed", "model", "fml"), names(call)), names(written))[1L]
  own <- attempt(plain_formula(stats::formula(fit)))
  if (is.na(main) || !inherits(own, "formula")) {
    return(list(written))
  }
  environment(own) <- environment(own) %||% home
  unique(list(c(stats::setNames(list(own), main), written[names(written) != main]), written))
}

# The environments of the formulas and terms that a fit keeps.
formula_homes <- function(part, depth = 2L) {
  if (inherits(part, "formula")) {
    c(environment(part))
  } else if (is.list(part) && depth > 0L) {
    do.call(c, lapply(unname(unclass(part)), formula_homes, depth - 1L))
  }
}

# One way of making the call again.
#
# home         the environment in which it was made
# data, size   its data, if the fit keeps them; and their number of rows, if they are in no frame
# passes_data  whether the data are its argument `data`
# cutters      for each argument that is not cut row by row, a function of the rows that gives it
# finish       a function of a refit and its rows that does what the user did to the fit afterwards
new_reading <- function(call, fitter, formulas, home, ...) {
  new_record(
    list(
      call = call,
      fitter = fitter,
      formulas = formulas,
      home = home,
      data = NULL,
      size = NULL,
      passes_data = TRUE,
      cutters = list(),
      finish = function(refit, rows) refit
    ),
    list(...)
  )
}

# Every reading that is worth a try. `callers` are further places where the call may have been made,
# and `...` holds fields of each.
call_readings <- function(fit, call, callers, ...) {
  own <- c(formula_homes(fit), attempt(environment(stats::formula(fit))))
  readings <- list()
  for (home in unique(c(own, callers))) {
    for (formulas in formula_candidates(fit, call, home)) {
      reading <- function(fitter) new_reading(call, fitter, formulas, home, ...)
      readings <- c(readings, lapply(fitter_candidates(fit, call, home), reading))
    }
  }
  readings
}
