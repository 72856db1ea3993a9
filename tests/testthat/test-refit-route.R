test_that("real refits give what the core gives", {
  skip_on_cran()
  skip_without("tibble", "sandwich")
  withr::local_seed(1)
  study <- clustered_study()
  outside <- study$w
  fits <- list(
    lm(amount ~ splines::ns(a, 2) + scale(b), study, weights = outside, subset = -(3:7)),
    glm(study$count ~ study$a + study$arm, quasipoisson, control = tight),
    with(study, glm(event ~ poly(a, 2) + b, binomial, na.action = na.exclude, control = tight)),
    survival::coxph(
      Surv(time, event) ~ a + b,
      tibble::as_tibble(study),
      cluster = year,
      eps = 1e-11,
      toler.chol = 1e-13
    )
  )
  for (fit in fits) {
    for (by in list("row", study$clinic)) {
      core <- leave_out(fit, by = by)
      refits <- leave_out(fit, by = by, route = "refit")
      expect_identical(values_of(refits)[c(1:3, 10L)], values_of(core)[c(1:3, 10L)])
      expect_lines(refits[core$status == "ok", ], core[core$status == "ok", ])
    }
  }
  expect_match(
    printed(leave_out(fits[[1L]], route = "refit")),
    "real refits.*`scale\\(b\\)` is held"
  )
  fit <- lm(amount ~ a + b, study)
  clustered <- function(fit) sandwich::vcovCL(fit, cluster = ~clinic)
  x <- leave_out(fit, by = ~clinic, vcov = clustered)
  expect_identical(glance(x)$route, c("refit", "refit"))
  expect_lines(x, leave_out(fit, by = ~clinic, vcov = ~clinic))
  for (vcov in list("HC2", ~ clinic + year)) {
    expect_lines(
      leave_out(fit, by = ~year, vcov = vcov, route = "refit"),
      leave_out(fit, by = ~year, vcov = vcov)
    )
  }
  targets <- list(ratio = ~ a / b, sum = function(b) sum(b))
  expect_lines(leave_out(fit, targets, ~year, route = "refit"), leave_out(fit, targets, ~year))
})

test_that("other packages' fits equal a loop of refits, with the test of their own summary", {
  skip_without("MASS", "mgcv", "pscl", "nlme")
  withr::local_seed(2)
  study <- na.omit(clustered_study(120L))
  study$count[sample(nrow(study), 25L)] <- 0
  cases <- list(
    list(function(d) mgcv::gam(amount ~ a + s(b, k = 4), data = d), "a", function(s) {
      s$p.table["a", ]
    }),
    list(function(d) pscl::zeroinfl(count ~ a + b | a, d), "count_a", function(s) {
      s$coefficients$count["a", ]
    }),
    list(function(d) nlme::lme(amount ~ a, d, ~ 1 | year), "a", function(s) s$tTable["a", -3L]),
    list(function(d) survival::survreg(Surv(time, event) ~ a, d), "a", function(s) s$table["a", ]),
    list(function(d) MASS::rlm(amount ~ a, d), "a", function(s) {
      c(s$coefficients["a", ], 2 * pt(-abs(s$coefficients["a", 3L]), s$df[[2L]]))
    })
  )
  for (case in cases) {
    x <- leave_out(case[[1L]](study), case[[2L]], by = "clinic", data = study)
    line <- function(clinic) case[[3L]](summary(case[[1L]](study[study$clinic != clinic, ])))
    wanted <- t(vapply(x$set, line, numeric(4L)))
    expect_close(x[c("estimate", "std_error", "p_value")], wanted[, -3L], 1e-6)
  }
  smooth <- cases[[1L]][[1L]](study)
  expect_match(
    printed(x <- leave_out(smooth, by = ~year, data = study)),
    "rebuilt `s(b)`",
    fixed = TRUE
  )
  expect_identical(unique(x$term), "a")
  warned(leave_out(smooth, "s(b).1", by = ~year, data = study), "rebuilt_terms")
})

test_that("a refit's new reference level is not passed off as the old one", {
  skip_without("MASS", "pscl")
  core <- leave_out(ships_fit(), by = ~type)
  refits <- leave_out(ships_fit(), by = ~type, route = "refit")
  expect_identical(refits$status, core$status)
  x <- leave_out(MASS::rlm(breaks ~ wool + tension, warpbreaks), by = ~tension)
  expect_identical(
    is.na(x$estimate),
    x$term == paste0("tension", x$set) | (x$set == "L" & x$term != "woolB")
  )
  authors <- transform(pscl::bioChemists, kids = factor(pmin(kid5, 2)))
  fit <- pscl::zeroinfl(art ~ kids + ment | ment, authors)
  x <- leave_out(fit, names(coef(fit)), by = ~kids, sets = "0")
  expect_identical(x$term[!is.na(x$estimate)], c("count_ment", "zero_(Intercept)", "zero_ment"))
})

test_that("exact deletion takes the refit route, and one step does not", {
  skip_without("MASS")
  fit <- MASS::rlm(stack.loss ~ ., stackloss)
  x <- obs_influence(fit, "exact")
  changes <- t(vapply(
    1:21,
    function(row) coef(fit) - coef(MASS::rlm(stack.loss ~ ., stackloss[-row, ])),
    coef(fit)
  ))
  expect_close(dfbeta(x), changes)
  expect_close(x$influence, sqrt(mahalanobis(changes, 0 * coef(fit), vcov(fit))))
  expect_close(dfbetas(x), t(t(changes) / sqrt(diag(vcov(fit)))))
  expect_table(x)
  expect_output(print(summary(x)), "real refits")
  expect_identical(augment(x)$.influence, x$influence)
  withr::local_pdf(NULL)
  expect_silent(plot(x))
  sets <- set_influence(fit, sets = list(c(1, 3)), method = "exact")
  expect_close(dfbeta(sets), coef(fit) - coef(MASS::rlm(stack.loss ~ ., stackloss[-c(1, 3), ])))
  expect_silent(plot(sets))
  expect_refusal(obs_influence(fit), "unsupported", "\"exact\"")
})

test_that("data that have changed are refused, however little or in whatever order", {
  skip_without("MASS")
  d <- stackloss
  fit <- MASS::rlm(stack.loss ~ ., d, model = FALSE)
  wanted <- leave_out(fit)
  edits <- list(
    `[<-`(stackloss, 3L, "Air.Flow", 76),
    `[<-`(stackloss, 21L, "stack.loss", 10),
    stackloss[-1L, ],
    `rownames<-`(stackloss[21:1, ], NULL)
  )
  for (d in edits) {
    expect_refusal(leave_out(fit), "data_changed", "does not reproduce")
    expect_refusal(jackknife_vcov(fit), "data_changed")
  }
  expect_identical(leave_out(fit, data = stackloss)$p_value, wanted$p_value)
  d <- stackloss[21:1, ]
  expect_equal(leave_out(fit, rows = 21)$estimate, wanted$estimate[wanted$row == "21"])
  rm(d)
  expect_refusal(leave_out(fit), "data_missing", "`data`")
})

test_that("a call that does not take its rows from the data is refused", {
  skip_without("MASS")
  hidden <- function(formula, data) `[[<-`(MASS::rlm(formula, stackloss), "call", match.call())
  expect_refusal(
    leave_out(hidden(stack.loss ~ Air.Flow, stackloss)),
    "unsupported",
    "without some rows"
  )
})

test_that("a method that makes the call again sees the rows of the refit", {
  skip_without("MASS")
  fitter <- function(d) MASS::polr(Sat ~ Infl + Cont, d, Freq, Hess = TRUE)
  fit <- MASS::polr(Sat ~ Infl + Cont, MASS::housing, Freq)
  x <- leave_out(fit, "ContHigh", by = ~Type, route = "refit")
  error <- function(type) sqrt(vcov(fitter(subset(MASS::housing, Type != type)))[[3L, 3L]])
  expect_close(x$std_error, vapply(x$set, error, 1), 1e-4)
  expect_match(printed(x), "has no p-values", fixed = TRUE)
})

test_that("sandwich is not asked where its assumptions fail", {
  skip_without("MASS", "sandwich", "mgcv")
  fits <- list(
    frequency = MASS::polr(Sat ~ Infl, MASS::housing, Freq),
    equations = mgcv::gam(mpg ~ am + s(wt, k = 4), data = mtcars),
    already = survival::survreg(Surv(time, status) ~ age, survival::lung, robust = TRUE)
  )
  for (reason in names(fits)) {
    expect_refusal(leave_out(fits[[reason]], vcov = "HC0", route = "refit"), "argument", reason)
  }
})

test_that("refits of a model that the core knows have its statuses and its test", {
  d <- data.frame(x = 1:10, y = c(0, 0, 0, 1, 0, 1, 1, 1, 1, 1))
  x <- warned(leave_out(glm(y ~ x, binomial, d), vcov = stats::vcov), "refits")
  expect_identical(x$status == "no_finite_estimate", d$x %in% 4:5)
  expect_identical(is.na(x$estimate), d$x %in% 4:5)
  skip_without("rms")
  fit <- rms::ols(breaks ~ wool + tension, warpbreaks)
  expect_lines(
    leave_out(fit, "wool=B", ~tension, route = "refit"),
    leave_out(fit, "wool=B", ~tension)
  )
})

test_that("a penalized term loses only its own coefficients", {
  fitter <- function(d) {
    survival::coxph(Surv(time, status) ~ trt + survival::pspline(age, 2) + celltype, d)
  }
  x <- leave_out(fitter(survival::veteran), by = ~celltype, data = survival::veteran)
  expect_false(any(startsWith(x$term, "ps(")))
  refit <- function(type) coef(fitter(droplevels(subset(survival::veteran, celltype != type))))
  expect_close(x$estimate[x$term == "trt"], sapply(unique(x$set), function(s) refit(s)[["trt"]]))
})

test_that("a variance that fails costs only the standard error", {
  fit <- lm(mpg ~ wt, mtcars)
  fussy <- function(fit) if ("Valiant" %in% names(fitted(fit))) vcov(fit) else stop("no Valiant")
  x <- warned(leave_out(fit, vcov = fussy), "refits", "no Valiant")
  expect_close(x$estimate, leave_out(fit)$estimate)
  expect_identical(x$status == "no_variance", x$row == "Valiant")
})

test_that("a mixed model predicts a new group from its fixed effects", {
  skip_without("nlme")
  rails <- data.frame(travel = nlme::Rail$travel, rail = as.character(nlme::Rail$Rail))
  x <- leave_out_fitted(nlme::lme(travel ~ 1, rails, ~ 1 | rail), ~rail)
  others <- function(rail) mean(rails$travel[rails$rail != rail])
  expect_close(x$held_out, vapply(rails$rail, others, 1))
})

test_that("one failed refit marks one unit, and nothing of the user's is touched or printed", {
  skip_without("MASS")
  fussy <- function(formula, data) {
    cat("fitting\n")
    runif(1L)
    if (!"4" %in% rownames(data)) {
      stop("needs row 4")
    }
    if (!"5" %in% rownames(data)) {
      warning("misses row 5")
    }
    steps <- if ("6" %in% rownames(data)) 200L else 1L
    `[[<-`(MASS::rlm(formula, data, maxit = steps), "call", match.call())
  }
  withr::local_seed(1)
  plants <- stackloss
  capture.output(fit <- fussy(stack.loss ~ Air.Flow, plants))
  before <- list(.Random.seed, ls(all.names = TRUE))
  expect_output(x <- warned(leave_out(fit), "refits", "without 4.*needs row 4.*without 5"), NA)
  expect_identical(x$status == "not_converged", x$row %in% c("4", "6"))
  expect_identical(is.na(x$estimate), x$row == "4")
  expect_match(printed(x), "refit failed without row 4", fixed = TRUE)
  expect_identical(.Random.seed, before[[1L]])
  expect_setequal(ls(all.names = TRUE), c(before[[2L]], "before", "x"))
  expect_identical(plants, stackloss)
})

test_that("the refit route shows progress, and stops at once when it is interrupted", {
  skip_without("MASS")
  calls <- 0L
  slow <- function(formula, data) {
    calls <<- calls + 1L
    if (calls == 5L) {
      signalCondition(structure(class = c("interrupt", "condition"), list()))
    }
    `[[<-`(MASS::rlm(formula, data), "call", match.call())
  }
  fit <- slow(stack.loss ~ Air.Flow, stackloss)
  sinks <- sink.number()
  bar <- capture.output(
    ended <- tryCatch(leave_out(fit, progress = TRUE), interrupt = class),
    type = "message"
  )
  expect_identical(list(ended[[1L]], calls, sink.number()), list("interrupt", 5L, sinks))
  expect_match(paste(bar, collapse = ""), "10%")
})

test_that("a subclass with a variance of its own, or a coefficient on its bound, is refitted", {
  skip_without("sandwich")
  robust_lm <- function(formula, data) {
    structure(`[[<-`(lm(formula, data), "call", match.call()), class = c("doubled", "lm"))
  }
  registerS3method("vcov", "doubled", function(object, ...) 2 * NextMethod(), asNamespace("stats"))
  x <- leave_out(robust_lm(mpg ~ wt, mtcars))
  expect_close(x$std_error, sqrt(2) * leave_out(lm(mpg ~ wt, mtcars))$std_error)

  fitter <- function(d) {
    nls(
      rate ~ Vm * conc / (K + conc),
      d,
      c(Vm = 200, K = 0.05),
      algorithm = "port",
      upper = c(300, 0.064)
    )
  }
  x <- warned(leave_out(fitter(treated)), "boundary")
  expect_lines(x, refit_lines(fitter, treated, rownames(treated), c("Vm", "K")))
})

test_that("a Cox fit with exact ties is refitted", {
  fitter <- function(d) survival::coxph(Surv(time, status) ~ x, d, ties = "exact")
  x <- leave_out(fitter(survival::aml), data = survival::aml)
  expect_close(x$estimate, vapply(1:23, function(row) coef(fitter(survival::aml[-row, ])), 1))
})

test_that("a deletion that takes a coefficient to its bound is refitted", {
  skip_without("MASS", "sandwich")
  fitter <- function(d) {
    start <- c(a = 80, b = 100, t = 120)
    nls(Weight ~ a + b * 2^(-Days / t), d, start, algorithm = "port", upper = c(Inf, Inf, 143))
  }
  x <- leave_out(fitter(MASS::wtloss), "a", data = MASS::wtloss)
  expect_lines(x, refit_lines(fitter, MASS::wtloss, 1:52, "a"))
})

test_that("weights and an offset from all the rows are held on both routes", {
  fit <- lm(mpg ~ wt, mtcars, weights = rank(hp), offset = qsec / sd(qsec))
  x <- leave_out(fit, by = ~cyl, route = "refit")
  expect_lines(x, leave_out(fit, by = ~cyl))
  expect_match(printed(x), "`offset` is held.*`weights` is held")
  stored <- do.call(lm, list(mpg ~ wt, mtcars, weights = mtcars$hp))
  expect_lines(leave_out(stored, route = "refit"), leave_out(stored))
})
