//! A likelihood seen as a sum of small independent summands, for the series of exact deletion.

use super::removal::Removal;
use super::totals::Totals;
use crate::kernel::{dot, Matrix, Rows};

/// The last power in the series of chi-squared.
pub const CHISQ_ORDER: usize = 3;

pub(crate) fn factorial(k: usize) -> f64 {
    (1..=k).product::<usize>() as f64
}

/// One function of `s = direction . t`, as a term in the series of a summand.
#[derive(Debug, Clone, Copy, Default)]
pub struct RankOneTerm {
    /// The coefficients of `s`, `s^2`, `s^3` and `s^4`.
    pub series: [f64; 4],
    /// For a series cut after power m, the summand's remainder is at most `|t|^(m - 1)` times the
    /// sum over its terms of `bound * s^2`. Not finite if no bound can be given.
    pub bound: f64,
}

/// A list of terms and their directions.
#[derive(Debug, Clone, Default)]
pub struct RankOneTerms {
    /// One direction after another.
    pub directions: Vec<f64>,
    /// The terms.
    pub terms: Vec<RankOneTerm>,
}

impl RankOneTerms {
    /// The trace of their part in the bound. Infinite if any has no bound.
    pub(crate) fn bound_trace(&self, p: usize) -> f64 {
        let directions = self.directions.chunks_exact(p);
        let sum: f64 = directions.zip(&self.terms).map(|(u, term)| term.bound * dot(u, u)).sum();
        if sum.is_nan() {
            f64::INFINITY
        } else {
            sum
        }
    }

    pub(crate) fn push(&mut self, direction: &[f64], series: [f64; 4], bound: f64) {
        self.directions.extend_from_slice(direction);
        self.terms.push(RankOneTerm { series, bound });
    }
}

/// The series of the deviance to power `order`, and of chi-squared.
#[derive(Debug, Clone, Default)]
pub struct Expansion {
    /// 3 or 4.
    pub order: usize,
    /// The bounds must hold wherever `|t| <= radius`.
    pub radius: f64,
    /// The terms of the deviance.
    pub deviance: RankOneTerms,
    /// The terms of chi-squared.
    pub chisq: RankOneTerms,
    /// See [`Summands::chisq_gradient`]. Usually empty.
    pub chisq_gradient: Vec<f64>,
}

impl Expansion {
    pub(crate) fn new(order: usize, radius: f64) -> Self {
        Self { order, radius, ..Self::default() }
    }

    pub(crate) fn clear(&mut self) {
        for rank_one in [&mut self.deviance, &mut self.chisq] {
            rank_one.directions.clear();
            rank_one.terms.clear();
        }
    }
}

/// The change in the reported information, to the first power of `t`.
#[derive(Debug, Clone, Default)]
pub struct InformationExpansion {
    /// The bounds must hold wherever `|t| <= radius`.
    pub radius: f64,
    /// The change is the sum of `(rate . t) u u'`. These are the `u`, one after another.
    pub directions: Vec<f64>,
    /// These are the rates.
    pub rates: Vec<f64>,
    /// The norm of what is left out is at most the sum over these terms of `bound * s^2`.
    pub remainder: RankOneTerms,
}

impl InformationExpansion {
    /// Adds a term whose rate is `scale` times `along`.
    pub(crate) fn push(&mut self, direction: &[f64], scale: f64, along: &[f64]) {
        self.directions.extend_from_slice(direction);
        self.rates.extend(along.iter().map(|x| scale * x));
    }

    pub(crate) fn push_bound(&mut self, direction: &[f64], bound: f64) {
        self.remainder.push(direction, [0.0; 4], bound);
    }
}

/// Rows or matched sets, each of which can be expanded or evaluated alone.
pub trait Summands: Sync {
    /// The number of summands.
    fn count(&self) -> usize;

    /// The summand that holds a row.
    fn holding(&self, row: usize) -> usize;

    /// With more terms than this in a summand's cubic, its quartic has too many to be worth trying.
    fn most_terms_for_quartic(&self) -> f64 {
        12.0
    }

    /// The gradient of chi-squared at the estimate, if a cubic [`Expansion`] can make use of it.
    ///
    /// The term that the score's series lacks moves its root, and so changes chi-squared by its
    /// product with this gradient. Given that, the series of chi-squared includes the change.
    fn chisq_gradient(&self) -> Option<Vec<f64>> {
        None
    }

    /// Appends the series of one summand about `t = 0`.
    fn expand(&self, summand: usize, expansion: &mut Expansion);

    /// Appends terms with about the same bounds, but perhaps no series. A bound that is finite here
    /// is finite in [`Summands::expand`].
    fn expand_bounds(&self, summand: usize, expansion: &mut Expansion) {
        self.expand(summand, expansion)
    }

    /// The totals of one summand at `t`. Its score, times `sign`, is added to `score`.
    fn evaluate(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        score: &mut [f64],
    ) -> Totals;

    /// Appends the series of one summand's reported information about `t = 0`.
    fn expand_information(&self, summand: usize, expansion: &mut InformationExpansion);

    /// Adds `sign` times one summand's reported information at `t` to `sum`.
    fn add_information(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        sum: &mut Matrix,
    );
}

/// Independent rows, each with a known series in its own few predictors `eta`.
pub trait KnownRows: Sync {
    /// The derivatives of one row's totals in each of some sorted `lists` of its predictors.
    fn derivatives(&self, row: usize, eta: &[f64], lists: &[Vec<usize>], out: &mut [Totals]);

    /// Appends terms with its bounds and no series, given the `gradient` of each predictor.
    fn expand_bounds(&self, row: usize, eta: &[f64], gradient: Rows, expansion: &mut Expansion);
}
