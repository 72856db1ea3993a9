#' The result without each subject or centre
#'
#' Does the result survive without that subject, or that centre? `leave_out()` gives the estimate,
#' the confidence interval and the p-value that you would get by refitting the model without each
#' unit in turn. Printing it gives the verdict, and [plot()][plot.fulcrum_leave_out()] a forest
#' plot.
#'
#' Everything that the fitter estimates is estimated again: the dispersion, its degrees of freedom,
#' the theta of `MASS::glm.nb()`, and the variance components or the working correlation of
#' [clustered-models]. Limits and tests are Wald's, with t where `summary()` of the fit uses t,
#' whatever `vcov` is. Standard errors are within 1e-4, relative, of those of a tightly converged
#' refit. A term that depends on all the rows, such as `ns(age, 3)` or
#' `I(age - mean(age))`, is held as in the full fit, so that its coefficients keep their meaning.
#' So are `weights`, an `offset` or a `subset` that is worked out from all the rows. The result says
#' when that applies.
#'
#' A centre may be a term in the model too. Without it, its own coefficient is lost, and so are all
#' the contrasts if it is the reference level, but the other terms have their numbers. Each line has
#' its own `status`, from those in [fulcrum-package]. Here `out_of_range` also marks a function in
#' `terms` that has no value at that estimate, and `no_variance` an estimate with no standard error,
#' as when one cluster or no degree of freedom is left.
#'
#' @section Terms:
#' `terms` takes the names of coefficients, and the labels of terms in the formula, each of which
#' stands for all its coefficients. In a list, it also takes named one-sided formulas in the
#' coefficients, and named functions of their vector:
#'
#' ```
#' terms = list("smoke", reri = ~ exp(smoke + ht + `smoke:ht`) - exp(smoke) - exp(ht) + 1)
#' ```
#'
#' Those are evaluated at each reduced estimate, and get standard errors by the delta method. Every
#' p-value tests the value 0, so for a ratio give its logarithm and `exponentiate = TRUE`.
#'
#' @section Variances:
#' | `vcov` | the variance, computed on the remaining data |
#' |---|---|
#' | `NULL` | what `vcov()` of the refit would give, so a robust one if the fit has that |
#' | `"model"` | the inverse information, times the dispersion |
#' | `"HC0"` to `"HC3"` | as `sandwich::vcovHC()` |
#' | `~ clinic` | as `sandwich::vcovCL()` with its defaults; `~ firm + year` clusters both ways |
#' | a function of a fit | its value for each refit, by the refit route |
#'
#' Three things differ from sandwich. Only clusters that still have rows are counted, as after
#' [droplevels()]. A row of weight 0 is treated as absent. And under HC2 and HC3 a row of leverage 1
#' costs only the terms that depend on it their standard errors. For Cox and matched fits HC0 is the
#' variance of `robust = TRUE`. HC2 and HC3 are not defined for those, nor for categorical outcomes
#' and parametric survival.
#'
#' Model-based standard errors take linear time wherever exact deletion does; see Time in
#' [obs_influence()]. A robust variance, or a new theta, needs passes over the data for each unit.
#'
#' @section The refit route:
#' Any other fit that keeps its call and has coefficients and a `vcov()` is really refitted without
#' each unit, in R: `MASS::rlm()`, `mgcv::gam()`, `glmmTMB::glmmTMB()`, `pscl::zeroinfl()` and so
#' on. That costs a fit for each unit. The call is first run again on all the data, and must
#' reproduce the fit's coefficients, standard errors and residuals, or else nothing is returned.
#'
#' A refit that fails marks its own unit as `not_converged`. So does one whose fitter says that it
#' stopped early, which keeps its numbers. Failures and warnings are reported
#' together. A coefficient that loses its meaning, as when a reference level goes, is
#' `not_identified`, and so is any function of it. Separation is detected only in models that the
#' core knows; in others the numbers are then the fitter's. A term that R cannot hold, such as a
#' smooth or `cut(x, 3)`, is rebuilt in each refit, and the result says so; the coefficients of a
#' smooth are left out of the default `terms`. `"HC0"` to `"HC3"` and `~ clinic` come from sandwich,
#' and are refused where its assumptions fail: for penalized fits, fits whose own variance is
#' robust, and frequency weights.
#'
#' @inheritParams obs_influence
#' @param terms What to follow; see Terms. The default is every coefficient but the intercept.
#' @param by The groups to leave out, as in [set_influence()], or `"row"`. The default is the
#'   matched set, a Cox fit's person, the outermost cluster, or else the row.
#' @param rows Names of rows to leave out one at a time, or a result of [smallest_reversal()] or
#'   [influential_sets()], or its `members`.
#' @param sets Groups to leave out, as in [set_influence()]. Each line of a search's result is one
#'   group, so `sets = smallest_reversal(...)` leaves out all its members together. Its `members`
#'   alone do not say what they name, so they need the search's `by`.
#' @param vcov The variance; see Variances.
#' @param level The confidence level. The verdict judges p-values against `1 - level`.
#' @param exponentiate Whether to give the estimate and its limits as ratios: odds, rate or hazard
#'   ratios, as the model may be. `std_error` and `change` stay on the scale of the coefficient.
#' @param route `"auto"` uses the compiled core if it knows the model, and otherwise real refits.
#' @return A data frame with a row for each unit and term, units outermost: `row` or `set`, `size`,
#'   `term`, `estimate`, `std_error`, `conf_low`, `conf_high`, `p_value`, `change` (the full fit's
#'   estimate less this one) and `status`. `glance()` gives the full fit's line for each term, then
#'   the `lowest` and `highest` estimates and their units, the numbers of `sign_changes`, of
#'   `level_crossings` and of deletions `unanswered`, and the `route`.
#' @seealso [jackknife_vcov()], [leave_out_fitted()], [smallest_reversal()]
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' # Does one type of ship make the later period look worse?
#' ships <- subset(MASS::ships, service > 0)
#' formula <- incidents ~ type + factor(year) + factor(period) + offset(log(service))
#' fit <- glm(formula, poisson, ships)
#' x <- leave_out(fit, "factor(period)", by = ~type, exponentiate = TRUE)
#' x
#' plot(x)
#'
#' # The dose that kills half, with a robust variance
#' beetles <- data.frame(dose = 0:5, dead = c(1, 4, 9, 13, 18, 20))
#' kill <- glm(cbind(dead, 20 - dead) ~ dose, binomial, beetles)
#' leave_out(kill, list(ed50 = ~ -`(Intercept)` / dose), vcov = "HC1")
#' @export
leave_out <- function(
  fit,
  terms = NULL,
  by = NULL,
  ...,
  rows = NULL,
  sets = NULL,
  vcov = NULL,
  level = 0.95,
  exponentiate = FALSE,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  settings <- list(
    vcov = check_vcov(vcov),
    level = check_share(level, "level"),
    exponentiate = check_flag(exponentiate, "exponentiate"),
    tolerance = min(check_tolerance(tolerance), 1e-5),
    progress = progress
  )
  route <- check_choice(route)
  table <- on_route(fit, data, route_for_vcov(route, vcov), parent.frame(), function(model) {
    if (is.null(vcov) && is.null(model$refits)) {
      check_usual_variance(model, fit)
    }
    model <- as_refitted(model)
    targets <- read_targets(terms %||% default_terms(model), model)
    leave_out_table(model, select_deleted(model, by, rows, sets), targets, settings)
  })
  with_source(table, fit, data)
}

leave_out_statuses <- c(statuses, "no_variance")

is_intercept_name <- function(names) grepl("\\(Intercept\\)$|^Intercept$", names)

default_terms <- function(model) {
  names <- names(model$coefficients)
  usable <- !is.na(model$coefficients) & !is_smooth_coefficient(model)
  # The thresholds of a model that is refitted are known only by their names.
  is_threshold <- !is.null(model$refits) & grepl("^y>=|^[^ ]+[|][^ ]+$", names)
  is_intercept <- is_intercept_name(names) | is_threshold | seq_along(names) %in% model$intercepts
  names[if (any(usable & !is_intercept)) usable & !is_intercept else usable]
}

# One row says little of a fit whose rows come in clusters.
rows_note <- function(model, selection) {
  mixed <- c("merMod", "lme", "glmmTMB", "gee")
  is_mixed <- inherits(model$refits$fit, mixed)
  if (selection$type == "row" && is_mixed && is.null(default_groups(model))) {
    "To leave out whole subjects or clusters, give `by`."
  }
}

# The `full` fit's numbers for each computed target, and the `lines` for each unit and target.
leave_out_by_core <- function(model, selection, targets, variance, settings) {
  request <- c(
    target_request(targets, model),
    unit_request(selection),
    variance$request,
    settings["tolerance"]
  )
  if (model$perfect && uses_t_test(model)) {
    warn("perfect_fit", "`fit` is perfect or saturated, so its standard errors say nothing.")
  }
  # Reading the groups leaves temporary vectors, which would add to the core's peak of memory.
  if (length(request$members) + length(request$cluster_labels) > 5e4) {
    gc(full = FALSE)
  }
  advice <- "Pick fewer units with `by`, `rows` or `sets`"
  result <- call_core(
    rust_leave_out,
    with_variance(model, variance),
    request,
    settings$progress,
    advice
  )
  check_off_bounds(model, result)
  coefficients <- model$coefficients[model$free] + result$moved
  status <- result$target_statuses
  status[status == "ok"] <- result$maximum
  estimate <- c(unname(coefficients[request$terms]), result$function_values)
  list(
    full = list(
      estimate = replace(estimate, status != "ok", NA),
      std_error = replace(result$full_errors, status != "ok", NA),
      df = if (uses_t_test(model)) result$full_freedoms,
      status = status
    ),
    lines = core_columns(result),
    notes = c(separation_note(model, result), model$test_note),
    paths = unlist(result[c("series", "passes", "refits", "variance_passes")])
  )
}

# The columns of the result from `estimate` to `p_value`. Without `df`, the test is z.
wald_columns <- function(estimate, std_error, df, settings) {
  probability <- (1 + settings$level) / 2
  if (is.null(df)) {
    critical <- stats::qnorm(probability)
    p_value <- 2 * stats::pnorm(-abs(estimate / std_error))
  } else {
    df[which(df <= 0)] <- NA
    distinct <- unique(df)
    critical <- stats::qt(probability, distinct)[match(df, distinct)]
    p_value <- 2 * stats::pt(-abs(estimate / std_error), df)
  }
  shown <- if (settings$exponentiate) exp else function(values) values
  columns <- list(
    estimate = shown(estimate),
    std_error = std_error,
    conf_low = shown(estimate - critical * std_error),
    conf_high = shown(estimate + critical * std_error),
    p_value = p_value
  )
  lapply(columns, function(column) {
    if (anyNA(column)) replace(column, is.na(column), NA) else column
  })
}

with_variance_status <- function(status, p_value) {
  attr(status, "levels") <- leave_out_statuses
  if (anyNA(p_value)) {
    status[is.na(p_value) & status %in% c("ok", "uninformative")] <- "no_variance"
  }
  status
}

# The `lines` of the computed targets and the units that the core saw, spread over all of both.
spread_lines <- function(lines, computed, entries) {
  if (all(computed) && !anyNA(entries)) {
    return(lines)
  }
  entries <- entries %||% seq_len(length(lines$status) / sum(computed))
  position <- replace(cumsum(computed), !computed, NA)
  lines <- lapply(lines, `[`, c(outer(position, (entries - 1L) * sum(computed), `+`)))
  lines$status[rep(!computed, length(entries))] <- "not_identified"
  lines$status[rep(is.na(entries), each = length(computed))] <- "excluded"
  lines
}

leave_out_table <- function(model, selection, targets, settings) {
  computed <- targets$names %in% computed_targets(targets, model)
  if (!any(computed)) {
    bad_argument("terms", "at least one term that has an estimate")
  }
  count <- length(computed)
  check_memory(10 * as.double(selection$count) * count, "The result", "Pick fewer units or `terms`")
  if (is.null(model$refits)) {
    variance <- read_variance(settings$vcov, model)
    found <- leave_out_by_core(model, selection, targets, variance, settings)
  } else {
    own <- is.null(settings$vcov)
    variance <- list(label = if (own) "its own variance" else describe_vcov(settings$vcov))
    found <- leave_out_by_refits(model, selection, targets, settings$vcov, settings$progress)
  }
  complete <- function(estimate, lines, status) {
    columns <- wald_columns(estimate, lines$std_error, lines[["df"]], settings)
    c(
      columns,
      lines[names(lines) == "change"],
      list(status = with_variance_status(status, columns$p_value))
    )
  }
  full <- complete(found$full$estimate, found$full, as_status(found$full$status))
  lines <- complete(found$full$estimate - found$lines$change, found$lines, found$lines$status)
  each_term <- function(values) if (count == 1L) values else rep(values, each = count)
  sizes <- selection$sizes[selection$entries %||% TRUE] %||% rep(1L, length(selection$labels))
  columns <- list(
    each_term(selection$labels),
    size = each_term(replace(sizes, which(is.na(selection$entries)), 0L)),
    term = rep(targets$names, length(selection$labels))
  )
  names(columns)[[1L]] <- selection$type
  info <- list(
    model = model$label,
    variance = variance$label,
    route = route_of(model),
    level = settings$level,
    exponentiate = settings$exponentiate,
    ratio = model$ratio,
    derived = names(targets$functions),
    intercepts = names(model$coefficients)[model$intercepts],
    full = list2DF(c(list(term = targets$names), spread_lines(full, computed, 1L))),
    notes = c(
      found$notes,
      joining_note(selection),
      route_notes(model),
      rows_note(model, selection),
      weights_note(model, settings$vcov)
    ),
    paths = found$paths
  )
  columns <- c(columns, spread_lines(lines, computed, selection$entries))
  new_table(columns, "leave_out", c(describe_units(selection), info))
}
