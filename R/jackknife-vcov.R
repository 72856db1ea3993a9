#' The jackknife covariance of the coefficients
#'
#' A variance that assumes only that the units are independent. With few or uneven clusters it is
#' more reliable than the usual clustered one, which is too small. It is `(G - 1) / G` times the
#' sum, over the `G` units, of the outer products of the exact changes in the coefficients. A unit
#' of weight 0 is not counted, and `by = ~ state + year` makes each combination a unit. As in
#' [leave_out()], everything that the fitter estimates is estimated again, and [refitted-models]
#' are served too. A survey with strata, a finite population or calibration is refused, since its
#' jackknife must weight the remaining units again.
#'
#' @inheritParams leave_out
#' @param fit A fitted model, or a function of the data; see [whole-analyses].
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
  request <- new_request(
    needs = c("refit", "jackknife"),
    by = by,
    units = function(model) select_units(model, by),
    targets = function(model) read_targets(NULL, model)
  )
  plan <- plan_deletion(fit, data, route, parent.frame(), request)
  back_end <- plan$back_end
  back_end$model$components <- NULL
  model <- back_end$model
  selection <- plan$selection
  present <- units_with(present_rows(model), selection)
  if (sum(present) < 2L) {
    bad_argument("by", "a grouping with at least two groups")
  }
  check_memory(2 * as.double(selection$count) * sum(model$free), "The changes", "Use larger groups")
  inform_of_cells(model, by, selection)
  settings <- deletion_settings(tolerance = tolerance, progress = progress)
  changes <- do.call(cbind, estimates_without(back_end, selection, plan$targets, settings)$changes)
  labels <- unit_labels(selection)
  if (!all(present)) {
    changes <- changes[present, , drop = FALSE]
  }
  covariance <- jackknife_sum(changes, center, model, labels[present], selection_noun(selection))
  structure(covariance, route = if (route_of(back_end) != "core") route_of(back_end))
}

# In `vcov` the same formula clusters in several ways. Nested factors leave no doubt.
inform_of_cells <- function(model, by, selection) {
  columns <- if (inherits(by, "formula") && head_name(by[[2L]]) == "+") by_formula(model, by)
  levels <- vapply(columns, function(column) max(group_codes(identifiers(column))), 1L)
  if (length(levels) > 1L && max(levels) < selection$count) {
    inform(
      "cells",
      "The units are the %s combinations of %s. This is not a jackknife in several ways, which
      would allow for dependence within each of them.",
      format(selection$count, big.mark = ","),
      listing(names(columns))
    )
  }
}

jackknife_sum <- function(changes, center, model, labels, noun) {
  lost <- !is.finite(colSums(changes))
  if (any(lost)) {
    warn(
      "lost_terms",
      "There is no estimate of %s without %s %s, so the jackknife gives NA there.",
      listing(free_terms(model)[lost]),
      noun,
      listing(labels[!is.finite(rowSums(changes))], quote = "")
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
