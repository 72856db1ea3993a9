# `tidy()` of a table, with its confidence intervals at another level.

#' @rdname fulcrum_table
#' @export
tidy.fulcrum_table <- function(
  x,
  ...,
  conf.int = FALSE, # nolint: object_name_linter. broom's own names.
  conf.level = NULL # nolint: object_name_linter.
) {
  check_method_dots(...)
  level <- if (!is.null(conf.level)) check_share(conf.level, "conf.level")
  is_asked <- check_flag(conf.int %||% FALSE, "conf.int") || !is.null(level)
  if (is_asked && !all(c("conf_low", "conf_high") %in% names(x))) {
    abort(
      "argument",
      "This result has no confidence intervals, so `conf.int` and `conf.level` do not apply.
      `leave_out()` and `reversal_path()` give intervals."
    )
  }
  if (is.null(level)) plain(x) else with_limits_at(x, level)
}

# Limits can be moved to another level only if they are Wald's, which is confirmed by making the
# present ones again.
with_limits_at <- function(x, level) {
  made <- first_part(verdict_info(x))
  lines <- plain(x)
  if (isTRUE(all.equal(level, made[["level"]]))) {
    return(lines)
  }
  limits_at <- function(level) {
    test <- asked_test(NULL, NULL, NULL, level, isTRUE(made[["exponentiate"]]))
    columns <- test_columns(on_link_scale(lines$estimate, test), lines[c("std_error", "df")], test)
    columns[c("conf_low", "conf_high")]
  }
  # Format version 2 kept no degrees of freedom.
  now <- attempt(unlist(limits_at(made$level), use.names = FALSE))
  given <- c(lines$conf_low, lines$conf_high)
  is_same <- abs(now - given) <= 1e-6 * abs(given - lines$estimate) | now == given
  if (is.null(now) || !all(is_same[!is.na(given)] %in% TRUE)) {
    abort(
      "argument",
      "These confidence intervals cannot be worked out again from the standard errors, so
      `conf.level` cannot change them. Make the result again with `level = %s`.",
      level
    )
  }
  lines[c("conf_low", "conf_high")] <- lapply(limits_at(level), replace, is.na(lines$conf_low), NA)
  lines
}
