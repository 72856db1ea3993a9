# What `print()` and `glance()` say of each kind of the package's own fits.

# The fit's `title`, the `lines` under its coefficients, and its own columns for `glance()`.
describe_fit <- function(fit, digits = 4L) UseMethod("describe_fit")

missing_line <- function(fit) {
  if (length(fit$na.action) > 0L) {
    fill("Dropped %s with missing values.", counted(length(fit$na.action), "row"))
  }
}

risk_title <- function(method, fit) {
  fill(
    "%s: %s%s",
    method,
    risk_label(fit),
    if (!is.null(fit$alpha)) paste0(", alpha = ", fit$alpha)
  )
}

likelihood_line <- function(fit, digits, data) {
  fill("Log-likelihood %s, from %s.", format(fit$loglik, digits = digits + 2L), data)
}

#' @export
describe_fit.nonlinear_glm <- function(fit, digits = 4L) {
  strata <- length(fit[["eliminated"]])
  list(
    title = fill("Nonlinear %s model", fit$family$family),
    lines = c(
      if (strata > 0L) {
        fill("The mean has a free factor in each of %s.", counted(strata, "stratum", "strata"))
      },
      fill(
        "Deviance %s on %s degrees of freedom; dispersion %s.",
        format(fit$deviance, digits = digits),
        fit$df.residual,
        format(fit$dispersion, digits = digits)
      ),
      missing_line(fit)
    ),
    columns = unclass(fit)[c("df.residual", "dispersion")]
  )
}

#' @export
describe_fit.clogit_rr <- function(fit, digits = 4L) {
  dropped_line <- function(line) {
    with <- fit$dropped[line, ]
    sets <- if (!is.na(with$sets)) paste(" in", counted(with$sets, "set"))
    fill("Dropped %s%s with %s.", counted(with$rows, "row"), sets, with$reason)
  }
  data <- paste(counted(stats::nobs(fit), "row"), "in", counted(fit$n_sets, "set"))
  list(
    title = risk_title("Conditional logistic regression", fit),
    lines = c(
      likelihood_line(fit, digits, data),
      vapply(which(fit$dropped$rows > 0L), dropped_line, "")
    ),
    columns = list(form = fit$form, n_sets = fit$n_sets)
  )
}

#' @export
describe_fit.coxph_rr <- function(fit, digits = 4L) {
  data <- paste(counted(fit$n_events, "event"), "in", counted(sum(fit$used), "row"))
  list(
    title = risk_title("Cox regression", fit),
    lines = c(likelihood_line(fit, digits, data), missing_line(fit)),
    columns = list(form = fit$form, n = sum(fit$used), n_events = fit$n_events)
  )
}

print_heading <- function(fit) {
  say("%s", describe_fit(fit)$title)
  cat("\nCall: ", paste(deparse(fit$call), collapse = "\n"), "\n\n", sep = "")
}

print_footing <- function(fit, digits) {
  cat("\n")
  for (line in describe_fit(fit, digits)$lines) {
    say("%s", line)
  }
  if (fit$status != "ok") say(describe_maximum(fit$status))
}
