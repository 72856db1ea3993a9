# geepack's fits, against its own refits and against generalized least squares.

skip_without("geepack")

fit_gee <- function(formula, family, corstr, ...) {
  arguments <- eval(substitute(alist(id = centre, ...)))
  function(d) {
    fixed <- list(formula, family, d, corstr = corstr, control = tight_gee())
    eval(as.call(c(quote(geepack::geeglm), fixed, arguments)))
  }
}

test_that("exact deletion is a refit, with its correlation and its robust variance", {
  skip_on_cran()
  withr::local_seed(1)
  d <- multilevel_study(30L, 0.4, 0, 4)
  for (corstr in c("independence", "exchangeable", "ar1")) {
    fitters <- list(
      fit_gee(event ~ x + z, binomial, corstr),
      fit_gee(count ~ x + z + offset(o), poisson, corstr, weights = w, waves = time),
      fit_gee(y ~ x + z, gaussian, corstr, waves = factor(time, 1:99))
    )
    for (fitter in fitters) {
      for (by in c("centre", "row", "time")) {
        expect_refits(fitter, d, by, 1e-5)
      }
    }
  }
  data(ohio, package = "geepack", envir = environment())
  ohio$centre <- ohio$id
  fitter <- fit_gee(resp ~ age + smoke, binomial, "exchangeable")
  expect_refits(fitter, ohio, "centre", 1e-5)
  expect_gt(table_info(leave_out(fitter(ohio)))$paths[["series"]], 400)
})

test_that("the naive variance, the correlation and the dispersion follow each refit", {
  withr::local_seed(2)
  d <- multilevel_study(12L)
  fitter <- fit_gee(count ~ x, poisson, "exchangeable")
  fits <- list(fitter(d)$geese, fitter(d[d$centre != "4", ])$geese)
  naive <- leave_out(fitter(d), sets = "4", vcov = "model")
  expect_close(naive$std_error, sqrt(fits[[2L]]$vbeta.naiv[[2L, 2L]]), 1e-5)
  x <- set_influence(fitter(d), sets = "4", method = "exact")
  expect_close(x$dfvar_alpha, unname(fits[[1L]]$alpha - fits[[2L]]$alpha), 1e-6)
  expect_close(x$dfvar_dispersion, unname(fits[[1L]]$gamma - fits[[2L]]$gamma), 1e-6)
})

test_that("one step is the block formula, in robust standard errors", {
  skip_on_cran()
  withr::local_seed(3)
  d <- multilevel_study(40L)
  d <- d[ave(d$x, d$centre, FUN = seq_along) <= 3L, ]
  d$time <- ave(d$x, d$centre, FUN = seq_along)
  same <- outer(d$centre, d$centre, `==`)
  lag <- abs(outer(d$time, d$time, `-`))
  pair <- pmax(outer(d$time, d$time, `+`) - 2, 1)
  correlations <- list(
    exchangeable = function(alpha) alpha^(lag > 0),
    ar1 = function(alpha) alpha^lag,
    unstructured = function(alpha) ifelse(lag > 0, alpha[pair], 1)
  )
  for (corstr in names(correlations)) {
    fitter <- fit_gee(count ~ x + z, poisson, corstr, weights = w)
    fit <- fitter(d)
    mu <- c(fitted(fit))
    v <- same * correlations[[corstr]](unname(fit$geese$alpha)) / tcrossprod(sqrt(d$w * mu))
    expect_held(fit, model.matrix(fit), log(mu) + d$count / mu - 1, v, d)
  }
  expect_refits(fit_gee(y ~ x, gaussian, "unstructured"), d, "centre", 1e-8, "refit")
})

test_that("too few clusters, and clusters that are not together, are pointed out", {
  withr::local_seed(4)
  d <- multilevel_study(5L)
  d <- droplevels(d[as.integer(d$centre) > 2L, ])
  fitter <- fit_gee(y ~ x + w + o, gaussian, "independence")
  expect_match(printed(set_influence(fitter(d))), "rank 2, for 4")
  expect_match(printed(leave_out(fitter(d[order(d$x), ]))), "sort the data")
  # Each centre numbers its patients from 1.
  data(respiratory, package = "geepack", envir = environment())
  fit <- geepack::geeglm(outcome ~ treat, binomial, respiratory, id = id, corstr = "exchangeable")
  expect_identical(set_influence(fit)$size, rep(4L, 111L))
  expect_match(printed(set_influence(fit)), "111 runs")
})

test_that("a reversal is judged by the robust test of its refit", {
  withr::local_seed(5)
  d <- multilevel_study(30L)
  fitter <- fit_gee(event ~ x + z, binomial, "exchangeable")
  found <- smallest_reversal(fitter(d), "x", "significance", max_share = 0.5)
  refit <- fitter(droplevels(d[!d$centre %in% strsplit(found$members, ",")[[1L]], ]))
  expect_close(found$p_value, coef(summary(refit))[["x", 4L]], 1e-6)
  expect_true((found$p_value < 0.05) != (found$full_p_value < 0.05))
})

test_that("runs of `id` stay apart when the one between them goes", {
  withr::local_seed(1)
  d <- data.frame(id = rep(rep(1:2, 6L), each = 4L), x = rnorm(48L))
  d$y <- d$x + rep(rnorm(12L), each = 4L) + rnorm(48L)
  fit <- geepack::geeglm(
    y ~ x,
    gaussian,
    d,
    id = id,
    corstr = "exchangeable",
    control = tight_gee()
  )
  expect_lines(leave_out(fit, route = "refit"), leave_out(fit))
})

test_that("a fixed correlation loses the pairs of each row that goes", {
  withr::local_seed(1)
  d <- data.frame(id = rep(1:10, each = 3L), visit = 1:3, x = rnorm(30L), y = rnorm(30L))
  fitter <- function(d) {
    pairs <- geepack::fixed2Zcor(toeplitz(c(1, 0.5, 0.2)), d$id, d$visit)
    geepack::geeglm(y ~ x, gaussian, d, id = id, corstr = "fixed", zcor = pairs)
  }
  expect_refits(fitter, d, "id", 1e-7, "refit")
  expect_refits(fitter, d, "row", 1e-7, "refit")
})

test_that("an `id` of text gives no stray warning", {
  d <- transform(as.data.frame(ChickWeight), bird = paste0("b", Chick))[1:60, ]
  fit <- quiet(geepack::geeglm(weight ~ Time, gaussian, d, id = bird))
  for (route in c("core", "refit")) {
    expect_match(
      printed(expect_silent(leave_out(fit, by = ~bird, route = route))),
      "Make it a factor"
    )
  }
})
