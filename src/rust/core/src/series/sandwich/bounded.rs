//! A number with a bound on its error.

use std::ops::{Add, Mul};

use crate::series::approximation::VARIANCE_TOLERANCE;

#[derive(Debug, Clone, Copy, Default)]
pub struct Bounded {
    /// NaN if it is known to be undefined.
    pub value: f64,
    pub error: f64,
}

impl Bounded {
    /// One of which nothing is known.
    pub const UNKNOWN: Self = Self { value: 0.0, error: f64::INFINITY };
    pub const UNDEFINED: Self = Self { value: f64::NAN, error: 0.0 };

    /// The value, if it is a variance within the tolerance, or is undefined.
    pub fn if_accurate(self) -> Option<f64> {
        let is_accurate = self.error <= VARIANCE_TOLERANCE * (self.value.abs() - self.error);
        (is_accurate || self.value.is_nan()).then_some(self.value)
    }
}

impl Add for Bounded {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, error: self.error + other.error }
    }
}

impl Mul<f64> for Bounded {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { value: factor * self.value, error: factor.abs() * self.error }
    }
}
