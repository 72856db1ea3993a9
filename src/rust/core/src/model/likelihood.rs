//! What a kind of data must supply: its likelihood as a function of one predictor for each row.

use std::ops::{AddAssign, Range, Sub};

use rand_pcg::Pcg64;

use super::contribution::Contributions;
use super::predictor::{Linear, Shape};
use super::taylor::TaylorTerms;
use crate::error::{Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::Rows;
use crate::kernel::Matrix;

/// Which information matrix is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Information {
    /// Fisher's, which scoring uses.
    Expected,
    /// Minus the second derivative, which Newton's method uses.
    Observed,
}

/// Rows whose weight is multiplied by `keep`. Deletion keeps nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Removal<'a> {
    /// The rows, sorted.
    pub rows: &'a [usize],
    /// The share of their weight that stays.
    pub keep: f64,
}

impl<'a> Removal<'a> {
    /// Deletes the sorted `rows`.
    pub fn of(rows: &'a [usize]) -> Self {
        Self { rows, keep: 0.0 }
    }

    /// The factor on one row's weight.
    #[inline]
    pub fn factor(self, row: usize) -> f64 {
        if self.rows.binary_search(&row).is_ok() {
            self.keep
        } else {
            1.0
        }
    }

    /// The removed rows that lie in `range`.
    pub fn within(self, range: Range<usize>) -> &'a [usize] {
        let position = |bound: usize| self.rows.partition_point(|&row| row < bound);
        &self.rows[position(range.start)..position(range.end)]
    }
}

/// The two measures of fit. The deviance is not finite outside the valid region.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// Minus twice the log-likelihood, up to a constant and the dispersion.
    pub deviance: f64,
    /// Pearson's statistic.
    pub chisq: f64,
}

impl Totals {
    /// The totals outside the valid region.
    pub const INVALID: Self = Self { deviance: f64::NAN, chisq: f64::NAN };

    /// Whether the likelihood is defined and positive.
    pub fn is_valid(self) -> bool {
        self.deviance.is_finite()
    }

    /// Both totals times a weight.
    pub fn times(self, weight: f64) -> Self {
        Self { deviance: weight * self.deviance, chisq: weight * self.chisq }
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.deviance += other.deviance;
        self.chisq += other.chisq;
    }
}

impl Sub for Totals {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self { deviance: self.deviance - other.deviance, chisq: self.chisq - other.chisq }
    }
}

/// "The predictor of `above` must rise at least as fast as that of `below`". A missing row is 0.
#[derive(Debug, Clone, Copy)]
pub struct SeparationConstraint {
    /// The row that must not fall behind.
    pub above: Option<usize>,
    /// The row that must not get ahead.
    pub below: Option<usize>,
}

impl SeparationConstraint {
    /// By how much `moves` respects the constraint; negative if it breaks it.
    pub fn margin(self, moves: &[f64]) -> f64 {
        self.above.map_or(0.0, |row| moves[row]) - self.below.map_or(0.0, |row| moves[row])
    }

    /// The constraint with the least margin.
    pub fn tightest(candidates: impl Iterator<Item = Self>, moves: &[f64]) -> Option<Self> {
        candidates.min_by(|a, b| a.margin(moves).total_cmp(&b.margin(moves)))
    }
}

/// A likelihood that borrows its data.
pub type BoxedLikelihood<'a> = Box<dyn Likelihood + 'a>;

/// A log-likelihood `l(eta)`, where `eta` has one entry for each row.
///
/// `gradient` is always the derivative of `eta` with respect to the parameters.
pub trait Likelihood: Send + Sync {
    /// The number of rows.
    fn rows(&self) -> usize;

    /// Whether [`Likelihood::evaluate`] accepts any range of rows, and not only all of them.
    fn is_separable(&self) -> bool {
        false
    }

    /// Whether the observed information in `eta` equals the expected.
    fn is_canonical(&self) -> bool {
        true
    }

    /// Whether the deviance is a quadratic in `eta`.
    fn is_quadratic(&self) -> bool {
        false
    }

    /// Whether a unit's share is all the observed information that its deletion takes away.
    fn has_exact_contributions(&self) -> bool {
        true
    }

    /// Whether [`Contributions::jacobian`] exists.
    fn has_jacobian(&self) -> bool;

    /// Whether the row takes part in the likelihood.
    fn counts(&self, row: usize) -> bool;

    /// Each row's group, if adding a constant to a group's predictors changes nothing.
    fn baseline_groups(&self) -> Option<&[usize]> {
        None
    }

    /// The open interval in which each predictor must lie.
    fn bounds(&self) -> (f64, f64) {
        (f64::NEG_INFINITY, f64::INFINITY)
    }

    /// Replaces the predictors of the rows from `first` on by the slopes `dl / d eta`.
    fn evaluate(&self, first: usize, values: &mut [f64], removal: Removal) -> Result<Totals>;

    /// `G' W G`, where `W` is the information in `eta`.
    fn information(
        &self,
        control: &Control,
        eta: &[f64],
        gradient: Rows,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix>;

    /// Prepares to give each unit's share of the score and the information.
    fn contributions<'a>(
        &'a self,
        eta: &'a [f64],
        gradient: Rows<'a>,
    ) -> Result<Box<dyn Contributions + 'a>>;

    /// Weights on the rows that sum all the constraints, each with a positive factor.
    ///
    /// The constraints are what a direction must respect for the likelihood never to fall along it.
    /// For risk sets, the slopes at equal risks are such a sum.
    fn summed_constraints(&self, removal: Removal) -> Result<Vec<f64>> {
        let mut slopes = vec![0.0; self.rows()];
        self.evaluate(0, &mut slopes, removal)?;
        Ok(slopes)
    }

    /// The constraint that `moves` respects least.
    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint>;

    /// The likelihood whose data are the fitted values at `eta`.
    ///
    /// The rise in its deviance is twice the Kullback-Leibler divergence from the fit.
    fn expectation(&self, eta: &[f64]) -> Result<BoxedLikelihood<'_>>;

    /// [`Likelihood::expectation`] on the natural scale, with the tangent plane as its predictor.
    fn linearized_canonical(
        &self,
        eta: &[f64],
        gradient: Rows,
    ) -> Result<(BoxedLikelihood<'_>, Linear<'_>)> {
        Ok((self.expectation(eta)?, Linear::tangent(eta.to_vec(), gradient, |_| 1.0)))
    }

    /// The likelihood of new responses drawn from the model at `eta`.
    fn simulate(
        &self,
        eta: &[f64],
        dispersion: f64,
        rng: &mut Pcg64,
    ) -> Result<BoxedLikelihood<'_>>;

    /// The likelihood as a sum of small summands with known Taylor series, if it is one.
    fn taylor_terms<'a>(&'a self, _shape: Shape<'a>) -> Option<Box<dyn TaylorTerms + 'a>> {
        None
    }

    /// For least squares, each row's first and second derivative of the whitened mean in `eta`.
    fn least_squares(&self, _eta: &[f64]) -> Result<Option<Vec<[f64; 2]>>> {
        Ok(None)
    }
}

/// The slopes at `eta`, which must be valid.
pub(crate) fn slopes_at(likelihood: &dyn Likelihood, eta: &[f64]) -> Result<Vec<f64>> {
    let mut slopes = eta.to_vec();
    let totals = likelihood.evaluate(0, &mut slopes, Removal::default())?;
    totals.is_valid().then_some(slopes).ok_or(Error::OutOfRange)
}
