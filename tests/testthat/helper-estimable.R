# Which coefficients are estimable, and their values, from the usual fitters alone. Two refits are
# pushed apart by different offsets along the design, which are then added back: what the data
# determine comes out the same, and what they do not, or send to infinity, does not.
estimable_by_refits <- function(fitter, x, keep) {
  refit <- function(push) {
    design <- x[keep, , drop = FALSE]
    found <- suppressWarnings(fitter(design, drop(design %*% push), keep))
    replace(found, is.na(found), 0) + push
  }
  pushes <- list(0.4 * sin(seq_len(ncol(x))^2), 0.4 * cos(3 * seq_len(ncol(x))))
  both <- lapply(pushes, refit)
  stats::setNames(ifelse(abs(both[[1L]] - both[[2L]]) < 1e-4, both[[1L]], NA), colnames(x))
}

glm_fitter <- function(y, family) {
  function(x, offset, keep) {
    # `glm.fit()` ties its test of rank to `epsilon`, so the aliased columns are dropped first.
    factors <- qr(x)
    used <- factors$pivot[seq_len(factors$rank)]
    control <- list(epsilon = 1e-11, maxit = 100L)
    fit <- stats::glm.fit(
      x[, used, drop = FALSE],
      y[keep],
      start = numeric(length(used)),
      offset = offset,
      family = family,
      control = control
    )
    replace(numeric(ncol(x)), used, fit$coefficients)
  }
}

cox_fitter <- function(time, status, stratum, ties) {
  function(x, offset, keep) {
    rows <- data.frame(time, status, stratum)[keep, ]
    control <- survival::coxph.control(eps = 1e-10, iter.max = 100L, toler.chol = 1e-14)
    centred <- x - x[match(rows$stratum, rows$stratum), , drop = FALSE]
    factors <- qr(centred)
    used <- factors$pivot[seq_len(factors$rank)]
    fit <- survival::coxph(
      Surv(time, status) ~ x[, used, drop = FALSE] + offset(offset) + strata(stratum),
      rows,
      ties = ties,
      control = control
    )
    replace(numeric(ncol(x)), used, fit$coefficients)
  }
}

# Each unit's changes in the estimable coefficients, and NA for the others.
estimable_changes <- function(fitter, x, units) {
  all <- rep(TRUE, nrow(x))
  full <- estimable_by_refits(fitter, x, all)
  without <- function(rows) full - estimable_by_refits(fitter, x, replace(all, rows, FALSE))
  do.call(rbind, lapply(unname(units), without))
}

# Small studies with rare levels, so that deletions often lose a level or separate the rest.
sparse_study <- function(n = 60L) {
  centre <- factor(sample(letters[1:4], n, TRUE, c(0.15, 0.45, 0.3, 0.1)))
  study <- data.frame(
    centre = centre,
    ward = factor(sample(1:2, n, TRUE)),
    treated = stats::rbinom(n, 1L, 0.5),
    age = stats::rnorm(n),
    batch = sample(6L, n, TRUE),
    set = rep(seq_len(n / 4L), each = 4L),
    time = stats::rexp(n)
  )
  risk <- 0.5 * study$treated + 0.3 * study$age - 1.5 * (centre == "d")
  study$event <- stats::rbinom(n, 1L, stats::plogis(risk))
  study$count <- stats::rpois(n, exp(risk - 0.5))
  drawn <- risk - log(stats::rexp(n))
  study$case <- as.integer(drawn == stats::ave(drawn, study$set, FUN = max))
  study$cases <- as.integer(drawn > stats::ave(drawn, study$set, FUN = stats::median))
  study
}

sparse_designs <- c(
  reference = "treated + age + centre",
  interaction = "age + treated * centre",
  nested = "treated + age + centre / ward"
)

# Each gives the fit that a user would make, and the fitter for `estimable_by_refits()`.
sparse_models <- local({
  by_glm <- function(response, family) {
    function(study, terms) {
      list(
        fit = stats::glm(stats::reformulate(terms, response), family, study),
        fitter = glm_fitter(study[[response]], family)
      )
    }
  }
  by_clogit <- function(response) {
    function(study, terms) {
      formula <- stats::reformulate(c(terms, "strata(set)"), response)
      list(
        fit = survival::clogit(formula, study, model = TRUE),
        fitter = cox_fitter(1, study[[response]], study$set, "exact")
      )
    }
  }
  list(
    logistic = by_glm("event", stats::binomial()),
    poisson = by_glm("count", stats::poisson()),
    normal = by_glm("time", stats::gaussian()),
    matched = by_clogit("case"),
    strata = by_clogit("cases"),
    cox = function(study, terms) {
      formula <- stats::reformulate(terms, "Surv(time, event)")
      list(
        fit = survival::coxph(formula, study, model = TRUE),
        fitter = cox_fitter(study$time, study$event, 1, "efron")
      )
    }
  )
})
