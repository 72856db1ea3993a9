//! Exact deletion. Each unit takes the cheapest path that meets the tolerance: the series, real
//! passes, or a full refit.

use super::iteration::Iteration;
use super::one_step::Linearization;
use super::passes::{refit, run_passes};
use super::results::{Batch, Sink};
use super::series::{Goal, Series};
use super::{step_batch, step_lengths};
use crate::error::Result;
use crate::fit::{Converged, Fit};
use crate::kernel::blocks::{map_batches, map_each};
use crate::kernel::spectral::sorted_eigen;
use crate::model::{Information, Model, Removal};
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
fn without_a_maximum(fit: &Fit, units: &Units, sink: Sink) -> Result<Paths> {
    let (model, kind) = (fit.model(), Information::Expected);
    let derivatives = model.origin(kind)?;
    let linearization = Linearization::new(fit, model, &*derivatives, kind)?;
    map_batches(model.control, units.count(), |batch| {
        let mut done = step_batch(&linearization, None, units, batch, kind)?;
        for (result, change) in
            done.results.iter_mut().zip(done.changes.chunks_exact_mut(fit.dimension()))
        {
            if result.status != Status::Uninformative {
                result.fail(fit.health().maximum, change);
                (result.distance, result.remaining_distance) = (f64::NAN, f64::NAN);
            }
        }
        done.lost.values_mut().for_each(|lost| lost.failure = Some(fit.health().maximum));
        sink(&done)
    })?;
    Ok(Paths::default())
}

/// Adds the directions that are unidentified at each reduced estimate. Unless the predictor is
/// linear, they need not be those at the full one.
fn add_rotated_directions(model: Model, units: &Units, done: &mut Batch) -> Result<()> {
    let (p, kind) = (model.dimension(), Information::Expected);
    for (&k, lost) in done.lost.iter_mut().filter(|(_, lost)| lost.failure.is_none()) {
        let Some(before) = &lost.unidentified else { continue };
        let point: Vec<f64> = done.changes[k * p..][..p].iter().map(|x| -x).collect();
        let removal = Removal::of(units.rows(&done.units[k]));
        let vectors = sorted_eigen(model.at(&point, kind)?.information(removal, kind)?).1;
        lost.rotated = Some(vectors.columns(p - before.ncols(), before.ncols()).into_owned());
    }
    Ok(())
}

pub fn delete_exactly(
    fit: &Converged,
    units: &Units,
    tolerance: f64,
    lengths: Option<&[f64]>,
    sink: Sink,
) -> Result<Paths> {
    if fit.health().maximum != Status::Ok {
        return without_a_maximum(fit, units, sink);
    }
    let model = fit.model();
    let derivatives = model.origin(Information::Observed)?;
    let linearization = Linearization::new(fit, model, &*derivatives, Information::Observed)?;
    let full = model.evaluate_origin()?.totals;
    let lengths =
        || lengths.map_or_else(|| step_lengths(&linearization, units), |known| Ok(known.to_vec()));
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

    model.allow_passes(left.len(), 1.0)?;
    let groups: Vec<_> = left.chunks((left.len() / 4).clamp(1, model.properties().batch)).collect();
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
        if model.equations.separation().is_none() {
            add_rotated_directions(model, units, &mut done)?;
        }
        sink(&done).map(|()| (count - refits, refits))
    })?;
    (paths.passes, paths.refits) =
        counts.into_iter().fold((0, 0), |sum, count| (sum.0 + count.0, sum.1 + count.1));
    Ok(paths)
}
