# A user's script for format version 2. It calls every export, argument and method that the release
# added to version 1. `tools/freeze` ran it there and saved what it makes, so this file must never
# change.
library(fulcrum)
library(survival)

packages <- c(
  "dplyr", "geepack", "lme4", "lmerTest", "MASS", "nlme", "nnet", "ordinal", "rms", "survey"
)

motors <- transform(
  mtcars[c("mpg", "wt", "hp", "am", "cyl", "gear", "carb")],
  maker = sub(" .*", "", rownames(mtcars)),
  grade = cut(mtcars$qsec, c(0, 17, 18.5, 30), c("quick", "middling", "slow")),
  sampled = 10 + 5 * (mtcars$gear == 4)
)
veterans <- transform(veteran[seq(1L, 137L, 3L), ], person = seq_len(46L) %/% 2L)
few_sets <- endometrial[endometrial$set <= 30L, c("set", "case", "gall", "duration")]
few_sets$at_risk <- 1 + few_sets$gall / 2
seedlings <- as.data.frame(Loblolly[Loblolly$age <= 15, ], row.names = 1:56)
seedlings$Seed <- factor(as.character(seedlings$Seed))
looms <- transform(warpbreaks, loom = gl(9L, 1L, 54L), shift = seq_len(54L) %% 2L)
looms <- looms[order(looms$loom), ]

# A Poisson regression, as a user's own equations.
own_equations <- function(...) {
  x <- cbind(intercept = 1, wt = motors$wt)
  y <- motors$carb
  mean_at <- function(b) exp(drop(x %*% b))
  new_equations(
    coefficients = glm.fit(x, y, family = poisson(), control = list(epsilon = 1e-14))$coefficients,
    score = function(b, w) crossprod(x, w * (y - mean_at(b))),
    rows = rownames(motors),
    information = function(b, w) crossprod(x, w * mean_at(b) * x),
    deviance = function(b, w) -2 * sum(w * dpois(y, mean_at(b), log = TRUE)),
    ...
  )
}

# The fitters converge tightly, so that their next versions give the same fits.
make_clustered_fits <- function() {
  linear <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  list(
    lmer = lme4::lmer(height ~ age + (1 | Seed), seedlings, control = linear),
    lmer_test = lmerTest::lmer(height ~ age + (1 | Seed), seedlings, control = linear),
    glmer = lme4::glmer(
      breaks ~ wool + (1 | loom),
      looms,
      poisson,
      lme4::glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-9))
    ),
    lme = nlme::lme(height ~ age, seedlings, ~ 1 | Seed, control = list(niterEM = 200L)),
    gls = nlme::gls(mpg ~ wt, motors),
    geeglm = geepack::geeglm(
      breaks ~ wool,
      poisson,
      looms,
      id = looms$loom,
      corstr = "exchangeable",
      control = geepack::geese.control(epsilon = 1e-11)
    ),
    svyglm = survey::svyglm(mpg ~ wt, survey::svydesign(~carb, weights = ~sampled, data = motors))
  )
}

make_fits <- function() {
  others <- list(
    lm = lm(mpg ~ wt + factor(cyl), motors),
    glm = glm(response ~ log(rate) + log(volume), binomial, finney, epsilon = 1e-12),
    negbin = MASS::glm.nb(breaks ~ wool, looms, control = glm.control(1e-12, 100L)),
    coxph = coxph(Surv(time, status) ~ karno + trt, veterans, cluster = veterans$person),
    survreg = survreg(Surv(time, status) ~ karno + trt, veterans),
    multinom = nnet::multinom(grade ~ wt, motors, trace = FALSE, reltol = 1e-14),
    polr = MASS::polr(grade ~ wt, motors, Hess = TRUE),
    clm = ordinal::clm(grade ~ wt, data = motors),
    ols = rms::ols(mpg ~ wt, motors),
    rms_glm = rms::Glm(carb ~ wt, poisson, motors),
    lrm = rms::lrm(am ~ mpg, motors, eps = 1e-10),
    cph = rms::cph(Surv(time, status) ~ karno, veterans, eps = 1e-8),
    rlm = MASS::rlm(mpg ~ wt, motors, acc = 1e-12, maxit = 200L),
    equations = own_equations(dispersion = 1, data = motors, sets = motors$carb, label = "count"),
    robust_equations = own_equations(vcov = diag(c(0.2, 0.01))),
    cohort = coxph_rr(Surv(time, status) ~ I(karno < 50) + strata(trt), veterans),
    robust_cohort = coxph_rr(
      formula = Surv(time, status) ~ I(karno < 50),
      data = veterans,
      form = "mixture",
      alpha = 0.5,
      start = 0.5,
      ties = "breslow",
      weights = veterans$trt,
      id = veterans$person,
      multiplier = 1 + veterans$prior / 20,
      robust = TRUE,
      subset = veterans$time > 3,
      na.action = na.exclude
    ),
    countermatched = clogit_rr(case ~ gall + strata(set), few_sets, multiplier = few_sets$at_risk),
    eliminated = nonlinear_glm(
      breaks ~ 1 + b * (wool == "B") + g * shift,
      quasipoisson,
      looms,
      c(b = 0, g = 0),
      eliminate = ~tension
    )
  )
  c(others, make_clustered_fits())
}

# What `leave_out()` and its companions added, argument by argument.
make_leave_outs <- function(fits) {
  reversal <- smallest_reversal(fits$glm, "log(rate)", "significance", vcov = "model")
  derived <- list("log(rate)", gap = ~ `log(volume)` - `log(rate)`, sum = function(b) sum(b))
  list(
    reversal = reversal,
    refitted_reversal = smallest_reversal(fits$lm, "wt", "significance", 0.999, route = "refit"),
    derived_reversal = smallest_reversal(fits$glm, derived["gap"], max_share = 0.2),
    without_reversal = leave_out(fits$glm, sets = reversal),
    without_members = leave_out(fits$glm, rows = reversal$members),
    derived = leave_out(fits$glm, derived, rows = c(4, 18), level = 0.9, exponentiate = TRUE),
    whole_term = leave_out(fit = fits$lm, terms = "factor(cyl)", by = ~cyl, data = motors),
    listed = leave_out(fits$lm, sets = list(pair = c("Fiat 128", "Valiant")), tolerance = 1e-8),
    by_row = leave_out(fits$coxph, "karno", "row", vcov = "model", progress = FALSE),
    hc0 = leave_out(fits$glm, vcov = "HC0", route = "core"),
    hc1 = leave_out(fits$lm, "wt", vcov = "HC1"),
    hc2 = leave_out(fits$lm, "wt", vcov = "HC2"),
    hc3 = leave_out(fits$lm, "wt", vcov = "HC3"),
    clustered = leave_out(fits$lm, "wt", "carb", vcov = ~carb),
    two_way = leave_out(fits$lm, "wt", ~carb, vcov = ~ carb + maker),
    own_vcov = leave_out(fits$lm, "wt", ~carb, vcov = function(fit) 2 * vcov(fit)),
    refitted = leave_out(fits$lm, "wt", ~carb, route = "refit"),
    held_out = leave_out_fitted(fits$glm),
    held_out_sets = leave_out_fitted(fit = fits$lm, by = ~carb, data = motors, tolerance = 1e-8),
    held_out_refits = leave_out_fitted(fits$rlm, ~carb, route = "refit", progress = FALSE),
    held_out_cox = leave_out_fitted(fits$coxph),
    jackknife = jackknife_vcov(fits$glm),
    jackknife_sets = jackknife_vcov(fits$lm, ~carb, "mean", tolerance = 1e-8, data = motors),
    jackknife_refits = jackknife_vcov(fit = fits$rlm, by = ~carb, route = "auto", progress = FALSE),
    jackknife_mixed = jackknife_vcov(fits$lmer, center = "estimate")
  )
}

make_results <- function(fits) {
  c(
    leave_out = lapply(fits[names(fits) != "robust_equations"], leave_out),
    exact = lapply(fits, obs_influence, "exact"),
    make_leave_outs(fits),
    list(
      clusters = set_influence(fits$lmer, method = "exact"),
      working = set_influence(fits$geeglm),
      targets = obs_influence(fits$lm, terms = list("factor(cyl)", twice = ~ 2 * wt)),
      envelope = influence_envelope(fits$lm, nsim = 19, seed = 1, term = "wt"),
      groups = influential_sets(fits$glm, term = "log(rate)"),
      path = weight_path(fits$glm, 4),
      report = summary(obs_influence(fits$lm), 3, term = "wt", label = ~maker),
      fit_report = summary(fits$eliminated, dispersion = 2),
      description = as_equations(fit = fits$lm, data = motors)
    )
  )
}

is_printed <- function(...) length(capture.output(print(...))) > 0L

# What the methods make of one of the package's own fits.
use_fit <- function(fit) {
  is_cohort <- inherits(fit, "coxph_rr")
  list(
    printed = is_printed(fit) && is_printed(summary(fit)),
    fields = unclass(fit)[intersect(c("coefficients", "status", "eliminated"), names(fit))],
    table = summary(fit)$coefficients,
    variances = list(vcov(fit, complete = FALSE), vcov(fit, type = "observed")),
    limits = if (is.null(fit[["naive.var"]])) confint(fit, 1),
    criteria = c(deviance(fit), nobs(fit), if (is_cohort) AIC(fit)),
    rows = list(fitted(fit), residuals(fit, type = "response"), weights(fit, type = "prior")),
    predicted = if (is_cohort) predict(fit, veterans[1:3, ], type = "risk") else predict(fit),
    call = update(fit, start = 1, evaluate = FALSE)$start,
    tidy = tidy(fit, exponentiate = FALSE),
    glance = glance(fit),
    augment = augment(fit)[".fitted"]
  )
}

use_fit_arguments <- function(fits) {
  multiplicative <- update(fits$cohort, formula = . ~ . + age, form = "multiplicative")
  list(
    updated = tidy(multiplicative, exponentiate = TRUE),
    tests = anova(update(multiplicative, . ~ . - age), multiplicative, test = "Chisq"),
    means = predict(fits$eliminated, type = "response"),
    scaled = vcov(fits$eliminated, dispersion = 2),
    smaller = coef(update(fits$eliminated, formula. = breaks ~ 1 + g * shift, start = c(g = 0)))
  )
}

# What the methods make of a result. Its plots go to the current device.
use_result <- function(x) {
  if (inherits(x, "fulcrum_influence_summary")) {
    return(list(printed = is_printed(x), plain = as.data.frame(x), tidy = tidy(x)))
  }
  if (inherits(x, "fulcrum_equations")) {
    return(list(printed = is_printed(x), changes = dfbeta(obs_influence(x))))
  }
  if (!is.data.frame(x)) {
    return(list(printed = is_printed(x)))
  }
  if (!inherits(x, "fulcrum_leave_out_fitted")) {
    suppressMessages(plot(x))
  }
  list(
    printed = is_printed(x, digits = 2) && is_printed(x[1L, ]),
    plain = as.data.frame(x),
    stacked = dim(rbind(x, x))[[1L]],
    tidy = tidy(x),
    glance = glance(x),
    changes = if (inherits(x, "fulcrum_influence")) dfbetas(x)
  )
}

show_with_arguments <- function(results) {
  forest <- results$leave_out.lm
  plot(forest, terms = "wt", n = 5, numbers = FALSE, label = ~maker)
  plot(forest, term = "wt", main = "A title")
  plot(results$exact.lm, c("move", "leverage"), term = "wt", label = "maker", n = 2)
  plot(results$path, term = "log(rate)")
  c(
    is_printed(forest, n = 2, digits = 2, term = "wt", label = ~maker),
    is_printed(results$held_out_sets, n = Inf, label = "maker"),
    is_printed(results$exact.lm, term = "wt", label = ~maker),
    is_printed(dplyr::select(forest, "estimate")),
    is_printed(dplyr::transmute(forest, one = 1))
  )
}

make_conditions <- function(fits) {
  class_of <- function(code) class(tryCatch(code, condition = identity))
  list(
    class_of(leave_out(fits$lm, "weight")),
    class_of(leave_out(fits$lm, vcov = "HC9")),
    class_of(leave_out(fits$rlm, route = "core")),
    class_of(leave_out(fits$coxph, vcov = "HC3")),
    class_of(leave_out(1)),
    class_of(hat_matrix(fits$lmer)),
    class_of(new_equations(c(a = 1), function(b, w) 1:2, 5)),
    class_of(jackknife_vcov(fits$lm, ~cyl))
  )
}

# The names and default values of the arguments of every export, and of the methods that users call.
signatures <- function() {
  space <- asNamespace("fulcrum")
  exports <- setdiff(getNamespaceExports(space), c("tidy", "glance", "augment"))
  methods <- unlist(getNamespaceInfo(space, "S3methods")[, 3L])
  methods <- grep("^[$]|^describe_fit|^as_equations|<-", methods, value = TRUE, invert = TRUE)
  lapply(mget(sort(c(exports, methods)), space), function(f) vapply(formals(f), deparse1, ""))
}

use_all <- function(fits, results) {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  list(
    shown = show_with_arguments(results),
    fits = lapply(Filter(function(fit) inherits(fit, "fulcrum_fit"), fits), use_fit),
    fit_arguments = use_fit_arguments(fits),
    results = lapply(results, use_result),
    conditions = make_conditions(fits)
  )
}
