#' Likelihood intervals and tests for the package's own fits
#'
#' `confint()` gives profile-likelihood confidence limits: the values of a coefficient at which the
#' likelihood-ratio test just rejects. `anova()` compares nested fits by their likelihood ratio.
#' Given a single relative risk model, it adds the terms one at a time. If the dispersion is
#' estimated, t and F replace the normal and chi-squared distributions.
#'
#' A confidence limit need not exist. If the likelihood never falls far enough, the limit is `Inf`
#' or `-Inf`. If the region of valid coefficients ends first, the limit is the edge of that region.
#' In either case a message says so, and is kept in the attribute `"notes"`.
#'
#' @param object A fit from [clogit_rr()], [coxph_rr()] or [nonlinear_glm()].
#' @param parm The names or positions of coefficients. The default is all.
#' @param level The confidence level.
#' @param ... For `anova()`, more fits to the same rows, each nested in the next or the reverse.
#' @param test `"Chisq"` (or `"LRT"`) or `"F"`. The default is F if the dispersion is estimated.
#' @return For `confint()`, a matrix with a row for each coefficient. For `anova()`, a table.
#' @examples
#' fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
#' confint(fit)
#' anova(fit)
#' anova(fit, update(fit, form = "mixture"))
#' @name fit-inference
#' @export
confint.fulcrum_fit <- function(object, parm = NULL, level = 0.95, ...) {
  check_method_dots(...)
  level <- check_share(level, "level")
  terms <- distinct_names(names(object$coefficients))
  chosen <- check_terms(if (is.numeric(parm)) terms[parm] else parm, terms, "parm")
  if (object$status == "not_converged") {
    abort(
      "not_at_maximum",
      "The fit did not converge, so it has no profile. Try other starting values."
    )
  }
  warn_if_robust(object)
  model <- read_fit(profile_origin(object))
  free <- chosen[model$free[chosen]]
  result <- call_unchecked(
    rust_profile,
    model,
    list(
      terms = free_positions(model, free),
      coefficients = unname(object$coefficients[model$free]),
      origin = unname(model$coefficients[model$free]),
      critical = object$dispersion * stats::qf(level, 1, test_df(object))
    )
  )
  percents <- paste(format(100 * (1 + c(-1, 1) * level) / 2, trim = TRUE, digits = 3L), "%")
  limits <- matrix(NA_real_, length(chosen), 2L, dimnames = list(terms[chosen], percents))
  limits[chosen %in% free, ] <- model$coefficients[free] +
    matrix(result$offsets, ncol = 2L, byrow = TRUE)
  notes <- limit_notes(result$status, terms[free])
  if (length(notes) > 0L) {
    message(condition_of("message", "limit", paste0(notes, "\n", collapse = "")))
    attr(limits, "notes") <- notes
  }
  limits
}

warn_if_robust <- function(fit) {
  if (!is.null(fit[["naive.var"]])) {
    warn(
      "robust",
      "The fit has a robust variance, but limits and tests from the likelihood take its rows to be
      independent and its weights to be counts. Use `summary()` or `confint.default()`."
    )
  }
}

# A fit that has run off to infinity or to an edge is profiled from a moderate point on the way
# there.
profile_origin <- function(fit) {
  if (fit$status != "ok" && !is.null(fit[["x"]])) {
    shrinkage <- 0.5 / max(1, abs(risk_index(fit, offset = NULL)))
    fit$coefficients[seq_len(ncol(fit$x))] <- shrinkage * slopes_of(fit)
  }
  fit
}

limit_notes <- function(status, terms) {
  reasons <- c(
    no_finite_estimate = "does not exist: the likelihood never falls far enough.",
    out_of_range = "is the boundary of the valid region, which the profile reaches first.",
    not_converged = "could not be found."
  )
  ends <- sprintf("The %s limit of `%s`", c("lower", "upper"), rep(terms, each = 2L))
  paste(ends, reasons[status])[status != "ok"]
}

# The deviance and number of coefficients as a relative risk's terms are added in turn.
sequential_steps <- function(fit) {
  if (is.null(fit[["x"]]) || estimates_alpha(fit)) {
    abort(
      "argument",
      "This model has no terms to add one at a time. Give `anova()` two nested fits."
    )
  }
  assign <- attr(fit$x, "assign")
  slopes <- slopes_of(fit)
  at_null <- replace(fit, "coefficients", list(0 * slopes))
  null <- call_unchecked(rust_deviance, as_equations(at_null))
  deviances <- vapply(
    unique(assign),
    function(last) {
      start <- replace(0 * slopes, assign > last, NA)
      if (all(is.na(start))) null$deviance else maximize_from(fit, start)$deviance
    },
    1
  )
  list(
    labels = c("NULL", attr(terms_without_strata(fit$terms), "term.labels")[unique(assign)]),
    deviances = c(null$deviance, deviances),
    sizes = c(0L, vapply(unique(assign), function(last) sum(!is.na(slopes[assign <= last])), 1L)),
    heading = "Terms added in turn"
  )
}

nested_steps <- function(fits) {
  data_of <- function(fit) {
    if (inherits(fit, class(fits[[1L]])[[1L]])) {
      codes <- first_appearance(fit$sets$codes[fit$used])
      list(
        rownames(fit$model)[fit$used],
        fit$y[fit$used],
        fit$prior.weights[fit$used],
        fit[["multiplier"]][fit$used],
        codes,
        fit$family$family,
        lapply(fit[["follow_up"]], `[`, fit$used),
        fit[["ties"]]
      )
    }
  }
  if (!all(vapply(fits, function(fit) identical(data_of(fit), data_of(fits[[1L]])), NA))) {
    abort(
      "argument",
      "The fits must be of one kind and use the same rows, strata, weights and multipliers; missing
      values may differ."
    )
  }
  describe <- function(fit) {
    paste0(deparse1(stats::formula(fit)), if (!is.null(fit[["form"]])) paste0(" (", fit$form, ")"))
  }
  list(
    labels = seq_along(fits),
    deviances = vapply(fits, stats::deviance, 1),
    sizes = vapply(fits, function(fit) sum(!is.na(fit$coefficients)), 1L),
    heading = paste0("Model ", seq_along(fits), ": ", vapply(fits, describe, ""))
  )
}

#' @rdname fit-inference
#' @export
anova.fulcrum_fit <- function(object, ..., test = NULL) {
  fits <- list(object, ...)
  options <- nzchar(names(fits) %||% "") & !vapply(fits, inherits, NA, "fulcrum_fit")
  do.call(check_method_dots, fits[options])
  fits <- unname(fits[!options])
  steps <- if (length(fits) == 1L) sequential_steps(object) else nested_steps(fits)
  largest <- if (length(fits) == 1L) object else fits[[which.max(steps$sizes)]]
  warn_if_robust(largest)
  df <- c(NA, diff(steps$sizes))
  gain <- c(NA, -diff(steps$deviances)) * sign(df)
  ratio <- replace(gain / abs(df) / largest$dispersion, df == 0L, NA)
  usual <- if (is.finite(test_df(largest))) "F" else "Chisq"
  by_f <- check_choice(if (is.character(test)) test else usual, c("Chisq", "LRT", "F"), "test") ==
    "F"
  p_value <- stats::pf(ratio, abs(df), if (by_f) test_df(largest) else Inf, lower.tail = FALSE)
  table <- data.frame(Deviance = steps$deviances, row.names = steps$labels)
  if (is.null(object[["family"]])) {
    table <- data.frame(loglik = -steps$deviances / 2, row.names = steps$labels)
  }
  if (by_f) {
    table[c("F", "Df", "Pr(>F)")] <- list(ratio, abs(df), p_value)
  } else {
    table[c("Chisq", "Df", "Pr(>Chi)")] <- list(ratio * abs(df), abs(df), p_value)
  }
  structure(
    table,
    heading = c("Likelihood ratio tests", steps$heading, ""),
    class = c("anova", "data.frame")
  )
}
