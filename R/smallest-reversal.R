#' Could a few rows overturn this result?
#'
#' Looks for a small set of units whose removal flips the sign of a coefficient, or moves its Wald
#' test across the level: from significant to not, or the other way.
#'
#' Read the answer with three things in mind. The size is an **upper bound**: the set is confirmed
#' by a real refit, but a smaller one may exist. Finding none is **no proof** that there is none.
#' And this measures sensitivity; it is **no licence to drop data**, since any weak enough result
#' can be overturned by rows picked for the purpose.
#'
#' Units are removed in order of their predicted effect, with a refit and a new prediction after
#' each batch. In a problem of up to about 500 rows, every unit is tried by a refit at every step,
#' and up to 100 units every pair is tried too. Members that turn out not to be needed are then put
#' back. A set counts as long as `term` is estimable without it, whatever else is lost.
#'
#' The test is that of `summary()` on the refit: a t test with a new estimate of the dispersion
#' where that is estimated, and a z test otherwise. Terms keep their fitted values, and a negative
#' binomial's theta stays fixed. A fit with a robust variance, such as a Cox fit with clusters, gets
#' robust standard errors, but only its sign can be overturned.
#'
#' @inheritParams obs_influence
#' @inheritParams likelihood_displacement
#' @param term The name of a coefficient.
#' @param change What to overturn.
#' @param level The confidence level of the two-sided test.
#' @param max_share The largest share of the units that may be removed.
#' @return A data frame of one row: `found`, `size`, `members` (their names, separated by commas),
#'   the `estimate` and `std_error` without them, then `term`, `full_estimate` and `full_std_error`.
#' @seealso [plot.fulcrum_reversal()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' smallest_reversal(fit, "log(rate)", "significance")
#' @export
smallest_reversal <- function(
  fit,
  term,
  change = c("sign", "significance"),
  level = 0.95,
  max_share = 0.1,
  ...,
  by = NULL,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  change <- check_choice(change)
  level <- check_share(level, "level")
  max_share <- check_number(max_share, "max_share", "above 0 and at most 1", function(x) {
    x > 0 && x <= 1
  })
  model <- read_fit(fit, data)
  if (missing(term) || length(term) != 1L) {
    bad_argument("term", "the name of one coefficient")
  }
  position <- check_terms(term, free_terms(model), "term")
  check_model_terms(term, model, "term")
  check_reversible(model, change)
  selection <- select_units(model, by)
  available <- informative_units(describe_model(model), selection)
  estimated <- uses_t_test(model)
  limit <- as.integer(max_share * available + 1e-8)
  most_rows <- min(limit * max(selection$sizes %||% 1), model$residual_df - 1)
  df <- if (estimated) model$residual_df - seq(0, most_rows) else Inf
  critical <- stats::qt((1 + level) / 2, df)
  request <- list(
    term = position,
    coefficient = model$coefficients[model$free][[position]],
    limit = limit,
    critical = if (change == "significance") critical,
    dispersion = if (!estimated) model$dispersion,
    residual_freedom = as.double(model$residual_df)
  )
  result <- call_core(rust_reversal, model, c(request, unit_request(selection)), progress)
  found <- length(result$members) > 0L
  before <- result$before
  after <- result$after[1:2]
  if (!is.null(model$robust)) {
    removed <- unlist(unit_members(selection)[result$members])
    before[[2L]] <- robust_errors(model)[model$free][[position]]
    after[[2L]] <- if (found) robust_error_without(model, position, removed) else NA_real_
  }
  members <- unit_labels(selection)[sort(result$members)]
  columns <- list(
    found = found,
    size = if (found) length(members) else NA_integer_,
    members = if (found) paste(members, collapse = ",") else NA_character_,
    estimate = after[[1L]],
    std_error = after[[2L]],
    term = term,
    full_estimate = before[[1L]],
    full_std_error = before[[2L]]
  )
  new_table(
    columns,
    "reversal",
    list(
      noun = selection$type,
      members = members,
      member_rows = if (found) {
        members_by_row(model, selection, list(result$members), columns$members)
      },
      available = available,
      limit = limit,
      robust = !is.null(model$robust),
      critical = critical[c(1L, min(length(critical), length(members) + 1L))],
      glance = list(change = change, level = level)
    )
  )
}

check_reversible <- function(model, change) {
  if (change == "significance" && !is.null(model$robust)) {
    abort(
      "undefined",
      "The test of `fit` uses a robust variance, which is not followed through refits."
    )
  }
  if (model$perfect) {
    abort("undefined", "`fit` is perfect or saturated, so it has no test to overturn.")
  }
}

#' @export
print.fulcrum_reversal <- function(x, digits = 3L, ...) {
  if (!is_whole(x)) {
    return(NextMethod())
  }
  info <- table_info(x)
  goal <- if (info$glance$change == "significance") {
    fill("the significance of `%s` at the %s%% level", x$term, 100 * (1 - info$glance$level))
  } else {
    fill("the sign of `%s`", x$term)
  }
  value <- function(estimate, error) {
    kind <- if (isTRUE(info$robust)) "robust SE" else "SE"
    fill("%s (%s %s)", format(estimate, digits = digits), kind, format(error, digits = digits))
  }
  if (x$found) {
    say("Removing %s of %s changes %s.", x$size, counted(info$available, info$noun), goal)
    say("Members: %s", listing(info$members, 20L, ""))
    say(
      "Estimate: %s with them, %s without.",
      value(x$full_estimate, x$full_std_error),
      value(x$estimate, x$std_error)
    )
    say("The size is an upper bound: a smaller set may exist.")
  } else {
    say("No set of up to %s was found that changes %s.", counted(info$limit, info$noun), goal)
    say("That is no proof that none exists.")
  }
  say("This measures sensitivity. It is no licence to drop data.")
  invisible(x)
}
