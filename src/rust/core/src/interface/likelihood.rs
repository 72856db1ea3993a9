//! What a kind of data must supply: its likelihood as a function of `k` predictors for each row.

use rand_pcg::Pcg64;

use super::contribution::{Contributions, Information, Scores, WhitenedJacobian};
use super::cubic::KnownCubic;
use super::prediction::Prediction;
use super::removal::Removal;
use super::scores::{RowSlopes, Spillover};
use super::separation::{Sensitivity, SeparationConstraint};
use super::summands::{KnownRows, Summands};
use super::totals::{Evaluation, Totals};
use super::weights::{BoundedDrift, RowWeights};
use crate::error::{Error, Result};
use crate::kernel::{Control, Matrix, Rows, Work};
use crate::predictor::{Linear, Shape, Sparse, Tangent};
use crate::units::Units;

const NO_NATURAL_SCALE: &str = "the invariant displacement moves along the natural parameter, \
    which is not known for this model; use another method";
const NO_SCORES: &str = "its score is not a sum over rows, so it has no robust variance";
const NO_PREDICTION: &str = "it has no fitted values";
const NO_DISTRIBUTION: &str = "it has no distribution to draw new data from";

/// A likelihood that borrows its data.
pub type BoxedLikelihood<'a> = Box<dyn Likelihood + 'a>;

/// The likelihood of some rows, to which that of all the others is simply added.
pub struct Part<'a> {
    /// The rows, sorted.
    pub rows: Vec<usize>,
    /// Their likelihood.
    pub likelihood: BoxedLikelihood<'a>,
}

/// Parts that add up to a likelihood.
#[derive(Clone, Copy)]
pub enum Partition<'a> {
    /// Each row.
    Rows,
    /// Groups of rows.
    Groups {
        /// Each row's group.
        labels: &'a [usize],
        /// Each group's rows.
        groups: &'a Units,
    },
}

/// What a likelihood knows of itself.
#[derive(Debug, Clone, Copy)]
pub struct Structure {
    /// The number `k` of predictors for each row. Those of a row are consecutive.
    pub predictors: usize,
    /// [`Likelihood::evaluate`] accepts any range of rows, and not only all of them.
    pub by_blocks: bool,
    /// The observed information in the predictors equals the expected.
    pub canonical: bool,
    /// The expected information is Fisher's, and not a stand-in for it.
    pub has_expected: bool,
    /// The fitter's covariance is the inverse of the observed information.
    pub reports_observed: bool,
    /// The deviance is a quadratic in the predictors.
    pub quadratic: bool,
    /// The rows are independent, each with a likelihood of its own.
    pub independent_rows: bool,
    /// A unit's contribution is all the observed information that its deletion takes away.
    pub exact_contributions: bool,
    /// The work of one evaluation.
    pub pass: Work,
    /// An evaluation calls the caller's functions.
    pub calls_back: bool,
}

impl Structure {
    /// That of `n` rows with one predictor each, of which no more is claimed than that their
    /// expected information is Fisher's and is the one reported.
    pub fn of_rows(n: usize) -> Self {
        Self {
            predictors: 1,
            by_blocks: false,
            canonical: false,
            has_expected: true,
            reports_observed: false,
            quadratic: false,
            independent_rows: false,
            exact_contributions: false,
            pass: Work::visits(n as f64),
            calls_back: false,
        }
    }
}

/// A log-likelihood `l(eta)`.
///
/// Every default says that a capability is absent.
pub trait Likelihood: Send + Sync {
    /// The number of rows.
    fn rows(&self) -> usize;

    /// What the likelihood knows of itself.
    fn structure(&self) -> Structure;

    /// Whether the row takes part in the likelihood.
    fn counts(&self, row: usize) -> bool;

    /// Whether it changes with the predictor at this `index`.
    fn depends_on(&self, index: usize) -> bool {
        self.counts(index / self.structure().predictors)
    }

    /// Replaces the predictors of the rows from `first` on by the slopes `dl / d eta`.
    fn evaluate(&self, first: usize, values: &mut [f64], removal: Removal) -> Result<Totals>;

    /// `G' W G`, where `W` is the information in `eta` and `G` is the gradient.
    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix>;

    /// The diagonal of `W`, if the rows are independent and each has one predictor. With it, a
    /// design with large factors is stored by blocks.
    fn diagonal(&self) -> Option<&dyn RowWeights> {
        None
    }

    /// Prepares to give each unit's part of the score and the information.
    fn contributions<'a>(&'a self, at: Tangent<'a>) -> Result<Box<dyn Contributions + 'a>>;

    /// Prepares to give the score of any cluster of the data that remain.
    fn scores<'a>(&'a self, _: Tangent<'a>, _: Removal<'a>) -> Result<Box<dyn Scores + 'a>> {
        Err(Error::Undefined(NO_SCORES))
    }

    /// The series of each row's score, if the rows are independent and each has one predictor.
    fn row_slopes(&self) -> Option<&dyn RowSlopes> {
        None
    }

    /// Proven limits on how far its information moves.
    fn bounded_drift(&self) -> Option<&dyn BoundedDrift> {
        None
    }

    /// What a deletion does to the scores of other rows, if [`Likelihood::part`] may be large.
    fn spillover(&self) -> Option<&dyn Spillover> {
        None
    }

    /// The whitened Jacobian, or the reason why a row of data has no rows of its own in it.
    fn jacobian<'a>(&'a self, at: Tangent<'a>) -> Result<Box<dyn WhitenedJacobian + 'a>>;

    /// What the other rows predict for the sorted `rows`, given each predictor by its index.
    fn predict(&self, _eta: &dyn Fn(usize) -> f64, _rows: &[usize]) -> Result<Vec<Prediction>> {
        Err(Error::Undefined(NO_PREDICTION))
    }

    /// A way to evaluate many points together that is much faster than one at a time.
    fn batch_evaluation(&self) -> Option<&dyn BatchEvaluation> {
        None
    }

    /// The smallest part that holds those of the sorted `rows` that count, if it has at `most` this
    /// many.
    fn part(&self, _rows: &[usize], _most: usize) -> Option<Part<'_>> {
        None
    }

    /// Whether deleting the sorted `rows` changes only the part that holds them.
    fn is_local(&self, _rows: &[usize]) -> bool {
        true
    }

    /// The parts for each of which a series is to be measured.
    fn partition(&self) -> Option<Partition<'_>> {
        None
    }

    /// The likelihood with the sorted `rows` gone, if that changes what other rows contribute.
    fn without(&self, _rows: &[usize]) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(None)
    }

    /// The likelihood with each row's weight multiplied by its factor, which is positive.
    fn reweighted(&self, _factors: &[f64]) -> Option<BoxedLikelihood<'_>> {
        None
    }

    /// A cubic with proven bounds, for a likelihood that is no sum of small terms.
    fn cubic(&self) -> Option<&dyn KnownCubic> {
        None
    }

    /// Each predictor's group, if adding a constant to those of a group changes nothing.
    fn baseline_groups(&self) -> Option<&[usize]> {
        None
    }

    /// The open interval in which each predictor must lie, if it is known to have an end.
    fn bounds(&self) -> Option<(f64, f64)> {
        None
    }

    /// The means of deciding whether the data are separated.
    fn separable(&self) -> Option<&dyn Separable> {
        None
    }

    /// The likelihood whose data are the fitted values at `eta`.
    fn expectation(&self, _eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(None)
    }

    /// [`Likelihood::expectation`] on the natural scale, with the tangent plane as its predictor.
    ///
    /// The default serves a likelihood whose predictor is the natural parameter already.
    fn linearized_canonical(&self, at: Tangent) -> Result<(BoxedLikelihood<'_>, Linear<'_>)> {
        let expectation = self.expectation(at.eta)?.filter(|_| self.structure().canonical);
        linearized(expectation, at)
    }

    /// The likelihood of new responses drawn from the model at `eta`.
    fn simulate(
        &self,
        _eta: &[f64],
        _dispersion: f64,
        _: &mut Pcg64,
    ) -> Result<BoxedLikelihood<'_>> {
        Err(Error::Undefined(NO_DISTRIBUTION))
    }

    /// The likelihood as a sum of small terms with known Taylor series, if it is one.
    fn summands<'a>(&'a self, _shape: Shape<'a>) -> Option<Box<dyn Summands + 'a>> {
        None
    }

    /// The series of each row in its own predictors, if it has several and that is known.
    fn known_rows(&self) -> Option<&dyn KnownRows> {
        None
    }

    /// For least squares, each row's first and second derivative of the whitened mean in `eta`.
    fn least_squares(&self, _eta: &[f64]) -> Result<Option<Vec<[f64; 2]>>> {
        Ok(None)
    }
}

/// A likelihood with a pass of its own over many points of a linear predictor.
pub trait BatchEvaluation: Sync {
    /// Whether the pass is faster with the design in a sparse form too. If not, it gets none.
    fn takes_sparse(&self) -> bool {
        false
    }

    /// The evaluation at each point, each with its own deletion. Any that is `None` must be found
    /// in the usual way.
    fn evaluate_points(
        &self,
        control: &Control,
        linear: &Linear,
        sparse: Option<&Sparse>,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Option<Evaluation>>>;
}

/// A likelihood that knows which moves of its predictors never lower it.
pub trait Separable: Likelihood {
    /// Weights on the predictors that sum all the constraints, each with a positive factor.
    ///
    /// Where rows compete in risk sets, the slopes at equal risks are such a sum.
    fn summed_constraints(&self, removal: Removal) -> Result<Vec<f64>> {
        slopes_at(self, &vec![0.0; self.rows()], removal)
    }

    /// The constraint that `moves` respects least.
    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint>;

    /// A matrix whose null space holds the directions that the likelihood does not depend on.
    fn span(&self, control: &Control, design: Rows, removal: Removal) -> Result<Matrix> {
        let equal_risks = Tangent { eta: &vec![0.0; self.rows()], gradient: design };
        self.information(control, equal_risks, removal, Information::Expected)
    }

    /// The sensitivity of each predictor at `eta`.
    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>>;

    /// Whether it can also level off along a direction that the constraints forbid, as when a scale
    /// goes to 0 or to infinity.
    fn has_plateaus(&self) -> bool {
        false
    }

    /// The limit along each of some directions in turn, given the moves that each makes.
    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>>;
}

/// The slopes at `eta`, which must be valid.
pub(crate) fn slopes_at(
    likelihood: &(impl Likelihood + ?Sized),
    eta: &[f64],
    removal: Removal,
) -> Result<Vec<f64>> {
    let mut slopes = eta.to_vec();
    let totals = likelihood.evaluate(0, &mut slopes, removal)?;
    totals.is_valid().then_some(slopes).ok_or(Error::OutOfRange)
}

/// An `expectation` whose predictor is its natural parameter, with the tangent plane of that.
pub(crate) fn linearized<'a>(
    expectation: Option<BoxedLikelihood<'a>>,
    at: Tangent,
) -> Result<(BoxedLikelihood<'a>, Linear<'a>)> {
    let expectation = expectation.ok_or(Error::Undefined(NO_NATURAL_SCALE))?;
    Ok((expectation, Linear::tangent(at.eta.to_vec(), at.gradient, |_| 1.0)))
}
