# Models that come through `as_equations()` and `new_equations()`.

# A glm written out as a user would, with whichever of its functions are `given`.
glm_equations <- function(fit, given = c("information", "deviance"), ...) {
  reference <- glm_reference(fit)
  functions <- list(information = reference$expected, deviance = reference$deviance)[given]
  arguments <- list(coef(fit), reference$score, data = fit$data, ...)
  do.call(new_equations, c(arguments, functions))
}

probit <- suppressWarnings(glm(
  response ~ log(rate) + log(volume),
  binomial("probit"),
  finney,
  epsilon = 1e-15,
  maxit = 100L
))

test_that("the help page's model agrees with survreg()'s refits", {
  page <- tools::Rd_db("fulcrum")[["as_equations.Rd"]]
  file <- withr::local_tempfile()
  tools::Rd2ex(page, file)
  example <- new.env()
  source(file, example)
  refit <- function(rows) {
    response <- Surv(durable, durable > 0, type = "left") ~ age + quant
    fit <- survreg(response, rows, dist = "gaussian", rel.tolerance = 1e-13)
    c(coef(fit), log(fit$scale))
  }
  table <- obs_influence(example$fit, "exact")
  wanted <- t(
    refit(tobin) - vapply(seq_len(nrow(tobin)), function(i) refit(tobin[-i, ]), numeric(4L))
  )
  for (term in 1:4) {
    expect_close(dfbeta(table)[, term], wanted[, term], 1e-5)
  }
  expect_identical(augment(table)$durable, tobin$durable)
})

test_that("supplied equations give what the built-in reader gives", {
  skip_on_cran()
  shared <- c("leverage", "influence", "cook", "cbar", "delta_deviance")
  model <- glm_equations(probit)
  groups <- rep(1:13, 3L)
  for (method in all_methods) {
    tables <- lapply(list(model, probit), set_influence, groups, method = method)
    expect_close(dfbeta(tables[[1L]]), dfbeta(tables[[2L]]), 1e-5)
    expect_close(tables[[1L]][shared], tables[[2L]][shared], 1e-5)
    paths <- lapply(list(model, probit), weight_path, 4L, c(0, 0.5), method)
    expect_close(paths[[1L]][c("estimate", "slope")], paths[[2L]][c("estimate", "slope")], 1e-5)
    displaced <- lapply(list(model, probit), likelihood_displacement, method, groups)
    expect_close(displaced[[1L]]$displacement, displaced[[2L]]$displacement, 1e-5)
  }
  pairs <- lapply(list(model, probit), influential_sets, 2L, 3L, search = "heuristic")
  expect_identical(pairs[[1L]]$members, pairs[[2L]]$members)
  flips <- lapply(list(model, probit), smallest_reversal, "log(rate)", "significance", 0.99)
  expect_equal(values_of(flips[[1L]]), values_of(flips[[2L]]), tolerance = 1e-6)
})

test_that("a score alone is enough, even one that is no gradient", {
  rows <- withr::with_seed(1L, data.frame(z = rnorm(40L), u = rnorm(40L), e = rnorm(40L)))
  x <- cbind(level = 1, slope = rows$z + rows$u + 1)
  y <- drop(x %*% c(1, 2)) + rows$u + rows$e
  instruments <- cbind(1, rows$z + 1)
  refit <- function(w) drop(solve(crossprod(instruments, w * x), crossprod(instruments, w * y)))
  score <- function(b, w) crossprod(instruments, w * (y - x %*% b))
  model <- new_equations(refit(1), score, 40L)
  wanted <- t(refit(1) - vapply(1:40, function(i) refit(1:40 != i), numeric(2L)))
  for (method in c("newton", "exact")) {
    table <- obs_influence(model, method)
    expect_close(dfbeta(table), wanted, 1e-6)
    expect_true(all(is.na(table[c("fitted", "std_resid", "delta_deviance")])))
  }
  expect_table(table)
  expect_false(any(grepl("poor|stands out", capture.output(summary(table)))))
  expect_refusal(model_curvature(model), "undefined", "no expected information")
  expect_refusal(plot(table, "qq"), "argument", "`which`")
  withr::local_pdf(NULL)
  expect_silent(plot(table))
  expect_output(print(model), "2 coefficients and 40 rows")
})

test_that("supplied equations lose only the coefficients that are not identified", {
  skip_on_cran()
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks, epsilon = 1e-14)
  for (given in list(character(), "information", c("information", "deviance"))) {
    for (method in all_methods) {
      tables <- lapply(
        list(glm_equations(fit, given), fit),
        set_influence,
        ~tension,
        method = method
      )
      expect_equal(tidy(tables[[1L]]), tidy(tables[[2L]]), tolerance = 1e-5)
    }
  }
})

test_that("what needs a capability that the equations lack says so", {
  model <- glm_equations(probit, "information", vcov = 2 * vcov(probit), sets = rep(1:13, 3L))
  expect_refusal(hat_matrix(model), "undefined", "no row of the hat matrix")
  expect_refusal(likelihood_displacement(model, "exact"), "undefined", "no likelihood")
  expect_refusal(likelihood_displacement(model, rebuild_terms = TRUE), "undefined", "rebuilt")
  expect_refusal(influence_envelope(model), "undefined", "no distribution")
  expect_refusal(set_influence(model, "pattern"), "undefined", "Name the covariates")
  expect_refusal(smallest_reversal(model, "log(rate)", "significance"), "undefined", "robust")
  table <- set_influence(model)
  expect_close(dfbetas(table), t(t(dfbeta(table)) / sqrt(2 * diag(vcov(probit)))))
})

test_that("the constructor catches the usual slips", {
  skip_without("MASS")
  good <- glm_reference(probit)
  make <- function(coefficients = coef(probit), score = good$score, rows = 39L, ...) {
    new_equations(coefficients, score, rows, ...)
  }
  ones <- rep(1, 39L)
  expect_refusal(make(unname(coef(probit))), "argument", "named")
  expect_refusal(make(rows = NULL), "argument", "`rows`")
  expect_refusal(make(data = cars), "argument", "one row for each")
  expect_refusal(make(sets = 1:3), "argument", "`sets`")
  expect_refusal(make(vcov = diag(2L)), "argument", "3 by 3")
  expect_refusal(make(infomation = good$expected), "argument", "`infomation`")
  expect_refusal(make(score = function(b) b), "model_function", "`score` failed")
  expect_refusal(make(score = function(b, w) w), "model_function", "one number for each")
  expect_refusal(make(score = function(b, w) b * NA), "model_function", "not finite")
  expect_refusal(make(score = function(b, w) good$score(b, ones)), "model_function", "weights")
  expect_refusal(make(score = function(b, w) -good$score(b, w)), "singular", "falls as")
  expect_refusal(
    make(information = function(b, w) good$expected(b, ones)),
    "model_function",
    "weights"
  )
  expect_refusal(
    make(deviance = function(b, w) good$deviance(b, w) / 2),
    "model_function",
    "gradient"
  )
  warned(make(information = function(b, w) good$expected(b, w) / 39), "information")
  expect_refusal(make(score = function(b, w) good$score(b, w) / sum(w)), "model_function", "mean")
  expect_refusal(make(score = function(b, w) good$score(b, w > 0)), "model_function", "halved")
  expect_refusal(make(rows = 30L), "model_function", "really 30 rows")
  expect_refusal(make(vcov = vcov(probit)[3:1, 3:1]), "argument", "has `log\\(volume\\)`")
  separated <- glm(Man.trans.avail ~ Type + Weight, binomial, MASS::Cars93)
  warned(glm_equations(separated), "separation")
  warned(obs_influence(make(coef(probit) + 0.1)), "not_converged")
})

test_that("a method for a refused class wins, and one that fails is reported", {
  skip_without("MASS")
  robust <- MASS::rlm(dist ~ speed, cars)
  class(robust) <- c("wrapped", class(robust))
  method <- function(read) registerS3method("as_equations", "wrapped", read)
  method(function(fit, data = NULL, ...) as_equations(probit, data))
  expect_identical(values_of(obs_influence(robust)), values_of(obs_influence(probit)))
  expect_identical(values_of(obs_influence(as_equations(probit))), values_of(obs_influence(probit)))
  method(function(fit, ...) stop("a slip"))
  expect_refusal(obs_influence(robust), "unsupported", "`wrapped` failed: a slip")
  method(function(fit, ...) list())
  expect_refusal(obs_influence(robust), "unsupported", "new_equations")
  expect_refusal(as_equations(probit, dat = finney, typo = 1), "argument", "`typo`")
})

test_that("a variance puts influence in standard errors", {
  fit <- glm(stack.loss ~ ., gaussian, stackloss)
  table <- obs_influence(glm_equations(fit, character(), vcov = vcov(fit)))
  expect_close(table$influence, obs_influence(fit)$influence, 1e-6)
})
