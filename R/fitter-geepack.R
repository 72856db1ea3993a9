# `geepack::geeglm()`.

geeglm_traits <- function(fit) {
  new_traits(
    tables = summary_tables,
    df = function(fit) Inf,
    is_robust = function(fit) TRUE,
    cutters = gee_cutters,
    clusters = function(fit, recipe, positions) {
      list(id = rep(seq_along(fit$geese$clusz), fit$geese$clusz))
    }
  )
}

# The clusters of a GEE are the runs of equal `id`, of these `sizes`. A refit gets the number of
# each run, so that two runs do not join when the one between them goes.
run_cutter <- function(sizes, positions, recipe) {
  runs <- replace(integer(recipe$size), positions, rep(seq_along(sizes), sizes))
  function(rows) runs[rows]
}

# `zcor` has a line for each pair of rows in a cluster.
gee_cutters <- function(fit, recipe) {
  positions <- fitted_rows(recipe, fit)
  sizes <- fit$geese$clusz
  cutters <- list(id = run_cutter(sizes, positions, recipe))
  design <- evaluate_variable(recipe$call[["zcor"]], NULL, recipe$home)
  if (is.numeric(design) && NROW(design) == sum(choose(sizes, 2L))) {
    clusters <- split(positions, rep(seq_along(sizes), sizes))[sizes > 1L]
    pairs <- do.call(cbind, lapply(clusters, utils::combn, 2L))
    cutters$zcor <- function(rows) {
      cut_rows(design, pairs[1L, ] %in% rows & pairs[2L, ] %in% rows, NROW(design))
    }
  }
  cutters
}

# The times of the rows as geepack codes them, or NULL if it takes each cluster's rows in order.
# Unless they are a factor, it has `ranked` them among those that it sees.
gee_waves <- function(fit, locate) {
  expression <- fit$call[["waves"]]
  waves <- if (!is.null(expression)) argument_values(expression, "waves", locate())
  if (!is.null(waves)) list(waves = as.integer(as.factor(waves)), ranked = !is.factor(waves))
}

# For each pair of rows in a cluster, in geepack's order, their working correlation.
pair_correlations <- function(fit, waves, locate) {
  geese <- fit$geese
  design <- evaluate_variable(fit$call[["zcor"]], NULL, environment(fit$terms))
  if (inherits(design, "error")) {
    data_missing(locate(), reason_of(design))
  }
  design <- design %||% geepack::genZcor(geese$clusz, waves, 4L)
  drop(as.matrix(design) %*% geese$alpha)
}

# The working correlation, as the `covariance` of a working model.
gee_covariance <- function(fit, clusters, waves, locate) {
  alpha <- unname(c(fit$geese$alpha, 0))[[1L]]
  sizes <- fit$geese$clusz
  waves <- waves %||% sequence(sizes)
  if (fit$corstr == "ar1") {
    return(covariance_blocks(clusters, function(rows) {
      alpha^abs(outer(waves[rows], waves[rows], `-`))
    }))
  }
  if (fit$corstr %in% c("independence", "exchangeable")) {
    return(list(
      type = "nested",
      groups = clusters,
      factors = 1L,
      sizes = 1L,
      covariance = alpha / (1 - alpha)
    ))
  }
  correlations <- pair_correlations(fit, waves, locate)
  before <- cumsum(choose(sizes, 2L)) - choose(sizes, 2L)
  covariance_blocks(clusters, function(rows) {
    lower <- diag(0.5, length(rows))
    pairs <- seq_len(choose(length(rows), 2L))
    lower[lower.tri(lower)] <- correlations[before[[clusters[[rows[[1L]]]]]] + pairs]
    lower + t(lower)
  })
}

# An exchangeable correlation is that of a random intercept in the scaled rows, and needs no matrix.
gee_likelihood <- function(fit, y, weights, covariance) {
  likelihood <- linearized(fit$family, y, weights, c(fit$linear.predictors), covariance)
  if (covariance$type == "nested") {
    likelihood$weights <- likelihood$weights * (1 + covariance$covariance)
    likelihood$covariance$columns <- ifelse(weights > 0, 1 / sqrt(likelihood$weights), 0)
  }
  likelihood
}

# Why the core cannot estimate the fit again, or NULL.
gee_refusal <- function(fit, known) {
  if (!fit$corstr %in% c("independence", "exchangeable", "ar1") || !is.null(fit$call[["zcor"]])) {
    "its working correlation is not independent, exchangeable or AR(1)"
  } else if (isTRUE(fit$geese$model$scale.fix)) {
    "its scale is fixed at a value that depends on the data"
  } else if (is.null(known)) {
    "its family or its link is not a usual one"
  }
}

gee_variance <- function(fit) {
  is_sandwich <- identical(fit$std.err, "san.se")
  function(vcov, model) {
    variance <- own_variance_only(vcov, model)
    if (is.null(vcov) && !is_sandwich) {
      refuse_subclass(model$class, "its variance is a jackknife")
    }
    variance$settings <- list(robust = is.null(vcov))
    variance$label <- if (is.null(vcov)) "its own robust variance" else variance$label
    variance
  }
}

confirm_gee <- function(fit) {
  errors <- sqrt(diag(fit$geese$vbeta))
  alpha <- unname(fit$geese$alpha)
  function(model) {
    found <- reproduced(model)
    if (!found$is_separated && !isTRUE(all(abs(found$errors / errors - 1) < 1e-5))) {
      refuse_subclass(model$class, "its robust variance cannot be reproduced")
    }
    if (
      model$converged && any(abs(found$components[seq_along(alpha)] - alpha) > 0.02, na.rm = TRUE)
    ) {
      refuse_subclass(model$class, "its working correlation cannot be reproduced")
    }
    FALSE
  }
}

# geepack starts a new cluster wherever `as.numeric(id)` changes.
cluster_note <- function(fit) {
  counts <- c(length(fit$geese$clusz), length(unique(fit$id)))
  if (counts[[1L]] < counts[[2L]]) {
    note("unread_id")
  } else if (counts[[1L]] > counts[[2L]]) {
    note("runs_of_id", counts[[1L]], counts[[2L]])
  }
}

gee_components <- function(fit) {
  c(fit$geese$alpha, dispersion = fit$geese$gamma[[1L]])
}

read_geeglm <- function(fit, data) {
  require_package(fit, "geepack")
  require_fields(fit, c("geese", "terms", "family", "y", "id"))
  geese <- fit$geese
  y <- doubles(fit$y)
  weights <- doubles(geese$weights)
  if (min(weights) == 0 && fit$corstr != "independence") {
    refuse_subclass("geeglm", "a row of weight 0 still changes the working correlation")
  }
  held <- held_arguments(fit$call)
  fields <- design_fields(geese$X, fit$coefficients, doubles(fit$offset), fit$terms, held)
  rows <- describe_rows(response_source(fit, data, y, weights))
  fields$term_columns <- function() term_columns(fit, design_terms(fit$terms), function() fit$model)
  clusters <- rep(seq_along(geese$clusz), geese$clusz)
  waves <- if (!fit$corstr %in% c("independence", "exchangeable")) gee_waves(fit, rows$locate)
  known <- builtin_family(fit$family, y, weights, fields$predictor$base)
  covariance <- stats::vcov(fit)
  dispersion <- geese$gamma[[1L]]
  named <- all.vars(fit$call[["id"]])
  working_model(
    fill("%s GEE with %s link (%s)", fit$family$family, fit$family$link, fit$corstr),
    c(fields, rows),
    gee_likelihood(fit, y, weights, gee_covariance(fit, clusters, waves$waves, rows$locate)),
    gee_refusal(fit, known),
    clustered = c(
      list(type = "gee", clusters = clusters, correlation = fit$corstr, robust = TRUE),
      list(alpha = unname(geese$alpha)),
      waves,
      known
    ),
    confirm_clustered = confirm_gee(fit),
    working_errors = sqrt(abs(diag(geese$vbeta.naiv)) / dispersion),
    test = own_test(
      variance = gee_variance(fit),
      robust = list(covariance = covariance),
      uses_t = FALSE
    ),
    metric = c(covariance) / dispersion,
    dispersion = dispersion,
    sets = function() {
      list(
        codes = clusters,
        labels = make.unique(as_label(identifiers(fit$id)[cumsum(geese$clusz)]))
      )
    },
    set_name = if (length(named) == 1L) named,
    components = gee_components,
    annotate = with_own_fitted(fit$fitted.values),
    separable = as_independent(fit$family, y, weights),
    converged = isTRUE(geese$error == 0),
    ratio = ratio_name(known),
    notes = cluster_note(fit)
  )
}
