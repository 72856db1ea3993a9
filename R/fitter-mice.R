# Fits from mice: a `mira`, which holds a fit for each imputation. See back-end-pooled.R.

mice_traits <- function(fit) {
  new_traits(
    tables = function(fit) list(as.data.frame(summary(mice::pool(fit)))),
    covariance = nothing
  )
}

imputed_fits <- function(fit) {
  fits <- fit[["analyses"]]
  if (!is.list(fits) || length(fits) < 2L) {
    bad_argument("fit", "the fits to at least two imputations")
  }
  fits
}

# One propensity model for each of `count` imputations. One alone serves if its data were complete.
imputed_propensities <- function(propensity, count) {
  if (!inherits(propensity, "mira")) {
    return(rep(list(propensity), count))
  }
  if (length(propensity[["analyses"]]) != count) {
    bad_argument("propensity", "fitted to the same %s as `fit`", counted(count, "imputation"))
  }
  propensity$analyses
}

# The user's `data` for one imputation.
completed_data <- function(data, imputation) {
  if (inherits(data, "mids")) {
    mice::complete(data, imputation)
  } else if (!is.null(data)) {
    bad_argument("data", "NULL or the result of `mice()`, when `fit` is of several imputations")
  }
}

# The degrees of freedom that `mice::pool()` takes complete data to have, which it reads from the
# first `fit`: those of the `full` data, and how many each fitted row `counts` for.
stated_complete_df <- function(fit, model) {
  rows <- as.double(present_rows(model))
  residual <- attempt(stats::df.residual(fit))
  if (!is.null(residual)) {
    return(list(full = residual, counts = rows))
  }
  counts <- if (inherits(fit, "coxph") && !is.null(fit[["y"]])) {
    fit$y[, ncol(fit$y)]
  } else {
    rows * length(residuals_of(fit)) / length(rows)
  }
  size <- if (inherits(fit, "coxph")) fit$nevent else sum(counts)
  list(
    full = max(size - length(model$coefficients), 1),
    counts = counts * size / max(sum(counts), 1)
  )
}

# Those of the `full` data. `without(df, selection)` gives them for the `full` fit and the `lines`,
# from those of the first imputation's tests, whose back end has been through `prepare()`.
complete_df <- function(fit, model) {
  stated <- stated_complete_df(fit, model)
  is_residual <- function(df) isTRUE(all(df == stated$full))
  list(
    full = stated$full,
    prepare = function(back_end) {
      # For a t test the core counts them itself, and allows for coefficients that are lost.
      if (
        inherits(back_end, "core") && is.null(model$clustered) && is_residual(model$residual_df)
      ) {
        back_end$model$test$uses_t <- TRUE
      }
      back_end
    },
    without = function(df, selection) {
      gone <- if (is.null(selection$members)) {
        stated$counts
      } else {
        vapply(unit_members(selection), function(rows) sum(stated$counts[rows]), 1)
      }
      counted <- rep(pmax(stated$full - gone, 1), each = length(df$lines) / max(length(gone), 1L))
      list(full = stated$full, lines = if (is_residual(df$full)) df$lines else counted)
    }
  )
}
