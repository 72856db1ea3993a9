# Deletion by real refits. Each function answers as the core's does, so that one table serves both.

has_stopped <- function(refit, full) {
  stopped <- function(fit) is.list(fit) && isFALSE(fit[["converged"]])
  stopped(refit) && !stopped(full)
}

# The coefficients of a refit under the names of the full fit, with NA for any that are `lost`.
comparable_coefficients <- function(refit, model, lost) {
  found <- coefficients_of(refit)[names(model$coefficients)]
  replace(stats::setNames(found, names(model$coefficients)), lost | !is.finite(found), NA)
}

check_rows_went <- function(refit, full) {
  if (isTRUE(rows_used(refit) >= rows_used(full))) {
    abort(
      "unsupported",
      "`fit` cannot be refitted without some rows: its call does not take them from `data` or from
      variables that can be seen."
    )
  }
}

# For each unit, `measure(refit, coefficients, kept)`, where `kept` marks the fitted rows that
# remain; or NULL if the refit fails. Each is a list with a `status`. The result has those `values`,
# and `notes` on what went wrong.
each_refit <- function(model, selection, measure, progress) {
  refits <- model$refits
  lost <- lost_coefficients(model, selection)
  members <- unit_members(selection)
  checked <- FALSE
  one <- function(unit) {
    gone <- refits$positions[members[[unit]]]
    refit <- refit_rows(refits$recipe, setdiff(seq_len(refits$recipe$size), gone))
    if (!checked && length(gone) > 0L && !isTRUE(refits$recipe$has_own_rows)) {
      check_rows_went(refit, refits$fit)
      checked <<- TRUE
    }
    kept <- !refits$positions %in% gone
    value <- measure(refit, comparable_coefficients(refit, model, lost[unit, ]), kept)
    if (has_stopped(refit, refits$fit)) {
      warning("it did not converge")
      value$status[value$status == "ok"] <- "not_converged"
    }
    value
  }
  bar <- progress_bar(progress)
  on.exit(bar$close())
  outcomes <- lapply(seq_len(selection$count), function(unit) {
    bar$update(1L, (unit - 1L) / selection$count)
    attempt(quietly(one(unit)), function(error) {
      if (inherits(error, "fulcrum_error")) stop(error) else list(error = reason_of(error))
    })
  })
  list(values = lapply(outcomes, `[[`, "value"), notes = report_refits(outcomes, selection, refits))
}

report_refits <- function(outcomes, selection, refits) {
  describe <- function(field, verb, usual = NULL) {
    messages <- lapply(outcomes, `[[`, field)
    units <- which(lengths(messages) > 0L & !messages %in% usual)
    if (length(units) > 0L) {
      fill(
        "%s %s (without %s): %s.",
        counted(length(units), "refit"),
        verb,
        listing(unit_labels(selection)[units], quote = ""),
        sub("[.]$", "", gsub("\\s+", " ", messages[[units[[1L]]]]))
      )
    }
  }
  notes <- c(describe("error", "failed"), describe("warning", "gave a warning", refits$warning))
  if (length(notes) > 0L) {
    warn("refits", paste(notes, collapse = " "))
  }
  notes
}

# The estimate of each target that the core would compute, in its order.
target_estimates <- function(targets, model, coefficients) {
  terms <- targets$terms[model$free[targets$terms]]
  unname(c(coefficients[terms], vapply(targets$functions, safe_value, 1, coefficients)))
}

target_errors <- function(targets, model, coefficients, covariance) {
  terms <- targets$terms[model$free[targets$terms]]
  derived <- vapply(targets$functions, delta_error, 1, coefficients, covariance)
  errors <- unname(c(root_or_na(diag(covariance))[terms], derived))
  replace(errors, !is.finite(errors), NA)
}

# Why each of the `estimates` is missing, if it is: for want of a coefficient, or of a value.
target_statuses <- function(estimates, targets, model, coefficients) {
  filled <- replace(coefficients, is.na(coefficients), model$coefficients[is.na(coefficients)])
  has_value <- !is.na(target_estimates(targets, model, filled))
  ifelse(is.na(estimates), ifelse(has_value, "not_identified", "out_of_range"), "ok")
}

# One row for each unit, from its numbers or from NULL.
stacked <- function(values, field, width, missing = NA_real_) {
  rows <- lapply(values, function(value) rep_len(value[[field]] %||% missing, width))
  matrix(unlist(rows) %||% missing[0L], length(values), width, byrow = TRUE)
}

is_smooth_coefficient <- function(model) {
  seq_along(model$coefficients) %in% unlist(model$refits$smooths)
}

# A smooth's basis is made anew from each refit's rows, and may even change its sign.
warn_of_smooths <- function(model, targets) {
  smooth <- intersect(targets$names, names(model$coefficients)[is_smooth_coefficient(model)])
  if (length(smooth) > 0L) {
    warn(
      "rebuilt_terms",
      "Each refit builds its own basis for %s, so the changes in %s mean nothing.",
      listing(names(model$refits$smooths)),
      listing(smooth)
    )
  }
}

# A fitter gives large numbers for an infinite estimate. If the core knows the model, it can say
# for which targets of the `full` fit, and on which `lines`, that is so.
separated_lines <- function(model, selection, targets) {
  core <- model$refits$core()
  core <- if (!is.null(core)) core$separable(core)
  if (is.null(core)) {
    return(NULL)
  }
  found <- tryCatch(
    without_warnings(leave_out_by_core(
      core,
      selection,
      targets,
      read_variance("model", core),
      list(tolerance = 1e-4, progress = FALSE)
    )),
    fulcrum_error = function(error) NULL
  )
  lapply(found[c("full", "lines")], function(part) which(part$status == "no_finite_estimate"))
}

leave_out_by_refits <- function(model, selection, targets, vcov, progress) {
  warn_of_smooths(model, targets)
  full <- model$refits$fit
  covariance <- covariance_rule(vcov, model)
  freedom <- quietly(freedom_rule(full, model$coefficients))$value
  measure <- function(refit, coefficients, kept) {
    own <- coefficients_of(refit)
    found <- attempt(aligned_covariance(covariance(refit, kept), own), function(error) {
      if (all(kept)) {
        stop(error)
      }
      warning("there is no variance: ", reason_of(error))
      outer(own, own) + NA
    })
    shared <- match(names(coefficients), names(own))
    estimates <- target_estimates(targets, model, coefficients)
    df <- rep_len(freedom(refit, own), length(own))[shared]
    list(
      estimate = estimates,
      std_error = target_errors(targets, model, coefficients, found[shared, shared, drop = FALSE]),
      df = c(
        df[targets$terms[model$free[targets$terms]]],
        rep(min(Inf, df, na.rm = TRUE), length(targets$functions))
      ),
      status = target_statuses(estimates, targets, model, coefficients)
    )
  }
  whole <- with_context(
    quietly(measure(full, model$coefficients, rep(TRUE, length(model$rows))))$value,
    "argument",
    "`vcov` cannot be computed for `fit`"
  )
  found <- each_refit(model, selection, measure, progress)
  long <- function(field, ...) c(t(stacked(found$values, field, length(whole$estimate), ...)))
  status <- long("status", "not_converged")
  change <- whole$estimate - long("estimate")
  separated <- separated_lines(model, selection, targets)
  status[separated$lines] <- whole$status[separated$full] <- "no_finite_estimate"
  change[separated$lines] <- whole$estimate[separated$full] <- whole$std_error[separated$full] <- NA
  list(
    full = whole,
    lines = list(
      change = change,
      std_error = replace(long("std_error"), is.na(change), NA),
      df = long("df"),
      status = as_status(status)
    ),
    notes = c(
      found$notes,
      model$test_note %||% quietly(freedom_note(full, model$coefficients, whole$df))$value
    )
  )
}

# The leverages and residuals of a fit whose working model the core has, or else NULL.
held_measures <- function(model, selection, measures) {
  core <- model$refits$core()
  if (!"exact" %in% names(core$lacks)) {
    return(NULL)
  }
  measures <- setdiff(measures, change_measures)
  targets <- read_targets(character(), core)
  found <- tryCatch(
    without_warnings(
      delete_units(core, selection, targets, measures, "scoring", core$dispersion, 1e-6, FALSE)
    ),
    fulcrum_error = function(error) NULL
  )
  if (!is.null(found)) {
    columns <- core$annotate(found$columns, selection)
    list(columns = columns, chisq = found$chisq, dispersion = core$dispersion)
  }
}

influence_by_refits <- function(model, selection, targets, measures, progress) {
  warn_of_smooths(model, targets)
  covariance <- aligned_covariance(
    quietly(covariance_of(model$refits$fit))$value,
    model$coefficients
  )
  counted <- model$free & !is_smooth_coefficient(model)
  root <- attempt(chol(covariance[counted, counted]))
  full <- target_estimates(targets, model, model$coefficients)
  components_of <- function(fit) {
    if (!is.null(model$components)) unname(model$components(fit)[component_names(model)])
  }
  components <- components_of(model$refits$fit)
  measure <- function(refit, coefficients, kept) {
    change <- (model$coefficients - coefficients)[counted]
    estimates <- target_estimates(targets, model, coefficients)
    list(
      changes = c(full - estimates, components - components_of(refit)),
      distance = if (!is.null(root)) sum(backsolve(root, change, transpose = TRUE)^2),
      status = if (anyNA(change)) "not_identified" else "ok"
    )
  }
  found <- each_refit(model, selection, measure, progress)
  distance <- c(stacked(found$values, "distance", 1L))
  distance[is.na(distance)] <- NA
  changes <- stacked(found$values, "changes", length(full) + length(components))
  columns <- stats::setNames(rep(list(distance + NA_real_), length(measures)), measures)
  columns[c("influence", "cook")] <- list(sqrt(distance), distance / sum(counted))
  held <- if (length(measures) > 0L) held_measures(model, selection, measures)
  columns[names(held$columns)] <- held$columns
  list(
    columns = columns,
    components = components,
    status = match(stacked(found$values, "status", 1L, "not_converged"), statuses),
    status_names = statuses,
    changes = lapply(seq_len(ncol(changes)), function(target) changes[, target]),
    standard_errors = root_or_na(diag(covariance))[model$free],
    function_errors = vapply(targets$functions, delta_error, 1, model$coefficients, covariance),
    target_statuses = rep("ok", length(full)),
    counted_rows = length(model$rows),
    chisq = held$chisq %||% NA_real_,
    dispersion = held$dispersion,
    refits = selection$count,
    notes = found$notes
  )
}
