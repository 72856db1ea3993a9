# Deletes one unit at a time, each the best by a real refit. `gap` is below 0 once reversed.
greedy_size <- function(units, gap, most) {
  gone <- character()
  for (size in seq_len(most)) {
    gaps <- vapply(setdiff(units, gone), function(unit) gap(c(gone, unit)), 1)
    gone <- c(gone, names(which.min(gaps)))
    if (min(gaps) < 0) {
      return(size)
    }
  }
  Inf
}

test_that("a reversal holds in the user's own refit, and is no larger than greedy deletion's", {
  skip_on_cran()
  withr::local_seed(34)
  for (family in c("gaussian", "poisson", "binomial")) {
    for (change in c("sign", "significance")) {
      data <- data.frame(a = rnorm(40L), b = rnorm(40L))
      data$y <- rbinom(40L, 1L, plogis(0.5 * data$a))
      line <- function(gone) {
        coef(summary(suppressWarnings(glm(y ~ a + b, family, data[!rownames(data) %in% gone, ]))))[
          "a",
        ]
      }
      full <- line(NULL)
      gap <- function(gone) {
        if (change == "sign") {
          sign(full[[1L]]) * line(gone)[[1L]]
        } else {
          sign(full[[4L]] - 0.05) * (line(gone)[[4L]] - 0.05)
        }
      }
      found <- smallest_reversal(glm(y ~ a + b, family, data), "a", change, max_share = 0.4)
      expect_true(found$found)
      expect_lt(gap(members_of(found)[[1L]]), 0)
      expect_close(found[c("estimate", "std_error")], line(members_of(found)[[1L]])[1:2], 1e-4)
      expect_lte(found$size, greedy_size(rownames(data), gap, found$size))
    }
  }
  expect_output(print(found), "no licence")
})

test_that("a pair that masks itself is found, although greedy deletion walks past it", {
  found <- smallest_reversal(finney_fit(), "log(rate)", "significance")
  expect_identical(found$members, "4,18")
  refit <- suppressWarnings(glm(formula(finney_fit()), binomial, finney[-c(4, 18), ]))
  expect_gt(coef(summary(refit))["log(rate)", 4L], 0.05)
})

test_that("matched sets and large problems are reversed with no member to spare", {
  fit <- clogit(case ~ gall + duration + strata(set), endometrial)
  found <- smallest_reversal(fit, "gall", "significance")
  refit <- clogit(
    case ~ gall + duration + strata(set),
    endometrial,
    subset = !set %in% members_of(found)[[1L]]
  )
  expect_gt(coef(summary(refit))["gall", 5L], 0.05)
  expect_close(found[c("estimate", "std_error")], coef(summary(refit))["gall", c(1L, 3L)], 1e-6)
  none <- smallest_reversal(fit, "duration", max_share = 0.05)
  expect_identical(
    values_of(none)[1:3],
    list(found = FALSE, size = NA_integer_, members = NA_character_)
  )
  expect_output(print(none), "at least 3. Whether any larger")

  withr::local_seed(35)
  data <- data.frame(a = rnorm(4000L))
  data$y <- rbinom(4000L, 1L, plogis(0.1 * data$a))
  gone <- as.integer(members_of(smallest_reversal(glm(y ~ a, binomial, data), "a"))[[1L]])
  slope <- function(gone) coef(glm(y ~ a, binomial, data[-gone, ]))[["a"]]
  expect_lt(slope(gone), 0)
  expect_gt(slope(gone[-which.min(abs(data$a[gone]))]), 0)
})

# The gap of a refit by `fitter`, with the test that `leave_out()` documents. NA if there is none.
refit_gap <- function(fitter, data, unit, change, vcov = NULL) {
  line <- function(gone) {
    rest <- droplevels(data[!unit %in% gone, ])
    fit <- suppressWarnings(fitter(rest))
    error <- sqrt(reference_vcov(fit, rest, vcov)["a", "a"])
    is_t <- inherits(fit, "lm") && !family(fit)$family %in% c("binomial", "poisson")
    is_t <- is_t && !inherits(fit, "negbin")
    c(coef(fit)[["a"]], 2 * pt(-abs(coef(fit)[["a"]] / error), if (is_t) fit$df.residual else Inf))
  }
  full <- line(NULL)
  list(line = line, gap = function(gone) {
    now <- line(gone)
    if (change == "sign") {
      sign(full[[1L]]) * now[[1L]]
    } else {
      sign(full[[2L]] - 0.05) * (now[[2L]] - 0.05)
    }
  })
}

reversal_study <- function(n) {
  data <- data.frame(a = rnorm(n), b = rnorm(n), set = rep(seq_len(n / 4L), each = 4L))
  data$y <- 0.3 * data$a + data$b + rt(n, 5)
  data$binary <- rbinom(n, 1L, plogis(0.5 * data$a))
  data$count <- rnbinom(n, 1.5, mu = exp(1 + 0.3 * data$a))
  data$time <- ceiling(10 * rexp(n, exp(0.3 * data$a)))
  utility <- 0.5 * data$a - log(rexp(n))
  data$case <- as.integer(utility == ave(utility, data$set, FUN = max))
  data
}

test_that("every model and variance is judged as its refit is, and beats or meets greedy refits", {
  skip_on_cran()
  skip_without("sandwich", "MASS")
  withr::local_seed(36)
  data <- reversal_study(48L)
  linear <- function(data) lm(y ~ a + b, data)
  cox <- function(data) coxph(Surv(time, binary) ~ a + b, data, model = TRUE)
  matched <- function(data) clogit(case ~ a + strata(set), data, model = TRUE)
  cases <- list(
    list(linear, "row", "HC3"),
    list(linear, "row", ~set),
    list(linear, "set", ~set),
    list(
      function(data) glm(binary ~ a + b, binomial("probit"), data, control = tight),
      "row",
      "HC0"
    ),
    list(function(data) glm(count ~ a, quasipoisson, data, control = tight), "row", NULL),
    list(
      function(data) MASS::glm.nb(count ~ a, data, control = glm.control(1e-12, 100L)),
      "set",
      NULL
    ),
    list(cox, "row", NULL),
    list(function(data) coxph(Surv(time, binary) ~ a + b, data, cluster = set), "set", NULL),
    list(matched, "set", NULL),
    list(matched, "row", NULL)
  )
  for (case in cases) {
    unit <- if (case[[2L]] == "row") rownames(data) else as.character(data$set)
    for (change in c("sign", "significance")) {
      reference <- refit_gap(case[[1L]], data, unit, change, case[[3L]])
      fit <- case[[1L]](data)
      found <- smallest_reversal(
        fit,
        "a",
        change,
        0.95,
        0.3,
        by = case[[2L]],
        vcov = case[[3L]],
        data = data
      )
      expect_close(found[c("full_estimate", "full_p_value")], reference$line(NULL), 1e-5)
      most <- if (found$found) found$size - 1L else as.integer(0.3 * length(unique(unit)))
      expect_identical(greedy_size(unique(unit), reference$gap, min(most, 6L)), Inf)
      if (found$found) {
        expect_lt(reference$gap(members_of(found)[[1L]]), 0)
        expect_close(found[c("estimate", "p_value")], reference$line(members_of(found)[[1L]]), 1e-4)
      }
    }
  }
})

# Exact greedy deletion from least squares, by the textbook's formulas.
greedy_least_squares <- function(x, y, change) {
  full <- NULL
  for (size in seq_len(nrow(x) / 2)) {
    inverse <- solve(crossprod(x))
    estimate <- drop(inverse %*% crossprod(x, y))
    full <- full %||% estimate[[1L]]
    residuals <- drop(y - x %*% estimate)
    weights <- drop(x %*% inverse[, 1L])
    left <- 1 - rowSums((x %*% inverse) * x)
    gaps <- sign(full) * (estimate[[1L]] - weights * residuals / left)
    if (change == "significance") {
      df <- nrow(x) - ncol(x) - 1L
      variances <- (inverse[1L, 1L] + weights^2 / left) *
        (sum(residuals^2) - residuals^2 / left) /
        df
      gaps <- gaps / sqrt(variances) - qt(0.975, df)
    }
    if (min(gaps) < 0) {
      return(size)
    }
    y <- y[-which.min(gaps)]
    x <- x[-which.min(gaps), ]
  }
  Inf
}

test_that("least squares is never worse than exact greedy deletion, and is sometimes better", {
  withr::local_seed(37)
  savings <- vapply(rep(c("sign", "significance"), 15L), FUN.VALUE = 1, function(change) {
    x <- cbind(matrix(rt(450L, 4), 150L), 1)
    y <- 0.5 * x[, 1L] + rt(150L, 6)
    found <- smallest_reversal(lm(y ~ 0 + x), "x1", change, max_share = 0.5)
    greedy_least_squares(x, y, change) - found$size
  })
  expect_gte(min(savings), 0)
  expect_gt(sum(savings > 0), 1L)
})

test_that("a larger allowance never gives a larger set, on any number of threads", {
  withr::local_seed(38)
  data <- reversal_study(200L)
  for (fit in list(lm(y ~ a + b, data), glm(binary ~ a + b, binomial, data))) {
    whole <- smallest_reversal(fit, "a", max_share = 1)
    for (limit in whole$size + c(0L, 1L, 20L)) {
      expect_identical(smallest_reversal(fit, "a", max_share = limit / 200)$members, whole$members)
    }
    alone <- withr::with_options(
      list(fulcrum.threads = 1L),
      smallest_reversal(fit, "a", max_share = 1)
    )
    expect_identical(values_of(alone), values_of(whole))
    short <- smallest_reversal(fit, "a", max_share = (whole$size - 1) / 200)
    expect_false(short$found)
    expect_match(printed(short), paste("A combination of", whole$size, "does change it"))
  }
})

test_that("one unit may always go, whatever other coefficient it takes along", {
  skip_without("MASS")
  found <- smallest_reversal(ships_fit(), "factor(period)75", "significance", by = ~type)
  expect_identical(
    values_of(found)[c("members", "lower_bound")],
    list(members = "B", lower_bound = 1L)
  )
  expect_printed(found[c("estimate", "full_estimate", "full_p_value")], c(0.162, 0.384, 0.001), 3)
  expect_printed(found$p_value, 0.49, 2)
  expect_match(printed(found), "1 of 5 groups by `type`.*p = 0.0012.*p = 0.49.*is the smallest")
  expect_table(found)
})

test_that("a search that finds nothing says what it tried and what it skipped", {
  skip_without("MASS")
  none <- smallest_reversal(ships_fit(), "typeB", by = ~type, max_share = 0.5)
  expect_identical(
    values_of(none)[c("p_value", "lower_bound")],
    list(p_value = NA_real_, lower_bound = 3L)
  )
  expect_match(
    printed(none),
    "up to 2 groups by `type` .of 5.*any one of groups A, B, `typeB` is not identified"
  )

  # No proof passes over a set that a user's refit could show as a reversal.
  none <- smallest_reversal(finney_fit(), "log(rate)", max_share = 0.2)
  expect_identical(none$lower_bound, 3L)
  expect_match(printed(none), "may still exist.*4, 18, 24 together.*no finite estimate")
  swing <- data.frame(x = c(1:12, 60), y = c(1:12 + rep(c(-0.5, 0.5), 6L), -40))
  found <- smallest_reversal(lm(y ~ x, swing), "x", "significance", max_share = 1)
  expect_identical(found$lower_bound, 1L)
  expect_match(printed(found), "without row 13, `x` is significant on the other side")
  even <- data.frame(x = rep(0:1, each = 5L), y = c(0, 1, 1, 1, 2, 0, 1, 1, 2, 4))
  found <- smallest_reversal(lm(y ~ x, even), "x", max_share = 1)
  expect_identical(c(found$lower_bound, found$size), 1:2)
  expect_match(printed(found), "without row 10, `x` is too near the threshold")
})

test_that("a function of the coefficients is reversed, with a bound if it is linear", {
  skip_on_cran()
  skip_without("MASS")
  withr::local_seed(39)
  data <- reversal_study(300L)
  fit <- lm(y ~ a + b, data)
  # The coefficient of `b` here is that of `b` less twice that of `a`.
  direct <- smallest_reversal(lm(y ~ I(a + 2 * b) + b, data), "b", max_share = 0.3)
  columns <- c("size", "estimate", "std_error", "p_value", "lower_bound")
  linear <- smallest_reversal(fit, list(d = ~ b - 2 * a), max_share = 0.3)
  expect_gt(direct$lower_bound, 3L)
  expect_equal(values_of(linear)[columns], values_of(direct)[columns], tolerance = 1e-6)
  curved <- smallest_reversal(fit, list(d = ~ log(b / a / 2)), max_share = 0.3)
  expect_identical(curved$size, direct$size)
  expect_lte(curved$lower_bound, 3L)
  refit <- coef(update(fit, subset = !rownames(data) %in% members_of(curved)[[1L]]))
  expect_close(curved$estimate, log(refit[["b"]] / refit[["a"]] / 2), 1e-6)

  found <- smallest_reversal(fit, list(d = function(b) b[["b"]] / b[["a"]] - 1), "significance")
  line <- leave_out(fit, list(d = ~ b / a - 1), sets = found)
  expect_close(found$p_value, line$p_value, 1e-5)
  expect_true((line$p_value < 0.05) != (glance(line)$p_value < 0.05))
  expect_refusal(smallest_reversal(ships_fit(), "type"), "argument", "stands for `typeB`")
  expect_refusal(smallest_reversal(fit, ~ b - a), "argument", "a list")
  expect_refusal(smallest_reversal(fit, "a", vcov = ~nothing), "argument", "`vcov`")
})

test_that("real refits find what the core finds, and serve other models and variances", {
  skip_on_cran()
  skip_without("sandwich", "MASS")
  fit <- lm(mpg ~ wt + hp + factor(cyl), mtcars)
  hc3 <- function(fit) sandwich::vcovHC(fit, "HC3")
  by_refits <- smallest_reversal(fit, "wt", "significance", vcov = hc3)
  expect_equal(
    values_of(by_refits),
    values_of(smallest_reversal(fit, "wt", "significance", vcov = "HC3"))
  )
  expect_identical(glance(by_refits)$route, "refit")
  expect_refusal(smallest_reversal(fit, "wt", vcov = hc3, route = "core"), "argument", "`route`")
  flips <- lapply(c("core", "refit"), function(x) {
    smallest_reversal(fit, "hp", max_share = 0.3, route = x)
  })
  expect_identical(flips[[1L]]$size, flips[[2L]]$size)

  robust <- MASS::rlm(stack.loss ~ ., stackloss)
  found <- smallest_reversal(robust, "Water.Temp", "significance", max_share = 0.3)
  refit <- MASS::rlm(stack.loss ~ ., stackloss[-as.integer(members_of(found)[[1L]]), ])
  expect_close(found[c("estimate", "std_error")], coef(summary(refit))["Water.Temp", 1:2])
  expect_gt(found$p_value, 0.05)
})

test_that("a row of extreme leverage is neither passed over nor ruled out", {
  withr::local_seed(40)
  data <- data.frame(x = rnorm(60L), z = c(1e7, 2e7, rnorm(58L)))
  data$y <- c(0, 0, 3 * data$z[-(1:2)]) + rnorm(60L, 0, 0.1)
  data$x[-(1:2)] <- data$x[-(1:2)] + data$z[-(1:2)]
  data$y <- data$y - 0.5 * data$x
  for (rows in list(2:60, 1:60)) {
    fit <- lm(y ~ x + z, data[rows, ])
    found <- withr::with_options(list(fulcrum.max_work = 1e3), smallest_reversal(fit, "x"))
    expect_identical(found$members, paste(intersect(rows, 1:2), collapse = ","))
  }
})

test_that("least squares need cross the line only by rounding", {
  gross <- lm(dist ~ speed, transform(cars, dist = replace(dist, 1L, 1e10)))
  expect_identical(smallest_reversal(gross, "speed")$members, "1")
  fit <- lm(dist ~ speed, cars[1:12, ])
  p_values <- leave_out(fit)$p_value
  found <- smallest_reversal(fit, "speed", "significance", 1 - max(p_values) * (1 - 1e-5))
  expect_identical(found$members, as.character(which.max(p_values)))
})

test_that("weights that depend on all the rows are held, and the result says so", {
  fit <- lm(Fertility ~ Education, swiss, weights = 1 / ave(Fertility, Agriculture > 54, FUN = var))
  expect_match(printed(smallest_reversal(fit, "Education", "significance")), "`weights` is held")
  expect_match(
    printed(leave_out(update(fit, weights = NULL, subset = rank(Catholic) > 3), route = "refit")),
    "`subset` is held"
  )
  expect_match(printed(leave_out(update(fit, weights = Catholic))), "`weights` is held")
  expect_false(grepl("held", printed(leave_out(update(fit, weights = NULL)))))
})
