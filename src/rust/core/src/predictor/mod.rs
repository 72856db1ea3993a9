//! How the parameters give each row its predictor `eta`.

mod blocked;
mod column;
mod design;
mod differences;
mod external;
mod formula;
mod grouping;
mod linear;
mod operation;
mod risk;
mod sparse;

use std::borrow::Cow;

pub use blocked::Blocked;
pub use column::{Coded, Column};
pub use design::Design;
pub use external::ExternalMean;
pub use formula::{Formula, Instruction};
pub use linear::Linear;
pub use operation::Operation;
pub use risk::Mixture;
pub use sparse::Sparse;

use crate::error::Result;
use crate::kernel::{Control, Matrix, Rows, Vector};
use crate::units::Units;

/// How many derivatives are wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// None.
    Value = 0,
    /// The first.
    Gradient = 1,
    /// The first and second.
    Curvature = 2,
}

/// The second derivatives of the predictor.
pub trait PredictorHessian: Send + Sync {
    /// Adds `weight` times one row's second derivative to `sum`.
    fn add(&self, row: usize, weight: f64, sum: &mut Matrix);

    /// The same for many rows, each with its weight.
    fn add_all(&self, rows: &mut dyn Iterator<Item = (usize, f64)>, sum: &mut Matrix) {
        rows.for_each(|(row, weight)| self.add(row, weight, sum));
    }
}

/// The predictor and its derivatives at one point. A row that is undefined there holds NaN.
pub struct PredictorValues<'a> {
    /// The predictors.
    pub eta: Cow<'a, [f64]>,
    /// Their derivatives, by rows.
    pub gradient: Cow<'a, [f64]>,
    /// The number of parameters.
    pub dimension: usize,
    /// The second derivatives, unless they are zero or were not asked for.
    pub hessian: Option<Box<dyn PredictorHessian + 'a>>,
}

/// The tangent plane of the predictor at one point, which is all that a likelihood sees of it.
#[derive(Clone, Copy)]
pub struct Tangent<'a> {
    /// The predictors.
    pub eta: &'a [f64],
    /// Their derivatives in the parameters.
    pub gradient: Rows<'a>,
}

impl PredictorValues<'_> {
    /// The tangent plane here.
    pub fn tangent(&self) -> Tangent<'_> {
        Tangent { eta: &self.eta, gradient: self.rows() }
    }

    /// The gradient as an array.
    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.gradient, self.dimension)
    }

    /// The sum of the second derivatives, each times its row's slope.
    pub fn curvature(&self, slopes: impl Iterator<Item = (usize, f64)>) -> Option<Matrix> {
        let hessian = self.hessian.as_ref()?;
        let mut sum = Matrix::zeros(self.dimension, self.dimension);
        hessian.add_all(&mut slopes.filter(|&(_, slope)| slope != 0.0), &mut sum);
        Some(sum)
    }
}

/// The structure of a predictor, for methods that can exploit it.
#[derive(Clone, Copy)]
pub enum Shape<'a> {
    /// `eta` is this linear function.
    Linear(&'a Linear<'a>),
    /// The same, stored by blocks.
    Blocked(&'a Blocked<'a>),
    /// `eta = ln(1 + v)`, and `v` is this linear function.
    Additive(&'a Linear<'a>),
    /// `eta` is defined where this linear function exceeds -1.
    Bounded(&'a Linear<'a>),
    /// `eta` is a smooth function that this crate evaluates.
    Smooth,
    /// Nothing is known, and only the caller can evaluate it.
    Opaque,
}

impl<'a> Shape<'a> {
    /// The design, if `eta` is linear.
    pub fn design(self) -> Option<Design<'a>> {
        match self {
            Self::Linear(linear) => Some(Design::Dense(linear)),
            Self::Blocked(blocked) => Some(Design::Blocked(blocked)),
            _ => None,
        }
    }
}

/// A smooth map from coordinates `t` to predictors, with `t = 0` at the estimate.
pub trait Predictor: Send + Sync {
    /// The numbers of rows and of coordinates.
    fn size(&self) -> (usize, usize);

    /// The predictor at `t`.
    fn at(&self, t: &[f64], depth: Depth) -> Result<PredictorValues<'_>>;

    /// The predictors at some `indices` and their gradients, if those can be had without the rest.
    fn some_at(&self, _t: &[f64], _indices: &[usize]) -> Option<PredictorValues<'_>> {
        None
    }

    /// Changes to coordinates `s` with `t = shift + map s`.
    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()>;

    /// Takes each group's mean from the gradient, if that is the same at every point.
    fn centre_within(&mut self, _groups: &Units) {}

    /// A copy, whose coordinates may be changed.
    fn copied(&self) -> Box<dyn Predictor + '_>;

    /// The structure of the map.
    fn shape(&self) -> Shape<'_>;
}
