risks <- list(
  multiplicative = function(v) v,
  additive = function(v) log(1 + v),
  mixture = function(v) 0.6 * log(1 + v) + 0.4 * v
)

reference_for <- function(fit, data, form = "multiplicative", ...) {
  log_risk <- function(beta) risks[[form]](beta[[1L]] * data$a + beta[[2L]] * data$b)
  listed_reference(coef(fit), log_risk, data$case, data$set, ...)
}

for (form in names(risks)) {
  test_that(paste("shuffled, unequal and weighted sets equal brute force for", form, "risk"), {
    withr::local_seed(3)
    data <- random_sets(sample(2:6, 40L, TRUE))
    data$w <- 1 + data$set %% 2
    fit <- clogit_rr(
      case ~ a + b + strata(set),
      data,
      form,
      if (form == "mixture") 0.4,
      weights = w
    )
    reference <- reference_for(fit, data, form, data$w)
    expect_close(coef(fit), real_refit(reference, rep(TRUE, nrow(data))))
    expect_close(vcov(fit), solve(full_information(reference)))
    expect_close(
      vcov(fit, "observed"),
      solve(observed_information(reference, coef(fit), rep(TRUE, nrow(data))))
    )
    for (method in all_methods) {
      expect_brute_force(
        set_influence(fit, method = method)[1:4, ],
        reference,
        rows_by(data$set)[1:4],
        method
      )
    }
    for (method in c("newton", "exact")) {
      expect_brute_force(obs_influence(fit, method)[1:6, ], reference, 1:6, method)
    }
  })
}

test_that("clogit fits with one case are the same under every method for ties", {
  withr::local_seed(4)
  data <- random_sets(sample(2:5, 30L, TRUE))
  own <- set_influence(
    clogit_rr(case ~ a + b + strata(set), data, "multiplicative"),
    method = "exact"
  )
  expect_identical(own$set, as.character(unique(data$set)))
  for (ties in c("exact", "efron", "breslow", "approximate")) {
    fit <- clogit(case ~ a + b + strata(set), data, method = ties)
    expect_equal(values_of(set_influence(fit, method = "exact")), values_of(own), tolerance = 1e-6)
  }
})

test_that("the Poisson and multinomial schemes agree", {
  withr::local_seed(5)
  for (sizes in list(rep(2L, 60L), sample(2:9, 40L, TRUE), sample(3:4, 50L, TRUE))) {
    data <- random_sets(sizes)
    for (form in c("additive", "multiplicative")) {
      fit <- clogit_rr(case ~ a + b + strata(set), data, form, weights = 1 + set %% 2)
      expect_equal(
        values_of(set_influence(fit, scheme = "multinomial")),
        values_of(set_influence(fit)),
        tolerance = 1e-10
      )
      hat <- hat_matrix(fit, scheme = "multinomial")
      expect_identical(rownames(hat), rownames(data)[data$case == 0])
      expect_close(hat %*% hat, hat)
      expect_close(sum(diag(hat)), 2)
    }
  }
  expect_refusal(
    set_influence(fit, sets = list(rownames(hat)[[1L]]), scheme = "multinomial"),
    "undefined"
  )
  expect_refusal(set_influence(finney_fit(), sets = list(1:2), scheme = "multinomial"), "undefined")
})

test_that("a control follows the paper's formula, unless it or the case is all that a set has", {
  withr::local_seed(6)
  data <- random_sets(sample(2:4, 40L, TRUE))
  fit <- clogit(case ~ a + b + strata(set), data, eps = 1e-11)
  x <- cbind(data$a, data$b)
  chance <- ave(exp(drop(x %*% coef(fit))), data$set, FUN = function(risk) risk / sum(risk))
  jacobian <- chance * (x - rowsum(chance * x, data$set)[as.character(data$set), ])
  leverage <- rowSums((jacobian %*% vcov(fit)) * jacobian) / chance
  formula <- -jacobian %*% vcov(fit) / (1 - leverage)
  alone <- data$case == 1 | ave(chance, data$set, FUN = length) == 2
  d <- obs_influence(fit)
  expect_close(d[c("fitted", "leverage")], list(chance, leverage))
  expect_close(diag(hat_matrix(fit)), leverage)
  expect_close(dfbeta(d)[!alone, ], (formula / (1 - chance))[!alone, ])
  expect_close(dfbeta(obs_influence(fit, adjust = FALSE))[!alone, ], formula[!alone, ])
  expect_close(dfbeta(d)[alone, ], dfbeta(set_influence(fit))[d$set[alone], ])
})

test_that("strata with several cases equal a listing of their subsets", {
  skip_on_cran()
  withr::local_seed(7)
  data <- random_sets(sample(2:8, 16L, TRUE), cases = 3L)
  fits <- list(
    multiplicative = clogit(case ~ a + b + strata(set), data),
    additive = clogit_rr(case ~ a + b + strata(set), data)
  )
  for (form in names(fits)) {
    reference <- reference_for(fits[[form]], data, form)
    expect_close(
      logLik(fits[[form]]),
      -reference$deviance(reference$estimate, rep(TRUE, nrow(data))) / 2
    )
    for (method in all_methods) {
      expect_brute_force(obs_influence(fits[[form]], method)[1:4, ], reference, 1:4, method)
      expect_brute_force(
        set_influence(fits[[form]], method = method)[1:3, ],
        reference,
        rows_by(data$set)[1:3],
        method
      )
    }
  }
})

test_that("a stratified fit is diagnosed under the likelihood that it was fitted with", {
  skip_on_cran()
  data <- transform(infert, block = stratum %% 15, w = 1 + parity %% 3)
  fits <- list(
    clogit(case ~ spontaneous + induced + strata(block), data),
    clogit(case ~ spontaneous + induced + strata(block), data, method = "efron"),
    clogit(case ~ spontaneous + induced + strata(block), data, method = "breslow"),
    clogit(case ~ spontaneous + induced + strata(block), data, weights = w, method = "efron"),
    clogit(case ~ spontaneous + induced + strata(stratum), data, weights = w, method = "efron")
  )
  for (fit in fits) {
    reference <- survival_reference(fit)
    for (method in c("newton", "exact")) {
      expect_brute_force(
        obs_influence(fit, method, rows = c(1, 2, 100, 200)),
        reference,
        c(1, 2, 100, 200),
        method
      )
      expect_brute_force(
        set_influence(fit, ~block, 1:2, method),
        reference,
        rows_by(data$block)[1:2],
        method
      )
    }
  }
  expect_close(dfbeta(obs_influence(fits[[2L]])), dfbeta(obs_influence(fits[[2L]], "newton")))
})

test_that("a stratum of 1,000 people with 200 cases does not overflow", {
  withr::local_seed(8)
  data <- random_sets(c(1000L, 300L), cases = 200L)
  data$a <- data$a + 800
  fit <- clogit_rr(case ~ a + b + strata(set), data, "multiplicative")
  # With strata this large, conditioning and fitting an intercept for each nearly agree.
  expect_close(coef(fit), coef(glm(case ~ a + b + factor(set), binomial, data))[2:3], 0.01)
  expect_close(sum(fitted(fit)), 400)
  first <- rownames(data)[[1L]]
  refit <- update(fit, data = data[-1L, ])
  expect_close(dfbeta(obs_influence(fit, "exact", rows = first)), coef(fit) - coef(refit), 1e-6)
})

test_that("shuffling the rows of a stratified study changes nothing", {
  withr::local_seed(9)
  data <- random_sets(rep(7L, 12L), cases = 2L)
  sorted <- data[order(data$set, data$a), ]
  changes <- lapply(list(data, sorted), function(rows) {
    dfbeta(obs_influence(clogit(case ~ a + b + strata(set), rows), "exact"))
  })
  expect_close(changes[[1L]][rownames(sorted), ], changes[[2L]])
})
