//! Products of a tall array and one vector.
//!
//! With few columns, the bookkeeping of a loop over them costs more than its arithmetic. So each
//! small width gets a loop of its own, which the compiler unrolls.

use super::vectors::{add_scaled, dot};

/// Calls `function` with a width that is a constant wherever it is small.
macro_rules! with_width {
    ($width:expr, $function:ident $arguments:tt) => {
        with_width!($width, $function $arguments, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    ($width:expr, $function:ident $arguments:tt, $($small:literal)*) => {
        match $width {
            $($small => $function::<$small> $arguments,)*
            _ => $function::<0> $arguments,
        }
    };
}

pub(super) use with_width;

fn products<const WIDTH: usize>(rows: &[f64], point: &[f64], out: &mut [f64]) {
    let width = if WIDTH == 0 { point.len() } else { WIDTH };
    for (sum, row) in out.iter_mut().zip(rows.chunks_exact(width)) {
        *sum += dot(row, &point[..width]);
    }
}

fn combination<const WIDTH: usize>(rows: &[f64], weights: &[f64], out: &mut [f64]) {
    let mut in_registers = [0.0; WIDTH];
    let sum = if WIDTH == 0 { &mut *out } else { &mut in_registers };
    for (row, &weight) in rows.chunks_exact(sum.len()).zip(weights) {
        if weight != 0.0 {
            add_scaled(sum, weight, row);
        }
    }
    add_scaled(out, 1.0, &in_registers);
}

/// Adds each row's product with `point` to its entry of `out`.
pub fn add_products(rows: &[f64], point: &[f64], out: &mut [f64]) {
    with_width!(point.len(), products(rows, point, out));
}

/// Adds each row, times its weight, to `out`. A row of weight 0 may hold NaN.
pub fn add_combination(rows: &[f64], weights: &[f64], out: &mut [f64]) {
    with_width!(out.len(), combination(rows, weights, out));
}
