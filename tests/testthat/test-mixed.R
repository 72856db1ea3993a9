# lme4's fits, against its own refits and against generalized least squares.

skip_without("lme4")

fit_lmer <- function(formula, ..., fitter = lme4::lmer) {
  arguments <- eval(substitute(alist(...)))
  function(d) quiet(do.call(fitter, c(list(formula, d, control = tight_lmer()), arguments)))
}

fit_glmer <- function(formula, family, ...) {
  function(d) quiet(do.call(lme4::glmer, list(formula, d, family, control = tight_glmer(), ...)))
}

test_that("exact deletion from lmer is a refit, by centre, ward or row", {
  skip_on_cran()
  withr::local_seed(1)
  d <- multilevel_study()
  d$x[[7L]] <- NA
  fitters <- list(
    fit_lmer(y ~ x + z + (1 | centre)),
    fit_lmer(y ~ x + z + offset(o) + (x | centre), weights = w, REML = FALSE),
    fit_lmer(y ~ x + z + (x || centre) + (1 | ward), weights = w)
  )
  for (fitter in fitters) {
    for (by in c("centre", "ward", "row")) {
      expect_refits(fitter, d, by, 1e-5)
    }
  }
  expect_refits(fit_lmer(Reaction ~ Days + (Days | Subject)), lme4::sleepstudy, "Subject", 1e-5)
  expect_refits(fit_lmer(strength ~ 1 + (1 | batch / cask)), lme4::Pastes, "sample", 1e-5)
  casks <- lme4::lmer(strength ~ 1 + (1 | batch / cask), lme4::Pastes)
  expect_identical(set_influence(casks, "cask:batch")$size, rep(2L, 30L))
})

test_that("lmerTest's degrees of freedom are those of each refit", {
  skip_on_cran()
  skip_without("lmerTest")
  withr::local_seed(3)
  for (sd in c(0, 0.8)) {
    d <- multilevel_study(12L, sd, sd / 2)
    fitter <- fit_lmer(y ~ x + z + (x | centre) + (1 | ward), fitter = lmerTest::lmer)
    expect_refits(fitter, d, "centre", 1e-4)
    expect_close(glance(leave_out(fitter(d)))$p_value, reported(fitter(d))[-1L, "p_value"], 1e-5)
  }
})

test_that("exact deletion from glmer is a refit, by Laplace's method or by quadrature", {
  skip_on_cran()
  withr::local_seed(1)
  d <- multilevel_study(15L)
  counts <- cbind(successes, trials - successes) ~ x + z + (1 | centre)
  expect_refits(fit_glmer(event ~ x + z + (1 | centre), binomial), d, "centre", 2e-4)
  expect_refits(fit_glmer(counts, binomial("probit"), nAGQ = 7L), d, "row", 2e-4)
  expect_refits(fit_glmer(counts, binomial("cloglog")), d, "ward", 2e-4)
  nested <- count ~ x + offset(o) + (x | centre) + (1 | ward)
  expect_refits(fit_glmer(nested, poisson), d, "centre", 2e-4)
  herds <- cbind(incidence, size - incidence) ~ period + (1 | herd)
  expect_refits(fit_glmer(herds, binomial, nAGQ = 9L), lme4::cbpp, "herd", 2e-4)
})

test_that("a variance may reach 0 or leave it, and its change is reported", {
  skip_on_cran()
  barely <- transform(lme4::Dyestuff, Yield = Yield - 0.5 * ave(Yield, Batch))
  for (d in list(barely, lme4::Dyestuff2)) {
    fitter <- fit_lmer(Yield ~ 1 + (1 | Batch))
    variances <- function(fit) as.data.frame(lme4::VarCorr(fit))$vcov
    for (by in list(d$Batch, seq_len(30L))) {
      x <- set_influence(fitter(d), by, method = "exact")
      refits <- sapply(x$set, function(set) variances(fitter(d[by != set, ])))
      ours <- variances(fitter(d)) - t(x[c("dfvar_Batch.(Intercept)", "dfvar_Residual")])
      expect_true(all(x$status == "ok"))
      expect_lt(max(abs(ours - refits)), 1e-5 * max(refits))
    }
  }
  x <- set_influence(fitter(barely), method = "exact")
  left <- table_info(x)$components[[1L]] - x$`dfvar_Batch.(Intercept)`
  expect_true(any(left == 0) && any(left > 0))
})

test_that("the lower of two minima is found", {
  withr::local_seed(254)
  found <- 0L
  for (trial in seq_len(150L)) {
    d <- multilevel_study(5L, 1, 0, 3)
    fit <- fit_lmer(y ~ x + z + (1 | centre), REML = FALSE)(d)
    profile <- vapply(c(0, 1.3^(-12:16)), update(fit, devFunOnly = TRUE), 1)
    if (sum(diff(sign(diff(c(Inf, profile, Inf)))) == 2) > 1L && which.min(profile) < 30L) {
      found <- found + 1L
      expect_lte(reproduced(read_fit(fit))$criteria[[2L]], min(profile) + 1e-8)
    }
    if (found == 3L) break
  }
  expect_identical(found, 3L)
})

test_that("scoring is generalized least squares with the covariance held", {
  withr::local_seed(3)
  d <- multilevel_study(10L)
  d$site <- gl(4L, 1L, nrow(d))
  fits <- list(
    fit_lmer(y ~ x + z + offset(o) + (x | centre) + (1 | ward), weights = w)(d),
    fit_lmer(y ~ x + z + (x | centre) + (1 | site), weights = w)(d),
    fit_glmer(count ~ x + z + (1 | centre), poisson)(d)
  )
  for (fit in fits) {
    family <- family(fit)
    eta <- family$linkfun(fitted(fit))
    root <- as.matrix(lme4::getME(fit, "Z") %*% lme4::getME(fit, "Lambda"))
    weights <- weights(fit) * family$mu.eta(eta)^2 / family$variance(fitted(fit))
    working <- eta - fit@resp$offset + (fit@resp$y - fitted(fit)) / family$mu.eta(eta)
    expect_held(fit, model.matrix(fit), working, diag(1 / weights) + tcrossprod(root), d)
    expect_close(obs_influence(fit)$fitted, unname(fitted(fit)), 1e-12)
  }
})

test_that("the polynomial keeps the tolerance, beside rare levels and heavy tails too", {
  skip_on_cran()
  withr::local_seed(4)
  d <- multilevel_study(400L, mean_size = 4)
  d$x <- rt(nrow(d), 3)
  d$rare <- factor(seq_len(nrow(d)) %% 60L == 0L)
  fits <- list(
    fit_lmer(y ~ x + rare + (x | centre))(d),
    fit_lmer(o ~ x + (z | centre))(d),
    lme4::glmer(event ~ rare + (1 | centre), d, binomial)
  )
  for (fit in fits) {
    tables <- lapply(c(1e-6, 1e-12), function(tolerance) {
      leave_out(fit, names(lme4::fixef(fit)), tolerance = tolerance, data = d)
    })
    expect_gt(table_info(tables[[1L]])$paths[["series"]], 100)
    expect_identical(table_info(tables[[2L]])$paths[["series"]], 0)
    expect_lt(max(abs(tables[[1L]]$change - tables[[2L]]$change) / tables[[1L]]$std_error), 3e-7)
    expect_close(tables[[1L]]$std_error / tables[[2L]]$std_error, tables[[1L]]$change^0, 1e-5)
  }
})

test_that("a coefficient that a centre takes away is lost alone", {
  withr::local_seed(6)
  d <- multilevel_study(12L)
  d$region <- factor(ifelse(d$centre == "5", "alone", as.integer(d$centre) %% 2L), c(0, 1, "alone"))
  fitter <- fit_lmer(y ~ x + region + (1 | centre))
  x <- leave_out(fitter(d), sets = "5")
  refit <- reported(fitter(droplevels(d[d$centre != "5", ])))
  expect_identical(as.character(x$status), c("ok", "ok", "not_identified"))
  expect_close(x$estimate[1:2], refit[-1L, "estimate"], 1e-6)
  expect_close(x$p_value[1:2], refit[-1L, "p_value"], 1e-5)
})

test_that("a separated level of a glmer has no estimate, and the others have their limits", {
  withr::local_seed(7)
  d <- multilevel_study(20L)
  d$group <- factor(seq_len(nrow(d)) %% 9L == 0L)
  d$event[d$group == "TRUE"] <- as.integer(d$centre[d$group == "TRUE"] == d$centre[[27L]])
  fitter <- fit_glmer(event ~ x + group + (1 | centre), binomial)
  limit <- function(d) {
    reported(fit_glmer(event ~ x + (1 | centre), binomial)(d[d$group == "FALSE", ]))
  }
  rest <- d[d$centre != d$centre[[27L]], ]
  x <- leave_out(fitter(d), sets = as.character(d$centre[[27L]]))
  expect_identical(as.character(x$status), c("ok", "no_finite_estimate"))
  expect_close(unlist(x[1L, c("estimate", "std_error")]), limit(rest)["x", 1:2], 1e-4)

  x <- warned(leave_out(fitter(rest), sets = "6"), "separation")
  expect_identical(as.character(x$status), c("ok", "no_finite_estimate"))
  expect_close(x$estimate[[1L]], limit(rest[rest$centre != "6", ])[["x", 1L]], 1e-4)
  expect_true(all(is.na(warned(set_influence(fitter(rest)), "separation")$dfbeta_groupTRUE)))
})

test_that("a gross outlier, and variances that are not identified, give no wrong number", {
  d <- lme4::sleepstudy
  d$Reaction[[5L]] <- 1e9
  expect_refits(fit_lmer(Reaction ~ Days + (1 | Subject)), d, "row", 1e-5)
  # A slope that is constant within subjects has three parameters for two variances.
  d <- transform(lme4::sleepstudy, arm = as.integer(Subject) %% 2L)
  fitter <- fit_lmer(Reaction ~ Days + arm + (arm | Subject))
  expect_refits(fitter, d, "Subject", 1e-4)
  x <- set_influence(fitter(d), method = "exact")
  expect_identical(unname(colSums(is.na(x[startsWith(names(x), "dfvar")]))), c(0, 18, 18, 0))
})

test_that("what the core does not estimate takes real refits", {
  skip_on_cran()
  withr::local_seed(8)
  d <- multilevel_study(8L)
  d$site <- gl(4L, 1L, nrow(d))
  crossed <- fit_lmer(y ~ x + (1 | centre) + (1 | site))
  expect_refits(crossed, d, "site", 1e-8, "refit")
  expect_refits(fit_glmer(event ~ x + (1 | centre), binomial, nAGQ = 0L), d, "site", 1e-8, "refit")
  x <- set_influence(crossed(d), method = "exact")
  expect_identical(x$leverage, set_influence(crossed(d))$leverage)
  expect_close(
    x$dfvar_Residual[[1L]],
    sigma(crossed(d))^2 - sigma(crossed(d[d$site != 1, ]))^2,
    1e-8
  )
  expect_close(summary(set_influence(crossed(d)), 1L)$top$exact, max(x$influence), 1e-8)
  withr::with_options(list(fulcrum.max_bytes = 4000), {
    expect_error(set_influence(crossed(d)), "crossed", class = "fulcrum_error_too_large")
    expect_identical(set_influence(crossed(d), method = "exact")$influence, x$influence)
  })
  pairs <- influential_sets(crossed(d), top = 1L, term = "x")
  changes <- leave_out(
    crossed(d),
    sets = combn(4L, 2L, function(k) rownames(d)[d$site %in% k], FALSE)
  )
  expect_close(pairs$dfbeta_x, changes$change[[which.max(abs(changes$change))]], 1e-8)
})

test_that("a fit whose criterion is another one is not taken for lmer's", {
  fit <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  fit@devcomp$cmp[["REML"]] <- fit@devcomp$cmp[["REML"]] + 0.01
  expect_error(leave_out(fit, route = "core"), "likelihood", class = "fulcrum_error_unsupported")
  early <- quiet(update(fit, start = 3, control = lme4::lmerControl(NULL)))
  expect_close(
    warned(leave_out(early), "not_converged")$std_error,
    leave_out(update(fit))$std_error,
    1e-6
  )
})

test_that("the searches and the reports agree with refits", {
  skip_without("lmerTest")
  withr::local_seed(9)
  d <- multilevel_study(20L)
  fitter <- fit_lmer(y ~ x + z + (1 | centre), fitter = lmerTest::lmer)
  fit <- fitter(d)
  without <- function(members) fitter(d[!d$centre %in% strsplit(members, ",")[[1L]], ])
  found <- smallest_reversal(fit, "z", "significance", max_share = 0.5)
  expect_close(found$p_value, reported(without(found$members))[["z", "p_value"]], 1e-5)
  expect_true((found$p_value < 0.05) != (found$full_p_value < 0.05))
  expect_gt(found$lower_bound, 1L)
  pair <- influential_sets(fit, top = 1L)
  change <- lme4::fixef(fit) - lme4::fixef(without(pair$members))
  expect_close(pair$influence, sqrt(mahalanobis(change, 0 * change, as.matrix(vcov(fit)))), 1e-5)
  x <- set_influence(fit, method = "exact")
  expect_close(jackknife_vcov(fit), crossprod(dfbeta(x)) * 19 / 20, 1e-10)
  expect_close(summary(set_influence(fit), 1L)$top$exact, max(x$influence), 1e-5)
  expect_identical(augment(obs_influence(fit))$ward, d$ward)
})

test_that("a measure that is not defined for a mixed model says why", {
  fit <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  undefined <- list(
    likelihood_displacement,
    local_influence,
    model_curvature,
    influence_envelope,
    hat_matrix,
    jacobian_leverage,
    set_geometry,
    function(fit) weight_path(fit, 1),
    function(fit) neighbor_effects(fit, 1)
  )
  for (measure in undefined) {
    expect_error(measure(fit), class = "fulcrum_error_undefined")
  }
  expect_error(leave_out(fit, vcov = "HC1"), "not independent", class = "fulcrum_error_argument")
  expect_match(printed(leave_out(fit)), "lmerTest")
})

test_that("a reversal of a small mixed model is no larger than greedy deletion finds", {
  withr::local_seed(5)
  d <- multilevel_study(40L)
  fit <- lme4::lmer(y ~ x + z + (1 | centre), d)
  gone <- character()
  repeat {
    left <- setdiff(levels(d$centre), gone)
    sets <- lapply(left, function(centre) rownames(d)[d$centre %in% c(gone, centre)])
    estimates <- leave_out(fit, "z", sets = sets)$estimate * sign(lme4::fixef(fit)[["z"]])
    gone <- c(gone, left[[which.min(estimates)]])
    if (min(estimates) < 0) break
  }
  expect_lte(smallest_reversal(fit, "z", max_share = 0.6)$size, length(gone))
})

test_that("effects with a covariance structure are refitted", {
  expect_identical(formula_leaves(quote(y ~ diag(x | centre))), alist(y, x, centre))
  skip_if_not_installed("lme4", "2.0")
  expect_refits(
    fit_lmer(Reaction ~ Days + diag(Days | Subject)),
    lme4::sleepstudy,
    "Subject",
    1e-8,
    "refit"
  )
})

test_that("a refit that is singular has the variance that this lme4 gives it", {
  withr::local_seed(34)
  d <- data.frame(id = rep(1:10, each = 6L), x = rnorm(60L))
  d$y <- rbinom(60L, 1L, plogis(0.7 * d$x + rnorm(10L)[d$id] * 0.8))
  fitter <- function(d) quiet(lme4::glmer(y ~ x + (1 | id), d, binomial, tight_glmer()))
  expect_true(lme4::isSingular(fitter(d)) && !lme4::isSingular(fitter(d[d$id != 2L, ])))
  for (part in list(d, d[d$id != 2L, ])) {
    x <- leave_out(fitter(part))
    error <- function(id) sqrt(quiet(vcov(fitter(part[part$id != id, ])))[2L, 2L])
    expect_identical(glance(x)$route, "core")
    expect_close(x$std_error, vapply(x$set, error, 1), 2e-3)
  }
})

test_that("scaling the columns automatically changes nothing", {
  skip_if_not_installed("lme4", "2.0")
  withr::local_seed(1)
  d <- transform(multilevel_study(12L), x = 100 * x + 300)
  fitters <- list(
    function(...) lme4::lmer(y ~ x + (1 | centre), d, control = tight_lmer(...)),
    function(...) lme4::glmer(count ~ x + z + (1 | centre), d, poisson, tight_glmer(...))
  )
  for (fitter in fitters) {
    scaled <- quiet(fitter(autoscale = TRUE))
    plain <- quiet(fitter())
    expect_close(dfbeta(set_influence(scaled)), dfbeta(set_influence(plain)), 1e-3)
    expect_lines(leave_out(scaled, route = "core"), leave_out(plain, route = "core"), 1e-3)
  }
})

test_that("the effects of a GLMM with a dispersion are relative to that", {
  withr::local_seed(1)
  d <- data.frame(g = gl(20L, 6L), x = rnorm(120L))
  d$x <- d$x + 2 * rnorm(20L)[d$g]
  d$y <- rgamma(120L, 20, 20 / exp(0.3 * d$x + rnorm(20L, 0, 0.15)[d$g]))
  x <- set_influence(lme4::glmer(y ~ x + (1 | g), d, Gamma("log")))
  expect_printed(x$dfbeta_x[[2L]], 0.0106, 4L)
})

test_that("a deletion that leaves several minima is named", {
  withr::local_seed(124)
  d <- data.frame(id = rep(1:6, c(2L, 3L, 30L, 4L, 25L, 2L)), x = rnorm(66L))
  d$y <- rbinom(66L, 1L, plogis(d$x / 2 + 1.5 * rnorm(6L)[d$id]))
  fitter <- function(d, ...) quiet(lme4::glmer(y ~ x + (1 | id), d, binomial, ...))
  x <- leave_out(fitter(d))
  expect_match(printed(x), "Without id 5, the likelihood has several maxima", fixed = TRUE)
  criterion <- fitter(d[d$id != 5L, ], devFunOnly = TRUE)
  least <- function(sd) optim(c(0, 0), function(b) criterion(c(sd, b)))$value
  profile <- vapply(c(0, 1.5^(-5:6)), least, 1)
  expect_identical(sum(diff(sign(diff(c(Inf, profile, Inf)))) == 2), 2L)
})

test_that("lmerTest's degrees of freedom are those without `autoscale`, on either route", {
  skip_if_not_installed("lme4", "2.0")
  d <- transform(lme4::sleepstudy[1:60, ], hours = 24 * Days)
  fitter <- function(control) lmerTest::lmer(Reaction ~ hours + (1 | Subject), d, control = control)
  wanted <- leave_out(fitter(lme4::lmerControl()))
  for (route in c("core", "refit")) {
    x <- leave_out(quiet(fitter(lme4::lmerControl(autoscale = TRUE))), route = route)
    expect_lines(x, wanted, 1e-3)
    expect_match(printed(x), "`autoscale` spoils", fixed = TRUE)
  }
})
