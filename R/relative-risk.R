# What `clogit_rr()` and `coxph_rr()` share: a relative risk of any form, compared within strata.

# The fit before its likelihood is known: its terms, form and frame. `example` shows a formula.
new_risk_fit <- function(class, call, formula, data, form, alpha, start, caller, example) {
  terms <- risk_terms(formula, data, example)
  fit <- list(call = call, terms = terms, data = data %||% environment(terms))
  risk <- if (inherits(form, "formula")) user_risk(form, start, data)
  fit$form <- if (is.null(risk)) check_choice(form, risk_forms, "form") else "formula"
  if (!is.null(alpha) && fit$form != "mixture") {
    bad_argument("alpha", "NULL unless `form` is \"mixture\"")
  }
  fit$alpha <- if (!is.null(alpha)) check_number(alpha, "alpha")
  check_plain_terms(terms)
  frame <- frame_from_call(call, with_risk_variables(terms, data, risk), data, caller)
  check_plain_terms(terms, frame)
  if (!is.null(risk)) {
    per_row <- intersect(names(risk$variables), names(frame))
    risk$variables[per_row] <- frame[per_row]
    fit$risk <- risk
  }
  parts <- list(
    model = frame,
    sets = strata_of(terms, frame[strata_variables(terms)], nrow(frame)),
    prior.weights = frame_weights(frame),
    na.action = attr(frame, "na.action"),
    offset = stats::model.offset(frame),
    xlevels = stats::.getXlevels(terms_without_strata(terms), frame)
  )
  fit <- c(fit, parts)
  fit$multiplier <- frame_multiplier(frame)
  check_risk_offset(fit)
  structure(fit, class = c(class, "fulcrum_fit"))
}

risk_forms <- c("additive", "multiplicative", "mixture")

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

risk_terms <- function(formula, data, example) {
  if (!inherits(formula, "formula") || length(formula) != 3L) {
    bad_argument("formula", "a formula such as `%s`", example)
  }
  formula[[3L]] <- without_namespace(formula[[3L]])
  with_context(
    stats::terms(with_survival(formula), specials = "strata", data = data),
    "argument",
    "`formula` cannot be read"
  )
}

# survival gives these a meaning that they would silently lose here. Penalized terms show only
# in the `frame`, which cannot be made if there is a `tt()`.
check_plain_terms <- function(terms, frame = NULL) {
  names <- variable_names(terms)
  penalized <- vapply(names, function(name) inherits(frame[[name]], "coxph.penalty"), NA)
  special <- names[penalized | grepl("^(survival::)?(cluster|tt)[(]", names)]
  if (length(special) > 0L) {
    bad_argument(
      "formula",
      "free of penalized, `cluster()` and `tt()` terms, such as %s",
      listing(special)
    )
  }
}

frame_multiplier <- function(frame) {
  multiplier <- frame[["(multiplier)"]]
  is_valid <- is.numeric(multiplier) &&
    NCOL(multiplier) == 1L &&
    all(multiplier > 0 & multiplier < Inf)
  if (!is.null(multiplier) && !is_valid) {
    bad_argument("multiplier", "a positive, finite number for each row")
  }
  if (is_valid) as.double(multiplier)
}

# Counter-matched studies write `offset(log(w))`, which multiplies only a multiplicative risk.
check_risk_offset <- function(fit) {
  if (is.null(fit$offset)) {
    return(invisible())
  }
  if (!all(is.finite(fit$offset))) {
    abort("argument", "The offset must be finite.")
  }
  if (fit$form != "multiplicative" && !isTRUE(fit$alpha == 1)) {
    warn(
      "offset",
      "The offset %s, and does not multiply the risk. For a known factor on each risk, such as a
      counter-matching weight `w`, give `multiplier = w` in place of `offset(log(w))`.",
      if (fit$form == "formula") {
        "is not used when `form` is a formula"
      } else {
        "is added to the excess risk"
      }
    )
  }
}

user_risk <- function(form, start, data) {
  if (length(form) != 2L) {
    bad_argument("form", "a one-sided formula, or the name of a form")
  }
  formula_function(form[[2L]], check_start(start)$sizes, data, environment(form))
}

# A user's risk brings variables of its own to the frame.
with_risk_variables <- function(terms, data, risk) {
  if (is.null(risk)) {
    return(terms)
  }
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
  stats::terms(formula, specials = "strata")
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
  counts <- fit$used
  x <- fit$x[counts, , drop = FALSE]
  codes <- if (isTRUE(mixture_alpha(c(fit, coefficients = NA)) == 1)) {
    fit$sets$codes[counts]
  } else {
    rep(1L, nrow(x))
  }
  factors <- qr(x - x[match(codes, codes), , drop = FALSE], tol = 1e-10)
  seq_len(ncol(x)) %in% factors$pivot[seq_len(factors$rank)]
}

maximize_from <- function(fit, start) {
  fit$coefficients <- start
  maximize_model(as_equations(fit), fit)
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
    bad_argument(
      "formula",
      "a formula with a covariate that varies among the people who are compared"
    )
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

fit_user_risk <- function(fit, start) {
  start <- check_start(start)$values
  check_not_absorbed(fit, fit$risk, start)
  maximize_from(fit, start)
}

# `fit`, which must know which rows it has `used`, at its maximum.
fit_risk <- function(fit, start) {
  fit <- if (is.null(fit$risk)) fit_index_risk(fit, start) else fit_user_risk(fit, start)
  fit$loglik <- -fit$deviance / 2
  fit$dispersion <- 1
  report_maximum(fit)
}
