deletion_methods <- c("scoring", "newton", "exact")
change_measures <- c("influence", "cook", "cbar", "delta_deviance", "delta_chisq")

#' The influence of each observation
#'
#' Which rows drive the fit, and by how much? `obs_influence()` deletes each row in turn and reports
#' what changes. Start with `influence`: about how far the estimate moves, in standard errors, in
#' the direction in which it moves most. Under 0.5 is small, and over 1 large. Then read the
#' `dfbeta_` columns to see which coefficients move, and `leverage` and `std_resid` to see why.
#'
#' @section Methods:
#' `"scoring"` takes one step of Fisher scoring on the remaining data, by the geometric formula of
#' Moolgavkar et al. (1984, eq. 6). `"newton"` takes one Newton-Raphson step. Both start from
#' `coef(fit)`, agree for canonical links, and tend to understate the largest changes.
#'
#' `"exact"` gives the converged estimate without the unit. It first converges the full fit tightly,
#' because the stopping error of `glm()` can exceed one row's effect. In a linear model all three
#' agree. See also [categorical-models], [survreg-models] and [clustered-models].
#'
#' `"exact"` also takes any other fit that can be refitted, as in [refitted-models]. Its
#' `influence` is `sqrt(d' V^-1 d)`, where `V` is `vcov(fit)`, and it has no leverages or residuals.
#'
#' @section Time:
#' `"exact"` takes time about linear in the rows for glms, with large factors and their interactions
#' too; for ordinal and unordered outcomes; for parametric survival; for matched sets and small
#' strata; for Cox models with the usual risk; and for the formulas of `nls()`, `nonlinear_glm()`
#' and `clogit_rr()` that are compiled. Those are made of arithmetic, `exp()`, `log()`, `sqrt()` and
#' their variants, trigonometric and hyperbolic functions, `plogis()`, `pnorm()`, `dnorm()`,
#' `ifelse()` whose test has no parameter, indexed parameters and the self-starting models. Any
#' function may be applied to the data alone.
#'
#' That holds once each unit moves the estimate little, which takes more rows the more coefficients
#' there are. Until then a unit needs a pass over the data, though many share each pass. With ten
#' covariates, most rows of a Cox model need one below about 15,000 rows; with 100, most rows of a
#' glm do below about 100,000. A Cox model with a factor of 100 levels among its terms takes quick
#' passes below about that many too, and `strata()` is faster. Passes are always needed for a
#' matched model with such a factor, for a few large strata with several cases, for other formulas
#' and your own links, and for [new_equations()]. Narrow a large problem of those kinds with `rows`
#' or `sets`.
#'
#' @section Columns:
#' A change `d` is always the full fit minus the reduced fit, so it is negative if the coefficient
#' rises without the unit. `M` is the expected information at dispersion 1, and `M_k` the unit's
#' part of it. `H_k` is the unit's block of the hat matrix, `I` the identity, and `phi` the
#' dispersion.
#'
#' | column | meaning |
#' |---|---|
#' | `row`, `set`, `size` | the row's name in the data; the group's label; its number of rows |
#' | `fitted` | the fitted value, on the scale of the response |
#' | `pearson`, `deviance` | the Pearson and deviance residuals |
#' | `std_resid` | `deviance / sqrt(phi * (1 - leverage))` |
#' | `chisq` | the sum of a group's squared Pearson residuals |
#' | `leverage` | `1 - det(I - H_k)`; for one row, its diagonal entry of the hat matrix |
#' | `influence` | `sqrt(d' M d / phi)` |
#' | `cook` | `influence^2 / p`, on the scale of [cooks.distance()] |
#' | `cbar` | `d' (M - M_k) d / phi` |
#' | `delta_deviance` | the fall in deviance; by one step, the unit's own plus `phi * cbar` |
#' | `delta_chisq` | the fall in Pearson's statistic, likewise; the exact one can be negative |
#' | `status` | `"ok"`, or why some numbers are missing; see [fulcrum-package] |
#' | `dfbeta_<term>` | `d`; `NA` if it is not estimable, and 0 for a term held on its bound |
#'
#' A row with a prior weight, such as a line of a frequency table or a count of trials, is deleted
#' whole: all the people in it go at once.
#'
#' @section When a coefficient is lost:
#' Without a centre, that centre's coefficient has no estimate, but the treatment effect has. So a
#' unit whose `status` is `not_identified` or `no_finite_estimate` still has a number for each term
#' that is estimable without it, and `NA` for the others; `tidy()` gives each term's own status.
#' Without the reference level, the intercept and every contrast with that level are lost, although
#' a refit would report them against a new reference. `influence` and `cook` measure the change in
#' all the coefficients at once, so they are `NA` if one is lost. If one is infinite they are `Inf`
#' by exact deletion, while one step gives its own finite length.
#'
#' Where the data are separated, with the unit or without it, a coefficient that stays finite is
#' estimated in the limiting model, from which the separated rows have dropped out. That needs a
#' linear predictor. If the full fit is separated, `influence` and the falls are those of its
#' limiting model, and are `Inf` or `NA` only for a unit that separates the data further; by exact
#' deletion every unit's `status` is then `no_finite_estimate`.
#'
#' @section Matched sets and strata:
#' `fitted` is the person's conditional probability `P` of being a case, and the residuals treat the
#' case indicator as a Poisson count with that mean. Deleting the only case or the only control of a
#' matched set deletes it all; `leverage` stays the row's own. For any other control `"scoring"` is
#' the formula at the end of Section 5 of Moolgavkar et al.
#'
#' If any stratum has several cases, a person's contribution is instead the score and information of
#' their stratum less those of the stratum without them, under the likelihood that was fitted:
#' exact, Efron's or Breslow's. That difference, and so `leverage`, can be slightly negative.
#'
#' @section Cox models:
#' A row is a Poisson count in each risk set that it belongs to. `"scoring"` solves its score
#' residual against the information less that of those counts. `fitted` is its expected number
#' of events, `deviance` is survival's deviance residual, and `pearson` is the martingale residual
#' over the root of `fitted`; weights scale both residuals by their root. The deviance is minus
#' twice the log partial likelihood. `chisq` sums over the unit's Poisson counts, so each event adds
#' about the size of its risk set. It has no reference distribution, and the one-step `delta_chisq`
#' is no guide to the exact one. Use [set_influence()] to delete all of a person's (start, stop]
#' rows together.
#'
#' @param fit A fitted model; see [fulcrum-package] for the kinds.
#' @param method How the estimate without a unit is found; see Methods in [obs_influence()].
#' @param rows Names of rows in the data. The number 4 means the name `"4"`. `NULL` means all.
#'   A result of [smallest_reversal()] or [influential_sets()], or its `members`, means those rows.
#' @param terms What to give a `dfbeta_` column: names of coefficients or of whole terms, or a list
#'   that may also hold functions of the coefficients, as in [leave_out()]. `NULL` means all, and
#'   `character()` none.
#' @param dispersion The dispersion `phi`. By default the family's own, if it states one; 1 for
#'   binomial, Poisson, negative binomial, matched and Cox fits; and otherwise the estimate that
#'   `summary(fit)` uses.
#' @param ... Must be empty. The arguments after it must be named.
#' @param tolerance The relative error allowed in an exact change, in the information norm.
#' @param adjust For matched sets with one case: whether a control's scoring step includes the
#'   factor `1 / (1 - P)`, which makes it much more accurate.
#' @param data The data that `fit` was made from, in any form that [model.frame()] accepts. Needed
#'   only if the fit does not store what is required and the data cannot be found where they were.
#' @param progress Whether to show a progress bar. By default one appears after a second when
#'   R is interactive.
#' @return A data frame with one row for each observation, in the order of the data. See
#'   [influence-methods] and [plot.fulcrum_influence()] for what to do with it.
#' @references
#' Moolgavkar, S. H., Lustbader, E. D. and Venzon, D. J. (1984). A geometric approach to nonlinear
#' regression diagnostics with application to matched case-control studies. *Annals of Statistics*
#' 12, 816-826.
#'
#' Pregibon, D. (1981). Logistic regression diagnostics. *Annals of Statistics* 9, 705-724.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' obs_influence(fit)
#' obs_influence(fit, "exact", rows = c(4, 18))
#'
#' library(survival)
#' cox <- coxph(Surv(time, status) ~ age + sex + wt.loss, lung)
#' summary(obs_influence(cox))
#' @export
obs_influence <- function(
  fit,
  method = c("scoring", "newton", "exact"),
  rows = NULL,
  terms = NULL,
  dispersion = NULL,
  ...,
  tolerance = 1e-6,
  adjust = TRUE,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  method <- check_choice(method)
  scheme <- list(unadjusted = !check_flag(adjust, "adjust"))
  plan <- plan_influence(fit, data, method, parent.frame(), terms, function(model) {
    select_rows(model, rows)
  })
  table <- influence_table(plan, deletion_settings(method, dispersion, tolerance, progress, scheme))
  with_source(table, fit, data)
}

#' The influence of matched sets, clusters and other groups
#'
#' What happens when a whole group leaves at once? `set_influence()` deletes each matched set,
#' cluster, person or covariate pattern in turn. A group can matter far more than its members do
#' one at a time, because they mask each other.
#'
#' Matched fits get two reference columns. `expected_chisq` is the value of `chisq` under no
#' effects, so a group above it is fitted worse than by chance. For a whole matched set it is the
#' number of controls, which is also the mean of `chisq` under the model. `average_leverage` is
#' `1 - (1 - size / n)^p`, the leverage of a typical group of that size among the `n` rows that
#' count (Moolgavkar et al., 1984, Section 6).
#'
#' Least squares gets `partial_leverage_<term>`: the group's share of the squares of that term's
#' column, once the other columns are taken out of it. The shares sum to 1. `glance()` gives one
#' over the sum of their squares as `effective_clusters_<term>`, which is the effective number of
#' clusters if rows are independent; it is `NA` unless the groups hold each row once. Where it is
#' far below their real number, a clustered test is too bold, and [jackknife_vcov()] is safer
#' (MacKinnon, Nielsen and Webb, 2023, *Stata Journal* 23, 942-982).
#'
#' @inheritParams obs_influence
#' @inheritSection obs_influence Columns
#' @inheritSection obs_influence When a coefficient is lost
#' @inherit obs_influence references
#' @param by The groups: a one-sided formula such as `~ clinic`, the name of a column, a vector as
#'   long as the data or the fitted rows, or `"pattern"` for rows with the same covariates, numbered
#'   as they first appear. The default is the matched set, a Cox fit's `id` or else its
#'   `cluster`, or the outermost cluster of any of the [clustered-models] or [panel-models]. In
#'   [set_influence()], [leave_out()] and [smallest_reversal()], a list such as
#'   `list(~state, ~year)` gives the groups of each in turn, with labels like `"year 1990"`.
#' @param vcov A variance as in [leave_out()], by which `influence`, `cook` and the standard errors
#'   of the reports are then measured.
#' @param sets A list of vectors of row names, which may overlap. Or a vector of labels, to pick
#'   some of the groups in `by`. Or a result of [smallest_reversal()] or [influential_sets()], each
#'   line of which is one group. Its `members` will do too; they are read as labels of the groups if
#'   there are any, and otherwise, or with `by = "row"`, as names of rows.
#' @param scheme For matched sets with one case: whether each person is a Poisson count or each set
#'   a multinomial draw. The two are computed separately and give the same answers.
#' @return A data frame with one row for each group, in order of first appearance. See
#'   [obs_influence()] for the methods and for what the columns mean in matched and Cox fits.
#' @examples
#' fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
#' set_influence(fit)
#'
#' # Two rows that hide each other
#' vaso <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' set_influence(vaso, sets = list(4, 18, c(4, 18)), method = "exact")
#'
#' # Each person's (start, stop] rows go together
#' library(survival)
#' cox <- coxph(Surv(start, stop, event) ~ age + surgery + transplant, heart, id = id)
#' set_influence(cox)
#' @export
set_influence <- function(
  fit,
  by = NULL,
  sets = NULL,
  method = c("scoring", "newton", "exact"),
  terms = NULL,
  dispersion = NULL,
  ...,
  tolerance = 1e-6,
  scheme = c("poisson", "multinomial"),
  vcov = NULL,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  method <- check_choice(method)
  scheme <- matched_scheme(check_choice(scheme))
  units <- function(model) select_sets(model, by, sets, may_overlap = TRUE)
  if (!is.null(vcov) && !is.null(dispersion)) {
    abort("argument", "Give `vcov` or `dispersion`, not both.")
  }
  covariance <- asked_covariance(fit, data, vcov, parent.frame())
  plan <- plan_influence(fit, data, method, parent.frame(), terms, units, by)
  plan$back_end$model <- measured_by(plan$back_end$model, covariance, vcov_kind(vcov))
  settings <- deletion_settings(method, dispersion, tolerance, progress, scheme)
  with_source(influence_table(plan, settings, partial_leverages(plan)), fit, data)
}

matched_scheme <- function(scheme) list(multinomial = scheme == "multinomial")

# Only the core can take one step.
plan_influence <- function(fit, data, method, caller, terms, units, by = NULL) {
  request <- new_request(
    needs = if (method == "exact") "exact",
    by = by,
    units = units,
    targets = function(model) read_targets(terms, model)
  )
  plan_deletion(fit, data, if (method == "exact") "auto" else "core", caller, request)
}

# The `settings` of `estimates_without()`.
deletion_settings <- function(
  method = "exact",
  dispersion = NULL,
  tolerance = 1e-6,
  progress = FALSE,
  scheme = NULL
) {
  new_record(list(
    method = method,
    dispersion = dispersion,
    tolerance = check_tolerance(tolerance),
    progress = progress,
    scheme = scheme,
    measures = character()
  ))
}

# The measures that the core computes for each type of unit.
unit_measures <- function(type) {
  own <- switch(
    type,
    row = c("fitted", "pearson", "deviance", "std_resid", "row_leverage"),
    set = c("chisq", "leverage")
  )
  c(own, change_measures)
}

# The number of eliminated parameters that take part in the likelihood.
eliminated_count <- function(model, selection) {
  strata <- model$eliminated
  # A panel's effects are in the leverage of a row, but not in that of a group.
  if (!is.null(model$panel) && selection$type == "row") {
    return(length(model$rows) - sum(model$free) - model$residual_df)
  }
  if (is.null(strata)) 0L else length(unique(strata[describe_model(model)$counts > 0L]))
}

component_names <- function(model) {
  if (!is.null(model$components)) names(model$components(model$origin$fit))
}

# `further` holds any columns that go last.
influence_table <- function(plan, settings, further = NULL) {
  model <- plan$back_end$model
  selection <- plan$selection
  targets <- plan$targets
  method <- settings$method
  settings$measures <- unit_measures(selection$type)
  check_memory(
    as.double(selection$count) * (length(settings$measures) + length(targets$names)),
    "The result",
    fill("Pick fewer units with `%ss` or fewer `terms`", selection$type)
  )
  result <- estimates_without(plan$back_end, selection, targets, settings)
  columns <- core_columns(result)
  names(columns)[names(columns) == "row_leverage"] <- "leverage"
  is_target <- seq_along(result$changes) <= length(computed_targets(targets, model))
  changes <- c(
    change_columns(targets, model, result$changes[is_target], columns$status),
    if (!all(is_target)) {
      stats::setNames(result$changes[!is_target], paste0("dfvar_", component_names(model)))
    }
  )
  sizes <- if (selection$type == "set") list(size = selection$sizes)
  info <- list(
    title = fill(
      "Influence of each %s on the %s (%s)",
      selection_noun(selection),
      model$label,
      method
    ),
    rank_by = "influence",
    method = method,
    dispersion = result$dispersion,
    p = sum(model$free),
    components = if (!all(is_target)) {
      stats::setNames(result$components[seq_len(sum(!is_target))], component_names(model))
    },
    row_leverage = (sum(!is.na(result$standard_errors)) + eliminated_count(model, selection)) /
      result$counted_rows,
    chisq = result$chisq,
    chisq_has_reference = model$chisq_has_reference,
    intercepts = names(model$coefficients)[model$intercepts],
    smooths = names(model$coefficients)[which(is_smooth_coefficient(model))],
    responses = max(1L, length(model$responses)),
    perfect = model$perfect,
    error_kinds = error_kinds(plan$back_end),
    route = route_of(plan$back_end),
    notes = c(result$notes, selection_notes(selection), plan$back_end$notes),
    paths = unlist(result[c("series", "passes", "refits")]),
    exceptions = list(
      unit = unit_labels(selection)[result$missing_units],
      term = computed_targets(targets, model)[result$missing_targets],
      status = result$missing_statuses
    )
  )
  table <- unit_table(
    selection,
    c(sizes, model$annotate(columns, selection), changes, further),
    "influence",
    c(info, describe_targets(targets, model, result, result[["scale"]] %||% result$dispersion))
  )
  covers <- sum(selection$sizes %||% selection$count) >= result$counted_rows
  with_guides(table, covers, if (!model$dispersion_known) model$residual_df)
}
