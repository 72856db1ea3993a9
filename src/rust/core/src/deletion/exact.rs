//! Exact deletion from a fit's own equations. Each unit takes the cheapest path that meets the
//! tolerance: the series, real passes, or a full refit.

use std::ops::Add;
use std::sync::{Mutex, PoisonError};

use super::by_series::SeriesSolver;
use super::deleter::{Deleter, Test, TestSink};
use super::iteration::Iteration;
use super::linearization::Linearization;
use super::local_separation::with_separated_rows;
use super::one_step::{step_batch, step_each, step_lengths};
use super::passes::{refit, run_passes};
use super::results::{Batch, Paths, Sink};
use super::std_errors::StandardErrors;
use crate::error::Result;
use crate::fit::lost::Lost;
use crate::fit::{Converged, Fit};
use crate::interface::{Information, Model, Removal, Totals};
use crate::kernel::{map_batches, map_each, sorted_eigen, Work};
use crate::series::{Approximation, Planner, Purpose, UNIT_PASSES};
use crate::status::Status;
use crate::units::Units;

/// With this many units, a pass costs each of them hardly more than with any number.
const SHARED_PASS: usize = 128;
/// A group that takes more work than this would hold up the progress report. With fewer units than
/// this, its passes would be slow.
const GROUP: Work = Work(3e8);
const LEAST_GROUP: usize = 16;
/// The tolerance for a unit that moves the estimate so far that the usual one is too coarse.
const TIGHT: f64 = 1e-12;

/// Reports each unit's leverage and residuals, but no change, when the full fit has no maximum.
fn without_a_maximum(
    fit: &Fit,
    linearization: &Linearization,
    units: &Units,
    sink: Sink,
) -> Result<Paths> {
    map_batches(fit.model().control, units.count(), |batch| {
        let mut done = step_batch(linearization, false, units, batch, Information::Expected)?;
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
struct Deletions<'a> {
    linearization: &'a Linearization<'a>,
    series: Option<Box<dyn Approximation + 'a>>,
    full: Totals,
    purpose: Purpose,
    keeps_information: bool,
}

impl Deletions<'_> {
    /// Finishes `started` by passes, or else by refits.
    fn finish(&self, units: &Units, started: Vec<Iteration>, done: &mut Batch) -> Result<Paths> {
        let (model, full, purpose) = (self.linearization.model, self.full, self.purpose);
        let count = started.len();
        let failed = run_passes(model, self.series.as_deref(), started, full, purpose, done)?;
        let refits = failed.len();
        failed
            .into_iter()
            .try_for_each(|unit| refit(model, unit, full, purpose.tolerance(), done))?;
        if model.equations.design().is_none() {
            add_rotated_directions(model, units, done)?;
        }
        Ok(Paths { passes: count - refits, refits, ..Paths::default() })
    }

    /// Returns the paths of the units that are finished, and the others.
    fn by_series(&self, units: &Units, sink: Sink) -> Result<(Paths, Vec<Unsettled>)> {
        let model = self.linearization.model;
        let Some(series) = self.series.as_deref() else {
            let left = (0..units.count()).map(|unit| Unsettled { unit, reached: None });
            return Ok((Paths::default(), left.collect()));
        };
        let Self { full, purpose, keeps_information, .. } = *self;
        let solver =
            SeriesSolver { model, series, full, purpose, units: units.count(), keeps_information };
        let attempt = |batch: &[usize]| {
            let (mut done, mut paths) = (Batch::default(), Paths::default());
            let started = Iteration::start(self.linearization, units, batch, &mut done)?;
            let count = started.len();
            let mut unsettled = solver.solve(started, &mut done)?;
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
        let (properties, factoring) = (model.properties(), Work::factoring(model.dimension()));
        let each =
            properties.shared_pass.unwrap_or(model.pass_work()) * UNIT_PASSES + factoring * 2.0;
        let most = ((GROUP / each) as usize).max(LEAST_GROUP).min(properties.batch);
        let groups: Vec<_> = left.chunks((left.len() / 4).clamp(1, most)).collect();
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

/// The deleter of a fit whose refits solve its own equations.
pub struct EquationDeleter<'a> {
    pub fit: &'a Converged<'a>,
    pub linearization: &'a Linearization<'a>,
}

impl EquationDeleter<'_> {
    /// `keeps_information` says that a series for the variances will take each batch.
    fn delete(
        &self,
        units: &Units,
        planner: &Planner,
        purpose: Purpose,
        keeps_information: bool,
        sink: Sink,
    ) -> Result<Paths> {
        let (model, linearization) = (self.fit.model(), self.linearization);
        model.allow_contributions(units.count())?;
        if self.fit.health().maximum != Status::Ok {
            return without_a_maximum(self.fit, linearization, units, sink);
        }
        if model.properties().linear_score {
            step_each(linearization, units, Information::Expected, false, sink)?;
            return Ok(Paths::default());
        }
        let full = model.evaluate_origin()?.totals;
        let series = planner.sums(purpose)?;
        Deletions { linearization, series, full, purpose, keeps_information }.delete(units, sink)
    }
}

impl Deleter for EquationDeleter<'_> {
    fn fit(&self) -> &Converged<'_> {
        self.fit
    }

    fn estimates(
        &self,
        units: &Units,
        tolerance: f64,
        lengths: Option<&[f64]>,
        sink: Sink,
    ) -> Result<Paths> {
        let measure =
            || lengths.map_or_else(|| step_lengths(self.linearization, units), |x| Ok(x.to_vec()));
        let planner = Planner::new(self.fit.model(), units.count(), &measure);
        self.delete(units, &planner, Purpose::Estimates(tolerance), false, sink)
    }

    fn tests(&self, units: &Units, tolerance: f64, test: Test, sink: TestSink) -> Result<Paths> {
        self.fit.model().allow_contributions(units.count())?;
        let measure = || step_lengths(self.linearization, units);
        let planner = Planner::new(self.fit.model(), units.count(), &measure);
        let std_errors = StandardErrors::new(self.fit, self.linearization, test, &planner)?;
        let has_series = std_errors.has_series();
        let far = Mutex::new(Vec::new());
        // Chi-squared matters only if it gives the dispersion.
        let purpose =
            if test.variance.dispersion.is_some() { Purpose::Points } else { Purpose::Estimates };
        let paths = self.delete(units, &planner, purpose(tolerance), has_series, &|batch| {
            let found =
                batch.units.iter().zip(&batch.results).filter(|(_, x)| std_errors.is_far(x));
            far.lock().unwrap_or_else(PoisonError::into_inner).extend(found.map(|(&unit, _)| unit));
            std_errors.report(batch, units, sink)
        })?;
        std_errors.finish(units, sink)?;
        let mut far = far.into_inner().unwrap_or_else(PoisonError::into_inner);
        far.sort_unstable();
        if !far.is_empty() {
            let again = Units::from_groups(far.iter().map(|unit| units.rows(unit).to_vec()));
            let sink = &|units: &[usize], results| {
                sink(&units.iter().map(|&unit| far[unit]).collect::<Vec<_>>(), results)
            };
            let report = |batch: &Batch| std_errors.report(batch, &again, sink);
            let measure = || step_lengths(self.linearization, &again);
            let planner = Planner::new(self.fit.model(), again.count(), &measure);
            self.delete(&again, &planner, purpose(TIGHT.min(tolerance)), has_series, &report)?;
            std_errors.finish(&again, sink)?;
        }
        Ok(Paths { variance_passes: std_errors.passes(), ..paths })
    }

    fn reestimation(&self) -> Option<Work> {
        None
    }
}
