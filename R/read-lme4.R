# `lme4::lmer()` and `glmer()`, and lmerTest's subclass.

estimates_theta <- function(fit) inherits(fit, "glmerMod") && !is.null(attr(fit, "nevals"))

# The columns are taken from `Z` itself, which has a block of lines for each group of each term.
lme4_terms <- function(fit) {
  parts <- lme4::getME(fit, c("Zt", "Gp", "cnms", "flist"))
  lines <- parts$Zt@i
  rows <- rep(seq_len(ncol(parts$Zt)), diff(parts$Zt@p))
  covariances <- lme4::VarCorr(fit)
  term <- function(k) {
    size <- length(parts$cnms[[k]])
    own <- lines >= parts$Gp[[k]] & lines < parts$Gp[[k + 1L]]
    columns <- matrix(0, ncol(parts$Zt), size)
    columns[cbind(rows[own], (lines[own] - parts$Gp[[k]]) %% size + 1L)] <- parts$Zt@x[own]
    list(
      groups = parts$flist[[attr(parts$flist, "assign")[[k]]]],
      columns = columns,
      covariance = matrix(covariances[[k]], size) / stats::sigma(fit)^2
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
    lme4::getME(fit, "devcomp")$dims[["useSc"]]
  if (effects$covariance$type != "nested") {
    "its random effects are crossed"
  } else if (free != sum(sizes * (sizes + 1) / 2)) {
    "the covariance of its random effects has a structure"
  }
}

lme4_fields <- function(fit, data, terms, effects) {
  frame <- stats::model.frame(fit)
  call <- stats::getCall(fit)
  stored <- list(call = call, model = frame, na.action = attr(frame, "na.action"))
  offset <- lme4::getME(fit, "offset")
  fields <- design_fields(lme4::getME(fit, "X"), lme4::fixef(fit), offset, stats::terms(fit), call)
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
      dispersion = stats::sigma(fit)^2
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
  criterion <- -2 * as.double(stats::logLik(fit))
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
    test_note = if (!has_tests) {
      "`lme4::lmer()` has no p-values. These take t on the residual degrees of freedom, and are too
      small for a term that varies between few groups. For Satterthwaite's, use `lmerTest::lmer()`."
    }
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
    "its family, link or weights are not among those of the core's mixed models"
  } else if (lme4::getME(fit, "devcomp")$dims[["nAGQ"]] == 0L) {
    "with `nAGQ = 0` it maximizes no likelihood"
  }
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
  has_hessian <- NROW(fit@optinfo$derivs$Hessian) > nrow(covariance)
  # The core's criterion starts from the deviance, and lme4's mostly from the log-likelihood.
  criterion <- -2 * as.double(stats::logLik(fit))
  saturated <- fit@resp$aic() - sum(family$dev.resids(y, fit@resp$mu, weights))
  likelihood <- linearized(family, y, weights, eta, effects$covariance)
  working_model(
    fill("%s mixed model with %s link", family_name(family), family$link),
    fields,
    c(likelihood, centred = TRUE),
    effects_refusal(fit, effects) %||% glmer_refusal(fit, known, y, weights),
    clustered = c(
      list(type = "generalized_mixed", inference = if (has_hessian) "hessian" else "plain"),
      list(knots = unname(rule[, "z"]), knot_weights = unname(rule[, "w"])),
      known
    ),
    # By default lme4 takes its determinant from the weights before the last step to the modes.
    confirm_clustered = confirm_criterion(
      criterion - c(saturated, if (points > 1L) 0),
      0.05 + 2e-4 * abs(criterion)
    ),
    robust = list(covariance = covariance),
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
