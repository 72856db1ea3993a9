//! Arithmetic on several points at once, in loops that the compiler turns into vector code.

use super::dispatch::multiply_add;
use super::products::Rows;
use super::vector_math::{exp_loop, horner, EXP_SERIES};

/// One number for each of `N` points.
pub type Lanes<const N: usize> = [f64; N];

/// Up to this size, nine terms of the exponential's series reach rounding.
const SMALL: f64 = 0.04;

/// The coordinates of up to `N` points. Any spare lanes repeat the first.
pub fn transposed<const N: usize>(points: Rows) -> Vec<Lanes<N>> {
    let point = |lane: usize| points.row(if lane < points.count() { lane } else { 0 });
    (0..points.width()).map(|j| std::array::from_fn(|lane| point(lane)[j])).collect()
}

/// The product of `x` with each point.
#[inline(always)]
pub fn products<const FUSED: bool, const N: usize>(x: &[f64], points: &[Lanes<N>]) -> Lanes<N> {
    let mut sums = [0.0; N];
    for (x, coordinate) in x.iter().zip(points) {
        for lane in 0..N {
            sums[lane] = multiply_add::<FUSED>(*x, coordinate[lane], sums[lane]);
        }
    }
    sums
}

/// `sums += x * weights`, for each entry of `x`.
#[inline(always)]
pub fn accumulate<const FUSED: bool, const N: usize>(
    sums: &mut [Lanes<N>],
    x: &[f64],
    weights: Lanes<N>,
) {
    for (sum, x) in sums.iter_mut().zip(x) {
        *sum = add_product::<FUSED, N>(*sum, [*x; N], weights);
    }
}

/// `sums + a * b`. They are copies, since the compiler would not vectorize what might overlap.
#[inline(always)]
pub fn add_product<const FUSED: bool, const N: usize>(
    mut sums: Lanes<N>,
    a: Lanes<N>,
    b: Lanes<N>,
) -> Lanes<N> {
    for lane in 0..N {
        sums[lane] = multiply_add::<FUSED>(a[lane], b[lane], sums[lane]);
    }
    sums
}

/// Whether every value is smaller than `size`. NaN is not.
#[inline(always)]
pub fn all_within<const N: usize>(values: &Lanes<N>, size: f64) -> bool {
    let mut within = true;
    for value in values {
        within &= value.abs() < size;
    }
    within
}

/// The exponentials.
#[inline(always)]
pub fn exponentials<const FUSED: bool, const N: usize>(mut values: Lanes<N>) -> Lanes<N> {
    const SERIES: [f64; 9] = match EXP_SERIES.first_chunk() {
        Some(series) => *series,
        None => [f64::NAN; 9],
    };
    if all_within(&values, SMALL) {
        for value in &mut values {
            *value = horner::<FUSED, 9>(&SERIES, *value);
        }
    } else {
        exp_loop::<FUSED>(&mut values);
    }
    values
}
