# Refusals that come before anything large is allocated or begun.

limit_option <- function(name, default) {
  value <- getOption(name, default)
  if (!(is.numeric(value) && length(value) == 1L && isTRUE(value > 0))) {
    bad_argument(paste0("options(", name, ")"), "a positive number")
  }
  value
}

check_memory <- function(numbers, what, advice) {
  limit <- limit_option("fulcrum.max_bytes", 4e9)
  if (8 * numbers > limit) {
    abort(
      "too_large",
      what,
      " would take ",
      signif(8 * numbers / 1e9, 2L),
      " GB, over the limit of ",
      signif(limit / 1e9, 2L),
      " GB. ",
      advice,
      ", or raise `options(fulcrum.max_bytes = )`."
    )
  }
}

# For work in which every unit needs passes of its own over all the rows.
check_work <- function(model, units, advice) {
  visits <- as.double(units) * model$pass_cost
  limit <- limit_option("fulcrum.max_work", 2e10)
  if (visits > limit) {
    abort(
      "too_large",
      "This needs passes over all the data for each of ",
      counted(units, "unit"),
      ": about ",
      signif(visits, 2L),
      " visits to a row, over the limit of ",
      signif(limit, 2L),
      ". ",
      advice,
      ", or raise `options(fulcrum.max_work = )`."
    )
  }
}

check_deletion_work <- function(model, units, method, advice) {
  slow <- switch(method, scoring = FALSE, newton = model$kind == "cox", !model$has_series)
  if (slow) check_work(model, units, advice)
}
