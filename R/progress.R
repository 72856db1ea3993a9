# A progress bar on stderr. The core calls `update` about ten times a second.

progress_line <- function(fraction, elapsed) {
  filled <- floor(30 * fraction)
  seconds <- ceiling(elapsed * (1 - fraction) / fraction)
  left <- if (!is.finite(seconds) || fraction >= 1) {
    ""
  } else if (seconds < 120) {
    paste(seconds, "s left")
  } else {
    paste(ceiling(seconds / 60), "min left")
  }
  bar <- paste0(strrep("=", filled), strrep(" ", 30 - filled))
  sprintf("\r[%s] %3.0f%% %-14s", bar, 100 * fraction, left)
}

progress_bar <- function(progress) {
  wanted <- if (is.null(progress)) interactive() else check_flag(progress, "progress")
  delay <- if (is.null(progress)) 2 else 0
  now <- function() proc.time()[["elapsed"]]
  started <- now()
  stage_started <- started
  current_stage <- 0
  drawn <- FALSE
  update <- function(stage, fraction) {
    # Stages differ in cost, so the time left is that of the current one.
    if (stage != current_stage) {
      current_stage <<- stage
      stage_started <<- now() - 0.05
    }
    if (wanted && now() - started >= delay) {
      cat(progress_line(fraction, now() - stage_started), file = stderr())
      drawn <<- TRUE
    }
  }
  list(update = update, close = function() {
    if (drawn) cat("\r", strrep(" ", 53L), "\r", sep = "", file = stderr())
  })
}
