//! The likelihood of all the data as a cubic about the estimate, from which a unit is taken away.
//!
//! This is for likelihoods whose terms are not small and independent, or have no known series.

use super::totals::Totals;
use crate::error::Result;
use crate::kernel::triangle::LinearMatrix;
use crate::kernel::{Control, Matrix, Vector};
use crate::predictor::Linear;

/// How far an approximation may be from the truth.
#[derive(Debug, Clone, Copy, Default)]
pub struct Remainder {
    /// The length of the error in the score.
    pub score: f64,
    /// The errors in the deviance and in chi-squared.
    pub totals: Totals,
}

impl Remainder {
    /// Any error at all.
    pub const UNBOUNDED: Self = Self {
        score: f64::INFINITY,
        totals: Totals { deviance: f64::INFINITY, chisq: f64::INFINITY },
    };

    /// Each error times a `factor`.
    pub fn times(self, factor: f64) -> Self {
        Self { score: factor * self.score, totals: self.totals.times(factor) }
    }

    /// Whether each error is at most that which is `allowed`.
    pub fn is_within(self, allowed: Self) -> bool {
        self.score <= allowed.score
            && self.totals.deviance <= allowed.totals.deviance
            && self.totals.chisq <= allowed.totals.chisq
    }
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
    /// The remainder holds wherever `|t| <= radius`.
    pub radius: f64,
    /// Its value at 0.
    pub constant: Matrix,
    /// Its change from there.
    pub change: LinearMatrix,
    /// What is left out has a norm of at most this times `|t|^2 / 2`.
    pub remainder: f64,
}

/// The expansion about `t = 0`.
pub struct Cubic {
    /// The score at 0.
    pub score: Vector,
    /// The observed information, whose radius is that of the cubic.
    pub information: LinearInformation,
    /// The gradient and the Hessian of chi-squared.
    pub chisq: (Vector, Matrix),
    /// What those leave out is at most this times `|t|^3`.
    pub chisq_remainder: f64,
}

/// What one unit adds to the likelihood of the rest, as a function of `t`.
pub trait UnitTerms {
    /// What it adds to the totals, and the error. Its score is subtracted from `score`.
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> (Totals, Remainder);

    /// Subtracts its reported information from `information`, and returns the norm of the error.
    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> f64;
}

/// The terms of one unit, which borrow their model.
pub type BoxedUnitTerms<'a> = Box<dyn UnitTerms + 'a>;

/// A series for the terms of any small unit.
pub trait UnitSeries: Send + Sync {
    /// That of the sorted `rows`, unless they are too many.
    fn of(&self, rows: &[usize]) -> Option<BoxedUnitTerms<'_>>;
}

/// A canonical likelihood whose cubic is known.
pub trait KnownCubic: Sync {
    /// The cubic in a `linear` predictor, with bounds that hold within `radius`, and a series for
    /// its units.
    fn expand<'a>(
        &'a self,
        control: &Control,
        linear: &'a Linear,
        radius: f64,
    ) -> Result<Option<(Cubic, Box<dyn UnitSeries + 'a>)>>;
}
