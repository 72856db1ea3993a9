multiplicative <- clogit_rr(
  case ~ spontaneous + induced + strata(stratum),
  infert,
  "multiplicative"
)
curve <- nonlinear_glm(time ~ exp(a + b * log(wbc)), Gamma, feigl_zelen, c(a = 8, b = -0.5))

test_that("tidy() exponentiates as broom does, but not an excess risk", {
  plain <- tidy(multiplicative, conf.int = TRUE)
  ratios <- tidy(multiplicative, conf.int = TRUE, exponentiate = TRUE)
  expect_close(ratios$estimate, exp(coef(clogit(formula(multiplicative), infert))), 1e-6)
  expect_identical(ratios[c("conf.low", "conf.high")], exp(plain[c("conf.low", "conf.high")]))
  expect_identical(ratios[3:5], plain[3:5])
  expect_refusal(tidy(endometrial_fit(), exponentiate = TRUE), "argument", "additive")
})

test_that("the arguments that glm's methods take give glm's numbers", {
  fit <- glm(time ~ log(wbc), Gamma("log"), feigl_zelen, control = tight)
  expect_close(vcov(curve, dispersion = 1), vcov(fit, dispersion = 1), 1e-6)
  expect_close(
    coef(summary(curve, dispersion = 1))[, 4L],
    coef(summary(fit, dispersion = 1))[, 4L],
    1e-5
  )
  smaller <- update(curve, . ~ exp(a) + 0 * wbc, start = c(a = 4))
  for (test in c("F", "Chisq")) {
    expect_close(
      rev(anova(smaller, curve, test = test))[2L, 1L],
      rev(anova(update(fit, . ~ 1), fit, test = test))[2L, 1L],
      1e-6
    )
  }
  aliased <- clogit_rr(case ~ induced + I(2 * induced) + strata(stratum), infert)
  expect_identical(dim(vcov(aliased, complete = FALSE)), c(1L, 1L))
  shifted <- update(curve, . ~ . * 2)
  expect_close(coef(shifted), coef(curve) - c(log(2), 0), 1e-6)
})

test_that("an argument that asks for other numbers is refused", {
  d <- obs_influence(curve)
  requests <- alist(
    tidy(d, exponentiate = TRUE),
    tidy(likelihood_displacement(curve), exponentiate = TRUE),
    tidy(curve, exponentate = TRUE),
    tidy(curve, exp = TRUE),
    glance(d, dispersion = 2),
    glance(model_curvature(curve), level = 0.5),
    augment(d, newdata = feigl_zelen),
    augment(curve, type.predict = "link"),
    dfbetas(d, dispersion = 2),
    dfbeta(d, method = "exact"),
    summary(d, dispersion = 2),
    summary(curve, type = "observed"),
    vcov(curve, robust = TRUE),
    confint(curve, method = "Wald"),
    confint(curve, levl = 0.5),
    anova(multiplicative, test = "Rao"),
    anova(multiplicative, dispersion = 2),
    logLik(curve, REML = TRUE),
    fitted(curve, type = "link"),
    residuals(multiplicative, collapse = infert$stratum),
    weights(curve, type = "working"),
    model.frame(curve, data = feigl_zelen[1:3, ]),
    predict(curve, type = "link"),
    predict(curve, se.fit = TRUE),
    predict(multiplicative, reference = "strata"),
    predict(multiplicative, data = infert),
    predict(multiplicative, data.frame(spontaneous = c("0", "2"), induced = 1)),
    update(multiplicative, . ~ ., infert[1:90, ])
  )
  for (request in requests) {
    expect_error(eval(request), class = "fulcrum_error_argument", label = deparse1(request))
  }
})

test_that("what generic code passes to every model does no harm", {
  expect_identical(expect_silent(tidy(curve, effects = "fixed", parametric = TRUE)), tidy(curve))
  expect_identical(expect_silent(nobs(curve, use.fallback = TRUE)), 17L)
  expect_identical(expect_silent(logLik(curve, REML = FALSE)), logLik(curve))
  expect_identical(expect_silent(predict(curve, type = "response", se.fit = FALSE)), fitted(curve))
  expect_identical(
    warned(glance(curve, colour = "red"), "unused_argument", "`colour`"),
    glance(curve)
  )
})

test_that("every method that computes numbers looks at its dots", {
  methods <- getNamespaceInfo("fulcrum", "S3methods")
  passing_on <- c("[", "as.data.frame", "family", "formula", "plot", "print", "rbind", "update")
  passing_on <- c(
    passing_on,
    "$",
    "$<-",
    "[<-",
    "as_equations",
    "describe_fit",
    "select",
    "transmute"
  )
  # A back end's methods have no dots.
  passing_on <- c(passing_on, methods[methods[, 2L] %in% c("core", "refit"), 1L])
  for (name in unlist(methods[!unlist(methods[, 1L]) %in% passing_on, 3L])) {
    expect_true("check_method_dots" %in% all.names(body(get(name))), label = name)
  }
})

test_that("a value that asks for what a method does anyway is accepted", {
  fit <- clogit_rr(case ~ spontaneous + strata(stratum), infert)
  given <- expect_silent(predict(fit, na.action = na.pass, interval = "none", reference = "zero"))
  expect_identical(given, predict(fit))
  expect_refusal(predict(fit, reference = "sample"), "argument", "`reference`")
})
