# How p-values, estimates and names are written in reports and plots.

# Two significant digits, or as many more as it takes to show which side of the threshold a p-value
# is on.
format_p <- function(p_value, level = 0.95) {
  if (length(p_value) == 0L) {
    return(character())
  }
  threshold <- signif(1 - level, 7L)
  digits <- rep(2L, length(p_value))
  for (more in 3:8) {
    digits[which(sign(signif(p_value, digits) - threshold) != sign(p_value - threshold))] <- more
  }
  places <- as.integer(pmin(digits - 1 - floor(log10(signif(p_value, digits))), 20))
  text <- sprintf("%.*f", replace(places, is.na(places), 0L), p_value)
  small <- which(p_value < 1e-4)
  text[small] <- if (threshold > 1e-4) "<0.0001" else sprintf("%.*g", digits[small], p_value[small])
  replace(text, which(p_value > 0.995), ">0.99")
}

p_phrase <- function(p_value, level = 0.95) {
  sub("= ([<>])", "\\1 ", paste("p =", format_p(p_value, level)))
}

with_commas <- function(count) format(count, big.mark = ",", scientific = FALSE, trim = TRUE)

# A function that writes numbers with the decimals that give the larger of the `ends` its `digits`
# figures, or more if it takes that to tell them apart. No number is rounded down to nothing.
number_format <- function(ends, digits) {
  size <- max(abs(ends[is.finite(ends)]), 0)
  gap <- abs(diff(ends)) / size
  digits <- max(digits, if (isTRUE(gap > 1e-10)) min(8, ceiling(-log10(gap)) + 1))
  decimals <- if (size > 0) max(0, digits - 1 - floor(log10(size))) else digits
  function(values) {
    # Beside the ends, so small a number is rounding error.
    values[which(abs(values) < 1e-13 * size)] <- 0
    places <- pmax(decimals, (decimals < 2) - floor(log10(abs(values))))
    plain <- is.finite(places) & places <= max(6, digits + 2) & abs(values) < 1e9
    text <- sprintf("%.*g", as.integer(digits), values)
    replace(text, plain, sprintf("%.*f", as.integer(places[plain]), values[plain]))
  }
}

cut_middle <- function(text, most) {
  half <- (most - 2L) %/% 2L
  cut <- paste0(substr(text, 1L, half), "..", substring(text, nchar(text) - (most - 3L - half)))
  ifelse(nchar(text) > most, cut, text)
}

# How many characters from its start it takes to tell each of `text` from all the others.
telling_lengths <- function(text) {
  lengths <- nchar(text)
  for (length in rev(seq_len(max(lengths)))) {
    starts <- substr(text, 1L, length)
    lengths[!starts %in% starts[duplicated(starts)]] <- length
  }
  pmin(lengths, nchar(text))
}

# Keeps the start of each of `text`, and the place at which it differs from the others.
cut_around_difference <- function(text, most) {
  head <- (most - 4L) %/% 3L
  end <- pmin(pmax(telling_lengths(text) + 1L, most - 2L), nchar(text))
  start <- end - (most - 5L - head)
  cut <- paste0(
    substr(text, 1L, head),
    "..",
    substr(text, start, end),
    ifelse(end < nchar(text), "..", "")
  )
  ifelse(nchar(text) > most, cut, text)
}

# `text` in at `most` this many characters, or as many more as it takes for each to differ from all
# the rest of `among`. Two dots stand for what was cut.
shorten <- function(text, most, among = text) {
  if (!any(nchar(text) > most, na.rm = TRUE)) {
    return(text)
  }
  among <- setdiff(c(text, among), NA)
  short <- cut_middle(among, most)
  unclear <- FALSE
  while (anyDuplicated(short)) {
    unclear <- unclear | short %in% short[duplicated(short)]
    short[unclear] <- cut_around_difference(among[unclear], most)
    most <- most + 3L
  }
  short[match(text, among)]
}

# Backticks belong in code and in messages, but not in a figure or a paper.
unticked <- function(text) gsub("`", "", text, fixed = TRUE)

capitalized <- function(text) paste0(toupper(substr(text, 1L, 1L)), substring(text, 2L))
