//! The triangular factor of a tall matrix, by Householder reflections over blocks of rows.
//!
//! Each block is folded into the running triangle, so the matrix itself is never stored.
//! Cost: 2 n p^2 operations, and one block of memory for each thread.

use std::ops::Range;

use super::blocks::{cut, map_spans};
use super::control::Control;
use super::dispatch::{dispatched, multiply_add};
use super::products::Rows;
use super::vectors::dot;
use super::{Matrix, Vector};
use crate::error::{Error, Result};

/// Columns that are updated together, as one or two vector registers.
const LANES: usize = 8;
/// Rows that are folded in at a time: few enough to stay in the nearest cache.
const HEIGHT: usize = 64;

/// `LANES` columns of a block.
type Panel = [[f64; LANES]; HEIGHT];

#[inline(always)]
fn add_multiple<const FUSED: bool>(target: &mut [f64; LANES], scale: f64, source: &[f64; LANES]) {
    for k in 0..LANES {
        target[k] = multiply_add::<FUSED>(scale, source[k], target[k]);
    }
}

/// Folds a block into `root`, which is stored by rows of `panels.len()` groups of lanes.
#[inline(always)]
fn reflect<const FUSED: bool>(root: &mut [[f64; LANES]], panels: &mut [Panel]) {
    for (j, row) in root.chunks_exact_mut(panels.len()).enumerate() {
        let (first, lane) = (j / LANES, j % LANES);
        let mut pivot = [0.0; HEIGHT];
        for (x, entries) in pivot.iter_mut().zip(&mut panels[first]) {
            *x = std::mem::take(&mut entries[lane]);
        }
        let below = dot(&pivot, &pivot);
        if below == 0.0 {
            continue;
        }
        let top = std::mem::take(&mut row[first][lane]);
        let length = (top * top + below).sqrt().copysign(top);
        let head = top + length;
        let (by_head, by_length) = (head.recip(), length.recip());
        for (panel, entries) in panels[first..].iter_mut().zip(&mut row[first..]) {
            let mut sums = [[0.0; LANES]; 4];
            for (x, rows) in pivot.chunks_exact(4).zip(panel.chunks_exact(4)) {
                for k in 0..4 {
                    add_multiple::<FUSED>(&mut sums[k], x[k], &rows[k]);
                }
            }
            let mut scales = [0.0; LANES];
            for k in 0..LANES {
                let sum = (sums[0][k] + sums[1][k]) + (sums[2][k] + sums[3][k]);
                scales[k] = -(entries[k] + sum * by_head) * by_length;
            }
            add_multiple::<FUSED>(entries, head, &scales);
            for (&x, values) in pivot.iter().zip(panel) {
                add_multiple::<FUSED>(values, x, &scales);
            }
        }
        row[first][lane] = -length;
    }
}

dispatched! {
    fn absorb(root: &mut [[f64; LANES]], panels: &mut [Panel]) -> () = reflect
}

fn factor(
    control: &Control,
    span: Range<usize>,
    width: usize,
    fill_row: impl Fn(usize, &mut [f64]),
) -> Result<Matrix> {
    let groups = width.div_ceil(LANES);
    let mut root = vec![[0.0; LANES]; width * groups];
    let (mut row, mut panels) = (vec![[0.0; LANES]; groups], vec![[[0.0; LANES]; HEIGHT]; groups]);
    for block in cut(span, HEIGHT) {
        control.check()?;
        // The reflections leave the panels zero, which pads a short block.
        for (i, index) in block.enumerate() {
            fill_row(index, &mut row.as_flattened_mut()[..width]);
            panels.iter_mut().zip(&row).for_each(|(panel, lanes)| panel[i] = *lanes);
        }
        absorb(&mut root, &mut panels);
    }
    Ok(Matrix::from_fn(width, width, |j, k| root[j * groups + k / LANES][k % LANES]))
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

/// Orthonormal columns that complete these, which must be independent.
pub fn complement(columns: &Matrix) -> Matrix {
    let (p, k) = columns.shape();
    let mut whole = Matrix::identity(p, p);
    columns.clone().qr().q_tr_mul(&mut whole);
    whole.rows(k, p - k).transpose()
}

/// The shortest vector whose products with these independent `columns` are the `values`.
pub fn shortest_solution(columns: &Matrix, values: &Vector) -> Option<Vector> {
    let (q, r) = columns.clone().qr().unpack();
    Some(q * r.tr_solve_upper_triangular(values)?)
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
        let panel: Panel =
            std::array::from_fn(|i| std::array::from_fn(|k| ((i * i + 7 * i * k) as f64).cos()));
        let (mut chosen, mut portable) = ([[0.0; LANES]; LANES], [[0.0; LANES]; LANES]);
        absorb(&mut chosen, &mut [panel]);
        reflect::<false>(&mut portable, &mut [panel]);
        assert!(chosen
            .as_flattened()
            .iter()
            .zip(portable.as_flattened())
            .all(|(a, b)| (a - b).abs() < 1e-13));
    }

    #[test]
    fn a_repeated_column_is_named() {
        let root = root_of_rows(&Control::default(), Rows::new(&[1.0, 1.0, 2.0, 2.0], 2)).unwrap();
        assert_eq!(invert_root(&root), Err(Error::Singular { column: 1 }));
    }
}
