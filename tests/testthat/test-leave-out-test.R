skip_without("MASS", "sandwich")

births <- transform(MASS::birthwt, race = factor(race))

# `expected` has the statistic, its degrees of freedom and the p-value.
expect_tests <- function(x, expected, tolerance = 2e-4) {
  lines <- x[match(rownames(expected), x[[1L]]), ]
  expect_lt(max(abs(lines$statistic - expected[, 1L]) / pmax(expected[, 1L], 1)), tolerance)
  expect_equal(lines$df, unname(expected[, 2L]))
  expect_lt(max(abs(lines$p_value - expected[, 3L])), tolerance)
}

wald_line <- function(fit, pattern, covariance = vcov(fit), df = Inf) {
  chosen <- grep(pattern, names(stats::na.omit(coef(fit))), value = TRUE)
  chisq <- drop(coef(fit)[chosen] %*% solve(covariance[chosen, chosen], coef(fit)[chosen]))
  count <- length(chosen)
  c(
    chisq / if (is.finite(df)) count else 1,
    count,
    pf(chisq / count, count, df, lower.tail = FALSE)
  )
}

anova_line <- function(small, large, test) {
  table <- anova(small, large, test = test)
  unlist(table[
    2L,
    c(
      c(LRT = "Deviance", Rao = "Rao", F = "F")[[test]],
      "Df",
      grep("^Pr", names(table), value = TRUE)
    )
  ])
}

# The line of each test of an interaction, given the fitters without it and with it.
interaction_tests <- function(small, large) {
  list(
    wald = function(d) wald_line(large(d), ":"),
    lr = function(d) anova_line(small(d), large(d), "LRT"),
    score = function(d) anova_line(small(d), large(d), "Rao")
  )
}

some_rows <- function(x) x$row[order(x$statistic)[round(seq(1, nrow(x), length.out = 6L))]]

test_that("the three tests of a logistic fit are those of each refit", {
  large <- function(d) glm(low ~ smoke * race + lwt, binomial, d, control = tightly)
  small <- function(d) glm(low ~ smoke + race + lwt, binomial, d, control = tightly)
  references <- interaction_tests(small, large)
  for (test in names(references)) {
    x <- leave_out_test(large(births), "smoke:race", test = test)
    expect_named(x, c("row", "size", "statistic", "df", "p_value", "status", "denominator_df"))
    expect_tests(x, by_hand(births, references[[test]], units = some_rows(x)))
    expect_close(glance(x)$p_value, references[[test]](births)[[3L]], 1e-5)
  }
})

test_that("a linear model has F, by any test and any route", {
  large <- function(d) lm(bwt ~ race + poly(age, 2, raw = TRUE) + smoke, d)
  expected <- by_hand(
    births,
    function(d) anova_line(lm(bwt ~ race + smoke, d), large(d), "F"),
    "ftv"
  )
  for (test in c("wald", "lr", "score")) {
    expect_tests(
      leave_out_test(large(births), "poly(age, 2, raw = TRUE)", ~ftv, test = test, data = births),
      expected,
      1e-7
    )
  }
  terms <- names(coef(large(births)))[4:5]
  expect_tests(leave_out_test(large(births), terms, ~ftv, route = "refit", data = births), expected)
  expect_tests(leave_out_test(large, terms, ~ftv, data = births), expected)
  robust <- function(d) {
    wald_line(large(d), "race", sandwich::vcovHC(large(d)), df.residual(large(d)))
  }
  x <- leave_out_test(large(births), "race", vcov = "HC3")
  expect_tests(x, by_hand(births, robust, units = some_rows(x)))
})

test_that("a deletion that empties a level leaves fewer terms to test", {
  d <- confounded_study(400L)
  large <- function(d) glm(event ~ arm * centre + x, binomial, d, control = tightly)
  small <- function(d) glm(event ~ arm + centre + x, binomial, d, control = tightly)
  references <- interaction_tests(small, large)
  for (test in names(references)) {
    x <- leave_out_test(large(d), "arm:centre", ~centre, test = test)
    expect_tests(x, by_hand(d, references[[test]], "centre"))
  }
  expect_match(printed(x), "Fewer terms are left to test")
  x <- leave_out_test(large(d), "arm:centre", ~centre, route = "refit", data = d)
  expect_tests(x, by_hand(d, references$wald, "centre", 2:8))
  expect_equal(as.character(x$status[x$set == "1"]), "not_identified")
})

test_that("a likelihood ratio has its limit where the data are separated", {
  large <- function(d) glm(low ~ factor(ptl) + lwt, binomial, d, control = tightly)
  line <- function(d) anova_line(glm(low ~ lwt, binomial, d, control = tightly), large(d), "LRT")
  fit <- quiet(large(births))
  x <- warned(leave_out_test(fit, "factor(ptl)", test = "lr"), "separation")
  expect_tests(x, by_hand(births, line, units = rownames(births)[births$ptl > 1L]))
  expect_refusal(quiet(leave_out_test(fit, "factor(ptl)")), "undefined", "lr")
})

test_that("the score test of a Cox fit is the log-rank test", {
  d <- confounded_study(1200L)
  d$group <- factor(d$arm + d$z)
  formula <- survival::Surv(time, died) ~ group
  fit <- survival::coxph(formula, d)
  log_rank <- function(d) {
    chisq <- survival::survdiff(formula, d)$chisq
    c(chisq, 2, pchisq(chisq, 2, lower.tail = FALSE))
  }
  x <- leave_out_test(fit, "group", test = "score")
  expect_tests(x, by_hand(d, log_rank, units = some_rows(x)))
  x <- leave_out_test(fit, "group", test = "lr")
  ratio <- function(d) summary(survival::coxph(formula, d))$logtest
  expect_tests(x, by_hand(d, ratio, units = some_rows(x)))
})

test_that("other likelihoods have their ratios, with every other parameter estimated again", {
  d <- confounded_study(300L)
  d$grade <- cut(d$y, c(-Inf, -0.5, 0.7, Inf))
  d$spread <- withr::with_seed(1, rnbinom(300L, 2, mu = exp(1 + d$x / 2)))
  fitters <- list(
    function(right, d) {
      survival::coxph(reformulate(right, "survival::Surv(time, died)"), d, model = TRUE)
    },
    function(right, d) {
      survival::survreg(reformulate(right, "survival::Surv(time, died)"), d, model = TRUE)
    },
    function(right, d) {
      MASS::polr(reformulate(right, "grade"), d, Hess = TRUE, control = list(reltol = 1e-14))
    },
    function(right, d) MASS::glm.nb(reformulate(right, "spread"), d, control = tightly)
  )
  for (fitter in fitters) {
    line <- function(d) {
      chisq <- 2 * c(logLik(fitter(c("x", "arm", "z"), d)) - logLik(fitter("x", d)))
      c(chisq, 2, pchisq(chisq, 2, lower.tail = FALSE))
    }
    x <- leave_out_test(
      quiet(fitter(c("x", "arm", "z"), d)),
      c("arm", "z"),
      ~centre,
      test = "lr",
      data = d
    )
    expect_tests(x, by_hand(d, line, "centre", 1:2))
  }
})

test_that("the series give the same tests as passes do", {
  skip_on_cran()
  d <- confounded_study(12000L)
  d$site <- factor(rep_len(1:40, nrow(d)))
  fits <- list(
    glm(event ~ arm * x + z, binomial, d),
    glm(count ~ arm * x + z + site, quasipoisson, d),
    survival::coxph(survival::Surv(time, died) ~ arm * x + z, d)
  )
  for (fit in fits) {
    for (test in c("wald", "lr", if (length(coef(fit)) < 10L) "score")) {
      x <- leave_out_test(fit, c("arm:x", "z"), test = test)
      alone <- leave_out_test(fit, c("arm:x", "z"), test = test, rows = some_rows(x)[c(1L, 3L, 6L)])
      expect_close(x$statistic[match(alone$row, x$row)], alone$statistic, 1e-4)
    }
  }
})

test_that("contrasts that repeat each other are tested on their rank, against any value", {
  fit <- lm(bwt ~ race + lwt, births)
  pairs <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, -1, 1, 0))
  for (test in c("wald", "lr")) {
    x <- leave_out_test(fit, pairs, ~ftv, test = test)
    expect_close(x$statistic, leave_out_test(fit, "race", ~ftv)$statistic, 1e-6)
    x <- leave_out_test(fit, "lwt", ~ftv, test = test, null = 2)
    expect_close(x$p_value, leave_out(fit, "lwt", ~ftv, null = 2)$p_value, 1e-6)
  }
})

test_that("a mixed model's terms are tested as lmerTest does", {
  skip_without("lmerTest")
  fitter <- function(d) lmerTest::lmer(Y ~ V + N + (1 | B / V), d)
  d <- MASS::oats[-c(3L, 20L, 41L), ]
  x <- leave_out_test(fitter(d), "N", ~B, data = d)
  line <- function(d) unlist(anova(fitter(d))["N", c("F value", "NumDF", "Pr(>F)", "DenDF")])
  expected <- by_hand(d, line, "B")
  expect_tests(x, expected)
  expect_close(glance(x)$denominator_df, line(d)[[4L]], 1e-4)
  expect_refusal(leave_out_test(fitter(d), "N", test = "lr", data = d), "unsupported", "anova")
})

test_that("Wald's test goes through a propensity model, and no other does", {
  d <- confounded_study(300L)
  outcome <- function(d) lm(y ~ arm * centre, d, weights = w)
  both <- two_stages(d, outcome)
  x <- leave_out_test(both$fit, "arm:centre", ~centre, vcov = "HC0", propensity = both$propensity)
  line <- function(d) {
    fit <- two_stages(d, outcome)$fit
    wald_line(fit, ":", sandwich::vcovHC(fit, "HC0"), df.residual(fit))
  }
  expect_tests(x, by_hand(d, line, "centre"))
  expect_refusal(
    leave_out_test(both$fit, "arm", test = "lr", propensity = both$propensity),
    "undefined"
  )
})

test_that("a reversal of a likelihood ratio or of a joint test holds in a refit", {
  large <- function(d) glm(low ~ smoke + race + lwt, binomial, d, control = tightly)
  remaining <- function(found) births[!rownames(births) %in% members_of(found)[[1L]], ]
  found <- smallest_reversal(large(births), "smoke", "significance", test = "lr")
  d <- remaining(found)
  expect_close(found$p_value, drop1(large(d), test = "LRT")["smoke", "Pr(>Chi)"], 1e-6)
  expect_close(found$estimate, coef(large(d))[["smoke"]], 1e-6)
  expect_true(found$full_p_value < 0.05 && found$p_value > 0.05)
  expect_match(printed(found), "likelihood-ratio test")
  found <- smallest_reversal(large(births), "race", "significance")
  expect_close(found$p_value, wald_line(large(remaining(found)), "race")[[3L]], 1e-6)
  expect_gt(found$p_value, 0.05)
})

test_that("the verdict and the plot name the units that overturn the test", {
  fit <- glm(low ~ race + smoke, binomial, births)
  x <- leave_out_test(fit, "race", ~ftv, test = "lr", level = 0.99, data = births)
  crossing <- x$set[(x$p_value < 0.01) != (glance(x)$p_value < 0.01)]
  expect_equal(glance(x)$level_crossings, length(crossing))
  expect_match(printed(x), "by the likelihood-ratio test: chi-squared = .* on 2 degrees")
  expect_match(printed(x), "loses significance at 1%")
  expect_true(all(c(crossing, "crosses p = 0.01") %in% words_in(plot(x))))
})

test_that("a test that does not suit the fit is refused", {
  fit <- glm(low ~ race + smoke, binomial, births)
  expect_refusal(leave_out_test(fit), "argument", "terms")
  expect_refusal(leave_out_test(fit, "race", test = "lr", vcov = "HC0"), "argument", "robust")
  expect_refusal(leave_out_test(fit, list(a = ~ exp(smoke)), test = "lr"), "argument", "linear")
  expect_refusal(leave_out_test(fit, "race", vcov = ~smoke), "undefined", "too few clusters")
  expect_refusal(leave_out_test(fit, "race", test = "score", route = "refit"), "unsupported", "Rao")
})
