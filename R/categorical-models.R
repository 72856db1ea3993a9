#' Multinomial and ordinal models
#'
#' Fits from `nnet::multinom()`, `MASS::polr()`, `ordinal::clm()` and `rms::lrm()` go wherever a glm
#' does, but for the exceptions below. A row is one draw, or with weights or a matrix of counts
#' several draws, from all the categories. It is deleted whole. With two categories the answers are
#' those of the binomial glm.
#'
#' Coefficients have the names of `vcov(fit)`, such as `high:age` in a multinomial model, where the
#' name of a variable stands for its coefficient in every category. Thresholds are coefficients too,
#' and like an intercept are left out of the default `terms` of [leave_out()]. nnet and `polr()`
#' stop early, so every method starts from the maximum itself, and an estimate can differ from
#' `coef(fit)` in its third or fourth digit.
#'
#' @section Columns:
#' | column | meaning |
#' |---|---|
#' | `fitted` | the chance of the row's own category; with two categories, of the second |
#' | `pearson`, `deviance` | the roots of the row's parts of those two statistics |
#' | `leverage` | `1 - det(I - H_k)`, where `H_k` has a row for each category but one |
#'
#' An ordinal residual is positive if the response is higher than expected. An unordered response of
#' several categories has no such sign. [hat_matrix()] has the same `K - 1` rows for each
#' observation.
#'
#' @section When a category is emptied:
#' Without the only people in a category, what describes that category is lost and the rest keeps
#' its numbers. In an ordinal model, the two thresholds around an inner category are
#' `not_identified`, and the one beside an outer category has `no_finite_estimate`. Without the
#' reference category of a multinomial model, only differences between the others remain; give those
#' as formulas in `terms`.
#'
#' The one-step methods look for separation by a rule with a margin, which is no proof.
#'
#' @section What takes real refits, or is refused:
#' Real refits ([refitted-models]) serve `multinom()` with `decay`, `censored` or `summ`; `clm()`
#' with scale or nominal effects, structured thresholds or a link that has a parameter; and any
#' model with over 100 thresholds. So it does `lrm(normwt = TRUE)`, whose variance depends on the
#' rows that remain. A multinomial design with collinear columns, and an ordinal response with an
#' empty category, are refused, since some coefficients are then arbitrary.
#'
#' HC2 and HC3 variances are not defined; nor, with over two categories, are [neighbor_effects()]
#' and the local influence of the response. [influence_envelope()] draws each row as one group, so
#' it refuses a frequency table with a line for each category.
#'
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' fit <- MASS::polr(Sat ~ Infl + Type + Cont, MASS::housing, weights = Freq)
#' leave_out(fit, "ContHigh", by = ~Type, exponentiate = TRUE)
#' obs_influence(fit, "exact")
#' @name categorical-models
NULL
