//! What can be asked of any linear predictor, whether or not it is stored by blocks.

use std::borrow::Cow;

use super::blocked::Blocked;
use super::linear::Linear;
use super::Predictor;
use crate::error::Result;
use crate::kernel::qr::root_of_rows;
use crate::kernel::{add_scaled, dot, Control, Matrix, Rows, Vector};

/// A linear predictor.
#[derive(Clone, Copy)]
pub enum Design<'a> {
    /// With every entry stored.
    Dense(&'a Linear<'a>),
    /// Stored by blocks.
    Blocked(&'a Blocked<'a>),
}

impl<'a> Design<'a> {
    /// The predictors at the origin, and rows that are as long as the design's once it is whitened.
    pub(crate) fn stored(self) -> &'a Linear<'a> {
        match self {
            Self::Dense(linear) => linear,
            Self::Blocked(blocked) => blocked.local(),
        }
    }

    pub(crate) fn row(self, index: usize) -> Cow<'a, [f64]> {
        let stored = self.stored().rows().row(index);
        let Self::Blocked(blocked) = self else { return stored.into() };
        let mut row = vec![0.0; blocked.size().1];
        blocked.lift(blocked.block_of(index), stored, &mut row);
        row.into()
    }

    /// Each row's product with `direction`.
    pub(crate) fn moves(self, direction: &[f64]) -> Vec<f64> {
        let mut moves = vec![0.0; self.stored().base().len()];
        match self {
            Self::Dense(linear) => {
                linear.rows().add_products(Rows::new(direction, direction.len()), &mut moves)
            }
            Self::Blocked(blocked) => blocked.add_products(direction, &mut moves),
        }
        moves
    }

    /// A function giving one row's product with `direction`, for when few are wanted.
    pub(crate) fn move_of(self, direction: &'a [f64]) -> impl FnMut(usize) -> f64 + 'a {
        let mut points: Vec<Vec<f64>> = Vec::new();
        move |index| {
            let row = self.stored().rows().row(index);
            let Self::Blocked(blocked) = self else { return dot(row, direction) };
            let block = blocked.block_of(index);
            points.resize(points.len().max(block + 1), Vec::new());
            if points[block].is_empty() {
                points[block].extend(blocked.map(block).iter().map(|axis| dot(axis, direction)));
            }
            dot(row, &points[block])
        }
    }

    /// The sum of the rows, each times its weight.
    pub(crate) fn combine(self, weights: &[f64]) -> Vector {
        match self {
            Self::Dense(linear) => linear.rows().combine(weights),
            Self::Blocked(blocked) => blocked.combine(weights),
        }
    }

    /// Adds the sorted `rows` to `sum`, each times its weight.
    pub(crate) fn add_rows(self, rows: &[usize], weight: impl Fn(usize) -> f64, sum: &mut [f64]) {
        let stored = self.stored().rows();
        let add = |rows: &[usize], sum: &mut [f64]| {
            rows.iter().for_each(|&row| add_scaled(sum, weight(row), stored.row(row)))
        };
        let Self::Blocked(blocked) = self else { return add(rows, sum) };
        for (block, own) in blocked.split(rows) {
            let mut local = vec![0.0; blocked.width()];
            add(&own, &mut local);
            blocked.lift(block, &local, sum);
        }
    }

    /// The sum of `weight * row' row`.
    pub(crate) fn gram(self, control: &Control, weights: &[f64]) -> Result<Matrix> {
        match self {
            Self::Dense(linear) => linear.rows().parallel_gram(control, |row| weights[row]),
            Self::Blocked(blocked) => control.check().map(|()| blocked.gram(weights)),
        }
    }

    /// `row' matrix row` for each row.
    pub(crate) fn quadratic_forms(self, matrix: &Matrix) -> Vec<f64> {
        match self {
            Self::Dense(linear) => linear.rows().quadratic_forms(matrix),
            Self::Blocked(blocked) => blocked.quadratic_forms(matrix),
        }
    }

    /// The rows times `basis`.
    pub(crate) fn times(self, basis: &Matrix) -> Vec<f64> {
        match self {
            Self::Dense(linear) => linear.rows().times(basis),
            Self::Blocked(blocked) => blocked.times(basis),
        }
    }

    /// The `R` of its `QR` factorization.
    pub(crate) fn root(self, control: &Control) -> Result<Matrix> {
        let rows = self.stored().rows();
        match self {
            Self::Dense(_) => root_of_rows(control, rows),
            Self::Blocked(blocked) => {
                blocked.root(control, |k, out| out.copy_from_slice(rows.row(k)))
            }
        }
    }

    /// The same predictor along the columns of `basis` alone.
    pub(crate) fn confined(self, basis: &Matrix) -> Box<dyn Predictor + 'a> {
        match self {
            Self::Blocked(blocked) if basis.ncols() >= 2 * blocked.width() => {
                Box::new(blocked.confined(basis))
            }
            _ => Box::new(Linear {
                base: Cow::Borrowed(self.stored().base()),
                design: self.times(basis),
                dimension: basis.ncols(),
            }),
        }
    }
}
