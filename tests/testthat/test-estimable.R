# A coefficient that keeps its meaning and a finite estimate has a number, and no other has.

ships <- subset(MASS::ships, service > 0)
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

test_that("without the reference level, the intercept and every contrast with it are lost", {
  long <- tidy(set_influence(ships_fit(), by = ~type, method = "exact"))
  lost <- long[long$status == "not_identified", ]
  expect_identical(lost$term[lost$set == "A"], c("(Intercept)", paste0("type", LETTERS[2:5])))
  expect_identical(lost$term[lost$set == "C"], "typeC")
})

test_that("one step on the remaining data gives the estimable coefficients", {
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
