jackknife_by_refits <- function(fitter, data, units, center) {
  estimates <- t(vapply(
    units,
    function(rows) coef(fitter(data[!rownames(data) %in% rows, ])),
    coef(fitter(data))
  ))
  middle <- if (center == "mean") colMeans(estimates) else coef(fitter(data))
  (1 - 1 / length(units)) * crossprod(sweep(estimates, 2L, middle))
}

test_that("the jackknife covariance equals a loop of refits", {
  skip_on_cran()
  skip_without("MASS")
  withr::local_seed(1)
  study <- clustered_study()
  fitters <- list(
    function(d) lm(amount ~ a + b + offset(shift), d, weights = w),
    function(d) glm(event ~ a + b, binomial("cloglog"), d, weights = w, control = tight),
    function(d) MASS::glm.nb(count ~ a + b, d, control = glm.control(1e-12, 100L)),
    function(d) survival::coxph(Surv(time, event) ~ a + b, d, eps = 1e-11, toler.chol = 1e-13),
    function(d) MASS::rlm(amount ~ a + b, d)
  )
  for (fitter in fitters) {
    for (center in c("estimate", "mean")) {
      wanted <- jackknife_by_refits(fitter, study, names_by(study, "clinic"), center)
      found <- jackknife_vcov(fitter(study), ~clinic, center)
      expect_close(found, wanted, 1e-5)
      expect_identical(dimnames(found), dimnames(wanted))
    }
    rows <- as.list(rownames(study)[!is.na(study$b)])
    expect_close(
      jackknife_vcov(fitter(study)),
      jackknife_by_refits(fitter, study, rows, "estimate"),
      1e-5
    )
  }
})

test_that("a coefficient that some deletion loses is NA in the jackknife, with a warning", {
  skip_without("MASS")
  found <- warned(jackknife_vcov(ships_fit(), ~type), "lost_terms", "`typeB`")
  expect_identical(unname(is.na(diag(found))), seq_len(9L) <= 5L)
  refit <- function(type) coef(ships_fit(ships[ships$type != type, ]))[["factor(period)75"]]
  changes <- vapply(LETTERS[1:5], refit, 1) - coef(ships_fit())[[9L]]
  expect_close(found[9L, 9L], 0.8 * sum(changes^2), 1e-5)
  expect_refusal(jackknife_vcov(ships_fit(), rep(1, 34L)), "argument", "two groups")
  aliased <- expect_silent(jackknife_vcov(lm(mpg ~ wt + I(2 * wt), mtcars)))
  expect_identical(unname(is.na(diag(aliased))), c(FALSE, FALSE, TRUE))
})

test_that("a unit of weight 0 is not counted", {
  fit <- lm(mpg ~ wt, mtcars, weights = +(carb > 2))
  for (by in list(~carb, "row")) {
    wanted <- jackknife_vcov(lm(mpg ~ wt, mtcars, subset = carb > 2), by)
    for (route in c("core", "refit")) {
      expect_close(jackknife_vcov(fit, by, route = route), wanted)
    }
  }
})

test_that("two crossed variables make cells, and a message says so", {
  fit <- lm(mpg ~ wt, mtcars)
  expect_message(
    x <- jackknife_vcov(fit, ~ cyl + gear),
    "8 combinations",
    class = "fulcrum_message"
  )
  expect_close(x, jackknife_vcov(fit, paste(mtcars$cyl, mtcars$gear)))
})

test_that("the default unit of a model for repeated measures is its subject", {
  skip_without("mmrm")
  d <- droplevels(mmrm::fev_data[1:60, ])
  fit <- mmrm::mmrm(FEV1 ~ FEV1_BL + cs(AVISIT | USUBJID), d)
  expect_identical(jackknife_vcov(fit), jackknife_vcov(fit, ~USUBJID))
})
