# Finding the way to make a fit's call again that gives that very fit.

# Optimizers stop in slightly different places on different machines.
reproduction_tolerance <- 1e-4

# Whether two fits give the same values row by row, in the order of their names if they have any.
same_by_row <- function(now, then) {
  if (!is.numeric(now) || !is.numeric(then)) {
    return(TRUE)
  }
  now <- as.matrix(now)
  then <- as.matrix(then)
  order <- match(rownames(then), rownames(now))
  if (length(order) == nrow(now) && !anyNA(order) && !anyDuplicated(order)) {
    now <- now[order, , drop = FALSE]
  }
  allowed <- reproduction_tolerance * stats::sd(then[is.finite(then)]) + 1e-8 * abs(then)
  identical(dim(now), dim(then)) &&
    !any(abs(now - then) > allowed, is.na(now) != is.na(then), na.rm = TRUE)
}

frames_differ <- function(now, then) {
  if (is.null(now) || is.null(then)) {
    return(FALSE)
  }
  order <- match(rownames(then), rownames(now))
  same <- function(name) same_values(cut_rows(now[[name]], order, nrow(now)), then[[name]])
  anyNA(order) || !all(vapply(intersect(names(now), names(then)), same, NA))
}

# How a refit of all the data differs from the fit, or NULL.
refit_difference <- function(refit, fit) {
  then <- coefficients_of(fit)
  now <- coefficients_of(refit)
  if (!identical(is.na(now), is.na(then))) {
    return("it has other coefficients")
  }
  errors <- errors_of(fit, then) %||% (then + NA)
  scale <- ifelse(is.finite(errors), errors, abs(then))
  if (any(abs(now - then) > reproduction_tolerance * scale + 1e-9 * abs(then), na.rm = TRUE)) {
    return("the coefficients differ")
  }
  now <- traits_of(fit)$by_row(refit)
  then <- traits_of(fit)$by_row(fit)
  if (frames_differ(now[["frame"]], then[["frame"]])) {
    "the variables differ"
  } else if (!same_by_row(now[["residuals"]], then[["residuals"]])) {
    "the residuals differ"
  } else if (!same_by_row(now[["fitted"]], then[["fitted"]])) {
    "the fitted values differ"
  }
}

check_same_errors <- function(refit, fit) {
  coefficients <- coefficients_of(fit)
  ratios <- errors_of(refit, coefficients) / errors_of(fit, coefficients)
  if (any(abs(ratios - 1) > 10 * reproduction_tolerance, na.rm = TRUE)) {
    abort(
      c("data_changed", "unsupported"),
      "Running the call of `fit` again gives its coefficients but not its standard errors. If its
      variance was replaced afterwards, give the fit from before that, and as `vcov` a function of
      a fit that gives the new variance. Otherwise its clusters have changed, or its variance is
      random."
    )
  }
}

# Some fitters keep their data, which then cannot have changed.
stored_data <- function(fit, call) {
  if (is.list(fit) && is.data.frame(fit[["data"]]) && !is.null(call[["data"]])) fit[["data"]]
}

# Why a fit cannot be refitted, and any better advice than a function of the data.
# `refit_back_end()` words it.
cannot_refit <- function(reason, advice = NULL) {
  stop(errorCondition(reason, advice = advice, class = "cannot_refit"))
}

# The first way of making the call again that reproduces the fit: its `recipe`, the `fit` that this
# gives, and any `warnings` that came with it.
find_recipe <- function(fit, data, caller) {
  call <- attempt(stats::getCall(fit)) %||% attr(fit, "call")
  if (!is.call(call)) {
    cannot_refit("it does not keep its call")
  }
  sources <- if (is.null(data)) unique(list(stored_data(fit, call), NULL)) else list(data)
  failures <- list()
  for (reading in traits_of(fit)$readings(fit, call, caller)) {
    for (source in sources) {
      tried <- attempt(try_recipe(new_recipe(fit, reading, source), fit), identity)
      if (!inherits(tried, "error")) {
        return(tried)
      }
      failures <- c(failures, list(tried))
    }
  }
  if (length(failures) == 0L) {
    cannot_refit(fill("there is no function `%s()`", head_name(call)), "Load its package")
  }
  # The reading that got furthest knows best.
  is_kind <- function(kind) vapply(failures, inherits, NA, paste0("fulcrum_error_", kind))
  stop(failures[[which.max(is_kind("data_changed") - is_kind("data_missing"))]])
}

# The `fit` to all the rows, with the `recipe` as that shows it must be.
refit_all <- function(recipe) {
  made <- watching_held(refit_rows(recipe, seq_len(recipe$size)))
  missed <- setdiff(names(recipe$held), made$terms)
  if (length(missed) > 0L) {
    recipe <- with_stand_ins(recipe, missed)
    made$value <- refit_rows(recipe, seq_len(recipe$size))
  }
  list(recipe = recipe, fit = made$value)
}

try_recipe <- function(recipe, fit) {
  force(recipe)
  made <- attempt(quietly(refit_all(recipe)), function(error) {
    cannot_refit(
      fill("running its call again fails, with \"%s\"", squeezed(reason_of(error))),
      "Check that all that the call names is still there, or pass the data as `data`"
    )
  })
  recipe <- made$value$recipe
  refit <- made$value$fit
  difference <- quietly(refit_difference(refit, fit))$value
  if (!is.null(difference)) {
    abort(
      "data_changed",
      "Running the call of `fit` again does not reproduce it (%s). Its data or arguments have
      changed, or it was altered after it was fitted, or its fitter is random. Refit the model, or
      pass the original data as `data`.",
      difference
    )
  }
  quietly(check_same_errors(refit, fit))
  list(
    recipe = recipe,
    fit = refit,
    warnings = c(made$warnings, traits_of(fit)$usual_warnings)
  )
}
