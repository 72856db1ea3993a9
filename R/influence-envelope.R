#' Is this value unusual?
#'
#' @description
#' Some unit is always the most influential. Is it more influential than chance would make it?
#' `influence_envelope()` shows how large the largest value, the second largest and so on would be
#' if the model were true.
#'
#' Read `p_value` first. It is the fraction of simulations whose *largest* value is at least the
#' unit's value, so it allows for having looked at every unit. `lower` and `upper` are a band for
#' the value at the unit's *rank*, and a few units fall outside their bands by chance.
#'
#' @section The simulation:
#' Each simulation draws new responses from the fit, refits the model, and computes the measure by
#' one scoring step. Signed residuals are compared by absolute size. Matched data are drawn within
#' sets, keeping the number of cases. A simulated data set that is separated has no estimate; such
#' data sets are left out, and the result reports their number.
#'
#' A binomial row is drawn as one group of trials. So if a frequency table has separate rows for
#' successes and failures, first refit it with a two-column response.
#'
#' Quasi families, survival models, weighted matched sets and approximate conditional likelihoods
#' have no distribution to draw from, and are refused.
#'
#' @section Accuracy:
#' The p-values assume that the whole model is true, and above all that its rows are independent. If
#' the rows of a cluster are correlated, or counts are overdispersed, every unit is more influential
#' than the model expects. The most influential then looks like an outlier when it is not.
#'
#' To guard against this, the simulations also test the bulk of the units, by the sum of their
#' squared scores without the largest 5%. If that test has a p-value of 0.05 or less, the result
#' says that the model fails as a whole. If one of the groups in `by` also looks unusual, there is a
#' warning. Weak correlation can pass the test and still raise false alarms. With fewer than about
#' 20 groups the test has little power, so passing it is no reassurance.
#'
#' If a normal linear model is true, the p-values are exact. For other models the method is a
#' bootstrap. In simulations with 50 units, it kept its nominal error rate for Poisson, binomial and
#' matched data. For binary data it is conservative, so a large p-value is weak reassurance: at a
#' nominal 5% it raised 3.3% false alarms, and only 0.7% when events were rare.
#'
#' @inheritParams obs_influence
#' @inheritParams likelihood_displacement
#' @param measure The column of [obs_influence()] or [set_influence()] to examine. It cannot be
#'   `fitted` or a `dfbeta_` column.
#' @param term The coefficients whose change `influence` or `cook` should measure, as in
#'   [influential_sets()].
#' @param nsim The number of simulations.
#' @param level The coverage of the band at each rank.
#' @param seed A whole number. By default the simulation follows [set.seed()]. Either way, R's
#'   random number stream is left as it was, and the answer does not depend on the number of
#'   threads.
#' @return A data frame with `row` or `set`, `observed`, `lower`, `upper`, `p_value` and `status`.
#'   `glance()` gives the number of simulations that `failed`, and `model_p_value`, from the test of
#'   the model as a whole.
#' @seealso [plot.fulcrum_envelope()]
#' @examples
#' fit <- glm(breaks ~ wool + tension, poisson, warpbreaks)
#' influence_envelope(fit, seed = 1)
#' @export
influence_envelope <- function(
  fit,
  measure = "influence",
  nsim = 199,
  level = 0.95,
  seed = NULL,
  ...,
  by = NULL,
  term = NULL,
  dispersion = NULL,
  data = NULL,
  progress = NULL
) {
  check_no_dots(...)
  nsim <- check_count(nsim, "nsim")
  level <- check_share(level, "level")
  model <- read_likelihood(fit, data)
  selection <- select_units(model, by)
  by_row <- selection$type == "row"
  own <- if (by_row) c("pearson", "deviance", "std_resid") else "chisq"
  measure <- check_choice(measure, c(change_measures, "leverage", own))
  followed <- read_followed(term, model)
  if (!is.null(term) && !measure %in% c("influence", "cook")) {
    bad_argument("measure", "\"influence\" or \"cook\" if `term` is given")
  }
  check_memory(as.double(nsim) * selection$count, "The simulations", "Use a smaller `nsim`")
  request <- list(
    measure = if (by_row && measure == "leverage") "row_leverage" else measure,
    nsim = nsim,
    level = level,
    seed = simulation_seed(seed)
  )
  request <- c(request, simulation_dispersion(model, dispersion), target_request(followed, model))
  result <- call_core(rust_envelope, model, c(request, unit_request(selection)), progress)
  warn_of_failures(result$failures, nsim, "the band and p-values are")
  columns <- core_columns(result)
  misfit <- misfit_note(result$bulk_p_value, selection)
  if (all(!is.null(misfit), !is.null(by), !by_row, any(columns$p_value <= 0.05, na.rm = TRUE))) {
    warn("model_misfit", "%s", word_notes(misfit))
  }
  table <- unit_table(
    selection,
    columns,
    "envelope",
    list(
      title = fill(
        "Simulated %s%% band for `%s`%s in the %s",
        100 * level,
        measure,
        if (!is.null(term)) fill(" on %s", listing(followed$names, 3L)),
        model$label
      ),
      rank_by = "observed",
      notes = c(note("simulations", result$failures, nsim, selection_noun(selection)), misfit),
      glance = list(
        measure = measure,
        nsim = nsim,
        failed = as.integer(result$failures),
        level = level,
        model_p_value = result$bulk_p_value
      )
    )
  )
  with_source(table, fit, data)
}

warn_of_failures <- function(failed, nsim, what) {
  if (failed > 0.05 * nsim) {
    words <- failed_simulations(failed, nsim)
    warn("simulations_failed", "%s, so %s only a rough guide.", words, what)
  }
}

# The dispersion to draw with, and the degrees of freedom if each refit is to estimate it again.
simulation_dispersion <- function(model, dispersion) {
  if (model$quasi) {
    abort(
      "undefined",
      "A quasi family has no distribution to draw from. Refit with a full family, such as
      `MASS::glm.nb()` for overdispersed counts."
    )
  }
  estimated <- is.null(dispersion) && !model$dispersion_known
  dispersion <- resolve_dispersion(model, dispersion)
  if (is.na(dispersion)) {
    abort("undefined", "`fit` has no residual variance to simulate with. Give `dispersion`.")
  }
  list(dispersion = dispersion, residual_df = if (estimated) as.double(model$residual_df))
}

misfit_note <- function(p_value, selection) {
  noun <- if (selection_noun(selection) %in% plain_nouns) selection_noun(selection) else "group"
  if (isTRUE(p_value <= 0.05)) note("misfit", p_value, noun, any(selection$sizes > 1L))
}

# The seed for the core's own generator: the user's, or drawn from R's stream without advancing it.
simulation_seed <- function(seed) {
  if (!is.null(seed)) {
    return(check_number(seed, "seed", "a whole number", function(x) x == round(x)) %% 2^48)
  }
  keeping_seed(sum(floor(stats::runif(2L) * 2^24) * c(1, 2^24)))
}
