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
usual_convention <- function(vcov, clusters) {
  kind <- if (!is.null(clusters)) "clusters" else vcov %||% "model"
  new_convention(if (kind == "model") "residual" else kind, clusters)
}

# CR2 has one definition, whatever the fitter. It takes the fit's own clusters.
reduced_bias_convention <- function(model) {
  groups <- default_groups(model)
  if (is.null(groups) || !is.null(model$panel$family)) {
    bad_argument("vcov", "other than \"CR2\", unless `fit` is a linear model with its own clusters")
  }
  new_convention("CR2", list(groups$codes))
}

# What stands for `read_variance()`, given the fitter's function for a `convention`.
panel_variance <- function(fit, convention) {
  function(vcov, model) {
    clusters <- if (inherits(vcov, "formula")) cluster_codes(model, vcov)
    found <- if (identical(vcov, "CR2")) {
      reduced_bias_convention(model)
    } else {
      attempt(quietly(convention(vcov, clusters))$value, function(error) {
        refuse_subclass(model$class, squeezed(reason_of(error)))
      })
    }
    request <- variance_request(model, "model")
    request$convention <- found
    list(
      request = request,
      label = if (is.null(vcov)) own_variance_label(fit) else describe_vcov(vcov),
      clusters = if (found$ways > 0L) lapply(found$clusterings[seq_len(found$ways)], `[[`, "codes")
    )
  }
}
