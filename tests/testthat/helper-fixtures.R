tight <- stats::glm.control(epsilon = 1e-14, maxit = 200L)
all_methods <- c("scoring", "newton", "exact")

finney_fit <- function(link = "logit") {
  formula <- response ~ log(rate) + log(volume)
  suppressWarnings(stats::glm(formula, stats::binomial(link), fulcrum::finney, control = tight))
}

endometrial_fit <- function(...) {
  clogit_rr(case ~ gall + duration + strata(set), fulcrum::endometrial, ...)
}

treated <- datasets::Puromycin[datasets::Puromycin$state == "treated", ]
michaelis <- function(beta) beta[[1L]] * treated$conc / (beta[[2L]] + treated$conc)

puromycin_fit <- function(
  formula = rate ~ Vm * conc / (K + conc),
  start = c(Vm = 200, K = 0.05),
  data = treated
) {
  environment(formula) <- list2env(list(data = data), parent = environment(formula))
  stats::nls(formula, data, start, control = stats::nls.control(tol = 1e-8, nDcentral = TRUE))
}

# Every family in stats with every link that it names, and some quasi families.
stock_families <- c(
  lapply(c("logit", "probit", "cauchit", "cloglog", "log", "identity"), function(link) {
    stats::binomial(link)
  }),
  lapply(c("log", "identity", "sqrt"), function(link) stats::poisson(link)),
  lapply(c("identity", "log", "inverse"), function(link) stats::gaussian(link)),
  lapply(c("inverse", "identity", "log"), function(link) stats::Gamma(link)),
  lapply(c("1/mu^2", "inverse", "identity", "log"), function(link) stats::inverse.gaussian(link)),
  list(
    stats::quasibinomial("probit"),
    stats::quasipoisson(),
    stats::quasi(stats::power(1 / 3), "mu"),
    stats::quasi("log", "mu^2"),
    stats::quasi("sqrt", "mu^3"),
    stats::quasi("logit", "mu(1-mu)")
  )
)

# A fit with weights and an offset, whose means stay well inside the family's range.
random_glm <- function(family, n = 30L) {
  proportions <- isTRUE(all.equal(family$variance(0.25), 0.1875))
  ends <- family$linkfun(if (proportions) c(0.3, 0.6) else c(6, 11))
  data <- data.frame(
    a = stats::runif(n),
    b = stats::runif(n),
    w = sample(5:9, n, TRUE),
    group = sample(n %/% 4L, n, TRUE)
  )
  data$shift <- 0.05 * diff(ends) * stats::runif(n)
  mu <- family$linkinv(ends[[1L]] + diff(ends) * (data$a + data$b) / 2 + data$shift)
  data$y <- if (proportions) {
    stats::rbinom(n, data$w, mu) / data$w
  } else if (family$family == "poisson") {
    stats::rpois(n, mu)
  } else {
    stats::rgamma(n, 15, 15 / mu)
  }
  start <- c(ends[[1L]], diff(ends) / 2, diff(ends) / 2)
  stats::glm(
    y ~ a + b + offset(shift),
    family,
    data,
    weights = data$w,
    start = start,
    control = tight
  )
}

# Sets of the given sizes in shuffled rows, with cases drawn under an additive risk.
random_sets <- function(sizes, cases = 1L) {
  set <- rep(sample(length(sizes)) * 3L, sizes)
  data <- data.frame(
    set = set,
    a = stats::rexp(length(set)),
    b = stats::runif(length(set)),
    case = 0L
  )
  for (rows in split(seq_along(set), set)) {
    risks <- 1 + data$a[rows] + data$b[rows]
    data$case[rows[sample(length(rows), min(cases, length(rows) - 1L), prob = risks)]] <- 1L
  }
  data[sample(nrow(data)), ]
}

rows_by <- function(labels) split(seq_along(labels), factor(labels, unique(labels)))

# A Poisson regression, as a user's own equations.
poisson_equations <- function(x, y) {
  mean_at <- function(b) exp(drop(x %*% b))
  new_equations(
    stats::glm.fit(x, y, family = stats::poisson(), control = tight)$coefficients,
    function(b, w) crossprod(x, w * (y - mean_at(b))),
    length(y),
    information = function(b, w) crossprod(x, w * mean_at(b) * x),
    deviance = function(b, w) -2 * sum(w * stats::dpois(y, mean_at(b), log = TRUE))
  )
}

# The kinds whose rows are correlated, and those that have no likelihood that is a sum over rows.
correlated_kinds <- c("lmer", "glmer", "lme", "gls", "geeglm")
clustered_kinds <- c(correlated_kinds, "svyglm")

# One fit of each kind.
fit_of_each_kind <- function() {
  skip_without("geepack", "lme4", "MASS", "nlme", "nnet", "rms", "survey")
  centres <- withr::with_seed(3, multilevel_study(12L))
  graded <- graded_study(40L)
  list(
    lm = stats::lm(stack.loss ~ ., datasets::stackloss),
    glm = finney_fit("probit"),
    nls = puromycin_fit(),
    nonlinear_glm = nonlinear_glm(
      time ~ a * wbc^b,
      stats::Gamma,
      fulcrum::feigl_zelen,
      c(a = 4000, b = -0.5)
    ),
    clogit_rr = endometrial_fit(),
    clogit = survival::clogit(case ~ spontaneous + induced + strata(stratum), datasets::infert),
    strata = survival::clogit(
      case ~ spontaneous + induced + strata(stratum %% 20),
      datasets::infert
    ),
    coxph = survival::coxph(Surv(futime, fustat) ~ age + rx, survival::ovarian),
    coxph_rr = coxph_rr(Surv(time, status) ~ I(100 - karno) + trt, survival::veteran[1:80, ]),
    survreg = survival::survreg(Surv(futime, fustat) ~ age + rx, survival::ovarian),
    polr = MASS::polr(y ~ x + arm, graded),
    multinom = nnet::multinom(y ~ x, graded, trace = FALSE, reltol = 1e-14),
    eliminated = nonlinear_glm(
      breaks ~ 1 + b * (wool == "B") + g * seq_along(wool) %% 2,
      stats::poisson,
      datasets::warpbreaks,
      c(b = 0, g = 0),
      eliminate = ~tension
    ),
    ols = rms::ols(stack.loss ~ Air.Flow + Water.Temp, datasets::stackloss),
    lrm = rms::lrm(event ~ x + z, centres, eps = 1e-10),
    cph = rms::cph(Surv(futime, fustat) ~ age + rx, survival::ovarian, eps = 1e-8),
    lmer = lme4::lmer(y ~ x + z + (1 | centre), centres),
    glmer = lme4::glmer(count ~ x + z + (1 | centre), centres, stats::poisson, tight_glmer()),
    lme = nlme::lme(y ~ x + z, centres, ~ 1 | centre),
    gls = nlme::gls(y ~ x + z, centres, nlme::corCompSymm(form = ~ 1 | centre)),
    geeglm = geepack::geeglm(y ~ x + z, data = centres, id = centres$centre, corstr = "ex"),
    svyglm = survey::svyglm(y ~ x + z, survey::svydesign(~centre, weights = ~w, data = centres)),
    equations = poisson_equations(cbind(intercept = 1, x = centres$x), centres$count)
  )
}
