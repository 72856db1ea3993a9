# Fits from rms. Each is put in the form of the stats or survival fit that it inherits from.

# Its `summary()` is of effects over the ranges of variables, and the tests are only printed.
rms_traits <- function(fit) {
  is_orm <- inherits(fit, "orm")
  new_traits(
    # `orm()` has an intercept for each value of the response, and keeps the variance of one.
    coefficients = function(fit) {
      if (is_orm) stats::coef(fit)[-seq_len(fit$non.slopes)] else named_coefficients(fit)
    },
    tables = nothing,
    df = function(fit) {
      if (inherits(fit, "ols")) {
        fit$df.residual
      } else if (inherits(fit, "Rq")) {
        fit$stats[["n"]] - fit$stats[["p"]]
      } else if (inherits(fit, "Gls")) {
        fit$dims$N - fit$dims$p
      } else if (inherits(fit, c("Glm", "lrm", "orm", "cph", "psm"))) {
        Inf
      }
    },
    clusters = if (inherits(fit, "Gls")) gls_traits(fit)$clusters else nothing,
    specials = c("strat", "Surv"),
    is_ordinal = is_orm || (inherits(fit, "lrm") && length(fit$freq) > 2L),
    ratio = function(fit) {
      if (inherits(fit, "cph")) {
        "hazard ratio"
      } else if (inherits(fit, "lrm") || (is_orm && identical(fit$family, "logistic"))) {
        "odds ratio"
      } else {
        family_ratio(fit)
      }
    }
  )
}

rms_functions <- c(
  "asis",
  "catg",
  "gTrans",
  "lsp",
  "matrx",
  "pol",
  "rcs",
  "scored",
  "strat",
  "%ia%"
)

# rms knows a term by the first variable in it.
inner_name <- function(expression) all.vars(expression)[1L]

# The expression with the knots of each spline written in, so that they do not depend on the rows.
with_knots <- function(expression, design) {
  if (!is.call(expression)) {
    return(expression)
  }
  name <- inner_name(expression)
  is_spline <- deparse1(expression[[1L]]) %in%
    c("rcs", "rms::rcs") &&
    design$assume[match(name, design$name)] %in% "rcspline"
  if (is_spline) {
    return(as.call(list(expression[[1L]], expression[[2L]], design$parms[[name]])))
  }
  calls <- vapply(as.list(expression), is.call, NA)
  expression[calls] <- lapply(as.list(expression)[calls], with_knots, design)
  expression
}

# A scored factor has a linear term in its levels, and indicators for all but the first two.
scored_contrasts <- function(name, levels) {
  indicators <- diag(length(levels))[, -(1:2), drop = FALSE]
  names <- c(name, sprintf("%s=%s", name, levels[-(1:2)]))
  structure(cbind(as.double(levels), indicators), dimnames = list(levels, names))
}

# The levels and contrasts of each factor, by the name of its variable.
rms_factors <- function(terms, design) {
  variables <- as.list(attr(terms, "variables"))[-1L]
  names(variables) <- variable_names(terms)
  variables <- variables[-c(1L, attr(terms, "offset"))]
  inner <- vapply(variables, inner_name, "")
  inner <- inner[!grepl("%ia%", names(inner), fixed = TRUE)]
  kinds <- stats::setNames(design$assume[match(inner, design$name)], names(inner))
  inner <- inner[kinds %in% c("category", "scored", "strata")]
  levels <- lapply(inner, function(name) as.character(design$parms[[name]]))
  contrasts <- Map(inner, levels, kinds[names(inner)], f = function(name, levels, kind) {
    if (kind == "scored") scored_contrasts(name, levels) else "contr.treatment"
  })
  list(xlevels = levels, contrasts = contrasts)
}

# The fit with the fields that every rms fit holds in its own way.
as_standard_fit <- function(fit) {
  require_fields(fit, c("terms", "Design"))
  if (length(fit[["penalty.matrix"]]) > 0L || any(unlist(fit[["penalty"]]) != 0)) {
    refuse_subclass(class(fit)[[1L]], "it is penalized")
  }
  design <- fit$Design
  terms <- with_functions(fit$terms, "rms", rms_functions)
  attr(terms, "predvars") <- with_knots(attr(terms, "variables"), design)
  attr(terms, "specials") <- list(strata = attr(terms, "specials")[["strat"]])
  intercept <- identical(names(fit$coefficients)[[1L]], "Intercept")
  attr(terms, "intercept") <- as.integer(intercept)
  fit[c("terms", "xlevels", "contrasts")] <- c(list(terms), rms_factors(terms, design))
  spellings <- list(design$mmcolnames, attr(design$mmcolnames, "alt"))
  fit$column_names <- lapply(spellings, function(names) c(if (intercept) "(Intercept)", names))
  x <- fit[["x"]]
  fit[["x"]] <- if (is.matrix(x) && ncol(x) + intercept == length(fit$coefficients)) {
    structure(cbind(if (intercept) 1, x), dimnames = list(rownames(x), names(fit$coefficients)))
  }
  if (inherits(fit[["na.action"]], "delete")) {
    fit[["na.action"]] <- structure(fit[["na.action"]]$omit, class = "omit")
  }
  # A weighted `ols()` stores a mean here by mistake.
  if (!is.data.frame(fit[["model"]])) {
    fit[["model"]] <- NULL
  }
  if (length(fit[["offset"]]) <= 1L) {
    fit[["offset"]] <- NULL
  }
  fit
}

named_clusters <- function(model, fit) {
  named <- fit[["clusterInfo"]]$name
  if (is.null(named)) {
    return(NULL)
  }
  values <- attempt(evaluate_variable(str2lang(named), NULL, environment(fit$terms)))
  if (is.null(values) || !is.atomic(values)) {
    abort(
      "data_missing",
      "The clusters of `fit`, `%s`, cannot be found. Pass the data as `data`.",
      named
    )
  }
  groups_from(model, values)
}

# `robcov()` and `bootcov()` replace a fit's variance, and keep only the name of its clusters.
with_replaced_variance <- function(model, fit) {
  if (is.null(fit[["orig.var"]]) && is.null(fit[["boot.Coef"]]) && is.null(fit[["boot.coef"]])) {
    return(model)
  }
  model$test$robust <- list(covariance = as.matrix(fit$var))
  model$test$robust$clusters <- function() {
    clusters <- named_clusters(model, fit)
    if (is.null(fit[["orig.var"]]) || !gives_variance(model, clusters, fit$var, fit$orig.var)) {
      abort("undefined", "The variance of `fit` cannot be computed again from its clusters.")
    }
    clusters
  }
  model
}

read_ols <- function(fit, data) {
  model <- read_lm(as_standard_fit(fit), data, subsets_first = TRUE)
  if (!is.null(fit$call[["sigma"]])) {
    model[c("dispersion", "dispersion_known")] <- list(fit$stats[["Sigma"]]^2, TRUE)
    model$test$uses_t <- TRUE
  }
  with_replaced_variance(model, fit)
}

read_rms_glm <- function(fit, data) {
  model <- read_glm(as_standard_fit(fit), data, subsets_first = TRUE)
  model$test$uses_t <- FALSE
  with_replaced_variance(model, fit)
}

# An `lrm()` fit leaves its offset out of its linear predictors, and by default keeps no response.
# `...` goes to the layout.
lrm_parts <- function(fit, data, ...) {
  response <- variable_names(fit$terms)[[1L]]
  codes <- function(y) if (!is.null(y)) as.integer(factor(y))
  source <- new_source(
    fit,
    data,
    fit$terms,
    row_names_of(fit[["model"]], rownames(fit[["x"]]) %||% names(fit[["linear.predictors"]])),
    n = sum(fit$freq),
    needed = if (is.null(fit[["y"]])) response,
    hints = function(frame) list(list(codes(frame[[response]]), codes(fit[["y"]]))),
    subsets_first = TRUE
  )
  layout <- new_layout(fit, fit[["linear.predictors"]], has_offset = FALSE, ...)
  linear <- read_linear(fit, source, layout)
  y <- codes(fit[["y"]] %||% linear$frame()[[response]])
  if (anyNA(y)) {
    data_changed(linear$fields$locate(), "some responses are missing")
  }
  list(source = source, linear = linear, y = y, weights = doubles(fit[["weights"]]))
}

read_binary_lrm <- function(fit, data) {
  fit <- as_standard_fit(fit)
  parts <- lrm_parts(fit, data)
  stored <- c("linear.predictors", "y") %in% names(fit)
  from_data <- !all(stored) || !is.null(attr(fit$terms, "offset"))
  glm_model(
    parts$linear,
    stats::binomial(),
    as.double(parts$y > 1L),
    parts$weights,
    residual_df = sum((parts$weights %||% rep(1, parts$source$n)) > 0) - length(fit$coefficients),
    deviance = fit$deviance[[length(fit$deviance)]],
    blame = if (from_data) blame_data(parts$source, parts$linear)
  )
}

# Its intercepts are those of the chance of each category or a higher one. Which of them is in the
# linear predictors depends on the version of rms.
read_ordinal_lrm <- function(fit, data) {
  require_fields(fit, "terms")
  thresholds <- seq_len(length(fit$freq) - 1L)
  regression <- as_standard_fit(with_slopes_alone(fit, fit$coefficients[-thresholds], "Intercept"))
  regression$assign <- lapply(fit$assign, function(columns) columns - length(thresholds) + 1L)
  parts <- lrm_parts(regression, data, shifted = TRUE)
  shape <- list(
    y = parts$y,
    categories = seq_along(fit$freq),
    weights = parts$weights,
    link = "logit",
    thresholds = thresholds,
    signs = c(-1, -1)
  )
  deviance <- fit$deviance[[length(fit$deviance)]]
  ordinal_model(fit, parts$source, parts$linear, fit$coefficients, shape, deviance = deviance)
}

read_lrm <- function(fit, data) {
  require_fields(fit, c("freq", "deviance"))
  if (isTRUE(fit[["nstrata"]] > 1L)) {
    refuse_subclass("lrm", "it is stratified")
  }
  read <- if (length(fit$freq) > 2L) read_ordinal_lrm else read_binary_lrm
  model <- read(fit, data)
  is_normalized <- !is.null(fit$call[["normwt"]]) &&
    isTRUE(all.equal(mean(fit[["weights"]] %||% 0), 1))
  if (is_normalized) {
    model$lacks <- c(model$lacks, refit = "each refit scales its weights anew, by `normwt`")
  }
  with_replaced_variance(model, fit)
}

# The argument of a formula's `cluster()` term.
cluster_argument <- function(expression) {
  if (is.call(expression) && identical(expression[[1L]], quote(cluster))) {
    expression[[2L]]
  } else if (is.call(expression)) {
    Find(Negate(is.null), lapply(Filter(is.call, as.list(expression)), cluster_argument))
  }
}

read_cph <- function(fit, data) {
  fit <- as_standard_fit(fit)
  # `cph()` takes times as they are, and drops `cluster()` from the terms that it keeps.
  fit$timefix <- FALSE
  formula <- evaluate_variable(fit$call[["formula"]], NULL, environment(fit$terms))
  fit$call$cluster <- cluster_argument(formula)
  # That also moves the terms out of the call's environment.
  if (!is.null(fit$call$cluster)) {
    fit$call$formula <- NULL
  }
  replaced <- fit
  fit$var <- fit[["orig.var"]] %||% fit$var
  model <- read_coxph(fit, data, subsets_first = TRUE)
  if (!is.null(fit[["naive.var"]]) && is.null(fit$call$cluster %||% fit$call[["robust"]])) {
    model$sets <- model$test$robust$clusters <- function() {
      abort(
        "data_missing",
        "`fit` keeps no clusters, and its formula `%s` no longer names them. Give them as `by`.",
        deparse1(fit$call[["formula"]])
      )
    }
  }
  with_replaced_variance(model, replaced)
}
