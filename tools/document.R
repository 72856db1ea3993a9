# Generates the wrappers and the help pages of the package in the folder given.
package <- commandArgs(trailingOnly = TRUE)[[1L]]

library_file <- system.file("libs", paste0("fulcrum", .Platform$dynlib.ext), package = "fulcrum")
routines <- getDLLRegisteredRoutines(dyn.load(library_file))$.Call
wrappers <- .Call(routines$wrap__make_fulcrum_wrappers, TRUE, "fulcrum")
header <- "# Generated from src/rust/src by tools/document: do not edit by hand.\n"
writeLines(c(header, trimws(wrappers)), file.path(package, "R", "extendr-wrappers.R"))

roxygen2::roxygenise(package, load_code = function(path) {
  sources <- new.env(parent = asNamespace("generics"))
  methods::setPackageName("fulcrum", sources)
  for (file in list.files(file.path(path, "R"), full.names = TRUE)) {
    sys.source(file, sources)
  }
  for (file in list.files(file.path(path, "data"), full.names = TRUE)) {
    load(file, sources)
  }
  sources
})
