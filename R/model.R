# The description that every fit is read into. Reading or setting a field that is not listed here is
# an error, where a list would give NULL or grow.
model_defaults <- list(
  # What to call the model, and the class of its fit.
  label = NULL,
  class = NULL,
  # What it was made from, so that one that was saved can be made again.
  origin = NULL,
  # For the core: a predictor and a likelihood, or else supplied equations. The last two flags
  # choose among the schemes for matched sets. See src/rust/src/description.rs.
  predictor = NULL,
  likelihood = NULL,
  supplied = NULL,
  multinomial = FALSE,
  unadjusted = FALSE,
  # If `likelihood` is only a working model, that which a refit estimates; see read-working.R. And
  # the covariance at dispersion 1 that measures changes, unless that is the inverse information.
  clustered = NULL,
  metric = NULL,
  # Whether the fitter stops so early that every result must start from the maximum itself.
  stops_early = FALSE,
  # Each row's stratum, if those have parameters that the likelihood eliminates.
  eliminated = NULL,
  # The names of a row's responses, if it has several.
  responses = NULL,
  # All the coefficients, NA where aliased, under names made distinct; the fit's own names; and
  # which of them the core sees.
  coefficients = NULL,
  given_names = NULL,
  free = NULL,
  # The positions of any thresholds and scales, which are left out wherever an intercept is.
  intercepts = NULL,
  # The fitted rows' names, and the rows that were dropped.
  rows = NULL,
  na_action = NULL,
  # The default grouping, from `group_rows()`, or a function giving it or NULL.
  sets = NULL,
  # What to call one of those groups.
  set_name = NULL,
  # A function giving `locate_rows()`; the variables that the fit itself stores; and whether only
  # missing values were dropped from its data.
  locate = NULL,
  frame = NULL,
  in_call_order = TRUE,
  # Functions giving the columns that define a covariate pattern, a linear predictor's offset, and
  # from the rows kept, a predictor whose terms were evaluated anew.
  covariates = NULL,
  offset = NULL,
  rebuild = NULL,
  # A function giving the positions of each term's coefficients, by its label; and the terms, such
  # as splines, whose basis depends on the rows and is held.
  term_columns = function() list(),
  held_terms = NULL,
  # What the exponential of a coefficient is called.
  ratio = NULL,
  # A function giving the likelihood with what `likelihood` holds, such as theta, estimated again.
  refitted_likelihood = NULL,
  # Why the core cannot give `exact` deletion, all that a `refit` would or a `prediction`, or the
  # fit has no `likelihood`, `jackknife` or variance of some type, by those names.
  lacks = character(),
  # A function of a fit like this one that gives its named variance components.
  components = NULL,
  # A function of the description that checks its `clustered` model against the fit.
  confirm_clustered = function(model) NULL,
  # A function of the description that gives one which is separated when it is, or NULL.
  separable = identity,
  # For a fit that the core does not see; see read-refittable.R.
  refits = NULL,
  # Adds the model's own columns to a table of influence.
  annotate = function(columns, selection) columns,
  dispersion = 1,
  dispersion_known = TRUE,
  test_estimates_dispersion = FALSE,
  residual_df = Inf,
  # Whether the family has no distribution, and whether a unit's `chisq` has one.
  quasi = FALSE,
  chisq_has_reference = TRUE,
  # See robust-variance.R.
  robust = NULL,
  # For a fit with variances of its own kind, what stands for `read_variance()`.
  variance = NULL,
  # What must be said of its tests, and of every result.
  test_note = NULL,
  note = NULL,
  # Whether a clustered variance also corrects for the number of coefficients.
  clusters_count_coefficients = FALSE,
  converged = TRUE,
  perfect = FALSE,
  # Whether the fit is known to maximize this likelihood.
  trusted = TRUE,
  # If there is a deviance, the core must reproduce it, or else `confirm(model)` must be TRUE. If
  # neither holds and the data could be the cause, `blame(detail)` says so.
  deviance = NULL,
  confirm = function(model) FALSE,
  blame = NULL,
  # The standard errors at dispersion 1 that a working model must reproduce, if any.
  working_errors = NULL
)

check_fields <- function(names, known) {
  if (is.character(names) && !all(names %in% known)) {
    abort("argument", "There is no field %s.", listing(setdiff(names, known)))
  }
  names
}

# The fields come in the list `fields` or in `...`.
new_model <- function(label, fields = list(), ...) {
  fields <- c(fields, list(...))
  model <- structure(model_defaults, class = "fulcrum_equations")
  model[c("label", "free", "given_names")] <- list(
    label,
    !is.na(fields$coefficients),
    names(fields$coefficients)
  )
  model[names(fields)] <- fields
  names(model$coefficients) <- distinct_names(model$given_names)
  model
}

#' @export
`$.fulcrum_equations` <- function(x, name) .subset2(x, check_fields(name, names(x)))

#' @export
`[<-.fulcrum_equations` <- function(x, i, value) {
  check_fields(i, names(x))
  NextMethod()
}

# nolint start: object_name_linter. lintr does not know this generic.
#' @export
`$<-.fulcrum_equations` <- function(x, name, value) {
  x[name] <- list(value)
  x
}
# nolint end

free_terms <- function(model) names(model$coefficients)[model$free]

# Values for the free coefficients, spread over all of them.
over_all_terms <- function(model, values) {
  all <- model$coefficients + NA_real_
  all[model$free] <- values
  all
}

# The positions of some coefficients among the free ones. The others are left out.
free_positions <- function(model, terms) cumsum(model$free)[terms[model$free[terms]]]
