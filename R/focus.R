# Which coefficients a report on an influence table is about, and how its units rank for those.

# The description of the fit that a result came from. Making it may take a real refit, so the copy
# of a result that a report works on may keep it, as `described`.
source_model <- function(x, data = NULL, home = globalenv()) {
  info <- intact_info(x)
  if (!is.null(info[["described"]])) {
    return(info$described)
  }
  if (is.null(info[["source"]])) {
    abort(
      "undefined",
      "This result does not keep its fit, so its data cannot be found. Make it again from the fit."
    )
  }
  route <- info[["route"]] %||% "core"
  data <- data %||% info$source$data
  without_warnings(plan_deletion(
    info$source$fit,
    data,
    route,
    home,
    new_request(needs = "rows")
  ))$back_end$model
}

# The names that `term` stands for. Only the label of a whole term needs the fit.
term_names <- function(x, term, available) {
  if (is.character(term) && !all(term %in% available) && !is.null(table_info(x)[["source"]])) {
    term <- expand_labels(term, source_model(x))
  }
  if (length(term) == 0L) {
    bad_argument("term", "the names of coefficients")
  }
  available[check_terms(term, available, "term")]
}

# `x` with a `dfbeta_` column for each of the `targets` too.
with_targets <- function(x, targets) {
  if (length(targets$derived) == 0L && all(targets$names %in% change_terms(x))) {
    return(x)
  }
  info <- table_info(x)
  attr(x, "fulcrum")$derived[names(targets$derived)] <- targets$derived
  redone <- redo_influence(
    x,
    info$method,
    terms = union(change_terms(x), targets$names),
    anew = TRUE
  )
  x[sprintf("dfbeta_%s", targets$names)] <- change_column(redone, targets$names)
  fields <- c("coefficients", "std_errors", "term_statuses", "derived", "exceptions")
  attr(x, "fulcrum")[fields] <- table_info(redone)[fields]
  x
}

# `x`, which now keeps the names of the terms to report on as its `focus`. Without `term`, those are
# the `terms` that it was made for, or NULL if it was made for all.
focused <- function(x, term = NULL) {
  x <- without_blank_rows(x)
  available <- change_terms(x)
  if (is.null(term)) {
    is_narrow <- !all(setdiff(table_terms(x), names(table_info(x)[["derived"]])) %in% available)
    focus <- if (is_narrow) estimated_terms(x, available)
  } else {
    if (!(is.character(term) && all(term %in% available)) && !is.null(table_info(x)[["source"]])) {
      attr(x, "fulcrum")$described <- source_model(x)
      targets <- read_followed(term, source_model(x))
      x <- with_targets(x, targets)
      term <- targets$names
    }
    focus <- estimated_terms(x, term_names(x, term, change_terms(x)))
    if (length(focus) == 0L) {
      bad_argument("term", "a term that has an estimate and a standard error")
    }
  }
  attr(x, "fulcrum")$focus <- if (length(focus) > 0L) focus
  with_guides(x)
}

focus_of <- function(x) table_info(x)[["focus"]]

# A perfect fit has no standard errors, but its changes are known.
estimated_terms <- function(x, terms) {
  terms[!is.na(std_errors_of(x, terms)) | is.na(table_info(x)$dispersion)]
}

# The terms that have no finite estimate in the full fit.
diverged_terms <- function(x) names(which(table_info(x)[["term_statuses"]] == "no_finite_estimate"))

# Why no report on `x` could mean anything, or NULL.
void_reason <- function(x) {
  info <- table_info(x)
  if (isTRUE(info[["perfect"]])) {
    "The fit is perfect or saturated, so influence cannot be judged."
  } else if (length(diverged_terms(x)) > 0L && !any(info$term_statuses == "ok")) {
    "The data are wholly separated, so influence cannot be judged."
  }
}

# The terms that a report may choose among. The coefficients of a smooth change their meaning in
# each refit, so they count only if they are asked for.
reported_terms <- function(x, focus = focus_of(x)) {
  focus %||% setdiff(change_terms(x), table_info(x)[["smooths"]])
}

# The sizes of the changes in standard errors. A term that loses its finite estimate has moved
# infinitely far.
move_sizes <- function(x, terms = reported_terms(x)) {
  sizes <- abs(change_matrix(x, standardized = TRUE, terms))
  separated <- which(x$status == "no_finite_estimate")
  if (length(separated) > 0L) {
    infinite <- term_statuses(x[separated, ], terms) == "no_finite_estimate"
    infinite[, is.na(std_errors_of(x, terms)) | terms %in% diverged_terms(x)] <- FALSE
    sizes[separated, ][infinite] <- Inf
  }
  sizes
}

row_maxima <- function(values) {
  columns <- lapply(seq_len(ncol(values)), function(column) unname(values[, column]))
  do.call(pmax, c(list(rep(NA_real_, nrow(values))), columns, na.rm = TRUE))
}

# What units are ranked by: their largest move in the focus, or else their `influence`. One that
# loses a coefficient has none, so its largest move in the others stands in, which is a lower bound.
ranking <- function(x, focus = focus_of(x)) {
  if (!is.null(focus)) {
    return(row_maxima(move_sizes(x, focus)))
  }
  values <- x$influence
  lost <- which(x$status %in% c("not_identified", "no_finite_estimate"))
  if (length(lost) > 0L) {
    moves <- row_maxima(move_sizes(x[lost, ], reported_terms(x, NULL)))
    values[lost] <- ifelse(is.na(values[lost]) | moves %in% Inf, moves, values[lost])
  }
  values
}

# The positions of the units of `x`, worst first. Some of those without which there is no answer at
# all come before the rest, but not so many that they crowd out the `n` leaders.
worst_first <- function(x, n, ranks) {
  unanswered <- which(is.na(ranks) & is_flagged(x))
  first <- utils::head(unanswered, max(1L, n %/% 2L))
  c(first, leading(informative_values(x, ranks), Inf), setdiff(unanswered, first))
}

# The status of each unit of `x`, by the worst that befalls any of these `terms`, if some are given.
statuses_for <- function(x, terms) {
  failed <- which(is_flagged(x))
  if (length(failed) > 0L && length(terms) > 0L) {
    own <- matrix(match(term_statuses(x[failed, ], terms), statuses), length(failed))
    x$status[failed] <- statuses[row_maxima(own)]
  }
  x$status
}

# Intercepts, thresholds and scales are seldom what a study is about. Format version 1 did not say
# which they are.
are_slopes <- function(x, terms) {
  !terms %in% table_info(x)[["intercepts"]] & !is_intercept_name(terms)
}
