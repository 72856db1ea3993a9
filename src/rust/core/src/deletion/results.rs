//! What deletion finds, for one unit and for a batch of them.

use std::collections::BTreeMap;
use std::ops::Add;
use std::sync::{Mutex, PoisonError};

use crate::error::{Error, Result};
use crate::estimate::clustered::Refitted;
use crate::fit::lost::Lost;
use crate::fit::targets::{Gone, Targets};
use crate::interface::{Residual, Totals};
use crate::kernel::{dot, Matrix, Rows};
use crate::series::OwnInformation;
use crate::status::Status;
use crate::units::Units;

/// What deleting one unit does, before any scaling by the dispersion. `d` is the change.
#[derive(Debug, Clone, Copy, Default)]
pub struct UnitResult {
    pub status: Status,
    pub leverage: f64,
    /// `d' I d`, along the directions that are still identified.
    pub distance: f64,
    /// `d' (I - I_k) d`.
    pub remaining_distance: f64,
    /// The unit's own deviance and chi-squared.
    pub own: Totals,
    /// The fall in each.
    pub fall: Totals,
    pub residual: Residual,
}

impl UnitResult {
    /// Gives the unit this status, unless it is already known to leave something unidentified.
    pub fn flag(&mut self, status: Status) {
        if self.status != Status::NotIdentified {
            self.status = status;
        }
    }

    /// Marks the unit as having no estimate as a whole.
    pub fn lose(&mut self, status: Status) {
        let distance = if status == Status::NoFiniteEstimate { f64::INFINITY } else { f64::NAN };
        (self.distance, self.remaining_distance) = (distance, distance);
        self.fall = Totals::UNDEFINED;
        self.flag(status);
    }

    /// As [`UnitResult::lose`], and blanks its `change`.
    pub fn fail(&mut self, status: Status, change: &mut [f64]) {
        self.lose(status);
        change.fill(f64::NAN);
    }

    /// `d' I d`, which has no value if part of `d` has none.
    pub fn whole_distance(&self) -> f64 {
        if self.status == Status::NotIdentified {
            f64::NAN
        } else {
            self.distance
        }
    }
}

/// The results for some units. A change is full fit minus reduced fit, in whitened coordinates.
#[derive(Clone, Default)]
pub struct Batch {
    pub units: Vec<usize>,
    pub results: Vec<UnitResult>,
    pub changes: Vec<f64>,
    /// By position in the batch. Those changes mean nothing along the directions that are lost.
    pub lost: BTreeMap<usize, Lost>,
    /// For exact deletion from a clustered model, each refit.
    pub refits: Vec<Option<Refitted>>,
    /// By position, the information of any unit that has had it found on the way to its estimate.
    pub own: BTreeMap<usize, OwnInformation>,
}

/// A target that has no change without a unit, and why.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Missing {
    /// The unit's number.
    pub unit: usize,
    /// The target's position.
    pub target: usize,
    /// The reason.
    pub status: Status,
}

impl Batch {
    pub fn push(&mut self, unit: usize, result: UnitResult, change: &[f64], lost: Lost) {
        if lost.unidentified.is_some() || lost.diverging.is_some() {
            self.lost.insert(self.units.len(), lost);
        }
        self.units.push(unit);
        self.results.push(result);
        self.changes.extend_from_slice(change);
    }

    pub fn changes(&self, dimension: usize) -> Rows<'_> {
        Rows::new(&self.changes, dimension)
    }

    /// The rows of each of its units.
    pub fn gone<'a>(&'a self, units: &'a Units) -> Vec<&'a [usize]> {
        self.units.iter().map(|unit| units.rows(unit)).collect()
    }

    /// Adds the estimate of the unit at position `k` of an `other` batch.
    pub fn push_from(&mut self, other: &Self, k: usize) {
        let change = other.changes(other.changes.len() / other.units.len()).row(k);
        let lost = other.lost.get(&k).cloned().unwrap_or_default();
        self.push(other.units[k], other.results[k], change, lost);
    }

    /// The unit at position `k`, alone.
    pub fn only(&self, k: usize) -> Self {
        let mut only = Self::default();
        only.push_from(self, k);
        only
    }

    /// The same with each `distance` measured along the columns of a `metric`.
    pub fn measured(&self, metric: &Matrix) -> Self {
        let (mut batch, along) = (self.clone(), self.changes(metric.nrows()).times(metric));
        for (result, along) in batch.results.iter_mut().zip(along.chunks_exact(metric.ncols())) {
            if result.distance.is_finite() {
                result.distance = dot(along, along);
            }
        }
        batch
    }

    /// The changes, with NaN for any that has lost a direction.
    pub fn whole_changes(&self, dimension: usize) -> Vec<f64> {
        let mut changes = self.changes.clone();
        self.lost.keys().for_each(|k| changes[k * dimension..][..dimension].fill(f64::NAN));
        changes
    }

    /// Each unit's changes in the targets, NaN where one is not estimable.
    ///
    /// The reason is the target's own status in the full fit, or else the unit's. Where it is
    /// neither, the list gives it.
    pub fn target_changes(
        &self,
        targets: &Targets,
        gone: Gone,
    ) -> Result<(Vec<f64>, Vec<Missing>)> {
        let all = self.changes(targets.dimension());
        let (mut changes, mut missing) = (targets.changes(all, gone)?, Vec::new());
        for (&k, lost) in &self.lost {
            let statuses =
                targets.statuses_after(all.row(k), gone.get(k).unwrap_or(&&[][..]), lost)?;
            for (target, status) in statuses.into_iter().enumerate() {
                let is_undefined =
                    status == Status::Ok && changes[k * targets.count() + target].is_nan();
                let status = if is_undefined { Status::OutOfRange } else { status };
                if status != Status::Ok && targets.statuses()[target] == Status::Ok {
                    changes[k * targets.count() + target] = f64::NAN;
                    if status != self.results[k].status {
                        missing.push(Missing { unit: self.units[k], target, status });
                    }
                }
            }
        }
        Ok((changes, missing))
    }

    /// Each unit's changes in the targets, and the status of each.
    pub fn target_outcomes(
        &self,
        targets: &Targets,
        gone: Gone,
    ) -> Result<(Vec<f64>, Vec<Status>)> {
        let ((changes, missing), dimension) =
            (self.target_changes(targets, gone)?, targets.dimension());
        let status = |(entry, change): (usize, &f64)| {
            let (k, target) = (entry / targets.count(), entry % targets.count());
            match (change.is_nan(), targets.statuses()[target], self.results[k].status) {
                (false, _, Status::Uninformative) => Status::Uninformative,
                (false, ..) => Status::Ok,
                (true, Status::Ok, unit) => {
                    let has_estimate = self.changes(dimension).row(k).iter().all(|x| x.is_finite());
                    let own = missing
                        .iter()
                        .find(|own| (own.unit, own.target) == (self.units[k], target));
                    let is_undefined = has_estimate && !self.lost.contains_key(&k);
                    own.map_or(if is_undefined { Status::OutOfRange } else { unit }, |own| {
                        own.status
                    })
                }
                (true, in_full, _) => in_full,
            }
        };
        let statuses = changes.iter().enumerate().map(status).collect();
        Ok((changes, statuses))
    }
}

/// How many units took each path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Paths {
    /// Settled by the series.
    pub series: usize,
    /// Settled by passes over the data.
    pub passes: usize,
    /// Given a full refit.
    pub refits: usize,
    /// Needed passes for their standard errors, whichever path gave their estimates.
    pub variance_passes: usize,
}

impl Add for Paths {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            series: self.series + other.series,
            passes: self.passes + other.passes,
            refits: self.refits + other.refits,
            variance_passes: self.variance_passes + other.variance_passes,
        }
    }
}

/// Receives results as they are finished, on any thread and in any order.
pub type Sink<'a> = &'a (dyn Fn(&Batch) -> Result<()> + Sync);

/// Gathers what `run` gives to its argument from any thread, one value for each of `count` units.
///
/// A unit that is given twice keeps its later value.
pub fn by_unit<T: Send>(
    count: usize,
    run: impl FnOnce(&(dyn Fn(&[usize], Vec<T>) + Sync)) -> Result<Paths>,
) -> Result<Vec<T>> {
    let all = Mutex::new((0..count).map(|_| None).collect::<Vec<Option<T>>>());
    run(&|units, values| {
        let mut all = all.lock().unwrap_or_else(PoisonError::into_inner);
        units.iter().zip(values).for_each(|(&unit, value)| all[unit] = Some(value));
    })?;
    let all = all.into_inner().unwrap_or_else(PoisonError::into_inner);
    all.into_iter().map(|value| value.ok_or(Error::NotAtMaximum)).collect()
}
