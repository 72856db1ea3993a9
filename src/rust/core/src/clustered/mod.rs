//! Models whose estimate is a function of sums over independent clusters.
//!
//! Deleting a unit takes its clusters' terms from the sums. Those may depend on *unknowns*, such as
//! variance components, which are then solved for again. With none, the estimate has a closed form.
//! One step and leverages come from a working model, which holds the unknowns fixed.

mod containment;
mod gee;
mod generalized;
mod linear;
mod quadrature;
mod random;
mod rows;

#[cfg(test)]
mod tests;

pub use self::containment::Containment;
pub use self::gee::{Correlation, Gee, Waves};
pub use self::generalized::GeneralizedMixed;
pub use self::linear::LinearMixed;
pub use self::rows::{RowSubset, SortedRows};

use crate::equations::regression::Regression;
use crate::error::{check_length, Error, Result};
use crate::interface::{BoxedEquations, BoxedLikelihood, Equations};
use crate::kernel::cone::Cone;
use crate::kernel::{Control, Matrix, Vector, Work};
use crate::likelihood::glm::{BuiltinFamily, Family, Glm};
use crate::predictor::{Design, Linear};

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
pub trait ClusterModel: Send + Sync {
    /// The number of rows.
    fn rows(&self) -> usize;

    /// Its own parameters, as the fitter estimated them.
    fn parameters(&self) -> Vec<f64> {
        Vec::new()
    }

    /// How its refits make their tests.
    fn inference(&self) -> &Inference<'_> {
        &Inference::Plain
    }

    /// The work of one [`ClusterSums::total`].
    fn pass(&self) -> Work;

    /// The same responses as independent rows, if they can be separated.
    fn independent(&self) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(None)
    }

    /// Whether separated rows simply drop out.
    fn has_limit(&self) -> bool {
        false
    }

    /// The equations of a `subset` of the data, on scales that suit `start`.
    fn sums(
        &self,
        control: &Control,
        subset: RowSubset,
        start: &Estimate,
    ) -> Result<Box<dyn ClusterSums>>;
}

/// A model, with its fixed design in the coordinates of its equations.
pub struct Clustering<'a> {
    /// The model.
    pub model: &'a dyn ClusterModel,
    /// The design.
    pub design: &'a Linear<'a>,
    /// The equations of [`ClusterModel::independent`].
    pub independent: Option<BoxedEquations<'a>>,
}

impl<'a> Clustering<'a> {
    /// The `model` on the design of its `working` equations.
    pub fn new(model: &'a dyn ClusterModel, working: &'a dyn Equations) -> Result<Self> {
        check_length("the clustered model", model.rows(), working.rows())?;
        let Some(Design::Dense(design)) = working.design() else {
            return Err(Error::Undefined("a clustered model needs a linear predictor"));
        };
        let independent =
            model.independent()?.map(|likelihood| Regression::sharing(design, likelihood));
        Ok(Self { model, design, independent })
    }
}

/// How many of the sums are wanted. Those of the equations come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// Enough for the estimate.
    Estimate,
    /// And for its covariance.
    Covariance,
}

/// The equations at one value of their unknowns.
#[derive(Debug, Clone)]
pub struct EquationValues {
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
    /// The covariance of the coefficients of the [`SortedRows`], at [`Extent::Covariance`].
    pub covariance: Option<Matrix>,
    /// The degrees of freedom of the residual variance, if there is one.
    pub df: f64,
}

/// What is fixed about the unknowns of some sums.
///
/// They are scaled so that the equations bend over distances of about 1, or for a covariance `S`,
/// of about `I + S`. The coefficients come first, unless they are profiled out.
pub struct Unknowns {
    /// Which are free, and which are covariance matrices.
    pub cone: Cone,
    /// Their values at the estimate that the sums were scaled for.
    pub start: Vector,
    /// Whether the equations are a gradient.
    pub has_criterion: bool,
    /// How much faster than that the most extreme row can bend them, along the free ones.
    pub reach: f64,
}

/// The equations of some data, which own a copy of them. A sum is NaN where they are not defined.
pub trait ClusterSums: Send + Sync {
    /// The data.
    fn data(&self) -> &SortedRows;

    /// The unknowns.
    fn unknowns(&self) -> &Unknowns;

    /// The number of sums.
    fn width(&self, extent: Extent) -> usize;

    /// The sums over all the data.
    fn total(&self, unknowns: &[f64], extent: Extent) -> Vec<f64>;

    /// Whether deleting the rows at the sorted `positions` leaves the other clusters as they are.
    fn can_lose(&self, _positions: &[usize]) -> bool {
        true
    }

    /// Takes what those rows add from the `sums`.
    fn subtract(&self, unknowns: &[f64], extent: Extent, positions: &[usize], sums: &mut [f64]);

    /// The equations, given the sums.
    fn equations(&self, sums: &[f64]) -> Option<EquationValues>;

    /// The report, given the sums.
    fn report(&self, unknowns: &[f64], extent: Extent, sums: &[f64]) -> Option<Report>;
}
