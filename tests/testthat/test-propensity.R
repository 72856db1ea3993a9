skip_without("sandwich")

linear <- function(d) lm(y ~ arm + z, d, weights = w)
logistic <- function(d) glm(event ~ arm + x, quasibinomial, d, weights = w, control = tightly)
hazards <- function(d) {
  coxph(Surv(time, died) ~ arm + z, d, weights = d$w, eps = 1e-11, model = TRUE)
}

through <- function(both, terms = "arm", ...) {
  leave_out(both$fit, terms, ..., propensity = both$propensity, data = both$data)
}

test_that("the year 1992 matters in the Rotterdam cohort once the weights are made again", {
  d <- survival::rotterdam
  formula <- hormon ~ age + meno + size + grade + nodes + pgr + er + chemo
  outcome <- function(d) survival::coxph(survival::Surv(dtime, death) ~ hormon, d, weights = w)
  analysis <- function(d) two_stages(d, outcome, "stabilized", formula)
  both <- analysis(d)
  x <- through(both, "hormon", by = ~year)
  expect_by_hand(x, by_hand(d, function(d) line_of(analysis(d)$fit, "hormon"), "year"))
  expect_match(printed(x), "its stabilized inverse-probability weights and the fit were all made")
  held <- leave_out(both$fit, "hormon", by = ~year, data = both$data)
  expect_gt(max(abs(held$estimate - x$estimate)), 0.05)
  expect_match(printed(held), "give `propensity`")
})

test_that("each kind of weight is found, and followed with each model", {
  d <- confounded_study(300L)
  for (kind in c("everyone", "stabilized", "treated", "untreated", "overlap")) {
    for (outcome in list(linear, logistic, hazards)) {
      analysis <- function(d) {
        two_stages(d, outcome, kind, link = if (kind == "treated") "probit" else "logit")
      }
      expected <- by_hand(d, function(d) line_of(analysis(d)$fit, "arm"), "centre", 1:2)
      expect_by_hand(through(analysis(d), by = ~centre), expected)
    }
  }
})

test_that("the series agrees with both refits, for each variance", {
  skip_on_cran()
  d <- confounded_study(6000L)
  d$clinic <- rep_len(1:40, nrow(d))
  cases <- list(
    list(linear, "everyone", "HC3", function(fit, d) sandwich::vcovHC(fit, "HC3")),
    list(linear, "overlap", NULL, function(fit, d) vcov(fit)),
    list(logistic, "stabilized", "HC0", function(fit, d) sandwich::vcovHC(fit, "HC0")),
    list(logistic, "untreated", ~clinic, function(fit, d) sandwich::vcovCL(fit, d$clinic)),
    list(hazards, "stabilized", NULL, function(fit, d) vcov(fit))
  )
  for (case in cases) {
    analysis <- function(d) two_stages(d, case[[1L]], case[[2L]])
    x <- through(analysis(d), vcov = case[[3L]])
    expect_gt(paths_of(x)[["series"]], 0.9 * nrow(d))
    line <- function(d) {
      fit <- analysis(d)$fit
      line_of(fit, "arm", case[[4L]](fit, d))
    }
    expect_by_hand(x, by_hand(d, line, units = telling_units(x, 10L)), 1e-6)
  }
})

test_that("every unit that the series serves is within the tolerance, under extreme weights", {
  skip_on_cran()
  for (seed in 1:2) {
    d <- confounded_study(1500L, seed, strength = seed)
    d$time <- ceiling(20 * d$time)
    for (outcome in list(linear, logistic, hazards)) {
      both <- two_stages(d, outcome, c("everyone", "stabilized")[[seed]])
      for (vcov in list("HC0", "stacked")) {
        x <- through(both, vcov = vcov)
        # No doubt is small enough for this tolerance, so every unit gets a new fit.
        exact <- through(both, vcov = vcov, tolerance = 1e-12)
        expect_gt(paths_of(x)[["series"]], 100)
        expect_lt(paths_of(exact)[["series"]], 10)
        expect_lt(max(abs(x$estimate - exact$estimate) / exact$std_error), 1e-6)
        expect_lt(max(abs(x$std_error / exact$std_error - 1)), 1e-4)
      }
    }
  }
})

test_that("a stacked variance is the sandwich of both stages' equations", {
  d <- confounded_study(250L)
  stacked <- function(d) {
    both <- two_stages(d, logistic, "stabilized")
    first <- model.matrix(both$propensity)
    second <- model.matrix(both$fit)
    scores <- function(theta) {
      chance <- plogis(drop(first %*% theta[1:3]))
      w <- d$arm * theta[[4L]] / chance + (1 - d$arm) * (1 - theta[[4L]]) / (1 - chance)
      residual <- d$event - plogis(drop(second %*% theta[5:7]))
      cbind(first * (d$arm - chance), d$arm - theta[[4L]], second * w * residual)
    }
    theta <- c(coef(both$propensity), mean(d$arm), coef(both$fit))
    bread <- solve(numerical_jacobian(function(theta) colSums(scores(theta)), theta, rep(1e-5, 7L)))
    c(theta[[6L]], sqrt((bread %*% crossprod(scores(theta)) %*% t(bread))[6L, 6L]))
  }
  x <- through(two_stages(d, logistic, "stabilized"), by = ~centre, vcov = "stacked")
  expect_by_hand(x, by_hand(d, stacked, "centre"))
  expect_close(glance(x)$std_error, stacked(d)[[2L]], 1e-6)
})

test_that("a stacked variance of a Cox model sums the squared derivatives in each row's count", {
  d <- confounded_study(60L)
  estimate <- function(times) {
    chance <- fitted(glm(arm ~ x + z, quasibinomial, d, times, control = tightly))
    d$w <- times * weights_of_kind(chance, d$arm, "everyone")
    coef(hazards(d))[["arm"]]
  }
  slopes <- numerical_jacobian(estimate, rep(1, 60L), rep(1e-4, 60L))
  x <- through(two_stages(d, hazards), by = ~centre, vcov = "stacked")
  expect_close(glance(x)$std_error, sqrt(sum(slopes^2)), 1e-5)
})

test_that("both stages may have a large factor", {
  skip_on_cran()
  d <- confounded_study(4000L)
  d$site <- factor(rep_len(1:25, nrow(d)))
  outcome <- function(d) glm(event ~ arm + site, quasibinomial, d, weights = w, control = tightly)
  analysis <- function(d) two_stages(d, outcome, "overlap", arm ~ x + z + site)
  x <- through(analysis(d))
  line <- function(d) line_of(analysis(d)$fit, "arm")
  expect_by_hand(x, by_hand(d, line, units = telling_units(x)), 1e-6)
})

test_that("a survey of independent rows is followed through both stages", {
  skip_without("survey")
  d <- confounded_study(400L)
  surveyed <- function(d) {
    design <- survey::svydesign(~1, weights = ~w, data = d)
    survey::svyglm(event ~ arm, design, family = quasibinomial, epsilon = 1e-13)
  }
  x <- through(two_stages(d, surveyed, "stabilized"))
  line <- function(d) line_of(two_stages(d, surveyed, "stabilized")$fit, "arm")
  expect_by_hand(x, by_hand(d, line, units = telling_units(x)))
})

test_that("a propensity model may separate without a unit, and a level may be emptied", {
  d <- confounded_study(200L)
  d$arm[d$centre == "3"] <- 0L
  lone <- which(d$centre == "3")[[1L]]
  d$arm[[lone]] <- 1L
  outcome <- function(d) lm(y ~ arm + centre, d, weights = w)
  for (kind in c("everyone", "overlap")) {
    analysis <- function(d) two_stages(d, outcome, kind, arm ~ x + centre)
    line <- function(d) {
      fit <- analysis(d)$fit
      line_of(fit, "arm", sandwich::vcovHC(fit, "HC1"))
    }
    x <- through(analysis(d), vcov = "HC1")
    expect_by_hand(x, by_hand(d, line, units = c(lone, 1L)))
    expect_match(printed(x), sprintf("Without row %d, the propensity model is separated", lone))
    x <- through(analysis(d), c("arm", "centre2"), by = ~centre, vcov = "HC1")
    expect_by_hand(x[x$term == "arm", ], by_hand(d, line, "centre"))
    expect_setequal(x$set[x$status == "not_identified"], c("1", "2"))
  }
  both <- two_stages(d[-lone, ], linear, "everyone", arm ~ x + centre)
  x <- warned(through(both, by = ~centre), "separation", "In model `propensity`")
  line <- function(d) line_of(two_stages(d, linear, "everyone", arm ~ x + centre)$fit, "arm")
  expect_by_hand(x, by_hand(d[-lone, ], line, "centre"))
  x <- through(two_stages(d, linear), by = ~arm)
  expect_true(all(is.na(x$estimate) & x$status != "ok"))
})

test_that("sampling weights may multiply those of the propensity model", {
  d <- confounded_study(300L)
  d$sampled <- rep_len(c(1, 2.5, 4), 300L)
  analysis <- function(d) {
    propensity <- glm(arm ~ x + z, quasibinomial, d, sampled, control = tightly)
    d$w <- d$sampled * weights_of_kind(fitted(propensity), d$arm, "treated")
    list(propensity = propensity, fit = linear(d), data = d)
  }
  expected <- by_hand(d, function(d) line_of(analysis(d)$fit, "arm"), "centre")
  expect_by_hand(through(analysis(d), by = ~centre), expected)
})

test_that("a reversal through both stages holds when both are refitted", {
  d <- confounded_study(300L)
  both <- two_stages(d, linear)
  found <- smallest_reversal(
    both$fit,
    "arm",
    "significance",
    vcov = "HC0",
    propensity = both$propensity
  )
  fit <- two_stages(d[!rownames(d) %in% members_of(found)[[1L]], ], linear)$fit
  expect_close(
    c(found$estimate, found$std_error),
    line_of(fit, "arm", sandwich::vcovHC(fit, "HC0"))
  )
  expect_true(found$full_p_value < 0.05 && found$p_value > 0.05)
})

test_that("the answer does not depend on the number of threads", {
  both <- two_stages(confounded_study(1500L), logistic)
  alone <- withr::with_options(list(fulcrum.threads = 1L), through(both, vcov = "stacked"))
  expect_identical(values_of(through(both, vcov = "stacked")), values_of(alone))
})

test_that("what is not served is refused with the function that would do it", {
  d <- confounded_study(200L)
  both <- two_stages(d, linear)
  d <- both$data
  refused <- function(fit, pattern, ...) {
    error <- expect_error(
      leave_out(fit, propensity = both$propensity, ...),
      pattern,
      class = "fulcrum_error_unsupported"
    )
    expect_match(conditionMessage(error), "function(d)", fixed = TRUE)
  }
  refused(lm(y ~ arm, d, weights = pmin(w, 3)), "trimmed")
  refused(lm(y ~ arm, d[-1L, ], weights = w), "199 rows")
  refused(survival::survreg(survival::Surv(time, died) ~ arm, d, weights = w), "`coxph\\(\\)`")
  d$score <- fitted(both$propensity)
  refused(lm(y ~ arm + poly(score, 2), d, weights = w), "`score`")
  refused(both$fit, "real refits", route = "refit")
  refused(quiet(glm(count ~ arm, poisson, d, weights = w / mean(w))), "rescaled")
  expect_refusal(leave_out(lm(y ~ arm, d), propensity = both$propensity), "argument", "no weights")
  expect_refusal(leave_out(both$fit, propensity = lm(arm ~ x, d)), "argument", "binomial")
  expect_refusal(leave_out(both$fit, vcov = "stacked"), "argument", "`propensity`")
})
