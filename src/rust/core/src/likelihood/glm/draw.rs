//! Random responses from a fitted family.

use rand::Rng;
use rand_distr::{Binomial, Gamma, InverseGaussian, Normal, Poisson};
use rand_pcg::Pcg64;

use super::variance::VarianceFunction;

fn count(mean: f64, rng: &mut Pcg64) -> Option<f64> {
    // Below this the sampler's exp(-mean) rounds to 1, and it returns -1.
    if mean < 1e-14 {
        return Some(0.0);
    }
    Some(rng.sample(Poisson::new(mean).ok()?))
}

/// The mean of `weight` responses with mean `mu`, if the family is a distribution.
pub fn draw(
    variance: VarianceFunction,
    mu: f64,
    weight: f64,
    dispersion: f64,
    rng: &mut Pcg64,
) -> Option<f64> {
    let precision = weight / dispersion;
    match variance {
        VarianceFunction::Power(0.0) => {
            Some(rng.sample(Normal::new(mu, precision.sqrt().recip()).ok()?))
        }
        VarianceFunction::Power(1.0) => Some(count(weight * mu, rng)? / weight),
        VarianceFunction::Power(2.0) => {
            Some(rng.sample(Gamma::new(precision, mu / precision).ok()?))
        }
        VarianceFunction::Power(3.0) => Some(rng.sample(InverseGaussian::new(mu, precision).ok()?)),
        VarianceFunction::Power(_) => None,
        VarianceFunction::Binomial if weight == 1.0 => {
            Some(f64::from(u8::from(rng.gen::<f64>() < mu)))
        }
        VarianceFunction::Binomial => {
            let trials = weight.round();
            let whole = trials >= 1.0 && (weight - trials).abs() < 1e-6;
            whole.then_some(rng.sample(Binomial::new(trials as u64, mu).ok()?) as f64 / trials)
        }
        VarianceFunction::NegativeBinomial(theta) => {
            let rate = rng.sample(Gamma::new(weight * theta, mu / theta).ok()?);
            Some(count(rate, rng)? / weight)
        }
    }
}
