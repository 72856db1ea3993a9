//! One step for every unit, with a screen for the deletions that leave separated data.

use super::linearization::{Linearization, Workspace};
use super::local_separation::with_separated_rows;
use super::region::Region;
use super::results::{Batch, Sink};
use crate::error::Result;
use crate::fit::lost::Lost;
use crate::interface::{Information, Removal};
use crate::kernel::{map_batches, Matrix};
use crate::status::Status;
use crate::units::Units;

/// The directions that are lost to separation without `rows`, whose step has been taken in
/// `workspace`.
fn diverging<'a>(
    linearization: &'a Linearization<'a>,
    rows: &[usize],
    change: &[f64],
    workspace: &Workspace,
) -> Result<Option<Matrix>> {
    let Some(screen) = &linearization.screen else { return Ok(None) };
    if !screen.is_in_doubt(rows, change, workspace.expected.min_remaining_eigenvalue)? {
        return Ok(None);
    }
    if let Some(gone) = with_separated_rows(linearization, rows)? {
        let (mut workspace, mut change) = (Workspace::default(), change.to_vec());
        let result =
            linearization.step(&gone, Information::Expected, &mut workspace, &mut change)?;
        if result.distance.is_finite() && workspace.unidentified.is_some() {
            return Ok(
                diverging(linearization, &gone, &change, &workspace)?.or(workspace.unidentified)
            );
        }
    }
    screen.test(rows)
}

/// One step for each of `batch`. Separation is looked for if the steps are `screened`.
pub fn step_batch(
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
        let diverging =
            if screened { diverging(linearization, rows, &change, &workspace)? } else { None };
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

/// One step for each of the `units`. One that leaves the valid region is marked.
pub fn step_each(
    linearization: &Linearization,
    units: &Units,
    kind: Information,
    screened: bool,
    sink: Sink,
) -> Result<()> {
    let model = linearization.model;
    if kind == Information::Observed && !model.properties().exact_contributions {
        model.allow_passes(units.count(), 1.0)?;
    }
    let region = Region::new(model)?;
    let step = |batch: &[usize]| {
        let mut done = step_batch(linearization, screened, units, batch, kind)?;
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
    };
    map_batches(model.control, units.count(), step).map(drop)
}

/// The length of each unit's scoring step.
pub fn step_lengths(linearization: &Linearization, units: &Units) -> Result<Vec<f64>> {
    let lengths = |batch: &[usize]| -> Result<Vec<f64>> {
        let done = step_batch(linearization, false, units, batch, Information::Expected)?;
        Ok(done.results.iter().map(|result| result.distance.sqrt()).collect())
    };
    Ok(map_batches(linearization.model.control, units.count(), lengths)?.concat())
}
