# Changes in the estimates by real refits, in the form of the core's reply.

# The leverages and residuals of a fit whose working model the core has, or else NULL.
held_measures <- function(core, selection, measures) {
  if (!"exact" %in% names(core$lacks) || length(measures) == 0L) {
    return(NULL)
  }
  settings <- deletion_settings("scoring", core$dispersion)
  settings$measures <- setdiff(measures, change_measures)
  targets <- read_targets(character(), core)
  found <- tryCatch(
    without_warnings(estimates_without(core_back_end(core), selection, targets, settings)),
    fulcrum_error = nothing
  )
  if (!is.null(found)) {
    columns <- core$annotate(found$columns, selection)
    list(columns = columns, chisq = found$chisq, dispersion = core$dispersion)
  }
}

# The covariance that was asked for, or else the fit's own, which is NA if it has none.
full_covariance <- function(back_end) {
  coefficients <- back_end$model$coefficients
  back_end$model$test$robust[["covariance"]] %||%
    attempt(aligned_covariance(quietly(covariance_of(back_end$fit))$value, coefficients)) %||%
    unknown_covariance(coefficients)
}

unknown_covariance <- function(coefficients) outer(coefficients, coefficients) + NA

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
estimates_without.refit <- function(back_end, selection, targets, settings) {
  if (!is.null(settings$dispersion)) {
    bad_argument("dispersion", "NULL for a fit that is refitted, which has its own variance")
  }
  model <- back_end$model
  warn_of_smooths(model, targets)
  covariance <- full_covariance(back_end)
  counted <- model$free & !is_smooth_coefficient(model)
  root <- attempt(chol(covariance[counted, counted]))
  full <- target_estimates(targets, model, model$coefficients)
  names <- component_names(model)
  components_of <- function(fit) {
    if (!is.null(model$components)) unname(model$components(fit)[names])
  }
  components <- components_of(back_end$fit)
  measure <- function(refit, coefficients, kept) {
    change <- (model$coefficients - coefficients)[counted]
    estimates <- target_estimates(targets, model, coefficients)
    list(
      changes = c(full - estimates, components - components_of(refit)),
      distance = if (!is.null(root)) sum(backsolve(root, change, transpose = TRUE)^2),
      status = if (anyNA(change)) "not_identified" else "ok"
    )
  }
  failed <- function(lost) {
    list(status = if (all(lost[counted])) "not_identified" else "not_converged")
  }
  found <- each_refit(back_end, selection, measure, failed, counted, settings$progress)
  distance <- c(stacked(found$values, "distance", 1L))
  distance[is.na(distance)] <- NA
  changes <- stacked(found$values, "changes", length(full) + length(components))
  columns <- sapply(settings$measures, function(name) distance + NA_real_, simplify = FALSE)
  columns[c("influence", "cook")] <- list(sqrt(distance), distance / sum(counted))
  held <- held_measures(back_end$core, selection, settings$measures)
  columns[names(held$columns)] <- held$columns
  list(
    columns = columns,
    components = components,
    status = match(stacked(found$values, "status", 1L), statuses),
    status_names = statuses,
    changes = lapply(seq_len(ncol(changes)), function(target) changes[, target]),
    standard_errors = root_or_na(diag(covariance))[model$free],
    function_std_errors = vapply(targets$functions, delta_error, 1, model$coefficients, covariance),
    # The standard errors have any dispersion in them already.
    scale = 1,
    target_statuses = rep("ok", length(full)),
    counted_rows = length(model$rows),
    chisq = held$chisq %||% NA_real_,
    dispersion = held$dispersion %||% 1,
    refits = selection$count,
    notes = found$notes
  )
}

# nolint end
