# The size of a reversal beside those that data from the fitted model would need.

# `usual_low` and `usual_high` leave out this share on each side.
usual_tail <- 0.05

# Fewer than 19 could never make a size unusual.
check_nsim <- function(nsim) {
  is_allowed <- function(x) x == round(x) && (x == 0 || (x >= 19 && x <= .Machine$integer.max))
  as.integer(check_number(nsim %||% 0, "nsim", "0, or a whole number from 19 up", is_allowed))
}

# The clusters within which simulated rows may depend on each other: those of the variance.
dependence_of <- function(plan) {
  model <- plan$back_end$model
  robust <- attempt((model$test$robust[["clusters"]] %||% nothing)())
  plan$test$clusters %||% if (is.null(plan$test$vcov) && !is.null(robust)) list(robust$codes)
}

why_not_simulated <- function(back_end) {
  model <- back_end$model
  if (inherits(back_end, "joint")) {
    "data can be simulated only for Wald's test of one term"
  } else if (!identical(class(back_end), "core")) {
    "real refits, imputations and estimated weights give no distribution to draw from"
  } else if (!is.null(model$test$variance) && is.null(model$panel)) {
    "no distribution is known for a mixed model, a GEE or a survey"
  } else if (is.null(model$panel) && is_frequency_table(model)) {
    "its rows are cells of a table, which no model draws as they are. Give `by = \"individual\"`"
  }
}

check_simulated <- function(back_end) {
  reason <- why_not_simulated(back_end)
  if (!is.null(reason)) {
    abort(
      "undefined",
      "`nsim` cannot be used for `fit`: %s. Without `nsim` the search still runs.",
      reason
    )
  }
}

# The part of the core's request that asks for `settings$nsim` data sets.
usual_request <- function(model, settings) {
  if (settings$nsim > 0L) {
    list(
      nsim = settings$nsim,
      seed = settings$seed,
      drawn_dispersion = simulation_dispersion(model, NULL)$dispersion,
      dependence = if (length(settings$dependence) > 0L) as.integer(unlist(settings$dependence))
    )
  }
}

# With a coefficient for each cell, the estimate gives all the counts and so the size. The sizes of
# simulated tables then differ from it only by the error of their adjustment.
is_decided_by_counts <- function(model) {
  is_categorical <- identical(model$likelihood[["variance"]], "binomial") ||
    !is.null(model$likelihood[["counts"]])
  is_categorical && max(covariate_patterns(model)$codes) <= sum(model$free)
}

# The `columns` and the `info`, from the core's `sizes`: the real data's, and then the others'.
# `size` is what the whole search found.
usual_sizes <- function(sizes, size, settings, model) {
  drawn <- sizes[-1L]
  failed <- settings$nsim - length(drawn)
  warn_of_failures(failed, settings$nsim, "the usual size is")
  usual <- ceiling(stats::quantile(drawn, c(0.5, usual_tail, 1 - usual_tail), type = 1L))
  usual <- as.integer(replace(usual, is.infinite(usual), NA))
  observed <- if (is.finite(sizes[[1L]])) sizes[[1L]] else size
  tie <- if (is_decided_by_counts(model)) 0.5 + 0.02 * observed else 0
  p_value <- (1 + sum(drawn <= observed + tie)) / (1 + length(drawn))
  columns <- list(
    usual_size = usual[[1L]],
    usual_low = usual[[2L]],
    usual_high = usual[[3L]],
    unusual_p = if (is.na(size) || length(drawn) == 0L) NA_real_ else p_value
  )
  list(
    columns = columns,
    info = list(count = length(drawn), is_dependent = length(settings$dependence) > 0L)
  )
}

say_usual <- function(x, info) {
  usual <- info[["usual"]]
  if (!isTRUE(usual$count > 0L)) {
    return(invisible())
  }
  needed <- if (is.na(x$usual_low)) {
    fill("nearly all need more than %s", info$limit)
  } else if (is.na(x$usual_size)) {
    fill("need %s or more in 95%%", x$usual_low)
  } else if (is.na(x$usual_high)) {
    fill("usually need %s (%s or more in 95%%)", x$usual_size, x$usual_low)
  } else {
    fill("usually need %s (%s to %s in 90%%)", x$usual_size, x$usual_low, x$usual_high)
  }
  say(
    "%s simulated from the model%s, with a result as strong as this, %s.%s",
    counted(usual$count, "data set"),
    if (usual$is_dependent) " with its clusters",
    needed,
    if (!is.na(x$unusual_p)) {
      fill(
        " So %s is %s (%s).",
        x$size,
        if (x$unusual_p > usual_tail) {
          "not unusually few"
        } else if (isTRUE(x$size >= x$usual_size)) {
          "usual, but these members go unusually far past the threshold"
        } else {
          "unusually few"
        },
        p_phrase(x$unusual_p, 1 - usual_tail)
      )
    }
  )
}
