trial <- data.frame(arm = c("placebo", "drug"), dead = c(24, 9), alive = c(36, 51))

# The trial without so many of each cell, in the order of its columns.
fewer <- function(gone) replace(trial, 2:3, trial[2:3] - gone)

test_that("a table's smallest reversal is that of trying every count, under each link and test", {
  skip_on_cran()
  counts <- as.matrix(expand.grid(0:9, 0:3, 0:3, 0:9))
  counts <- counts[rowSums(counts) <= 9L, ]
  for (case in list(
    c("logit", "wald"),
    c("log", "wald"),
    c("logit", "LRT"),
    c("identity", "Rao")
  )) {
    fitter <- function(data) glm(cbind(dead, alive) ~ arm, binomial(case[[1L]]), data)
    p_value <- function(gone) {
      fit <- fitter(fewer(gone))
      if (case[[2L]] == "wald") {
        coef(summary(fit))[2L, 4L]
      } else {
        anova(fit, test = case[[2L]])$Pr[[2L]]
      }
    }
    optimum <- min(rowSums(counts)[apply(counts, 1L, p_value) > 0.05])
    test <- c(wald = "wald", LRT = "lr", Rao = "score")[[case[[2L]]]]
    fit <- glm(cbind(dead, alive) ~ arm, binomial(case[[1L]]), trial)
    found <- smallest_reversal(fit, "arm", "significance", by = "individual", test = test)
    expect_equal(c(found$lower_bound, found$size), rep(optimum, 2L))
  }
})

test_that("a large table is solved, as counts or as one row for each person", {
  skip_on_cran()
  large <- data.frame(drug = 0:1, dead = c(220, 150), alive = c(1780, 1850))
  # The odds ratio is 1 once 220 - k over 1780 is 150 over 1850, and no other cell does it sooner.
  optimum <- as.integer(ceiling(220 - 1780 * 150 / 1850))
  people <- data.frame(drug = rep(c(0, 1, 0, 1), c(220, 150, 1780, 1850)), dead = 1:4000 <= 370)
  counted <- smallest_reversal(
    glm(cbind(dead, alive) ~ drug, binomial, large),
    "drug",
    by = "individual"
  )
  listed <- smallest_reversal(glm(dead ~ drug, binomial, people), "drug", by = "individual")
  expect_identical(c(counted$lower_bound, counted$size, listed$lower_bound), rep(optimum, 3L))
  expect_match(printed(counted), "76 of 4,000 individuals.*Members: 76 of row 1 \\(event\\)")
  expect_match(printed(counted), "All 76 have the event and `drug` = 0")
})

test_that("a stratum that runs out of events does not stop the proof", {
  skip_on_cran()
  strata <- data.frame(
    drug = 0:1,
    site = gl(2L, 2L),
    dead = c(60, 30, 2, 1),
    alive = c(140, 170, 18, 19)
  )
  fit <- glm(cbind(dead, alive) ~ drug + site, binomial, strata)
  found <- smallest_reversal(fit, "drug", "significance", by = "individual")
  expect_gt(found$size, 10L)
  expect_identical(found$lower_bound, found$size)
})

test_that("each line is the refit with one count lowered", {
  fit <- glm(cbind(dead, alive) ~ arm, binomial, trial)
  x <- leave_out(fit, by = "individual")
  expect_identical(x$set, c("1 (event)", "1 (no event)", "2 (event)", "2 (no event)"))
  refit <- function(cell) coef(summary(update(fit, data = fewer(1:4 == cell))))[2L, c(1L, 2L, 4L)]
  expect_close(x[c("estimate", "std_error", "p_value")], t(sapply(c(1, 3, 2, 4), refit)), 1e-5)
  expect_match(printed(x, label = "arm"), "placebo \\(1 \\(event\\)\\).*any one person")
  expect_identical(leave_out(fit, by = "individual", sets = "2 (event)")$estimate, x$estimate[[3L]])
  ratio <- leave_out_test(fit, "arm", by = "individual", test = "lr")$statistic[[1L]]
  expect_close(ratio, update(fit, data = fewer(1:4 == 1L))$null.deviance, 1e-5)
  difference <- leave_out(fit, average_effect("arm"), by = "individual")
  expect_close(difference$estimate[[1L]], 23 / 59 - 9 / 60, 1e-5)
  found <- smallest_reversal(fit, "arm", "significance", by = "individual")
  expect_close(leave_out(fit, sets = found)$p_value, found$p_value, 1e-5)
})

test_that("frequency weights count people in each model that has them", {
  skip_without("MASS", "nnet", "sandwich")
  homes <- MASS::housing
  homes$Freq[[3L]] <- 0L
  fits <- list(
    glm(Sat == "High" ~ Infl + Cont, binomial, homes, weights = Freq),
    glm(as.integer(Sat) ~ Infl + Cont, poisson, homes, weights = Freq),
    MASS::polr(Sat ~ Infl + Cont, homes, Freq, Hess = TRUE, control = list(reltol = 1e-14)),
    nnet::multinom(Sat ~ Infl + Cont, homes, Freq, trace = FALSE, reltol = 1e-14)
  )
  lowered <- transform(homes, Freq = Freq - (1:72 == 40L))
  for (fit in fits) {
    term <- grep("ContHigh", colnames(vcov(fit)), value = TRUE)[[1L]]
    x <- leave_out(fit, term, by = "individual")
    refit <- update(fit, data = lowered)
    expect_identical(nrow(x), 71L)
    expect_close(x$std_error[x$set == "40"], sqrt(vcov(refit)[term, term]), 1e-4)
    expect_close(x$estimate[x$set == "40"], c(t(coef(refit)))[colnames(vcov(fit)) == term], 1e-4)
  }
  people <- homes[rep(1:72, lowered$Freq), ]
  robust <- leave_out(fits[[1L]], "Cont", by = "individual", sets = "40", vcov = "HC0")
  expanded <- glm(Sat == "High" ~ Infl + Cont, binomial, people)
  expect_close(robust$std_error, sqrt(sandwich::vcovHC(expanded, "HC0")[4L, 4L]), 1e-4)
})

test_that("frequency weights count people in survival models", {
  data <- transform(survival::aml, n = rep_len(1:3, 23L))
  fits <- list(
    survival::survreg(Surv(time, status) ~ x, data, weights = n),
    survival::coxph(Surv(time, status) ~ x, data, weights = n, ties = "breslow")
  )
  for (fit in fits) {
    refit <- update(fit, data = transform(data, n = n - (1:23 == 5L)))
    x <- leave_out(fit, "x", by = "individual", sets = "5")
    expect_close(x$estimate, coef(refit)[["xNonmaintained"]], 1e-5)
    expect_close(x$std_error, sqrt(diag(vcov(refit)))[["xNonmaintained"]], 1e-4)
  }
  efron <- survival::coxph(Surv(time, status) ~ x, data, weights = n)
  expect_refusal(leave_out(efron, by = "individual"), "argument", "breslow")
})

test_that("weights that count no people are refused, and a column of that name comes first", {
  refused <- function(fit, reason, ...) {
    expect_refusal(leave_out(fit, by = "individual", ...), "argument", reason)
  }
  refused(lm(mpg ~ wt, mtcars, weights = carb), "each row as one observation")
  refused(glm(cbind(gear, carb) ~ wt, quasibinomial, mtcars), "each row as one observation")
  refused(glm(carb ~ wt, poisson, mtcars, weights = drat), "not whole")
  refused(glm(cbind(gear, carb) ~ wt, binomial, mtcars), "needs real refits", route = "refit")
  refused(survival::coxph(Surv(start, stop, event) ~ age, survival::heart), "several of its rows")
  expect_match(printed(leave_out(glm(carb ~ wt, poisson, mtcars), by = "individual")), "out whole")
  named <- transform(mtcars, individual = cyl)
  expect_setequal(leave_out(lm(mpg ~ wt, named), by = "individual")$set, c("4", "6", "8"))
})

test_that("a size that a table's counts decide is not unusual", {
  fit <- glm(cbind(dead, alive) ~ arm, binomial, trial)
  for (change in c("sign", "significance")) {
    found <- smallest_reversal(
      fit,
      "arm",
      change,
      0.95,
      0.3,
      by = "individual",
      nsim = 39,
      seed = 1
    )
    expect_lte(abs(found$usual_size - found$size), 1L)
    expect_gt(found$unusual_p, 0.3)
  }
})
