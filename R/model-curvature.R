#' How curved is the model at its estimate?
#'
#' Can the usual linear approximations be trusted for this model? Standard errors, Wald intervals
#' and one-step diagnostics all replace the model by its tangent plane. `model_curvature()` measures
#' how the model bends away from that plane at the estimate, and `print()` says in words what the
#' measures show.
#'
#' Large curvature is a sure warning, but small curvature is no guarantee. The matrix `B`, defined
#' below, ignores how the information changes away from the estimate, and none of the measures
#' depends on how far a deletion moves the estimate. For Finney's logistic fit `B` is 0, yet one
#' step gives rows 4 and 18 together an influence of 2.4, when the exact influence is 18.9. Check a
#' deletion with `method = "exact"`, and an interval with `confint()`.
#'
#' @section The measures:
#' `B` is the effective residual curvature matrix: if the expected information is `R'R`, the
#' observed information is `R' (I - B) R`. For a canonical link `B` is 0. Each axis of the
#' likelihood confidence region is `1 / sqrt(1 - eigenvalue)` times as long as the tangent plane
#' implies. An eigenvalue of 1 or more means that the fit is not at a maximum, and gives a warning.
#'
#' Least-squares fits also get Bates and Watts's relative curvatures. Intrinsic curvature belongs to
#' the model, whereas parameter-effects curvature can be removed by another parametrization.
#' `print()` calls a curvature small if its root mean square is under 0.3 times `critical`, and
#' calls `B` small if every axis ratio is within 10% of 1. `MASS::rms.curv()` prints the root mean
#' squares divided by `critical`.
#'
#' @inheritParams obs_influence
#' @inherit jacobian_leverage references
#' @param level The level of the confidence region behind `critical`.
#' @param x A result.
#' @param digits Significant digits to print.
#' @return A list with `B`, its `eigenvalues`, largest first, and the `axis_ratios`. For least
#'   squares it also has `intrinsic` and `parameter_effects`, each `c(rms, max)`; `critical`, which
#'   is `1 / sqrt(F)`; and `intrinsic_array` and `parameter_effects_array`, whose `[, , k]` is a
#'   face. `glance()` gives the summaries in one row.
#' @examples
#' treated <- Puromycin[Puromycin$state == "treated", ]
#' fit <- nls(rate ~ Vm * conc / (K + conc), treated, start = c(Vm = 200, K = 0.05))
#' model_curvature(fit)
#' @export
model_curvature <- function(fit, ..., level = 0.95, dispersion = NULL, data = NULL) {
  check_no_dots(...)
  level <- check_share(level, "level")
  model <- read_likelihood(fit, data)
  p <- sum(model$free)
  capabilities <- describe_model(model)$capabilities
  if ("least_squares" %in% capabilities) {
    check_memory(
      if ("linear_score" %in% capabilities) p^3 else 10 * (p * (p + 3))^2,
      "The curvature arrays",
      "Fit a smaller model"
    )
  }
  # A perfect fit has relative curvatures of 0, which is the truth.
  scale <- if (is.null(dispersion)) model$dispersion else resolve_dispersion(model, dispersion)
  # The intrinsic faces are defined only up to a rotation, which rounding chooses. With R's own
  # derivatives they stay as they were released.
  if (identical(model$predictor[["type"]], "formula") && !is.null(model$rebuild)) {
    model$predictor <- model$rebuild(rep(TRUE, length(model$rows)))
  }
  result <- call_core(rust_curvature, model, list(dispersion = scale))
  curvature <- list(
    B = matrix(result$B, p),
    eigenvalues = result$eigenvalues,
    axis_ratios = result$axis_ratios
  )
  if (!isTRUE(result$eigenvalues[[1L]] < 1)) {
    warn(
      "not_at_maximum",
      "`fit` is not at a maximum of its likelihood. Refit it from other starting values."
    )
  }
  if (length(result$intrinsic) > 0L) {
    for (name in c("intrinsic", "parameter_effects")) {
      faces <- result[[paste0(name, "_array")]]
      curvature[[name]] <- stats::setNames(result[[name]], c("rms", "max"))
      curvature[[paste0(name, "_array")]] <- array(faces, c(p, p, length(faces) / p^2))
    }
    df <- if (is.null(dispersion)) model$residual_df else Inf
    curvature$critical <- if (df > 0) 1 / sqrt(stats::qf(level, p, df)) else NA_real_
  }
  structure(curvature, label = model$label, class = "fulcrum_curvature")
}

curvature_verdict <- function(x) {
  if (!isTRUE(x$eigenvalues[[1L]] < 1)) {
    return("The fit is not at a maximum, so the tangent plane cannot be trusted. Refit the model.")
  }
  is_large <- function(name) isTRUE(x[[name]][["rms"]] >= 0.3 * x$critical)
  if (any(abs(x$axis_ratios - 1) > 0.1) || is_large("intrinsic")) {
    return(fill(
      "The tangent plane cannot be trusted: the model itself bends, however it is parametrized.
      Prefer exact deletion, Jacobian leverage and profile intervals."
    ))
  }
  if (is.null(x$critical) || is.na(x$critical)) {
    return(fill(
      "The observed and expected information agree at the estimate, so tangent and Jacobian
      leverages are close. Nothing more was measured: Wald intervals and one-step deletion may still
      be far out. Check them with `confint()` and `method = \"exact\"`."
    ))
  }
  paste(
    if (is_large("parameter_effects")) {
      fill(
        "The intrinsic curvature is small, but that of this parametrization is not, so Wald
        intervals for the coefficients are in doubt. Prefer profile intervals, or reparametrize."
      )
    } else {
      "Both curvatures are small at the estimate, which supports Wald intervals for this fit."
    },
    "The accuracy of one-step deletion was not measured; check it with `method = \"exact\"`."
  )
}

#' @rdname model_curvature
#' @export
print.fulcrum_curvature <- function(x, digits = 3L, ...) {
  numbers <- function(values) {
    paste(format(zapsmall(c(values, 1))[seq_along(values)], digits = digits), collapse = " ")
  }
  say("Curvature of the %s", attr(x, "label"))
  say("Eigenvalues of B: %s", numbers(x$eigenvalues))
  say("Axes of the confidence region, over the tangent plane's: %s", numbers(x$axis_ratios))
  if (!is.null(x$critical)) {
    cat("\nRelative curvatures, against a critical value of ", numbers(x$critical), ":\n", sep = "")
    print(
      rbind(intrinsic = x[["intrinsic"]], "parameter effects" = x[["parameter_effects"]]),
      digits = digits
    )
  }
  cat("\n")
  say(curvature_verdict(x))
  invisible(x)
}

#' @rdname model_curvature
#' @export
glance.fulcrum_curvature <- function(x, ...) {
  check_method_dots(...)
  parts <- unclass(x)[intersect(c("intrinsic", "parameter_effects", "critical"), names(x))]
  values <- c(
    max_eigenvalue = x$eigenvalues[[1L]],
    min_axis_ratio = min(x$axis_ratios),
    max_axis_ratio = max(x$axis_ratios),
    unlist(parts)
  )
  list2DF(stats::setNames(as.list(values), sub(".", "_", names(values), fixed = TRUE)))
}
