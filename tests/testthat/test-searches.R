test_that("Finney's data give the pair 4 and 18, and triples that leave no estimate", {
  pairs <- influential_sets(finney_fit())
  expect_table(pairs)
  expect_identical(pairs$members[1:2], c("4,18", "4,29"))
  expect_printed(pairs$influence[[1L]], 18.91762, 5)
  expect_close(
    pairs$masking[[1L]],
    pairs$influence[[1L]] / sum(obs_influence(finney_fit(), "exact", rows = c(4, 18))$influence),
    1e-6
  )
  expect_brute_force(
    pairs,
    glm_reference(finney_fit()),
    lapply(members_of(pairs), as.integer),
    "exact"
  )
  expect_identical(
    glance(pairs)[c("exhaustive", "tried")],
    data.frame(exhaustive = TRUE, tried = 741)
  )
  triples <- influential_sets(finney_fit(), 3, 3, search = "heuristic")
  expect_setequal(triples$members[triples$status == "no_finite_estimate"], c("4,18,24", "4,18,29"))
  expect_output(print(triples), "not exhaustive")
})

test_that("the exhaustive search ranks every group, of rows or of matched sets", {
  for (fit in fit_of_each_kind()[c("lm", "nls", "coxph")]) {
    every <- set_influence(
      fit,
      sets = combn(obs_influence(fit)$row, 2L, simplify = FALSE),
      method = "exact"
    )
    expect_identical(
      influential_sets(fit, top = 5)$members,
      every$set[order(-every$influence)][1:5]
    )
  }
  best <- influential_sets(endometrial_fit(), top = 1)
  refit <- clogit_rr(
    case ~ gall + duration + strata(set),
    endometrial,
    subset = !set %in% members_of(best)[[1L]]
  )
  expect_close(
    best[c("dfbeta_gall", "dfbeta_duration")],
    coef(endometrial_fit()) - coef(refit),
    1e-6
  )
})

test_that("the heuristic nearly always finds the exhaustive optimum", {
  skip_on_cran()
  withr::local_seed(32)
  found <- vapply(
    rep(2:3, 10L),
    function(size) {
      data <- data.frame(a = rt(45L, 3), b = rnorm(45L))
      fit <- glm(rnbinom(45L, 3, mu = 4) ~ a + b, poisson, data)
      best <- function(search) influential_sets(fit, size, 1, search = search)$influence
      best("heuristic") >= best("exhaustive") * (1 - 1e-5)
    },
    NA
  )
  expect_gte(mean(found), 0.95)
})

test_that("a clump of five duplicated outliers is found among 10,000 rows", {
  withr::local_seed(33)
  data <- data.frame(a = rnorm(10000L), b = rnorm(10000L))
  data$y <- data$a + rnorm(10000L)
  clump <- c(17L, 2020L, 5000L, 7777L, 9999L)
  # Far out, where they hold the fit so tightly that each has a residual near 0.
  data[clump, ] <- list(0, 3000, 500)
  fit <- lm(y ~ a + b, data)
  found <- influential_sets(fit, 5, 1)
  expect_identical(found$members, paste(clump, collapse = ","))
  expect_gt(found$masking, 100)
  expect_false(glance(found)$exhaustive)
})

test_that("an envelope follows the seed, on any number of threads, and leaves the stream alone", {
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  drawn <- function(seed, threads) {
    withr::with_seed(
      seed,
      withr::with_options(list(fulcrum.threads = threads), values_of(influence_envelope(fit)))
    )
  }
  expect_identical(drawn(1, 1L), drawn(1, 2L))
  expect_false(identical(drawn(1, 2L)$upper, drawn(2, 2L)$upper))
  withr::local_seed(36)
  before <- .Random.seed
  d <- influence_envelope(fit, "deviance", nsim = 99, seed = 5)
  influence_envelope(fit, nsim = 9)
  expect_identical(.Random.seed, before)
  expect_table(d)
  expect_close(d$observed, abs(residuals(fit)))
  expect_identical(min(d$p_value), 0.01)
  expect_false(is.unsorted(d$upper[order(d$observed, d$upper)]))
})

test_that("the band agrees with a simulation in R, for every distribution", {
  skip_on_cran()
  skip_without("MASS")
  withr::local_seed(37)
  for (family in list(
    gaussian(),
    poisson(),
    binomial(),
    Gamma("log"),
    MASS::negative.binomial(5)
  )) {
    fit <- suppressWarnings(random_glm(
      if (is_negative_binomial(family)) poisson() else family,
      20L
    ))
    fit <- glm(y ~ a + b, family, fit$data, weights = w)
    weights <- fit$prior.weights
    phi <- glance(obs_influence(fit))$dispersion
    draw <- switch(
      substr(family$family, 1L, 3L),
      gau = function(mu) rnorm(20L, mu, sqrt(phi / weights)),
      poi = function(mu) rpois(20L, weights * mu) / weights,
      bin = function(mu) rbinom(20L, weights, mu) / weights,
      Gam = function(mu) rgamma(20L, weights / phi, weights / phi / mu),
      Neg = function(mu) rnbinom(20L, 5 * weights, mu = weights * mu) / weights
    )
    simulated <- replicate(200L, {
      refit <- suppressWarnings(glm(draw(fitted(fit)) ~ a + b, family, fit$data, weights = w))
      sort(sqrt(
        3 * cooks.distance(refit, dispersion = if (phi == 1) 1 else summary(refit)$dispersion)
      ))
    })
    d <- influence_envelope(fit, nsim = 999, level = 0.5)
    expect_close(
      lapply(d[c("lower", "upper")], sort),
      t(apply(simulated, 1L, quantile, c(0.25, 0.75))),
      0.08
    )
  }
})

test_that("under a true model the adjusted p-values raise false alarms at their stated rate", {
  skip_on_cran()
  withr::local_seed(38)
  x <- rnorm(40L)
  models <- list(
    normal = function() lm(rnorm(40L) ~ x),
    poisson = function() glm(rpois(40L, exp(1 + x / 3)) ~ x, poisson),
    binomial = function() {
      glm(rbinom(40L, 8L, plogis(x / 2)) / 8 ~ x, binomial, weights = rep(8, 40L))
    },
    matched = function() {
      clogit_rr(case ~ a + strata(set), random_sets(rep(4L, 40L)), "multiplicative")
    }
  )
  for (model in models) {
    alarms <- replicate(200L, min(influence_envelope(model(), nsim = 19)$p_value) <= 0.2)
    expect_lt(abs(mean(alarms) - 0.2), 3 * sqrt(0.2 * 0.8 / 200))
  }
})

test_that("failed simulations are counted, and models with no distribution are told so", {
  sparse <- glm(y ~ x, binomial, data.frame(x = 1:12, y = c(0, 0, 0, 0, 1, 0, 0, 1, 1, 1, 1, 1)))
  d <- warned(influence_envelope(sparse, seed = 1), "simulations_failed")
  expect_gt(glance(d)$failed, 20L)
  expect_refusal(
    influence_envelope(glm(breaks ~ wool, quasipoisson, warpbreaks)),
    "undefined",
    "quasi"
  )
  expect_refusal(influence_envelope(fit_of_each_kind()$coxph), "undefined", "Cox")
})

test_that("the envelope says when the model fails as a whole, and not when one cluster does", {
  skip_on_cran()
  cluster <- rep(1:30, each = 30L)
  envelope <- function(seed, correlation, outlier = 0) {
    withr::local_seed(seed)
    x <- rnorm(900L)
    y <- x + sqrt(correlation) * rnorm(30L)[cluster] + sqrt(1 - correlation) * rnorm(900L)
    influence_envelope(lm(y + outlier * (cluster == 1L) ~ x), by = cluster, nsim = 99)
  }
  fails <- function(...) {
    vapply(1:20, function(seed) glance(without_warnings(envelope(seed, ...)))$model_p_value, 1) <=
      0.05
  }
  expect_gte(sum(fails(0.1)), 19L)
  expect_lte(sum(fails(0)), 3L)
  expect_lte(sum(fails(0, outlier = 3)), 1L)
  correlated <- warned(envelope(1L, 0.1), "model_misfit", "independence")
  expect_match(
    paste(capture.output(correlated), collapse = " "),
    "independence\\s+of\\s+the\\s+rows"
  )
  expect_identical(expect_silent(envelope(1L, 0, outlier = 3))$p_value[[1L]], 0.01)
  overdispersed <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  expect_output(print(influence_envelope(overdispersed, seed = 1)), "overdispersion")
})

test_that("`term` ranks groups by their exact change in it", {
  skip_without("MASS")
  fit <- lm(stack.loss ~ ., stackloss)
  pairs <- combn(21L, 2L)
  changes <- apply(pairs, 2L, function(rows) {
    coef(fit) - coef(lm(stack.loss ~ ., stackloss[-rows, ]))
  })
  best <- function(sizes) apply(pairs[, order(-sizes)[1:3]], 2L, paste, collapse = ",")
  for (search in c("exhaustive", "heuristic")) {
    x <- influential_sets(fit, top = 3, term = "Acid.Conc.", search = search)
    sizes <- abs(changes[4L, ]) / sqrt(vcov(fit)[4L, 4L])
    expect_identical(x$members, best(sizes))
    expect_close(x$influence, sort(sizes, TRUE)[1:3])
    x <- influential_sets(fit, top = 3, term = c("Air.Flow", "Acid.Conc."), search = search)
    sizes <- sqrt(mahalanobis(t(changes[c(2L, 4L), ]), c(0, 0), vcov(fit)[c(2L, 4L), c(2L, 4L)]))
    expect_close(x$influence, sort(sizes, TRUE)[1:3])
    x <- influential_sets(
      fit,
      top = 3,
      term = list(r = ~ Water.Temp / Air.Flow),
      terms = character(),
      search = search
    )
    reduced <- coef(fit) - changes
    expect_identical(
      x$members,
      best(abs(reduced[3L, ] / reduced[2L, ] - coef(fit)[[3L]] / coef(fit)[[2L]]))
    )
    expect_identical(colnames(dfbeta(x)), "r")
  }
  x <- influential_sets(ships_fit(), 1, by = ~type, term = "factor(period)")
  expect_identical(x$members[[1L]], "B")
  expect_close(x$influence, abs(dfbetas(x)[, "factor(period)75"]), 1e-6)
  expect_refusal(influential_sets(fit, term = "Acid"), "unknown_name", "Acid.Conc.")
})

test_that("an envelope for `term` is of its change in standard errors, and keeps its level", {
  skip_on_cran()
  skip_without("MASS")
  fit <- lm(breaks ~ wool + tension, warpbreaks)
  x <- influence_envelope(fit, term = "woolB", seed = 1)
  expect_close(x$observed, abs(dfbeta(fit)[, "woolB"]) / sqrt(vcov(fit)[2L, 2L]))
  untied <- lm(mpg ~ wt + qsec, mtcars)
  whole <- influence_envelope(untied, "cook", term = names(coef(untied)), seed = 1)
  expect_equal(values_of(whole), values_of(influence_envelope(untied, "cook", seed = 1)))
  by_type <- without_warnings(influence_envelope(
    ships_fit(),
    by = ~type,
    term = "factor(period)",
    seed = 1
  ))
  expect_true(all(by_type$status == "ok" & by_type$p_value > 0))
  expect_refusal(influence_envelope(fit, "leverage", term = "woolB"), "argument", "`measure`")
  withr::local_seed(1)
  design <- matrix(rexp(60L), 20L)
  alarm <- function(run) {
    min(
      influence_envelope(lm(rnorm(20L) ~ design), nsim = 19, term = "design2", seed = run)$p_value
    ) <=
      0.25
  }
  expect_lt(abs(mean(vapply(1:300, alarm, NA)) - 0.25), 0.075)
})

test_that("results and their members are taken as `rows` and `sets`", {
  fit <- finney_fit()
  pairs <- influential_sets(fit, top = 3)
  for (sets in list(pairs, pairs$members)) {
    x <- set_influence(fit, sets = sets, method = "exact")
    expect_identical(x$set, pairs$members)
    expect_close(dfbeta(x), dfbeta(pairs), 1e-5)
  }
  expect_identical(leave_out(fit, sets = pairs[2L, ])$set[[1L]], pairs$members[[2L]])
  for (rows in list(pairs[1L, ], pairs$members[[1L]])) {
    expect_identical(obs_influence(fit, rows = rows)$row, c("4", "18"))
    expect_identical(unique(leave_out(fit, rows = rows)$row), c("4", "18"))
  }

  # Names may hold commas, and the members of a search by groups are groups.
  cars <- mtcars
  rownames(cars) <- sub(" ", ", ", rownames(cars))
  fit <- lm(mpg ~ wt + qsec + am, cars)
  found <- smallest_reversal(fit, "am", max_share = 0.3)
  for (sets in list(found, found$members)) {
    x <- leave_out(fit, "am", sets = sets)
    expect_close(
      x[c("size", "estimate", "std_error")],
      found[c("size", "estimate", "std_error")],
      1e-6
    )
  }
  found <- influential_sets(fit, top = 2, by = "carb")
  expect_close(leave_out(fit, "am", sets = found)$change, found$dfbeta_am)
  expect_close(leave_out(fit, "am", "carb", sets = found$members)$change, found$dfbeta_am)
  # As format version 1 saved it.
  attr(found, "fulcrum")[c("member_rows", "noun")] <- NULL
  attr(found, "fulcrum")$title <- "The most influential groups of 2 sets in the linear model"
  expect_close(leave_out(fit, "am", "carb", sets = found)$change, found$dfbeta_am)
  expect_refusal(leave_out(fit, sets = found), "argument", "`by`")
  expect_refusal(leave_out(fit, sets = smallest_reversal(fit, "wt")), "argument", "no members")
})
