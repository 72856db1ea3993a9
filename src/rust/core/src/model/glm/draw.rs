//! Random responses from a fitted family.

use rand::Rng;
use rand_distr::{Binomial, Gamma, InverseGaussian, Normal, Poisson};
use rand_pcg::Pcg64;

use super::variance::Variance;

fn count(mean: f64, rng: &mut Pcg64) -> Option<f64> {
    // Below this the sampler's exp(-mean) rounds to 1, and it returns -1.
    if mean < 1e-14 {
        return Some(0.0);
    }
    Some(rng.sample(Poisson::new(mean).ok()?))
}

/// The mean of `weight` responses with mean `mu`, if the family is a distribution.
pub fn draw(
    variance: Variance,
    mu: f64,
    weight: f64,
    dispersion: f64,
    rng: &mut Pcg64,
) -> Option<f64> {
    let precision = weight / dispersion;
    match variance {
        Variance::Power(0.0) => Some(rng.sample(Normal::new(mu, precision.sqrt().recip()).ok()?)),
        Variance::Power(1.0) => Some(count(weight * mu, rng)? / weight),
        Variance::Power(2.0) => Some(rng.sample(Gamma::new(precision, mu / precision).ok()?)),
        Variance::Power(3.0) => Some(rng.sample(InverseGaussian::new(mu, precision).ok()?)),
        Variance::Power(_) => None,
        Variance::Binomial if weight == 1.0 => Some(f64::from(u8::from(rng.gen::<f64>() < mu))),
        Variance::Binomial => {
            let trials = weight.round();
            let whole = trials >= 1.0 && (weight - trials).abs() < 1e-6;
            whole.then_some(rng.sample(Binomial::new(trials as u64, mu).ok()?) as f64 / trials)
        }
        Variance::NegativeBinomial(theta) => {
            let rate = rng.sample(Gamma::new(weight * theta, mu / theta).ok()?);
            Some(count(rate, rng)? / weight)
        }
    }
}
