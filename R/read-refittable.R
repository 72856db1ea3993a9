# The description of a fit that is known only through its call. Its field `refits` has the `recipe`,
# the `fit` that this gives on all the data, the `positions` of the fitted rows in the data, and a
# function giving the `core`'s description of the fit if there is one.

# Optimizers stop in slightly different places on different machines.
reproduction_tolerance <- 1e-4

stored_frame <- function(fit) {
  frame <- if (isS4(fit)) {
    attr(fit, "frame")
  } else if (is.list(fit)) {
    fit[["model"]] %||% fit[["frame"]]
  }
  if (is.data.frame(frame)) frame
}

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

# NULL for a fit with no `vcov()`, which may still be given one.
errors_of <- function(fit, coefficients) {
  attempt(root_or_na(diag(aligned_covariance(covariance_of(fit), coefficients))))
}

# How a refit of all the data differs from the fit, or NULL. The rows need no check if they are the
# fit's `own`.
refit_difference <- function(refit, fit, own) {
  then <- coefficients_of(fit)
  now <- coefficients_of(refit)
  if (!identical(is.na(now), is.na(then))) {
    return("it has other coefficients")
  }
  errors <- errors_of(fit, then) %||% (then + NA)
  scale <- ifelse(is.finite(errors), errors, abs(then))
  fitted_of <- function(fit) attempt(suppressWarnings(stats::fitted(fit)))
  if (any(abs(now - then) > reproduction_tolerance * scale + 1e-9 * abs(then), na.rm = TRUE)) {
    "the coefficients differ"
  } else if (own) {
    NULL
  } else if (frames_differ(stored_frame(refit), stored_frame(fit))) {
    "the variables differ"
  } else if (!same_by_row(residuals_of(refit), residuals_of(fit))) {
    "the residuals differ"
  } else if (!same_by_row(fitted_of(refit), fitted_of(fit))) {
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
      variance was replaced afterwards, as by `robcov()`, give the fit from before that, and a
      function as `vcov`. Otherwise its clusters have changed, or its variance is random."
    )
  }
}

# Some fitters keep their data, which then cannot have changed.
stored_data <- function(fit, call) {
  if (is.list(fit) && is.data.frame(fit[["data"]]) && !is.null(call[["data"]])) fit[["data"]]
}

# The first way of making the call again that reproduces the fit.
find_recipe <- function(fit, data, caller) {
  call <- attempt(stats::getCall(fit)) %||% attr(fit, "call")
  if (!is.call(call)) {
    stop("it does not keep its call")
  }
  special <- special_reading(fit, call)
  if (!is.null(special)) {
    return(try_recipe(c(new_recipe(fit, special, special[["data"]] %||% data), special$flags), fit))
  }
  sources <- if (is.null(data)) unique(list(stored_data(fit, call), NULL)) else list(data)
  failures <- list()
  for (way in call_readings(fit, call, caller)) {
    for (source in sources) {
      tried <- attempt(try_recipe(new_recipe(fit, way, source), fit), identity)
      if (!inherits(tried, "error")) {
        return(tried)
      }
      failures <- c(failures, list(tried))
    }
  }
  changed <- Filter(function(error) inherits(error, "fulcrum_error_data_changed"), failures)
  stop(c(changed, failures, fill("there is no function `%s`", head_name(call)))[[1L]])
}

try_recipe <- function(recipe, fit) {
  made <- quietly(refit_rows(recipe, seq_len(recipe$size)))
  difference <- quietly(refit_difference(made$value, fit, isTRUE(recipe$has_own_rows)))$value
  if (!is.null(difference)) {
    abort(
      "data_changed",
      "Running the call of `fit` again does not reproduce it (%s). Its data or arguments have
      changed, or its fitter is random. Refit the model, or pass the original data as `data`.",
      difference
    )
  }
  quietly(check_same_errors(made$value, fit))
  list(recipe = recipe, fit = made$value, warning = made$warning)
}

# The number of rows that a fit used, as far as it will say.
rows_used <- function(fit) {
  residuals <- residuals_of(fit)
  nrow(stored_frame(fit)) %||%
    (if (is.numeric(residuals)) sum(stats::complete.cases(residuals))) %||%
    attempt(stats::nobs(fit))
}

# Where the rows of the full refit stand in the data.
fitted_rows <- function(recipe, fit) {
  residuals <- residuals_of(fit)
  named <- rownames(stored_frame(fit)) %||%
    if (is.numeric(residuals)) rownames(stats::na.omit(as.matrix(residuals)))
  leaves <- unique(do.call(c, lapply(unname(recipe$formulas), formula_leaves)))
  extras <- as.list(recipe$call)[intersect(c("weights", "offset"), names(recipe$call))]
  columns <- Filter(Negate(is.null), lapply(c(leaves, extras), leaf_value, recipe))
  chosen <- recipe$variables$.subset_of_rows %||% rep(TRUE, recipe$size)
  complete <- which(Reduce(`&`, lapply(columns, stats::complete.cases), chosen))
  positions <- sort(match(named, recipe$names), na.last = TRUE)
  if (length(positions) > 0L && all(positions %in% complete) && !anyDuplicated(positions)) {
    return(positions)
  }
  if (!isTRUE(length(complete) == (rows_used(fit) %||% length(complete)))) {
    stop("its rows cannot be told apart in the data")
  }
  complete
}

# The positions of the coefficients of each penalized term, by its label.
smooth_terms <- function(fit, names) {
  if (!is.list(fit)) {
    return(NULL)
  }
  labels <- unlist(lapply(fit[["smooth"]], `[[`, "label"))
  penalized <- fit[["assign2"]][names(fit[["pterms"]])[fit[["pterms"]] == 1]]
  c(
    sapply(labels, function(label) which(startsWith(names, paste0(label, "."))), simplify = FALSE),
    penalized
  )
}

refittable_model <- function(fit, data, caller) {
  coefficients <- coefficients_of(fit)
  refits <- find_recipe(fit, data, caller)
  recipe <- refits$recipe
  positions <- fitted_rows(recipe, refits$fit)
  smooths <- smooth_terms(fit, names(coefficients))
  refits[c("positions", "fitter", "smooths")] <- list(positions, head_name(recipe$call), smooths)
  refits$rebuilt <- union(recipe$rebuilt, names(smooths))
  refits$designs <- refit_designs(recipe, positions, names(coefficients), fit)
  core <- attempt(without_warnings(read_fit(fit, data)))
  is_same <- identical(core$rows, recipe$names[positions]) &&
    identical(unname(core$free), unname(!is.na(coefficients_of(refits$fit))))
  refits$core <- function() if (is_same) core
  dropped <- attempt(stats::na.action(refits$fit))
  located <- list(
    data = recipe$data %||% recipe$formula_home,
    home = recipe$formula_home,
    names = recipe$names,
    positions = positions,
    dropped = match(names(dropped), recipe$names),
    frame = stored_frame(refits$fit) %||% data.frame(row.names = recipe$names[positions])
  )
  new_model(
    fill("`%s` fit", class(fit)[[1L]]),
    class = class(fit)[[1L]],
    coefficients = coefficients_of(refits$fit),
    rows = recipe$names[positions],
    na_action = if (inherits(dropped, "exclude")) dropped,
    locate = function() located,
    in_call_order = FALSE,
    sets = function() default_groups(if (identical(core$rows, recipe$names[positions])) core),
    covariates = function() abort("undefined", "A fit that is refitted has no covariate patterns."),
    set_name = refits$core()$set_name,
    components = refits$core()$components,
    test_note = refits$core()$test_note,
    note = refits$core()$note,
    lacks = core$lacks[names(core$lacks) == "jackknife"],
    term_columns = function() design_term_columns(refits$designs),
    held_terms = c(names(recipe$held), recipe$held_subset),
    chisq_has_reference = "exact" %in% names(refits$core()$lacks),
    refits = refits
  )
}

# `refusal` is the error with which the core turned the fit down, if it did.
read_refittable <- function(fit, data, caller, refusal = NULL) {
  attempt(refittable_model(fit, data, caller), function(error) {
    if (inherits(error, "fulcrum_error")) {
      stop(error)
    }
    lead <- if (is.null(refusal)) {
      "`fit` cannot"
    } else {
      paste(sub(" See `[?]fulcrum.*", "", conditionMessage(refusal)), "Nor can it")
    }
    abort("unsupported", "%s be refitted: %s.", lead, reason_of(error))
  })
}
