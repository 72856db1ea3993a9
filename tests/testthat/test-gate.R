# A subclass of `lm` whose summary is what `edit` makes of the usual table.
invented_fitter <- function(class, edit) {
  method <- function(object, ...) edit(stats::coef(stats::summary.lm(object)), object)
  registerS3method("summary", class, method, baseenv())
  function(formula, data) {
    structure(`[[<-`(lm(formula, data), "call", match.call()), class = c(class, "lm"))
  }
}

test_that("a test that is not Wald's is taken from each refit's own table", {
  cautious <- invented_fitter("cautious", function(table, fit) {
    table[, 4L] <- sqrt(table[, 4L])
    list(coefficients = table)
  })
  fit <- cautious(mpg ~ wt + qsec, mtcars)
  x <- expect_silent(leave_out(fit, "qsec"))
  own <- function(row) summary(cautious(mpg ~ wt + qsec, mtcars[-row, ]))$coefficients["qsec", 4L]
  p_values <- vapply(1:32, own, 1)
  expect_close(x$p_value, p_values)
  expect_close(glance(x)$p_value, own(33L))
  expect_true(all(is.na(x$conf_low)))
  expect_match(printed(x), "Tests are the fitter's own", fixed = TRUE)
  found <- smallest_reversal(fit, "qsec", "significance")
  expect_identical(found$size, 1L)
  expect_gt(p_values[[match(found$members, rownames(mtcars))]], 0.05)

  expect_refusal(leave_out(fit, "qsec", null = 1), "argument", "give `df`")
  wald <- leave_out(lm(mpg ~ wt + qsec, mtcars), "qsec", df = 10, null = 1)
  expect_lines(leave_out(fit, "qsec", df = 10, null = 1), wald)

  x <- warned(leave_out(fit, "qsec", route = "core"), "other_test", "p = 0.039.*p = 0.0015")
  expect_match(printed(x), "p = 0.0015, although the fit itself has p = 0.039", fixed = TRUE)
})

test_that("a test that cannot be followed is never called the fit's own, or proved", {
  # Its p-values are added after the fit is made, so no refit has them.
  adjusted <- invented_fitter("adjusted", function(table, fit) {
    table[, 4L] <- table[, 4L] * (fit[["factor"]] %||% 1)
    list(coefficients = table)
  })
  fit <- adjusted(mpg ~ wt + qsec, mtcars)
  fit$factor <- 50
  for (route in c("auto", "refit")) {
    x <- warned(leave_out(fit, "qsec", route = route), "other_test", "p = 0.075.*p = 0.0015")
    expect_match(printed(x), "p = 0.0015, although the fit itself has p = 0.075", fixed = TRUE)
    expect_false(grepl("its own", printed(x)))
    found <- warned(smallest_reversal(fit, "qsec", "significance", route = route), "other_test")
    expect_identical(found$lower_bound, NA_integer_)
    expect_false(grepl("proved|smallest", printed(found)))
  }
  expect_silent(leave_out(fit, "qsec", vcov = "model", df = 29))
})

test_that("p-values that are only printed trip the gate", {
  registerS3method("print", "worded", function(x, ...) cat("Permutation p = 0.2\n"), baseenv())
  worded <- invented_fitter("in_words", function(table, fit) structure(list(), class = "worded"))
  warned(leave_out(worded(mpg ~ wt, mtcars)), "other_test", "no p-value that could be read")
})

test_that("each refit's rule is its own, should that change with the data", {
  switching <- invented_fitter("switching", function(table, fit) {
    table[, 4L] <- 2 * pt(-abs(table[, 3L]), if (nobs(fit) > 25L) Inf else fit$df.residual)
    list(coefficients = table)
  })
  x <- leave_out(switching(mpg ~ qsec, mtcars), by = ~cyl)
  expect_identical(c(glance(x)$df, x$df), c(Inf, 23, 19, 16))
})

test_that("a fitter that ignores the rows it is given is refused, however it hides that", {
  hiding <- function(rows, edit = identity) {
    fitter <- function(formula, data) {
      fit <- edit(lm(formula, mtcars[rows(data), ]), data)
      structure(`[[<-`(fit, "call", match.call()), class = c("hiding", "lm"))
    }
    fitter(mpg ~ wt, mtcars)
  }
  unchanged <- function(fit, data) fit
  fits <- list(
    hiding(function(data) TRUE, unchanged),
    hiding(function(data) seq_len(nrow(data)), unchanged),
    hiding(function(data) TRUE, function(fit, data) `[[<-`(fit, "model", data[c("mpg", "wt")]))
  )
  for (fit in fits) {
    expect_refusal(leave_out(fit, route = "refit"), "unsupported", "without some rows")
  }
})

test_that("`df` is a number, or one less than the clusters that remain", {
  skip_without("sandwich")
  withr::local_seed(1)
  study <- na.omit(clustered_study())
  fit <- lm(amount ~ a + b, study)
  for (route in c("core", "refit")) {
    own <- leave_out(fit, "a", ~clinic, vcov = ~ clinic + year, route = route)
    expect_equal(own$df, nrow(study) - 3 - own$size)
    p_values <- function(df) 2 * pt(-abs(own$estimate / own$std_error), df)
    for (df in c(4.5, Inf)) {
      x <- leave_out(fit, "a", ~clinic, vcov = ~ clinic + year, df = df, route = route)
      expect_equal(x[c("p_value", "df")], data.frame(p_value = p_values(df), df = df))
    }
    x <- leave_out(fit, "a", ~clinic, vcov = ~clinic, df = "clusters", route = route)
    expect_identical(c(glance(x)$df, x$df), c(8, rep(7, 9L)))
    expect_close(x$conf_high - x$estimate, qt(0.975, 7) * x$std_error)
    expect_match(printed(x), "t on 8 degrees of freedom, one less than the clusters", fixed = TRUE)
    x <- leave_out(fit, "a", ~clinic, vcov = ~ clinic + year, df = "clusters", route = route)
    years <- vapply(x$set, function(set) length(unique(study$year[study$clinic != set])), 1)
    expect_equal(x$df, unname(years) - 1)
    expect_refusal(leave_out(fit, df = "clusters", route = route), "argument", "needs clusters")
  }
  for (df in list(0, NA, "residual", 1:2)) {
    expect_refusal(leave_out(fit, df = df), "argument", "`df`")
  }
})

test_that("`null` is on the scale that is printed, and direction is judged against it", {
  shifted <- function(d) {
    glm(incidents ~ type + factor(year) + late + offset(log(service) + log(1.3) * late), poisson, d)
  }
  d <- transform(ships, late = as.double(period == 75))
  wanted <- leave_out(shifted(d), "late", ~type, exponentiate = TRUE)
  for (route in c("core", "refit")) {
    x <- leave_out(
      ships_fit(),
      "factor(period)",
      ~type,
      null = 1.3,
      exponentiate = TRUE,
      route = route
    )
    expect_close(x$p_value, wanted$p_value, 1e-4)
    expect_close(x$estimate, 1.3 * wanted$estimate, 1e-6)
    expect_identical(glance(x)$sign_changes, 1L)
    expect_match(
      printed(x),
      "against 1.3.*crosses 1.3 without type B.*of the value 1.3 are Wald's z"
    )
  }
  withr::local_pdf(NULL)
  expect_silent(plot(x))
  expect_refusal(leave_out(ships_fit(), null = 0, exponentiate = TRUE), "argument", "positive")
  expect_refusal(leave_out(ships_fit(), null = c(0, 1)), "argument", "`null`")
})

test_that("a search with `null` or `df` finds what trying every combination finds", {
  d <- mtcars[1:18, ]
  fit <- lm(mpg ~ wt, d)
  line <- function(rows) coef(summary(lm(mpg ~ wt, d[-rows, ])))["wt", 1:2]
  smallest <- function(overturns) Find(function(k) any(combn(18L, k, overturns)), 1:4)
  p_value <- function(line, null, df) 2 * pt(-abs(line[[1L]] - null) / line[[2L]], df)
  for (route in c("core", "refit")) {
    x <- smallest_reversal(fit, "wt", null = -3.6, max_share = 0.25, route = route)
    expect_identical(x$size, smallest(function(rows) line(rows)[[1L]] > -3.6))
    expect_lte(x$lower_bound, x$size)
    expect_match(printed(x), "the side of -3.6", fixed = TRUE)
    x <- smallest_reversal(
      fit,
      "wt",
      "significance",
      null = -2,
      df = 5,
      max_share = 0.25,
      route = route
    )
    expect_identical(x$size, smallest(function(rows) p_value(line(rows), -2, 5) > 0.05))
    expect_close(x$p_value, p_value(line(match(members_of(x)[[1L]], rownames(d))), -2, 5))
  }
})

test_that("the footer names the test, and says when fewer degrees of freedom would matter", {
  skip_without("AER")
  roads <- roads_data()
  roads <- droplevels(roads[roads$state %in% levels(roads$state)[1:18], ])
  fit <- lm(rate ~ beertax + state + year, roads)
  x <- leave_out(fit, "beertax", ~state, vcov = ~state)
  expect_match(printed(x), "Wald's t on 101 residual degrees of freedom (95 after", fixed = TRUE)
  fewer <- glance(leave_out(fit, "beertax", ~state, vcov = ~state, df = "clusters"))$p_value
  level <- 1 - (fewer + glance(x)$p_value) / 2
  expect_match(
    printed(leave_out(fit, "beertax", ~state, vcov = ~state, level = level)),
    "changes with `df = \"clusters\"` (17 degrees of freedom)",
    fixed = TRUE
  )
  expect_match(printed(leave_out(ships_fit(), by = ~type)), "Tests are Wald's z.", fixed = TRUE)
})

test_that("p-values are found in a summary that is a list of vectors", {
  listed <- invented_fitter("listed", function(table, fit) {
    list(estimate = table[, 1L], p.value = 2 * table[, 4L])
  })
  x <- expect_silent(leave_out(listed(mpg ~ qsec, mtcars)))
  expect_close(x$p_value, 2 * leave_out(lm(mpg ~ qsec, mtcars))$p_value)
})
