# Refusals that come before anything large is allocated or begun.

limit_option <- function(name, default) {
  value <- getOption(name, default)
  if (!(is.numeric(value) && length(value) == 1L && isTRUE(value > 0))) {
    bad_argument(paste0("options(", name, ")"), "a positive number")
  }
  value
}

memory_limit <- function() limit_option("fulcrum.max_bytes", 4e9)

check_memory <- function(numbers, what, advice) {
  limit <- memory_limit()
  if (8 * numbers > limit) {
    abort(
      "too_large",
      "%s would take %s GB, over the limit of %s GB. %s, or raise `options(fulcrum.max_bytes =
      )`.",
      what,
      signif(8 * numbers / 1e9, 2L),
      signif(limit / 1e9, 2L),
      advice
    )
  }
}

check_design_memory <- function(n, p) {
  check_memory(as.double(n) * p, "The design matrix", "Fit a smaller model")
}

# Reading a large fit leaves temporary vectors, which would add to the core's peak.
collect_garbage <- function(model) {
  if (length(model$rows) > 5e4) gc(full = FALSE)
}

work_limit <- function() limit_option("fulcrum.max_work", 2e10)

refuse_work <- function(units, visits, advice) {
  abort(
    "too_large",
    "This would take too long: each of %s needs its own passes over the data, so that
    about %s rows would be read, and the limit is %s. %s, or raise `options(fulcrum.max_work = )`.",
    counted(units, "unit"),
    signif(visits, 2L),
    signif(work_limit(), 2L),
    advice
  )
}

# For work that R arranges. The core checks its own, once it knows which path each unit takes.
check_work <- function(description, units, advice) {
  visits <- as.double(units) * description$pass_cost
  if (visits > work_limit()) refuse_work(units, visits, advice)
}
