//! The logistic and Poisson likelihoods over a block of rows, in loops without branches.

use super::family::{BuiltinFamily, LEAST_WEIGHT};
use super::link::{Link, Mean};
use super::variance::VarianceFunction;
use crate::interface::Totals;
use crate::kernel::dispatch::dispatched;
use crate::kernel::vector_math::{exp_in_place, ln_1p_in_place};
use crate::kernel::{dot, BLOCK};

/// A family with a vector kernel, and each row's saturated log-likelihood (empty if all are 0).
#[derive(Clone)]
pub struct Vectorized {
    logistic: bool,
    saturated: Vec<f64>,
}

/// The sum of `weight * ln(1 + odds)` as the logarithm of one product, if each weight is 0 or 1 and
/// the sum is large enough to keep its digits. No odds may exceed 1.
#[inline(always)]
fn sum_of_logarithms(weights: &[f64], odds: &[f64]) -> Option<f64> {
    const LANES: usize = 16;
    let (mut products, mut uneven) = ([1.0; LANES], [0.0; LANES]);
    let (weights, odds) = (weights.chunks_exact(LANES), odds.chunks_exact(LANES));
    let mut take = |weights: &[f64], odds: &[f64]| {
        for (lane, (weight, odds)) in weights.iter().zip(odds).enumerate() {
            products[lane] *= 1.0 + weight * odds;
            uneven[lane] += (weight * weight - weight).abs();
        }
    };
    take(weights.remainder(), odds.remainder());
    weights.zip(odds).for_each(|(weights, odds)| take(weights, odds));
    let product: f64 = products.iter().product();
    (uneven == [0.0; LANES] && product > 50.0).then(|| product.ln())
}

impl Vectorized {
    pub fn new(builtin: &BuiltinFamily, y: &[f64]) -> Option<Self> {
        let logistic = match (builtin.link, builtin.variance) {
            (Link::Logit, VarianceFunction::Binomial) => true,
            (Link::Log, VarianceFunction::Power(1.0)) => false,
            _ => return None,
        };
        // The deviance at eta = 0, less the part of it that the kernel adds.
        let (mu, cumulant) = if logistic { (0.5, std::f64::consts::LN_2) } else { (1.0, 1.0) };
        let constant =
            |&y: &f64| 0.5 * builtin.variance.deviance(y, Mean::plain(mu, 0.0, 0.0)) - cumulant;
        let binary = logistic && y.iter().all(|&y| y == 0.0 || y == 1.0);
        let saturated = if binary { Vec::new() } else { y.iter().map(constant).collect() };
        Some(Self { logistic, saturated })
    }

    /// The information in each predictor, at weight 1.
    pub fn information(&self, eta: &[f64]) -> Vec<f64> {
        let mut weights: Vec<f64> =
            eta.iter().map(|&eta| if self.logistic { -eta.abs() } else { eta }).collect();
        exp_in_place(&mut weights);
        for weight in &mut weights {
            let variance =
                if self.logistic { *weight / ((1.0 + *weight) * (1.0 + *weight)) } else { *weight };
            *weight = variance.clamp(LEAST_WEIGHT, f64::INFINITY);
        }
        weights
    }

    /// Replaces at most `BLOCK` predictors, of the rows from `first` on, by their slopes.
    pub fn evaluate(&self, first: usize, y: &[f64], weights: &[f64], values: &mut [f64]) -> Totals {
        evaluate_widely(self, first, y, weights, values)
    }

    #[inline(always)]
    fn evaluate_loops(
        &self,
        first: usize,
        y: &[f64],
        weights: &[f64],
        values: &mut [f64],
    ) -> Totals {
        let n = values.len();
        let (mut deviance, mut chisq) = ([0.0; BLOCK], [0.0; BLOCK]);
        let (y, weights, deviance, chisq) =
            (&y[..n], &weights[..n], &mut deviance[..n], &mut chisq[..n]);
        // A row of weight 0 may hold anything, and must add nothing.
        for (eta, &weight) in values.iter_mut().zip(weights) {
            *eta = if weight > 0.0 { *eta } else { 0.0 };
        }
        let mut logarithms = 0.0;
        if self.logistic {
            for i in 0..n {
                chisq[i] = -values[i].abs();
            }
            exp_in_place(chisq);
            logarithms = sum_of_logarithms(weights, chisq).unwrap_or_else(|| {
                deviance.copy_from_slice(chisq);
                ln_1p_in_place(deviance);
                0.0
            });
            for i in 0..n {
                // `against` is the fraction of the response on the side that eta makes less likely.
                let (eta, odds) = (values[i], chisq[i].max(f64::MIN_POSITIVE));
                let sign = 1.0_f64.copysign(-eta);
                let against = (0.5 - 0.5 * sign) + sign * y[i];
                let excess = against - (1.0 - against) * odds;
                deviance[i] += against * eta.abs();
                chisq[i] = excess * excess / odds;
                values[i] = weights[i] * excess / (1.0 + odds) * sign;
            }
        } else {
            chisq.copy_from_slice(values);
            exp_in_place(chisq);
            for i in 0..n {
                let mu = chisq[i].max(f64::MIN_POSITIVE);
                deviance[i] = mu - y[i] * values[i];
                chisq[i] = (y[i] - mu) * (y[i] - mu) / mu;
                values[i] = weights[i] * (y[i] - mu);
            }
        }
        for (term, constant) in deviance.iter_mut().zip(self.saturated.iter().skip(first)) {
            *term += constant;
        }
        Totals { deviance: 2.0 * (logarithms + dot(weights, deviance)), chisq: dot(weights, chisq) }
    }
}

#[inline(always)]
fn loops<const FUSED: bool>(
    family: &Vectorized,
    first: usize,
    y: &[f64],
    weights: &[f64],
    values: &mut [f64],
) -> Totals {
    family.evaluate_loops(first, y, weights, values)
}

dispatched! {
    fn evaluate_widely(
        family: &Vectorized, first: usize, y: &[f64], weights: &[f64], values: &mut [f64]
    ) -> Totals = loops
}
