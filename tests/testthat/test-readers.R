# Ordinary fits are read however they were written, and a refusal gives its true reason.

test_that("a response that is on the right too is read as lm() reads it", {
  for (formula in c(reformulate(names(cars), "dist"), dist ~ speed + dist:speed)) {
    for (stored in c(TRUE, FALSE)) {
      fit <- suppressWarnings(lm(formula, cars, model = stored))
      expect_close(expect_silent(obs_influence(fit))$cook, cooks.distance(fit))
    }
  }
})

test_that("data may be anything that model.frame() accepts", {
  fit <- glm(Freq ~ Hair + Sex, poisson, HairEyeColor, control = tight)
  eyes <- rows_by(as.data.frame(HairEyeColor)$Eye)
  for (data in list(NULL, HairEyeColor)) {
    expect_brute_force(set_influence(fit, ~Eye, data = data), glm_reference(fit), eyes, "scoring")
  }
  expected <- values_of(set_influence(lm(drivers ~ kms, as.data.frame(Seatbelts)), ~law))
  columns <- as.list(as.data.frame(Seatbelts))
  for (data in list(Seatbelts, columns, list2env(columns))) {
    for (stored in c(TRUE, FALSE)) {
      fit <- lm(drivers ~ kms, data, model = stored)
      expect_equal(values_of(set_influence(fit, ~law)), expected)
      expect_identical(nrow(augment(obs_influence(fit))), 192L)
    }
    own <- nonlinear_glm(drivers ~ a + b * kms, gaussian, data, c(a = 0, b = 0))
    expect_equal(set_influence(own, ~law)$influence, expected$influence)
  }
  expect_refusal(obs_influence(fit, data = as.matrix(mtcars)), "argument", "`data`")
})

test_that("formulas may take their variables from a data frame", {
  skip_on_cran()
  withr::local_seed(41)
  d <- infert[sample(nrow(infert)), ]
  d$age[[5L]] <- NA
  risk <- c(b = 1)
  curve <- c(a = 30, b = 0)
  pairs <- list(
    list(lm(d$age ~ d$parity), lm(age ~ parity, d)),
    list(lm(d[, 2] ~ d[["parity"]], model = FALSE), lm(age ~ parity, d)),
    list(glm(d$case ~ d$age, binomial, d), glm(case ~ age, binomial, d)),
    list(
      coxph(Surv(d$age, d$case) ~ d$parity + strata(d$induced)),
      coxph(Surv(age, case) ~ parity + strata(induced), d)
    ),
    list(
      clogit(d$case ~ d$induced + strata(d$stratum)),
      clogit(case ~ induced + strata(stratum), d)
    ),
    list(
      clogit_rr(d$case ~ d[, "induced"] + strata(d$stratum)),
      clogit_rr(case ~ induced + strata(stratum), d)
    ),
    list(
      clogit_rr(d$case ~ strata(d$stratum), form = ~ 1 + b * d$induced, start = risk),
      clogit_rr(case ~ strata(stratum), d, form = ~ 1 + b * induced, start = risk)
    ),
    list(
      nonlinear_glm(d$age ~ a * exp(b * d$parity), Gamma, start = curve),
      nonlinear_glm(age ~ a * exp(b * parity), Gamma, d, curve)
    ),
    list(
      nls(d$induced ~ a * exp(b * d[["parity"]]), d, c(a = 1, b = 0)),
      nls(induced ~ a * exp(b * parity), d, c(a = 1, b = 0))
    )
  )
  for (pair in pairs) {
    expected <- set_influence(pair[[2L]], ~education)$influence
    expect_equal(set_influence(pair[[1L]], ~ d$education)$influence, expected)
    expect_equal(set_influence(pair[[1L]], d$education)$influence, expected)
    expect_equal(set_influence(pair[[1L]], ~education, data = d)$influence, expected)
    expect_identical(
      set_influence(pair[[1L]], "pattern")$size,
      set_influence(pair[[2L]], "pattern")$size
    )
    rebuilt <- lapply(
      pair,
      likelihood_displacement,
      by = d$pooled.stratum %% 4,
      rebuild_terms = TRUE
    )
    expect_equal(rebuilt[[1L]]$displacement, rebuilt[[2L]]$displacement)
  }
  expect_refusal(predict(pairs[[6L]][[1L]], d), "argument", "`d`")
  expect_refusal(predict(pairs[[8L]][[1L]], d), "argument", "d\\$parity")

  kept <- d
  cox <- pairs[[4L]]
  expected <- obs_influence(cox[[2L]])$influence
  rm(d)
  expect_equal(obs_influence(cox[[1L]], data = kept)$influence, expected)
})

# A fit as caret's `train()` leaves it: its own copy of the data is gone, and had other names.
final_model <- function(formula, data) {
  frame <- model.frame(formula, data)
  renamed <- data.frame(model.matrix(formula, frame)[, -1L, drop = FALSE], .outcome = frame[[1L]])
  rownames(renamed) <- make.names(rownames(frame))
  fit <- lm(.outcome ~ ., renamed)
  rm(renamed, data, frame)
  fit
}

test_that("a fit whose variables were renamed is matched with the user's data by their values", {
  rows <- transform(mtcars, hp = replace(hp, 4L, NA), mpg = round(mpg / 5))
  for (formula in c(mpg ~ wt + log(hp), mpg ~ factor(gear))) {
    fit <- final_model(formula, rows)
    expected <- set_influence(lm(formula, rows), ~cyl)$influence
    for (data in list(rows, rows[32:1, ])) {
      expect_equal(set_influence(fit, ~cyl, data = data)$influence, expected)
    }
  }
  expect_refusal(set_influence(fit, ~cyl), "data_missing", "Pass them as `data`")
  error <- expect_error(set_influence(fit, ~cyl, data = rows["cyl"]), class = "fulcrum_error")
  expect_match(conditionMessage(error), "^`data` lacks")
})

test_that("responses that are dates, times or differences are read as numbers", {
  skip_without("bit64")
  seconds <- 86400 * cars$dist
  responses <- list(
    as.difftime(seconds, units = "secs"),
    as.POSIXct("2020-01-01", "UTC") + seconds,
    as.Date("2020-01-01") + seconds,
    ts(seconds),
    scale(seconds, scale = FALSE),
    I(seconds)
  )
  expected <- lm(seconds ~ speed, cars)
  for (y in responses) {
    for (stored in c(TRUE, FALSE)) {
      fit <- lm(y ~ speed, cars, model = stored)
      d <- obs_influence(fit)
      expect_table(d)
      expect_close(
        d[c("cook", "dfbeta_speed")],
        c(cooks.distance(expected), dfbeta(expected)[, 2L])
      )
      expect_identical(nrow(set_influence(fit, ~ dist > 40)), 2L)
    }
  }
  y <- bit64::as.integer64(seconds)
  expect_refusal(obs_influence(suppressWarnings(lm(y ~ speed, cars))), "unsupported", "as.numeric")
})

test_that("a level that is NA is a level", {
  rows <- transform(lung, ecog = addNA(factor(pmin(ph.ecog, 2))), loss = addNA(factor(wt.loss > 5)))
  fit <- coxph(Surv(time, status) ~ loss, rows)
  expect_brute_force(obs_influence(fit, "exact")[1:2, ], survival_reference(fit), 1:2, "exact")
})

test_that("interactions are found beside strata in any order", {
  fit <- coxph(Surv(time, status) ~ strata(sex) + age:ph.karno + ph.karno + I(age > 60), lung)
  expect_brute_force(obs_influence(fit, "exact")[1:2, ], survival_reference(fit), 1:2, "exact")
})

test_that("other packages' fits that only look like ours are refused by name", {
  skip_without("gnm")
  fit <- gnm::gnm(carb ~ wt, eliminate = factor(cyl), family = poisson, data = mtcars)
  expect_refusal(obs_influence(fit), "unsupported", "`gnm` is not supported")
  expect_refusal(obs_influence(structure(list(), class = c("new", "nls"))), "unsupported", "`new`")
  expect_refusal(
    obs_influence(structure(list(fail = TRUE), class = "lrm")),
    "unsupported",
    "failed"
  )
})

test_that("a coefficient that survival gave up on is called separated", {
  fit <- suppressWarnings(coxph(Surv(time, status) ~ age + sex + I(time == min(time)), lung))
  warned(
    tryCatch(obs_influence(fit), fulcrum_error_separation = identity),
    "separation",
    "min\\(time"
  )
})

test_that("the data are said to have changed only when that is known", {
  said <- function(code) conditionMessage(expect_error(code, class = "fulcrum_error"))
  formula <- Surv(time, status) ~ age
  rows <- lung
  inline <- coxph(Surv(time, status) ~ age, rows)
  elsewhere <- (function(rows) coxph(formula, rows))(veteran)
  edited <- lm(time ~ age, rows)
  edited$coefficients[[2L]] <- 0
  subclass <- structure(edited, class = c("shrunk", "lm"))
  stored <- coxph(formula, rows, x = TRUE)
  stored$loglik <- 2 * stored$loglik
  stripped <- lm(time ~ age, rows)
  stripped$residuals <- NULL
  shape <- function(x, b) x^b
  curve <- nls(dist ~ a * shape(speed, b), cars, c(a = 1, b = 1))
  shape <- function(x, b) x * b
  messages <- c(
    "^`data` is not what `fit` was made from \\([^`]*$" = said(obs_influence(
      inline,
      data = veteran
    )),
    "^`data` lacks [^.]*age[^.]*[.] Pass all" = said(obs_influence(inline, data = lung[1:3])),
    "^The `rows` that can be seen" = said(obs_influence(elsewhere)),
    "do not give its linear predictors" = said(obs_influence(edited)),
    "`shrunk` is not supported" = said(obs_influence(subclass)),
    "parts of `fit` do not agree: its likelihood" = said(obs_influence(stored)),
    "it has no `residuals`" = said(obs_influence(stripped)),
    "redefined" = said(obs_influence(curve)),
    "is random" = said(obs_influence(coxph(Surv(time, status) ~ jitter(age), lung)))
  )
  for (pattern in names(messages)) {
    expect_match(messages[[pattern]], pattern)
  }
  expect_false(any(grepl("have changed", messages)))
  rows$age <- rev(rows$age)
  expect_match(said(obs_influence(inline)), "^The data have changed")
})

test_that("data that hold only the fitted rows, or more rows, serve as well", {
  skip_without("tibble")
  gaps <- tibble::as_tibble(lung)
  fit <- coxph(Surv(time, status) ~ wt.loss, gaps, na.action = na.exclude)
  complete <- gaps[!is.na(gaps$wt.loss), ]
  expect_equal(
    values_of(set_influence(fit, ~sex, data = complete)),
    values_of(set_influence(fit, ~sex))
  )
  expect_identical(augment(obs_influence(fit), complete)$wt.loss, lung$wt.loss)
  fit <- clogit(case ~ induced + strata(stratum), infert[infert$stratum < 50, ], y = FALSE)
  expect_equal(values_of(set_influence(fit, data = infert)), values_of(set_influence(fit)))
})

test_that("reading a fit leaves the random number stream alone", {
  withr::local_seed(42)
  fit <- lm(mpg ~ wt, mtcars, subset = sample(32L, 20L))
  state <- .Random.seed
  sets <- set_influence(fit, ~cyl)
  expect_identical(.Random.seed, state)
  cylinders <- mtcars[names(fit$residuals), "cyl"]
  expect_brute_force(sets, glm_reference(fit), rows_by(cylinders), "exact")
})

test_that("no field of a fit can be damaged so as to let a raw error out", {
  skip_on_cran()
  for (fit in fit_of_each_kind()[c("lm", "glm", "nls", "clogit", "coxph")]) {
    for (field in names(fit)) {
      for (value in list(NULL, "text", 1)) {
        damaged <- fit
        damaged[[field]] <- value
        outcome <- tryCatch(
          suppressWarnings(set_influence(damaged, "pattern")),
          fulcrum_error = function(error) data.frame(),
          error = function(error) paste(class(fit)[[1L]], field, conditionMessage(error))
        )
        expect_identical(if (is.character(outcome)) outcome, NULL)
      }
    }
  }
})
