# `lme4::lmer()` and `glmer()`, and lmerTest's subclass.

estimates_theta <- function(fit) inherits(fit, "glmerMod") && !is.null(attr(fit, "nevals"))

lme4_traits <- function(fit) {
  is_linear <- inherits(fit, "lmerMod")
  has_tests <- inherits(fit, "lmerModLmerTest")
  new_traits(
    coefficients = lme4_coefficients,
    predict = predict_new_levels,
    tables = function(fit) if (!has_scaled_summary(fit)) list(stats::coef(summary(fit))),
    # lmerTest's are in its table.
    df = function(fit) {
      if (!is_linear) {
        Inf
      } else if (!has_tests) {
        stats::df.residual(fit)
      }
    },
    contrast_df = function(fit, contrast) if (has_tests) lmerTest::contest1D(fit, contrast)$df,
    # The Hessian of `glmer()` is numerical.
    error_tolerance = if (!is_linear) 0.05,
    test_notes = if (is_linear && !has_tests) note("lmer_p_values"),
    readings = lme4_readings,
    cutters = function(fit, recipe) {
      if (has_tests && is_autoscaled(fit)) {
        control <- eval(recipe$call$control, recipe$home)
        control$checkControl$autoscale <- NULL
        list(control = function(rows) control)
      }
    }
  )
}

# A group that the fit has not seen gets an effect of 0.
predict_new_levels <- function(fit, data) {
  stats::predict(fit, newdata = data, type = "response", allow.new.levels = TRUE)
}

lme4_readings <- function(fit, call, caller) {
  # `glmer.nb()` records a call to `glmer()` with its theta fixed.
  if (estimates_theta(fit)) {
    call$family <- NULL
    call[[1L]] <- quote(lme4::glmer.nb)
  }
  # Both packages have an `lmer()`, and the call may not say which.
  finish <- function(refit, rows) {
    lacks_tests <- inherits(fit, "lmerModLmerTest") && !inherits(refit, "lmerModLmerTest")
    if (lacks_tests) lmerTest::as_lmerModLmerTest(refit) else refit
  }
  readings <- call_readings(fit, call, caller, finish = finish)
  is_tested <- vapply(readings, function(reading) environmentName(environment(reading$fitter)), "")
  readings[order((is_tested == "lmerTest") != inherits(fit, "lmerModLmerTest"))]
}

# The columns are taken from `Z` itself, which has a block of lines for each group of each term.
lme4_terms <- function(fit) {
  parts <- lme4::getME(fit, c("Zt", "Gp", "cnms", "flist", "Lambdat"))
  lines <- parts$Zt@i
  rows <- rep(seq_len(ncol(parts$Zt)), diff(parts$Zt@p))
  term <- function(k) {
    size <- length(parts$cnms[[k]])
    own <- lines >= parts$Gp[[k]] & lines < parts$Gp[[k + 1L]]
    columns <- matrix(0, ncol(parts$Zt), size)
    columns[cbind(rows[own], (lines[own] - parts$Gp[[k]]) %% size + 1L)] <- parts$Zt@x[own]
    first <- parts$Gp[[k]] + seq_len(size)
    list(
      groups = parts$flist[[attr(parts$flist, "assign")[[k]]]],
      columns = columns,
      covariance = crossprod(unname(as.matrix(parts$Lambdat[first, first])))
    )
  }
  stats::setNames(lapply(seq_along(parts$cnms), term), names(parts$cnms))
}

# A function of a fit that gives its components, with the terms in this `order`. A refit may put
# them in another.
lme4_components <- function(order) {
  force(order)
  function(fit) {
    columns <- lme4::getME(fit, "cnms")
    named <- function(covariance, names, group) {
      named_components(matrix(covariance, length(names), dimnames = list(names, names)), group)
    }
    found <- Map(named, unname(lme4::VarCorr(fit)), columns, names(columns))
    found <- c(
      unlist(unname(found[order])),
      if (lme4::getME(fit, "devcomp")$dims[["useSc"]]) c(Residual = stats::sigma(fit)^2),
      if (estimates_theta(fit)) c(theta = lme4::getME(fit, "glmer.nb.theta"))
    )
    stats::setNames(found, distinct_names(names(found)))
  }
}

# Why the core cannot estimate these effects again, or NULL.
effects_refusal <- function(fit, effects) {
  sizes <- effects$covariance$sizes
  free <- attr(stats::logLik(fit), "df") -
    length(lme4::fixef(fit)) -
    lme4::getME(fit, "devcomp")$dims[["useSc"]] -
    # It counts theta even where that is fixed.
    is_negative_binomial(stats::family(fit))
  if (effects$covariance$type != "nested") {
    "its random effects are crossed"
  } else if (free != sum(sizes * (sizes + 1) / 2)) {
    "the covariance of its random effects has a structure"
  }
}

# With `autoscale`, lme4 fits centred and scaled columns. This matrix takes their coefficients to
# those of the user's own columns.
unscaling <- function(fit) {
  x <- lme4::getME(fit, "X")
  change <- diag(ncol(x))
  scales <- attr(x, "scaled:scale")
  if (length(scales) > 0L) {
    is_scaled <- colnames(x) != "(Intercept)"
    diag(change)[is_scaled] <- 1 / scales
    change[!is_scaled, is_scaled] <- -attr(x, "scaled:center") / scales
  }
  change
}

# `fixef()` of version 2.0 leaves a lone column scaled, although `vcov()` does not.
lme4_coefficients <- function(fit) {
  stats::setNames(c(unscaling(fit) %*% fit@beta), colnames(lme4::getME(fit, "X")))
}

is_autoscaled <- function(fit) !is.null(attr(lme4::getME(fit, "X"), "scaled:scale"))

# Whether `autoscale` spoils the fit's summary. It does so for lmerTest's degrees of freedom too.
has_scaled_summary <- function(fit) {
  is_autoscaled(fit) &&
    (inherits(fit, "lmerModLmerTest") ||
      !isTRUE(all.equal(lme4_coefficients(fit), lme4::fixef(fit))))
}

lme4_design <- function(fit) {
  x <- lme4::getME(fit, "X")
  if (is_autoscaled(fit)) {
    x[] <- t(backsolve(unscaling(fit), t(x), transpose = TRUE))
  }
  x
}

lme4_fields <- function(fit, data, terms, effects) {
  frame <- stats::model.frame(fit)
  call <- stats::getCall(fit)
  stored <- list(call = call, model = frame, na.action = attr(frame, "na.action"))
  offset <- lme4::getME(fit, "offset")
  fields <- design_fields(lme4_design(fit), lme4_coefficients(fit), offset, stats::terms(fit), NULL)
  fields$held_terms <- union(held_terms(attr(frame, "terms")), held_arguments(call))
  outermost <- effects$order[[1L]]
  c(
    fields,
    describe_rows(new_source(stored, data, attr(frame, "terms"), row_names_of(frame))),
    list(
      sets = function() group_rows(list(terms[[outermost]]$groups)),
      set_name = names(terms)[[outermost]],
      components = lme4_components(effects$order),
      annotate = with_own_fitted(lme4::getME(fit, "mu")),
      dispersion = stats::sigma(fit)^2,
      notes = if (has_scaled_summary(fit)) note("scaled_summary")
    )
  )
}

read_lmer <- function(fit, fields, effects) {
  weights <- fit@resp$weights
  if (min(weights) == 0) {
    refuse_subclass(class(fit)[[1L]], "a weight of 0 makes its criterion infinite")
  }
  has_tests <- inherits(fit, "lmerModLmerTest")
  restricted <- lme4::isREML(fit)
  # The restricted criterion depends on the scales of the columns.
  scales <- if (restricted) attr(lme4::getME(fit, "X"), "scaled:scale")
  criterion <- -2 * as.double(stats::logLik(fit)) + 2 * sum(log(scales %||% 1))
  working_model(
    fill("linear mixed model by %s", if (restricted) "REML" else "ML"),
    fields,
    working_likelihood(lme4::getME(fit, "y"), weights, effects$covariance),
    effects_refusal(fit, effects),
    clustered = list(
      type = "linear_mixed",
      restricted = restricted,
      inference = if (has_tests) "satterthwaite" else "plain"
    ),
    confirm_clustered = confirm_criterion(criterion, 1e-5 + 1e-9 * abs(criterion)),
    working_errors = sqrt(diag(as.matrix(stats::vcov(fit))) / fields$dispersion),
    dispersion_known = FALSE,
    residual_df = stats::df.residual(fit),
    test = own_test(df_name = if (has_tests) "Satterthwaite" else "residual")
  )
}

# Why the core does not have the criterion of a `glmer()` fit with this `known` family, or NULL.
glmer_refusal <- function(fit, known, y, weights) {
  is_whole <- function(values) all(abs(values - round(values)) < 1e-7)
  links <- switch(
    known[["variance"]] %||% "",
    binomial = if (is_whole(weights) && is_whole(weights * y)) c("logit", "probit", "cloglog"),
    negative_binomial = if (all(weights == 1)) "log",
    power = if (known$variance_parameter == 1) "log"
  )
  if (estimates_theta(fit)) {
    "it estimates theta too"
  } else if (!isTRUE(known[["link"]] %in% links)) {
    "its family, link or weights are not among those in `?\"clustered-models\"`"
  } else if (lme4::getME(fit, "devcomp")$dims[["nAGQ"]] == 0L) {
    "with `nAGQ = 0` it maximizes no likelihood"
  }
}

# How `vcov()` of each refit is made, or NULL if that cannot be told. It inverts the Hessian in all
# the parameters if the fit has one. From version 2.0, lme4 keeps none for a singular or a large
# fit.
glmer_inference <- function(fit) {
  has_hessian <- NROW(fit@optinfo$derivs$Hessian) > length(fit@beta)
  if (!"force.calc.derivs" %in% names(formals(asNamespace("lme4")$optwrap))) {
    return(if (has_hessian) "hessian" else "plain")
  }
  if (!has_hessian && lme4::isSingular(fit)) {
    home <- list2env(
      list(glmerControl = lme4::glmerControl),
      parent = environment(stats::formula(fit))
    )
    control <- evaluate_variable(fit@call[["control"]] %||% quote(glmerControl()), NULL, home)
    if (!inherits(control, "glmerControl")) {
      return(NULL)
    }
    limits <- unlist(control$checkConv[c("check.conv.nobsmax", "check.conv.nparmax")])
    sizes <- c(stats::nobs(fit), length(fit@optinfo$val))
    has_hessian <- control$calc.derivs %||% all(sizes < limits)
  }
  if (has_hessian) "hessian_unless_singular" else "plain"
}

read_glmer <- function(fit, fields, effects) {
  family <- stats::family(fit)
  y <- lme4::getME(fit, "y")
  weights <- fit@resp$weights
  eta <- fit@resp$eta
  known <- builtin_family(family, y, weights, eta)
  points <- lme4::getME(fit, "devcomp")$dims[["nAGQ"]]
  rule <- if (points > 1L) lme4::GHrule(points)
  covariance <- as.matrix(suppressWarnings(stats::vcov(fit, correlation = FALSE)))
  held <- as.matrix(suppressWarnings(stats::vcov(fit, correlation = FALSE, use.hessian = FALSE)))
  inference <- glmer_inference(fit)
  # The core's criterion starts from the deviance, and lme4's mostly from the log-likelihood.
  criterion <- -2 * as.double(stats::logLik(fit))
  saturated <- fit@resp$aic() - sum(family$dev.resids(y, fit@resp$mu, weights))
  likelihood <- linearized(family, y, weights, eta, effects$covariance)
  working_model(
    fill("%s mixed model with %s link", family_name(family), family$link),
    fields,
    c(likelihood, centred = TRUE),
    effects_refusal(fit, effects) %||%
      glmer_refusal(fit, known, y, weights) %||%
      if (is.null(inference)) {
        "its `control`, which decides how it finds its variance, is not there"
      },
    clustered = c(
      list(type = "generalized_mixed", inference = inference),
      list(knots = unname(rule[, "z"]), knot_weights = unname(rule[, "w"])),
      known
    ),
    # By default lme4 takes its determinant from the weights before the last step to the modes.
    confirm_clustered = confirm_criterion(
      criterion - c(saturated, if (points > 1L) 0),
      0.05 + 2e-4 * abs(criterion)
    ),
    working_errors = sqrt(diag(held) / fields$dispersion),
    # Its weights are those before the last step to the modes.
    working_tolerance = 0.02,
    test = own_test(robust = list(covariance = covariance), uses_t = FALSE),
    metric = if (!anyNA(covariance)) c(covariance) / fields$dispersion,
    separable = as_independent(family, y, weights),
    ratio = ratio_name(known)
  )
}

read_lme4 <- function(fit, data) {
  if (length(lme4::fixef(fit)) == 0L) {
    refuse_subclass(class(fit)[[1L]], no_terms)
  }
  terms <- lme4_terms(fit)
  effects <- random_effects(terms)
  reader <- if (lme4::isLMM(fit)) read_lmer else read_glmer
  reader(fit, lme4_fields(fit, data, terms, effects), effects)
}
