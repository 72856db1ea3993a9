# The loop over real refits, which every request shares.

has_stopped <- function(refit, full) {
  stopped <- traits_of(full)$has_stopped
  stopped(refit) && !stopped(full)
}

# How a back end makes its refits, as three functions.
#
# fit     of the fitted rows that are `kept`
# lost    of a unit, those rows and its refit, which is NULL if that failed: which coefficients have
#         lost their meaning
# remark  of a refit and those rows: the code of a note on it, if any. It stops if the refit cannot
#         be of those rows
refitter <- function(back_end, selection) UseMethod("refitter")

#' @export
refitter.refit <- function(back_end, selection) {
  names <- names(back_end$model$coefficients)
  find_lost <- loss_finder(back_end, selection)
  has_fewer_rows <- quietly(row_checker(back_end))$value
  list(
    fit = function(kept) refit_rows(back_end$recipe, remaining_rows(back_end, kept)),
    lost = function(unit, kept, refit) {
      find_lost(unit, kept, refit) |
        if (is.null(refit)) FALSE else !is.finite(coefficients_of(refit)[names])
    },
    remark = function(refit, kept) if (has_fewer_rows(refit, kept)) "further_rows"
  )
}

# For each unit, `measure(refit, coefficients, kept)`. The `coefficients` have the names of the full
# fit's, with NA for any that is lost, and `kept` marks the fitted rows that remain. Each value is a
# list with a `status`. A refit that fails has `failed(lost)` instead, and is no trouble if the
# coefficients that are `wanted` are lost anyway. The result has those `values`, and `notes`.
each_refit <- function(back_end, selection, measure, failed, wanted, progress) {
  # A worker cannot evaluate an argument.
  list(measure, failed, wanted)
  model <- back_end$model
  names <- names(model$coefficients)
  members <- unit_members(selection)
  labels <- unit_labels(selection)
  make <- refitter(back_end, selection)
  aligned <- function(refit) stats::setNames(coefficients_of(refit)[names], names)
  answer <- function(unit, kept) {
    refit <- make$fit(kept)
    lost <- make$lost(unit, kept, refit)
    remark <- if (!all(kept)) make$remark(refit, kept)
    value <- measure(refit, replace(aligned(refit), lost, NA), kept)
    if (has_stopped(refit, back_end$fit)) {
      warning("it did not converge")
      value$status[value$status == "ok"] <- "not_converged"
    }
    c(value, remark = remark)
  }
  outcome <- function(unit) {
    kept <- !seq_along(model$rows) %in% members[[unit]]
    attempt(quietly(answer(unit, kept)), function(error) {
      if (inherits(error, "fulcrum_error")) {
        stop(error)
      }
      lost <- quietly(make$lost(unit, kept, NULL))$value
      list(value = failed(lost), error = if (!all(lost[wanted])) reason_of(error))
    })
  }
  # On a worker, something that the refits need could be missing or different.
  all <- rep(TRUE, length(model$rows))
  numbers <- function(fit) list(aligned(fit), measure(fit, aligned(fit), all))
  here <- if (worker_count() > 0L) quietly(numbers(back_end$fit))$value
  check <- function() isTRUE(all.equal(here, numbers(make$fit(all)), reproduction_tolerance))
  outcomes <- map_refits(
    selection$count,
    outcome,
    check,
    back_end$code,
    .class2(back_end$fit),
    progress
  )
  list(
    values = lapply(outcomes, `[[`, "value"),
    notes = report_refits(outcomes, own_labels(selection, labels) %||% labels, back_end$warnings)
  )
}

# The notes on what went wrong. The `usual` warnings are nothing new.
report_refits <- function(outcomes, labels, usual) {
  trouble <- function(field, code, ignored = NULL) {
    messages <- lapply(outcomes, function(outcome) setdiff(outcome[[field]], ignored))
    units <- which(lengths(messages) > 0L)
    if (length(units) > 0L) note(code, labels[units], messages[[units[[1L]]]][[1L]])
  }
  notes <- c(trouble("error", "refits_failed"), trouble("warnings", "refits_warned", usual))
  if (length(notes) > 0L) {
    warn("refits", "%s", paste(word_notes(notes), collapse = " "))
  }
  remarks <- vapply(outcomes, function(outcome) outcome$value[["remark"]] %||% NA_character_, "")
  remarked <- split(labels, remarks)
  c(notes, do.call(c, unname(Map(note, names(remarked), remarked))))
}

# One field of the `values`, with a row for each unit.
stacked <- function(values, field, width) {
  rows <- lapply(values, function(value) rep_len(value[[field]] %||% NA_real_, width))
  matrix(unlist(rows) %||% numeric(), length(values), width, byrow = TRUE)
}
