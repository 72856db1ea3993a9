//! The triangular factor of a tall matrix, by Householder reflections over blocks of rows.
//!
//! Each block is folded into the running triangle, so the matrix itself is never stored.
//! Cost: 2 n p^2 operations, and one block of memory for each thread.

use std::ops::Range;

use super::blocks::{cut, map_spans, BLOCK};
use super::control::Control;
use super::dispatch::{dispatched, multiply_add};
use super::products::Rows;
use super::Matrix;
use crate::error::{Error, Result};

const LANES: usize = 16;

#[inline(always)]
fn wide_dot<const FUSED: bool>(a: &[f64], b: &[f64]) -> f64 {
    let mut lanes = [0.0; LANES];
    for (x, y) in a.chunks_exact(LANES).zip(b.chunks_exact(LANES)) {
        for k in 0..LANES {
            lanes[k] = multiply_add::<FUSED>(x[k], y[k], lanes[k]);
        }
    }
    (0..4).map(|k| (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12])).sum()
}

#[inline(always)]
fn reflect<const FUSED: bool>(root: &mut Matrix, columns: &mut [f64], height: usize) {
    for j in 0..root.ncols() {
        let (pivot, later) = columns[j * height..].split_at_mut(height);
        let below = wide_dot::<FUSED>(pivot, pivot);
        if below == 0.0 {
            continue;
        }
        let top = root[(j, j)];
        let length = (top * top + below).sqrt().copysign(top);
        let head = top + length;
        root[(j, j)] = -length;
        for (k, column) in (j + 1..).zip(later.chunks_exact_mut(height)) {
            let scale = (root[(j, k)] + wide_dot::<FUSED>(pivot, column) / head) / length;
            root[(j, k)] -= scale * head;
            for (entry, &x) in column.iter_mut().zip(pivot.iter()) {
                *entry = multiply_add::<FUSED>(-scale, x, *entry);
            }
        }
    }
}

dispatched! {
    fn absorb(root: &mut Matrix, columns: &mut [f64], height: usize) -> () = reflect
}

fn factor(
    control: &Control,
    span: Range<usize>,
    width: usize,
    fill_row: impl Fn(usize, &mut [f64]),
) -> Result<Matrix> {
    let mut root = Matrix::zeros(width, width);
    let (mut row, mut columns) = (vec![0.0; width], Vec::new());
    for block in cut(span, BLOCK) {
        control.check()?;
        // The padding also keeps columns from competing for the same cache lines.
        let height = (block.len() / LANES + 1) * LANES;
        columns.clear();
        columns.resize(height * width, 0.0);
        for (i, index) in block.enumerate() {
            fill_row(index, &mut row);
            for (column, &x) in columns.chunks_exact_mut(height).zip(&row) {
                column[i] = x;
            }
        }
        absorb(&mut root, &mut columns, height);
    }
    Ok(root)
}

/// The `R` of `A = QR`, with no negative diagonal entry. `fill_row` writes one row of `A`.
pub fn triangular_root(
    control: &Control,
    count: usize,
    width: usize,
    fill_row: impl Fn(usize, &mut [f64]) + Sync + Send,
) -> Result<Matrix> {
    let parts = map_spans(count, |span| factor(control, span, width, &fill_row))?;
    let mut root = factor(control, 0..parts.len() * width, width, |index, row| {
        for (entry, x) in row.iter_mut().zip(&parts[index / width].row(index % width)) {
            *entry = *x;
        }
    })?;
    for j in 0..width {
        if root[(j, j)] < 0.0 {
            root.row_mut(j).neg_mut();
        }
    }
    Ok(root)
}

/// [`triangular_root`] of stored rows.
pub fn root_of_rows(control: &Control, rows: Rows) -> Result<Matrix> {
    triangular_root(control, rows.count(), rows.width(), |i, row| row.copy_from_slice(rows.row(i)))
}

/// The inverse of a triangular factor, or the first column that adds no direction.
pub fn invert_root(root: &Matrix) -> Result<Matrix> {
    let p = root.ncols();
    let adds_direction = |j: usize| root[(j, j)] > 1e-15 * root.column(j).norm();
    if let Some(column) = (0..p).find(|&j| !adds_direction(j)) {
        return Err(Error::Singular { column });
    }
    root.solve_upper_triangular(&Matrix::identity(p, p)).ok_or(Error::Singular { column: 0 })
}

/// An upper bound on the condition number, once the columns are scaled to length 1.
pub fn scaled_condition(root: &Matrix, inverse: &Matrix) -> f64 {
    let squares =
        (0..root.ncols()).map(|j| (root.column(j).norm() * inverse.row(j).norm()).powi(2));
    squares.sum::<f64>().sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_reproduces_the_cross_products_over_many_blocks() {
        let values: Vec<f64> =
            (0..20_011 * 4).map(|k| (f64::from(k).powi(2) * 0.37).sin()).collect();
        let rows = Rows::new(&values, 4);
        let root = root_of_rows(&Control::default(), rows).unwrap();
        let tall = Matrix::from_row_slice(20_011, 4, &values);
        assert!((root.tr_mul(&root) - tall.tr_mul(&tall)).amax() < 1e-9);
        assert_eq!(root, root.upper_triangle());
    }

    #[test]
    fn the_portable_reflections_agree_with_the_chosen_ones() {
        let values: Vec<f64> = (0..96).map(|k| f64::from(k * k).cos()).collect();
        let (mut chosen, mut portable) = (Matrix::zeros(3, 3), Matrix::zeros(3, 3));
        absorb(&mut chosen, &mut values.clone(), 32);
        reflect::<false>(&mut portable, &mut values.clone(), 32);
        assert!((chosen - portable).amax() < 1e-14);
    }

    #[test]
    fn a_repeated_column_is_named() {
        let root = root_of_rows(&Control::default(), Rows::new(&[1.0, 1.0, 2.0, 2.0], 2)).unwrap();
        assert_eq!(invert_root(&root), Err(Error::Singular { column: 1 }));
    }
}
