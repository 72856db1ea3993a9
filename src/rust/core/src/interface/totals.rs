//! The measures of fit that are sums over the data, and the score that goes with them.

use std::ops::{AddAssign, Sub};

use crate::kernel::Vector;

/// The two measures of fit. The deviance is not finite outside the valid region.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// Minus twice the log-likelihood, up to a constant and the dispersion.
    pub deviance: f64,
    /// Pearson's statistic.
    pub chisq: f64,
}

impl Totals {
    /// The totals outside the valid region, or of a model that has none.
    pub const UNDEFINED: Self = Self { deviance: f64::NAN, chisq: f64::NAN };

    /// Whether the likelihood is defined and positive.
    pub fn is_valid(self) -> bool {
        self.deviance.is_finite()
    }

    /// Both totals times a weight.
    pub fn times(self, weight: f64) -> Self {
        Self { deviance: weight * self.deviance, chisq: weight * self.chisq }
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.deviance += other.deviance;
        self.chisq += other.chisq;
    }
}

impl Sub for Totals {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self { deviance: self.deviance - other.deviance, chisq: self.chisq - other.chisq }
    }
}

/// The score and the measures of fit at one point.
#[derive(Debug, Clone)]
pub struct Evaluation {
    /// Whether the point is in the model's valid region. If not, the rest mean nothing.
    pub is_valid: bool,
    /// The sum of the estimating functions.
    pub score: Vector,
    /// NaN where the model has no such measure.
    pub totals: Totals,
}
