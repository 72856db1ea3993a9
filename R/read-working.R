# What the readers of clustered models share.
#
# The `likelihood` of such a model is a *working model*: generalized least squares with the fitted
# covariance held, after a glm's usual linearization. It gives one step, leverages and residuals.
# The field `clustered` describes the fitter's own model, if the core can estimate that again.

# The `covariance` of a working model with random effects. Each of the `terms` has the `groups` of
# the rows, their `columns`, and the `covariance` of its effects relative to the residual variance.
# Also gives the `order` in which the core takes the terms.
random_effects <- function(terms) {
  codes <- lapply(terms, function(term) first_appearance(as.integer(term$groups)))
  groups <- unique(unname(codes[order(vapply(codes, max, 1L))]))
  is_within <- function(inner, outer) all(outer[match(inner, inner)] == outer)
  is_nested <- all(unlist(Map(is_within, groups[-1L], groups[-length(groups)])))
  factors <- vapply(codes, function(own) Position(function(x) identical(x, own), groups), 1L)
  order <- order(factors)
  sizes <- vapply(terms[order], function(term) ncol(term$columns), 1L, USE.NAMES = FALSE)
  covariance <- list(
    type = if (is_nested) "nested" else "crossed",
    groups = unlist(groups),
    columns = unlist(lapply(terms[order], function(term) as.double(term$columns)), FALSE, FALSE),
    factors = unname(factors[order]),
    sizes = sizes,
    covariance = c(block_diagonal(lapply(terms[order], `[[`, "covariance")))
  )
  list(covariance = covariance, order = order)
}

# Only the core holds the covariance of crossed effects, so real refits are not held to this.
check_crossed_memory <- function(likelihood) {
  effects <- likelihood[["covariance"]]
  if (identical(effects[["type"]], "crossed")) {
    groups <- apply(matrix(effects$groups, length(likelihood$y)), 2L, max)
    count <- sum(effects$sizes * groups[effects$factors])
    check_memory(4 * count^2, "The covariance of the crossed effects", "Use `method = \"exact\"`")
  }
}

block_diagonal <- function(blocks) {
  owners <- rep(seq_along(blocks), vapply(blocks, nrow, 1L))
  whole <- matrix(0, length(owners), length(owners))
  whole[outer(owners, owners, `==`)] <- unlist(blocks)
  whole
}

# The `covariance` of a working model with a matrix for each of the `clusters`, numbered from 1.
covariance_blocks <- function(clusters, block) {
  check_memory(3 * sum(tabulate(clusters)^2), "The covariance of the rows", "Use smaller clusters")
  blocks <- lapply(split(seq_along(clusters), clusters), block)
  list(type = "blocks", clusters = clusters, entries = as.double(unlist(blocks, FALSE, FALSE)))
}

working_likelihood <- function(y, weights, covariance) {
  list(type = "correlated", y = as.double(y), weights = doubles(weights), covariance = covariance)
}

# The working model of a glm at the linear predictor `eta`.
linearized <- function(family, y, weights, eta, covariance) {
  mu <- family$linkinv(eta)
  slope <- family$mu.eta(eta)
  working_likelihood(eta + (y - mu) / slope, weights * slope^2 / family$variance(mu), covariance)
}

# A named matrix of variances and covariances, as a vector in the core's order. The names follow
# those of lme4's `theta`.
named_components <- function(covariance, group) {
  is_kept <- upper.tri(covariance, diag = TRUE)
  first <- colnames(covariance)[col(covariance)[is_kept]]
  second <- rownames(covariance)[row(covariance)[is_kept]]
  names <- paste(group, ifelse(first == second, first, paste(first, second, sep = ".")), sep = ".")
  stats::setNames(covariance[is_kept], names)
}

# The fields for a design `x` that includes no aliased column. `held` names arguments of the call.
design_fields <- function(x, coefficients, offset, terms, held) {
  base <- drop(unname(x) %*% coefficients) + (offset %||% 0)
  list(
    predictor = list(type = "linear", base = base, columns = list(doubles(x))),
    coefficients = coefficients,
    term_columns = function() columns_by_term(attr(x, "assign"), terms),
    held_terms = c(held_terms(terms), held),
    covariates = function() cbind(x, offset)
  )
}

# An `annotate` that gives each row the fit's own `fitted` value.
with_own_fitted <- function(fitted) {
  fitted <- as.double(fitted)
  function(columns, selection) {
    if (!is.null(columns[["fitted"]])) {
      columns$fitted <- fitted[selection$members %||% TRUE]
    }
    columns
  }
}

# A `variance` for a model that has only its own. It may be named "model" too.
own_variance_only <- function(vcov, model) {
  if (!is.null(vcov) && !identical(vcov, "model")) {
    bad_argument(
      "vcov",
      "NULL or a function of a fit, since the rows of the %s are not independent",
      model$label
    )
  }
  list(request = variance_request(model, "model"), label = "model-based variance")
}

# `...` holds further fields, and `exact` why the core cannot make refits, if it cannot.
working_model <- function(label, fields, likelihood, exact, ..., test = own_test()) {
  test$variance <- test$variance %||% own_variance_only
  own <- list(
    test = test,
    likelihood = likelihood,
    separable = function(model) NULL,
    lacks = c(
      exact = exact,
      prediction = "its predictions need real refits",
      likelihood = "its rows are correlated, so its likelihood is not a sum over them"
    )
  )
  more <- list(...)
  model <- new_model(label, c(fields, own[!names(own) %in% names(more)], more))
  if (!is.null(exact)) {
    model$clustered <- NULL
    model$confirm_clustered <- equation_fields$confirm_clustered
  }
  model
}

# The `separable` of a model whose rows would be these, were they independent.
as_independent <- function(family, y, weights) {
  function(model) {
    model[c("clustered", "metric", "working_errors")] <- list(NULL)
    model$test[c("variance", "robust")] <- list(NULL)
    model$likelihood <- glm_likelihood(family, y, weights, model$predictor$base)
    model
  }
}

# The core's name for a family, or NULL if it has none.
builtin_family <- function(family, y, weights, eta) {
  likelihood <- glm_likelihood(family, y, weights, eta)
  if (is.null(likelihood[["evaluate"]])) likelihood[names(likelihood) != "type"]
}

# The core's version of a `clustered` model: its `criteria` at the fit and at the solution, and its
# standard `errors` at the fit.
reproduced <- function(model) {
  found <- call_unchecked(rust_reproduce, model, progress = FALSE)
  if (found$maximum %in% c("not_converged", "out_of_range")) {
    refuse_subclass(model$class, "its estimate cannot be reproduced")
  }
  restricted <- isTRUE(model$clustered[["restricted"]])
  list(
    criteria = found$criteria + if (restricted) 2 * found$log_root else 0,
    errors = root_or_na(diag(matrix(found$covariance, sqrt(length(found$covariance))))),
    components = found$components,
    is_separated = length(found$diverging) > 0L
  )
}

# A `confirm_clustered` for a fit whose criterion is one of those `stated`, to within `allowed`.
confirm_criterion <- function(stated, allowed) {
  force(stated)
  force(allowed)
  function(model) {
    criteria <- reproduced(model)$criteria
    if (!isTRUE(min(abs(criteria[[1L]] - stated)) <= allowed)) {
      refuse_subclass(model$class, "its likelihood cannot be reproduced")
    }
    gain <- criteria[[1L]] - criteria[[2L]]
    if (isTRUE(gain < -1e-4 || (gain > 1e-4 && !model$trusted))) {
      refuse_subclass(model$class, "its estimate does not maximize the usual likelihood")
    }
    stopped_short <- isTRUE(gain > 0.02)
    if (stopped_short) {
      warn(
        "not_converged",
        "`fit` stopped short of its optimum, where minus twice the log-likelihood is lower by %s.
        Exact changes are measured from there. Refit it with another optimizer, or for `glmer()` a
        smaller `tolPwrss`.",
        signif(gain, 2L)
      )
    }
    stopped_short
  }
}
