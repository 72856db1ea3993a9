# What a function of the data returns: a fit, which is read as any refit is, or else a table of
# results. R's errors here are worded by the caller, since they may befall only one unit.

# `columns` are those of `table_headings`. Its p-values are of the value `null`, its limits are at
# `level`, and a test with no estimate has its statistic in the estimate's place.
new_result_table <- function(columns, null = 0, level = 0.95, name = NULL, is_statistic = FALSE) {
  if (length(columns$estimate) == 0L || all(is.na(columns$estimate))) {
    stop("its result has no estimate")
  }
  if (anyDuplicated(columns$term) || anyNA(columns$term)) {
    stop("each row of its result needs a name of its own, in the column `term`")
  }
  numbers <- intersect(c("std_error", "df", "p_value", "conf_low", "conf_high"), names(columns))
  fields <- list(
    coefficients = stats::setNames(as.double(columns$estimate), columns$term),
    columns = lapply(Filter(length, columns[numbers]), as.double),
    null = null,
    level = level,
    name = name,
    is_statistic = is_statistic
  )
  structure(fields, class = "fulcrum_result_table")
}

is_result_table <- function(x) inherits(x, "fulcrum_result_table")

read_result <- function(value) {
  if (inherits(value, "mira")) {
    value <- mice::pool(value)
  }
  if (inherits(value, c("mipo", "emmGrid"))) {
    value <- as.data.frame(summary(value))
  }
  tests <- list(
    htest = read_htest,
    survdiff = read_survdiff,
    anova = read_anova,
    anova.lme = read_anova
  )
  known <- intersect(class(value), names(tests))
  if (length(known) > 0L) {
    tests[[known[[1L]]]](value)
  } else if (length(dim(value)) == 2L) {
    read_result_frame(value)
  } else if (is.numeric(value)) {
    terms <- names(value) %||% if (length(value) == 1L) "estimate" else NA
    new_result_table(list(term = terms, estimate = value))
  } else if (startsWith(class(value)[[1L]], "summary.")) {
    read_result_frame(stats::coef(value))
  } else if (is.list(value) && !is.object(value) && !is.null(value[["estimate"]])) {
    read_result_frame(data.frame(value, check.names = FALSE))
  } else if (!is.null(attempt(coefficients_of(value)))) {
    value
  } else {
    stop(fill(
      "it returns an object of class `%s`. It must return a fit, a test, a named vector, or a table
      with the columns `term` and `estimate`",
      class(value)[[1L]]
    ))
  }
}

# A row is named by its `term`. Where that will not do, it is by all the columns that say what it
# is.
result_terms <- function(frame, table) {
  own <- frame[["term"]]
  if (!is.null(own) && !anyDuplicated(own)) {
    return(as.character(own))
  }
  position <- grep(table_headings$estimate, names(frame), ignore.case = TRUE)[1L]
  leading <- frame[seq_len(max(0L, position - 1L, na.rm = TRUE))]
  labels <- Filter(function(x) is.character(x) || is.factor(x) || is.logical(x), leading)
  if (anyDuplicated(labels) || length(labels) == 0L) {
    labels <- leading
  }
  if (length(labels) > 0L) {
    do.call(paste, c(unname(lapply(labels, as_label)), sep = ", "))
  } else if (any(grepl("[^0-9]", rownames(table)))) {
    rownames(table)
  } else if (nrow(frame) == 1L) {
    "estimate"
  } else {
    NA
  }
}

read_result_frame <- function(table) {
  frame <- if (is.data.frame(table)) as.data.frame(table) else as.data.frame(unclass(table))
  columns <- c(list(term = result_terms(frame, table)), known_columns(frame))
  if (is.null(columns[["estimate"]])) {
    stop("its table needs a column `estimate`")
  }
  new_result_table(columns, null = tested_value(columns, frame[["statistic"]]))
}

# The value that a table's p-values are of. Its `statistic` may show that this is not the usual one.
tested_value <- function(columns, statistic) {
  if (holds_ratios(columns)) {
    return(1)
  }
  is_wald <- function(null) isTRUE(table_df(columns$estimate - null, columns)$is_wald)
  implied <- columns$estimate - (if (is.numeric(statistic)) statistic) * columns[["std_error"]]
  null <- signif(implied[is.finite(implied)][1L], 10L)
  if (length(implied) > 0L && !is_wald(0) && isTRUE(null != 0) && is_wald(null)) null else 0
}

# Whether a table's estimates are ratios, although its tests are of their logarithms.
holds_ratios <- function(columns) {
  estimate <- columns$estimate
  if (!all(estimate >= 0, na.rm = TRUE)) {
    return(FALSE)
  }
  is_wald <- function(estimate) isTRUE(table_df(estimate, columns)$is_wald)
  if (!is.null(columns[["std_error"]]) && !is.null(columns[["p_value"]])) {
    # Their standard errors are those of the logarithms, or the delta method's.
    return(!is_wald(estimate) && (is_wald(log(estimate)) || is_wald(estimate * log(estimate))))
  }
  gap <- abs(log(columns[["conf_low"]] * columns[["conf_high"]] / estimate^2))
  width <- suppressWarnings(log(columns[["conf_high"]] / columns[["conf_low"]]))
  length(gap) > 0L && isTRUE(all(gap < 1e-6 * width, na.rm = TRUE) && any(is.finite(gap)))
}

read_htest <- function(test) {
  estimate <- test[["estimate"]]
  if (length(estimate) == 2L) {
    estimate <- c(difference = estimate[[1L]] - estimate[[2L]])
  }
  if (length(estimate) != 1L) {
    return(statistic_table(test[["statistic"]] %||% c(p = test$p.value), test$p.value, test$method))
  }
  columns <- list(
    term = names(estimate) %||% "estimate",
    estimate = estimate,
    std_error = test[["stderr"]],
    df = if (!is.null(test[["stderr"]])) test[["parameter"]],
    p_value = test$p.value,
    conf_low = test[["conf.int"]][1L],
    conf_high = test[["conf.int"]][2L]
  )
  null <- if (length(test[["null.value"]]) == 1L) unname(test$null.value) else 0
  new_result_table(columns, null, attr(test[["conf.int"]], "conf.level"), squeezed(test$method))
}

statistic_table <- function(statistic, p_value, name) {
  columns <- list(term = names(statistic) %||% "statistic", estimate = statistic, p_value = p_value)
  new_result_table(columns, name = squeezed(name), is_statistic = TRUE)
}

read_anova <- function(table) {
  p_value <- table[[grep("^(Pr? ?[(]|p-value)", names(table))[1L]]]
  headings <- c("F", "F value", "F-value", "Chisq", "LRT", "Rao", "L.Ratio", "LR Chisq", "Deviance")
  statistic <- table[[intersect(headings, names(table))[1L]]]
  rows <- which(!is.na(p_value))
  if (length(rows) == 0L || is.null(statistic)) {
    stop("its table of `anova()` has no test. Ask for one, as with `test = \"LRT\"`")
  }
  names <- sub("^([0-9]+)$", "model \\1", trimws(rownames(table)[rows]))
  statistic_table(stats::setNames(statistic[rows], names), p_value[rows], "the tests of `anova()`")
}

# With two groups, the score over its variance is Peto's logarithm of the hazard ratio, and Wald's
# test of that is the test itself.
read_survdiff <- function(test) {
  excess <- rowSums(as.matrix(test$obs - test$exp))
  df <- sum(rowSums(as.matrix(test$exp)) > 0) - 1
  p_value <- stats::pchisq(test$chisq, df, lower.tail = FALSE)
  name <- "the test of `survdiff()`"
  if (length(excess) != 2L) {
    return(statistic_table(c(chisq = test$chisq), p_value, name))
  }
  variance <- test$var[2L, 2L]
  columns <- list(
    term = names(test$n)[[2L]],
    estimate = excess[[2L]] / variance,
    std_error = 1 / sqrt(variance),
    p_value = p_value
  )
  new_result_table(columns, name = paste0(name, ", with Peto's estimate of the log hazard ratio"))
}

# The degrees of freedom on which Wald's test gives the p-values of some `columns`, as `find_df()`
# has them. `distance` is that of each estimate from the null value.
table_df <- function(distance, columns) {
  errors <- columns[["std_error"]]
  if (!is.null(errors)) {
    table <- c(columns[intersect(c("df", "p_value"), names(columns))], list(t = distance / errors))
    find_df(NULL, distance, errors, table, c("listed", "normal", "implied"))
  }
}
