//! Wald's statistic of several targets together.
//!
//! Their covariances come from the variances of their sums in pairs, which any route can give.

use crate::error::{check_filled, check_length, Result};
use crate::kernel::{whitener, Matrix, Vector};

/// A covariance of standardized targets with a longer inverse root than this is singular.
const SINGULAR: f64 = 1e4;

/// The statistic of each run of `count` `estimates`, or NaN where there is none.
///
/// Each has a run of `variances`: those of its targets, and then those of their sums in pairs, in
/// the order of the upper triangle by columns.
pub fn wald_statistics(estimates: &[f64], variances: &[f64], count: usize) -> Result<Vec<f64>> {
    check_filled("the list of targets", count)?;
    let size = count * (count + 1) / 2;
    check_length("the variances", variances.len(), estimates.len() / count * size)?;
    let statistic = |(estimates, variances): (&[f64], &[f64])| {
        let errors = Vector::from_fn(count, |j, _| variances[j].sqrt());
        let correlation = |j: usize, k: usize| {
            let (j, k) = (j.min(k), j.max(k));
            let of_sum = || variances[count + k * (k - 1) / 2 + j];
            let twice =
                if j == k { 2.0 * variances[j] } else { of_sum() - variances[j] - variances[k] };
            0.5 * twice / (errors[j] * errors[k])
        };
        let root = whitener(Matrix::from_fn(count, count, correlation));
        let standardized = Vector::from_column_slice(estimates).component_div(&errors);
        root.filter(|root| root.amax() < SINGULAR)
            .map_or(f64::NAN, |root| root.tr_mul(&standardized).norm_squared())
    };
    Ok(estimates.chunks_exact(count).zip(variances.chunks_exact(size)).map(statistic).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variances_of_sums_give_the_quadratic_form() {
        let root = Matrix::from_fn(3, 3, |j, k| ((1 + j * j + 2 * k * j + k) as f64).sin());
        let (covariance, estimates) = (root.tr_mul(&root), Vector::from_vec(vec![0.3, -1.0, 2.0]));
        let of_pair = |(j, k)| covariance[(j, j)] + covariance[(k, k)] + 2.0 * covariance[(j, k)];
        let variances =
            [covariance.diagonal().as_slice(), &[(0, 1), (0, 2), (1, 2)].map(of_pair)].concat();
        let expected = estimates.dot(&(covariance.try_inverse().unwrap() * &estimates));
        let found = wald_statistics(estimates.as_slice(), &variances, 3).unwrap()[0];
        assert!((found / expected - 1.0).abs() < 1e-9);
        // The same target twice.
        assert!(wald_statistics(&[1.0, 1.0], &[1.0, 1.0, 4.0], 2).unwrap()[0].is_nan());
    }
}
