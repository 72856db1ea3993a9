# How p-values, estimates and names are written in reports and plots.

format_p <- function(p_value) {
  replace(trimws(formatC(p_value, 2L, format = "fg", flag = "#")), which(p_value < 1e-4), "<0.0001")
}

# A p-value gets as many digits as it takes to show which side of the level it is on.
format_p_beside <- function(p_value, level) {
  text <- format_p(p_value)
  close <- which(abs(signif(p_value, 2L) - (1 - level)) < 1e-12)
  digits <- pmin(8, 1 - floor(log10(abs(p_value[close] - (1 - level)) + 1e-12)))
  replace(text, close, sprintf("%.*f", as.integer(digits), p_value[close]))
}

p_phrase <- function(p_value, level) sub("= <", "< ", paste("p =", format_p_beside(p_value, level)))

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

capitalized <- function(text) paste0(toupper(substr(text, 1L, 1L)), substring(text, 2L))
