# Real panels, and those that only real refits serve. test-absorbed.R has seeded ones in the core.

fixest_row <- function(fit, term) unname(fixest::coeftable(fit)[term, c(1L, 2L, 4L)])

line_of <- function(x, unit) unlist(x[x[[1L]] == unit, c("estimate", "std_error", "p_value")])

test_that("clusters in two ways have the degrees of freedom of the fewer", {
  skip_without("fixest", "AER")
  fit <- fixest::feols(rate ~ beertax | state + year, roads_data(), cluster = ~ state + year)
  x <- leave_out(fit)
  expect_printed(glance(x)$p_value, 0.092, 3L)
  expect_identical(c(glance(x)$df, x$df), c(6, rep(5, 7L)))
  expect_false(grepl("loses significance", printed(x)))
})

test_that("`vcov` gives a fixest fit the variance and the test that fixest would", {
  skip_without("fixest", "AER", "sandwich")
  roads <- roads_data()
  fitter <- function(d) fixest::feols(rate ~ beertax | state, d)
  ours <- list(~state, ~ state + year, "HC1", "model")
  theirs <- list(~state, ~ state + year, "hetero", "iid")
  for (k in seq_along(ours)) {
    x <- leave_out(fitter(roads), by = ~state, sets = "al", vcov = ours[[k]])
    refit <- summary(fitter(subset(roads, state != "al")), vcov = theirs[[k]])
    expect_close(line_of(x, "al"), fixest_row(refit, "beertax"))
  }
  for (type in c("HC0", "HC1", "HC3")) {
    expect_lines(
      leave_out(fixest::feols(mpg ~ wt, mtcars), vcov = type),
      leave_out(lm(mpg ~ wt, mtcars), vcov = type)
    )
  }
  given <- summary(fitter(roads), vcov = vcov(fitter(roads), ~state))
  expect_refusal(leave_out(given), "unsupported", "given as a matrix.*function of a fit")
  several <- fixest::feols(c(rate, unemp) ~ beertax, roads)
  x <- leave_out(several, by = ~state)
  expect_equal(
    x$p_value[x$model == names(several)[[2L]]],
    leave_out(several[[2L]], by = ~state)$p_value
  )
  expect_refusal(jackknife_vcov(several), "unsupported", "fit\\[\\[1\\]\\]")
})

test_that("rows that fixest drops are no units, and further ones are noted", {
  skip_without("fixest")
  cars <- transform(mtcars, w = +(gear < 5), count = carb * (cyl != 6))
  fitters <- list(
    function(d) fixest::feols(mpg ~ wt | carb, d),
    function(d) fixest::fepois(count ~ wt | cyl, d),
    function(d) fixest::feols(mpg ~ wt | cyl, d, weights = ~w),
    function(d) fixest::feols(mpg ~ wt | cyl, d, subset = ~ hp > 70),
    function(d) fixest::feols(mpg ~ wt | cyl, d, subset = d$hp > 70)
  )
  for (fitter in fitters) {
    fit <- quiet(fitter(cars))
    x <- leave_out(fit, route = "refit")
    expect_lines(leave_out(fit), x)
    expect_identical(x$row, rownames(cars)[fixest::obs(fit)])
    wanted <- sapply(fixest::obs(fit), function(row) fixest_row(quiet(fitter(cars[-row, ])), "wt"))
    expect_close(x[c("estimate", "std_error", "p_value")], t(wanted))
  }
  pairs <- quiet(fixest::feols(mpg ~ wt | pair, transform(mtcars, pair = gl(16L, 2L))))
  expect_match(printed(leave_out(pairs, rows = "Valiant")), "Without Valiant, the fitter drops")
})

test_that("a row that was not fitted goes with its group, and gives no lag", {
  skip_without("fixest")
  d <- dataset("base_did", "fixest")
  d$y[d$period == 4L & d$id <= 50L] <- NA
  fitter <- function(d) quiet(fixest::feols(y ~ l(x1) | id, d, panel.id = ~ id + period))
  x <- leave_out(fitter(d), by = ~period, sets = 4L)
  expect_close(line_of(x, "4"), fixest_row(fitter(d[d$period != 4L, ]), "l(x1)"))
})

test_that("an event study loses a term only with its own period or the reference", {
  skip_without("fixest")
  d <- dataset("base_did", "fixest")
  fit <- fixest::feols(y ~ x1 + i(period, treat, 5) | id + period, d, cluster = ~id)
  x <- leave_out(fit, "period::8:treat", ~period)
  expect_identical(x$status == "not_identified", x$set %in% c("5", "8"))
  expect_identical(is.na(x$estimate), x$set %in% c("5", "8"))
  expect_printed(line_of(x, "1")[1:2], c(3.8117, 1.2469), 4L)
  fit <- fixest::feols(y ~ x1 + factor(period) | id, d)
  x <- leave_out(fit, c("x1", "factor(period)8"), ~period)
  expect_identical(is.na(x$estimate), x$term != "x1" & x$set %in% c("1", "8"))
})

test_that("leaving out the only treated unit leaves no estimate, and no warning", {
  skip_without("fixest", "plm")
  d <- subset(dataset("base_did", "fixest"), id <= 8L)
  d$treated <- +(d$id == 3L & d$period > 5L)
  fits <- list(
    fixest::feols(y ~ treated | id + period, d, ~id),
    fixest::feols(y ~ x1 + treated | id + period, d, ~id),
    plm::plm(y ~ x1 + treated, d, index = c("id", "period"), effect = "twoways")
  )
  for (fit in fits) {
    x <- expect_silent(leave_out(fit, "treated"))
    expect_identical(as.character(x$status), ifelse(x$set == "3", "not_identified", "ok"))
  }
})

test_that("a coefficient that is left to stand for two is not passed off as the old one", {
  skip_without("fixest", "AER")
  withr::local_seed(1)
  d <- data.frame(id = gl(6L, 5L), a = rnorm(30L), c = rnorm(30L), y = rnorm(30L))
  d$b <- d$a + as.integer(d$id) + (d$id == 2L) * rnorm(30L)
  x <- leave_out(fixest::feols(y ~ a + b + c | id, d), by = ~id)
  expect_identical(is.na(x$estimate), x$set == "2" & x$term != "c")
  # Without its only instrument, the fitter would drop the last term and keep the first.
  d$z <- (d$id == 2L) * d$a
  x <- quiet(leave_out(AER::ivreg(y ~ a + c | z + c, data = d), "a", ~id))
  expect_identical(x$status == "not_identified", x$set == "2")
})

test_that("Sun and Abraham's averages are those that the fit reports", {
  skip_without("fixest")
  d <- dataset("base_stagg", "fixest")
  fitter <- function(d) fixest::feols(y ~ x1 + sunab(year_treated, year) | id + year, d, ~id)
  terms <- c(period = "year::2", att = "ATT", cohort = "cohort::3")
  for (agg in names(terms)) {
    averaged <- function(d) if (agg == "period") fitter(d) else summary(fitter(d), agg = agg)
    x <- leave_out(averaged(d), terms[[agg]], ~year_treated, sets = 5L)
    expect_close(unlist(glance(x)[c(2:3, 6L)]), fixest_row(averaged(d), terms[[agg]]))
    expect_close(line_of(x, "5"), fixest_row(averaged(d[d$year_treated != 5L, ]), terms[[agg]]))
  }
  x <- leave_out(summary(fitter(d), agg = "att"), "ATT", sets = 1L, vcov = "HC1")
  refit <- summary(fitter(d[d$id != 1L, ]), "hetero", agg = "att")
  expect_close(line_of(x, "1"), fixest_row(refit, "ATT"))
  # Without those who are never treated, the last cohort would silently stand for them.
  x <- leave_out(summary(fitter(d), agg = "att"), "ATT", ~year_treated, sets = 10000L)
  expect_identical(as.character(x$status), "not_identified")

  two <- leave_out(fitter(d), list(sum = ~ `year::7` + `year::8`), sets = 1L)
  cells <- c("year::7:cohort::2", "year::7:cohort::3", "year::8:cohort::2")
  counts <- colSums(model.matrix(fitter(d))[, cells])
  weights <- c(counts[1:2] / sum(counts[1:2]), 1)
  expect_close(glance(two)$std_error^2, weights %*% vcov(fitter(d))[cells, cells] %*% weights)
})

test_that("a panel may be unsorted, indexed already, or cut by `subset`", {
  skip_without("plm")
  withr::local_seed(1)
  d <- dataset("Grunfeld", "plm")[sample(200L), ]
  fitters <- list(
    function(d) plm::plm(inv ~ value, d, subset = capital > 20),
    function(d) plm::plm(inv ~ diff(value), plm::pdata.frame(d), model = "random")
  )
  for (fitter in fitters) {
    x <- leave_out(fitter(d), sets = 3L)
    expect_close(line_of(x, "3"), coef(summary(fitter(d[d$firm != 3L, ])))[x$term, -3L])
  }
  x <- leave_out(fitters[[1L]](d), by = "row", rows = "7")
  expect_close(x$estimate, coef(fitters[[1L]](d[rownames(d) != "7", ])))
  counted <- plm::plm(inv ~ value, dataset("Grunfeld", "plm")[3:5], index = 10L)
  expect_refusal(leave_out(counted), "unsupported", "Name the columns")
})

test_that("estimatr's clusters are the units of its jackknife, and it predicts what it can", {
  skip_without("estimatr")
  fit <- estimatr::lm_robust(mpg ~ wt, mtcars, clusters = carb, se_type = "stata")
  expect_close(jackknife_vcov(fit), jackknife_vcov(lm(mpg ~ wt, mtcars), ~carb))
  absorbing <- estimatr::lm_robust(mpg ~ wt, mtcars, fixed_effects = ~cyl)
  expanded <- lm(mpg ~ wt + factor(cyl), mtcars)
  expect_close(leave_out_fitted(absorbing)$held_out, leave_out_fitted(expanded)$held_out)
  expect_true(all(leave_out_fitted(absorbing, ~cyl)$status == "not_identified"))
})

test_that("a term that depends on all the rows is held, though fixest never sees our function", {
  skip_without("fixest", "plm")
  d <- dataset("Grunfeld", "plm")
  terms <- c("poly(value, 2)", "scale(capital)")
  x <- leave_out(
    fixest::feols(scale(inv) ~ poly(value, 2) + scale(capital) | firm, d),
    terms,
    ~firm,
    vcov = "model"
  )
  expanded <- lm(scale(inv) ~ poly(value, 2) + scale(capital) + factor(firm), d)
  expect_lines(x, leave_out(expanded, terms, ~firm))
  expect_match(printed(x), "`scale(capital)` is held", fixed = TRUE)
})

test_that("fixest's offset may be in the formula, and its `vcov` a function", {
  skip_without("fixest", "MASS")
  d <- MASS::epil[1:60, ]
  fitter <- function(d) fixest::fepois(y ~ lbase + offset(lage) | period, d, ~subject)
  expect_close(
    line_of(leave_out(fitter(d)), "2"),
    fixest_row(fitter(d[d$subject != 2L, ]), "lbase")
  )
  fit <- fixest::feols(y ~ lbase | period, d, "iid")
  x <- leave_out(fit, by = ~subject, vcov = function(fit) vcov(fit, ~subject))
  expect_lines(x, leave_out(fit, by = ~subject, vcov = ~subject))
  expect_refusal(leave_out(update(fit, lean = TRUE)), "unsupported", "`lean = TRUE`")
  expect_identical(nrow(leave_out(fixest::femlm(y ~ lbase, d, "gaussian"), rows = 1:2)), 2L)
})

test_that("a refit that fixest could not finish overturns nothing", {
  skip_without("fixest", "AER")
  guns <- dataset("Guns", "AER")
  guns <- guns[guns$state %in% levels(guns$state)[c(1:4, 10:19)] & as.integer(guns$year) > 11L, ]
  fit <- quiet(fixest::feglm(law == "yes" ~ prisoners | state, guns, binomial, ~state))
  x <- leave_out(fit)
  expect_identical(as.character(x$status[x$set == "Alaska"]), "no_finite_estimate")
  x <- warned(leave_out(fit, route = "refit"), "refits")
  expect_identical(as.character(x$status[x$set == "Alaska"]), "not_converged")
  expect_match(printed(x), "did not converge without state Alaska", fixed = TRUE)
  expect_false(identical(smallest_reversal(fit, "prisoners", "significance")$members, "Alaska"))
})

test_that("cohorts of one or two, whose rows `sunab()` drops and takes back, are followed", {
  skip_without("fixest")
  fitter <- function(d) quiet(fixest::feols(y ~ x1 + sunab(year_treated, year) | id + year, d, ~id))
  for (step in 3:4) {
    d <- subset(dataset("base_stagg", "fixest"), id %% step == 0L)
    x <- leave_out(fitter(d), "x1")
    expect_close(x$estimate, sapply(x$set, function(id) coef(fitter(d[d$id != id, ]))[["x1"]]))
  }
})

test_that("plm's other fitters lose an individual at a time, and a summary is no fit", {
  skip_without("plm")
  withr::local_package("plm")
  d <- dataset("Grunfeld", "plm")
  x <- leave_out(pmg(inv ~ value, d))
  expect_close(line_of(x, "3"), summary(pmg(inv ~ value, d[d$firm != 3L, ]))$CoefTable[2L, -3L])
  firms <- subset(dataset("EmplUK", "plm"), firm <= 40L)
  fitter <- function(d) quiet(pgmm(log(emp) ~ lag(log(emp)) + log(wage) | lag(log(emp), 2:3), d))
  x <- quiet(leave_out(fitter(firms), "log(wage)", sets = 7L, data = firms))
  expect_close(line_of(x, "7"), quiet(coef(summary(fitter(firms[firms$firm != 7L, ]))))[2L, -3L])
  expect_refusal(leave_out(summary(plm(inv ~ value, d))), "unsupported", "Give the fit itself")
})
