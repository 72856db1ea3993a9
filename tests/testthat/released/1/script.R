# A user's script for format version 1. It calls every export, argument and method of that release.
# `tools/freeze` ran it there and saved what it makes, so this file must never change.
library(fulcrum)
library(survival)

treated <- Puromycin[Puromycin$state == "treated", ]
cars_with_gaps <- transform(mtcars[c("mpg", "wt", "cyl", "gear")], wt = replace(wt, 3L, NA))
few_sets <- endometrial[endometrial$set <= 30L, c("set", "case", "gall", "duration")]
few_sets$weight <- 1 + few_sets$set %% 2
transplants <- heart[heart$id <= 40L, c("id", "start", "stop", "event", "age", "transplant")]

make_fits <- function() {
  list(
    lm = lm(mpg ~ wt + factor(cyl), cars_with_gaps, na.action = na.exclude),
    glm = glm(response ~ log(rate) + log(volume), binomial, finney, epsilon = 1e-12),
    gamma = glm(time ~ I(log10(wbc) - mean(log10(wbc))), Gamma("log"), feigl_zelen),
    nls = nls(rate ~ top * conc / (half + conc), treated, c(top = 200, half = 0.05)),
    clogit = clogit(case ~ gall + duration + strata(set), few_sets),
    coxph = coxph(Surv(start, stop, event) ~ age + transplant + cluster(id), transplants),
    additive = clogit_rr(case ~ gall + duration + strata(set), few_sets, "additive"),
    multiplicative = clogit_rr(
      formula = case ~ gall + duration + strata(set),
      data = few_sets,
      form = "multiplicative",
      weights = few_sets$weight,
      subset = few_sets$set > 2L,
      na.action = na.exclude
    ),
    mixture = clogit_rr(case ~ gall + duration + strata(set), few_sets, "mixture", 0.5, c(1, 0)),
    own_risk = clogit_rr(
      case ~ strata(set),
      few_sets,
      form = ~ (1 + b1 * duration) * exp(b2 * gall),
      start = c(b1 = 0.1, b2 = 1)
    ),
    nonlinear = nonlinear_glm(time ~ a * wbc^b, Gamma, feigl_zelen, c(a = 4000, b = -0.5)),
    weighted = nonlinear_glm(
      formula = mpg ~ a * wt^b,
      family = "gaussian",
      data = cars_with_gaps,
      start = list(a = 40, b = -1),
      weights = cars_with_gaps$gear,
      subset = cars_with_gaps$cyl < 8,
      na.action = na.exclude
    )
  )
}

make_results <- function(fits) {
  growth <- cbind(intercept = 1, age = Orange$age)
  block <- 500 * (0.8 + 0.2 * diag(7))
  precision <- kronecker(diag(5), solve(block))
  slopes <- solve(
    t(growth) %*% precision %*% growth,
    t(growth) %*% precision %*% Orange$circumference
  )
  gaps <- Orange$circumference - growth %*% slopes
  c(
    lapply(fits, obs_influence),
    list(
      some_rows = obs_influence(fits$glm, "exact", c(4, 18), "log(rate)", 2, tolerance = 1e-8),
      unadjusted = obs_influence(fits$clogit, adjust = FALSE, data = few_sets, progress = FALSE),
      clusters = set_influence(fits$lm, ~gear, NULL, "newton", "wt", 4, data = cars_with_gaps),
      listed = set_influence(fits$glm, sets = list(4, pair = c(4, 18)), method = "exact"),
      patterns = set_influence(fits$nls, "pattern", tolerance = 1e-7, progress = FALSE),
      matched = set_influence(fits$additive, scheme = "multinomial"),
      people = set_influence(fits$coxph, method = "exact"),
      geometric = geometric_influence(
        growth,
        gaps,
        rep(list(block), 5),
        Orange$Tree,
        terms = "age",
        dispersion = 2
      ),
      displacement = likelihood_displacement(fits$gamma, "newton", NULL, NULL, 1, TRUE),
      invariant = likelihood_displacement(fits$clogit, by = "row", data = few_sets),
      exact = likelihood_displacement(fits$clogit, "exact", tolerance = 1e-8, progress = FALSE),
      local = local_influence(fits$lm, "weight", by = ~gear, dispersion = 4, data = cars_with_gaps),
      responses = local_influence(fits$nls, perturb = "response"),
      collinearity = collinearity(fits$lm, FALSE, data = cars_with_gaps),
      columns = collinearity(x = as.matrix(longley[1:3])),
      path = weight_path(fits$glm, c(4, 18), c(0, 0.5, 1), "exact", tolerance = 1e-8),
      set_path = weight_path(fits$clogit, set = 9, data = few_sets, progress = FALSE),
      groups = influential_sets(fits$glm, 2, 3, search = "exhaustive", terms = "log(rate)"),
      set_groups = influential_sets(
        fits$lm,
        size = 1,
        by = ~gear,
        dispersion = 4,
        tolerance = 1e-8,
        data = cars_with_gaps,
        progress = FALSE
      ),
      reversal = smallest_reversal(fits$glm, "log(rate)", "significance", 0.95, 0.1),
      unreversed = smallest_reversal(
        fits$lm,
        term = "wt",
        max_share = 0.4,
        by = ~gear,
        data = cars_with_gaps,
        progress = FALSE
      ),
      envelope = influence_envelope(fits$lm, "cook", 19, 0.9, 1, by = "row", dispersion = 9),
      set_envelope = influence_envelope(fits$clogit, seed = 2, data = few_sets, progress = FALSE),
      leverage = jacobian_leverage(fits$nls, data = treated),
      neighbors = neighbor_effects(fits$glm, c(4, 18), dispersion = 1, data = finney),
      geometry = set_geometry(fits$lm, ~gear, c(3, 5), dispersion = 4, data = cars_with_gaps),
      directions = set_geometry(fits$glm, NULL, list(c(4, 18, 31)), TRUE, progress = FALSE),
      curvature = model_curvature(fits$nls, level = 0.9, dispersion = 100, data = treated),
      flat = model_curvature(fit = fits$glm),
      report = summary(obs_influence(fit = fits$glm), n = 3),
      fit_report = summary(fits$additive, information = "observed"),
      hat = hat_matrix(fits$nls, 1:3, "jacobian", data = treated),
      set_hat = hat_matrix(fits$clogit, rows = 1:5, scheme = "multinomial"),
      dimension = effective_dimension(s = diag(c(1, 0.5)), p = 2, a = 2)
    )
  )
}

# What the methods make of one of the package's own fits.
use_fit <- function(fit) {
  smaller <- if (inherits(fit, "clogit_rr") && fit$form == "additive") update(fit, . ~ . - gall)
  list(
    printed = length(capture.output(print(fit, digits = 3), print(summary(fit), digits = 3))) > 0L,
    fields = unclass(fit)[intersect(c("coefficients", "status", "dropped"), names(fit))],
    table = summary(fit)$coefficients,
    variances = list(vcov(fit), vcov(fit, information = "observed"), vcov(fit, type = "observed")),
    limits = confint(fit, parm = 1, level = 0.9),
    criteria = c(logLik(fit), AIC(fit), BIC(fit), deviance(fit), nobs(fit)),
    rows = list(fitted(fit), residuals(fit), residuals(fit, type = "pearson"), weights(fit)),
    predicted = list(predict(fit), predict(fit, newdata = model.frame(fit)[1:3, ][-1L])),
    risks = if (inherits(fit, "clogit_rr")) predict(fit, type = "lp") else family(fit)$family,
    formula = all.vars(formula(fit)),
    tests = if (!is.null(smaller)) list(anova(fit), anova(smaller, fit, test = "Chisq")),
    call = if (!is.null(smaller)) update(fit, form = "mixture", evaluate = FALSE)$form,
    tidy = tidy(fit, conf.int = TRUE, conf.level = 0.9, information = "observed"),
    glance = glance(fit),
    augment = augment(fit, data = NULL)
  )
}

# What the methods make of a result. Its plots go to the current device.
use_result <- function(x) {
  printed <- length(capture.output(print(x, digits = 2))) > 0L
  if (inherits(x, "fulcrum_curvature")) {
    return(list(printed = printed, glance = glance(x)))
  }
  if (!is.data.frame(x)) {
    return(list(printed = printed))
  }
  plot(x, main = "A title")
  plot(x[1L, ])
  changes <- inherits(x, c("fulcrum_influence", "fulcrum_sets"))
  influence <- inherits(x, "fulcrum_influence")
  has_fit <- influence && is.null(summary(x)$unchecked)
  list(
    printed = printed,
    plain = as.data.frame(x),
    stacked = rbind(x, x),
    tidy = tidy(x),
    glance = glance(x),
    changes = if (changes) list(dfbeta(x), dfbetas(x)),
    leaders = if (influence) summary(x, n = 2)$top[1:4],
    augment = if (has_fit) augment(x, data = NULL)
  )
}

draw_with_arguments <- function(results) {
  panels <- c("influence", "cook", "c", "cbar", "delta_deviance", "delta_chisq", "hat", "m")
  plot(results$glm, which = panels, compare = "exact", label = 2)
  plot(results$glm, c("chisq", "pearson", "deviance", "leverage", "terms", "qq", "hstar"))
  plot(results$glm, c("dfbeta", "dfbetas"), list(results$glm), terms = "log(rate)")
  plot(results$path, compare = results$path, terms = "log(rate)")
  plot(results$displacement, which = "divergence", label = 1)
  plot(results$local, which = "total", label = 1)
  for (name in c("groups", "envelope", "neighbors", "geometry", "directions", "leverage")) {
    plot(results[[name]], label = 1)
  }
  capture.output(print(results$glm, n = 2), print(results$groups, n = Inf))
}

make_conditions <- function(fits) {
  class_of <- function(code) class(tryCatch(code, condition = identity))
  limited <- function(limits, code) {
    before <- options(limits)
    on.exit(options(before))
    code
  }
  separated <- suppressWarnings(glm(mpg > 20 ~ mpg, binomial, cars_with_gaps))
  list(
    class_of(obs_influence(fits$glm, "fast")),
    class_of(obs_influence(fits$glm, rows = 40)),
    class_of(set_influence(fits$glm, c(NA, 2:39))),
    class_of(obs_influence(loess(dist ~ speed, cars))),
    class_of(hat_matrix(fits$coxph)),
    class_of(obs_influence(fits$coxph, data = replace(transplants, "age", 0))),
    class_of(limited(list(fulcrum.max_bytes = 100), obs_influence(fits$glm))),
    class_of(limited(list(fulcrum.max_work = 1), obs_influence(fits$coxph, "exact"))),
    class_of(limited(list(fulcrum.threads = 0), obs_influence(fits$glm))),
    class_of(obs_influence(separated)),
    class_of(obs_influence(lm(I(2 * gear) ~ gear, cars_with_gaps)))
  )
}

# The names and default values of the arguments of every export and method.
signatures <- function() {
  space <- asNamespace("fulcrum")
  exports <- setdiff(getNamespaceExports(space), c("tidy", "glance", "augment"))
  names <- sort(c(exports, getNamespaceInfo(space, "S3methods")[, 3L]))
  lapply(mget(unlist(names), space), function(f) vapply(formals(f), deparse1, ""))
}

use_all <- function(fits, results) {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  draw_with_arguments(results)
  list(
    fits = lapply(Filter(function(fit) inherits(fit, "fulcrum_fit"), fits), use_fit),
    results = lapply(results, use_result),
    conditions = make_conditions(fits),
    data = list(endometrial, feigl_zelen, finney)
  )
}
