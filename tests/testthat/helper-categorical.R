# References for models with several predictors a row, written from their definitions.

# `chances(beta)` and `counts` have a row for each row of data, and a column for each category.
categorical_reference <- function(estimate, chances, counts) {
  rows <- c(row(counts))
  at <- function(beta, keep) {
    jacobian <- complex_jacobian(function(b) c(chances(b)))(beta)
    list(p = c(chances(beta)), jacobian = jacobian, keep = keep[rows])
  }
  sizes <- rowSums(counts)[rows]
  total <- function(cells) function(beta, keep) sum(cells(c(chances(beta)))[keep[rows] & sizes > 0])
  reference <- list(
    estimate = estimate,
    n = nrow(counts),
    dispersion = 1,
    score = function(beta, keep) {
      cells <- at(beta, keep)
      drop(crossprod(cells$jacobian, cells$keep * c(counts) / cells$p))
    },
    expected = function(beta, keep) {
      cells <- at(beta, keep)
      crossprod(cells$jacobian, cells$keep * sizes / cells$p * cells$jacobian)
    },
    deviance = total(function(p) 2 * ifelse(counts > 0, counts * log(counts / (sizes * p)), 0)),
    chisq = total(function(p) (counts - sizes * p)^2 / (sizes * p))
  )
  reference$estimate <- real_refit(reference, rep(TRUE, nrow(counts)))
  reference
}

counts_of <- function(y, weights = 1) outer(y, levels(y), `==`) * weights

multinom_reference <- function(fit, x, counts, offset = 0) {
  chances <- function(beta) {
    odds <- exp(cbind(0, x %*% matrix(beta, ncol(x))) + offset)
    odds / rowSums(odds)
  }
  categorical_reference(coefficients_of(fit), chances, counts)
}

# Distribution functions that take a small imaginary part, for `complex_jacobian()`.
latent_cdfs <- list(
  logit = function(z) 1 / (1 + exp(-z)),
  probit = function(z) {
    stats::pnorm(Re(z)) + if (is.complex(z)) 1i * Im(z) * stats::dnorm(Re(z)) else 0
  },
  cloglog = function(z) 1 - exp(-exp(z)),
  loglog = function(z) exp(-exp(-z)),
  cauchit = function(z) 0.5 + atan(z) / pi
)

# The thresholds come first in `estimate`. The latent scale ends at `end`.
ordinal_reference <- function(estimate, x, counts, link = "logit", offset = 0, end = Inf) {
  thresholds <- seq_len(ncol(counts) - 1L)
  cdf <- latent_cdfs[[link]]
  ends <- if (is.finite(end)) cdf(c(-end, end)) else 0:1
  chances <- function(beta) {
    below <- cdf(outer(-drop(x %*% beta[-thresholds]) - offset, beta[thresholds], `+`))
    cbind(below, ends[[2L]]) - cbind(ends[[1L]], below)
  }
  categorical_reference(estimate, chances, counts)
}

graded_study <- function(n = 80L, seed = 1L, cuts = c(-1, 0.2, 1.4)) {
  withr::local_seed(seed)
  study <- data.frame(
    x = stats::rnorm(n),
    arm = factor(sample(c("a", "b"), n, TRUE)),
    site = sample(5L, n, TRUE),
    o = stats::rnorm(n, 0, 0.3),
    w = sample(3L, n, TRUE)
  )
  latent <- 0.7 * study$x + 0.5 * (study$arm == "b") + stats::rlogis(n)
  study$y <- factor(findInterval(latent, cuts) + 1L)
  study
}

tight_multinom <- function(...) {
  call <- match.call(nnet::multinom)
  call[[1L]] <- quote(nnet::multinom)
  call[c("trace", "reltol", "maxit")] <- list(FALSE, 1e-16, 2000L)
  eval(call, parent.frame())
}

# Every coefficient of a fit and its standard error, under the names that `vcov()` gives.
estimates_of <- function(fit) {
  errors <- sqrt(diag(suppressMessages(stats::vcov(fit))))
  all <- c(coefficients_of(fit), if (inherits(fit, "polr")) fit$zeta)
  if (inherits(fit, "survreg")) {
    all <- c(all, log(fit$scale))[seq_along(errors)]
  }
  cbind(estimate = stats::setNames(all, names(errors)), std_error = errors)
}

# `leave_out()` agrees with `fitter` on the data without each of some `units`, in the `terms`.
expect_like_refits <- function(fit, fitter, data, units, terms = NULL, tolerance = 1e-4) {
  terms <- terms %||% rownames(estimates_of(fit))
  found <- leave_out(
    fit,
    terms,
    sets = lapply(units, function(rows) rownames(data)[rows]),
    route = "core"
  )
  wanted <- do.call(
    rbind,
    lapply(units, function(rows) {
      estimates_of(fitter(data[-rows, ]))[terms, , drop = FALSE]
    })
  )
  gaps <- (cbind(found$estimate, found$std_error) - wanted) / wanted[, "std_error"]
  testthat::expect_lte(max(abs(gaps)), tolerance)
}
