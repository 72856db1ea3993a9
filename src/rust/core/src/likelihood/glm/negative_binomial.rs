//! The negative binomial likelihood with theta at its maximum for each value of the predictor.
//!
//! At that theta the slopes are the usual ones. So is the expected information, because theta is
//! orthogonal to the mean. Only the observed information loses a term.

use std::collections::BTreeMap;

use rand_pcg::Pcg64;

use super::family::{BuiltinFamily, Family};
use super::link::Link;
use super::responses::RowContributions;
use super::variance::VarianceFunction;
use super::Glm;
use crate::error::{check_values, Result};
use crate::interface::{
    BoxedLikelihood, Contributions, Information, Likelihood, Prediction, Removal, Scores,
    Sensitivity, Separable, SeparationConstraint, Structure, Totals, WhitenedJacobian,
};
use crate::kernel::{Control, Matrix, Rows, Work};
use crate::predictor::{Depth, Tangent};

/// Below this `1 / theta`, rounding hides the difference from a Poisson likelihood.
const LEAST_ALPHA: f64 = 1e-13;
/// Newton's step squares the error, so one this small, relative to `1 / theta`, is the last.
const LAST_STEP: f64 = 1e-7;
const MOST_STEPS: usize = 100;
/// About how many passes over the data it takes to find theta and evaluate the likelihood.
const PASSES: f64 = 5.0;

/// The error of Stirling's formula for `ln Gamma(x)`, and its first two derivatives.
///
/// Differences of `ln Gamma` itself, or of the digamma function, lose all their digits at the large
/// theta of nearly Poisson data.
fn stirling_error(mut x: f64) -> [f64; 3] {
    const SERIES: [f64; 6] =
        [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0, -691.0 / 360_360.0];
    let mut sum = [0.0; 3];
    while x < 15.0 {
        let (logarithm, product) = (x.recip().ln_1p(), x * (x + 1.0));
        sum[0] += (x + 0.5) * logarithm - 1.0;
        sum[1] += logarithm - (x + 0.5) / product;
        sum[2] += 0.5 / (product * product);
        x += 1.0;
    }
    for (power, coefficient) in (1..).step_by(2).zip(SERIES) {
        let (term, k) = (coefficient * x.powi(-power), f64::from(power));
        sum[0] += term;
        sum[1] -= k * term / x;
        sum[2] += k * (k + 1.0) * term / (x * x);
    }
    sum
}

/// The saturated log-likelihood of `y` less the Poisson one, and its two derivatives in theta.
fn saturated_excess(y: f64, theta: f64) -> [f64; 3] {
    let (above, at, product) =
        (stirling_error(y + theta), stirling_error(theta), theta * (y + theta));
    [
        above[0] - at[0] - 0.5 * (y / theta).ln_1p(),
        above[1] - at[1] + 0.5 * y / product,
        above[2] - at[2] - 0.5 * y * (y + 2.0 * theta) / (product * product),
    ]
}

/// The sum of [`saturated_excess`] over counts with these `frequencies`.
fn saturated(frequencies: &BTreeMap<u64, f64>, theta: f64) -> [f64; 3] {
    frequencies.iter().filter(|_| theta.is_finite()).fold([0.0; 3], |sum, (&bits, weight)| {
        let excess = saturated_excess(f64::from_bits(bits), theta);
        [0, 1, 2].map(|k| sum[k] + weight * excess[k])
    })
}

/// `ln(1 + z) - z`, given `1 + z` too.
fn logarithm_less_tangent(z: f64, ratio: f64) -> f64 {
    if z.abs() < 1e-2 {
        -z * z * (2..10).rev().fold(0.0, |rest, k| f64::from(k).recip() - z * rest)
    } else {
        ratio.ln() - z
    }
}

/// Counts with prior weights, whose theta is estimated.
pub struct NegativeBinomial<'a> {
    /// The same counts, at the theta from which every search starts.
    glm: Glm<'a>,
    link: Link,
    start: f64,
    /// The total weight of each distinct count, by its bits.
    frequencies: BTreeMap<u64, f64>,
}

/// The maximum in theta.
struct Profile {
    /// Infinite for a Poisson likelihood.
    theta: f64,
    /// The second derivative of the log-likelihood in theta.
    curvature: f64,
}

impl<'a> NegativeBinomial<'a> {
    /// `theta` is the estimate in all the data.
    pub fn new(link: Link, theta: f64, y: &'a [f64], weights: Option<&'a [f64]>) -> Result<Self> {
        check_values("theta", &[theta], 1, |theta| theta > 0.0)?;
        Ok(Self::of(Glm::new(Self::family(link, theta), y, weights)?, link, theta))
    }

    fn of(glm: Glm<'a>, link: Link, start: f64) -> Self {
        let mut frequencies = BTreeMap::new();
        for (row, y) in glm.y.iter().enumerate() {
            *frequencies.entry(y.to_bits()).or_default() += glm.weight(row);
        }
        Self { glm, link, start, frequencies }
    }

    fn family(link: Link, theta: f64) -> Family<'static> {
        let variance = if theta.is_finite() {
            VarianceFunction::NegativeBinomial(theta)
        } else {
            VarianceFunction::Power(1.0)
        };
        Family::Builtin(BuiltinFamily::new(link, variance))
    }

    fn at(&self, theta: f64) -> Glm<'_> {
        self.glm.in_family(Self::family(self.link, theta))
    }

    /// The rows that remain, at the theta that is best for them.
    fn rows_at<'s>(
        &'s self,
        at: Tangent<'s>,
        removal: Removal<'s>,
    ) -> Result<RowContributions<'s>> {
        let family = Self::family(self.link, self.profile(at.eta, removal).theta);
        Ok(RowContributions::new(&self.glm, family, at, Depth::Curvature)?.without(removal))
    }

    /// The total weight of each distinct count among the rows that remain, by its bits.
    fn remaining(&self, removal: Removal) -> BTreeMap<u64, f64> {
        let mut frequencies = self.frequencies.clone();
        for &row in removal.rows {
            *frequencies.entry(self.glm.y[row].to_bits()).or_default() +=
                (removal.keep - 1.0) * self.glm.weight(row);
        }
        frequencies
    }

    /// Newton's method in `alpha = 1 / theta`, kept within a bracket. The likelihood is smooth in
    /// `alpha` right up to its edge at 0.
    fn profile(&self, eta: &[f64], removal: Removal) -> Profile {
        let row = |row: usize| {
            let weight = self.glm.weight(row) * removal.factor(row);
            (weight > 0.0).then(|| (weight, self.glm.y[row], self.link.mean(eta[row]).value))
        };
        let rows: Vec<_> = (0..eta.len()).filter_map(row).collect();
        let overdispersed =
            || rows.iter().map(|(w, y, mu)| w * ((y - mu).powi(2) - y)).sum::<f64>();
        let (mut alpha, mut bracket) = (self.start.recip().max(1e3 * LEAST_ALPHA), (0.0, f64::MAX));
        let (frequencies, mut curvature) = (self.remaining(removal), 0.0);
        for _ in 0..MOST_STEPS {
            let theta = alpha.recip();
            let [_, mut slope, second] = saturated(&frequencies, theta);
            curvature = second;
            for &(weight, y, mu) in &rows {
                let z = (y - mu) / (mu + theta);
                slope += weight * logarithm_less_tangent(z, (y + theta) / (mu + theta));
                curvature += weight * z * z / (y + theta);
            }
            if !slope.is_finite() {
                break;
            }
            bracket = if slope < 0.0 { (alpha, bracket.1) } else { (bracket.0, alpha) };
            let concavity = -(theta * curvature + 2.0 * slope);
            let step = -alpha * slope / concavity;
            if concavity > 0.0 && step.abs() <= LAST_STEP * alpha {
                alpha += step;
                break;
            }
            let inside = bracket.0 < alpha + step && alpha + step < bracket.1.min(1e3 * alpha);
            alpha = match bracket {
                _ if concavity > 0.0 && inside => alpha + step,
                (low, f64::MAX) => 10.0 * low,
                (0.0, _) if overdispersed() <= 0.0 => 0.0,
                (low, high) => 0.5 * (low + high),
            };
            if alpha < LEAST_ALPHA {
                return Profile { theta: f64::INFINITY, curvature: 0.0 };
            }
        }
        Profile { theta: alpha.recip(), curvature }
    }
}

impl Likelihood for NegativeBinomial<'_> {
    fn rows(&self) -> usize {
        self.glm.rows()
    }

    fn structure(&self) -> Structure {
        Structure {
            by_blocks: false,
            canonical: false,
            exact_contributions: false,
            pass: Work::visits(PASSES * self.rows() as f64),
            ..self.glm.structure()
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.glm.counts(row)
    }

    fn bounds(&self) -> Option<(f64, f64)> {
        self.glm.bounds()
    }

    fn separable(&self) -> Option<&dyn Separable> {
        Some(self)
    }

    fn evaluate(&self, _: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let theta = self.profile(values, removal).theta;
        let mut totals = self.at(theta).evaluate(0, values, removal)?;
        totals.deviance -= 2.0 * saturated(&self.remaining(removal), theta)[0];
        Ok(totals)
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        let Profile { theta, curvature } = self.profile(at.eta, removal);
        let information = self.at(theta).information(control, at, removal, kind)?;
        if kind == Information::Expected || curvature >= 0.0 {
            return Ok(information);
        }
        let cross_derivative = |row: usize| match self.glm.weight(row) * removal.factor(row) {
            0.0 => 0.0,
            weight => {
                let mean = self.link.mean(at.eta[row]);
                let ratio = if mean.value > 0.0 { mean.slope / mean.value } else { 0.0 };
                weight * ratio * mean.value * mean.residual(self.glm.y[row])
                    / (mean.value + theta).powi(2)
            }
        };
        let cross =
            at.gradient.combine(&(0..self.rows()).map(cross_derivative).collect::<Vec<_>>());
        Ok(information + &cross * cross.transpose() / curvature)
    }

    /// Theta is held, so a step from these is only a start.
    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        Ok(Box::new(self.rows_at(at, Removal::default())?))
    }

    fn jacobian<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        Ok(Box::new(self.rows_at(at, Removal::default())?))
    }

    fn scores<'s>(&'s self, at: Tangent<'s>, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(self.rows_at(at, removal)?))
    }

    fn simulate(&self, eta: &[f64], _: f64, rng: &mut Pcg64) -> Result<BoxedLikelihood<'_>> {
        let drawn = self.glm.drawn(eta, 1.0, rng)?;
        Ok(Box::new(NegativeBinomial::of(drawn, self.link, self.start)))
    }

    /// The deviance is at the theta of all the data, so that it compares with the fit's own.
    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        self.glm.predict(eta, rows)
    }
}

impl Separable for NegativeBinomial<'_> {
    fn summed_constraints(&self, removal: Removal) -> Result<Vec<f64>> {
        self.glm.summed_constraints(removal)
    }

    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint> {
        self.glm.tightest_constraint(moves, removal)
    }

    fn span(&self, control: &Control, design: Rows, removal: Removal) -> Result<Matrix> {
        self.glm.span(control, design, removal)
    }

    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>> {
        self.glm.sensitivities(eta)
    }

    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>> {
        Ok(Box::new(NegativeBinomial::of(
            self.glm.without_moved(directions),
            self.link,
            self.start,
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_saturated_excess_equals_its_sum_for_whole_counts() {
        for theta in [1e-3, 0.7, 14.5, 300.0, 1e7] {
            for count in [0, 1, 4, 60] {
                let y = f64::from(count);
                let terms = || (0..count).map(f64::from);
                let wanted = [
                    terms().map(|j| (j / theta).ln_1p()).sum::<f64>() + y
                        - (y + theta) * (y / theta).ln_1p(),
                    terms().map(|j| (theta + j).recip()).sum::<f64>() - (y / theta).ln_1p(),
                    y / (theta * (y + theta)) - terms().map(|j| (theta + j).powi(-2)).sum::<f64>(),
                ];
                let sizes = [1.0 + y, (1.0 + y) / theta, (1.0 + y) / (theta * theta)];
                for ((found, wanted), size) in
                    saturated_excess(y, theta).iter().zip(wanted).zip(sizes)
                {
                    assert!(
                        (found - wanted).abs() <= 1e-12 * size,
                        "{theta} {y}: {found} {wanted}"
                    );
                }
            }
        }
    }
}
