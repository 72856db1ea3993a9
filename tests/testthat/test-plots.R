test_that("every panel draws, and the overview fits one page", {
  d <- obs_influence(finney_fit())
  expect_length(drawn(plot(d), "C_plot_new"), 4L)
  for (which in c(names(unit_panels), "leverage", "move", "terms", "qq", "hstar")) {
    expect_length(drawn(plot(d, which), "C_plot_new"), 1L)
  }
  expect_length(drawn(plot(d, "dfbetas"), "C_plot_new"), 3L)
  expect_length(drawn(plot(d, terms = character()), "C_plot_new"), 4L)
  bare <- list(obs_influence(finney_fit(), terms = character()))
  expect_length(drawn(plot(d, compare = bare, terms = names(coef(finney_fit()))), "C_plot_new"), 3L)
  expect_length(drawn(plot(obs_influence(finney_fit(), terms = character())), "C_plot_new"), 4L)
  expect_length(drawn(plot(obs_influence(lm(dist ~ speed, cars[c(1, 9, 30), ]))), "C_plot_new"), 4L)
})

test_that("a panel shows the table's values, overlays, and labels its leaders", {
  d <- obs_influence(finney_fit())
  series <- points_in(plot(d, "c", compare = "exact"))
  expect_identical(series[[1L]]$y, d$influence^2)
  expect_identical(series[[2L]]$y, obs_influence(finney_fit(), "exact")$influence^2)
  expect_identical(
    vapply(drawn(plot(d, "influence", label = 2), "C_text"), `[[`, "", 2L),
    c("4", "18")
  )
})

test_that("the user's titles, limits and colours are honoured", {
  draw <- function() {
    plot(obs_influence(finney_fit()), "influence", main = "Mine", ylim = c(0, 9), col = "purple")
  }
  expect_identical(drawn(draw(), "C_title")[[1L]][[1L]], "Mine")
  expect_identical(drawn(draw(), "C_plot_window")[[1L]][[2L]], c(0, 9))
  expect_identical(drawn(draw(), "C_plotXY")[[2L]][[5L]], "purple")
  # Names go down the side, and the values keep their settings.
  named <- obs_influence(lm(mpg ~ wt, mtcars))
  expect_identical(drawn(plot(named, "hat", ylim = c(0, 9)), "C_plot_window")[[1L]][[1L]], c(0, 9))
})

test_that("an infinite value is at the edge, and a missing one is given in words", {
  d <- set_influence(finney_fit(), sets = list(1, c(4, 18, 29), 1:37, 5), method = "exact")
  expect_identical(as.character(d$status[2:3]), c("no_finite_estimate", "not_identified"))
  marks <- points_in(plot(d, "influence", label = 0))
  expect_identical(lapply(marks[1:2], `[[`, "x"), list(c(1, 4), 2))
  expect_gt(marks[[2L]]$y, max(d$influence[-(2:3)]))
  expect_match(words_in(plot(d, "influence", label = 0)), "^Not drawn: 1,2,3", all = FALSE)
  expect_true("cannot be estimated" %in% words_in(plot(d, "influence")))
})

test_that("centres are named, and only the changes that exist are drawn", {
  d <- set_influence(cgd_fit(), ~center, method = "exact")
  term <- "hos.catEurope:Amsterdam"
  changes <- dfbeta(d)[, term]
  expect_identical(sum(is.na(changes)), 2L)
  points <- points_in(plot(d, "dfbeta", term = term))
  expect_identical(lapply(points, `[[`, "x"), list(unname(changes[!is.na(changes)])))
  words <- words_in(plot(d, "dfbeta", term = term))
  expect_true(all(d$set %in% words))
  expect_identical(sum(words == "cannot be estimated"), 2L)
  # Each point is on the line of its own name.
  expect_identical(words[words %in% d$set][points[[1L]]$y], d$set[!is.na(changes)])
  expect_true(all(d$set %in% words_in(plot(d), inches = 480 / 72)))
})

test_that("a result with no value draws no point, and its overview shows what is known", {
  d <- set_influence(lm(breaks ~ wool + tension, warpbreaks), ~tension)
  for (label in 0:1) {
    expect_length(points_in(plot(d, "influence", label = label)), 0L)
  }
  expect_identical(
    points_in(plot(d))[[1L]]$x,
    unname(apply(abs(dfbetas(d)), 1L, max, na.rm = TRUE))
  )
})

test_that("too many names share a line, and every unit is still drawn", {
  d <- obs_influence(lm(Murder ~ UrbanPop, USArrests))
  expect_identical(points_in(plot(d, "cook"))[[1L]]$x, d$cook)
  words <- words_in(plot(d, "cook"), inches = 4)
  expect_true(paste(50L - sum(words %in% d$row), "others") %in% words)
  expect_identical(words[words %in% d$row][1:5], d$row[order(-d$cook)][1:5])
})

test_that("terms are never dropped in silence, nor cut so that two read alike", {
  for (count in c(19L, 40L)) {
    words <- words_in(plot(obs_influence(long_names_fit(count))), inches = 480 / 72)
    terms <- grep("^region|Intercept", words, value = TRUE)
    expect_false(anyDuplicated(terms) > 0L)
    note <- sprintf("The %s most moved of %s terms.", length(terms), count)
    expect_identical(c(length(terms) < count, note %in% words), rep(count == 40L, 2L))
  }
})

test_that("shortened names differ, however alike they were", {
  skip_on_cran()
  withr::local_seed(41)
  for (trial in 1:200) {
    pieces <- c("a", "b", "ab_long_stretch_of_text", "..", "\u00e9")
    names <- unique(replicate(12L, paste(sample(pieces, sample(6L, 1L), TRUE), collapse = "")))
    most <- sample(8:30, 1L)
    short <- shorten(names, most)
    expect_identical(c(anyDuplicated(short), sum(nchar(short) > nchar(names))), c(0L, 0L))
    expect_identical(shorten(names[[1L]], most, names), short[[1L]])
  }
  regions <- sprintf("region_of_birth_%s_outside_greater_santiago", c("north", "south"))
  expect_lte(max(nchar(shorten(regions, 16L))), 16L)
})

test_that("paging is announced, and a title stands once", {
  d <- obs_influence(long_names_fit(10L))
  expect_message(words <- words_in(plot(d, "dfbeta", main = "Mine")), "10 panels on 2 pages")
  expect_identical(sum(words == "Mine"), 1L)
  expect_identical(sum(startsWith(words, "region")), 5L)
  expect_true("Page 2 of 2." %in% words)
  expect_identical(sum(words_in(plot(d, main = "Mine")) == "Mine"), 1L)
  expect_true(all(LETTERS[1:4] %in% words_in(plot(d, main = LETTERS[1:4]))))
})

test_that("the leverage panel is signed and scaled, and labels the highest leverage", {
  fit <- lm(Fertility ~ Education + Examination, swiss)
  d <- obs_influence(fit)
  expect_close(points_in(plot(d, "leverage"))[[1L]][c("x", "y")], c(hatvalues(fit), rstandard(fit)))
  expect_true(names(which.max(hatvalues(fit))) %in% words_in(plot(d, "leverage", label = 1)))
  expect_close(points_in(plot(d, "chisq"))[[1L]]$x, (residuals(fit) / sigma(fit))^2)
})

test_that("a unit is past a line in the plot exactly if the summary says so", {
  tables <- list(
    set_influence(endometrial_fit()),
    obs_influence(finney_fit()),
    set_influence(lm(weight ~ Time, ChickWeight), ~Chick)
  )
  for (d in tables) {
    d <- d[d$status == "ok", ]
    points <- points_in(plot(d, "leverage"))[[1L]]
    lines <- drawn(plot(d, "leverage"), "C_abline")
    across <- unlist(lapply(lines, `[[`, 4L))
    up <- max(2, unlist(lapply(lines, `[[`, 3L)))
    top <- summary(d, n = nrow(d))$top
    reasons <- top$reason[match(d[[1L]], top[[1L]])]
    expect_identical(abs(points$y) > up, grepl("^poor fit|^both", reasons))
    expect_identical(sum(points$x > across), summary(d)$counts[["high_leverage"]])
    expect_true(all(points$x[reasons %in% c("leverage", "both")] > across))
    expect_true(all(points$x[grepl("^some.*leverage", reasons)] < across))
  }
})

test_that("a plot of one term features the units that move it, and shows which way", {
  skip_without("MASS")
  fit <- birth_weight_fit()
  d <- obs_influence(fit, "exact")
  movers <- d$row[order(-abs(d$dfbeta_smoke))][1:3]
  for (words in list(
    words_in(plot(d, term = "smoke")),
    words_in(plot(d, terms = "smoke")),
    words_in(plot(obs_influence(fit, "exact", terms = "smoke"))),
    words_in(plot(d, c("influence", "delta_deviance"), term = "smoke"))
  )) {
    expect_identical(words[words %in% d$row], rep(movers, 2L))
  }
  without <- coef(update(fit, data = MASS::birthwt[-1L, ], formula = formula(fit)))[["smoke"]]
  rise <- (without - coef(fit)[["smoke"]]) / sqrt(vcov(fit)[["smoke", "smoke"]])
  expect_close(points_in(plot(d, term = "smoke"))[[1L]]$y[[1L]], rise, 1e-3)
})

test_that("each combination of a search is named once", {
  found <- influential_sets(lm(Fertility ~ Education, swiss), 2)
  words <- words_in(plot(found))
  expect_identical(grep(",", words, value = TRUE), gsub(",", ", ", found$members))
})

test_that("a long envelope leaves its band in sight", {
  withr::local_seed(42)
  found <- influence_envelope(lm(y ~ x, data.frame(x = rnorm(1700), y = rnorm(1700))), nsim = 39)
  expect_identical(drawn(plot(found), "C_plot_window")[[1L]][[3L]], "x")
  points <- drawn(plot(found), "C_plotXY")[[2L]]
  expect_identical(points[[1L]]$y, sort(found$observed, decreasing = TRUE))
  expect_lt(stats::median(points[[7L]]), 0.25)
  # The band, the points, and then the band's outline.
  calls <- drawn(plot(found), c("C_plotXY", "C_polygon"))
  is_band <- vapply(calls, function(call) is.numeric(call[[1L]]), NA)
  expect_identical(is_band[1:5], c(FALSE, TRUE, FALSE, FALSE, TRUE))
})

test_that("every result of units can be labelled by a column", {
  cars <- data.frame(mtcars, car = rownames(mtcars), row.names = NULL)
  fit <- lm(mpg ~ wt, cars)
  results <- list(
    obs_influence(fit),
    leave_out(fit),
    likelihood_displacement(fit),
    local_influence(fit),
    influence_envelope(fit, nsim = 19, seed = 1),
    influential_sets(fit, 1)
  )
  for (x in results) {
    expect_true("Chrysler Imperial" %in% words_in(plot(x, label = "car")))
    expect_match(printed(x, label = ~car), "Chrysler Imperial")
  }
  expect_true("Lincoln Continental" %in% words_in(plot(jacobian_leverage(fit), label = ~car)))
  expect_identical(sum(words_in(plot(results[[1L]], "qq", label = "car", n = 6)) %in% cars$car), 6L)
})

test_that("thinning keeps every extreme point", {
  withr::local_seed(40)
  d <- obs_influence(lm(y ~ 1, data.frame(y = rt(2e5, 4))))
  kept <- points_in(plot(d, "influence"))[[1L]]$x
  expect_lt(length(kept), 2e4)
  expect_true(all(order(-d$influence)[1:30] %in% kept))
})

test_that("labels of crowded points do not overlap", {
  withr::local_pdf(NULL)
  plot(0:1, 0:1)
  boxes <- label_points(rep(0.5, 6L), rep(0.5, 6L), paste("a long name", 1:6))
  apart <- function(centre, half) abs(outer(centre, centre, `-`)) >= outer(half, half, `+`)
  expect_gte(nrow(boxes), 5L)
  expect_true(all((apart(boxes[, 1L], boxes[, 3L]) |
    apart(boxes[, 2L], boxes[, 4L]))[upper.tri(diag(nrow(boxes)))]))
})
