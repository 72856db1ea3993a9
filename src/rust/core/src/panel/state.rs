//! A fit to the rows that have weight, made by passes over the data.

use rayon::prelude::*;

use super::columns::{combined, mapped, weighted_gram};
use super::factored::{leverages, Factored, Sparse};
use super::projection::Projection;
use super::solution::{Layout, Solution};
use crate::error::Result;
use crate::kernel::{Control, Matrix, Vector};

pub(super) struct State {
    pub projection: Projection,
    /// With the effects taken out. For a glm the first is the working residual.
    pub columns: Matrix,
    pub gram: Matrix,
    pub solution: Solution,
}

/// As [`Projection::residualize`], for each of the `columns`.
pub(super) fn residualize(
    control: &Control,
    projection: &Projection,
    columns: &mut Matrix,
    guide: Option<&Factored>,
    share: f64,
) -> Result<bool> {
    /// Shorter columns are not worth a second thread.
    const SHARED: usize = 20_000;
    let (rows, guide) = (columns.nrows(), guide.map(|factored| &factored.inverse));
    let each = columns.as_mut_slice().par_chunks_mut(rows).with_min_len(SHARED.div_ceil(rows));
    let done = each.map(|column| projection.residualize(control, column, guide, share));
    Ok(done.collect::<Result<Vec<bool>>>()?.into_iter().all(|is_done| is_done))
}

impl State {
    /// The effects must be out of the `columns`.
    pub fn new(layout: Layout, projection: Projection, columns: Matrix) -> Self {
        let gram = weighted_gram(&columns, &projection.weights);
        Self { solution: Solution::new(layout, &gram), projection, columns, gram }
    }

    pub fn residuals(&self) -> Vector {
        combined(&self.columns, &self.solution.form.residual)
    }

    /// Each row's leverage in the effects and in the combinations of an orthonormal `basis`.
    pub fn leverages(&self, factored: Option<&Factored>, basis: &Matrix) -> Vec<f64> {
        let (mut all, weights) = (leverages(&self.projection, factored), &self.projection.weights);
        for combination in basis.column_iter() {
            let values = combined(&self.columns, &combination.into());
            all.iter_mut().zip(weights).zip(&values).for_each(|((h, w), x)| *h += w * x * x);
        }
        all
    }

    /// The number of columns that [`State::expanded`] would give.
    pub fn expanded_width(&self, with_first: bool) -> usize {
        let first = self.projection.effects.first().filter(|_| with_first);
        let of_first = first.map_or(0, |first| first.levels.count() * first.columns.len());
        self.columns.ncols() + self.projection.effects.width + of_first
    }

    /// A column for each row: its coordinates along a `basis`, the rest of the effects and perhaps
    /// the first factor. They are orthonormal under the weights.
    pub fn expanded(&self, factored: &Factored, basis: &Matrix, with_first: bool) -> Matrix {
        let Projection { effects, basis: within, .. } = &self.projection;
        let first = effects.first().filter(|_| with_first);
        let (own, rest) = (basis.ncols(), factored.whitener.ncols());
        let of_first = first.map_or(0, |first| first.levels.count() * within.len());
        let mut all = Matrix::zeros(own + rest + of_first, self.columns.nrows());
        all.rows_mut(0, own).tr_copy_from(&mapped(&self.columns, basis));
        let (whitener, mut entries) = (factored.whitener.transpose(), Sparse::default());
        for (row, mut out) in all.column_iter_mut().enumerate() {
            factored.row(&self.projection, row, &mut entries);
            for (index, value) in entries.iter() {
                out.rows_mut(own, rest).axpy(value, &whitener.column(index), 1.0);
            }
            if let Some(first) = first {
                let start = own + rest + first.levels.labels[row] * within.len();
                within.iter().enumerate().for_each(|(k, column)| out[start + k] = column[row]);
            }
        }
        all
    }
}
