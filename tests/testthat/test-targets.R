# Functions of the coefficients, followed through deletion.

skip_without("MASS")

births <- glm(low ~ smoke * ht + lwt, binomial, MASS::birthwt, control = list(epsilon = 1e-13))
reri <- function(b) {
  exp(b[["smoke"]] + b[["ht"]] + b[["smoke:ht"]]) - exp(b[["smoke"]]) - exp(b[["ht"]]) + 1
}

test_that("a derived target is evaluated at the reduced estimate", {
  terms <- list(
    "lwt",
    reri = ~ exp(smoke + ht + `smoke:ht`) - exp(smoke) - exp(ht) + 1,
    same = reri
  )
  rows <- rownames(MASS::birthwt)[MASS::birthwt$ht == 1]
  table <- obs_influence(births, "exact", rows, terms)
  expect_table(table)
  expect_identical(colnames(dfbeta(table)), c("lwt", "reri", "same"))
  without <- function(row) {
    coef(update(births, data = MASS::birthwt[rownames(MASS::birthwt) != row, ]))
  }
  wanted <- reri(coef(births)) - vapply(table$row, function(row) reri(without(row)), 1)
  expect_close(table$dfbeta_reri, wanted, 1e-5)
  expect_identical(table$dfbeta_same, table$dfbeta_reri)
  expect_no_error(summary(unserialize(serialize(table, NULL))))
  pair <- influential_sets(births, 2L, 2L, by = rep(1:21, 9L), terms = list(reri = reri))
  expect_identical(is.na(pair$dfbeta_reri), pair$status != "ok")
  pair <- pair[2L, ]
  members <- list(rownames(MASS::birthwt)[rep(1:21, 9L) %in% strsplit(pair$members, ",")[[1L]]])
  expect_close(
    pair$dfbeta_reri,
    set_influence(births, NULL, members, "exact", terms)$dfbeta_reri,
    1e-5
  )
})

test_that("its standard error is the delta method's, with the fit's own variance", {
  clustered <- coxph(Surv(futime, status) ~ trt + risk, retinopathy, cluster = id)
  for (fit in list(
    clustered,
    lm(mpg ~ wt + hp, mtcars),
    glm(am ~ wt, binomial, mtcars, epsilon = 1e-14)
  )) {
    table <- obs_influence(fit, terms = list(ratio = function(b) b[[1L]] / b[[2L]]))
    b <- coef(fit)
    gradient <- c(1 / b[[2L]], -b[[1L]] / b[[2L]]^2)
    error <- sqrt(drop(gradient %*% vcov(fit)[1:2, 1:2] %*% gradient))
    expect_close(dfbetas(table), dfbeta(table) / error, 1e-6)
  }
})

test_that("a contrast survives the loss of the reference level", {
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  terms <- list("tensionH", high_to_medium = ~ exp(tensionH - tensionM))
  long <- tidy(set_influence(fit, ~tension, method = "exact", terms = terms))
  expect_identical(long$status == "ok", c(FALSE, TRUE, TRUE, FALSE, FALSE, FALSE))
  refit <- update(fit, subset = tension != "L")
  full <- exp(coef(fit)[["tensionH"]] - coef(fit)[["tensionM"]])
  expect_equal(long$change[[2L]], full - exp(coef(refit)[["tensionH"]]))
})

test_that("a target that has no value without a unit says so", {
  fit <- lm(dist ~ speed, cars)
  edge <- coef(fit)[["speed"]] - 0.1
  long <- tidy(obs_influence(fit, terms = list(root = ~ sqrt(speed - edge))))
  outside <- unname(dfbeta(fit)[, "speed"] > 0.1)
  expect_true(any(outside))
  expect_identical(is.na(long$change), outside)
  expect_identical(long$status == "out_of_range", outside)
})

test_that("targets that make no sense are refused", {
  refuse <- function(terms, kind, pattern) {
    expect_refusal(obs_influence(births, terms = terms), kind, pattern)
  }
  refuse(list(~smoke), "argument", "a new name")
  refuse(list(smoke = ~ exp(smoke)), "argument", "a new name")
  refuse(list(or = y ~ smoke), "argument", "one-sided")
  refuse(list(or = ~ exp(smok)), "unknown_name", "`smok`.*`smoke`")
  refuse(list(or = ~ exp(2)), "unknown_name", "uses no coefficient")
  refuse(list(or = ~ exp(smoke + hyper)), "unknown_name", "`hyper`")
  refuse(list(or = function(b) b[["hyper"]]), "argument", "`or` cannot be evaluated.*`smoke`")
  refuse(list(or = exp), "argument", "one finite number")
})

test_that("a function that is flat near the estimate is still lost with its coefficient", {
  fit <- lm(Y ~ B + V, MASS::oats)
  terms <- list(
    worst = ~ min(BII, BIII, BIV, BV, BVI),
    sign = ~ sign(BII),
    fussy = function(b) if (abs(b[["BII"]]) > 500) stop("too far") else b[["VVictory"]]
  )
  long <- tidy(set_influence(fit, ~B, "II", terms = terms))
  expect_identical(as.character(long$status), c("not_identified", "not_identified", "ok"))
  expect_table(tidy(set_influence(fit, ~B, terms = terms)))
  expect_refusal(obs_influence(fit, terms = ~BII), "argument", "a list")
})
