//! Variance functions, each with its deviance and its natural scale.

use super::link::{raise, Link, Mean};
use crate::kernel::jet::Jet;

/// How the variance of a response depends on its mean.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum VarianceFunction {
    /// `mu^k`: normal (0), Poisson (1), gamma (2), inverse Gaussian (3) or Tweedie.
    Power(f64),
    /// `mu (1 - mu)`.
    Binomial,
    /// `mu + mu^2 / theta`.
    NegativeBinomial(f64),
}

/// `a ln(a / b)`, given also `a - b` to full precision.
fn entropy_term(a: f64, b: f64, difference: f64) -> f64 {
    if a == 0.0 {
        0.0
    } else if difference.abs() < 0.01 * b {
        a * (difference / b).ln_1p()
    } else {
        a * (a / b).ln()
    }
}

impl VarianceFunction {
    /// The variance and its derivative in the mean.
    #[inline]
    pub(super) fn at(self, mean: Mean) -> (f64, f64) {
        let mu = mean.value;
        match self {
            Self::Power(0.0) => (1.0, 0.0),
            Self::Power(k) => {
                let lower = raise(mu, k - 1.0);
                (lower * mu, k * lower)
            }
            Self::Binomial => (mu * mean.complement, mean.complement - mu),
            Self::NegativeBinomial(theta) => (mu + mu * mu / theta, 1.0 + 2.0 * mu / theta),
        }
    }

    /// The Taylor series of the variance, from that of the mean.
    pub(super) fn series(self, mu: Jet, complement: f64) -> Jet {
        match self {
            Self::Power(1.0) => mu,
            Self::Power(2.0) => mu * mu,
            Self::Power(k) => mu.power(k),
            Self::Binomial => mu * (mu * -1.0).starting_at(complement),
            Self::NegativeBinomial(theta) => mu + mu * mu * theta.recip(),
        }
    }

    /// The deviance of one response of weight 1.
    #[inline]
    pub(super) fn deviance(self, y: f64, mean: Mean) -> f64 {
        let (mu, r) = (mean.value, mean.residual(y));
        2.0 * match self {
            Self::Power(0.0) => 0.5 * r * r,
            Self::Power(1.0) => entropy_term(y, mu, r) - r,
            // A zero has no saturated gamma fit; any constant serves, and this one is R's.
            Self::Power(2.0) if y == 0.0 => mu.ln() - 1.0,
            Self::Power(2.0) => (r + entropy_term(mu, y, -r)) / mu,
            Self::Power(3.0) => 0.5 * r * r / (y * mu * mu),
            Self::Power(k) => {
                let lower = mu.powf(1.0 - k);
                (y.powf(2.0 - k) / (2.0 - k) - y * lower) / (1.0 - k) + lower * mu / (2.0 - k)
            }
            Self::Binomial => entropy_term(y, mu, r) + entropy_term(1.0 - y, mean.complement, -r),
            Self::NegativeBinomial(theta) => {
                entropy_term(y, mu, r) - entropy_term(y + theta, mu + theta, r)
            }
        }
    }

    /// The open interval of valid means.
    pub(super) fn range(self) -> (f64, f64) {
        match self {
            Self::Power(0.0) => (f64::NEG_INFINITY, f64::INFINITY),
            Self::Binomial => (0.0, 1.0),
            Self::Power(_) | Self::NegativeBinomial(_) => (0.0, f64::INFINITY),
        }
    }

    /// The link whose predictor is a multiple of the natural parameter, and that multiple.
    pub(super) fn canonical(self) -> (Link, f64) {
        match self {
            Self::Power(0.0) => (Link::Identity, 1.0),
            Self::Power(1.0) => (Link::Log, 1.0),
            Self::Power(k) => (Link::Power(1.0 - k), 1.0 - k),
            Self::Binomial => (Link::Logit, 1.0),
            Self::NegativeBinomial(theta) => (Link::LogShare(theta), 1.0),
        }
    }

    /// The predictor that gives `mean` under the canonical link.
    pub(super) fn natural(self, mean: Mean) -> f64 {
        let logarithm = |x: f64| x.max(1e-300).ln();
        match self {
            Self::Power(1.0) => logarithm(mean.value),
            Self::Power(k) => raise(mean.value, 1.0 - k),
            Self::Binomial => logarithm(mean.value) - logarithm(mean.complement),
            Self::NegativeBinomial(theta) => -(theta / mean.value.max(1e-300)).ln_1p(),
        }
    }
}
