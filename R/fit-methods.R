#' Methods for the package's own fits
#'
#' Fits from [clogit_rr()] and [nonlinear_glm()] have the usual methods, and `coef()`, `deviance()`,
#' `AIC()` and `update()` work on them too. Intervals and tests from the likelihood are in
#' [fit-inference].
#'
#' @param object,x A fit.
#' @param information Whether the covariance is the inverse of the expected information, as for
#'   [glm()], or of the observed.
#' @param type For `residuals()`, the kind of residual; those of a matched fit treat each person as
#'   a Poisson count. For `predict()` on a matched fit: the relative `"risk"`, its logarithm
#'   (`"lp"`), or the conditional `"probability"` of being a case, which only the fitted rows have.
#' @param newdata Data to predict for. A relative risk that is not positive is `NA`.
#' @param conf.int,conf.level Whether `tidy()` adds profile-likelihood limits, and their level.
#' @param data The data that the model was fitted to, if `augment()` is to use another copy.
#' @param digits Significant digits to print.
#' @param ... Ignored.
#' @return As for the same methods of [glm()]. `tidy()`, `glance()` and `augment()` use broom's
#'   column names.
#' @examples
#' fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
#' tidy(fit, conf.int = TRUE)
#' glance(fit)
#' sqrt(diag(vcov(fit, information = "observed")))
#' predict(fit, data.frame(gall = 0:1, duration = 24))
#' @name fit-methods
#' @export
print.fulcrum_fit <- function(x, digits = 4L, ...) {
  print_heading(x)
  print(x$coefficients, digits = digits)
  print_footing(x, digits)
  invisible(x)
}

print_heading <- function(fit) {
  if (inherits(fit, "nonlinear_glm")) {
    say("Nonlinear ", fit$family$family, " model")
  } else {
    exponent <- if (!is.null(fit$alpha)) paste0(", alpha = ", fit$alpha)
    say("Conditional logistic regression: ", risk_label(fit), exponent)
  }
  cat("\nCall: ", paste(deparse(fit$call), collapse = "\n"), "\n\n", sep = "")
}

print_footing <- function(fit, digits) {
  cat("\n")
  if (inherits(fit, "nonlinear_glm")) {
    say(
      "Deviance ",
      format(fit$deviance, digits = digits),
      " on ",
      fit$df.residual,
      " degrees of freedom; dispersion ",
      format(fit$dispersion, digits = digits),
      "."
    )
    if (length(fit$na.action) > 0L) {
      say("Dropped ", counted(length(fit$na.action), "row"), " with missing values.")
    }
  } else {
    say(
      "Log-likelihood ",
      format(fit$loglik, digits = digits + 2L),
      ", from ",
      counted(stats::nobs(fit), "row"),
      " in ",
      counted(fit$n_sets, "set"),
      "."
    )
    for (line in which(fit$dropped$rows > 0L)) {
      with <- fit$dropped[line, ]
      sets <- if (!is.na(with$sets)) paste(" in", counted(with$sets, "set"))
      say("Dropped ", counted(with$rows, "row"), sets, " with ", with$reason, ".")
    }
  }
  if (fit$status != "ok") say(describe_maximum(fit$status))
}

# The degrees of freedom of a fit's tests: infinite unless it estimates its dispersion.
test_df <- function(fit) {
  if (is.null(fit$family) || has_unit_dispersion(fit$family)) Inf else fit$df.residual
}

#' @rdname fit-methods
#' @export
summary.fulcrum_fit <- function(object, information = c("expected", "observed"), ...) {
  information <- check_choice(information)
  errors <- sqrt(diag(stats::vcov(object, information)))
  statistic <- object$coefficients / errors
  table <- cbind(
    object$coefficients,
    errors,
    statistic,
    2 * stats::pt(-abs(statistic), test_df(object))
  )
  letter <- if (is.finite(test_df(object))) "t" else "z"
  colnames(
    table
  ) <- c("Estimate", "Std. Error", paste(letter, "value"), paste0("Pr(>|", letter, "|)"))
  structure(
    list(
      fit = object,
      coefficients = table,
      information = information,
      dispersion = object$dispersion
    ),
    class = "fulcrum_fit_summary"
  )
}

#' @export
print.fulcrum_fit_summary <- function(x, digits = 4L, ...) {
  print_heading(x$fit)
  stats::printCoefmat(x$coefficients, digits = digits, signif.stars = FALSE)
  print_footing(x$fit, digits)
  say(
    "Standard errors are from the ",
    x$information,
    " information. Wald tests can mislead here: ",
    "prefer `confint()` and `anova()`."
  )
  invisible(x)
}

#' @rdname fit-methods
#' @export
vcov.fulcrum_fit <- function(object, information = c("expected", "observed"), ...) {
  # `type` is a natural guess at the name, and must not be ignored.
  information <- list(...)[["type"]] %||% information
  object$covariances[[check_choice(information)]] * object$dispersion
}

#' @rdname fit-methods
#' @export
logLik.fulcrum_fit <- function(object, ...) {
  df <- sum(!is.na(object$coefficients)) + is.finite(test_df(object))
  structure(object$loglik, df = df, nobs = stats::nobs(object), class = "logLik")
}

#' @rdname fit-methods
#' @export
nobs.fulcrum_fit <- function(object, ...) sum(object$used)

#' @export
formula.fulcrum_fit <- function(x, ...) x[["formula"]] %||% stats::formula(x$terms)

# The default method would take `form` for a short spelling of its own `formula.`.
#' @export
update.clogit_rr <- function(object, formula, ..., form, evaluate = TRUE) {
  call <- object$call
  if (!missing(formula)) {
    call$formula <- stats::update(stats::formula(object), formula)
  }
  changes <- match.call(expand.dots = FALSE)$...
  if (!missing(form)) {
    changes["form"] <- list(substitute(form))
  }
  for (name in names(changes)) {
    call[name] <- list(changes[[name]])
  }
  call <- as.call(Filter(Negate(is.null), as.list(call)))
  if (evaluate) eval(call, parent.frame()) else call
}

#' @export
family.nonlinear_glm <- function(object, ...) object$family

#' @export
weights.fulcrum_fit <- function(object, ...) {
  if (!is.null(object$prior.weights)) by_row(object, object$prior.weights)
}

#' @export
model.frame.fulcrum_fit <- function(formula, ...) formula$model

# Values for the rows of the frame, as users read them: dropped rows are absent, or under
# `na.exclude` they are NA.
by_row <- function(fit, values) {
  names(values) <- rownames(fit$model)
  dropped <- if (inherits(fit, "clogit_rr")) !fit$used else FALSE
  action <- fit$call$na.action %||% getOption("na.action")
  if (
    inherits(fit$na.action, "exclude") ||
      (is.null(fit$na.action) && any(grepl("exclude", deparse(action))))
  ) {
    stats::naresid(fit$na.action, replace(values, dropped, NA))
  } else {
    values[!dropped]
  }
}

#' @rdname fit-methods
#' @export
fitted.fulcrum_fit <- function(object, ...) by_row(object, object$fitted.values)

#' @rdname fit-methods
#' @export
residuals.fulcrum_fit <- function(object, type = c("deviance", "pearson", "response"), ...) {
  by_row(
    object,
    switch(
      check_choice(type),
      deviance = object$deviance_residuals,
      pearson = object$pearson,
      response = object$y - object$fitted.values
    )
  )
}

# A formula function's value on new data.
evaluate_on <- function(fit, spec, newdata) {
  needed <- intersect(intersect(all.vars(spec$expression), names(spec$variables)), names(fit$model))
  absent <- setdiff(needed, names(newdata))
  if (length(absent) > 0L) {
    bad_argument("newdata", "given ", listing(absent))
  }
  newdata <- as.data.frame(newdata, optional = TRUE)
  # A factor may index a parameter, so its codes must be those of the fit.
  spec$variables[needed] <- with_levels(newdata, lapply(Filter(is.factor, fit$model), levels))[
    needed
  ]
  stats::setNames(evaluate_or_explain(spec, fit$coefficients, nrow(newdata)), rownames(newdata))
}

#' @rdname fit-methods
#' @export
predict.nonlinear_glm <- function(object, newdata = NULL, ...) {
  if (is.null(newdata)) stats::fitted(object) else evaluate_on(object, object$mean, newdata)
}

log_risk_of <- function(fit, frame) {
  positive_log <- function(risk) log(replace(risk, risk <= 0, NA))
  if (!is.null(fit$risk)) {
    return(positive_log(evaluate_on(fit, fit$risk, frame)))
  }
  index <- risk_index(fit, risk_design(fit, frame), stats::model.offset(frame))
  alpha <- mixture_alpha(fit)
  stats::setNames(
    if (alpha == 1) index else (1 - alpha) * positive_log(1 + index) + alpha * index,
    rownames(frame)
  )
}

# The frame of new data. They need no strata, unless a covariate interacts with those.
prediction_frame <- function(fit, newdata) {
  terms <- stats::delete.response(attr(fit$model, "terms"))
  for (name in setdiff(strata_variables(terms), variable_names(terms_without_strata(terms)))) {
    attr(terms, "predvars")[[match(name, variable_names(terms)) + 1L]] <- rep(
      1,
      NROW(newdata[[1L]])
    )
  }
  with_context(whole_frame(terms, newdata), "argument", "`newdata` cannot be used")
}

#' @rdname fit-methods
#' @export
predict.clogit_rr <- function(object, newdata = NULL, type = c("risk", "lp", "probability"), ...) {
  type <- check_choice(type)
  if (type == "probability") {
    if (!is.null(newdata)) {
      bad_argument("newdata", "NULL for conditional probabilities")
    }
    return(stats::fitted(object))
  }
  log_risk <- if (is.null(newdata)) {
    by_row(object, log_risk_of(object, object$model))
  } else {
    log_risk_of(object, if (is.null(object$risk)) prediction_frame(object, newdata) else newdata)
  }
  if (type == "risk") exp(log_risk) else log_risk
}

#' @rdname fit-methods
#' @export
tidy.fulcrum_fit <- function(
  x,
  conf.int = FALSE, # nolint: object_name_linter. broom's own names.
  conf.level = 0.95, # nolint: object_name_linter.
  information = c("expected", "observed"),
  ...
) {
  table <- summary(x, information)$coefficients
  tidied <- data.frame(rownames(table), table, row.names = NULL)
  names(tidied) <- c("term", "estimate", "std.error", "statistic", "p.value")
  if (check_flag(conf.int, "conf.int")) {
    limits <- stats::confint(x, level = conf.level)
    tidied[c("conf.low", "conf.high")] <- list(unname(limits[, 1L]), unname(limits[, 2L]))
  }
  tidied
}

#' @rdname fit-methods
#' @export
glance.fulcrum_fit <- function(x, ...) {
  own <- if (inherits(x, "clogit_rr")) {
    list(form = x$form, n_sets = x$n_sets)
  } else {
    x[c("df.residual", "dispersion")]
  }
  data.frame(
    logLik = x$loglik,
    AIC = stats::AIC(x),
    BIC = stats::BIC(x),
    deviance = x$deviance,
    nobs = stats::nobs(x),
    own,
    status = x$status
  )
}

#' @rdname fit-methods
#' @export
augment.fulcrum_fit <- function(x, data = NULL, ...) {
  augment(obs_influence(x, terms = character()), data = data)
}
