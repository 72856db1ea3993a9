skip_on_cran()
skip_without("future", "MASS")

births <- transform(MASS::birthwt, race = factor(race))[seq(1L, 189L, by = 5L), ]

# Separate R processes, which share nothing with this one.
local_cluster <- function(workers, frame = parent.frame()) {
  cluster <- parallel::makePSOCKcluster(workers)
  withr::defer(parallel::stopCluster(cluster), frame)
  parallel::clusterCall(cluster, eval, call(".libPaths", .libPaths()))
  old <- future::plan(future::cluster, workers = cluster)
  withr::defer(future::plan(old), frame)
}

test_that("any number of workers gives the answers that one process gives", {
  # The analysis finds these in the workspace, and its fitter in an attached package.
  withr::local_package("MASS")
  assign("scaled_down", function(x) x / 1000, globalenv())
  withr::defer(rm("scaled_down", envir = globalenv()))
  analysis <- evalq(
    function(d) rlm(scaled_down(bwt) + rnorm(nrow(d), 0, 0.1) ~ smoke + lwt, d),
    globalenv()
  )
  fit <- MASS::rlm(bwt ~ smoke + lwt, births)
  answers <- function() {
    withr::local_seed(1)
    list(
      values_of(leave_out(analysis, data = births)),
      values_of(leave_out(fit)),
      jackknife_vcov(fit),
      values_of(leave_out_fitted(fit)),
      values_of(obs_influence(fit, "exact")),
      runif(1L)
    )
  }
  expected <- answers()
  for (workers in 1:2) {
    local({
      local_cluster(workers)
      expect_equal(answers(), expected, tolerance = 1e-12)
    })
  }
})

test_that("the refits really run elsewhere, and a worker that differs is caught", {
  local_cluster(2L)
  here <- Sys.getpid()
  elsewhere <- function(d) c(mean = mean(d$bwt), away = (Sys.getpid() != here) * (nrow(d) < 38L))
  expect_true(all(leave_out(elsewhere, "away", data = births)$estimate == 1))
  different <- function(d) c(mean = mean(d$bwt) + 100 * (Sys.getpid() != here))
  expect_refusal(leave_out(different, data = births), "workers", "other numbers")
})
