test_that("a summary says what a real refit does, in the direction that it goes", {
  skip_without("MASS")
  fit <- birth_weight_fit()
  report <- summary(obs_influence(fit))
  table <- as.data.frame(report)
  for (line in 1:5) {
    kept <- MASS::birthwt[rownames(MASS::birthwt) != table$row[[line]], ]
    refit <- glm(formula(fit), binomial, kept, epsilon = 1e-12)
    expect_close(table$without[[line]], coef(refit)[[table$term[[line]]]], 1e-6)
  }
  expect_close(
    table$move,
    (table$without - table$estimate) / sqrt(diag(vcov(fit)))[table$term],
    1e-3
  )
  expect_match(printed(report), "Without 98, ht rises from 1.79 to 2.22 (0.63 SE).", fixed = TRUE)
  expect_match(printed(report), "Without 11, ht falls from 1.79 to 1.57", fixed = TRUE)
  expect_match(printed(report), "under 0.5 is small, and over 1 large.*leave_out")
  expect_one_screen(report)
})

test_that("a summary is a table for knitr, and so is one that was saved before it had estimates", {
  skip_without("knitr")
  report <- summary(obs_influence(finney_fit()), n = 3)
  expect_identical(tidy(report), as.data.frame(report))
  expect_identical(knitr::kable(report), knitr::kable(as.data.frame(report)))
  saved <- readRDS(test_path("released", "1", "saved.rds"))$results$report
  expect_named(as.data.frame(saved), names(tidy(report)))
  expect_match(printed(saved), "Without 4, (Intercept) falls by 1.76 SE.", fixed = TRUE)
})

test_that("a term is the focus however it was asked for", {
  skip_without("MASS")
  fit <- birth_weight_fit(low ~ lwt + smoke + factor(race))
  d <- obs_influence(fit)
  movers <- d$row[order(-abs(d$dfbeta_smoke))][1:5]
  wanted <- tidy(summary(d, term = "smoke"))
  expect_identical(wanted[c("row", "term")], data.frame(row = movers, term = "smoke"))
  expect_close(wanted$influence, abs(dfbetas(d)[movers, "smoke"]))
  expect_identical(summary(obs_influence(fit, terms = "smoke"))$top$term, rep("smoke", 5L))
  expect_equal(tidy(summary(obs_influence(fit, terms = "smoke"))), wanted)
  expect_equal(tidy(summary(obs_influence(fit, terms = "lwt"), term = "smoke")), wanted)
  expect_match(lines_of(d, term = "smoke")[[4L]], paste0("^ +", movers[[1L]], " "))
  expect_match(lines_of(d, term = "smoke")[[3L]], "dfbeta_smoke")
  expect_match(tidy(summary(d, term = "factor(race)"))$term, "^factor\\(race\\)[23]$")

  ratio <- tidy(summary(d, 1, term = list(odds_ratio = ~ exp(smoke))))
  without <- leave_out(fit, "smoke", rows = ratio$row, exponentiate = TRUE)
  expect_close(
    ratio[c("estimate", "without")],
    c(exp(coef(fit)[["smoke"]]), without$estimate),
    1e-6
  )
  expect_identical(lines_of(leave_out(fit), term = "smoke"), lines_of(leave_out(fit, "smoke")))
  expect_refusal(summary(d, term = "smok"), "unknown_name", "`smok`")
  expect_refusal(print(d, term = character()), "argument", "`term`")
})

test_that("a focus by real refits is computed when the table lacks it", {
  skip_without("MASS")
  fit <- MASS::rlm(stack.loss ~ ., stackloss)
  expect_equal(
    tidy(summary(obs_influence(fit, "exact", terms = "Air.Flow"), term = "Water.Temp")),
    tidy(summary(obs_influence(fit, "exact"), term = "Water.Temp"))
  )
})

test_that("a deletion that loses the term or its finite estimate is not passed over", {
  for (method in all_methods) {
    d <- set_influence(finney_fit(), sets = list(1, 31, gone = c(4, 18, 29)), method = method)
    for (term in list(NULL, "log(rate)")) {
      report <- summary(d, 1, term = term)
      expect_match(printed(report), "Without gone, log(rate) has no finite estimate.", fixed = TRUE)
    }
  }
  centres <- set_influence(cgd_fit(), ~center)
  expect_match(
    printed(summary(centres, term = "hos.catEurope:Amsterdam")),
    "`not_identified` for 2 groups by `center`: NIH, Amst"
  )
  expect_false(grepl("not_identified", printed(summary(centres, term = "treat"))))
})

test_that("units are named by a column, and stay distinct", {
  d <- data.frame(stackloss, day = paste0("day ", 1:21), week = rep(1:3, each = 7L))
  d$Air.Flow[[2L]] <- d$day[[4L]] <- NA
  d$month <- month.name[d$week]
  x <- obs_influence(lm(stack.loss ~ Air.Flow, d[21:1, ], na.action = na.exclude))
  table <- tidy(summary(x, 20, label = ~day))
  expect_identical(table$label, ifelse(table$row == "4", "(4)", paste("day", table$row)))
  expect_match(printed(summary(x, label = "day")), "Without day 21, Air.Flow rises")
  expect_identical(tidy(summary(x, 1, label = "week"))$label, "3 (21)")
  x$mine <- letters[1:21]
  expect_identical(tidy(summary(x, 1, label = "mine"))$label, "a")
  weeks <- tidy(summary(set_influence(lm(stack.loss ~ Air.Flow, d), ~week), label = "month"))
  expect_identical(weeks$label, month.name[as.integer(weeks$set)])
  expect_refusal(summary(x, label = "hour"), "unknown_name", "`label` names no column")
  expect_refusal(print(x, label = 2), "argument", "`label`")
  expect_refusal(print(set_influence(cgd_fit(), ~center), label = "id"), "argument", "one value")
})

test_that("every leader has a reason that its own numbers bear out", {
  sets <- set_influence(endometrial_fit())
  expect_identical(
    summary(sets, 1)$top[c("set", "reason")],
    data.frame(set = "13", reason = "some misfit, some leverage")
  )
  fits <- fit_of_each_kind()
  # Equations have no residuals, and so give no reasons.
  expect_true(all(is.na(summary(obs_influence(fits$equations))$top$reason)))
  for (fit in fits[names(fits) != "equations"]) {
    d <- obs_influence(fit)
    top <- summary(d)$top
    own <- d[match(top$row, d$row), ]
    expect_false(any(top$reason %in% c("neither", NA)))
    expect_true(all(abs(own$std_resid[grepl("poor|both", top$reason)]) > 1.8))
    expect_true(all(abs(own$std_resid[grepl("misfit", top$reason)]) > 1))
    expect_true(all(own$leverage[grepl("leverage|both", top$reason)] > table_info(d)$row_leverage))
  }
})

test_that("a large centre stands out for its size, and one that disagrees for its fit", {
  withr::local_seed(43)
  d <- data.frame(centre = rep(1:12, c(600, rep(60, 11))), x = rnorm(1260))
  d$y <- d$x + rnorm(1260) * ifelse(d$centre == 2, 0.8, 1) + 0.6 * (d$centre == 2)
  x <- set_influence(lm(y ~ x, d), ~centre)
  expect_lt(x$chisq[[2L]] / table_info(x)$dispersion, qchisq(0.95, 60))
  top <- summary(x, 12)$top
  expect_identical(top$reason[match(1:2, top$set)], c("size", "poor fit"))
})

test_that("few groups fit poorly when the model is true", {
  withr::local_seed(44)
  d <- data.frame(centre = gl(2000L, 6L), x = rnorm(12000), z = rnorm(12000))
  d$y <- rnorm(12000)
  x <- set_influence(lm(y ~ x + z, d), ~centre)
  expect_gt(mean(group_misfit(x) > 2), 0.045)
  expect_lt(mean(group_misfit(x) > 2), 0.11)
})

test_that("a lone case is compared with what chance would give it", {
  fit <- clogit(case ~ spontaneous + induced + strata(stratum), infert)
  people <- set_influence(fit, by = seq_len(nrow(infert)))
  sizes <- ave(infert$case, infert$stratum, FUN = length)
  expect_close(people$expected_chisq, sizes * (infert$case - 1 / sizes)^2)
  expect_identical(sort(unique(set_influence(fit)$expected_chisq)), c(1, 2))
  counts <- summary(people)$counts
  expect_lt(counts[["poor_fit"]], sum(infert$case) / 3)
  expect_lte(counts[["high_leverage"]], nrow(infert) / 5)
})

test_that("rare events are not all said to fit poorly, and a part is judged as the whole", {
  withr::local_seed(45)
  d <- data.frame(x = rnorm(4000))
  d$y <- rbinom(4000, 1L, plogis(-4 + 0.3 * d$x))
  x <- obs_influence(glm(y ~ x, binomial, d))
  expect_true(all(x$std_resid[d$y == 1] > 2))
  expect_lte(summary(x)$counts[["poor_fit"]], sum(d$y) / 10)
  expect_match(printed(summary(x)), "too many pass 2")
  expect_identical(summary(x[d$y == 1, ])$guides, summary(x)$guides)
})

test_that("the lines can be passed in a nearly saturated fit, and in a very small one", {
  skip_without("boot")
  x <- obs_influence(glm(y ~ age + smoke + offset(log(n)), poisson, boot::breslow))
  report <- summary(x, 10)
  expect_match(report$guides, "(0.8)", fixed = TRUE)
  held <- x$row[x$leverage > 0.8 & x$pearson^2 < 1]
  expect_gt(max(abs(x$std_resid[x$row %in% held])), 2)
  expect_identical(unique(report$top$reason[report$top$row %in% held]), "leverage")

  few <- obs_influence(lm(y ~ x, data.frame(x = 1:6, y = c(1.1, 1.9, 30, 4, 5.1, 6))))
  expect_lt(max(abs(few$std_resid)), 2)
  expect_identical(summary(few)$counts[["poor_fit"]], 1L)
  blocks <- summary(set_influence(lm(breaks ~ wool + tension, warpbreaks), ~tension))
  expect_match(printed(blocks), "Of 3 groups by `tension`, .* each has a term of its own")
})

test_that("printing fits a screen, and spends its columns on slopes and on the user's own", {
  skip_on_cran()
  skip_without("dplyr", "MASS")
  d <- obs_influence(birth_weight_fit())
  expect_false(grepl("Intercept", printed(d)))
  expect_match(printed(d), "dfbeta_ht")
  sorted <- dplyr::arrange(d, leverage)
  expect_match(lines_of(sorted)[[3L]], paste0("^ +", sorted$row[[1L]], " "))
  expect_match(lines_of(dplyr::filter(d, leverage > 0.01))[[4L]], "^ +98 ")
  expect_match(printed(dplyr::mutate(d, twice = 2 * cook)), "twice")
  expect_true(all(names(d) %in% strsplit(printed(d[4L, ]), " ")[[1L]]))
  expect_length(lines_of(sorted, n = Inf), 2L + nrow(d) + 1L)
  expect_one_screen(dplyr::rename(d, id = "row"))
  expect_one_screen(dplyr::select(d, "row", "cook"))
  expect_one_screen(dplyr::transmute(d, row, twice = 2 * cook))
  wide <- long_names_fit(40L)
  results <- list(d, obs_influence(wide), leave_out(wide), collinearity(wide), weight_path(wide, 1))
  for (x in c(results, list(influential_sets(wide, 1), leave_out_fitted(wide)))) {
    expect_one_screen(x)
    expect_one_screen(dplyr::arrange(x, dplyr::desc(dplyr::row_number())))
    expect_one_screen(dplyr::mutate(x, note = strrep("long ", 30L)))
  }
})

test_that("collinearity prints its worst direction first", {
  x <- collinearity(lm(mpg ~ ., mtcars))
  lines <- lines_of(x)
  expect_match(lines[[3L]], "(Intercept).* qsec")
  expect_match(lines[[4L]], "^ +11 .* 143")
  expect_one_screen(x)
})

test_that("rounding error is not reported as an estimate", {
  expect_identical(
    number_format(c(7e-15, 8.95), 3L)(c(7e-15, 0.001, 8.95)),
    c("0", "0.001", "8.95")
  )
})

test_that("the unit that an estimate wholly rests on comes first", {
  x <- obs_influence(lm(y4 ~ x4, anscombe))
  for (term in list(NULL, "x4")) {
    table <- tidy(summary(x, term = term))
    expect_identical(c(table$row[[1L]], as.character(table$status[[1L]])), c("8", "not_identified"))
    expect_match(printed(summary(x, term = term)), "Without 8, x4 cannot be estimated.")
    expect_match(lines_of(x, term = term)[[4L]], "^ +8 ")
  }
  expect_false(any(grepl("beyond", words_in(plot(x)))))
  expect_match(words_in(plot(x, "terms")), "Not drawn: 8 (cannot be", fixed = TRUE, all = FALSE)
})

test_that("a group of categorical responses is judged on all its degrees of freedom", {
  skip_without("MASS")
  x <- set_influence(MASS::polr(y ~ x + arm, graded_study(2000L)), rep_len(1:40, 2000L))
  expect_lt(mean(group_misfit(x) > 2), 0.2)
})

test_that("a centre with a term of its own can still stand out for its leverage on another", {
  withr::local_seed(46)
  d <- data.frame(centre = gl(10L, 20L), x = rnorm(200) * rep(c(12, 1), c(20, 180)))
  d$y <- rnorm(200) + 0.3 * d$x * (d$centre != 1)
  report <- summary(set_influence(lm(y ~ x + centre, d), ~centre))
  expect_identical(report$top[1L, c("set", "reason")], data.frame(set = "1", reason = "leverage"))
  expect_match(printed(report), "largest move in the others")
})

test_that("the coefficients of a smooth are not reported unless they are asked for", {
  skip_without("mgcv")
  fit <- mgcv::gam(mpg ~ am + s(wt, k = 4), data = mtcars)
  x <- without_warnings(obs_influence(fit, "exact"))
  expect_true(all(tidy(summary(x))$term %in% c("(Intercept)", "am")))
  expect_false(grepl("dfbeta_s(", printed(x), fixed = TRUE))
  expect_true("Smooths are left out." %in% words_in(plot(x, "terms")))
})

test_that("a perfect or wholly separated fit gets no reassurance", {
  fits <- without_warnings(suppressWarnings(list(
    lm(y ~ x, data.frame(x = 1:10, y = 2 * (1:10))),
    glm(Freq ~ Sex * Survived, poisson, as.data.frame(margin.table(Titanic, c(2L, 4L)))),
    glm(Species == "setosa" ~ Petal.Length + Sepal.Width, binomial, iris)
  )))
  for (fit in fits) {
    x <- without_warnings(obs_influence(fit))
    expect_match(printed(summary(x)), "influence cannot be judged.$")
    expect_identical(nrow(tidy(summary(x))), 0L)
    expect_match(words_in(plot(x)), "cannot be judged")
  }
})

test_that("a part says that it is one, and rows made by an NA index are ignored", {
  fit <- lm(Ozone ~ Temp, airquality, na.action = na.exclude)
  x <- obs_influence(fit)
  blank <- x[x$influence > 0.3, ]
  clean <- x[which(x$influence > 0.3), ]
  expect_identical(lines_of(blank), lines_of(clean))
  expect_identical(summary(blank), summary(clean))
  expect_identical(words_in(plot(blank)), words_in(plot(clean)))
  expect_match(printed(summary(clean)), "taken from 153")
  without <- leave_out(fit)
  expect_match(printed(without[without$estimate > 2.45, ]), "Largest")
  expect_true("Without row (20 of 153)" %in% words_in(plot(utils::head(without, 20L))))
  expect_true("1 point beyond the limits." %in% words_in(plot(x, "leverage", ylim = c(-4, 4))))
})
