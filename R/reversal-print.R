# The smallest reversal in words: what was found, what is proved, and what was skipped.

searched_noun <- function(info) info[["unit_name"]] %||% info$noun

# The estimate and its test: of the full fit if `end` is 1, and without the members if it is 2.
end_words <- function(x, info, end, digits) {
  line <- lapply(path_ends(x, info), `[[`, end)
  error <- c(x$full_std_error, x$std_error)[[end]]
  shown <- function(number) format(number, digits = digits)
  # A result of format version 1 has no p-values.
  test <- if (!is.na(line$p_value)) paste(",", p_phrase(line$p_value, info$glance$level))
  if (isTRUE(info[["exponentiate"]])) {
    limits <- paste(shown(line$conf_low), "to", shown(line$conf_high))
    interval <- if (!is.na(line$conf_low)) fill(" (%s%% CI %s)", 100 * info$glance$level, limits)
    fill("%s %s%s%s", estimate_name(info, x$term), shown(line$estimate), interval, test)
  } else if (is.na(error) && (isTRUE(info[["is_statistic"]]) || is.null(test))) {
    fill("%s%s%s", if (isTRUE(info[["is_statistic"]])) "statistic ", shown(line$estimate), test)
  } else {
    kind <- if (isTRUE(info$robust)) "robust SE" else "SE"
    fill("%s (%s %s%s)", shown(line$estimate), kind, shown(error), test)
  }
}

say_found <- function(x, info, goal, digits, label) {
  say(
    "Removing %s of %s changes %s.",
    x$size,
    counted_units(info$available, searched_noun(info)),
    goal
  )
  say("Members: %s", listing(member_names(x, label), 20L, ""))
  if (length(info[["who"]]) > 0L) {
    say("%s", paste(info$who, collapse = " "))
  }
  say("With them: %s", end_words(x, info, 1L, digits))
  say("Without them: %s", end_words(x, info, 2L, digits))
  bound <- x[["lower_bound"]] %||% NA
  if (isTRUE(bound >= x$size)) {
    say(
      "This combination is the smallest%s.",
      if (x$size > 1L) ": it is proved that no fewer will do"
    )
  } else {
    say(
      "A smaller combination may exist%s.",
      if (isTRUE(bound > 1L)) fill(", but it is proved that none has fewer than %s", bound)
    )
  }
}

say_not_found <- function(x, info, goal) {
  say(
    "No combination of up to %s (of %s) was found that changes %s.",
    counted_units(info$limit, searched_noun(info)),
    format(info$available, big.mark = ","),
    goal
  )
  bound <- x[["lower_bound"]] %||% NA
  tried <- info[["exhausted"]] %||% 0
  if (isTRUE(bound > info$available)) {
    say("It is proved that none does.")
  } else if (isTRUE(bound > info$limit)) {
    open <- if (is.null(info[["beyond"]])) " Whether any larger number would do is not known."
    say("It is proved that it would take at least %s.%s", bound, open)
  } else if (tried >= info$limit) {
    say("All were tried, but some that were skipped may overturn it, so that is no proof.")
  } else if (tried > 0) {
    say(
      "Every combination of up to %s was tried or ruled out. Not every larger one was tried, so one
      may still exist.",
      tried
    )
  } else {
    say("Not every combination was tried, so one may still exist.")
  }
  if (!is.null(info[["beyond"]])) {
    say(
      "A combination of %s does change it. To see it, raise `max_share` to %s.",
      info$beyond,
      ceiling(1000 * info$beyond / info$available) / 1000
    )
  }
}

skip_reasons <- c(
  not_identified = "is not identified (a refit would drop it, or give its name to something else)",
  no_finite_estimate = "has no finite estimate",
  out_of_range = "has no estimate in the valid range",
  not_converged = "could not be estimated",
  no_variance = "has no standard error",
  opposite = "is significant on the other side of %s",
  borderline = "is too near the threshold to tell"
)

say_skipped <- function(term, info) {
  noun <- if (searched_noun(info) %in% plain_nouns) searched_noun(info) else "group"
  for (reason in names(info[["skipped"]])) {
    skipped <- info$skipped[[reason]]
    size <- length(skipped$sets[[1L]])
    which <- if (size == 1L) {
      others <- skipped$count - length(skipped$sets)
      paste0(
        if (skipped$count > 1L) fill("any one of %s ", plural_of(noun)) else paste0(noun, " "),
        listing(unlist(skipped$sets), Inf, ""),
        if (others > 0L) fill(" and %s more", others)
      )
    } else {
      fill("%s %s together", plural_of(noun), listing(skipped$sets[[1L]], 10L, ""))
    }
    fate <- sub("%s", format(null_value(info)), skip_reasons[[reason]], fixed = TRUE)
    say("Skipped: without %s, `%s` %s.", which, term, fate)
  }
}

# What a reversal changes.
goal_words <- function(term, info) {
  level <- fill("at the %s%% level", 100 * (1 - info$glance$level))
  null <- format(null_value(info))
  if (info$glance$change == "significance") {
    fill("the significance of `%s` %s", term, level)
  } else if (info$glance$change == "opposite") {
    fill("`%s` to significant on the other side of %s, %s", term, null, level)
  } else if (is.null(info[["test"]]$null)) {
    fill("the %s of `%s`", if (null == "0") "sign" else "direction", term)
  } else {
    fill("the side of %s on which `%s` lies", null, term)
  }
}

#' @export
print.fulcrum_reversal <- function(x, digits = 3L, ..., label = NULL) {
  if (!is_whole(x)) {
    return(NextMethod())
  }
  info <- table_info(x)
  goal <- goal_words(x$term, info)
  if (x$found) {
    say_found(x, info, goal, digits, label)
  } else {
    say_not_found(x, info, goal)
  }
  reason <- info$glance[["reason"]]
  if (anyNA(x[["lower_bound"]])) {
    say("There is no lower bound, since %s.", reason)
  } else if (grepl("too much memory", reason %||% "")) {
    say("The proof stops there, since %s.", reason)
  }
  say_usual(x, info)
  say_skipped(x$term, info)
  if (!(info$glance[["variance"]] %||% "") %in% c("", "model-based variance", "its own variance")) {
    say("Tests use %s.", variance_phrase(info$glance$variance))
  }
  lapply(c(test_sentence(info[["test"]], x[["full_df"]], x[["df"]]), info[["notes"]]), say)
  say("This measures sensitivity. It is no licence to drop data.")
  invisible(x)
}

#' @export
print.fulcrum_reversals <- function(x, digits = 3L, ..., label = NULL) {
  if (!is_whole(x)) {
    return(NextMethod())
  }
  parts <- model_parts(x, class = "reversal")
  for (name in names(parts)) {
    say("In model `%s`:", name)
    print(parts[[name]], digits = digits, label = label)
    cat("\n")
  }
  invisible(x)
}
