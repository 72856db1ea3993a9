//! One unit on its way to the exact estimate, with its remaining information held fixed until it
//! is refreshed.

use super::linearization::{Linearization, Workspace};
use super::results::{Batch, UnitResult};
use crate::error::Result;
use crate::estimate::contraction::{Contraction, Progress};
use crate::fit::lost::Lost;
use crate::interface::{Contribution, Removal, Totals};
use crate::kernel::qr::complement;
use crate::kernel::{add_scaled, dot, norm, Matrix};
use crate::series::TOTALS_TOLERANCE;
use crate::status::Status;
use crate::units::Units;

/// The fraction of it that may be left after a step whose rate is known.
const ARRIVED: f64 = 0.5;
/// A rate that was seen in some directions may be this much slower in others, and is never taken to
/// be faster than this.
const RATE_ALLOWANCE: f64 = 10.0;
const LEAST_RATE: f64 = 0.03;
/// With less information than this, relative to the full fit's, the data may be separated.
const FLAT: f64 = 1e-5;
/// A change that moves no predictor by this much has taken no score to 0.
const THROW: f64 = 0.1;
/// A fall below this fraction of the whole deviance is lost in the difference of two totals.
const UNRESOLVED_FALL: f64 = 1e-10;

pub struct Iteration<'a> {
    pub unit: usize,
    pub removal: Removal<'a>,
    /// The current estimate without the unit; minus the change.
    pub point: Vec<f64>,
    pub result: UnitResult,
    /// A lower bound on the least eigenvalue of the remaining observed information.
    pub min_eigenvalue: f64,
    pub steps: Contraction,
    /// The rate of the steps against a series, if it has converged there.
    pub known_rate: Option<f64>,
    /// Whether the information is refreshed after every long move.
    pub is_watched: bool,
    linearization: &'a Linearization<'a>,
    workspace: Box<Workspace<'a>>,
}

impl<'a> Iteration<'a> {
    /// Starts each of `batch` at its first step. Those with nothing to iterate go into `done`.
    pub fn start(
        linearization: &'a Linearization<'a>,
        units: &'a Units,
        batch: &'a [usize],
        done: &mut Batch,
    ) -> Result<Vec<Self>> {
        let mut started = Vec::with_capacity(batch.len());
        for unit in batch {
            let mut workspace = Box::<Workspace>::default();
            let mut point = vec![0.0; linearization.model.dimension()];
            let mut result =
                linearization.first_step(units.rows(unit), &mut workspace, &mut point)?;
            if result.status == Status::Uninformative || workspace.nothing_remains() {
                done.push(*unit, result, &point, Lost::default());
                continue;
            }
            workspace.contribution.release_rows();
            // A first step that fails is only a poor start.
            result.flag(Status::Ok);
            point.iter_mut().for_each(|x| *x = if x.is_finite() { -*x } else { 0.0 });
            let remaining = workspace.solver().min_remaining_eigenvalue;
            started.push(Self {
                unit: *unit,
                removal: Removal::of(units.rows(unit)),
                min_eigenvalue: linearization.min_eigenvalue * remaining,
                steps: Contraction::after(norm(&point)),
                known_rate: None,
                is_watched: false,
                linearization,
                point,
                result,
                workspace,
            });
        }
        Ok(started)
    }

    /// The directions that the remaining data identify, unless those are all.
    pub fn identified(&self) -> Option<Matrix> {
        self.workspace.unidentified.as_ref().map(complement)
    }

    /// Takes the information to be the full one at the estimate less `loss`, if that can be done.
    pub fn refresh(&mut self, loss: &mut Contribution) {
        self.is_watched &= self.linearization.observe_loss(loss, &mut self.workspace);
        if self.is_watched {
            let remaining = self.workspace.solver().min_remaining_eigenvalue;
            let least = self.linearization.min_eigenvalue * remaining;
            self.min_eigenvalue = if least > FLAT { least } else { 0.0 };
            self.steps = Contraction::after(f64::INFINITY);
        }
    }

    /// Replaces a score of the remaining data by its step.
    pub fn solve(&self, score: &mut [f64]) {
        self.workspace.solver().solve(score);
    }

    /// Forgets the steps so far, when the next is of other equations and may be longer than the
    /// last.
    pub fn restart(&mut self) {
        self.steps = Contraction::after(norm(&self.point));
    }

    /// Goes on from a point that has converged, but on equations that were too rough.
    pub fn reconsider(&mut self) {
        self.steps.last_step = 0.0;
    }

    /// Steps also stop when a first one has thrown separated rows so far that their score is 0.
    /// With the information held fixed that looks like convergence, so such a point is refused.
    fn arrival(&self) -> Progress {
        let is_thrown =
            !self.is_watched && norm(&self.point) * self.linearization.model.scale.reach > THROW;
        let Some(screen) = self.linearization.screen.as_ref().filter(|_| is_thrown) else {
            return Progress::Converged;
        };
        let remaining = self.workspace.expected.min_remaining_eigenvalue;
        // Whatever stopped the screen will stop the refit that follows a failure, which reports it.
        match screen.is_in_doubt(self.removal.rows, &self.point, remaining) {
            Ok(false) => Progress::Converged,
            _ => Progress::Failed,
        }
    }

    /// A cautious value for the ratio of the next step to the last.
    pub fn rate(&self) -> f64 {
        let seen = self.known_rate.map_or(self.steps.rate, |rate| RATE_ALLOWANCE * rate);
        seen.max(self.steps.rate).clamp(LEAST_RATE, 1.0)
    }

    /// Whether the last step, at the [`Iteration::known_rate`], has left too little to need
    /// another.
    pub fn has_arrived(&self, tolerance: f64) -> bool {
        self.known_rate.is_some()
            && self.rate() * self.steps.last_step
                <= ARRIVED * tolerance.min(1e-6) * norm(&self.point)
            && self.arrival() == Progress::Converged
    }

    /// The error allowed in a `fall` in deviance or chi-squared, which may nearly cancel.
    pub fn allowed_error(&self, fall: f64) -> f64 {
        let least = dot(&self.point, &self.point).min(2.0 * self.result.remaining_distance);
        TOTALS_TOLERANCE * fall.abs().max(least)
    }

    /// Takes a step from the score of the remaining data at the current point, which it overwrites.
    pub fn advance(&mut self, score: &mut [f64], tolerance: f64) -> Progress {
        self.solve(score);
        self.take(score, tolerance)
    }

    /// Takes a step, unless it shows that the iteration has failed or has nowhere to go.
    pub fn take(&mut self, step: &[f64], tolerance: f64) -> Progress {
        let length = norm(step);
        if !(self.min_eigenvalue > 0.0 && length.is_finite()) {
            return Progress::Failed;
        }
        if length <= self.linearization.model.scale.noise {
            return self.arrival();
        }
        if !self.steps.admits(length) {
            return Progress::Failed;
        }
        add_scaled(&mut self.point, 1.0, step);
        if self.steps.has_converged(tolerance, norm(&self.point)) {
            self.arrival()
        } else {
            Progress::Going
        }
    }

    /// Reports the current point as the estimate, with the true falls from `full`, the totals of
    /// all the data.
    pub fn finish(mut self, mut fall: Totals, full: Totals, done: &mut Batch) {
        self.point.iter_mut().for_each(|x| *x = -*x);
        let (change, workspace) = (&self.point, &mut self.workspace);
        if fall.deviance.abs() < UNRESOLVED_FALL * full.deviance.abs() {
            fall.deviance =
                workspace.contribution.totals.deviance + dot(change, &workspace.contribution.score);
        }
        let (distance, remaining_distance) =
            (dot(change, change), workspace.expected.quadratic(change));
        let result = UnitResult { distance, remaining_distance, fall, ..self.result };
        let lost = Lost { unidentified: workspace.unidentified.take(), ..Lost::default() };
        done.push(self.unit, result, change, lost);
    }

    /// Reports the current point as the estimate of a limiting model that has `lost` some
    /// directions. With a failure, there is no estimate along the others either.
    pub fn finish_partly(mut self, lost: Lost, done: &mut Batch) {
        let failure = lost.failure;
        self.result
            .lose(failure.filter(|_| lost.diverging.is_none()).unwrap_or(Status::NoFiniteEstimate));
        self.point.iter_mut().for_each(|x| *x = if failure.is_some() { f64::NAN } else { -*x });
        let lost = Lost { unidentified: self.workspace.unidentified.take(), ..lost };
        done.push(self.unit, self.result, &self.point, lost);
    }
}
