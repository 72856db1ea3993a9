//! Exact deletion by real passes over the data, many units at a time, and then by a full refit.

use super::iteration::Iteration;
use super::results::Batch;
use crate::error::Result;
use crate::estimate::contraction::Progress;
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::fit::lost::Lost;
use crate::interface::{Model, Totals};
use crate::kernel::{Rows, Vector, Work};
use crate::series::{Approximation, Purpose};
use crate::status::Status;

const MOST_PASSES: usize = 25;
/// A quicker pass than this is not worth saving at the price of some digits.
const SLOW_PASS: Work = Work(1e5);

/// Whether a last step that made this `change` in chi-squared has left too little to matter.
///
/// Unlike the deviance, chi-squared is not flat at the estimate, and it can be very steep.
fn is_steady(unit: &Iteration, fall: Totals, change: f64, full: Totals) -> bool {
    let allowed = unit.allowed_error(fall.chisq) + 1e-14 * full.chisq;
    change.is_nan() || 2.0 * unit.rate() * change.abs() <= allowed
}

/// Finishes the units that converge with their information held fixed, and returns the others.
pub fn run_passes<'a>(
    model: Model,
    series: Option<&dyn Approximation>,
    units: Vec<Iteration<'a>>,
    full: Totals,
    purpose: Purpose,
    done: &mut Batch,
) -> Result<Vec<Iteration<'a>>> {
    let tolerance = purpose.tolerance();
    let mut going: Vec<_> = units.into_iter().map(|unit| (unit, None)).collect();
    let mut failed = Vec::new();
    for passes in 1..=MOST_PASSES {
        if going.is_empty() {
            break;
        }
        let points: Vec<f64> = going.iter().flat_map(|(unit, _)| &unit.point).copied().collect();
        let removals: Vec<_> = going.iter().map(|(unit, _)| unit.removal).collect();
        let evaluations = model.evaluate_many(Rows::new(&points, model.dimension()), &removals)?;
        // `before` is the fall in chi-squared before a step that has met the tolerance.
        for ((mut unit, before), mut at) in std::mem::take(&mut going).into_iter().zip(evaluations)
        {
            let (mut fall, step) = (full - at.totals, at.score.as_mut_slice());
            if !at.is_valid {
                failed.push(unit);
            } else if !purpose.needs_chisq() {
                let progress = unit.advance(step, tolerance);
                // Two ratios of real steps show the rate as well as a series would.
                let is_known = passes >= 2 && model.pass_work() > SLOW_PASS;
                unit.known_rate = unit.known_rate.or(is_known.then_some(unit.steps.rate));
                match progress {
                    Progress::Failed => failed.push(unit),
                    Progress::Going if !unit.has_arrived(tolerance) => going.push((unit, None)),
                    _ => unit.finish(fall, full, done),
                }
            } else if before
                .is_some_and(|before: f64| is_steady(&unit, fall, fall.chisq - before, full))
            {
                unit.finish(fall, full, done);
            } else {
                let progress = unit.advance(step, tolerance);
                let has_arrived = progress != Progress::Failed && unit.has_arrived(tolerance);
                let change = series
                    .filter(|_| has_arrived)
                    .and_then(|series| series.chisq_change(&unit.point, step));
                match (progress, change.filter(|&change| is_steady(&unit, fall, change, full))) {
                    (_, Some(change)) => {
                        fall.chisq -= change;
                        unit.finish(fall, full, done)
                    }
                    (Progress::Failed, _) if before.is_some() => unit.finish(fall, full, done),
                    (Progress::Failed, _) => failed.push(unit),
                    _ => {
                        going.push((unit, (progress == Progress::Converged).then_some(fall.chisq)))
                    }
                }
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
    let (mut problem, identified) =
        (Problem::new(model, unit.removal, tolerance), unit.identified());
    problem.basis = identified.as_ref();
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
            let failure = Some(found.status).filter(|&x| x != Status::Ok);
            unit.finish_partly(Lost { diverging: Some(lost), failure, ..Lost::default() }, done);
        }
        _ => unit.finish_partly(Lost { failure: Some(found.status), ..Lost::default() }, done),
    }
    Ok(())
}
