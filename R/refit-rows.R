# Which rows a fit used, and whether each refit used those that it should. The full data cannot show
# that a call is cut wrongly.

# Where the rows of the full refit stand in the data, in the order of the data.
fitted_rows <- function(recipe, fit) {
  traits <- traits_of(fit)
  own <- traits$rows(fit, recipe)
  if (!is.null(own)) {
    return(sort(own))
  }
  residuals <- residuals_of(fit)
  named <- rownames(stored_frame(fit)) %||%
    if (is.numeric(residuals)) rownames(stats::na.omit(as.matrix(residuals)))
  leaves <- recipe_leaves(recipe)
  extras <- c("weights", "offset", "cluster", "clusters", "id")
  columns <- c(lapply(leaves, leaf_value, recipe), lapply(extras, argument_value, recipe))
  is_complete <- lapply(Filter(Negate(is.null), columns), stats::complete.cases)
  complete <- which(Reduce(`&`, is_complete, rep_len(recipe$chosen, recipe$size)))
  positions <- sort(match(named, recipe$names), na.last = TRUE)
  if (length(positions) > 0L && all(positions %in% complete) && !anyDuplicated(positions)) {
    return(positions)
  }
  size <- traits$size(fit) %||% length(complete)
  if (!isTRUE(length(complete) == size)) {
    cannot_refit(
      fill("it used %s of %s complete rows, and does not say which", size, length(complete)),
      "Fit it to just the rows that it uses"
    )
  }
  complete
}

# The response that a fit holds, in increasing order, or NULL.
sorted_response <- function(fit) {
  values <- traits_of(fit)$by_row(fit)
  y <- values[["frame"]][[1L]] %||% attempt(values[["fitted"]] + values[["residuals"]])
  if (is.numeric(y)) sort(as.vector(doubles(y)))
}

refuse_fixed_rows <- function() {
  abort(
    "unsupported",
    "`fit` cannot be refitted without some rows: its call does not take them from `data` or from
    variables that can be seen. Give its fitter a data frame that holds every variable."
  )
}

# A function of a refit and of the fitted rows that were `kept`, which says whether it has their
# response. It says so always if the full fit does not show its own.
response_checker <- function(back_end) {
  recipe <- back_end$recipe
  leaf <- response_of(recipe)
  y <- if (!deparse1(leaf) %in% recipe$rebuilt) leaf_value(leaf, recipe)
  has_response <- function(fit, kept) {
    wanted <- cut_rows(y, back_end$positions[kept], recipe$size)
    same_values(sorted_response(fit), sort(as.vector(doubles(wanted))))
  }
  if (is.numeric(y) && has_response(back_end$fit, TRUE)) has_response else function(fit, kept) TRUE
}

# Whether half of the rows give the very fit that all of them give.
ignores_rows <- function(back_end) {
  numbers <- function(fit) {
    list(coefficients_of(fit), errors_of(fit, coefficients_of(fit)), NROW(residuals_of(fit)))
  }
  half <- seq(1L, back_end$recipe$size, by = 2L)
  identical(attempt(numbers(refit_rows(back_end$recipe, half))), numbers(back_end$fit))
}

# A function of a refit and of the fitted rows that were `kept`. It stops if the refit has rows that
# it should not, and says whether the fitter dropped further ones.
row_checker <- function(back_end) {
  size_of <- traits_of(back_end$fit)$size
  if (!isTRUE(size_of(back_end$fit) == length(back_end$positions))) {
    size_of <- nothing
  }
  has_response <- response_checker(back_end)
  is_fixed <- once(function() ignores_rows(back_end))
  function(refit, kept) {
    size <- size_of(refit) %||% NA
    surplus <- size - sum(kept)
    # A row that the full fit dropped may be of use to a refit.
    is_wrong <- isTRUE(size > back_end$recipe$size - sum(!kept)) ||
      (isTRUE(surplus == 0) && !has_response(refit, kept)) ||
      (identical(coefficients_of(refit), back_end$model$coefficients) && is_fixed())
    if (is_wrong) {
      refuse_fixed_rows()
    }
    isTRUE(surplus < 0)
  }
}

# For each grouping in `by` that is known, the number of each row's group in the data. A row that
# was not fitted may still give another its lag, so it must go with its group.
groups_in_data <- function(model, by) {
  located <- model$locate()
  if (length(located$positions) == length(located$names)) {
    return(NULL)
  }
  located$positions <- seq_along(located$names)
  model$locate <- function() located
  is_named <- function(by) inherits(by, "formula") || (is.character(by) && length(by) == 1L)
  codes <- function(by) {
    attempt(group_rows(by_formula(model, if (is.character(by)) column_formula(model, by) else by)))
  }
  named <- Filter(
    is_named,
    if (is_grouping_list(by)) {
      by
    } else if (!identical(by, "row")) {
      list(by)
    }
  )
  lapply(Filter(Negate(is.null), lapply(named, codes)), `[[`, "codes")
}

# The rows of the data that a refit gets, given which fitted rows are `kept`.
remaining_rows <- function(back_end, kept) {
  positions <- back_end$positions
  emptied <- lapply(back_end$groups, function(groups) {
    which(groups %in% setdiff(groups[positions[!kept]], groups[positions[kept]]))
  })
  setdiff(seq_len(back_end$recipe$size), c(positions[!kept], unlist(emptied)))
}
