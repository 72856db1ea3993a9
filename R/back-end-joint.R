# A test of several targets together, or by likelihood ratio or score, as a back end. It wraps a
# plan, and answers for one target: the coefficient if there is just one, and otherwise the
# statistic.

test_names <- c(wald = "Wald's test", lr = "the likelihood-ratio test", score = "the score test")

# The weight of each free coefficient in each computed target, by columns; NULL unless all are
# linear.
linear_contrasts <- function(targets, model) {
  of_terms <- diag(sum(model$free))[, free_positions(model, targets$terms), drop = FALSE]
  of_derived <- lapply(targets$derived, function(target) {
    linear_weights(list(derived = list(target)), model)
  })
  if (is.null(targets[["averages"]]) && all(lengths(of_derived) > 0L)) {
    cbind(of_terms, do.call(cbind, of_derived))
  }
}

# The positions of targets that do not depend on each other, as all the differences in pairs do.
independent_targets <- function(targets, model) {
  contrasts <- linear_contrasts(targets, model)
  if (is.null(contrasts)) {
    return(seq_along(computed_targets(targets, model)))
  }
  factored <- qr(contrasts)
  sort(factored$pivot[seq_len(factored$rank)])
}

refuse_nested <- function(kind, reason) {
  body <- fill(
    "anova(glm(y ~ x, data = d), glm(y ~ x + z, data = d), test = \"%s\")",
    if (kind == "lr") "LRT" else "Rao"
  )
  refuse_for_function(capitalized(test_names[[kind]]), reason, body)
}

# As `new_test()`, for a test of this `kind`. Only Wald's has a choice of variance.
new_test_of_kind <- function(back_end, asked, targets, kind) {
  model <- back_end$model
  if (length(computed_targets(targets, model)) == 0L) {
    bad_argument("terms", "at least one term that has an estimate")
  }
  if (kind == "wald") {
    return(new_test(back_end, asked, targets))
  }
  if (inherits(back_end, "weighted")) {
    abort("undefined", "Weights from `propensity` give no likelihood. Use `test = \"wald\"`.")
  }
  is_linear <- isTRUE(model$predictor[["type"]] %in% c("linear", "stacked"))
  if (!is_linear || model$likelihood$type == "correlated") {
    refuse_nested(
      kind,
      "`fit` is nonlinear, has random or absorbed effects, or needs real refits"
    )
  }
  check_defined(model, "likelihood", "Use `test = \"wald\"`")
  vcov <- asked$vcov %||% if (is.null(model$test$robust)) "model"
  if (!identical(vcov, "model") || identical(asked$df, "clusters")) {
    abort(
      "argument",
      "%s takes the rows as independent and the model as true, so it has no robust variance. Use
      `test = \"wald\"`, or accept that with `vcov = \"model\"`.",
      capitalized(test_names[[kind]])
    )
  }
  if (is.null(linear_contrasts(targets, model))) {
    bad_argument("terms", "coefficients or linear sums of them, unless the test is Wald's")
  }
  asked$vcov <- "model"
  new_test(back_end, asked, targets)
}

# The part of a request that says what a likelihood ratio or a score tests.
nested_request <- function(plan) {
  chosen <- plan$joint$chosen
  model <- plan$back_end$model
  values <- c(model$coefficients[computed_terms(plan$targets, model)], plan$targets$values)
  list(
    contrasts = c(linear_contrasts(plan$targets, model)[, chosen]),
    values = unname(values[chosen]) - plan$test$null,
    score = plan$joint$kind == "score"
  )
}

# As `joint_tests()`, from the fit in which the targets are held at the null value.
joint_nested <- function(plan, selection, settings) {
  model <- plan$back_end$model
  targets <- plan$targets
  request <- c(
    nested_request(plan),
    unit_request(selection),
    plan$test$method$request,
    settings["tolerance"]
  )
  advice <- "Pick fewer units with `by`, `rows` or `sets`"
  result <- call_core(rust_nested_test, model, request, settings$progress, advice)
  aliased <- setdiff(names(model$coefficients)[!model$free], targets$names)
  both <- Map(c, result$full, result$columns)
  list(
    chisq = both[[1L]],
    df = both[[2L]],
    denominator_df = if (uses_t_test(model)) both[[3L]] else rep(Inf, length(both[[3L]])),
    status = c(result$full_status, result$status_names[result$status]),
    notes = if (length(aliased) > 0L) note("aliased_in_both", aliased)
  )
}

# For the full fit and then for each unit: the `statistic`, its `df` and `denominator_df`, the
# `p_value` and the `status`. Also any `notes`.
joint_tests <- function(plan, selection, settings) {
  found <- if (plan$joint$kind == "wald") {
    joint_wald(plan, selection, settings)
  } else {
    joint_nested(plan, selection, settings)
  }
  is_lost <- is.na(found$chisq)
  df <- replace(found$df, is_lost, NA)
  denominator <- if (is.numeric(plan$test$df)) plan$test$df else found$denominator_df
  denominator <- replace(rep_len(denominator, length(df)), is_lost, NA)
  p_value <- stats::pf(found$chisq / df, df, usable_df(denominator), lower.tail = FALSE)
  statistic <- if (is.finite(denominator[[1L]])) found$chisq / df else found$chisq
  columns <- list(
    statistic = statistic,
    df = as.double(df),
    p_value = p_value,
    status = found$status,
    denominator_df = denominator
  )
  list(columns = columns, notes = found[["notes"]], paths = found[["paths"]])
}

# The `plan`, made ready for `joint_tests()` of this `kind`. Its `joint` has the targets that are
# `chosen` as independent, those as the columns of a `basis`, and for Wald's test their
# `covariance`.
with_joint <- function(plan, kind) {
  if (kind != "wald" && inherits(plan$back_end, "pooled")) {
    refuse_nested(kind, "only Wald's test is pooled over imputations")
  }
  first <- single_plans(plan)[[1L]]
  count <- length(computed_targets(first$targets, first$back_end$model))
  if (is_result_table(first$back_end[["fit"]])) {
    bad_argument(
      "fit",
      "a function that returns a fit. If it returns a test, give it to `leave_out()`"
    )
  }
  chosen <- independent_targets(first$targets, first$back_end$model)
  basis <- diag(count)[, chosen, drop = FALSE]
  covariance <- if (kind == "wald") covariance_of_sums(first, basis, list(tolerance = 1e-6))
  plan$joint <- list(kind = kind, chosen = chosen, basis = basis, covariance = covariance)
  plan
}

# What to call some `targets` together, given the user's `terms`.
joint_name <- function(terms, targets) {
  names <- if (is.character(terms)) terms else targets$names
  if (length(names) > 3L) {
    fill("%s and %s more", names[[1L]], length(names) - 1L)
  } else {
    toString(names)
  }
}

# A plan whose one target stands for the joint test of this `plan`, so that it can be searched.
joint_plan <- function(plan, kind, name) {
  plan <- with_joint(plan, kind)
  model <- plan$back_end$model
  model$is_statistic <- length(plan$targets$names) > 1L
  fields <- list(plan = plan, model = model, notes = plan$back_end$notes)
  outer <- plan
  outer$back_end <- structure(fields, class = c("joint", route_of(plan$back_end)))
  outer$test$name <- test_names[[kind]]
  outer$test$clusters <- NULL
  if (model$is_statistic) {
    outer$targets <- list(
      terms = integer(),
      functions = list(identity),
      names = name,
      notes = plan$targets$notes
    )
    outer$test[c("null", "df")] <- list(0, NULL)
  }
  outer
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
tests_without.joint <- function(back_end, selection, targets, test, settings) {
  plan <- back_end$plan
  joint <- joint_tests(plan, selection, settings)
  columns <- joint$columns
  found <- if (back_end$model$is_statistic) {
    blank <- columns$statistic + NA
    lines <- list(
      estimate = columns$statistic,
      std_error = blank,
      df = blank,
      status = columns$status
    )
    found <- list(
      full = lapply(lines, `[`, 1L),
      lines = lapply(lines, `[`, -1L),
      notes = joint$notes
    )
    found$lines$status <- as_status(found$lines$status)
    found
  } else {
    tests_without(plan$back_end, selection, targets, plan$test, settings)
  }
  found$full$p_value <- columns$p_value[[1L]]
  found$lines$p_value <- columns$p_value[-1L]
  found$lines$status[is.na(found$lines$p_value)] <- columns$status[-1L][is.na(found$lines$p_value)]
  found
}

#' @export
search_reversal.joint <- function(back_end, selection, targets, test, settings) {
  result <- search_reversal.refit(back_end, selection, targets, test, settings)
  with_nested_bound(result, back_end$plan, settings)
}

# nolint end
