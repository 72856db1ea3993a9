# A fit's own call, made again on some of its rows. Everything that has a value for each row is cut
# alike, in environments of our own, so the user's objects are never written to.

# The data frame of a call, or NULL if its variables are elsewhere.
call_data <- function(call, data, home) {
  if (is.null(data) && !is.null(call[["data"]])) {
    if (grepl("^[.][.][0-9]+$", deparse1(call[["data"]]))) {
      data_missing(list(origin = "known"), "they were passed on through `...`")
    }
    found <- attempt(keeping_seed(eval(call[["data"]], home)), identity)
    if (inherits(found, "error") || is.null(data <- as_model_data(found))) {
      data_missing(list(origin = "known"), fill("`%s` is not there", deparse1(call[["data"]])))
    }
  }
  # These classes forget the names of their rows when they are cut.
  if (inherits(data, c("tbl_df", "data.table"))) as.data.frame(data) else data
}

# The functions of a call that its fitter's package or splines has, if those are no longer attached.
unattached_functions <- function(reading) {
  parts <- c(reading$formulas, as.list(reading$call)[-1L])
  called <- unique(unlist(lapply(Filter(is.call, parts), function(x) {
    setdiff(all.names(x), all.vars(x))
  })))
  absent <- Filter(function(name) !exists(name, reading$home, mode = "function"), called)
  find <- function(name) {
    get0(name, environment(reading$fitter) %||% emptyenv(), mode = "function") %||%
      if (name %in% c("ns", "bs")) getExportedValue("splines", name)
  }
  Filter(Negate(is.null), sapply(absent, find, simplify = FALSE))
}

# What it takes to make the call again: the fields of a reading, and these.
recipe_fields <- list(
  # Where the formulas look for variables; the name that the data go by; and those of their rows.
  formula_home = NULL,
  data_name = NULL,
  names = NULL,
  # The variables that have a value for each row, and functions that would not be found otherwise.
  variables = list(),
  # Whether `subset` takes each row.
  chosen = TRUE,
  # The fixed form of each term that is held; and the terms that each refit builds anew.
  held = list(),
  rebuilt = NULL,
  # See refit-held.R.
  stand_ins = NULL,
  held_arguments = NULL
)

new_recipe <- function(fit, reading, data) {
  recipe <- new_record(c(unclass(reading), recipe_fields))
  call <- reading$call
  formulas <- reading$formulas
  data <- call_data(call, reading$data %||% data, reading$home)
  recipe$data_name <- if (is.name(call[["data"]])) as.character(call[["data"]]) else ".rows_of_data"
  if (!is.null(data) && reading$passes_data) {
    recipe$call$data <- as.name(recipe$data_name)
  }
  home <- if (length(formulas) > 0L) environment(formulas[[1L]]) else reading$home
  used <- unique(c(all.vars(recipe$call), unlist(lapply(formulas, all.vars))))
  used <- used[!grepl("^[.][.][.0-9]", used)]
  find <- function(name) attempt(get0(name, home) %||% get0(name, reading$home))
  variables <- lapply(stats::setNames(nm = used), find)
  if (is.environment(data)) {
    data <- mget(intersect(used, ls(data)), data)
  }
  variables[[recipe$data_name]] <- data
  response <- attempt(eval(response_of(recipe), data, home))
  size <- if (is.data.frame(data)) nrow(data) else reading$size
  recipe[c("data", "formula_home")] <- list(data, home)
  recipe$size <- size %||% NROW(response %||% residuals_of(fit))
  recipe$names <- row_names_of(if (is.data.frame(data)) data, names(response)) %||%
    as.character(seq_len(recipe$size))
  is_per_row <- function(value) {
    !is.function(value) && (NROW(value) == recipe$size || (is.list(value) && !is.object(value)))
  }
  recipe$variables <- c(Filter(is_per_row, variables), unattached_functions(reading))
  traits <- traits_of(fit)
  recipe <- with_held_terms(with_fixed_vectors(with_fixed_subset(recipe)), traits$specials)
  cutters <- traits$cutters(fit, recipe)
  recipe$cutters[names(cutters)] <- cutters
  recipe
}

recipe_leaves <- function(recipe) {
  unique(do.call(c, lapply(unname(recipe$formulas), formula_leaves)))
}

# The recipe with a further column in its data.
with_column <- function(recipe, name, values) {
  recipe$data[[name]] <- values
  recipe$variables[[recipe$data_name]] <- recipe$data
  recipe
}

response_of <- function(recipe) {
  formula <- if (length(recipe$formulas) > 0L) recipe$formulas[[1L]]
  if (length(formula) == 3L) formula[[2L]]
}

# A `subset` of positions would point elsewhere once a row has gone, and one such as
# `x > median(x)` would take other rows. Those are written out, since some fitters look for the
# variables of a `subset` in the data alone.
with_fixed_subset <- function(recipe) {
  subset <- recipe$call[["subset"]]
  if (is.null(subset)) {
    return(recipe)
  }
  value <- evaluate_variable(subset, recipe$data, recipe$formula_home)
  subset <- if (inherits(value, "formula")) value[[2L]] else subset
  chosen <- subset_rows(subset, recipe$data, recipe$formula_home, recipe$names)
  if (is.null(chosen) || anyDuplicated(chosen[!is.na(chosen)])) {
    cannot_refit("its `subset` cannot be evaluated, or takes a row twice", "Fit it to those rows")
  }
  recipe$chosen <- chosen <- seq_len(recipe$size) %in% chosen
  recipe$held_arguments <- if (depends_on_others(subset)) "subset"
  is_row_wise <- all(
    !depends_on_others(subset),
    is.logical(value) | inherits(value, "formula"),
    length(all.vars(subset)) > 0L,
    all.vars(subset) %in% names(recipe$data)
  )
  if (!is_row_wise) {
    recipe$cutters$subset <- function(rows) call("c", chosen[rows])
  }
  recipe
}

# An argument such as `weights = rep(1:2, 10)` has a value for each row, and no variable to cut. One
# such as `weights = w / mean(w)` is held, as it is in the core. The values themselves are cut.
with_fixed_vectors <- function(recipe) {
  arguments <- as.list(recipe$call)[-1L]
  usual <- c("weights", "offset", "cluster", "clusters", "id", "slab", "yi", "vi", "sei")
  is_candidate <- names(arguments) %in% usual | lengths(arguments) == recipe$size
  for (name in setdiff(names(arguments)[is_candidate], c("", "subset"))) {
    value <- leaf_value(arguments[[name]], recipe) %||% next
    is_held <- name %in% c("weights", "offset") && is_rebuilt(arguments[[name]], value, recipe)
    if (is_held || is.null(leaf_value(arguments[[name]], recipe, seq_len(recipe$size - 1L)))) {
      recipe$cutters[[name]] <- vector_cutter(value)
    }
    recipe$held_arguments <- c(recipe$held_arguments, name[is_held])
  }
  recipe
}

vector_cutter <- function(value) {
  size <- NROW(value)
  function(rows) cut_variable(value, rows, size)
}

# A variable on some rows of the data, or NULL if it is not a column.
leaf_value <- function(leaf, recipe, rows = seq_len(recipe$size)) {
  scope <- refit_scope(recipe, rows, recipe$formula_home)
  value <- evaluate_variable(leaf, scope[[recipe$data_name]], scope)
  if (is.atomic(value) && NROW(value) == length(rows)) value
}

# The value of an argument for each row of the data, or NULL. Some fitters take a formula for it.
argument_value <- function(name, recipe) {
  leaf_value(recipe$formulas[[name]][[2L]] %||% recipe$call[[name]], recipe)
}

# The levels that have lost their last row go, as they would in `droplevels()`.
without_emptied <- function(part, whole) {
  if (is.factor(part)) {
    emptied <- tabulate(part, nlevels(part)) == 0L & tabulate(whole, nlevels(part)) > 0L
    if (any(emptied)) factor(part, levels(part)[!emptied], exclude = NULL) else part
  } else if (is.list(part) && (is.data.frame(part) || !is.object(part))) {
    factors <- which(vapply(part, is.factor, NA))
    part[factors] <- Map(without_emptied, unclass(part)[factors], unclass(whole)[factors])
    part
  } else {
    part
  }
}

# A square matrix has a value for each pair of rows, as a covariance does.
cut_variable <- function(value, rows, size) {
  if (identical(dim(value), c(size, size)) && !is.data.frame(value)) {
    value[rows, rows, drop = FALSE]
  } else {
    without_emptied(cut_rows(value, rows, size), value)
  }
}

refit_scope <- function(recipe, rows, parent) {
  variables <- recipe$variables
  if (length(rows) < recipe$size || is.unsorted(rows)) {
    variables <- lapply(variables, cut_variable, rows, recipe$size)
  }
  hold_terms(list2env(variables, parent = parent), recipe$held)
}

# The fit to these rows of the data.
refit_rows <- function(recipe, rows) {
  scope <- refit_scope(recipe, rows, recipe$formula_home)
  call <- recipe$call
  for (name in names(recipe$formulas)) {
    call[[name]] <- `environment<-`(
      with_terms_replaced(recipe$formulas[[name]], recipe$stand_ins),
      scope
    )
  }
  # A method may make the call again from anywhere, and must find these rows and not the user's.
  in_scope <- function(name) call("$", scope, as.name(name))
  if (!is.null(recipe$data) && recipe$passes_data) {
    call$data <- in_scope(recipe$data_name)
  }
  for (name in names(recipe$cutters)) {
    value <- scope[[paste0(".cut_", name)]] <- recipe$cutters[[name]](rows)
    call[[name]] <- if (is.call(value)) value else in_scope(paste0(".cut_", name))
  }
  caller <- list2env(as.list(scope, all.names = TRUE), parent = recipe$home)
  if (is.name(call[[1L]])) {
    caller[[as.character(call[[1L]])]] <- recipe$fitter
  }
  with_terms_restored(recipe$finish(eval(call, caller), rows), recipe$stand_ins)
}
