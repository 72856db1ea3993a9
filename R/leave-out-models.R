# Several fits at once: one table, one verdict and one figure across them. The result keeps
# the description of each fit's own result, as its `parts`.

is_model_list <- function(fit) {
  is_model <- function(part) (is.object(part) && !is.atomic(part)) || is.function(part)
  inherits(fit, "fixest_multi") ||
    (is.list(fit) && !is.object(fit) && length(fit) > 0L && all(vapply(fit, is_model, NA)))
}

# Says in each error and warning of `code` which model it is about.
about_model <- function(name, code) {
  named <- function(condition) {
    condition$message <- fill("In model `%s`: %s", name, conditionMessage(condition))
    condition
  }
  withCallingHandlers(
    code,
    fulcrum_error = function(error) stop(named(error)),
    fulcrum_warning = function(warning) {
      warning(named(warning))
      invokeRestart("muffleWarning")
    }
  )
}

# One under another. A column that only some have, such as `first_stage_f`, is `missing` elsewhere.
stacked_frames <- function(frames, missing = NA_real_) {
  names <- unique(unlist(lapply(frames, names)))
  do.call(
    rbind,
    lapply(frames, function(frame) replace(frame, setdiff(names, names(frame)), missing)[names])
  )
}

# `answer(fit, propensity)` for one fit. For several, their results are joined under this `class`.
each_model <- function(fits, propensity, answer, class) {
  if (missing(fits)) {
    bad_argument("fit", "a fitted model")
  }
  if (!is_model_list(fits)) {
    return(answer(fits, propensity))
  }
  names <- names(fits) %||% ""
  if (anyNA(names) || !all(nzchar(names)) || anyDuplicated(names)) {
    bad_argument("fit", "a list with its own name for each model, as in `list(crude = , full = )`")
  }
  is_listed <- is_model_list(propensity)
  if (is_listed && !all((names(propensity) %||% "") %in% names)) {
    bad_argument("propensity", "one model, or a list with some of the names that `fit` has")
  }
  parts <- lapply(seq_along(names), function(k) {
    about_model(
      names[[k]],
      answer(fits[[k]], if (is_listed) propensity[[names[[k]]]] else propensity)
    )
  })
  infos <- stats::setNames(lapply(parts, table_info), names)
  if (length(unique(lapply(infos, `[[`, "unit"))) > 1L) {
    abort("argument", "Some of the models leave out rows, and others groups. Choose with `by`.")
  }
  # The joined table keeps the values, so the parts need not.
  infos <- lapply(infos, function(info) info[names(info) != "values"])
  model <- rep(names, vapply(parts, nrow, 1L))
  columns <- c(stacked_frames(lapply(parts, plain)), list(model = model))
  new_table(columns, class, list(unit = infos[[1L]]$unit, parts = infos))
}

# The result of each model that has any lines in `x`.
model_parts <- function(x, label = NULL, class = "leave_out") {
  infos <- verdict_info(x)$parts
  part <- function(name) {
    lines <- plain(x)[x$model %in% name, names(x) != "model"]
    class <- c(paste0("fulcrum_", class), "fulcrum_table", "data.frame")
    renamed(structure(lines, class = class, fulcrum = infos[[name]]), label)
  }
  sapply(intersect(names(infos), x$model), part, simplify = FALSE)
}

# The terms that the user has chosen, or else those that most of the models have.
shared_terms <- function(parts, term) {
  each <- unlist(lapply(parts, function(part) unique(part$term)), use.names = FALSE)
  terms <- unique(each)
  if (!is.null(term)) {
    return(terms[check_terms(term, terms, "term")])
  }
  counts <- tabulate(match(each, terms))
  terms[counts == max(counts)]
}

#' @export
glance.fulcrum_leave_out_models <- function(x, ...) {
  check_method_dots(...)
  parts <- model_parts(x)
  each <- lapply(names(parts), function(name) data.frame(glance(parts[[name]]), model = name))
  each <- stacked_frames(each)
  each[union(setdiff(names(each), "model"), "model")]
}

# The verdict on one term, from its line of `glance()` in each model.
describe_across <- function(verdicts, info, has_direction = TRUE) {
  count <- nrow(verdicts)
  of_all <- function(some) {
    if (sum(some) == count) {
      if (count > 1L) fill("all %s models", count) else "the one model"
    } else {
      fill("%s of the %s models", if (any(some)) sum(some) else "none", count)
    }
  }
  is_significant <- (verdicts$p_value < 1 - info$level) %in% TRUE
  is_overturned <- (verdicts$level_crossings > 0L | (verdicts[["sign_changes"]] %||% 0L) > 0L) %in%
    TRUE
  sides <- unique(stats::na.omit(sign(verdicts[["estimate"]] - null_value(info))))
  c(
    fill(
      "`%s` is significant at %s%% in %s%s.",
      verdicts$term[[1L]],
      signif(100 * (1 - info$level), 6L),
      of_all(is_significant),
      if (length(sides) > 1L) ", and its direction differs between them"
    ),
    fill(
      "%s deletion%s changes %sits significance%s.",
      if (any(is_overturned)) "One" else "No",
      if (!any(is_overturned)) {
        among_answered(c(verdicts$p_value, if (any(verdicts$unanswered > 0L)) NA))
      },
      if (has_direction) "its direction or ",
      if (any(is_overturned)) paste(" in", of_all(is_overturned))
    )
  )
}

print_across <- function(parts, term, digits) {
  parts <- Filter(function(part) term %in% part$term, parts)
  verdicts <- do.call(rbind, lapply(parts, term_verdict, term))
  info <- table_info(parts[[1L]])
  say(paste(describe_across(verdicts, info), collapse = " "))
  units <- unlist(lapply(parts, `[[`, info$unit))
  print_verdict_table(verdicts, list(model = names(parts)), names(parts), units, info$level, digits)
  for (name in names(parts)) {
    say_overturned(parts[[name]], term, name, digits)
  }
  cat("\n")
}

#' @export
print.fulcrum_leave_out_models <- function(
  x,
  n = 10L,
  digits = 3L,
  ...,
  term = NULL,
  label = NULL
) {
  if (!is_whole(x) || length(added_columns(x)) > 0L) {
    layout <- list(columns = c("model", "term", "estimate", "p_value", names(x)))
    print_table(x, if (!missing(n)) n, digits, if (is_intact(x)) layout, ...)
    return(invisible(x))
  }
  parts <- model_parts(x, label)
  terms <- shared_terms(parts, term)
  shown <- utils::head(terms, if (is.null(term)) 3L else length(terms))
  lapply(shown, print_across, parts = parts, digits = digits)
  others <- length(unique(x$term)) - length(shown)
  if (others > 0L) {
    say("... and %s; choose with `term`, or see `glance()`.", counted(others, "more term"))
  }
  infos <- lapply(parts, table_info)
  names <- unique(vapply(infos, estimate_name, "", shown))
  units <- unique(vapply(infos, unit_noun, ""))
  say_verdict_key(
    if (length(names) == 1L) names else "estimate",
    if (length(units) == 1L) units else "unit",
    infos[[1L]]$level,
    anyNA(x$p_value[x$term %in% shown & x$status != "excluded"])
  )
  say_sources(parts)
  invisible(x)
}

# The `lines` of several models. What is true of them all is said once, and the rest `by_name`.
said_once <- function(lines, by_name = function(names, line) fill("%s: %s", listing(names), line)) {
  all <- unique(unlist(lines))
  named <- function(line) {
    has_it <- vapply(lines, function(own) line %in% own, NA)
    if (all(has_it)) line else by_name(names(lines)[has_it], line)
  }
  place <- function(line) max(vapply(lines, match, 1L, x = line), na.rm = TRUE)
  vapply(all[order(vapply(all, place, 1L))], named, "", USE.NAMES = FALSE)
}

# How each of some results was made.
say_sources <- function(parts) {
  lines <- lapply(parts, function(part) {
    c(describe_source(part), describe_instruments(part), table_info(part)$notes)
  })
  write_wrapped(said_once(lines))
}

#' @rdname plot.fulcrum_leave_out
#' @export
plot.fulcrum_leave_out_models <- function(
  x,
  terms = NULL,
  n = NULL,
  numbers = NULL,
  ...,
  term = NULL,
  label = NULL,
  which = c("forest", "paths")
) {
  check_plottable(x)
  parts <- model_parts(x, label)
  if (check_choice(which) == "paths") {
    user <- utils::modifyList(list(main = names(parts)), list(...))
    draw_pages(unname(lapply(parts, paths_panel, term %||% terms, n)), user)
    return(invisible(x))
  }
  n <- if (!is.null(n)) max(2L, check_count(n, "n"))
  numbers <- if (!is.null(numbers)) check_flag(numbers, "numbers")
  chosen <- shared_terms(parts, term %||% terms)
  if (length(chosen) > 1L && is.null(term %||% terms)) {
    inform("terms", "Showing `%s`. Choose others with `term`.", chosen[[1L]])
    chosen <- chosen[[1L]]
  }
  panel <- function(term) {
    having <- Filter(function(part) term %in% part$term, parts)
    function(user) draw_across(having, term, n, numbers, user)
  }
  draw_pages(lapply(chosen, panel), list(...))
  invisible(x)
}

# One forest for a term: each model's own line, and under it those of its most telling deletions.
# With NULL, each model has just one term.
draw_across <- function(parts, term, n, numbers, user) {
  infos <- lapply(parts, table_info)
  info <- infos[[1L]]
  info$ratio <- if (length(unique(lapply(infos, `[[`, "ratio"))) == 1L) info$ratio
  rows_of <- function(fitting) {
    room <- n %||% max(3L, min(10L, (fitting + 1L) %/% length(parts) - 1L))
    one <- function(name) {
      found <- term_lines(parts[[name]], term %||% infos[[name]]$full$term)
      rows <- forest_rows(found$lines, found$full, room)
      rows$label[[1L]] <- name
      rows
    }
    do.call(rbind, lapply(names(parts), one))
  }
  units <- unique(vapply(infos, unit_noun, ""))
  heading <- fill("Model, then without %s", if (length(units) == 1L) units else "unit")
  among <- unlist(lapply(parts, `[[`, info$unit))
  draw_forest_rows(rows_of, heading, among, term %||% info$full$term, info, numbers, user)
}
