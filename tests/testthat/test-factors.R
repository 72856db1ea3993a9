# Designs with large factors, which the core keeps by blocks.

multicentre <- function(sizes, draw = rnorm) {
  n <- sum(sizes)
  study <- data.frame(
    centre = factor(sample(rep(seq_along(sizes), sizes))),
    a = draw(n),
    year = 2000 + sample(9L, n, TRUE),
    arm = factor(sample(c("x", "y"), n, TRUE)),
    w = sample(0:3, n, TRUE, c(1, 9, 5, 5)),
    batch = sample(n %/% 6L, n, TRUE)
  )
  index <- 0.5 * pmax(pmin(study$a, 3), -3) + rnorm(length(sizes), 0, 0.4)[study$centre]
  study$event <- rbinom(n, 1L, plogis(index))
  study$count <- 1 + rpois(n, exp(1.5 + index / 2))
  study$amount <- rgamma(n, 8, 8 / exp(index / 3))
  study
}

is_blocked <- function(fit) "blocks" %in% describe_model(read_fit(fit))$capabilities

test_that("the blocks of a design are the model matrix, whatever its terms and contrasts", {
  skip_on_cran()
  withr::local_seed(1)
  d <- multicentre(rep(12L, 5L))
  d <- transform(d, grade = as.ordered(w), big = a > 0, text = as.character(arm), twice = 2 * a)
  terms <- c("a", "centre", "arm", "grade", "big", "text", "twice", "poly(year, 2)", "log(amount)")
  for (trial in 1:60) {
    chosen <- replicate(
      3L,
      paste(sample(terms, sample(3L, 1L)), collapse = sample(c(":", "*"), 1L))
    )
    formula <- reformulate(chosen, "count", intercept = trial %% 4L > 0L)
    contrasts <- if (trial %% 3L == 0L && "centre" %in% all.vars(formula)) {
      list(centre = "contr.sum")
    }
    fit <- lm(formula, d, contrasts = contrasts)
    design <- read_fit(fit)$predictor$columns
    expect_close(design_matrix(design, 1:60), model.matrix(fit)[, !is.na(coef(fit))], 1e-14)
  }
  design <- read_fit(lm(count ~ centre * a, d))$predictor$columns
  expect_identical(vapply(design, is.list, NA), c(FALSE, TRUE, FALSE, TRUE))
})

test_that("every method equals brute force, down to levels of two and three rows", {
  skip_on_cran()
  withr::local_seed(2)
  d <- multicentre(c(2L, 2L, 3L, 3L, 5L, 9L, rep(25L, 14L), 200L), function(n) rt(n, 3))
  small <- which(d$centre %in% 1:4)
  fits <- list(
    glm(count ~ a + year + centre, poisson, d, control = tight),
    glm(amount ~ centre + arm + a, Gamma("log"), d, weights = w + 1, control = tight),
    glm(amount ~ 0 + centre + a, Gamma, d, offset = w / 100, control = tight),
    lm(amount ~ a + year + C(centre, contr.sum), d)
  )
  for (fit in fits) {
    expect_true(is_blocked(fit))
    expect_exact(fit, glm_reference(fit), also = small)
    expect_exact(fit, glm_reference(fit), d$batch, some = 3L)
    for (method in c("scoring", "newton")) {
      expect_brute_force(
        obs_influence(fit, method, rows = small),
        glm_reference(fit),
        small,
        method
      )
    }
  }
})

test_that("a factor that interacts, and two that cross, are kept by blocks", {
  withr::local_seed(3)
  d <- multicentre(rep(60L, 24L))
  d$ward <- factor(sample(14L, nrow(d), TRUE))
  for (formula in c(count ~ a * centre, count ~ a + arm * centre, count ~ a + centre + ward)) {
    fit <- glm(formula, poisson, d, weights = w, control = tight)
    expect_true(is_blocked(fit))
    expect_gt(paths_of(expect_exact(fit, glm_reference(fit), some = 3L))[["series"]], 1200)
  }
})

test_that("each block's bounds hold back what its series alone would get wrong", {
  skip_on_cran()
  withr::local_seed(4)
  d <- multicentre(c(rep(40L, 16L), 150L, 300L, 600L), function(n) rt(n, 4))
  for (link in c("logit", "probit")) {
    fit <- glm(event ~ a + arm + centre, binomial(link), d)
    # At the first tolerance the bound on the score decides, and at the second that on chi-squared.
    expect_gt(expect_as_tight(fit, tolerance = 1e-9)[["series"]], 1600)
    expect_gt(expect_as_tight(fit)[["series"]], 1600)
    d$shown <- likelihood_displacement(fit, "exact")$displacement
    rows <- order(-d$shown)[c(1:4, 40L, 400L, 1000L)]
    direct <- likelihood_displacement(fit, "exact", sets = as.list(rows))$displacement
    expect_close(d$shown[rows] / direct, rep(1, 7L), 1e-5)
  }
})

test_that("small centres that are lost or separated cost only their own coefficients", {
  withr::local_seed(5)
  d <- multicentre(c(30L, 1L, 2L, 2L, 3L, 3L, 4L, 4L, rep(12L, 14L)))
  fit <- suppressWarnings(glm(event ~ a + centre, binomial, d))
  fitter <- glm_fitter(d$event, binomial())
  small <- which(d$centre %in% 2:8)
  for (units in list(as.list(small), rows_by(d$centre))) {
    wanted <- estimable_changes(fitter, model.matrix(fit), units)
    delete <- function(method) {
      without_warnings(set_influence(fit, sets = unname(units), method = method))
    }
    exact <- delete("exact")
    expect_identical(paths_of(exact)[["refits"]], 0)
    expect_identical(unname(is.na(dfbeta(exact))), unname(is.na(wanted)))
    expect_lt(max(abs(dfbeta(exact) - wanted), na.rm = TRUE), 1e-5)
    expect_identical(tidy(delete("scoring"))$status, tidy(exact)$status)
  }
})

test_that("standard errors equal real refits, for rows and for centres", {
  skip_on_cran()
  skip_without("sandwich")
  withr::local_seed(6)
  d <- multicentre(c(150L, 2L, 3L, 5L, rep(30L, 14L)), function(n) rt(n, 4))
  fitters <- list(
    function(d) glm(count ~ a + arm + centre, poisson, d, control = tight),
    function(d) glm(amount ~ a + arm + centre, Gamma, d, control = tight)
  )
  for (fitter in fitters) {
    x <- leave_out(fitter(d), c("a", "centre2"))
    expect_identical(paths_of(x)[["variance_passes"]], 0)
    rows <- union(x$row[order(-abs(x$change))[1:12]], x$row[x$term == "a"][order(-abs(d$a))[1:12]])
    rows <- intersect(rownames(d), rows)
    expect_lines(x[x$row %in% rows, ], refit_lines(fitter, d, rows, c("a", "centre2")))
    for (vcov in list(NULL, "HC1")) {
      x <- leave_out(fitter(d), "a", ~centre, vcov = vcov)
      expect_lines(x, refit_lines(fitter, d, names_by(d, "centre")[x$set], "a", vcov))
    }
  }
})

test_that("blocks give what the same design gives in full", {
  for (seed in c(1L, 6L, 12L, 22L)) {
    withr::local_seed(seed)
    d <- multicentre(pmax(1L, round(40 * exp(-(1:22) / 7))))
    d$rare <- rpois(nrow(d), exp(0.4 * d$a - 1))
    fit <- suppressWarnings(glm(rare ~ a * centre, poisson, d, weights = w, x = TRUE))
    dense <- `[[<-`(fit, "model", NULL)
    expect_identical(c(is_blocked(fit), is_blocked(dense)), c(TRUE, FALSE))
    lines <- lapply(list(fit, dense), function(fit) {
      without_warnings(leave_out(fit, c("a", "centre2")))
    })
    expect_identical(lines[[1L]]$status, lines[[2L]]$status)
    expect_lines(lines[[1L]], lines[[2L]], 2e-4)
  }
})

# A binary fit with small levels whose covariates are extreme, where `glm()` itself can go wrong.
stretched_fit <- function(seed, link, ...) {
  withr::local_seed(seed)
  d <- multicentre(c(rep(2:4, c(4L, 4L, 3L)), rep(30L, 12L)), function(n) rt(n, 3))
  small <- as.integer(d$centre) <= 11L
  d$a[small] <- d$a[small] * c(1, 4, 10)[[1L + seed %% 3L]]
  d$event[small] <- rbinom(sum(small), 1L, 0.5)
  suppressWarnings(glm(event ~ a + centre, binomial(link), d, x = TRUE, ...))
}

test_that("a step that throws the rows of a small level far away is not taken for convergence", {
  for (fit in list(stretched_fit(87L, "cloglog"), stretched_fit(569L, "probit"))) {
    tables <- without_warnings(lapply(
      list(fit, `[[<-`(fit, "model", NULL)),
      obs_influence,
      "exact"
    ))
    finite <- is.finite(tables[[1L]]$influence)
    expect_true(all(is.finite(tables[[2L]]$influence[finite])))
    expect_gte(sum(finite), sum(is.finite(tables[[2L]]$influence)) - 1L)
    expect_close(tables[[1L]]$influence[finite], tables[[2L]]$influence[finite], 1e-5)
  }
})

test_that("where glm() has diverged, exact deletion is of the true maximum or has no numbers", {
  cases <- list(
    list(17L, "probit"),
    list(181L, "probit"),
    list(187L, "cloglog"),
    list(478L, "cloglog"),
    list(638L, "cloglog")
  )
  for (case in cases) {
    fits <- list(
      do.call(stretched_fit, case),
      do.call(stretched_fit, c(case, list(start = numeric(24L), maxit = 1L)))
    )
    changes <- lapply(fits, function(fit) without_warnings(obs_influence(fit, "exact"))$dfbeta_a)
    expect_gt(mean(!is.na(changes[[2L]])), 0.95)
    expect_lt(max(0, abs(changes[[1L]] - changes[[2L]]), na.rm = TRUE), 1e-6)
  }
})
