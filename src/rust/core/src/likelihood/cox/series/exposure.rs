//! What a row that does not fail adds to the likelihood, by being in the risk sets of some times.
//!
//! With risk `r` among a total `L`, that is the sum over their steps of `c ln(1 - r / L)`. Each
//! power `r^j` multiplies a sum of `c / L^j`, whose Taylor coefficients in `t` are carried here.

use super::risk_sets::{Moment, StepSums};
use super::Present;
use crate::interface::{Remainder, Totals};
use crate::kernel::triangle::{add_crossed, add_product, add_square, triangle_size, unpack};
use crate::kernel::{add_outer, add_scaled, dot, norm, Matrix};

/// The last power of `r / L` that is kept.
const POWERS: usize = 3;

// The positions of the scalar sums.
/// `c / L^j`, for each `j` up to one more than is kept.
const VALUES: usize = 0;
/// Bounds on the first derivative of each that is not kept: the third for `j = 1`, else the second.
const BOUNDS: usize = 4;
/// `1 / L^4`, which bounds `1 / L` at any one step.
const PEAK: usize = 7;
/// What chi-squared gains for each unit of risk; a bound on its second derivative in `t`; and the
/// size of its derivative in the risk.
const CHISQ: usize = 8;
const SCALARS: usize = 11;

/// The sums over some times: the scalars, the gradient of each kept power and of chi-squared, and
/// the Hessian of the first power.
pub struct Exposure {
    pub sums: Vec<f64>,
    p: usize,
}

/// The size of a time's moments, as they bound the derivatives of its terms within the radius.
pub struct Sizes {
    /// The most that a move within the radius multiplies or divides any risk.
    pub tilt: f64,
    /// The greatest length of a row of the design.
    pub longest: f64,
    pub radius: f64,
}

impl Sizes {
    /// A bound on the difference between the means of the risk set and of those who fail.
    pub fn contrast(&self, moment: &Moment) -> f64 {
        let Moment { at_risk, failing, .. } = moment;
        let squares = at_risk
            .first
            .iter()
            .zip(&failing.first)
            .map(|(a, b)| (a / at_risk.value - b / failing.value).powi(2));
        squares.sum::<f64>().sqrt() + self.radius * self.spreads(moment)
    }

    /// A bound on the sum of the traces of their covariances.
    pub fn spreads(&self, Moment { at_risk, failing, .. }: &Moment) -> f64 {
        self.tilt.powi(2) * (at_risk.spread() / at_risk.value + failing.spread() / failing.value)
    }
}

impl Exposure {
    pub fn width(p: usize) -> usize {
        SCALARS + (POWERS + 1) * p + triangle_size(p)
    }

    pub fn new(p: usize) -> Self {
        Self { sums: vec![0.0; Self::width(p)], p }
    }

    fn gradient(&self, k: usize) -> &[f64] {
        &self.sums[SCALARS + k * self.p..][..self.p]
    }

    fn hessian(&self) -> &[f64] {
        &self.sums[SCALARS + (POWERS + 1) * self.p..]
    }

    /// Adds one time. See "Cox models" in docs/mathematics.md for the bounds.
    pub fn add(&mut self, moment: &Moment, steps: &StepSums, sizes: &Sizes) {
        let (Moment { at_risk, failing, rarity, .. }, w, p) = (moment, &steps.sums, self.p);
        let (scalars, vectors) = self.sums.split_at_mut(SCALARS);
        let (gradients, hessian) = vectors.split_at_mut((POWERS + 1) * p);
        let ([_, slope, curvature], tied) = (steps.theta(), failing.value > 0.0);
        for (j, gradient) in (1..=POWERS).zip(gradients.chunks_exact_mut(p)) {
            add_scaled(gradient, -(j as f64) * w[j + 1][0], &at_risk.first);
            add_scaled(
                gradient,
                j as f64 * w[j + 1][1],
                &failing.first[..if tied { p } else { 0 }],
            );
        }
        add_square(hessian, 2.0 * w[3][0], &at_risk.first);
        add_scaled(hessian, -w[2][0], &at_risk.second);
        add_scaled(&mut gradients[POWERS * p..], -slope, &rarity.first);

        let square = sizes.tilt.powi(2);
        let [second, third] = at_risk.bounds().map(|sum| square * sum / steps.least);
        let mean =
            (norm(&at_risk.first) + norm(&failing.first)) / steps.least + sizes.radius * second;
        (0..=POWERS).for_each(|j| scalars[VALUES + j] += w[j + 1][0]);
        scalars[BOUNDS] += sizes.tilt * w[1][0] * (third + 6.0 * mean * (second + mean * mean));
        scalars[BOUNDS + 1] += square * w[2][0] * 4.0 * second;
        scalars[BOUNDS + 2] += square * sizes.tilt * w[3][0] * 9.0 * second;
        scalars[PEAK] += steps.least.powi(-4);
        scalars[CHISQ] += rarity.value * slope;
        scalars[CHISQ + 1] += square * slope * rarity.spread();
        if tied {
            add_crossed(hessian, -2.0 * w[3][1], &at_risk.first, &failing.first);
            add_square(hessian, 2.0 * w[3][2], &failing.first);
            add_scaled(hessian, w[2][1], &failing.second);
            let (bend, gradient) = (rarity.value * curvature, &mut gradients[POWERS * p..]);
            add_scaled(gradient, bend, &at_risk.first);
            add_scaled(gradient, -bend * at_risk.value / failing.value, &failing.first);
            let (contrast, steepness) = (sizes.contrast(moment), at_risk.value / steps.least);
            let own = (rarity.spread() / rarity.value).sqrt();
            let second =
                contrast * (2.0 * own + 3.0 * steepness * contrast) + sizes.spreads(moment);
            scalars[CHISQ + 1] += 2.0 * square * bend.abs() * at_risk.value * second;
            scalars[CHISQ + 2] += 2.0 * square * bend.abs();
        }
    }

    /// The sum for each kept power at `t`, with its gradient.
    fn powers(&self, t: &[f64]) -> [(f64, Vec<f64>); POWERS] {
        std::array::from_fn(|k| {
            let mut gradient = self.gradient(k).to_vec();
            if k == 0 {
                add_product(&mut gradient, 1.0, self.hessian(), t);
            }
            (self.sums[VALUES + k] + 0.5 * (dot(self.gradient(k), t) + dot(&gradient, t)), gradient)
        })
    }

    /// Bounds on the error in the log-likelihood, in its gradient and in its Hessian.
    fn errors(&self, present: &Present, length: f64, sizes: &Sizes) -> [f64; 3] {
        let (risk, x) = (present.risk, present.longest);
        let first = risk * self.sums[BOUNDS];
        let mut errors =
            [length.powi(3) / 6.0, length.powi(2) / 2.0, length].map(|power| first * power);
        let mut moves = x;
        errors = [
            errors[0],
            errors[1] + moves * errors[0],
            errors[2] + moves * (2.0 * errors[1] + moves * errors[0]),
        ];
        for j in 2..=POWERS {
            moves += x;
            let size = risk.powi(j as i32) * self.sums[BOUNDS + j - 1] / j as f64;
            let (value, slope) = (0.5 * size * length * length, size * length);
            add_scaled(
                &mut errors,
                1.0,
                &[value, slope + moves * value, size + moves * (2.0 * slope + moves * value)],
            );
        }
        let share = sizes.tilt * risk * self.sums[PEAK].powf(0.25);
        let tail =
            (sizes.tilt * risk).powi(4) * self.sums[VALUES + POWERS] / (1.0 - share).max(0.0);
        let reach = x + sizes.longest;
        add_scaled(&mut errors, tail, &[0.25, reach, 5.0 * reach * reach / (1.0 - share)]);
        if share < 0.5 {
            errors
        } else {
            [f64::INFINITY; 3]
        }
    }

    /// As [`crate::interface::UnitTerms::evaluate`], for the rows that are `present`.
    pub fn evaluate(
        &self,
        present: &Present,
        t: &[f64],
        sizes: &Sizes,
        score: &mut [f64],
    ) -> (Totals, Remainder) {
        let (risk, length, mut deviance) = (present.risk, norm(t), 0.0);
        for (j, (value, gradient)) in (1..).zip(self.powers(t)) {
            let lower = risk.powi(j - 1);
            deviance += 2.0 * lower * risk * value / f64::from(j);
            add_scaled(score, lower * value, &present.gradient);
            add_scaled(score, lower * risk / f64::from(j), &gradient);
        }
        let [value_error, score_error, _] = self.errors(present, length, sizes);
        let chisq = risk * (self.sums[CHISQ] + dot(self.gradient(POWERS), t));
        let chisq_error =
            risk * (0.5 * self.sums[CHISQ + 1] * length * length + risk * self.sums[CHISQ + 2]);
        let totals = Totals { deviance: 2.0 * value_error, chisq: chisq_error };
        (Totals { deviance, chisq }, Remainder { score: score_error, totals })
    }

    /// Subtracts the information, given the Hessian of the rows' risk. Returns the error.
    pub fn subtract_information(
        &self,
        present: &Present,
        hessian: &Matrix,
        t: &[f64],
        sizes: &Sizes,
        information: &mut Matrix,
    ) -> f64 {
        let (risk, own) = (present.risk, &present.gradient);
        *information -= unpack(self.hessian(), self.p) * risk;
        for (j, (value, gradient)) in (1..).zip(self.powers(t)) {
            let lower = risk.powi(j - 1);
            *information -= hessian * (lower * value);
            add_outer(information, -f64::from(j - 1) * lower / risk * value, own, own);
            add_outer(information, -lower, own, &gradient);
            add_outer(information, -lower, &gradient, own);
        }
        self.errors(present, norm(t), sizes)[2]
    }
}
