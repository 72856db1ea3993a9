# Names that a fit repeats are made distinct, as they are in the columns.
table_terms <- function(x) distinct_names(names(intact_info(x)$coefficients))

# Format version 1 repeated the names of the columns too.
change_column <- function(x, term) {
  unclass(x)[match(sprintf("dfbeta_%s", term), make.unique(names(x)))]
}

change_terms <- function(x) {
  terms <- table_terms(x)
  terms[paste0("dfbeta_", terms) %in% make.unique(names(x))]
}

# The changes as a matrix, perhaps in standard errors.
change_matrix <- function(x, standardized = FALSE, terms = change_terms(x)) {
  changes <- as.double(unlist(change_column(x, terms), use.names = FALSE))
  scales <- if (standardized) rep(std_errors_of(x, terms), each = nrow(x)) else 1
  matrix(changes / scales, nrow(x), length(terms), dimnames = list(x[[table_info(x)$unit]], terms))
}

with_given_names <- function(changes, x) {
  given <- names(table_info(x)$coefficients)
  structure(
    changes,
    dimnames = list(rownames(changes), given[match(colnames(changes), table_terms(x))])
  )
}

# Each unit's status for each term, as a matrix of names. A term with no change has its own reason,
# or that of the full fit, or else its unit's.
term_statuses <- function(x, terms = change_terms(x)) {
  info <- table_info(x)
  missing <- is.na(change_matrix(x, terms = terms))
  status <- matrix(as.character(x$status), nrow(x), length(terms))
  status[!missing & status %in% c("not_identified", "no_finite_estimate")] <- "ok"
  # Format version 1 kept no reasons for terms.
  in_full <- rep(info$term_statuses[terms] %||% rep(NA, length(terms)), each = nrow(x))
  lost <- missing & !is.na(in_full) & in_full != "ok" & status != "excluded"
  status[lost] <- in_full[lost]
  for (term in intersect(terms, info$exceptions$term)) {
    own <- info$exceptions$term == term
    reasons <- info$exceptions$status[own][match(x[[info$unit]], info$exceptions$unit[own])]
    status[!is.na(reasons), match(term, terms)] <- reasons[!is.na(reasons)]
  }
  # A function of the coefficients can have no value at an estimate that exists.
  replace(status, missing & !is.na(in_full) & status == "ok", "out_of_range")
}

# The same units of the same fit, by another method or for other terms. Real refits are not made
# again unless that is asked for.
redo_influence <- function(x, method, terms = change_terms(x), anew = FALSE) {
  info <- intact_info(x)
  labels <- x[[info$unit]]
  if (is.null(info[["source"]])) {
    abort("undefined", "This result does not keep its fit, so it cannot be refitted.")
  }
  if (identical(info[["route"]], "refit") && method == "exact" && !anew) {
    return(x)
  }
  derived <- terms %in% names(info$derived)
  terms <- c(as.list(terms[!derived]), info$derived[terms[derived]])
  units <- function(model) {
    if (info$unit == "row") {
      select_rows(model, labels)
    } else {
      narrow(info$selection, match(unique(labels), info$selection$labels))
    }
  }
  redone <- without_warnings({
    plan <- plan_influence(info$source$fit, info$source$data, method, globalenv(), terms, units)
    # Real refits are scaled by the fit's `vcov()`.
    is_scaled <- !is.na(info$dispersion) && route_of(plan$back_end) == "core"
    influence_table(
      plan,
      deletion_settings(method, if (is_scaled) info$dispersion, progress = NULL)
    )
  })
  redone[match(labels, redone[[info$unit]]), ]
}

#' Methods for influence tables
#'
#' @description
#' These methods work on the results of [obs_influence()] and [set_influence()]. For a report in
#' words, see [summary.fulcrum_influence()].
#'
#' * `print()` lists the most influential units first.
#' * `dfbeta()` gives the changes in the coefficients as a matrix, and `tidy()` gives them in long
#'   form.
#' * `dfbetas()` gives the changes divided by the full fit's standard errors.
#' * `glance()` describes the whole table in one row.
#' * `augment()` puts the diagnostics beside the data.
#'
#' @details
#' The standard errors come from the expected information, or are the robust ones if the fit has
#' them. Unlike [stats::dfbetas()], fulcrum does not estimate the dispersion again without each row.
#'
#' @param x,model A result of [obs_influence()] or [set_influence()].
#' @inheritParams fulcrum_table
#' @inheritParams summary.fulcrum_influence
#' @param data The data that the model was fitted to, if fulcrum cannot find them.
#' @return
#' `tidy()`: `unit` (repeated as `row` or `set`, for merging), `term`, `change`, `std_change` and
#' `status`, which says whether that term can be estimated without that unit.
#'
#' `glance()`: the method, the dispersion, the numbers of coefficients, units and `"ok"` units, the
#' most influential unit, and the greatest influence and leverage.
#'
#' `augment()`: the rows of the data that `x` describes, with `.fitted` (on the scale of the
#' response), `.resid` (the deviance residual), `.std.resid`, `.hat` and `.cooksd`. The other
#' columns of `x` follow, each with a dot before its name. For groups, every row gets the values of
#' its group.
#' @examples
#' fit <- glm(response ~ log(rate) + log(volume), binomial, finney)
#' d <- obs_influence(fit)
#' dfbetas(d)[c("4", "18"), ]
#' head(tidy(d))
#' glance(d)
#' head(augment(d))
#' @name influence-methods
#' @export
print.fulcrum_influence <- function(x, n = 10L, digits = 3L, ..., term = NULL, label = NULL) {
  shown <- if (is_intact(x) || !is.null(term)) focused(x, term) else x
  layout <- if (is_intact(x)) influence_layout(shown)
  print_table(renamed(shown, label), if (!missing(n)) n, digits, layout, ...)
  invisible(x)
}

# Such room as there is goes to the slopes that the leading units move most.
influence_layout <- function(x) {
  focus <- focus_of(x)
  ranks <- ranking(x)
  terms <- reported_terms(x)
  moves <- row_maxima(t(move_sizes(x[leading(ranks, 10L), ], terms)))
  is_shown <- !is.null(focus) | are_slopes(x, terms) | !any(are_slopes(x, terms))
  changes <- sprintf("dfbeta_%s", intersect(terms[order(-moves)], terms[is_shown]))
  measures <- c("influence", "size", "std_resid", "leverage", "chisq", "set")
  measures <- Filter(function(name) !all(is.na(x[[name]])), measures)
  list(
    columns = c(changes[seq_along(focus)[1L]], measures, changes, "delta_deviance"),
    order = worst_first(x, 6L, ranks),
    heading = if (!is.null(focus)) {
      fill("Largest change in %s first:", listing(focus, 3L))
    } else if (anyNA(x$influence[!is.na(ranks)])) {
      "Largest `influence` first, or where that is NA, largest change in standard errors:"
    } else {
      "Largest `influence` first (a dfbeta is the fit with it, less that without):"
    }
  )
}

#' @rdname influence-methods
#' @export
dfbeta.fulcrum_influence <- function(model, ...) {
  check_method_dots(...)
  with_given_names(change_matrix(model), model)
}

std_errors_of <- function(x, terms) table_info(x)$std_errors[match(terms, table_terms(x))]

#' @rdname influence-methods
#' @export
dfbetas.fulcrum_influence <- function(model, ...) {
  check_method_dots(...)
  with_given_names(change_matrix(model, standardized = TRUE), model)
}

#' @export
dfbeta.fulcrum_sets <- dfbeta.fulcrum_influence

#' @export
dfbetas.fulcrum_sets <- dfbetas.fulcrum_influence

#' @rdname influence-methods
#' @export
tidy.fulcrum_influence <- function(x, ...) {
  check_method_dots(...)
  terms <- change_terms(x)
  each_term <- function(values) rep(values, each = length(terms))
  unit <- table_info(x)$unit
  long <- list(
    unit = each_term(x[[unit]]),
    term = rep(terms, nrow(x)),
    change = as.vector(t(change_matrix(x))),
    std_change = as.vector(t(change_matrix(x, standardized = TRUE))),
    status = as_status(t(term_statuses(x)))
  )
  long[[unit]] <- long$unit
  list2DF(long)
}

#' @rdname influence-methods
#' @export
glance.fulcrum_influence <- function(x, ...) {
  check_method_dots(...)
  info <- intact_info(x)
  top <- leading(x$influence, 1L)[1L]
  found <- data.frame(
    method = info$method,
    dispersion = info$dispersion,
    p = info$p,
    n = nrow(x),
    n_ok = sum(x$status == "ok"),
    most_influential = x[[info$unit]][top],
    max_influence = x$influence[top],
    max_leverage = x$leverage[leading(x$leverage, 1L)[1L]]
  )
  list2DF(c(found, effective_clusters(x)))
}

# The rows of the fit's data with these names, or failing that, of its stored variables.
data_rows <- function(model, labels, given) {
  located <- tryCatch(model$locate(), fulcrum_error = function(error) {
    if (given || is.null(model$frame)) {
      stop(error)
    }
    warn("data_missing", "%s Only the model's own variables are returned.", conditionMessage(error))
    list(data = model$frame, names = model$rows, positions = seq_along(model$rows))
  })
  fitted <- match(labels, model$rows)
  if (!is.data.frame(located$data)) {
    return(structure(located$frame[fitted, , drop = FALSE], terms = NULL))
  }
  positions <- located$positions[fitted]
  dropped <- match(labels[is.na(fitted)], padded_rows(model)$labels[model$na_action])
  positions[is.na(fitted)] <- c(located$dropped, NA)[dropped]
  structure(as.data.frame(located$data)[positions, , drop = FALSE], terms = NULL)
}

#' @rdname influence-methods
#' @export
augment.fulcrum_influence <- function(x, data = NULL, ...) {
  check_method_dots(...)
  info <- intact_info(x)
  model <- source_model(x, data, parent.frame())
  entries <- seq_len(nrow(x))
  labels <- x[["row"]]
  if (info$unit == "set") {
    chosen <- narrow(info$selection, match(x$set, info$selection$labels))
    entries <- rep(entries, chosen$sizes)[order(chosen$members)]
    labels <- model$rows[sort(chosen$members)]
    if (is_whole(x) && identical(labels, model$rows)) {
      padded <- padded_rows(model)
      entries <- entries[padded$entries %||% TRUE]
      labels <- padded$labels
    }
  }
  dotted <- lapply(unclass(x)[setdiff(names(x), "row")], `[`, entries)
  dotted$status[is.na(entries)] <- "excluded"
  broom <- c(deviance = "resid", std_resid = "std.resid", leverage = "hat", cook = "cooksd")
  known <- names(dotted) %in% names(broom)
  names(dotted)[known] <- broom[names(dotted)[known]]
  augmented <- data_rows(model, labels, !is.null(data))
  augmented[paste0(".", names(dotted))] <- dotted
  if (!anyDuplicated(labels) && !identical(rownames(augmented), labels)) {
    rownames(augmented) <- labels
  }
  augmented
}
