# Seeded panels, and their refits by each fitter.

# An unbalanced and shuffled panel of people in states. `z1` and `z2` are instruments for `dose`.
# Some people have two rows, so that a deletion leaves one alone.
random_panel <- function(people = 36L, years = 6L, states = 9L) {
  d <- expand.grid(year = seq_len(years), id = seq_len(people))
  d <- d[stats::runif(nrow(d)) < 0.85 & (d$id %% 12L != 0L | d$year <= 2L), ]
  n <- nrow(d)
  d$state <- d$id %% states + 1L
  d$firm <- sample(7L, n, TRUE)
  d[c("x", "v", "z1", "z2", "noise")] <- lapply(1:5, function(k) stats::rnorm(n))
  d$w <- stats::runif(n, 0.5, 3)
  d$dose <- d$z1 + 0.6 * d$z2 + 0.5 * d$noise + stats::rnorm(n)
  d$other <- d$z2 - 0.5 * d$z1 + stats::rnorm(n)
  index <- 0.3 * d$x + stats::rnorm(people, 0, 0.4)[d$id] + 0.1 * d$year
  d$y <- index + 0.4 * d$dose + d$noise * (1 + abs(d$x) / 2)
  d$count <- stats::rpois(n, exp(index))
  d$amount <- stats::rgamma(n, 6, 6 / exp(index))
  d$event <- stats::rbinom(n, 1L, stats::plogis(index - 0.4))
  d[sample(n), ]
}

# The estimate, standard error and p-value that a fit prints, or NA if it has dropped the term.
printed_line <- function(fit, term) {
  table <- if (inherits(fit, "fixest")) fixest::coeftable(fit) else stats::coef(summary(fit))
  if (term %in% rownames(table)) unname(table[term, c(1L, 2L, 4L)]) else rep(NA_real_, 3L)
}

# The core's lines for a `term` are those of real refits, for each of the columns in `by` and for
# the rows that matter most.
expect_panel_refits <- function(fitter, data, term, by, line = printed_line, ...) {
  fit <- quiet(fitter(data))
  for (column in c(as.list(by), list(NULL))) {
    x <- quiet(leave_out(fit, term, column %||% "row", route = "core", data = data, ...))
    units <- if (is.null(column)) telling_units(x[x$status == "ok", ]) else x$set
    wanted <- by_hand(data, function(d) line(fitter(d), term), column, units)
    wanted <- rbind(quiet(line(fit, term)), wanted)
    columns <- c("estimate", "std_error", "p_value")
    found <- as.matrix(rbind(glance(x)[columns], x[match(units, x[[1L]]), columns]))
    gaps <- abs(found - wanted) / cbind(wanted[, 2L], wanted[, 2L], 1)
    label <- paste(deparse1(body(fitter)), "by", column %||% "row")
    testthat::expect_identical(c(is.na(gaps)), c(is.na(wanted)), label = label)
    testthat::expect_lte(max(gaps, na.rm = TRUE), 1e-4, label = label)
  }
}
