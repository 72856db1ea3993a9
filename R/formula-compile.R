# Compiles a formula function to steps that the core evaluates, with derivatives, on any thread.
# See src/rust/core/src/predictor/formula.rs. Whatever is not understood here stops with an
# error, and then the core calls R instead.

# Compiling recurses, and each step costs memory for every derivative.
deepest_formula <- 60L
most_steps <- 2000L

core_operations <- c(
  c("+", "-", "*", "/", "^", "exp", "expm1", "log", "log1p"),
  c("sin", "cos", "atan", "tanh", "plogis", "pnorm")
)

# Other functions, written in those operations.
expansions <- alist(
  "(" = x,
  I = x,
  sqrt = x^0.5,
  log2 = log(x) / log(2),
  log10 = log(x) / log(10),
  tan = sin(x) / cos(x),
  sinh = (expm1(x) - expm1(-x)) / 2,
  cosh = (exp(x) + exp(-x)) / 2,
  dnorm = exp(-x^2 / 2) / sqrt(8 * atan(1))
)

# The curves of stats' self-starting models, in the names of their own arguments.
self_starters <- alist(
  SSasymp = Asym + (R0 - Asym) * exp(-exp(lrc) * input),
  SSasympOff = -Asym * expm1(-exp(lrc) * (input - c0)),
  SSasympOrig = -Asym * expm1(-exp(lrc) * input),
  SSbiexp = A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input),
  SSfol = Dose *
    exp(lKe + lKa - lCl) *
    (exp(-exp(lKe) * input) - exp(-exp(lKa) * input)) /
    (exp(lKa) - exp(lKe)),
  SSfpl = A + (B - A) * plogis((input - xmid) / scal),
  SSgompertz = Asym * exp(-b2 * b3^x),
  SSlogis = Asym * plogis((input - xmid) / scal),
  SSmicmen = Vm * input / (K + input),
  SSweibull = Asym - Drop * exp(-exp(lrc) * x^pwr)
)

# The name of the function that a call means, if that is R's own.
standard_name <- function(call, home) {
  if (calls_standard(call, home)) head_name(call) else stop("not a standard function")
}

filled <- function(template, arguments) do.call(substitute, list(template, arguments))

# The call in simpler terms, or NULL if it is one of the core's operations already.
expanded <- function(call, name) {
  arguments <- as.list(call)[-1L]
  if (name %in% names(self_starters)) {
    return(filled(
      self_starters[[name]],
      as.list(match.call(get(name, asNamespace("stats")), call))
    ))
  }
  stopifnot(!any(nzchar(names(arguments))))
  names(arguments) <- c("x", "y")[seq_along(arguments)]
  template <- if (length(arguments) == 1L) {
    switch(name, "+" = quote(x), "-" = quote(0 - x), expansions[[name]])
  } else if (name == "log") {
    quote(log(x) / log(y))
  }
  if (!is.null(template)) {
    return(filled(template, arguments))
  }
  stopifnot(name %in% core_operations, length(arguments) == 1L + (nchar(name) == 1L))
}

# The steps so far. `positions` has those of each named parameter among the free ones, and `linear`
# those of the rest.
new_tape <- function(spec, estimate, free, n) {
  numbers <- replace(cumsum(free), !free, NA)
  positions <- parameter_list(numbers, spec$sizes)
  held <- vapply(positions, function(positions) all(is.na(positions)), NA)
  scope <- list2env(spec$variables, parent = spec$home)
  list2env(list(
    scope = list2env(parameter_list(estimate, spec$sizes)[held], parent = scope),
    positions = positions[!held],
    linear = numbers[-seq_len(sum(spec$sizes))],
    n = n,
    steps = list(),
    columns = list()
  ))
}

# Each of these returns the position of its step.
add_step <- function(tape, operation, left, right = left) {
  step <- list(operation = operation, left = left, right = right)
  tape$steps <- c(tape$steps, list(step))
  stopifnot(length(tape$steps) <= most_steps)
  length(tape$steps)
}

add_column <- function(tape, kind, values) {
  stopifnot(is.numeric(values) || is.logical(values), length(values) %in% c(1L, tape$n))
  stopifnot(!is.object(values) || identical(class(values), "AsIs"), !anyNA(values))
  tape$columns <- c(tape$columns, list(as.double(values)))
  add_step(tape, kind, length(tape$columns), 1L)
}

has_parameter <- function(tape, expression) any(all.vars(expression) %in% names(tape$positions))

# `b[group]`, which R's own indexing turns into a position for each row.
add_element <- function(tape, call) {
  stopifnot(is.name(call[[2L]]), length(call) == 3L, !has_parameter(tape, call[[3L]]))
  add_column(tape, "parameter", eval(call, tape$positions, tape$scope))
}

add_choice <- function(tape, call, depth) {
  call <- match.call(ifelse, call)
  stopifnot(!has_parameter(tape, call$test))
  test <- as.logical(eval(call$test, tape$scope))
  stopifnot(length(test) == tape$n)
  branch <- function(chosen, value) {
    add_step(tape, "mask", add_column(tape, "data", chosen), add_expression(tape, value, depth))
  }
  add_step(tape, "+", branch(test, call$yes), branch(!test, call$no))
}

add_expression <- function(tape, expression, depth = 0L) {
  stopifnot(depth < deepest_formula)
  if (!has_parameter(tape, expression)) {
    return(add_column(tape, "data", eval(expression, tape$scope)))
  }
  if (is.name(expression)) {
    positions <- tape$positions[[as.character(expression)]]
    stopifnot(length(positions) == 1L)
    return(add_column(tape, "parameter", positions))
  }
  name <- standard_name(expression, tape$scope)
  if (name %in% c("[", "[[")) {
    return(add_element(tape, expression))
  }
  if (name == "ifelse") {
    return(add_choice(tape, expression, depth + 1L))
  }
  simpler <- expanded(expression, name)
  if (!is.null(simpler)) {
    return(add_expression(tape, simpler, depth + 1L))
  }
  operands <- vapply(as.list(expression)[-1L], add_expression, 1L, tape = tape, depth = depth + 1L)
  add_step(tape, name, operands[[1L]], operands[[length(operands)]])
}

# The parameters beyond the named ones multiply the columns of the expression.
add_linear_terms <- function(tape, expression, positions) {
  is_bound <- head_name(expression) == "cbind" && standard_name(expression, tape$scope) == "cbind"
  columns <- if (is_bound) as.list(expression)[-1L] else list(expression)
  split_matrix <- function(column) {
    if (has_parameter(tape, column)) {
      return(list(column))
    }
    values <- as.matrix(eval(column, tape$scope))
    lapply(seq_len(ncol(values)), function(k) values[, k])
  }
  columns <- do.call(c, lapply(columns, split_matrix))
  stopifnot(length(columns) == length(positions))
  products <- Map(columns, positions, f = function(column, position) {
    add_step(tape, "*", add_column(tape, "parameter", position), add_expression(tape, column))
  })
  Reduce(function(left, right) add_step(tape, "+", left, right), products)
}

# The fields of the core's predictor.
compile_formula <- function(spec, estimate, free, n) {
  tape <- new_tape(spec, estimate, free, n)
  if (length(tape$linear) > 0L) {
    add_linear_terms(tape, spec$expression, tape$linear)
  } else {
    add_expression(tape, spec$expression)
  }
  field <- function(name, type) vapply(tape$steps, `[[`, type, name)
  list(
    type = "formula",
    operations = field("operation", ""),
    left = field("left", 1L),
    right = field("right", 1L),
    columns = tape$columns
  )
}

# The compiled predictor, or NULL. It must give R's own values, at the estimate and near it, and
# have derivatives.
compiled_predictor <- function(spec, estimate, free, n) {
  agrees <- function(predictor, values) {
    probe <- new_model(
      "formula",
      predictor = c(predictor, parameter_fields(values, free)),
      likelihood = least_squares_likelihood(numeric(n), NULL),
      coefficients = values
    )
    found <- call_unchecked(rust_describe_formula, probe, progress = FALSE)
    wanted <- evaluate_formula(spec, values, n)
    gaps <- abs(found$fitted - wanted) / (abs(wanted) + stats::median(abs(wanted)) + 1e-300)
    found$smooth == 1L && max(gaps) < 1e-10
  }
  attempt(suppressWarnings({
    predictor <- compile_formula(spec, estimate, free, n)
    nearby <- estimate + free * 1e-6 * sin(seq_along(free)) * (abs(estimate) + 1e-3)
    if (agrees(predictor, estimate) && agrees(predictor, nearby)) predictor
  }))
}
