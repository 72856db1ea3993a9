#' A risk difference, risk ratio or average slope
#'
#' Does the risk difference survive without that centre? `average_effect()` describes an effect that
#' is found by standardization: every row is given each value of `variable` in turn, and the fitted
#' means are averaged and compared. Give it as `terms` in [leave_out()] or [leave_out_test()], or as
#' `term` in [smallest_reversal()]. `vignette("medical")` has an example.
#'
#' Without each unit, the model is estimated again and the average is taken over the remaining rows.
#' The standard error comes from the delta method, with the variance that `vcov` chooses. The
#' answers are those that marginaleffects' `avg_comparisons()` or `avg_slopes()` would give for each
#' refit, with each estimate accurate to `tolerance` standard errors.
#'
#' @section Limits:
#' Average effects are available for linear models and glms, with or without `propensity` and
#' imputations. If the data are separated, an average that depends on an infinite coefficient is
#' reported as having no finite estimate. For separated data, or for another kind of model, give
#' `leave_out()` a function of the data that calls marginaleffects; see [whole-analyses].
#'
#' @param variable The name of a variable in the model. For a factor, or a character, logical or 0/1
#'   variable, each value is compared with the first. Any other numeric variable gets its average
#'   slope.
#' @param scale How two averages are compared. Ratios are reported as logarithms, unless you give
#'   `exponentiate = TRUE` to `leave_out()`.
#' @param among A one-sided formula that picks the rows to average over, such as `~ treated == 1`.
#'   The default is all the rows.
#' @param ... Must be empty. The arguments after it must be named.
#' @param weighted Whether to weight the average by the fit's weights, as you should for a survey or
#'   for grouped binomial data. Otherwise each row counts once, unless its weight is 0.
#' @return A description of the effect, for use as `terms`. Put it in a list to give it a name of
#'   your own, or to report other terms beside it.
#' @examples
#' fit <- glm(case ~ factor(induced) + spontaneous + age, binomial, infert)
#' leave_out(fit, average_effect("induced"), by = ~education)
#'
#' ratio <- list(ratio = average_effect("induced", "ratio", among = ~ age < 35))
#' leave_out(fit, ratio, exponentiate = TRUE)
#' @export
average_effect <- function(
  variable,
  scale = c("difference", "ratio", "odds_ratio"),
  among = NULL,
  ...,
  weighted = FALSE
) {
  check_no_dots(...)
  variable <- attempt(variable)
  if (!is.character(variable) || length(variable) != 1L || is.na(variable)) {
    bad_argument("variable", "the name of one variable, as a string")
  }
  if (!is.null(among) && !(inherits(among, "formula") && length(among) == 2L)) {
    bad_argument("among", "NULL or a one-sided formula, such as `~ treated == 1`")
  }
  fields <- list(
    variable = variable,
    scale = check_choice(scale),
    among = among,
    weighted = check_flag(weighted, "weighted")
  )
  structure(fields, class = "fulcrum_average_effect")
}

is_average_effect <- function(x) inherits(x, "fulcrum_average_effect")

#' @export
print.fulcrum_average_effect <- function(x, ...) {
  say(
    "The average effect of `%s`, as %s%s. Give it to `leave_out()` as `terms`.",
    x$variable,
    c(difference = "a difference", ratio = "a ratio", odds_ratio = "an odds ratio")[[x$scale]],
    if (!is.null(x$among)) fill(", among the rows with `%s`", deparse1(x$among[[2L]]))
  )
  invisible(x)
}

refuse_average <- function(effect, reason) {
  call <- fill(
    "marginaleffects::avg_comparisons(update(fit, data = d), variables = \"%s\")",
    effect$variable
  )
  refuse_for_function("The average effect", reason, call)
}

average_weights <- function(effect, model) {
  weights <- as.double(present_rows(model))
  if (effect$weighted) {
    weights <- model$likelihood[["weights"]] %||% weights
  }
  if (is.null(effect$among)) {
    return(weights)
  }
  among <- effect$among
  among[[2L]] <- call("I", among[[2L]])
  chosen <- by_formula(model, among, "among")[[1L]]
  if (!is.logical(chosen) || anyNA(chosen)) {
    bad_argument("among", "TRUE or FALSE for every fitted row, as `~ treated == 1` is")
  }
  if (!any(chosen & weights > 0)) {
    bad_argument("among", "TRUE for some of the fitted rows")
  }
  weights * as.vector(chosen)
}

# The pairs of values that are compared, each with its `label` and the `step` between them.
compared_values <- function(effect, scenarios) {
  values <- scenarios$values
  if (is.null(scenarios$levels)) {
    if (effect$scale != "difference") {
      bad_argument("scale", "\"difference\" for a slope, and `%s` is a number", effect$variable)
    }
    step <- 1e-4 * diff(range(values))
    pair <- list(label = "slope", step = step, low = values - step / 2, high = values + step / 2)
    return(list(pair))
  }
  firsts <- match(seq_len(max(scenarios$levels)), scenarios$levels)
  if (length(firsts) < 2L) {
    bad_argument("variable", "a variable that has more than one value")
  }
  form <- c(difference = "%s - %s", ratio = "%s / %s", odds_ratio = "odds %s / %s")[[effect$scale]]
  everyone_at <- function(row) values[rep(row, length(values))]
  lapply(firsts[-1L], function(row) {
    label <- fill(form, as_label(values[row]), as_label(values[firsts[[1L]]]))
    list(label = label, step = 1, low = everyone_at(firsts[[1L]]), high = everyone_at(row))
  })
}

# The core's requests for one `effect`, under their names. The user may have given it a `name`.
read_average <- function(effect, name, model) {
  likelihood <- model$likelihood
  is_glm <- isTRUE(likelihood[["type"]] %in% c("glm", "negative_binomial")) &&
    is.null(likelihood[["evaluate"]])
  if (!is_glm || is.null(model$design_source)) {
    refuse_average(
      effect,
      "it needs a fit from `lm()`, `glm()` or `svyglm()` with a usual link, and no real refits"
    )
  }
  if (effect$scale == "odds_ratio" && !identical(likelihood[["variance"]], "binomial")) {
    bad_argument("scale", "\"difference\" or \"ratio\", unless the model is binomial")
  }
  scenarios <- read_scenarios(model, effect$variable, function(reason) {
    refuse_average(effect, reason)
  })
  shared <- c(
    likelihood[intersect(c("link", "link_parameter"), names(likelihood))],
    list(weights = average_weights(effect, model), scale = effect$scale)
  )
  pairs <- compared_values(effect, scenarios)
  request <- function(pair) {
    ends <- c(scenarios$predictor(pair$low), scenarios$predictor(pair$high))
    names(ends) <- c("reference_base", "reference", "other_base", "other")
    c(shared, pair["step"], ends)
  }
  labels <- vapply(pairs, `[[`, "", "label")
  names <- sprintf("%s (%s)", if (nzchar(name)) name else effect$variable, labels)
  stats::setNames(lapply(pairs, request), if (nzchar(name) && length(pairs) == 1L) name else names)
}

# What to call the estimate of each of some `averages`, as it is printed.
names_of_averages <- function(averages, exponentiate, model) {
  is_risk <- identical(model$likelihood[["variance"]], "binomial")
  one <- function(average) {
    if (average$scale == "difference") {
      if (exponentiate) {
        bad_argument(
          "exponentiate",
          "FALSE for a difference. For a ratio, give `scale = \"ratio\"`"
        )
      }
      difference <- if (is_risk) "risk difference" else "average difference"
      return(if (average$step == 1) difference else "average slope")
    }
    ratio <- if (average$scale == "odds_ratio") {
      "odds ratio of averages"
    } else if (is_risk) {
      "risk ratio"
    } else {
      "ratio of averages"
    }
    paste0(if (!exponentiate) "log ", ratio)
  }
  vapply(averages, one, "")
}

# As `read_targets()`, for the functions that also take average effects.
read_tested <- function(terms, model, argument = "terms", is_joint = FALSE) {
  if (is_average_effect(terms)) {
    terms <- list(terms)
  }
  is_average <- if (is.list(terms) && !is.object(terms)) vapply(terms, is_average_effect, NA)
  targets <- read_targets(if (any(is_average)) terms[!is_average] else terms, model, argument)
  targets$notes <- c(targets$notes, interaction_notes(targets$terms, model, is_joint))
  if (!any(is_average)) {
    return(targets)
  }
  effects <- terms[is_average]
  given <- names(effects) %||% character(length(effects))
  averages <- unname(Map(read_average, effects, given, list(model)))
  targets$averages <- do.call(c, averages)
  targets$names <- c(targets$names, names(targets$averages))
  if (anyDuplicated(targets$names)) {
    bad_argument(argument, "a list in which each average effect has its own name")
  }
  weights <- model$likelihood[["weights"]]
  targets$is_weighted <- any(vapply(effects, `[[`, NA, "weighted"))
  is_uneven <- !targets$is_weighted && length(unique(weights[weights > 0])) > 1L
  among <- function(effect, own) {
    condition <- effect$among[[2L]]
    if (!is.null(condition)) note("among", toString(names(own)), deparse1(condition))
  }
  restricted <- do.call(c, unname(Map(among, effects, averages)))
  targets$notes <- c(targets$notes, note("averaged", is_uneven), restricted)
  targets
}
