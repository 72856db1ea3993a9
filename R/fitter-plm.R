# `plm::plm()` and that package's other fitters. It sorts its rows by individual and time.

plm_traits <- function(fit) {
  is_plm <- inherits(fit, "plm")
  new_traits(
    size = if (is_plm) rows_used else nothing,
    readings = function(fit, call, caller) {
      require_package(fit, "plm")
      call_readings(fit, call, caller)
    },
    specials = c("lag", "lead", "diff", "Between", "Within", "Sum"),
    # Its other fitters do not all say which rows they used.
    rows = if (is_plm) {
      plm_rows
    } else {
      function(fit, recipe) which(rep_len(recipe$chosen, recipe$size))
    },
    clusters = function(fit, recipe, positions) lapply(plm_index(recipe)[1L], `[`, positions),
    panel = if (is_plm) plm_panel,
    hides_columns = TRUE,
    has_instruments = is_plm && length(formula_parts(stats::formula(fit)[[3L]])) > 1L,
    absorbed = function(fit, recipe, positions) {
      ways <- switch(fit$args$effect, individual = 1L, time = 2L, twoways = 1:2)
      if (fit$args$model %in% c("within", "fd")) lapply(plm_index(recipe)[ways], `[`, positions)
    },
    design = function(fit, recipe) {
      stats::model.matrix(fit, model = "pooling")[order(plm_rows(fit, recipe)), , drop = FALSE]
    }
  )
}

# The individual and the time of each row of the data, as plm finds them.
plm_index <- function(recipe) {
  data <- recipe$data
  index <- eval(recipe$call[["index"]], recipe$home)
  if (is.numeric(index)) {
    cannot_refit(
      "its `index` is a number of individuals, which holds only for all the rows",
      "Name the columns of the individual and the time as `index`"
    )
  }
  data$.position <- seq_len(nrow(data))
  panel <- if (inherits(data, "pdata.frame")) data else plm::pdata.frame(data, index)
  lapply(as.list(plm::index(panel))[1:2], `[`, order(as.integer(panel$.position)))
}

# The names of its rows are not those of the data, but its index tells them apart.
plm_rows <- function(fit, recipe) {
  key <- function(index) paste(index[[1L]], index[[2L]], sep = "\r")
  keys <- key(plm_index(recipe))
  if (anyDuplicated(keys)) {
    cannot_refit("its `index` repeats an individual at a time", "Give each row its own pair")
  }
  match(key(plm::index(fit)), keys)
}

plm_panel <- function(fit, recipe, positions) {
  if (!fit$args$model %in% c("within", "pooling") || fit$args$effect == "nested") {
    not_in_core("it is neither a within model nor a pooled one")
  }
  traits <- traits_of(fit)
  check_row_wise(recipe, c(traits$specials, "between"))
  in_order <- order(plm_rows(fit, recipe))
  factors <- lapply(traits$absorbed(fit, recipe, positions), absorbed_factor)
  # It takes out plain means, and weights only what is left.
  if (length(factors) > 0L && !is.null(fit[["weights"]])) {
    not_in_core("it is a within model with weights")
  }
  columns <- function(parts) {
    x <- stats::model.matrix(fit$model, model = "pooling", rhs = parts)[in_order, , drop = FALSE]
    x[, length(factors) == 0L | colnames(x) != "(Intercept)", drop = FALSE]
  }
  parts <- length(formula_parts(recipe$formulas[[1L]][[3L]]))
  weights <- if (!is.null(fit[["weights"]])) as.double(fit$weights)[in_order]
  y <- fitted_response(recipe, positions)
  new_panel(
    x = columns(1L),
    instruments = if (parts > 1L) columns(2:parts),
    factors = factors,
    y = y,
    eta = y - as.double(fit$residuals)[in_order] / sqrt(weights %||% 1),
    weights = weights,
    residual_df = fit$df.residual,
    uses_t = parts == 1L,
    convention = plm_convention
  )
}

plm_convention <- function(vcov, clusters) {
  if (is.character(vcov) && vcov %in% sandwich_types) {
    abort(
      "argument",
      "For a plm fit, `vcovHC()` clusters by the individual, where `vcov = \"%s\"` would not. Give
      the clusters, as in `vcov = ~ state`, or a function such as `vcov = plm::vcovHC`.",
      vcov
    )
  }
  usual_convention(vcov, clusters)
}
