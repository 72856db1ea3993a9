//! Products over many rows, and conversions between tall arrays and small matrices.
//!
//! Tall arrays are stored by rows throughout the crate.

use ndarray::linalg::general_mat_mul;
use ndarray::{s, Array2, ArrayView2, ArrayViewMut2, Axis, ShapeBuilder};
use rayon::prelude::*;

use super::blocks::{cut, map_spans, BLOCK};
use super::control::Control;
use super::vectors::{add_scaled, dot};
use super::{narrow, Matrix, Vector};
use crate::error::Result;

/// `target += scale * a b'`.
pub fn add_outer(target: &mut Matrix, scale: f64, a: &[f64], b: &[f64]) {
    for (column, factor) in target.as_mut_slice().chunks_exact_mut(a.len()).zip(b) {
        add_scaled(column, scale * factor, a);
    }
}

/// A borrowed tall array.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    values: &'a [f64],
    width: usize,
}

impl<'a> Rows<'a> {
    /// Reads `values` as consecutive rows of `width` numbers, at least one.
    pub fn new(values: &'a [f64], width: usize) -> Self {
        Self { values, width }
    }

    /// The number of columns.
    pub fn width(self) -> usize {
        self.width
    }

    /// The number of rows.
    pub fn count(self) -> usize {
        self.values.len() / self.width
    }

    /// One row.
    #[inline(always)]
    pub fn row(self, index: usize) -> &'a [f64] {
        &self.values[index * self.width..(index + 1) * self.width]
    }

    /// Every row in turn.
    pub fn iter(self) -> std::slice::ChunksExact<'a, f64> {
        self.values.chunks_exact(self.width)
    }

    /// A range of rows.
    pub fn part(self, range: std::ops::Range<usize>) -> Self {
        Self::new(&self.values[range.start * self.width..range.end * self.width], self.width)
    }

    /// Each `count` consecutive rows as one.
    pub fn joined(self, count: usize) -> Self {
        Self::new(self.values, count * self.width)
    }

    /// A range of columns, for ndarray's products.
    pub fn columns(self, range: std::ops::Range<usize>) -> ArrayView2<'a, f64> {
        self.view().slice_move(s![.., range])
    }

    /// The same numbers, for ndarray's products.
    pub fn view(self) -> ArrayView2<'a, f64> {
        ArrayView2::from_shape((self.count(), self.width), self.values).expect("whole rows")
    }

    /// The columns, one after another.
    pub fn transposed(self) -> Vec<f64> {
        let mut columns = Vec::with_capacity(self.values.len());
        (0..self.width).for_each(|j| columns.extend(self.iter().map(|row| row[j])));
        columns
    }

    /// Each row times `map`.
    pub fn times(self, map: &Matrix) -> Vec<f64> {
        product(self.view(), view(map))
    }

    /// `row' matrix row` for each row.
    pub fn quadratic_forms(self, matrix: &Matrix) -> Vec<f64> {
        let mut forms = Vec::with_capacity(self.count());
        for rows in cut(0..self.count(), BLOCK).map(|block| self.part(block)) {
            let images = rows.times(matrix);
            forms.extend(rows.iter().zip(images.chunks_exact(self.width)).map(|(a, b)| dot(a, b)));
        }
        forms
    }

    /// The sum of the rows, each times its weight.
    pub fn combine(self, weights: &[f64]) -> Vector {
        let mut sum = Vector::zeros(self.width);
        narrow::add_combination(self.values, weights, sum.as_mut_slice());
        sum
    }

    /// For each of `points` in turn, adds its product with every row to `out`.
    pub fn add_products(self, points: Rows, out: &mut [f64]) {
        // For a single point, packing the operands would cost more than the product.
        if points.count() > 1 {
            add_matrix_product(out, points.view(), self.view().t());
        } else if points.values.iter().any(|&x| x != 0.0) {
            narrow::add_products(self.values, points.values, out);
        }
    }

    /// For each row of `weights` in turn, adds [`Rows::combine`] to `out`.
    pub fn add_combinations(self, weights: Rows, out: &mut [f64]) {
        if weights.count() > 1 {
            add_matrix_product(out, weights.view(), self.view());
        } else {
            narrow::add_combination(self.values, weights.values, out);
        }
    }

    /// The sum over rows of `weight(i) * row' row`, on this thread. A row of weight 0 may hold NaN.
    pub fn gram(self, weight: impl Fn(usize) -> f64) -> Matrix {
        let p = self.width;
        let mut sum = Matrix::zeros(p, p);
        let (mut scaled, mut cleaned) = (vec![0.0; self.count().min(BLOCK) * p], Vec::new());
        for block in cut(0..self.count(), BLOCK) {
            let (mut rows, scaled) = (self.part(block.clone()), &mut scaled[..block.len() * p]);
            cleaned.clear();
            for (k, (row, out)) in rows.iter().zip(scaled.chunks_exact_mut(p)).enumerate() {
                let factor = weight(block.start + k);
                out.iter_mut().zip(row).for_each(|(out, x)| *out = factor * x);
                if factor == 0.0 && row.iter().any(|x| !x.is_finite()) {
                    if cleaned.is_empty() {
                        cleaned.extend_from_slice(rows.values);
                    }
                    cleaned[k * p..][..p].fill(0.0);
                    out.fill(0.0);
                }
            }
            if !cleaned.is_empty() {
                rows = Rows::new(&cleaned, p);
            }
            add_matrix_product(sum.as_mut_slice(), rows.view().t(), Rows::new(scaled, p).view());
        }
        sum
    }

    /// [`Rows::gram`] on every thread.
    pub fn parallel_gram(
        self,
        control: &Control,
        weight: impl Fn(usize) -> f64 + Sync + Send,
    ) -> Result<Matrix> {
        let parts = map_spans(self.count(), |span| {
            control.check()?;
            Ok(self.part(span.clone()).gram(|index| weight(span.start + index)))
        })?;
        Ok(parts.into_iter().sum())
    }
}

/// Adds `a b` to `sum`, which is stored by rows.
pub fn add_matrix_product(sum: &mut [f64], a: ArrayView2<f64>, b: ArrayView2<f64>) {
    general_mat_mul(1.0, &a, &b, 1.0, &mut view_mut(sum, b.ncols()));
}

/// `a b`, stored by rows.
pub fn product(a: ArrayView2<f64>, b: ArrayView2<f64>) -> Vec<f64> {
    let mut product = vec![0.0; a.nrows() * b.ncols()];
    general_mat_mul(1.0, &a, &b, 0.0, &mut view_mut(&mut product, b.ncols()));
    product
}

/// `a' b`, for arrays with the same rows.
pub fn crossed(a: Rows, b: Rows) -> Matrix {
    Matrix::from_vec(a.width(), b.width(), product(b.view().t(), a.view()))
}

/// A small matrix, for ndarray's products.
fn view(matrix: &Matrix) -> ArrayView2<'_, f64> {
    ArrayView2::from_shape(matrix.shape().f(), matrix.as_slice()).expect("a dense matrix")
}

/// Rows of `width` numbers, as the target of a product.
pub fn view_mut(values: &mut [f64], width: usize) -> ArrayViewMut2<'_, f64> {
    let count = values.len().checked_div(width).unwrap_or(0);
    ArrayViewMut2::from_shape((count, width), values).expect("whole rows")
}

/// Replaces each row by the row times the square matrix `map`.
pub fn map_in_place(control: &Control, values: &mut [f64], map: &Matrix) -> Result<()> {
    let p = map.nrows();
    let fresh = || Array2::zeros((BLOCK, p));
    values.par_chunks_mut(BLOCK * p).try_for_each_init(fresh, |copy, block| {
        let mut block = view_mut(block, p);
        let mut copy = copy.slice_mut(s![..block.len_of(Axis(0)), ..]);
        copy.assign(&block);
        general_mat_mul(1.0, &copy, &view(map), 0.0, &mut block);
        control.check()
    })
}
