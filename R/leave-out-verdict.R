# The verdict of `leave_out()`: how far each estimate moves, and which deletions overturn it.

null_value <- function(info) info[["test"]]$null %||% as.double(isTRUE(info[["exponentiate"]]))

# One term's lines, with whether each `flips` its sign, `crosses` the level, or `reverses` it: is
# significant with the other sign.
term_lines <- function(x, term) {
  info <- table_info(x)
  full <- info$full[info$full$term == term, ]
  lines <- plain(x)[x$term %in% term & x$status != "excluded", ]
  lines$unit <- lines[[info$unit]]
  side <- function(estimate) sign(estimate - null_value(info))
  is_significant <- function(p_value) p_value < 1 - info$level
  lines$flips <- (side(lines$estimate) * side(full$estimate) < 0) %in%
    TRUE &
    !isTRUE(info[["is_statistic"]])
  lines$crosses <- (is_significant(lines$p_value) != is_significant(full$p_value)) %in% TRUE
  lines$reverses <- lines$flips & is_significant(lines$p_value) %in% TRUE
  list(full = full, lines = lines, count = sum(x$term %in% term))
}

# Those that overturn the result, then those with no estimate, then those that move it most.
telling_first <- function(lines) {
  lines[order(-(lines$flips | lines$crosses), !is.na(lines$change), -abs(lines$change)), ]
}

# A function of the data may give estimates and no tests.
is_unanswered <- function(lines) is.na(lines$p_value) & lines$status != "ok"

# The columns of the full fit's line that come last in `glance()`.
later_columns <- c("df", "first_stage_f")

term_verdict <- function(x, term) {
  found <- term_lines(x, term)
  lines <- found$lines
  ends <- c(which.min(lines$estimate)[1L], which.max(lines$estimate)[1L])
  count <- function(values, known) if (is.na(known)) NA_integer_ else sum(values)
  data.frame(
    found$full[!names(found$full) %in% later_columns],
    lowest = lines$estimate[ends[[1L]]],
    lowest_unit = lines$unit[ends[[1L]]],
    highest = lines$estimate[ends[[2L]]],
    highest_unit = lines$unit[ends[[2L]]],
    sign_changes = count(lines$flips, found$full$estimate),
    level_crossings = count(lines$crosses, found$full$p_value),
    unanswered = sum(is_unanswered(lines)),
    n = nrow(lines),
    row.names = NULL
  )
}

#' @export
glance.fulcrum_leave_out <- function(x, ...) {
  check_method_dots(...)
  info <- verdict_info(x)
  verdicts <- lapply(info$full$term, term_verdict, x = x)
  # Format version 2 kept no degrees of freedom.
  later <- info$full[names(info$full) %in% later_columns]
  data.frame(do.call(rbind, verdicts), route = info$route, later)
}

# Only the exponential of a slope is the model's ratio.
estimate_name <- function(info, terms) {
  averages <- unique(info[["averages"]][terms])
  if (isTRUE(info[["is_statistic"]])) {
    if (isTRUE(info[["is_p_value"]])) "p-value" else "statistic"
  } else if (length(averages) == 1L && !is.na(averages)) {
    averages
  } else if (!info$exponentiate) {
    "estimate"
  } else if (
    is.null(info$ratio) ||
      any(
        terms %in%
          c(info$derived, info[["intercepts"]], names(info[["averages"]])) |
          is_intercept_name(terms)
      )
  ) {
    "exp(estimate)"
  } else {
    info$ratio
  }
}

# The name of an estimate as the title of an axis or a column. Symbols keep their case.
estimate_title <- function(name) if (grepl("^(exp[(]|p-)", name)) name else capitalized(name)

# "centre 3", "centre 3 or 8", each perhaps with a remark.
units_phrase <- function(info, units, remarks = NULL, most = 5L) {
  most <- most + (length(units) == most + 1L)
  shown <- shorten(utils::head(units, most), 30L)
  if (!is.null(remarks)) {
    shown <- sprintf("%s (%s)", shown, utils::head(remarks, most))
  }
  if (length(units) > most) {
    shown <- c(shown, fill("any of %s", counted(length(units) - most, "other")))
  }
  last <- length(shown)
  joined <- if (last > 1L) {
    paste(paste(shown[-last], collapse = ", "), "or", shown[[last]])
  } else {
    shown
  }
  is_person <- identical(info$unit_name, "individual") && isTRUE(info[["counts_people"]])
  noun <- if (is_person) "one person of row" else info$unit_name
  if (isTRUE(info[["selection"]][["overlaps"]])) joined else paste(noun, joined)
}

turn_words <- function(info) {
  null <- info[["test"]]$null
  if (is.null(null)) "changes direction" else paste("crosses", format(null))
}

among_answered <- function(values) if (anyNA(values)) " that has an answer" else ""

describe_direction <- function(info, lines, number) {
  lines <- lines[order(-abs(lines$change)), ]
  flips <- lines[lines$flips & !lines$reverses, ]
  reversed <- lines[lines$reverses, ]
  remarks <- paste0(number(reversed$estimate), ", ", p_phrase(reversed$p_value, info$level))
  null <- info[["test"]]$null
  words <- if (is.null(null)) {
    c(opposite = "in the opposite direction", none = "changes its direction")
  } else {
    c(
      opposite = fill("on the other side of %s", format(null)),
      none = fill("takes the estimate across %s", format(null))
    )
  }
  c(
    if (nrow(reversed) > 0L) {
      fill(
        "It is significant %s without %s.",
        words[["opposite"]],
        units_phrase(info, reversed$unit, remarks)
      )
    },
    if (nrow(flips) > 0L) {
      fill(
        "It %s without %s.",
        turn_words(info),
        units_phrase(info, flips$unit, number(flips$estimate))
      )
    },
    if (!any(lines$flips) && !isTRUE(info[["is_statistic"]])) {
      fill("No deletion%s %s.", among_answered(lines$estimate), words[["none"]])
    }
  )
}

describe_significance <- function(info, full, lines) {
  percent <- signif(100 * (1 - info$level), 6L)
  significant <- isTRUE(full$p_value < 1 - info$level)
  # One that is significant on the other side has a sentence of its own.
  crossed <- lines[lines$crosses & !lines$reverses, ]
  crossed <- crossed[order(crossed$p_value, decreasing = significant), ]
  if (nrow(crossed) > 0L) {
    return(fill(
      "It %s significance at %s%% without %s.",
      if (significant) "loses" else "gains",
      percent,
      units_phrase(info, crossed$unit, p_phrase(crossed$p_value, info$level))
    ))
  }
  if (is.na(full$p_value) || all(is.na(lines$p_value)) || any(lines$reverses)) {
    return(NULL)
  }
  fill(
    if (significant) {
      "It stays significant at %s%% in every deletion%s (largest %s)."
    } else {
      "It stays non-significant at %s%% in every deletion%s (smallest %s)."
    },
    percent,
    among_answered(lines$p_value),
    p_phrase((if (significant) max else min)(lines$p_value, na.rm = TRUE), info$level)
  )
}

# A margin is judged by the confidence limit that faces it.
describe_limit <- function(info, full, lines, number) {
  null <- info[["test"]]$null
  is_upper <- isTRUE(full$estimate < null)
  limits <- if (is_upper) lines$conf_high else lines$conf_low
  worst <- if (is_upper) which.max(limits) else which.min(limits)
  if (!is.null(null) && length(worst) > 0L) {
    fill(
      "The %s confidence limit is at its %s, %s, without %s.",
      if (is_upper) "upper" else "lower",
      if (is_upper) "highest" else "lowest",
      number(limits[[worst]]),
      units_phrase(info, lines$unit[[worst]])
    )
  }
}

# Direction and significance can both survive a deletion that changes the size beyond recognition.
describe_outside <- function(info, full, lines) {
  outside <- lines[which(lines$estimate < full$conf_low | lines$estimate > full$conf_high), ]
  if (nrow(outside) > 0L && isTRUE(full$std_error > 0)) {
    units <- units_phrase(info, outside$unit[order(-abs(outside$change))], most = 3L)
    fill("It leaves the full fit's confidence interval without %s.", units)
  }
}

describe_unconverged <- function(info, lines) {
  units <- lines$unit[lines$status == "not_converged" & !is.na(lines$p_value)]
  if (length(units) > 0L) {
    fill(
      "The refit did not converge without %s, so doubt those numbers.",
      units_phrase(info, units)
    )
  }
}

describe_unanswered <- function(info, lines) {
  lines <- lines[is_unanswered(lines), ]
  status <- replace(as.character(lines$status), which(lines$std_error > 0), "no_df")
  sentence <- function(reason) {
    units <- units_phrase(info, lines$unit[status == reason])
    fill("%s without %s.", word_status(reason, "verdict"), units)
  }
  vapply(intersect(rownames(status_words), status), sentence, "")
}

# Staiger and Stock's rule of thumb.
weak_f <- 10

# Rounding must not take a weak F up to that.
first_stage_words <- function(f) as.character(pmin(signif(f, 3L), ifelse(f < weak_f, 9.99, Inf)))

# What the deletions do to the first stage, if there is one.
describe_instruments <- function(x) {
  info <- table_info(x)
  full <- stats::na.omit(info$full[["first_stage_f"]])[1L]
  lines <- plain(x)[!duplicated(x[[info$unit]]) & !is.na(x[["first_stage_f"]] %||% NA), ]
  if (nrow(lines) == 0L || !isTRUE(full >= 0)) {
    is_missing <- !is.null(info$full[["first_stage_f"]]) && is.na(full)
    return(if (is_missing) "This variance gives no first-stage F, so the instruments may be weak.")
  }
  lines <- lines[order(lines$first_stage_f), ]
  units <- lines[[info$unit]]
  is_weak <- lines$first_stage_f < weak_f
  if (full >= weak_f && any(is_weak)) {
    values <- paste("F =", first_stage_words(lines$first_stage_f[is_weak]))
    return(fill(
      "The instruments are weak without %s, so doubt those tests. With all the data, the first-stage
      F is %s.",
      units_phrase(info, units[is_weak], values, 3L),
      first_stage_words(full)
    ))
  }
  fill(
    "%s first-stage F is %s, and at its lowest %s without %s.",
    if (full < weak_f) "The instruments are weak even with all the data: the" else "The",
    first_stage_words(full),
    first_stage_words(lines$first_stage_f[[1L]]),
    units_phrase(info, units[[1L]])
  )
}

# "(95% CI 1.2 to 3.4), p = 0.01", and the fit's own p-value if that is another.
describe_full_test <- function(info, full, number) {
  limits <- number(c(full$conf_low, full$conf_high))
  interval <- if (!is.na(full$conf_low)) {
    fill(" (%s%% CI %s to %s)", 100 * info$level, limits[[1L]], limits[[2L]])
  }
  if (is.na(full$p_value)) {
    lacking <- if (is.na(full$std_error)) "standard error" else "degrees of freedom"
    return(fill("%s with no %s", interval, if (is.null(interval)) lacking else "test"))
  }
  reported <- unname(info[["test"]]$reported[full$term])
  fill(
    "%s, %s%s%s",
    interval,
    p_phrase(full$p_value, info$level),
    if (!is.null(info[["test"]]$null)) fill(" against %s", format(info$test$null)),
    if (isTRUE(reported >= 0)) {
      fill(", although the fit itself has %s by another test", p_phrase(reported, info$level))
    }
  )
}

# The sentences of one term's verdict.
describe_term <- function(x, term, digits) {
  info <- table_info(x)
  found <- term_lines(x, term)
  full <- found$full
  if (is.na(full$estimate)) {
    return(fill("`%s` has no estimate in the full fit (%s).", term, full$status))
  }
  verdict <- term_verdict(x, term)
  number <- number_format(c(verdict$lowest, verdict$highest), digits)
  test <- describe_full_test(info, full, number)
  at <- function(value, unit) fill("%s without %s", number(value), units_phrase(info, unit))
  range <- if (isTRUE(verdict$lowest < verdict$highest)) {
    fill(
      "It ranges from %s to %s.",
      at(verdict$lowest, verdict$lowest_unit),
      at(verdict$highest, verdict$highest_unit)
    )
  } else if (!is.na(verdict$lowest)) {
    fill("It is %s.", at(verdict$lowest, found$lines$unit[!is.na(found$lines$estimate)]))
  }
  c(
    fill("`%s`: %s %s%s.", term, estimate_name(info, term), number(full$estimate), test),
    range,
    if (!is.null(range)) {
      c(
        describe_outside(info, full, found$lines),
        describe_direction(info, found$lines, number),
        describe_significance(info, full, found$lines),
        describe_limit(info, full, found$lines, number)
      )
    },
    describe_unconverged(info, found$lines),
    describe_unanswered(info, found$lines)
  )
}

# How much each term has to worry about, for showing the worst first.
term_order <- function(x) {
  verdicts <- glance(x)
  spread <- vapply(split(abs(x$change), factor(x$term, verdicts$term)), max, 1, 0, na.rm = TRUE)
  # A significant estimate that changes direction is overturned, whatever its new p-value.
  flipped <- verdicts$sign_changes > 0L
  was_significant <- verdicts$p_value < 1 - table_info(x)$level
  overturned <- flipped + 2L * (verdicts$level_crossings > 0L | (flipped & was_significant))
  order(-overturned, -spread / verdicts$std_error)
}
