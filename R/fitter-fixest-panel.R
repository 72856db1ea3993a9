# `feols()`, `fepois()` and `feglm()`, in the core.

fixest_panel <- function(fit, recipe, positions) {
  if (!fit$method_type %in% c("feols", "feglm")) {
    not_in_core("it is not from `feols()`, `fepois()` or `feglm()`")
  }
  if (isTRUE(fit[["is_agg"]])) {
    not_in_core("it reports averages of its coefficients")
  }
  check_row_wise(recipe, c("l", "f", "d", "lag", "sunab", "sunab_att"))
  columns <- function(type) {
    x <- stats::model.matrix(fit, recipe$data, type, na.rm = FALSE, collin.rm = FALSE)
    cut_rows(x, if (length(positions) < recipe$size) positions else TRUE, recipe$size)
  }
  x <- columns("rhs")
  instruments <- NULL
  if (isTRUE(fit[["is_iv"]]) && fit$iv_stage == 2L) {
    is_endogenous <- paste0("fit_", colnames(x)) %in% fit$iv_endo_names_fit
    instruments <- cbind(x[, !is_endogenous, drop = FALSE], columns("iv.inst"))
    colnames(x)[is_endogenous] <- paste0("fit_", colnames(x)[is_endogenous])
  }
  y <- as.double(columns("lhs"))
  is_glm <- fit$method_type == "feglm"
  dropped <- fixest_dropping(fit, recipe)
  new_panel(
    x = x,
    instruments = instruments,
    factors = fixest_factors(fit, recipe, positions),
    y = y,
    eta = if (is_glm) fit$linear.predictors else y - fit$residuals,
    offset = fit[["offset"]],
    weights = fit[["weights"]],
    family = if (is_glm) fit$family,
    drops_singletons = dropped %in% c("perfect_fit", "singletons"),
    drops_infinite = dropped %in% c("perfect_fit", "infinite_coef"),
    residual_df = fit$nobs - fit$nparams,
    uses_t = "t value" %in% colnames(fit$coeftable),
    convention = function(vcov, clusters) fixest_convention(fit, vcov, clusters, recipe, positions)
  )
}

# The `fixef.rm` that a refit would have.
fixest_dropping <- function(fit, recipe) {
  choices <- c("perfect_fit", "singletons", "infinite_coef", "none")
  default <- formals(fixest::feols)$fixef.rm
  if (!identical(default, choices[[1L]])) {
    not_in_core("this version of fixest is older than 0.13")
  }
  given <- eval(fit$call[["fixef.rm"]], recipe$home) %||% fixest::getFixest_estimation()$fixef.rm
  match.arg(given %||% default, choices)
}

# A slope is named as in `id[[year]]`, and its factor has a negative flag if it has no intercepts.
fixest_factors <- function(fit, recipe, positions) {
  terms <- as.character(fit[["fixef_terms"]])
  factor_of <- function(levels, name, flag) {
    own <- terms[startsWith(terms, paste0(name, "[["))]
    variables <- lapply(substr(own, nchar(name) + 3L, nchar(own) - 2L), str2lang)
    slopes <- lapply(unname(fitted_values_of(variables, recipe, positions)), as.double)
    stopifnot(length(slopes) == abs(flag))
    list(levels = as.vector(levels), has_intercept = flag >= 0L, slopes = slopes)
  }
  if (!is.null(fit[["fixef_id"]])) {
    Map(factor_of, fit$fixef_id, fit$fixef_vars, fit[["slope_flag"]] %||% 0L)
  }
}

# It goes by the names alone if every cluster is one of its factors.
fixest_nesting <- function(fit, clusters) {
  names <- sub("^combine_[a-z_]*[(](.*)[)]$", "\\1", sub(":", "^", clusters, fixed = TRUE))
  names <- gsub(", ", "^", names, fixed = TRUE)
  factors <- as.character(fit[["fixef_vars"]])
  parts <- Map(c, factors, strsplit(factors, "^", fixed = TRUE))
  is_named <- vapply(parts, function(part) any(part %in% names), NA, USE.NAMES = FALSE)
  as.double(ifelse(is_named, 1, if (all(names %in% factors)) 0 else NA))
}

fixest_kind <- function(fit, type) {
  if (type == "IID" && fit$method_type == "feols") {
    "residual"
  } else if (type == "IID") {
    if (fit$family$family %in% c("poisson", "binomial")) "known" else "pearson"
  } else if (startsWith(type, "Clustered")) {
    "clusters"
  } else {
    kinds <- c("Heteroskedasticity-robust" = "HC1", HC2 = "HC2", HC3 = "HC3")
    if (type %in% names(kinds)) kinds[[type]] else not_in_core("its variance is %s", type)
  }
}

check_fixest_variance <- function(fit, kind, ssc) {
  if (is.null(ssc[["K.adj"]]) || ssc$K.exact || is.numeric(ssc$t.df)) {
    not_in_core("its corrections for small samples are not the usual ones")
  }
  is_plain <- fit$method_type == "feols" && is.null(c(fit[["weights"]], fit[["fixef_terms"]]))
  if (kind %in% c("HC2", "HC3") && !is_plain) {
    not_in_core("with weights or slopes, fixest has leverages of its own for %s", kind)
  }
}

fixest_convention <- function(fit, vcov, clusters, recipe, positions) {
  tested <- if (is.null(vcov)) summary(fit) else with_fixest_vcov(fit, vcov)
  ssc <- attr(tested$cov.scaled, "ssc")
  kind <- fixest_kind(fit, fixest_variance_type(tested))
  check_fixest_variance(fit, kind, ssc)
  clusters <- clusters %||% if (kind == "clusters") fixest_clusters(tested, recipe, positions)
  is_unnested <- ssc$K.fixef == "nonnested" && kind == "clusters"
  new_convention(
    kind,
    clusters,
    counted = if (is_unnested) {
      "unnested"
    } else if (ssc$K.fixef == "none") {
      "none"
    } else {
      "all"
    },
    nested = if (is_unnested) fixest_nesting(fit, names(clusters)),
    corrects_for_parameters = ssc$K.adj,
    cluster_factor = if (!ssc$G.adj) {
      "none"
    } else if (ssc$G.df == "min") {
      "fewest"
    } else {
      "own"
    },
    cluster_df = if (ssc$t.df == "min") "clusters" else "residual",
    is_clipped = TRUE
  )
}
