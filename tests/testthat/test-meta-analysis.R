skip_without("metafor", "metadat")

test_that("one study overturns a meta-analysis by Knapp and Hartung's test", {
  trials <- lidocaine_trials()
  fit <- metafor::rma(yi, vi, data = trials, test = "knha")
  x <- leave_out(fit, exponentiate = TRUE)
  theirs <- metafor::leave1out(fit, transf = exp)
  expect_close(
    x[c("estimate", "conf_low", "conf_high")],
    c(theirs$estimate, theirs$ci.lb, theirs$ci.ub)
  )
  expect_close(x$p_value, theirs$pval)
  expect_printed(glance(x)$p_value, 0.017, 3L)
  expect_match(printed(x), "risk ratio.*without study 5")
  found <- smallest_reversal(fit, "intrcpt", "significance", max_share = 0.5)
  expect_identical(list(found$members, found$lower_bound), list("5", 1L))
})

test_that("studies go by their labels, and one with no estimate is no unit", {
  trials <- lidocaine_trials()
  trials$yi[[2L]] <- NA
  fit <- quiet(metafor::rma(yi, vi, data = trials, slab = source))
  x <- leave_out(fit)
  expect_identical(x$row, c("1", "3", "4", "5", "6"))
  expect_close(x$estimate, metafor::leave1out(fit)$estimate)
  expect_match(printed(x), paste("without study", trials$source[[4L]]), fixed = TRUE)
})

test_that("a multilevel model has its own degrees of freedom, and moderators are its terms", {
  d <- metadat::dat.konstantopoulos2011
  fit <- metafor::rma.mv(
    yi,
    vi,
    random = ~ 1 | district / school,
    test = "t",
    dfs = "contain",
    data = d
  )
  expect_printed(glance(leave_out(fit, sets = 11L))$p_value, 0.054, 3L)
  expect_printed(glance(leave_out(metafor::robust(fit, d$district), sets = 11L))$p_value, 0.054, 3L)

  blocks <- function(d) {
    lapply(split(d$vi, d$district), function(v) (diag(length(v)) + 1) * sqrt(v %o% v) / 2)
  }
  fitter <- function(d) metafor::rma.mv(yi, blocks(d), mods = ~year, data = d)
  x <- leave_out(fitter(d), rows = 3L)
  expect_identical(x$term, "year")
  expect_close(x$p_value, fitter(d[-3L, ])$pval[[2L]])
})

test_that("weights with no variable are cut too, and a fit made from another says so", {
  trials <- lidocaine_trials()
  x <- leave_out(metafor::rma(yi, vi, weights = rep(1, 6L), data = trials))
  expect_close(x$estimate, (sum(trials$yi) - trials$yi) / 5)
  filled <- metafor::trimfill(metafor::rma(yi, vi, data = trials))
  expect_refusal(leave_out(filled), "unsupported", "made from another fit")
})

test_that("effects that are typed into the call are cut too", {
  fit <- metafor::rma(c(0.1, 0.4, 0.9, 0.3), sei = c(0.2, 0.3, 0.2, 0.4))
  expect_close(leave_out(fit)$estimate, metafor::leave1out(fit)$estimate)
})
