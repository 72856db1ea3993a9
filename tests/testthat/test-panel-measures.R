# Influence, reversals and reports of panels, against models with a column for each effect. Also the
# jackknife in several ways, partial leverage, lists of groupings and the plot of paths.

panel <- withr::with_seed(1, random_panel())
panel <- panel[ave(panel$id, panel$id, FUN = length) > 1L, ]

expanded_fit <- function(d = panel) lm(y ~ x + v + factor(id) + factor(year), d)

absorbed_fit <- function(d = panel) {
  estimatr::lm_robust(y ~ x + v, d, fixed_effects = ~ id + year, se_type = "classical")
}

test_that("a row's leverage, residuals and changes are those with a column for each effect", {
  skip_without("estimatr")
  expanded <- expanded_fit()
  for (method in c("scoring", "exact")) {
    x <- obs_influence(absorbed_fit(), method)
    expect_table(x)
    expect_close(x$leverage, hatvalues(expanded))
    expect_close(x$std_resid, rstandard(expanded))
    expect_close(x[c("dfbeta_x", "dfbeta_v")], dfbeta(expanded)[, c("x", "v")])
    changes <- dfbeta(expanded)[, c("x", "v")]
    distances <- rowSums((changes %*% solve(vcov(expanded)[2:3, 2:3])) * changes)
    expect_close(x$cook, distances / 2)
  }
})

test_that("a glm's absorbed effects are in its leverages and its one step", {
  skip_without("fixest")
  fit <- quiet(fixest::fepois(count ~ x + v | state + year, panel, "iid", glm.tol = 1e-12))
  expanded <- glm(count ~ x + v + factor(state) + factor(year), poisson, panel, control = tightly)
  for (method in c("scoring", "exact")) {
    ours <- obs_influence(fit, method)
    theirs <- obs_influence(expanded, method, terms = c("x", "v"))
    shared <- c("fitted", "std_resid", "delta_deviance", "dfbeta_x", "dfbeta_v")
    for (column in shared) {
      expect_close(ours[[column]], theirs[[column]], 1e-5)
    }
    expect_close(ours$leverage, hatvalues(expanded), 1e-5)
  }
  probit <- quiet(fixest::feglm(event ~ x | state, panel, binomial("probit")))
  expect_refusal(obs_influence(probit, "newton"), "undefined", "canonical link")
})

test_that("changes are measured by the fit's own covariance", {
  skip_without("estimatr")
  fit <- estimatr::lm_robust(y ~ x + v, panel, fixed_effects = ~id, clusters = state)
  x <- obs_influence(fit)
  changes <- as.matrix(x[c("dfbeta_x", "dfbeta_v")])
  expect_close(x$influence^2, rowSums((changes %*% solve(vcov(fit))) * changes))
  expect_refusal(hat_matrix(fit), "unsupported", "panel-models")
})

test_that("sets, the jackknife and the reports take a panel", {
  skip_without("estimatr", "AER")
  fit <- absorbed_fit()
  x <- set_influence(fit, ~state, method = "exact")
  refits <- by_hand(panel, function(d) coef(absorbed_fit(d)), "state", x$set)
  expect_close(x[c("dfbeta_x", "dfbeta_v")], t(coef(fit) - t(refits)))
  expect_close(jackknife_vcov(fit, ~state, "mean"), cov(refits) * 8^2 / 9)
  withr::local_pdf(NULL)
  for (fit in list(fit, AER::ivreg(y ~ x + dose | x + z1, data = panel))) {
    for (x in list(obs_influence(fit), set_influence(fit, ~state), leave_out(fit, "x"))) {
      expect_one_screen(x)
      expect_silent(plot(x))
      expect_identical(nrow(glance(x)), 1L)
    }
    expect_one_screen(summary(obs_influence(fit)))
  }
})

test_that("a panel's reversal is real, and has the bound of least squares", {
  skip_without("estimatr")
  x <- smallest_reversal(absorbed_fit(), "x", "sign")
  theirs <- smallest_reversal(expanded_fit(), "x", "sign")
  expect_identical(x$size, theirs$size)
  expect_gt(x$lower_bound, 2L)
  expect_lte(x$lower_bound, x$size)
  without <- function(x) panel[!rownames(panel) %in% members_of(x)[[1L]], ]
  expect_lt(coef(absorbed_fit(without(x)))[["x"]], 0)
  fitter <- function(d) estimatr::iv_robust(y ~ x + dose | x + z1, d, se_type = "HC0")
  x <- smallest_reversal(fitter(panel), "dose", "significance")
  expect_gt(fitter(without(x))$p.value[["dose"]], 0.05)
  expect_close(x$p_value, fitter(without(x))$p.value[["dose"]], 1e-4)
})

test_that("the jackknife in several ways adds the ways and takes away their cells", {
  fit <- glm(count ~ x + v, poisson, panel, control = tightly)
  one_way <- function(groups) {
    refits <- by_hand(transform(panel, g = groups), function(d) coef(update(fit, data = d)), "g")
    cov(refits) * (nrow(refits) - 1)^2 / nrow(refits)
  }
  wanted <- with(panel, one_way(state) + one_way(year) - one_way(paste(state, year)))
  expect_close(jackknife_vcov(fit, center = "mean", cluster = ~ state + year), wanted, 1e-5)
  expect_equal(jackknife_vcov(fit, cluster = ~state), jackknife_vcov(fit, ~state))
  expect_equal(jackknife_vcov(fit, cluster = ~ state^year), jackknife_vcov(fit, ~ state:year))
  expect_refusal(jackknife_vcov(fit, ~state, cluster = ~year), "argument", "with no `by`")
  expect_refusal(jackknife_vcov(fit, cluster = "state"), "argument", "a formula")
})

test_that("partial leverage is a group's share of what the other columns leave of a term", {
  skip_without("estimatr")
  left <- resid(lm(x ~ v + factor(id) + factor(year), panel, weights = w))
  shares <- tapply(panel$w * left^2, panel$state, sum) / sum(panel$w * left^2)
  fits <- list(
    lm(y ~ x + v + factor(id) + factor(year), panel, weights = w),
    estimatr::lm_robust(y ~ x + v, panel, w, fixed_effects = ~ id + year, se_type = "HC1")
  )
  for (fit in fits) {
    x <- set_influence(fit, ~state, terms = "x")
    expect_close(x$partial_leverage_x, shares[x$set])
    expect_close(glance(x)$effective_clusters_x, 1 / sum(shares^2))
  }
  expect_identical(glance(set_influence(fit, ~state, sets = 1:3))$effective_clusters_x, NA_real_)
  expect_null(set_influence(glm(event ~ x, binomial, panel), ~state)$partial_leverage_x)
})

test_that("`set_influence()` measures changes by the variance that is asked for", {
  skip_without("sandwich")
  fit <- lm(y ~ x + v, panel)
  x <- set_influence(fit, ~state, method = "exact", vcov = ~state)
  changes <- as.matrix(x[startsWith(names(x), "dfbeta_")])
  distances <- rowSums((changes %*% solve(sandwich::vcovCL(fit, ~state))) * changes)
  expect_close(x$cook, distances / 3, 1e-6)
  expect_refusal(set_influence(fit, ~state, vcov = "HC1", dispersion = 1), "argument", "not both")
})

test_that("a list as `by` gives the groups of each grouping in turn", {
  fit <- lm(y ~ x + v, panel)
  x <- leave_out(fit, "x", list(~state, wave = ~year))
  each <- list(leave_out(fit, "x", ~state), leave_out(fit, "x", ~year))
  expect_identical(x$set, c(paste("state", each[[1L]]$set), paste("wave", each[[2L]]$set)))
  expect_close(x$p_value, lapply(each, `[[`, "p_value"))
  expect_lines(leave_out(fit, "x", list(~state, ~year), route = "refit"), x)
  expect_one_screen(x)
  expect_identical(set_influence(fit, list("state", "year"), sets = "year 2")$set, "year 2")
  expect_refusal(leave_out(fit, by = list(~state, ~state)), "argument", "different groupings")
  expect_refusal(jackknife_vcov(fit, list(~state, ~year)), "argument")

  found <- smallest_reversal(fit, "x", "significance", 0.95, 0.5, by = list(~state, ~year))
  gone <- with(panel, cbind(paste("state", state), paste("year", year))) %in%
    members_of(found)[[1L]]
  kept <- panel[rowSums(matrix(gone, ncol = 2L)) == 0L, ]
  expect_close(found$p_value, coef(summary(update(fit, data = kept)))["x", 4L])
})

test_that("the plot of paths orders a family of terms, and names the unit that strays", {
  d <- transform(panel, y = y + 30 * (state == 7L & year == 4L), time = factor(year - 3L))
  d$time <- relevel(d$time, "0")
  x <- leave_out(lm(y ~ x + time, d), by = ~state)
  full <- points_in(plot(x, which = "paths"))[[1L]]
  expect_identical(full$x, c(-2, -1, 1, 2, 3))
  expect_close(full$y, glance(x)$estimate[-1L])
  expect_true(all(c("7", "time") %in% words_in(plot(x, n = 1L, which = "paths"))))
  expect_close(points_in(plot(x, c("time3", "x"), which = "paths"))[[1L]]$x, 1:2)
  expect_refusal(plot(x, "x", which = "paths"), "argument", "two or more terms")
  expect_refusal(plot(leave_out(lm(y ~ x + v, d)), which = "paths"), "argument", "numbered")
  lines <- Filter(function(call) call[[2L]] == "l", drawn(plot(x, which = "paths"), "C_plotXY"))
  expect_identical(lines[[1L]][[1L]]$x, c(-2, -1, NA, 1, 2, 3))
  both <- leave_out(list(plain = lm(y ~ time, d), adjusted = lm(y ~ x + time, d)), by = ~state)
  expect_true(all(c("plain", "adjusted") %in% words_in(plot(both, which = "paths"))))
  x <- leave_out(lm(y ~ x + time, d), by = ~year)
  expect_match(words_in(plot(x, which = "paths")), "no estimate without year", all = FALSE)
})
