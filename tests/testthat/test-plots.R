# The arguments of every call to a graphics primitive while `code` draws.
drawn <- function(code, primitive) {
  withr::local_pdf(NULL)
  dev.control("enable")
  force(code)
  calls <- lapply(recordPlot()[[1L]], function(entry) as.list(entry[[2L]]))
  lapply(Filter(function(call) identical(call[[1L]]$name, primitive), calls), `[`, -1L)
}

points_in <- function(code) {
  lapply(Filter(function(call) call[[2L]] != "n", drawn(code, "C_plotXY")), `[[`, 1L)
}

test_that("every panel draws, and the overview fits one page", {
  d <- obs_influence(finney_fit())
  expect_length(drawn(plot(d), "C_plot_new"), 4L)
  for (which in c(names(index_panels), "leverage", "terms", "qq", "hstar")) {
    expect_length(drawn(plot(d, which), "C_plot_new"), 1L)
  }
  expect_length(drawn(plot(d, "dfbetas"), "C_plot_new"), 3L)
  expect_length(drawn(plot(obs_influence(finney_fit(), terms = character())), "C_plot_new"), 4L)
  expect_length(drawn(plot(obs_influence(lm(dist ~ speed, cars[c(1, 9, 30), ]))), "C_plot_new"), 4L)
})

test_that("a panel shows the table's values, overlays, and labels its leaders", {
  d <- obs_influence(finney_fit())
  series <- points_in(plot(d, "c", compare = "exact"))
  expect_identical(series[[1L]]$y, d$influence^2)
  expect_identical(series[[3L]]$y, obs_influence(finney_fit(), "exact")$influence^2)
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
})

test_that("infinite and flagged units stay visible", {
  d <- set_influence(finney_fit(), sets = list(1, c(4, 18, 29), 1:37, 5), method = "exact")
  expect_identical(as.character(d$status[2:3]), c("no_finite_estimate", "not_identified"))
  marks <- points_in(plot(d, "influence"))[[2L]]
  expect_identical(marks$x, c(2, 3))
  expect_gt(marks$y[[1L]], max(d$influence[-(2:3)]))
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
