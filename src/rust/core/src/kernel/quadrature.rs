//! Sums of a smooth function over `k / count`, for `k` from 0 to `count - 1`, from a few values.
//!
//! The function may have a singularity anywhere from 1 on. So the terms are halved again and again
//! towards 1, and each part, being as far from 1 as it is long, takes a Gaussian rule.

use super::spectral::sorted_eigen;
use super::Matrix;

/// The error falls by a factor of 34 with each node.
const NODES: usize = 11;

/// Golub and Welsch's rule for the terms from `first` on, from the recurrence of the discrete
/// Chebyshev polynomials.
fn gaussian_rule(first: usize, length: usize, count: usize) -> Vec<(f64, f64)> {
    let size = length as f64;
    let coupling = |k: f64| 0.5 * k * ((1.0 - (k / size).powi(2)) / (4.0 * k * k - 1.0)).sqrt();
    let entry =
        |j: usize, k: usize| if j.abs_diff(k) == 1 { coupling(j.max(k) as f64) } else { 0.0 };
    let (nodes, vectors) = sorted_eigen(Matrix::from_fn(NODES, NODES, entry));
    let place = |node: f64| (first as f64 + 0.5 * (size - 1.0) + size * node) / count as f64;
    (0..NODES).map(|k| (place(nodes[k]), size * vectors[(0, k)].powi(2))).collect()
}

/// Places and weights whose weighted sum equals the whole, to rounding.
pub fn sum_rule(count: usize) -> Vec<(f64, f64)> {
    let (mut rule, mut first) = (Vec::new(), 0);
    while count - first > 4 * NODES {
        let length = (count - first) / 2;
        rule.extend(gaussian_rule(first, length, count));
        first += length;
    }
    rule.extend((first..count).map(|k| (k as f64 / count as f64, 1.0)));
    rule
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rule_gives_the_sum_even_beside_a_pole() {
        for count in [1, 44, 45, 300, 20_000] {
            for q in [0.01, 0.6, 1.0] {
                let term = |f: f64| (1.0 - q * f).powi(-2) - (1.0 - q * f).ln();
                let whole: f64 = (0..count).map(|k| term(k as f64 / count as f64)).sum();
                let found: f64 =
                    sum_rule(count).into_iter().map(|(f, weight)| weight * term(f)).sum();
                assert!((found / whole - 1.0).abs() < 1e-12, "{count} at {q}");
            }
        }
        assert!(sum_rule(20_000).len() < 150);
    }
}
