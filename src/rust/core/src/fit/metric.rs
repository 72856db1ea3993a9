//! A covariance by which changes are measured, where the inverse information would mislead: a
//! robust or a design-based one.

use super::Fit;
use crate::error::{check_length, Result};
use crate::kernel::{sorted_eigen, Matrix};

/// A variance this much smaller than the greatest is 0, as when there are too few clusters.
const NO_VARIANCE: f64 = 1e-10;

impl Fit<'_> {
    /// Measures changes by this `covariance` of the coefficients, which is at dispersion 1.
    pub fn measured_by(mut self, covariance: Option<&[f64]>) -> Result<Self> {
        if let Some(entries) = covariance {
            let p = self.coefficients();
            check_length("the covariance", entries.len(), p * p)?;
            self.covariance = Some(Matrix::from_column_slice(p, p, entries));
        }
        Ok(self)
    }

    /// That covariance in the coordinates, if one was given.
    pub(crate) fn spread(&self) -> Option<Matrix> {
        Some(self.root() * self.covariance.as_ref()? * self.root().transpose())
    }

    /// Columns whose products with a change are uncorrelated under it, and have variance 1.
    pub(crate) fn metric(&self) -> Option<Matrix> {
        let (values, vectors) = sorted_eigen(self.spread()?.symmetric_part());
        let rank = values.iter().filter(|&&value| value > NO_VARIANCE * values[0]).count().max(1);
        let scales = values.rows(0, rank).map(|value| value.sqrt().recip());
        Some(vectors.columns(0, rank) * Matrix::from_diagonal(&scales))
    }

    /// The number of directions in which a change is measured.
    pub fn measured_directions(&self) -> usize {
        self.metric().map_or(self.dimension(), |metric| metric.ncols())
    }
}
