# Fits whose own call would not make them again on fewer rows.

# `glmer.nb()` records a call to `glmer()` with its theta fixed.
negative_binomial_reading <- function(fit, call) {
  call$family <- NULL
  call[[1L]] <- quote(lme4::glmer.nb)
  formula <- stats::formula(fit)
  list(
    call = call,
    fitter = lme4::glmer.nb,
    formulas = list(formula = formula),
    home = environment(formula)
  )
}

# A domain of a calibrated design has weights of 0, and its dispersion is not used.
muffle_zero_weights <- function(warning) {
  usual <- "observations with zero weight not used for calculating dispersion"
  if (conditionMessage(warning) == gettext(usual, domain = "R-stats")) {
    tryInvokeRestart("muffleWarning")
  }
}

# The rows of a survey are in its design, and those that remain are a domain of it.
survey_reading <- function(fit, call) {
  design <- fit[["survey.design"]]
  data <- stats::model.frame(design)
  on_domain <- function(...) {
    call <- sys.call()
    kept <- rownames(data) %in% rownames(eval(call$data, parent.frame()))
    call[c(1L, match("data", names(call)))] <- list(quote(survey::svyglm), quote(.domain))
    names(call)[names(call) == "data"] <- "design"
    domain <- list(.domain = if (all(kept)) design else design[kept, ])
    withCallingHandlers(eval(call, domain, parent.frame()), warning = muffle_zero_weights)
  }
  unnamed <- !nzchar(names(call)) & seq_along(call) > 1L
  call <- call[!unnamed & !names(call) %in% c("design", "subset")]
  call[[1L]] <- quote(svyglm)
  call$family <- fit$family
  formula <- stats::formula(fit)
  list(
    call = call,
    fitter = on_domain,
    formulas = list(formula = formula),
    home = environment(formula),
    data = data,
    # These rows cannot have changed. A calibrated design keeps them all, with weights of 0.
    flags = list(has_own_rows = TRUE)
  )
}

# A reading of the call as in `call_readings()`, perhaps with its `data`; or NULL for any other fit.
special_reading <- function(fit, call) {
  if (inherits(fit, "svyglm")) {
    survey_reading(fit, call)
  } else if (estimates_theta(fit)) {
    negative_binomial_reading(fit, call)
  }
}
