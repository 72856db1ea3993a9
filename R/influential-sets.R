# The most groups that an exhaustive search will hold.
most_groups <- 2e6

# The work, in visits to a row, that takes a second or so.
cheap_visits <- 3e7

#' Find the combination that moves the estimate most
#'
#' Which few units, deleted together, change the fit most? Units that mask each other look harmless
#' one at a time, and only a search finds them. A value of `masking` well above 1 marks such a
#' combination: its members have more influence together than the sum of their separate influences.
#'
#' @section The search:
#' Combinations are ranked by exact deletion. If it is cheap to do so, all combinations are tried.
#' Otherwise the search starts from the units with the most influence, the most leverage and the
#' worst fit, and from their neighbours. It adds units to those combinations, refitting as it goes,
#' and then swaps members. This nearly always finds the best combination, but is not guaranteed to.
#' The result says which kind of search was used.
#'
#' A combination whose removal leaves no finite estimate has infinite influence, and is listed
#' first. One that leaves some coefficient unidentified has no `influence`, and is ranked by how far
#' it moves the other coefficients.
#'
#' @inheritParams obs_influence
#' @inheritParams likelihood_displacement
#' @param term What to rank the combinations by, usually one coefficient; see Terms in
#'   [leave_out()]. `influence` is then the change in that coefficient, in model-based standard
#'   errors. For several coefficients it is the greatest such change in any linear combination of
#'   them. The default is all the coefficients.
#' @param size The number of units in a combination.
#' @param top How many combinations to return.
#' @param search Whether to try every combination. `"auto"` does so if that takes a second or so.
#' @return A data frame with `set` (the rank), `members` (their names, separated by commas), `size`,
#'   `influence`, `masking` (the combination's influence divided by the sum of its members'
#'   influences), `status` and `dfbeta_<term>`. `glance()` says whether the search was `exhaustive`,
#'   and how many combinations were `tried`.
#' @seealso [plot.fulcrum_sets()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' influential_sets(fit, size = 2, top = 3)
#' influential_sets(fit, size = 2, top = 3, term = "log(rate)")
#' @export
influential_sets <- function(
  fit,
  size = 2,
  top = 10,
  ...,
  by = NULL,
  term = NULL,
  search = c("auto", "exhaustive", "heuristic"),
  terms = NULL,
  dispersion = NULL,
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  size <- check_count(size, "size")
  top <- check_count(top, "top")
  search <- check_choice(search)
  model <- read_fit(fit, data)
  followed <- read_followed(term, model)
  targets <- read_targets(with_followed(terms, followed, model), model)
  selection <- select_units(model, by)
  description <- describe_model(model)
  available <- informative_units(description, selection)
  if (size >= available) {
    bad_argument("size", "less than the %s units that count in the fit", available)
  }
  exhaustive <- is_exhaustive(description, search, choose(available, size), size)
  dispersion <- resolve_dispersion(model, dispersion)
  by_refits <- "exact" %in% names(model$lacks)
  model$confirm_clustered(model)
  listed <- if (by_refits) candidate_count(top, search, choose(available, size)) else top
  request <- c(
    list(
      size = size,
      top = listed,
      exhaustive = exhaustive,
      tolerance = check_tolerance(tolerance)
    ),
    list(followed = which(computed_targets(targets, model) %in% followed$names)),
    unit_request(selection),
    target_request(targets, model)
  )
  advice <- if (exhaustive) "Use `search = \"heuristic\"`" else "Use a smaller `size`"
  result <- unclass(call_core(rust_influential_sets, model, request, progress, advice))
  if (by_refits) {
    refittable <- refit_back_end(fit, check_data(data), parent.frame())
    found <- list(members = matrix(result$members, size), followed = followed, targets = targets)
    ranked <- ranked_by_refits(refittable, selection, found, top, progress)
    ranked$lengths <- ranked$lengths * sqrt(model$dispersion)
    result[names(ranked)] <- ranked
    exhaustive <- result$tried == choose(available, size)
  }
  members <- matrix(unit_labels(selection)[result$members], size)
  changes <- matrix(result$changes, ncol = ncol(members))
  changes <- lapply(seq_len(nrow(changes)), function(target) changes[target, ])
  columns <- list(
    set = as.character(seq_len(ncol(members))),
    members = apply(members, 2L, paste, collapse = ","),
    size = rep(size, ncol(members)),
    influence = result$lengths / sqrt(dispersion),
    masking = result$masking,
    status = as_status(result$status)
  )
  info <- list(
    title = fill(
      "The most influential combinations of %s in the %s%s",
      counted_units(size, selection_noun(selection)),
      model$label,
      if (!is.null(term)) fill(", for %s", listing(followed$names, 3L))
    ),
    noun = selection$type,
    followed = if (!is.null(term)) followed$names,
    member_rows = members_by_row(
      model,
      selection,
      asplit(matrix(result$members, size), 2L),
      columns$members
    ),
    unit = "set",
    glance = list(exhaustive = exhaustive, tried = result$tried),
    notes = c(
      note(if (exhaustive) "exhaustive" else "heuristic", result$tried),
      separation_note(model, result),
      if (by_refits) refittable$notes
    )
  )
  table <- new_table(
    c(columns, change_columns(targets, model, changes, columns$status)),
    "sets",
    c(info, describe_targets(targets, model, result, dispersion))
  )
  structure(with_source(table, fit, data), exhaustive = exhaustive)
}

informative_units <- function(description, selection) {
  sum(units_with(description$counts == 1, selection))
}

is_exhaustive <- function(description, search, groups, size) {
  cheap <- groups * description$refit_cost <= cheap_visits
  has_fast_deletion <- any(c("series", "linear_score") %in% description$capabilities)
  exhaustive <- search == "exhaustive" ||
    (search == "auto" && (cheap || (size == 1L && has_fast_deletion)))
  if (exhaustive && groups > most_groups && size > 1L) {
    abort(
      "too_large",
      "An exhaustive search of %s groups is over the limit of %s. Use `search = \"heuristic\"`.",
      signif(groups, 2L),
      most_groups
    )
  }
  if (!exhaustive) {
    check_work(description, 2000 * size, "Use a smaller `size`")
  }
  exhaustive
}

#' @export
print.fulcrum_sets <- function(x, n = 10L, digits = 3L, ..., label = NULL) {
  followed <- sprintf("dfbeta_%s", table_info(x)[["followed"]])
  layout <- list(columns = c("members", "influence", "masking", followed))
  print_table(renamed(x, label), if (!missing(n)) n, digits, layout, ...)
  invisible(x)
}
