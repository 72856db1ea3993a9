# Designs with a row so far out that the core cannot see the rest beside it.
#
# The core measures what remains against all the data. A missing-value code in a squared variable
# can leave under 1e-20 of the information, which it would take for none.

# A row is far out if it is this many times a column's usual size.
far_out <- 1e4

# The rows that are far out in some column, and the largest `ratio` to the usual size.
outlying_rows <- function(design, n) {
  numeric <- lapply(design, function(block) if (is.list(block)) block$times else block)
  columns <- Filter(function(block) length(block) >= n, numeric)
  found <- list(rows = integer(), ratio = 0)
  for (column in seq_len(design_width(columns))) {
    # Most columns can be cleared by a sample, without a copy.
    sample <- abs(design_column(columns, column, round(seq(1, n, length.out = min(n, 200L)))))
    values <- if (length(columns) == design_width(columns)) columns[[column]]
    values <- values %||% design_column(columns, column, seq_len(n))
    largest <- max(abs(unclass(c(min(values), max(values)))))
    if (!isTRUE(largest <= 0.1 * far_out * stats::median(sample[sample > 0]))) {
      sizes <- abs(as.vector(unclass(values)))
      ratios <- sizes / stats::median(sizes[sizes > 0])
      found <- list(
        rows = union(found$rows, which(ratios > far_out)),
        ratio = max(found$ratio, ratios, na.rm = TRUE)
      )
    }
  }
  found
}

# The rows without which the core would lose a coefficient that a real refit keeps.
unresolved_rows <- function(model) {
  design <- if (any(model$predictor[["type"]] %in% c("linear", "stacked"))) model$predictor$columns
  n <- length(model$rows)
  far <- outlying_rows(design, n)
  if (length(far$rows) == 0L) {
    return(integer())
  }
  request <- step_request(list(members = sort(far$rows), sizes = length(far$rows)))
  result <- call_unchecked(rust_influence, model, request, progress = FALSE)
  keeps_rank <- function() {
    check_design_memory(n, design_width(design))
    x <- design_matrix(design, seq_len(n))
    qr(x[-far$rows, , drop = FALSE])$rank >= qr(equilibrated(x))$rank
  }
  is_lost <- has_status(result, "not_identified")
  if (is_lost && (far$ratio > far_out^2 || keeps_rank())) sort(far$rows) else integer()
}

# Whether the core would lose a coefficient without some unit that holds one of these `rows`.
loses_beside <- function(model, selection, rows) {
  members <- Filter(function(members) any(members %in% rows), unit_members(selection))
  request <- step_request(list(members = unlist(members), sizes = lengths(members)))
  length(members) > 0L &&
    has_status(call_unchecked(rust_influence, model, request, progress = FALSE), "not_identified")
}

# Without a `selection`, any combination of rows may be deleted.
check_resolved <- function(model, selection = NULL) {
  rows <- unresolved_rows(model)
  if (length(rows) > 0L && (is.null(selection) || loses_beside(model, selection, rows))) {
    refuse_subclass(
      model$class,
      fill("beside row %s, the others are too close to tell apart", listing(model$rows[rows]))
    )
  }
}

# One step has no other route, so its answer for such a row is withdrawn.
without_unresolved <- function(result, model, selection) {
  lost <- which(result$status == match("not_identified", result$status_names))
  rows <- if (length(lost) > 0L) unresolved_rows(model)
  members <- if (length(rows) > 0L) unit_members(selection)[lost]
  units <- lost[vapply(members, function(members) any(members %in% rows), NA)]
  if (length(units) > 0L) {
    warn(
      "unresolved",
      "Row %s is so far out that one step cannot say what its deletion does. Use
      `method = \"exact\"`, and check for a code that stands for a missing value.",
      listing(model$rows[rows])
    )
    result$changes <- lapply(result$changes, replace, units, NA)
  }
  result
}

# A design with rows and columns of like size. Scaling them does not change what is estimable.
equilibrated <- function(x) {
  usual <- apply(abs(x), 2L, function(sizes) stats::median(sizes[sizes > 0]))
  x <- x / rep(usual, each = nrow(x))
  x / pmax(1, do.call(pmax, unname(as.data.frame(abs(x)))))
}
