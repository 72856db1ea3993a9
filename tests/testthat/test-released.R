# Each folder in released/ has a script that uses one release's whole interface, and what that
# release made of it.

# The places where `now` has lost something of `then`. It may have more columns, fields and classes.
losses <- function(now, then, where) {
  if (!all(oldClass(then) %in% oldClass(now))) {
    return(paste("the class of", where))
  }
  if (!is.list(then)) {
    same <- is.environment(then) || isTRUE(all.equal(then, now, 1e-5, check.environment = FALSE))
    return(where[!same])
  }
  # A description is made again from its fit whenever it is used, so its other fields may change.
  is_description <- inherits(then, "fulcrum_equations")
  parts <- if (is_description) c("coefficients", "rows") else names(then) %||% seq_along(then)
  unlist(lapply(parts, function(part) losses(now[[part]], then[[part]], paste0(where, "$", part))))
}

# What a release got wrong. test-cox.R and test-reports.R hold the right values.
corrected <- "coxph.*delta_deviance$|report.top.reason$"

expect_kept <- function(now, then, where, except = corrected) {
  expect_identical(grep(except, losses(now, then, where), value = TRUE, invert = TRUE), character())
}

# The faces of an intrinsic array are defined up to a rotation, which the rounding in a new fit can
# change. Their sums of products do not depend on it.
with_turned_faces <- function(results) {
  faces <- results[["curvature"]]$intrinsic_array
  if (!is.null(faces)) {
    results$curvature$intrinsic_array <- tcrossprod(matrix(faces, ncol = dim(faces)[[3L]]))
  }
  results
}

for (folder in list.files(test_path("released"), full.names = TRUE)) {
  script <- new.env(parent = globalenv())
  sys.source(file.path(folder, "script.R"), script)
  skip_without(script$packages)
  saved <- readRDS(file.path(folder, "saved.rds"))
  version <- paste("format version", basename(folder))

  test_that(paste("a script for", version, "gives the same answers"), {
    fits <- script$make_fits()
    results <- expect_silent(script$make_results(fits))
    expect_kept(with_turned_faces(results), with_turned_faces(saved$results), "results")
    expect_kept(expect_silent(script$use_all(fits, results)), saved$uses, "uses")
  })

  test_that(paste("fits saved in", version, "give the same results"), {
    expect_kept(expect_silent(script$make_results(saved$fits)), saved$results, "results")
  })

  test_that(paste("every method works on what was saved in", version), {
    uses <- expect_silent(script$use_all(saved$fits, saved$results))
    expect_kept(uses, saved$uses, "uses", except = "^$")
  })

  test_that(paste("the arguments of", version, "keep their names, places and defaults"), {
    now <- script$signatures()
    for (name in names(saved$signatures)) {
      then <- saved$signatures[[name]]
      positional <- seq_len(match("...", names(then), length(then) + 1L) - 1L)
      expect_identical(now[[name]][positional], then[positional], label = name)
      expect_identical(now[[name]][names(then)], then, label = name)
    }
  })
}
