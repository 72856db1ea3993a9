# What verdicts and refusals say.

test_that("a p-value has two digits, or as many as show its side of the threshold", {
  p_values <- c(0.0497, 0.047, 0.05, 0.0076, 0.0999, 2e-5, 0, 0.999, NA)
  expect_identical(
    format_p(p_values),
    c("0.0497", "0.047", "0.050", "0.0076", "0.10", "<0.0001", "<0.0001", ">0.99", "NA")
  )
  withr::local_seed(30)
  for (threshold in c(0.05, 0.05 / 3, 0.00625, 5e-8)) {
    near <- threshold * exp(rnorm(200, sd = 0.02))
    expect_identical(as.double(format_p(near, 1 - threshold)) < threshold, near < threshold)
  }
})

test_that("a search and a verdict write one p-value alike", {
  fit <- lm(len ~ supp, ToothGrowth)
  expect_match(printed(leave_out(fit)), "p = 0.060.", fixed = TRUE)
  expect_match(
    printed(smallest_reversal(fit, "suppVC", "significance")),
    "p = 0.060)",
    fixed = TRUE
  )
})

test_that("a verdict gives the least favourable p-value, and a margin's least favourable limit", {
  fit <- lm(mpg ~ wt + hp, mtcars)
  refits <- lapply(1:32, function(row) update(fit, subset = -row))
  largest <- max(vapply(refits, function(refit) coef(summary(refit))["hp", 4L], 1))
  expect_match(
    printed(leave_out(fit, "hp")),
    sprintf("stays significant.*largest p = %.2g", largest)
  )
  upper <- vapply(refits, function(refit) confint(refit)["wt", 2L], 1)
  expect_match(
    printed(leave_out(fit, "wt", null = -1)),
    sprintf(
      "upper confidence limit is at its highest, %.2f, without row %s",
      max(upper),
      rownames(mtcars)[which.max(upper)]
    )
  )
})

test_that("a verdict is not reassuring about an estimate that leaves its interval", {
  fit <- lm(mpg ~ wt, mtcars)
  expect_gt(coef(update(fit, subset = cyl != 4))[["wt"]], confint(fit)["wt", 2L])
  expect_match(
    printed(leave_out(fit, by = ~cyl)),
    "leaves the full fit's confidence interval without cyl 4[.]"
  )
  expect_no_match(printed(leave_out(fit)), "leaves")
})

test_that("a term in an interaction is said to be the effect at one value of the other", {
  said <- function(fit, term, ...) printed(leave_out(fit, term, ...))
  fit <- lm(breaks ~ wool * tension, warpbreaks)
  low <- lm(breaks ~ wool, warpbreaks, tension == "L")
  expect_close(coef(fit)[["woolB"]], coef(low)[["woolB"]])
  where <- "the result for `wool` applies only where `tension` is L."
  expect_match(said(fit, "wool"), where, fixed = TRUE)
  expect_match(said(fit, "wool", route = "refit"), where, fixed = TRUE)
  expect_match(said(function(d) lm(breaks ~ wool * tension, d), "wool", data = warpbreaks), where)
  expect_match(printed(leave_out_test(fit, "wool")), where, fixed = TRUE)
  expect_match(printed(smallest_reversal(fit, "woolB")), where, fixed = TRUE)
  expect_match(summary(leave_out(fit, "wool"))$methods, "only where tension is L")
  expect_match(said(lm(mpg ~ am * wt, mtcars), "am"), "`am` applies only where `wt` is 0")

  last <- update(fit, contrasts = list(tension = "contr.SAS"))
  expect_match(said(last, "wool"), "`tension` is H")
  numbered <- transform(warpbreaks, tension = factor(as.integer(tension)))
  summed <- update(fit, data = numbered, contrasts = list(tension = "contr.sum"))
  expect_close(coef(summed)[["woolB"]], coef(lm(breaks ~ wool, warpbreaks))[["woolB"]])
  expect_match(said(summed, "wool"), "averaged equally over the levels of `tension`")
  second <- update(summed, contrasts = list(tension = contr.treatment(3, base = 2)))
  expect_match(said(second, "wool"), "`tension` is 2")
  expect_match(
    said(lm(mpg ~ am * poly(wt, 2), mtcars), "am"),
    "depends on how `poly(wt, 2)`",
    fixed = TRUE
  )
  expect_no_match(printed(leave_out_test(fit, c("wool", "wool:tension"))), "interaction")

  expect_no_match(said(fit, "wool:tension"), "interaction")
  expect_no_match(said(fit, average_effect("wool")), "interaction")
  expect_no_match(said(lm(mpg ~ qsec + am * wt, mtcars), "qsec"), "interaction")

  skip_without("MASS", "nnet")
  housing <- nnet::multinom(Sat ~ Cont * Infl, MASS::housing, weights = Freq, trace = FALSE)
  expect_match(said(housing, "Cont", by = ~Type), "`Cont` applies only where `Infl` is Low[.]")
  skip_without("fixest")
  panel <- fixest::feols(len ~ supp * dose, transform(ToothGrowth, dose = factor(dose)))
  expect_match(said(panel, "suppVC"), "only where `dose` is 0.5")
})

test_that("a name with spaces has one pair of backticks", {
  motors <- stats::setNames(mtcars[c("mpg", "wt", "cyl")], c("mpg", "car weight", "n cyl"))
  fit <- lm(mpg ~ `car weight`, motors)
  text <- c(
    printed(leave_out(fit, by = ~`n cyl`)),
    printed(summary(leave_out(fit))),
    printed(smallest_reversal(fit, "car weight")),
    conditionMessage(expect_error(leave_out(fit, "wt")))
  )
  expect_match(text, "`car weight`", fixed = TRUE)
  expect_no_match(text, "``", fixed = TRUE)
  tenfold <- leave_out(fit, list(ten = ~ 10 * `car weight`))
  expect_close(tenfold$estimate, 10 * leave_out(fit)$estimate)
  expect_true("car weight" %in% words_in(plot(leave_out(fit))))
})

test_that("each ratio has its name, and each study its label", {
  skip_without("cmprsk", "MASS", "metafor", "survey")
  named <- function(fit, ...) printed(leave_out(fit, ..., exponentiate = TRUE))
  design <- survey::svydesign(~celltype, weights = ~trt, data = veteran)
  expect_match(named(survey::svycoxph(Surv(time, status) ~ karno, design)), "hazard ratio")
  fine_gray <- function(d) cmprsk::crr(d$time, d$status, d["ulcer"], cencode = 2)
  expect_match(named(fine_gray, by = ~year, data = MASS::Melanoma), "subdistribution hazard ratio")
  matched <- function(d) clogit(case ~ spontaneous + strata(stratum), d)
  expect_match(named(matched, by = ~education, data = infert), "odds ratio")
  trials <- data.frame(yi = c(0.1, 0.4, 0.9), vi = 0.1, name = c("A", "B", "C"))
  pooled <- metafor::rma(yi, vi, data = trials, slab = name, measure = "OR")
  expect_match(named(pooled), "odds ratio.*without study C")
  difference <- leave_out(birth_weight_fit(), average_effect("smoke"))
  expect_match(printed(difference), "risk difference")

  skip_without("logistf")
  expect_match(named(logistf::logistf(am ~ wt, mtcars), by = ~carb), "odds ratio")
})

test_that("a fixest term is found by its label, and its refusals speak of no other package", {
  skip_without("fixest")
  fit <- fixest::feols(y ~ i(period, treat, 5) | id + period, fixest::base_did, cluster = ~id)
  expect_identical(unique(leave_out(fit, "i(period, treat, 5)")$term), names(coef(fit)))
  expect_no_match(conditionMessage(expect_error(hat_matrix(fit))), "robcov|rms")
})

test_that("an object that cannot be refitted gets a function of the data, which then works", {
  test <- survdiff(Surv(time, status) ~ trt, veteran)
  error <- expect_error(leave_out(test), class = "fulcrum_error_unsupported")
  advised <- sub(".*`(function[(]d[)] [^`]*)`.*", "\\1", conditionMessage(error))
  x <- leave_out(eval(str2lang(advised)), by = ~celltype, data = veteran)
  expect_close(glance(x)$p_value, pchisq(test$chisq, 1, lower.tail = FALSE))
  for (object in list(t.test(1:9), prcomp(cars), cars, 3)) {
    expect_refusal(leave_out(object), "unsupported", "function of the data")
    expect_refusal(obs_influence(object), "unsupported", "function of the data")
  }
  expect_refusal(
    leave_out(summary(coxph(Surv(time, status) ~ trt, veteran))),
    "unsupported",
    "Give the fit itself"
  )
})

test_that("the usual slips in a call are answered with the argument that was meant", {
  fit <- lm(mpg ~ wt, mtcars)
  expect_refusal(leave_out(fit, by = carb), "argument", "as a formula")
  expect_refusal(leave_out_test(fit, wt), "argument", "in quotes")
  expect_refusal(leave_out(fit, cluster = ~carb), "argument", "`by` or `vcov`")
  expect_refusal(leave_out(fit, conf.level = 0.9), "argument", "See `level`")
  expect_refusal(leave_out(fit, exponent = TRUE), "argument", "The arguments are.*`exponentiate`")
  curves <- survfit(Surv(time, status) ~ trt, veteran)
  expect_refusal(leave_out(curves), "unsupported", "named numbers: give `function[(]d[)] [.]{3}`")
})

test_that("no message speaks of the core", {
  strings <- function(code) {
    if (is.character(code)) {
      code
    } else if (is.function(code)) {
      strings(body(code))
    } else if (is.recursive(code) && !is.environment(code)) {
      unlist(lapply(as.list(code), strings))
    }
  }
  sentences <- grep(" ", unname(strings(as.list(asNamespace("fulcrum")))), value = TRUE)
  expect_gt(length(sentences), 500L)
  expect_identical(grep("\\bcore\\b", sentences, value = TRUE), character())
})

test_that("where every group has a term of its own, that is no reason for one to stand out", {
  skip_without("AER")
  utils::data("Fatalities", package = "AER", envir = environment())
  fit <- lm(I(1e4 * fatal / pop) ~ beertax + state + year, Fatalities)
  report <- summary(set_influence(fit, by = ~state, terms = "beertax"), n = 48)
  expect_no_match(report$top$reason, "own term")
  # A state's share of the variation that is left in the tax.
  left <- residuals(lm(beertax ~ state + year, Fatalities))^2
  shares <- tapply(left, Fatalities$state, sum) / sum(left)
  leveraged <- report$top$set[report$top$reason %in% c("leverage", "both")]
  expect_setequal(leveraged, names(which(shares > 2 / 48)))
  expect_no_match(printed(report), "not_identified")
})

test_that("a report on influence names the standard errors that it divides by", {
  fit <- lm(mpg ~ wt, mtcars)
  expect_match(printed(summary(set_influence(fit, ~carb))), "in model-based standard errors")
  expect_match(printed(summary(set_influence(fit, ~carb, vcov = ~carb))), "in clustered standard")
  robust <- coxph(Surv(tstart, tstop, status) ~ age, cgd, cluster = id)
  patients <- set_influence(robust, method = "exact")
  expect_close(patients$influence, abs(patients$dfbeta_age) / sqrt(c(robust$naive.var)), 1e-5)
  expect_match(printed(summary(patients)), "in model-based standard errors.*robust SE[)]")
  report <- summary(patients, term = "age")
  expect_close(tidy(report)$influence[[1L]], max(abs(patients$dfbeta_age)) / sqrt(c(robust$var)))
  expect_match(printed(report), "in robust standard errors")
})
