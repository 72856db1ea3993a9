//! What a kind of data must supply: its likelihood as a function of `k` predictors for each row.

use rand_pcg::Pcg64;

use super::contribution::{Contributions, Scores};
use super::cubic::{Cubic, UnitSeries};
use super::prediction::Prediction;
use super::predictor::{Linear, Shape};
use super::separation::Separable;
use super::taylor::TaylorTerms;
use super::{Evaluation, Information, Removal, Totals};
use crate::error::{Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::Rows;
use crate::kernel::Matrix;
use crate::units::Units;

const NO_NATURAL_SCALE: &str = "the invariant displacement moves along the natural parameter, \
    which is not known for this model; use another method";
const NO_SCORES: &str = "its score is not a sum over rows, so it has no robust variance";
const NO_WEIGHTS: &str = "its rows are not independent";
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

impl Part<'_> {
    /// The indices of its predictors, where each row has `k`.
    pub(crate) fn indices(&self, k: usize) -> Vec<usize> {
        self.rows.iter().flat_map(|row| k * row..k * (row + 1)).collect()
    }
}

/// Parts that add up to a likelihood.
#[derive(Clone, Copy)]
pub enum Summands<'a> {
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
    /// [`Contributions::jacobian`] exists.
    pub jacobian: bool,
    /// A unit's contribution is all the observed information that its deletion takes away.
    pub exact_contributions: bool,
    /// [`Likelihood::evaluate_points`] exists.
    pub fast_passes: bool,
    /// [`Likelihood::cubic`] exists.
    pub known_cubic: bool,
    /// The cost of one evaluation, in visits to a row.
    pub pass_cost: f64,
    /// An evaluation calls the caller's functions.
    pub calls_back: bool,
}

impl Structure {
    /// Whether the design may be stored by blocks. That needs [`Likelihood::row_weights`].
    pub fn takes_blocks(self) -> bool {
        self.independent_rows && self.by_blocks && self.predictors == 1
    }
}

/// A log-likelihood `l(eta)`. `gradient` is always the derivative of `eta` in the parameters.
///
/// Every default says that a capability is absent.
pub trait Likelihood: Send + Sync {
    /// The number of rows.
    fn rows(&self) -> usize;

    /// What the likelihood knows of itself.
    fn structure(&self) -> Structure;

    /// Whether the row takes part in the likelihood.
    fn counts(&self, row: usize) -> bool;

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

    /// The diagonal of `W`, if the rows are independent and each has one predictor.
    fn row_weights(&self, _eta: &[f64], _: Removal, _: Information) -> Result<Vec<f64>> {
        Err(Error::Undefined(NO_WEIGHTS))
    }

    /// Prepares to give each unit's part of the score and the information.
    fn contributions<'a>(
        &'a self,
        eta: &'a [f64],
        gradient: Rows<'a>,
    ) -> Result<Box<dyn Contributions + 'a>>;

    /// Prepares to give the score of any cluster of the data that remain.
    fn scores<'a>(
        &'a self,
        _eta: &'a [f64],
        _gradient: Rows<'a>,
        _: Removal<'a>,
    ) -> Result<Box<dyn Scores + 'a>> {
        Err(Error::Undefined(NO_SCORES))
    }

    /// What the other rows predict for the sorted `rows`, given each predictor by its index.
    fn predict(&self, _eta: &dyn Fn(usize) -> f64, _rows: &[usize]) -> Result<Vec<Prediction>> {
        Err(Error::Undefined(NO_PREDICTION))
    }

    /// The evaluations at many points of a linear predictor, each with its own deletion, much
    /// faster than one at a time. Any that is `None` must be found in the usual way.
    fn evaluate_points(
        &self,
        _: &Control,
        _: &Linear,
        points: Rows,
        _: &[Removal],
    ) -> Result<Vec<Option<Evaluation>>> {
        Ok(vec![None; points.count()])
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
    fn summands(&self) -> Option<Summands<'_>> {
        None
    }

    /// The likelihood with the sorted `rows` gone, if that changes what other rows contribute.
    fn without(&self, _rows: &[usize]) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(None)
    }

    /// The cubic of a linear predictor with proven bounds within `radius`, and a series for its
    /// units.
    fn cubic<'a>(
        &'a self,
        _: &Control,
        _: &'a Linear,
        _radius: f64,
    ) -> Result<Option<(Cubic, Box<dyn UnitSeries + 'a>)>> {
        Ok(None)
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
    fn linearized_canonical(
        &self,
        _eta: &[f64],
        _gradient: Rows,
    ) -> Result<(BoxedLikelihood<'_>, Linear<'_>)> {
        Err(Error::Undefined(NO_NATURAL_SCALE))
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
    fn taylor_terms<'a>(&'a self, _shape: Shape<'a>) -> Option<Box<dyn TaylorTerms + 'a>> {
        None
    }

    /// For least squares, each row's first and second derivative of the whitened mean in `eta`.
    fn least_squares(&self, _eta: &[f64]) -> Result<Option<Vec<[f64; 2]>>> {
        Ok(None)
    }
}

/// The slopes at `eta`, which must be valid.
pub(crate) fn slopes_at(
    likelihood: &dyn Likelihood,
    eta: &[f64],
    removal: Removal,
) -> Result<Vec<f64>> {
    let mut slopes = eta.to_vec();
    let totals = likelihood.evaluate(0, &mut slopes, removal)?;
    totals.is_valid().then_some(slopes).ok_or(Error::OutOfRange)
}

/// [`Likelihood::linearized_canonical`], if the predictor is the natural parameter already.
pub(crate) fn linearized<'a>(
    likelihood: &'a dyn Likelihood,
    eta: &[f64],
    gradient: Rows,
) -> Result<(BoxedLikelihood<'a>, Linear<'a>)> {
    let expectation = likelihood.expectation(eta)?.filter(|_| likelihood.structure().canonical);
    let expectation = expectation.ok_or(Error::Undefined(NO_NATURAL_SCALE))?;
    Ok((expectation, Linear::tangent(eta.to_vec(), gradient, |_| 1.0)))
}
