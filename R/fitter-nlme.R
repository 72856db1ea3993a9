# `nlme::lme()` and `gls()`. Neither keeps its design, so that is made again from the data.

# `nlme()` and `MASS::glmmPQL()` inherit these.
lme_traits <- function(fit) {
  new_traits(
    predict = predict_lme,
    tables = summary_tables,
    clusters = function(fit, recipe, positions) as.list(fit$groups[1L])
  )
}

gls_traits <- function(fit) {
  new_traits(tables = summary_tables, clusters = function(fit, recipe, positions) {
    stats::setNames(list(fit[["groups"]]), deparse1(nlme::getGroupsFormula(fit)[[2L]]))
  })
}

# A group that the fit has not seen gets an effect of 0. `predict()` fails on some new groups if it
# is asked for several levels at once.
predict_lme <- function(fit, data) {
  at_level <- function(level) {
    found <- attempt(stats::predict(fit, newdata = data, level = level, type = "response"))
    as.double(found %||% rep(NA, nrow(data)))
  }
  Reduce(function(outer, inner) ifelse(is.na(inner), outer, inner), lapply(0:fit$dims$Q, at_level))
}

# The fit's rows in its data, as `locate_rows()` gives them, with their `variables`.
locate_nlme <- function(fit, data, rows) {
  call <- fit$call
  call$formula <- call[["fixed"]] %||% call[["model"]]
  source <- list(terms = fit$terms, call = call, given = data, stored = fit[["data"]])
  found <- find_data(source)
  home <- environment(fit$terms)
  whole <- evaluate_variable(fit$terms[[2L]], found$data, home)
  if (inherits(whole, "error")) {
    data_missing(found, reason_of(whole))
  }
  names <- row_names_of(if (is.data.frame(found$data)) found$data) %||%
    as.character(seq_along(whole))
  positions <- match(rows, names)
  if (anyNA(positions)) {
    data_changed(found, fill("%s cannot be found", counted(sum(is.na(positions)), "row")))
  }
  formulas <- c(fit$terms, lapply(fit$modelStruct, stats::formula))
  variables <- data_at(unlist(formulas), found$data, home, positions, length(names))
  variables <- Filter(function(value) NROW(value) == length(rows), variables)
  frame <- structure(variables, class = "data.frame", row.names = rows)
  located <- list(home = home, names = names, positions = positions, frame = without_unused(frame))
  c(found, located, list(dropped = match(names(fit[["na.action"]]), names)))
}

# `marginal` and `residuals` are those of the fixed effects alone.
nlme_fields <- function(fit, located, coefficients, marginal, residuals) {
  frame <- attempt(
    stats::model.frame(with_functions(fit$terms, "splines", c("ns", "bs")), located$frame),
    function(error) {
      data_missing(located, reason_of(error))
    }
  )
  contrasts <- fit[["contrasts"]][intersect(names(fit[["contrasts"]]), names(frame))]
  x <- attempt(stats::model.matrix(fit$terms, frame, if (length(contrasts) > 0L) contrasts))
  if (!identical(nrow(x), length(marginal)) || !all(names(coefficients) %in% colnames(x))) {
    data_changed(located, "its terms have other columns")
  }
  kept <- match(names(coefficients), colnames(x))
  x <- structure(x[, kept, drop = FALSE], assign = attr(x, "assign")[kept])
  fields <- design_fields(x, coefficients, NULL, fit$terms, held_arguments(fit$call, "subset"))
  differences <- cbind(fields$predictor$base, frame[[1L]] - residuals) - marginal
  if (
    !isTRUE(all(abs(differences) <= 1e-9 * (abs(x) %*% abs(coefficients) + abs(residuals))[, 1L]))
  ) {
    data_changed(located, "its fitted values differ")
  }
  c(
    fields,
    list(
      rows = rownames(located$frame),
      na_action = fit[["na.action"]],
      locate = function() located,
      in_call_order = FALSE,
      dispersion = fit$sigma^2,
      dispersion_known = FALSE,
      residual_df = length(marginal) - length(coefficients)
    )
  )
}

nlme_weights <- function(fit) as.double(fit$sigma / attr(fit$residuals, "std"))^2

# The covariance of the scaled rows in each of the `clusters`, given the `groups` that name the
# matrices of the correlation, and the `terms` of any random effects.
nlme_blocks <- function(fit, clusters, groups, terms = list()) {
  matrices <- nlme::corMatrix(fit$modelStruct$corStruct)
  matrices <- if (is.list(matrices)) matrices else stats::setNames(list(matrices), groups[[1L]])
  owners <- match(groups, names(matrices))
  scales <- sqrt(nlme_weights(fit))
  covariance_blocks(clusters, function(rows) {
    block <- diag(length(rows))
    for (part in split(seq_along(rows), owners[rows])) {
      block[part, part] <- matrices[[owners[[rows[[part[[1L]]]]]]]]
    }
    for (term in terms) {
      z <- term$columns[rows, , drop = FALSE] * scales[rows]
      codes <- as.integer(term$groups[rows])
      block <- block + outer(codes, codes, `==`) * (z %*% term$covariance %*% t(z))
    }
    block
  })
}

# Why the core cannot estimate the covariance of the residuals again, or NULL.
residual_refusal <- function(fit) {
  variance <- fit$modelStruct$varStruct
  if (!is.null(fit$modelStruct$corStruct)) {
    "its residuals are correlated"
  } else if (!is.null(variance) && !inherits(variance, "varFixed")) {
    "it has a variance function"
  } else if (isTRUE(attr(fit$modelStruct, "fixedSigma"))) {
    "its residual variance is fixed"
  }
}

# The columns of a `pdMat` that each block of free variances and covariances takes, or NULL if it
# has some other structure.
free_blocks <- function(matrix) {
  names <- nlme::Names(matrix)
  if (inherits(matrix, "pdBlocked")) {
    parts <- lapply(unclass(matrix), free_blocks)
    if (all(lengths(parts) > 0L)) do.call(c, unname(parts))
  } else if (inherits(matrix, "pdDiag") || length(names) == 1L) {
    as.list(names)
  } else if (inherits(matrix, c("pdSymm", "pdNatural"))) {
    list(names)
  }
}

# For each block of each level, outermost first: the `level`'s name, its `names` of columns, their
# relative `covariance`, and whether that `is_free`.
lme_blocks <- function(fit) {
  of_level <- function(level) {
    matrix <- fit$modelStruct$reStruct[[level]]
    blocks <- free_blocks(matrix)
    lapply(blocks %||% list(nlme::Names(matrix)), function(names) {
      covariance <- as.matrix(matrix)[names, names, drop = FALSE]
      list(level = level, names = names, covariance = covariance, is_free = !is.null(blocks))
    })
  }
  do.call(c, lapply(names(fit$groups), of_level))
}

lme_terms <- function(fit, located) {
  structure <- fit$modelStruct$reStruct
  contrasts <- fit[["contrasts"]]
  # It warns of each contrast that is only for the fixed effects.
  z <- suppressWarnings(
    stats::model.matrix(structure, located$frame, if (length(contrasts) > 0L) contrasts)
  )
  levels <- rep(names(attr(z, "ncols")), attr(z, "ncols"))
  lapply(lme_blocks(fit), function(block) {
    own <- which(levels == block$level)[match(block$names, attr(z, "nams")[[block$level]])]
    c(block, list(groups = fit$groups[[block$level]], columns = z[, own, drop = FALSE]))
  })
}

# The parameters of the residuals' variance function and correlation, and their variance.
residual_components <- function(fit) {
  parts <- fit$modelStruct[intersect(c("corStruct", "varStruct"), names(fit$modelStruct))]
  found <- unlist(lapply(parts, stats::coef, unconstrained = FALSE))
  c(found, Residual = fit$sigma^2)
}

lme_components <- function(fit) {
  named <- function(block) named_components(block$covariance * fit$sigma^2, block$level)
  c(unlist(lapply(lme_blocks(fit), named)), residual_components(fit))
}

# The labels of the groups of a correlation structure, which may lie within the innermost level.
correlated_groups <- function(fit, located) {
  levels <- nlme::getGroupsFormula(fit$modelStruct$corStruct, asList = TRUE)
  if (length(levels) <= ncol(fit$groups)) {
    return(as.character(fit$groups[[ncol(fit$groups)]]))
  }
  formula <- nlme::getGroupsFormula(fit$modelStruct$corStruct)
  as.character(nlme::getGroups(located$frame, formula, level = length(levels)))
}

# For a fit by ML, `summary()` multiplies the variance of `vcov()` by `n / (n - p)`.
inflated_variance <- function(vcov, model) {
  variance <- own_variance_only(vcov, model)
  variance$request$inflated <- is.null(vcov)
  variance
}

read_lme <- function(fit, data) {
  require_package(fit, "nlme")
  located <- locate_nlme(fit, data, rownames(fit$fitted))
  marginal <- fit$fitted[, "fixed"]
  residuals <- fit$residuals[, "fixed"]
  fields <- nlme_fields(fit, located, fit$coefficients$fixed, marginal, residuals)
  terms <- lme_terms(fit, located)
  sets <- group_rows(fit$groups[1L])
  covariance <- if (is.null(fit$modelStruct$corStruct)) {
    random_effects(terms)$covariance
  } else {
    nlme_blocks(fit, sets$codes, correlated_groups(fit, located), terms)
  }
  restricted <- fit$method == "REML"
  is_free <- all(vapply(terms, `[[`, NA, "is_free")) &&
    !anyDuplicated(vapply(fit$groups, nlevels, 1L))
  working_model(
    fill("linear mixed model (%s)", fit$method),
    fields,
    working_likelihood(marginal + residuals, nlme_weights(fit), covariance),
    residual_refusal(fit) %||%
      if (!is_free) "the covariance of its random effects has a structure",
    clustered = list(type = "linear_mixed", restricted = restricted, inference = "containment"),
    confirm_clustered = confirm_criterion(-2 * fit$logLik, 1e-5 + 1e-9 * abs(fit$logLik)),
    working_errors = sqrt(diag(fit$varFix)) / fit$sigma,
    sets = sets,
    set_name = names(fit$groups)[[1L]],
    components = lme_components,
    annotate = with_own_fitted(fit$fitted[, ncol(fit$fitted)]),
    test = own_test(variance = if (!restricted) inflated_variance, df_name = "containment")
  )
}

read_gls <- function(fit, data) {
  require_package(fit, "nlme")
  residuals <- as.double(fit$residuals)
  located <- locate_nlme(fit, data, names(fit$residuals))
  y <- as.double(fit$fitted) + residuals
  fields <- nlme_fields(fit, located, fit$coefficients, as.double(fit$fitted), residuals)
  # Even by ML, `vcov()` has a variance on the residual degrees of freedom.
  fields$dispersion <- fit$sigma^2 * if (fit$method == "ML") length(y) / fields$residual_df else 1
  label <- "generalized least-squares model"
  weights <- nlme_weights(fit)
  errors <- sqrt(diag(fit$varBeta) / fields$dispersion)
  refusal <- residual_refusal(fit)
  if (is.null(refusal)) {
    likelihood <- least_squares_likelihood(y, weights)
    return(new_model(label, fields, likelihood = likelihood, working_errors = errors))
  }
  groups <- fit[["groups"]]
  sets <- if (!is.null(groups)) group_rows(list(groups))
  likelihood <- if (is.null(fit$modelStruct$corStruct)) {
    least_squares_likelihood(y, weights)
  } else {
    labels <- as.character(groups %||% rep(1L, length(y)))
    working_likelihood(y, weights, nlme_blocks(fit, first_appearance(labels), labels))
  }
  grouping <- if (!is.null(groups)) all.vars(nlme::getGroupsFormula(fit))
  working_model(
    label,
    fields,
    likelihood,
    refusal,
    working_errors = errors,
    sets = sets,
    set_name = if (length(grouping) == 1L) grouping,
    components = residual_components
  )
}
