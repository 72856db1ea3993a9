# What can be asked of any fit: its coefficients, their covariance, and the test that it reports.

# A method of the generic in stats, or for an S4 fit of that in stats4.
ask <- function(generic, fit) {
  attempt(getExportedValue("stats", generic)(fit), function(error) {
    if (isS4(fit)) getExportedValue("stats4", generic)(fit) else stop(error)
  })
}

residuals_of <- function(fit) attempt(suppressWarnings(stats::residuals(fit)))

covariance_of <- function(fit, found = ask("vcov", fit)) {
  # glmmTMB gives a block for each part of the model, unless it is asked for the whole.
  if (is.list(found) && !is.data.frame(found)) {
    found <- stats::vcov(fit, full = TRUE)
  }
  as.matrix(found)
}

# Coefficients in several columns or parts get the names that `vcov()` gives them.
flat_coefficients <- function(found, fit) {
  if (is.list(found)) {
    prefixes <- ifelse(names(found) == "cond", "", paste0(names(found), "~"))
    names <- unlist(Map(
      function(prefix, part) sprintf("%s%s", prefix, names(part)),
      prefixes,
      found
    ))
    found <- stats::setNames(unlist(found, use.names = FALSE), names)
    return(found[!startsWith(names, "disp~")])
  }
  if (!is.matrix(found)) {
    return(found)
  }
  flatten <- function(x) stats::setNames(c(x), t(outer(colnames(x), rownames(x), paste, sep = ":")))
  by_rows <- flatten(t(found))
  if (all(names(by_rows) %in% rownames(covariance_of(fit)))) by_rows else flatten(found)
}

coefficients_of <- function(fit) {
  found <- attempt(ask("coef", fit))
  # The `coef()` of a mixed model is a list, with the random effects added in.
  if (!is.numeric(found) && isNamespaceLoaded("nlme")) {
    found <- attempt(nlme::fixef(fit))
  }
  found <- flat_coefficients(found, fit)
  if (!is.numeric(found) || is.null(names(found)) || all(is.na(found))) {
    stop("it has no named coefficients")
  }
  stats::setNames(as.double(found), distinct_names(names(found)))
}

# `found`, with a row and a column for each coefficient.
aligned_covariance <- function(found, coefficients) {
  known <- names(coefficients)[!is.na(coefficients)]
  if (!is.numeric(found) || nrow(found) != ncol(found)) {
    stop("its variance is not a square matrix")
  }
  names <- make.unique(as.character(rownames(found) %||% colnames(found)))
  if (!all(known %in% names)) {
    names <- Find(
      function(names) length(names) == nrow(found),
      list(known, names(coefficients))
    ) %||%
      stop("its variance does not have a row for each coefficient")
  }
  positions <- match(names(coefficients), names)
  matrix(
    found[positions, positions],
    length(positions),
    dimnames = rep(list(names(coefficients)), 2L)
  )
}

# The table in a fit's summary that has a row for this coefficient and a test.
summary_table <- function(fit, term) {
  has_test <- function(table) {
    if (length(dim(table)) != 2L) {
      return(FALSE)
    }
    # A variable may be called `t` or `z` too, in the data or in a covariance matrix.
    rows <- grep("[^0-9]", rownames(table), value = TRUE)
    any(grepl("^[tz][ .-]?(value)?$|^Pr\\(", setdiff(colnames(table), rows))) &&
      any(endsWith(term, rows))
  }
  search <- function(part, depth) {
    if (has_test(part)) {
      part
    } else if (is.list(part) && depth > 0L) {
      Find(Negate(is.null), lapply(unclass(part), search, depth - 1L))
    }
  }
  attempt(search(summary(fit), 2L))
}

test_columns <- function(fit, coefficients) {
  colnames(summary_table(fit, names(coefficients)[!is.na(coefficients)][[1L]]))
}

t_columns <- "^t[ .-]?(value)?$|^Pr\\(>\\|t"

# Some summaries give t but no p-value, because their authors know of no degrees of freedom.
freedom_note <- function(fit, coefficients, df) {
  columns <- test_columns(fit, coefficients)
  if (any(grepl(t_columns, columns)) && !any(grepl("^Pr|^p", columns))) {
    fill(
      "`summary()` of the fit has no p-values. These take t on the residual degrees of freedom (%s),
      and may be too small.",
      format(min(df, na.rm = TRUE), big.mark = ",")
    )
  }
}

# A function of a fit and its coefficients that gives the degrees of freedom of their tests.
freedom_rule <- function(fit, coefficients) {
  columns <- test_columns(fit, coefficients)
  is_least_squares <- inherits(fit, "lm") && !inherits(fit, "glm")
  if (!(if (is.null(columns)) is_least_squares else any(grepl(t_columns, columns)))) {
    return(function(fit, coefficients) Inf)
  }
  column <- intersect(c("df", "DF"), columns)
  function(fit, coefficients) {
    if (length(column) > 0L) {
      table <- summary_table(fit, names(coefficients)[!is.na(coefficients)][[1L]])
      return(table[match(names(coefficients), rownames(table)), column[[1L]]])
    }
    stated <- attempt(stats::df.residual(fit))
    if (isTRUE(stated >= 0)) {
      stated
    } else {
      attempt(stats::nobs(fit) - sum(!is.na(coefficients))) %||% Inf
    }
  }
}

# Their `vcov()` is robust already, and there is no general way to the other.
robust_classes <- c("gee", "geeglm", "svyglm", "svycoxph", "lm_robust", "iv_robust", "fixest")

naive_covariance <- function(fit) if (is.list(fit)) fit[["naive.var"]] %||% fit[["orig.var"]]

# sandwich answers for any subclass, and assumes a model-based `vcov()`, scores that sum to 0, and
# one of them for each observation.
check_sandwich <- function(fit, class) {
  scores <- attempt(stats::na.omit(as.matrix(sandwich::estfun(fit))))
  reason <- if (inherits(fit, robust_classes) || !is.null(naive_covariance(fit))) {
    "its own variance is robust already"
  } else if (is.null(scores)) {
    "sandwich has no scores for it"
  } else if (
    length(smooth_terms(fit, character())) > 0L ||
      any(abs(colSums(scores)) > 0.02 * sqrt(colSums(scores^2)) + 1e-8)
  ) {
    "its estimate does not solve the equations that sandwich assumes"
  } else if (isTRUE(attempt(stats::nobs(fit)) > nrow(scores))) {
    "sandwich takes no account of its frequency weights"
  }
  if (!is.null(reason)) {
    bad_argument("vcov", "NULL or a function for this fit of class `%s`: %s", class, reason)
  }
}

# A function of a refit, and of which fitted rows it kept, that gives the covariance `vcov` asks
# for.
covariance_rule <- function(vcov, model) {
  if (is.function(vcov)) {
    return(function(fit, kept) covariance_of(fit, vcov(fit)))
  }
  if (is.null(vcov)) {
    return(function(fit, kept) covariance_of(fit))
  }
  if (identical(vcov, "model")) {
    if (inherits(model$refits$fit, robust_classes)) {
      bad_argument("vcov", "NULL or a function for a fit of class `%s`", model$class)
    }
    return(function(fit, kept) naive_covariance(fit) %||% covariance_of(fit))
  }
  if (!requireNamespace("sandwich", quietly = TRUE)) {
    abort("argument", "Install the package sandwich, which gives this `vcov` for real refits.")
  }
  quietly(check_sandwich(model$refits$fit, model$class))
  if (is.character(vcov)) {
    return(function(fit, kept) sandwich::vcovHC(fit, type = vcov))
  }
  codes <- list2DF(cluster_codes(model, vcov))
  function(fit, kept) sandwich::vcovCL(fit, cluster = codes[kept, , drop = FALSE])
}

# The standard error of a function of the coefficients, by the delta method.
delta_error <- function(target, coefficients, covariance) {
  known <- which(!is.na(coefficients) & is.finite(diag(covariance)))
  if (length(known) == 0L || is.na(safe_value(target, replace(coefficients, -known, NA)))) {
    return(NA_real_)
  }
  scales <- sqrt(abs(diag(covariance)[known])) + .Machine$double.xmin
  spectrum <- eigen(covariance[known, known] / outer(scales, scales), symmetric = TRUE)
  slope <- function(k) {
    step <- 1e-5 * sqrt(abs(spectrum$values[[k]])) * scales * spectrum$vectors[, k]
    at <- function(sign) {
      safe_value(target, replace(coefficients, known, coefficients[known] + sign * step))
    }
    (at(1) - at(-1)) / 2e-5
  }
  root_or_na(sum(sign(spectrum$values) * vapply(seq_along(known), slope, 1)^2))
}

root_or_na <- function(variances) sqrt(replace(variances, which(variances < 0), NA))
