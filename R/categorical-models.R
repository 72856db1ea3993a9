#' Multinomial and ordinal models
#'
#' Fits from `nnet::multinom()`, `MASS::polr()`, `ordinal::clm()` and `rms::lrm()` work in every
#' function that takes a glm, with the exceptions below. A row may stand for several people, through
#' weights or a matrix of counts, and is then deleted whole. With two categories, the answers are
#' those of the binomial glm.
#'
#' Coefficients are named as in `vcov(fit)`, such as `high:age` in a multinomial model. There the
#' name of a variable stands for its coefficient in every category. Thresholds are coefficients too;
#' like an intercept, they are left out of the default `terms` of [leave_out()].
#'
#' nnet and `polr()` stop a little short of the maximum of the likelihood, whereas fulcrum starts
#' from the maximum itself. So an estimate can differ from `coef(fit)` in its third or fourth digit.
#'
#' @section Columns:
#' These columns of [obs_influence()] have a special meaning:
#'
#' | column | meaning |
#' |---|---|
#' | `fitted` | the probability of the row's own category; with two categories, of the second |
#' | `pearson`, `deviance` | the square roots of the row's contributions to those two statistics |
#' | `leverage` | `1 - det(I - H_k)`, where `H_k` has a row for each category but one |
#'
#' An ordinal residual is positive if the response is higher than expected. Residuals for an
#' unordered response with several categories have no sign. With `K` categories, [hat_matrix()] has
#' `K - 1` rows for each observation.
#'
#' @section When a category is emptied:
#' If a deletion removes everyone in a category, the coefficients that describe that category are
#' lost, and the others are still estimated. In an ordinal model, the two thresholds around an
#' emptied inner category are `not_identified`, and the threshold beside an emptied outer category
#' has `no_finite_estimate`. If the reference category of a multinomial model is emptied, only
#' differences between the other categories can be estimated; give them as formulas in `terms`.
#'
#' The one-step methods screen for separation by a rule with a safety margin, which is not proved to
#' find every case.
#'
#' @section What takes real refits, or is refused:
#' These models are [refitted][refitted-models] without each unit:
#'
#' * `multinom()` with `decay`, `censored` or `summ`;
#' * `clm()` with scale or nominal effects, structured thresholds or a link that has a parameter;
#' * any model with over 100 thresholds;
#' * `lrm(normwt = TRUE)`, whose variance depends on which rows remain.
#'
#' A multinomial design with collinear columns, and an ordinal response with an empty category, are
#' refused, because some coefficients are then arbitrary.
#'
#' HC2 and HC3 variances are not defined. With more than two categories, neither are
#' [neighbor_effects()] and [local_influence()] of the response. [influence_envelope()] draws each
#' row as one group, so it refuses a frequency table with a separate row for each category.
#'
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' fit <- MASS::polr(Sat ~ Infl + Type + Cont, MASS::housing, weights = Freq)
#' leave_out(fit, "ContHigh", by = ~Type, exponentiate = TRUE)
#' obs_influence(fit, "exact")
#' @name categorical-models
NULL
