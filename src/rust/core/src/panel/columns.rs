//! Products of long columns. nalgebra's own are several times slower unless there are many.

use crate::kernel::{add_scaled, cut, dot, Matrix, Vector, BLOCK};

/// From this many columns on, a matrix product is the faster.
const MANY: usize = 8;

fn add_combination(columns: &Matrix, weights: &[f64], out: &mut [f64]) {
    let each = columns.as_slice().chunks(out.len().max(1)).zip(weights);
    each.for_each(|(column, &weight)| add_scaled(out, weight, column));
}

/// The sum of the `columns` times their `weights`.
pub(super) fn combined(columns: &Matrix, weights: &Vector) -> Vector {
    let mut out = Vector::zeros(columns.nrows());
    add_combination(columns, weights.as_slice(), out.as_mut_slice());
    out
}

/// The same for each column of a `map`.
pub(super) fn mapped(columns: &Matrix, map: &Matrix) -> Matrix {
    if map.ncols() >= MANY {
        return columns * map;
    }
    let mut out = Matrix::zeros(columns.nrows(), map.ncols());
    let each =
        out.as_mut_slice().chunks_mut(columns.nrows()).zip(map.as_slice().chunks(map.nrows()));
    each.for_each(|(out, weights)| add_combination(columns, weights, out));
    out
}

/// The products of the `columns` in pairs, under some `weights`.
pub(super) fn weighted_gram(columns: &Matrix, weights: &[f64]) -> Matrix {
    let (count, mut scaled) = (columns.ncols(), Vec::new());
    let mut gram = Matrix::zeros(count, count);
    for rows in cut(0..columns.nrows(), BLOCK) {
        let part = |k: usize| &columns.as_slice()[k * columns.nrows()..][rows.clone()];
        scaled.clear();
        for k in 0..count {
            scaled.extend(part(k).iter().zip(&weights[rows.clone()]).map(|(x, w)| x * w));
        }
        if count >= MANY {
            let turned = Matrix::from_row_slice(count, rows.len(), &scaled);
            gram.gemm(1.0, &turned, &columns.rows(rows.start, rows.len()), 1.0);
            continue;
        }
        for (k, scaled) in scaled.chunks(rows.len()).enumerate() {
            (k..count).for_each(|j| gram[(j, k)] += dot(scaled, part(j)));
        }
    }
    gram.fill_upper_triangle_with_lower_triangle();
    gram
}
