#' Conditional logistic regression with a general relative risk
#'
#' Fits a matched or stratified case-control study in which risks need not multiply. With the linear
#' index `v = x'b`, the relative risk is one of
#'
#' | `form` | relative risk |
#' |---|---|
#' | `"additive"` | `1 + v`, so each coefficient is an excess relative risk |
#' | `"multiplicative"` | `exp(v)`, as in [survival::clogit()] |
#' | `"mixture"` | `(1 + v)^(1 - alpha) * exp(v)^alpha` (Thomas, 1981) |
#' | a formula | whatever it says |
#'
#' The likelihood is the exact conditional one, with any number of cases in a stratum. The search
#' never leaves positive risks. If the maximum is on the edge of that region or at infinity, a
#' warning says so, `status` records it, and there are no standard errors.
#'
#' Except in the multiplicative form the likelihood is not concave, and a very small study can have
#' several maxima. The fit, and each exact deletion, finds the one nearest its start.
#'
#' Wald intervals mislead badly for additive risks, so [confint()] uses the profile likelihood.
#'
#' Rows with missing values are dropped, and then sets that have no case or no control. `print()`
#' says how many. The rows of those sets are `uninformative` in the diagnostics, and are not counted
#' by `nobs()`, `fitted()` or `residuals()`.
#'
#' @param formula As for [survival::clogit()], such as `case ~ x + strata(set)`. survival need not
#'   be attached. An `offset()` is added to `v`. If `form` is a formula, only the response and the
#'   strata matter here.
#' @param data A data frame.
#' @param form The form of the relative risk, or a one-sided formula for it such as
#'   `~ (1 + b1 * dose) * exp(b2 * smoker)`.
#' @param alpha The mixture's exponent. `NULL` estimates it, as a last coefficient named `alpha`.
#' @param start Starting values. If `form` is a formula, they name its parameters.
#' @param ... Must be empty. The arguments after it must be named.
#' @param weights Weights for whole sets, given for each row and equal within a set.
#' @param subset,na.action As for [glm()].
#' @return An object of class `clogit_rr`; see [fit-methods]. Its `dropped` counts what was left
#'   out.
#' @references Thomas, D. C. (1981). General relative-risk models for survival time and matched
#'   case-control analysis. *Biometrics* 37, 673-686.
#' @examples
#' fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
#' summary(fit)
#' confint(fit)
#'
#' clogit_rr(
#'   case ~ strata(set), endometrial,
#'   form = ~ (1 + b1 * duration) * exp(b2 * gall), start = c(b1 = 0.1, b2 = 1)
#' )
#' @export
clogit_rr <- function(
  formula,
  data,
  form = c("additive", "multiplicative", "mixture"),
  alpha = NULL,
  start = NULL,
  ...,
  weights,
  subset,
  na.action # nolint: object_name_linter. R's own name for it.
) {
  check_no_dots(...)
  call <- match.call()
  data <- if (!missing(data)) check_data(data)
  terms <- matched_terms(if (!missing(formula)) formula, data)
  fit <- list(call = call, terms = terms, data = data %||% environment(terms))
  risk <- if (inherits(form, "formula")) user_risk(form, start, data)
  fit$form <- if (is.null(risk)) check_choice(form) else "formula"
  if (!is.null(alpha) && fit$form != "mixture") {
    bad_argument("alpha", "NULL unless `form` is \"mixture\"")
  }
  fit$alpha <- if (!is.null(alpha)) check_number(alpha, "alpha")
  fit <- c(fit, matched_data(call, terms, data, risk, parent.frame()))
  fit <- if (is.null(risk)) fit_index_risk(fit, start) else fit_user_risk(fit, risk, start)
  structure(finish_matched_fit(fit), class = c("clogit_rr", "fulcrum_fit"))
}

without_namespace <- function(expression) {
  if (identical(expression, quote(survival::strata))) {
    return(quote(strata))
  }
  if (is.call(expression)) {
    calls <- vapply(as.list(expression), is.call, NA)
    expression[calls] <- lapply(as.list(expression)[calls], without_namespace)
  }
  expression
}

matched_terms <- function(formula, data) {
  if (!inherits(formula, "formula") || length(formula) != 3L) {
    bad_argument("formula", "a formula such as `case ~ x + strata(set)`")
  }
  formula[[3L]] <- without_namespace(formula[[3L]])
  terms <- with_context(
    stats::terms(with_survival(formula), specials = "strata", data = data),
    "argument",
    "`formula` cannot be read"
  )
  if (is.null(attr(terms, "specials")$strata)) {
    bad_argument("formula", "given a `strata()` term that names the matched sets")
  }
  terms
}

user_risk <- function(form, start, data) {
  if (length(form) != 2L) {
    bad_argument("form", "a one-sided formula, or the name of a form")
  }
  formula_function(form[[2L]], check_start(start)$sizes, data, environment(form))
}

case_indicator <- function(case) {
  if (is.factor(case) && nlevels(case) == 2L) {
    case <- as.integer(case) - 1L
  }
  if (!(is.numeric(case) || is.logical(case)) || NCOL(case) > 1L || !all(unclass(case) %in% 0:1)) {
    abort("argument", "The response must be 1 (or TRUE) for a case and 0 (or FALSE) for a control.")
  }
  as.double(unclass(case))
}

# The frame, response, sets and weights. A user's risk brings variables of its own.
matched_data <- function(call, terms, data, risk, caller) {
  framed <- terms
  if (!is.null(risk)) {
    n <- NROW(with_context(eval(terms[[2L]], data, environment(terms)), "argument", "The response"))
    per_row <- risk$variables[is_per_row(risk$variables, n)]
    formula <- stats::formula(terms)
    listed <- formula_of(variable_calls(names(per_row), risk$columns), NULL)
    formula[[3L]] <- call("+", formula[[3L]], listed[[2L]])
    # The risk's formula may see variables that the model's does not.
    outside <- mget(
      setdiff(all.vars(listed), names(data)),
      risk$home,
      ifnotfound = list(NULL),
      inherits = TRUE
    )
    environment(formula) <- list2env(Filter(length, outside), parent = environment(terms))
    framed <- stats::terms(formula, specials = "strata")
  }
  frame <- frame_from_call(call, framed, data, caller)
  case <- case_indicator(frame[[1L]])
  sets <- strata_of(terms, frame[strata_variables(terms)], nrow(frame))
  weights <- frame_weights(frame)
  uneven <- unique(sets$codes[weights != weights[!duplicated(sets$codes)][sets$codes]])
  if (length(uneven) > 0L) {
    bad_argument(
      "weights",
      "equal within a set, which they are not in %s",
      listing(sets$labels[uneven])
    )
  }
  list(
    model = frame,
    y = case,
    sets = sets,
    prior.weights = weights,
    na.action = attr(frame, "na.action"),
    offset = stats::model.offset(frame),
    xlevels = stats::.getXlevels(terms_without_strata(terms), frame)
  )
}

# The covariates of the built-in forms. An intercept has no meaning within sets.
risk_design <- function(fit, frame) {
  terms <- terms_without_strata(fit$terms)
  frame <- with_levels(frame, fit$xlevels)
  attr(frame, "terms") <- terms
  x <- stats::model.matrix(terms, frame, contrasts.arg = fit$contrasts)
  kept <- !attr(x, "assign") %in%
    c(0L, match(strata_variables(fit$terms), attr(terms, "term.labels")))
  structure(
    x[, kept, drop = FALSE],
    contrasts = attr(x, "contrasts"),
    assign = attr(x, "assign")[kept]
  )
}

# The columns that can be estimated. A column that is constant within every set cancels from a
# multiplicative risk, but in the other forms it still changes the others' effects.
estimable_columns <- function(fit) {
  counts <- counted_rows(fit)
  x <- fit$x[counts, , drop = FALSE]
  codes <- if (isTRUE(mixture_alpha(c(fit, coefficients = NA)) == 1)) {
    fit$sets$codes[counts]
  } else {
    rep(1L, nrow(x))
  }
  factors <- qr(x - x[match(codes, codes), , drop = FALSE], tol = 1e-10)
  seq_len(ncol(x)) %in% factors$pivot[seq_len(factors$rank)]
}

counted_rows <- function(fit) tally_sets(fit$y, fit$prior.weights, "exact", fit$sets)$counts

maximize_from <- function(fit, start) {
  fit$coefficients <- start
  maximize_model(read_clogit_rr(fit), fit)
}

# The exponent has no effect at b = 0, and the likelihood can have several maxima in it. So the
# search starts from the fits at several fixed exponents.
fit_free_mixture <- function(fit, slopes) {
  from_fixed <- function(alpha) {
    fixed <- maximize_from(replace(fit, "alpha", alpha), slopes)
    maximize_from(fit, c(fixed$coefficients, alpha = alpha))
  }
  fits <- lapply(c(0, 0.1, 0.5, 0.9), function(alpha) {
    tryCatch(from_fixed(alpha), fulcrum_error = identity)
  })
  failed <- vapply(fits, inherits, NA, "error")
  if (all(failed)) {
    stop(fits[[1L]])
  }
  fits <- fits[!failed]
  fits[[which.min(vapply(fits, function(one) one$deviance - 1e-6 * (one$status == "ok"), 1))]]
}

fit_index_risk <- function(fit, start) {
  fit$x <- with_context(risk_design(fit, fit$model), "argument", "`formula` cannot be evaluated")
  fit$contrasts <- attr(fit$x, "contrasts")
  if (!all(is.finite(fit$x))) {
    abort("argument", "The covariates must be finite.")
  }
  estimable <- if (ncol(fit$x) > 0L) estimable_columns(fit)
  if (!any(estimable)) {
    bad_argument("formula", "given a covariate that varies within sets")
  }
  slopes <- stats::setNames(ifelse(estimable, 0, NA), colnames(fit$x))
  free_alpha <- estimates_alpha(fit)
  if (!is.null(start)) {
    start <- check_index_start(start, c(names(slopes), if (free_alpha) "alpha"), length(slopes))
    slopes <- slopes + start[seq_along(slopes)]
  }
  if (length(start) > length(slopes)) {
    maximize_from(fit, c(slopes, alpha = start[[length(start)]]))
  } else if (free_alpha) {
    fit_free_mixture(fit, slopes)
  } else {
    maximize_from(fit, slopes)
  }
}

check_index_start <- function(start, terms, slopes) {
  start <- unlist(start)
  wanted <- terms[seq_along(start)]
  if (
    !is.numeric(start) || !all(is.finite(start)) || !length(start) %in% c(slopes, length(terms))
  ) {
    bad_argument("start", "a finite value for each of %s", listing(terms))
  }
  if (!setequal(names(start), wanted) && any(names(start) %in% terms & names(start) != wanted)) {
    bad_argument("start", "a finite value for each of %s", listing(terms))
  }
  by_name <- setequal(names(start), wanted)
  unname(if (by_name) start[match(make.unique(wanted), make.unique(names(start)))] else start)
}

fit_user_risk <- function(fit, risk, start) {
  per_row <- intersect(names(risk$variables), names(fit$model))
  risk$variables[per_row] <- fit$model[per_row]
  fit$risk <- risk
  maximize_from(fit, check_start(start)$values)
}

# Keeps only the rows that count in what users read row by row, and records what was dropped.
finish_matched_fit <- function(fit) {
  counts <- counted_rows(fit)
  total <- function(rows) tabulate(fit$sets$codes[rows], length(fit$sets$labels))
  unweighted <- total(fit$prior.weights %||% numeric() == 0) > 0L
  reasons <- list(
    "no case" = total(fit$y == 1) == 0L & !unweighted,
    "no control" = total(fit$y == 0) == 0L & !unweighted,
    "weight 0" = unweighted
  )
  fit$dropped <- data.frame(
    reason = c("missing values", names(reasons)),
    rows = c(length(fit$na.action), vapply(reasons, function(sets) sum(sets[fit$sets$codes]), 1L)),
    sets = c(NA, vapply(reasons, sum, 1L)),
    row.names = NULL
  )
  fit$used <- counts
  fit$n_sets <- sum(total(counts) > 0L)
  fit$loglik <- -fit$deviance / 2
  fit$dispersion <- 1
  report_maximum(fit)
}
