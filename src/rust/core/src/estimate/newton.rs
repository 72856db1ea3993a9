//! The equations that are to be solved, and one damped Newton step on them.
//!
//! Steps are damped by the deviance, or if the model has none, by the squared length of the score.

use super::barrier::Barrier;
use crate::error::Result;
use crate::interface::{Derivatives, Evaluation, Information, Model, Removal};
use crate::kernel::{sorted_eigen, Matrix, Vector};

/// A likelihood to maximize.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub model: Model<'a>,
    pub removal: Removal<'a>,
    /// The error allowed, relative to the distance from the origin.
    pub tolerance: f64,
    /// Orthonormal directions to which the search is confined.
    pub basis: Option<&'a Matrix>,
    /// The distance from the origin past which the search counts as having gone to infinity. If it
    /// is given, the search keeps its start and goes on that far, to come as near its limit as it
    /// can.
    pub horizon: Option<f64>,
    pub(super) barrier: Option<Barrier>,
}

/// The objective and its derivatives at one point, within the basis.
pub(super) struct NewtonSystem<'a> {
    derivatives: Box<dyn Derivatives + 'a>,
    pub deviance: f64,
    pub score: Vector,
    pub observed: Matrix,
}

impl<'a> Problem<'a> {
    pub fn new(model: Model<'a>, removal: Removal<'a>, tolerance: f64) -> Self {
        Self { model, removal, tolerance, basis: None, horizon: None, barrier: None }
    }

    pub(super) fn has_objective(&self) -> bool {
        self.model.equations.objective().is_some()
    }

    /// What the search lowers. It is not finite outside the valid region.
    fn merit(&self, at: &Evaluation) -> f64 {
        match at.is_valid {
            true if self.has_objective() => at.totals.deviance,
            true => at.score.norm_squared(),
            false => f64::NAN,
        }
    }

    /// The merit at `t`, with any penalty.
    pub(super) fn deviance(&self, t: &Vector) -> Result<f64> {
        let deviance = if self.has_objective() {
            self.model.totals(t.as_slice(), self.removal)?.deviance
        } else {
            self.merit(&self.model.evaluate(t.as_slice(), self.removal)?)
        };
        let barrier = self.barrier.filter(|_| deviance.is_finite());
        let penalty = barrier
            .map_or(Ok(None), |barrier| barrier.penalty(self.model, t.as_slice(), self.removal))?;
        Ok(deviance + penalty.map_or(0.0, |penalty| penalty.deviance))
    }

    fn confine(&self, matrix: Matrix) -> Matrix {
        match self.basis {
            Some(basis) => basis.tr_mul(&matrix) * basis,
            None => matrix,
        }
    }

    pub(super) fn newton_system(&self, t: &Vector) -> Result<NewtonSystem<'a>> {
        let derivatives = self.model.at(t.as_slice(), Information::Observed)?;
        let evaluation = derivatives.evaluate(self.removal)?;
        let (mut deviance, mut score) = (self.merit(&evaluation), evaluation.score);
        let mut observed = derivatives.information(self.removal, Information::Observed)?;
        if let Some(penalty) = self
            .barrier
            .map_or(Ok(None), |barrier| barrier.penalty(self.model, t.as_slice(), self.removal))?
        {
            deviance += penalty.deviance;
            score += penalty.score;
            observed += penalty.information;
        }
        let score = self.basis.map_or(score.clone(), |basis| basis.tr_mul(&score));
        Ok(NewtonSystem { derivatives, deviance, score, observed: self.confine(observed) })
    }

    /// An uphill step where the observed information is not positive definite.
    pub(super) fn ascent_step(&self, system: &NewtonSystem) -> Result<Vector> {
        if self.barrier.is_none() && !self.model.properties().canonical {
            let expected = system.derivatives.information(self.removal, Information::Expected)?;
            if let Some(factor) = self.confine(expected).cholesky() {
                return Ok(factor.solve(&system.score));
            }
        }
        let (values, vectors) = sorted_eigen(system.observed.clone());
        let floor = (1e-12 * values.amax()).max(1e-100);
        Ok(&vectors
            * vectors.tr_mul(&system.score).zip_map(&values, |x, value| x / value.abs().max(floor)))
    }

    /// Halves `step` until it is no worse than `ceiling`. Also says whether it left the valid
    /// region.
    pub(super) fn damp(
        &self,
        t: &Vector,
        mut step: Vector,
        ceiling: f64,
    ) -> Result<(Option<Vector>, bool)> {
        let mut blocked = false;
        for _ in 0..60 {
            let deviance = self.deviance(&(t + &step))?;
            blocked |= !deviance.is_finite();
            if deviance.is_finite() && deviance <= ceiling {
                return Ok((Some(step), blocked));
            }
            step *= 0.5;
        }
        Ok((None, blocked))
    }
}
