# Whether a fit's residuals are only rounding, so that they say nothing.

# The model, marked if it is perfect or saturated. `slopes` gives the derivatives of the `fitted`
# values in the predictor.
check_perfect <- function(model, fitted, slopes = function() 1) {
  model$perfect <- model$residual_df <= 0 ||
    (is_nearly_perfect(model, fitted) && attempt(is_only_rounding(model, slopes)) %||% FALSE)
  model
}

# Nearly always the first few rows settle it.
is_nearly_perfect <- function(model, fitted) {
  y <- model$likelihood$y
  is_close <- function(rows) {
    rows <- rows[(model$likelihood$weights[rows] %||% 1) > 0]
    all(abs(y[rows] - fitted[rows]) <= 1e-6 * max(max(y), -min(y)))
  }
  isTRUE(is_close(seq_len(min(length(y), 50L))) && is_close(seq_along(y)))
}

is_only_rounding <- function(model, slopes) {
  y <- model$likelihood$y
  sizes <- abs(y)
  if (model$predictor$type == "linear") {
    columns <- model$predictor$columns
    # The error in a fitter's own predictors grows with the number of rows; that in these does not.
    products <- design_times(columns, model$coefficients, length(y))
    model$predictor$base <- products + (model$offset() %||% 0)
    # Large terms that cancel leave their rounding behind.
    terms <- design_times(columns, model$coefficients, length(y), abs)
    sizes <- sizes + abs(slopes()) * terms
  }
  state <- call_unchecked(rust_summarize, model, progress = FALSE)
  # The part of the residuals that more iterations would remove is not noise either.
  lasting <- if (state$chisq > 0) max(0, 1 - state$score_length^2 / state$chisq) else 0
  weights <- model$likelihood$weights %||% 1
  # Fifteen digits are what a text file usually keeps.
  isTRUE(lasting * sum(weights * (y - state$fitted)^2) <= (5e-15)^2 * sum(weights * sizes^2))
}
