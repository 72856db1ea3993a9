# A fit's own call, made again on some of its rows. Everything that has a value for each row is cut
# alike, in environments of our own, so the user's objects are never written to.

formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "(", "|", "||", "%in%")

head_name <- function(expression) if (is.call(expression)) deparse1(expression[[1L]]) else ""

# Whether a term is a random effect with a covariance structure, as lme4 and glmmTMB write it.
is_structured <- function(expression) {
  structures <- c("us", "diag", "cs", "ar1", "ou", "toep", "homdiag", "homcs", "hetar1", "rr")
  head_name(expression) %in% structures && head_name(as.list(expression)[-1L][1L][[1L]]) == "|"
}

# The variables of a formula, such as `x` and `ns(age, 3)`.
formula_leaves <- function(expression) {
  if (head_name(expression) %in% formula_operators || is_structured(expression)) {
    unique(do.call(c, lapply(as.list(expression)[-1L], formula_leaves)))
  } else if (is.language(expression)) {
    list(expression)
  }
}

# The functions that the call may mean. A fitter often records its name without its package.
fitter_candidates <- function(fit, call, home) {
  method_homes <- lapply(c("vcov", "summary", "print"), function(generic) {
    lapply(class(fit), function(class) environment(utils::getS3method(generic, class, TRUE)))
  })
  package <- attempt(asNamespace(attr(class(fit), "package")))
  places <- unique(c(home, package, Filter(Negate(is.null), do.call(c, method_homes))))
  found <- lapply(places, function(place) {
    head <- call[[1L]]
    attempt(
      if (is.name(head)) get(as.character(head), place, mode = "function") else eval(head, place)
    )
  })
  unique(Filter(is.function, found))
}

# The call's formulas, by the names of its arguments. The fit's own copy of the main one comes
# first, since a variable that held it may since hold another.
formula_candidates <- function(fit, call, home) {
  arguments <- as.list(call)[-1L]
  may_be <- function(argument) is.name(argument) || head_name(argument) %in% c("~", "as.formula")
  values <- lapply(Filter(may_be, arguments[nzchar(names(arguments))]), function(argument) {
    attempt(eval(argument, home))
  })
  written <- Filter(function(value) inherits(value, "formula"), values)
  main <- c(intersect(c("formula", "fixed", "model"), names(call)), names(written))[1L]
  own <- attempt(stats::formula(fit))
  if (is.na(main) || !inherits(own, "formula")) {
    return(list(written))
  }
  environment(own) <- environment(own) %||% home
  unique(list(c(stats::setNames(list(own), main), written[names(written) != main]), written))
}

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

# The environments of the formulas and terms that a fit keeps.
formula_homes <- function(part, depth = 2L) {
  if (inherits(part, "formula")) {
    c(environment(part))
  } else if (is.list(part) && depth > 0L) {
    do.call(c, lapply(unname(unclass(part)), formula_homes, depth - 1L))
  }
}

# The ways in which the call may have been meant: each has a `home` in which it was made, its
# `formulas` and its `fitter`.
call_readings <- function(fit, call, caller) {
  own <- c(formula_homes(fit), attempt(environment(stats::formula(fit))))
  readings <- list()
  for (home in unique(c(own, caller))) {
    for (formulas in formula_candidates(fit, call, home)) {
      reading <- function(fitter) {
        list(call = call, fitter = fitter, formulas = formulas, home = home)
      }
      readings <- c(readings, lapply(fitter_candidates(fit, call, home), reading))
    }
  }
  readings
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

# What it takes to make the call again: a reading of it, its `data`, their `size` and row `names`,
# and the `variables` that have a value for each row.
new_recipe <- function(fit, reading, data) {
  call <- reading$call
  formulas <- reading$formulas
  home <- reading$home
  data <- call_data(call, data, home)
  data_name <- if (is.name(call[["data"]])) as.character(call[["data"]]) else ".rows_of_data"
  if (!is.null(data)) {
    call$data <- as.name(data_name)
  }
  formula_home <- if (length(formulas) > 0L) environment(formulas[[1L]]) else home
  used <- unique(c(all.vars(call), unlist(lapply(formulas, all.vars))))
  used <- used[!grepl("^[.][.][.0-9]", used)]
  find <- function(name) attempt(get0(name, formula_home) %||% get0(name, home))
  variables <- lapply(stats::setNames(nm = used), find)
  if (is.environment(data)) {
    data <- mget(intersect(used, ls(data)), data)
  }
  variables[[data_name]] <- data
  recipe <- list(
    call = call,
    fitter = reading$fitter,
    formulas = formulas,
    home = home,
    formula_home = formula_home,
    data = data
  )
  response <- if (length(formulas) > 0L) attempt(eval(formulas[[1L]][[2L]], data, formula_home))
  recipe$size <- if (is.data.frame(data)) nrow(data) else NROW(response %||% residuals_of(fit))
  recipe$names <- row_names_of(if (is.data.frame(data)) data, names(response)) %||%
    as.character(seq_len(recipe$size))
  is_per_row <- function(value) {
    !is.function(value) && (NROW(value) == recipe$size || (is.list(value) && !is.object(value)))
  }
  recipe$variables <- c(Filter(is_per_row, variables), unattached_functions(reading))
  with_held_terms(with_fixed_subset(recipe))
}

# A `subset` of positions would point elsewhere once a row has gone, so it becomes a logical vector.
with_fixed_subset <- function(recipe) {
  if (!is.null(recipe$call[["subset"]])) {
    chosen <- subset_rows(recipe$call$subset, recipe$data, recipe$formula_home, recipe$names)
    if (is.null(chosen) || anyDuplicated(chosen[!is.na(chosen)])) {
      stop("its `subset` cannot be evaluated, or takes a row twice")
    }
    recipe$variables$.subset_of_rows <- seq_len(recipe$size) %in% chosen
    recipe$held_subset <- held_arguments(recipe$call, "subset")
    recipe$call$subset <- quote(.subset_of_rows)
  }
  recipe
}

# A variable on some rows of the data, or NULL if it is not a column.
leaf_value <- function(leaf, recipe, rows = seq_len(recipe$size)) {
  scope <- refit_scope(recipe, rows, recipe$formula_home)
  data <- scope[[deparse1(recipe$call[["data"]])]]
  value <- evaluate_variable(leaf, data, scope)
  if (is.atomic(value) && NROW(value) == length(rows)) value
}

# A term such as `ns(x, 3)` depends on all the rows. If R knows how to fix it, it is `held`, and
# otherwise it is `rebuilt`.
with_held_terms <- function(recipe) {
  leaves <- Filter(is.call, unique(do.call(c, lapply(unname(recipe$formulas), formula_leaves))))
  half <- seq(1L, recipe$size, by = 2L)
  held <- list()
  for (leaf in leaves) {
    value <- leaf_value(leaf, recipe) %||% next
    fixed <- attempt(stats::makepredictcall(value, leaf)) %||% leaf
    if (!identical(fixed, leaf)) {
      held[[deparse1(leaf)]] <- fixed
    } else if (!head_name(leaf) %in% c("strata", "Surv")) {
      part <- leaf_value(leaf, recipe, half)
      whole <- cut_rows(value, half, recipe$size)
      present <- !is.na(whole)
      if (!is.null(part) && !isTRUE(attempt(same_values(part[present], whole[present])))) {
        recipe$rebuilt <- c(recipe$rebuilt, deparse1(leaf))
      }
    }
  }
  recipe$held <- held
  recipe
}

# Binds the functions of the `held` terms so that each is evaluated in its fixed form. The formula
# keeps its text, and so the coefficients keep their names.
hold_terms <- function(scope, held) {
  holding <- function(original) {
    force(original)
    function(...) {
      call <- held[[deparse1(sys.call())]] %||% sys.call()
      call[[1L]] <- original
      eval(call, parent.frame())
    }
  }
  heads <- unique(lapply(held, `[[`, 1L))
  for (head in Filter(is.name, heads)) {
    scope[[as.character(head)]] <- holding(get(as.character(head), scope, mode = "function"))
  }
  qualified <- vapply(Filter(is.call, heads), deparse1, "")
  if (length(qualified) > 0L) {
    scope[["::"]] <- function(pkg, name) {
      found <- eval(sys.call(), baseenv())
      if (deparse1(sys.call()) %in% qualified) holding(found) else found
    }
  }
  scope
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

refit_scope <- function(recipe, rows, parent) {
  cut <- function(value) without_emptied(cut_rows(value, rows, recipe$size), value)
  hold_terms(list2env(lapply(recipe$variables, cut), parent = parent), recipe$held)
}

# The value of `code`, with the first of its `warnings`. It prints nothing, and leaves the random
# number stream alone.
quietly <- function(code) {
  warned <- NULL
  note <- function(warning) {
    warned <<- warned %||% conditionMessage(warning)
    tryInvokeRestart("muffleWarning")
  }
  utils::capture.output(
    value <- keeping_seed(withCallingHandlers(suppressMessages(code), warning = note))
  )
  list(value = value, warning = warned)
}

# The fit to these rows of the data.
refit_rows <- function(recipe, rows) {
  scope <- refit_scope(recipe, rows, recipe$formula_home)
  call <- recipe$call
  for (name in names(recipe$formulas)) {
    call[[name]] <- `environment<-`(recipe$formulas[[name]], scope)
  }
  # A method may make the call again from anywhere, and must find these rows and not the user's.
  if (!is.null(recipe$data)) {
    call$data <- call("$", scope, call$data)
  }
  caller <- list2env(as.list(scope, all.names = TRUE), parent = recipe$home)
  if (is.name(call[[1L]])) {
    caller[[as.character(call[[1L]])]] <- recipe$fitter
  }
  eval(call, caller)
}
