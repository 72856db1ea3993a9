#' Oestrogens and endometrial cancer
#'
#' A matched case-control study in a Los Angeles retirement community. Each of 63 women with
#' endometrial cancer has four controls, matched on date of birth, marital status and residence.
#'
#' @format A data frame with 315 rows. Indicators are 1 for yes and 0 for no.
#'
#' | column | meaning |
#' |---|---|
#' | `set` | the matched set |
#' | `case` | endometrial cancer |
#' | `age` | in years |
#' | `gall` | gall-bladder disease |
#' | `hypertension` | hypertension |
#' | `obesity` | obesity; 50 are missing |
#' | `estrogen` | any use of oestrogens |
#' | `dose` | dose of conjugated oestrogen, from 0 (none) to 3; 8 are missing |
#' | `duration` | months of oestrogen use, up to 96; 17 are missing |
#' | `other_drugs` | use of other drugs |
#' @source Mack, T. M. et al. (1976). Estrogens and endometrial cancer in a retirement community.
#'   *New England Journal of Medicine* 294, 1262-1267. Listed in Appendix III of Breslow, N. E. and
#'   Day, N. E. (1980), *Statistical Methods in Cancer Research*, volume 1, IARC. The values here
#'   are those of `bdendo` in the Epi package.
#' @examples
#' clogit_rr(case ~ gall + duration + strata(set), endometrial)
"endometrial"

#' Vasoconstriction in the skin of the fingers
#'
#' Whether a breath of a given volume and rate caused a transient vasoconstriction, in 39 trials on
#' three people.
#'
#' @format A data frame with 39 rows: the `volume` and `rate` of air inspired, and the `response`,
#'   1 for constriction. Row 32 has rate 0.03, as Finney printed it and Pregibon used it; Pregibon
#'   notes that it was probably 0.30.
#' @source Finney, D. J. (1947). The estimation from individual records of the relationship between
#'   dose and quantal response. *Biometrika* 34, 320-334. As listed in Table 1 of Pregibon (1981).
#' @examples
#' glm(response ~ log(rate) + log(volume), binomial, finney)
"finney"

#' Survival with leukaemia
#'
#' The survival of 17 patients with leukaemia, and their white cell count at diagnosis.
#'
#' @format A data frame with 17 rows: the white cell count `wbc`, and the survival `time` in weeks.
#' @source Feigl, P. and Zelen, M. (1965). Estimation of exponential survival probabilities with
#'   concomitant information. *Biometrics* 21, 826-838. As listed in Table 1 of Vos (1991).
#' @examples
#' glm(time ~ log10(wbc), Gamma("log"), feigl_zelen)
"feigl_zelen"
