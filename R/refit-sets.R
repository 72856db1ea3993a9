# The search for influential groups in a fit whose exact deletion needs real refits. The working
# model proposes the candidates, and refits rank them.

# How many of all the `groups` are refitted, to report the `top` few.
candidate_count <- function(top, search, groups) {
  as.integer(min(groups, if (search == "exhaustive") most_groups else max(3 * top, 20)))
}

# The length in standard errors of each row of `changes` in the `followed` targets.
followed_lengths <- function(changes, followed, back_end) {
  model <- back_end$model
  covariance <- full_covariance(back_end)
  errors <- root_or_na(diag(covariance))
  gradients <- cbind(
    diag(length(errors))[, computed_terms(followed, model), drop = FALSE],
    do.call(cbind, lapply(followed$functions, target_gradient, model$coefficients, errors))
  )[model$free, , drop = FALSE]
  covariance <- crossprod(gradients, covariance[model$free, model$free] %*% gradients)
  length_of <- function(change) {
    known <- !is.na(change)
    if (!any(known)) {
      return(NA_real_)
    }
    sqrt(sum(change[known] * qr.coef(qr(covariance[known, known]), change[known]), na.rm = TRUE))
  }
  apply(changes, 1L, length_of)
}

# The fields of the core's reply for the `top` few of the candidates that were `found`. Their
# `members` are the columns of a matrix, and `lengths` are in standard errors.
ranked_by_refits <- function(back_end, selection, found, top, progress) {
  model <- back_end$model
  delete <- function(groups) {
    units <- joined_units(selection, groups)
    result <- estimates_without(
      back_end,
      units,
      found$targets,
      deletion_settings(progress = progress)
    )
    changes <- do.call(cbind, c(list(matrix(0, units$count, 0L)), result$changes))
    names <- computed_targets(found$targets, model)
    lengths <- if (length(found$followed$names) == 0L) {
      result$columns$influence
    } else {
      own <- match(computed_targets(found$followed, model), names)
      followed_lengths(changes[, own, drop = FALSE], found$followed, back_end)
    }
    changes <- changes[, seq_along(names), drop = FALSE]
    list(changes = changes, lengths = lengths, status = statuses[result$status])
  }
  all <- delete(asplit(found$members, 2L))
  best <- utils::head(order(all$lengths, decreasing = TRUE), top)
  members <- found$members[, best, drop = FALSE]
  singles <- unique(c(members))
  own <- matrix(delete(as.list(singles))$lengths[match(members, singles)], nrow(members))
  list(
    members = c(members),
    changes = c(t(all$changes[best, , drop = FALSE])),
    lengths = all$lengths[best],
    masking = all$lengths[best] / colSums(own),
    status = all$status[best],
    tried = ncol(found$members)
  )
}
