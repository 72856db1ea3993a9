# A propensity model and the fit that takes its weights from it, as a back end. It is the core, with
# a first stage that is estimated again without each unit.

refuse_stages <- function(reason) {
  body <- "{ ps <- fitted(glm(..., data = d)); d$w <- ...; update(fit, data = d, weights = w) }"
  refuse_for_function("`propensity`", reason, body)
}

is_usual_glm <- function(model) {
  identical(model$likelihood[["type"]], "glm") &&
    is.null(model$likelihood[["evaluate"]]) &&
    identical(model$predictor[["type"]], "linear") &&
    is.null(model$refitted_likelihood)
}

read_propensity <- function(propensity, data) {
  if (!inherits(propensity, "glm")) {
    bad_argument("propensity", "NULL or the binomial `glm()` that the weights came from")
  }
  model <- about_model("propensity", confirmed_model(read_fit(propensity, data)))
  is_binary <- identical(model$likelihood[["variance"]], "binomial") &&
    all(model$likelihood$y %in% 0:1)
  if (!is_usual_glm(model) || !is_binary) {
    refuse_stages("it must be a binomial glm of two arms, with a usual link")
  }
  request <- step_request(list(members = 1L, sizes = 1L))
  about_model("propensity", call_core(rust_influence, model, request, progress = FALSE))
  model
}

# The usual weights, from each row's chance of its `own` arm, whether it `is_treated`, and the
# `share` that are.
usual_weights <- function(own, is_treated, share) {
  odds <- (1 - own) / own
  list(
    everyone = 1 / own,
    stabilized = ifelse(is_treated, share, 1 - share) / own,
    treated = ifelse(is_treated, 1, odds),
    untreated = ifelse(is_treated, odds, 1),
    overlap = 1 - own
  )
}

# The `kind` of usual weights that the `model` has, and whether they are `rescaled`. They may be
# multiplied by those of the `first` stage itself.
find_weighting <- function(model, first, chances) {
  weights <- model$weights %||% model$likelihood[["weights"]]
  if (is.null(weights) || all(weights == 1)) {
    bad_argument("propensity", "NULL, since `fit` has no weights")
  }
  is_treated <- first$likelihood$y == 1
  prior <- first$likelihood$weights
  usual <- usual_weights(
    ifelse(is_treated, chances, 1 - chances),
    is_treated,
    sum(prior[is_treated]) / sum(prior)
  )
  candidates <- c(usual, if (any(prior != 1)) lapply(usual, `*`, prior))
  scales <- vapply(candidates, function(x) sum(weights) / sum(x), 1)
  gives <- function(x, scale) {
    isTRUE(all(abs(scale * x - weights) <= 1e-6 * weights + 1e-12 * scale))
  }
  fitting <- which(unlist(Map(gives, candidates, scales)))
  unscaled <- fitting[abs(scales[fitting] - 1) < 1e-6]
  if (length(unscaled) == 0L && length(unique(names(fitting))) != 1L) {
    refuse_stages(
      "the weights of `fit` are not the usual ones from it; see `?\"whole-analyses\"`. Perhaps they
      were trimmed, or stabilized by the share treated in other rows than the fitted ones, or the
      rows are in another order"
    )
  }
  list(kind = names(c(unscaled, fitting))[[1L]], rescaled = length(unscaled) == 0L)
}

# A fit that adjusts for the score as well would have that held. Its variables are compared with the
# score, its linear predictor and the weights.
check_score_unused <- function(model, propensity) {
  source <- model$design_source
  found <- attempt(raw_variables(model, source$frame(), all.vars(source$terms), baseenv()))
  made <- list(propensity$fitted.values, propensity$linear.predictors, model$likelihood$weights)
  is_score <- function(column) {
    is.numeric(column) && NCOL(column) == 1L && any(vapply(made, same_values, NA, column))
  }
  used <- names(Filter(is_score, found$columns))
  if (length(used) > 0L) {
    refuse_stages(fill("`fit` also has %s, which comes from it, among its terms", listing(used)))
  }
}

weighted_back_end <- function(model, propensity, data) {
  is_cox <- identical(model$likelihood[["type"]], "cox") && model$predictor$type == "linear"
  if (!is_usual_glm(model) && !is_cox) {
    refuse_stages("`fit` must be from `lm()`, `glm()`, `svyglm()` or `coxph()`")
  }
  first <- read_propensity(propensity, data)
  if (length(first$rows) != length(model$rows)) {
    refuse_stages(fill(
      "it has %s, and `fit` has %s, perhaps because some values are missing",
      counted(length(first$rows), "row"),
      counted(length(model$rows), "row")
    ))
  }
  found <- find_weighting(model, first, doubles(propensity$fitted.values))
  check_score_unused(model, propensity)
  link <- first$likelihood[intersect(c("link", "link_parameter"), names(first$likelihood))]
  weighting <- list(
    population = sub("stabilized", "everyone", found$kind),
    stabilized = found$kind == "stabilized",
    treated = first$likelihood$y,
    prior = first$likelihood$weights
  )
  model$held_terms <- union(
    setdiff(model$held_terms, "weights"),
    setdiff(first$held_terms, "weights")
  )
  back_end <- core_back_end(as_refitted(model), c(note("two_stages", found$kind), held_note(model)))
  back_end$stages <- list(
    propensity = first[c("predictor", "likelihood")],
    weighting = c(weighting, link)
  )
  back_end$rescaled <- found$rescaled
  structure(back_end, class = c("weighted", "core"))
}

plan_for_stages <- function(fit, data, route, request) {
  if (route == "refit") {
    refuse_stages("it does not go with real refits, or with a function in `vcov`")
  }
  refused <- function(error) {
    if (isTRUE(error$is_final)) {
      stop(error)
    }
    reason <- error[["reason"]] %||% reason_of(error)
    refuse_stages(sub("^(.)", "\\L\\1", reason, perl = TRUE))
  }
  tryCatch(
    new_plan(weighted_back_end(read_fit(fit, data), request$propensity, data), request),
    fulcrum_error_unsupported = refused
  )
}

# The fit's own clusters are taken as independent, or else its rows.
stacked_test <- function(asked, model) {
  if ("jackknife" %in% names(model$lacks)) {
    refuse_stages("a stacked variance needs independent rows or clusters, and no strata")
  }
  clusters <- own_clusters(model)
  asked$method <- list(request = variance_request(model, "HC0", clusters), is_stacked = TRUE)
  asked[c("label", "df_name")] <- list("stacked variance of both stages", model$test$df_name)
  with_df_clusters(asked, model, function() clusters)
}

# nolint start: object_name_linter. lintr does not know generics from other files.

#' @export
new_test.weighted <- function(back_end, asked, targets) {
  model <- back_end$model
  if (isTRUE(targets[["is_weighted"]])) {
    refuse_stages("an average effect cannot be `weighted` by weights that change")
  }
  if (identical(asked$vcov, "stacked")) {
    return(stacked_test(asked, model))
  }
  test <- new_test(core_back_end(model), asked, targets)
  is_model_based <- test$method$request$variance == "model"
  if (is_model_based && back_end$rescaled && !estimates_dispersion(model)) {
    refuse_stages("the weights were rescaled in some way, and this variance depends on their scale")
  }
  test$notes <- c(test$notes, note("weights_as_known", is_model_based))
  test
}

#' @export
search_reversal.weighted <- function(back_end, selection, targets, test, settings) {
  search_reversal.refit(back_end, selection, targets, test, settings)
}

# nolint end
