//! The one measure of cost, for plans, limits and searches.
//!
//! Work is counted and never timed, so that every machine takes the same paths to the same answer.

use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};

/// A number of operations, each about a nanosecond of one thread.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Work(pub f64);

impl Work {
    /// No work.
    pub const NONE: Self = Self(0.0);
    /// Evaluating one row of a narrow glm. Users set their limit as a number of these.
    pub const VISIT: Self = Self(100.0);

    /// This many visits to a row.
    pub fn visits(count: f64) -> Self {
        Self::VISIT * count
    }

    /// The product of an `a` by `b` matrix with a `b` by `c` one.
    pub fn product(a: usize, b: usize, c: usize) -> Self {
        Self(0.1 * a as f64 * b as f64 * c as f64)
    }

    /// Factoring a matrix of this `size`.
    pub fn factoring(size: usize) -> Self {
        Self(0.4 * (size as f64).powi(3))
    }

    /// The lesser of two amounts.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    /// The greater of two amounts.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl Add for Work {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Work {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl AddAssign for Work {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Work {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Mul<f64> for Work {
    type Output = Self;

    fn mul(self, times: f64) -> Self {
        Self(self.0 * times)
    }
}

impl Div for Work {
    type Output = f64;

    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}
