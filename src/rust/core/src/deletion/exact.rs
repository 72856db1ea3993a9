//! Exact deletion. Each unit takes the cheapest path that meets the tolerance: the series, real
//! passes, or a full refit.

use super::iteration::Iteration;
use super::one_step::Linearization;
use super::passes::{refit, run_passes};
use super::series::{Goal, Series};
use super::{step_batch, Batch, Sink};
use crate::error::Result;
use crate::kernel::blocks::{map_batches, map_each};
use crate::model::likelihood::Information;
use crate::model::predictor::PredictorValues;
use crate::model::Fit;
use crate::status::Status;
use crate::units::Units;

/// How many units took each path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Paths {
    /// Settled by the series.
    pub series: usize,
    /// Settled by passes over the data.
    pub passes: usize,
    /// Given a full refit.
    pub refits: usize,
}

/// Reports each unit's leverage and residuals, but no change, when the full fit has no maximum.
fn without_a_maximum(
    fit: &Fit,
    local: &PredictorValues,
    units: &Units,
    sink: Sink,
) -> Result<Paths> {
    let linearization = Linearization::new(fit, fit.model(), local, Information::Expected)?;
    map_batches(fit.model().control, units.count(), |batch| {
        let mut results = step_batch(&linearization, units, batch, Information::Expected)?;
        for (record, change) in
            results.records.iter_mut().zip(results.changes.chunks_exact_mut(fit.dimension()))
        {
            if record.status == Status::Ok {
                record.fail(fit.health().maximum, change);
                (record.distance, record.remaining_distance) = (f64::NAN, f64::NAN);
            }
        }
        sink(&results)
    })?;
    Ok(Paths::default())
}

pub fn delete_exactly(
    fit: &Fit,
    local: &PredictorValues,
    units: &Units,
    tolerance: f64,
    sink: Sink,
) -> Result<Paths> {
    if fit.health().maximum != Status::Ok {
        return without_a_maximum(fit, local, units, sink);
    }
    let model = fit.model();
    let linearization = Linearization::new(fit, model, local, Information::Observed)?;
    let full = model.evaluate_origin()?.totals;
    let lengths = || super::series::step_lengths(&linearization, units);
    let series = Series::plan(model, Goal::Estimates(tolerance), units.count(), lengths)?;

    // The series leaves a few units in each batch. They are gathered, to share their passes.
    let (mut left, mut paths): (Vec<(usize, Vec<f64>)>, _) = (Vec::new(), Paths::default());
    if let Some(series) = &series {
        let attempt = |batch: &[usize]| {
            let mut done = Batch::default();
            let started = Iteration::start(&linearization, units, batch, &mut done)?;
            let count = started.len();
            let unsettled = series.solve(started, full, tolerance, &mut done);
            sink(&done)?;
            Ok((
                count - unsettled.len(),
                unsettled.into_iter().map(|unit| (unit.unit, unit.point)).collect::<Vec<_>>(),
            ))
        };
        for (settled, mut unsettled) in map_batches(model.control, units.count(), attempt)? {
            paths.series += settled;
            unsettled.sort_by_key(|(unit, _)| *unit);
            left.append(&mut unsettled);
        }
    } else {
        left.extend((0..units.count()).map(|unit| (unit, Vec::new())));
    }

    model.control.allow_passes(left.len(), 1.0)?;
    let together = if model.likelihood.is_separable() { 32 } else { 4 };
    let groups: Vec<_> = left.chunks((left.len() / 4).clamp(1, together)).collect();
    let counts = map_each(model.control, &groups, |group| {
        let (batch, mut done): (Vec<usize>, _) =
            (group.iter().map(|(unit, _)| *unit).collect(), Batch::default());
        let mut started = Iteration::start(&linearization, units, &batch, &mut done)?;
        if series.is_some() {
            started
                .iter_mut()
                .zip(*group)
                .for_each(|(unit, (_, point))| unit.point.clone_from(point));
        }
        let count = started.len();
        let failed = run_passes(model, started, full, tolerance, &mut done)?;
        let refits = failed.len();
        failed.into_iter().try_for_each(|unit| refit(model, unit, full, tolerance, &mut done))?;
        sink(&done).map(|()| (count - refits, refits))
    })?;
    (paths.passes, paths.refits) =
        counts.into_iter().fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    Ok(paths)
}
