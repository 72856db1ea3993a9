quiet(skip_without("glmmTMB", "lme4"))

test_that("the jackknife of a glmmTMB fit is by its outermost cluster", {
  fit <- glmmTMB::glmmTMB(Reaction ~ Days + (1 | Subject), lme4::sleepstudy[1:60, ])
  expect_printed(sqrt(jackknife_vcov(fit)[[1L]]), 15.6, 1L)
})

test_that("held-out deviances count each row's trials, and come with no stray warning", {
  herds <- droplevels(lme4::cbpp[1:22, ])
  formula <- cbind(incidence, size - incidence) ~ period
  x <- leave_out_fitted(glmmTMB::glmmTMB(formula, herds, binomial), ~herd)
  expect_close(
    glance(x)$deviance,
    glance(leave_out_fitted(glm(formula, binomial, herds), ~herd))$deviance,
    1e-4
  )
  shares <- glmmTMB::glmmTMB(I(mpg / 40) ~ wt, mtcars, glmmTMB::beta_family())
  expect_true(all(expect_silent(leave_out_fitted(shares, ~cyl))$status == "ok"))
})
