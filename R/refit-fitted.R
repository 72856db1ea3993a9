# Held-out fitted values by real refits.

# The response of a refitted model as numbers, for comparing with its fitted values.
refit_response <- function(model) {
  recipe <- model$refits$recipe
  formula <- if (length(recipe$formulas) > 0L) recipe$formulas[[1L]]
  y <- if (length(formula) == 3L) leaf_value(formula[[2L]], recipe)
  if (
    !is.null(y) && !inherits(y, "Surv") && nlevels(droplevels(as.factor(if (is.factor(y)) y))) <= 2L
  ) {
    as.double(numeric_response(cut_rows(y, model$refits$positions, recipe$size)))
  }
}

# A group that a mixed model has not seen gets a random effect of 0.
predicted_response <- function(fit, data) {
  if (inherits(fit, c("merMod", "glmmTMB"))) {
    stats::predict(fit, newdata = data, type = "response", allow.new.levels = TRUE)
  } else if (inherits(fit, "lme")) {
    # It fails on some new groups if it is asked for several levels at once.
    at_level <- function(level) {
      attempt(as.double(stats::predict(fit, newdata = data, level = level))) %||%
        rep(NA, nrow(data))
    }
    Reduce(
      function(outer, inner) ifelse(is.na(inner), outer, inner),
      lapply(0:fit$dims$Q, at_level)
    )
  } else {
    stats::predict(fit, newdata = data, type = "response")
  }
}

held_out_by_refits <- function(model, selection, progress) {
  refits <- model$refits
  data <- refits$recipe$data
  predicted <- function(fit, rows) {
    new <- data[refits$positions[rows], , drop = FALSE]
    as.double(predicted_response(fit, new))
  }
  observed <- refit_response(model)
  fitted <- attempt(quietly(predicted(refits$fit, TRUE))$value)
  own <- attempt(as.double(stats::na.omit(stats::fitted(refits$fit))))
  if (
    length(observed) != length(model$rows) ||
      is.null(fitted) ||
      is.null(own) ||
      !same_by_row(fitted, own)
  ) {
    abort(
      "undefined",
      "`predict()` on the data of `fit` does not give one fitted value for each row."
    )
  }
  measure <- function(refit, coefficients, kept) {
    values <- if (anyNA(coefficients[model$free])) NA_real_ else predicted(refit, !kept)
    list(values = values, status = ifelse(is.na(values), "not_identified", "ok"))
  }
  found <- each_refit(model, selection, measure, progress)
  held_out <- rep(NA_real_, length(fitted))
  status <- rep("not_converged", length(fitted))
  members <- unit_members(selection)
  for (unit in which(lengths(found$values) > 0L)) {
    rows <- sort(members[[unit]])
    held_out[rows] <- found$values[[unit]]$values
    status[rows] <- found$values[[unit]]$status
  }
  weights <- attempt(stats::na.omit(stats::weights(refits$fit))) %||% rep(1, length(fitted))
  status[status == "ok" & weights == 0] <- "uninformative"
  deviance <- attempt(stats::family(refits$fit)$dev.resids(observed, held_out, weights))
  list(
    columns = list(
      observed = observed,
      fitted = fitted,
      held_out = held_out,
      deviance = if (length(deviance) == length(fitted)) as.double(deviance) else fitted + NA,
      status = as_status(status)
    ),
    notes = found$notes
  )
}
