# Builds the pkgdown site of the installed package into out/site, from a copy of the sources in the
# folder given, and fails on a broken link. pkgdown downloads the scripts for its search box and its
# menus; `--offline` leaves those out.
arguments <- commandArgs(trailingOnly = TRUE)
sources <- arguments[[1L]]
site <- file.path(normalizePath("out"), "site")

if ("--offline" %in% arguments) {
  options(repos = character())
  icons <- function(...) list(fontawesome::fa_html_dependency())
  utils::assignInNamespace("external_dependencies", icons, "pkgdown")
}

# pkgdown renders the Markdown at the top of a package, and has its own places for the rest.
pages <- c("README.md", list.files("docs", "[.]md$", full.names = TRUE))
places <- c(
  "[(]vignettes/(\\w+)[.]Rmd" = "(articles/\\1.html",
  "[(]NEWS[.]md" = "(news/index.html",
  "[(]docs/" = "("
)
for (page in pages) {
  text <- readLines(page)
  for (place in names(places)) {
    text <- gsub(place, places[[place]], text)
  }
  writeLines(text, file.path(sources, basename(page)))
}

unlink(site, recursive = TRUE)
pkgdown::build_site(
  sources,
  override = list(destination = site),
  preview = FALSE,
  new_process = FALSE,
  install = FALSE
)

broken_links <- function(page) {
  nodes <- xml2::xml_find_all(xml2::read_html(file.path(site, page)), "//a/@href | //img/@src")
  links <- sub("#.*", "", grep("^\\w+:", xml2::xml_text(nodes), value = TRUE, invert = TRUE))
  links <- unique(links[nzchar(links)])
  sprintf("%s: %s", page, links[!file.exists(file.path(site, dirname(page), links))])
}
broken <- unlist(lapply(list.files(site, "[.]html$", recursive = TRUE), broken_links))
if (length(broken) > 0L) {
  stop("Broken links:\n", paste(broken, collapse = "\n"), call. = FALSE)
}
