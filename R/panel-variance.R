# The variance of a panel, as its fitter defines it. src/rust/core/src/panel/convention.rs explains
# each field. The defaults are sandwich's, for a model with a column for each effect.

# `kind` is "residual", "known" or "pearson" if it is model-based; one of `sandwich_types`;
# "clusters"; or "CR2". `clusters` has each row's cluster in each way.
new_convention <- function(kind, clusters = NULL, ...) {
  codes <- if (kind %in% c("clusters", "CR2")) {
    lapply(unname(clusters), function(values) joint_codes(list(values)))
  }
  if (kind %in% c("clusters", "CR2") && length(codes) == 0L) {
    not_in_core("its clusters cannot be found")
  }
  crossed <- if (length(codes) > 0L) crossed_clusterings(codes)
  defaults <- list(
    kind = if (kind == "HC1") "HC0" else kind,
    clusterings = Map(list, codes = crossed$codes, sign = crossed$signs),
    ways = length(codes),
    references = "factors",
    counted = "all",
    nested = NULL,
    corrects_for_parameters = !kind %in% c("HC0", "clusters"),
    cluster_factor = "own",
    cluster_df = "residual",
    is_clipped = FALSE
  )
  unclass(new_record(defaults, list(...)))
}

# That of a fitter with no variances of its own but the model-based one.
usual_convention <- function(vcov, clusters, ...) {
  kind <- if (!is.null(clusters)) "clusters" else vcov %||% "model"
  new_convention(if (kind == "model") "residual" else kind, clusters, ...)
}

check_reduced_bias <- function(model) {
  is_linear <- !is.null(model$panel) && is.null(model$panel$family)
  if (!is_linear || is.null(default_groups(model)) || length(model$variance_clusters) > 1L) {
    abort(
      "argument",
      "`vcov = \"CR2\"` needs a linear model with its own clusters in one way. Fit it by `feols()`,
      `felm()`, `lm_robust()` or `iv_robust()` with those. See `?\"panel-models\"`."
    )
  }
}

panel_variance_label <- function(fit, model, vcov) {
  ways <- if (identical(vcov, "CR2")) model$set_name else names(model$variance_clusters)
  label <- if (is.null(vcov)) own_variance_label(fit) else describe_vcov(vcov)
  if (length(ways) > 0L && (is.null(vcov) || identical(vcov, "CR2"))) {
    fill("%s (by %s)", label, paste(ways, collapse = " and "))
  } else {
    label
  }
}

# What stands for `read_variance()`, given the fitter's function for a `convention`.
panel_variance <- function(fit, convention) {
  function(vcov, model) {
    clusters <- if (inherits(vcov, "formula")) cluster_codes(model, vcov)
    # CR2 has one definition, whatever the fitter.
    found <- if (identical(vcov, "CR2")) {
      new_convention("CR2", list(default_groups(model)$codes))
    } else {
      attempt(quietly(convention(vcov, clusters))$value, function(error) {
        if (inherits(error, "fulcrum_error_argument")) {
          stop(error)
        }
        refuse_subclass(model$class, squeezed(reason_of(error)))
      })
    }
    request <- variance_request(model, "model")
    request$convention <- found
    list(
      request = request,
      label = panel_variance_label(fit, model, vcov),
      clusters = if (found$ways > 0L) lapply(found$clusterings[seq_len(found$ways)], `[[`, "codes")
    )
  }
}
