# Finding the data that a fit was made from, and making sure that they are still the same.

data_changed <- function(detail) {
  abort(
    "data_changed",
    "The data have changed since `fit` was made (",
    detail,
    "). Refit the model, ",
    "or pass the original data as `data`. A fit made with `model = TRUE` keeps its own copy."
  )
}

needing_data <- function(code) {
  with_context(
    code,
    "data_missing",
    "This needs the data that `fit` was made from, which cannot be found",
    " Pass them as `data`."
  )
}

# The user's `data`, else the fit's own copy, else whatever its call names now.
find_data <- function(fit, data, home) {
  stored <- fit[["data"]]
  if (!is.null(data) || is.list(stored) || is.environment(stored)) {
    return(data %||% stored)
  }
  needing_data({
    found <- eval(fit$call$data, home) %||% home
    if (!is.list(found) && !is.environment(found)) {
      stop("`", deparse1(fit$call$data), "` is not a data frame here")
    }
    found
  })
}

# Lets a formula use survival's functions whether or not that package is attached.
with_survival <- function(formula) {
  home <- environment(formula) %||% globalenv()
  wanted <- intersect(c("Surv", "strata", "cluster"), all.names(formula))
  absent <- wanted[!vapply(wanted, exists, NA, envir = home, mode = "function")]
  if (length(absent) > 0L) {
    functions <- sapply(absent, getExportedValue, ns = "survival", simplify = FALSE)
    environment(formula) <- list2env(functions, parent = home)
  }
  formula
}

# Every row of the data, with none dropped.
whole_frame <- function(formula, data) {
  suppressWarnings(stats::model.frame(with_survival(formula), data, na.action = stats::na.pass))
}

take_rows <- function(frame, positions) {
  if (identical(positions, seq_len(nrow(frame)))) frame else frame[positions, , drop = FALSE]
}

# Where the fitted rows stand in the data, found by name. The model's variables come too.
locate_rows <- function(formula, data, rows) {
  whole <- needing_data(whole_frame(formula, data))
  # Without a data frame, rows take the response's names, which may repeat.
  names <- if (is.data.frame(data)) rownames(whole) else make.unique(rownames(whole))
  # Spelling out a million automatic row names is slow, so those are compared on a sample. Every
  # caller goes on to check the values.
  numbers <- attr(whole, "row.names")
  sample <- if (is.integer(numbers) && !is.unsorted(numbers)) {
    unique(round(seq(1, length(rows), length.out = 1000L)))
  } else {
    TRUE
  }
  in_order <- length(names) == length(rows) && identical(names[sample], rows[sample])
  positions <- if (in_order) seq_along(rows) else match(rows, names)
  # A row that `subset` took twice is named "4.1" the second time.
  if (anyNA(positions)) {
    repeated <- is.na(positions)
    positions[repeated] <- match(sub("[.][0-9]+$", "", rows[repeated]), names)
  }
  if (anyNA(positions)) {
    data_changed(paste(counted(sum(is.na(positions)), "row"), "cannot be found"))
  }
  list(data = data, names = names, positions = positions, frame = take_rows(whole, positions))
}

same_values <- function(now, then) {
  if (is.factor(then) || is.character(then)) {
    return(identical(as.character(now), as.character(then)))
  }
  now <- suppressWarnings(as.double(unclass(now)))
  then <- as.double(unclass(then))
  length(now) == length(then) && isTRUE(all(abs(now - then) <= 1e-9 * max(abs(then))))
}

# Stops unless the located rows hold the values in the fit's own `frame`.
check_same_frame <- function(located, frame) {
  shared <- intersect(names(located$frame), names(frame))
  same <- vapply(shared, function(name) same_values(located$frame[[name]], frame[[name]]), NA)
  if (!all(same)) {
    data_changed(paste(listing(shared[!same]), "differs"))
  }
  located
}

# The data less some rows, for evaluating a formula again. A constant stays whole.
data_without <- function(located, formula, dropped) {
  data <- located$data
  variables <- all.vars(formula)
  home <- environment(formula)
  values <- lapply(variables, function(name) {
    value <- if (name %in% names(data)) data[[name]] else get0(name, home)
    if (NROW(value) != length(located$names)) {
      value
    } else if (length(dim(value)) == 2L) {
      value[-dropped, , drop = FALSE]
    } else {
      value[-dropped]
    }
  })
  Filter(Negate(is.null), stats::setNames(values, variables))
}

# For the package's own fits, which keep both their frame and their data.
own_locator <- function(fit, data) {
  function() {
    located <- locate_rows(attr(fit$model, "terms"), data %||% fit$data, rownames(fit$model))
    check_same_frame(located, fit$model)
  }
}
