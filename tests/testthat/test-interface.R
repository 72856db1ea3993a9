every_function <- list(
  obs = function(fit) obs_influence(fit, "exact"),
  sets = function(fit) set_influence(fit, sets = list(1:2, 3)),
  displacement = likelihood_displacement,
  local = local_influence,
  collinearity = collinearity,
  path = function(fit) weight_path(fit, 2),
  groups = function(fit) influential_sets(fit, top = 3),
  reversal = function(fit) {
    smallest_reversal(fit, names(read_fit(fit)$coefficients)[[2L]], "significance")
  },
  envelope = function(fit) {
    suppressWarnings(
      influence_envelope(fit, nsim = 19),
      classes = "fulcrum_warning_simulations_failed"
    )
  },
  leverage = jacobian_leverage,
  neighbors = function(fit) neighbor_effects(fit, 1:2),
  geometry = function(fit) set_geometry(fit, sets = list(1:2, 3:9)),
  directions = function(fit) set_geometry(fit, sets = list(1:2, 3:9), directions = TRUE)
)

test_that("every function takes every model, or says why the measure is not defined", {
  skip_on_cran()
  withr::local_pdf(NULL)
  withr::local_seed(39)
  withr::local_options(warnPartialMatchDollar = TRUE)
  no_rows <- c("leverage", "neighbors", "geometry", "directions")
  refused <- list(strata = no_rows, coxph = c(no_rows, "envelope"), polr = "neighbors")
  refused$multinom <- refused$polr
  refused$coxph_rr <- refused$cph <- refused$coxph
  refused$survreg <- refused$equations <- c(refused$coxph, "displacement")
  refused$svyglm <- c("displacement", "local", "path", "envelope")
  refused[correlated_kinds] <- list(c(no_rows, refused$svyglm))
  fits <- suppressWarnings(fit_of_each_kind())
  state <- function() {
    list(options(), .Random.seed, par(c("mfrow", "mar", "mgp", "cex", "las", "xpd")))
  }
  for (kind in names(fits)) {
    fit <- fits[[kind]]
    before <- serialize(unclass(fit), NULL, version = 2L, refhook = function(environment) "")
    for (name in names(every_function)) {
      if (name %in% refused[[kind]]) {
        expect_refusal(
          every_function[[name]](fit),
          "undefined",
          if (kind == "svyglm") "no likelihood" else "row|distribution|categories|natural"
        )
        next
      }
      settings <- state()
      x <- expect_silent(every_function[[name]](fit))
      expect_identical(expect_silent(plot(x, main = "Mine", col = "red")), x)
      expect_identical(state(), settings)
      expect_table(x)
      expect_silent(plot(x[1L, ]))
      expect_identical(nrow(glance(x)), 1L)
      expect_s3_class(tidy(x), "data.frame", exact = TRUE)
    }
    if (kind == "survreg") {
      expect_refusal(model_curvature(fit), "undefined", "expected information")
    } else if (kind %in% clustered_kinds) {
      expect_refusal(model_curvature(fit), "undefined", "correlated|no likelihood")
    } else {
      expect_identical(nrow(glance(model_curvature(fit))), 1L)
    }
    expect_identical(
      serialize(unclass(fit), NULL, version = 2L, refhook = function(environment) ""),
      before
    )
  }
})

test_that("influence tables have the promised columns, and rows are known by name", {
  changes <- c("influence", "cook", "cbar", "delta_deviance", "delta_chisq", "status")
  fit <- lm(dist ~ speed, cars[50:11, ])
  expect_named(
    obs_influence(fit),
    c(
      "row",
      "fitted",
      "pearson",
      "deviance",
      "std_resid",
      "leverage",
      changes,
      "dfbeta_(Intercept)",
      "dfbeta_speed"
    )
  )
  expect_named(
    set_influence(endometrial_fit(), terms = character()),
    c("set", "size", "chisq", "expected_chisq", "leverage", "average_leverage", changes)
  )
  expect_identical(
    values_of(obs_influence(fit, rows = c(11, 49), terms = "speed")),
    values_of(obs_influence(fit)[c(2, 40), -13L])
  )
  expect_identical(obs_influence(lm(y ~ 1, data.frame(y = sin(1:1e5))), rows = 1e5)$row, "100000")
  expect_identical(set_influence(fit, sets = list(both = 11:12, 13:14))$set, c("both", "13,14"))
  expect_identical(
    levels(obs_influence(fit)$status),
    c(
      "ok",
      "excluded",
      "uninformative",
      "not_identified",
      "no_finite_estimate",
      "out_of_range",
      "not_converged"
    )
  )
})

test_that("bad arguments are named", {
  fit <- finney_fit()
  expect_refusal(obs_influence(fit, rows = 40), "unknown_name", "`40`")
  expect_refusal(obs_influence(fit, "fast"), "argument", "`method`")
  expect_refusal(obs_influence(fit, terms = 2), "argument", "`terms`")
  expect_refusal(obs_influence(fit, dispersion = -1), "argument", "`dispersion`")
  expect_refusal(obs_influence(fit, tolerence = 1), "argument", "`tolerence`")
  expect_refusal(obs_influence(fit, "exact", tolerance = 0), "argument", "`tolerance`")
  expect_refusal(set_influence(fit, ~nowhere), "argument", "nowhere")
  expect_refusal(set_influence(fit, sets = list()), "argument", "`sets`")
  expect_refusal(set_influence(fit, sets = c(4, 18)), "argument", "list")
  expect_refusal(set_influence(endometrial_fit(), sets = 64), "unknown_name", "`64`")
  expect_refusal(neighbor_effects(fit), "argument", "`rows`")
  expect_refusal(weight_path(fit, 4, 2), "argument", "`weights`")
  expect_refusal(smallest_reversal(fit, "rate"), "unknown_name", "log\\(rate\\)")
  expect_refusal(influential_sets(fit, 39), "argument", "`size`")
  expect_refusal(influence_envelope(fit, "fitted"), "argument", "`measure`")
  expect_refusal(collinearity(matrix(c(1, NA), 2L)), "argument", "`x`")
  expect_refusal(plot(obs_influence(fit), "pie"), "argument", "`which`")
  withr::local_options(fulcrum.threads = 0)
  expect_refusal(obs_influence(fit), "argument", "fulcrum.threads")
})

test_that("print leads with the most influential, and a subset keeps or drops its methods", {
  d <- obs_influence(finney_fit())
  expect_match(capture.output(print(d))[4:5], "^ +(4|18) ")
  expect_s3_class(d[d$leverage > 0.1, ], "fulcrum_influence")
  expect_s3_class(d[c("row", "cook")], "data.frame", exact = TRUE)
  expect_s3_class(rbind(d, d), c("fulcrum_table", "data.frame"), exact = TRUE)
  expect_identical(summary(d[c(31, 18), ])$top$reason, c("poor fit", "leverage"))
  expect_output(print(d[0L, ]), "0 rows")
  d$influence <- NULL
  expect_output(print(d), "cook")
})

test_that("results work with dplyr and ggplot2", {
  skip_without("dplyr", "ggplot2")
  d <- obs_influence(finney_fit())
  top <- dplyr::filter(dplyr::arrange(d, dplyr::desc(influence)), influence > 0.9)
  expect_identical(top$row, c("4", "18"))
  expect_output(print(top), "18")
  expect_output(print(dplyr::select(d, "row", "cook")), "cook")
  expect_identical(dplyr::summarise(dplyr::group_by(d, status), rows = dplyr::n())$rows, 39L)
  expect_output(print(dplyr::mutate(d, twice = 2 * cook)), "Influence")
  plot <- ggplot2::ggplot(d, ggplot2::aes(leverage, influence)) + ggplot2::geom_point()
  expect_identical(ggplot2::layer_data(plot)$y, d$influence)
})

test_that("tidy, glance and augment hold the table's own numbers", {
  d <- obs_influence(finney_fit())
  long <- tidy(d)
  expect_identical(long$change[long$unit == "4"], unname(dfbeta(d)["4", ]))
  expect_identical(glance(d)$most_influential, "4")
  augmented <- augment(d)
  expect_identical(augmented[names(finney)], finney)
  expect_identical(
    unname(as.list(augmented[c(".fitted", ".resid", ".std.resid", ".hat", ".cooksd")])),
    unname(values_of(d)[c("fitted", "deviance", "std_resid", "leverage", "cook")])
  )
})

test_that("the summary checks its leaders exactly, and reports every failure", {
  report <- summary(obs_influence(finney_fit()))
  expect_printed(report$top[1L, c("influence", "exact")], c(1.1346, 1.8869), 4)
  expect_identical(report$top$term[[1L]], "(Intercept)")
  printed <- capture.output(print(report))
  expect_lte(length(printed), 24L)
  expect_match(paste(printed, collapse = " "), "understates 4, 18.*Guide lines")
  expect_output(
    print(summary(set_influence(finney_fit(), sets = list(c(4, 18, 29), 1:2)))),
    "no_finite_estimate"
  )
  expect_output(
    print(summary(obs_influence(lm(mpg ~ factor(carb), mtcars)))),
    "`not_identified` for 2 rows: Ferrari Dino"
  )
  expect_output(print(summary(geometric_influence(cbind(1:3), c(1, 1, -1), 1))), "Not checked")
})
