# The summary of an influence table, in words.

# "smoke rises from 0.92 to 1.08 (0.41 SE)", or why there is no such number.
describe_move <- function(leader, digits, unit) {
  if (is.na(leader$move) && is.na(leader$without)) {
    term <- if (is.na(leader$term)) "the model" else leader$term
    return(fill(word_status(leader$status, "clause"), term))
  }
  if (isTRUE(abs(leader$move) < 1e-8) || isTRUE(leader$without == leader$estimate)) {
    return(fill("%s does not move", leader$term))
  }
  rises <- if (is.na(leader$move)) leader$without > leader$estimate else leader$move > 0
  size <- fill(
    "%s %s",
    formatC(abs(leader$move), 2L, format = if (isTRUE(abs(leader$move) < 0.01)) "g" else "f"),
    unit
  )
  extent <- if (is.na(leader$without)) {
    fill("by %s", size)
  } else {
    ends <- c(leader$estimate, leader$without)
    # The estimate keeps its digits even if the other end has one more before the point.
    gain <- isTRUE(diff(floor(log10(abs(ends)))) > 0)
    ends <- number_format(ends, digits + gain)(ends)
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
  # Format version 1 did not count those apart.
  own <- x[["own_terms"]] %||% 0L
  facts <- c(
    have(counts[["poor_fit"]], "fits poorly", "fit poorly"),
    if (own == counts[["units"]]) {
      "each has a term of its own"
    } else if (own > 0L) {
      have(own, "has a term of its own", "have a term of their own")
    },
    if (own < counts[["units"]]) {
      have(counts[["high_leverage"]] - own, "has high leverage", "have high leverage")
    }
  )
  say(
    "Of %s%s, %s and %s.",
    counted_units(counts[["units"]], noun),
    if (!is.null(x[["whole"]])) fill(", taken from %s", format(x$whole, big.mark = ",")),
    toString(utils::head(facts, -1L)),
    utils::tail(facts, 1L)
  )
}

print_leaders <- function(x, leaders, noun, digits) {
  names <- shorten(leaders[["label"]] %||% leaders[[1L]], 28L)
  shown <- data.frame(names, leaders[c("influence", "exact", "reason")])
  # Rounding error would put a whole column in scientific notation.
  shown[2:3] <- lapply(shown[2:3], function(sizes) replace(sizes, which(sizes < 1e-10), 0))
  names(shown) <- c(shorten(x[["heading"]] %||% noun, 28L), x$method, "exact", "stands out for")
  is_checked <- x$method != "exact" && is.null(x$unchecked)
  on <- if (!is.null(x[["focus"]])) fill(" on %s", listing(x$focus, 3L, ""))
  cat("\n")
  # Format versions 1 and 2 did not keep which standard errors they were.
  kinds <- x[["error_kinds"]]
  kind <- if (is.null(x[["focus"]])) kinds$influence else kinds$terms
  unit <- if (identical(kind, kinds$terms)) "SE" else paste(kinds$terms, "SE")
  say("The most influence%s, in %s:", on, paste(c(kind, "standard errors (SE)"), collapse = " "))
  print_fitted(shown[c(TRUE, TRUE, is_checked, !is.null(x$guides))], digits)
  cat("\n")
  is_lost <- is.null(x[["focus"]]) & is.na(x$top$influence) & is.finite(leaders$influence)
  for (line in seq_len(nrow(leaders))) {
    move <- describe_move(leaders[line, ], digits, unit)
    is_unusual <- is_lost[[line]] && !all(is_lost)
    say("Without %s, %s%s.", names[[line]], move, if (is_unusual) "; a term is lost")
  }
  cat("\n")
  if (any(is_lost)) {
    say("Where a term is lost, the influence shown is the largest move in the others.")
  }
}

#' @rdname summary.fulcrum_influence
#' @export
print.fulcrum_influence_summary <- function(x, digits = 3L, ...) {
  top <- x$top
  leaders <- as.data.frame(x)
  noun <- unit_noun(x)
  say(x$title)
  if (!is.null(x[["void"]])) {
    say(x$void)
    return(invisible(x))
  }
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
