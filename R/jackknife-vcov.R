#' The jackknife covariance of the coefficients
#'
#' A variance that assumes only that the units are independent. With few or uneven clusters it is
#' more reliable than the usual clustered one, which is too small. It is `(G - 1) / G` times the
#' sum, over the `G` units, of the outer products of the exact changes in the coefficients. As in
#' [leave_out()], everything that the fitter estimates is estimated again, and other fits take the
#' refit route. A survey with strata, a finite population or calibration is refused, since its
#' jackknife must weight the remaining units again.
#'
#' @inheritParams leave_out
#' @param center Whether the reduced estimates are compared with that of the full fit, or with their
#'   own mean.
#' @return A matrix with a row for each coefficient, ready for `lmtest::coeftest()`. One that
#'   some deletion loses has `NA`, with a warning. If real refits made it, it has the attribute
#'   `route = "refit"`.
#' @examples
#' fit <- lm(weight ~ Time * Diet, ChickWeight)
#' cbind(usual = sqrt(diag(vcov(fit))), jackknife = sqrt(diag(jackknife_vcov(fit, ~Chick))))
#' @export
jackknife_vcov <- function(
  fit,
  by = NULL,
  center = c("estimate", "mean"),
  ...,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  center <- check_choice(center)
  route <- check_choice(route)
  on_route(fit, data, route, parent.frame(), function(model) {
    check_defined(model, "jackknife", "Fit the model to `survey::as.svrepdesign()` of the design")
    model <- as_refitted(model)
    selection <- select_units(model, by)
    if (selection$count < 2L) {
      bad_argument("by", "a grouping with at least two groups")
    }
    check_memory(
      2 * as.double(selection$count) * sum(model$free),
      "The changes",
      "Use larger groups"
    )
    targets <- read_targets(NULL, model)
    model$components <- NULL
    found <- delete_units(model, selection, targets, character(), "exact", 1, tolerance, progress)
    covariance <- jackknife_sum(do.call(cbind, found$changes), center, model, selection)
    structure(covariance, route = if (!is.null(model$refits)) "refit")
  })
}

jackknife_sum <- function(changes, center, model, selection) {
  lost <- is.na(colSums(changes))
  if (any(lost)) {
    warn(
      "lost_terms",
      "There is no estimate of %s without %s %s, so the jackknife gives NA there.",
      listing(free_terms(model)[lost]),
      selection_noun(selection),
      listing(unit_labels(selection)[is.na(rowSums(changes))], quote = "")
    )
    changes <- changes[, !lost, drop = FALSE]
  }
  if (center == "mean") {
    changes <- sweep(changes, 2L, colMeans(changes))
  }
  names <- model$given_names
  covariance <- matrix(NA_real_, length(names), length(names), dimnames = list(names, names))
  known <- which(model$free)[!lost]
  covariance[known, known] <- (1 - 1 / nrow(changes)) * crossprod(changes)
  covariance
}
