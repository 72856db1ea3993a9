//! The reversal of a target of a panel. Its rows are predicted from the fit that has been reached.

use super::hypothesis::Hypothesis;
use super::meat::Clusterings;
use crate::error::Result;
use crate::kernel::{dot, Vector};
use crate::panel::{Panel, Pulls};
use crate::units::Units;

/// A row with a smaller pivot is fitted exactly, and moves nothing.
const LEAST_PIVOT: f64 = 1e-7;

pub struct Guide<'a> {
    hypothesis: Hypothesis<'a>,
    panel: &'a Panel<'a>,
    /// The target's, in the panel's own directions.
    gradient: Vector,
    clusterings: Option<Clusterings>,
}

impl<'a> Guide<'a> {
    pub fn new(hypothesis: Hypothesis<'a>, panel: &'a Panel<'a>, is_test: bool) -> Self {
        let map = hypothesis.fit().root() * panel.to_coefficients();
        let convention = hypothesis.variance.convention.as_ref();
        let clusterings = convention.filter(|_| is_test);
        Self {
            gradient: map.tr_mul(&hypothesis.targets.gradients().column(0)),
            clusterings: clusterings.and_then(|found| Clusterings::of_panel(found, panel.rows())),
            hypothesis,
            panel,
        }
    }

    /// What removing each row should add to the estimate once these `members` have gone, and the
    /// factor on the standard error.
    pub fn effects(&self, members: &[usize]) -> Result<Option<Vec<(f64, f64)>>> {
        let (control, rows) = (self.hypothesis.fit().control(), self.panel.rows());
        let found = self.panel.pulls(control, members, &self.gradient)?;
        let Some(Pulls { weights, residuals, leverages }) = found else { return Ok(None) };
        let (variance, squares) = (dot(&weights, &weights), dot(&residuals, &residuals));
        let score = |row: usize| weights[row] * residuals[row];
        let ratios = self.clusterings.as_ref().map(|found| {
            found.ratios(&Units::Rows(rows), &Vec::from_iter(0..rows), score, |row| -score(row))
        });
        let effect = |row: usize| {
            let pivot = 1.0 - leverages[row];
            if pivot < LEAST_PIVOT {
                return (0.0, 1.0);
            }
            let growth = 1.0 + weights[row].powi(2) / (pivot * variance);
            let factor = match &ratios {
                Some(ratios) => ratios[row].sqrt() * growth,
                None => (growth * (1.0 - residuals[row].powi(2) / (pivot * squares))).abs().sqrt(),
            };
            (-score(row) / pivot, factor)
        };
        Ok(Some((0..rows).map(effect).collect()))
    }
}
