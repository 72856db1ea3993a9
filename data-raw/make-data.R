# Builds data/*.rda. Run from the project's root; needs the Epi package (Debian: r-cran-epi).

# Breslow and Day (1980), Appendix III, as distributed in Epi.
source_data <- new.env()
utils::data("bdendo", package = "Epi", envir = source_data)
study <- source_data$bdendo
is_yes <- function(answer) as.integer(answer == "Yes")
endometrial <- data.frame(
  set = as.integer(study$set),
  case = as.integer(study$d),
  age = study$age,
  gall = is_yes(study$gall),
  hypertension = is_yes(study$hyp),
  obesity = is_yes(study$ob),
  estrogen = is_yes(study$est),
  dose = as.integer(as.character(study$cest)),
  duration = study$duration,
  other_drugs = is_yes(study$non)
)

# Finney (1947), as listed in Table 1 of Pregibon (1981).
finney <- data.frame(
  volume = c(
    3.7, 3.5, 1.25, 0.75, 0.8, 0.7, 0.6, 1.1, 0.9, 0.9, 0.8, 0.55, 0.6, 1.4, 0.75, 2.3, 3.2, 0.85,
    1.7, 1.8, 0.4, 0.95, 1.35, 1.5, 1.6, 0.6, 1.8, 0.95, 1.9, 1.6, 2.7, 2.35, 1.1, 1.1, 1.2, 0.8,
    0.95, 0.75, 1.3
  ),
  rate = c(
    0.825, 1.09, 2.5, 1.5, 3.2, 3.5, 0.75, 1.7, 0.75, 0.45, 0.57, 2.75, 3, 2.33, 3.75, 1.64, 1.6,
    1.415, 1.06, 1.8, 2, 1.36, 1.35, 1.36, 1.78, 1.5, 1.5, 1.9, 0.95, 0.4, 0.75, 0.03, 1.83, 2.2,
    2, 3.33, 1.9, 1.9, 1.625
  ),
  response = as.integer(1:39 %in% c(1:6, 14:18, 20, 25, 27, 29, 31, 34:36, 39))
)

# Feigl and Zelen (1965), as listed in Table 1 of Vos (1991).
feigl_zelen <- data.frame(
  wbc = c(
    2300, 750, 4300, 2600, 6000, 10500, 10000, 17000, 5400, 7000, 9400, 32000, 35000, 100000,
    100000, 52000, 100000
  ),
  time = c(65, 156, 100, 134, 16, 108, 121, 4, 39, 143, 56, 26, 22, 1, 1, 5, 65)
)

for (name in c("endometrial", "finney", "feigl_zelen")) {
  save(list = name, file = file.path("data", paste0(name, ".rda")), compress = "xz", version = 2)
}
