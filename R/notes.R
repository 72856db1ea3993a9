# What results say beside their numbers. A note travels as a code with its values, and gets its
# words here when the result is made. `c()` joins notes.

note <- function(code, ...) list(list(code = code, values = list(...)))

word_notes <- function(notes, words = note_words) {
  word <- function(note) do.call(words[[note$code]], note$values, quote = TRUE)
  unique(unlist(lapply(notes, word)))
}

# What befell a term, by its status: as a remark on a plot, as a clause that names the term, and as
# the start of a sentence in a verdict.
status_words <- rbind(
  not_identified = c(
    remark = "cannot be estimated",
    clause = "%s cannot be estimated",
    verdict = "It cannot be estimated"
  ),
  no_finite_estimate = c(
    "no finite estimate",
    "%s has no finite estimate",
    "It has no finite estimate"
  ),
  out_of_range = c("no valid value", "%s has no valid value", "It has no valid value"),
  not_converged = c("the refit failed", "the refit for %s fails", "The refit failed"),
  no_variance = c("no standard error", "%s has no standard error", "It has no standard error"),
  no_df = c("no test", "%s has no test", "Its test has no degrees of freedom"),
  other = c("no value", "%s has no value", "It has no value")
)

word_status <- function(status, form) {
  unname(status_words[match(status, rownames(status_words), nrow(status_words)), form])
}

weight_names <- c(
  everyone = "inverse-probability weights",
  stabilized = "stabilized inverse-probability weights",
  treated = "weights for the treated",
  untreated = "weights for the untreated",
  overlap = "overlap weights"
)

# "`arm` applies only where `sex` is F", for the terms that `interaction_notes()` has `found`.
interaction_words <- function(found) {
  clause <- function(name, setting) {
    if (!is.null(setting$at)) {
      fill("applies only where `%s` is %s", name, setting$at)
    } else if (setting$is_averaged) {
      fill("is averaged equally over the levels of `%s`", name)
    } else {
      fill("depends on how `%s` is coded", name)
    }
  }
  one <- function(term) {
    clauses <- unlist(Map(clause, names(term$settings), term$settings))
    fill("for `%s` %s", term$term, paste(clauses, collapse = " and "))
  }
  fill(
    "Because of an interaction, the result %s%s.",
    paste(vapply(utils::head(found, 2L), one, ""), collapse = ", and that "),
    if (length(found) > 2L) fill(", and likewise for %s", counted(length(found) - 2L, "other term"))
  )
}

among_words <- function(name, condition) {
  fill("The average for `%s` is only over the rows with `%s`.", name, condition)
}

deletion_notes <- list(
  real_refits = function(fitter) fill("Made by real refits, with `%s()`.", fitter),
  one_model = function(may_have_propensity) {
    fill(
      "Only this model was fitted again, and no step before it.%s",
      if (may_have_propensity) " If its weights come from a propensity model, give `propensity`."
    )
  },
  two_stages = function(kind) {
    fill(
      "The propensity model, its %s and the fit were all made again; any step before them is held.",
      weight_names[[kind]]
    )
  },
  separating = function(noun, units) {
    fill(
      "Without %s %s, the propensity model is separated: some rows had no chance of the other arm.
      Their weights are taken at the limit, but no rows like them are left in that arm.",
      noun,
      listing(units, quote = "")
    )
  },
  separated_average = function() {
    fill(
      "An average is not given where it rests on an infinite coefficient. For its limit, give a
      function of the data that calls marginaleffects."
    )
  },
  averaged = function(is_uneven) {
    fill(
      "Each average is over the rows that remain%s.",
      if (is_uneven) ", and each row counts once whatever its weight"
    )
  },
  among = among_words,
  whole_analysis = function() {
    fill(
      "Everything in the function was done again without each unit, from the same random seed. Only
      what was worked out before it was called is held."
    )
  },
  outside_data = function(names) {
    fill(
      "The function uses %s, which has all the rows, so no unit is left out of that step. If that is
      not meant, use the function's argument there.",
      listing(names)
    )
  },
  fewer_terms = function(units) {
    fill(
      "Without %s, the function gives fewer terms. Check that the others keep their meaning there.",
      listing(units, quote = "")
    )
  },
  imputations_held = function(count) {
    fill(
      "Each of the %s fits loses the unit, and they are pooled again by Rubin's rules. The imputed
      values are held; to impute again, give a function of the data as `fit`.",
      count
    )
  },
  held = function(terms) fill("The value of %s is held as in the full fit.", listing(terms)),
  rebuilt = function(terms) {
    fill(
      "Each refit rebuilt %s from its own rows, so those coefficients change their meaning.",
      listing(terms)
    )
  },
  refits_failed = function(units, reason) trouble_words(units, "failed", reason),
  refits_warned = function(units, reason) trouble_words(units, "gave a warning", reason),
  further_rows = function(units) {
    fill(
      "Without %s, the fitter drops further rows, such as those left alone in a group or with no
      lagged value.",
      listing(units, quote = "")
    )
  },
  several_minima = function(noun, units) {
    fill(
      "Without %s %s, the likelihood has several maxima. The highest is given; a refit of your own
      may stop at another.",
      noun,
      listing(units, quote = "")
    )
  },
  rows_as_people = function() {
    "No row has a weight or a number of trials above 1, so each row is left out whole."
  },
  one_of_a_kind = function() "Each line stands for any one person with that row and outcome.",
  instruments_unchecked = function() "The strength of the instruments was not checked.",
  weak_without = function(f) {
    fill("Without them the instruments are weak (F = %s), so doubt the test.", first_stage_words(f))
  },
  separated = function(terms) {
    fill("The full fit is separated, and has no finite estimate of %s.", listing(terms))
  },
  joined = function(kind) {
    fill(
      "`sets` was read as the names of %s. If the search had other units, give its whole result.",
      kind
    )
  },
  scaled_summary = function() {
    fill(
      "`autoscale` spoils the coefficients or the tests in `summary()` of this fit. These are what
      the fit gives without `autoscale`."
    )
  },
  unread_id = function() {
    "`geeglm()` could not tell the values of `id` apart. Make it a factor, and refit."
  },
  runs_of_id = function(runs, values) {
    fill(
      "`geeglm()` took %s runs of `id` for its clusters, among %s values. That is right if values
      are used again for other subjects. Otherwise sort the data by `id`, and refit.",
      runs,
      values
    )
  }
)

trouble_words <- function(units, verb, reason) {
  fill(
    "%s %s (without %s): %s.",
    counted(length(units), "refit"),
    verb,
    listing(units, quote = ""),
    sub("[. ]+$", "", squeezed(reason))
  )
}

test_notes <- list(
  other_test = function(term, ours, theirs, level) {
    fill(
      "These tests are not the fit's own, which could not be repeated without each unit. For
      `%s`, the fit itself has %s, where the test here gives %s. Judge the estimates, or choose a
      test with `vcov` and `df`.",
      term,
      line_words(theirs, level),
      line_words(ours, level)
    )
  },
  borderline = function(term, ours, theirs, level) {
    fill(
      "`%s` is on the threshold: the fit as it stopped has %s, and when fully converged, %s.",
      term,
      p_phrase(theirs, level),
      p_phrase(ours, level)
    )
  },
  departure = function(reason) {
    fill("Each refit's own variance is used, and is not the usual one: %s.", reason)
  },
  wald_for_derived = function(terms) {
    fill("The fitter has no test of %s, so Wald's is used for that.", listing(terms))
  },
  weights_as_known = function(is_model_based) {
    fill(
      "The variance takes the weights as %s. `vcov = \"stacked\"` allows for their estimation.",
      if (is_model_based) "precisions or counts, which they are not" else "known"
    )
  },
  aliased_in_both = function(terms) {
    fill("The fit could not estimate %s, so the smaller model lacks that too.", listing(terms))
  },
  no_covariance = function(terms) {
    fill("A table has no covariances, so there is no standard error for %s.", listing(terms))
  },
  other_level = function(level, is_wald) {
    fill(
      "The function's limits are taken to be at %s%%, which is not `level`. So %s.",
      100 * level,
      if (is_wald) "Wald's are given in their place" else "they are left out"
    )
  },
  grid = function(adjust) {
    fill(
      "The grid's weights and its values of the covariates are held as in the full fit.%s",
      if (!is.null(adjust)) fill(" The p-values and limits lack its \"%s\" adjustment.", adjust)
    )
  },
  no_p_values = function(df) {
    fill(
      "`summary()` of the fit has no p-values. These take %s.",
      if (is.finite(df)) {
        "t on the residual degrees of freedom, and may be too small"
      } else {
        "the normal distribution"
      }
    )
  },
  lmer_p_values = function() {
    fill(
      "`lme4::lmer()` has no p-values. These take t on the residual degrees of freedom, and are too
      small for a term that varies between few groups. For Satterthwaite's, use `lmerTest::lmer()`."
    )
  },
  fewer_df = function(term, df, p_value, level, crossings = NULL) {
    fill(
      "The verdict on `%s` changes with `df = \"clusters\"` (%s): it then has %s%s.",
      term,
      counted(df, "degree of freedom", "degrees of freedom"),
      p_phrase(p_value, level),
      if (!is.null(crossings)) {
        fill(", which crosses %s in %s", signif(1 - level, 6L), counted(crossings, "deletion"))
      }
    )
  },
  rows_as_clusters = function(type) {
    fill(
      "%s takes each row as one cluster, whatever its weight. If the weights count independent
      people, give each person a row.",
      type
    )
  },
  interacting = interaction_words,
  on_the_null = function(null) {
    fill("The estimate is %s to within rounding, so its sign means nothing.", format(null))
  }
)

# A line's p-value, and any standard error.
line_words <- function(line, level) {
  error <- if (!is.na(line$std_error)) fill(" (SE %s)", signif(line$std_error, 3L))
  paste0(
    if (is.na(line$p_value)) "no p-value that could be read" else p_phrase(line$p_value, level),
    error
  )
}

report_notes <- list(
  edited = function(columns) {
    fill(
      "There is no verdict, because values of %s were edited, or added from another
      result. Make such changes to `as.data.frame(x)`. To rescale or rename an estimate,
      make the result again with a formula, as in `terms = list(per_decade = ~ 10 * age)`.",
      listing(columns)
    )
  },
  singular_metric = function(rank, count) {
    fill(
      "The variance of the fit has rank %s, for %s coefficients. `influence` leaves out the rest of
      each change, so read the `dfbeta_` columns too.",
      rank,
      count
    )
  },
  exhaustive = function(tried) {
    fill("The search was exhaustive: all %s were deleted exactly.", counted(tried, "combination"))
  },
  heuristic = function(tried) {
    fill(
      "The search was heuristic, not exhaustive: it tried %s, and a better one may exist.",
      counted(tried, "combination")
    )
  },
  effective_dimension = function(dimension, count, low, guide) {
    fill(
      "Effective dimension %s of %s; %s below the guide of %s.",
      signif(dimension, 3L),
      count,
      counted(low, "index is", "indices are"),
      guide
    )
  },
  greatest_curvature = function(value) fill("Greatest curvature: %s", signif(value, 3L)),
  shared_curvature = function() {
    "Other directions are just as curved, so read `total` and not `direction`."
  },
  simulations = function(failed, nsim, noun) {
    fill(
      "%s. P-values allow for every %s, and assume independent rows.",
      failed_simulations(failed, nsim),
      noun
    )
  },
  misfit = function(p_value, noun, has_groups) {
    fill(
      "The %ss as a whole are more influential than the model allows (%s). %s The p-values are
      then too small to show that any one %s is unusual. A single gross outlier can also do this, so
      try again without the first.",
      noun,
      p_phrase(p_value),
      if (has_groups) {
        "Its independence of the rows in a group appears to fail, or else its variance is wrong."
      } else {
        "Its variance appears to be wrong, as with overdispersion, or else its independence fails."
      },
      noun
    )
  }
)

failed_simulations <- function(failed, nsim) {
  fill("%s of %s failed to give an estimate", failed, counted(nsim, "simulation"))
}

# "All 3 have", "Both have", or "2 have".
some_have <- function(count, size) {
  verb <- ifelse(count == 1L, "has", "have")
  all <- c("It has", "Both have", fill("All %s have", size))[[min(size, 3L)]]
  ifelse(count == size, all, paste(count, verb))
}

member_words <- list(
  who = function(values) {
    counts <- tabulate(first_appearance(values))
    shown <- utils::head(order(-counts), 4L - (length(counts) > 4L))
    parts <- paste(some_have(counts[shown], length(values)), unique(values)[shown])
    fill(
      "%s%s%s.",
      paste(parts, collapse = "; "),
      if (length(counts) > 4L) fill("; %s are otherwise", sum(counts[-shown])),
      if (any(grepl("(^|and )(high|low) `", parts))) " (high is above the median)"
    )
  },
  gathered = function(count, size, name, level, share, noun) {
    fill(
      "%s `%s` = %s, against %s%% of all %s.",
      some_have(count, size),
      name,
      as_label(level),
      signif(100 * share, 2L),
      noun
    )
  },
  holding = function(rows, events) {
    of <- function(counts) paste(with_commas(counts), collapse = " of the ")
    fill(
      "That is %s rows%s.",
      of(rows),
      if (length(events) > 0L) fill(" and %s events", of(events))
    )
  }
)

note_words <- c(deletion_notes, test_notes, report_notes, member_words)
