# The one set of guide lines that `summary()` and the plots judge units by. They are rules of thumb,
# and `?summary.fulcrum_influence` gives the reason for each.

# An influence is small below the first, and large above the second.
influence_guides <- c(0.5, 1)

# A model with no residuals has no chi-squared statistic either.
has_residuals <- function(x) !is.na(table_info(x)$chisq)

# What each unit's leverage would be if its rows were average ones.
typical_leverage <- function(x) {
  info <- table_info(x)
  if (info$unit == "row") {
    return(rep(info$row_leverage, nrow(x)))
  }
  x[["average_leverage"]] %||% (1 - pmax(1 - x$size * info$row_leverage / info$p, 0)^info$p)
}

# The size of the normal deviate that is as extreme as a chi-squared statistic.
normal_deviate <- function(statistic, df) {
  tail <- stats::pchisq(statistic, pmax(df, 1), lower.tail = FALSE, log.p = TRUE)
  stats::qnorm(tail - log(2), lower.tail = FALSE, log.p = TRUE)
}

# A group fits poorly if its rows are scattered, or if together they disagree with the rest about
# the coefficients. `cbar` measures the second, and its mean is the trace of the group's block of
# the hat matrix. That is worked out from `leverage` as if the block's eigenvalues were equal.
group_misfit <- function(x) {
  info <- table_info(x)
  freedom <- x$size * (info[["responses"]] %||% 1L)
  rank <- pmin(freedom, info$p)
  leverage <- replace(x$leverage, which(x$leverage <= 0 | x$status == "not_identified"), NA)
  pmax(
    normal_deviate(x$cbar / -expm1(log1p(-pmin(leverage, 1)) / rank), rank),
    if (info$chisq_has_reference) normal_deviate(x$chisq / info$dispersion, freedom) else NA,
    na.rm = TRUE
  )
}

# How badly each unit is fitted, on a scale where 1 is ordinary and 2 is poor.
misfit_measure <- function(x) {
  if (table_info(x)$unit == "row") {
    list(values = x$std_resid, name = "|std_resid|", axis = "Standardized residual")
  } else if (!is.null(x[["expected_chisq"]])) {
    list(
      values = x$chisq / pmax(x$expected_chisq, 1),
      name = "chisq / expected_chisq",
      axis = "Chi-squared / expected"
    )
  } else {
    list(values = group_misfit(x), name = "a misfit z", axis = "Misfit (z)")
  }
}

# With few degrees of freedom, a residual that is scaled by the others cannot be as large as 2.
usual_misfit_limit <- function(residual_df) {
  if (!isTRUE(residual_df > 1 && residual_df < 100)) {
    return(2)
  }
  share <- stats::qbeta(stats::pchisq(4, 1), 0.5, (residual_df - 1) / 2)
  signif(sqrt(residual_df * share), 2L)
}

# A line that many units pass picks out none, so it moves until only this `share` do, or five.
selective_limit <- function(sizes, limit, share) {
  past <- sizes[which(sizes > limit)]
  excess <- length(past) - max(5, floor(share * length(sizes)))
  if (excess <= 0L) {
    return(limit)
  }
  raised <- min(sort(past, partial = excess)[[excess]], max(limit, past[is.finite(past)]))
  step <- 10^(floor(log10(raised)) - 1)
  signif(ceiling(raised / step) * step, 2L)
}

usual_leverage_limit <- function(average) min(2 * average, (1 + average) / 2)

# Where the lines lie. A table keeps these, so that any part of it is judged as the whole was.
# `covers` says whether its units hold all the data.
guide_limits <- function(x, covers = FALSE, residual_df = Inf) {
  info <- table_info(x)
  by_row <- info$unit == "row"
  average <- if (by_row) info$row_leverage else mean(typical_leverage(x)[takes_part(x)])
  misfit <- c(-1, 1) * usual_misfit_limit(if (by_row) residual_df)
  leverage <- usual_leverage_limit(average)
  if (covers && has_residuals(x)) {
    values <- misfit_measure(x)$values
    misfit <- c(
      -selective_limit(-values[which(values < 0)], -misfit[[1L]], 0.1),
      selective_limit(values[which(values > 0)], misfit[[2L]], 0.1)
    )
    # A leverage of 1 is high wherever the line is.
    leverage <- selective_limit(x$leverage[which(x$leverage < 0.99)], leverage, 0.2)
  }
  # A term of its own sets no group apart if most have one, as when the groups are a factor.
  has_own_terms <- !by_row && covers && mean(x$status[takes_part(x)] == "not_identified") > 0.5
  list(misfit = misfit, average = average, leverage = leverage, has_own_terms = has_own_terms)
}

# Format version 1 kept none.
with_guides <- function(x, ...) {
  attr(x, "fulcrum")$guides <- table_info(x)[["guides"]] %||% guide_limits(x, ...)
  x
}

# Standardizing magnifies the residual of a row whose leverage is near 1. If the residual was under
# 1 before that, the row is fitted well.
row_misfit_limit <- function(limit, leverage) pmax(limit, 1 / sqrt(pmax(1 - leverage, 0)))

describe_guides <- function(x, limits, name) {
  poor <- if (table_info(x)$unit == "row" && sum(limits$misfit) != 0) {
    fill("std_resid outside %s to %s", limits$misfit[[1L]], limits$misfit[[2L]])
  } else {
    fill("%s > %s", name, limits$misfit[[2L]])
  }
  usual <- if (isTRUE(limits$average > 1 / 3)) "halfway from the mean to 1" else "twice the mean"
  high <- if (isTRUE(limits$leverage > usual_leverage_limit(limits$average))) {
    fill("%s (too many pass %s)", limits$leverage, usual)
  } else {
    fill("%s (%s)", usual, signif(limits$leverage, 2L))
  }
  # A group with a term of its own has a leverage of 1.
  has_leverage <- table_info(x)$unit == "row" || any(takes_part(x) & x$status != "not_identified")
  paste0(
    poor,
    if (max(abs(limits$misfit)) > 2) " (too many pass 2)",
    if (isTRUE(limits[["has_own_terms"]])) {
      "; high leverage on a term is over twice a group's share of the rows"
    } else if (has_leverage) {
      fill("; high leverage is over %s", high)
    }
  )
}

# For each unit, whether it is past each line; and the lines in words. Without residuals there are
# none, since the leverage may then grow with a poor fit.
guide_lines <- function(x) {
  if (!has_residuals(x)) {
    return(NULL)
  }
  limits <- table_info(x)$guides
  measure <- misfit_measure(x)
  limit <- abs(limits$misfit)[1L + (measure$values > 0)]
  if (table_info(x)$unit == "row") {
    limit <- row_misfit_limit(limit, x$leverage)
  }
  list(
    poor = (abs(measure$values) > limit) %in% TRUE,
    leveraged = (x$leverage > limits$leverage | x$status == "not_identified") %in% TRUE,
    above_average = list(
      misfit = (abs(measure$values) > 1) %in% TRUE,
      leverage = (x$leverage > limits$average) %in% TRUE
    ),
    words = describe_guides(x, limits, measure$name)
  )
}

# A group that takes a term with it has leverage 1, which says nothing of the other terms. But in
# the direction that it moves those, its share of the information is at least `1 - cbar / move^2`.
# Least squares has each term's own share, as its partial leverage.
causes_beside_lost_terms <- function(x, relative_sizes) {
  info <- table_info(x)
  average <- x$size * info$row_leverage / info$p
  moves <- ranking(x, NULL)
  is_leveraged <- 1 - x$cbar / moves^2 > pmax(0.2, 2 * average)
  other <- "its own term"
  if (isTRUE(info$guides[["has_own_terms"]])) {
    sizes <- move_sizes(x)
    names <- paste0("partial_leverage_", colnames(sizes)[largest_cells(sizes)[, 2L]])
    shares <- vapply(seq_along(names), function(k) x[[names[[k]]]][k] %||% NA_real_, 1)
    is_leveraged <- is_leveraged | shares > 2 * average
    other <- ifelse((ranking(x)^2 > average) %in% TRUE, "differs from the rest", "nothing unusual")
  }
  ifelse(is_leveraged %in% TRUE, "leverage", ifelse(relative_sizes > 1.5, "size", other))
}

# Why each unit of `x` has the influence that it has, or NA if there are no guide lines.
influence_reasons <- function(x) {
  limits <- table_info(x)$guides
  guides <- guide_lines(x)
  if (is.null(guides) || nrow(x) == 0L) {
    return(rep(NA_character_, nrow(x)))
  }
  typical <- typical_leverage(x)
  is_size <- (typical / limits$average > pmax(x$leverage / typical, 1)) %in% TRUE
  cause <- ifelse(is_size, "size", "leverage")
  if (table_info(x)$unit == "set") {
    lost <- which(x$status == "not_identified")
    cause[lost] <- causes_beside_lost_terms(x[lost, ], typical[lost] / limits$average)
  }
  choose <- function(misfit, leverage, choices) {
    choices[cbind(seq_len(nrow(x)), 1L + misfit + 2L * leverage)]
  }
  mild <- choose(
    guides$above_average$misfit,
    guides$above_average$leverage,
    cbind(
      "nothing unusual",
      "some misfit",
      ifelse(is_size, "size", "some leverage"),
      paste0("some misfit, ", ifelse(is_size, "size", "some leverage"))
    )
  )
  both <- ifelse(cause == "leverage", "both", paste("poor fit and", cause))
  both[cause %in% c("differs from the rest", "nothing unusual")] <- "poor fit"
  choose(guides$poor, guides$leveraged, cbind(mild, "poor fit", cause, both))
}
