# What results say beside their numbers. A note travels as a code with its values, and gets its
# words here when the result is made. `c()` joins notes.

note <- function(code, ...) list(list(code = code, values = list(...)))

word_notes <- function(notes) {
  word <- function(note) do.call(note_words[[note$code]], note$values, quote = TRUE)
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

deletion_notes <- list(
  real_refits = function(fitter) fill("Made by real refits, with `%s()`.", fitter),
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
      "These tests are not the fit's own, which could not be followed through the deletions. For
      `%s`, the fit itself has %s, where the test here gives %s. Judge the estimates, or choose a
      test with `vcov` and `df`.",
      term,
      line_words(theirs, level),
      line_words(ours, level)
    )
  },
  borderline = function(term, ours, theirs, level) {
    fill(
      "`%s` is on the line: the fit as it stopped has %s, and when fully converged, %s.",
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
      "The %ss as a whole are more influential than the model allows (p = %s). %s The p-values are
      then too small to show that any one %s is unusual. A single gross outlier can also do this, so
      try again without the first.",
      noun,
      signif(p_value, 2L),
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

note_words <- c(deletion_notes, test_notes, report_notes)
