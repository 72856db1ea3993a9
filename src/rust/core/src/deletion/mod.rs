//! What deleting a unit does to a fit: by one step, or exactly.

pub(crate) mod clustered;
pub mod displacement;
mod errors;
mod exact;
pub mod held_out;
pub mod influence;
mod iteration;
pub mod leave_out;
mod local_separation;
pub(crate) mod one_step;
mod passes;
mod region;
pub(crate) mod results;
mod screen;
pub(crate) mod series;
pub mod weight_path;

pub use exact::Paths;
pub use results::Missing;

use self::one_step::{Linearization, Workspace};
use self::region::Region;
use self::results::{Batch, Sink};
use crate::error::{check_values, Result};
use crate::fit::targets::Lost;
use crate::fit::{Converged, Fit};
use crate::kernel::blocks::map_batches;
use crate::model::{Information, Removal};
use crate::status::Status;
use crate::units::Units;

/// A fit, and how its estimate without a unit is found.
#[derive(Clone, Copy)]
pub enum Deletion<'a> {
    /// One step with this information: scoring's geometric formula, or Newton's step.
    OneStep(&'a Fit<'a>, Information),
    /// Convergence, to this relative error in the information norm.
    Exact(&'a Converged<'a>, f64),
}

/// How much a caller wants looked for, and what it already knows.
#[derive(Clone, Copy)]
pub(crate) struct Options<'a> {
    /// Whether one step is to look for separation.
    pub screened: bool,
    /// The length of each unit's scoring step.
    pub lengths: Option<&'a [f64]>,
}

impl Options<'_> {
    pub const USUAL: Self = Self { screened: true, lengths: None };
}

impl<'a> Deletion<'a> {
    /// The fit.
    pub fn fit(self) -> &'a Fit<'a> {
        match self {
            Self::OneStep(fit, _) => fit,
            Self::Exact(fit, _) => fit,
        }
    }

    /// Deletes each unit in turn.
    pub(crate) fn each(self, units: &Units, options: Options, sink: Sink) -> Result<Paths> {
        self.fit().model().allow_contributions(units.count())?;
        let metric = self.fit().metric();
        let measured = |batch: &Batch| {
            metric.as_ref().map_or_else(|| sink(batch), |x| sink(&batch.measured(x)))
        };
        let sink: Sink = &measured;
        let kind = match self {
            Self::OneStep(_, kind) => kind,
            Self::Exact(fit, tolerance) => {
                check_values("the tolerance", &[tolerance], 1, |x| 0.0 < x && x < 1.0)?;
                if !fit.model().properties().linear_score {
                    return exact::delete_exactly(fit, units, tolerance, options.lengths, sink);
                }
                Information::Expected
            }
        };
        step_each(self.fit(), units, kind, options.screened, sink).map(|()| Paths::default())
    }
}

/// One step for each of `batch`.
fn step_batch(
    linearization: &Linearization,
    screened: bool,
    units: &Units,
    batch: &[usize],
    kind: Information,
) -> Result<Batch> {
    let mut workspace = Workspace::default();
    let mut change = vec![0.0; linearization.model.dimension()];
    let mut done = Batch::default();
    done.results.reserve(batch.len());
    done.changes.reserve(batch.len() * change.len());
    linearization
        .contributions
        .prefetch(&mut batch.iter().flat_map(|unit| units.rows(unit)).copied());
    for unit in batch {
        let rows = units.rows(unit);
        let mut result = linearization.step(rows, kind, &mut workspace, &mut change)?;
        let remaining = workspace.expected.min_remaining_eigenvalue;
        let diverging = match linearization.screen.as_ref().filter(|_| screened) {
            Some(screen) => {
                screen.diverging(linearization, rows, &change, result.distance.sqrt(), remaining)?
            }
            None => None,
        };
        if diverging.is_some() {
            result.flag(Status::NoFiniteEstimate);
        }
        let failure = result.distance.is_nan().then_some(Status::NotConverged);
        let unidentified = workspace.unidentified.take();
        done.push(
            *unit,
            result,
            &change,
            Lost { unidentified, diverging, failure, ..Lost::default() },
        );
    }
    Ok(done)
}

fn step_each(
    fit: &Fit,
    units: &Units,
    kind: Information,
    screened: bool,
    sink: Sink,
) -> Result<()> {
    let model = fit.model();
    if kind == Information::Observed && !model.properties().exact_contributions {
        model.allow_passes(units.count(), 1.0)?;
    }
    let derivatives = model.origin(kind)?;
    let linearization = Linearization::new(fit, model, &*derivatives, kind)?;
    let region = Region::new(model)?;
    map_batches(model.control, units.count(), |batch| {
        let mut done = step_batch(&linearization, screened, units, batch, kind)?;
        if let Some(region) = &region {
            let changes = done.changes.chunks_exact(model.dimension());
            for ((result, change), unit) in done.results.iter_mut().zip(changes).zip(batch) {
                if result.status == Status::Ok
                    && !region.allows(change, Removal::of(units.rows(unit)))
                {
                    result.status = Status::OutOfRange;
                }
            }
        }
        sink(&done)
    })
    .map(drop)
}

/// The length of each unit's scoring step.
fn step_lengths(linearization: &Linearization, units: &Units) -> Result<Vec<f64>> {
    let lengths = |batch: &[usize]| -> Result<Vec<f64>> {
        let done = step_batch(linearization, false, units, batch, Information::Expected)?;
        Ok(done.results.iter().map(|result| result.distance.sqrt()).collect())
    };
    Ok(map_batches(linearization.model.control, units.count(), lengths)?.concat())
}
