# Runs the script in the folder given, and saves what it makes beside it.
folder <- commandArgs(trailingOnly = TRUE)[[1L]]
options(warn = 2L)

# The fits refer to this environment, so it is saved with them, as a user's data would be.
script <- new.env(parent = globalenv())
sys.source(file.path(folder, "script.R"), script, keep.source = FALSE)
fits <- script$make_fits()
results <- script$make_results(fits)
saved <- list(
  fits = fits,
  results = results,
  uses = script$use_all(fits, results),
  signatures = script$signatures()
)
rm(list = names(Filter(is.function, as.list(script))), envir = script)
saveRDS(saved, file.path(folder, "saved.rds"), compress = "xz")
