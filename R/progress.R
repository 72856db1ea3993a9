# A progress bar on stderr. The core calls `update` about ten times a second.

# Stages differ in cost, so the time left is that of the current one. `step` counts those shown.
progress_line <- function(fraction, elapsed, step) {
  filled <- floor(30 * fraction)
  seconds <- ceiling(elapsed * (1 - fraction) / fraction)
  left <- if (!is.finite(seconds) || fraction >= 1) {
    sprintf("step %d", step)
  } else if (seconds < 120) {
    sprintf("step %d: %.0f s left", step, seconds)
  } else {
    sprintf("step %d: %.0f min left", step, ceiling(seconds / 60))
  }
  bar <- paste0(strrep("=", filled), strrep(" ", 30 - filled))
  sprintf("\r[%s] %3.0f%% %-24s", bar, 100 * fraction, left)
}

progress_bar <- function(progress) {
  wanted <- if (is.null(progress)) interactive() else check_flag(progress, "progress")
  delay <- if (is.null(progress)) 1 else 0
  now <- function() proc.time()[["elapsed"]]
  started <- now()
  stage_started <- started
  current_stage <- 0
  drawn <- numeric()
  update <- function(stage, fraction) {
    if (stage != current_stage) {
      current_stage <<- stage
      stage_started <<- now() - 0.05
    }
    if (wanted && now() - started >= delay) {
      drawn <<- union(drawn, stage)
      cat(progress_line(fraction, now() - stage_started, length(drawn)), file = stderr())
    }
  }
  list(update = update, close = function() {
    if (length(drawn) > 0L) cat("\r", strrep(" ", 63L), "\r", sep = "", file = stderr())
  })
}
