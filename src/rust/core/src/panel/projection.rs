//! Takes the effects out of a column, under some weights.
//!
//! The first factor is swept out exactly, and conjugate gradients solve for the rest. With the
//! inverse of the rest's own information to guide them, they need one step.

use std::sync::Arc;

use super::columns::combined;
use super::effects::Effects;
use crate::error::Result;
use crate::kernel::{dot, Control, Matrix, Vector};

const MOST_STEPS: usize = 20_000;
/// What is left to take out is only rounding if it is this share of the column's length.
const ROUNDING: f64 = 3e-14;

pub(super) struct Projection {
    pub effects: Arc<Effects>,
    /// A row that has gone has a weight of 0.
    pub weights: Vec<f64>,
    /// The columns of the first factor, orthonormal within its levels under those.
    pub basis: Vec<Vec<f64>>,
    /// The squared length of each column of the rest.
    pub diagonal: Vec<f64>,
}

impl Projection {
    pub fn new(effects: &Arc<Effects>, weights: Vec<f64>) -> Self {
        let basis = effects.first().map(|x| x.levels.orthonormal(x.columns.clone(), &weights));
        let squares = effects
            .rest()
            .flat_map(|(_, levels, values)| levels.sums(|row| weights[row] * values[row].powi(2)));
        let (basis, diagonal) = (basis.unwrap_or_default(), squares.collect());
        Self { effects: effects.clone(), weights, basis, diagonal }
    }

    pub fn squared_length(&self, values: &[f64]) -> f64 {
        values.iter().zip(&self.weights).map(|(x, weight)| weight * x * x).sum()
    }

    fn sweep(&self, values: &mut [f64]) {
        if let Some(first) = self.effects.first() {
            self.basis.iter().for_each(|column| first.levels.sweep(column, &self.weights, values));
        }
    }

    /// The products of the rest's columns with some `values`.
    fn products(&self, values: &[f64]) -> Vector {
        let each = self.effects.rest().flat_map(|(_, levels, column)| {
            levels.sums(|row| self.weights[row] * column[row] * values[row])
        });
        Vector::from_iterator(self.effects.width, each)
    }

    /// The combination of the rest's columns with these `coefficients`, swept.
    fn combine(&self, coefficients: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        for (start, levels, column) in self.effects.rest() {
            for ((x, &label), value) in out.iter_mut().zip(&levels.labels).zip(column) {
                *x += value * coefficients[start + label];
            }
        }
        self.sweep(out);
    }

    /// Takes out all but a `share` of what the effects explain, and says whether that succeeded.
    ///
    /// The `guide` is the inverse information of the rest, under these weights or similar ones.
    pub fn residualize(
        &self,
        control: &Control,
        values: &mut [f64],
        guide: Option<&Matrix>,
        share: f64,
    ) -> Result<bool> {
        let floor = ROUNDING.powi(2) * self.squared_length(values);
        self.sweep(values);
        let scaled = |x: f64, square: f64| if square > 0.0 { x / square } else { 0.0 };
        let diagonal = Vector::from_column_slice(&self.diagonal);
        let (mut direction, mut moved) = (Vector::zeros(diagonal.len()), Vec::new());
        let (mut enough, mut last) = (None, f64::INFINITY);
        for _ in 0..MOST_STEPS {
            control.check()?;
            let products = self.products(values);
            let step = guide
                .map_or_else(|| products.zip_map(&diagonal, scaled), |x| combined(x, &products));
            let left = dot(step.as_slice(), products.as_slice());
            if left <= *enough.get_or_insert(floor.max(share * share * left)) || left.is_nan() {
                return Ok(!left.is_nan());
            }
            direction.axpy(1.0, &step, left / std::mem::replace(&mut last, left));
            moved.resize(values.len(), 0.0);
            self.combine(direction.as_slice(), &mut moved);
            let length = scaled(direction.dot(&products), self.squared_length(&moved));
            values.iter_mut().zip(&moved).for_each(|(x, moved)| *x -= length * moved);
        }
        Ok(false)
    }
}
