# A coefficient that keeps its meaning and a finite estimate has a number, and no other has.

ships_fit <- function(rows = ships) {
  glm(incidents ~ type + factor(year) + factor(period) + offset(log(service)), poisson, rows)
}

expect_estimable <- function(table, wanted) {
  changes <- dfbeta(table)
  expect_identical(unname(is.na(changes)), unname(is.na(wanted)))
  expect_lt(max(abs(changes - wanted), 0, na.rm = TRUE), 1e-5)
}

# Exact deletion agrees with refits, and every method loses the same terms. Gives their statuses.
expect_statuses <- function(model, by) {
  delete <- function(method) without_warnings(set_influence(model$fit, by, method = method))
  exact <- delete("exact")
  units <- split(seq_along(by), by)[exact$set]
  expect_estimable(exact, estimable_changes(model$fitter, model.matrix(model$fit), units))
  for (long in lapply(list(exact, delete("scoring"), delete("newton")), tidy)) {
    expect_identical(long$status, tidy(exact)$status)
    expect_identical(long$status == "ok", !is.na(long$change))
  }
  as.character(long$status)
}

for (name in names(sparse_models)) {
  test_that(paste("estimable coefficients of", name, "fits equal refits, and the others are NA"), {
    seen <- character()
    for (seed in 1:3) {
      study <- withr::with_seed(seed, sparse_study(80L))
      for (terms in sparse_designs) {
        model <- suppressWarnings(sparse_models[[name]](study, terms))
        seen <- c(seen, expect_statuses(model, study$centre), expect_statuses(model, study$batch))
      }
    }
    expect_setequal(seen, c("ok", "not_identified", if (name != "normal") "no_finite_estimate"))
  })
}

test_that("leaving out a type of ship leaves the effect of the period", {
  skip_without("MASS")
  fit <- ships_fit()
  term <- "factor(period)75"
  table <- set_influence(fit, by = ~type, method = "exact", terms = term)
  expect_printed(coef(fit)[[term]] - dfbeta(table)["B", ], 0.162, 3L)
  refits <- vapply(table$set, function(out) coef(ships_fit(subset(ships, type != out)))[[term]], 1)
  expect_close(dfbeta(table), coef(fit)[[term]] - refits, 1e-6)
  expect_identical(as.character(unique(table$status)), "not_identified")
  expect_identical(as.character(unique(tidy(table)$status)), "ok")
  expect_identical(summary(table)$top$set[[1L]], "B")
  expect_output(print(table, n = 1L), "\n +B ")
})

test_that("a search ranks a group that loses a coefficient by how far it moves the others", {
  rows <- transform(cars, site = rep(1:10, 5L), own = seq_along(dist) == 3L)
  rows$dist[rows$site == 3L] <- rows$dist[rows$site == 3L] + 100
  for (search in c("exhaustive", "heuristic")) {
    found <- influential_sets(lm(dist ~ speed + own, rows), 2L, 1L, by = ~site, search = search)
    expect_match(found$members, "\\b3\\b")
    expect_identical(as.character(found$status), "not_identified")
    expect_identical(
      is.na(dfbeta(found)[1L, ]),
      c("(Intercept)" = FALSE, speed = FALSE, ownTRUE = TRUE)
    )
  }
})

test_that("without the reference level, the intercept and every contrast with it are lost", {
  skip_without("MASS")
  long <- tidy(set_influence(ships_fit(), by = ~type, method = "exact"))
  lost <- long[long$status == "not_identified", ]
  expect_identical(lost$term[lost$set == "A"], c("(Intercept)", paste0("type", LETTERS[2:5])))
  expect_identical(lost$term[lost$set == "C"], "typeC")
})

test_that("one step on the remaining data gives the estimable coefficients", {
  skip_without("MASS")
  fit <- update(ships_fit(), data = ships, control = list(epsilon = 1e-14))
  table <- set_influence(fit, by = ~type, sets = "C")
  rest <- subset(ships, type != "C")
  start <- coef(fit)[names(coef(fit)) != "typeC"]
  stepped <- suppressWarnings(update(fit, data = rest, start = start, control = list(maxit = 1L)))
  expect_close(dfbeta(table)[, names(start)], start - coef(stepped))
})

test_that("a level with no events costs only its own coefficient", {
  rows <- transform(warpbreaks, breaks = breaks * (tension != "H"), loom = seq_along(breaks) / 9)
  fit <- glm(breaks ~ wool + loom + tension, poisson, rows)
  limit <- glm(breaks ~ wool + loom + tension, poisson, rows, subset = tension != "H")
  kept <- names(coef(limit))
  for (method in all_methods) {
    table <- warned(obs_influence(fit, method), "separation", "`tensionH`.*finite limits")
    wanted <- dfbeta(obs_influence(limit, method))
    expect_close(dfbeta(table)[rownames(wanted), kept], wanted, 1e-5)
    expect_identical(max(abs(dfbeta(table)[rows$tension == "H", kept])), 0)
    long <- tidy(table)
    expect_identical(long$status == "no_finite_estimate", long$term == "tensionH")
    expect_identical(is.na(long$change), long$term == "tensionH")
  }
  found <- warned(influential_sets(fit, 2L, 1L), "separation")
  expect_identical(found$members, influential_sets(limit, 2L, 1L)$members)
  flip <- function(fit) smallest_reversal(fit, "woolB", "significance", max_share = 0.5)
  expect_identical(warned(flip(fit), "separation")$members, flip(limit)$members)
  expect_refusal(smallest_reversal(fit, "tensionH"), "separation", "`tensionH`")
})

test_that("a path to weight 0 ends with the coefficients that are left", {
  skip_without("MASS")
  fit <- ships_fit()
  path <- weight_path(fit, rownames(ships)[ships$type == "B"], c(0, 0.5), "exact")
  end <- path[path$weight == 0, ]
  refit <- coef(ships_fit(subset(ships, type != "B")))
  expect_close(end$estimate[match(names(refit), end$term)], refit, 1e-6)
  expect_identical(path$status != "ok", path$weight == 0 & path$term == "typeB")
})

test_that("one step in a Cox model sees that a level has lost its last event", {
  study <- withr::with_seed(40L, sparse_study(40L))
  fit <- suppressWarnings(sparse_models$cox(study, sparse_designs[["nested"]])$fit)
  long <- tidy(without_warnings(set_influence(fit, study$batch, "4", terms = "centrea:ward2")))
  expect_identical(sum(with(study, event[batch != 4L & centre == "a" & ward == 2L])), 0L)
  expect_identical(as.character(long$status), "no_finite_estimate")
})

test_that("a term that an unconverged clogit() left at 0 with no variance is aliased", {
  study <- withr::with_seed(31L, sparse_study(40L))
  fit <- suppressWarnings(sparse_models$matched(study, sparse_designs[["nested"]])$fit)
  long <- tidy(without_warnings(set_influence(fit, terms = "centred:ward2")))
  expect_identical(as.character(unique(long$status)), "not_identified")
})

test_that("a reversal may lose other coefficients, and is what the refit reports", {
  skip_without("MASS")
  centres <- transform(na.omit(lung[1:6]), inst = factor(inst))
  cases <- list(
    list(update(ships_fit(), data = ships), ships, "factor(period)75", "significance", "type"),
    list(
      coxph(Surv(time, status) ~ inst + age + sex, centres),
      centres,
      "age",
      "significance",
      "inst"
    ),
    list(lm(Y ~ B + V + as.numeric(N), MASS::oats), MASS::oats, "VMarvellous", "sign", "B")
  )
  sizes <- vapply(cases, FUN.VALUE = 1L, function(case) {
    groups <- case[[2L]][[case[[5L]]]]
    found <- smallest_reversal(case[[1L]], case[[3L]], case[[4L]], max_share = 0.4, by = groups)
    rest <- case[[2L]][!groups %in% strsplit(found$members, ",")[[1L]], ]
    refit <- update(case[[1L]], data = droplevels(rest))
    wanted <- c(coef(refit)[[case[[3L]]]], sqrt(diag(vcov(refit)))[[case[[3L]]]])
    expect_close(c(found$estimate, found$std_error), wanted, 1e-4)
    found$size
  })
  expect_identical(sizes, c(1L, 1L, 2L))
})

test_that("a reversal may separate the data in another coefficient", {
  rows <- data.frame(x = c(rep(0:1, 10L), 1, 1, 0, 0), rare = rep(0:1, c(20L, 4L)))
  rows$y <- c(rep(c(2, 2, 3, 2), 5L), 12, 0, 0, 0)
  rows$block <- c(rep(1:5, 4L), 6L, 7L, 8L, 9L)
  fit <- glm(y ~ x + rare, quasipoisson, rows)
  found <- smallest_reversal(fit, "x", max_share = 0.2, by = ~block)
  expect_identical(found$members, "6")
  refit <- update(fit, subset = block != 6L, epsilon = 1e-14, maxit = 100L)
  expect_close(c(found$estimate, found$std_error), summary(refit)$coefficients["x", 1:2], 1e-6)
})

test_that("reports say that the full fit is separated, and that a lost level has high leverage", {
  skip_without("MASS")
  fit <- glm(Man.trans.avail ~ Type + Weight, binomial, MASS::Cars93)
  table <- without_warnings(obs_influence(fit))
  expect_output(print(table), "full fit is separated")
  expect_output(print(summary(table)), "full fit is separated")
  report <- summary(set_influence(lm(Y ~ B + V, MASS::oats), ~B))
  expect_identical(report$counts[["high_leverage"]], 6L)
  expect_output(print(report), "Where a term is lost")
})

test_that("a first step that throws a separated row far away is not taken for convergence", {
  withr::local_seed(1)
  for (link in c("logit", "probit")) {
    for (levels in c(1L, 30L)) {
      d <- data.frame(x = c(rnorm(600L), -5, 5), centre = factor(c(rep_len(1:levels, 600L), 0, 0)))
      d$y <- c(rbinom(600L, 1L, plogis(1.3 * d$x[1:600])), 1, 0)
      x <- obs_influence(suppressWarnings(glm(y ~ x + centre, binomial(link), d)), "exact")
      expect_identical(which(x$status == "no_finite_estimate"), 601:602)
      expect_false(anyNA(x$dfbeta_x))
    }
  }
})
