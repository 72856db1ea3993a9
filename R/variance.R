# From `vcov` to the variance that the core computes for each refit.
#
# A variance has a `type`; for clusters, the `clusterings` of the fitted rows; and a `label`. One
# that is a `function` of a fit can be had only by real refits.

sandwich_types <- c("HC0", "HC1", "HC2", "HC3")

check_vcov <- function(vcov) {
  is_formula <- inherits(vcov, "formula") && length(vcov) == 2L
  is_name <- is.character(vcov) && length(vcov) == 1L && vcov %in% c("model", sandwich_types)
  if (!(is.null(vcov) || is.function(vcov) || is_formula || is_name)) {
    bad_argument(
      "vcov",
      "NULL, one of %s, a formula such as `~ clinic`, or a function of a fit",
      listing(c("model", sandwich_types), quote = "\"")
    )
  }
  vcov
}

describe_vcov <- function(vcov) {
  if (inherits(vcov, "formula")) {
    fill("variance clustered by `%s`", deparse1(vcov[[2L]]))
  } else if (is.function(vcov)) {
    "variance from the function `vcov`"
  } else {
    fill("%s variance", if (vcov == "model") "model-based" else vcov)
  }
}

# Each variable of a formula is one way of clustering the rows.
cluster_codes <- function(model, vcov) {
  columns <- check_grouping(model, by_formula(model, vcov, "vcov"), "vcov")
  codes <- lapply(columns, function(column) group_rows(list(column))$codes)
  if (min(vapply(codes, max, 1L)) < 2L) {
    bad_argument("vcov", "a formula for at least two clusters")
  }
  codes
}

# With several ways of clustering, the overlaps are taken away and added in turn.
crossed_clusterings <- function(codes) {
  subsets <- unlist(
    lapply(seq_along(codes), utils::combn, x = length(codes), simplify = FALSE),
    recursive = FALSE
  )
  list(
    codes = c(
      codes,
      lapply(subsets[-seq_along(codes)], function(subset) group_rows(codes[subset])$codes)
    ),
    signs = (-1)^(lengths(subsets) + 1L)
  )
}

# The fields of a request. A row of weight 0 is not there, and so is in no cluster.
variance_request <- function(model, type, codes = NULL, factors = 1) {
  weights <- model$likelihood[["weights"]]
  if (type != "model" && !is.null(weights) && min(weights) == 0) {
    codes <- lapply(codes %||% list(seq_along(weights)), function(codes) codes * (weights > 0))
  }
  list(
    variance = type,
    cluster_labels = unlist(codes, use.names = FALSE),
    cluster_factors = as.list(factors),
    dispersion = if (!uses_t_test(model)) model$dispersion,
    residual_freedom = as.double(model$residual_df),
    eliminated = if (!is.null(model$eliminated)) model$eliminated * (weights > 0)
  )
}

uses_t_test <- function(model) !model$dispersion_known || model$test_estimates_dispersion

own_variance_request <- function(model, clusters) {
  variance_request(model, "HC0", if (!is.null(clusters)) list(clusters$codes))
}

# The `request` for the core and its `label`, and any `settings` of a clustered model that it needs.
read_variance <- function(vcov, model) {
  if (!is.null(model$variance)) {
    return(model$variance(vcov, model))
  }
  if (is.null(vcov) && !is.null(model$robust)) {
    clusters <- tryCatch(model$robust$clusters(), fulcrum_error_undefined = function(error) {
      abort("undefined", "%s Choose one with `vcov`.", conditionMessage(error))
    })
    return(list(request = own_variance_request(model, clusters), label = "its own robust variance"))
  }
  vcov <- vcov %||% "model"
  request <- if (inherits(vcov, "formula")) {
    crossed <- crossed_clusterings(cluster_codes(model, vcov))
    type <- if (model$clusters_count_coefficients) "CL1" else "CL0"
    variance_request(model, type, crossed$codes, crossed$signs)
  } else {
    check_defined(model, vcov, "Use \"HC0\" or clusters")
    variance_request(model, vcov)
  }
  list(request = request, label = describe_vcov(vcov))
}

# A line of a frequency table looks like one row with a large weight.
weights_note <- function(model, vcov) {
  weights <- model$likelihood[["weights"]]
  is_by_row <- is.character(vcov) && vcov %in% sandwich_types && model$dispersion_known
  if (is_by_row && any(weights > 1) && all(weights == round(weights))) {
    fill(
      "%s takes each row as one cluster, whatever its weight. If the weights count independent
      people, give each person a row.",
      vcov
    )
  }
}

# The core's standard errors of the free coefficients of the full fit, at dispersion 1.
core_errors <- function(model, request) {
  result <- call_unchecked(rust_covariance, model, request, progress = FALSE)
  list(
    chosen = sqrt(diag(matrix(result$covariance, sum(model$free)))),
    naive = result$standard_errors,
    separated = length(result$diverging) > 0L
  )
}

# A subclass may solve the usual equations and still have a variance of its own.
check_usual_variance <- function(model, fit) {
  theirs <- if (!model$trusted && is.null(model$robust %||% model$variance)) {
    attempt(covariance_of(fit))
  }
  if (is.null(theirs) || !all(free_terms(model) %in% rownames(theirs))) {
    return(invisible())
  }
  found <- core_errors(model, variance_request(model, "model"))
  ratios <- found$naive / sqrt(diag(theirs)[free_terms(model)])
  allowed <- if (model$test_estimates_dispersion) ratios[[1L]] else 1 / sqrt(model$dispersion)
  if (!found$separated && !isTRUE(max(abs(ratios / allowed - 1)) < 2e-3)) {
    refuse_subclass(model$class, "its variance is not the usual one")
  }
}

with_variance <- function(model, variance) {
  if (!is.null(variance$settings)) {
    model$clustered[names(variance$settings)] <- variance$settings
  }
  model
}
