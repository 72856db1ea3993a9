# Estimates from surveys, against refits on domains of the same design.

skip_without("survey")

schools <- new.env()
data(api, package = "survey", envir = schools)

fit_svyglm <- function(formula, design, family = gaussian) {
  control <- glm.control(1e-14, 50L)
  quiet(do.call(survey::svyglm, list(formula, design, family = family, control = control)))
}

expect_domains <- function(formula, design, by, route, family = gaussian) {
  fit <- fit_svyglm(formula, design, family)
  x <- leave_out(fit, names(coef(fit)), by)
  variables <- model.frame(design)
  labels <- if (by == "row") rownames(variables) else variables[[by]]
  expect_identical(table_info(x)$route, route)
  for (unit in unique(c(x[[1L]][order(-abs(x$change / x$std_error))][1:2], range(x[[1L]])))) {
    theirs <- quiet(coef(summary(fit_svyglm(formula, design[labels != unit, ], family))))
    ours <- as.matrix(x[x[[1L]] == unit, c("estimate", "std_error", "p_value")])
    expect_lt(max(abs(ours[, 1:2] - theirs[, 1:2]) / theirs[, 2L]), 1e-5)
    expect_close(log(ours[, 3L]), log(theirs[, 4L]), 1e-4)
  }
}

test_that("the remaining rows are a domain, at every stage of the design", {
  skip_on_cran()
  stratified <- survey::svydesign(~1, strata = ~stype, fpc = ~fpc, data = schools$apistrat)
  clustered <- survey::svydesign(~dnum, weights = ~pw, data = schools$apiclus1)
  staged <- survey::svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = schools$apiclus2)
  expect_domains(api00 ~ ell + acs.k3, stratified, "row", "core")
  expect_domains(api00 ~ ell + meals, stratified, "stype", "core")
  expect_domains(sch.wide ~ ell + meals, clustered, "dnum", "core", quasibinomial)
  expect_domains(api00 ~ ell + enroll, subset(staged, meals > 10), "dnum", "core")
  expect_domains(api.stu ~ ell, staged, "row", "core", quasipoisson)
})

test_that("a lonely sampling unit is treated as the option says", {
  d <- transform(schools$apiclus1, region = ifelse(dnum == 61, 0, 1 + dnum %% 2))
  design <- survey::svydesign(~dnum, strata = ~region, weights = ~pw, data = d)
  for (option in c("certainty", "adjust", "average")) {
    withr::local_options(survey.lonely.psu = option)
    expect_domains(api00 ~ ell, design, "dnum", if (option == "average") "refit" else "core")
  }
})

test_that("calibrated and replicate designs take refits for their variance alone", {
  design <- survey::svydesign(~dnum, weights = ~pw, data = schools$apiclus1)
  calibrated <- survey::calibrate(design, ~stype, c(6194, 755, 1018))
  for (design in list(calibrated, survey::as.svrepdesign(design))) {
    expect_no_warning(expect_domains(api00 ~ ell + avg.ed, design, "dnum", "refit"))
    fit <- fit_svyglm(api00 ~ ell, design)
    x <- set_influence(fit, ~dnum, method = "exact")
    expect_identical(table_info(x)$route, "core")
    expect_close(x$dfbeta_ell, leave_out(fit, by = ~dnum)$change, 1e-8)
  }
})

test_that("influence is in design-based standard errors, and the default unit is the cluster", {
  design <- survey::svydesign(~dnum, weights = ~pw, data = schools$apiclus1)
  fit <- fit_svyglm(api00 ~ ell + meals, design)
  x <- set_influence(fit)
  expect_setequal(x$set, as.character(schools$apiclus1$dnum))
  expect_close(x$influence^2, unname(mahalanobis(dfbeta(x), numeric(3L), vcov(fit))), 1e-8)
  expect_close(dfbetas(x)[, "ell"], x$dfbeta_ell / sqrt(vcov(fit)[[2L, 2L]]), 1e-10)
  expect_close(influential_sets(fit, 1L, 1L)$influence, max(x$influence), 1e-8)
  expect_close(
    influential_sets(fit, 1L, 1L, term = "ell")$influence,
    max(abs(dfbetas(x)[, 2L])),
    1e-8
  )
  two <- rownames(schools$apiclus1)[!schools$apiclus1$dnum %in% c(716, 135)]
  expect_match(printed(leave_out(fit, sets = list(most = two))), "no degrees of freedom without")
  replicated <- fit_svyglm(api00 ~ ell + meals, survey::as.svrepdesign(design, mse = TRUE))
  expect_close(jackknife_vcov(fit), vcov(replicated), 1e-7)
  strata <- survey::svydesign(~1, strata = ~stype, weights = ~pw, data = schools$apistrat)
  for (route in c("core", "refit")) {
    expect_error(
      jackknife_vcov(fit_svyglm(api00 ~ ell, strata), route = route),
      class = "fulcrum_error_undefined"
    )
  }
  expect_error(leave_out(fit, vcov = "model"), class = "fulcrum_error_argument")
  expect_error(likelihood_displacement(fit), "survey", class = "fulcrum_error_undefined")
})

test_that("a reversal is judged by the design's own test", {
  design <- survey::svydesign(~dnum, weights = ~pw, data = schools$apiclus1)
  fit <- fit_svyglm(api00 ~ ell + meals, design)
  for (by in c("dnum", "row")) {
    found <- smallest_reversal(fit, "ell", "significance", max_share = 0.4, by = by)
    labels <- if (by == "row") rownames(schools$apiclus1) else schools$apiclus1$dnum
    refit <- fit_svyglm(
      api00 ~ ell + meals,
      design[!labels %in% strsplit(found$members, ",")[[1L]], ]
    )
    expect_close(found$p_value, coef(summary(refit))[["ell", 4L]], 1e-8)
    expect_true((found$p_value < 0.05) != (found$full_p_value < 0.05))
  }
})

test_that("a survey's Cox model is refitted on a domain, and finds its variables in the design", {
  centres <- transform(lung_centres(), w = 1)
  design <- survey::svydesign(~inst, weights = ~w, data = centres)
  fit <- survey::svycoxph(Surv(time, status) ~ age, design)
  x <- leave_out(fit, by = ~inst, exponentiate = TRUE)
  expect_printed(x$std_error[x$set == "12"], 0.0084, 4L)
  expect_identical(leave_out(fit, data = centres)$std_error, x$std_error)
  expect_match(printed(x), "hazard ratio.*`weights` is held")
  plain <- coxph(Surv(time, status) ~ age, centres)
  expect_close(jackknife_vcov(fit), jackknife_vcov(plain, ~inst), 1e-5)

  strata <- survey::svydesign(~1, strata = ~sex, weights = ~w, data = centres)
  fit <- survey::svycoxph(Surv(time, status) ~ age, strata)
  expect_refusal(jackknife_vcov(fit), "undefined", "as.svrepdesign")
  fit <- survey::svyglm(time ~ age, survey::as.svrepdesign(design))
  expect_refusal(jackknife_vcov(fit), "undefined", "has replicate weights. `vcov\\(fit\\)`")
})

test_that("sampling without replacement in proportion to size is refitted as by `subset()`", {
  counties <- new.env()
  utils::data("election", package = "survey", envir = counties)
  design <- survey::svydesign(~1, fpc = ~p, data = counties$election_pps, pps = survey::HR())
  x <- leave_out(survey::svyglm(Bush ~ Kerry, design))
  table <- quiet(coef(summary(survey::svyglm(Bush ~ Kerry, subset(design, seq_along(p) != 2L)))))
  expect_close(x[2L, c("estimate", "std_error", "p_value")], table[2L, -3L])
})

test_that("a design that leaves no degrees of freedom has no p-values", {
  schools <- api_data("apiclus1")
  design <- survey::svydesign(~dnum, weights = ~pw, data = schools)
  design <- survey::calibrate(design, ~stype, c(6194, 755, 1018))
  six <- subset(design, dnum %in% unique(dnum)[1:6])
  fit <- quiet(survey::svyglm(api00 ~ ell + meals + mobility + emer + full + enroll, six))
  expect_true(all(is.nan(quiet(coef(summary(fit)))[, 4L])))
  x <- leave_out(fit, "ell")
  expect_true(all(is.na(c(glance(x)$p_value, x$p_value, x$conf_low))))
  expect_match(printed(x), "no degrees of freedom", fixed = TRUE)
})
