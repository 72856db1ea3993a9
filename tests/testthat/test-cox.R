lung_rows <- transform(
  na.omit(lung[c("time", "status", "age", "sex", "ph.ecog", "inst")]),
  month = ceiling(time / 30)
)
rownames(lung_rows) <- NULL

cox_fits <- list(
  efron = coxph(Surv(month, status) ~ age + sex + ph.ecog, lung_rows),
  breslow = coxph(Surv(month, status) ~ age + sex + ph.ecog, lung_rows, ties = "breslow"),
  strata = coxph(Surv(time, status) ~ age + ph.ecog + strata(sex, inst > 10), lung_rows),
  interaction = coxph(Surv(time, status) ~ age * strata(sex), lung_rows),
  weights = coxph(
    Surv(month, status) ~ age + sex,
    lung_rows,
    weights = 0.5 + inst %% 3,
    eps = 1e-11
  ),
  offset = coxph(Surv(time, status) ~ trt + celltype + offset(-karno / 30), veteran),
  counting = coxph(Surv(start, stop, event) ~ age + transplant + strata(surgery), heart),
  recurrent = coxph(Surv(start, stop, event) ~ rx + number, bladder2, weights = size)
)

for (name in names(cox_fits)) {
  test_that(paste("Newton and exact deletion equal survival's own for the fit with", name), {
    fit <- cox_fits[[name]]
    reference <- survival_reference(fit)
    rows <- c(1L, 6L, 37L, 85L, 130L)
    for (method in c("newton", "exact")) {
      d <- obs_influence(fit, method)
      expect_brute_force(d[rows, ], reference, rows, method, if (method == "exact") 1e-6 else 1e-5)
    }
    all <- rep(TRUE, reference$n)
    without <- replace(all, 6L, FALSE)
    fall <- reference$deviance(coef(fit), all) -
      reference$deviance(real_refit(reference, without), without)
    expect_close(d$delta_deviance[[6L]], fall, 1e-6)
    weights <- if (is.null(fit$weights)) 1 else fit$weights
    expect_close(d$deviance, sqrt(weights) * residuals(fit, "deviance"), 1e-6)
  })
}

# Equation 6 on the full table of people by events, as the paper describes it.
poisson_rows <- function(fit) {
  x <- model.matrix(fit)
  y <- unclass(fit$y)
  start <- if (ncol(y) == 3L) y[, 1L] else -Inf
  stop <- y[, ncol(y) - 1L]
  event <- y[, ncol(y)] == 1
  frame <- model.frame(fit)
  stratum <- do.call(paste, c(list(character(nrow(x))), frame[grep("^strata", names(frame))]))
  weights <- if (is.null(fit$weights)) rep(1, nrow(x)) else fit$weights
  tables <- lapply(which(event), function(death) {
    tied <- event & stop == stop[[death]] & stratum == stratum[[death]]
    fraction <- (fit$method == "efron") * (match(death, which(tied)) - 1) / sum(tied)
    risk <- weights *
      exp(fit$linear.predictors) *
      (start < stop[[death]] & stop >= stop[[death]] & stratum == stratum[[death]]) *
      (1 - fraction * tied)
    chance <- risk / sum(risk)
    cbind(seq_len(nrow(x)), sqrt(mean(weights[tied]) * chance) * sweep(x, 2L, colSums(chance * x)))
  })
  do.call(rbind, tables)
}

test_that("scoring solves the score residual against the information less the person's rows", {
  skip_on_cran()
  for (fit in cox_fits) {
    table <- poisson_rows(fit)
    scores <- residuals(fit, "score", weighted = TRUE)
    d <- obs_influence(fit)
    information <- crossprod(table[, -1L])
    remaining <- lapply(seq_len(nrow(d)), function(row) {
      information - crossprod(table[table[, 1L] == row, -1L])
    })
    expect_close(dfbeta(d), t(mapply(solve, remaining, asplit(scores, 1L))))
    expect_close(d$leverage, 1 - vapply(remaining, det, 1) / det(information))
  }
})

test_that("a person's rows go together when the fit has an id or a cluster", {
  people <- rows_by(heart$id)
  fits <- list(
    coxph(Surv(start, stop, event) ~ age + transplant, heart, id = id),
    coxph(Surv(start, stop, event) ~ age + transplant + cluster(id), heart)
  )
  for (fit in fits) {
    d <- set_influence(fit, method = "exact")
    expect_identical(d$set, names(people))
    expect_brute_force(d[3:7, ], survival_reference(fit), people[3:7], "exact")
    expect_close(dfbetas(d), sweep(dfbeta(d), 2L, sqrt(diag(vcov(fit))), "/"))
  }
  expect_refusal(set_influence(cox_fits$efron), "argument", "`by`")
})

test_that("splitting follow-up or shuffling rows changes nothing for a person", {
  withr::local_seed(10)
  split_up <- survSplit(Surv(month, status) ~ ., lung_rows, cut = c(3, 8, 15), id = "person")
  split_up <- split_up[sample(nrow(split_up)), ]
  fit <- coxph(Surv(tstart, month, status) ~ age + sex + ph.ecog, split_up, id = person)
  for (method in all_methods) {
    whole <- set_influence(cox_fits$efron, seq_len(nrow(lung_rows)), method = method)
    parts <- set_influence(fit, method = method)
    expect_equal(
      values_of(parts[match(whole$set, parts$set), ])[-2L],
      values_of(whole)[-2L],
      tolerance = 1e-6
    )
  }
})

test_that("on lung, scoring is closer to exact than survival's dfbeta", {
  fit <- coxph(Surv(time, status) ~ age + sex + ph.ecog, lung)
  exact <- dfbeta(obs_influence(fit, "exact"))
  error <- function(changes) mean(abs(sweep(changes - exact, 2L, sqrt(diag(vcov(fit))), "/")))
  expect_lt(error(dfbeta(obs_influence(fit))), 0.6 * error(residuals(fit, "dfbeta")))
})

test_that("fits that are not an ordinary partial likelihood are refused by name", {
  expect_refusal(
    obs_influence(coxph(Surv(time, status) ~ pspline(age), lung)),
    "unsupported",
    "coxph.penal"
  )
  expect_refusal(
    obs_influence(coxph(Surv(time, status) ~ age + frailty(inst), lung)),
    "unsupported",
    "frailty"
  )
  expect_refusal(
    obs_influence(coxph(Surv(futime, fustat) ~ tt(age), ovarian)),
    "unsupported",
    "tt\\(\\)"
  )
  expect_refusal(
    obs_influence(coxph(Surv(time, status) ~ age, lung, ties = "exact")),
    "undefined",
    "tied"
  )
  expect_refusal(
    obs_influence(coxph(Surv(time, status) ~ 1, lung)),
    "unsupported",
    "no coefficients"
  )
  states <- coxph(Surv(futime, factor(death + pstat)) ~ age, mgus2, id = id)
  expect_refusal(obs_influence(states), "unsupported", "multi-state")
})

test_that("risks that grow hugely over time lose no digits in (start, stop] data", {
  split_up <- survSplit(Surv(month, status) ~ ., lung_rows, cut = seq(2, 30, 2), episode = "period")
  # An offset that is the same for everyone at risk cancels from the partial likelihood.
  level <- coxph(Surv(tstart, month, status) ~ age + sex, split_up)
  rising <- level
  rising$offset <- 2.5 * split_up$period
  rising$linear.predictors <- level$linear.predictors + rising$offset
  expect_equal(values_of(obs_influence(rising)), values_of(obs_influence(level)), tolerance = 1e-9)
})

test_that("late entrants keep their digits however far their risks are from the others'", {
  withr::local_seed(1)
  d <- data.frame(x = rnorm(70L), t0 = rep(c(0, 100), c(60L, 10L)), y = 1)
  d$t1 <- d$t0 + rexp(70L) / exp(d$x)
  level <- coxph(Surv(t0, t1, y) ~ x, d, eps = 1e-12, toler.chol = 1e-14)
  expected <- brute_changes(survival_reference(level), c(43L, 65L), "exact")
  expect_printed(expected[[1L]], -0.001038845, 9)
  for (shift in c(53, 60, -60, 300)) {
    d$z <- d$x + shift * (d$t0 > 0)
    fit <- suppressWarnings(coxph(Surv(t0, t1, y) ~ z, d))
    found <- without_warnings(obs_influence(fit, "exact", rows = c(43, 65)))
    expect_close(found$dfbeta_z, expected, 1e-6)
  }
})

test_that("risks that drift hugely between overlapping periods lose no digits", {
  skip_on_cran()
  withr::local_seed(45)
  for (direction in c(1, -1)) {
    d <- data.frame(entry = runif(400L, 0, 100), x = rnorm(400L), y = rbinom(400L, 1L, 0.7))
    d$exit <- ceiling(10 * (d$entry + runif(400L, 1, 3))) / 10
    fit <- suppressWarnings(coxph(Surv(entry, exit, y) ~ x + offset(direction * 0.4 * entry), d))
    # Each risk set on its own, as Efron's rule has it.
    sums <- function(beta, keep) {
      parts <- lapply(unique(d$exit[keep & d$y == 1]), function(time) {
        set <- d[keep & d$entry < time & d$exit >= time, ]
        risk <- exp(beta * set$x + direction * 0.4 * (set$entry - time))
        failing <- set$exit == time & set$y == 1
        rowSums(vapply(seq_len(sum(failing)) - 1, FUN.VALUE = c(0, 0), function(k) {
          chance <- proportions(risk * (1 - failing * k / sum(failing)))
          mean <- sum(chance * set$x)
          c(mean(set$x[failing]) - mean, sum(chance * (set$x - mean)^2))
        }))
      })
      Reduce(`+`, parts)
    }
    refit <- function(keep, beta = 0) {
      for (step in 1:6) {
        beta <- beta + Reduce(`/`, sums(beta, keep))
      }
      beta
    }
    rows <- order(d$entry)[c(5L, 200L, 395L)]
    all <- rep(TRUE, 400L)
    expected <- refit(all) - vapply(sort(rows), function(row) refit(replace(all, row, FALSE)), 1)
    expect_close(without_warnings(obs_influence(fit, "exact", rows))$dfbeta_x, expected, 1e-6)
  }
})

test_that("an event that leaves with its unit adds nothing to the fall in deviance", {
  fit <- coxph(Surv(tstart, tstop, status) ~ treat + age + strata(enum), cgd)
  expect_equal(update(fit, subset = -8L)$loglik, fit$loglik)
  for (method in all_methods) {
    expect_lt(abs(obs_influence(fit, method, rows = 8)$delta_deviance), 1e-12)
    expect_lt(abs(set_influence(fit, ~enum, 8, method)$delta_deviance), 1e-12)
  }
  # Without its last term, a one-step fall is to first order that at the same coefficients.
  fit <- cox_fits$breslow
  reference <- survival_reference(fit)
  sets <- list(1L, c(1L, 2L, 4L), 40:45)
  found <- set_influence(fit, sets = sets)
  all <- rep(TRUE, reference$n)
  falls <- vapply(sets, FUN.VALUE = 1, function(rows) {
    reference$deviance(coef(fit), all) - reference$deviance(coef(fit), replace(all, rows, FALSE))
  })
  expect_close((found$delta_deviance - found$cbar) / falls, rep(1, 3L), 0.01)
})

test_that("a reversal reports the robust standard errors of a fit that has them", {
  sets <- transform(infert, group = stratum %% 40L, w = 0.5 + stratum %% 3L)
  cases <- list(
    list(
      cgd,
      "height",
      quote(coxph(Surv(tstart, tstop, status) ~ treat + height, data, cluster = id))
    ),
    list(
      lung_rows,
      "age",
      quote(coxph(Surv(month, status) ~ age + sex, data, weights = 0.5 + inst))
    ),
    list(
      sets,
      "I(age * induced)",
      quote(clogit(
        case ~ induced + I(age * induced) + strata(stratum) + cluster(group),
        data,
        weights = w,
        method = "efron"
      ))
    )
  )
  for (case in cases) {
    data <- case[[1L]]
    term <- case[[2L]]
    fit <- eval(case[[3L]])
    found <- smallest_reversal(fit, term, max_share = 0.3, by = "row")
    expect_equal(found$full_std_error, sqrt(vcov(fit)[term, term]))
    data <- data[!rownames(data) %in% strsplit(found$members, ",")[[1L]], ]
    expect_close(found$std_error, sqrt(vcov(eval(case[[3L]]))[term, term]), 1e-6)
    expect_output(print(found), "robust\\s+SE")
  }
})
