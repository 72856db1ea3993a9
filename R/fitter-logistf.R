# Firth's logistic regression from `logistf()`, `flic()` and `flac()`, by real refits. By default
# its tests and limits come from the profile of the penalized likelihood.

logistf_traits <- function(fit) {
  alpha <- fit$alpha
  new_traits(
    tables = function(fit) {
      list(cbind(
        estimate = fit$coefficients,
        se = sqrt(diag(fit$var)),
        p = fit$prob,
        conf_low = fit$ci.lower,
        conf_high = fit$ci.upper
      ))
    },
    df = function(fit) Inf,
    test_name = "likelihood ratios, with limits from the profile likelihood",
    level_arguments = function(level) {
      if (abs(1 - level - alpha) > 1e-12) list(alpha = 1 - level) else list()
    },
    null_p_values = if (inherits(fit, "logistf")) logistf_p_values,
    ratio = function(fit) "odds ratio",
    fields = function(fit, recipe, positions) {
      if (identical(fit$method, "Penalized ML")) list(label = "Firth logistic regression")
    }
  )
}

logistf_p_values <- function(fit, terms, null) {
  is_firth <- identical(fit$method, "Penalized ML")
  one <- function(term) {
    if (is.na(term) || fit$method.ci[[term]] == "Wald") {
      return(NA_real_)
    }
    logistf::logistftest(fit, term, null, firth = is_firth)$prob
  }
  vapply(terms, one, 1)
}
