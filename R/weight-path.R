#' The fit as some rows are given less and less weight
#'
#' Is the estimate sensitive to a small loss of trust in these rows, or only to their removal?
#' `weight_path()` multiplies the weights of all the chosen rows by a number between 0 and 1, and
#' gives the coefficients and the deviance at each value of that number.
#'
#' The one-step path is that of Pregibon (1981, eq. 4 and 8, and Section 7). At weight 0 every
#' method agrees with [set_influence()]. In a Cox model the exact path uses case weights. A
#' conditional likelihood has weights only for whole matched sets. So if you choose part of a set,
#' the path blends the log-likelihoods with and without those people.
#'
#' @inheritParams obs_influence
#' @inherit obs_influence references
#' @param rows The names of the rows to downweight.
#' @param weights The numbers, between 0 and 1, by which to multiply the rows' weights.
#' @param set Instead of `rows`, the label of a matched set, or of a person in a Cox fit.
#' @return A data frame with a row for each weight and coefficient: `weight`, `term`, `estimate`,
#'   `slope` (its derivative in the weight), `deviance` (of the weighted data) and `status`. Where a
#'   weight of 0 loses some coefficient, the others have an `estimate` but no `slope`.
#' @seealso [plot.fulcrum_path()]
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' path <- weight_path(fit, c(4, 18), method = "exact")
#' path[path$term == "log(rate)", ]
#' @export
weight_path <- function(
  fit,
  rows,
  weights = seq(0, 1, 0.1),
  method = c("scoring", "newton", "exact"),
  ...,
  set = NULL,
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  method <- check_choice(method)
  if (!is.numeric(weights) || length(weights) == 0L || !isTRUE(all(weights >= 0 & weights <= 1))) {
    bad_argument("weights", "numbers between 0 and 1")
  }
  if (missing(rows) == is.null(set)) {
    abort("argument", "Give either `rows` or `set`.")
  }
  model <- read_likelihood(fit, data)
  chosen <- if (is.null(set)) {
    fitted_positions(model, rows)
  } else {
    sort(select_sets(model, NULL, set)$members)
  }
  request <- c(list(rows = chosen, weights = as.double(weights)), method_request(method, tolerance))
  result <- call_core(rust_weight_path, model, request, progress)
  terms <- names(model$coefficients)
  each_term <- function(values) rep(values, each = length(terms))
  spread <- function(values) {
    all <- matrix(0 * model$coefficients, length(terms), length(weights))
    all[model$free, ] <- values
    as.vector(all)
  }
  status <- matrix(
    ifelse(is.na(model$coefficients), "not_identified", "ok"),
    length(terms),
    length(weights)
  )
  status[model$free, ] <- result$status
  columns <- list(
    weight = each_term(as.double(weights)),
    term = rep(terms, length(weights)),
    estimate = unname(model$coefficients) + spread(result$shift),
    slope = spread(result$slope),
    deviance = each_term(result$deviances),
    status = as_status(status)
  )
  new_table(
    columns,
    "path",
    list(
      title = fill(
        "The %s as the weight of %s changes (%s)",
        model$label,
        listing(model$rows[chosen], quote = ""),
        method
      ),
      glance = list(method = method)
    )
  )
}
