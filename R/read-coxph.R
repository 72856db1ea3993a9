# Fits from `survival::coxph()` and `survival::clogit()`. By default they keep no covariates, so the
# design is rebuilt from the data and checked against the stored predictors and likelihood.

check_ordinary_cox <- function(fit) {
  if (!is.null(attr(fit$terms, "specials")$tt)) {
    refuse_subclass("coxph", "it has a `tt()` term; split the rows with `survSplit()` instead")
  }
  if (is.null(fit$coefficients)) refuse_subclass(class(fit)[[1L]], "it has no coefficients")
}

# The person that each row belongs to, if the fit names one.
people_of <- function(fit, locate) {
  argument <- intersect(c("id", "cluster"), names(fit$call))[1L]
  if (is.na(argument)) {
    return(NULL)
  }
  function() {
    person <- fit$model[[paste0("(", argument, ")")]]
    if (is.null(person)) {
      located <- locate()
      person <- needing_data(eval(fit$call[[argument]], located$data, environment(fit$terms)))
      person <- person[located$positions]
    }
    if (anyNA(person)) {
      data_changed(paste0("`", argument, "` has missing values"))
    }
    group_rows(list(person))
  }
}

cox_response <- function(fit, frame) {
  y <- fit[["y"]]
  if (is.null(y)) {
    y <- frame()[[1L]]
    if (!isFALSE(fit$timefix)) y <- survival::aeqSurv(y)
  }
  y <- unclass(y)
  dimnames(y) <- NULL
  list(start = if (ncol(y) == 3L) y[, 1L], stop = y[, ncol(y) - 1L], y = y[, ncol(y)])
}

# The linear predictor, strata and response, from the fit where it has them.
read_risk_sets <- function(fit, data) {
  coefficients <- fit$coefficients
  eta <- fit$linear.predictors
  terms <- if (is.null(fit[["y"]])) fit$terms else stats::delete.response(fit$terms)
  rows <- rownames(fit[["y"]]) %||% names(fit$residuals) %||% as.character(seq_along(eta))
  design_from <- function(frame) {
    design_of(terms_without_strata(terms), frame, fit, coefficients, intercept = FALSE)
  }
  checked <- function(design) check_design(design, coefficients, fit$offset, eta, TRUE, TRUE)
  located <- NULL
  locate <- function() {
    if (is.null(located)) {
      found <- locate_rows(terms, find_data(fit, data, environment(terms)), rows)
      found$design <- checked(design_from(found$frame))
      located <<- check_same_frame(found, fit$model)
    }
    located
  }
  frame <- function() fit$model %||% locate()$frame
  design <- if (is.matrix(fit[["x"]])) {
    checked(free_columns(fit[["x"]], coefficients))
  } else if (is.null(fit$model)) {
    locate()$design
  } else {
    checked(design_from(fit$model))
  }
  variables <- strata_variables(terms)
  columns <- if (!is.null(fit$strata)) {
    list(fit$strata)
  } else if (length(variables)) {
    frame()[variables]
  }
  predictor <- list(type = "linear", base = doubles(eta), columns = design)
  list(
    strata = strata_of(terms, columns, length(eta)),
    response = cox_response(fit, frame),
    shared = list(
      predictor = predictor,
      coefficients = coefficients,
      rows = rows,
      na_action = fit$na.action,
      frame = fit$model,
      locate = locate,
      has_subset = !is.null(fit$call$subset),
      covariates = function() cbind(design_matrix(design, seq_along(eta)), fit$offset),
      rebuild = term_rebuilder(predictor, terms, locate, design_from, coefficients),
      robust_errors = if (!is.null(fit$naive.var)) sqrt(diag(fit$var))
    )
  )
}

read_coxph <- function(fit, data) {
  check_ordinary_cox(fit)
  parts <- read_risk_sets(fit, data)
  weights <- doubles(fit$weights)
  deviance <- -2 * fit$loglik[[length(fit$loglik)]]
  event <- parts$response$y
  if (inherits(fit, "clogit")) {
    # Our deviance is 0 at a perfect fit, which moves it by a constant when there are weights.
    saturated <- if (is.null(weights)) 0 else 2 * sum(event * weights * log(weights))
    return(do.call(
      matched_model,
      c(
        parts$shared,
        list(
          label = "conditional logistic model",
          case = event,
          weights = weights,
          ties = fit$method,
          sets = parts$strata,
          deviance = deviance - saturated
        )
      )
    ))
  }
  likelihood <- list(
    type = "cox",
    weights = weights,
    ties = fit$method,
    strata = parts$strata$codes
  )
  do.call(
    new_model,
    c(
      parts$shared,
      list(
        kind = "cox",
        label = "Cox model",
        likelihood = c(likelihood, parts$response),
        sets = people_of(fit, parts$shared$locate),
        deviance = deviance
      )
    )
  )
}
