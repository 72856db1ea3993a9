# Checks the units most likely to be wrong, and a few others, against real refits.
expect_exact <- function(fit, reference, by = NULL, tolerance = 1e-6, also = NULL, some = 6L) {
  units <- if (is.null(by)) as.list(seq_len(reference$n)) else rows_by(by)
  d <- if (is.null(by)) {
    obs_influence(fit, "exact", tolerance = tolerance)
  } else {
    set_influence(fit, by, method = "exact", tolerance = tolerance)
  }
  ok <- which(d$status == "ok")
  ranked <- ok[order(-d$influence[ok])]
  chosen <- unique(c(ranked[round(length(ok)^seq(0, 1, length.out = some))], also))
  all <- rep(TRUE, reference$n)
  full <- real_refit(reference, all)
  changes <- brute_changes(reference, units[chosen], "exact")
  expect_changes(dfbeta(d)[chosen, , drop = FALSE], changes, full_information(reference), tolerance)
  for (total in intersect(c("deviance", "chisq"), names(reference))) {
    falls <- vapply(
      seq_along(chosen),
      function(k) {
        reference[[total]](full, all) -
          reference[[total]](full - changes[k, ], replace(all, units[[chosen[[k]]]], FALSE))
      },
      1
    )
    testthat::expect_lte(
      max(abs(d[[paste0("delta_", total)]][chosen] - falls) - 1e-5 * abs(falls)),
      1e-9
    )
  }
  d
}

# Every unit agrees with the same deletion at a tolerance too tight for any series, which the
# refits of `expect_exact()` confirm for only a few.
expect_as_tight <- function(fit, by = NULL, tolerance = 1e-6) {
  delete <- function(tolerance) {
    without_warnings(
      if (is.null(by)) {
        obs_influence(fit, "exact", tolerance = tolerance)
      } else {
        set_influence(fit, by, method = "exact", tolerance = tolerance)
      }
    )
  }
  found <- delete(tolerance)
  wanted <- delete(1e-12)
  testthat::expect_identical(found$status, wanted$status)
  ok <- wanted$status == "ok"
  covariance <- fit[["naive.var"]] %||% stats::vcov(fit)
  expect_changes(dfbeta(found)[ok, ], dfbeta(wanted)[ok, ], solve(covariance), tolerance)
  own <- wanted[["chisq"]] %||% wanted$pearson^2
  for (fall in c("delta_deviance", "delta_chisq")) {
    allowed <- 1e-5 * pmax(abs(wanted[[fall]]), own) + 1e-9
    testthat::expect_lte(max((abs(found[[fall]] - wanted[[fall]]) / allowed)[ok]), 1)
  }
  paths_of(found)
}
