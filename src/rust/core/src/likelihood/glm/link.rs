//! Link functions, written to keep their precision where the mean is close to 0 or 1.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use crate::kernel::jet::Jet;

/// The map from a linear predictor to a mean.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Link {
    /// `mu = eta`.
    Identity,
    /// `ln mu = eta`.
    Log,
    /// `ln(mu / (1 - mu)) = eta`.
    Logit,
    /// `mu = Phi(eta)`.
    Probit,
    /// The Cauchy distribution function.
    Cauchit,
    /// `ln(-ln(1 - mu)) = eta`.
    Cloglog,
    /// `mu^lambda = eta`.
    Power(f64),
    /// `ln(mu / (mu + theta)) = eta`, the negative binomial's natural scale.
    LogShare(f64),
}

/// A mean and its derivatives in the predictor.
#[derive(Debug, Clone, Copy)]
pub struct Mean {
    pub value: f64,
    /// `1 - value`, computed without cancellation.
    pub complement: f64,
    pub slope: f64,
    pub second_derivative: f64,
}

impl Mean {
    pub fn plain(value: f64, slope: f64, second_derivative: f64) -> Self {
        Self { value, complement: 1.0 - value, slope, second_derivative }
    }

    /// The mean of a distribution function that is symmetric about 0, from its lesser tail.
    fn symmetric(eta: f64, tail: f64, slope: f64, second_derivative: f64) -> Self {
        let (value, complement) = if eta < 0.0 { (tail, 1.0 - tail) } else { (1.0 - tail, tail) };
        Self { value, complement, slope, second_derivative }
    }

    /// `y - value`, taken from the nearer of 0 and 1.
    pub fn residual(self, y: f64) -> f64 {
        if self.complement.abs() < 0.5 {
            (y - 1.0) + self.complement
        } else {
            y - self.value
        }
    }
}

/// The lesser of the mean and its complement, where that is too small to be held itself.
#[derive(Debug, Clone, Copy)]
pub struct Tail {
    pub logarithm: f64,
    /// The size of the logarithm's derivative in the predictor.
    pub hazard: f64,
    /// The derivative of `hazard`.
    pub hazard_slope: f64,
}

/// `powf`, with the usual small whole exponents taken the short way.
#[inline]
pub fn raise(base: f64, exponent: f64) -> f64 {
    if exponent == f64::from(exponent as i32) {
        base.powi(exponent as i32)
    } else {
        base.powf(exponent)
    }
}

impl Link {
    #[inline]
    pub(crate) fn mean(self, eta: f64) -> Mean {
        match self {
            Self::Identity => Mean::plain(eta, 1.0, 0.0),
            Self::Log => {
                let value = eta.exp();
                let complement = if eta.abs() < 0.01 { -eta.exp_m1() } else { 1.0 - value };
                Mean { value, complement, slope: value, second_derivative: value }
            }
            Self::Logit => {
                let odds = (-eta.abs()).exp();
                let tail = odds / (1.0 + odds);
                let slope = tail * (1.0 - tail);
                Mean::symmetric(eta, tail, slope, slope * (1.0 - 2.0 * tail).copysign(-eta))
            }
            Self::Probit => {
                let slope = (-0.5 * eta * eta).exp() / (2.0 * PI).sqrt();
                Mean::symmetric(
                    eta,
                    0.5 * libm::erfc(eta.abs() * FRAC_1_SQRT_2),
                    slope,
                    -eta * slope,
                )
            }
            Self::Cauchit => {
                let slope = 1.0 / (PI * (1.0 + eta * eta));
                let tail = eta.abs().recip().atan() / PI;
                Mean::symmetric(eta, tail, slope, -2.0 * PI * eta * slope * slope)
            }
            Self::Cloglog => {
                let rate = eta.min(700.0).exp();
                let complement = (-rate).exp();
                let slope = rate * complement;
                Mean {
                    value: -(-rate).exp_m1(),
                    complement,
                    slope,
                    second_derivative: slope * (1.0 - rate),
                }
            }
            Self::Power(lambda) => {
                let power = lambda.recip();
                let value = raise(eta, power);
                let slope = power * value / eta;
                Mean::plain(value, slope, (power - 1.0) * slope / eta)
            }
            Self::LogShare(theta) => {
                let value = theta / (-eta).exp_m1();
                let slope = value + value * value / theta;
                Mean::plain(value, slope, slope * (1.0 + 2.0 * value / theta))
            }
        }
    }

    /// The tail at `eta`, for the links under which it underflows. It must be below about 1e-100.
    pub(crate) fn far_tail(self, eta: f64) -> Option<Tail> {
        let x = eta.abs();
        match self {
            Self::Cloglog if eta > 0.0 => {
                let rate = eta.min(700.0).exp();
                Some(Tail { logarithm: -rate, hazard: rate, hazard_slope: rate })
            }
            Self::Log if eta > -1.0 => None,
            Self::Log | Self::Logit | Self::Cloglog => {
                Some(Tail { logarithm: -x, hazard: 1.0, hazard_slope: 0.0 })
            }
            Self::Probit => {
                // Laplace's continued fraction for the inverse of Mills's ratio, less x.
                let excess = (1..10).rev().fold(0.0, |rest, k| f64::from(k) / (x + rest));
                let hazard = x + excess;
                Some(Tail {
                    logarithm: -0.5 * (x * x + (2.0 * PI).ln()) - hazard.ln(),
                    hazard,
                    hazard_slope: (hazard * excess).copysign(eta),
                })
            }
            _ => None,
        }
    }

    /// The Taylor series of `d mu / d eta`, where `mean` is the mean at `eta`.
    pub(super) fn slope_series(self, eta: f64, mean: Mean) -> Jet {
        let (x, one) = (Jet::variable(eta), Jet::constant(1.0));
        match self {
            Self::Identity => one,
            Self::Log => x.exp(),
            Self::Logit => {
                let (v, skew) = (mean.slope, mean.complement - mean.value);
                let fourth = 1.0 - 30.0 * v + 120.0 * v * v;
                let third = skew * (1.0 - 12.0 * v);
                Jet([1.0, skew, (1.0 - 6.0 * v) / 2.0, third / 6.0, fourth / 24.0, f64::NAN]) * v
            }
            Self::Probit => (x * x * -0.5).exp() * (2.0 * PI).sqrt().recip(),
            Self::Cauchit => one / ((one + x * x) * PI),
            Self::Cloglog => (x - x.exp()).exp(),
            Self::Power(lambda) => x.power(lambda.recip() - 1.0) * lambda.recip(),
            Self::LogShare(theta) => {
                let gap = (one - x.exp()).starting_at(-eta.exp_m1());
                x.exp() / (gap * gap) * theta
            }
        }
    }

    /// The predictors that give a mean in the open interval `(low, high)`.
    pub(super) fn bounds(self, (low, high): (f64, f64)) -> (f64, f64) {
        let everywhere = (f64::NEG_INFINITY, f64::INFINITY);
        match self {
            Self::Identity => (low, high),
            Self::Log => (f64::NEG_INFINITY, high.ln()),
            Self::Logit | Self::Probit | Self::Cauchit | Self::Cloglog => everywhere,
            Self::Power(lambda) if lambda == -1.0 && low < 0.0 => everywhere,
            Self::Power(lambda) if lambda < 0.0 => (high.powf(lambda), f64::INFINITY),
            Self::Power(lambda) => (0.0, high.powf(lambda)),
            Self::LogShare(_) => (f64::NEG_INFINITY, 0.0),
        }
    }

    /// The mean as the predictor goes to minus and to plus infinity; NaN if it has no finite limit.
    pub(super) fn limits(self) -> [f64; 2] {
        match self {
            Self::Logit | Self::Probit | Self::Cauchit | Self::Cloglog => [0.0, 1.0],
            Self::Log | Self::LogShare(_) => [0.0, f64::NAN],
            Self::Power(lambda) if lambda < 0.0 => [f64::NAN, 0.0],
            Self::Identity | Self::Power(_) => [f64::NAN; 2],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn far_tails_agree_with_the_mean_just_before_it_underflows() {
        use Link::*;
        let cases = [(Log, -600.0), (Logit, 600.0), (Cloglog, -600.0), (Cloglog, 6.4)];
        for (link, eta) in cases.into_iter().chain([(Probit, 30.0), (Probit, -30.0)]) {
            let (tail, mean) = (link.far_tail(eta).unwrap(), link.mean(eta));
            let size = mean.value.min(mean.complement);
            assert!((tail.logarithm / size.ln() - 1.0).abs() < 1e-14, "{link:?}");
            assert!((tail.hazard * size / mean.slope - 1.0).abs() < 1e-12, "{link:?}");
            let [low, high] = [-1e-4, 1e-4].map(|step| link.far_tail(eta + step).unwrap().hazard);
            assert!(((high - low) / 2e-4 - tail.hazard_slope).abs() < 1e-8 * tail.hazard);
        }
    }

    #[test]
    fn every_link_agrees_with_its_own_series() {
        use Link::*;
        for link in
            [Identity, Log, Logit, Probit, Cauchit, Cloglog, Power(-2.0), Power(0.5), LogShare(3.0)]
        {
            for eta in [-1.3, 0.8] {
                let (low, high) = link.bounds((0.0, f64::INFINITY));
                if low < eta && eta < high {
                    let mean = link.mean(eta);
                    let series = link.slope_series(eta, mean).integral(mean.value).0;
                    let predicted: f64 = (0..).zip(series).map(|(k, c)| c * 0.01_f64.powi(k)).sum();
                    assert!((predicted - link.mean(eta + 0.01).value).abs() < 2e-12, "{link:?}");
                    assert!((series[1] - mean.slope).abs() < 1e-14, "{link:?}");
                    assert!((2.0 * series[2] - mean.second_derivative).abs() < 1e-14, "{link:?}");
                }
            }
        }
    }
}
