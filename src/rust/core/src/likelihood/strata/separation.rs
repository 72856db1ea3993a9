//! Separation within strata: along some direction, no control gets ahead of a case.

use super::{Strata, Ties};
use crate::error::Result;
use crate::interface::{
    slopes_at, split_by_moves, BoxedLikelihood, Removal, Sensitivity, Separable,
    SeparationConstraint,
};

impl Separable for Strata<'_> {
    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint> {
        let by_move = |a: &usize, b: &usize| moves[*a].total_cmp(&moves[*b]);
        let tightest = |index: usize| {
            let rows = self.groups.rows(&index).iter().copied();
            let kept = rows.filter(|&row| self.counts[row] && removal.factor(row) > 0.0);
            let case = kept.clone().filter(|&row| self.case[row]).min_by(by_move)?;
            let rival =
                kept.filter(|&row| !self.case[row] || self.ties != Ties::Exact).max_by(by_move)?;
            Some(SeparationConstraint { above: Some(case), below: Some(rival) })
        };
        SeparationConstraint::tightest((0..self.groups.count()).filter_map(tightest), moves)
    }

    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>> {
        let slopes = slopes_at(self, eta, Removal::default())?;
        let sensitivity = |(row, slope): (usize, f64)| {
            let events = if self.case[row] && self.counts[row] { self.weight(row) } else { 0.0 };
            Sensitivity::at_risk(events - slope)
        };
        Ok(slopes.into_iter().enumerate().map(sensitivity).collect())
    }

    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>> {
        let case: Vec<f64> = self.case.iter().map(|&case| f64::from(u8::from(case))).collect();
        let labels = split_by_moves(&self.labels, directions);
        Ok(Box::new(Strata::new(labels, &case, self.weights.as_deref(), self.ties, self.scheme)?))
    }
}
