//! A valid region with flat sides, arranged so that a short step is cleared without a pass.

use crate::error::Result;
use crate::interface::{Constraints, Model, Removal};
use crate::kernel::{dot, largest, norm};

/// How many of the nearest sides are kept in order of distance.
const NEAREST: usize = 4096;

pub struct Region<'a> {
    model: Model<'a>,
    constraints: Constraints<'a>,
    nearest: Vec<(usize, f64)>,
}

impl<'a> Region<'a> {
    /// The region about the estimate, if its sides are flat.
    pub fn new(model: Model<'a>) -> Result<Option<Self>> {
        let constraints = model.equations.constraints(&vec![0.0; model.dimension()])?;
        Ok(constraints.filter(|constraints| constraints.is_flat).map(|constraints| {
            let nearness = |(index, row)| -constraints.margin(index) / norm(row);
            let nearness: Vec<f64> = constraints.rows().iter().enumerate().map(nearness).collect();
            let nearest =
                largest(&nearness, NEAREST).into_iter().map(|k| (k, -nearness[k])).collect();
            Self { model, constraints, nearest }
        }))
    }

    /// Whether every row that remains is valid once `change` is taken from the estimate.
    pub fn allows(&self, change: &[f64], removal: Removal) -> bool {
        let (constraints, (low, high)) = (&self.constraints, self.constraints.bounds);
        let valid = |index: usize| {
            let value = constraints.values[index] - dot(constraints.rows().row(index), change);
            (low < value && value < high) || !self.model.applies(constraints, index, removal)
        };
        let length = norm(change);
        match self.nearest.partition_point(|&(_, distance)| distance <= length) {
            NEAREST => (0..constraints.values.len()).all(valid),
            in_reach => self.nearest[..in_reach].iter().all(|&(index, _)| valid(index)),
        }
    }
}
