# What is known of a fit beyond its equations: how to ask for its numbers, make its call again, and
# group its rows. The defaults serve most fitters, and `fitter-<package>.R` has each one's
# departures.

# The first of a fit's classes that is listed here decides.
traits_of <- function(fit) {
  known <- list(
    clm = clm_traits,
    coxme = coxme_traits,
    coxph = coxph_traits,
    crr = crr_traits,
    felm = felm_traits,
    fixest = fixest_traits,
    flac = logistf_traits,
    flic = logistf_traits,
    gam = gam_traits,
    gee = gee_traits,
    geeglm = geeglm_traits,
    glm = glm_traits,
    glmmTMB = glmmtmb_traits,
    gls = gls_traits,
    iv_robust = estimatr_traits,
    ivreg = ivreg_traits,
    lm_robust = estimatr_traits,
    lme = lme_traits,
    logistf = logistf_traits,
    merMod = lme4_traits,
    mira = mice_traits,
    mmrm = mmrm_traits,
    multinom = multinom_traits,
    panelmodel = plm_traits,
    polr = polr_traits,
    rma = metafor_traits,
    rms = rms_traits,
    scam = gam_traits,
    survreg = survreg_traits
  )
  known[survey_classes] <- list(survey_traits)
  class <- intersect(.class2(fit), names(known))
  if (length(class) > 0L) known[[class[[1L]]]](fit) else new_traits()
}

nothing <- function(...) NULL

# A field that is a function takes a fit, unless it says otherwise.
new_traits <- function(...) {
  numbers <- list(
    coefficients = named_coefficients,
    covariance = function(fit) ask("vcov", fit),
    # Its `frame`, `residuals` and `fitted` values, and the number of rows that it used.
    by_row = values_by_row,
    size = rows_used,
    # Whether its fitter says that it did not converge.
    has_stopped = function(fit) is.list(fit) && isFALSE(fit[["converged"]]),
    # Its glm family, and what to call the exponential of a coefficient.
    family = stats::family,
    ratio = family_ratio,
    # Of a fit and new data, on the scale of the response.
    predict = function(fit, data) stats::predict(fit, newdata = data, type = "response")
  )
  test <- list(
    # A list of the tables of tests that it reports; see test-table.R.
    tables = usual_tables,
    # Its degrees of freedom, if neither its table nor `df.residual()` has them; and, of a fit and a
    # gradient, those of a contrast.
    df = nothing,
    contrast_df = nothing,
    # How far its standard errors may be from the exact ones, if it approximates them.
    error_tolerance = NULL,
    # For a test that is not Wald's: its name; of a level, the arguments that ask for limits at that
    # level; and of a fit, terms and a value, the p-values against that value.
    test_name = NULL,
    level_arguments = nothing,
    null_p_values = NULL,
    # Whether its `vcov()` is robust already, with no general way to any other.
    is_robust = function(fit) FALSE,
    # Of a fit and `vcov`, the same fit with that variance, if the fitter has a way.
    with_vcov = NULL,
    test_notes = NULL
  )
  call <- list(
    # Of a fit, its call and the user's environment; see `call_readings()`.
    readings = call_readings,
    # Of a fit and its recipe, further `cutters`; see `new_reading()`.
    cutters = nothing,
    # The warnings of a refit that say nothing of it.
    usual_warnings = NULL,
    # The names of the functions in its formulas that only it can evaluate.
    specials = c("strata", "Surv"),
    # Of a fit and its recipe, where its rows stand in the data, in the fit's own order.
    rows = nothing,
    # Of a fit, its recipe and those positions: its clusters, and the factors whose effects it
    # absorbs. Each is a named list with a value for each fitted row.
    clusters = formula_clusters,
    absorbed = nothing,
    # Whether it has columns that its formula does not show, as absorbed effects or instruments do.
    hides_columns = FALSE,
    has_instruments = FALSE,
    # Of a fit and its recipe, its model matrix, if its formula does not give that; and of a fit,
    # the loadings of its coefficients on the columns, if they are averages of several.
    design = nothing,
    loadings = nothing,
    # Of a fit, the coefficients of each of those terms that only it can evaluate.
    term_columns = nothing,
    # The columns that it dropped for being collinear, if it may drop others too.
    collinear = nothing,
    # Whether its slopes keep their meaning when the response loses a category.
    is_ordinal = FALSE,
    # Of a fit, its recipe and its positions, further fields of its description.
    fields = nothing,
    # Of the same, `new_panel()`, if the core can absorb its effects and follow its instruments.
    panel = NULL
  )
  new_record(c(numbers, test, call), list(...))
}

# A method of the generic in stats, or for an S4 fit of that in stats4.
ask <- function(generic, fit) {
  attempt(getExportedValue("stats", generic)(fit), function(error) {
    if (isS4(fit)) getExportedValue("stats4", generic)(fit) else stop(error)
  })
}

# Coefficients in several columns get the names that `vcov()` gives them.
named_coefficients <- function(fit) {
  found <- attempt(ask("coef", fit))
  # The `coef()` of a mixed model is a list, with the random effects added in.
  if (!is.numeric(found) && isNamespaceLoaded("nlme")) {
    found <- attempt(nlme::fixef(fit))
  }
  if (!is.matrix(found)) {
    return(found)
  }
  flatten <- function(x) stats::setNames(c(x), t(outer(colnames(x), rownames(x), paste, sep = ":")))
  by_rows <- flatten(t(found))
  if (all(names(by_rows) %in% rownames(covariance_of(fit)))) by_rows else flatten(found)
}

coefficients_of <- function(fit) {
  found <- traits_of(fit)$coefficients(fit)
  if (!is.numeric(found) || is.null(names(found)) || all(is.na(found))) {
    cannot_refit("it is not a fitted model with named coefficients")
  }
  stats::setNames(as.double(found), distinct_names(names(found)))
}

covariance_of <- function(fit) as.matrix(traits_of(fit)$covariance(fit))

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
    unclass(found)[positions, positions],
    length(positions),
    dimnames = rep(list(names(coefficients)), 2L)
  )
}

root_or_na <- function(variances) sqrt(replace(variances, which(variances < 0), NA))

# NULL for a fit with no `vcov()`, which may still be given one.
errors_of <- function(fit, coefficients) {
  attempt(root_or_na(diag(aligned_covariance(covariance_of(fit), coefficients))))
}

residuals_of <- function(fit) attempt(suppressWarnings(stats::residuals(fit)))

stored_frame <- function(fit) {
  frame <- if (isS4(fit)) {
    attr(fit, "frame")
  } else if (is.list(fit)) {
    fit[["model"]] %||% fit[["frame"]]
  }
  if (is.data.frame(frame)) frame
}

values_by_row <- function(fit) {
  list(
    frame = stored_frame(fit),
    residuals = residuals_of(fit),
    fitted = attempt(suppressWarnings(stats::fitted(fit)))
  )
}

# The number of rows that a fit used, as far as it will say.
rows_used <- function(fit) {
  count <- function(residuals) if (is.numeric(residuals)) sum(stats::complete.cases(residuals))
  nrow(stored_frame(fit)) %||% count(residuals_of(fit)) %||% attempt(stats::nobs(fit))
}

# The values of some expressions on the fitted rows, by their text.
fitted_values_of <- function(expressions, recipe, positions) {
  values <- lapply(expressions, function(leaf) leaf_value(leaf, recipe)[positions])
  Filter(Negate(is.null), stats::setNames(values, vapply(expressions, deparse1, "")))
}

# The groups that each of some factors makes, such as `a` and `a:b`.
factor_groups <- function(factors, recipe, positions) {
  groups <- function(factor) {
    columns <- fitted_values_of(formula_leaves(factor), recipe, positions)
    if (length(columns) == 1L) {
      columns[[1L]]
    } else if (length(columns) > 1L) {
      do.call(paste, c(unname(lapply(columns, as_label)), sep = ":"))
    }
  }
  Filter(Negate(is.null), stats::setNames(lapply(factors, groups), vapply(factors, deparse1, "")))
}

# The clusters that the first of some `arguments` in a call gives.
argument_clusters <- function(arguments, recipe, positions) {
  given <- as.list(recipe$call)[intersect(arguments, names(recipe$call))]
  fitted_values_of(utils::head(given, 1L), recipe, positions)
}

# Where a bar is a logical "or", it stands in the name of a coefficient.
formula_clusters <- function(fit, recipe, positions) {
  if (!any(grepl(" | ", names(coefficients_of(fit)), fixed = TRUE))) {
    factor_groups(do.call(c, lapply(unname(recipe$formulas), grouping_factors)), recipe, positions)
  }
}
