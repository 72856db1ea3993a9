# A family is evaluated in Rust only once Rust's version has been seen to agree with it. Names
# prove nothing: a user's own link can be called "logit".

named_link <- function(family) {
  name <- as.character(family$link)[1L]
  powers <- c(sqrt = 0.5, inverse = -1, "1/mu^2" = -2)
  if (name %in% c("identity", "log", "logit", "probit", "cauchit", "cloglog")) {
    list(link = name)
  } else if (name %in% names(powers)) {
    list(link = "power", link_parameter = powers[[name]])
  } else if (isTRUE(startsWith(name, "mu^"))) {
    power <- log2(family$linkfun(2))
    if (power == 1) list(link = "identity") else list(link = "power", link_parameter = power)
  }
}

likely_variance <- function(family) {
  theta <- get0(".Theta", environment(family$variance) %||% emptyenv(), inherits = FALSE)
  if (is.numeric(theta) && length(theta) == 1L && is.finite(theta)) {
    return(list(variance = "negative_binomial", variance_parameter = as.double(theta)))
  }
  probe <- suppressWarnings(family$variance(c(0.25, 0.5)))
  power <- if (length(probe) == 2L && isTRUE(all(probe > 0))) round(log2(probe[2] / probe[1]), 10L)
  if (isTRUE(all.equal(probe, c(0.1875, 0.25)))) {
    list(variance = "binomial")
  } else if (isTRUE(power == 0 || power >= 1)) {
    list(variance = "power", variance_parameter = as.double(power))
  }
}

# Rows: the mean, its derivative, the variance and the deviance, which is NaN where invalid.
builtin_values <- function(link, variance, y, eta) {
  request <- c(link, variance, list(y = as.double(y), eta = as.double(eta)))
  matrix(call_plain(rust_describe_family, request)$values, 4L)
}

# R's families keep their values slightly away from 0 and 1, hence the absolute allowance.
agrees <- function(theirs, ours, where, allowance = 1e-12) {
  length(theirs) == length(ours) &&
    isTRUE(all((abs(theirs - ours) <= 1e-9 * abs(ours) + allowance)[where]))
}

link_agrees <- function(family, link, eta) {
  all(vapply(
    c(1, 0.5, 1.5),
    function(stretch) {
      ours <- builtin_values(
        link,
        list(variance = "power", variance_parameter = 0),
        eta,
        stretch * eta
      )
      usable <- is.finite(ours[4L, ])
      agrees(family$linkinv(stretch * eta), ours[1L, ], usable) &&
        agrees(family$mu.eta(stretch * eta), ours[2L, ], usable)
    },
    NA
  ))
}

variance_agrees <- function(family, variance, y, mu) {
  all(vapply(
    c(1, 0.5, 1.5),
    function(stretch) {
      ours <- builtin_values(list(link = "identity"), variance, y, stretch * mu)
      usable <- !is.na(ours[4L, ])
      deviance <- pmax(ours[4L, ], 0)
      agrees(family$variance(stretch * mu), ours[3L, ], usable) &&
        agrees(family$dev.resids(y, stretch * mu, 1 + 0 * y), deviance, usable, 1e-6 * (1 + abs(y)))
    },
    NA
  ))
}

# Whether a family's functions all come from a package that treats every row alike.
is_uniform <- function(family) {
  homes <- vapply(
    family[c("linkinv", "mu.eta", "variance", "dev.resids")],
    function(part) {
      environmentName(topenv(environment(part) %||% baseenv()))
    },
    ""
  )
  all(homes %in% c("stats", "MASS"))
}

# Whether each value passes a test that a family applies to whole vectors.
each_valid <- function(test, values) {
  if (is.null(test) || isTRUE(test(values))) {
    TRUE
  } else {
    vapply(values, function(x) isTRUE(test(x)), NA)
  }
}

# The family as the core calls it. It always gets every row, since a link may hold a value for each.
family_evaluator <- function(family, fitted_eta) {
  n <- length(fitted_eta)
  typical <- mean(abs(fitted_eta))
  ratio <- function(eta) family$mu.eta(eta) / family$variance(family$linkinv(eta))
  function(input, depth) {
    known <- is.finite(input[seq_len(n)])
    eta <- ifelse(known, input[seq_len(n)], fitted_eta)
    mu <- family$linkinv(eta)
    variance <- rep_len(family$variance(mu), n)
    deviance <- family$dev.resids(input[n + seq_len(n)], mu, rep(1, n))
    valid <- known &
      variance > 0 &
      each_valid(family$valideta, eta) &
      each_valid(family$validmu, mu)
    deviance[is.na(valid) | !valid] <- NaN
    ratio_slope <- numeric(n)
    if (depth == 2L) {
      step <- 1e-4 * pmax(abs(eta), if (typical > 0) 0.01 * typical else 1)
      difference <- function(reach) ratio(eta + reach * step) - ratio(eta - reach * step)
      ratio_slope <- (8 * difference(1) - difference(2)) / (12 * step)
    }
    as.double(c(mu, rep_len(family$mu.eta(eta), n), variance, deviance, ratio_slope))
  }
}

# The limits of the mean at each end of the predictor; NA where it has none.
mean_limits <- function(family, n) {
  limit <- function(sign) {
    ends <- suppressWarnings(c(
      family$linkinv(rep(sign * 1e12, n)),
      family$linkinv(rep(sign * 1e15, n))
    ))
    if (isTRUE(max(ends) - min(ends) < 1e-5)) round(ends[[length(ends)]], 5L) else NA_real_
  }
  limits <- attempt(c(limit(-1), limit(1))) %||% c(NA_real_, NA_real_)
  if (isTRUE(limits[[1L]] == limits[[2L]])) {
    limits[[1L]] <- NA_real_
  }
  limits
}

glm_likelihood <- function(family, y, weights, eta) {
  n <- length(y)
  rows <- seq_len(n)
  if (is_uniform(family) && n > 100L) {
    rows <- c(which.min(eta), which.max(eta), round(seq(1, n, length.out = 100L)))
  }
  probe <- as.double(.subset(eta, rows))
  # A family that fails away from its own fit is simply not a built-in one.
  confirmed <- function(candidate, test) {
    attempt(if (!is.null(candidate) && suppressWarnings(test(candidate))) candidate)
  }
  link <- confirmed(named_link(family), function(link) link_agrees(family, link, probe))
  variance <- confirmed(likely_variance(family), function(variance) {
    variance_agrees(family, variance, as.double(.subset(y, rows)), family$linkinv(probe))
  })
  likelihood <- c(list(type = "glm", y = doubles(y), weights = doubles(weights)), link, variance)
  if (is.null(link) || is.null(variance)) {
    likelihood$evaluate <- family_evaluator(family, as.double(eta))
    likelihood$limits <- mean_limits(family, n)
  }
  likelihood
}

least_squares_likelihood <- function(y, weights) {
  list(
    type = "glm",
    y = doubles(y),
    weights = doubles(weights),
    link = "identity",
    variance = "power",
    variance_parameter = 0
  )
}

family_name <- function(family) sub("^Negative Binomial.*", "negative binomial", family$family)

is_negative_binomial <- function(family) startsWith(family$family, "Negative Binomial")

# From R 4.3 a family can state its dispersion, and `summary()` then uses that.
stated_dispersion <- function(family) {
  stated <- family[["dispersion"]]
  if (is.numeric(stated) && length(stated) == 1L && !is.na(stated)) as.double(stated)
}

is_count_family <- function(family) {
  family$family %in% c("binomial", "poisson") || is_negative_binomial(family)
}

# The dispersion, or NULL if it has to be estimated.
known_dispersion <- function(family) stated_dispersion(family) %||% if (is_count_family(family)) 1

# Whether the family gives only a mean and a variance, and no distribution.
is_quasi <- function(family) {
  startsWith(family$family, "quasi") || (is_count_family(family) && known_dispersion(family) != 1)
}
