skip_without("mice", "MASS", "broom")

lung <- survival::lung[
  !is.na(survival::lung$inst),
  c("inst", "time", "status", "age", "sex", "ph.karno", "meal.cal", "wt.loss")
]
lung$died <- lung$status - 1
lung$status <- NULL
lung$female <- lung$sex - 1
lung$sex <- NULL
rownames(lung) <- NULL
imputed <- quiet(mice::mice(lung, m = 4L, maxit = 2L, seed = 1L, printFlag = FALSE))

# `fitter` on each completed data set, without one institution.
fits_without <- function(fitter, unit = 0) {
  mice::as.mira(lapply(mice::complete(imputed, "all"), function(d) fitter(d[d$inst != unit, ])))
}

expect_pooled <- function(x, fitter, units = c(1, 12)) {
  for (unit in units) {
    theirs <- summary(mice::pool(fits_without(fitter, unit)))
    ours <- x[x$set == unit, ]
    theirs <- theirs[match(ours$term, theirs$term), c("estimate", "std.error", "df", "p.value")]
    expect_close(
      c(as.matrix(ours[c("estimate", "std_error", "df", "p_value")]) / as.matrix(theirs)),
      rep(1, 4L * nrow(ours)),
      1e-3
    )
  }
}

test_that("each unit's line is that of `mice::pool()`", {
  x <- leave_out(with(imputed, lm(wt.loss ~ age + meal.cal)), by = ~inst)
  expect_pooled(x, function(d) lm(wt.loss ~ age + meal.cal, d))
  expect_match(printed(x), "Barnard-Rubin.*imputed values are held")
  x <- leave_out(with(imputed, glm(died ~ wt.loss + meal.cal, binomial)), by = ~inst)
  expect_pooled(x, function(d) glm(died ~ wt.loss + meal.cal, binomial, d))
  x <- leave_out(
    with(imputed, survival::coxph(survival::Surv(time, died) ~ wt.loss + meal.cal)),
    by = ~inst
  )
  expect_pooled(x, function(d) survival::coxph(survival::Surv(time, died) ~ wt.loss + meal.cal, d))
  x <- leave_out(
    with(imputed, lm(wt.loss ~ age + meal.cal)),
    by = ~inst,
    route = "refit",
    data = imputed
  )
  expect_pooled(x, function(d) lm(wt.loss ~ age + meal.cal, d))
})

test_that("an emptied level takes its degree of freedom with it", {
  fitter <- function(d) lm(wt.loss ~ meal.cal + factor(inst), d)
  expect_pooled(leave_out(fits_without(fitter), "meal.cal", ~inst, data = imputed), fitter)
})

test_that("a joint test is that of `mice::D1()`", {
  skip_without("mitml")
  large <- function(d) lm(wt.loss ~ age + meal.cal + ph.karno, d)
  x <- leave_out_test(fits_without(large), c("meal.cal", "ph.karno"), ~inst, data = imputed)
  theirs <- mice::D1(
    fits_without(large, 12),
    fits_without(function(d) lm(wt.loss ~ age, d), 12)
  )$result
  expect_close(
    unlist(x[x$set == "12", c("statistic", "df", "denominator_df", "p_value")]),
    theirs[1:4],
    1e-5
  )
})

test_that("weights and an average effect are made again in each imputation", {
  analysis <- function(d) {
    two_stages(
      d,
      function(d) glm(died ~ female + age, quasibinomial, d, weights = w, control = tightly),
      formula = female ~ wt.loss + meal.cal
    )
  }
  each <- lapply(mice::complete(imputed, "all"), analysis)
  fits <- mice::as.mira(lapply(each, `[[`, "fit"))
  propensity <- mice::as.mira(lapply(each, `[[`, "propensity"))
  x <- leave_out(fits, "female", ~inst, propensity = propensity, data = imputed)
  expect_pooled(x, function(d) analysis(d)$fit)
  x <- leave_out(fits, average_effect("female"), ~inst, propensity = propensity, data = imputed)
  alone <- lapply(each, function(both) {
    leave_out(both$fit, average_effect("female"), ~inst, propensity = both$propensity)
  })
  pooled <- mice::pool.scalar(
    sapply(alone, function(x) x$estimate[[1L]]),
    sapply(alone, function(x) x$std_error[[1L]]^2)
  )
  expect_close(c(x$estimate[[1L]], x$std_error[[1L]]^2), c(pooled$qbar, pooled$t))
})

test_that("a reversal holds when the fits are pooled again", {
  fitter <- function(d) lm(wt.loss ~ ph.karno + meal.cal, d)
  found <- smallest_reversal(fits_without(fitter), "ph.karno", "significance")
  without <- function(d) fitter(d[!rownames(d) %in% members_of(found)[[1L]], ])
  expect_close(found$p_value, summary(mice::pool(fits_without(without)))$p.value[[2L]], 1e-4)
  expect_true((found$p_value < 0.05) != (found$full_p_value < 0.05))
})

test_that("a function of the data imputes again", {
  skip_on_cran()
  analysis <- function(d) {
    with(mice::mice(d, m = 2L, maxit = 1L, seed = 1L, printFlag = FALSE), lm(wt.loss ~ meal.cal))
  }
  lung$half <- lung$inst > 11
  x <- quiet(leave_out(analysis, "meal.cal", ~half, data = lung))
  line <- function(d) unlist(summary(mice::pool(analysis(d)))[2L, c("estimate", "std.error")])
  expect_by_hand(x, by_hand(lung, line, "half"))
})

test_that("what imputations cannot give is refused", {
  fits <- with(imputed, lm(wt.loss ~ age))
  expect_refusal(leave_out(fits, by = ~ I(meal.cal > 900)), "unsupported", "itself imputed")
  expect_refusal(jackknife_vcov(fits), "undefined", "function\\(d\\)")
  expect_refusal(obs_influence(fits), "unsupported", "several imputations")
  expect_refusal(leave_out_test(fits, "age", test = "lr"), "unsupported", "pooled")
})
