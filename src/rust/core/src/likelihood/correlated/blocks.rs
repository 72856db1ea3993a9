//! The precision of independent clusters, each with a covariance matrix of its own.

use super::Precision;
use crate::effects::tree::by_cluster;
use crate::error::{check_finite, check_indices, Error, Result};
use crate::kernel::{map_each, Control, Matrix};
use crate::units::Units;

/// The inverse of each matrix.
pub struct BlockPrecision {
    clusters: Units,
    labels: Vec<usize>,
    inverses: Vec<Matrix>,
    diagonal: Vec<f64>,
}

/// Replaces some `rows` of `values` by their `change`.
fn replace(values: &mut [f64], width: usize, rows: &[usize], change: impl Fn(Matrix) -> Matrix) {
    let changed = change(Matrix::from_fn(rows.len(), width, |i, j| values[rows[i] * width + j]));
    for (row, new) in rows.iter().zip(changed.row_iter()) {
        values[row * width..].iter_mut().zip(&new).for_each(|(x, new)| *x = *new);
    }
}

impl BlockPrecision {
    /// `entries` holds the matrices one after another, in the order of the clusters' `labels`.
    pub fn new(control: &Control, labels: Vec<usize>, entries: &[f64]) -> Result<Self> {
        check_indices("the clusters", &labels, labels.len())?;
        let (clusters, mut end) = (Units::from_labels(&labels), 0);
        let place = |block: usize| {
            let size = clusters.group(block).len();
            end += size * size;
            (block, end - size * size, size)
        };
        let places: Vec<_> = (0..clusters.count()).map(place).collect();
        check_finite("the covariance", entries, end)?;
        let inverses = map_each(control, &places, |&(block, start, size)| {
            let matrix = Matrix::from_column_slice(size, size, &entries[start..][..size * size]);
            matrix.cholesky().map(|factor| factor.inverse()).ok_or(Error::Covariance { block })
        })?;
        let mut diagonal = vec![0.0; labels.len()];
        for (block, inverse) in inverses.iter().enumerate() {
            clusters
                .group(block)
                .iter()
                .zip(&inverse.diagonal())
                .for_each(|(&k, x)| diagonal[k] = *x);
        }
        Ok(Self { clusters, labels, inverses, diagonal })
    }
}

impl Precision for BlockPrecision {
    fn diagonal(&self) -> &[f64] {
        &self.diagonal
    }

    fn multiply(&self, values: &mut [f64], width: usize) {
        for (block, inverse) in self.inverses.iter().enumerate() {
            replace(values, width, self.clusters.group(block), |part| inverse * part);
        }
    }

    fn solve_within(&self, rows: &[usize], values: &mut [f64], width: usize) {
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by_key(|&k| self.labels[rows[k]]);
        for (block, run) in by_cluster(&order, |k| self.labels[rows[k]]) {
            let place = |&k: &usize| self.clusters.group(block).partition_point(|&x| x < rows[k]);
            let places: Vec<usize> = run.iter().map(place).collect();
            let factor = self.inverses[block].select_rows(&places).select_columns(&places).lu();
            replace(values, width, run, |part| factor.solve(&part).unwrap_or(part * f64::NAN));
        }
    }
}
