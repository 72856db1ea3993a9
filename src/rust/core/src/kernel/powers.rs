//! Writes a homogeneous polynomial in a few variables as a sum of powers of linear forms, given
//! only its values along those forms' own directions.

use std::sync::OnceLock;

use super::spectral::sorted_eigen;
use super::{Matrix, Vector};

/// The most variables, and the highest degree.
pub const MOST_VARIABLES: usize = 5;
const HIGHEST: usize = 4;

/// Directions of length 1 whose powers span the polynomials of each degree up to some order.
pub struct Powers {
    /// By columns.
    pub directions: Matrix,
    /// For each degree from 1, the map from values to the weights of the powers.
    inverses: Vec<Matrix>,
}

/// From the points with entries -1, 0, 1 and 2, each next the furthest from those before.
fn spread_directions(variables: usize, order: usize) -> Matrix {
    let point = |code: usize| Vector::from_fn(variables, |j, _| (code >> (2 * j) & 3) as f64 - 1.0);
    let candidates: Vec<Vector> =
        (0..1 << (2 * variables)).filter_map(|code| point(code).try_normalize(0.5)).collect();
    // A pivoted Cholesky factorization of the inner products of the powers.
    let (mut left, mut factors) = (vec![1.0_f64; candidates.len()], Vec::<Vec<f64>>::new());
    let mut chosen = Vec::new();
    while let Some(best) = (0..left.len()).filter(|&k| left[k] > 1e-8).reduce(|best, k| {
        if left[k] > left[best] + 1e-9 {
            k
        } else {
            best
        }
    }) {
        let entry = |k: usize| {
            let known: f64 = factors.iter().map(|factor| factor[k] * factor[best]).sum();
            (candidates[k].dot(&candidates[best]).powi(order as i32) - known) / left[best].sqrt()
        };
        let factor: Vec<f64> = (0..left.len()).map(entry).collect();
        left.iter_mut().zip(&factor).for_each(|(left, x)| *left -= x * x);
        factors.push(factor);
        chosen.push(candidates[best].clone());
    }
    Matrix::from_columns(&chosen)
}

impl Powers {
    fn new(variables: usize, order: usize) -> Self {
        let directions = spread_directions(variables, order);
        let inverse = |degree: usize| {
            let products = directions.tr_mul(&directions).map(|x| x.powi(degree as i32));
            let (values, vectors) = sorted_eigen(products);
            let inverted = values.map(|x| if x > 1e-9 { x.recip() } else { 0.0 });
            &vectors * Matrix::from_diagonal(&inverted) * vectors.transpose()
        };
        Self { inverses: (1..=order).map(inverse).collect(), directions }
    }

    /// Those for 1 to [`MOST_VARIABLES`] variables, and an `order` from 1 to 4.
    pub fn of(variables: usize, order: usize) -> &'static Self {
        static ALL: OnceLock<Vec<OnceLock<Powers>>> = OnceLock::new();
        let all =
            ALL.get_or_init(|| (0..MOST_VARIABLES * HIGHEST).map(|_| OnceLock::new()).collect());
        all[(variables - 1) * HIGHEST + order - 1].get_or_init(|| Self::new(variables, order))
    }

    /// The weight of one direction's power, in the polynomial of this `degree` that has these
    /// `values` along the directions.
    #[inline]
    pub fn weight(
        &self,
        degree: usize,
        direction: usize,
        values: impl Iterator<Item = f64>,
    ) -> f64 {
        self.inverses[degree - 1].column(direction).iter().zip(values).map(|(x, y)| x * y).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_powers_give_back_any_polynomial() {
        for (variables, order) in (1..=MOST_VARIABLES).flat_map(|d| [(d, 2), (d, 3), (d, 4)]) {
            let powers = Powers::of(variables, order);
            let wavy =
                |seed: usize| Vector::from_fn(variables, |j, _| ((seed + 3 * j) as f64).sin());
            for degree in 1..=order {
                let product = |x: &Vector| (0..degree).map(|k| wavy(k).dot(x)).product::<f64>();
                let values = || powers.directions.column_iter().map(|x| product(&x.into_owned()));
                let term = |k: usize| {
                    let along = powers.directions.column(k).dot(&wavy(9));
                    powers.weight(degree, k, values()) * along.powi(degree as i32)
                };
                let found: f64 = (0..powers.directions.ncols()).map(term).sum();
                assert!((found - product(&wavy(9))).abs() < 1e-11, "{variables}, {degree}");
            }
        }
    }
}
