# What all fits with a linear predictor have in common: a design, which is taken from the fit or its
# data, and must give the fit's own linear predictors.

# The terms of the design. The response stays only if it is on the right too.
design_terms <- function(terms) {
  factors <- attr(terms, "factors")
  on_the_right <- attr(terms, "response") == 1L && length(factors) > 0L && any(factors[1L, ] > 0L)
  if (on_the_right) terms else stats::delete.response(terms)
}

offset_variables <- function(terms) variable_names(terms)[attr(terms, "offset")]

frame_offset <- function(terms, frame) {
  parts <- unclass(frame)[intersect(c(offset_variables(terms), "(offset)"), names(frame))]
  Reduce(`+`, lapply(parts, function(part) as.vector(doubles(part))))
}

# How a kind of fit holds its linear predictor.
#
# eta             the linear predictor, or NULL if the fit has none
# has_offset      whether `eta` includes the offset
# terms           those that have coefficients; `intercept` says if the first coefficient is one
# shifted         whether `eta` is known only up to a constant
# hides_diverged  whether a coefficient that is NA may still be in `eta`; see `with_diverged()`
# count_wrong     without `eta`, a function of a design and an offset: how many rows they get wrong
# last_resort     a function giving the design without the data, or NULL
new_layout <- function(fit, eta, ...) {
  layout <- list(
    eta = doubles(eta),
    has_offset = TRUE,
    terms = design_terms(fit$terms),
    intercept = attr(fit$terms, "intercept") == 1L,
    shifted = FALSE,
    hides_diverged = FALSE,
    count_wrong = function(design, offset) 0,
    last_resort = function() NULL
  )
  details <- list(...)
  layout[names(details)] <- details
  layout
}

# survival gives NA for a coefficient that has run off to infinity, but leaves its last value in the
# linear predictors. These are the coefficients with such values put back.
with_diverged <- function(coefficients, build, gap) {
  lost <- is.na(coefficients)
  x <- design_matrix(build(replace(coefficients, lost, 0)), seq_along(gap))[, lost, drop = FALSE]
  if (!all(is.finite(x), is.finite(gap))) {
    return(coefficients)
  }
  values <- stats::lm.fit(cbind(1, x), gap)$coefficients[-1L]
  negligible <- abs(values) * apply(x, 2L, function(column) diff(range(column))) < 1e-6
  replace(coefficients, lost, replace(values, negligible, NA))
}

# The design that `build` gives for the coefficients, and how many linear predictors it gets wrong.
compare_design <- function(build, coefficients, layout, offset, every_row = TRUE) {
  design <- build(coefficients)
  if (is.null(design)) {
    return(list(wrong = Inf))
  }
  gap <- if (!is.null(layout$eta)) {
    predictor_gap(design, coefficients, if (layout$has_offset) offset, layout, every_row)
  }
  wrong <- if (is.null(gap)) layout$count_wrong(design, offset) else sum(is.na(gap) | gap != 0)
  list(design = design, coefficients = coefficients, gap = gap, wrong = wrong)
}

# As `compare_design()`, allowing for coefficients that the fit gave up on.
try_design <- function(build, coefficients, layout, ...) {
  found <- compare_design(build, coefficients, layout, ...)
  if (found$wrong %in% c(0, Inf) || !layout$hides_diverged || !anyNA(coefficients)) {
    return(found)
  }
  again <- compare_design(build, with_diverged(coefficients, build, found$gap), layout, ...)
  if (again$wrong == 0) again else found
}

describe_wrong <- function(wrong) {
  if (is.infinite(wrong)) {
    "its terms have other columns"
  } else if (wrong > 0) {
    counted(wrong, "linear predictor differs", "linear predictors differ")
  }
}

# A frame keeps large factors as such, which is much faster than their columns in a stored `x`.
factor_design <- function(fit, layout, from_frame) {
  has_both <- is.matrix(fit[["x"]]) && !is.null(fit[["model"]]) && !is.null(layout$eta)
  if (has_both && any(lengths(fit[["xlevels"]]) > 8L)) {
    found <- attempt(from_frame(fit[["model"]]))
    if (isTRUE(found$wrong == 0)) found
  }
}

# The design from what the fit itself stores, or NULL if it stores none.
stored_design <- function(fit, layout, from_frame) {
  if (is.matrix(fit[["x"]])) {
    offset <- fit[["offset"]] %||% frame_offset(fit$terms, fit[["model"]])
    # Without its offset, the design cannot be checked.
    if (is.null(offset) && length(offset_variables(fit$terms)) > 0L && layout$has_offset) {
      layout$eta <- NULL
    }
    build <- function(coefficients) free_columns(fit[["x"]], coefficients)
    try_design(build, fit$coefficients, layout, offset, layout$hides_diverged)
  } else if (!is.null(fit[["model"]])) {
    from_frame(fit[["model"]], layout$hides_diverged)
  }
}

# The `fields` of a description, with the linear predictor `eta`. `frame()` gives the
# model's variables, from the data if need be.
read_linear <- function(fit, source, layout) {
  build_from <- function(frame) {
    function(coefficients) design_of(layout$terms, frame, fit, coefficients, layout$intercept)
  }
  from_frame <- function(frame, every_row = TRUE) {
    offset <- fit[["offset"]] %||% frame_offset(fit$terms, frame)
    try_design(build_from(frame), fit$coefficients, layout, offset, every_row)
  }
  rebuilt <- NULL
  if (is.null(source$frame)) {
    offsets <- if (is.null(fit[["offset"]])) offset_variables(fit$terms)
    source$needed <- c(source$needed, variable_names(layout$terms), offsets)
    source$check <- function(frame) {
      rebuilt <<- from_frame(frame)
      describe_wrong(rebuilt$wrong)
    }
  }
  locate <- row_locator(source)
  found <- factor_design(fit, layout, from_frame) %||%
    stored_design(fit, layout, from_frame) %||%
    tryCatch(
      {
        locate()
        rebuilt
      },
      fulcrum_error_data_missing = function(error) {
        design <- layout$last_resort() %||% stop(error)
        last <- try_design(function(coefficients) design, fit$coefficients, layout, fit[["offset"]])
        if (last$wrong > 0) stop(error) else last
      }
    )
  if (found$wrong > 0) {
    inconsistent_fit("its coefficients do not give its linear predictors")
  }
  design <- found$design
  coefficients <- found$coefficients
  frame <- function() source$frame %||% locate()$frame
  offset <- function() {
    fit[["offset"]] %||% if (length(offset_variables(fit$terms))) frame_offset(fit$terms, frame())
  }
  # From here on, the data are checked against the design that was found.
  layout$eta <- layout$eta %||% design_times(design, coefficients, source$n)
  eta <- if (layout$has_offset) layout$eta else layout$eta + (offset() %||% 0)
  predictor <- list(type = "linear", base = eta, columns = design)
  design_from <- function(frame) build_from(frame)(coefficients)
  fields <- list(
    predictor = predictor,
    coefficients = coefficients,
    offset = offset,
    design_source = list(
      terms = layout$terms,
      frame = frame,
      offset = fit[["call"]][["offset"]],
      build = function(frame, coefficients) build_from(frame)(coefficients)
    ),
    term_columns = function() {
      if (is.list(fit[["assign"]])) fit$assign else term_columns(fit, layout$terms, frame)
    },
    held_terms = c(held_terms(fit$terms), held_arguments(fit[["call"]])),
    covariates = function() cbind(design_matrix(design, seq_along(eta)), offset()),
    rebuild = term_rebuilder(predictor, fit$terms, locate, design_from, coefficients)
  )
  list(fields = c(fields, describe_rows(source, locate)), eta = eta, frame = frame)
}

# Each element of their value depends on one row alone, or they only name or order levels.
row_wise_functions <- c(
  c("~", "(", "+", "-", "*", "/", "^", "%%", "%/%", "%in%", ":", "$", "[", "[[", "::", "c", "I"),
  c("==", "!=", "<", "<=", ">", ">=", "!", "&", "|", "ifelse", "is.na", "pmax", "pmin"),
  c("abs", "cos", "exp", "floor", "log", "log10", "log1p", "log2", "round", "sin", "sqrt"),
  c("as.factor", "as.integer", "as.numeric", "factor", "interaction", "ordered", "relevel"),
  c("cbind", "cluster", "offset", "rep", "strat", "strata", "Surv", "survival")
)

depends_on_others <- function(variable) {
  !all(setdiff(all.names(variable), all.vars(variable)) %in% row_wise_functions)
}

# The terms that may depend on all the rows, such as `ns(x, 3)` and `I(x - mean(x))`.
held_terms <- function(terms) {
  variable_names(terms)[vapply(as.list(attr(terms, "variables"))[-1L], depends_on_others, NA)]
}

# The arguments of a call that may too, such as `subset = x > median(x)`. Any weights may, since a
# stored column of them often comes from a model of all the rows.
held_arguments <- function(call, names = c("weights", "offset", "subset")) {
  is_held <- function(name) {
    !is.null(call[[name]]) && (name == "weights" || depends_on_others(call[[name]]))
  }
  if (is.call(call)) Filter(is_held, names)
}

# The positions of each term's coefficients, from the term of each coefficient.
columns_by_term <- function(assign, terms) {
  labels <- attr(terms, "term.labels")
  Filter(length, split(seq_along(assign), factor(assign, seq_along(labels), labels)))
}

# A glm does not keep the term of each coefficient, so one row of its design is built again.
term_columns <- function(fit, terms, frame) {
  assign <- fit[["assign"]] %||%
    attr(fit[["x"]], "assign") %||%
    attr(expander(terms, fit)(with_levels(frame()[1L, , drop = FALSE], fit[["xlevels"]])), "assign")
  columns_by_term(assign, terms)
}

# A function from the rows kept to `predictor` with its terms evaluated on those rows alone.
# The deleted rows keep their old values, which the core then ignores.
term_rebuilder <- function(predictor, terms, locate, design_from, coefficients) {
  force(predictor)
  terms <- design_terms(terms)
  attr(terms, "predvars") <- NULL
  function(keep) {
    located <- locate()
    lacking <- intersect(variable_names(terms), names(located$reasons))
    if (length(lacking) > 0L) {
      data_missing(located, located$reasons[[lacking[[1L]]]])
    }
    left <- setdiff(located$evaluated, located$positions[!keep])
    data <- data_at(list(terms), located$data, located$home, left, length(located$names))
    frame <- take_rows(whole_frame(terms, data), match(located$positions[keep], left))
    x <- design_matrix(predictor$columns, seq_along(keep))
    design <- design_from(frame) %||% stop("the terms have other columns")
    rebuilt <- design_matrix(design, seq_len(sum(keep)))
    moved <- (rebuilt - x[keep, , drop = FALSE]) %*% coefficients[!is.na(coefficients)]
    if (!is.null(attr(terms, "offset"))) {
      before <- located$frame[offset_variables(terms)]
      moved <- moved + frame_offset(terms, frame) - frame_offset(terms, before)[keep]
    }
    x[keep, ] <- rebuilt
    predictor$base[keep] <- predictor$base[keep] + drop(moved)
    predictor$columns <- list(x)
    predictor
  }
}
