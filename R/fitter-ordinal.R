# `ordinal::clm()`.

clm_traits <- function(fit) new_traits(is_ordinal = TRUE)

check_clm <- function(fit) {
  require_fields(fit, c("terms", "alpha", "y.levels", "link", "threshold", "logLik", "n"))
  reason <- if (!is.null(fit[["S.terms"]]) || !is.null(fit[["nom.terms"]])) {
    "it has scale or nominal effects"
  } else if (fit$threshold != "flexible") {
    fill("its thresholds are %s, and not flexible", fit$threshold)
  } else if (!fit$link %in% names(latent_distributions)) {
    fill("its link, %s, has a parameter", fit$link)
  }
  if (!is.null(reason)) {
    refuse_subclass("clm", reason)
  }
}

# A clm fit keeps no linear predictors, so a design from the data is confirmed by the likelihood.
read_clm <- function(fit, data) {
  source <- ordinal_source(fit, data, names(fit[["y"]]), fit$n)
  response <- variable_names(fit$terms)[[1L]]
  source$hints <- function(frame) {
    list(lapply(list(frame[[response]], fit[["y"]]), match, fit$y.levels))
  }
  linear <- read_linear(with_slopes_alone(fit, fit[["beta"]]), source, new_layout(fit, NULL))
  frame <- linear$frame()
  shape <- list(
    y = fit[["y"]] %||% frame[[response]],
    categories = fit$y.levels,
    weights = frame[["(weights)"]],
    link = fit$link,
    end = 1e5,
    thresholds = seq_along(fit$alpha),
    signs = c(1, if (identical(fit$control[["sign.location"]], "positive")) 1 else -1)
  )
  ordinal_model(fit, source, linear, c(fit$alpha, fit[["beta"]]), shape, deviance = -2 * fit$logLik)
}
