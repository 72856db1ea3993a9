# The paragraph of methods in the summary of a result.

# The notes that say what was done, worded for a paper and in its order. notes.R words the same
# codes for the user, with advice.
method_words <- list(
  one_model = function(may_have_propensity) "Only the model itself was estimated again.",
  two_stages = function(kind) {
    fill("The propensity model and its %s were estimated again each time.", weight_names[[kind]])
  },
  whole_analysis = function() "All of its steps were run again, from the same random seed.",
  outside_data = function(names) fill("A step that uses %s kept all the rows.", listing(names)),
  imputations_held = function(count) {
    "The imputed values were held fixed, and the estimates were pooled again by Rubin's rules."
  },
  held = function(terms) {
    if (identical(terms, "weights")) {
      "The weights were held fixed."
    } else {
      fill("We held %s as computed from all the data.", listing(terms, Inf))
    }
  },
  rebuilt = function(terms) fill("We computed %s again each time.", listing(terms, Inf)),
  averaged = function(is_uneven) {
    fill(
      "Effects were averaged over the rows that remained%s.",
      if (is_uneven) ", without weights"
    )
  },
  among = function(...) among_words(...),
  interacting = function(...) interaction_words(...),
  grid = function(adjust) {
    fill(
      "The reference grid was held fixed%s.",
      if (!is.null(adjust)) ", and p-values were not adjusted for multiple tests"
    )
  },
  weights_as_known = function(is_model_based) {
    "Standard errors do not allow for the estimation of the weights."
  },
  one_of_a_kind = function() "Each line stands for any one person with that row and outcome.",
  other_test = function(term, ours, theirs, level) {
    "The tests differ from those that the fitting program reports."
  }
)

# The notes that the methods replace. The rest hold a warning or advice, so the user sees them too.
is_caution <- function(note) {
  said <- c("real_refits", "two_stages", "whole_analysis", "imputations_held", "held", "averaged")
  is_plain <- note$code == "one_model" && !note$values[[1L]]
  !is_plain && !note$code %in% c(said, "among", "interacting", "grid", "one_of_a_kind")
}

# What a result keeps for its summary. `notes` are still codes.
describe_for_summary <- function(counts, notes) {
  places <- match(vapply(notes, `[[`, "", "code"), names(method_words))
  list(
    counts = counts,
    methods = word_notes(notes[order(places, na.last = NA)], method_words),
    notes = word_notes(Filter(is_caution, notes))
  )
}

# "each centre in turn (13 deletions)". One deletion may stand for many people.
deleted_phrase <- function(info, count) {
  noun <- deleted_noun(info)
  if (!isTRUE(info[["summary"]]$counts$complete)) {
    if (count == 1) {
      fill("one %s", noun)
    } else {
      fill("one %s at a time, for %s of them", noun, with_commas(count))
    }
  } else if (isTRUE(info[["counts_people"]])) {
    "each individual in turn"
  } else {
    fill("each %s in turn (%s)", noun, counted(count, "deletion"))
  }
}

# The sentences on what was done to one model. The table lists `shown` of the units.
supplement_methods <- function(part, shown, is_ranked) {
  info <- table_info(part)
  # Format version 2 kept no counts.
  count <- info[["summary"]]$counts$deletions %||%
    (sum(part$status != "excluded") / nrow(info$full))
  test <- if (is.null(info[["kind_of_test"]])) {
    test_sentence(info[["test"]], info$full[["df"]], part[["df"]])
  } else {
    fill(
      "P-values are those of %s of %s%s.",
      test_names[[info$kind_of_test]],
      info$full$term,
      if (info$null != 0) fill(", against the value %s", format(info$null))
    )
  }
  has_variance <- isTRUE(grepl("variance", info[["variance"]])) && is.null(info[["test"]]$name)
  c(
    fill("We repeated the %s without %s.", info$model, deleted_phrase(info, count)),
    info[["summary"]]$methods,
    if (has_variance) {
      fill("We used %s.", sub("^its own", "the model's own", variance_phrase(info$variance)))
    },
    test,
    if (shown < count) {
      fill(
        "The table lists %s.",
        fill(if (is_ranked) "the %s that matter most" else "%s of the deletions", shown)
      )
    }
  )
}

# The paragraph for all the `parts`. A sentence that is not true of every model names its own.
methods_paragraph <- function(parts, shown, is_ranked) {
  for_models <- function(names, sentence) {
    fill("For %s, %s", listing(names, Inf, "\""), sub("^(.)", "\\L\\1", sentence, perl = TRUE))
  }
  sentences <- said_once(Map(supplement_methods, parts, shown, is_ranked), for_models)
  unticked(paste(sentences, collapse = " "))
}
