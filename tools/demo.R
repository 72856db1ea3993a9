# Section 6 of Moolgavkar, Lustbader and Venzon (1984). Saves its figures in the folder given.
library(fulcrum)

save_figure <- function(name, code, height = 700) {
  file <- file.path(commandArgs(trailingOnly = TRUE)[[1L]], paste0(name, ".png"))
  png(file, width = 900, height = height, res = 110)
  on.exit(dev.off())
  force(code)
  cat("Saved", file, "\n")
}

fit <- clogit_rr(case ~ gall + duration + strata(set), endometrial, form = "additive")
print(fit)
cat("\n")
print(confint(fit))
cat("\n")
sets <- set_influence(fit)
print(summary(sets))
cat("\n")

used <- endometrial[names(fitted(fit)), ]
controls <- used[used$case == 0, ]
first <- rownames(controls)[!duplicated(controls$set)]
others <- list(
  exact = obs_influence(fit, "exact", rows = first),
  unadjusted = obs_influence(fit, rows = first, adjust = FALSE)
)

save_figure("overview", plot(sets))
save_figure("figure-1", plot(sets, "dfbeta", compare = c("newton", "exact")))
save_figure("figure-2", plot(sets, "leverage"), height = 550)
save_figure("figure-3", plot(obs_influence(fit, rows = first), "dfbeta", compare = others))
