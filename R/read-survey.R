# `survey::svyglm()`: a weighted glm, whose variance comes from the design.
#
# The rows that remain after a deletion are a domain. So each stratum keeps its number of sampling
# units, and a unit that has gone has a total of 0.

# Whether the variance is a plain sum over the strata of each stage.
has_plain_variance <- function(fit) {
  design <- fit$survey.design
  inherits(design, "survey.design2") &&
    is.null(design$postStrata) &&
    !isTRUE(design$fpc$pps) &&
    is.null(fit[["df.coef"]]) &&
    !isTRUE(getOption("survey.adjust.domain.lonely"))
}

has_independent_units <- function(fit) {
  design <- fit$survey.design
  has_plain_variance(fit) && !design$has.strata && is.null(design$fpc$popsize)
}

# The positions of the fitted rows in the design, which may keep those with missing values.
design_positions <- function(design, rows) {
  if (nrow(design$cluster) == length(rows)) {
    seq_along(rows)
  } else {
    match(rows, rownames(design$variables))
  }
}

# The `codes` of the sampling units and of the strata at each stage, and the `factors` on their
# squared totals. A stratum of `n` units adds `scale * (sum(t^2) - sum(t)^2 / n)`.
design_clusterings <- function(design, positions) {
  sizes <- design$fpc$sampsize[positions, , drop = FALSE]
  populations <- design$fpc$popsize[positions, , drop = FALSE]
  is_staged <- !is.null(populations) && !isTRUE(getOption("survey.ultimate.cluster"))
  found <- list()
  units <- carried <- rep(1, length(positions))
  for (stage in seq_len(if (is_staged) ncol(sizes) else 1L)) {
    strata <- group_rows(list(units, design$strata[positions, stage]))$codes
    units <- group_rows(list(strata, design$cluster[positions, stage]))$codes
    n <- sizes[, stage]
    sampled <- if (is.null(populations)) 0 else n / populations[, stage]
    scale <- carried * (1 - sampled) * n / pmax(n - 1, 1)
    is_centred <- n > 1 | !identical(getOption("survey.lonely.psu"), "adjust")
    found$codes <- c(found$codes, list(units, strata))
    found$factors <- c(
      found$factors,
      list(scale[!duplicated(units)], (-scale * is_centred / n)[!duplicated(strata)])
    )
    found$has_lonely <- c(found$has_lonely, any(n == 1 & scale > 1e-7))
    carried <- carried * sampled
  }
  found
}

# The request for a design's variance, or NULL if the core cannot follow it from domain to domain.
design_request <- function(fit, model) {
  if (!has_plain_variance(fit)) {
    return(NULL)
  }
  found <- design_clusterings(fit$survey.design, design_positions(fit$survey.design, model$rows))
  lonely <- getOption("survey.lonely.psu", "fail")
  is_followed <- lonely %in%
    c("certainty", "remove") |
    (lonely == "adjust" & seq_along(found$has_lonely) == 1L)
  counted <- model$likelihood$weights > 0
  counts <- vapply(found$codes[1:2], function(codes) length(unique(codes[counted])), 1L)
  request <- variance_request(model, "design", found$codes, found$factors)
  ours <- core_errors(model, request)
  # `glm()` leaves the weights of its last step but one.
  is_same <- ours$separated ||
    isTRUE(all(abs(ours$chosen / robust_errors(model)[model$free] - 1) < 1e-3))
  has_same_freedom <- isTRUE(counts[[1L]] - counts[[2L]] + 1 - sum(model$free) == model$residual_df)
  if (is_same && has_same_freedom && !any(found$has_lonely & !is_followed)) request
}

design_variance <- function(fit) {
  function(vcov, model) {
    if (!is.null(vcov)) {
      bad_argument("vcov", "NULL or a function of a fit, for an estimate from a survey")
    }
    request <- design_request(fit, model) %||%
      refuse_subclass(model$class, "its design-based variance needs real refits")
    list(request = request, label = "its design-based variance")
  }
}

# The primary sampling units, or NULL if they are the rows or are not known.
sampling_units <- function(design, rows) {
  units <- design[["cluster"]][design_positions(design, rows), 1L]
  if (anyDuplicated(units)) group_rows(list(units))
}

read_svyglm <- function(fit, data) {
  require_package(fit, "survey")
  require_fields(fit, c("survey.design", "cov.unscaled", "prior.weights"))
  design <- fit$survey.design
  weighted <- unclass(fit)
  weighted$df.residual <- sum(fit$prior.weights > 0) - fit$rank
  # The fit keeps the data of its domain, which its call does not name.
  weighted$call <- fit$call[!names(fit$call) %in% c("subset", "weights")]
  weighted$deviance <- NULL
  model <- read_glm(structure(weighted, class = c("glm", "lm")), data)
  covariance <- matrix(NA_real_, length(model$free), length(model$free))
  covariance[model$free, model$free] <- fit$cov.unscaled
  has_units <- inherits(design, "survey.design2")
  model[c("label", "residual_df", "in_call_order")] <- list(
    paste("survey-weighted", model$label),
    fit$df.residual,
    FALSE
  )
  model$robust <- list(covariance = covariance)
  model$metric <- if (!anyNA(fit$cov.unscaled)) c(fit$cov.unscaled) / model$dispersion
  model$variance <- design_variance(fit)
  model$separable <- as_independent(fit$family, model$likelihood$y, model$likelihood$weights)
  model$test_estimates_dispersion <- TRUE
  model$chisq_has_reference <- FALSE
  model$sets <- if (has_units) sampling_units(design, model$rows)
  model$set_name <- if (!is.null(model$sets)) names(design$cluster)[[1L]]
  model$lacks <- c(
    likelihood = "its weights come from a survey's design, so it has no likelihood",
    jackknife = if (!has_independent_units(fit)) "its sampling units are not independent draws"
  )
  model
}
