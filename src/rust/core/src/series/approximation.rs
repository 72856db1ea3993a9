//! What deletion asks of a series: the sums and the variances of the data without a unit.

use std::borrow::Cow;

use crate::error::Result;
use crate::interface::{BoxedUnitTerms, Contribution, Remainder, Totals, CHISQ_ORDER};
use crate::kernel::{dot, Matrix, Rows};

/// The relative error allowed in a change of deviance or chi-squared, from each of two sources.
pub const TOTALS_TOLERANCE: f64 = 5e-6;
/// The relative error allowed in a variance. That in a standard error is half as much.
pub const VARIANCE_TOLERANCE: f64 = 1e-4;
/// The relative error allowed in a solution that a robust variance is built from.
pub const SOLUTION_TOLERANCE: f64 = 0.1 * VARIANCE_TOLERANCE;

/// What a series of the sums is for.
#[derive(Debug, Clone, Copy)]
pub enum Purpose {
    /// Estimates to this tolerance, with the falls in deviance and chi-squared.
    Estimates(f64),
    /// The estimates alone.
    Points(f64),
    /// The deviance at given points.
    Deviances,
}

impl Purpose {
    /// The relative error allowed.
    pub fn tolerance(self) -> f64 {
        match self {
            Self::Estimates(tolerance) | Self::Points(tolerance) => tolerance,
            Self::Deviances => 4.0 * TOTALS_TOLERANCE,
        }
    }

    pub fn needs_chisq(self) -> bool {
        matches!(self, Self::Estimates(_))
    }
}

/// The highest powers that are wanted, of those that a series has. With 0, a sum means nothing.
#[derive(Debug, Clone, Copy)]
pub struct Orders {
    /// Those of the deviance, whose gradient gives the score.
    pub deviance: usize,
    pub chisq: usize,
}

impl Orders {
    pub const ALL: Self = Self { deviance: 4, chisq: CHISQ_ORDER };
    pub const DEVIANCE: Self = Self { chisq: 0, ..Self::ALL };
    pub const CHISQ: Self = Self { deviance: 0, ..Self::ALL };
    /// A cheaper score, for points that are still far from their estimates.
    pub const ROUGH: Self = Self { deviance: 3, chisq: 0 };
}

/// The error that the caller can bear in the sums, or in a unit's own terms if given their totals.
pub type Budget<'a> = &'a dyn Fn(Option<Totals>) -> Remainder;

/// The data without one unit, as an approximation sees them.
#[derive(Default)]
pub struct Query<'a> {
    /// The unit's sorted rows.
    pub rows: &'a [usize],
    /// Its own terms, unless its rows are simply left out of the parts that hold them.
    pub own: Option<BoxedUnitTerms<'a>>,
    /// The parts of the data that are evaluated exactly for it, and not by their series.
    pub exact: Cow<'a, [usize]>,
    /// The error that the caller can bear.
    pub allowed: Remainder,
    /// The totals of all the data at the estimate, less those that remain at the last point.
    pub fall: Totals,
    /// The error at the last point, or at first the error to be expected.
    pub remainder: Remainder,
    /// Whether the error is forecast to be too large, so that the series can give only a start.
    pub is_doubtful: bool,
}

/// A stand-in for the sums of the data. Its remainder is bounded or measured.
pub trait Approximation: Sync {
    /// Prepares to evaluate the data without the sorted `rows` near `point`, as cheaply as the
    /// `budget` permits. `None` if that cannot be done at all.
    fn query<'s>(&'s self, rows: &'s [usize], point: &[f64], budget: Budget) -> Option<Query<'s>>;

    /// Gives each query its fall and its remainder at its point, and returns the scores that
    /// remain.
    ///
    /// It is fastest if the queries are sorted by their numbers of exact parts.
    fn evaluate(
        &self,
        queries: &mut [&mut Query],
        points: Rows,
        orders: Orders,
    ) -> Result<Vec<f64>>;

    /// The length of the gradient of chi-squared at the estimate.
    fn chisq_slope(&self) -> f64;

    /// Whether chi-squared allows for the error in the score, as if its gradient and the
    /// information were those at the estimate.
    fn corrects_chisq(&self) -> bool {
        false
    }

    /// The change in chi-squared over a very short `step` at `t`, if that is known.
    fn chisq_change(&self, t: &[f64], step: &[f64]) -> Option<f64>;

    /// The information of a query's unit at `t`, if it would be slow to find that again.
    fn own_information(&self, _: &Query, _t: &[f64]) -> Option<OwnInformation> {
        None
    }

    /// The means of following the information too, if units move some parts of the data far.
    fn information_update(&self) -> Option<&dyn InformationUpdate> {
        None
    }
}

/// Follows the information in the parts of the data that a query moves most.
pub trait InformationUpdate: Sync {
    /// What has gone from the observed information at `point`. A part that has changed by less than
    /// `negligible` may be left out.
    fn loss(&self, query: &Query, point: &[f64], negligible: f64) -> Result<Contribution>;

    /// The most that a step of length 1 takes from the slope of a row there, as a fraction of it.
    fn reach(&self, query: &Query) -> f64;

    /// The number of rows that are evaluated exactly.
    fn exact_rows(&self, query: &Query) -> usize;
}

/// What one unit's deletion does to the reported information at one point.
#[derive(Clone)]
pub struct OwnInformation {
    pub change: Matrix,
    /// A bound on the norm of the error in that.
    pub error: f64,
}

/// The data without one unit, and the targets whose variances are wanted there.
#[derive(Clone, Copy)]
pub struct VarianceQuery<'a> {
    /// The sorted rows that have gone.
    pub rows: &'a [usize],
    /// The directions that went with them.
    pub lost: Option<&'a Matrix>,
    pub gradients: Rows<'a>,
    /// The unit's leverage in the full fit.
    pub leverage: f64,
    /// Its information at its point, if that is known already.
    pub own: Option<&'a OwnInformation>,
}

/// The inverse of the information that remains, applied to the gradients of a query.
#[derive(Clone, Default)]
pub struct Solved {
    /// The model-based variances at dispersion 1, within [`VARIANCE_TOLERANCE`].
    pub variances: Vec<f64>,
    /// The inverse times each gradient, one after another.
    pub solutions: Vec<f64>,
    /// A bound on the error in any of those, relative to its length.
    pub error: f64,
}

impl Solved {
    /// From a function that replaces a gradient by its solution, with this `error`.
    pub fn new(gradients: Rows, error: f64, solve: impl Fn(&mut [f64])) -> Self {
        let mut solutions: Vec<f64> = Vec::with_capacity(gradients.count() * gradients.width());
        let variance = |gradient: &[f64]| {
            let start = solutions.len();
            solutions.extend_from_slice(gradient);
            solve(&mut solutions[start..]);
            dot(gradient, &solutions[start..])
        };
        Self { variances: gradients.iter().map(variance).collect(), solutions, error }
    }

    /// These gradients, and then those of the `other`.
    pub fn joined(mut self, mut other: Self) -> Self {
        self.variances.append(&mut other.variances);
        self.solutions.append(&mut other.solutions);
        Self { error: self.error.max(other.error), ..self }
    }
}

/// A stand-in for the pass that the remaining information would take.
pub trait InverseInformation: Sync {
    /// The answer to each query at its point, or `None` where it may not be accurate enough.
    fn solve(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Solved>>>;
}
