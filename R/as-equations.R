#' Add a model of your own
#'
#' Every function in fulcrum reads its `fit` with the generic `as_equations()`. Write a method for
#' your class that returns `new_equations()`, or pass that object itself as `fit`. All that is
#' needed is the estimate and the equations that it solves, with a weight for each row.
#'
#' @section What such a model gets:
#' [obs_influence()] and [set_influence()] by every method, [weight_path()], [influential_sets()],
#' [smallest_reversal()], [collinearity()], and [local_influence()] of the weights, which takes a
#' unit's score to be what its deletion removes. With `information` it gets [model_curvature()].
#' With a `deviance` it also gets `delta_deviance`, and
#' [likelihood_displacement()] by any method but the invariant one. It has no fitted values or
#' residuals, so those columns are `NA`, and a function that needs them says so.
#'
#' Each unit costs a few calls of `score` and `information`, or `2 p` more calls of `score` if there
#' is no `information`; an exact deletion costs several times that. So the time grows with the
#' number of units times the number of rows.
#'
#' A coefficient that the remaining rows do not identify is lost on its own, as in other models.
#' Separation is not searched for: a refit that diverges loses every coefficient.
#'
#' @section The functions:
#' Each takes the named coefficients and a vector of weights between 0 and 1, one for each row. With
#' every weight 1 it describes the fit, and a weight of 0 must be the same as dropping the row.
#' They are sums, not means, and must stay finite when a weight is 0. Multiply in any prior weights
#' yourself. The rows need not be independent: a risk set may use the weights as it must. Away from
#' the estimate, an error or a value that is not finite marks the coefficients as outside the valid
#' region.
#'
#' The score must be smooth. If it stands for the gradient of a log-likelihood, it must fall as a
#' coefficient rises. `new_equations()` checks that the functions use the weights and agree with
#' each other. Whether the coefficients solve the equations is checked whenever they are used.
#'
#' @section Instruments, stacked stages and other equations:
#' The equations need not be a likelihood's, and their derivative need not be symmetric. Let `score`
#' return a matrix, with each row's weighted terms in a row, and give no `deviance` or `dispersion`.
#' The equations may then have any order, scale and sign, and:
#'
#' * The model's own variance is the sandwich of independent rows, `"HC0"`, worked out again for
#'   each refit. `influence` is measured by it, or by `vcov` if that is given. [leave_out()] takes
#'   clusters too, but refuses `"model"`, since there is no such variance.
#' * `"scoring"` takes Newton's step, and `leverage` is the share that a unit takes from the
#'   derivative.
#' * `information`, if given, must be minus the derivative of `score`, with a row for each equation.
#'
#' There must be one equation for each coefficient. With more instruments than regressors, stack the
#' first stage on the second. A ratio or a difference can be one more coefficient with an equation
#' of its own, or a function in `terms`.
#'
#' A `score` that returns only the sums is treated in the same way if its derivative is found not to
#' be symmetric. Otherwise it is taken for a likelihood's, with a warning if its spread is far from
#' that of one.
#'
#' @param fit A fitted model.
#' @param data For `as_equations()`, what the user passed as `data`, or `NULL`. For
#'   `new_equations()`, a data frame with one row for each of `rows`, which lets users write
#'   `by = ~ clinic` and call `augment()`.
#' @param ... Must be empty.
#' @param coefficients The estimate: a named vector of finite numbers.
#' @param score A function giving the weighted sum of the estimating functions, one number for each
#'   coefficient. If the rows are independent, it may give the terms of that sum instead, as a
#'   matrix with a row for each row of data; see below. A sandwich variance then takes one call,
#'   and not one for each row.
#' @param rows The names of the rows, or their number.
#' @param information A function giving the expected information matrix, which `"scoring"` uses. By
#'   default it is minus the derivative of `score`, found by differences.
#' @param deviance A function giving the objective, such as minus twice the log-likelihood, whose
#'   gradient is `-2 * score`.
#' @param dispersion The variance of the estimate is this times the inverse of the information. It
#'   is held fixed when rows are deleted. The default is 1, or with `vcov`, the factor that makes
#'   the two agree on average.
#' @param vcov The variance of the estimate, if it is not of that form, as with most equations that
#'   are not a likelihood's. It scales `dfbetas()`. It cannot be followed through refits, so
#'   [leave_out()] and a reversal of significance then need a `vcov` of their own.
#' @param sets The default groups: a vector with a value for each row.
#' @param label What results call the model.
#' @return An object of class `fulcrum_equations`, whose contents are private.
#' @examples
#' # A normal regression, censored at 0, with the logarithm of its scale as a coefficient
#' tobit <- function(formula, data) {
#'   frame <- model.frame(formula, data)
#'   fit <- list(x = model.matrix(formula, frame), y = model.response(frame), frame = frame)
#'   start <- c(lm.fit(fit$x, fit$y)$coefficients, log_scale = log(sd(fit$y)))
#'   fit$loglik <- function(b, w) {
#'     z <- drop(fit$y - fit$x %*% head(b, -1)) / exp(b[["log_scale"]])
#'     sum(w * ifelse(fit$y > 0, dnorm(z, log = TRUE) - b[["log_scale"]], pnorm(z, log.p = TRUE)))
#'   }
#'   fit$score <- function(b, w) {
#'     z <- drop(fit$y - fit$x %*% head(b, -1)) / exp(b[["log_scale"]])
#'     pull <- ifelse(fit$y > 0, z, -dnorm(z) / pnorm(z))
#'     c(crossprod(fit$x, w * pull) / exp(b[["log_scale"]]), sum(w * (pull * z - (fit$y > 0))))
#'   }
#'   control <- list(fnscale = -1, reltol = 1e-14, maxit = 1000)
#'   best <- optim(start, fit$loglik, fit$score, w = 1, method = "BFGS", control = control)
#'   structure(c(fit, list(coefficients = best$par)), class = "tobit_fit")
#' }
#'
#' as_equations.tobit_fit <- function(fit, data = NULL, ...) {
#'   new_equations(
#'     fit$coefficients,
#'     fit$score,
#'     deviance = function(b, w) -2 * fit$loglik(b, w),
#'     data = fit$frame,
#'     label = "tobit model"
#'   )
#' }
#' # A package would register the method in its NAMESPACE
#' registerS3method("as_equations", "tobit_fit", as_equations.tobit_fit)
#'
#' fit <- tobit(durable ~ age + quant, survival::tobin)
#' obs_influence(fit, "exact")
#'
#' # Instrumental variables, with displacement as the instrument for weight
#' x <- model.matrix(~ wt, mtcars)
#' z <- model.matrix(~ disp, mtcars)
#' estimate <- drop(solve(crossprod(z, x), crossprod(z, mtcars$mpg)))
#' score <- function(b, w) z * w * drop(mtcars$mpg - x %*% b)
#' leave_out(new_equations(estimate, score, data = mtcars), "wt")
#'
#' # Two means, with their ratio stacked on them
#' means <- colMeans(cars)
#' stack <- function(b, w) w * cbind(cars$speed - b[1], cars$dist - b[2], b[2] - b[3] * b[1])
#' leave_out(new_equations(c(means, ratio = means[[2]] / means[[1]]), stack, data = cars), "ratio")
#' @export
as_equations <- function(fit, data = NULL, ...) UseMethod("as_equations")

#' @export
as_equations.default <- function(fit, data = NULL, ...) {
  check_not_refused(fit)
  reason <- if (is.null(traits_of(fit)$panel)) {
    unknown_kind
  } else {
    "only the functions in `?\"panel-models\"` take its absorbed effects or instruments"
  }
  refuse_subclass(class(fit)[[1L]], reason)
}

# It may have been saved by another release, so it is made again.
#' @export
as_equations.fulcrum_equations <- function(fit, data = NULL, ...) {
  origin <- .subset2(fit, "origin")
  origin$data <- data %||% origin[["data"]]
  do.call(if (is.null(origin[["fit"]])) new_equations else as_equations, origin, quote = TRUE)
}

#' @export
as_equations.lm <- function(fit, data = NULL, ...) read_with(read_lm, fit, data, ...)

#' @export
as_equations.glm <- function(fit, data = NULL, ...) read_with(read_glm, fit, data, ...)

#' @export
as_equations.nls <- function(fit, data = NULL, ...) read_with(read_nls, fit, data, ...)

#' @export
as_equations.coxph <- function(fit, data = NULL, ...) read_with(read_coxph, fit, data, ...)

#' @export
as_equations.ols <- function(fit, data = NULL, ...) read_with(read_ols, fit, data, ...)

#' @export
as_equations.Glm <- function(fit, data = NULL, ...) read_with(read_rms_glm, fit, data, ...)

#' @export
as_equations.lrm <- function(fit, data = NULL, ...) read_with(read_lrm, fit, data, ...)

#' @export
as_equations.cph <- function(fit, data = NULL, ...) read_with(read_cph, fit, data, ...)

#' @export
as_equations.multinom <- function(fit, data = NULL, ...) {
  read_with(read_multinom, fit, data, ..., .check = check_multinom)
}

#' @export
as_equations.polr <- function(fit, data = NULL, ...) {
  read_with(read_polr, fit, data, ..., .check = check_polr)
}

#' @export
as_equations.clm <- function(fit, data = NULL, ...) {
  read_with(read_clm, fit, data, ..., .check = check_clm)
}

#' @export
as_equations.survreg <- function(fit, data = NULL, ...) read_with(read_survreg, fit, data, ...)

#' @export
as_equations.merMod <- function(fit, data = NULL, ...) {
  read_with(read_lme4, fit, data, ..., .check = function(fit) require_package(fit, "lme4"))
}

#' @export
as_equations.lme <- function(fit, data = NULL, ...) read_with(read_lme, fit, data, ...)

#' @export
as_equations.gls <- function(fit, data = NULL, ...) read_with(read_gls, fit, data, ...)

#' @export
as_equations.geeglm <- function(fit, data = NULL, ...) read_with(read_geeglm, fit, data, ...)

#' @export
as_equations.svyglm <- function(fit, data = NULL, ...) read_with(read_svyglm, fit, data, ...)

#' @export
as_equations.clogit_rr <- function(fit, data = NULL, ...) read_with(read_clogit_rr, fit, data, ...)

#' @export
as_equations.coxph_rr <- function(fit, data = NULL, ...) read_with(read_coxph_rr, fit, data, ...)

#' @export
as_equations.nonlinear_glm <- function(fit, data = NULL, ...) {
  read_with(read_nonlinear_glm, fit, data, ...)
}

#' @export
print.fulcrum_equations <- function(x, ...) {
  model <- read_fit(x)
  say(
    "The estimating equations of the %s: %s and %s.",
    model$label,
    counted(sum(model$free), "coefficient"),
    counted(length(model$rows), "row")
  )
  invisible(x)
}
