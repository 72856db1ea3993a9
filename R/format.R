# How p-values and estimates are written in reports and plots.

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
    places <- pmax(decimals, (decimals < 2) - floor(log10(abs(values))))
    plain <- is.finite(places) & places <= max(6, digits + 2) & abs(values) < 1e9
    text <- sprintf("%.*g", as.integer(digits), values)
    replace(text, plain, sprintf("%.*f", as.integer(places[plain]), values[plain]))
  }
}
