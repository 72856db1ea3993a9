//! Separation among independent rows. A row whose response is at the end of its range can be
//! fitted ever better, and in the limit it drops out.

use std::borrow::Cow;

use super::responses::Responses;
use super::Glm;
use crate::error::Result;
use crate::interface::{
    negligible_move, BoxedLikelihood, Likelihood, Removal, Sensitivity, Separable,
    SeparationConstraint,
};
use crate::kernel::{Control, Matrix, Rows};
use crate::predictor::Depth;

impl Separable for Glm<'_> {
    fn summed_constraints(&self, removal: Removal) -> Result<Vec<f64>> {
        let side = |row: usize| match self.weight(row) * removal.factor(row) {
            0.0 => 0.0,
            _ => self.family.open_side(self.y[row]),
        };
        Ok((0..self.rows()).map(side).collect())
    }

    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint> {
        let constraint = |row: usize| {
            // A row that is open on neither side must not move at all.
            let side = self.family.open_side(self.y[row]);
            let upward = if side == 0.0 { moves[row] < 0.0 } else { side > 0.0 };
            SeparationConstraint { above: upward.then_some(row), below: (!upward).then_some(row) }
        };
        let kept = (0..self.rows()).filter(|&row| self.weight(row) * removal.factor(row) > 0.0);
        SeparationConstraint::tightest(kept.map(constraint), moves)
    }

    fn span(&self, control: &Control, design: Rows, removal: Removal) -> Result<Matrix> {
        let is_kept = |row: usize| self.weight(row) * removal.factor(row) > 0.0;
        design.parallel_gram(control, |row| f64::from(u8::from(is_kept(row))))
    }

    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>> {
        let responses = Responses::new(self, eta, Depth::Gradient)?;
        let sensitivity = |row: usize| {
            if !self.counts(row) || self.family.open_side(self.y[row]) == 0.0 {
                return Sensitivity::default();
            }
            let response = responses.at(row);
            let ratio = (response.mean.slope / response.residual).abs();
            // A mean that has reached its limit leaves 0 / 0.
            let ratio = if ratio.is_finite() { ratio } else { 1.0 };
            Sensitivity { weight: self.weight(row) * response.expected(), ratio }
        };
        Ok((0..self.rows()).map(sensitivity).collect())
    }

    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>> {
        Ok(Box::new(self.without_moved(directions)))
    }
}

impl Glm<'_> {
    /// The same data with a weight of 0 for every row that one of `directions` moves.
    pub(super) fn without_moved(&self, directions: &[Vec<f64>]) -> Glm<'_> {
        let mut weights: Vec<f64> = (0..self.rows()).map(|row| self.weight(row)).collect();
        for moves in directions {
            let negligible = negligible_move(moves);
            let moved = weights.iter_mut().zip(moves).filter(|(_, size)| size.abs() > negligible);
            moved.for_each(|(weight, _)| *weight = 0.0);
        }
        Glm::unchecked(self.family, Cow::Borrowed(&self.y), Some(Cow::Owned(weights)))
    }
}
