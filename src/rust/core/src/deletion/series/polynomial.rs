//! A sum of rank-one terms `sum c_k (u . t)^k`, collected into one polynomial in `t`.
//!
//! The power k is stored as the products of the monomials of degree k - 1 in `u` with `u` itself.
//! Building it and evaluating it are then both matrix products.

use ndarray::linalg::general_mat_mul;

use crate::kernel::blocks::cut;
use crate::kernel::products::{add_scaled, dot, view_mut, Rows};
use crate::kernel::spectral::sorted_eigen;
use crate::kernel::Matrix;
use crate::model::taylor::RankOneTerms;

/// The number of monomials of this degree in p variables.
pub fn monomial_count(p: usize, degree: usize) -> usize {
    (0..degree).fold(1, |count: usize, k| count.saturating_mul(p + k) / (k + 1))
}

/// From the monomials of `degree - 1` in each row of `points`, those of `degree`.
///
/// They are ordered by their last variable, so those that use no later one than j come first.
fn raise_degree(points: Rows, lower: &[f64], degree: usize, higher: &mut Vec<f64>) {
    let p = points.width();
    let prefixes: Vec<usize> = (1..=p).map(|j| monomial_count(j, degree - 1)).collect();
    higher.clear();
    for (point, lower) in points.iter().zip(lower.chunks_exact(prefixes[p - 1])) {
        for (x, &prefix) in point.iter().zip(&prefixes) {
            higher.extend(lower[..prefix].iter().map(|monomial| x * monomial));
        }
    }
}

/// How often each monomial of `degree` occurs in the expansion of a power of a sum.
fn multiplicities(p: usize, degree: usize) -> Vec<f64> {
    // Each entry is the multiplicity, the last variable, and its exponent.
    let mut monomials = vec![(1.0, 0, 0.0)];
    for d in 1..=degree {
        let extend = |j: usize| {
            monomials[..monomial_count(j + 1, d - 1)].iter().map(move |&(count, last, exponent)| {
                let exponent = if last == j { exponent + 1.0 } else { 1.0 };
                (count * d as f64 / exponent, j, exponent)
            })
        };
        monomials = (0..p).flat_map(extend).collect();
    }
    monomials.into_iter().map(|(count, _, _)| count).collect()
}

/// The sums over terms, while they are being collected.
#[derive(Clone)]
pub struct Sums {
    powers: Vec<Vec<f64>>,
    /// The sum of `bound * u u'`.
    bounds: Matrix,
    buffers: [Vec<f64>; 3],
}

/// A polynomial with no constant term, and a bound on how far it is from the function it follows.
pub struct Polynomial {
    powers: Vec<Vec<f64>>,
    remainder: f64,
}

/// Rows to take at a time, so that their monomials stay in cache.
fn block_height(p: usize, order: usize) -> usize {
    (40_000 / monomial_count(p, order - 1)).clamp(32, 256)
}

impl Sums {
    pub fn new(p: usize, order: usize) -> Self {
        let powers = (0..order).map(|degree| vec![0.0; monomial_count(p, degree) * p]).collect();
        Self { powers, bounds: Matrix::zeros(p, p), buffers: Default::default() }
    }

    pub fn add_terms(&mut self, rank_one: &RankOneTerms) {
        let p = self.bounds.nrows();
        let directions = Rows::new(&rank_one.directions, p);
        self.bounds += directions.gram(|k| rank_one.terms[k].bound);
        let [monomials, spare, scaled] = &mut self.buffers;
        for block in cut(0..rank_one.terms.len(), block_height(p, self.powers.len())) {
            let (points, terms) = (directions.part(block.clone()), &rank_one.terms[block]);
            monomials.clear();
            monomials.resize(terms.len(), 1.0);
            for (degree, power) in self.powers.iter_mut().enumerate() {
                if degree > 0 {
                    raise_degree(points, monomials, degree, spare);
                    std::mem::swap(monomials, spare);
                }
                scaled.clear();
                for (point, term) in points.iter().zip(terms) {
                    scaled.extend(point.iter().map(|x| term.series[degree] * x));
                }
                let left = Rows::new(monomials, power.len() / p).view();
                general_mat_mul(
                    1.0,
                    &left.t(),
                    &Rows::new(scaled, p).view(),
                    1.0,
                    &mut view_mut(power, p),
                );
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.bounds += &other.bounds;
        self.powers
            .iter_mut()
            .zip(&other.powers)
            .for_each(|(power, other)| add_scaled(power, 1.0, other));
    }

    pub fn polynomial(&self) -> Polynomial {
        let (p, mut powers) = (self.bounds.nrows(), self.powers.clone());
        for (degree, power) in powers.iter_mut().enumerate() {
            for (row, count) in power.chunks_exact_mut(p).zip(multiplicities(p, degree)) {
                row.iter_mut().for_each(|x| *x *= count);
            }
        }
        Polynomial { powers, remainder: sorted_eigen(self.bounds.clone()).0[0] }
    }
}

impl Polynomial {
    /// A bound on the error in the value, at this distance from 0.
    pub fn value_error(&self, length: f64) -> f64 {
        self.remainder * length.powi(self.powers.len() as i32 + 1)
    }

    /// A bound on the length of the error in the gradient.
    pub fn gradient_error(&self, length: f64) -> f64 {
        (self.powers.len() + 1) as f64 * self.remainder * length.powi(self.powers.len() as i32)
    }

    /// The value at each point, and the gradients one after another.
    pub fn evaluate(&self, points: Rows) -> (Vec<f64>, Vec<f64>) {
        let p = points.width();
        let (mut values, mut gradients) =
            (vec![0.0; points.count()], vec![0.0; points.count() * p]);
        let (mut monomials, mut spare) = (Vec::new(), Vec::new());
        for block in cut(0..points.count(), block_height(p, self.powers.len())) {
            let (some, mut part) = (points.part(block.clone()), vec![0.0; block.len() * p]);
            monomials.clear();
            monomials.resize(block.len(), 1.0);
            for (degree, power) in self.powers.iter().enumerate() {
                if degree > 0 {
                    raise_degree(some, &monomials, degree, &mut spare);
                    std::mem::swap(&mut monomials, &mut spare);
                }
                let left = Rows::new(&monomials, power.len() / p).view();
                general_mat_mul(
                    1.0,
                    &left,
                    &Rows::new(power, p).view(),
                    0.0,
                    &mut view_mut(&mut part, p),
                );
                for (k, part) in block.clone().zip(part.chunks_exact(p)) {
                    values[k] += dot(part, points.row(k));
                    add_scaled(&mut gradients[k * p..][..p], (degree + 1) as f64, part);
                }
            }
        }
        (values, gradients)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_polynomial_equals_the_sum_of_its_terms() {
        let (mut rank_one, point) = (RankOneTerms::default(), [0.3, -0.7, 0.2]);
        let (mut value, mut gradient) = (0.0, [0.0; 3]);
        for k in 0..300 {
            let direction = [1, 2, 3].map(|j| f64::from(k * j + j * j).sin());
            let series = [1, 2, 3, 4].map(|j| f64::from(k + 7 * j).cos());
            rank_one.push(&direction, series, 0.0);
            let s = dot(&direction, &point);
            for (power, c) in (1..).zip(series) {
                value += c * s.powi(power);
                add_scaled(&mut gradient, f64::from(power) * c * s.powi(power - 1), &direction);
            }
        }
        let mut sums = Sums::new(3, 4);
        sums.add_terms(&rank_one);
        let (values, gradients) = sums.polynomial().evaluate(Rows::new(&point, 3));
        assert!((values[0] - value).abs() < 1e-11);
        assert!(gradients.iter().zip(gradient).all(|(a, b)| (a - b).abs() < 1e-11));
    }
}
