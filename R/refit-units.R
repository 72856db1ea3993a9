# The loop over real refits, which every request shares.

has_stopped <- function(refit, full) {
  stopped <- traits_of(full)$has_stopped
  stopped(refit) && !stopped(full)
}

# For each unit, `measure(refit, coefficients, kept)`. The `coefficients` have the names of the full
# fit's, with NA for any that is lost, and `kept` marks the fitted rows that remain. Each value is a
# list with a `status`. A refit that fails has `failed(lost)` instead, and is no trouble if the
# coefficients that are `wanted` are lost anyway. The result has those `values`, and `notes`.
each_refit <- function(back_end, selection, measure, failed, wanted, progress) {
  model <- back_end$model
  names <- names(model$coefficients)
  members <- unit_members(selection)
  labels <- unit_labels(selection)
  find_lost <- loss_finder(back_end, selection)
  has_fewer_rows <- quietly(row_checker(back_end))$value
  answer <- function(unit, kept) {
    refit <- refit_rows(back_end$recipe, remaining_rows(back_end, kept))
    found <- stats::setNames(coefficients_of(refit)[names], names)
    lost <- find_lost(unit, kept, refit)
    is_short <- !all(kept) && has_fewer_rows(refit, kept)
    value <- measure(refit, replace(found, lost | !is.finite(found), NA), kept)
    if (has_stopped(refit, back_end$fit)) {
      warning("it did not converge")
      value$status[value$status == "ok"] <- "not_converged"
    }
    c(value, is_short = is_short)
  }
  bar <- progress_bar(progress)
  on.exit(bar$close())
  outcomes <- lapply(seq_len(selection$count), function(unit) {
    bar$update(1L, (unit - 1L) / selection$count)
    kept <- !seq_along(model$rows) %in% members[[unit]]
    attempt(quietly(answer(unit, kept)), function(error) {
      if (inherits(error, "fulcrum_error")) {
        stop(error)
      }
      lost <- quietly(find_lost(unit, kept, NULL))$value
      list(value = failed(lost), error = if (!all(lost[wanted])) reason_of(error))
    })
  })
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
  is_short <- vapply(outcomes, function(outcome) isTRUE(outcome$value$is_short), NA)
  c(notes, if (any(is_short)) note("further_rows", labels[is_short]))
}

# One field of the `values`, with a row for each unit.
stacked <- function(values, field, width) {
  rows <- lapply(values, function(value) rep_len(value[[field]] %||% NA_real_, width))
  matrix(unlist(rows) %||% numeric(), length(values), width, byrow = TRUE)
}
