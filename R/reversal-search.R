# Asks the core for the smallest reversal, of a model that it knows or by real refits. Each search
# returns the core's reply, with the numbers of units `available` and of those allowed, the `limit`.

# The search goes `beyond` the limit by this share and this number, since swaps may bring a set back
# within it.
question_request <- function(settings, selection, available, beyond = c(0.5, 10)) {
  limit <- max(1L, as.integer(settings$max_share * available + 1e-8))
  list(
    change = settings$change,
    limit = limit,
    reach = as.integer(min(available, limit * (1 + beyond[[1L]]) + beyond[[2L]])),
    proof_visits = as.double(work_limit()),
    proof_bytes = as.double(memory_limit()),
    kinds = selection[["kinds"]]
  )
}

# The limit on work is for passes on behalf of every unit. A few refits are always allowed.
with_few_passes <- function(model, code) {
  few <- length(model$rows) * (1e3 + length(model$free)^2)
  old <- options(fulcrum.max_work = max(work_limit(), few))
  on.exit(options(old))
  code
}

# A selection with one set for each list of units.
joined_units <- function(selection, groups) {
  rows <- lapply(groups, function(units) {
    if (is.null(selection$members)) units else narrow(selection, units)$members
  })
  own <- unit_labels(selection)
  labels <- vapply(groups, function(units) paste(own[units], collapse = ","), "")
  set_selection(labels, as.integer(unlist(rows)), lengths(rows))
}

# The weight of each free coefficient in a target, if that is known to be linear.
linear_weights <- function(targets, model) {
  names <- free_terms(model)
  if (length(targets$derived) == 0L) {
    return(if (is.null(targets[["averages"]])) as.double(names == targets$names))
  }
  target <- targets$derived[[1L]]
  home <- environment(target) %||% baseenv()
  if (is.function(target) || !is_elementwise(target[[2L]], names(model$coefficients), home)) {
    return(NULL)
  }
  slope <- function(name) {
    derivative <- attempt(stats::D(target[[2L]], name))
    is_constant <- !is.null(derivative) && !any(all.vars(derivative) %in% names(model$coefficients))
    if (is_constant) as.double(eval(derivative, home)) else NA_real_
  }
  weights <- vapply(names, slope, 1, USE.NAMES = FALSE)
  if (all(is.finite(weights)) && any(weights != 0)) weights
}

# Columns of 0 and 1, packed into a few factors whose levels do not overlap.
indicator_levels <- function(design, n, most = 3L) {
  factors <- list()
  is_coded <- rep(vapply(design, is.list, NA), block_widths(design))
  for (column in which(!is_coded)) {
    is_binary <- function(rows) all(design_column(design, column, rows) %in% 0:1)
    if (is_binary(seq_len(min(n, 100L))) && is_binary(seq_len(n))) {
      rows <- which(design_column(design, column, seq_len(n)) == 1)
      free <- Position(
        function(codes) all(codes[rows] == 0L),
        factors,
        nomatch = length(factors) + 1L
      )
      if (length(rows) < n / 2 && free <= most) {
        codes <- if (free > length(factors)) integer(n) else factors[[free]]
        factors[[free]] <- replace(codes, rows, max(codes) + 1L)
      }
    }
  }
  # The rows that are left may be a reference level.
  lapply(factors, `+`, 1L)
}

# The factors whose levels the bound for least squares may take out. The core checks each level.
factor_request <- function(model) {
  design <- model$predictor[["columns"]] %||% model$panel$regressors
  absorbed <- lapply(model$panel$factors, `[[`, "levels")
  coded <- Filter(function(block) is.list(block) && is.null(block$times), design)
  levels <- lapply(coded, function(block) group_codes(block$levels))
  list(
    factor_levels = unlist(c(absorbed, levels, indicator_levels(design, length(model$rows)))),
    prior_weights = model$likelihood[["weights"]] %||% model$panel[["weights"]]
  )
}

# The falling degrees of freedom at which the core wants critical values. Those of a survey can
# rise, when a coefficient is lost. A clustered model's or a panel's need not be whole.
critical_df <- function(model, test, most_gone) {
  rule <- test_request(test, model)[["df_rule"]]
  if (is.null(rule)) {
    test$df %||% Inf
  } else if (!is.null(model$clustered %||% model$panel)) {
    c(1 / seq(0, 2, length.out = 4001L), 0)
  } else if (rule == "clusters") {
    seq(full_cluster_df(test$clusters), 0)
  } else {
    model$residual_df - seq(-sum(model$free), max(0, min(most_gone, model$residual_df)))
  }
}

# Sets that are given end to end, each as its size and then its members, counted from 0.
unpack_sets <- function(numbers) {
  sets <- list()
  start <- 1L
  while (start <= length(numbers)) {
    sets[[length(sets) + 1L]] <- as.integer(numbers[start + seq_len(numbers[[start]])]) + 1L
    start <- start + numbers[[start]] + 1L
  }
  sets
}

# The search compares a statistic with a critical value. For a test that is not Wald's, this is the
# value that puts the statistic as far from the line as the p-value is.
equivalent_critical <- function(statistic, p_value, level) {
  abs(statistic) * critical_values(level, Inf) / normal_deviates(p_value)
}

normal_deviates <- function(p_value) {
  stats::qnorm(pmin(pmax(p_value, 1e-300), 1 - 1e-9) / 2, lower.tail = FALSE)
}

# The `result` of a search, with what the core can prove of a `plan` whose test is chi-squared, and
# is a likelihood ratio or a score.
with_nested_bound <- function(result, plan, settings) {
  model <- plan$back_end$model
  is_served <- plan$joint$kind != "wald" &&
    settings$change != "sign" &&
    all(is.null(plan$test$df), !uses_t_test(model), !estimates_dispersion(model)) &&
    !isTRUE(plan$selection[["overlaps"]])
  if (!is_served || !identical(result$shortfall, "time")) {
    return(result)
  }
  request <- c(
    question_request(settings, plan$selection, result$available),
    nested_request(plan),
    unit_request(plan$selection)
  )
  request$reach <- min(request$reach, if (length(result$members) > 0L) length(result$members) - 1L)
  # The search takes a normal deviate within 0.01% of the critical value to be on the line.
  p_values <- 2 * stats::pnorm(-critical_values(plan$test$level, Inf) * (1 + c(-1.1e-4, 1.1e-4)))
  statistics <- stats::qchisq(p_values, length(request$values), lower.tail = FALSE)
  request$critical <- model$dispersion * statistics
  bound <- call_unchecked(rust_nested_bound, model, request, settings$progress)$lower_bound
  if (length(bound) > 0L) {
    result$lower_bound <- max(result$lower_bound, bound)
    result$exhausted <- max(result$exhausted, bound - 1L)
    result$shortfall <- result$shortfall[bound <= min(request$reach, result$limit)]
  }
  result
}

# nolint start: object_name_linter. lintr does not know generics from other files.

# The core measures every target from 0, so the null value is taken off.
#' @export
search_reversal.core <- function(back_end, selection, targets, test, settings) {
  model <- back_end$model
  description <- describe_model(model)
  available <- informative_units(description, selection)
  question <- question_request(settings, selection, available)
  if (settings$change == "sign") {
    # The sign needs no variance, so the cheapest will do.
    test[c("method", "df")] <- list(list(request = variance_request(model, "model")), Inf)
  }
  df <- critical_df(model, test, question$reach * max(selection$sizes %||% 1))
  # The bounds take the units to share no row.
  contrast <- if (!isTRUE(selection[["overlaps"]])) linear_weights(targets, model)
  request <- c(
    question,
    tested_request(targets, model, test$null),
    unit_request(selection),
    test_request(test, model),
    usual_request(model, settings),
    list(
      coefficient = if (length(targets$functions) > 0L) {
        0
      } else {
        sum(model$coefficients[targets$terms], -test$null)
      },
      critical = critical_values(test$level, df),
      critical_df = as.double(df),
      contrast = contrast
    ),
    if (!is.null(contrast) && "linear_score" %in% description$capabilities) factor_request(model)
  )
  advice <- paste0("Pick fewer units with `by`", if (settings$nsim > 0L) " or a smaller `nsim`")
  result <- with_few_passes(
    model,
    call_core(rust_reversal, with_variance(model, test$method), request, settings$progress, advice)
  )
  c(unclass(result), available = available, question["limit"])
}

#' @export
search_reversal.refit <- function(back_end, selection, targets, test, settings) {
  is_test <- settings$change != "sign"
  refit <- function(numbers, selector) {
    sets <- joined_units(selection, unpack_sets(numbers))
    shown <- list(
      tolerance = 5e-7,
      progress = if (sets$count >= selection$count) settings$progress else FALSE
    )
    found <- without_warnings(tests_without(back_end, sets, targets, test, shown))
    lines <- found$lines
    lines$p_value <- lines[["p_value"]] %||% (lines$std_error + NA)
    estimate <- estimates_of(found)
    columns <- test_columns(estimate, lines, test)
    distance <- estimate - test$null
    errors <- lines$std_error
    # A test with no standard error is as far from 0 as its p-value says.
    bare <- which(is.na(errors) & !is.na(estimate) & (is_test & !is.na(lines$p_value)))
    side <- if (back_end$model$is_statistic) 1 else ifelse(distance[bare] < 0, -1, 1)
    distance[bare] <- side * normal_deviates(lines$p_value[bare])
    errors[bare] <- 1
    critical <- ifelse(
      is.na(lines$p_value),
      critical_values(test$level, columns$df),
      equivalent_critical(distance / errors, lines$p_value, test$level)
    )
    status <- replace(lines$status, lines$status == "uninformative", "ok")
    c(rbind(distance, errors, critical, unclass(status)))
  }
  question <- question_request(settings, selection, selection$count, c(0, 2))
  request <- c(question, list(refit = refit, units = selection$count, status_names = statuses))
  result <- with_few_passes(back_end$model, call_plain(rust_reversal_by_refits, request))
  c(unclass(result), available = selection$count, question["limit"])
}

# nolint end
