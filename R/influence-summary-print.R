# The summary of an influence table, in words.

# "smoke rises from 0.92 to 1.08 (0.41 SE)", or why there is no such number.
describe_move <- function(leader, digits) {
  if (is.na(leader$move) && is.na(leader$without)) {
    fates <- c(
      not_identified = "%s cannot be estimated",
      no_finite_estimate = "%s has no finite estimate",
      out_of_range = "%s has no valid value",
      not_converged = "the refit for %s fails"
    )
    fate <- unname(fates[as.character(leader$status)])
    return(fill(
      if (is.na(fate)) "%s has no value" else fate,
      if (is.na(leader$term)) "the fit" else leader$term
    ))
  }
  if (isTRUE(abs(leader$move) < 1e-8) || isTRUE(leader$without == leader$estimate)) {
    return(fill("%s does not move", leader$term))
  }
  rises <- if (is.na(leader$move)) leader$without > leader$estimate else leader$move > 0
  size <- fill(
    "%s SE",
    formatC(abs(leader$move), 2L, format = if (isTRUE(abs(leader$move) < 0.01)) "g" else "f")
  )
  extent <- if (is.na(leader$without)) {
    fill("by %s", size)
  } else {
    ends <- c(leader$estimate, leader$without)
    ends <- number_format(ends, digits)(ends)
    fill("from %s to %s%s", ends[[1L]], ends[[2L]], if (!is.na(leader$move)) fill(" (%s)", size))
  }
  paste(leader$term, if (rises) "rises" else "falls", extent)
}

say_counts <- function(x, noun) {
  counts <- x$counts
  have <- function(count, one, several) {
    paste(
      if (count == 0L) "none" else format(count, big.mark = ","),
      if (count > 1L) several else one
    )
  }
  poor <- have(counts[["poor_fit"]], "fits poorly", "fit poorly")
  units <- counted_units(counts[["units"]], noun)
  if (isTRUE(x[["saturated"]])) {
    say("Without any of the %s a term is lost, so all have leverage 1.", units)
  } else {
    high <- have(counts[["high_leverage"]], "has high leverage", "have high leverage")
    say("Of %s, %s and %s.", units, poor, high)
  }
}

print_leaders <- function(x, leaders, noun, digits) {
  names <- shorten(leaders[["label"]] %||% leaders[[1L]], 28L)
  shown <- data.frame(
    names,
    leaders[c("influence", "exact")],
    sub("^both$", "poor fit and leverage", leaders$reason)
  )
  names(shown) <- c(shorten(x[["heading"]] %||% noun, 28L), x$method, "exact", "stands out for")
  is_checked <- x$method != "exact" && is.null(x$unchecked)
  on <- if (!is.null(x[["focus"]])) fill(" on %s", listing(x$focus, 3L, ""))
  cat("\n")
  say("The most influence%s, in standard errors (SE):", on)
  print_fitted(shown[c(TRUE, TRUE, is_checked, !is.null(x$guides))], digits)
  cat("\n")
  is_lost <- x$top$exact_status %in%
    c("not_identified", "no_finite_estimate") &
    leaders$status == "ok" &
    is.null(x[["focus"]]) &
    !isTRUE(x[["saturated"]])
  for (line in seq_len(nrow(leaders))) {
    move <- describe_move(leaders[line, ], digits)
    say("Without %s, %s%s.", names[[line]], move, if (is_lost[[line]]) "; a term is lost")
  }
  cat("\n")
}

#' @rdname summary.fulcrum_influence
#' @export
print.fulcrum_influence_summary <- function(x, digits = 3L, ...) {
  top <- x$top
  leaders <- as.data.frame(x)
  noun <- unit_noun(x)
  say(x$title)
  if (!is.null(x$guides)) {
    say_counts(x, noun)
  }
  if (nrow(top) > 0L) {
    print_leaders(x, leaders, noun, digits)
  }
  # Format version 1 kept no list of them.
  understated <- x[["understated"]] %||% top[[1L]][which(top$exact > 1.25 * top$influence)]
  if (length(understated) > 0L) {
    say("One step understates %s. Use `method = \"exact\"`.", listing(understated, quote = ""))
  }
  if (!is.null(x$unchecked)) {
    say("Not checked by exact deletion. %s", x$unchecked)
  }
  lapply(c(x$statuses, x[["notes"]]), say)
  say(
    "An influence under %s is small, and over %s large; but a borderline result can turn on less,
    which `leave_out()` shows.%s",
    influence_guides[[1L]],
    influence_guides[[2L]],
    if (!is.null(x$guides)) fill(" Guide lines: poor fit is %s.", x$guides)
  )
  invisible(x)
}
