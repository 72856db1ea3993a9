# What the readers of cumulative link models share.

latent_distributions <- c(
  logistic = "logistic",
  logit = "logistic",
  probit = "normal",
  cloglog = "minimum",
  loglog = "maximum",
  cauchit = "cauchy"
)

# The design has a row for each threshold of each observation, so its size grows with their square.
most_thresholds <- 100L

# The fit as a regression with an intercept of 0, so that its design has a constant column.
with_slopes_alone <- function(fit, slopes, intercept = "(Intercept)") {
  if (attr(fit$terms, "intercept") == 0L) {
    refuse_subclass(class(fit)[[1L]], "its formula has no intercept")
  }
  fit$coefficients <- c(stats::setNames(0, intercept), slopes)
  fit
}

check_categories <- function(fit, counts, categories) {
  if (length(categories) > most_thresholds + 1L) {
    refuse_subclass(class(fit)[[1L]], fill("it has over %s thresholds", most_thresholds))
  }
  empty <- categories[colSums(counts) == 0]
  if (length(empty) > 0L) {
    abort(
      "singular",
      "No one is in the category %s, so the thresholds of `fit` are arbitrary. Drop it with
      `droplevels()`, and refit the model.",
      listing(empty)
    )
  }
}

# `shape` has the response `y`, its `categories` and `weights`, the `link`, and the `end` of the
# fitter's latent scale; which coefficients are `thresholds`; and the `signs` of those and of the
# slopes in each cut.
ordinal_model <- function(fit, source, linear, coefficients, shape, ...) {
  blame <- blame_data(source, linear)
  counts <- indicator_counts(shape$y, shape$categories, shape$weights) %||%
    (blame %||% inconsistent_fit)("its response has other categories")
  check_categories(fit, counts, shape$categories)
  k <- ncol(counts) - 1L
  uses <- rep(1L, length(coefficients))
  uses[-shape$thresholds] <- kept_positions(linear$fields$coefficients)[-1L]
  loadings <- matrix(shape$signs[[2L]], k, length(coefficients))
  loadings[, shape$thresholds] <- shape$signs[[1L]] * diag(k)
  offset <- linear$fields$offset()
  stack <- list(
    uses = uses,
    loadings = loadings,
    offset = if (!is.null(offset)) outer(rep(-1, k), offset),
    intercepts = shape$thresholds
  )
  distribution <- latent_distributions[[shape$link]]
  # Only Cauchy's tails have any mass so far out.
  end <- if (distribution == "cauchy") shape$end else Inf
  stacked_model(
    fill("ordinal model with %s link", sub("logistic", "logit", shape$link, fixed = TRUE)),
    linear,
    stack,
    coefficients,
    likelihood = count_likelihood("ordinal", counts, distribution = distribution, end = end),
    responses = if (k > 1L) names(coefficients)[shape$thresholds],
    ratio = if (distribution == "logistic") "odds ratio",
    stops_early = TRUE,
    residual_df = k * sum(rowSums(counts) > 0) - sum(!is.na(coefficients)),
    blame = blame,
    ...
  )
}

# The source of a fit whose response and weights are only in its frame, or else in its data.
ordinal_source <- function(fit, data, rows, n) {
  needed <- c(variable_names(fit$terms)[[1L]], if (!is.null(fit$call[["weights"]])) "(weights)")
  rows <- row_names_of(fit[["model"]], rows)
  new_source(fit, data, fit$terms, rows, n = n, needed = if (is.null(fit[["model"]])) needed)
}
