# Fits from fixest. fitter-fixest-panel.R has what the core needs of them.

fixest_traits <- function(fit) {
  new_traits(
    covariance = fixest_covariance,
    # Not its response too, since a refit may use a row that the fit dropped, and drop another.
    by_row = function(fit) list(residuals = residuals_of(fit)),
    size = stats::nobs,
    has_stopped = function(fit) isFALSE(fit[["convStatus"]]),
    tables = function(fit) list(unclass(fixest::coeftable(fit))),
    df = function(fit) {
      if ("z value" %in% colnames(fit$coeftable)) Inf else fixest::degrees_freedom(fit, "t")
    },
    is_robust = function(fit) !fixest_variance_type(fit) %in% c("IID", "Standard"),
    with_vcov = with_fixest_vcov,
    readings = fixest_readings,
    specials = c("i", "sunab", "l", "f", "d"),
    rows = function(fit, recipe) fixest::obs(fit),
    clusters = fixest_clusters,
    hides_columns = TRUE,
    has_instruments = isTRUE(fit[["is_iv"]] %||% fit[["iv"]]) && !identical(fit$iv_stage, 1),
    absorbed = function(fit, recipe, positions) {
      fit[["fixef_id"]][(fit[["slope_flag"]] %||% 0) >= 0]
    },
    design = function(fit, recipe) {
      stats::model.matrix(
        fit,
        type = if (isTRUE(fit[["is_iv"]] %||% fit[["iv"]])) "iv.rhs2" else "rhs"
      )
    },
    panel = fixest_panel,
    term_columns = fixest_term_columns,
    loadings = fixest_loadings,
    collinear = function(fit) as.character(fit[["collin.var"]]),
    family = function(fit) {
      if (is.list(fit[["family"]])) fit$family else list(family = fit[["family"]])
    },
    ratio = function(fit) {
      ratios <- list(negbin = "rate ratio", poisson = "rate ratio", logit = "odds ratio")
      if (is.character(fit[["family"]])) ratios[[fit$family]] else family_ratio(fit)
    }
  )
}

# The coefficients of each `i(period)` or `i(period, treat)`, which are named as `period::3:treat`.
fixest_term_columns <- function(fit) {
  labels <- attr(stats::terms(fit$fml), "term.labels")
  names <- names(coefficients_of(fit))
  columns <- function(label) {
    given <- match.call(fixest::i, str2lang(label))
    start <- paste0(deparse1(given$factor_var), "::")
    other <- if (!is.null(given[["var"]])) sub("^i[.]", "", deparse1(given[["var"]]))
    rest <- sub("::.*", "", sub("^[^:]*:?", "", substring(names, nchar(start) + 1L)))
    which(startsWith(names, start) & rest == (other %||% ""))
  }
  is_factor <- vapply(labels, function(label) head_name(str2lang(label)) == "i", NA)
  Filter(length, sapply(labels[is_factor], columns, simplify = FALSE))
}

# Such as "Clustered (state & year)".
fixest_variance_type <- function(fit) {
  # A default from `setFixest_vcov()` is applied only when the fit is shown.
  has_default <- isNamespaceLoaded("fixest") && any(fixest::getFixest_vcov() != "iid")
  table <- (if (has_default) attempt(quietly(summary(fit))$value) %||% fit else fit)[["coeftable"]]
  attr(table, "vcov_type") %||% attr(table, "type") %||% "IID"
}

# The name of the average that each estimated coefficient goes into under this `pattern`, or NA.
average_names <- function(names, pattern) {
  group <- function(k) sub(paste0(".*", pattern, ".*"), paste0("\\", k), names, perl = TRUE)
  parts <- if (is.null(names(pattern))) {
    list(group(1L), group(2L))
  } else {
    list(names(pattern), group(1L))
  }
  joined <- sub("::$", "", do.call(paste, c(parts, sep = "::")))
  replace(joined, !grepl(pattern, names, perl = TRUE), NA)
}

# `sunab()` and `summary(agg =)` report averages of the coefficients, and the fit does not always
# keep which. This finds the `agg` that gives its names, and the `names` of `average_names()`.
fixest_averages <- function(fit) {
  if (!isTRUE(fit[["is_agg"]])) {
    return(NULL)
  }
  sunab <- fit$model_matrix_info[["sunab"]]
  patterns <- list(
    period = sunab[["agg_period"]],
    att = sunab[["agg_att"]],
    cohort = c(cohort = "::[^-].*:cohort::(.+)"),
    given = fit$summary_flags[["agg"]]
  )
  for (agg in names(Filter(is.character, patterns))) {
    names <- average_names(names(fit$coefficients), patterns[[agg]])
    reported <- names(stats::coef(fit))
    if (setequal(setdiff(reported, names(fit$coefficients)), stats::na.omit(names))) {
      # One that keeps the coefficients which it does not average was given by its pattern.
      is_whole <- all(names(fit$coefficients)[is.na(names)] %in% reported)
      return(list(agg = if (is_whole) patterns[[agg]] else agg, names = names))
    }
  }
}

# Each average weights its coefficients by their shares of the rows.
fixest_loadings <- function(fit) {
  averages <- fixest_averages(fit)
  if (!is.null(averages)) {
    own <- names(fit$coefficients)
    averaged <- stats::model.matrix(fit)[, own[!is.na(averages$names)], drop = FALSE]
    rows <- replace(
      rep(1, length(own)),
      !is.na(averages$names),
      colSums((fit[["weights"]] %||% 1) * sign(averaged))
    )
    owners <- stats::setNames(ifelse(is.na(averages$names), own, averages$names), own)
    loadings <- outer(stats::setNames(nm = names(stats::coef(fit))), owners, `==`)
    loadings <- t(t(loadings) * rows)
    loadings / rowSums(loadings)
  }
}

fixest_covariance <- function(fit) {
  covariance <- unclass(stats::vcov(fit))
  loadings <- fixest_loadings(fit)
  if (is.null(loadings)) {
    return(covariance)
  }
  loadings %*% covariance[colnames(loadings), colnames(loadings)] %*% t(loadings)
}

# `summary()` looks at the expressions of its arguments, so these are plain names.
fixest_summary <- function(fit, vcov, ssc, agg) summary(fit, vcov = vcov, ssc = ssc, agg = agg)

with_fixest_vcov <- function(fit, vcov) {
  # Its own names for the others, with its own corrections for small samples.
  own <- if (is.character(vcov)) switch(vcov, model = "iid", HC0 = , HC1 = "hetero", vcov) else vcov
  # The matrix that a function gives may carry its degrees of freedom.
  own <- if (is.function(vcov)) vcov(fit) else own
  ssc <- if (identical(vcov, "HC0")) fixest::ssc(FALSE, "none", FALSE, FALSE)
  fixest_summary(fit, own, ssc, fixest_averages(fit)$agg)
}

# A function that gives a refit the variance and the averages that `summary()` gave the fit.
fixest_finish <- function(fit) {
  flags <- fit[["summary_flags"]]
  vcov <- flags[["vcov"]]
  if (is.matrix(vcov)) {
    cannot_refit(
      "its variance was given as a matrix, which cannot be computed again",
      "Give the fit from before that, and as `vcov` a function of a fit that gives the matrix"
    )
  }
  agg <- fixest_averages(fit)$agg %||% if (isTRUE(fit[["is_sunab"]])) FALSE
  # A cluster given as a vector follows either the data or the fitted rows.
  in_data <- function(values) {
    if (length(values) == fit$nobs_origin) {
      values
    } else {
      values[match(seq_len(fit$nobs_origin), fixest::obs(fit), 1L)]
    }
  }
  function(refit, rows) {
    if (inherits(vcov, "fixest_vcov_request") && !is.null(vcov[["vcov_vars"]])) {
      vcov$vcov_vars <- lapply(vcov$vcov_vars, function(values) in_data(values)[rows])
    }
    fixest_summary(refit, vcov, flags[["ssc"]], agg)
  }
}

fixest_readings <- function(fit, call, caller) {
  require_package(fit, "fixest")
  if (isTRUE(fit[["lean"]])) {
    cannot_refit("with `lean = TRUE` it does not keep which rows it used", "Refit it without that")
  }
  # It copies an offset in its formula to the call.
  if ("offset" %in% all.names(stats::formula(fit))) {
    call$offset <- NULL
  }
  # One of several models that were fitted to parts of the data.
  splits <- intersect(c("split", "fsplit", "split.keep", "split.drop"), names(call))
  if (length(splits) > 0L) {
    call[splits] <- NULL
    call$subset <- call("c", fixest::obs(fit))
  }
  callers <- c(fit[["call_env"]], caller)
  call_readings(fit, call, callers, size = fit$nobs_origin, finish = fixest_finish(fit))
}

fixest_clusters <- function(fit, recipe, positions) {
  type <- fixest_variance_type(fit)
  given <- if (is.list(fit$summary_flags[["vcov"]])) fit$summary_flags$vcov[["vcov_vars"]]
  if (!startsWith(type, "Clustered")) {
    # Its variance may allow for serial correlation within each member of a panel.
    is_serial <- grepl("^(Newey|Driscoll)", type)
    return(if (is_serial) fitted_values_of(lapply(fit$panel.id[1L], as.name), recipe, positions))
  }
  names <- strsplit(sub("^Clustered [(](.*)[)]$", "\\1", type), " & ", fixed = TRUE)[[1L]]
  if (length(given) > 0L) {
    return(stats::setNames(lapply(given, `[`, positions), names))
  }
  # It writes a combination of variables as a call or with a caret.
  factors <- lapply(names, function(name) {
    parts <- sub("^combine_[a-z_]*[(](.*)[)]$", "\\1", name)
    if (name %in% names(recipe$data)) as.name(name) else str2lang(gsub("\\^|, ", ":", parts))
  })
  factor_groups(factors, recipe, positions)
}
