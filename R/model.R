# The description that every fit is read into: its equations, its rows, its test, and the words for
# it. A description never holds the user's arguments.

equation_fields <- list(
  # For the core: a predictor and a likelihood, or else supplied equations. See
  # src/rust/src/description.rs. A fit that only real refits serve has none of these.
  predictor = NULL,
  likelihood = NULL,
  supplied = NULL,
  # Or else a fit with absorbed effects or instruments; see read-panel.R.
  panel = NULL,
  # If `likelihood` is only a working model, the model that a refit estimates (see read-working.R),
  # and a function of the description that checks that model against the fit. That says whether the
  # fit `stopped_short` of its optimum.
  clustered = NULL,
  confirm_clustered = function(model) FALSE,
  stopped_short = FALSE,
  # The covariance at dispersion 1 that measures changes, unless that is the inverse information.
  metric = NULL,
  # Whether the fitter stops so early that every result must start from the maximum itself.
  stops_early = FALSE,
  # Each row's stratum, if those have parameters that the likelihood eliminates.
  eliminated = NULL,
  # All the coefficients, NA where aliased, under names made distinct; the fit's own names; and
  # which of them the core sees.
  coefficients = NULL,
  given_names = NULL,
  free = NULL,
  # The positions of any thresholds and scales, which are left out wherever an intercept is; and of
  # the coefficients of each smooth, whose basis each refit builds anew.
  intercepts = NULL,
  smooths = NULL,
  # Functions giving the positions of each term's coefficients, by its label; a linear predictor's
  # offset; and from the rows kept, a predictor whose terms were evaluated anew.
  term_columns = function() list(),
  offset = NULL,
  rebuild = NULL,
  # What a linear predictor's design is made of: its `terms`, a function giving their `frame`, any
  # `offset` in its call, and a function of a frame and the coefficients that will `build` it.
  design_source = NULL,
  # A function giving the likelihood with what `likelihood` holds, such as theta, estimated again.
  refitted_likelihood = NULL,
  # Reasons, named by what is unavailable: `exact` deletion, a whole `refit` or a `prediction` in
  # the core; or a `likelihood`, a `jackknife` or a type of variance at all.
  lacks = character(),
  # A function of a fit like this one that gives its named variance components.
  components = NULL,
  # A function of the description that gives one which is separated when it is, or NULL.
  separable = identity,
  dispersion = 1,
  dispersion_known = TRUE,
  residual_df = Inf,
  # Whether the family has no distribution, and whether a unit's `chisq` has one.
  quasi = FALSE,
  chisq_has_reference = TRUE,
  converged = TRUE,
  perfect = FALSE,
  # Whether the fit is known to maximize this likelihood.
  trusted = TRUE,
  # If there is a deviance, the core must reproduce it, or else `confirm(model)` must be TRUE. If
  # neither holds and the data could be the cause, `blame(detail)` says so.
  deviance = NULL,
  confirm = function(model) FALSE,
  blame = NULL,
  # The standard errors at dispersion 1 that a working model must reproduce, and how closely.
  working_errors = NULL,
  working_tolerance = 1e-4
)

row_fields <- list(
  # The fitted rows' names, and the rows that were dropped.
  rows = NULL,
  na_action = NULL,
  # The prior weights, unless `likelihood` has them as they were given.
  weights = NULL,
  # For a panel or a refitted fit, each row's cluster in each way that its own variance has.
  variance_clusters = NULL,
  # The default grouping, from `group_rows()`, or a function giving it or NULL.
  sets = NULL,
  # A function giving `locate_rows()`; the variables that the fit itself stores; and whether only
  # missing values were dropped from its data.
  locate = NULL,
  frame = NULL,
  in_call_order = TRUE,
  # If each row is known to be one person, what they were made from; see individuals.R.
  individuals = NULL,
  # A function giving the columns that define a covariate pattern.
  covariates = NULL
)

# The fit's own test, as the core is to follow it. test-gate.R confirms that it is the fit's.
test_fields <- list(
  # See robust-variance.R.
  robust = NULL,
  # For a fit with variances of its own kind, what stands for `read_variance()`.
  variance = NULL,
  # Whether the standard errors estimate a dispersion although the family has a known one.
  estimates_dispersion = FALSE,
  # Whether the test is t. By default it is if a dispersion is estimated.
  uses_t = NULL,
  # What its degrees of freedom are called.
  df_name = "residual",
  # How far its standard errors may be from the fitter's, if not as far as usual.
  error_tolerance = NULL,
  # Whether a clustered variance also corrects for the number of coefficients.
  counts_coefficients = FALSE
)

own_test <- function(...) new_record(test_fields, list(...))

wording_fields <- list(
  # What to call the model, one of its rows, one of its default groups, and the exponential of a
  # coefficient.
  label = NULL,
  row_name = NULL,
  set_name = NULL,
  ratio = NULL,
  # Whether its estimates are only the statistics of tests, and so have no direction.
  is_statistic = FALSE,
  # What the fit calls its rows, if not by their names; and a row's responses, if it has several.
  row_labels = NULL,
  responses = NULL,
  # The terms and arguments, such as splines and weights, that are held as in the full fit.
  held_terms = NULL,
  # What must be said of every result; see notes.R.
  notes = NULL,
  # Adds the model's own columns to a table of influence.
  annotate = function(columns, selection) columns
)

# The fields come in the list `fields` or in `...`. `origin` is what the description was made from,
# so that one that was saved can be made again.
new_model <- function(label, fields = list(), ...) {
  defaults <- c(
    list(class = NULL, origin = NULL, test = own_test()),
    equation_fields,
    row_fields,
    wording_fields
  )
  fields <- c(fields, list(...))
  coefficients <- fields$coefficients
  derived <- list(label = label, free = !is.na(coefficients), given_names = names(coefficients))
  model <- new_record(defaults, c(derived, fields), "fulcrum_equations")
  names(model$coefficients) <- distinct_names(model$given_names)
  model
}

free_terms <- function(model) names(model$coefficients)[model$free]

# Values for the free coefficients, spread over all of them.
over_all_terms <- function(model, values) {
  all <- model$coefficients + NA_real_
  all[model$free] <- values
  all
}

# The positions of some coefficients among the free ones. The others are left out.
free_positions <- function(model, terms) cumsum(model$free)[terms[model$free[terms]]]

is_smooth_coefficient <- function(model) seq_along(model$coefficients) %in% unlist(model$smooths)

# Whether each fitted row is there at all. One of weight 0 is not.
present_rows <- function(model) {
  (model$likelihood[["weights"]] %||% model$weights %||% rep(1, length(model$rows))) > 0
}

not_defined <- function(reason, advice = NULL) {
  abort(
    "undefined",
    "This is not defined for `fit`: %s. %s.",
    reason,
    advice %||% "`?fulcrum` has a table of which function takes which model"
  )
}

check_defined <- function(model, what, advice = NULL) {
  if (what %in% names(model$lacks)) {
    not_defined(model$lacks[[what]], advice)
  }
}
