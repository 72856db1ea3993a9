#' Methods for the package's own fits
#'
#' Fits from [clogit_rr()], [coxph_rr()] and [nonlinear_glm()] have the usual methods, and `coef()`,
#' `deviance()`, `AIC()` and `update()` work on them too. Intervals and tests from the likelihood
#' are in [fit-inference].
#'
#' @param object,x A fit.
#' @param information Whether the covariance is the inverse of the expected information, as for
#'   [glm()], or of the observed information.
#' @param type Its meaning depends on the method:
#'   * `vcov()`: another name for `information`.
#'   * `residuals()`: the kind of residual. Those of a matched or Cox fit treat each row as a
#'     Poisson count.
#'   * `predict()` on a matched or Cox fit: the relative `"risk"` or its logarithm, `"lp"`. For the
#'     fitted rows only, you can also ask for the conditional `"probability"` of being a case, or
#'     the `"expected"` number of events.
#'   * `predict()` on a nonlinear fit: only `"response"`.
#'   * `weights()`: only `"prior"`.
#' @param newdata Data to predict for. A relative risk that is not positive is `NA`.
#' @param conf.int,conf.level Whether `tidy()` adds profile-likelihood limits, and their level.
#' @param data The data that the model was fitted to, if `augment()` is to use another copy.
#' @param digits Significant digits to print.
#' @param exponentiate Whether `tidy()` gives the exponentials of the estimates and limits, which
#'   for a multiplicative fit are odds ratios. Additive and mixture fits refuse it.
#' @param dispersion The dispersion, if it is to be taken as known.
#' @param complete Whether the covariance has rows of `NA` for aliased coefficients.
#' @param ... Unused; see Arguments in [fulcrum-package].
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

# The degrees of freedom of a fit's tests: infinite unless it estimates its dispersion.
test_df <- function(fit) {
  known <- if (is.null(fit$family)) 1 else known_dispersion(fit$family)
  if (identical(known, fit$dispersion)) Inf else fit$df.residual
}

#' @rdname fit-methods
#' @export
summary.fulcrum_fit <- function(
  object,
  information = c("expected", "observed"),
  ...,
  dispersion = NULL
) {
  check_method_dots(...)
  information <- check_choice(information)
  errors <- sqrt(diag(stats::vcov(object, information, dispersion = dispersion)))
  statistic <- object$coefficients / errors
  df <- if (is.null(dispersion)) test_df(object) else Inf
  table <- cbind(object$coefficients, errors, statistic, 2 * stats::pt(-abs(statistic), df))
  letter <- if (is.finite(df)) "t" else "z"
  colnames(table) <- c("Estimate", "Std. Error", sprintf(c("%s value", "Pr(>|%s|)"), letter))
  structure(
    list(
      fit = object,
      coefficients = table,
      information = information,
      dispersion = dispersion %||% object$dispersion
    ),
    class = "fulcrum_fit_summary"
  )
}

#' @export
print.fulcrum_fit_summary <- function(x, digits = 4L, ...) {
  print_heading(x$fit)
  stats::printCoefmat(x$coefficients, digits = digits, signif.stars = FALSE)
  print_footing(x$fit, digits)
  if (is.null(x$fit[["naive.var"]])) {
    say(
      "Standard errors are from the %s information. Wald tests can mislead here: prefer `confint()`
      and `anova()`.",
      x$information
    )
  } else {
    say("Standard errors are robust, and use the %s information.", x$information)
  }
  invisible(x)
}

#' @rdname fit-methods
#' @export
vcov.fulcrum_fit <- function(
  object,
  information = c("expected", "observed"),
  ...,
  type = information,
  dispersion = NULL,
  complete = TRUE
) {
  check_method_dots(...)
  kind <- check_choice(type, c("expected", "observed"), "information")
  kept <- check_flag(complete, "complete") | !is.na(object$coefficients)
  scale <- check_dispersion(dispersion) %||% object$dispersion
  object$covariances[[kind]][kept, kept, drop = FALSE] * scale
}

#' @rdname fit-methods
#' @export
logLik.fulcrum_fit <- function(object, ...) {
  check_method_dots(...)
  df <- sum(!is.na(c(object$coefficients, object[["eliminated"]]))) + is.finite(test_df(object))
  structure(object$loglik, df = df, nobs = stats::nobs(object), class = "logLik")
}

#' @rdname fit-methods
#' @export
nobs.fulcrum_fit <- function(object, ...) {
  check_method_dots(...)
  object[["n_events"]] %||% sum(object$used)
}

#' @export
formula.fulcrum_fit <- function(x, ...) x[["formula"]] %||% stats::formula(x$terms)

# `changes` are the unevaluated arguments to set, or with NULL to drop.
updated_call <- function(call, changes) {
  if (!all(nzchar(names(changes) %||% rep("", length(changes))))) {
    abort("argument", "Name each argument that `update()` is to change.")
  }
  call <- as.list(call)
  call[names(changes)] <- changes
  as.call(Filter(Negate(is.null), call))
}

# The default method would take `form` for a short spelling of its own `formula.`.
#' @export
update.clogit_rr <- function(object, formula, ..., form, evaluate = TRUE) {
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (!missing(formula)) {
    changes$formula <- stats::update(stats::formula(object), formula)
  }
  if (!missing(form)) {
    changes["form"] <- list(substitute(form))
  }
  call <- updated_call(object$call, changes)
  if (evaluate) eval(call, parent.frame()) else call
}

#' @export
update.coxph_rr <- update.clogit_rr

# The default method would read the formula as a linear one, and turn `a * x` into `a + x + a:x`.
#' @export
update.nonlinear_glm <- function(
  object,
  formula., # nolint: object_name_linter. R's own name for it.
  ...,
  evaluate = TRUE
) {
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (!missing(formula.)) {
    old <- stats::formula(object)
    new <- stats::as.formula(formula.)
    side <- function(new, old) do.call(substitute, list(new, list(. = old)))
    changes$formula <- old
    changes$formula[[2L]] <- if (length(new) == 3L) side(new[[2L]], old[[2L]]) else old[[2L]]
    changes$formula[[3L]] <- side(new[[length(new)]], old[[3L]])
  }
  call <- updated_call(object$call, changes)
  if (evaluate) eval(call, parent.frame()) else call
}

#' @export
family.nonlinear_glm <- function(object, ...) object$family

#' @rdname fit-methods
#' @export
weights.fulcrum_fit <- function(object, ..., type = "prior") {
  check_method_dots(...)
  check_choice(type)
  if (!is.null(object$prior.weights)) by_row(object, object$prior.weights)
}

#' @export
model.frame.fulcrum_fit <- function(formula, ...) {
  check_method_dots(...)
  formula$model
}

# Values for the rows of the frame, as users read them: dropped rows are absent, or under
# `na.exclude` they are NA.
by_row <- function(fit, values) {
  names(values) <- rownames(fit$model)
  dropped <- if (inherits(fit, "clogit_rr")) !fit$used else FALSE
  if ((oldClass(fit$na.action) %||% na_class(fit))[[1L]] == "exclude") {
    stats::naresid(fit$na.action, replace(values, dropped, NA))
  } else {
    values[!dropped]
  }
}

#' @rdname fit-methods
#' @export
fitted.fulcrum_fit <- function(object, ...) {
  check_method_dots(...)
  by_row(object, object$fitted.values)
}

#' @rdname fit-methods
#' @export
residuals.fulcrum_fit <- function(object, type = c("deviance", "pearson", "response"), ...) {
  check_method_dots(...)
  if (identical(type, "martingale") && !is.null(object[["follow_up"]])) {
    type <- "response"
  }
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

#' @rdname fit-methods
#' @export
tidy.fulcrum_fit <- function(
  x,
  conf.int = FALSE, # nolint: object_name_linter. broom's own names.
  conf.level = 0.95, # nolint: object_name_linter.
  information = c("expected", "observed"),
  ...,
  exponentiate = FALSE
) {
  check_method_dots(...)
  if (check_flag(exponentiate, "exponentiate") && has_excess_risks(x)) {
    abort(
      "argument",
      "`exponentiate` does not apply to the %s form, whose coefficients are not logarithms. For
      relative risks use `predict()`.",
      x$form
    )
  }
  table <- summary(x, information)$coefficients
  tidied <- data.frame(rownames(table), table, row.names = NULL)
  names(tidied) <- c("term", "estimate", "std.error", "statistic", "p.value")
  if (check_flag(conf.int, "conf.int")) {
    limits <- stats::confint(x, level = conf.level)
    tidied[c("conf.low", "conf.high")] <- list(unname(limits[, 1L]), unname(limits[, 2L]))
  }
  if (exponentiate) {
    scaled <- intersect(c("estimate", "conf.low", "conf.high"), names(tidied))
    tidied[scaled] <- exp(tidied[scaled])
  }
  tidied
}

#' @rdname fit-methods
#' @export
glance.fulcrum_fit <- function(x, ...) {
  check_method_dots(...)
  data.frame(
    logLik = x$loglik,
    AIC = stats::AIC(x),
    BIC = stats::BIC(x),
    deviance = x$deviance,
    nobs = stats::nobs(x),
    describe_fit(x)$columns,
    status = x$status
  )
}

#' @rdname fit-methods
#' @export
augment.fulcrum_fit <- function(x, data = NULL, ...) {
  check_method_dots(...)
  augment(obs_influence(x, terms = character()), data = data)
}
