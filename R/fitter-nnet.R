# Fits from `nnet::multinom()`. They keep no design and no linear predictors, so the design is
# confirmed against the fitted probabilities.

multinom_traits <- function(fit) {
  new_traits(
    # It has standard errors but no tests, and without its Hessian those take long.
    tables = function(fit) {
      if (!is.null(fit[["Hessian"]])) list(cbind(se = sqrt(diag(stats::vcov(fit)))))
    },
    df = function(fit) Inf,
    error_tolerance = 0.05
  )
}

check_multinom <- function(fit) {
  require_package(fit, "nnet")
  require_fields(fit, c("terms", "wts", "fitted.values", "residuals", "weights", "deviance"))
  reason <- if (any(fit[["decay"]] != 0)) {
    "it is penalized, by `decay`"
  } else if (isTRUE(fit[["censored"]])) {
    "its response is censored"
  } else if (!is.null(fit$call[["summ"]]) && !identical(fit$call[["summ"]], 0)) {
    "its rows were merged, by `summ`"
  }
  if (!is.null(reason)) {
    refuse_subclass("multinom", reason)
  }
}

# A matrix with a column for each category. Two levels are stored as the second alone.
with_first_category <- function(shares) {
  if (ncol(shares) == 1L) cbind(1 - shares, shares) else shares
}

multinom_shares <- function(fit) {
  shares <- with_first_category(unname(fit$fitted.values + fit$residuals))
  # Whether a count is exactly 0 decides if it can be separated.
  shares[shares < 1e-14] <- 0
  shares / rowSums(shares)
}

# The offsets of the log odds, with a column for each row.
multinom_offset <- function(offset, n) {
  if (!is.null(offset)) {
    offset <- matrix(offset, n)
    t(if (ncol(offset) > 1L) offset[, -1L, drop = FALSE] - offset[, 1L] else offset)
  }
}

# How many rows do not have the fit's probabilities. nnet rounds those of two levels near 0 and 1.
count_wrong_chances <- function(fit, x, slopes, offset) {
  eta <- cbind(0, t(tcrossprod(slopes, x) + (multinom_offset(offset, nrow(x)) %||% 0)))
  odds <- exp(eta - eta[cbind(seq_len(nrow(x)), max.col(eta, "first"))])
  gaps <- rowSums(abs(odds / rowSums(odds) - with_first_category(fit$fitted.values)))
  sum(is.na(gaps) | gaps > 1e-6)
}

# nnet keeps every column. One of zeros, as of an unused level, has coefficients that stay at 0.
multinom_slopes <- function(fit) {
  slopes <- rbind(stats::coef(fit))
  unused <- colSums(slopes != 0) == 0L
  if (fit$rank == sum(!unused)) {
    slopes[, unused] <- NA
  } else if (fit$rank < ncol(slopes)) {
    abort(
      "singular",
      "The columns of the design of `fit` are collinear, so its coefficients are arbitrary. Drop the
      redundant terms or the unused levels, and refit the model."
    )
  }
  slopes
}

read_multinom <- function(fit, data) {
  slopes <- multinom_slopes(fit)
  shares <- multinom_shares(fit)
  counts <- shares * as.vector(fit$weights)
  colnames(counts) <- if (length(fit[["lev"]]) > 0L) fit$lev else colnames(fit$fitted.values)
  n <- nrow(counts)
  k <- nrow(slopes)
  fit$coefficients <- stats::setNames(slopes[1L, ], colnames(slopes))
  used <- slopes[, !is.na(fit$coefficients), drop = FALSE]
  count_wrong <- function(design, offset) {
    count_wrong_chances(fit, design_matrix(design, seq_len(n)), used, offset)
  }
  response <- variable_names(fit$terms)[[1L]]
  hints <- function(frame) {
    y <- frame[[response]]
    if (NCOL(y) == 1L) list(list(match(y, fit$lev), max.col(shares, "first")))
  }
  rows <- row_names_of(fit[["model"]], rownames(fit$fitted.values))
  source <- new_source(fit, data, fit$terms, rows, n = n, hints = hints)
  linear <- read_linear(fit, source, new_layout(fit, NULL, count_wrong = count_wrong))
  names <- colnames(slopes)
  if (is.matrix(stats::coef(fit))) {
    names <- paste(rep(rownames(slopes), each = ncol(slopes)), names, sep = ":")
  }
  stack <- list(
    uses = rep(kept_positions(fit$coefficients), k),
    loadings = diag(k)[, rep(seq_len(k), each = ncol(slopes)), drop = FALSE],
    offset = multinom_offset(linear$fields$offset(), n),
    columns = stats::setNames(seq_len(ncol(slopes)), colnames(slopes))
  )
  stacked_model(
    "multinomial logistic model",
    linear,
    stack,
    stats::setNames(c(t(slopes)), names),
    likelihood = count_likelihood("multinomial", counts),
    responses = if (k > 1L) rownames(slopes),
    ratio = "odds ratio",
    stops_early = TRUE,
    converged = !isTRUE(fit[["convergence"]] > 0),
    residual_df = k * sum(rowSums(counts) > 0) - length(used)
  )
}
