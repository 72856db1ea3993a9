//! Truncated power series, which carry exact derivatives through a formula.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Sub};

const TERMS: usize = 6;

/// The Taylor coefficients of a function at a point, through the fifth power.
#[derive(Debug, Clone, Copy, Default)]
pub struct Jet(pub [f64; TERMS]);

impl Jet {
    /// A function that does not vary.
    pub fn constant(value: f64) -> Self {
        Self::default().starting_at(value)
    }

    /// The identity function at `value`.
    pub fn variable(value: f64) -> Self {
        Self([value, 1.0, 0.0, 0.0, 0.0, 0.0])
    }

    /// The same derivatives with another value.
    pub fn starting_at(mut self, value: f64) -> Self {
        self.0[0] = value;
        self
    }

    /// The function with this derivative and the given value.
    pub fn integral(self, value: f64) -> Self {
        Self(from_fn(|k| if k == 0 { value } else { self.0[k - 1] / k as f64 }))
    }

    /// The exponential, from (e^f)' = f' e^f.
    pub fn exp(self) -> Self {
        let mut out = Self::constant(self.0[0].exp());
        for k in 1..TERMS {
            out.0[k] = (1..=k).map(|j| j as f64 * self.0[j] * out.0[k - j]).sum::<f64>() / k as f64;
        }
        out
    }

    /// A power, from f (f^a)' = a f' f^a.
    pub fn power(self, exponent: f64) -> Self {
        if exponent == 0.0 {
            return Self::constant(1.0);
        }
        let mut out = Self::constant(self.0[0].powf(exponent));
        for k in 1..TERMS {
            let term = |j: usize| (exponent * j as f64 - (k - j) as f64) * self.0[j] * out.0[k - j];
            out.0[k] = (1..=k).map(term).sum::<f64>() / (k as f64 * self.0[0]);
        }
        out
    }
}

impl Add for Jet {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(from_fn(|k| self.0[k] + other.0[k]))
    }
}

impl Sub for Jet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(from_fn(|k| self.0[k] - other.0[k]))
    }
}

impl Mul<f64> for Jet {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self(self.0.map(|x| x * factor))
    }
}

impl Mul for Jet {
    type Output = Self;
    #[inline]
    fn mul(self, other: Self) -> Self {
        let mut out = Self::default();
        for k in 0..TERMS {
            for j in 0..=k {
                out.0[k] += self.0[j] * other.0[k - j];
            }
        }
        out
    }
}

impl Div for Jet {
    type Output = Self;
    #[inline]
    fn div(mut self, other: Self) -> Self {
        let inverse = other.0[0].recip();
        for k in 0..TERMS {
            for j in 1..=k {
                self.0[k] -= other.0[j] * self.0[k - j];
            }
            self.0[k] *= inverse;
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jet_predicts_its_function_nearby() {
        let x = Jet::variable(0.7);
        let jet = (x * x).exp() / (x.power(1.5) + Jet::constant(2.0));
        let predicted: f64 = (0..).zip(jet.0).map(|(k, c)| c * 0.01_f64.powi(k)).sum();
        let actual = (0.71_f64 * 0.71).exp() / (0.71_f64.powf(1.5) + 2.0);
        assert!((predicted - actual).abs() < 2e-12);
    }
}
