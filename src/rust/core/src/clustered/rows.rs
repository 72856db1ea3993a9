//! A copy of some rows, in the order of their clusters, with an orthogonal design.

use super::Outcomes;
use crate::effects::tree::positions_among;
use crate::error::{check_filled, Result};
use crate::kernel::qr::{invert_root, triangular_root};
use crate::kernel::{dot, map_in_place, norm, Control, Matrix, Rows, Vector};
use crate::likelihood::glm::BuiltinFamily;
use crate::predictor::Linear;

/// Some rows of a design, and the directions that they determine.
#[derive(Clone, Copy)]
pub struct RowSubset<'a> {
    /// The whole design.
    pub design: &'a Linear<'a>,
    /// The rows, sorted.
    pub rows: &'a [usize],
    /// The directions.
    pub basis: &'a Matrix,
}

/// The rows by position. Their coefficients `b` stand for the point `origin + map b`.
pub struct SortedRows {
    positions: Vec<usize>,
    design: Vec<f64>,
    /// The predictors at `b = 0`.
    pub(super) base: Vec<f64>,
    pub(super) y: Vec<f64>,
    pub(super) weights: Vec<f64>,
    origin: Vector,
    /// See above.
    pub map: Matrix,
}

impl SortedRows {
    /// The `rows` of a `subset` in this order, with weighted columns whose mean squares are 1.
    pub(super) fn new(
        control: &Control,
        subset: RowSubset,
        rows: &[usize],
        outcomes: Outcomes,
        origin: &Vector,
    ) -> Result<Self> {
        check_filled("the rows that remain", rows.len())?;
        let (whole, n, p) = (subset.design.rows(), rows.len(), subset.basis.ncols());
        let mut design = Vec::with_capacity(n * p);
        for block in rows.chunks(1024) {
            let gathered: Vec<f64> = block.iter().flat_map(|&k| whole.row(k)).copied().collect();
            design.extend(Rows::new(&gathered, whole.width()).times(subset.basis));
        }
        let weights: Vec<f64> = rows.iter().map(|&row| outcomes.weight(row)).collect();
        let root = triangular_root(control, n, p, |k, out| {
            let scale = (weights[k] / n as f64).sqrt();
            out.iter_mut().zip(&design[k * p..]).for_each(|(out, x)| *out = scale * x);
        })?;
        let inverse = invert_root(&root)?;
        map_in_place(control, &mut design, &inverse)?;
        Ok(Self {
            positions: positions_among(rows, whole.count()),
            design,
            base: rows.iter().map(|&row| subset.design.value(row, origin.as_slice())).collect(),
            y: rows.iter().map(|&row| outcomes.y[row]).collect(),
            weights,
            origin: origin.clone(),
            map: subset.basis * inverse,
        })
    }

    /// The sorted positions of those of `rows` that are here.
    pub fn positions_of(&self, rows: &[usize]) -> Vec<usize> {
        let mut positions: Vec<usize> = rows.iter().map(|&row| self.positions[row]).collect();
        positions.retain(|&position| position != usize::MAX);
        positions.sort_unstable();
        positions
    }

    pub(super) fn design(&self) -> Rows<'_> {
        Rows::new(&self.design, self.map.ncols())
    }

    #[inline]
    pub(super) fn predictor(&self, position: usize, coefficients: &[f64]) -> f64 {
        self.base[position] + dot(self.design().row(position), coefficients)
    }

    pub(super) fn point(&self, coefficients: &[f64]) -> Vector {
        &self.origin + &self.map * Vector::from_column_slice(coefficients)
    }

    /// Moves the origin to the estimate of least squares, so that the residuals are small.
    pub(super) fn centre(&mut self) {
        let n = self.y.len();
        let slope = |k: usize| self.weights[k] * (self.y[k] - self.base[k]) / n as f64;
        let step = self.design().combine(&(0..n).map(slope).collect::<Vec<_>>());
        self.base = (0..n).map(|k| self.predictor(k, step.as_slice())).collect();
        self.origin = self.point(step.as_slice());
    }

    /// Scales the columns so that the information at this `dispersion` is about the number of rows.
    /// Returns the [`Unknowns::reach`](super::Unknowns::reach).
    pub(super) fn standardize(&mut self, family: &BuiltinFamily, dispersion: f64) -> f64 {
        let (mut information, mut bend, mut longest) = (0.0, 0.0_f64, 0.0_f64);
        for (k, weight) in self.weights.iter().enumerate() {
            let row = family.response(self.y[k], self.base[k]);
            information += weight * row.expected();
            bend = bend.max((row.mean.second_derivative / row.mean.slope).abs().min(1e3));
            longest = longest.max(norm(self.design().row(k)));
        }
        let total: f64 = self.weights.iter().sum();
        let scale = (dispersion * total / information).sqrt();
        self.design.iter_mut().for_each(|x| *x *= scale);
        self.map *= scale;
        longest * (scale * bend).max((total / self.y.len() as f64).sqrt())
    }
}
