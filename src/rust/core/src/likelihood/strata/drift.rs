//! Sets with one case, whose information moves no faster than an exponential. See "Matched sets
//! with one case" in docs/mathematics.md.

use super::stratum::Stratum;
use super::Strata;
use crate::error::Result;
use crate::interface::{BoundedDrift, Information, Removal, RowWeights};
use crate::units::Units;

impl BoundedDrift for Strata<'_> {
    fn sets(&self) -> Option<(&Units, &dyn RowWeights)> {
        Some((&self.groups, self))
    }
}

/// Each person's chance of being the case, times the weight of their set.
impl RowWeights for Strata<'_> {
    fn row_weights(&self, eta: &[f64], removal: Removal, _: Information) -> Result<Vec<f64>> {
        let (mut weights, mut stratum) = (vec![0.0; eta.len()], Stratum::default());
        for set in 0..self.groups.count() {
            stratum.solve(self, set, removal.rows, |row| eta[row]);
            stratum.members.iter().zip(&stratum.expected).for_each(|(&row, &x)| weights[row] = x);
        }
        Ok(weights)
    }
}
