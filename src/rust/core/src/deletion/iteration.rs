//! One unit on its way to the exact estimate, with its remaining information held fixed.

use super::one_step::{Linearization, Workspace};
use super::results::{Batch, UnitResult};
use crate::error::Result;
use crate::fit::targets::Lost;
use crate::kernel::products::{add_scaled, dot, norm};
use crate::kernel::Matrix;
use crate::model::{Removal, Totals};
use crate::status::Status;
use crate::units::Units;

/// Steps must shrink at least this fast for the last one to bound the error.
const CONTRACTION: f64 = 0.6;
/// The fraction of the tolerance that the last step may take.
const LAST_STEP: f64 = 0.15;
/// A fall below this fraction of the whole deviance is lost in the difference of two totals.
const UNRESOLVED_FALL: f64 = 1e-10;

/// Where an iteration stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Converged,
    Going,
    Failed,
}

pub struct Iteration<'a> {
    pub unit: usize,
    pub removal: Removal<'a>,
    /// The current estimate without the unit; minus the change.
    pub point: Vec<f64>,
    pub result: UnitResult,
    /// A lower bound on the least eigenvalue of the remaining observed information.
    pub min_eigenvalue: f64,
    /// The greatest ratio so far of one step to the step before.
    pub contraction: f64,
    workspace: Box<Workspace<'a>>,
    last_step: f64,
    noise: f64,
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
                contraction: 0.0,
                last_step: norm(&point),
                noise: linearization.model.scale.noise,
                point,
                result,
                workspace,
            });
        }
        Ok(started)
    }

    /// The directions that the remaining data identify, unless those are all.
    pub fn identified(&self) -> Option<&Matrix> {
        self.workspace.basis.as_ref().filter(|basis| !basis.is_square())
    }

    /// Takes a step from the score of the remaining data at the current point, which it overwrites.
    pub fn advance(&mut self, score: &mut [f64], tolerance: f64) -> Progress {
        self.workspace.solver().solve(score);
        let length = norm(score);
        if !(self.min_eigenvalue > 0.0 && length.is_finite()) {
            return Progress::Failed;
        }
        if length <= self.noise {
            return Progress::Converged;
        }
        self.contraction = self.contraction.max(length / self.last_step);
        if self.contraction > CONTRACTION {
            return Progress::Failed;
        }
        add_scaled(&mut self.point, 1.0, score);
        self.last_step = length;
        if length <= LAST_STEP * tolerance * norm(&self.point) {
            Progress::Converged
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

    /// Reports the current point as the estimate of a limiting model that has lost `diverging`.
    /// With a `failure`, there is no estimate along the other directions either.
    pub fn finish_partly(
        mut self,
        diverging: Option<Matrix>,
        failure: Option<Status>,
        done: &mut Batch,
    ) {
        let status = failure.filter(|_| diverging.is_none()).unwrap_or(Status::NoFiniteEstimate);
        self.result.lose(status);
        self.point.iter_mut().for_each(|x| *x = if failure.is_some() { f64::NAN } else { -*x });
        let lost = Lost {
            unidentified: self.workspace.unidentified.take(),
            rotated: None,
            diverging,
            failure,
        };
        done.push(self.unit, self.result, &self.point, lost);
    }
}
