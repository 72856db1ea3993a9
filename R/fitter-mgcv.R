# Additive models from mgcv, and scam's, by real refits.

gam_traits <- function(fit) {
  new_traits(tables = summary_tables, fields = function(fit, recipe, positions) {
    names <- names(coefficients_of(fit))
    labels <- unlist(lapply(fit[["smooth"]], `[[`, "label"))
    of_smooth <- function(label) which(startsWith(names, paste0(label, ".")))
    list(smooths = sapply(labels, of_smooth, simplify = FALSE))
  })
}
