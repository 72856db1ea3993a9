//! Exponentials and logarithms without branches, so that the compiler turns them into vector code.

use super::dispatch::{dispatched, multiply_add};

/// Adding this to a small number rounds it to an integer, left in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;
/// ln 2 in two parts, the first short enough that its multiples are exact.
const LN_2: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];

pub const EXP_SERIES: [f64; 14] = {
    let mut series = [1.0; 14];
    let mut k = 1;
    while k < 14 {
        series[k] = series[k - 1] / k as f64;
        k += 1;
    }
    series
};

const ATANH_SERIES: [f64; 17] = {
    let mut series = [0.0; 17];
    let mut k = 0;
    while k < 17 {
        series[k] = 2.0 / (2 * k + 1) as f64;
        k += 1;
    }
    series
};

/// A polynomial. Its small terms are summed in two chains, which halves the wait for them.
#[inline(always)]
pub fn horner<const FUSED: bool, const N: usize>(series: &[f64; N], x: f64) -> f64 {
    let (square, mut sums) = (x * x, [series[N - 2], series[N - 1]]);
    let leading = 2 + N % 2;
    for pair in (0..(N - leading) / 2 - 1).rev() {
        for (k, sum) in sums.iter_mut().enumerate() {
            *sum = multiply_add::<FUSED>(*sum, square, series[leading + 2 * pair + k]);
        }
    }
    let mut sum = multiply_add::<FUSED>(sums[1], x, sums[0]);
    for k in (0..leading).rev() {
        sum = multiply_add::<FUSED>(sum, x, series[k]);
    }
    sum
}

#[inline(always)]
fn power_of_two(whole: f64) -> f64 {
    f64::from_bits((whole + ROUNDER).to_bits().wrapping_add(1023) << 52)
}

#[inline(always)]
pub fn exp_loop<const FUSED: bool>(values: &mut [f64]) {
    for value in values {
        let x = value.clamp(-746.0, 710.0);
        let twos = (x * std::f64::consts::LOG2_E + ROUNDER) - ROUNDER;
        let rest = (x - twos * LN_2[0]) - twos * LN_2[1];
        // Two factors reach the subnormals and infinity, which one exponent field cannot.
        let half = (0.5 * twos + ROUNDER) - ROUNDER;
        *value =
            horner::<FUSED, 14>(&EXP_SERIES, rest) * power_of_two(half) * power_of_two(twos - half);
    }
}

#[inline(always)]
fn ln_1p_loop<const FUSED: bool>(values: &mut [f64]) {
    for value in values {
        let ratio = *value / (2.0 + *value);
        *value = ratio * horner::<FUSED, 17>(&ATANH_SERIES, ratio * ratio);
    }
}

dispatched! {
    /// Replaces each value by its exponential.
    pub fn exp_in_place(values: &mut [f64]) -> () = exp_loop
}

dispatched! {
    /// Replaces each value x in [0, 1] by ln(1 + x).
    pub fn ln_1p_in_place(values: &mut [f64]) -> () = ln_1p_loop
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_matches(inputs: &[f64], routine: fn(&mut [f64]), reference: fn(f64) -> f64) {
        let mut outputs = inputs.to_vec();
        routine(&mut outputs);
        for (&x, &found) in inputs.iter().zip(&outputs) {
            let wanted = reference(x);
            let close = wanted.is_finite() && (found - wanted).abs() <= 6e-16 * wanted + 5e-324;
            let same = found == wanted || (found.is_nan() && wanted.is_nan());
            assert!(close || same, "at {x}: {found} against {wanted}");
        }
    }

    #[test]
    fn both_exponentials_match_the_standard_one_into_the_tails() {
        let mut inputs: Vec<f64> = (-80_000..80_000).map(|k| f64::from(k) * 0.009_7).collect();
        inputs.extend([f64::NAN, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, f64::MIN]);
        inputs.extend([0.0, -0.0, 1e-300, 709.78, 709.79, -708.4, -745.1, -745.2]);
        assert_matches(&inputs, exp_in_place, f64::exp);
        assert_matches(&inputs, exp_loop::<false>, f64::exp);
    }

    #[test]
    fn both_logarithms_match_the_standard_one_on_the_unit_interval() {
        let mut inputs: Vec<f64> = (0..=10_000).map(|k| f64::from(k) / 10_000.0).collect();
        inputs.extend([f64::NAN, 1e-17, 1e-300]);
        assert_matches(&inputs, ln_1p_in_place, f64::ln_1p);
        assert_matches(&inputs, ln_1p_loop::<false>, f64::ln_1p);
    }
}
