# Which terms of a function's result have lost their meaning without some rows. A fitter that loses
# a reference level takes another and keeps the old names, and here there is no design to show it.
# But some term must then go missing, and its name says why.

# The levels of the factors in a fit, by their names there.
fitted_levels <- function(fit) {
  own <- if (is.list(fit)) fit[["xlevels"]]
  own %||% lapply(Filter(is.factor, stored_frame(fit)), function(x) levels(droplevels(x)))
}

# For one part of a term's name, such as "armB": the `stem` that a factor gives to all its terms,
# and whether this one's level `is_gone`. NULL if it is of no factor that has lost a level.
lost_level <- function(part, before, after) {
  for (name in names(before)[vapply(names(before), grepl, NA, part, fixed = TRUE)]) {
    gone <- setdiff(before[[name]], after[[name]])
    if (length(gone) > 0L) {
      start <- regexpr(name, part, fixed = TRUE) + nchar(name)
      # Brackets and backticks may close the name, as in `factor(year)1992`.
      label <- sub("^[])`]*", "", substring(part, start))
      is_level <- label %in% before[[name]]
      if (is_level || grepl("^([.][LQC]|\\^?[0-9]+)$", label)) {
        return(list(stem = substr(part, 1L, nchar(part) - nchar(label)), is_gone = label %in% gone))
      }
    }
  }
}

# The terms whose meaning rests on the coding of the factors with these `stems`.
recoded_terms <- function(parts, stems) {
  is_coded <- lapply(parts, function(part) Reduce(`|`, lapply(stems, startsWith, x = part)))
  is_own <- vapply(is_coded, any, NA)
  # Beside an interaction, a term is the effect at the reference level.
  margins <- Map(function(part, is_coded) part[!is_coded], parts[is_own], is_coded[is_own])
  is_margin <- function(part) any(vapply(margins, setequal, NA, part))
  is_own |
    vapply(parts, is_margin, NA) |
    is_intercept_name(vapply(parts, paste, "", collapse = ":"))
}

# Which terms of the `full` result are `lost` in a `refit` of the rows of `data` that are `kept`,
# and whether every one that is missing `is_explained` by a level that has gone.
changed_terms <- function(full, refit, data, kept) {
  before <- coefficients_of(full)
  after <- coefficients_of(refit)[names(before)]
  # A table may mean an infinite estimate, as Fisher's test does.
  is_missing <- !is.na(before) & if (is_result_table(refit)) is.na(after) else !is.finite(after)
  if (!any(is_missing)) {
    return(list(lost = unname(is_missing), is_explained = TRUE))
  }
  is_named <- function(name) any(grepl(name, names(before)[is_missing], fixed = TRUE))
  columns <- Filter(is.atomic, as.list(data)[Filter(is_named, names(data))])
  levels_in <- function(rows) lapply(columns, function(x) as_label(unique(x[rows])))
  levels <- list(c(fitted_levels(full), levels_in(TRUE)), c(fitted_levels(refit), levels_in(kept)))
  parts <- strsplit(names(before), ":", fixed = TRUE)
  causes <- lapply(parts[is_missing], function(term) {
    Filter(length, lapply(term, lost_level, levels[[1L]], levels[[2L]]))
  })
  contrasts <- if (is.list(full)) full[["contrasts"]]
  is_treatment <- all(vapply(contrasts, identical, NA, "contr.treatment"))
  stems_of <- function(found) {
    if (!(is_treatment && any(vapply(found, `[[`, NA, "is_gone")))) lapply(found, `[[`, "stem")
  }
  stems <- unique(unlist(lapply(causes, stems_of)))
  list(
    lost = unname(is_missing | if (length(stems) > 0L) recoded_terms(parts, stems) else FALSE),
    is_explained = all(lengths(causes) > 0L)
  )
}
