//! A model is a set of estimating equations: a score and an information, for any part of the data.
//!
//! Deletion and search need nothing more. All else is a capability that a model may lack. Nothing
//! outside this module asks which model it holds.

pub mod capabilities;
pub mod clustered;
pub mod contribution;
pub mod correlated;
pub mod cox;
pub mod cubic;
pub mod distribution;
pub mod effects;
pub mod external;
pub mod glm;
pub mod independent;
pub mod likelihood;
pub mod prediction;
pub mod predictor;
pub mod regression;
pub mod removal;
pub mod separation;
pub mod strata;
pub mod taylor;
pub mod totals;
pub mod whiten;

use rand_pcg::Pcg64;

pub use self::removal::Removal;
pub use self::totals::Totals;

use self::capabilities::{Accelerations, Blocks, Constraints, Objective};
use self::clustered::Clustering;
use self::contribution::{Contributions, Scores};
use self::cubic::{CubicModel, CubicRequest};
use self::prediction::Prediction;
use self::separation::Separation;
use self::taylor::TaylorTerms;
use crate::error::Result;
use crate::kernel::control::Control;
use crate::kernel::products::Rows;
use crate::kernel::{Matrix, Vector};

/// A function of the caller's, from numbers and a selector to numbers.
pub type External<'a> = &'a (dyn Fn(&[f64], usize) -> Result<Vec<f64>> + Sync);

/// Equations that borrow their data.
pub type BoxedEquations<'a> = Box<dyn Equations + 'a>;

/// Which information matrix is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Information {
    /// Fisher's, which scoring uses. It is symmetric.
    Expected,
    /// Minus the derivative of the score, which Newton's method uses.
    Observed,
}

/// What a model knows of itself.
#[derive(Debug, Clone, Copy)]
pub struct Properties {
    /// The observed information equals the expected everywhere.
    pub canonical: bool,
    /// The expected information is known in its own right, and is not just the observed.
    pub has_expected: bool,
    /// The information whose inverse the fitter reports as the covariance.
    pub reported: Information,
    /// The score is linear, so one step is exact.
    pub linear_score: bool,
    /// Each row has a fitted value and a residual.
    pub residuals: bool,
    /// The rows are independent, each with a likelihood of its own.
    pub independent_rows: bool,
    /// Each row has one row of a whitened Jacobian.
    pub jacobian: bool,
    /// A unit's contribution is found without a pass over the data.
    pub local_contributions: bool,
    /// A unit's contribution is all the observed information that its deletion takes away.
    pub exact_contributions: bool,
    /// The least information that the derivatives can tell from none, where the full data's is 1.
    pub resolution: f64,
    /// The cost of one pass over the data, in visits to a row.
    pub pass_cost: f64,
    /// Whether a pass calls the caller's functions, which run on one thread.
    pub calls_back: bool,
    /// How many points one pass can usefully evaluate together.
    pub batch: usize,
}

/// The sizes against which a step counts as small, in the model's coordinates.
#[derive(Debug, Clone, Copy)]
pub struct Scale {
    /// The typical size of a whitened residual.
    pub residual: f64,
    /// The rounding error in a score.
    pub noise: f64,
    /// The most that a step of length 1 moves any predictor.
    pub reach: f64,
}

/// The score and the measures of fit at one point.
#[derive(Debug, Clone)]
pub struct Evaluation {
    /// Whether the point is in the model's valid region. If not, the rest mean nothing.
    pub is_valid: bool,
    /// The sum of the estimating functions.
    pub score: Vector,
    /// NaN where the model has no such measure.
    pub totals: Totals,
}

/// Estimating equations in coordinates `t`, with `t = 0` at the estimate.
///
/// No method has a default, so a model claims only the capabilities that it states.
pub trait Equations: Send + Sync {
    /// The number of rows that can be deleted.
    fn rows(&self) -> usize;

    /// The number of coordinates.
    fn dimension(&self) -> usize;

    /// Whether the row takes part in the equations.
    fn counts(&self, row: usize) -> bool;

    /// What the model knows of itself.
    fn properties(&self) -> Properties;

    /// The score at each of `points`, each with its own removal: one pass over the data.
    fn evaluate(
        &self,
        control: &Control,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Evaluation>>;

    /// The equations at `t`, ready to give information of this `kind` or the expected.
    fn at<'s>(
        &'s self,
        control: &'s Control,
        t: &[f64],
        kind: Information,
    ) -> Result<Box<dyn Derivatives + 's>>;

    /// Changes to coordinates `s` with `t = shift + map s`.
    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()>;

    /// The scales of the model, once its information is the identity.
    fn scale(&self, origin: &Evaluation) -> Result<Scale>;

    /// The triangular factor of a design that the parameters enter through, unweighted.
    fn design_root(&self, control: &Control) -> Result<Option<Matrix>>;

    /// The function whose gradient is the score.
    fn objective(&self) -> Option<&dyn Objective>;

    /// The objective as a sum of small terms with known Taylor series.
    fn series(&self) -> Option<Box<dyn TaylorTerms + '_>>;

    /// The blocks of rows, if the design is stored by them.
    fn blocks(&self) -> Option<Blocks<'_>>;

    /// Whether there is a cubic, and it is cheaper than passes for the estimates, or else the
    /// `information`, without this many `units`.
    fn cubic_pays(&self, units: usize, information: bool) -> bool;

    /// The objective as a cubic, from which units can be taken away.
    fn cubic<'s>(
        &'s self,
        control: &'s Control,
        request: CubicRequest,
    ) -> Result<Option<Box<dyn CubicModel + 's>>>;

    /// The known edges of the valid region, at `t`.
    fn constraints(&self, t: &[f64]) -> Result<Option<Constraints<'_>>>;

    /// The means of deciding whether the data are separated.
    fn separation(&self) -> Option<Separation<'_>>;

    /// The model of a refit, if that estimates parameters which these equations hold.
    fn clustering(&self) -> Result<Option<Clustering<'_>>>;

    /// What the other rows, with the parameters `t`, predict for the sorted `rows`.
    fn predict(&self, t: &[f64], rows: &[usize]) -> Result<Vec<Prediction>>;

    /// The equations with the sorted `rows` gone, if that changes what other rows contribute.
    fn without(&self, rows: &[usize]) -> Result<Option<BoxedEquations<'_>>>;

    /// The equations of new data drawn from the model at its estimate.
    fn simulate(&self, dispersion: f64, rng: &mut Pcg64) -> Result<BoxedEquations<'_>>;
}

/// The equations at one point.
pub trait Derivatives: Sync {
    /// The score of the data that remain.
    fn evaluate(&self, removal: Removal) -> Result<Evaluation>;

    /// Their information.
    fn information(&self, removal: Removal, kind: Information) -> Result<Matrix>;

    /// Prepares to give any unit's part of the score and the information.
    fn contributions(&self) -> Result<Box<dyn Contributions + '_>>;

    /// Prepares to give the score of any cluster of the data that remain.
    fn scores<'s>(&'s self, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>>;

    /// The same point, with derivatives along the columns of `basis`.
    ///
    /// Rotating before summing avoids cancellation where the remaining information is small.
    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's>;

    /// For least squares, the derivatives of each row's whitened mean.
    fn accelerations(&self) -> Result<Option<Accelerations<'_>>>;
}

/// Equations, with what is needed to work on them.
#[derive(Clone, Copy)]
pub(crate) struct Model<'a> {
    pub equations: &'a dyn Equations,
    pub control: &'a Control,
    pub scale: Scale,
}

impl<'a> Model<'a> {
    /// Equations that have not been whitened, and so have no scale yet.
    pub fn unscaled(equations: &'a dyn Equations, control: &'a Control) -> Self {
        Self {
            equations,
            control,
            scale: Scale { residual: 1.0, noise: 0.0, reach: f64::INFINITY },
        }
    }

    pub fn rows(self) -> usize {
        self.equations.rows()
    }

    pub fn dimension(self) -> usize {
        self.equations.dimension()
    }

    pub fn counts(self, row: usize) -> bool {
        self.equations.counts(row)
    }

    pub fn properties(self) -> Properties {
        self.equations.properties()
    }

    pub fn at(self, t: &[f64], kind: Information) -> Result<Box<dyn Derivatives + 'a>> {
        self.equations.at(self.control, t, kind)
    }

    pub fn origin(self, kind: Information) -> Result<Box<dyn Derivatives + 'a>> {
        self.at(&vec![0.0; self.dimension()], kind)
    }

    pub fn evaluate_many(self, points: Rows, removals: &[Removal]) -> Result<Vec<Evaluation>> {
        self.equations.evaluate(self.control, points, removals)
    }

    pub fn evaluate(self, t: &[f64], removal: Removal) -> Result<Evaluation> {
        Ok(self.evaluate_many(Rows::new(t, t.len()), &[removal])?.remove(0))
    }

    pub fn evaluate_origin(self) -> Result<Evaluation> {
        self.evaluate(&vec![0.0; self.dimension()], Removal::default())
    }

    /// The measures of fit at `t`; NaN if the model has no objective.
    pub fn totals(self, t: &[f64], removal: Removal) -> Result<Totals> {
        let Some(objective) = self.equations.objective() else { return Ok(Totals::UNDEFINED) };
        Ok(objective.totals(self.control, Rows::new(t, t.len()), removal)?[0])
    }

    /// Fails if the contributions of `units` units would take more passes than the caller allows.
    pub fn allow_contributions(self, units: usize) -> Result<()> {
        self.allow_passes(units, if self.properties().local_contributions { 0.0 } else { 1.0 })
    }

    /// Fails if the caller does not allow `units` units this many `passes` over the data each.
    pub fn allow_passes(self, units: usize, passes: f64) -> Result<()> {
        self.control.allow_visits(units, passes * self.properties().pass_cost)
    }
}
