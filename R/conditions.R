# Every condition carries `fulcrum_error` or `fulcrum_warning`, and a subclass for its cause.

condition_of <- function(type, kind, ...) {
  family <- paste0("fulcrum_", type)
  structure(
    class = c(paste0(family, "_", kind), family, type, "condition"),
    list(message = paste0(...), call = NULL)
  )
}

abort <- function(kind, ...) stop(condition_of("error", kind, ...))

warn <- function(kind, ...) warning(condition_of("warning", kind, ...))

without_warnings <- function(code) suppressWarnings(code, classes = "fulcrum_warning")

# Lets our own errors through, and gives any other a class and a lead-in.
with_context <- function(code, kind, lead, advice = NULL) {
  withCallingHandlers(code, error = function(error) {
    if (!inherits(error, "fulcrum_error")) {
      abort(kind, lead, ": ", sub("[.]$", "", conditionMessage(error)), ".", advice)
    }
  })
}

# A few of the values, quoted and joined, for a message.
listing <- function(values, most = 6L, quote = "`") {
  shown <- paste0(quote, utils::head(values, most), quote, collapse = ", ")
  if (length(values) > most) paste0(shown, " and ", length(values) - most, " more") else shown
}

counted <- function(count, noun, plural = paste0(noun, "s")) {
  paste(format(count, big.mark = ",", scientific = FALSE), if (count == 1) noun else plural)
}

`%||%` <- function(value, fallback) if (is.null(value)) fallback else value
