deletion_methods <- c("scoring", "newton", "exact")
change_measures <- c("influence", "cook", "cbar", "delta_deviance", "delta_chisq")

#' The influence of each observation
#'
#' @description
#' Which rows drive the fit, and by how much? `obs_influence()` deletes each row in turn and reports
#' what changes.
#'
#' Start with the column `influence`. It says roughly how many standard errors the estimate moves,
#' in the direction in which it moves most. Under 0.5 is small, and over 1 is large. Then read the
#' `dfbeta_` columns to see which coefficients move, and `leverage` and `std_resid` to see why.
#' [summary()][summary.fulcrum_influence] puts this into words.
#'
#' @section Methods:
#' * `"scoring"` approximates the estimate without the unit by one step of Fisher scoring on the
#'   remaining data, using the geometric formula of Moolgavkar et al. (1984, eq. 6).
#' * `"newton"` takes one Newton-Raphson step instead.
#' * `"exact"` gives the converged estimate without the unit. It first converges the full fit
#'   tightly, because the error left when `glm()` stops can exceed one row's effect.
#'
#' The two *one-step* methods start from `coef(fit)`, agree for canonical links, and tend to
#' understate the largest changes. In a linear model all three methods agree. For other models, see
#' also [categorical-models], [survreg-models] and [clustered-models].
#'
#' `"exact"` also takes any of the [refitted-models]. Such a fit gets no leverages or residuals, and
#' its `influence` is `sqrt(d' V^-1 d)`, where `d` is the change in the coefficients and `V` is
#' `vcov(fit)`.
#'
#' @section Columns:
#' A change `d` is always the full fit's estimate minus the estimate without the unit. So it is
#' negative if the coefficient rises when the unit is removed.
#'
#' | column | meaning |
#' |---|---|
#' | `row`, `set`, `size` | the row's name in the data; the group's label; its number of rows |
#' | `fitted` | the fitted value, on the scale of the response |
#' | `pearson`, `deviance` | the Pearson and deviance residuals |
#' | `std_resid` | the standardized residual, `deviance / sqrt(phi * (1 - leverage))` |
#' | `chisq` | the sum of a group's squared Pearson residuals |
#' | `leverage` | `1 - det(I - H_k)`; for one row, its diagonal entry of the hat matrix |
#' | `influence` | the size of the change in standard errors, `sqrt(d' M d / phi)` |
#' | `cook` | `influence^2 / p`, on the scale of [cooks.distance()] |
#' | `cbar` | the squared change, measured without the unit: `d' (M - M_k) d / phi` |
#' | `delta_deviance` | the fall in deviance; by one step, the unit's deviance plus `phi * cbar` |
#' | `delta_chisq` | the fall in Pearson's statistic, likewise; the exact fall can be negative |
#' | `status` | `"ok"`, or why some numbers are missing; see [fulcrum-package] |
#' | `dfbeta_<term>` | the change `d`; `NA` if not estimable, and 0 for a term fixed at its bound |
#'
#' Here `M` is the expected information at dispersion 1, and `M_k` is the unit's part of it. `H_k`
#' is the unit's block of the hat matrix, `I` the identity matrix, `phi` the dispersion, and `p` the
#' number of coefficients.
#'
#' A row with a prior weight, such as a line of a frequency table or a count of trials, is deleted
#' whole: all the people in it are removed at once.
#'
#' @section When a coefficient is lost:
#' Without a centre, that centre's coefficient cannot be estimated, but the treatment effect can. So
#' a unit whose `status` is `not_identified` or `no_finite_estimate` still has a number for each
#' term that is estimable without it, and `NA` for the others. `tidy()` gives each term's own
#' status. Without a factor's reference level, the intercept and every contrast with that level are
#' lost, although a refit would report them against a new reference level.
#'
#' `influence` and `cook` measure the change in all the coefficients at once, so they are `NA` if
#' any coefficient is lost. If a coefficient becomes infinite, exact deletion makes them `Inf`,
#' while a one-step method gives the finite length of its step.
#'
#' If the data are separated, with the unit or without it, the coefficients that stay finite are
#' estimated in the *limiting model*, from which the separated rows have dropped out. This needs a
#' linear predictor. If the full fit is itself separated, `influence`, `delta_deviance` and
#' `delta_chisq` are those of its limiting model. They are `Inf` or `NA` only for a unit whose
#' removal separates the data further. By exact deletion, every unit's `status` is then
#' `no_finite_estimate`.
#'
#' @section Matched sets and strata:
#' `fitted` is the person's conditional probability `P` of being a case. The residuals treat the
#' case indicator as a Poisson count with mean `P`. Deleting the only case or the only control of a
#' matched set deletes the whole set, but `leverage` is still the row's own. For any other control,
#' `"scoring"` uses the formula at the end of Section 5 of Moolgavkar et al.
#'
#' If any stratum has several cases, a person's contribution is defined as a difference: the score
#' and information of their stratum, minus those of the stratum without them. This uses the
#' likelihood that was fitted, whether exact, Efron's or Breslow's. The difference, and so
#' `leverage`, can be slightly negative.
#'
#' @section Cox models:
#' To delete all of a person's (start, stop] rows together, use [set_influence()].
#'
#' Each row is treated as a Poisson count in every risk set that it belongs to. The `"scoring"` step
#' is the row's score residual times the inverse of the information that remains without those
#' counts. The model's deviance is minus twice the log partial likelihood.
#'
#' * `fitted` is the row's expected number of events.
#' * `deviance` is survival's deviance residual, and `pearson` is the martingale residual divided by
#'   the square root of `fitted`. Both are multiplied by the square root of any weight.
#' * `chisq` sums over the unit's Poisson counts, so each event adds about the size of its risk set.
#'   It has no reference distribution, and the one-step `delta_chisq` is no guide to the exact one.
#'
#' @section Time:
#' `"exact"` takes time about linear in the number of rows for:
#'
#' * glms, including those with large factors and their interactions;
#' * ordinal and unordered outcomes, and parametric survival models;
#' * matched sets and small strata;
#' * Cox models with the usual multiplicative risk;
#' * formulas in `nls()`, `nonlinear_glm()` and `clogit_rr()` that fulcrum can compile. These may
#'   use arithmetic, `exp()`, `log()`, `sqrt()` and their variants, trigonometric and hyperbolic
#'   functions, `plogis()`, `pnorm()`, `dnorm()`, `ifelse()` with no parameter in its test, indexed
#'   parameters and the self-starting models. Any function may be applied to the data alone.
#'
#' The time is linear once each unit moves the estimate only a little, and the more coefficients
#' there are, the more rows that takes. In a smaller data set a unit needs a *pass*, a computation
#' over all the rows, although many units share each pass. Most rows need a pass in:
#'
#' * a Cox model with ten covariates and under about 15,000 rows;
#' * a glm with 100 covariates and under about 100,000 rows;
#' * a Cox model with a factor of 100 levels among its terms and under about 100,000 rows. These
#'   passes are quick, but `strata()` is faster.
#'
#' Passes are always needed for a matched model with such a factor, a few large strata with several
#' cases, formulas that cannot be compiled, links of your own, and [new_equations()]. For a large
#' problem of these kinds, choose the units with `rows` or `sets`.
#'
#' @param fit A fitted model; see [fulcrum-package] for the kinds.
#' @param method How to find the estimate without a unit: by a one-step approximation (`"scoring"`
#'   or `"newton"`) or exactly. See Methods in [obs_influence()].
#' @param rows Names of rows in the data; the number 4 means the name `"4"`. `NULL` means all rows.
#'   A result of [smallest_reversal()] or [influential_sets()], or its `members` column, stands for
#'   the rows that it found.
#' @param terms The terms that get a `dfbeta_` column. Give names of coefficients or of whole terms,
#'   or a list that may also hold functions of the coefficients, as in [leave_out()]. `NULL` means
#'   all, and `character()` none.
#' @param dispersion The dispersion `phi`. The default is the family's own, if it states one; 1 for
#'   binomial, Poisson, negative binomial, matched and Cox fits; and otherwise the estimate that
#'   `summary(fit)` uses.
#' @param ... Must be empty. The arguments after it must be named.
#' @param tolerance The relative error allowed in an exact change in the coefficients, measured in
#'   the norm of the information matrix.
#' @param adjust For matched sets with one case: whether a control's scoring step includes the
#'   factor `1 / (1 - P)`, which makes it much more accurate.
#' @param data The data that `fit` was made from, in any form that [model.frame()] accepts. Give
#'   this only if the fit does not store what is needed and fulcrum cannot find the data.
#' @param progress Whether to show a progress bar. By default one appears after a second when R is
#'   interactive.
#' @return A data frame with one row for each observation, in the order of the data; see Columns.
#'   See [influence-methods] and [plot.fulcrum_influence()] for what to do with it.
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
#' What happens when a whole group is removed at once? `set_influence()` deletes each matched set,
#' cluster, person or covariate pattern in turn. A group can matter far more than its members do one
#' at a time, because they mask each other. Read the result as for [obs_influence()], starting with
#' `influence`: under 0.5 is small, and over 1 is large.
#'
#' @section Extra columns for matched fits:
#' `expected_chisq` is the value that `chisq` would have if the covariates had no effect, so a group
#' above it is fitted worse than by chance. For a whole matched set it is the number of controls,
#' which is also the mean of `chisq` under the model.
#'
#' `average_leverage` is the leverage of a typical group of the same size: `1 - (1 - size / n)^p`,
#' where `n` is the number of informative rows (Moolgavkar et al., 1984, Section 6).
#'
#' @section Extra columns for least squares:
#' `partial_leverage_<term>` is the group's share of the information about that term. It is the
#' group's share of the sum of squares of the term's column, after the other columns have been
#' partialled out. The shares sum to 1.
#'
#' `glance()` gives `effective_clusters_<term>`, the reciprocal of the sum of the squared shares.
#' This is the effective number of clusters if the rows are independent. It is `NA` unless every row
#' is in exactly one group. If it is far below the real number of clusters, a clustered test rejects
#' too often, and [jackknife_vcov()] is safer (MacKinnon, Nielsen and Webb, 2023, *Stata Journal*
#' 23, 942-982).
#'
#' @inheritParams obs_influence
#' @inheritSection obs_influence Columns
#' @inheritSection obs_influence When a coefficient is lost
#' @inherit obs_influence references
#' @param by The groups. Give a one-sided formula such as `~ clinic`, the name of a column, or a
#'   vector as long as the data or the fitted rows. `"pattern"` groups rows with the same
#'   covariates, and numbers the groups as they first appear. The default is the matched set, a Cox
#'   fit's `id` or else its `cluster`, or the outermost cluster of [clustered-models] and
#'   [panel-models]. In [set_influence()], [leave_out()] and [smallest_reversal()], a list such as
#'   `list(~state, ~year)` takes each state and then each year, with labels like `"year 1990"`.
#' @param vcov A variance, as in [leave_out()]. It is then used for `influence`, `cook` and the
#'   standard errors in summaries.
#' @param sets Particular groups to delete, in one of these forms:
#'   * a list of vectors of row names, which may overlap;
#'   * a vector of labels, to pick some of the groups in `by`;
#'   * a result of [smallest_reversal()] or [influential_sets()], each row of which is one group;
#'   * the `members` column of such a result. The members are read as labels of groups if there
#'     are groups, and otherwise, or with `by = "row"`, as names of rows.
#' @param scheme For matched sets with one case: whether to treat each person as a Poisson count, or
#'   each set as a multinomial draw. The two are computed separately and give the same answers.
#' @return A data frame with one row for each group, in order of first appearance. See
#'   [obs_influence()] for the methods, and for what the columns mean in matched and Cox fits.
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
  check_evaluated(terms, by)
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
