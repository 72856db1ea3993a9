//! One unit on its way to the exact estimate, with its remaining information held fixed.

use super::one_step::{Linearization, Workspace};
use super::{Batch, UnitResult};
use crate::error::Result;
use crate::kernel::products::{add_scaled, dot, norm};
use crate::model::likelihood::{Removal, Totals};
use crate::status::Status;
use crate::units::Units;

/// Steps must shrink at least this fast for the last one to bound the error.
const CONTRACTION: f64 = 0.6;
/// The share of the tolerance that the last step may take.
const LAST_STEP: f64 = 0.15;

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
    pub record: UnitResult,
    /// A lower bound on the least eigenvalue of the remaining observed information.
    pub min_eigenvalue: f64,
    /// The greatest ratio so far of one step to the step before.
    pub contraction: f64,
    /// Whether only the totals at the current point are still needed.
    pub arrived: bool,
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
            let (mut workspace, mut point) =
                (Box::<Workspace>::default(), vec![0.0; linearization.model.dimension()]);
            let record = linearization.first_step(units.rows(unit), &mut workspace, &mut point)?;
            if matches!(record.status, Status::Uninformative | Status::NotIdentified) {
                done.push(*unit, record, &point);
                continue;
            }
            point.iter_mut().for_each(|x| *x = if x.is_finite() { -*x } else { 0.0 });
            started.push(Self {
                unit: *unit,
                removal: Removal::of(units.rows(unit)),
                min_eigenvalue: linearization.min_eigenvalue
                    * workspace.solver().min_remaining_eigenvalue,
                contraction: 0.0,
                arrived: false,
                last_step: norm(&point),
                noise: linearization.model.scale.noise,
                point,
                record,
                workspace,
            });
        }
        Ok(started)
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
        let change = &self.point;
        // A fall that a difference of totals cannot resolve is small enough for its quadratic.
        if fall.deviance.abs() < 1e-10 * full.deviance.abs() {
            fall.deviance = self.workspace.contribution.totals.deviance
                + dot(change, &self.workspace.contribution.score);
        }
        let (distance, remaining_distance) =
            (dot(change, change), self.workspace.expected.quadratic(change));
        done.push(
            self.unit,
            UnitResult { status: Status::Ok, distance, remaining_distance, fall, ..self.record },
            change,
        );
    }

    /// Reports that the unit leaves no estimate.
    pub fn fail(mut self, status: Status, done: &mut Batch) {
        self.record.fail(status, &mut self.point);
        done.push(self.unit, self.record, &self.point);
    }
}
