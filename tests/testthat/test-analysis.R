skip_without("MASS")

births <- transform(MASS::birthwt, race = factor(race))

test_that("a function that returns a fit gives what the fit itself gives", {
  analysis <- function(d) glm(low ~ smoke + race + lwt, binomial, d, control = tightly)
  x <- leave_out(analysis, by = ~ftv, data = births, exponentiate = TRUE)
  expected <- leave_out(analysis(births), by = ~ftv, data = births, exponentiate = TRUE)
  expect_equal(values_of(x), values_of(expected), tolerance = 1e-5)
  expect_match(printed(x), "Everything in the function was done again")
  expect_close(
    jackknife_vcov(analysis, ~ftv, data = births),
    jackknife_vcov(analysis(births), ~ftv, data = births),
    1e-5
  )
})

test_that("a level that has gone costs the terms whose meaning it changes", {
  x <- leave_out(function(d) lm(bwt ~ race + smoke, d), by = ~race, data = births)
  lost <- paste(x$set, x$term)[x$status == "not_identified"]
  expect_setequal(lost, c("1 race2", "1 race3", "2 race2", "3 race3"))
})

test_that("tests, tables and vectors are read as they stand", {
  lung <- survival::lung[!is.na(survival::lung$inst), ]
  log_rank <- function(d) survival::survdiff(survival::Surv(time, status) ~ sex, d)
  expected <- by_hand(lung, function(d) pchisq(log_rank(d)$chisq, 1, lower.tail = FALSE), "inst")
  x <- leave_out(log_rank, by = ~inst, data = lung)
  expect_close(x$p_value, expected[x$set, ])

  fisher <- function(d) fisher.test(d$smoke, d$low)
  x <- leave_out(fisher, by = ~ftv, data = births)
  expected <- by_hand(
    births,
    function(d) unlist(fisher(d)[c("estimate", "conf.int", "p.value")]),
    "ftv"
  )
  expect_close(as.matrix(x[c("estimate", "conf_low", "conf_high", "p_value")]), expected[x$set, ])

  nested <- function(d) anova(lm(bwt ~ smoke, d), lm(bwt ~ smoke + race, d))
  x <- leave_out(nested, by = ~ftv, data = births)
  expect_close(x$p_value, by_hand(births, function(d) nested(d)[2L, "Pr(>F)"], "ftv")[x$set, ])
  expect_no_match(printed(x), "direction")

  x <- leave_out(function(d) c(mean = mean(d$bwt)), data = births)
  expect_close(x$estimate, (sum(births$bwt) - births$bwt) / 188)
  expect_true(all(x$status == "ok") && glance(x)$unanswered == 0L)
  expect_match(printed(x), "with no standard error")

  table <- function(d) {
    fit <- lm(bwt ~ smoke, d)
    data.frame(term = "smoking", estimate = coef(fit)[[2L]], std.error = sqrt(vcov(fit)[2L, 2L]))
  }
  x <- leave_out(table, data = births)
  expect_close(x$std_error, leave_out(lm(bwt ~ smoke, births))$std_error)
  expect_true("smoking" %in% words_in(plot(x)))
})

test_that("matching, competing risks and broom's tables are done again", {
  skip_without("MatchIt", "cmprsk", "broom")
  matched <- function(d) {
    found <- MatchIt::matchit(smoke ~ age + lwt, d)
    lm(bwt ~ smoke, d[found$weights > 0, ])
  }
  x <- leave_out(matched, by = ~ftv, data = births)
  expect_by_hand(x, by_hand(births, function(d) line_of(matched(d), "smoke"), "ftv"))

  d <- transform(MASS::Melanoma, cause = c(1, 0, 2)[status], period = year %/% 3)
  competing <- function(d) cmprsk::crr(d$time, d$cause, d[c("sex", "thickness")])
  x <- leave_out(competing, "sex", ~period, data = d)
  line <- function(d) c(competing(d)$coef[[1L]], sqrt(competing(d)$var[1L, 1L]))
  expect_by_hand(x, by_hand(d, line, "period"))
  expect_refusal(leave_out(competing(d)), "unsupported", "function\\(d\\)")

  ratios <- function(d) broom::tidy(glm(low ~ smoke, binomial, d), exponentiate = TRUE)
  x <- leave_out(ratios, "smoke", ~ftv, data = births)
  expected <- leave_out(glm(low ~ smoke, binomial, births), "smoke", ~ftv, exponentiate = TRUE)
  expect_close(x$p_value, expected$p_value, 1e-4)
  expect_equal(glance(x)$sign_changes, glance(expected)$sign_changes)
})

test_that("marginaleffects is done again", {
  skip_without("marginaleffects")
  fitter <- function(d) glm(low ~ smoke + lwt, binomial, d)
  analysis <- function(d) {
    marginaleffects::avg_comparisons(fitter(d), variables = "smoke", newdata = d)
  }
  x <- leave_out(analysis, by = ~race, data = births)
  expected <- leave_out(fitter(births), average_effect("smoke"), ~race, data = births)
  expect_close(x$p_value, expected$p_value, 1e-3)
})

test_that("a table that tests another value than 0 has its direction judged against that", {
  analysis <- function(d) {
    error <- sd(d$bwt) / sqrt(nrow(d))
    z <- (mean(d$bwt) - 2900) / error
    data.frame(
      estimate = mean(d$bwt),
      std.error = error,
      statistic = z,
      p.value = 2 * pnorm(-abs(z))
    )
  }
  x <- leave_out(analysis, by = ~race, data = births)
  expect_match(printed(x), "against 2900.*crosses 2900 without race 1")
})

test_that("one failure marks one unit", {
  analysis <- function(d) if ("85" %in% rownames(d)) lm(bwt ~ smoke, d) else stop("no good")
  x <- warned(leave_out(analysis, data = births[1:30, ]), "refits", "without 85.*no good")
  expect_equal(x$row[x$status != "ok"], "85")
})

test_that("a function that ignores its argument, or part of it, is caught", {
  expect_refusal(
    leave_out(function(d) lm(bwt ~ smoke, births), data = births) |> quiet(),
    "argument",
    "must use its"
  )
  partly <- function(d) lm(bwt ~ I(lwt - mean(births$lwt)), d)
  warned(leave_out(partly, by = ~race, data = births), "outside_data", "`births`")
  expect_refusal(
    leave_out(function(d) "text", data = births),
    "model_function",
    "must return a fit"
  )
  expect_refusal(leave_out(function(d) lm(bwt ~ smoke, d)), "argument", "data frame")
  expect_refusal(obs_influence(function(d) lm(bwt ~ smoke, d), data = births), "unsupported")
})

test_that("each run starts from the user's seed, which is left as it was", {
  withr::local_seed(3)
  before <- .Random.seed
  x <- leave_out(function(d) c(noisy = mean(d$bwt) + rnorm(1L)), by = ~race, data = births)
  expect_identical(.Random.seed, before)
  expect_close(x$estimate, by_hand(births, function(d) mean(d$bwt), "race")[x$set, ] + rnorm(1L))
})

test_that("a reversal of a function's test holds when it is run again", {
  d <- births[seq(1L, 189L, by = 2L), ]
  analysis <- function(d) wilcox.test(bwt ~ ui, d, exact = FALSE)
  found <- smallest_reversal(analysis, "W", "significance", data = d)
  expect_close(found$p_value, analysis(d[!rownames(d) %in% members_of(found)[[1L]], ])$p.value)
  expect_true((found$p_value < 0.05) != (found$full_p_value < 0.05))
  found <- smallest_reversal(function(d) c(gap = mean(d$bwt) - 2900), "gap", data = d)
  expect_lt(found$estimate * found$full_estimate, 0)
})

test_that("contrasts are followed from a matrix or from a grid", {
  skip_without("emmeans")
  fitter <- function(d) lm(bwt ~ race * factor(smoke), d)
  grid <- function(d) pairs(quiet(emmeans::emmeans(fitter(d), ~race, data = d)), adjust = "none")
  x <- leave_out(fitter(births), grid(births), ~ftv, data = births)
  theirs <- summary(grid(births[births$ftv != 1L, ]))
  expect_equal(x$term[x$set == "1"], as.character(theirs$contrast))
  expect_close(
    as.matrix(x[x$set == "1", c("estimate", "std_error", "p_value")]),
    as.matrix(theirs[c("estimate", "SE", "p.value")]),
    1e-6
  )
  by_matrix <- leave_out(fitter(births), grid(births)@linfct, ~ftv, data = births)
  expect_close(by_matrix$estimate, x$estimate)
  expect_refusal(leave_out(fitter(births[-1L, ]), grid(births)), "argument", "function\\(d\\)")
  expect_refusal(leave_out(fitter(births), diag(2L)), "argument", "one for each")
})

test_that("a list of fits has one table, one verdict and one figure", {
  fits <- list(
    crude = glm(low ~ smoke, binomial, births),
    adjusted = glm(low ~ smoke + race, binomial, births)
  )
  x <- leave_out(fits, "smoke", ~ftv, exponentiate = TRUE)
  alone <- leave_out(fits$adjusted, "smoke", ~ftv, exponentiate = TRUE)
  expect_equal(x$estimate[x$model == "adjusted"], alone$estimate)
  expect_equal(glance(x)$model, names(fits))
  expect_match(printed(x), "`smoke` is significant at 5% in all 2 models")
  expect_true(all(names(fits) %in% words_in(plot(x))))
  x <- leave_out_test(fits, "smoke", ~ftv, test = "lr")
  expect_equal(glance(x)$model, names(fits))
  expect_match(printed(x), "In model `adjusted`, `smoke`, by the likelihood-ratio test")
  expect_true(all(names(fits) %in% words_in(plot(x))))
  x <- smallest_reversal(fits, "smoke", "significance")
  expect_equal(x$size[[2L]], smallest_reversal(fits$adjusted, "smoke", "significance")$size)
  expect_match(printed(x), "In model `crude`: Removing")
  expect_refusal(leave_out(fits, "race"), "unknown_name", "In model `crude`")
  expect_refusal(leave_out(unname(fits)), "argument", "its own name")
  expect_refusal(jackknife_vcov(fits), "unsupported", "one model")
})

test_that("a list may mix weighted fits with others", {
  both <- two_stages(confounded_study(200L), function(d) lm(y ~ arm, d, weights = w))
  fits <- list(crude = lm(y ~ arm, both$data), weighted = both$fit)
  x <- leave_out(
    fits,
    "arm",
    ~centre,
    propensity = list(weighted = both$propensity),
    data = both$data
  )
  alone <- leave_out(both$fit, "arm", ~centre, propensity = both$propensity, data = both$data)
  expect_equal(x$estimate[x$model == "weighted"], alone$estimate)
})
