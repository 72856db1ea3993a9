//! Exact deletion by real passes over the data, many units at a time, and then by a full refit.

use super::iteration::{Iteration, Progress};
use super::Batch;
use crate::error::Result;
use crate::estimate::maximize::{maximize, Problem};
use crate::kernel::products::Rows;
use crate::kernel::Vector;
use crate::model::likelihood::Totals;
use crate::model::Model;
use crate::status::Status;

const MOST_PASSES: usize = 25;

/// Finishes the units that converge with their information held fixed, and returns the others.
pub fn run_passes<'a>(
    model: Model,
    mut going: Vec<Iteration<'a>>,
    full: Totals,
    tolerance: f64,
    done: &mut Batch,
) -> Result<Vec<Iteration<'a>>> {
    let mut failed = Vec::new();
    for _ in 0..MOST_PASSES {
        if going.is_empty() {
            break;
        }
        let points: Vec<f64> = going.iter().flat_map(|unit| &unit.point).copied().collect();
        let removals: Vec<_> = going.iter().map(|unit| unit.removal).collect();
        let evaluations = model.evaluate_many(Rows::new(&points, model.dimension()), &removals)?;
        for (mut unit, mut at) in std::mem::take(&mut going).into_iter().zip(evaluations) {
            if !at.totals.is_valid() {
                failed.push(unit);
            } else if unit.arrived {
                unit.finish(full - at.totals, full, done);
            } else {
                let progress = unit.advance(at.score.as_mut_slice(), tolerance);
                // Chi-squared is not flat at the estimate, so it needs a pass at the last point
                // too.
                unit.arrived = progress == Progress::Converged;
                (if progress == Progress::Failed { &mut failed } else { &mut going }).push(unit);
            }
        }
    }
    failed.append(&mut going);
    Ok(failed)
}

/// Maximizes the likelihood without the unit, or finds out why that cannot be done.
pub fn refit(
    model: Model,
    mut unit: Iteration,
    full: Totals,
    tolerance: f64,
    done: &mut Batch,
) -> Result<()> {
    let found = maximize(
        &Problem::new(model, unit.removal, tolerance),
        Vector::from_column_slice(&unit.point),
    )?;
    if found.status == Status::Ok {
        unit.point = found.point.data.into();
        let reduced = model.totals(&unit.point, unit.removal)?;
        unit.finish(full - reduced, full, done);
    } else {
        unit.fail(found.status, done);
    }
    Ok(())
}
