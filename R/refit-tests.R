# Tests by real refits. Each refit's own table decides its test: Wald's, on whichever rule for the
# degrees of freedom gives the p-values there, or else those p-values as they stand.

# The usual rules, each a function of a fit, its coefficients and its table.
df_rules <- list(
  stated = function(fit, coefficients, table) traits_of(fit)$df(fit),
  listed = function(fit, coefficients, table) table[["df"]],
  normal = function(fit, coefficients, table) Inf,
  residual = function(fit, coefficients, table) stats::df.residual(fit),
  counted = function(fit, coefficients, table) stats::nobs(fit) - sum(!is.na(coefficients)),
  implied = function(fit, coefficients, table) implied_df(table)
)

# The whole number of degrees of freedom on which a table's largest usable t has its p-value.
implied_df <- function(table) {
  k <- which.max(ifelse(table[["p_value"]] > 1e-12, abs(table[["t"]]), NA))
  gap <- function(df) log(wald_p_values(table$t[[k]], df) / table$p_value[[k]])
  round(suppressWarnings(stats::uniroot(gap, c(0.5, 1e4), tol = 1e-3))$root)
}

# The names of the rules, the likeliest first. Several may give p-values that are all but 0.
likely_df_rules <- function(fit, table) {
  is_t <- if (length(table) > 0L) {
    !is.null(table[["t"]]) && is.null(table[["z"]])
  } else {
    inherits(fit, "lm") && !inherits(fit, "glm")
  }
  if (is_t) append(setdiff(names(df_rules), "normal"), "normal", 4L) else names(df_rules)
}

# The first of the `rules` that gives the p-values in a fit's `table`, with its `df` for each
# coefficient; or else the first that gives any, with `is_wald` FALSE.
find_df <- function(fit, coefficients, errors, table, rules) {
  first <- NULL
  for (rule in rules) {
    df <- attempt(df_rules[[rule]](fit, coefficients, table))
    if (!is.numeric(df) || !length(df) %in% c(1L, length(coefficients)) || all(is.na(df))) {
      next
    }
    found <- list(rule = rule, df = rep_len(as.double(df), length(coefficients)), is_wald = TRUE)
    if (p_values_agree(coefficients / errors, found$df, table, 0)) {
      return(found)
    }
    first <- first %||% replace(found, "is_wald", FALSE)
  }
  first
}

# What a refit says of its own `coefficients`: its `table`, their `covariance`, and `find_df()`.
refit_test <- function(refit, kept, method) {
  fit <- method$tested(refit, kept)
  coefficients <- coefficients_of(fit)
  table <- reported_table(fit, coefficients)
  covariance <- attempt(
    if (is.null(method$covariance)) {
      own_covariance(fit, coefficients, table)
    } else {
      aligned_covariance(as.matrix(method$covariance(fit, kept)), coefficients)
    },
    function(error) {
      if (all(kept)) {
        stop(error)
      }
      warning("there is no variance: ", reason_of(error))
      unknown_covariance(coefficients)
    }
  )
  rules <- union(method$rule, likely_df_rules(fit, table))
  c(
    list(fit = fit, coefficients = coefficients, table = table, covariance = covariance),
    find_df(fit, coefficients, root_or_na(diag(covariance)), table, rules)
  )
}

# The degrees of freedom of each function among the `targets`: the fitter's for that contrast, or
# else the fewest among the coefficients that it rests on.
derived_df <- function(own, targets, coefficients, shared) {
  errors <- root_or_na(diag(own$covariance))[shared]
  one <- function(target) {
    gradient <- target_gradient(target, coefficients, errors)
    used <- which(gradient != 0)
    contrast <- replace(numeric(length(own$coefficients)), shared[used], gradient[used])
    attempt(traits_of(own$fit)$contrast_df(own$fit, contrast)) %||%
      min(Inf, own$df[if (length(used) > 0L) shared[used] else TRUE], na.rm = TRUE)
  }
  vapply(targets$functions, one, 1)
}

# The columns of a refit's table that stand for Wald's test of the coefficients at `terms`.
table_columns <- function(own, terms, test) {
  if (own$is_wald || !test$method$may_use_table || (test$null != 0 && is.null(test$name))) {
    return(list())
  }
  traits <- traits_of(own$fit)
  limits <- if (!is.null(traits$level_arguments(test$level))) c("conf_low", "conf_high")
  columns <- lapply(own$table[intersect(c("p_value", limits), names(own$table))], `[`, terms)
  if (test$null != 0) {
    columns$p_value <- traits$null_p_values(own$fit, terms, test$null)
  }
  columns
}

# A function of a refit that gives its line for each target.
line_reader <- function(back_end, targets, test) UseMethod("line_reader")

#' @export
line_reader.refit <- function(back_end, targets, test) {
  model <- back_end$model
  terms <- computed_terms(targets, model)
  function(refit, coefficients, kept) {
    own <- refit_test(refit, kept, test$method)
    shared <- match(names(coefficients), names(own$coefficients))
    estimates <- target_estimates(targets, model, coefficients)
    covariance <- own$covariance[shared, shared, drop = FALSE]
    line <- list(
      estimate = estimates,
      std_error = target_errors(estimates, targets, model, coefficients, covariance),
      df = unname(c(own$df[shared[terms]], derived_df(own, targets, coefficients, shared))),
      status = target_statuses(estimates, targets, model, coefficients)
    )
    for (name in c("p_value", "conf_low", "conf_high")) {
      line[[name]] <- estimates + NA
    }
    columns <- table_columns(own, shared[terms], test)
    line[names(columns)] <- lapply(columns, `length<-`, length(estimates))
    line$df[!is.na(line$p_value)] <- NA
    line
  }
}

# A fitter gives large numbers for an infinite estimate. If the core knows the model, it can say
# for which targets of the `full` fit, and on which `lines`, that is so.
separated_lines <- function(core, selection, targets) {
  core <- if (!is.null(core)) core$separable(core)
  if (is.null(core)) {
    return(NULL)
  }
  back_end <- core_back_end(core)
  found <- tryCatch(
    without_warnings({
      test <- new_test(back_end, asked_test("model", Inf, NULL, 0.95), targets)
      tests_without(back_end, selection, targets, test, list(tolerance = 1e-4, progress = FALSE))
    }),
    fulcrum_error = nothing
  )
  lapply(found[c("full", "lines")], function(part) which(part$status == "no_finite_estimate"))
}

# The back end whose refits have limits at this `level`, if its fitter must be asked for that.
at_level <- function(back_end, level) {
  arguments <- traits_of(back_end$fit)$level_arguments(level)
  if (length(arguments) > 0L) {
    back_end$recipe$call[names(arguments)] <- arguments
    back_end$fit <- quietly(refit_rows(back_end$recipe, seq_len(back_end$recipe$size)))$value
  }
  back_end
}

# The test of a fitter whose p-values are not Wald's.
with_table_test <- function(test, fit, targets) {
  traits <- traits_of(fit)
  test$name <- traits$test_name %||% "the p-values of its own table, without limits"
  if (test$null != 0 && is.null(traits$null_p_values)) {
    abort(
      "argument",
      "The fit's own test is not Wald's, and is of the value 0 only. To test `null` by Wald's, give
      `df` too, as in `df = Inf`."
    )
  }
  if (length(targets$functions) > 0L) {
    test$notes <- c(test$notes, note("wald_for_derived", names(targets$functions)))
  }
  test
}

# The lines of the `own` refit of all the data, for the gate. Real refits follow its table, so that
# must be the table of the user's fit.
refit_lines_of <- function(own, terms) {
  errors <- root_or_na(diag(own$covariance))
  p_values <- if (!own$is_wald) own$table$p_value
  lines <- list(
    estimate = own$coefficients,
    std_error = errors,
    df = own$df,
    p_value = p_values %||% wald_p_values(own$coefficients / errors, own$df)
  )
  c(lapply(lines, function(values) unname(values[terms])), own["is_wald"])
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
new_test.refit <- function(back_end, asked, targets) {
  model <- back_end$model
  fit <- back_end$fit
  traits <- traits_of(fit)
  asked$method <- variance_rule(asked$vcov, back_end)
  test <- with_df_clusters(asked, model, function() {
    lapply(refit_clusters(back_end), function(values) joint_codes(list(values)))
  })
  own <- with_context(
    quietly(refit_test(fit, rep(TRUE, length(model$rows)), test$method))$value,
    "argument",
    if (is.null(asked$vcov)) {
      "`fit` has no variance, so give `vcov`"
    } else {
      "`vcov` cannot be computed"
    }
  )
  test$method$rule <- own$rule
  test$method$may_use_table <- is.null(asked$df) && is.null(test$method$covariance)
  test$label <- if (is.null(asked$vcov)) own_variance_label(fit) else describe_vcov(asked$vcov)
  if (is.null(asked$df)) {
    test$df_name <- back_end$core$test$df_name %||% if (own$rule == "residual") "residual"
    is_silent <- is.null(own$table[["p_value"]]) && own$rule != "stated"
    test$notes <- traits$test_notes %||% if (is_silent) note("no_p_values", min(own$df))
  }
  if (!own$is_wald && test$method$may_use_table) {
    test <- with_table_test(test, fit, targets)
  }
  if (!is.null(asked$vcov)) {
    return(test)
  }
  through_gate(test, model, targets, function(terms) refit_lines_of(own, terms), 1e-3)
}

#' @export
tests_without.refit <- function(back_end, selection, targets, test, settings) {
  model <- back_end$model
  warn_of_smooths(model, targets)
  if (!is.null(test$name)) {
    back_end <- at_level(back_end, test$level)
  }
  read_line <- line_reader(back_end, targets, test)
  full <- quietly(read_line(back_end$fit, model$coefficients, rep(TRUE, length(model$rows))))$value
  failed <- function(lost) {
    estimates <- target_estimates(targets, model, replace(model$coefficients, lost, NA))
    list(status = ifelse(is.na(estimates), "not_identified", "not_converged"))
  }
  wanted <- tested_terms(targets, model)
  found <- each_refit(back_end, selection, read_line, failed, wanted, settings$progress)
  lines <- sapply(names(full), simplify = FALSE, function(field) {
    c(t(stacked(found$values, field, length(full$estimate))))
  })
  separated <- separated_lines(back_end$core, selection, targets)
  lines$status[separated$lines] <- full$status[separated$full] <- "no_finite_estimate"
  lines$estimate[separated$lines] <- full$estimate[separated$full] <- NA
  full$std_error[separated$full] <- NA
  lines$change <- full$estimate - lines$estimate
  is_lost <- is.na(full$estimate) | is.na(lines$estimate)
  lines$estimate[is_lost] <- lines$std_error[is_lost] <- NA
  lines$status <- as_status(lines$status)
  if (identical(test$df, "clusters")) {
    full$df[] <- full_cluster_df(test$clusters)
    lines$df <- rep(cluster_df(test$clusters, selection), each = length(full$estimate))
  }
  list(full = full, lines = lines, notes = found$notes)
}

# nolint end
