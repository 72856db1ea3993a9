#' Likelihood displacement
#'
#' How much worse do all the data fit, if the estimate is made without one unit? The displacement is
#' twice the fall in the log-likelihood. It can be read against a chi-squared distribution on `p`
#' degrees of freedom, where `p` is the number of coefficients; it is not divided by `p`. Unlike
#' `influence`, it grows when a deletion moves the estimate towards the edge of the model's valid
#' region.
#'
#' @section Methods:
#' The displacements from `"scoring"` and `"newton"` depend on how the model is parametrized. The
#' default, Vos's invariant measure, does not, because it takes the scoring step along the natural
#' parameter of the responses. For this method `displacement` equals `divergence`. It needs a
#' variance function whose natural parameter is known: a power of the mean, the binomial or the
#' negative binomial.
#'
#' If a step leaves the valid region for any row, including the deleted rows, the displacement is
#' `Inf` and the status is `out_of_range`.
#'
#' @section Rebuilding terms:
#' A term such as `I(w - mean(w))`, `scale(x)` or `ns(x, 3)` depends on all the rows. Normally it
#' keeps its values from the full fit. With `rebuild_terms = TRUE`, the right side of the formula is
#' evaluated again without the unit, and the new coefficients are then applied to the full data's
#' terms. This costs a fit for each unit. Table 1 of Vos (1991) is computed in this way.
#'
#' Rebuilding is meaningful only if a coefficient is *defined* by the sample, such as the survival
#' at the mean white cell count of whoever was studied. Otherwise it reports a change of basis as if
#' it were influence.
#'
#' @inheritParams set_influence
#' @inheritParams obs_influence
#' @param method Vos's invariant measure, or a method of [obs_influence()].
#' @param by The groups, as in [set_influence()], or `"row"`. The default is the matched set, a Cox
#'   fit's person, or else the row.
#' @param rebuild_terms Whether to evaluate the formula again on the remaining data.
#' @return A data frame with `row` or `set`, `displacement`, `divergence` (twice the
#'   Kullback-Leibler divergence from the full fit) and `status`.
#' @references Vos, P. W. (1991). A geometric approach to detecting influential cases. *Annals of
#'   Statistics* 19, 1570-1581.
#' @seealso [plot.fulcrum_displacement()]
#' @examples
#' fit <- glm(time ~ log10(wbc), Gamma("log"), feigl_zelen)
#' likelihood_displacement(fit, dispersion = 1)
#' likelihood_displacement(fit, "exact", dispersion = 1)
#' @export
likelihood_displacement <- function(
  fit,
  method = c("invariant", "scoring", "newton", "exact"),
  by = NULL,
  sets = NULL,
  dispersion = NULL,
  rebuild_terms = FALSE,
  ...,
  tolerance = 1e-6,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  method <- check_choice(method)
  rebuild_terms <- check_flag(rebuild_terms, "rebuild_terms")
  model <- read_likelihood(fit, data)
  selection <- select_units(model, by, sets)
  advice <- "Pick fewer units with `sets`"
  request <- c(
    unit_request(selection),
    method_request(method, tolerance),
    dispersion = resolve_dispersion(model, dispersion)
  )
  if (rebuild_terms) {
    check_work(describe_model(model), 100 * selection$count, advice)
    request <- c(request, rebuilt_changes(model, selection, request, progress))
  }
  result <- call_core(rust_displacement, model, request, progress, advice)
  table <- unit_table(
    selection,
    core_columns(result),
    "displacement",
    list(
      title = fill("Likelihood displacement in the %s (%s)", model$label, method),
      rank_by = "displacement",
      glance = list(method = method, dispersion = request$dispersion)
    )
  )
  with_source(table, fit, data)
}

# Each unit's change in the coefficients when the terms are evaluated without it.
rebuilt_changes <- function(model, selection, request, progress) {
  bar <- progress_bar(progress)
  on.exit(bar$close())
  failed <- function(status) {
    function(error) list(status = status, change = rep(NA_real_, sum(model$free)))
  }
  rows <- seq_along(model$rows)
  members <- unit_members(selection)
  if (is.null(model$rebuild)) {
    abort("undefined", "The terms of `fit` cannot be rebuilt, so leave out `rebuild_terms`.")
  }
  # Missing or changed data must stop the call, and not be mistaken for one unit's failure.
  with_context(model$rebuild(rows > 0L), "undefined", "The terms of `fit` cannot be rebuilt")
  outcomes <- lapply(seq_along(members), function(unit) {
    bar$update(0, (unit - 1) / length(members))
    one <- list(
      rows = sort(members[[unit]]),
      method = request$method,
      tolerance = request$tolerance
    )
    tryCatch(
      {
        reduced <- model
        reduced$predictor <- with_context(model$rebuild(!rows %in% one$rows), "singular", "")
        call_unchecked(rust_real_change, reduced, one, progress = FALSE)
      },
      fulcrum_error_singular = failed("not_identified"),
      fulcrum_error_data_changed = failed("not_identified"),
      fulcrum_error_input = failed("not_identified"),
      fulcrum_error_out_of_range = failed("out_of_range")
    )
  })
  list(
    changes = unlist(lapply(outcomes, `[[`, "change")),
    statuses = vapply(outcomes, `[[`, "", "status")
  )
}
