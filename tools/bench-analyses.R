# Whole analyses, as a list for bench.R. Their data are those of bench-published.R.

local({
  # Nine confounders, a treatment, and an outcome of each kind.
  treated_data <- function(n, seed = 1, effect = 0.9) {
    data <- published_data(n, seed, effect)
    data$arm <- rbinom(n, 1L, plogis(rowSums(data[paste0("V", 1:9)]) * effect / 3 - 0.5))
    data
  }

  # `make(data)` gives the fits that `ours` takes. The peer is `make`, unless another is given.
  whole_analysis <- function(make, ours, most = NULL, peer = NULL) {
    list(data = treated_data, make = make, ours = ours, most = most, peer = peer)
  }

  # Both stages. The weights are stabilized, and the outcome model has the treatment alone.
  weighted_fits <- function(data, outcome) {
    propensity <- glm(on_columns("arm"), binomial, data)
    own <- ifelse(data$arm == 1L, fitted(propensity), 1 - fitted(propensity))
    data$w <- ifelse(data$arm == 1L, mean(data$arm), 1 - mean(data$arm)) / own
    list(propensity = propensity, fit = outcome(data))
  }

  # Five fits, as if of imputations: a tenth of one covariate is drawn again for each.
  imputed_fits <- function(data) {
    one <- function(k) {
      drawn <- seq(1L, nrow(data), by = 10L)
      data$V2[drawn] <- rnorm(length(drawn))
      glm(on_columns("event", "arm"), binomial, data)
    }
    structure(list(analyses = lapply(1:5, one)), class = "mira")
  }

  logistic <- function(data) glm(on_columns("event", "arm"), binomial, data)
  staged <- function(outcome, vcov, most = NULL) {
    ours <- function(both) leave_out(both$fit, "arm", vcov = vcov, propensity = both$propensity)
    whole_analysis(function(data) weighted_fits(data, outcome), ours, most)
  }
  risks <- function(data) glm(event ~ arm, quasibinomial, data, w)
  hazards <- function(data) coxph(Surv(time, died) ~ arm, data, w, model = TRUE)
  joint <- function(test) function(fit) leave_out_test(fit, c("arm", "V1", "V2"), test = test)
  list(
    "two stages; logistic, HC0" = staged(risks, "HC0", 10),
    "two stages; logistic, stacked" = staged(risks, "stacked"),
    "two stages; Cox" = staged(hazards, NULL, 30),
    "an average effect" = whole_analysis(
      logistic,
      function(fit) leave_out(fit, average_effect("arm")),
      5
    ),
    "three terms; likelihood ratio" = whole_analysis(logistic, joint("lr"), 5),
    "three terms; Wald" = whole_analysis(logistic, joint("wald")),
    "three terms; score" = whole_analysis(logistic, joint("score")),
    "five imputations, against `leave_out()` of one" = whole_analysis(
      imputed_fits,
      function(fits) leave_out(fits, "arm"),
      5,
      function(fits) leave_out(fits$analyses[[1L]], "arm")
    )
  )
})
