# What a report prints, and what a plot draws.

# The arguments of every call to a graphics primitive on the last page that `code` draws.
drawn <- function(code, primitive, inches = 7) {
  withr::local_pdf(NULL, width = inches, height = inches)
  grDevices::dev.control("enable")
  force(code)
  calls <- lapply(grDevices::recordPlot()[[1L]], function(entry) as.list(entry[[2L]]))
  lapply(Filter(function(call) isTRUE(call[[1L]]$name %in% primitive), calls), `[`, -1L)
}

# The coordinates in each call that draws some points, but for those of a legend.
points_in <- function(code) {
  calls <- Filter(function(call) call[[2L]] == "p", drawn(code, "C_plotXY"))
  Filter(function(points) length(points$x) > 0L, lapply(calls, `[[`, 1L))
}

# Every string that is written, in a panel or its margins.
words_in <- function(code, inches = 7) {
  calls <- drawn(code, c("C_text", "C_mtext", "C_title"), inches)
  unlist(
    lapply(calls, function(call) Filter(is.character, utils::head(call, 4L))),
    use.names = FALSE
  )
}

lines_of <- function(x, ...) utils::capture.output(print(x, ...))

expect_one_screen <- function(x, ...) {
  lines <- lines_of(x, ...)
  testthat::expect_lte(length(lines), 24L)
  testthat::expect_lte(max(nchar(lines)), 80L)
}

birth_weight_fit <- function(formula = low ~ age + lwt + smoke + ht) {
  stats::glm(formula, stats::binomial, MASS::birthwt)
}

# Two of the centres have a hospital category to themselves, or nearly.
cgd_fit <- function() {
  survival::coxph(Surv(tstart, tstop, status) ~ treat + age + hos.cat, survival::cgd)
}

# Its names differ only in the middle.
long_names_fit <- function(count) {
  withr::local_seed(7)
  names <- sprintf("region_of_birth_%s_outside_greater_santiago", seq_len(count - 1L))
  x <- matrix(stats::rnorm(200 * length(names)), 200L, dimnames = list(NULL, names))
  stats::lm(y ~ ., data.frame(y = stats::rnorm(200), x))
}
