# Terms such as `ns(x, 3)`, whose value in one row depends on the others. Held as in the full fit,
# their coefficients keep their meaning.

# Whether the `value` of a variable in one row depends on the other rows.
is_rebuilt <- function(leaf, value, recipe) {
  half <- seq(1L, recipe$size, by = 2L)
  part <- leaf_value(leaf, recipe, half)
  whole <- cut_rows(value, half, recipe$size)
  present <- !is.na(whole)
  !is.null(part) && !isTRUE(attempt(same_values(part[present], whole[present])))
}

# A term such as `ns(x, 3)` depends on all the rows. If R knows how to fix it, it is `held`, and
# otherwise it is `rebuilt`. Only the fitter can evaluate its `specials`.
with_held_terms <- function(recipe, specials) {
  leaves <- recipe_leaves(recipe)
  for (leaf in Filter(is.call, leaves)) {
    value <- (if (!head_name(leaf) %in% specials) leaf_value(leaf, recipe)) %||% next
    fixed <- attempt(stats::makepredictcall(value, leaf)) %||% leaf
    if (!identical(fixed, leaf)) {
      recipe$held[[deparse1(leaf)]] <- fixed
    } else if (is_rebuilt(leaf, value, recipe)) {
      recipe$rebuilt <- c(recipe$rebuilt, deparse1(leaf))
    }
  }
  recipe
}

# Binds the functions of the `held` terms so that each is evaluated in its fixed form. The formula
# keeps its text, and so the coefficients keep their names.
hold_terms <- function(scope, held) {
  holding <- function(original) {
    force(original)
    function(...) {
      term <- deparse1(sys.call())
      signalCondition(structure(list(term = term), class = c("held_term", "condition")))
      call <- held[[term]] %||% sys.call()
      call[[1L]] <- original
      eval(call, parent.frame())
    }
  }
  heads <- unique(lapply(held, `[[`, 1L))
  for (head in Filter(is.name, heads)) {
    scope[[as.character(head)]] <- holding(get(as.character(head), scope, mode = "function"))
  }
  qualified <- vapply(Filter(is.call, heads), deparse1, "")
  if (length(qualified) > 0L) {
    scope[["::"]] <- function(pkg, name) {
      found <- eval(sys.call(), baseenv())
      if (deparse1(sys.call()) %in% qualified) holding(found) else found
    }
  }
  scope
}

# The value of `code`, and the `terms` that it evaluated through `hold_terms()`.
watching_held <- function(code) {
  terms <- character()
  value <- withCallingHandlers(code, held_term = function(seen) terms <<- c(terms, seen$term))
  list(value = value, terms = terms)
}

# Some fitters never look in their formula's environment. The held terms that were `missed` so then
# become columns of the data, which stand in for them. Without data to put those in, they are
# rebuilt.
with_stand_ins <- function(recipe, missed) {
  if (!is.data.frame(recipe$data) || !recipe$passes_data) {
    recipe$rebuilt <- c(recipe$rebuilt, missed)
    recipe$held[missed] <- NULL
    return(recipe)
  }
  recipe$stand_ins <- stats::setNames(sprintf("held_term_%s_", seq_along(missed)), missed)
  for (term in missed) {
    value <- leaf_value(str2lang(term), recipe)
    recipe <- with_column(
      recipe,
      recipe$stand_ins[[term]],
      drop(cut_rows(value, TRUE, recipe$size))
    )
  }
  recipe
}

with_terms_replaced <- function(expression, stand_ins) {
  if (!is.call(expression) || length(stand_ins) == 0L) {
    return(expression)
  }
  if (deparse1(expression) %in% names(stand_ins)) {
    return(as.name(stand_ins[[deparse1(expression)]]))
  }
  for (k in which(vapply(as.list(expression), is.call, NA))) {
    expression[[k]] <- with_terms_replaced(expression[[k]], stand_ins)
  }
  expression
}

# The fit with the text of each term in place of its stand-in, in the names of its numbers.
with_terms_restored <- function(fit, stand_ins) {
  if (length(stand_ins) == 0L || !is.list(fit)) {
    return(fit)
  }
  restore <- function(names) {
    replaced <- function(names, term) gsub(stand_ins[[term]], term, names, fixed = TRUE)
    if (!is.null(names)) Reduce(replaced, names(stand_ins), names)
  }
  for (k in which(vapply(unclass(fit), is.numeric, NA))) {
    if (is.null(dimnames(fit[[k]]))) {
      names(fit[[k]]) <- restore(names(fit[[k]]))
    } else {
      dimnames(fit[[k]]) <- lapply(dimnames(fit[[k]]), restore)
    }
  }
  fit
}
