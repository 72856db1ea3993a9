#' Add a model of your own
#'
#' You can use fulcrum on any model whose estimate solves a set of estimating equations. Give
#' `new_equations()` the estimate and a function that evaluates the equations with a weight for each
#' row, and pass the result as `fit`. To support a whole class of fits, write a method for the
#' generic `as_equations()` that returns `new_equations()`.
#'
#' @section What such a model gets:
#' The model works in [leave_out()], [leave_out_test()], [jackknife_vcov()], [obs_influence()] and
#' [set_influence()] by every method, [weight_path()], [influential_sets()], [smallest_reversal()]
#' and [collinearity()]. It also works in [local_influence()] of the weights, which takes a unit's
#' score to be the part of the score that its deletion removes.
#'
#' With `information`, it works in [model_curvature()]. With `deviance`, it gets the column
#' `delta_deviance`, and [likelihood_displacement()] by any method but the invariant one. The model
#' has no fitted values or residuals, so those columns are `NA`, and a function that needs them says
#' so.
#'
#' Each unit costs a few calls of `score` and `information`. Without `information`, it costs `2 p`
#' more calls of `score`, for `p` coefficients. An exact deletion costs several times as much. So
#' the time grows with the number of units times the number of rows.
#'
#' If the remaining rows do not identify a coefficient, only that coefficient is lost, as in other
#' models. fulcrum does not search for separation, so a refit that diverges loses every coefficient.
#'
#' @section The functions:
#' `score`, `information` and `deviance` each take two arguments: the named coefficients, and a
#' vector of weights between 0 and 1, one for each row. They must follow these rules:
#'
#' * With every weight 1, they describe the fit. A weight of 0 must be the same as dropping the row,
#'   and the value must stay finite.
#' * They return sums, not means. Multiply in any prior weights yourself.
#' * The score must be smooth. If it is the gradient of a log-likelihood, it must fall as a
#'   coefficient rises.
#'
#' The rows need not be independent: a risk set, for example, may use the weights in whatever way it
#' needs. Away from the estimate, an error or a value that is not finite tells fulcrum that the
#' coefficients are outside the valid region.
#'
#' `new_equations()` checks that the functions use the weights and agree with each other. Each time
#' the equations are used, fulcrum checks that the coefficients solve them.
#'
#' @section Instruments, stacked stages and other equations:
#' The equations need not come from a likelihood, and their derivative need not be symmetric. In
#' that case, have `score` return a matrix that holds the weighted terms of each row of data in a
#' row, and give no `deviance` or `dispersion`. The equations may then have any order, scale and
#' sign, and:
#'
#' * The model's own variance is the sandwich for independent rows, `"HC0"`, computed again for each
#'   deletion. `influence` is measured by that variance, or by `vcov` if you give it. [leave_out()]
#'   also accepts clusters, but refuses `vcov = "model"`, since there is no such variance.
#' * `"scoring"` takes Newton's step, and `leverage` is the share of the derivative that is removed
#'   with the unit.
#' * `information`, if given, must be minus the derivative of `score`, with a row for each equation.
#'
#' There must be one equation for each coefficient. With more instruments than regressors, stack the
#' first stage on the second. A ratio or a difference can be one more coefficient with its own
#' equation, or a function in `terms`.
#'
#' If `score` returns only the sums and its derivative turns out not to be symmetric, it is treated
#' in the same way. Otherwise fulcrum takes it to be the score of a likelihood, and warns if its
#' spread is far from what a likelihood implies.
#'
#' @param fit A fitted model.
#' @param data For `as_equations()`, what the user passed as `data`, or `NULL`. For
#'   `new_equations()`, a data frame with one row for each of `rows`, which lets users write
#'   `by = ~ clinic` and call `augment()`.
#' @param ... Must be empty.
#' @param coefficients The estimate: a named vector of finite numbers.
#' @param score A function giving the weighted sum of the estimating functions, one number for each
#'   coefficient. If the rows are independent, it may instead give the terms of that sum, as a
#'   matrix with a row for each row of data. A sandwich variance then takes one call, rather than
#'   one for each row.
#' @param rows The names of the rows, or their number.
#' @param information A function giving the expected information matrix, which `"scoring"` uses. The
#'   default is minus the derivative of `score`, found by finite differences.
#' @param deviance A function giving the objective, such as minus twice the log-likelihood, whose
#'   gradient is `-2 * score`.
#' @param dispersion The factor that turns the inverse information into the variance of the
#'   estimate. It stays fixed when rows are deleted. The default is 1 or, with `vcov`, the factor
#'   that makes the two variances agree on average.
#' @param vcov The variance of the estimate, if it is not a multiple of the inverse information, as
#'   for most equations that do not come from a likelihood. It scales `dfbetas()`. fulcrum cannot
#'   recompute it without a unit, so [leave_out()], and [smallest_reversal()] for significance, then
#'   need their own `vcov` argument.
#' @param sets The default groups: a vector with a value for each row.
#' @param label The name of the model in printed results.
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
