# Data with a random choice of the features that real data have.
random_study <- function() {
  n <- 60L
  data <- data.frame(
    a = rnorm(n),
    b = runif(n),
    f = factor(sample(c("u", "v"), n, TRUE), c("u", "v", "never")),
    set = sample(rep(1:15, each = 4L)),
    w = sample(c(0.5, 1, 2), n, TRUE),
    shift = runif(n) / 5,
    row.names = paste0("r", sample(n))
  )
  data$case <- as.integer(!duplicated(data$set) | (runif(1L) < 0.4 & runif(n) < 0.2))
  data$count <- rpois(n, exp(1.5 + 0.2 * data$a))
  data$time <- ceiling(8 * rexp(n, exp(0.3 * data$a)))
  data$level <- exp(1 + 0.5 * data$b) + rnorm(n, 0, 0.3)
  data$a[sample(n, sample(0:3, 1L))] <- NA
  data
}

one_of <- function(...) list(...)[[sample(...length(), 1L)]]

# A call, to be evaluated wherever `data` is.
random_call <- function(kind) {
  terms <- c(
    "a",
    one_of("b", "poly(b, 2)", "scale(b)", "a:b"),
    one_of(NULL, "I(f == 'v')"),
    one_of(NULL, "offset(shift)")
  )
  weights <- one_of(NULL, quote(w))
  zeros <- one_of(NULL, quote(w * (b > 0.1)))
  with_terms <- function(response, more = NULL) {
    reformulate(c(terms, more), response, env = emptyenv())
  }
  call <- switch(
    kind,
    lm = call("lm", with_terms("level", one_of(NULL, c("f", "I(2 * a)"))), weights = zeros),
    glm = one_of(
      call(
        "glm",
        with_terms("count"),
        family = one_of(quote(poisson), quote(quasipoisson("sqrt"))),
        weights = zeros,
        control = tight
      ),
      call(
        "glm",
        with_terms("case"),
        family = call("binomial", one_of("logit", "probit")),
        control = tight
      )
    ),
    nls = call(
      "nls",
      level ~ exp(p + q * b) + r * a,
      start = c(p = 1, q = 0, r = 0),
      weights = quote(w),
      control = list(tol = 1e-7, nDcentral = TRUE)
    ),
    clogit = call(
      "clogit",
      with_terms("case", "strata(set)"),
      method = one_of("exact", "efron", "breslow"),
      eps = 1e-11
    ),
    clogit_rr = call("clogit_rr", with_terms("case", "strata(set)"), form = "multiplicative"),
    coxph = call(
      "coxph",
      with_terms(quote(Surv(time, count > 2)), one_of(NULL, "strata(set > 7)")),
      weights = weights,
      ties = one_of("efron", "breslow"),
      eps = 1e-11
    )
  )
  attributes(call[[2L]]) <- NULL
  options <- list(
    data = quote(data),
    subset = one_of(NULL, quote(set != 3)),
    na.action = one_of(quote(na.omit), quote(na.exclude))
  )
  as.call(Filter(Negate(is.null), c(as.list(call), options)))
}

reference_of <- function(kind, fit, used) {
  switch(
    kind,
    lm = ,
    glm = glm_reference(fit),
    nls = nonlinear_reference(
      coef(fit),
      function(p) exp(p[[1L]] + p[[2L]] * used$b) + p[[3L]] * used$a,
      used$level,
      used$w
    ),
    clogit_rr = listed_reference(
      coef(fit),
      function(p) drop(fit$x %*% p) + (fit$offset %||% 0),
      used$case,
      used$set
    ),
    survival_reference(fit)
  )
}

kinds <- c("lm", "glm", "nls", "clogit", "clogit_rr", "coxph")

test_that("random mixtures of messy features equal brute force in every model", {
  skip_on_cran()
  withr::local_seed(30)
  for (kind in rep(kinds, as.integer(Sys.getenv("FULCRUM_TRIALS", "4")))) {
    data <- random_study()
    call <- random_call(kind)
    fit <- eval(call)
    method <- one_of("newton", "exact")
    d <- obs_influence(fit, method)
    d <- d[d$status != "excluded", ]
    used <- data[!is.na(data$a) & (is.null(call$subset) | data$set != 3), ]
    expect_identical(d$row, rownames(used))
    reference <- reference_of(kind, fit, used)
    rows <- sample(which(d$status == "ok"), 3L)
    expect_brute_force(d[rows, ], reference, rows, method, if (method == "exact") 1e-6 else 1e-5)
    sets <- set_influence(fit, data$set %% 7, method = "exact")
    chosen <- which(sets$status == "ok")[[1L]]
    expect_brute_force(sets[chosen, ], reference, rows_by(used$set %% 7)[chosen], "exact")
  }
})

test_that("rescaling columns, shuffling rows and relabelling sets change no invariant measure", {
  withr::local_seed(31)
  for (kind in rep(kinds, 2L)) {
    data <- random_study()
    call <- random_call(kind)
    measures <- function(data) {
      fit <- eval(call)
      d <- cbind(
        obs_influence(fit),
        exact = obs_influence(fit, "exact")$influence,
        displacement = likelihood_displacement(fit, by = "row")$displacement
      )
      values_of(d[
        order(d$row),
        c("leverage", "influence", "cbar", "delta_deviance", "exact", "displacement", "status")
      ])
    }
    changed <- transform(data, a = a * 1e3, set = ifelse(set > 7, set + 20, set))[sample(60L), ]
    expect_equal(measures(changed), measures(data), tolerance = 1e-5)
  }
})
