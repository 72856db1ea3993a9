# Runs the README's first example, and fails unless it prints what the README says. Saves its plot
# as forest.png in the folder given.
lines <- readLines("README.md")
fences <- grep("^```", lines)
block <- lines[seq(fences[[1L]] + 1L, fences[[2L]] - 1L)]

options(width = 80)
png(file.path(commandArgs(trailingOnly = TRUE)[[1L]], "forest.png"), 900, 520, res = 110)
printed <- capture.output(source(exprs = parse(text = block), echo = FALSE))
invisible(dev.off())
writeLines(printed)
if (!identical(trimws(paste("#>", printed)), grep("^#>", block, value = TRUE))) {
  stop("The README's example no longer prints what the README says.", call. = FALSE)
}
