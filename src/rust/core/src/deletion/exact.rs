//! Exact deletion. Each unit takes the cheapest path that meets the tolerance: the series, real
//! passes, or a full refit.

use std::ops::Add;

use super::clustered::with_reestimator;
use super::iteration::Iteration;
use super::local_separation::with_separated_rows;
use super::one_step::Linearization;
use super::passes::{refit, run_passes};
use super::results::{Batch, Sink};
use super::series::{plan_solver, Solver};
use super::{step_batch, step_lengths};
use crate::error::Result;
use crate::estimate::clustered::Demand;
use crate::fit::targets::Lost;
use crate::fit::{Converged, Fit};
use crate::kernel::blocks::{map_batches, map_each};
use crate::kernel::spectral::sorted_eigen;
use crate::model::clustered::Depth;
use crate::model::{Information, Model, Removal, Totals};
use crate::status::Status;
use crate::units::Units;

/// With this many units, a pass costs each of them hardly more than with any number.
const SHARED_PASS: usize = 128;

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

impl Add for Paths {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            series: self.series + other.series,
            passes: self.passes + other.passes,
            refits: self.refits + other.refits,
        }
    }
}

/// Reports each unit's leverage and residuals, but no change, when the full fit has no maximum.
fn without_a_maximum(fit: &Fit, units: &Units, sink: Sink) -> Result<Paths> {
    let (model, kind) = (fit.model(), Information::Expected);
    let derivatives = model.origin(kind)?;
    let linearization = Linearization::new(fit, model, &*derivatives, kind)?;
    map_batches(model.control, units.count(), |batch| {
        let mut done = step_batch(&linearization, false, units, batch, kind)?;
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

/// A unit that has no answer yet.
struct Unsettled {
    unit: usize,
    /// The point that a series has brought it to, and its [`Iteration::known_rate`].
    reached: Option<(Vec<f64>, Option<f64>)>,
}

/// What every unit's deletion needs.
struct Deleter<'a> {
    linearization: &'a Linearization<'a>,
    series: Option<Box<dyn Solver + 'a>>,
    full: Totals,
    tolerance: f64,
}

impl Deleter<'_> {
    /// Finishes `started` by passes, or else by refits.
    fn finish(&self, units: &Units, started: Vec<Iteration>, done: &mut Batch) -> Result<Paths> {
        let (model, full, tolerance) = (self.linearization.model, self.full, self.tolerance);
        let count = started.len();
        let failed = run_passes(model, self.series.as_deref(), started, full, tolerance, done)?;
        let refits = failed.len();
        failed.into_iter().try_for_each(|unit| refit(model, unit, full, tolerance, done))?;
        if model.equations.separation().is_none() {
            add_rotated_directions(model, units, done)?;
        }
        Ok(Paths { series: 0, passes: count - refits, refits })
    }

    /// Returns the paths of the units that are finished, and the others.
    fn by_series(&self, units: &Units, sink: Sink) -> Result<(Paths, Vec<Unsettled>)> {
        let model = self.linearization.model;
        let Some(series) = &self.series else {
            let left = (0..units.count()).map(|unit| Unsettled { unit, reached: None });
            return Ok((Paths::default(), left.collect()));
        };
        let attempt = |batch: &[usize]| {
            let (mut done, mut paths) = (Batch::default(), Paths::default());
            let started = Iteration::start(self.linearization, units, batch, &mut done)?;
            let count = started.len();
            let mut unsettled = series.solve(started, self.full, self.tolerance, &mut done)?;
            paths.series = count - unsettled.len();
            // Enough to share a pass take it now, since the points of all would fill the memory.
            if unsettled.iter().filter(|unit| unit.known_rate.is_some()).count() >= SHARED_PASS {
                model.allow_passes(
                    units.count(),
                    0.5 * unsettled.len() as f64 / batch.len() as f64,
                )?;
                let mut near: Vec<Iteration>;
                (near, unsettled) =
                    unsettled.into_iter().partition(|unit| unit.known_rate.is_some());
                near.iter_mut().for_each(Iteration::restart);
                paths = paths + self.finish(units, near, &mut done)?;
            }
            sink(&done)?;
            unsettled.sort_by_key(|unit| unit.unit);
            let keep = |unit: Iteration| Unsettled {
                unit: unit.unit,
                reached: Some((unit.point, unit.known_rate)),
            };
            Ok((paths, unsettled.into_iter().map(keep).collect::<Vec<_>>()))
        };
        let outcomes = map_batches(model.control, units.count(), attempt)?;
        let paths = outcomes.iter().map(|(paths, _)| *paths).fold(Paths::default(), Add::add);
        Ok((paths, outcomes.into_iter().flat_map(|(_, left)| left).collect()))
    }

    /// Reports the deletion of the `larger` units as the limit for those that they grew from.
    fn as_limits(
        &self,
        batch: &Batch,
        larger: &Units,
        units: &Units,
        origins: &[usize],
    ) -> Result<Batch> {
        let (p, mut done) = (self.linearization.model.dimension(), Batch::default());
        for (k, grown) in batch.units.iter().enumerate() {
            let (found, change) =
                (batch.lost.get(&k).cloned().unwrap_or_default(), batch.changes(p).row(k));
            let gone = found.as_deletion(larger.rows(grown)).map(|(gone, _)| gone.to_vec());
            let diverging = found.diverging.or(found.unidentified);
            let is_unknown = diverging.is_none() || change.iter().any(|x| x.is_nan());
            let failure = found.failure.or(is_unknown.then_some(Status::NoFiniteEstimate));
            let origin = std::slice::from_ref(&origins[*grown]);
            if let Some(mut unit) =
                Iteration::start(self.linearization, units, origin, &mut done)?.pop()
            {
                unit.point = change.iter().map(|x| -x).collect();
                unit.finish_partly(Lost { diverging, gone, failure, ..Lost::default() }, &mut done);
            }
        }
        Ok(done)
    }

    /// Finishes those of `left` that leave rows separated within a block, and takes them from it.
    fn by_local_limits(
        &self,
        units: &Units,
        left: &mut Vec<Unsettled>,
        sink: Sink,
    ) -> Result<Paths> {
        let model = self.linearization.model;
        if left.is_empty() || model.equations.blocks().is_none() {
            return Ok(Paths::default());
        }
        let grow = |Unsettled { unit, .. }: &Unsettled| {
            with_separated_rows(self.linearization, units.rows(unit))
        };
        let (mut origins, mut larger) = (Vec::new(), Vec::new());
        for (grown, unit) in
            map_each(model.control, left, grow)?.into_iter().zip(std::mem::take(left))
        {
            match grown {
                Some(rows) => {
                    origins.push(unit.unit);
                    larger.push(rows);
                }
                None => left.push(unit),
            }
        }
        let larger = Units::from_groups(larger);
        self.delete(&larger, &|batch| sink(&self.as_limits(batch, &larger, units, &origins)?))
    }

    /// Units share their passes in groups.
    fn by_passes(&self, units: &Units, left: &[Unsettled], sink: Sink) -> Result<Paths> {
        let model = self.linearization.model;
        model.allow_passes(left.len(), 1.0)?;
        let groups: Vec<_> =
            left.chunks((left.len() / 4).clamp(1, model.properties().batch)).collect();
        let paths = map_each(model.control, &groups, |group| {
            let (batch, mut done): (Vec<usize>, _) =
                (group.iter().map(|left| left.unit).collect(), Batch::default());
            let mut started = Iteration::start(self.linearization, units, &batch, &mut done)?;
            for (unit, reached) in
                started.iter_mut().zip(group.iter().flat_map(|left| &left.reached))
            {
                (unit.point, unit.known_rate) = reached.clone();
            }
            let paths = self.finish(units, started, &mut done)?;
            sink(&done).map(|()| paths)
        })?;
        Ok(paths.into_iter().fold(Paths::default(), Add::add))
    }

    fn delete(&self, units: &Units, sink: Sink) -> Result<Paths> {
        let (paths, mut left) = self.by_series(units, sink)?;
        let limits = self.by_local_limits(units, &mut left, sink)?;
        Ok(paths + limits + self.by_passes(units, &left, sink)?)
    }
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
    let demand = Demand { tolerance, depth: Depth::Estimate };
    if let Some(paths) = with_reestimator(fit, |deleter| deleter.each(units, demand, sink))? {
        return Ok(paths);
    }
    let model = fit.model();
    let derivatives = model.origin(Information::Observed)?;
    let linearization = &Linearization::new(fit, model, &*derivatives, Information::Observed)?;
    let full = model.evaluate_origin()?.totals;
    let lengths =
        || lengths.map_or_else(|| step_lengths(linearization, units), |known| Ok(known.to_vec()));
    let series = plan_solver(model, tolerance, units.count(), lengths)?;
    let deleter = Deleter { linearization, series, full, tolerance };
    deleter.delete(units, sink)
}
