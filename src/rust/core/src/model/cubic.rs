//! The likelihood of all the data as a cubic about the estimate, from which a unit is taken away.
//!
//! This is for likelihoods whose terms are not small and independent, or have no known series.

use super::Totals;
use crate::error::Result;
use crate::kernel::products::{dot, norm, Rows};
use crate::kernel::triangle::{add_product, unpack, LinearMatrix};
use crate::kernel::{Matrix, Vector};

/// How far an approximation may be from the truth.
#[derive(Debug, Clone, Copy, Default)]
pub struct Remainder {
    /// The length of the error in the score.
    pub score: f64,
    /// The errors in the deviance and in chi-squared.
    pub totals: Totals,
}

impl std::ops::AddAssign for Remainder {
    fn add_assign(&mut self, other: Self) {
        self.score += other.score;
        self.totals += other.totals;
    }
}

/// An information matrix to the first power of `t`.
#[derive(Clone)]
pub struct LinearInformation {
    /// Its value at 0.
    pub constant: Matrix,
    /// Its change from there.
    pub change: LinearMatrix,
    /// What is left out has a norm of at most this times `|t|^2 / 2`.
    pub remainder: f64,
}

/// The expansion about `t = 0`.
pub struct Cubic {
    /// The remainders hold wherever `|t| <= radius`.
    pub radius: f64,
    /// The score at 0.
    pub score: Vector,
    /// The observed information, or if that is what the cubic is for, the reported.
    pub information: LinearInformation,
    /// The gradient and the Hessian of chi-squared.
    pub chisq: (Vector, Matrix),
    /// What those leave out is at most this times `|t|^3`.
    pub chisq_remainder: f64,
}

impl Cubic {
    /// The rise in the totals at each of `points`. The scores are added to `scores`.
    pub(crate) fn evaluate(&self, points: Rows, scores: &mut [f64]) -> Vec<Totals> {
        let (p, mut rises) = (points.width(), Vec::with_capacity(points.count()));
        let mut cubic = vec![0.0; p];
        self.information.change.each(points, |k, change| {
            let (t, point) = (points.row(k), Vector::from_column_slice(points.row(k)));
            let linear = &self.information.constant * &point;
            cubic.fill(0.0);
            add_product(&mut cubic, 1.0, change, t);
            for (j, score) in scores[k * p..][..p].iter_mut().enumerate() {
                *score += self.score[j] - linear[j] - 0.5 * cubic[j];
            }
            rises.push(Totals {
                deviance: (linear - 2.0 * &self.score).dot(&point) + dot(&cubic, t) / 3.0,
                chisq: (&self.chisq.0 + 0.5 * &self.chisq.1 * &point).dot(&point),
            });
        });
        rises
    }

    /// The error of [`Cubic::evaluate`] at this distance from 0.
    pub(crate) fn remainder(&self, length: f64) -> Remainder {
        let cube = if length <= self.radius { length.powi(3) } else { f64::INFINITY };
        let score = self.information.remainder * cube / 6.0;
        Remainder {
            score,
            totals: Totals { deviance: 0.5 * score * length, chisq: self.chisq_remainder * cube },
        }
    }

    /// Gives `visit` each position among `points` that is within the radius, the reported
    /// information there, and the norm of its error.
    pub(crate) fn each_information(&self, points: Rows, mut visit: impl FnMut(usize, Matrix, f64)) {
        let LinearInformation { constant, change, remainder } = &self.information;
        change.each(points, |k, change| {
            let length = norm(points.row(k));
            if length <= self.radius {
                visit(
                    k,
                    unpack(change, points.width()) + constant,
                    0.5 * remainder * length * length,
                );
            }
        });
    }
}

/// What one unit adds to the likelihood of the rest, as a function of `t`.
pub trait UnitTerms {
    /// What it adds to the totals, and the error. Its score is subtracted from `score`.
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> Result<(Totals, Remainder)>;

    /// Subtracts its reported information from `information`, and returns the norm of the error.
    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> Result<f64>;
}

/// The terms of one unit, which borrow their model.
pub type BoxedUnitTerms<'a> = Box<dyn UnitTerms + 'a>;

/// A series for the terms of any small unit.
pub trait UnitSeries: Sync {
    /// That of the sorted `rows`, unless they are too many.
    fn of(&self, rows: &[usize]) -> Option<BoxedUnitTerms<'_>>;
}

/// Why a cubic is wanted.
#[derive(Debug, Clone, Copy)]
pub struct CubicRequest {
    /// The greatest distance from 0 at which it will be used.
    pub radius: f64,
    /// Whether it is for the information of refits, and not for their estimates.
    pub information: bool,
}

/// A cubic, and the means of taking units away from it.
pub trait CubicModel: Sync {
    /// That of all the data.
    fn cubic(&self) -> &Cubic;

    /// The cheapest terms of the sorted `rows` that are exact or `will_do`, if any are cheaper than
    /// a pass.
    fn unit<'s>(
        &'s self,
        rows: &[usize],
        will_do: &dyn Fn(&dyn UnitTerms) -> Result<bool>,
    ) -> Result<Option<BoxedUnitTerms<'s>>>;
}
