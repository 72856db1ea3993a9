//! The edges of a model's valid region: each row's value must stay inside one interval.

use std::borrow::Cow;

use super::likelihood::Removal;
use super::predictor::{Depth, Linear, Shape};
use super::Model;
use crate::error::Result;
use crate::kernel::products::{dot, norm, Rows};
use crate::kernel::ranking::largest;

/// How many of the nearest walls are kept in order of distance.
const NEAREST: usize = 4096;

/// The bounded value of each row at one point, and its derivative.
pub struct Constraints<'a> {
    pub values: Cow<'a, [f64]>,
    pub gradient: Cow<'a, [f64]>,
    pub bounds: (f64, f64),
}

impl<'a> Model<'a> {
    fn linear_constraints(self) -> Option<(&'a Linear<'a>, (f64, f64))> {
        match self.predictor.shape() {
            Shape::Linear(linear) => {
                Some((linear, self.likelihood.bounds())).filter(|_| self.has_bounds())
            }
            Shape::Additive(index) | Shape::Bounded(index) => Some((index, (-1.0, f64::INFINITY))),
            Shape::Opaque => None,
        }
    }

    fn has_bounds(self) -> bool {
        let (low, high) = self.likelihood.bounds();
        low.is_finite() || high.is_finite()
    }

    /// The walls at `t`, if the model is known to have any.
    pub fn constraints(self, t: &[f64]) -> Result<Option<Constraints<'a>>> {
        if let Some((linear, bounds)) = self.linear_constraints() {
            let local = super::predictor::Predictor::at(linear, t, Depth::Gradient)?;
            return Ok(Some(Constraints { values: local.eta, gradient: local.gradient, bounds }));
        }
        if !self.has_bounds() {
            return Ok(None);
        }
        let local = self.predictor.at(t, Depth::Gradient)?;
        Ok(Some(Constraints {
            values: local.eta,
            gradient: local.gradient,
            bounds: self.likelihood.bounds(),
        }))
    }
}

/// Flat walls about the estimate, arranged so that a short step is cleared without a pass.
pub struct Region<'a> {
    model: Model<'a>,
    linear: &'a Linear<'a>,
    bounds: (f64, f64),
    nearest: Vec<(usize, f64)>,
}

impl<'a> Region<'a> {
    /// The region, if its walls are flat.
    pub fn new(model: Model<'a>) -> Option<Self> {
        let (linear, (low, high)) = model.linear_constraints()?;
        let distance = |(value, row): (&f64, &[f64])| (value - low).min(high - value) / norm(row);
        let nearness: Vec<f64> =
            linear.base().iter().zip(linear.rows().iter()).map(|wall| -distance(wall)).collect();
        let nearest =
            largest(&nearness, NEAREST).into_iter().map(|row| (row, -nearness[row])).collect();
        Some(Self { model, linear, bounds: (low, high), nearest })
    }

    /// Whether every row that remains is valid once `change` is taken from the estimate.
    pub fn allows(&self, change: &[f64], removal: Removal) -> bool {
        let design: Rows = self.linear.rows();
        let valid = |row: usize| {
            let value = self.linear.base()[row] - dot(design.row(row), change);
            (self.bounds.0 < value && value < self.bounds.1)
                || !self.model.likelihood.counts(row)
                || removal.factor(row) == 0.0
        };
        let length = norm(change);
        match self.nearest.partition_point(|&(_, distance)| distance <= length) {
            NEAREST => (0..design.count()).all(valid),
            in_reach => self.nearest[..in_reach].iter().all(|&(row, _)| valid(row)),
        }
    }
}
