//! What a model may have beyond its equations.

use std::borrow::Cow;

use super::likelihood::Likelihood;
use super::predictor::Blocked;
use super::{BoxedEquations, Equations, Removal, Totals};
use crate::error::Result;
use crate::kernel::control::Control;
use crate::kernel::products::Rows;
use crate::kernel::{Matrix, Vector};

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

/// Values that must each stay inside one open interval, with their derivatives at one point.
pub struct Constraints<'a> {
    /// The same number of them for each row of data.
    pub values: Cow<'a, [f64]>,
    /// One row for each value.
    pub gradient: Cow<'a, [f64]>,
    /// The interval.
    pub bounds: (f64, f64),
    /// Whether the values are linear in the coordinates.
    pub is_flat: bool,
}

impl Constraints<'_> {
    /// The derivatives as an array.
    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.gradient, self.gradient.len() / self.values.len())
    }

    /// How far one value is from the nearer end of the interval.
    pub fn margin(&self, index: usize) -> f64 {
        (self.values[index] - self.bounds.0).min(self.bounds.1 - self.values[index])
    }

    /// Whether a value belongs to a row that remains.
    pub fn applies(&self, equations: &dyn Equations, index: usize, removal: Removal) -> bool {
        let row = index / (self.values.len() / equations.rows());
        equations.counts(row) && removal.factor(row) > 0.0
    }
}

/// The names of the capabilities that a model has.
pub fn capabilities(equations: &dyn Equations, control: &Control) -> Result<Vec<&'static str>> {
    let (properties, origin) = (equations.properties(), vec![0.0; equations.dimension()]);
    let derivatives = equations.at(control, &origin, super::Information::Expected)?;
    let found = [
        ("objective", equations.objective().is_some()),
        ("residuals", properties.residuals),
        ("jacobian", properties.jacobian),
        ("linear_score", properties.linear_score),
        ("least_squares", derivatives.accelerations()?.is_some()),
        ("series", equations.series().is_some() || equations.cubic_pays(equations.rows(), false)),
        ("blocks", equations.blocks().is_some()),
        ("constraints", equations.constraints(&origin)?.is_some()),
        ("separation", equations.separation().is_some()),
    ];
    Ok(found.into_iter().filter(|(_, has)| *has).map(|(name, _)| name).collect())
}

/// The cost of one refit, in visits to a row by compiled code.
pub fn refit_cost(equations: &dyn Equations) -> f64 {
    /// What any pass costs besides its rows, and how much slower the caller's functions are.
    const OVERHEAD: f64 = 100.0;
    const CALLING_BACK: f64 = 50.0;
    let properties = equations.properties();
    let slowness = if properties.calls_back { CALLING_BACK } else { 1.0 };
    (properties.pass_cost + OVERHEAD) * slowness * (equations.dimension() as f64 / 10.0).max(1.0)
}
