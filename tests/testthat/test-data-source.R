test_that("fits that store less, or were made in a function, give the same answers", {
  made_inside <- function(...) {
    local_rows <- mtcars
    list(
      lm(mpg ~ wt + factor(cyl), local_rows, weights = gear, ...),
      glm(am ~ wt, binomial, local_rows, ...),
      coxph(Surv(mpg, vs) ~ wt + strata(am), local_rows, ...)
    )
  }
  expected <- lapply(made_inside(), function(fit) {
    values_of(set_influence(fit, ~carb, method = "exact"))
  })
  for (model in c(TRUE, FALSE)) {
    for (stored in c(TRUE, FALSE)) {
      fits <- eval(bquote(made_inside(model = .(model), x = .(stored), y = .(!stored))))
      expect_equal(
        lapply(fits, function(fit) values_of(set_influence(fit, ~carb, method = "exact"))),
        expected
      )
    }
  }
})

test_that("data that are gone are asked for, unless the fit stores enough", {
  rows <- mtcars
  fits <- list(
    lm = lm(mpg ~ wt + factor(cyl), rows, weights = gear, model = FALSE),
    cox = coxph(Surv(mpg, vs) ~ wt, rows),
    stored = coxph(Surv(mpg, vs) ~ wt + strata(am), rows, x = TRUE),
    nls = nls(mpg ~ a * wt^b, rows, c(a = 40, b = -1))
  )
  before <- lapply(fits, function(fit) values_of(obs_influence(fit)))
  rm(rows)
  for (name in c("lm", "stored")) {
    expect_equal(values_of(obs_influence(fits[[name]])), before[[name]])
  }
  expect_refusal(obs_influence(fits$cox), "data_missing", "`data`")
  expect_refusal(set_influence(fits$lm, ~carb), "data_missing", "`data`")
  expect_identical(values_of(warned(obs_influence(fits$nls), "row_names"))[-1L], before$nls[-1L])
  for (name in names(fits)) {
    expect_equal(values_of(obs_influence(fits[[name]], data = mtcars)), before[[name]])
  }
})

test_that("data edited after the fit stop the call", {
  rows <- lung
  cox <- coxph(Surv(time, status) ~ age + strata(sex), rows)
  bare <- coxph(Surv(time, status) ~ age, rows, y = FALSE)
  linear <- lm(time ~ age, rows, model = FALSE)
  stored <- lm(time ~ age, rows)
  expected <- values_of(obs_influence(cox))
  rows$age[1:12] <- rows$age[1:12] + 1
  expect_refusal(obs_influence(cox), "data_changed", "12 linear predictors differ")
  expect_refusal(obs_influence(linear), "data_changed", "12 linear predictors differ")
  rows <- transform(lung, sex = replace(sex, 1:5, 2))
  expect_refusal(obs_influence(cox), "data_changed", "likelihood")
  rows <- transform(lung, time = rev(time))
  expect_refusal(obs_influence(bare), "data_changed", "likelihood")
  rows <- lung[-1L, ]
  expect_refusal(obs_influence(cox), "data_changed", "1 row cannot be found")
  rows <- lung[order(lung$age), ]
  expect_identical(values_of(obs_influence(cox)), expected)
  rownames(rows) <- NULL
  expect_refusal(set_influence(stored, ~sex), "data_changed")
  expect_identical(nrow(warned(augment(obs_influence(stored)), "data_missing")), 228L)
  stored$coefficients[[2L]] <- 0
  expect_refusal(obs_influence(stored), "data_changed")
})

test_that("saved fits and results open in a new R process", {
  skip_on_cran()
  formula <- as.formula("case ~ induced + strata(stratum)", env = globalenv())
  fits <- list(
    clogit = clogit(formula, datasets::infert),
    own = clogit_rr(formula, datasets::infert),
    nls = nls(as.formula("dist ~ a * speed^b", env = globalenv()), datasets::cars, c(a = 1, b = 1))
  )
  saved <- list(fits = fits, results = lapply(fits, obs_influence))
  file <- withr::local_tempfile()
  saveRDS(saved, file)
  again <- in_new_process(bquote({
    saved <- readRDS(.(file))
    list(
      lapply(saved$fits, function(fit) lapply(fulcrum::obs_influence(fit), identity)),
      lapply(saved$results, function(x) summary(x)$top)
    )
  }))
  expect_equal(
    again,
    list(lapply(saved$results, values_of), lapply(saved$results, function(x) summary(x)$top))
  )
})

test_that("nothing that can be saved holds an external pointer", {
  for (fit in fit_of_each_kind()) {
    pointers <- 0L
    count <- function(reference) {
      pointers <<- pointers + (typeof(reference) == "externalptr")
      # Environments of the test itself are not followed.
      if (is.environment(reference)) "environment"
    }
    serialize(obs_influence(fit, "exact"), NULL, refhook = count)
    expect_identical(pointers, 0L)
  }
})

test_that("variables outside a data frame work, even if the response's names repeat", {
  y <- setNames(cars$dist, rep(letters[1:5], 10L))
  x <- cars$speed
  group <- rep(1:10, each = 5L)
  for (action in c(na.omit, na.fail)) {
    fit <- lm(y ~ x, na.action = action)
    expect_identical(obs_influence(fit)$row, make.unique(names(y)))
    expect_brute_force(set_influence(fit, ~group), glm_reference(fit), rows_by(group), "exact")
  }
})

test_that("edits are seen in a (start, stop] fit whose risks are far apart", {
  first <- subset(pbc, id <= 312L, c(id:sex))
  visits <- tmerge(first, first, id = id, death = event(time, status == 2))
  visits <- tmerge(
    visits,
    pbcseq,
    id = id,
    bili = tdc(day, bili),
    pro = tdc(day, protime),
    alb = tdc(day, albumin)
  )
  formula <- Surv(tstart, tstop, death) ~ age + log(bili) + log(pro) + alb
  fit <- coxph(formula, visits, cluster = id)
  expect_gt(diff(range(fit$linear.predictors)), 15)
  expect_identical(nrow(set_influence(fit)), 312L)
  expect_refusal(set_influence(fit, data = transform(visits, id = id %% 5L)), "data_changed")
  started <- coxph(update(formula, ~ . + strata(sex)), visits, init = rep(0, 4L))
  expect_no_error(obs_influence(started))
  expect_refusal(obs_influence(started, data = transform(visits, sex = rev(sex))), "data_changed")
})

test_that("responses that the fit did not keep cannot be exchanged between like rows", {
  fit <- coxph(Surv(time, status) ~ sex, lung, y = FALSE)
  swapped <- lung
  swapped[1:2, c("time", "status")] <- lung[2:1, c("time", "status")]
  expect_no_error(obs_influence(fit))
  expect_refusal(obs_influence(fit, data = swapped), "data_changed", "residuals")
})

test_that("the data are not blamed for a change in a constant or in their expression", {
  k <- 2
  fit <- coxph(Surv(time, status) ~ I(age^k), lung)
  k <- 1
  expect_refusal(obs_influence(fit), "data_changed", "also uses `k`")
  chosen <- 1
  fit <- coxph(Surv(time, status) ~ age, lung[lung$sex == chosen, ])
  chosen <- 2
  expect_refusal(obs_influence(fit), "data_changed", "that can be seen from the formula")
})
