logistic_data <- function(n, draw = rnorm, slope = 0.5) {
  data <- data.frame(a = draw(n), b = draw(n), c = rnorm(n))
  data$y <- rbinom(n, 1L, plogis(slope * (data$a - data$b)))
  data
}

fit_logistic <- function(data, link = "logit") suppressWarnings(glm(y ~ ., binomial(link), data))

test_that("the series is within tolerance in every family", {
  skip_on_cran()
  withr::local_seed(16)
  for (family in Filter(
    function(family) paste(family$family, family$link) != "gaussian identity",
    stock_families[1:19]
  )) {
    fit <- random_glm(family, 1500L)
    expect_gt(paths_of(expect_exact(fit, glm_reference(fit), some = 3L))[["series"]], 1000)
  }
})

test_that("heavy tails, a rare level and a planted outlier send units down all three paths", {
  withr::local_seed(17)
  data <- logistic_data(3000L, function(n) rt(n, 2))
  data$rare <- seq_len(3000L) <= 12L
  data[1:12, c("a", "b", "y")] <- list(0, 0, rep(0:1, c(10L, 2L)))
  data$lonely <- seq_len(3000L) %in% 21:24
  data$y[21:24] <- c(1, 0, 0, 0)
  data[13L, c("c", "y")] <- list(150, 0)
  fit <- fit_logistic(data)
  paths <- paths_of(expect_exact(fit, glm_reference(fit), also = 1:13, some = 20L))
  expect_gt(paths[["series"]], 2500)
  expect_gt(paths[["passes"]], 0)
  expect_gt(paths[["refits"]], 0)
})

test_that("near separation and non-canonical links keep their tolerance", {
  skip_on_cran()
  withr::local_seed(18)
  fit <- fit_logistic(logistic_data(2500L, slope = 8))
  expect_exact(fit, glm_reference(fit), some = 15L)
  for (link in c("probit", "cloglog", "cauchit")) {
    fit <- fit_logistic(logistic_data(2500L, function(n) rt(n, 6), 0.3), link)
    expect_gt(paths_of(expect_exact(fit, glm_reference(fit)))[["series"]], 1000)
  }
})

test_that("the bound holds back units for which the series alone would miss a tight tolerance", {
  withr::local_seed(19)
  data <- logistic_data(4000L)
  fit <- fit_logistic(data)
  cluster <- sample(1500L, 4000L, TRUE, prob = rexp(1500L)^1.5)
  paths <- paths_of(expect_exact(fit, glm_reference(fit), cluster, 1e-8, some = 25L))
  expect_gt(paths[["series"]], 100)
  expect_gt(paths[["passes"]], 10)
})

test_that("matched sets and their controls take the series in both forms", {
  skip_on_cran()
  withr::local_seed(20)
  data <- random_sets(sample(2:4, 2500L, TRUE))
  x <- cbind(a = data$a, b = data$b)
  for (additive in c(FALSE, TRUE)) {
    fit <- clogit_rr(
      case ~ a + b + strata(set),
      data,
      if (additive) "additive" else "multiplicative"
    )
    # The closed form for one case, which is far quicker than listing subsets.
    parts <- function(beta, keep) {
      keep <- keep & data$set %in% data$set[keep & data$case == 1]
      risk <- drop(if (additive) 1 + x %*% beta else exp(x %*% beta))[keep]
      set <- match(data$set[keep], unique(data$set[keep]))
      chance <- risk / rowsum(risk, set)[set]
      gradient <- x[keep, ] / if (additive) risk else 1
      list(
        chance = chance,
        case = data$case[keep] == 1,
        centred = gradient - rowsum(chance * gradient, set)[set, ]
      )
    }
    reference <- list(
      estimate = coef(fit),
      n = nrow(data),
      dispersion = 1,
      canonical = !additive,
      score = function(...) with(parts(...), colSums(centred[case, ])),
      expected = function(...) with(parts(...), crossprod(sqrt(chance) * centred)),
      deviance = function(...) with(parts(...), -2 * sum(log(chance[case]))),
      chisq = function(...) with(parts(...), sum(1 / chance[case] - 1))
    )
    expect_gt(paths_of(expect_exact(fit, reference, data$set, some = 5L))[["series"]], 500)
    expect_gt(paths_of(expect_exact(fit, reference, some = 4L))[["series"]], 3000)
    d <- likelihood_displacement(fit, "exact")
    change <- dfbeta(set_influence(fit, sets = d$set[[1L]], method = "exact"))[1L, ]
    chances <- lapply(list(coef(fit), coef(fit) - change), function(beta) parts(beta, TRUE)$chance)
    log_ratio <- 2 * log(chances[[1L]] / chances[[2L]])
    expect_close(d[1L, 2:3], c(sum(data$case * log_ratio), sum(chances[[1L]] * log_ratio)), 1e-5)
  }
})

test_that("displacements from the series are within 1e-5 of a pass over the data", {
  withr::local_seed(21)
  fit <- glm(
    y ~ .,
    binomial("probit"),
    logistic_data(3000L, function(n) rt(n, 5), 0.3),
    control = tight
  )
  for (method in c("invariant", all_methods)) {
    d <- likelihood_displacement(fit, method)
    rows <- order(-d$displacement)[c(1:5, 50L, 500L, 2500L)]
    # So few units are not worth a series.
    direct <- likelihood_displacement(fit, method, sets = as.list(rows))
    expect_close(unlist(d[rows, 2:3]) / unlist(direct[2:3]), rep(1, 16L), 1e-5)
  }
})

test_that("results do not depend on the number of threads, and forked workers do not hang", {
  withr::local_seed(22)
  fit <- fit_logistic(logistic_data(6000L, function(n) rt(n, 3)))
  with_threads <- function(threads) {
    withr::with_options(list(fulcrum.threads = threads), values_of(obs_influence(fit, "exact")))
  }
  one <- with_threads(1L)
  expect_identical(with_threads(2L), one)
  skip_on_os("windows")
  expect_identical(parallel::mclapply(1:2, with_threads, mc.cores = 2L), list(one, one))
})

test_that("the fall in chi-squared keeps its digits where the statistic is steep", {
  withr::local_seed(42)
  data <- logistic_data(600L, slope = 6)
  fit <- fit_logistic(data)
  loose <- obs_influence(fit, "exact")
  tight <- obs_influence(fit, "exact", tolerance = 1e-12)
  allowed <- 1e-5 * pmax(abs(tight$delta_chisq), tight$pearson^2) + 1e-10
  expect_lte(max(abs(loose$delta_chisq - tight$delta_chisq) / allowed), 1)
})

test_that("a wide design is confirmed by one pass from the series, within the tolerance", {
  withr::local_seed(23)
  data <- data.frame(matrix(rt(1500L * 24L, 5), 1500L))
  data$y <- rbinom(1500L, 1L, plogis(rowSums(data) / 8))
  fit <- fit_logistic(data)
  expect_exact(fit, glm_reference(fit))
  expect_gt(expect_as_tight(fit)[["passes"]], 1000)
})

test_that("the fall in chi-squared keeps its accuracy beside a gross outlier, at any tolerance", {
  skip_on_cran()
  for (case in list(c(2000, 9), c(6000, 9), c(6000, 14))) {
    withr::local_seed(1)
    n <- case[[1L]]
    d <- data.frame(a = c(case[[2L]], rnorm(n - 1)), b = rnorm(n), centre = gl(20L, 1L, n))
    d$y <- c(0, rbinom(n - 1, 1L, plogis(d$a[-1L])))
    for (formula in c(y ~ a + b, y ~ a + b + centre)) {
      for (tolerance in c(1e-6, 1e-3)) {
        expect_as_tight(glm(formula, binomial, d), tolerance = tolerance)
      }
    }
  }
})
