complete <- endometrial[!is.na(endometrial$duration), ]

test_that("the fit says what it dropped, and why", {
  fit <- endometrial_fit()
  expect_output(
    print(fit),
    "277 rows in 57 sets.*17 rows with missing values.*21 rows in 6 sets with no case"
  )
  expect_output(print(summary(fit)), "Std. Error")
  expect_close(tapply(fitted(fit), endometrial[names(fitted(fit)), "set"], sum), rep(1, 57L))
  expect_close(sum(residuals(fit, "pearson")^2), sum(set_influence(fit)$chisq))
  expect_close(sum(residuals(fit)^2), deviance(fit))
  padded <- fitted(clogit_rr(
    case ~ gall + duration + strata(set),
    endometrial,
    na.action = na.exclude
  ))
  expect_identical(names(padded), rownames(endometrial))
  expect_identical(padded[!is.na(padded)], fitted(fit))
})

test_that("the multiplicative form equals clogit, whatever the terms and subset", {
  formula <- case ~ factor(dose) + gall * hypertension + offset(age / 50) + strata(set)
  fit <- clogit_rr(formula, endometrial, "multiplicative", subset = set > 3)
  peer <- clogit(formula, endometrial, subset = set > 3)
  expect_equal(coef(fit), coef(peer), tolerance = 1e-7)
  expect_equal(vcov(fit), vcov(peer), tolerance = 1e-6)
  expect_close(AIC(fit), AIC(peer))
})

test_that("survival need not be attached, and may be named", {
  formula <- as.formula("case ~ gall + duration + strata(set)", env = baseenv())
  expect_identical(coef(clogit_rr(formula, endometrial)), coef(endometrial_fit()))
  expect_identical(
    coef(clogit_rr(case ~ gall + duration + survival::strata(set), endometrial)),
    coef(endometrial_fit())
  )
})

test_that("a set's weight counts it that many times", {
  twice <- rbind(complete, transform(complete[complete$set <= 10, ], set = set + 100L))
  weighted <- clogit_rr(case ~ gall + duration + strata(set), complete, weights = 1 + (set <= 10))
  copied <- clogit_rr(case ~ gall + duration + strata(set), twice)
  expect_close(
    c(coef(weighted), vcov(weighted), logLik(weighted)),
    c(coef(copied), vcov(copied), logLik(copied))
  )
  expect_refusal(
    clogit_rr(case ~ gall + strata(set), complete, weights = age),
    "argument",
    "equal within a set"
  )
})

test_that("a covariate that is constant within sets is aliased only where it cancels", {
  data <- transform(complete, old = as.integer(set %% 2 == 0))
  expect_identical(
    is.na(coef(clogit_rr(case ~ old + duration + strata(set), data, "mult"))),
    c(old = TRUE, duration = FALSE)
  )
  fit <- clogit_rr(case ~ old + duration + strata(set), data)
  reference <- listed_reference(
    coef(fit),
    function(b) log(1 + b[[1L]] * data$old + b[[2L]] * data$duration),
    data$case,
    data$set
  )
  expect_close(coef(fit), real_refit(reference, rep(TRUE, nrow(data))))
})

test_that("a user's risk formula is fitted and diagnosed, symbolically or not", {
  skip_on_cran()
  linear <- function(x) x
  log_risk <- function(b) log(1 + b[[1L]] * complete$duration) + b[[2L]] * complete$gall
  for (form in c(
    ~ (1 + b1 * duration) * exp(b2 * gall),
    ~ linear(1 + b1 * duration) * exp(b2 * gall)
  )) {
    fit <- clogit_rr(case ~ strata(set), endometrial, form, start = c(b1 = 0.01, b2 = 0))
    reference <- listed_reference(coef(fit), log_risk, complete$case, complete$set)
    expect_close(coef(fit), real_refit(reference, rep(TRUE, nrow(complete))))
    for (method in all_methods) {
      expect_brute_force(
        set_influence(fit, sets = 33, method = method),
        reference,
        list(which(complete$set == 33)),
        method
      )
    }
    expect_close(predict(fit, complete), exp(log_risk(coef(fit))))
  }
  additive <- clogit_rr(
    case ~ strata(set),
    endometrial,
    ~ 1 + gall * g + duration * d,
    start = list(g = 0, d = 0)
  )
  expect_close(confint(additive), confint(endometrial_fit()))
})

test_that("the free mixture is diagnosed in all three of its coefficients", {
  fit <- endometrial_fit(form = "mixture")
  log_risk <- function(b) {
    v <- b[[1L]] * complete$gall + b[[2L]] * complete$duration
    (1 - b[[3L]]) * log(1 + v) + b[[3L]] * v
  }
  reference <- listed_reference(coef(fit), log_risk, complete$case, complete$set)
  for (method in all_methods) {
    expect_brute_force(
      set_influence(fit, sets = 2, method = method),
      reference,
      list(which(complete$set == 2)),
      method
    )
  }
  limits <- confint(fit, "alpha")
  at_limit <- function(alpha) deviance(endometrial_fit(form = "mixture", alpha = alpha))
  expect_close(at_limit(limits[[2L]]) - deviance(fit), qchisq(0.95, 1), 1e-6)
})

pairs_with <- function(case_exposed, control_exposed) {
  sets <- case_exposed + control_exposed
  exposed <- c(rep(1:0, case_exposed), rep(0:1, control_exposed))
  data.frame(set = rep(seq_len(sets), each = 2L), case = rep(1:0, sets), x = exposed)
}

test_that("profile limits for discordant pairs are the binomial's", {
  fit <- clogit_rr(case ~ x + strata(set), pairs_with(12, 4))
  expect_close(coef(fit), 12 / 4 - 1)
  rise <- function(b) 2 * (dbinom(12, 16, 0.75, TRUE) - dbinom(12, 16, (1 + b) / (2 + b), TRUE))
  expect_close(rise(confint(fit, level = 0.9)), rep(qchisq(0.9, 1), 2L))
  expect_identical(
    unlist(tidy(fit, conf.int = TRUE)[c("conf.low", "conf.high")], use.names = FALSE),
    c(confint(fit))
  )
})

test_that("a limit that does not exist is infinite or the boundary, with a note", {
  data <- data.frame(
    set = rep(1:6, each = 2L),
    case = 1:0,
    x = c(3, 1, 2, 1, 1, 3, 4, 2, 2, 1, 1, 5)
  )
  fit <- clogit_rr(case ~ x + strata(set), data)
  expect_message(
    limits <- confint(fit),
    "lower limit of `x` is the boundary.*upper limit of `x` does not exist"
  )
  expect_identical(limits[[2L]], Inf)
  expect_close(limits[[1L]], -1 / 5)
})

test_that("a maximum at infinity or on the edge is reported as such", {
  for (form in c("additive", "multiplicative")) {
    fit <- warned(clogit_rr(case ~ x + strata(set), pairs_with(8, 0), form), "separation", "`x`")
    expect_identical(fit$status, "no_finite_estimate")
    expect_true(is.na(vcov(fit)))
    limits <- suppressMessages(confint(fit))
    odds <- if (form == "additive") 1 + limits[[1L]] else exp(limits[[1L]])
    expect_close(16 * log1p(1 / odds), qchisq(0.95, 1), 1e-4)
    expect_identical(limits[[2L]], Inf)
  }
  fit <- warned(clogit_rr(case ~ x + strata(set), pairs_with(0, 8)), "boundary")
  expect_identical(fit$status, "out_of_range")
  expect_gt(coef(fit), -1)
  expect_close(coef(fit), -1, 1e-5)
  expect_output(print(fit), "edge of the valid region")
})

test_that("deleting the only set of its kind sends the estimate to infinity or the edge", {
  status_of_last <- function(data, form) {
    as.character(
      set_influence(clogit_rr(case ~ x + strata(set), data, form), method = "exact")$status
    )
  }
  expect_identical(
    status_of_last(pairs_with(5, 1), "additive"),
    rep(c("ok", "no_finite_estimate"), c(5L, 1L))
  )
  expect_identical(
    status_of_last(pairs_with(5, 1), "multiplicative"),
    rep(c("ok", "no_finite_estimate"), c(5L, 1L))
  )
  expect_identical(
    status_of_last(pairs_with(1, 5), "additive"),
    rep(c("out_of_range", "ok"), c(1L, 5L))
  )
})

test_that("anova, update, predict and the tidiers agree with separate fits", {
  fit <- clogit_rr(case ~ gall + duration + strata(set), complete)
  smaller <- update(fit, . ~ . - duration)
  expect_close(anova(smaller, fit)$Chisq[[2L]], 2 * (logLik(fit) - logLik(smaller)))
  expect_close(anova(fit)$loglik, c(-49 * log(5) - 8 * log(4), logLik(smaller), logLik(fit)))
  expect_identical(update(fit, form = "multiplicative")$form, "multiplicative")
  expect_refusal(anova(fit, update(smaller, data = endometrial)), "argument", "same rows")
  expect_equal(
    predict(fit, data.frame(gall = c(1, NA, 0), duration = c(10, 0, -99))),
    c("1" = 1 + sum(coef(fit) * c(1, 10)), "2" = NA, "3" = NA)
  )
  expect_close(predict(fit, type = "lp"), log(predict(fit, complete)[names(fitted(fit))]))
  expect_identical(glance(fit)$n_sets, 57L)
  expect_close(augment(fit)$.fitted[fit$used], unname(fitted(fit)))
})

test_that("bad input to the fitter is named", {
  expect_refusal(clogit_rr(case ~ gall, endometrial), "argument", "strata")
  expect_refusal(clogit_rr(age ~ gall + strata(set), endometrial), "argument", "response")
  expect_refusal(clogit_rr(case ~ strata(set), endometrial), "argument", "covariate")
  expect_refusal(clogit_rr(case ~ nothing + strata(set), endometrial), "argument", "nothing")
  expect_refusal(clogit_rr(case ~ gall + strata(case), endometrial), "no_information")
  expect_refusal(endometrial_fit(alpha = 0.5), "argument", "mixture")
  expect_refusal(endometrial_fit(start = c(-5, 0)), "out_of_range")
  expect_refusal(endometrial_fit(form = ~ 1 + b * gall), "argument", "start")
})

test_that("small studies, whose profiles run along the edges, still get their limits", {
  withr::local_seed(41)
  for (study in 1:8) {
    data <- random_sets(sample(2:4, 20L, TRUE))
    fit <- suppressWarnings(
      clogit_rr(case ~ a + b + strata(set), data),
      classes = "fulcrum_warning"
    )
    limits <- suppressMessages(confint(fit, "a"))
    expect_true(limits[[1L]] <= coef(fit)[["a"]] && coef(fit)[["a"]] <= limits[[2L]])
  }
})
