# Taking formulas apart, whatever their fitter.

formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "(", "|", "||", "%in%")

head_name <- function(expression) if (is.call(expression)) deparse1(expression[[1L]]) else ""

# The package Formula gives its objects another `length()`.
plain_formula <- function(formula) {
  if (inherits(formula, "Formula")) stats::formula(formula) else formula
}

# Whether a term is a random effect with a covariance structure, as in `ar1(time | id)`.
is_structured <- function(expression) {
  structures <- "^(hom|het)?(us|diag|cs|ar1|ad|ou|toep|rr|sp_exp|exp|gau|mat)h?$"
  grepl(structures, head_name(expression)) && head_name(expression[[length(expression)]]) == "|"
}

# The variables of a formula, such as `x` and `ns(age, 3)`.
formula_leaves <- function(expression) {
  if (head_name(expression) %in% formula_operators || is_structured(expression)) {
    unique(do.call(c, lapply(as.list(expression)[-1L], formula_leaves)))
  } else if (is.language(expression)) {
    list(expression)
  }
}

# The parts of `a + b | c`.
formula_parts <- function(expression) {
  if (head_name(expression) == "|") {
    c(formula_parts(expression[[2L]]), formula_parts(expression[[3L]]))
  } else {
    list(expression)
  }
}

# The outermost factor of a term such as `1 | a / b`.
outermost_factor <- function(term) {
  outermost <- function(part) if (head_name(part) == "/") outermost(part[[2L]]) else part
  outermost(term[[3L]])
}

# That of each random effect in a formula.
grouping_factors <- function(expression) {
  is_enclosed <- head_name(expression) == "(" || is_structured(expression)
  if (is_enclosed && head_name(expression[[length(expression)]]) %in% c("|", "||")) {
    list(outermost_factor(expression[[length(expression)]]))
  } else if (head_name(expression) %in% formula_operators) {
    do.call(c, lapply(as.list(expression)[-1L], grouping_factors))
  }
}
