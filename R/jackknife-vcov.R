#' The jackknife covariance of the coefficients
#'
#' How uncertain are the coefficients, if you assume only that the units are independent?
#' `jackknife_vcov()` estimates their covariance from how they change without each unit. With few or
#' uneven clusters it is more reliable than the usual clustered variance, which is then too small.
#'
#' With `G` units, the covariance is `(G - 1) / G` times the sum of the outer products of the exact
#' changes in the coefficients. A unit of weight 0 is not counted. As in [leave_out()], everything
#' that the fitter estimates is estimated again, and [refitted-models] are accepted too.
#'
#' A survey with strata, a finite population or calibration is refused, because its jackknife would
#' have to reweight the remaining units.
#'
#' @section Multiway clustering:
#' `cluster = ~ state + year` gives the two-way jackknife, as in `sandwich::vcovJK()`: the
#' jackknives by state and by year are added, and the jackknife by their combinations is subtracted.
#' The result need not be positive definite. A fit that has multiway clusters of its own uses them
#' by default.
#'
#' `by = ~ state + year` is different. It gives a one-way jackknife in which each combination of
#' state and year is a unit.
#'
#' @inheritParams leave_out
#' @param fit A fitted model, or a function of the data; see [whole-analyses].
#' @param center Whether the estimates without each unit are compared with the full fit's estimate,
#'   or with their own mean. The default of `sandwich::vcovJK()` is the mean.
#' @param cluster In place of `by`, a formula with a variable for each way of clustering, such as
#'   `~ state + year`.
#' @return A covariance matrix, ready for `lmtest::coeftest()`. A coefficient that cannot be
#'   estimated without some unit gets `NA`, with a warning. If the matrix came from real refits, it
#'   has the attribute `route = "refit"`.
#' @examples
#' fit <- lm(weight ~ Time * Diet, ChickWeight)
#' cbind(usual = sqrt(diag(vcov(fit))), jackknife = sqrt(diag(jackknife_vcov(fit, ~Chick))))
#' @export
jackknife_vcov <- function(
  fit,
  by = NULL,
  center = c("estimate", "mean"),
  ...,
  cluster = NULL,
  route = c("auto", "core", "refit"),
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  center <- check_choice(center)
  route <- check_choice(route)
  if (!is.null(cluster) && (!inherits(cluster, "formula") || !is.null(by))) {
    bad_argument("cluster", "a formula such as `~ state + year`, with no `by`")
  }
  request <- new_request(
    needs = c("refit", "jackknife"),
    by = if (is.null(cluster)) by else as.list(all.vars(cluster)),
    units = function(model) if (is.null(cluster)) select_units(model, by),
    targets = function(model) read_targets(NULL, model)
  )
  plan <- plan_deletion(fit, data, route, parent.frame(), request)
  plan$back_end$model$components <- NULL
  settings <- deletion_settings(tolerance = tolerance, progress = progress)
  model <- plan$back_end$model
  columns <- if (!is.null(cluster)) {
    cluster_ways(model, cluster, "cluster")
  } else if (is.null(by) && length(model$variance_clusters) > 1L) {
    lapply(model$variance_clusters, list)
  }
  covariance <- if (is.null(columns)) {
    inform_of_cells(model, by, plan$selection)
    jackknife_of(plan, plan$selection, center, settings)
  } else {
    ways <- jackknife_ways(columns)
    each <- function(selection, sign) sign * jackknife_of(plan, selection, center, settings)
    Reduce(`+`, with_distinct_warnings(Map(each, ways$selections, ways$signs)))
  }
  structure(covariance, route = if (route_of(plan$back_end) != "core") route_of(plan$back_end))
}

# The `selections` of each way of clustering and of their intersections, and the `signs` of those.
# `columns` has a list for each way.
jackknife_ways <- function(columns) {
  subsets <- crossed_subsets(length(columns))
  select <- function(subset) {
    noun <- paste(names(columns)[subset], collapse = ":")
    c(grouped_selection(group_rows(unlist(columns[subset], recursive = FALSE))), noun = noun)
  }
  list(selections = lapply(subsets, select), signs = (-1)^(lengths(subsets) + 1L))
}

jackknife_of <- function(plan, selection, center, settings) {
  model <- plan$back_end$model
  present <- units_with(present_rows(model), selection)
  if (sum(present) < 2L) {
    abort("argument", "The jackknife needs at least two groups. Choose others with `by`.")
  }
  check_memory(2 * as.double(selection$count) * sum(model$free), "The changes", "Use larger groups")
  found <- estimates_without(plan$back_end, selection, plan$targets, settings)
  changes <- do.call(cbind, found$changes)
  if (!all(present)) {
    changes <- changes[present, , drop = FALSE]
  }
  jackknife_sum(changes, center, model, unit_labels(selection)[present], selection_noun(selection))
}

# In `vcov` the same formula clusters in several ways. Nested factors leave no doubt.
inform_of_cells <- function(model, by, selection) {
  columns <- if (inherits(by, "formula") && head_name(by[[2L]]) == "+") by_formula(model, by)
  levels <- vapply(columns, function(column) max(group_codes(identifiers(column))), 1L)
  if (length(levels) > 1L && max(levels) < selection$count) {
    inform(
      "cells",
      "The units are the %s combinations of %s. For a jackknife in several ways, which allows
      for dependence within each of them, give the formula as `cluster`.",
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
