test_that("each line of a path is the refit without the members so far", {
  fit <- lm(mpg ~ wt + hp, mtcars)
  for (route in c("core", "refit")) {
    found <- smallest_reversal(fit, "hp", "significance", max_share = 0.5, route = route)
    path <- reversal_path(found)
    expect_table(path)
    expect_identical(path$size, 0:found$size)
    expect_setequal(path$member[-1L], members_of(found)[[1L]])
    for (line in seq_len(nrow(path))) {
      refit <- update(fit, data = mtcars[!rownames(mtcars) %in% path$member[1:line], ])
      expect_close(path[line, c("conf_low", "conf_high")], confint(refit)["hp", ], 1e-6)
      expect_close(path$p_value[[line]], coef(summary(refit))["hp", 4L], 1e-5)
    }
    alone <- leave_out(fit, "hp", rows = found)
    expect_identical(path$member[[2L]], alone$row[[which.max(alone$p_value)]])
  }
})

test_that("a path needs the data that were searched, and a plot does without", {
  data <- survival::lung
  fit <- survival::coxph(Surv(time, status) ~ age + sex, data)
  found <- smallest_reversal(fit, "sex", "significance")
  expect_length(points_in(plot(found))[[1L]]$x, found$size + 1L)
  data$age <- rev(data$age)
  expect_refusal(reversal_path(found), "data_changed")
  expect_identical(points_in(plot(found))[[1L]]$y, c(found$full_estimate, found$estimate))
  expect_identical(nrow(reversal_path(found, data = survival::lung)), found$size + 1L)
  expect_refusal(reversal_path(fit), "argument", "smallest_reversal")
})

test_that("a path serves a list of fits, and a search that found nothing", {
  fits <- list(crude = lm(mpg ~ wt, mtcars), full = lm(mpg ~ wt + disp + hp, mtcars))
  found <- smallest_reversal(fits, "wt", "significance", max_share = 0.2)
  expect_identical(found$found, c(FALSE, TRUE))
  expect_identical(reversal_path(found)$model, rep(names(fits), c(1L, found$size[[2L]] + 1L)))
  expect_match(printed(reversal_path(found)), "model.*crude")
  expect_match(words_in(plot(found)), "No combination of up to 6", all = FALSE)
})

test_that("the plot shades what is proved, and a long path prints its end", {
  found <- smallest_reversal(lm(mag ~ depth, quakes), "depth", "significance")
  path <- reversal_path(found)
  expect_identical(points_in(plot(found))[[1L]]$y, path$estimate)
  expect_identical(unname(drawn(plot(found), "C_rect")[[1L]][[3L]]), found$lower_bound - 0.5)
  expect_true(all(c(path$member[2:4], "Rows removed") %in% words_in(plot(found))))
  expect_one_screen(path)
  expect_match(lines_of(path), paste0("^ *", found$size, " "), all = FALSE)
})

test_that("the plot of a joint test is of its p-value", {
  fit <- lm(mpg ~ wt + factor(cyl), mtcars)
  found <- smallest_reversal(fit, "factor(cyl)", "significance", max_share = 0.3)
  expect_identical(points_in(plot(found))[[1L]]$y, reversal_path(found)$p_value)
  expect_close(drawn(plot(found), "C_abline")[[1L]][[3L]], 0.05)
})

test_that("ratios and labels are as in leave_out()", {
  data <- transform(infert, name = paste0("no", 248:1))
  fit <- glm(case ~ spontaneous + induced, binomial, data)
  plain <- smallest_reversal(fit, "induced", null = log(1.2))
  found <- smallest_reversal(fit, "induced", null = 1.2, exponentiate = TRUE)
  expect_identical(
    found[c("members", "std_error", "p_value")],
    plain[c("members", "std_error", "p_value")]
  )
  expect_close(found[c("estimate", "full_estimate")], exp(plain[c("estimate", "full_estimate")]))
  limits <- signif(exp(confint.default(fit)["induced", ]), 3L)
  expect_match(
    printed(found),
    sprintf("side of 1.2.*odds ratio 1.52 .95%% CI %s to %s", limits[1], limits[2])
  )
  names <- data$name[as.integer(members_of(found)[[1L]])]
  expect_match(printed(found, label = "name"), toString(names), fixed = TRUE)
  expect_setequal(reversal_path(found, label = ~name)$member[-1L], names)
  expect_true(any(names %in% words_in(plot(found, label = "name"))))
})

test_that("the members are described by their outcome, their arm and where they gather", {
  withr::local_seed(61)
  data <- data.frame(
    arm = gl(2L, 1L, 400L, c("control", "drug")),
    site = gl(20L, 20L),
    y = rnorm(400L)
  )
  data$y[c(42L, 44L, 46L, 48L, 50L, 52L)] <- 9
  found <- smallest_reversal(lm(y ~ arm, data), "arm", "significance", level = 0.5, vcov = ~site)
  rows <- data[members_of(found)[[1L]], ]
  expect_true(found$size >= 3L && all(rows$site == 3L & rows$arm == "drug"))
  expect_match(printed(found), sprintf("All %s have high `y` and `arm` = drug", found$size))
  expect_match(printed(found), "have `site` = 3, against 5% of all rows")
  lung <- subset(survival::lung, !is.na(inst))
  fit <- survival::coxph(Surv(time, status) ~ sex, lung)
  found <- smallest_reversal(fit, "sex", "significance", by = ~inst, max_share = 0.5)
  status <- lung$status[lung$inst %in% members_of(found)[[1L]]]
  words <- sprintf("%s of the 227 rows and %s of the 164 events", length(status), sum(status == 2))
  expect_match(printed(found), words)
})

test_that("the usual size is that of data drawn by hand with the same t statistic", {
  skip_on_cran()
  withr::local_seed(62)
  data <- data.frame(x = rnorm(400L))
  fitted <- 0.25 * data$x
  with_new_residuals <- function() {
    errors <- residuals(lm(rnorm(400L) ~ x, data))
    lm(y ~ x, data.frame(data, y = fitted + errors / sd(errors)))
  }
  sizes <- replicate(60L, smallest_reversal(with_new_residuals(), "x", "significance")$size)
  found <- smallest_reversal(with_new_residuals(), "x", "significance", nsim = 199, seed = 1)
  usual <- unlist(found[c("usual_low", "usual_size", "usual_high")])
  expect_lte(max(abs(usual - quantile(sizes, c(0.05, 0.5, 0.95)))), 2)
  expect_table(found)
  expect_one_screen(found)
})

test_that("outliers that make a result are unusual, and a seed fixes the answer", {
  withr::local_seed(63)
  data <- data.frame(x = c(3, 3.5, -3, rnorm(197L)), y = c(6, 6, -6, rnorm(197L)))
  before <- .Random.seed
  search <- function(...) smallest_reversal(lm(y ~ x, data), "x", "significance", nsim = 99, ...)
  found <- search(seed = 1)
  expect_identical(found$unusual_p, 0.01)
  expect_lt(found$size, found$usual_low)
  expect_match(printed(found), "is unusually few")
  expect_identical(
    values_of(withr::with_options(list(fulcrum.threads = 1L), search(seed = 1))),
    values_of(found)
  )
  expect_identical(values_of(search()), values_of(search()))
  expect_identical(.Random.seed, before)
})

test_that("simulated clusters keep their dependence", {
  skip_on_cran()
  withr::local_seed(64)
  data <- data.frame(g = gl(40L, 25L), x = rep(rnorm(40L), each = 25L))
  data$y <- 0.5 * data$x + rnorm(40L)[data$g] + rnorm(1000L)
  fit <- lm(y ~ x, data)
  # Independent rows at the clustered t statistic would need far fewer.
  found <- smallest_reversal(
    fit,
    "x",
    "significance",
    max_share = 0.4,
    vcov = ~g,
    nsim = 59,
    seed = 1
  )
  expect_gt(found$usual_size, 0.7 * found$size)
  expect_lt(found$usual_size, 1.4 * found$size)
  expect_match(printed(found), "with its clusters")
})

test_that("every model with a distribution is simulated, and the rest say why not", {
  skip_on_cran()
  skip_without("MASS", "nnet", "estimatr", "lme4")
  simulated <- list(
    list(MASS::glm.nb(Days ~ Eth + Sex, MASS::quine), "EthN"),
    list(glm(lot ~ wt + qsec, Gamma("log"), transform(mtcars, lot = mpg)), "qsec"),
    list(nls(mpg ~ a + b / wt + c * qsec, mtcars, c(a = 1, b = 10, c = 1)), "c"),
    list(survival::clogit(case ~ spontaneous + induced + strata(stratum), infert), "induced"),
    list(clogit_rr(case ~ spontaneous + strata(stratum), infert, "additive"), "spontaneous"),
    list(MASS::polr(education ~ age + parity, infert, Hess = TRUE), "age"),
    list(nnet::multinom(factor(induced) ~ age + parity, infert, trace = FALSE), "2:age"),
    list(estimatr::lm_robust(weight ~ Diet, ChickWeight, fixed_effects = ~Time), "Diet2")
  )
  for (case in simulated) {
    found <- smallest_reversal(
      case[[1L]],
      case[[2L]],
      "significance",
      0.95,
      0.6,
      nsim = 19,
      seed = 1
    )
    expect_true(abs(log(found$usual_size / found$size)) < log(3), label = case[[2L]])
  }
  refused <- function(fit, term, reason, ...) {
    expect_refusal(smallest_reversal(fit, term, nsim = 19, ...), "undefined", reason)
  }
  refused(survival::coxph(Surv(time, status) ~ sex, survival::lung), "sex", "baseline hazard")
  refused(glm(carb ~ wt, quasipoisson, mtcars), "wt", "quasi family")
  refused(lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy), "Days", "distribution")
  refused(lm(mpg ~ wt, mtcars), "wt", "distribution", route = "refit")
  refused(lm(mpg ~ wt, mtcars), "wt", "Wald", change = "significance", test = "lr")
  cells <- glm(Survived ~ Sex, binomial, as.data.frame(Titanic), weights = Freq)
  refused(cells, "SexFemale", "cells of a table")
  expect_refusal(smallest_reversal(lm(mpg ~ wt, mtcars), "wt", nsim = -1), "argument", "nsim")
})
