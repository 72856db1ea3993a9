//! Proven bounds on a row's Taylor coefficients near its predictor, for the families whose deviance
//! is made of exponentials and logistic functions. See "Glm rows" in docs/mathematics.md.

use super::family::BuiltinFamily;
use super::link::Link;
use super::variance::VarianceFunction;
use crate::interface::{factorial, Totals, CHISQ_ORDER};

/// A bound on the `k`th derivative of `sum value * exp(rate * s)` for `|s| <= reach`.
fn exponentials(terms: &[(f64, f64)], k: usize, reach: f64) -> f64 {
    let (mut centre, mut growth) = (0.0, 0.0);
    for &(value, rate) in terms.iter().filter(|(_, rate)| *rate != 0.0) {
        let derivative = value * rate.powi(k as i32);
        centre += derivative;
        growth += derivative.abs() * (rate.abs() * reach).exp_m1();
    }
    centre.abs() + growth
}

/// A bound on the third, fourth or fifth derivative of `log(1 + exp(eta + s))` for `|s| <= reach`,
/// where `odds` is `exp(eta)`.
fn logistic(odds: f64, k: usize, reach: f64) -> f64 {
    let variance = (2.0 + odds + odds.recip()).recip();
    let factor = match k {
        3 => 1.0 - 2.0 / (1.0 + odds),
        4 => 1.0 - 6.0 * variance,
        _ => (1.0 - 2.0 / (1.0 + odds)) * (1.0 - 12.0 * variance),
    };
    variance * reach.exp() * (factor.abs() + reach).min(1.0)
}

/// The greatest size, within `reach` of `eta`, of the coefficient after the power `order` in the
/// deviance, and of that after [`CHISQ_ORDER`] in chi-squared. `None` if the family has no proof.
pub fn next_coefficients(
    family: &BuiltinFamily,
    y: f64,
    eta: f64,
    order: usize,
    reach: f64,
) -> Option<Totals> {
    let next = CHISQ_ORDER + 1;
    let (half_deviance, chisq) = match (family.link, family.variance) {
        (Link::Logit, VarianceFunction::Binomial) => {
            let odds = eta.exp();
            let terms = [(y * y / odds, -1.0), ((1.0 - y).powi(2) * odds, 1.0)];
            (logistic(odds, order + 1, reach), exponentials(&terms, next, reach))
        }
        (Link::Log, VarianceFunction::Power(power)) => {
            let (mean, inverse_variance) = (eta.exp(), (-power * eta).exp());
            let cross = (-y * mean * inverse_variance, 1.0 - power);
            let square = (mean * mean * inverse_variance, 2.0 - power);
            let terms = [(y * y * inverse_variance, -power), (2.0 * cross.0, cross.1), square];
            (exponentials(&[cross, square], order, reach), exponentials(&terms, next, reach))
        }
        (Link::Log, VarianceFunction::NegativeBinomial(theta)) => {
            let (mean, size) = (eta.exp(), y + theta);
            let chisq = exponentials(&[(y * y / mean, -1.0)], next, reach)
                + size * size / theta * logistic(mean / theta, next + 1, reach);
            (size * logistic(mean / theta, order + 1, reach), chisq)
        }
        _ => return None,
    };
    Some(Totals {
        deviance: 2.0 * half_deviance / factorial(order + 1),
        chisq: chisq / factorial(next),
    })
}

/// The greatest size, within `reach` of `eta`, of half the second derivative of the expected
/// weight. `None` if the family has no proof.
pub fn weight_curvature(family: &BuiltinFamily, eta: f64, reach: f64) -> Option<f64> {
    Some(
        0.5 * match (family.link, family.variance) {
            (Link::Logit, VarianceFunction::Binomial) => logistic(eta.exp(), 4, reach),
            (Link::Log, VarianceFunction::Power(power)) => {
                exponentials(&[(((2.0 - power) * eta).exp(), 2.0 - power)], 2, reach)
            }
            (Link::Log, VarianceFunction::NegativeBinomial(theta)) => {
                theta * logistic(eta.exp() / theta, 3, reach)
            }
            _ => return None,
        },
    )
}
