# Every condition carries `fulcrum_error` or `fulcrum_warning`, and a subclass for its cause.

# A template for `sprintf()`, which may run over several lines, with its values filled in.
fill <- function(template, ...) {
  values <- lapply(list(...), function(value) as.character(value %||% ""))
  template <- gsub("\n +", " ", template)
  if (length(values) == 0L) {
    return(template)
  }
  slots <- regmatches(template, gregexpr("%%|`%s`|%s", template))[[1L]]
  in_quotes <- which(slots[slots != "%%"] == "`%s`")
  values[in_quotes] <- lapply(values[in_quotes], quoted)
  do.call(sprintf, c(gsub("`%s`", "%s", template, fixed = TRUE), values))
}

# R has put backticks in a name with spaces already, and they are part of it.
quoted <- function(names, quote = "`") {
  is_marked <- quote == "`" & grepl("`", names, fixed = TRUE)
  ifelse(is_marked, names, paste0(quote, names, quote))
}

condition_of <- function(type, kind, ...) {
  family <- paste0("fulcrum_", type)
  structure(
    class = c(paste0(family, "_", kind), family, type, "condition"),
    list(message = fill(...), call = NULL)
  )
}

abort <- function(kind, ...) stop(condition_of("error", kind, ...))

warn <- function(kind, ...) warning(condition_of("warning", kind, ...))

inform <- function(kind, ...) message(condition_of("message", kind, "%s\n", fill(...)))

without_warnings <- function(code) suppressWarnings(code, classes = "fulcrum_warning")

# R gives the errors at its limits of time and memory no class, so they are known by their text.
limit_messages <- c(
  "reached elapsed time limit",
  "reached CPU time limit",
  "reached session elapsed time limit",
  "reached session CPU time limit",
  "cannot allocate vector of size %0.1f Gb",
  "cannot allocate vector of size %0.1f %s",
  "vector memory exhausted (limit reached?)",
  "vector memory limit of %0.1f %s reached, see mem.maxVSize()"
)

is_limit_error <- function(error) {
  starts <- sub("%.*", "", c(limit_messages, gettext(limit_messages, domain = "R")))
  any(startsWith(conditionMessage(error), starts[nzchar(starts)]))
}

# The value of `code`, or `otherwise(error)`. Reaching one of R's limits says nothing of `code`, so
# that error is never absorbed.
attempt <- function(code, otherwise = function(error) NULL) {
  tryCatch(code, error = function(error) {
    if (is_limit_error(error)) stop(error) else otherwise(error)
  })
}

reason_of <- function(error) sub("[.]$", "", conditionMessage(error))

squeezed <- function(text) trimws(gsub("\\s+", " ", text))

# Gives R's errors in `code` a class and a lead-in. Ours, and those at R's limits, pass unchanged.
with_context <- function(code, kind, lead) {
  withCallingHandlers(code, error = function(error) {
    if (!inherits(error, "fulcrum_error") && !is_limit_error(error)) {
      abort(kind, "%s: %s.", lead, reason_of(error))
    }
  })
}

# Evaluates `code` and leaves R's random number stream as it was.
keeping_seed <- function(code) {
  home <- globalenv()
  state <- home$.Random.seed
  on.exit(
    if (!is.null(state)) {
      home$.Random.seed <- state
    } else if (!is.null(home$.Random.seed)) {
      rm(".Random.seed", envir = home)
    }
  )
  code
}

# The same from this `seed`, which is a value of `.Random.seed` or NULL.
with_seed <- function(seed, code) {
  keeping_seed({
    if (!is.null(seed)) {
      assign(".Random.seed", seed, globalenv())
    }
    code
  })
}

# The value of `code`, with its `warnings`. It prints nothing, and leaves the random
# number stream alone.
quietly <- function(code) {
  warned <- NULL
  keep <- function(warning) {
    warned <<- union(warned, conditionMessage(warning))
    tryInvokeRestart("muffleWarning")
  }
  utils::capture.output(
    value <- keeping_seed(withCallingHandlers(suppressMessages(code), warning = keep))
  )
  list(value = value, warnings = warned)
}

# A function that calls `compute` until that has once given a value, and keeps the value.
once <- function(compute) {
  kept <- NULL
  function() {
    kept <<- kept %||% list(compute())
    kept[[1L]]
  }
}

# A few of the values, quoted and joined, for a message.
listing <- function(values, most = 6L, quote = "`") {
  shown <- toString(quoted(as.character(utils::head(values, most)), quote))
  if (length(values) > most) paste0(shown, " and ", length(values) - most, " more") else shown
}

counted <- function(count, noun, plural = paste0(noun, "s")) {
  paste(with_commas(count), if (count == 1) noun else plural)
}

`%||%` <- function(value, fallback) if (is.null(value)) fallback else value
