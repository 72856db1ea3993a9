# A test is a variance, a rule for its degrees of freedom, and a null value. It is made once for a
# call: the user's part here, and the rest by the back end's `new_test()`.

asked_test <- function(vcov, df, null, level, exponentiate = FALSE) {
  exponentiate <- check_flag(exponentiate, "exponentiate")
  new_record(list(
    vcov = check_vcov(vcov),
    df = check_df(df),
    # On the scale of the coefficients.
    null = check_null(null, exponentiate),
    level = check_share(level, "level"),
    exponentiate = exponentiate,
    # What the back end needs to compute it.
    method = NULL,
    # The clusters that `df = "clusters"` counts, or would.
    clusters = NULL,
    # What to call the variance, the degrees of freedom, and a test that is not Wald's.
    label = NULL,
    df_name = NULL,
    name = NULL,
    # See test-gate.R.
    mismatch = NULL,
    notes = NULL
  ))
}

check_df <- function(df) {
  if (is.null(df) || identical(df, "clusters")) {
    return(df)
  }
  if (!(is.numeric(df) && length(df) == 1L && isTRUE(df > 0))) {
    bad_argument("df", "NULL, a positive number, `Inf` for the normal test, or \"clusters\"")
  }
  as.double(df)
}

check_null <- function(null, exponentiate) {
  if (is.null(null)) {
    0
  } else if (exponentiate) {
    log(check_number(null, "null", "a positive number, since it is a ratio", function(x) x > 0))
  } else {
    check_number(null, "null")
  }
}

# The test with its `clusters`, each way numbered from 1 and with 0 for a row that is not there.
# They are those of its variance, or else the list of the fit's that `own()` gives.
with_df_clusters <- function(test, model, own) {
  is_counted <- identical(test$df, "clusters")
  if (!is.null(test$df)) {
    test$df_name <- NULL
  }
  codes <- test$method[["clusters"]] %||% if (is_counted) own()
  if (is_counted && length(codes) == 0L) {
    abort(
      "argument",
      "`df = \"clusters\"` needs clusters, and `fit` has none. Name them in `vcov`, as in
      `vcov = ~ clinic`, or give `df` as a number."
    )
  }
  if (length(codes) > 0L) {
    test$clusters <- lapply(unname(codes), `*`, present_rows(model))
  }
  test
}

# One less than the clusters that remain without each unit, in the way that has the fewest.
cluster_df <- function(clusters, selection) {
  members <- selection$members %||% seq_len(selection$count)
  owners <- rep(seq_len(selection$count), selection$sizes %||% rep(1L, selection$count))
  remaining <- function(codes) {
    sizes <- tabulate(codes)
    gone <- codes[members]
    # A cluster is emptied by a unit that holds as many of its rows as it has.
    pairs <- first_appearance(owners + as.double(selection$count) * gone)
    first <- which(!duplicated(pairs))
    is_emptied <- tabulate(pairs) == c(0L, sizes)[gone[first] + 1L]
    sum(sizes > 0L) - tabulate(owners[first[is_emptied]], selection$count)
  }
  do.call(pmin, lapply(clusters, remaining)) - 1
}

full_cluster_df <- function(clusters) cluster_df(clusters, no_units())

usable_df <- function(df) replace(df, which(df <= 0), NA)

wald_p_values <- function(statistic, df) 2 * stats::pt(-abs(statistic), usable_df(df))

critical_values <- function(level, df) {
  distinct <- unique(df)
  stats::qt((1 + level) / 2, usable_df(distinct))[match(df, distinct)]
}

# The columns of a result from `estimate` to `p_value`, and `df`. Where the `lines` have a p-value
# or limits from the fitter's own table, those stand for Wald's.
test_columns <- function(estimate, lines, test) {
  df <- if (is.numeric(test$df)) rep(test$df, length(estimate)) else lines$df
  reach <- critical_values(test$level, df) * lines$std_error
  columns <- list(
    estimate = estimate,
    std_error = lines$std_error,
    conf_low = estimate - reach,
    conf_high = estimate + reach,
    p_value = wald_p_values((estimate - test$null) / lines$std_error, df)
  )
  for (name in intersect(c("conf_low", "conf_high", "p_value"), names(lines))) {
    own <- which(!is.na(lines[[name]]) & !is.na(estimate))
    columns[[name]][own] <- lines[[name]][own]
  }
  if (test$exponentiate) {
    shown <- c("estimate", "conf_low", "conf_high")
    columns[shown] <- lapply(columns[shown], exp)
  }
  columns <- lapply(columns, function(x) if (anyNA(x)) replace(x, is.na(x), NA) else x)
  c(columns, list(df = if (anyNA(estimate)) replace(df, is.na(estimate), NA) else df))
}

on_link_scale <- function(estimate, test) if (test$exponentiate) log(estimate) else estimate

# What a result keeps of its test.
describe_test <- function(test) {
  list(
    null = if (test$null != 0) (if (test$exponentiate) exp else identity)(test$null),
    name = test$name,
    df_name = test$df_name,
    counts_clusters = identical(test$df, "clusters"),
    reported = if (!is.null(test$mismatch)) {
      stats::setNames(test$mismatch$theirs$p_value, test$mismatch$term)
    }
  )
}

# The sentence that names a result's test, given its degrees of freedom in the `full` fit and
# `without` its units. Format versions 1 and 2 kept no test.
test_sentence <- function(test, full, without) {
  if (is.null(test)) {
    return(NULL)
  }
  of <- if (!is.null(test$null)) fill(" of the value %s", format(test$null))
  if (!is.null(test$name)) {
    leads <- c("Tests%s are the fitter's own: %s.", "P-values%s are those of %s.")
    return(fill(leads[[1L + test$name %in% test_names]], of, test$name))
  }
  span <- function(df) {
    ends <- pmax(range(df, na.rm = TRUE), 0)
    paste(
      unique(vapply(round(ends, 1L), format, "", big.mark = ",", scientific = FALSE)),
      collapse = " to "
    )
  }
  if (!any(is.finite(full))) {
    return(if (!all(is.na(full))) fill("Tests%s are Wald's z.", of))
  }
  fill(
    "Tests%s are Wald's t on %s degree%s of freedom%s%s.",
    of,
    paste(c(span(full), test$df_name), collapse = " "),
    if (span(full) != "1") "s",
    if (test$counts_clusters) ", one less than the clusters",
    if (!all(is.na(without)) && span(without) != span(full)) {
      fill(" (%s after deletion)", span(without))
    }
  )
}
