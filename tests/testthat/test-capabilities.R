# The table in `?fulcrum`, against what really runs.

# A draft of the package is installed without its help, but then the sources are at hand.
package_help <- function() {
  source <- test_path("..", "..", "man", "fulcrum-package.Rd")
  if (file.exists(source)) tools::parse_Rd(source) else tools::Rd_db("fulcrum")[[basename(source)]]
}

documented_table <- function() {
  text <- paste(as.character(package_help()), collapse = "")
  lines <- grep("\\tab", strsplit(text, "\n")[[1L]], fixed = TRUE, value = TRUE)
  cells <- lapply(strsplit(gsub("\\\\link|\\\\cr|[{} ]", "", lines), "\\tab", fixed = TRUE), trimws)
  heading <- Find(function(line) line[[1L]] == "function", cells)
  rows <- do.call(rbind, Filter(function(line) length(line) == length(heading), cells))[-1L, ]
  structure(rows[, -1L], dimnames = list(rows[, 1L], heading[-1L]))
}

fits_by_column <- function() {
  skip_without("AER", "estimatr", "metafor", "mice", "plm")
  fits <- suppressWarnings(fit_of_each_kind())
  imputed <- mice::mice(mice::nhanes, m = 2, printFlag = FALSE, seed = 1)
  motors <- data.frame(
    mtcars,
    turn = ave(mtcars$cyl, mtcars$cyl, FUN = seq_along),
    row.names = NULL
  )
  approximate <- clogit(
    case ~ spontaneous + induced + strata(stratum %% 20),
    infert,
    method = "efron"
  )
  list(
    glm = c(
      fits[c("lm", "glm", "nls", "nonlinear_glm", "ols", "lrm")],
      list(glm(carb ~ wt, quasipoisson, mtcars), MASS::glm.nb(breaks ~ wool, warpbreaks))
    ),
    clogit = c(fits[c("clogit", "clogit_rr", "strata")], list(approximate)),
    coxph = fits[c("coxph", "coxph_rr", "cph")],
    survreg = fits["survreg"],
    polr = fits[c("polr", "multinom")],
    lmer = fits[c("lmer", "glmer", "lme", "gls", "geeglm")],
    svyglm = fits["svyglm"],
    feols = list(
      estimatr::lm_robust(mpg ~ wt + hp, motors),
      AER::ivreg(mpg ~ wt | disp, data = motors),
      plm::plm(mpg ~ wt + hp, motors, index = c("cyl", "turn"))
    ),
    other = list(
      MASS::rlm(mpg ~ wt, motors),
      metafor::rma(c(0.1, 0.4, 0.9, 0.3, 0.5), rep(0.1, 5))
    ),
    whole = list(function(d) lm(mpg ~ wt, d), with(imputed, lm(bmi ~ age)), fits[c("lm", "ols")])
  )
}

# Whether the function of this `name` answers, for the `first` row and term. Any error but a refusal
# of the fit fails the test.
answers <- function(name, fit, first, ...) {
  given <- switch(
    name,
    leave_out_test = ,
    smallest_reversal = list(first$term),
    set_influence = ,
    set_geometry = list(sets = list(first$row)),
    weight_path = ,
    neighbor_effects = list(first$row),
    influence_envelope = list(nsim = 19),
    influential_sets = list(top = 1)
  )
  if (is.function(fit) && "data" %in% names(formals(name))) {
    given$data <- mtcars
  }
  tryCatch(
    !is.null(suppressWarnings(do.call(name, c(list(fit), given, list(...))))),
    fulcrum_error_unsupported = function(error) FALSE,
    fulcrum_error_undefined = function(error) FALSE
  )
}

test_that("each function takes the models that `?fulcrum` says it takes, and no others", {
  skip_on_cran()
  withr::local_seed(30)
  documented <- documented_table()
  fits <- fits_by_column()
  found <- documented
  expect_identical(colnames(documented), names(fits))
  for (kind in names(fits)) {
    firsts <- lapply(fits[[kind]], function(fit) {
      as.data.frame(leave_out(fit, by = "row", data = if (is.function(fit)) mtcars))[1L, ]
    })
    for (name in rownames(documented)) {
      runs <- function(...) unlist(Map(answers, name, fits[[kind]], firsts, ...))
      plainly <- runs()
      is_exact <- !any(plainly) &&
        grepl("^(obs|set)_influence$", name) &&
        all(runs(method = "exact"))
      words <- c("no", "some", "yes")[[1L + any(plainly) + all(plainly)]]
      found[name, kind] <- if (is_exact) "exact" else words
    }
  }
  expect_identical(found, documented)
})

test_that("the table has every exported function that takes a fit", {
  exports <- getNamespaceExports("fulcrum")
  takes_fit <- vapply(exports, function(name) "fit" %in% names(formals(name)), NA)
  listed <- rownames(documented_table())
  expect_identical(setdiff(exports[takes_fit], listed), "as_equations")
  expect_identical(setdiff(listed, exports), character())
})
