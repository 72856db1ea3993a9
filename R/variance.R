# From `vcov` to the variance that the core computes for each refit. One that is a function of a fit
# can be had only by real refits; see refit-tests.R.

sandwich_types <- c("HC0", "HC1", "HC2", "HC3")
variance_names <- c("model", sandwich_types, "CR2", "stacked")

check_vcov <- function(vcov) {
  is_formula <- inherits(vcov, "formula") && length(vcov) == 2L
  is_name <- is.character(vcov) &&
    length(vcov) == 1L &&
    vcov %in% variance_names
  if (!(is.null(vcov) || is.function(vcov) || is_formula || is_name)) {
    bad_argument(
      "vcov",
      "NULL, one of %s, a formula such as `~ clinic`, or a function of a fit",
      listing(variance_names, 7L, quote = "\"")
    )
  }
  vcov
}

variance_phrase <- function(label) sub("^(?!its)", "the ", label, perl = TRUE)

describe_vcov <- function(vcov) {
  if (inherits(vcov, "formula")) {
    fill("variance clustered by `%s`", deparse1(vcov[[2L]]))
  } else if (is.function(vcov)) {
    "variance from the function `vcov`"
  } else {
    fill("%s variance", if (vcov == "model") "model-based" else vcov)
  }
}

# Each variable of a formula is one way of clustering the rows, as in sandwich. But fixest's
# `region^year` is one way too. Returns the columns of each way.
cluster_ways <- function(model, formula, argument) {
  columns <- check_grouping(model, by_formula(model, formula, argument), argument)
  crossed <- with_colons(formula[[2L]])
  if (identical(crossed, formula[[2L]])) {
    return(lapply(columns, list))
  }
  factors <- attr(stats::terms(stats::as.formula(call("~", crossed))), "factors")
  colnames(factors) <- chartr(":", "^", colnames(factors))
  apply(factors > 0L, 2L, function(is_used) columns[is_used], simplify = FALSE)
}

cluster_codes <- function(model, vcov) {
  codes <- lapply(cluster_ways(model, vcov, "vcov"), joint_codes)
  if (min(vapply(codes, max, 1L)) < 2L) {
    bad_argument("vcov", "a formula for at least two clusters")
  }
  codes
}

# Each of `count` ways alone, then each pair, and so on.
crossed_subsets <- function(count) {
  unlist(lapply(seq_len(count), utils::combn, x = count, simplify = FALSE), recursive = FALSE)
}

# With several ways of clustering, the overlaps are taken away and added in turn.
crossed_clusterings <- function(codes) {
  subsets <- crossed_subsets(length(codes))
  list(
    codes = c(
      codes,
      lapply(subsets[-seq_along(codes)], function(subset) joint_codes(codes[subset]))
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
    dispersion = if (!estimates_dispersion(model)) model$dispersion,
    residual_df = as.double(model$residual_df),
    convention = if (!is.null(model$panel)) new_convention("residual"),
    eliminated = if (!is.null(model$eliminated)) model$eliminated * (weights > 0)
  )
}

estimates_dispersion <- function(model) !model$dispersion_known || model$test$estimates_dispersion

uses_t_test <- function(model) model$test$uses_t %||% estimates_dispersion(model)

own_variance_request <- function(model, clusters) {
  variance_request(model, "HC0", if (!is.null(clusters)) list(clusters$codes))
}

# The `request` for the core and its `label`; any `settings` of a clustered model that it needs; and
# the `clusters` that `vcov` names.
read_variance <- function(vcov, model) {
  if (!is.null(model$test$variance)) {
    return(model$test$variance(vcov, model))
  }
  if (is.null(vcov) && !is.null(model$test$robust)) {
    clusters <- tryCatch(model$test$robust$clusters(), fulcrum_error_undefined = function(error) {
      abort("undefined", "%s Choose one with `vcov`.", conditionMessage(error))
    })
    return(list(request = own_variance_request(model, clusters), label = "its own robust variance"))
  }
  vcov <- vcov %||% "model"
  clusters <- if (inherits(vcov, "formula")) cluster_codes(model, vcov)
  request <- if (!is.null(clusters)) {
    crossed <- crossed_clusterings(clusters)
    type <- if (model$test$counts_coefficients) "CL1" else "CL0"
    variance_request(model, type, crossed$codes, crossed$signs)
  } else {
    check_defined(model, vcov, "Use \"HC0\" or clusters")
    variance_request(model, vcov)
  }
  list(request = request, label = describe_vcov(vcov), clusters = clusters)
}

# A line of a frequency table looks like one row with a large weight.
weights_note <- function(model, vcov) {
  weights <- model$likelihood[["weights"]]
  is_by_row <- is.character(vcov) && vcov %in% sandwich_types && model$dispersion_known
  if (is_by_row && any(weights > 1) && all(weights == round(weights))) {
    note("rows_as_clusters", vcov)
  }
}

# The core's standard errors of the free coefficients of the full fit, at dispersion 1.
core_errors <- function(model, request) {
  collect_garbage(model)
  result <- call_unchecked(rust_covariance, model, request, progress = FALSE)
  list(
    chosen = sqrt(diag(matrix(result$covariance, sum(model$free)))),
    naive = result$standard_errors,
    separated = length(result$diverging) > 0L
  )
}

with_variance <- function(model, variance) {
  if (!is.null(variance$settings)) {
    model$clustered[names(variance$settings)] <- variance$settings
  }
  model
}
