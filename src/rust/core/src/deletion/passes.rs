//! Exact deletion by real passes over the data, many units at a time, and then by a full refit.

use super::iteration::{Iteration, Progress};
use super::results::Batch;
use crate::error::Result;
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::maximize::{maximize, Problem};
use crate::kernel::products::Rows;
use crate::kernel::Vector;
use crate::model::{Model, Totals};
use crate::status::Status;

const MOST_PASSES: usize = 25;

/// Finishes the units that converge with their information held fixed, and returns the others.
pub fn run_passes<'a>(
    model: Model,
    units: Vec<Iteration<'a>>,
    full: Totals,
    tolerance: f64,
    done: &mut Batch,
) -> Result<Vec<Iteration<'a>>> {
    let mut going: Vec<_> = units.into_iter().map(|unit| (unit, Progress::Going)).collect();
    let mut failed = Vec::new();
    for _ in 0..MOST_PASSES {
        if going.is_empty() {
            break;
        }
        let points: Vec<f64> = going.iter().flat_map(|(unit, _)| &unit.point).copied().collect();
        let removals: Vec<_> = going.iter().map(|(unit, _)| unit.removal).collect();
        let evaluations = model.evaluate_many(Rows::new(&points, model.dimension()), &removals)?;
        for ((mut unit, progress), mut at) in
            std::mem::take(&mut going).into_iter().zip(evaluations)
        {
            match progress {
                _ if !at.is_valid => failed.push(unit),
                // Chi-squared is not flat at the estimate, so the last point gets a pass too.
                Progress::Converged => unit.finish(full - at.totals, full, done),
                _ => match unit.advance(at.score.as_mut_slice(), tolerance) {
                    Progress::Failed => failed.push(unit),
                    progress => going.push((unit, progress)),
                },
            }
        }
    }
    failed.extend(going.into_iter().map(|(unit, _)| unit));
    Ok(failed)
}

/// Solves the equations without the unit, or their limit, or finds out why that cannot be done.
pub fn refit(
    model: Model,
    mut unit: Iteration,
    full: Totals,
    tolerance: f64,
    done: &mut Batch,
) -> Result<()> {
    let mut problem = Problem::new(model, unit.removal, tolerance);
    problem.basis = unit.identified();
    let found = maximize(&problem, Vector::from_column_slice(&unit.point))?;
    if found.status == Status::Ok {
        unit.point = found.point.data.into();
        let reduced = model.totals(&unit.point, unit.removal)?;
        unit.finish(full - reduced, full, done);
        return Ok(());
    }
    let diverged = found.status == Status::NoFiniteEstimate;
    match diverged.then(|| limit_of(model, unit.removal)).transpose()?.flatten() {
        Some(Limit { lost, basis, equations: Some(equations) }) => {
            let problem =
                Problem::new(Model { equations: &*equations, ..model }, unit.removal, tolerance);
            let found = maximize(&problem, Vector::zeros(basis.ncols()))?;
            unit.point = (basis * found.point).data.into();
            unit.finish_partly(Some(lost), Some(found.status).filter(|&x| x != Status::Ok), done);
        }
        _ => unit.finish_partly(None, Some(found.status), done),
    }
    Ok(())
}
