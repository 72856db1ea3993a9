#' The result as each member of a reversal is removed
#'
#' Does the estimate slide gradually, or do two or three units account for nearly all the change?
#' `reversal_path()` takes the units that [smallest_reversal()] found, its *members*, and removes
#' them one after another. It gives the estimate, confidence interval and p-value after each
#' removal. The member with the greatest effect on its own is removed first.
#'
#' Each row is what [leave_out()] gives without all the members so far, using the same test as the
#' search. The first few members need not be the most damaging combination of that size.
#'
#' If the search [updated the fit][fulcrum-package], and did not make real refits, the path is
#' computed only when you ask for it. The fit's data must then still be available.
#'
#' @param x A result of [smallest_reversal()].
#' @param label A column of the data to name the members by; see [fulcrum_table].
#' @param data The data of the fit, if fulcrum can no longer find them.
#' @param ... Must be empty. The arguments after it must be named.
#' @return A data frame with a row for the full fit and one for each member: the number removed so
#'   far (`size`), the `member` just removed, `estimate`, `std_error`, `conf_low`, `conf_high`,
#'   `p_value`, `status` and `df`. A list of fits adds `model`.
#' @seealso [plot.fulcrum_reversal()], which draws it
#' @examples
#' fit <- lm(len ~ supp + dose, ToothGrowth)
#' reversal_path(smallest_reversal(fit, "suppVC", "significance"))
#' @export
reversal_path <- function(x, ..., label = NULL, data = NULL) {
  check_no_dots(...)
  if (missing(x) || !inherits(x, c("fulcrum_reversal", "fulcrum_reversals")) || !is_whole(x)) {
    bad_argument("x", "a result of `smallest_reversal()`, as it was returned")
  }
  caller <- parent.frame()
  path_of <- function(x) {
    path <- path_lines(x, data, caller)
    members <- c(NA, member_names(x, label, is_counted = FALSE)[path$order])
    list2DF(c(list(size = seq_along(members) - 1L, member = members), path$lines))
  }
  columns <- if (inherits(x, "fulcrum_reversal")) {
    path_of(x)
  } else {
    parts <- model_parts(x, class = "reversal")
    stacked_frames(lapply(names(parts), function(name) {
      data.frame(about_model(name, path_of(parts[[name]])), model = name)
    }))
  }
  info <- first_part(table_info(x))
  scale <- list(level = info$glance$level, exponentiate = isTRUE(info[["exponentiate"]]))
  new_table(as.list(columns), "reversal_path", scale)
}

path_columns <- c("estimate", "std_error", "conf_low", "conf_high", "p_value", "status", "df")

# The `order` in which the units at `chosen` go, and the `lines` for the full fit and after each.
path_through <- function(plan, chosen, change) {
  alone <- reversal_lines(plan, if (length(chosen) > 0L) as.list(chosen) else list(integer()))
  if (length(chosen) == 0L) {
    return(list(order = integer(), lines = alone$full[path_columns]))
  }
  # How far each is from the null value, in the terms of what is overturned.
  height <- function(lines) {
    distance <- on_link_scale(lines$estimate, plan$test) - plan$test$null
    if (change == "sign") distance else sign(distance) * normal_deviates(lines$p_value)
  }
  last <- reversal_lines(plan, list(chosen))$lines
  order <- order(height(alone$lines) * sign(height(alone$full) - height(last)))
  found <- reversal_lines(plan, lapply(seq_along(chosen), function(k) sort(chosen[order[1:k]])))
  list(order = order, lines = Map(c, found$full[path_columns], found$lines[path_columns]))
}

# The same for a result, which has it already if it was made by real refits.
path_lines <- function(x, data, caller) {
  info <- table_info(x)
  if (!is.null(info[["path"]])) {
    return(info$path)
  }
  if (is.null(info[["arguments"]])) {
    abort("undefined", "This result does not keep its fit. Run `smallest_reversal()` again.")
  }
  data <- data %||% info$source$data
  plan <- without_warnings(reversal_plan(info$source$fit, data, caller, info$arguments))
  chosen <- match(info$members, unit_labels(plan$selection))
  path <- if (!anyNA(chosen)) path_through(plan, chosen, info$glance$change)
  ends <- path$lines$estimate[c(1L, length(chosen) + 1L)]
  if (!isTRUE(all.equal(ends, info$ends$estimate[c(1L, 1L + x$found)], 1e-6))) {
    abort("data_changed", "The data have changed since this search. Run it again.")
  }
  path
}

# The lines of the full fit and of the last refit. Format versions 1 and 2 kept how many standard
# errors their intervals reach.
path_ends <- function(x, info) {
  estimate <- c(x$full_estimate, x$estimate)
  errors <- c(x$full_std_error, x$std_error)
  info[["ends"]] %||%
    list(
      estimate = estimate,
      conf_low = estimate - (info[["critical_below"]] %||% info$critical) * errors,
      conf_high = estimate + info$critical * errors,
      p_value = c(x[["full_p_value"]] %||% NA, x[["p_value"]] %||% NA) + 0
    )
}

# The members' names, by `label`. People of one kind are named once with their number, if that
# `is_counted`.
member_names <- function(x, label, is_counted = TRUE) {
  info <- table_info(x)
  people <- info[["individuals"]]
  own <- people[["rows"]] %||% info$members
  if (is.null(label) || length(own) == 0L) {
    names <- if (is.null(people)) info[["member_labels"]] %||% own else sprintf("row %s", own)
  } else {
    info$member_rows <- info[["rows_of_members"]]
    table <- structure(list2DF(list(members = own)), fulcrum = replace(info, "columns", "members"))
    names <- unit_names(table, label, own)
  }
  names <- paste0(names, sprintf(" (%s)", people[["outcomes"]]))
  if (is.null(people) || !is_counted) {
    return(names)
  }
  counts <- tabulate(first_appearance(names))
  lead <- if (is.null(label)) "of" else fill("with `%s`", label_heading(label))
  paste(counts, lead, unique(names))[order(-counts)]
}

# The last lines matter most, so a long path loses its middle.
#' @export
print.fulcrum_reversal_path <- function(x, n = 16L, digits = 3L, ...) {
  count <- rows_to_print(n, nrow(x))
  last <- min(count %/% 4L, nrow(x))
  shown <- c(seq_len(count - last), nrow(x) - last + seq_len(last))
  print_table(x, n, digits, list(order = shown, columns = c("model", names(x))), ...)
  invisible(x)
}
