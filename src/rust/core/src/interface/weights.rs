//! The weights of rows, and proven limits on how far those move with the predictors.

use super::contribution::Information;
use super::removal::Removal;
use crate::error::Result;
use crate::units::Units;

/// Rows that each have one predictor.
pub trait RowWeights: Sync {
    /// Each row's information in its predictor.
    fn row_weights(&self, eta: &[f64], removal: Removal, kind: Information) -> Result<Vec<f64>>;
}

/// What can become of a term's information while its predictors stay within some reach.
#[derive(Debug, Clone, Copy)]
pub struct Drift {
    /// The least share of it that is left. Within a fraction of the reach, at least that power of
    /// this share is.
    pub least: f64,
    /// The most that it changes, as a share of itself, for each unit that the predictors move.
    pub rate: f64,
}

impl Drift {
    /// That of an information whose logarithm moves no faster than the predictors.
    pub fn exponential(reach: f64) -> Self {
        Self { least: (-reach).exp(), rate: if reach > 0.0 { reach.exp_m1() / reach } else { 1.0 } }
    }

    /// The least share that is left on average along a step.
    pub fn mean_least(self) -> f64 {
        let fall = -self.least.ln();
        if fall > 0.0 {
            -(-fall).exp_m1() / fall
        } else {
            1.0
        }
    }
}

/// A concave likelihood in its natural parameter, which is a sum of terms whose drift is proved.
pub trait BoundedDrift: Sync {
    /// The terms, unless each is one row. Only differences within a set matter, and its information
    /// is the sum of squares about the mean, under these weights.
    fn sets(&self) -> Option<(&Units, &dyn RowWeights)> {
        None
    }

    /// The drift of a row from `eta`, or of a set whose differences move by at most `reach`.
    fn drift(&self, _eta: f64, reach: f64) -> Drift {
        Drift::exponential(reach)
    }
}
