//! A model is a set of estimating equations: a score and an information, for any part of the data.
//!
//! Deletion and search need nothing more. All else is a capability, which a model may lack.

use rand_pcg::Pcg64;

use super::constraints::Constraints;
use super::contribution::{Contributions, Information, Scores, WhitenedJacobian};
use super::likelihood::{Likelihood, Separable};
use super::prediction::Prediction;
use super::removal::Removal;
use super::scores::RowSlopes;
use super::summands::Summands;
use super::totals::{Evaluation, Totals};
use crate::error::Result;
use crate::kernel::{Control, Matrix, Rows, Vector, Work};
use crate::predictor::{Blocked, Design, Predictor};

/// Equations that borrow their data.
pub type BoxedEquations<'a> = Box<dyn Equations + 'a>;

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
    /// The observed information is symmetric. If it is not, every step is Newton's, and the
    /// expected information serves only to measure lengths and to show what is identified.
    pub symmetric: bool,
    /// The valid region may have edges that [`Equations::constraints`] does not list.
    pub has_unlisted_edges: bool,
    /// The rows are independent, each with a likelihood of its own.
    pub independent_rows: bool,
    /// A unit's contribution is found without a pass over the data.
    pub local_contributions: bool,
    /// So is the score of a cluster.
    pub local_scores: bool,
    /// A unit's contribution is all the observed information that its deletion takes away.
    pub exact_contributions: bool,
    /// The least information that the derivatives can tell from none, where the full data's is 1.
    pub resolution: f64,
    /// The work of one pass over the data.
    pub pass: Work,
    /// That for each of many points, if they can share one.
    pub shared_pass: Option<Work>,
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

/// Estimating equations in coordinates `t`, with `t = 0` at the estimate.
///
/// The methods that have a default are capabilities, and the default is to lack them.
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
    fn design_root(&self, _: &Control) -> Result<Option<Matrix>> {
        Ok(None)
    }

    /// The design, if the parameters enter only through a linear predictor.
    fn design(&self) -> Option<Design<'_>> {
        None
    }

    /// The function whose gradient is the score.
    fn objective(&self) -> Option<&dyn Objective> {
        None
    }

    /// The means of predicting responses, and of drawing new ones.
    fn fitted_values(&self) -> Option<&dyn FittedValues> {
        None
    }

    /// The objective as a sum of small terms with known Taylor series.
    fn summands(&self) -> Option<Box<dyn Summands + '_>> {
        None
    }

    /// The blocks of rows, if the design is stored by them.
    fn blocks(&self) -> Option<Blocks<'_>> {
        None
    }

    /// The means of evaluating small parts of the data alone.
    fn parts(&self) -> Option<Parts<'_>> {
        None
    }

    /// The series of each row's score, in a linear predictor.
    fn row_slopes(&self) -> Option<(Design<'_>, &dyn RowSlopes)> {
        None
    }

    /// The known edges of the valid region, at `t`.
    fn constraints(&self, _t: &[f64]) -> Result<Option<Constraints<'_>>> {
        Ok(None)
    }

    /// The means of deciding whether the data are separated.
    fn separation(&self) -> Option<Separation<'_>> {
        None
    }

    /// The equations with each row's weight multiplied by its factor, which is positive.
    fn reweighted(&self, _factors: &[f64]) -> Option<BoxedEquations<'_>> {
        None
    }

    /// The equations along the columns of `basis` alone, which may change their coordinates.
    fn confined(&self, _basis: &Matrix) -> Option<BoxedEquations<'_>> {
        None
    }

    /// The equations with the sorted `rows` gone, if that changes what other rows contribute.
    fn without(&self, _rows: &[usize]) -> Result<Option<BoxedEquations<'_>>> {
        Ok(None)
    }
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

    /// The whitened Jacobian, or the reason why a row of data has no rows of its own in it.
    fn jacobian(&self) -> Result<Box<dyn WhitenedJacobian + '_>>;

    /// The same point, with derivatives along the columns of `basis`.
    ///
    /// Rotating before summing avoids cancellation where the remaining information is small.
    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's>;

    /// For least squares, the derivatives of each row's whitened mean.
    fn accelerations(&self) -> Result<Option<Accelerations<'_>>> {
        Ok(None)
    }
}

/// A deviance, of which the score is minus half the gradient.
pub trait Objective: Sync {
    /// The measures of fit at each of `points`. The deviance is not finite at an invalid one.
    fn totals(&self, control: &Control, points: Rows, removal: Removal) -> Result<Vec<Totals>>;

    /// The model whose data are the fitted values, if it has any.
    ///
    /// The rise in its deviance is twice the Kullback-Leibler divergence from the fit.
    fn expectation(&self) -> Result<Option<BoxedEquations<'_>>>;

    /// [`Objective::expectation`] on the natural scale, with the tangent plane as its predictor.
    fn linearized_canonical(&self) -> Result<BoxedEquations<'_>>;
}

/// A model of the responses themselves.
pub trait FittedValues: Sync {
    /// What the other rows, with the parameters `t`, predict for the sorted `rows`.
    fn predict(&self, t: &[f64], rows: &[usize]) -> Result<Vec<Prediction>>;

    /// The predictor and the likelihood that give them.
    fn regression(&self) -> Parts<'_>;

    /// The equations of new data drawn from the model at its estimate, with any `shifts` added to
    /// its predictors.
    fn simulate(
        &self,
        shifts: &[f64],
        dispersion: f64,
        rng: &mut Pcg64,
    ) -> Result<BoxedEquations<'_>>;
}

/// A likelihood and its predictor.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    /// The predictor. That of [`Equations::parts`] has [`Predictor::some_at`].
    pub predictor: &'a dyn Predictor,
    /// The likelihood of all the rows.
    pub likelihood: &'a dyn Likelihood,
}

/// Independent rows, in blocks that each depend on a few combinations of the coordinates.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    /// The blocks and their maps.
    pub design: &'a Blocked<'a>,
    /// The likelihood of all the rows.
    pub likelihood: &'a dyn Likelihood,
}

/// Gives the first and second derivatives of one row's whitened mean.
pub type Accelerations<'a> = Box<dyn Fn(usize) -> (Vector, Matrix) + Send + Sync + 'a>;

/// A linear predictor, and a likelihood that can be separated by it.
#[derive(Clone, Copy)]
pub struct Separation<'a> {
    /// The predictor.
    pub predictor: Design<'a>,
    /// The likelihood.
    pub likelihood: &'a dyn Separable,
}

impl<'a> Separation<'a> {
    /// [`Separable::span`] of the design.
    pub(crate) fn span(self, control: &Control, removal: Removal) -> Result<Matrix> {
        match self.predictor {
            Design::Dense(linear) => self.likelihood.span(control, linear.rows(), removal),
            Design::Blocked(blocked) => {
                let kept =
                    |row| f64::from(self.likelihood.counts(row) && removal.factor(row) > 0.0);
                Ok(blocked.gram(&(0..blocked.size().0).map(kept).collect::<Vec<_>>()))
            }
        }
    }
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

    /// Whether one of some `constraints` belongs to a row that remains.
    pub fn applies(self, constraints: &Constraints, index: usize, removal: Removal) -> bool {
        let row = index / (constraints.values.len() / self.rows());
        self.counts(row) && removal.factor(row) > 0.0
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
        self.control.allow(units, self.pass_work() * passes)
    }

    /// The rows and the columns of the gradient as it is stored, and the rows of any blocks' maps.
    fn stored_size(self) -> (usize, usize, usize) {
        let stored = self.equations.design().map(|design| design.stored().size());
        let (rows, width) = stored.unwrap_or((self.rows(), self.dimension()));
        let blocks = self.equations.blocks().map_or(0, |blocks| blocks.design.blocks().count());
        (rows, width, blocks * width)
    }

    /// The work of the score at one point, which grows with a design that is not narrow.
    pub fn pass_work(self) -> Work {
        /// A visit allows for this many entries of the design, and any others take this much work.
        const NARROW: usize = 10;
        const ENTRY: Work = Work(1.0);
        let (rows, width, maps) = self.stored_size();
        let entries = (rows * width + maps * self.dimension()).saturating_sub(NARROW * self.rows());
        self.properties().pass + ENTRY * entries as f64
    }

    /// The work of the information at one point, and of factoring it.
    pub fn information_work(self) -> Work {
        let ((rows, width, maps), p) = (self.stored_size(), self.dimension());
        self.pass_work()
            + Work::product(rows, width, width)
            + Work::product(maps, p, p)
            + Work::factoring(p)
    }

    /// The information that a step takes, where this `kind` is asked for.
    pub fn step_information(self, kind: Information) -> Information {
        if self.properties().symmetric {
            kind
        } else {
            Information::Observed
        }
    }

    /// The work of one refit, where this is that of a `pass`.
    pub fn refit_work(self, pass: Work) -> Work {
        /// What any pass takes besides its rows.
        const OVERHEAD: Work = Work(1e4);
        /// How much slower the caller's functions are than compiled code.
        const CALLING_BACK: f64 = 50.0;
        let slowness = if self.properties().calls_back { CALLING_BACK } else { 1.0 };
        (pass + OVERHEAD) * slowness * (self.dimension() as f64 / 10.0).max(1.0)
    }
}
