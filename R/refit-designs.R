# The linear parts of a refitted model's formulas, and which coefficients go with their columns.

# The model matrix of those terms of a part that are plain columns, on the fitted rows, and
# the `labels` of its columns' terms.
part_design <- function(part, recipe, positions, contrasts) {
  terms <- stats::terms(stats::as.formula(call("~", part), recipe$formula_home))
  leaves <- stats::setNames(as.list(attr(terms, "variables"))[-1L], variable_names(terms))
  special <- vapply(leaves, head_name, "") %in%
    c("|", "||", "strata", "cluster", "frailty") |
    vapply(leaves, is_structured, NA)
  values <- Filter(Negate(is.null), lapply(leaves[!special], leaf_value, recipe))
  unusable <- attr(terms, "factors")[!names(leaves) %in% names(values), , drop = FALSE]
  labels <- attr(terms, "term.labels")[colSums(unusable) == 0L]
  terms <- stats::terms(stats::reformulate(
    c("1", labels),
    intercept = attr(terms, "intercept") == 1L
  ))
  frame <- structure(values, class = "data.frame", row.names = .set_row_names(recipe$size))
  kept <- take_rows(frame, positions)
  kept <- structure(without_unused(kept), terms = terms)
  x <- stats::model.matrix(terms, kept, contrasts[names(contrasts) %in% variable_names(terms)])
  list(x = x, labels = c(NA, attr(terms, "term.labels"))[attr(x, "assign") + 1L])
}

without_aliased <- function(design) {
  factors <- qr(design$x)
  columns <- sort(factors$pivot[seq_len(factors$rank)])
  list(x = design$x[, columns, drop = FALSE], labels = design$labels[columns])
}

without_unused <- function(frame) {
  unused <- vapply(frame, function(column) is.factor(column) && any(table(column) == 0L), NA)
  frame[unused] <- lapply(frame[unused], droplevels)
  frame
}

# For each column, the coefficients that go with it: those of its name, or of that with a prefix
# such as "count_". NULL if the columns are not among the coefficients.
matching_coefficients <- function(columns, names) {
  slopes <- setdiff(columns, "(Intercept)")
  last <- columns[[length(columns)]]
  prefixes <- substr(
    names[endsWith(names, last)],
    1L,
    nchar(names[endsWith(names, last)]) - nchar(last)
  )
  prefixes <- Filter(function(prefix) all(sprintf("%s%s", prefix, slopes) %in% names), prefixes)
  if (length(prefixes) > 0L) {
    lapply(columns, function(column) which(names %in% paste0(prefixes, column)))
  }
}

# The main part's columns have other names than the coefficients. A column may then go with any
# coefficient that names its variables, or with any at all if none does.
with_likely_coefficients <- function(design, names) {
  variables <- lapply(design$labels, function(label) if (!is.na(label)) all.vars(str2lang(label)))
  naming <- function(variables) {
    Reduce(`+`, lapply(variables, grepl, names, fixed = TRUE), numeric(length(names)))
  }
  likely <- Map(colnames(design$x), variables, f = function(column, own) {
    if (column %in% names) {
      match(column, names)
    } else if (is.null(own)) {
      which(naming(unlist(variables)) == 0 | grepl("Intercept|>=|[|]", names))
    } else {
      which(naming(own) == length(own))
    }
  })
  unknown <- lengths(likely) == 0L & !is.na(design$labels)
  design$labels[!colnames(design$x) %in% names] <- NA
  design$coefficients <- unname(replace(likely, unknown, list(seq_along(names))))
  design
}

# For each part of each formula: its matrix `x`, the `labels` of its columns' terms, and their
# `coefficients`.
refit_designs <- function(back_end) {
  fit <- back_end$fit
  names <- names(coefficients_of(fit))
  sides <- lapply(unname(back_end$recipe$formulas), function(formula) formula[[length(formula)]])
  contrasts <- if (is.list(fit) && is.list(fit[["contrasts"]])) fit[["contrasts"]]
  parts <- do.call(c, lapply(sides, formula_parts))
  # A part that no coefficient is named for may be a factor that is far too large to expand.
  is_named <- function(part) {
    any(vapply(all.vars(part), function(x) any(grepl(x, names, fixed = TRUE)), NA))
  }
  is_wanted <- seq_along(parts) == 1L | !traits_of(fit)$hides_columns | vapply(parts, is_named, NA)
  designs <- lapply(parts[is_wanted], function(part) {
    attempt({
      design <- without_aliased(part_design(part, back_end$recipe, back_end$positions, contrasts))
      c(design, list(coefficients = matching_coefficients(colnames(design$x), names)))
    })
  })
  if (length(designs) > 0L && !is.null(designs[[1L]]) && is.null(designs[[1L]]$coefficients)) {
    designs[[1L]] <- with_likely_coefficients(designs[[1L]], names)
  }
  Filter(function(design) !is.null(design$coefficients), designs)
}

design_term_columns <- function(designs) {
  labels <- unlist(lapply(designs, `[[`, "labels"))
  coefficients <- do.call(c, lapply(designs, `[[`, "coefficients"))
  lapply(split(as.list(coefficients), factor(labels, unique(labels))), function(part) {
    sort(unique(unlist(part)))
  })
}
