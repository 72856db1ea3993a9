# Each rms fit must give what the same stats or survival fit gives. rms is not attached, as it need
# not be when a saved fit is read.

skip_without("rms")

rms_scope <- list2env(mget(c("rcs", "lsp", "pol", "catg", "strat", "%ia%"), asNamespace("rms")))
parent.env(rms_scope) <- environment()

patients <- transform(
  lung,
  died = factor(status, labels = c("no", "yes")),
  sex = factor(sex, labels = c("man", "woman")),
  ecog = ordered(pmin(ph.ecog, 2)),
  ward = c("b", "a", "c")[1L + seq_along(age) %% 3L],
  old = age > 60,
  w = 1 + seq_along(age) %% 3L,
  clinic = seq_along(age) %% 11L,
  row.names = paste0("p", seq_along(age))
)

right_sides <- alist(
  age,
  age * sex + ward,
  rcs(wt.loss, 4) + ecog + old,
  rcs(age, 3) * sex + offset(w / 10),
  rcs(age, 3) + lsp(wt.loss, 5) + rcs(age, 3) %ia% lsp(wt.loss, 5),
  pol(age, 2) + catg(w) + I(meal.cal / mean(meal.cal, na.rm = TRUE))
)

rms_fit <- function(fitter, response, right, ...) {
  call <- as.call(c(fitter, call("~", response, right), data = quote(patients), list(...)))
  suppressWarnings(eval(call, rms_scope))
}

# The fit by stats or survival to the design that rms stores.
twin_of <- function(fit, response) {
  rows <- patients[rownames(fit$x), ]
  rows$x <- fit$x
  rows$shift <- if (is.null(attr(fit$terms, "offset"))) 0 else rows$w / 10
  rows$prior <- if (is.null(fit$call$weights)) 1 else rows$w
  formula <- eval(bquote(.(response) ~ x + offset(shift)))
  switch(
    class(fit)[[1L]],
    ols = lm(formula, rows, weights = rows$prior),
    Glm = glm(formula, fit$family, rows, weights = rows$prior, control = tight),
    lrm = glm(formula, binomial, rows, weights = rows$prior, control = tight),
    cph = coxph(formula, rows, weights = rows$prior, eps = 1e-11)
  )
}

expect_same_sets <- function(fit, twin, ...) {
  found <- expect_silent(set_influence(fit, ~clinic, method = "exact", ...))
  expected <- set_influence(twin, ~clinic, method = "exact")
  expect_identical(found$set, expected$set)
  expect_identical(colnames(dfbeta(found)), names(coef(fit)))
  expect_close(dfbeta(found), dfbeta(expected), 1e-5)
  expect_close(found$influence, expected$influence, 1e-4)
}

fitters <- list(
  list(quote(rms::ols), quote(time)),
  list(quote(rms::Glm), quote(time), family = quote(Gamma("log"))),
  list(quote(rms::lrm), quote(died)),
  list(quote(rms::cph), quote(Surv(time, status)))
)

for (fitter in fitters) {
  test_that(paste(deparse(fitter[[1L]]), "is read, whatever it stores"), {
    options <- list(list(), list(weights = quote(w), subset = quote(age > 45)))
    for (right in right_sides) {
      for (option in options) {
        make <- function(...) {
          do.call(rms_fit, c(fitter[1:2], right, fitter[-(1:2)], option, ...), quote = TRUE)
        }
        whole <- make(x = TRUE, y = TRUE)
        twin <- twin_of(whole, fitter[[2L]])
        for (fit in list(whole, make(model = FALSE), make(model = TRUE))) {
          expect_same_sets(fit, twin)
          expect_identical(obs_influence(fit)$row, rownames(whole$x))
        }
      }
    }
  })
}

test_that("strata, clusters, ties and late entry of cph() are those of coxph()", {
  response <- quote(Surv(time %/% 30, status))
  for (ties in c("efron", "breslow")) {
    expect_same_sets(
      rms_fit(quote(rms::cph), response, quote(age + strat(sex) + strat(ward)), method = ties),
      coxph(Surv(time %/% 30, status) ~ age + strata(sex, ward), patients, ties = ties)
    )
  }
  expect_same_sets(
    rms_fit(quote(rms::cph), quote(Surv(time / 3, time, status)), quote(age * strat(sex))),
    coxph(Surv(time / 3, time, status) ~ age * strata(sex), patients)
  )
  fit <- rms_fit(quote(rms::cph), response, quote(age + cluster(clinic)))
  twin <- coxph(Surv(time %/% 30, status) ~ age + cluster(clinic), patients)
  expect_close(dfbetas(set_influence(fit, data = patients)), dfbetas(set_influence(twin)), 1e-4)
})

test_that("fits that store no predictors or names are confirmed by their likelihood", {
  for (fitter in fitters[3:4]) {
    make <- function(...) rms_fit(fitter[[1L]], fitter[[2L]], quote(age + wt.loss), ...)
    fit <- make(linear.predictors = FALSE)
    expect_same_sets(fit, twin_of(make(x = TRUE), fitter[[2L]]))
    edited <- transform(patients, age = rev(age))
    expect_refusal(obs_influence(fit, data = edited), "data_changed", "likelihood")
    edited <- transform(patients, died = rev(died), status = rev(status))
    expect_refusal(obs_influence(make(), data = edited), "data_changed", "likelihood")
  }
})

test_that("knots stay where they were, and a fit with `x` and `y` needs no data", {
  fit <- rms::ols(time ~ rms::rcs(age, 4) + meal.cal, patients, x = TRUE, y = TRUE)
  complete <- patients[!is.na(patients$meal.cal), ]
  expect_same_sets(fit, twin_of(fit, quote(time)), data = complete)
  for (fitter in fitters) {
    fit <- rms_fit(fitter[[1L]], fitter[[2L]], quote(rcs(age, 3)), x = TRUE, y = TRUE)
    expected <- values_of(obs_influence(fit))
    environment(fit$terms) <- baseenv()
    expect_identical(values_of(obs_influence(fit)), expected)
  }
})

test_that("a variance from robcov() is the one that changes are measured in", {
  make <- function(data) {
    rms::robcov(rms::lrm(died ~ age + sex, data, x = TRUE, y = TRUE), data$clinic)
  }
  data <- patients
  fit <- rms::robcov(rms::lrm(died ~ age + sex, data, x = TRUE, y = TRUE), data$clinic)
  d <- obs_influence(fit)
  expect_close(dfbetas(d), sweep(dfbeta(d), 2L, sqrt(diag(vcov(fit))), "/"))
  found <- smallest_reversal(fit, "age")
  refit <- make(patients[!rownames(patients) %in% strsplit(found$members, ",")[[1L]], ])
  expect_close(found$std_error, sqrt(vcov(refit)[2L, 2L]), 1e-3)
})

test_that("penalized rms fits and those of orm() are refused by name", {
  for (fitter in fitters[c(1L, 3L)]) {
    fit <- rms_fit(fitter[[1L]], fitter[[2L]], quote(age + sex), penalty = 5)
    expect_refusal(obs_influence(fit), "unsupported", "penalized")
  }
  expect_refusal(obs_influence(rms::orm(w ~ age, patients)), "unsupported", "`orm`")
})

test_that("clusters that can no longer be found are said to be missing", {
  formula <- Surv(futime, status) ~ trt + cluster(id)
  fit <- rms::cph(formula, survival::retinopathy, x = TRUE, y = TRUE)
  formula <- NULL
  expect_refusal(set_influence(fit), "data_missing", "no longer names them")
  expect_identical(nrow(set_influence(fit, ~id)), 197L)
  clinic <- rep(1:10, 5L)
  robust <- rms::robcov(rms::ols(dist ~ speed, cars, x = TRUE, y = TRUE), clinic)
  rm(clinic)
  warned(smallest_reversal(robust, "Intercept", max_share = 0.9), "data_missing", "`clinic`")
})

test_that("weights that lrm() normalizes are normalized again in each refit", {
  data <- transform(patients, share = ifelse(clinic == clinic[[1L]], 10, 1))
  for (formula in list(died ~ age, w ~ age)) {
    fitter <- function(rows) {
      suppressWarnings(rms::lrm(formula, rows, weights = share, normwt = TRUE))
    }
    environment(formula) <- environment()
    x <- leave_out(fitter(data), "age", by = ~clinic, data = data)
    error <- function(gone) sqrt(vcov(fitter(data[data$clinic != gone, ]))[["age", "age"]])
    expect_close(x$std_error, vapply(x$set, error, 1), 1e-4)
  }
})
