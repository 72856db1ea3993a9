# Wald's test of several targets together, from any back end. Their covariances come from the
# variances of their sums in pairs, which are targets like any other.

# The same targets, with a column of `sums` for each that is wanted in their place.
summed_targets <- function(back_end, targets, sums) UseMethod("summed_targets")

#' @export
summed_targets.core <- function(back_end, targets, sums) c(targets, list(sums = sums))

#' @export
summed_targets.refit <- function(back_end, targets, sums) {
  model <- back_end$model
  sum_of <- function(k) {
    used <- which(sums[, k] != 0)
    function(coefficients) sum(sums[used, k] * target_estimates(targets, model, coefficients)[used])
  }
  functions <- stats::setNames(
    lapply(seq_len(ncol(sums)), sum_of),
    paste("sum", seq_len(ncol(sums)))
  )
  list(terms = integer(), derived = functions, functions = functions, names = names(functions))
}

# For each unit of a `selection`, a basis of the sums of the targets that can still be estimated.
estimable_sums <- function(back_end, selection, targets, test, settings) UseMethod("estimable_sums")

#' @export
estimable_sums.core <- function(back_end, selection, targets, test, settings) {
  model <- back_end$model
  request <- c(tested_request(targets, model), unit_request(selection), settings["tolerance"])
  found <- call_unchecked(rust_estimable_sums, model, request, progress = FALSE)
  count <- length(computed_targets(targets, model))
  owners <- factor(rep(seq_along(found$ranks), count * found$ranks), seq_along(found$ranks))
  lapply(unname(split(found$bases, owners)), matrix, nrow = count)
}

# If several are lost, some sum of those may remain, and a refit cannot show which.
#' @export
estimable_sums.refit <- function(back_end, selection, targets, test, settings) {
  status <- without_warnings(tests_without(
    back_end,
    selection,
    targets,
    test,
    settings
  ))$lines$status
  is_lost <- matrix(status == "not_identified", ncol = selection$count)
  lapply(seq_len(selection$count), function(unit) {
    diag(nrow(is_lost))[, !is_lost[, unit] & sum(is_lost[, unit]) == 1L, drop = FALSE]
  })
}

# The columns of a `basis`, and then their sums in pairs.
with_pairs <- function(basis) {
  pairs <- which(upper.tri(diag(ncol(basis))), arr.ind = TRUE)
  cbind(basis, basis[, pairs[, 1L], drop = FALSE] + basis[, pairs[, 2L], drop = FALSE])
}

# The sums in a `basis`, as matrices with a column for the full fit and then one for each unit:
# their `estimates` less the null value, their `df`, and the `variances` of `with_pairs()`.
summed_lines <- function(plan, selection, basis, settings) {
  sums <- with_pairs(basis)
  check_memory(
    8 * as.double(selection$count) * ncol(sums),
    "The covariances",
    "Pick fewer units or `terms`"
  )
  targets <- summed_targets(plan$back_end, plan$targets, sums)
  found <- tests_without(plan$back_end, selection, targets, plan$test, settings)
  own <- seq_len(ncol(basis))
  both <- function(full, lines) matrix(c(rep_len(full, ncol(sums)), lines), ncol(sums))
  status <- both(found$full$status, as.character(found$lines$status))[own, , drop = FALSE]
  list(
    estimates = both(found$full$estimate, estimates_of(found))[own, , drop = FALSE] -
      plan$test$null * colSums(basis),
    variances = both(found$full$std_error, found$lines$std_error)^2,
    df = both(found$full$df, found$lines$df)[own, , drop = FALSE],
    status = pooled_status(asplit(status, 1L)),
    notes = found$notes,
    paths = found$paths
  )
}

wald_statistics <- function(estimates, variances) {
  request <- list(estimates = c(estimates), variances = c(variances), count = nrow(estimates))
  call_plain(rust_wald_statistics, request)$statistics
}

# The covariance of the sums in a `basis`, in the fit of all the data.
summed_covariance <- function(plan, basis, settings) {
  settings$progress <- FALSE
  lines <- function(basis) without_warnings(summed_lines(plan, no_units(), basis, settings))
  count <- ncol(basis)
  # Sums of unequal size would lose the digits of the smaller.
  errors <- sqrt(lines(basis)$variances[seq_len(count), 1L])
  if (!isTRUE(all(errors > 0))) {
    return(matrix(NA_real_, count, count))
  }
  of_pairs <- lines(sweep(basis, 2L, errors, "/"))$variances[-seq_len(count), 1L]
  correlation <- diag(count) / 2
  correlation[upper.tri(correlation)] <- of_pairs / 2 - 1
  (correlation + t(correlation)) * outer(errors, errors)
}

# The same, if it gives them a joint test.
covariance_of_sums <- function(plan, basis, settings) {
  covariance <- summed_covariance(plan, basis, settings)
  if (anyNA(diag(covariance))) {
    abort(
      "undefined",
      "Some of `terms` have no estimate or no standard error in the fit of all the data, so there
      is no Wald test. If the data are separated, try `test = \"lr\"`."
    )
  }
  if (anyNA(covariance) || min(eigen(stats::cov2cor(covariance), TRUE, TRUE)$values) < 1e-9) {
    abort(
      "undefined",
      "The covariance of `terms` is singular, so they cannot be tested together. Either some depend
      on others, or there are too few clusters for so many."
    )
  }
  covariance
}

# The principal axes of the sums in a `basis`, each of variance 1. A series gives each variance to
# 1e-4, and correlated sums would magnify that.
principal_sums <- function(basis, covariance) {
  spectrum <- eigen(covariance, symmetric = TRUE)
  sweep(
    basis %*% spectrum$vectors,
    2L,
    sqrt(pmax(spectrum$values, 1e-15 * spectrum$values[[1L]])),
    "/"
  )
}

# The denominator's degrees of freedom from those of each axis, by Fai and Cornelius (1996).
joint_df <- function(df) {
  least <- do.call(pmin, asplit(df, 1L))
  expected <- colSums(1 + 2 / (df - 2))
  is_even <- colSums(df != rep(least, each = nrow(df))) == 0L
  as.vector(ifelse(is_even | least <= 2, least, 2 * expected / (expected - nrow(df))))
}

# The test of the sums in a `basis`: for the full fit, and then for each unit.
basis_tests <- function(plan, selection, basis, settings) {
  each <- with_distinct_warnings(lapply(
    single_plans(plan),
    summed_lines,
    selection,
    basis,
    settings
  ))
  found <- if (length(each) > 1L) {
    pooled_wald(plan$back_end, selection, each)
  } else {
    list(
      chisq = wald_statistics(each[[1L]]$estimates, each[[1L]]$variances),
      denominator_df = joint_df(each[[1L]]$df)
    )
  }
  status <- pooled_status(lapply(each, `[[`, "status"))
  c(
    found,
    list(df = rep(ncol(basis), length(status)), status = status),
    each[[1L]][c("notes", "paths")]
  )
}

# As `joint_tests()`. A unit that leaves some of the targets with no estimate has the others tested.
joint_wald <- function(plan, selection, settings) {
  independent <- plan$joint$basis
  first <- single_plans(plan)[[1L]]
  covariance <- plan$joint$covariance
  tests <- function(selection, basis) {
    within <- crossprod(basis, covariance %*% basis)
    basis_tests(plan, selection, principal_sums(independent %*% basis, within), settings)
  }
  found <- tests(selection, diag(ncol(independent)))
  partial <- which(found$status[-1L] == "not_identified")
  if (length(partial) == 0L || ncol(independent) == 1L) {
    return(found)
  }
  settings$progress <- FALSE
  chosen <- summed_targets(first$back_end, first$targets, independent)
  bases <- estimable_sums(
    first$back_end,
    joined_units(selection, as.list(partial)),
    chosen,
    first$test,
    settings
  )
  for (k in which(vapply(bases, ncol, 1L) %in% seq_len(ncol(independent) - 1L))) {
    again <- without_warnings(tests(joined_units(selection, list(partial[[k]])), bases[[k]]))
    for (field in c("chisq", "df", "denominator_df", "status")) {
      found[[field]][[partial[[k]] + 1L]] <- again[[field]][[2L]]
    }
  }
  found
}
