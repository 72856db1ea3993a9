# Runs the README's examples, and fails unless they print what the README says. Saves their plot as
# forest.png in the folder given.
lines <- readLines("README.md")
fences <- matrix(grep("^```", lines), 2L)
fences <- fences[, lines[fences[1L, ]] == "```r", drop = FALSE]
code <- lines[unlist(Map(seq, fences[1L, ] + 1L, fences[2L, ] - 1L))]

options(width = 80)
png(file.path(commandArgs(trailingOnly = TRUE)[[1L]], "forest.png"), 900, 520, res = 110)
printed <- capture.output(source(exprs = parse(text = code), echo = FALSE, print.eval = TRUE))
invisible(dev.off())
writeLines(printed)
if (!identical(trimws(paste("#>", printed)), grep("^#>", code, value = TRUE))) {
  stop("The README's examples no longer print what the README says.", call. = FALSE)
}
