# The `strata()` terms of a formula, and the description of a matched study.

strata_variables <- function(terms) variable_names(terms)[attr(terms, "specials")$strata]

# The terms that have coefficients. Strata stay only if they are part of an interaction.
terms_without_strata <- function(terms) {
  terms <- stats::delete.response(terms)
  rows <- match(strata_variables(terms), variable_names(terms))
  involved <- if (length(rows) > 0L) colSums(attr(terms, "factors")[rows, , drop = FALSE]) > 0L
  if (any(involved) && !all(involved) && all(attr(terms, "order")[involved] == 1L)) {
    kept <- lapply(attr(terms, "term.labels")[!involved], str2lang)
    terms <- stats::terms(formula_of(kept, environment(terms)), keep.order = TRUE)
  }
  attr(terms, "intercept") <- 1L
  terms
}

# survival writes "set=33" where users say "33".
stratum_labels <- function(labels, variables) {
  labels <- trimws(labels)
  call <- if (length(variables) == 1L) str2lang(variables)
  if (length(call) != 2L) {
    labels <- gsub(" *, +", "; ", labels)
  }
  if (length(call) == 2L) {
    prefix <- paste0(deparse1(call[[2L]], backtick = FALSE), "=")
    named <- startsWith(labels, prefix)
    labels[named] <- substring(labels[named], nchar(prefix) + 1L)
    rounded <- named & grepl("^[0-9.]+e[+][0-9]+$", labels)
    labels[rounded] <- as_label(as.double(labels[rounded]))
  }
  make.unique(labels)
}

# The grouping by the frame's `strata()` columns. With none, all rows are one stratum.
strata_of <- function(terms, columns, n) {
  variables <- strata_variables(terms)
  if (length(variables) == 0L) {
    return(group_rows(list(rep(1L, n))))
  }
  groups <- group_rows(columns, separator = ", ")
  groups$labels <- stratum_labels(groups$labels, variables)
  groups
}

# Whether each row takes part in a conditional likelihood, and the `people` and `cases` of each set.
tally_sets <- function(case, weights, ties, sets) {
  present <- (weights %||% rep(1, length(case))) > 0
  people <- tabulate(sets$codes[present], length(sets$labels))
  cases <- tabulate(sets$codes[present & case == 1], length(sets$labels))
  informative <- cases > 0L & people > 1L & (cases < people | ties != "exact")
  if (!any(informative)) {
    abort("no_information", "No set has both a case and a control. Check the `strata()` term.")
  }
  list(
    counts = present & informative[sets$codes],
    people = people[informative],
    cases = cases[informative]
  )
}

matched_model <- function(label, fields, case, weights, ties, sets, ...) {
  tally <- tally_sets(case, weights, ties, sets)
  table_sizes <- as.double(tally$people) * if (ties == "exact") tally$cases else 1
  check_memory(2 * max(table_sizes), "The recursion for the largest stratum", "Use finer strata")
  likelihood <- list(
    type = "strata",
    y = doubles(case),
    weights = doubles(weights),
    ties = ties,
    strata = sets$codes
  )
  p <- sum(!is.na(c(fields, list(...))$coefficients))
  annotate <- function(columns, selection) {
    if (selection$type == "row") {
      return(c(list(set = sets$labels[sets$codes[selection$members %||% TRUE]]), columns))
    }
    by_chance <- chisq_by_chance(as.vector(case), (weights %||% 1) * tally$counts, sets$codes)
    with_matched_references(columns, selection, tally$counts, by_chance, p)
  }
  new_model(
    label,
    fields,
    likelihood = likelihood,
    sets = sets,
    set_name = "set",
    annotate = annotate,
    ...
  )
}

# Each row's squared Pearson residual if all in its set were as likely to be cases.
chisq_by_chance <- function(case, weights, codes) {
  chances <- (rowsum(weights * case, codes) / rowsum(weights + 0, codes))[codes]
  ifelse(weights > 0, weights * (case - chances)^2 / chances, 0)
}

# Puts what each set's `chisq` and `leverage` should be compared with after them.
with_matched_references <- function(columns, selection, counts, by_chance, p) {
  owners <- rep(seq_len(selection$count), selection$sizes)
  total <- function(values) {
    sums <- rowsum(as.double(values[selection$members]), owners)
    replace(numeric(selection$count), selection$sizes > 0L, sums)
  }
  after <- function(columns, name, added) append(columns, added, match(name, names(columns)))
  # For a whole set this is the number of its controls, which rounding must not hide.
  columns <- after(columns, "chisq", list(expected_chisq = signif(total(by_chance), 12L)))
  after(columns, "leverage", list(average_leverage = 1 - (1 - total(counts) / sum(counts))^p))
}
