skip_without("nnet", "ordinal", "MASS")

methods <- c("scoring", "newton", "exact")

expect_every_method <- function(fit, reference, groups) {
  rows <- as.list(c(1L, 7L, reference$n))
  for (method in methods) {
    expect_brute_force(obs_influence(fit, method)[unlist(rows), ], reference, rows, method)
    expect_brute_force(
      set_influence(fit, groups, method = method),
      reference,
      rows_by(groups),
      method
    )
  }
  expect_exact(fit, reference, some = 3L)
}

# `expect_exact()` takes the columns in the fit's order, which for polr has the thresholds last.
in_order_of <- function(reference, names) {
  order <- match(names, names(reference$estimate))
  back <- function(beta) beta[order(order)]
  list(
    estimate = reference$estimate[order],
    n = reference$n,
    dispersion = 1,
    score = function(beta, keep) reference$score(back(beta), keep)[order],
    expected = function(beta, keep) reference$expected(back(beta), keep)[order, order],
    deviance = function(beta, keep) reference$deviance(back(beta), keep),
    chisq = function(beta, keep) reference$chisq(back(beta), keep)
  )
}

test_that("multinom() is deleted from as its definition says, although it stops early", {
  skip_on_cran()
  d <- graded_study()
  x <- model.matrix(~ x + arm, d)
  fit <- nnet::multinom(y ~ x + arm, d, w, trace = FALSE)
  expect_every_method(fit, multinom_reference(fit, x, counts_of(d$y, d$w)), d$site)
  expect_identical(colnames(dfbeta(obs_influence(fit))), rownames(vcov(fit)))

  d$shift <- outer(d$o, c(0.5, 1, -1, 2))
  fit <- nnet::multinom(y ~ x + arm + offset(shift), d, trace = FALSE)
  expect_every_method(fit, multinom_reference(fit, x, counts_of(d$y), d$shift), d$site)
})

test_that("a matrix of counts is a multinomial block in each row", {
  d <- graded_study(30L)
  d$counts <- t(withr::with_seed(2, rmultinom(30L, 6L, c(0.5, 0.3, 0.2))))
  colnames(d$counts) <- c("none", "mild", "severe")
  fit <- nnet::multinom(counts ~ x, d, w, trace = FALSE)
  reference <- multinom_reference(fit, cbind(1, d$x), d$counts * d$w)
  expect_every_method(fit, reference, d$site)
  found <- obs_influence(fit)
  expect_close(sum(found$pearson^2), reference$chisq(reference$estimate, rep(TRUE, 30L)))
  expect_close(sum(found$deviance^2), reference$deviance(reference$estimate, rep(TRUE, 30L)))
})

test_that("polr() and clm() are deleted from as their definition says, under every link", {
  skip_on_cran()
  d <- graded_study()
  x <- model.matrix(~ x + arm, d)[, -1L]
  for (link in names(latent_cdfs)) {
    end <- function(far) if (link == "cauchit") far else Inf
    fit <- ordinal::clm(y ~ x + arm + offset(o), data = d, weights = w, link = link)
    reference <- ordinal_reference(coef(fit), x, counts_of(d$y, d$w), link, d$o, end(1e5))
    expect_every_method(fit, reference, d$site)

    start <- coef(fit)[c(4:5, 1:3)]
    method <- sub("logit", "logistic", link)
    fit <- MASS::polr(y ~ x + arm, d, start = start, method = method)
    reference <- ordinal_reference(start[c(3:5, 1:2)], x, counts_of(d$y), link, end = end(100))
    if (link == "cauchit") {
      # Its chances do not sum to 1, so chi-squared has no one meaning.
      expect_brute_force(obs_influence(fit, "exact", 1:3), reference, as.list(1:3), "exact")
    } else {
      expect_every_method(fit, in_order_of(reference, names(start)), d$site)
    }
  }
})

test_that("leave_out() gives each fitter's own estimates and standard errors", {
  d <- graded_study()
  units <- c(list(3L, c(10L, 11L)), rows_by(d$site)[1:2])
  fitters <- list(
    function(d) tight_multinom(y ~ x + arm, d, w, Hess = TRUE),
    function(d) ordinal::clm(y ~ x + arm, data = d, weights = w, link = "probit"),
    function(d) ordinal::clm(y ~ x + arm, data = d, link = "cloglog", sign.location = "positive"),
    function(d) {
      MASS::polr(y ~ x + arm, d, w, Hess = TRUE, method = "loglog", control = list(reltol = 1e-15))
    }
  )
  for (fitter in fitters) {
    fit <- fitter(d)
    expect_like_refits(fit, fitter, d, units)
    errors <- estimates_of(fit)[, "std_error"]
    found <- obs_influence(fit, rows = 1L)
    expect_close(dfbeta(found)[1L, ] / dfbetas(found)[1L, ], errors, 1e-4)
    expect_identical(rownames(jackknife_vcov(fit, ~site)), names(errors))
  }
  expect_identical(unique(leave_out(fit)$term), c("x", "armb"))
  expect_identical(unique(leave_out(fitters[[1L]](d), "arm")$term), paste0(2:4, ":armb"))
})

test_that("a clustered variance is sandwich's", {
  skip_without("sandwich")
  d <- graded_study(120L)
  fit <- ordinal::clm(y ~ x + arm, data = d, link = "probit")
  kept <- d[-5L, ]
  wanted <- sandwich::vcovCL(ordinal::clm(y ~ x + arm, data = kept, link = "probit"), kept$site)
  found <- leave_out(fit, names(coef(fit)), rows = 5L, vcov = ~site)
  expect_close(found$std_error, unname(sqrt(diag(wanted))), 1e-5)
  expect_refusal(leave_out(fit, vcov = "HC3"), "undefined", "one predictor")
})

test_that("an ordinal lrm() is clm() with the thresholds turned over", {
  skip_on_cran()
  skip_without("rms")
  d <- graded_study()
  d$x[[4L]] <- NA
  wanted <- obs_influence(ordinal::clm(y ~ x + arm + offset(o), data = d), "exact")
  d$grade <- as.integer(d$y) * 10
  fits <- list(
    rms::lrm(y ~ x + arm + offset(o), d),
    rms::lrm(grade ~ x + arm + offset(o), d, x = TRUE, y = TRUE)
  )
  for (fit in fits) {
    found <- obs_influence(fit, "exact")
    expect_identical(found$row, wanted$row)
    expect_identical(colnames(dfbeta(found)), names(coef(fit)))
    expect_close(unname(dfbeta(found)), unname(dfbeta(wanted)) %*% diag(c(-1, -1, -1, 1, 1)), 1e-6)
    expect_close(found$deviance, wanted$deviance, 1e-6)
  }
  expect_identical(unique(leave_out(fit, "arm", rows = 1L)$term), "arm=b")
  expect_identical(unique(leave_out(fit, rows = 1L)$term), c("x", "arm=b"))
  expect_refusal(obs_influence(rms::lrm(y ~ x, d, penalty = 1)), "unsupported", "penalized")
})

test_that("with two categories the answers are the glm's", {
  d <- graded_study(cuts = 0.3)
  d$pair <- cbind(no = d$w, yes = as.integer(d$y))
  tight <- glm.control(1e-14, 100L)
  pairs <- list(
    list(
      nnet::multinom(y ~ x + arm + offset(o), d, w, trace = FALSE),
      glm(y ~ x + arm + offset(o), binomial, d, w, control = tight),
      1
    ),
    list(
      nnet::multinom(pair ~ x + arm, d, trace = FALSE),
      glm(pair[, 2:1] ~ x + arm, binomial, d, control = tight),
      1
    ),
    list(
      ordinal::clm(y ~ x + arm, data = d, link = "probit"),
      glm(y ~ x + arm, binomial("probit"), d, control = tight),
      -1
    )
  )
  measures <- c("fitted", "pearson", "deviance", "std_resid", "leverage", change_measures)
  for (pair in pairs) {
    for (method in methods) {
      both <- lapply(pair[1:2], obs_influence, method)
      expect_close(as.matrix(both[[1L]][measures]), as.matrix(both[[2L]][measures]), 1e-5)
      signs <- diag(c(pair[[3L]], 1, 1))
      expect_close(unname(dfbeta(both[[1L]])) %*% signs, unname(dfbeta(both[[2L]])), 1e-5)
    }
    expect_close(hat_matrix(pair[[1L]]), hat_matrix(pair[[2L]]), 1e-6)
    expect_close(leave_out_fitted(pair[[1L]])$held_out, leave_out_fitted(pair[[2L]])$held_out, 1e-6)
    both <- lapply(pair[1:2], likelihood_displacement)
    expect_close(both[[1L]]$divergence, both[[2L]]$divergence, 1e-4)
  }
})

test_that("the hat matrix has a block for each row, which gives its leverage", {
  d <- graded_study(40L)
  for (fit in list(
    nnet::multinom(y ~ x, d, trace = FALSE),
    MASS::polr(y ~ x, d, method = "probit")
  )) {
    hat <- hat_matrix(fit)
    expect_close(hat %*% hat, hat, 1e-10)
    expect_close(sum(diag(hat)), fit$edf, 1e-10)
    own <- startsWith(rownames(hat), "7:")
    expect_identical(hat_matrix(fit, 7L), hat[own, own], tolerance = 1e-12)
    expect_close(1 - det(diag(3L) - hat[own, own]), obs_influence(fit, rows = 7L)$leverage)
    expect_close(jacobian_leverage(fit)$tangent[[7L]], sum(diag(hat)[own]))
    # The score statistic for giving the row its own parameters.
    found <- obs_influence(fit, rows = 7L)
    expect_close(set_geometry(fit, sets = list(7L))$outlier_statistic, found$delta_chisq, 1e-8)
    expect_refusal(neighbor_effects(fit, 7L), "undefined", "two categories")
  }
})

test_that("emptying a category loses only the thresholds beside it", {
  for (rare in c("1", "2", "4", "5")) {
    d <- graded_study(cuts = c(-1.5, -0.5, 0.5, 1.5))
    d <- d[d$y != rare | !duplicated(d$y), ]
    row <- which(d$y == rare)
    fit <- ordinal::clm(y ~ x + arm, data = d, link = "probit")
    refit <- ordinal::clm(y ~ x + arm, data = d[-row, ], link = "probit")
    kept <- intersect(names(coef(fit)), names(coef(refit)))
    status <- if (rare %in% c("1", "5")) "no_finite_estimate" else "not_identified"
    for (method in methods) {
      found <- obs_influence(fit, method)
      expect_identical(which(found$status != "ok"), row)
      expect_identical(as.character(found$status[[row]]), status)
      expect_identical(names(which(!is.na(dfbeta(found)[row, ]))), kept)
    }
    expect_close(dfbeta(found)[row, kept], coef(fit)[kept] - coef(refit)[kept], 1e-5)
    fitter <- function(d) ordinal::clm(y ~ x + arm, data = d, link = "probit")
    expect_like_refits(fit, fitter, d, list(row, c(row, 20:25)), kept)
  }
})

test_that("emptying neighbouring categories merges all their thresholds", {
  d <- graded_study(120L, cuts = c(-1.5, -0.5, 0, 0.5, 1.5))
  fitter <- function(d) ordinal::clm(y ~ x + arm, data = d)
  expect_like_refits(fitter(d), fitter, d, list(which(d$y %in% 3:4)), c("1|2", "5|6", "x", "armb"))
  expect_like_refits(fitter(d), fitter, d, list(which(d$y %in% 5:6)), c("1|2", "3|4", "x", "armb"))
})

test_that("emptying a nominal category loses its own coefficients, or all if it is the reference", {
  d <- graded_study(100L)
  fitter <- function(d) tight_multinom(y ~ x, droplevels(d), Hess = TRUE)
  fit <- fitter(d)
  kept <- c("2:(Intercept)", "2:x", "4:(Intercept)", "4:x")
  expect_like_refits(fit, fitter, d, list(which(d$y == 3)), kept)
  terms <- list("2:x", contrast = ~ `3:x` - `2:x`)
  found <- leave_out(fit, terms, sets = list(rownames(d)[d$y == 1]))
  expect_identical(as.character(found$status), c("no_finite_estimate", "ok"))
  expect_close(found$estimate[[2L]], coef(fitter(d[d$y != 1, ]))["3", "x"], 1e-5)
})

test_that("a fit that is separated is taken to its limit", {
  d <- graded_study()
  d$y[d$site == 5L] <- "4"
  rest <- d[d$site != 5L, ]
  fit <- suppressWarnings(ordinal::clm(y ~ x + factor(site), data = d))
  found <- warned(obs_influence(fit, "exact"), "separation", "factor\\(site\\)5")
  wanted <- obs_influence(ordinal::clm(y ~ x + factor(site), data = rest), "exact")
  expect_close(found$dfbeta_x[d$site != 5L], wanted$dfbeta_x, 1e-6)

  fit <- nnet::multinom(y ~ x + I(site == 5L), d, trace = FALSE)
  for (method in c("scoring", "exact")) {
    found <- warned(obs_influence(fit, method), "separation")
    wanted <- obs_influence(nnet::multinom(y ~ x, rest, trace = FALSE), method)
    expect_close(found$`dfbeta_3:x`[d$site != 5L], wanted$`dfbeta_3:x`, 1e-6)
  }
})

test_that("one step sees the separation that exact deletion finds", {
  statuses <- lapply(1:12, function(seed) {
    d <- graded_study(24L, seed, c(-0.5, 1))
    fits <- list(
      nnet::multinom(y ~ x + arm, d, trace = FALSE),
      suppressWarnings(ordinal::clm(
        y ~ x + arm,
        data = d,
        link = names(latent_cdfs)[[seed %% 4L + 1L]]
      ))
    )
    lapply(fits, function(fit) {
      exact <- tryCatch(obs_influence(fit, "exact"), warning = function(separated) NULL)
      if (!is.null(exact)) cbind(exact$status, obs_influence(fit)$status)
    })
  })
  statuses <- do.call(rbind, unlist(statuses, recursive = FALSE))
  expect_identical(statuses[, 1L], statuses[, 2L])
  expect_gt(sum(statuses[, 1L] != 1L), 3L)
})

test_that("a series serves most rows of a large fit, to the tolerance", {
  skip_on_cran()
  d <- graded_study(6000L)
  fits <- list(
    nnet::multinom(y ~ x, d, trace = FALSE),
    ordinal::clm(y ~ x + arm, data = d, link = "cloglog")
  )
  rows <- c(1:40, which.max(d$x), which.min(d$x))
  for (fit in fits) {
    found <- obs_influence(fit, "exact")
    expect_gt(paths_of(found)[["series"]], 5000L)
    rows <- unique(c(rows, order(-found$influence)[c(1:20, 100L, 500L)]))
    wanted <- obs_influence(fit, "exact", rows = rows, tolerance = 1e-11)
    same <- match(wanted$row, found$row)
    expect_changes(dfbeta(found)[same, ], dfbeta(wanted), solve(vcov(fit)))
    expect_lte(max(abs(found$delta_chisq[same] / wanted$delta_chisq - 1)), 1e-5)
    errors <- leave_out(fit, "x")
    expect_lt(paths_of(errors)[["variance_passes"]], 1000L)
    wanted <- leave_out(fit, "x", rows = rows)
    same <- match(paste(wanted$row, wanted$term), paste(errors$row, errors$term))
    expect_lte(max(abs(errors$std_error[same] / wanted$std_error - 1)), 1e-4)
  }
})

test_that("held-out chances and the smallest reversal are those of refits", {
  d <- graded_study(60L)
  fitter <- function(d) ordinal::clm(y ~ x + arm, data = d)
  fit <- fitter(d)
  found <- leave_out_fitted(fit, ~site)
  for (rows in rows_by(d$site)) {
    chances <- predict(fitter(d[-rows, ]), d[rows, c("x", "arm")])$fit
    expect_close(found$held_out[rows], chances[cbind(seq_along(rows), d$y[rows])], 1e-6)
  }
  expect_close(glance(found)$deviance, -2 * sum(log(found$held_out)))
  reversal <- smallest_reversal(fit, "x", "significance", max_share = 0.3)
  refit <- fitter(d[!rownames(d) %in% members_of(reversal)[[1L]], ])
  expect_close(reversal$p_value, coef(summary(refit))["x", 4L], 1e-4)
  expect_gt(reversal$p_value, 0.05)
})

test_that("rows are found in the data, and changed data are noticed", {
  d <- graded_study()
  d$x[c(2L, 9L)] <- NA
  d$w[[5L]] <- 0L
  d$arm <- factor(d$arm, c("a", "b", "unused"))
  fits <- list(
    nnet::multinom(y ~ x + arm, d, w, subset = site != 1L, trace = FALSE),
    suppressWarnings(MASS::polr(y ~ x + arm, d, w, subset = site != 1L, model = FALSE)),
    ordinal::clm(y ~ x + arm, data = d, weights = w, subset = site != 1L, model = FALSE)
  )
  for (fit in fits) {
    found <- obs_influence(fit)
    expect_identical(found$row, rownames(d)[!is.na(d$x) & d$site != 1L])
    expect_identical(
      found$row[found$status == "uninformative"],
      rownames(d)[d$w == 0 & d$site != 1L]
    )
    expect_identical(nrow(set_influence(fit, ~site)), 4L)
    expect_refusal(obs_influence(fit, data = transform(d, x = x^2)), "data_changed")
  }
  for (fit in fits[-1L]) {
    expect_refusal(obs_influence(fit, data = transform(d, w = rev(w))), "data_changed")
  }
})

test_that("variants that the core does not know are refused by name, and can be refitted", {
  d <- graded_study(50L)
  variants <- list(
    decay = nnet::multinom(y ~ x, d, decay = 0.1, trace = FALSE),
    nominal = ordinal::clm(y ~ x, nominal = ~arm, data = d),
    equidistant = ordinal::clm(y ~ x, data = d, threshold = "equidistant")
  )
  for (reason in names(variants)) {
    expect_refusal(obs_influence(variants[[reason]]), "unsupported", reason)
    expect_identical(table_info(leave_out(variants[[reason]], rows = 1L))$route, "refit")
  }
  d$twice <- 2 * d$x
  expect_refusal(
    obs_influence(nnet::multinom(y ~ x + twice, d, trace = FALSE)),
    "singular",
    "collinear"
  )
  d$y <- factor(d$y, c(1, 2, 2.5, 3, 4))
  expect_refusal(obs_influence(MASS::polr(y ~ x, d)), "singular", "2.5")
  stopped <- nnet::multinom(y ~ x, droplevels(d), maxit = 2L, trace = FALSE)
  found <- warned(obs_influence(stopped), "not_converged", "measured from that maximum")
  expect_close(dfbeta(found), dfbeta(obs_influence(tight_multinom(y ~ x, droplevels(d)))), 1e-6)
})

test_that("an envelope draws each person anew, and refuses a table of frequencies", {
  d <- graded_study()
  found <- withr::with_seed(1, influence_envelope(MASS::polr(y ~ x, d), nsim = 39L))
  expect_gt(mean(found$p_value), 0.3)
  expect_refusal(influence_envelope(MASS::polr(y ~ x, d, w)), "undefined", "weight")
})

test_that("one step knows that an outer category has been emptied", {
  d <- graded_study(300L)
  for (end in c(0L, 5L)) {
    d$grade <- ordered(replace(as.integer(d$y), 7L, end))
    for (link in c("logistic", "probit", "cloglog")) {
      fit <- MASS::polr(grade ~ x + arm, d, method = link)
      for (method in all_methods) {
        found <- obs_influence(fit, method)
        expect_identical(found$row[found$status == "no_finite_estimate"], "7")
        expect_identical(sum(is.na(dfbeta(found))), 1L)
      }
    }
  }
})

test_that("a robust variance says that a line of a frequency table is one cluster", {
  fit <- MASS::polr(Sat ~ Infl + Cont, MASS::housing, Freq)
  expect_match(printed(leave_out(fit, "Cont", ~Type, vcov = "HC0")), "give each person a row")
  expect_false(grepl("each person", printed(leave_out(fit, "Cont", ~Type))))
})
