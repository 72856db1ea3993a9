# Measures the rates in docs/accuracy.md, with fulcrum installed. Takes a few minutes.
library(fulcrum)
library(survival)

show <- function(...) cat("|", paste(..., sep = " | "), "|\n")

matched_study <- function(sets) {
  data <- data.frame(
    set = rep(seq_len(sets), each = 4L),
    a = rt(4L * sets, 4),
    b = rnorm(4L * sets)
  )
  utility <- 0.5 * data$a - log(rexp(4L * sets))
  data$case <- as.integer(utility == ave(utility, data$set, FUN = max))
  clogit_rr(case ~ a + b + strata(set), data, "multiplicative")
}

# Each draws a data set of about n units from a true model, and fits it.
draw_glm <- function(family, response, weights = 1) {
  function(n) {
    data <- data.frame(a = rt(n, 4), b = rnorm(n), w = weights)
    data$y <- response(0.5 * data$a)
    glm(y ~ a + b, family, data, weights = data$w)
  }
}
models <- list(
  normal = draw_glm(gaussian, function(eta) rnorm(length(eta), eta)),
  Poisson = draw_glm(poisson, function(eta) rpois(length(eta), exp(1 + eta / 2))),
  "binomial, 8 trials" = draw_glm(
    binomial,
    function(eta) rbinom(length(eta), 8L, plogis(eta)) / 8,
    8
  ),
  binary = draw_glm(binomial, function(eta) rbinom(length(eta), 1L, plogis(eta))),
  "sparse binary" = draw_glm(binomial, function(eta) rbinom(length(eta), 1L, plogis(2 * eta - 3))),
  matched = matched_study
)

# NA where the fit itself has no estimate.
unless_separated <- function(code) {
  tryCatch(suppressWarnings(code), fulcrum_error = function(error) NA)
}

set.seed(1)
cat("Heuristic search: problems in which it found the exhaustive optimum\n")
for (name in setdiff(names(models), "sparse binary")) {
  found <- vapply(
    rep(2:4, 40L),
    function(size) {
      unless_separated({
        fit <- models[[name]](c(80L, 40L, 24L)[[size - 1L]])
        best <- function(search) influential_sets(fit, size, 1, search = search)$influence
        best("heuristic") >= best("exhaustive") * (1 - 1e-5)
      })
    },
    NA
  )
  show(name, paste(sum(found, na.rm = TRUE), "of", sum(!is.na(found))))
}

set.seed(2)
cat("\nEnvelope: share of data sets with an adjusted p-value of at most 0.05\n")
for (name in names(models)) {
  outcomes <- replicate(
    2000L,
    rep_len(
      unless_separated({
        d <- influence_envelope(models[[name]](50L), nsim = 99)
        c(min(d$p_value, na.rm = TRUE) <= 0.05, glance(d)$failed / 99)
      }),
      2L
    )
  )
  rates <- rowMeans(outcomes, na.rm = TRUE)
  show(
    name,
    sum(!is.na(outcomes[1L, ])),
    sprintf("%.3f", rates[[1L]]),
    sprintf("%.3f", rates[[2L]])
  )
}

cat("\nCox model on lung: mean error against exact deletion, in standard errors\n")
fit <- coxph(Surv(time, status) ~ age + sex + ph.ecog, lung)
exact <- dfbeta(obs_influence(fit, "exact"))
error <- function(changes) signif(mean(abs(t(changes - exact) / sqrt(diag(vcov(fit))))), 2L)
show("scoring", error(dfbeta(obs_influence(fit))))
show("survival's dfbeta", error(residuals(fit, "dfbeta")))
