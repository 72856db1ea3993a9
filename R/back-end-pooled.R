# Fits to several imputations as a back end. Each has a plan of its own and loses the same unit, and
# their lines are pooled as `mice::pool()` does. fitter-mice.R has what is known of mice.

impute_again <- function() function_advice("with(mice::mice(d, printFlag = FALSE), lm(y ~ x))")

# `plan_one(fit, data, request)` gives the plan of one imputation.
plan_for_imputations <- function(fit, data, request, plan_one) {
  if ("jackknife" %in% request$needs) {
    abort(
      "undefined",
      "With the imputations held, a jackknife would leave out the variance between them. %s.",
      impute_again()
    )
  }
  fits <- imputed_fits(fit)
  propensities <- imputed_propensities(request$propensity, length(fits))
  plans <- lapply(seq_along(fits), function(k) {
    request$propensity <- propensities[[k]]
    plan_one(fits[[k]], completed_data(data, k), request)
  })
  check_same_units(plans)
  plan <- plans[[1L]]
  model <- plan$back_end$model
  model$coefficients[] <- mean_of(lapply(plans, function(plan) plan$back_end$model$coefficients))
  model$label <- fill("%s in %s imputations", model$label, length(fits))
  model$origin <- list(fit = fit, data = data)
  own_notes <- Filter(function(note) note$code != "one_model", plan$back_end$notes)
  notes <- c(note("imputations_held", length(fits)), own_notes)
  complete <- complete_df(fits[[1L]], plan$back_end$model)
  plans[[1L]]$back_end <- complete$prepare(plan$back_end)
  fields <- list(plans = plans, model = model, notes = notes, complete_df = complete)
  plan$back_end <- new_record(fields, class = c("pooled", route_of(plan$back_end)))
  plan$test <- if (!is.null(plan$test)) pooled_test(plan$back_end, plan$targets)
  plan
}

# The plans of the fits that a `plan` is made of.
single_plans <- function(plan) {
  if (inherits(plan$back_end, "pooled")) plan$back_end$plans else list(plan)
}

mean_of <- function(vectors) Reduce(`+`, vectors) / length(vectors)

check_same_units <- function(plans) {
  differ <- function(part) {
    !all(vapply(plans, function(x) identical(part(x), part(plans[[1L]])), NA))
  }
  what <- if (differ(function(plan) plan$back_end$model$rows)) {
    "rows"
  } else if (differ(function(plan) plan$back_end$model$free)) {
    "coefficients"
  } else if (differ(function(plan) plan$selection)) {
    "groups, as when `by` is itself imputed"
  }
  if (!is.null(what)) {
    abort("unsupported", "The imputations do not have the same %s. %s.", what, impute_again())
  }
}

# Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999). The first two arguments
# have a vector for each imputation, and `df` is that of complete data.
pooled_lines <- function(estimates, errors, df) {
  m <- length(estimates)
  estimate <- mean_of(estimates)
  between <- (m + 1) / (m - 1) * mean_of(lapply(estimates, function(x) (x - estimate)^2))
  total <- mean_of(lapply(errors, `^`, 2)) + between
  missing <- between / total
  observed <- ifelse(is.finite(df), df * (df + 1) / (df + 3), Inf) * (1 - missing)
  list(estimate = estimate, std_error = sqrt(total), df = 1 / (missing^2 / (m - 1) + 1 / observed))
}

# The degrees of freedom of complete data, from those of the first imputation's tests: the `full`
# fit's and those of its `lines`.
pooled_df <- function(back_end, selection, df) {
  if (identical(back_end$plans[[1L]]$test$df, "clusters")) {
    df
  } else {
    back_end$complete_df$without(df, selection)
  }
}

# Those of the test of `count` terms in `m` imputations, whose variances have this relative `rise`.
# They are Reiter's (2007) where complete data have finitely many, and otherwise those of Li,
# Raghunathan and Rubin (1991). Reiter's need more than 4 in `t`.
pooled_joint_df <- function(rise, count, m, complete) {
  t <- count * (m - 1)
  if (t <= 4) {
    return(pmin(t * (1 + 1 / count) * (1 + 1 / rise)^2 / 2, complete))
  }
  a <- rise * t / (t - 2)
  observed <- complete * (complete + 1) / (complete + 3)
  near <- observed - 2 * (1 + a)
  far <- observed - 4 * (1 + a)
  parts <- near /
    ((1 + a)^2 * far) +
    8 * near / ((1 + a) * far^2) +
    4 / ((1 + a) * far) +
    4 / (far * near) +
    16 * near / far^3 +
    8 / far^2
  finite <- ifelse(far > 0, 4 + 1 / (1 / far + a^2 * parts / (t - 4)), NA)
  ifelse(is.finite(complete), finite, 4 + (t - 4) * (1 + (1 - 2 / t) / rise)^2)
}

# Wald's test of several sums, from `summed_lines()` of `each` imputation, as `mice::D1()` has it.
pooled_wald <- function(back_end, selection, each) {
  m <- length(each)
  estimates <- lapply(each, `[[`, "estimates")
  centre <- mean_of(estimates)
  within <- mean_of(lapply(each, `[[`, "variances"))
  between <- mean_of(lapply(estimates, function(x) wald_statistics(x - centre, within)))
  rise <- (m + 1) / (m - 1) * between / nrow(centre)
  df <- joint_df(each[[1L]]$df)
  complete <- pooled_df(back_end, selection, list(full = df[[1L]], lines = df[-1L]))
  list(
    chisq = wald_statistics(centre, within) / (1 + rise),
    denominator_df = pooled_joint_df(rise, nrow(centre), m, unlist(complete, use.names = FALSE))
  )
}

# The first imputation's test, made into that of them all.
pooled_test <- function(back_end, targets) {
  tests <- lapply(back_end$plans, `[[`, "test")
  test <- tests[[1L]]
  if (!is.null(test$method[["full_error"]])) {
    abort("data_missing", "The clusters of the fits' robust variance are not known. Give `vcov`.")
  }
  mismatch <- Find(Negate(is.null), lapply(tests, `[[`, "mismatch"))
  test[c("name", "clusters", "notes", "mismatch")] <- list(NULL, NULL, NULL, mismatch)
  test$df_name <- if (!is.numeric(test$df)) "Barnard-Rubin"
  is_own <- is.null(test$vcov) && is.null(mismatch) && is.null(test$df)
  test$df <- if (is.numeric(test$df)) test$df
  lines_of <- function(terms) {
    models <- lapply(back_end$plans, function(plan) plan$back_end$model)
    errors <- lapply(models, function(model) reported_lines(model, terms)[["std_error"]])
    if (all(lengths(errors) > 0L)) {
      estimates <- lapply(models, function(model) unname(model$coefficients[terms]))
      found <- pooled_lines(estimates, errors, back_end$complete_df$full)
      p_value <- wald_p_values(found$estimate / found$std_error, found$df)
      c(found, list(p_value = p_value, is_wald = TRUE))
    }
  }
  if (is_own) through_gate(test, back_end$model, targets, lines_of, 0.01) else test
}

# Gives each warning of `code` once, however many imputations raise it.
with_distinct_warnings <- function(code) {
  seen <- NULL
  withCallingHandlers(code, fulcrum_warning = function(warning) {
    if (conditionMessage(warning) %in% seen) {
      invokeRestart("muffleWarning")
    }
    seen <<- c(seen, conditionMessage(warning))
  })
}

# The worst of each line's statuses. A unit that any imputation learns from is not uninformative.
pooled_status <- function(each) {
  codes <- lapply(each, function(status) match(as.character(status), statuses))
  worst <- statuses[do.call(pmax, codes)]
  replace(worst, worst == "uninformative" & do.call(pmin, codes) == 1L, "ok")
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
tests_without.pooled <- function(back_end, selection, targets, test, settings) {
  each <- with_distinct_warnings(lapply(back_end$plans, function(plan) {
    found <- tests_without(plan$back_end, selection, plan$targets, plan$test, settings)
    found$lines$estimate <- estimates_of(found)
    found
  }))
  df <- pooled_df(back_end, selection, lapply(each[[1L]][c("full", "lines")], `[[`, "df"))
  pool <- function(part) {
    field <- function(name) lapply(each, function(found) found[[part]][[name]])
    found <- pooled_lines(field("estimate"), field("std_error"), df[[part]])
    c(found, list(status = pooled_status(field("status"))))
  }
  full <- pool("full")
  lines <- pool("lines")
  lines$change <- full$estimate - lines$estimate
  lines$status <- as_status(lines$status)
  paths <- Filter(length, lapply(each, `[[`, "paths"))
  notes <- do.call(c, lapply(each, `[[`, "notes"))
  list(full = full, lines = lines, notes = notes, paths = Reduce(`+`, paths))
}

#' @export
search_reversal.pooled <- function(back_end, selection, targets, test, settings) {
  search_reversal.refit(back_end, selection, targets, test, settings)
}

# nolint end
