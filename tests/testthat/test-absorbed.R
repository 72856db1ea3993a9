# Absorbed effects and instruments in the core, against each fitter's own refits.

panel <- withr::with_seed(1, random_panel())

test_that("feols is followed with any effects, weights, variance and corrections", {
  skip_without("fixest")
  feols <- function(...) fixest::feols(..., fixef.tol = 1e-10)
  ssc <- fixest::ssc
  fitters <- list(
    function(d) feols(y ~ x + v, d, "hetero"),
    function(d) feols(y ~ x + v | id + year, d, "iid"),
    function(d) feols(y ~ x + v | id + year, d, "hetero", weights = ~w),
    function(d) feols(y ~ x + v | id + year + firm, d, ~state, weights = ~w),
    function(d) feols(y ~ x + v | id + year, d, ~firm, offset = ~z1),
    function(d) feols(y ~ x + v | id, d, ~ state + firm),
    function(d) feols(y ~ x + v | firm + state^year, d, ~state),
    function(d) feols(y ~ x + v | state[year] + year, d, ~state),
    function(d) feols(y ~ x + v | state[z1, z2] + firm, d, "iid"),
    function(d) feols(y ~ x + v | id + firm[[z1]], d, ~id),
    function(d) feols(y ~ x + v | state + year, d, "HC3"),
    function(d) feols(y ~ x + v | id + year, d, ~state, fixef.rm = "none"),
    function(d) feols(y ~ x + v | id + year, d, ~state, ssc = ssc(K.fixef = "full", G.adj = FALSE)),
    function(d) {
      feols(y ~ x + v | id, d, ~state, ssc = ssc(K.fixef = "none", t.df = "conventional"))
    },
    function(d) feols(y ~ x | id, d, ~ state + firm, ssc = ssc(FALSE, G.df = "conventional"))
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, panel, "x", c("state", "year"))
  }
})

test_that("fepois and feglm are followed", {
  skip_without("fixest")
  feglm <- function(...) fixest::feglm(..., glm.tol = 1e-12, fixef.tol = 1e-10, glm.iter = 200L)
  fitters <- list(
    function(d) feglm(count ~ x + v | id + year, d, "poisson", ~state),
    function(d) fixest::fepois(count ~ x | id, d, "iid", weights = ~w, offset = ~ z1 / 9),
    function(d) feglm(count ~ x + v | state[year] + firm, d, quasipoisson, "iid"),
    function(d) feglm(event ~ x + v | id + year, d, binomial, "hetero"),
    function(d) feglm(event ~ x + v | state + year, d, binomial("probit"), ~state),
    function(d) feglm(amount ~ x + v | id + year, d, Gamma("log"), "iid")
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, panel, "x", c("state", "year"))
  }
})

test_that("felm is followed", {
  skip_without("lfe")
  d <- panel
  d[c("id", "year", "firm", "state")] <- lapply(d[c("id", "year", "firm", "state")], factor)
  fitters <- list(
    function(d) lfe::felm(y ~ x + v, d),
    function(d) lfe::felm(y ~ x + v | id + year, d, weights = d$w),
    function(d) lfe::felm(y ~ x + v | id + year + firm | 0 | state, d),
    function(d) lfe::felm(y ~ x + v | year + state:z1 | 0 | id, d),
    function(d) lfe::felm(y ~ x | id | 0 | state + year, d, cmethod = "reghdfe"),
    function(d) lfe::felm(y ~ x + v | id + year | (dose ~ z1 + z2) | state, d)
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, d, "x", c("state", "year"))
  }
})

test_that("felm takes `vcov` as it would itself", {
  skip_without("lfe")
  fitter <- function(d) lfe::felm(y ~ x + v | id + year, d)
  robust <- function(fit, term) unname(coef(summary(fit, robust = TRUE))[term, -3L])
  expect_panel_refits(fitter, panel, "x", "state", robust, vcov = "HC1")
  clustered <- lfe::felm(y ~ x + v | id + year | 0 | state, panel)
  expect_lines(leave_out(fitter(panel), by = ~state, vcov = ~state), leave_out(clustered))
})

test_that("plm's within and pooled models are followed", {
  skip_without("plm")
  index <- c("id", "year")
  fitters <- list(
    function(d) plm::plm(y ~ x + v, d, index = index),
    function(d) plm::plm(y ~ x + v, d, index = index, effect = "twoways"),
    function(d) plm::plm(y ~ x + v, d, index = index, effect = "time"),
    function(d) plm::plm(y ~ x + v, d, index = index, model = "pooling", weights = w),
    function(d) plm::plm(y ~ x + dose | x + z1 + z2, d, index = index)
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, panel, "x", c("state", "year"))
  }
})

test_that("estimatr is followed under each of its variances", {
  skip_without("estimatr")
  lm_robust <- estimatr::lm_robust
  iv_robust <- estimatr::iv_robust
  fitters <- list(
    function(d) lm_robust(y ~ x + v, d),
    function(d) lm_robust(y ~ x + v, d, weights = w, se_type = "HC3"),
    function(d) lm_robust(y ~ x + v, d, fixed_effects = ~ id + year, se_type = "classical"),
    function(d) lm_robust(y ~ x + v, d, fixed_effects = ~ state + year, se_type = "HC1"),
    function(d) lm_robust(y ~ x + v, d, fixed_effects = ~ state + year),
    function(d) lm_robust(y ~ x + v, d, clusters = state),
    function(d) lm_robust(y ~ x + v, d, clusters = state, weights = w),
    function(d) lm_robust(y ~ x + v, d, clusters = state, fixed_effects = ~ id + year),
    function(d) lm_robust(y ~ x + v, d, clusters = firm, fixed_effects = ~id),
    function(d) lm_robust(y ~ x + v, d, clusters = state, fixed_effects = ~id, se_type = "stata"),
    function(d) lm_robust(y ~ x + v, d, clusters = state, se_type = "CR0"),
    function(d) iv_robust(y ~ x + dose | x + z1 + z2, d),
    function(d) iv_robust(y ~ x + dose | x + z1, d, clusters = state, fixed_effects = ~year)
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, panel, "x", "state")
  }
})

test_that("two stages are followed, with one instrumented term or several", {
  skip_without("AER", "sandwich")
  two <- function(d) AER::ivreg(y ~ x + dose + other | x + z1 + z2 + v, data = d, weights = w)
  expect_panel_refits(function(d) AER::ivreg(y ~ dose | z1, data = d), panel, "dose", "state")
  expect_panel_refits(two, panel, "other", "state")
  robust <- function(fit, term) {
    unname(coef(summary(fit, vcov. = sandwich::sandwich))[term, c(1L, 2L, 4L)])
  }
  expect_panel_refits(two, panel, "dose", "state", robust, vcov = "HC0")
  skip_without("fixest", "ivreg")
  fitter <- function(d) ivreg::ivreg(y ~ x + factor(year) | dose | z1 + z2, data = d)
  expect_panel_refits(fitter, panel, "dose", "state")
  fitters <- list(
    function(d) fixest::feols(y ~ x | dose ~ z1, d, "hetero"),
    function(d) fixest::feols(y ~ 1 | id + year | dose ~ z1 + z2, d, ~state, weights = ~w),
    function(d) fixest::feols(y ~ x | id | dose + other ~ z1 + z2 + v, d, "iid")
  )
  for (fitter in fitters) {
    expect_panel_refits(fitter, panel, "fit_dose", c("state", "year"))
  }
})

test_that("`first_stage_f` is the least Wald F of the instruments, under the fit's variance", {
  skip_without("AER")
  fitter <- function(d) AER::ivreg(y ~ x + dose + other | x + z1 + z2 + v, data = d)
  stage <- function(d, term) anova(lm(d[[term]] ~ x, d), lm(d[[term]] ~ x + z1 + z2 + v, d))$F[[2L]]
  least <- function(d) min(stage(d, "dose"), stage(d, "other"))
  x <- leave_out(fitter(panel), "dose", ~state)
  expect_close(x$first_stage_f, by_hand(panel, least, "state", x$set))
  expect_close(glance(x)$first_stage_f, least(panel))
  expect_null(leave_out(lm(y ~ x, panel))$first_stage_f)
  skip_without("fixest")
  fitter <- function(d) quiet(fixest::feols(y ~ x | id + year | dose ~ z1 + z2, d, ~state))
  wald <- function(d) fixest::fitstat(fitter(d), "ivwald")[[1L]]$stat
  for (by in list("year", NULL)) {
    x <- utils::head(leave_out(fitter(panel), "x", by %||% "row"), 8L)
    expect_close(x$first_stage_f, by_hand(panel, wald, by, x[[1L]]), 1e-4)
  }
})

test_that("the verdict says when a deletion leaves the instruments weak", {
  skip_without("AER")
  d <- transform(panel, dose = 9 * z1 * (state == 4L) + noise)
  x <- leave_out(AER::ivreg(y ~ dose | z1, data = d), "dose", ~state)
  expect_match(printed(x), "instruments are weak without state 4 [(]F = ")
  expect_one_screen(x)
  fit <- AER::ivreg(y ~ dose | z1, data = d)
  expect_match(printed(smallest_reversal(fit, "dose", by = ~state)), "instruments are weak")
  expect_match(printed(leave_out(fit, "dose", ~state, route = "refit")), "was not checked")
  x <- leave_out(AER::ivreg(y ~ dose | z1 + z2 + v, data = d), "dose", ~state, vcov = ~event)
  expect_match(printed(x), "no first-stage F")
  x <- leave_out(AER::ivreg(y ~ dose | z2, data = d), "dose", ~state)
  expect_match(printed(x), "weak even with all the data")
  fits <- list(plain = lm(y ~ dose, panel), two = AER::ivreg(y ~ dose | z1, data = panel))
  x <- leave_out(fits, "dose", ~state)
  expect_identical(is.na(x$first_stage_f), x$model == "plain")
  expect_false(grepl("weak", printed(x)))
})

# Each is hard in its own way. `x` is the term of interest.
awkward_panels <- function(d) {
  changed <- function(...) utils::modifyList(d, list(...))
  side <- d$firm %% 3L + 4L * (d$state > 5L) + 1L
  list(
    # Only state 2 joins the firms of the first states to the others.
    joined = changed(firm = ifelse(d$state == 2L, d$firm, side)),
    disconnected = changed(firm = d$firm + 7L * (d$state > 5L)),
    one_treated = changed(x = +(d$state == 3L & d$year > 3L)),
    staggered = changed(x = +(d$year > d$state %% 4L + 2L)),
    # Without state 6, `v` is constant within each person.
    collinear = changed(v = sqrt(d$id) + d$v * (d$state == 6L)),
    # Without year 2, several people have only zeros.
    zeros = changed(count = ifelse(d$id <= 6L, +(d$year == 2L), d$count))
  )
}

test_that("awkward panels agree with their refits", {
  skip_without("fixest", "lfe")
  fitters <- list(
    function(d) fixest::feols(y ~ x + v | id + year + firm, d, ~state, fixef.tol = 1e-10),
    function(d) lfe::felm(y ~ x + v | id + firm, d),
    function(d) fixest::fepois(count ~ x + v | id + firm, d, "hetero", glm.tol = 1e-12)
  )
  for (d in awkward_panels(withr::with_seed(2, random_panel()))) {
    for (fitter in fitters) {
      expect_panel_refits(fitter, d, "x", c("state", "year"))
    }
  }
})

test_that("a variance in two ways that is negative is none, though fixest makes it tiny", {
  skip_without("fixest")
  fitter <- function(d) quiet(fixest::feols(y ~ x | id + year, d, ~ state + year))
  x <- leave_out(fitter(panel), by = ~state)
  errors <- by_hand(panel, function(d) fixest::se(fitter(d)), "state", x$set)
  expect_identical(sum(errors < 1e-7), 1L)
  expect_identical(x$status == "no_variance", c(errors < 1e-7))
})

test_that("a term that a deletion leaves collinear with the effects has no estimate", {
  skip_without("estimatr")
  d <- awkward_panels(panel)$collinear
  fit <- estimatr::lm_robust(y ~ x + v, d, fixed_effects = ~id, se_type = "HC1")
  x <- leave_out(fit, by = ~state)
  expect_identical(x$status == "not_identified", x$set == "6" & x$term == "v")
})

test_that("with many rows, robust variances come by series and are those of refits", {
  skip_without("fixest")
  d <- withr::with_seed(3, random_panel(700L, 8L, 60L))
  for (vcov in list("hetero", ~id, ~state, ~ state + year)) {
    fitter <- function(d) fixest::feols(y ~ x | id + year | dose ~ z1 + z2, d, vcov, weights = ~w)
    expect_panel_refits(fitter, d, "fit_dose", NULL)
    paths <- paths_of(leave_out(quiet(fitter(d)), "fit_dose", "row"))
    expect_gt(paths[["series"]], 9 * paths[["refits"]])
  }
})

test_that("CR2 can be asked of any linear panel with clusters", {
  skip_without("estimatr", "plm")
  within <- plm::plm(y ~ x + v, panel, index = c("id", "year"))
  robust <- estimatr::lm_robust(y ~ x + v, panel, clusters = id, fixed_effects = ~id)
  expect_lines(leave_out(within, by = ~state, vcov = "CR2"), leave_out(robust, by = ~state))
  expect_refusal(leave_out(lm(y ~ x, panel), vcov = "CR2"), "argument", "its own clusters")
  unclustered <- estimatr::lm_robust(y ~ x, panel)
  expect_refusal(leave_out(unclustered, vcov = "CR2"), "argument", "its own clusters")
})

test_that("no variance of a panel is silently of fewer ways than its user means", {
  skip_without("fixest", "plm")
  fit <- fixest::feols(y ~ x | firm, panel, ~ state + year)
  expect_refusal(leave_out(fit, vcov = "CR2"), "argument", "in one way")
  expect_identical(jackknife_vcov(fit), jackknife_vcov(fit, cluster = ~ state + year))
  expect_match(printed(leave_out(fit)), "robust variance (by state and year)", fixed = TRUE)
  cells <- leave_out(fit, by = ~ state^year, vcov = ~ state^year)
  expect_lines(cells, leave_out(fixest::feols(y ~ x | firm, panel, ~ state^year)))

  within <- plm::plm(y ~ x, panel, index = c("id", "year"))
  expect_refusal(leave_out(within, vcov = "HC1"), "argument", "clusters by the individual")
  x <- warned(leave_out(within, by = panel$state), "row_names", "follow the data")
  expect_lines(x, leave_out(within, by = ~state))
})

test_that("clusters that are fixest's default are the fit's own", {
  skip_without("fixest")
  wanted <- leave_out(fixest::feols(y ~ x | state + year, panel, ~state))
  withr::local_options(fixest_vcov_default = fixest::getFixest_vcov())
  fixest::setFixest_vcov(two_FE = "cluster")
  fit <- fixest::feols(y ~ x | state + year, panel)
  expect_lines(leave_out(fit), wanted)
  expect_lines(leave_out(fit, route = "refit"), wanted)
})

test_that("a term of a separated glm gets no verdict, and the others get theirs", {
  skip_without("fixest")
  d <- transform(panel, tr = +(count == 0L & event == 0L & state == 2L))
  fitters <- list(
    function(d) quiet(fixest::fepois(count ~ tr + x | state, d, ~state)),
    function(d) quiet(fixest::feglm(event ~ tr + x | state, d, binomial, ~state))
  )
  for (fitter in fitters) {
    fit <- fitter(d)
    expect_refusal(leave_out(fit, by = ~year), "separation", "no finite estimate of `tr`")
    expect_refusal(smallest_reversal(fit, "tr"), "separation")
    expect_refusal(obs_influence(fit), "unsupported", "separated")
    x <- warned(leave_out(fit, "x", ~year), "separation", "`tr`")
    expect_by_hand(x, by_hand(d, function(d) printed_line(fitter(d), "x"), "year"))
    expect_match(printed(x), "full fit is separated")
  }
})

test_that("a term of `i()` stands for its coefficients", {
  skip_without("fixest")
  fit <- fixest::feols(y ~ i(year, ref = 2) + i(year, x, 2) + i(firm, v) | state, panel, ~id)
  terms_of <- function(label) glance(leave_out(fit, label, ~state))$term
  expect_identical(terms_of("i(year, ref = 2)"), paste0("year::", c(1L, 3:6)))
  expect_identical(terms_of("i(year, x, 2)"), paste0("year::", c(1L, 3:6), ":x"))
  wald <- fixest::wald(fit, ":v$", print = FALSE)
  expect_close(glance(leave_out_test(fit, "i(firm, v)"))$statistic, wald$stat, 1e-6)
})

test_that("what the core cannot follow goes to real refits", {
  skip_without("fixest", "plm")
  fits <- quiet(list(
    fixest::feols(y ~ x | state, panel, "HC3", weights = ~w),
    fixest::feols(y ~ x | id, panel, "NW", panel.id = ~ id + year),
    fixest::feols(y ~ x | id + firm, panel, ~state, ssc = fixest::ssc(K.exact = TRUE)),
    plm::plm(y ~ x, panel, index = c("id", "year"), weights = w)
  ))
  for (fit in fits) {
    expect_identical(glance(leave_out(fit, "x", ~state, sets = 1L))$route, "refit")
    expect_refusal(leave_out(fit, "x", ~state, route = "core"), "unsupported")
  }
})

test_that("data that have changed since the fit are never taken for its own", {
  skip_without("fixest")
  for (column in c("x", "y", "z1")) {
    d <- panel
    fit <- quiet(fixest::feols(y ~ x | id + year | dose ~ z1 + z2, d))
    d[[column]][1:9] <- d[[column]][1:9] + 1
    expect_error(leave_out(fit, by = ~state), class = "fulcrum_error")
    expect_identical(glance(leave_out(fit, "x", ~state, data = panel))$route, "core")
  }
})

test_that("effects too entangled to factor are refused by row, and served by group", {
  skip_without("fixest")
  withr::local_seed(4)
  d <- data.frame(a = sample(900L, 6000L, TRUE), b = sample(800L, 6000L, TRUE), g = 1:5)
  d[c("x", "y")] <- list(rnorm(6000L), rnorm(6000L))
  fitter <- function(d) quiet(fixest::feols(y ~ x | a + b, d, ~a, fixef.tol = 1e-10))
  withr::local_options(fulcrum.max_bytes = 5e6)
  expect_refusal(obs_influence(fitter(d)), "too_large", "hat matrix.*`leave_out\\(\\)` of a few")
  x <- leave_out(fitter(d), by = ~g)
  expect_by_hand(x, by_hand(d, function(d) printed_line(fitter(d), "x"), "g"))
})
