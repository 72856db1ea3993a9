# Fits from `survival::coxph()` and `survival::clogit()`. By default they keep no covariates, so the
# design is rebuilt from the data and checked against the stored predictors and likelihood.

coxph_traits <- function(fit) {
  new_traits(
    ratio = function(fit) if (inherits(fit, "clogit")) "odds ratio" else "hazard ratio",
    readings = function(fit, call, caller) {
      lapply(call_readings(fit, call, caller), function(reading) {
        for (name in if (inherits(fit, "clogit")) names(reading$formulas)) {
          reading$formulas[[name]][[2L]] <- free_length(reading$formulas[[name]][[2L]])
        }
        reading
      })
    },
    clusters = function(fit, recipe, positions) {
      leaves <- formula_leaves(recipe$formulas[[1L]])
      frailties <- Filter(function(leaf) grepl("(^|:)frailty", head_name(leaf)), leaves)
      named <- argument_clusters(c("id", "cluster"), recipe, positions)
      if (length(named) > 0L) {
        named
      } else {
        factor_groups(lapply(frailties, `[[`, 2L), recipe, positions)
      }
    },
    fields = function(fit, recipe, positions) list(smooths = penalized_terms(fit))
  )
}

check_ordinary_cox <- function(fit) {
  if (!is.null(attr(fit$terms, "specials")$tt)) {
    refuse_subclass("coxph", "it has a `tt()` term; split the rows with `survSplit()` instead")
  }
}

# The core refuses these too, but cannot send the fit on to the refit route.
check_cox_ties <- function(likelihood) {
  has_ties <- function() {
    anyDuplicated(cbind(likelihood$strata, likelihood$stop)[likelihood$y > 0, , drop = FALSE]) > 0L
  }
  if (likelihood$ties == "exact" && has_ties()) {
    abort(
      c("undefined", "unsupported"),
      "A Cox model with tied times and `ties = \"exact\"` needs real refits. Use `leave_out()` or
      `method = \"exact\"`, or fit it with Efron's or Breslow's method for ties."
    )
  }
}

# A fit that ran out of iterations marks an aliased term only by a variance of 0.
cox_coefficients <- function(fit) {
  variances <- if (is.matrix(fit[["var"]])) diag(fit$var) else NA
  replace(fit$coefficients, which(fit$coefficients == 0 & variances == 0), NA)
}

# `clogit()` writes the number of rows into its response, which would tie it to data of that size.
free_length <- function(response) {
  if (length(response) == 3L && head_name(response[[2L]]) == "rep") {
    response[[2L]] <- call("rep", 1, call("NROW", response[[3L]]))
  }
  response
}

with_free_length <- function(terms) {
  predvars <- attr(terms, "predvars") %||% attr(terms, "variables")
  predvars[[2L]] <- free_length(predvars[[2L]])
  structure(terms, predvars = predvars)
}

cox_source <- function(fit, data, ...) {
  y <- fit[["y"]]
  response <- variable_names(fit$terms)[[1L]]
  hints <- function(frame) {
    list(list(frame[[response]], y), list(frame[["(weights)"]], fit[["weights"]]))
  }
  new_source(
    fit,
    data,
    if (inherits(fit, "clogit")) with_free_length(fit$terms) else fit$terms,
    row_names_of(
      fit[["model"]],
      rownames(y) %||% names(fit[["residuals"]]) %||% rownames(fit[["x"]])
    ),
    n = sum(fit[["n"]]),
    needed = c(if (is.null(y)) response, if (is.null(fit[["strata"]])) strata_variables(fit$terms)),
    hints = hints,
    ...
  )
}

cox_response <- function(fit, frame) {
  y <- fit[["y"]]
  if (is.null(y)) {
    y <- frame()[[variable_names(fit$terms)[[1L]]]]
    if (!isFALSE(fit[["timefix"]])) y <- survival::aeqSurv(y)
  }
  surv_columns(y)
}

surv_columns <- function(y) {
  y <- unclass(y)
  dimnames(y) <- NULL
  list(start = if (ncol(y) == 3L) y[, 1L], stop = y[, ncol(y) - 1L], y = y[, ncol(y)])
}

# `...` goes to the fit's source.
read_coxph <- function(fit, data, ...) {
  check_ordinary_cox(fit)
  require_fields(fit, c("terms", "loglik", "method", "n"))
  fit$coefficients <- cox_coefficients(fit)
  eta <- fit[["linear.predictors"]]
  layout <- new_layout(
    fit,
    if (!is.null(eta)) as.vector(eta),
    has_offset = !is.null(eta),
    terms = terms_without_strata(fit$terms),
    intercept = FALSE,
    shifted = TRUE,
    hides_diverged = TRUE
  )
  source <- cox_source(fit, data, ...)
  linear <- read_linear(fit, source, layout)
  variables <- strata_variables(fit$terms)
  columns <- if (!is.null(fit[["strata"]])) {
    list(fit$strata)
  } else if (length(variables) > 0L) {
    linear$frame()[variables]
  }
  response <- cox_response(fit, linear$frame)
  from_data <- is.null(source$frame) && length(source$needed) + is.null(eta) > 0L
  changed <- function(detail) data_changed(linear$fields$locate(), detail)
  if (anyNA(columns, recursive = TRUE) || anyNA(response, recursive = TRUE)) {
    changed("some strata or responses are missing")
  }
  strata <- strata_of(fit$terms, columns, source$n)
  weights <- doubles(fit[["weights"]])
  likelihood <- c(
    list(type = "cox", weights = weights, ties = fit$method, strata = strata$codes),
    response
  )
  matched <- inherits(fit, "clogit")
  model <- if (matched) {
    label <- "conditional logistic model"
    matched_model(label, linear$fields, response$y, weights, fit$method, strata)
  } else {
    check_cox_ties(likelihood)
    new_model("Cox model", linear$fields, likelihood = likelihood, chisq_has_reference = FALSE)
  }
  model$ratio <- if (matched) "odds ratio" else "hazard ratio"
  model$blame <- if (from_data) changed
  if (is.null(source$frame %||% fit[["y"]])) {
    check_cox_response(model, fit, likelihood)
  }
  # A matched deviance is 0 at a perfect fit, which moves it by a constant when there are weights.
  constant <- if (matched && !is.null(weights)) 2 * sum(response$y * weights * log(weights)) else 0
  with_cox_checks(model, fit, likelihood, constant)
}

# Beyond these ranges of log risks survival's sums can lose their digits; those over (start, stop]
# rows do so much sooner.
has_safe_range <- function(eta, likelihood) {
  diff(range(eta)) <= if (is.null(likelihood[["start"]])) 500 else 15
}

# Whether the likelihood at the fit's starting values is the fit's, which confirms its strata and
# its response. That cannot be told if those values are unknown, or are too extreme themselves.
has_initial_likelihood <- function(model, fit, constant, is_safe) {
  p <- length(model$coefficients)
  start <- evaluate_variable(fit$call[["init"]], NULL, environment(fit$terms)) %||% numeric(p)
  if (!is.numeric(start) || length(start) != p) {
    return(TRUE)
  }
  start <- replace(start, !model$free, NA)
  base <- design_times(model$predictor$columns, start, length(model$rows)) + (model$offset() %||% 0)
  model$predictor$base <- base
  initial <- function() call_unchecked(rust_deviance, model, progress = FALSE)$deviance
  (any(start != 0, na.rm = TRUE) && !is_safe(base)) ||
    same_deviance(initial(), -2 * fit$loglik[[1L]] - constant)
}

# A response that the fit did not store must give its martingale residuals. The likelihood alone is
# the same if responses are exchanged between rows with equal covariates.
check_cox_response <- function(model, fit, likelihood) {
  stored <- fit[["residuals"]]
  usable <- length(stored) == length(model$rows) && !anyNA(stored) && fit$method != "exact"
  if (!usable || !has_safe_range(model$predictor$base, likelihood)) {
    return(invisible())
  }
  model$likelihood <- likelihood
  # A failure here, or another likelihood, is reported by the call that the fit is read for.
  found <- tryCatch(
    call_unchecked(rust_summarize, model, progress = FALSE),
    fulcrum_error = function(error) NULL
  )
  if (same_deviance(found$deviance, -2 * fit$loglik[[length(fit$loglik)]])) {
    gaps <- abs(likelihood$y - found$fitted - stored) / (1 + found$fitted)
    if (any(gaps[(likelihood$weights %||% 1) > 0] > 1e-4, na.rm = TRUE)) {
      model$blame("its responses no longer give its residuals")
    }
  }
}

# The model with what confirms its likelihood and its clusters, as far as survival's sums allow.
with_cox_checks <- function(model, fit, likelihood, constant) {
  is_safe <- function(eta) has_safe_range(eta, likelihood)
  model$deviance <- -2 * fit$loglik[[length(fit$loglik)]] - constant
  model$confirm <- function(model) {
    !is_safe(model$predictor$base) && has_initial_likelihood(model, fit, constant, is_safe)
  }
  with_clusters(model, fit, function(clusters) {
    is_reliable <- is_safe(model$predictor$base) ||
      same_deviance(call_unchecked(rust_deviance, model, progress = FALSE)$deviance, model$deviance)
    if (!is_reliable) NA
  })
}
