# Describes a fit with absorbed effects or instruments. Its numbers come from its data, as a refit's
# would, and the core confirms them against its linear predictors.

# What a fitter's `panel` trait gives. Everything follows the fitted rows, in the order of the data.
new_panel <- function(...) {
  defaults <- list(
    # A matrix with a column for each coefficient, by its name; and the like for the instruments,
    # where a regressor that is its own instrument has the same name.
    x = NULL,
    instruments = NULL,
    # Each is a list of each row's `levels`, whether they have intercepts (`has_intercept`), and a
    # list of any variables in which they have `slopes`.
    factors = list(),
    y = NULL,
    # The linear predictors, with the effects and any `offset`.
    eta = NULL,
    offset = NULL,
    weights = NULL,
    # That of a glm.
    family = NULL,
    # Whether the fitter drops a row that is alone in its level, and a level with no finite effect.
    drops_singletons = FALSE,
    drops_infinite = FALSE,
    residual_df = NULL,
    # Whether its tests are on the t distribution, or the normal.
    uses_t = TRUE,
    # A function of `vcov` and of any clusters that it names, which gives `new_convention()`.
    convention = NULL
  )
  new_record(defaults, list(...))
}

absorbed_factor <- function(values, has_intercept = TRUE, slopes = NULL) {
  list(levels = joint_codes(list(values)), has_intercept = has_intercept, slopes = slopes)
}

# Why only real refits can serve a panel. `read_panel()` words it.
not_in_core <- function(reason, ...) stop(errorCondition(fill(reason, ...), class = "not_in_core"))

# The columns of one `part` of a fit's formula.
part_columns <- function(part, fit, recipe, positions) {
  part_design(part, recipe, positions, fit[["contrasts"]])$x
}

fitted_response <- function(recipe, positions) {
  as.double(leaf_value(response_of(recipe), recipe)[positions])
}

# A term that looks at other rows, as a lag does, changes when they go.
check_row_wise <- function(recipe, functions) {
  used <- intersect(
    functions,
    unlist(lapply(recipe$formulas, function(formula) {
      setdiff(all.names(formula), all.vars(formula))
    }))
  )
  changing <- c(sprintf("%s()", used), recipe$rebuilt)
  if (length(changing) > 0L) {
    not_in_core("%s must be worked out again for each refit", listing(changing))
  }
}

# The description of such a fit, or NULL if it is of another kind or has a method of the user's.
read_panel <- function(fit, data, caller) {
  traits <- traits_of(fit)
  has_method <- function(class) !is.null(utils::getS3method("as_equations", class, TRUE, topenv()))
  if (is.null(traits$panel) || any(vapply(class(fit), has_method, NA))) {
    return(NULL)
  }
  data <- check_data(data)
  read <- function(reading) {
    recipe <- new_recipe(fit, reading, data)
    describe_panel(list(fit = fit, recipe = recipe, positions = fitted_rows(recipe, fit)))
  }
  readings <- attempt(traits$readings(fit, stats::getCall(fit), caller), function(error) {
    refuse_panel(fit, error)
  })
  failure <- NULL
  for (reading in readings) {
    model <- attempt(quietly(read(reading))$value, identity)
    if (!inherits(model, "error")) {
      model$origin <- list(fit = fit, data = data)
      return(model)
    }
    failure <- model
    if (inherits(failure, c("not_in_core", "fulcrum_error_separation"))) break
  }
  refuse_panel(fit, failure)
}

refuse_panel <- function(fit, failure) {
  if (inherits(failure, c("fulcrum_error_too_large", "fulcrum_error_argument"))) {
    stop(failure)
  }
  if (inherits(failure, "fulcrum_error_separation")) {
    reason <- fill("it is separated, and has no finite estimate of %s", listing(failure$terms))
    refuse_subclass(class(fit)[[1L]], reason, note("separated", failure$terms), failure$terms)
  }
  reason <- if (inherits(failure, c("not_in_core", "cannot_refit"))) {
    squeezed(conditionMessage(failure))
  } else {
    "its design could not be made again. If its data have changed or moved, give them as `data`"
  }
  refuse_subclass(class(fit)[[1L]], reason)
}

# The family as the core knows it.
panel_family <- function(panel) {
  if (!is.null(panel$family)) {
    found <- glm_likelihood(panel$family, panel$y, NULL, panel$eta)
    if (!is.null(found[["evaluate"]])) {
      not_in_core("its family or its link is not a usual one")
    }
    found[setdiff(names(found), c("type", "y", "weights"))]
  }
}

# The part of a description that the core reads, for the `free` coefficients.
core_panel <- function(panel, free) {
  if (isTRUE(any(panel$weights <= 0))) {
    not_in_core("it has weights of 0. Fit it without those rows")
  }
  instruments <- colnames(panel$instruments)
  endogenous <- if (!is.null(instruments)) which(!free %in% instruments)
  has_instruments <- length(endogenous) > 0L
  list(
    regressors = list(doubles(panel$x[, free, drop = FALSE])),
    endogenous = if (has_instruments) endogenous,
    excluded = if (has_instruments) {
      list(doubles(panel$instruments[, !instruments %in% free, drop = FALSE]))
    },
    factors = unname(panel$factors),
    y = as.double(panel$y),
    eta = as.double(panel$eta),
    weights = if (!is.null(panel$weights)) as.double(panel$weights),
    family = panel_family(panel),
    drops_singletons = panel$drops_singletons,
    drops_infinite = panel$drops_infinite,
    max_bytes = as.double(memory_limit())
  )
}

# The linear predictors less the regressors must be a sum of effects, and the coefficients must
# solve the equations. Returns the core's reply.
confirm_panel <- function(model, panel, has_stopped) {
  explained <- as.double(model$panel$regressors[[1L]] %*% model$coefficients[model$free])
  effects <- model$panel$eta - (panel$offset %||% 0) - explained
  found <- call_unchecked(rust_confirm_panel, model, list(effects = effects), progress = FALSE)
  # Only now, so that the core can first name the terms of a fit that stopped for being separated.
  if (has_stopped) {
    not_in_core("it did not converge")
  }
  noise <- sqrt(found$chisq / sum(panel$weights %||% length(effects)))
  size <- max(abs(range(explained, model$panel$eta)))
  if (panel$residual_df <= 0 || (is.null(panel$family) && noise <= 1e-9 * size)) {
    not_in_core("it fits its data perfectly")
  }
  stopifnot(
    found$unexplained <= 1e-5 * (if (is.null(panel$family)) noise else 1) + 1e-10 * size,
    found$score_length <= 0.01 * sqrt(found$chisq / panel$residual_df)
  )
  found
}

panel_label <- function(panel, described) {
  kind <- if (!is.null(described$endogenous)) {
    "two-stage least-squares regression"
  } else if (is.null(panel$family)) {
    "linear regression"
  } else {
    fill("%s glm", panel$family$family)
  }
  # A lone intercept may be absorbed as a factor of one level.
  has_effects <- any(vapply(panel$factors, function(factor) max(factor$levels) > 1L, NA))
  paste0(if (has_effects) "fixed-effects ", kind)
}

# `found` has the `fit`, its `recipe` and the `positions` of its rows.
describe_panel <- function(found) {
  traits <- traits_of(found$fit)
  panel <- traits$panel(found$fit, found$recipe, found$positions)
  model <- describe_refitted(found, NULL)
  model$panel <- core_panel(panel, free_terms(model))
  model$label <- panel_label(panel, model$panel)
  chisq <- confirm_panel(model, panel, traits$has_stopped(found$fit))$chisq
  known <- if (!is.null(panel$family)) known_dispersion(panel$family)
  model$dispersion <- known %||% (chisq / panel$residual_df)
  model$dispersion_known <- !is.null(known)
  model$residual_df <- panel$residual_df
  model$chisq_has_reference <- TRUE
  model$lacks <- c(prediction = "a prediction needs the absorbed effects themselves")
  model$test <- own_test(
    variance = panel_variance(found$fit, panel$convention),
    uses_t = panel$uses_t,
    df_name = NULL,
    # Least squares is solved exactly, so a wrong count of the effects should show.
    error_tolerance = if (is.null(panel$family)) 0.002
  )
  covariance <- aligned_covariance(covariance_of(found$fit), model$coefficients)
  is_known <- all(is.finite(covariance[model$free, model$free]))
  measured_by(model, if (is_known) covariance, own_error_kind(found$fit))
}

refuse_entangled <- function(effects, bytes) {
  abort(
    "too_large",
    "This needs the hat matrix of the absorbed effects. Beyond the largest factor there are %s of
    them, which would take %s GB, over the limit of %s GB. `leave_out()` of a few hundred groups
    needs no such matrix, unless its variance is HC2, HC3 or CR2. Or fit the model to a part of the
    data, or raise `options(fulcrum.max_bytes = )`.",
    format(effects, big.mark = ",", scientific = FALSE),
    signif(bytes / 1e9, 2L),
    signif(memory_limit() / 1e9, 2L)
  )
}
