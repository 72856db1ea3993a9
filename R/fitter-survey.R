# Fits from survey. The core reads `svyglm()` as a weighted glm whose variance comes from the
# design, and the others are really refitted.
#
# The rows that remain after a deletion are a domain. So each stratum keeps its number of sampling
# units, and a unit that has gone has a total of 0.

survey_classes <- c("svyglm", "svycoxph", "svysurvreg", "svyolr", "svyivreg", "svynls")

survey_ratio <- function(fit) {
  if (inherits(fit, "svycoxph")) {
    "hazard ratio"
  } else if (identical(fit[["method"]], "logistic")) {
    "odds ratio"
  } else {
    family_ratio(fit)
  }
}

survey_traits <- function(fit) {
  # A domain of a calibrated design has weights of 0, and the dispersion is not used.
  usual <- "observations with zero weight not used for calculating dispersion"
  new_traits(
    # Its rows are in its design, and a calibrated design keeps those that have gone.
    by_row = nothing,
    size = nothing,
    tables = summary_tables,
    df = function(fit) fit[["df.coef"]],
    is_robust = function(fit) TRUE,
    ratio = survey_ratio,
    readings = survey_readings,
    usual_warnings = gettext(usual, domain = "R-stats"),
    clusters = function(fit, recipe, positions) {
      design <- whole_design(recipe)
      if (inherits(design, "survey.design2")) lapply(design$cluster[1L], `[`, positions)
    },
    hides_columns = inherits(fit, "svyivreg"),
    is_ordinal = inherits(fit, "svyolr"),
    fields = survey_fields
  )
}

whole_design <- function(recipe) recipe$cutters$design(seq_len(recipe$size))

survey_readings <- function(fit, call, caller) {
  require_package(fit, "survey")
  call <- match.call(function(formula, design, ...) NULL, call)
  call[[1L]] <- call("::", quote(survey), as.name(intersect(class(fit), survey_classes)[[1L]]))
  named <- call$design
  call$design <- NULL
  # A design that the fit keeps is that of its `subset`.
  stored <- fit[["survey.design"]] %||% fit[["design"]]
  if (!is.null(stored)) {
    call$subset <- NULL
  }
  if (inherits(fit, "svyglm")) {
    call <- call[c(TRUE, nzchar(names(call)[-1L]))]
    call$family <- fit$family
  }
  with_design <- function(reading) {
    design <- stored %||% attempt(eval(named, reading$home))
    reading$data <- attempt(stats::model.frame(design))
    reading$cutters$design <- function(rows) {
      kept <- seq_len(nrow(reading$data)) %in% rows
      if (all(kept)) design else do.call(subset, list(design, kept))
    }
    # With replicate weights, `svycoxph()` must make its formula itself, where its weights are.
    if (inherits(fit, "svrepcoxph")) {
      reading$cutters$formula <- function(rows) as.call(as.list(reading$formulas$formula))
    }
    if (!is.null(design)) reading
  }
  readings <- lapply(call_readings(fit, call, caller, passes_data = FALSE), with_design)
  readings <- Filter(Negate(is.null), readings)
  if (length(readings) == 0L) {
    cannot_refit(fill("its design, `%s`, is not there", deparse1(named)), "Make the design again")
  }
  readings
}

survey_fields <- function(fit, recipe, positions) {
  design <- whole_design(recipe)
  list(
    weights = attempt(as.double(stats::weights(design, "sampling"))[positions]),
    lacks = jackknife_refusal(design),
    notes = note("held", "weights")
  )
}

# Whether the variance is a plain sum over the strata of each stage.
has_plain_variance <- function(design) {
  inherits(design, "survey.design2") &&
    is.null(design$postStrata) &&
    !isTRUE(design$fpc$pps) &&
    !isTRUE(getOption("survey.adjust.domain.lonely"))
}

# Why leaving out each unit, and no more, is not the design's jackknife; or NULL.
jackknife_refusal <- function(design) {
  reason <- if (inherits(design, "svyrep.design")) {
    "its design has replicate weights. `vcov(fit)` is the variance from those"
  } else if (!has_plain_variance(design) || design$has.strata || !is.null(design$fpc$popsize)) {
    "its sampling units are not independent draws. For a jackknife that weights the remaining units
    again, make a replicate design with `survey::as.svrepdesign()`"
  }
  c(jackknife = if (!is.null(reason)) fill(reason))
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
    strata <- joint_codes(list(units, design$strata[positions, stage]))
    units <- joint_codes(list(strata, design$cluster[positions, stage]))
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
  if (!has_plain_variance(fit$survey.design) || !is.null(fit[["df.coef"]])) {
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
  model$test <- own_test(
    robust = list(covariance = covariance),
    variance = design_variance(fit),
    estimates_dispersion = TRUE,
    df_name = "design"
  )
  model$weights <- if (has_units) unname(1 / design$prob[design_positions(design, model$rows)])
  model$held_terms <- union(model$held_terms, "weights")
  model$metric <- if (!anyNA(fit$cov.unscaled)) c(fit$cov.unscaled) / model$dispersion
  model$separable <- as_independent(fit$family, model$likelihood$y, model$likelihood$weights)
  model$chisq_has_reference <- FALSE
  model$sets <- if (has_units) sampling_units(design, model$rows)
  model$set_name <- if (!is.null(model$sets)) names(design$cluster)[[1L]]
  model$lacks <- c(
    likelihood = "its weights come from a survey's design, so it has no likelihood",
    jackknife_refusal(design)
  )
  model
}
