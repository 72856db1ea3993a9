//! Models that have parameters of their own: variance components, or a working correlation.
//!
//! Their [`Equations`](super::Equations) hold those, and serve for one step. A refit estimates them
//! again, from a [`Study`], whose equations are a function of sums over independent clusters.

mod containment;
mod cut;
mod gee;
mod generalized;
mod linear;
mod quadrature;
mod random;

pub use self::containment::Containment;
pub(crate) use self::cut::{Cut, Part};
pub use self::gee::{Correlation, Gee, Waves};
pub use self::generalized::GeneralizedMixed;
pub use self::linear::LinearMixed;

use super::glm::{BuiltinFamily, Family, Glm};
use super::likelihood::BoxedLikelihood;
use super::predictor::Linear;
use super::BoxedEquations;
use crate::error::Result;
use crate::kernel::cone::Cone;
use crate::kernel::control::Control;
use crate::kernel::{Matrix, Vector};

/// Responses, and their prior weights.
#[derive(Clone, Copy)]
pub struct Outcomes<'a> {
    /// The responses.
    pub y: &'a [f64],
    /// The weights, unless each is 1.
    pub weights: Option<&'a [f64]>,
}

impl<'a> Outcomes<'a> {
    /// As independent rows of a `family`, against which they are checked.
    fn independent(self, family: BuiltinFamily) -> Result<BoxedLikelihood<'a>> {
        Ok(Box::new(Glm::new(Family::Builtin(family), self.y, self.weights)?))
    }

    fn weight(self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }
}

/// How a refit's summary gets its standard errors and its tests.
pub enum Inference<'a> {
    /// From [`Report::covariance`], with no degrees of freedom of the model's own.
    Plain,
    /// From the inverse Hessian in all the parameters.
    Hessian,
    /// The same, but as for `Plain` where a covariance of the effects is singular.
    HessianUnlessSingular,
    /// With Satterthwaite's degrees of freedom.
    Satterthwaite,
    /// With those of the level at which each column varies.
    Containment(Box<Containment<'a>>),
}

/// A value of all the parameters.
#[derive(Debug, Clone)]
pub struct Estimate {
    /// The coefficients, in the coordinates of the design.
    pub point: Vector,
    /// The model's own, on the caller's scale.
    pub parameters: Vec<f64>,
}

/// A model, without its fixed design.
pub trait Clustered: Send + Sync {
    /// The number of rows.
    fn rows(&self) -> usize;

    /// Its own parameters, as the fitter estimated them.
    fn parameters(&self) -> Vec<f64>;

    /// The number of [`Report::components`].
    fn components(&self) -> usize;

    /// How its refits make their tests.
    fn inference(&self) -> &Inference<'_>;

    /// The cost of one evaluation of a [`Study`], in visits to a row.
    fn pass_cost(&self) -> f64;

    /// The same responses as independent rows, if they can be separated.
    fn independent(&self) -> Result<Option<BoxedLikelihood<'_>>>;

    /// Whether separated rows simply drop out.
    fn has_limit(&self) -> bool;

    /// The equations of a `part` of the data, on scales that suit `start`.
    fn study(&self, control: &Control, part: Part, start: &Estimate) -> Result<Box<dyn Study>>;
}

/// A model, with its fixed design in the coordinates of its equations.
pub struct Clustering<'a> {
    /// The model.
    pub model: &'a dyn Clustered,
    /// The design.
    pub design: &'a Linear<'a>,
    /// The equations of [`Clustered::independent`].
    pub independent: Option<BoxedEquations<'a>>,
}

/// How many of the sums are wanted. Those of the equations come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Enough for the estimate.
    Estimate,
    /// And for its covariance.
    Covariance,
}

/// The equations at one value of their unknowns.
#[derive(Debug, Clone)]
pub struct Equated {
    /// What the estimate minimizes, on the scale of a deviance; NaN if there is no such thing.
    pub criterion: f64,
    /// Its gradient, or else what the estimate makes 0.
    pub gradient: Vector,
    /// The residual sum of squares, or 1 if the model has no scale.
    pub size: f64,
}

/// What a fitter would report at one value of the unknowns.
#[derive(Debug, Clone)]
pub struct Report {
    /// The parameters.
    pub estimate: Estimate,
    /// The variances and covariances, or the working correlation and the dispersion.
    pub components: Vec<f64>,
    /// The covariance of the coefficients of the [`Cut`], at [`Depth::Covariance`].
    pub covariance: Option<Matrix>,
    /// The degrees of freedom of the residual variance, if there is one.
    pub freedom: f64,
}

/// What is fixed about the unknowns of a study.
///
/// They are scaled so that the equations bend over distances of about 1, or for a covariance `S`,
/// of about `I + S`. The coefficients come first, unless they are profiled out.
pub struct Unknowns {
    /// Which are free, and which are covariance matrices.
    pub cone: Cone,
    /// Their values at the estimate that the study was made for.
    pub start: Vector,
    /// Whether the equations are a gradient.
    pub has_criterion: bool,
    /// How much faster than that the most extreme row can bend them, along the free ones.
    pub reach: f64,
}

/// The equations of some data, which own a copy of them. A sum is NaN where they are not defined.
pub trait Study: Send + Sync {
    /// The data.
    fn cut(&self) -> &Cut;

    /// The unknowns.
    fn unknowns(&self) -> &Unknowns;

    /// The number of sums.
    fn width(&self, depth: Depth) -> usize;

    /// The sums over all the data.
    fn total(&self, unknowns: &[f64], depth: Depth) -> Vec<f64>;

    /// Whether deleting the rows at the sorted `positions` leaves the other clusters as they are.
    fn can_lose(&self, positions: &[usize]) -> bool;

    /// Takes what those rows add from the `sums`.
    fn subtract(&self, unknowns: &[f64], depth: Depth, positions: &[usize], sums: &mut [f64]);

    /// The equations, given the sums.
    fn equate(&self, sums: &[f64]) -> Option<Equated>;

    /// The report, given the sums.
    fn report(&self, unknowns: &[f64], depth: Depth, sums: &[f64]) -> Option<Report>;
}
