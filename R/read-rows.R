# Where a fit's rows stand in its data. A row is believed to be found only if it holds the values
# that the fit remembers, since names can repeat, be reset or be absent.

# What a fit knows of where its rows came from.
#
# rows           their names, or NULL if it kept none; `n` is their number
# frame          the variables that it stores, which the data must match
# needed         the variables that must be found, because it does not store them
# check          a function of the located variables that says how they differ from the fit, or NULL
# hints          a function of the same that pairs other values of theirs with the fit's
# subsets_first  whether it applied `subset` before it evaluated its variables
new_source <- function(fit, data, terms, rows, n = length(rows), ...) {
  source <- list(
    terms = with_survival(terms),
    call = fit[["call"]],
    given = data,
    stored = fit[["data"]],
    na_action = fit[["na.action"]],
    frame = fit[["model"]],
    rows = rows,
    n = n,
    needed = character(),
    check = function(frame) NULL,
    hints = function(frame) list(),
    subsets_first = FALSE
  )
  details <- list(...)
  source[names(details)] <- details
  source
}

rows_by_name <- function(source, names, automatic) {
  rows <- source$rows
  # Spelling out a million automatic row names is slow, so those are compared on a sample.
  sample <- unique(round(seq(1, length(rows), length.out = 1000L)))
  if (automatic && length(names) == length(rows) && identical(names[sample], rows[sample])) {
    return(list(positions = seq_along(rows)))
  }
  positions <- match(rows, names)
  # A row that `subset` took twice is named "4.1" the second time.
  repeated <- is.na(positions)
  positions[repeated] <- match(sub("[.][0-9]+$", "", rows[repeated]), names)
  list(positions = positions, dropped = match(names(source$na_action), names), named = !automatic)
}

# The rows that the call takes now, with their names and those that it drops as missing.
rows_by_call <- function(source, whole) {
  chosen <- whole$chosen
  if (is.null(chosen)) {
    return(NULL)
  }
  rows <- distinct_names(whole$names[chosen])
  dropped <- source$na_action
  if (is.null(dropped) && length(chosen) > source$n && ncol(whole$frame) > 0L) {
    dropped <- which(!stats::complete.cases(whole$frame)[chosen] %in% TRUE)
    dropped <- structure(dropped, names = rows[dropped], class = na_class(source))
  }
  kept <- !seq_along(chosen) %in% dropped
  list(positions = chosen[kept], rows = rows[kept], na_action = dropped, dropped = chosen[dropped])
}

na_class <- function(source) {
  action <- source$call[["na.action"]] %||% getOption("na.action")
  if (any(grepl("exclude", deparse(action), fixed = TRUE))) "exclude" else "omit"
}

# The ways in which the fit's rows might stand in the data, the most direct first.
row_guesses <- function(source, whole) {
  named <- !is.null(source$rows)
  list(
    function() if (named) rows_by_name(source, whole$names, whole$automatic),
    function() rows_by_call(source, whole),
    # caret passes row names through `make.names()`.
    function() if (named) rows_by_name(source, make.names(whole$names, TRUE), whole$automatic),
    function() list(positions = seq_along(whole$names), rows = whole$names)
  )
}

# Whether `now` holds the values of `then` in another order.
is_reordered <- function(now, then) {
  if (is.null(now) || is.null(then) || same_values(now, then)) {
    return(FALSE)
  }
  sorted <- function(values) sort(as.vector(doubles(values)))
  same_values(sorted(now), sorted(then))
}

# How the located variables differ from what the fit remembers, or NULL. A hint may have been edited
# since, which does no harm, so it counts only if it shows that the rows have moved.
frame_difference <- function(source, frame) {
  shared <- intersect(intersect(variable_names(source$terms), names(frame)), names(source$frame))
  same <- vapply(shared, function(name) same_values(frame[[name]], source$frame[[name]]), NA)
  if (!all(same)) {
    return(fill(if (sum(!same) == 1L) "%s differs" else "%s differ", listing(shared[!same])))
  }
  source$check(frame) %||%
    if (any(vapply(source$hints(frame), function(pair) is_reordered(pair[[1L]], pair[[2L]]), NA))) {
      "the rows are in another order"
    }
}

# Whether one of `columns` holds these values, or has a level that they indicate.
is_among <- function(values, columns) {
  indicates <- function(column) {
    is.numeric(values) &&
      all(values %in% 0:1) &&
      NCOL(column) == 1L &&
      identical(column == column[match(1, values)], as.vector(values == 1))
  }
  holds <- function(column) is.atomic(column) && (same_values(column, values) || indicates(column))
  any(vapply(columns, holds, NA))
}

# A wrapper such as caret renames variables, so that some cannot be evaluated in the user's data.
# The rows are known all the same if they have names of their own, or if the variables that are
# found tell them apart as well as all do.
identifies_rows <- function(source, located) {
  data <- located$data
  stored <- source$frame[intersect(variable_names(source$terms), names(source$frame))]
  found <- names(stored) %in% names(located$frame)
  if (all(found)) {
    return(TRUE)
  }
  columns <- if (is.data.frame(data)) take_rows(as.data.frame(data), located$positions)
  found[!found] <- vapply(stored[!found], is_among, NA, columns)
  patterns <- function(columns) sum(!duplicated(columns))
  any(found) && (isTRUE(located$named) || patterns(stored[found]) == patterns(stored))
}

# The guess with the `frame` of its rows, or with a `complaint`. That is NA if the variables that
# can be had neither confirm nor refute it.
check_guess <- function(source, located, whole) {
  positions <- located$positions
  if (anyNA(positions)) {
    return(list(complaint = fill("%s cannot be found", counted(sum(is.na(positions)), "row"))))
  }
  if (length(positions) != source$n) {
    return(list(complaint = "the number of rows differs"))
  }
  located$frame <- take_rows(whole, positions)
  located$complaint <- frame_difference(source, located$frame) %||%
    if (!identifies_rows(source, located)) NA_character_
  located
}

# The fit's `data`, the `names` of its rows, the `positions` of the fitted rows and of those
# `dropped` as missing, and the `frame` of the model's variables at the former.
locate_rows <- function(source) {
  found <- find_data(source)
  found$outside <- outside_constants(source$terms, found$data)
  home <- variable_home(source)
  whole <- evaluate_source(source, found$data, home)
  lacking <- intersect(source$needed, names(whole$reasons))
  if (length(lacking) > 0L) {
    data_missing(found, whole$reasons[[lacking[[1L]]]])
  }
  complaints <- character()
  for (guess in row_guesses(source, whole)) {
    located <- guess() %||% next
    located <- check_guess(source, c(located, found), whole$frame)
    if (is.null(located$complaint)) {
      return(c(located, whole[c("names", "reasons", "evaluated")], home = home))
    }
    complaints <- c(complaints, located$complaint)
  }
  if (length(whole$reasons) > 0L && (anyNA(complaints) || ncol(whole$frame) == 0L)) {
    data_missing(found, whole$reasons[[1L]])
  }
  data_changed(found, complaints[[1L]])
}

# A function that locates the rows, once.
row_locator <- function(source) once(function() locate_rows(source))

# The fields of a description that concern its rows. A fit that kept no names for them gets those of
# its data.
describe_rows <- function(source, locate = row_locator(source)) {
  named <- source
  if (is.null(source$rows)) {
    named <- tryCatch(locate(), fulcrum_error = function(error) {
      if (is.null(source$given)) rows_by_position(source, error) else stop(error)
    })
  }
  list(
    rows = named$rows,
    na_action = source$na_action %||% named$na_action,
    frame = source$frame,
    locate = locate,
    in_call_order = is.null(source$call[["subset"]]) && is.null(source$given)
  )
}

rows_by_position <- function(source, error) {
  warn(
    "row_names",
    "`fit` keeps no row names, so its rows are named by position%s. %s",
    if (is.null(source$na_action)) " among those that it used",
    conditionMessage(error)
  )
  positions <- setdiff(seq_len(source$n + length(source$na_action)), source$na_action)
  list(rows = as.character(positions))
}

# The names of a fit's rows, made distinct. Those of a data frame already are.
row_names_of <- function(frame, names = NULL) {
  if (is.null(frame)) {
    if (!is.null(names)) distinct_names(names)
  } else if (is.character(.row_names_info(frame, 0L))) {
    distinct_names(rownames(frame))
  } else {
    rownames(frame)
  }
}

# For the package's own fits, which keep both their frame and their data.
describe_own_rows <- function(fit, data) {
  describe_rows(new_source(fit, data, attr(fit$model, "terms"), row_names_of(fit$model)))
}
