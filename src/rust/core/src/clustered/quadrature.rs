//! Adaptive Gauss-Hermite quadrature over one effect `sd * u`, and its exact gradient.
//!
//! With `g(u)` the deviance plus `u^2`, its mode `m` and `L^2` half its expected curvature there,
//! the criterion is `2 ln L - 2 ln sum w exp((z^2 - g(m + z / L)) / 2)`, over the knots `z`.

use super::random::Random;
use super::rows::SortedRows;
use crate::error::{check_filled, check_finite, check_values, Result};
use crate::likelihood::glm::BuiltinFamily;

/// One row, at one value of the effects. All but the predictors carry its prior weight.
#[derive(Clone, Copy, Default)]
pub(super) struct ModeRow {
    pub position: usize,
    /// The predictor without the effects, and with them.
    pub fixed: f64,
    pub eta: f64,
    /// The derivative of the log-likelihood in `eta`.
    pub slope: f64,
    pub observed: f64,
    pub expected: f64,
    /// The derivative of `expected`.
    pub bend: f64,
    /// The derivative of the criterion in `fixed`.
    pub gradient: f64,
}

/// A cluster with one effect.
pub struct SingleEffect<'a> {
    pub data: &'a SortedRows,
    pub family: &'a BuiltinFamily,
    pub random: &'a Random,
    pub variance: f64,
    /// The mode of the effect over its variance.
    pub dual: f64,
}

/// Knots and weights for the standard normal law.
#[derive(Clone)]
pub struct Rule(Vec<(f64, f64)>);

impl Rule {
    pub fn new(knots: &[f64], weights: &[f64]) -> Result<Self> {
        check_filled("the knots", knots.len())?;
        check_finite("the knots", knots, weights.len())?;
        check_values("the weights of the knots", weights, knots.len(), |weight| weight >= 0.0)?;
        Ok(Self(knots.iter().copied().zip(weights.iter().copied()).collect()))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Below this `ln L^2`, Laplace's gradient is as good as ours, which divides by `sd`.
    pub fn matters(log_determinant: f64) -> bool {
        log_determinant > 1e-10
    }

    /// The criterion and its derivative in the variance, for `rows` at the mode with this
    /// `deviance`. Each row gets its `gradient`.
    pub(super) fn integrate(
        &self,
        cluster: &SingleEffect,
        rows: &mut [ModeRow],
        deviance: f64,
    ) -> (f64, f64) {
        let (data, variance, sd) = (cluster.data, cluster.variance, cluster.variance.sqrt());
        let (mode, z) = (sd * cluster.dual, |row: &ModeRow| cluster.random.z(row.position)[0]);
        let sum = |power: i32, of: fn(&ModeRow) -> f64| -> f64 {
            rows.iter().map(|row| z(row).powi(power) * of(row)).sum()
        };
        let (expected, observed) = (sum(2, |row| row.expected), sum(2, |row| row.observed));
        let (bend, curvature) = (sum(3, |row| row.bend), 1.0 + variance * expected);
        let peak = deviance + mode * mode;
        // Sums over the knots of 1, `g'`, `g'` times the distance from the mode, and `dg / d sd`.
        let ([mut mass, mut tilt, mut width, mut scale], mut slopes) = ([0.0; 4], Vec::new());
        rows.iter_mut().for_each(|row| row.gradient = 0.0);
        for &(knot, weight) in &self.0 {
            let distance = knot / curvature.sqrt();
            let (u, mut value, mut pull) = (mode + distance, 0.0, 0.0);
            slopes.clear();
            for row in rows.iter() {
                let (k, eta) = (row.position, row.eta + z(row) * sd * distance);
                let at = cluster.family.response(data.y[k], eta);
                value += data.weights[k] * cluster.family.deviance(data.y[k], eta, &at);
                pull += data.weights[k] * at.slope() * z(row);
                slopes.push(data.weights[k] * at.slope());
            }
            let share = weight * (0.5 * (knot * knot + peak - value - u * u)).exp();
            if share > 0.0 {
                let slope = 2.0 * (u - sd * pull);
                (mass, tilt) = (mass + share, tilt + share * slope);
                (width, scale) = (width + share * slope * distance, scale - 2.0 * share * u * pull);
                rows.iter_mut().zip(&slopes).for_each(|(row, x)| row.gradient -= 2.0 * share * x);
            }
        }
        // The derivatives of the criterion in `L^2`, and in the mode over that of its equation.
        let by_curvature = (1.0 - 0.5 * width / mass) / curvature;
        let by_mode =
            (tilt / mass + by_curvature * variance * sd * bend) / (1.0 + variance * observed);
        for row in rows.iter_mut() {
            row.gradient = row.gradient / mass
                + by_curvature * variance * z(row).powi(2) * row.bend
                - by_mode * sd * z(row) * row.observed;
        }
        let by_sd = scale / mass
            + by_curvature * (2.0 * sd * expected + variance * bend * mode)
            + by_mode * (cluster.dual - sd * mode * observed);
        (peak + curvature.ln() - 2.0 * mass.ln(), by_sd / (2.0 * sd))
    }
}
