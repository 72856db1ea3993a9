//! How far the weight of a logistic or a Poisson row can move. See "Logistic and Poisson
//! regression" in docs/mathematics.md.

use super::link::Link;
use super::variance::VarianceFunction;
use super::Glm;
use crate::interface::{BoundedDrift, Drift};

/// No slope of `mu (1 - mu)` in the log odds is steeper than `sqrt(3) / 18`.
const STEEPEST: f64 = 0.0963;

impl Glm<'_> {
    fn has_family(&self, link: Link, variance: VarianceFunction) -> bool {
        self.family.builtin().is_some_and(|own| own.link == link && own.variance == variance)
    }

    fn is_logistic(&self) -> bool {
        self.has_family(Link::Logit, VarianceFunction::Binomial)
    }

    pub(super) fn has_bounded_drift(&self) -> bool {
        self.is_logistic() || self.has_family(Link::Log, VarianceFunction::Power(1.0))
    }
}

impl BoundedDrift for Glm<'_> {
    fn drift(&self, eta: f64, reach: f64) -> Drift {
        let exponential = Drift::exponential(reach);
        if !self.is_logistic() {
            return exponential;
        }
        let odds = (-eta.abs()).exp();
        // The logarithm of the weight has the slope 1 - 2 mu, whose own is at most a half.
        let slope = ((1.0 - odds) / (1.0 + odds) + 0.25 * reach).min(1.0);
        let rate = slope * Drift::exponential(slope * reach).rate;
        Drift {
            least: exponential.least * ((1.0 + odds) / (1.0 + odds * exponential.least)).powi(2),
            rate: rate.min(STEEPEST * (1.0 + odds).powi(2) / odds),
        }
    }
}
