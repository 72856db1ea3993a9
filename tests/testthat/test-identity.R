# Rows, groups and coefficients keep their identity, whatever their names or storage.

test_that("nlsLM() fits name their rows although they do not record which were dropped", {
  skip_without("minpack.lm")
  rows <- treated
  rows$conc[[3L]] <- NA
  rows$rate[[10L]] <- 120
  rows$w <- c(1, 2, 1, 1, NA, 1, 2, 1, 1, 1, 2, 1)
  rows$pair <- rep(1:6, each = 2L)
  call <- quote(fitter(rate ~ top * conc / (k + conc), rows, c(top = 200, k = 0.05)))
  extras <- list(
    list(),
    list(weights = quote(w)),
    list(subset = quote(conc > 0.03)),
    list(na.action = quote(na.exclude))
  )
  for (extra in extras) {
    fits <- lapply(c(minpack.lm::nlsLM, nls), function(fitter) {
      eval(as.call(c(as.list(call), extra)))
    })
    for (data in list(NULL, rows)) {
      d <- lapply(fits, obs_influence, "exact", data = data)
      expect_identical(d[[1L]]$row[[which.max(abs(d[[1L]]$pearson))]], "10")
      expect_equal(values_of(d[[1L]]), values_of(d[[2L]]), tolerance = 1e-4)
      expect_identical(augment(d[[1L]])$rate, rows[d[[1L]]$row, "rate"])
    }
    for (by in list(~pair, rows$pair)) {
      sets <- lapply(fits, function(fit) values_of(set_influence(fit, by)))
      expect_equal(sets[[1L]], sets[[2L]], tolerance = 1e-4)
    }
  }
})

test_that("groups are the same as those of their printed values", {
  skip_without("bit64")
  number <- rep(1:4, 8L)
  day <- as.Date("2020-03-01") + number
  columns <- list(
    bit64::as.integer64(c("9007199254740993", "9007199254740992", "-5", "-6"))[number],
    day,
    day + seq(0, 0.9, length.out = 32L),
    as.POSIXct("2020-03-01 12:00:00", "UTC") + number,
    as.difftime(number, units = "days"),
    factor(c(30, 4, 1, 2)[number]),
    c(0.3, 0.1 + 0.2, 0, -0)[rep(1:4, each = 8L)] + number
  )
  rows <- mtcars
  for (column in columns) {
    rows$id <- column
    fit <- lm(mpg ~ wt, rows, subset = -1L)
    text <- if (inherits(column, "Date")) format(column) else as.character(column)
    expected <- set_influence(fit, text)
    expect_brute_force(expected, glm_reference(fit), rows_by(text[-1L]), "exact")
    for (by in list(~id, column)) {
      expect_identical(values_of(set_influence(fit, by)), values_of(expected))
    }
    expect_identical(set_influence(fit, ~id, sets = column[3L])$set, text[[3L]])
  }
  expect_identical(set_influence(fit, as.POSIXlt(day))$size, c(8L, 8L, 8L, 7L))
  expect_refusal(set_influence(fit, replace(columns[[1L]], 5L, NA)), "missing_by", "Sportabout")
})

test_that("long identifiers name people, strata and rows", {
  skip_without("bit64")
  long <- function(id) bit64::as.integer64("-9007199254740000") - bit64::as.integer64(id)
  rows <- transform(heart, person = long(id))
  d <- set_influence(coxph(Surv(start, stop, event) ~ age, rows, id = person))
  expect_identical(d$set, unique(as.character(rows$person)))
  expect_equal(
    d$influence,
    set_influence(coxph(Surv(start, stop, event) ~ age, heart), ~id)$influence
  )
  rows <- transform(infert, set = long(stratum), dose = bit64::as.integer64(induced))
  d <- set_influence(clogit_rr(case ~ dose + strata(set), rows))
  expect_identical(d$set, unique(as.character(rows$set)))
  expect_equal(
    d$influence,
    set_influence(clogit_rr(case ~ induced + strata(stratum), infert))$influence
  )
  expect_identical(obs_influence(finney_fit(), rows = bit64::as.integer64(18))$row, "18")
  expect_equal(collinearity(rows[c("age", "dose")])$index, collinearity(infert[c(2L, 4L)])$index)
})

test_that("coefficients that share a name each keep their own numbers", {
  rows <- with(mtcars, data.frame(y = mpg, dose = factor(am), dose1 = wt))
  fit <- lm(y ~ dose + dose1, rows)
  d <- obs_influence(fit)
  expect_equal(dfbeta(d), dfbeta(fit))
  expect_close(dfbetas(d), sweep(dfbeta(fit), 2L, sqrt(diag(vcov(fit))), "/"))
  expect_close(tidy(d)$change, t(dfbeta(fit)))
  expect_close(d$dfbeta_dose1.1, dfbeta(fit)[, 3L])
  expect_close(dfbeta(obs_influence(fit, terms = "dose1.1")), dfbeta(fit)[, 3L])
  expect_close(dfbeta(influential_sets(fit, 1, 1)), dfbeta(fit)[which.max(d$influence), ])
  expect_identical(weight_path(fit, 1, 1)$term, c("(Intercept)", "dose1", "dose1.1"))
  expect_equal(smallest_reversal(fit, "dose1.1")$full_estimate, coef(fit)[[3L]])
  warned(smallest_reversal(fit, "dose1"), "repeated_name", "`dose1.1`")

  # Format version 1 gave both columns the same name.
  names(d)[[ncol(d)]] <- "dfbeta_dose1"
  expect_equal(dfbeta(d), dfbeta(fit))

  matched <- transform(infert, dose = factor(+(induced > 0)), dose1 = spontaneous)
  own <- clogit_rr(case ~ dose + dose1 + strata(stratum), matched)
  plain <- clogit_rr(case ~ dose + spontaneous + strata(stratum), matched)
  expect_close(confint(own, 2L), confint(plain, 2L))
  expect_close(tidy(own, conf.int = TRUE)[-1L], tidy(plain, conf.int = TRUE)[-1L])
})

test_that("rows whose names repeat or are blank are told apart", {
  y <- setNames(cars$dist, c(rep(1:24, each = 2L), "", NA))
  x <- replace(cars$speed, 3L, NA)
  group <- rep(1:10, each = 5L)
  fits <- list(
    lm(y ~ x),
    lm(y ~ x, list(y = y, x = x), model = FALSE),
    lm(y ~ x, na.action = na.exclude)
  )
  for (fit in fits) {
    d <- obs_influence(fit)
    expect_false(anyDuplicated(d$row) > 0L || anyNA(d$row))
    expect_identical(obs_influence(fit, rows = d$row[[2L]])$influence, d$influence[[2L]])
    sets <- set_influence(fit, ~group)
    expect_brute_force(sets, glm_reference(fits[[1L]]), rows_by(group[-3L]), "exact")
  }
})

test_that("an `id` or `cluster` that is NULL is no grouping", {
  nothing <- NULL
  fits <- list(
    coxph(Surv(time, status) ~ trt, veteran, cluster = NULL),
    coxph(Surv(time, status) ~ trt, veteran, cluster = nothing),
    coxph(Surv(time, status) ~ trt, veteran, id = nothing, robust = TRUE),
    coxph(Surv(time, status) ~ trt, veteran, id = nothing, model = TRUE)
  )
  for (fit in fits) {
    expect_refusal(set_influence(fit), "argument", "`by`")
    expect_identical(likelihood_displacement(fit)$row, rownames(veteran))
  }
  fit <- coxph(Surv(time, status) ~ rx, rats, id = nothing, cluster = litter)
  expect_identical(nrow(set_influence(fit)), 100L)
})

test_that("the robust variance shows an edit to the clusters", {
  rows <- rats
  fit <- coxph(Surv(time, status) ~ rx, rows, cluster = litter)
  rows$litter <- paste("litter", rats$litter)
  expect_identical(nrow(set_influence(fit)), 100L)
  for (edited in list(rats$litter %% 5, replace(rats$litter, 2L, 7L))) {
    rows$litter <- edited
    expect_refusal(set_influence(fit), "data_changed", "robust variance")
  }
  expect_identical(nrow(set_influence(fit, data = rats)), 100L)
})

test_that("rows that were reordered among equal covariates are not given each other's groups", {
  rows <- lung[order(lung$sex), ]
  rownames(rows) <- NULL
  fits <- list(coxph(Surv(time, status) ~ sex, rows), lm(time ~ sex, rows, model = FALSE))
  rows <- rows[order(rows$sex, rows$age), ]
  rownames(rows) <- NULL
  for (fit in fits) {
    expect_refusal(set_influence(fit, ~age), "data_changed", "another order")
  }
})

test_that("a vector follows the `data` that is given", {
  fit <- lm(mpg ~ wt, mtcars)
  sorted <- mtcars[order(mtcars$hp), ]
  expect_identical(
    values_of(set_influence(fit, sorted$cyl, data = sorted)),
    values_of(set_influence(fit, ~cyl))
  )
})

test_that("`by` sees its own variables before those beside the fit's formula", {
  y <- cars$dist
  x <- cars$speed
  group <- rep(1:2, 25L)
  fit <- glm(y ~ x)
  inside <- function(group) set_influence(fit, ~group)
  expect_identical(inside(rep(1:5, 10L))$size, rep(10L, 5L))
})

test_that("covariance blocks are matched by name, or the mismatch is an error", {
  by <- rep(c(2e5, 1e5), each = 2L)
  blocks <- lapply(split(c(4, 4, 1, 1), by), diag)
  residuals <- c(2, 2, -0.5, -0.5)
  expect_equal(
    values_of(geometric_influence(cbind(rep(1, 4L)), residuals, blocks, by)),
    values_of(geometric_influence(cbind(rep(1, 4L)), residuals, c(4, 4, 1, 1), by))
  )
  names(blocks)[[1L]] <- "100"
  expect_refusal(geometric_influence(cbind(1:4), residuals, blocks, by), "covariance", "`100000`")
})

test_that("a fit's own variable is not hidden by one that `by` sees only further out", {
  skip_without("MASS")
  fit <- with(MASS::nlschools[1:60, ], lm(lang ~ IQ))
  expect_identical(nrow(set_influence(fit, ~class)), length(unique(MASS::nlschools$class[1:60])))
  id <- 1:50
  inner <- (function(id) with(cars, lm(dist ~ speed)))(rep(1:5, 10L))
  expect_identical(set_influence(inner, ~id)$size, rep(10L, 5L))
})

test_that("a comma in a stratum's label, and a time at midnight, are kept", {
  rows <- transform(infert, family = paste0("Smith, ", stratum))
  expect_identical(
    set_influence(clogit(case ~ induced + strata(family), rows))$set[[1L]],
    "Smith, 1"
  )
  visits <- as.POSIXct("2020-01-01 12:00", "UTC") + 43200 * rep(0:4, 10L)
  table <- set_influence(lm(dist ~ speed, cars), visits, sets = visits[2L])
  expect_identical(values_of(table), values_of(set_influence(lm(dist ~ speed, cars), visits)[2L, ]))
})
