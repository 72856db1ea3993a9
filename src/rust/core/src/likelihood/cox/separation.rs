//! A monotone Cox likelihood: along some direction, whoever fails leads their risk set.

use super::hazard::Hazard;
use super::Cox;
use crate::error::Result;
use crate::interface::{
    split_by_moves, BoxedLikelihood, Likelihood, Removal, Sensitivity, Separable,
    SeparationConstraint,
};
use crate::kernel::falling_order;

impl Separable for Cox {
    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint> {
        let kept = |row: &usize| self.weights[*row] * removal.factor(*row) > 0.0;
        let leaders = self.timeline.first_at_risk(falling_order(moves).into_iter().filter(kept));
        let constraint = |row: usize| SeparationConstraint {
            above: Some(row),
            below: leaders[self.timeline.spans[row].end - 1],
        };
        SeparationConstraint::tightest(
            self.events.iter().copied().filter(kept).map(constraint),
            moves,
        )
    }

    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>> {
        let expected = Hazard::new(self, eta, Removal::default()).expected;
        Ok(expected.into_iter().map(Sensitivity::at_risk).collect())
    }

    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>> {
        let strata = split_by_moves(&self.timeline.labels, directions);
        Ok(Box::new(self.restricted(&(0..self.rows()).collect::<Vec<_>>(), &strata)))
    }
}
