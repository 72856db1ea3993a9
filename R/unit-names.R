# What reports call a result's units: all of them, and each one.

# What to call one of the groups in `by`.
grouping_name <- function(by, sets, model) {
  name <- if (is.null(by)) {
    model$set_name
  } else if (inherits(by, "formula")) {
    all.vars(by)
  } else if (is.character(by)) {
    by
  }
  if (length(name) == 1L && !is.list(sets)) name else "group"
}

selection_noun <- function(selection) selection[["noun"]] %||% selection$type

unit_noun <- function(info) info[["unit_name"]] %||% info[["unit"]]

# What was left out, even if `label` has given the units other names.
deleted_noun <- function(info) info[["deleted_name"]] %||% unit_noun(info)

# The heading of the units under a verdict. The name of a column says more than "set".
unit_heading <- function(info) {
  is_named <- unit_noun(info) != "group" && !isTRUE(info[["selection"]][["overlaps"]])
  info[["label_heading"]] %||% if (is_named) unit_noun(info) else info$unit
}

plain_nouns <- c("row", "set", "group", "study", "individual")

plural_of <- function(noun) paste0(sub("y$", "ie", noun), "s")

# "3 rows", or "3 groups by `centre`", since the name of a column has no plural.
counted_units <- function(count, noun) {
  if (noun %in% plain_nouns) {
    counted(count, noun, plural_of(noun))
  } else {
    fill("%s by `%s`", counted(count, "group"), noun)
  }
}

is_column_label <- function(label) is.character(label) || inherits(label, "formula")

label_heading <- function(label) {
  paste(if (is.character(label)) label else all.vars(label), collapse = ", ")
}

# The value of `label` in each fitted row, as text.
row_labels <- function(model, label) {
  if (is.character(label)) {
    label <- column_formula(model, label, "label")
  }
  columns <- by_formula(model, label, "label")
  check_plain_vectors(columns, "label")
  text <- do.call(paste, c(unname(lapply(columns, as_label)), sep = ", "))
  replace(text, Reduce(`|`, lapply(columns, is.na)), NA)
}

# The most values of `label` that are joined to name one group.
most_joined <- 10L

group_labels <- function(members, values) {
  distinct <- lapply(members, function(rows) unique(stats::na.omit(values[rows])))
  if (any(lengths(distinct) > most_joined)) {
    bad_argument("label", "a column that has one value in each group, or a few")
  }
  replace(vapply(distinct, paste, "", collapse = ","), lengths(distinct) == 0L, NA)
}

labels_from_data <- function(x, label, own) {
  info <- table_info(x)
  model <- source_model(x)
  values <- row_labels(model, label)
  if (!is.null(info[["member_rows"]])) {
    group_labels(lapply(info$member_rows, match, model$rows), values)[match(
      own,
      names(info$member_rows)
    )]
  } else if (info$unit == "set") {
    group_labels(unit_members(info$selection), values)[match(own, info$selection$labels)]
  } else {
    values[match(own, model$rows)]
  }
}

# What the fit itself calls these rows of a selection or a result, or NULL if it has no labels.
own_labels <- function(holder, rows) {
  labels <- holder[["row_labels"]]
  if (!is.null(labels)) unname(ifelse(rows %in% names(labels), labels[rows], rows))
}

# The name of the unit in each line of `x`, from the column `label`: one that the user added to `x`,
# or else one of the data. A unit keeps its `own` name where that is missing, and beside it where it
# is shared.
unit_names <- function(x, label, own = x[[table_info(x)$unit]]) {
  if (is.null(label)) {
    return(own_labels(table_info(x), own) %||% own)
  }
  if (!is_column_label(label) || (is.character(label) && !isTRUE(nzchar(label, keepNA = TRUE)))) {
    bad_argument("label", "the name of a column, or a one-sided formula such as `~ subject`")
  }
  names <- if (label_heading(label) %in% added_columns(x)) {
    as_label(x[[label_heading(label)]])
  } else {
    labels_from_data(x, label, own)
  }
  names <- ifelse(is.na(names), sprintf("(%s)", own), names)
  distinct <- names[!duplicated(own)]
  shared <- names %in% distinct[duplicated(distinct)]
  replace(names, shared, sprintf("%s (%s)", names[shared], own[shared]))
}

# `x` with its units named by `label`, for showing. It can no longer be checked against its fit.
renamed <- function(x, label) {
  if (is.null(label) && (!is_intact(x) || is.null(table_info(x)[["row_labels"]]))) {
    return(x)
  }
  info <- intact_info(x)
  if (is.null(info[["unit"]])) {
    bad_argument("label", "NULL for this result, whose lines are not units")
  }
  column <- if (is.null(x[["members"]])) info$unit else "members"
  names <- unit_names(x, label, x[[column]])
  rename <- function(own) {
    found <- match(own, x[[column]])
    replace(own, !is.na(found), names[found[!is.na(found)]])
  }
  if (column == info$unit) {
    info$labels <- rename(info$labels)
    info$exceptions$unit <- rename(info[["exceptions"]]$unit)
    info$deleted_name <- unit_noun(info)
    info$unit_name <- info$label_heading <- if (is.null(label)) {
      unit_noun(info)
    } else {
      label_heading(label)
    }
  }
  x[[column]] <- names
  structure(x, fulcrum = info)
}
