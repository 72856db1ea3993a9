# A fit of every class, and of each option that changes its test, with the line that its own package
# prints. Nothing here uses the code that is tested.

dataset <- function(name, package) {
  found <- new.env()
  utils::data(list = name, package = package, envir = found)
  # Some files hold several.
  found[[intersect(c(name, ls(found)), ls(found))[[1L]]]]
}

roads_data <- function() {
  roads <- dataset("Fatalities", "AER")
  roads$rate <- 1e4 * roads$fatal / roads$pop
  roads
}

lidocaine_trials <- function() {
  trials <- metadat::dat.hine1989
  do.call(metafor::escalc, c("RR", trials[c("ai", "n1i", "ci", "n2i")], list(data = trials)))
}

lung_centres <- function() {
  lung <- survival::lung[!is.na(survival::lung$inst), ]
  lung$w <- 1 + lung$sex / 2
  lung
}

api_data <- function(name) {
  found <- new.env()
  utils::data("api", package = "survey", envir = found)
  found[[name]]
}

seeded <- function(make) function() withr::with_seed(1, make())

# The estimate, standard error and p-value in these `columns` of a fit's printed `table`.
from_table <- function(table = function(fit) stats::coef(summary(fit)), columns = NULL) {
  function(fit, term) {
    found <- table(fit)
    as.double(unlist(found[term, columns %||% c(1L, 2L, ncol(found))]))
  }
}

# The same for a fitter that has no table of p-values.
from_wald <- function(df = function(fit) Inf, coefficients = stats::coef) {
  function(fit, term) {
    estimate <- coefficients(fit)[[term]]
    error <- sqrt(as.matrix(stats::vcov(fit))[term, term])
    c(estimate, error, 2 * stats::pt(-abs(estimate / error), df(fit)))
  }
}

# `fitter` is a function of the data. A unit is a value of the column `by`, or a row. `unit` is what
# the result must take for its default unit, and `route` how it must be served.
own_test_case <- function(fitter, term, by = NULL, line = from_table(), ...) {
  utils::modifyList(
    list(fitter = fitter, term = term, by = by, line = line, route = "refit", tolerance = 1e-6),
    list(...)
  )
}

# Cases that share their packages, their data and some other fields.
own_test_family <- function(packages, data, shared = list(), ...) {
  lapply(list(...), function(case) {
    utils::modifyList(
      do.call(own_test_case, utils::modifyList(shared, case)),
      list(packages = packages, data = data)
    )
  })
}

regression_cases <- own_test_family(
  c("MASS", "mgcv", "pscl", "rms"),
  seeded(function() stats::na.omit(clustered_study(90L))),
  list(term = "a", by = "clinic", route = "core", tolerance = 1e-4),
  lm = list(fitter = function(d) lm(amount ~ a + b, d, weights = w)),
  logistic = list(fitter = function(d) glm(event ~ a + b, binomial, d, control = tight)),
  quasi = list(fitter = function(d) glm(count ~ a + b, quasipoisson, d, control = tight)),
  gamma = list(fitter = function(d) glm(amount ~ a + b, Gamma("log"), d, control = tight)),
  glm.nb = list(fitter = function(d) MASS::glm.nb(count ~ a + b, d, control = tight)),
  nls = list(
    fitter = function(d) {
      nls(amount ~ exp(k + slope * a), d, c(k = 0, slope = 1), nls.control(tol = 1e-7))
    },
    term = "slope"
  ),
  coxph = list(
    fitter = function(d) coxph(Surv(time, event) ~ a + b, d),
    line = from_table(columns = c(1L, 3L, 5L))
  ),
  "coxph, clustered" = list(
    fitter = function(d) coxph(Surv(time, event) ~ a + b, d, cluster = clinic),
    line = from_table(columns = c(1L, 4L, 6L)),
    unit = "clinic"
  ),
  "coxph, frailty" = list(
    fitter = function(d) coxph(Surv(time, event) ~ a + frailty(clinic, theta = 0.3), d),
    line = from_table(columns = c(1L, 2L, 6L)),
    unit = "clinic",
    route = "refit"
  ),
  clogit = list(
    fitter = function(d) clogit(case ~ a + strata(set), d),
    line = from_table(columns = c(1L, 3L, 5L)),
    by = "set"
  ),
  survreg = list(
    fitter = function(d) survreg(Surv(time, event) ~ a, d),
    line = from_table(function(fit) summary(fit)$table)
  ),
  ols = list(fitter = function(d) rms::ols(amount ~ a + b, d), line = from_wald(df.residual)),
  "ols, sigma" = list(
    fitter = function(d) rms::ols(amount ~ a + b, d, sigma = 1),
    line = from_wald(df.residual)
  ),
  "Glm, Gaussian" = list(
    fitter = function(d) rms::Glm(amount ~ a + b, data = d),
    line = from_wald()
  ),
  lrm = list(fitter = function(d) rms::lrm(event ~ a + b, d, eps = 1e-9), line = from_wald()),
  orm = list(
    fitter = function(d) rms::orm(amount ~ a + b, d),
    line = from_wald(),
    route = "refit"
  ),
  Rq = list(
    fitter = function(d) rms::Rq(amount ~ a + b, data = d),
    line = function(fit, term) fit$summary[term, -3L],
    route = "refit"
  ),
  Gls = list(
    fitter = function(d) rms::Gls(amount ~ a + b, d, nlme::corCompSymm(form = ~ 1 | clinic)),
    line = from_wald(function(fit) fit$dims$N - 3),
    unit = "clinic",
    route = "refit"
  ),
  gam = list(
    fitter = function(d) mgcv::gam(amount ~ a + s(b, k = 4), data = d),
    line = from_table(function(fit) summary(fit)$p.table),
    route = "refit"
  ),
  zeroinfl = list(
    fitter = function(d) pscl::zeroinfl(count ~ a | a, d),
    term = "zero_a",
    line = function(fit, term) summary(fit)$coefficients$zero["a", -3L],
    route = "refit"
  )
)

categorical_cases <- own_test_family(
  c("MASS", "nnet", "ordinal"),
  function() MASS::housing,
  list(term = "ContHigh", by = "Type", route = "core", tolerance = 1e-3),
  polr = list(
    fitter = function(d) {
      MASS::polr(Sat ~ Infl + Cont, d, Freq, Hess = TRUE, control = list(reltol = 1e-14))
    },
    line = from_wald()
  ),
  clm = list(fitter = function(d) ordinal::clm(Sat ~ Infl + Cont, data = d, weights = Freq)),
  "clm, scale" = list(
    fitter = function(d) ordinal::clm(Sat ~ Cont, ~Infl, data = d, weights = Freq),
    route = "refit"
  ),
  multinom = list(
    fitter = function(d) {
      nnet::multinom(Sat ~ Cont, d, Freq, Hess = TRUE, trace = FALSE, reltol = 1e-14)
    },
    term = "High:ContHigh",
    line = from_wald(coefficients = function(fit) {
      c("High:ContHigh" = coef(fit)["High", "ContHigh"])
    })
  )
)

nlme_line <- from_table(function(fit) summary(fit)$tTable)

clustered_cases <- own_test_family(
  c("lme4", "lmerTest", "nlme", "MASS", "geepack", "gee"),
  seeded(function() multilevel_study(14L)),
  list(term = "z", by = "centre", unit = "centre", route = "core", tolerance = 1e-3),
  lmer = list(
    fitter = function(d) lme4::lmer(y ~ x + z + (1 | centre), d, control = tight_lmer()),
    line = from_wald(df.residual, function(fit) lme4::fixef(fit))
  ),
  lmerTest = list(fitter = function(d) {
    lmerTest::lmer(y ~ x + z + (1 | centre), d, control = tight_lmer())
  }),
  glmer = list(fitter = function(d) {
    lme4::glmer(count ~ x + z + (1 | centre), d, poisson, tight_glmer())
  }),
  "glmer, Gamma" = list(
    fitter = function(d) lme4::glmer(exp(y / 4) ~ z + (1 | centre), d, Gamma("log")),
    route = "refit"
  ),
  "glmer, fixed theta" = list(fitter = function(d) {
    lme4::glmer(count ~ z + (1 | centre), d, MASS::negative.binomial(3), tight_glmer())
  }),
  lme = list(
    fitter = function(d) nlme::lme(y ~ x + z, d, ~ 1 | centre, control = tight_lme()),
    line = nlme_line
  ),
  "lme, ML" = list(
    fitter = function(d) {
      nlme::lme(y ~ x + z, d, ~ 1 | centre, method = "ML", control = tight_lme())
    },
    line = nlme_line
  ),
  "gls, correlated" = list(
    fitter = function(d) nlme::gls(y ~ x + z, d, nlme::corCompSymm(form = ~ 1 | centre)),
    line = nlme_line,
    route = "refit"
  ),
  nlme = list(
    fitter = function(d) {
      nlme::nlme(
        y ~ k + s * x + exp(g * z),
        d,
        k + s + g ~ 1,
        k ~ 1 | centre,
        start = c(-1, 0.5, 0.1),
        control = list(returnObject = TRUE)
      )
    },
    term = "g",
    line = nlme_line,
    route = "refit"
  ),
  glmmPQL = list(
    fitter = function(d) MASS::glmmPQL(event ~ x + z, ~ 1 | centre, binomial, d, verbose = FALSE),
    line = nlme_line,
    route = "refit"
  ),
  geeglm = list(fitter = function(d) {
    geepack::geeglm(
      y ~ x + z,
      gaussian,
      d,
      id = centre,
      corstr = "exchangeable",
      control = tight_gee()
    )
  }),
  "geeglm, jackknife" = list(
    fitter = function(d) geepack::geeglm(y ~ x + z, gaussian, d, id = centre, std.err = "j1s"),
    route = "refit"
  ),
  gee = list(
    fitter = function(d) quietly(gee::gee(y ~ x + z, centre, d))$value,
    line = function(fit, term) {
      line <- coef(summary(fit))[term, ]
      c(line[c(1L, 4L)], 2 * pnorm(-abs(line[[5L]])))
    },
    route = "refit"
  )
)

glmmtmb_cases <- own_test_family(
  "glmmTMB",
  seeded(function() multilevel_study(7L)),
  list(by = "centre", unit = "centre"),
  glmmTMB = list(
    fitter = function(d) glmmTMB::glmmTMB(count ~ x + (1 | centre), d, poisson, ~x),
    term = "zi~x",
    line = function(fit, term) coef(summary(fit))$zi["x", -3L]
  )
)

mmrm_cases <- own_test_family(
  "mmrm",
  function() droplevels(mmrm::fev_data[1:120, ]),
  list(term = "ARMCDTRT", by = "USUBJID", unit = "USUBJID"),
  mmrm = list(fitter = function(d) mmrm::mmrm(FEV1 ~ ARMCD + ar1(AVISIT | USUBJID), d)),
  "mmrm, Kenward-Roger" = list(fitter = function(d) {
    mmrm::mmrm(FEV1 ~ ARMCD + cs(AVISIT | USUBJID), d, method = "Kenward-Roger")
  })
)

fixest_line <- from_table(function(fit) fixest::coeftable(fit))

# The core promises standard errors to 1e-4. Real refits of a panel must be closer.
in_core <- list(route = "core", tolerance = 1e-4, refit_tolerance = 1e-6)

fixest_cases <- own_test_family(
  c("fixest", "AER"),
  roads_data,
  c(in_core, list(term = "beertax", by = "state", line = fixest_line)),
  feols = list(fitter = function(d) fixest::feols(rate ~ beertax | state, d, "iid")),
  "feols, one way" = list(
    fitter = function(d) fixest::feols(rate ~ beertax | state + year, d, ~state),
    unit = "state"
  ),
  "feols, two ways" = list(
    fitter = function(d) fixest::feols(rate ~ beertax | state + year, d, cluster = ~ state + year),
    by = "year",
    unit = "year"
  ),
  "feols, Driscoll-Kraay" = list(
    fitter = function(d) fixest::feols(rate ~ beertax | state, d, "DK", panel.id = ~ state + year),
    route = "refit",
    tolerance = 1e-6
  ),
  "feols, by summary()" = list(
    fitter = function(d) summary(fixest::feols(rate ~ beertax | state, d), cluster = ~state),
    unit = "state"
  ),
  "feols, a vector by summary()" = list(fitter = function(d) {
    summary(fixest::feols(rate ~ beertax | state, d), cluster = d$year, ssc = fixest::ssc(FALSE))
  }),
  "feols, lagged" = list(
    fitter = function(d) {
      fixest::feols(rate ~ l(beertax) | state, d, ~state, panel.id = ~ state + year)
    },
    term = "l(beertax)",
    route = "refit",
    tolerance = 1e-6,
    by = "year"
  ),
  "feols, subset" = list(fitter = function(d) {
    fixest::feols(rate ~ beertax | state, d, "hetero", subset = ~ unemp > 6)
  }),
  "feols, instrument" = list(
    fitter = function(d) fixest::feols(rate ~ unemp | year | beertax ~ baptist, d, ~state),
    term = "fit_beertax"
  ),
  "feols, one of a split" = list(fitter = function(d) {
    fixest::feols(rate ~ beertax | state, d, "hetero", split = ~breath)[[1L]]
  }),
  fepois = list(fitter = function(d) fixest::fepois(fatal ~ beertax | state, d, ~state)),
  "feglm, Gamma" = list(fitter = function(d) {
    fixest::feglm(rate ~ beertax | state, d, Gamma("log"), ~state)
  })
)

plm_case <- function(model, ...) {
  list(
    fitter = function(d) plm::plm(rate ~ beertax, d, model = model, index = c("state", "year")),
    ...
  )
}

plm_cases <- own_test_family(
  c("plm", "AER"),
  seeded(function() roads_data()[sample(336L, 300L), ]),
  list(term = "beertax", by = "state", unit = "state"),
  "plm, within" = plm_case("within", route = "core"),
  "plm, random" = plm_case("random"),
  "plm, differences" = plm_case("fd"),
  "plm, between" = plm_case("between"),
  "plm, lagged" = list(
    fitter = function(d) plm::plm(rate ~ lag(beertax), d, effect = "twoways"),
    term = "lag(beertax)",
    by = "year",
    unit = NULL
  )
)

lfe_cases <- own_test_family(
  c("lfe", "AER"),
  roads_data,
  c(in_core, list(term = "beertax", by = "state")),
  felm = list(fitter = function(d) lfe::felm(rate ~ beertax | state + year, d)),
  "felm, clustered" = list(
    fitter = function(d) lfe::felm(rate ~ beertax | state | 0 | state, d),
    unit = "state"
  )
)

estimatr_cases <- own_test_family(
  c("estimatr", "AER"),
  function() droplevels(roads_data()[1:126, ]),
  list(term = "beertax", by = "state", line = from_table(columns = c(1L, 2L, 4L)), route = "core"),
  lm_robust = list(fitter = function(d) estimatr::lm_robust(rate ~ beertax, d)),
  "lm_robust, CR2" = list(
    fitter = function(d) {
      estimatr::lm_robust(rate ~ beertax, d, clusters = state, fixed_effects = ~year)
    },
    unit = "state"
  ),
  iv_robust = list(
    fitter = function(d) {
      estimatr::iv_robust(rate ~ beertax | baptist, d, clusters = state, se_type = "stata")
    },
    unit = "state"
  ),
  "ivreg of AER" = list(
    fitter = function(d) AER::ivreg(rate ~ beertax | baptist, data = d),
    line = from_table()
  )
)

ivreg_cases <- own_test_family(
  c("ivreg", "AER"),
  roads_data,
  ivreg = list(
    fitter = function(d) ivreg::ivreg(rate ~ unemp | beertax | baptist, data = d),
    term = "beertax",
    by = "state",
    route = "core"
  )
)

metafor_line <- function(fit, term) c(fit$beta[[1L]], fit$se[[1L]], fit$pval[[1L]])

metafor_cases <- c(
  own_test_family(
    c("metafor", "metadat"),
    lidocaine_trials,
    list(term = "intrcpt", line = metafor_line),
    rma = list(fitter = function(d) metafor::rma(yi, vi, data = d)),
    "rma, Knapp-Hartung" = list(fitter = function(d) metafor::rma(yi, vi, data = d, test = "knha")),
    "rma, vectors" = list(fitter = function(d) metafor::rma(d$yi, d$vi, test = "t")),
    rma.mh = list(fitter = function(d) {
      metafor::rma.mh(ai = ai, n1i = n1i, ci = ci, n2i = n2i, data = d)
    })
  ),
  own_test_family(
    c("metafor", "metadat"),
    function() metadat::dat.konstantopoulos2011,
    list(term = "intrcpt", by = "district", line = metafor_line),
    "rma.mv, containment" = list(
      fitter = function(d) {
        metafor::rma.mv(
          yi,
          vi,
          random = ~ 1 | district / school,
          data = d,
          test = "t",
          dfs = "contain"
        )
      },
      unit = "district"
    ),
    "rma.mv, matrix" = list(fitter = function(d) {
      v <- (diag(nrow(d)) + outer(d$district, d$district, `==`)) * sqrt(outer(d$vi, d$vi)) / 2
      metafor::rma.mv(yi, v, random = ~ 1 | district, data = d)
    }),
    "rma.mv, robust" = list(
      fitter = function(d) {
        metafor::robust(metafor::rma.mv(yi, vi, random = ~ 1 | district, data = d), d$district)
      },
      unit = "cluster"
    )
  )
)

logistf_line <- function(fit, term) {
  position <- match(term, names(coef(fit)))
  c(coef(fit)[[position]], sqrt(fit$var[position, position]), fit$prob[[position]])
}

logistf_cases <- own_test_family(
  "logistf",
  function() dataset("sex2", "logistf"),
  list(term = "dia", line = logistf_line),
  logistf = list(fitter = function(d) logistf::logistf(case ~ age + oc + dia, d)),
  flac = list(fitter = function(d) do.call(logistf::flac, list(case ~ age + dia, d))),
  "logistf, Wald" = list(fitter = function(d) logistf::logistf(case ~ age + dia, d, pl = FALSE))
)

# What remains of a survey is a domain of the whole design.
survey_case <- function(fitter, design = identity, ...) {
  on_domain <- function(d) {
    whole <- design(survey::svydesign(~inst, weights = ~w, data = lung_centres()))
    domain <- do.call(subset, list(whole, rownames(lung_centres()) %in% rownames(d)))
    fitter(domain)
  }
  list(fitter = on_domain, ...)
}

survey_cases <- own_test_family(
  c("survey", "AER"),
  lung_centres,
  list(term = "age", by = "inst", unit = "inst", tolerance = 1e-4),
  svyglm = survey_case(function(design) survey::svyglm(time ~ age, design), route = "core"),
  "svyglm, calibrated" = survey_case(
    function(design) survey::svyglm(time ~ age, design),
    function(design) survey::calibrate(design, ~sex, c(400, 600))
  ),
  "svyglm, replicates" = survey_case(
    function(design) survey::svyglm(time ~ age, design),
    function(design) survey::as.svrepdesign(design),
    unit = NULL
  ),
  svycoxph = survey_case(
    function(design) survey::svycoxph(Surv(time, status) ~ age, design),
    line = from_wald()
  ),
  "svycoxph, replicates" = survey_case(
    function(design) survey::svycoxph(Surv(time, status) ~ age, design),
    function(design) survey::as.svrepdesign(design),
    line = from_wald(),
    unit = NULL
  ),
  svysurvreg = survey_case(
    function(design) survey::svysurvreg(Surv(time, status) ~ age, design),
    line = from_wald()
  ),
  svyolr = survey_case(
    function(design) survey::svyolr(cut(time, c(0, 200, 400, Inf)) ~ age, design),
    line = from_wald(df.residual)
  ),
  svynls = survey_case(
    function(design) survey::svynls(time ~ k + slope * age, design, start = list(k = 1, slope = 1)),
    term = "slope"
  ),
  # Older versions of survey look for sandwich's functions on the search path.
  svyivreg = survey_case(
    function(design) survey::svyivreg(time ~ age | I(age > 60), design),
    attached = "sandwich"
  )
)

own_test_cases <- c(
  regression_cases,
  categorical_cases,
  clustered_cases,
  glmmtmb_cases,
  mmrm_cases,
  fixest_cases,
  plm_cases,
  lfe_cases,
  estimatr_cases,
  ivreg_cases,
  metafor_cases,
  logistf_cases,
  survey_cases
)
