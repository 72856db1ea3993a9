//! The groups of a given size whose joint deletion moves the estimate most.
//!
//! Every group is ranked by its exact deletion. Where there are too many to try, candidates are
//! grown one unit at a time from promising seeds, linearizing again at each refit, and the best are
//! then improved by swaps.

use std::collections::{BTreeMap, BTreeSet};

use super::combinations::{combinations, joined, Group};
use super::refit::Refit;
use crate::deletion::influence::given_status;
use crate::deletion::results::{Batch, UnitResult};
use crate::deletion::{Deleter, Deletion};
use crate::error::{Error, Result};
use crate::fit::focus::Focus;
use crate::fit::targets::Targets;
use crate::fit::Converged;
use crate::kernel::{dot, largest, map_each, norm, Matrix, Rows};
use crate::status::Status;
use crate::units::Units;

/// Seeds of each kind: by influence, by leverage and by poor fit.
const SEEDS: usize = 12;
/// Groups of each size that are grown because they are the best so far.
const BEAM: usize = 16;
/// Extensions of each group that get an exact deletion.
const BRANCHES: usize = 6;
const SWAP_ROUNDS: usize = 6;
/// The refits that only guide the search need little accuracy.
const GUIDE_TOLERANCE: f64 = 1e-4;

/// What deleting one group does.
#[derive(Debug, Clone)]
pub struct Finding {
    /// The units in it.
    pub members: Group,
    /// Whether an estimate remains.
    pub status: Status,
    /// `sqrt(d' I d)`, or the length of the changes in the targets that the search follows.
    pub length: f64,
    /// `length` over the sum of the members' own.
    pub masking: f64,
    /// The change in each target; NaN if it is not estimable.
    pub change: Vec<f64>,
}

/// What to search for.
pub struct SetRequest<'a> {
    /// The number of units in a group.
    pub size: usize,
    /// How many groups to report.
    pub top: usize,
    /// Whether to try every group.
    pub exhaustive: bool,
    /// The relative error allowed in a change.
    pub tolerance: f64,
    /// The targets whose changes are reported.
    pub reported: &'a Targets<'a>,
    /// The positions among them of those that rank the groups. With none, the whole estimate does.
    pub followed: &'a [usize],
}

struct Search<'a> {
    fit: &'a Converged<'a>,
    deletion: Deletion<'a>,
    units: &'a Units,
    targets: &'a Targets<'a>,
    followed: &'a [usize],
    focus: Option<Focus>,
    /// Orthonormal directions along which a change counts.
    basis: Matrix,
    full: Refit,
    /// The units that add something to the likelihood.
    eligible: Vec<usize>,
    /// The exact length of every group tried; below zero if it has none.
    lengths: BTreeMap<Group, f64>,
}

impl Search<'_> {
    /// Deletes each group exactly, and keeps what `keep` makes of each batch's results.
    fn delete<T: Send>(
        &self,
        groups: &[Group],
        keep: impl Fn(&Batch) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<T>> {
        let rows = Units::from_groups(groups.iter().map(|group| self.units.union(group)));
        self.deletion.collect(&rows, keep)
    }

    /// The length of each exact change in a batch, along the directions that are still identified.
    fn lengths_in(&self, batch: &Batch) -> Result<Vec<f64>> {
        let (targets, Some(focus)) = (self.targets, &self.focus) else {
            return Ok(batch.results.iter().map(|result| result.distance.sqrt()).collect());
        };
        let (changes, statuses) = batch.target_outcomes(targets, &[])?;
        let length = |(changes, statuses): (&[f64], &[Status])| {
            let diverges = |&k: &usize| {
                (statuses[k], targets.statuses()[k]) == (Status::NoFiniteEstimate, Status::Ok)
            };
            match self.followed.iter().any(diverges) {
                true => f64::INFINITY,
                false => {
                    focus.length(&self.followed.iter().map(|&k| changes[k]).collect::<Vec<_>>())
                }
            }
        };
        Ok(changes
            .chunks(targets.count())
            .zip(statuses.chunks(targets.count()))
            .map(length)
            .collect())
    }

    fn lengths_of(&self, groups: &[Group]) -> Result<Vec<f64>> {
        self.delete(groups, |batch| self.lengths_in(batch))
    }

    fn try_groups(&mut self, groups: impl IntoIterator<Item = Group>) -> Result<()> {
        let fresh: BTreeSet<Group> =
            groups.into_iter().filter(|group| !self.lengths.contains_key(group)).collect();
        let fresh: Vec<Group> = fresh.into_iter().collect();
        let lengths =
            self.lengths_of(&fresh)?.into_iter().map(|x| if x.is_nan() { -1.0 } else { x });
        self.lengths.extend(fresh.into_iter().zip(lengths));
        Ok(())
    }

    /// The `count` longest groups of `size` among those whose length passes `wanted`.
    fn best(&self, size: usize, count: usize, wanted: impl Fn(f64) -> bool) -> Vec<Group> {
        let (groups, lengths): (Vec<&Group>, Vec<f64>) = self
            .lengths
            .iter()
            .filter(|(group, &length)| group.len() == size && wanted(length))
            .unzip();
        largest(&lengths, count).into_iter().map(|k| groups[k].clone()).collect()
    }

    /// The refit without `group`, or the full fit if there is none.
    fn refit(&self, group: &[usize]) -> Result<Refit> {
        let refit = self.full.moved(self.fit.model(), &self.units.union(group))?;
        Ok(refit.unwrap_or_else(|| self.full.clone()))
    }

    /// The `count` eligible units outside `group` with the highest scores.
    fn leaders(&self, group: &[usize], count: usize, score: impl Fn(usize) -> f64) -> Vec<usize> {
        let score = |unit: &usize| {
            if group.contains(unit) {
                f64::NAN
            } else {
                score(*unit).max(-f64::MAX)
            }
        };
        largest(&self.eligible.iter().map(score).collect::<Vec<_>>(), count)
            .into_iter()
            .map(|k| self.eligible[k])
            .collect()
    }

    /// `group` with each of the units that are predicted to take its estimate furthest, best first.
    fn extensions(&self, group: &Group) -> Result<Vec<Group>> {
        let refit = self.refit(group)?;
        let (back, reached) = (refit.whitener.tr_mul(&self.basis), self.basis.tr_mul(&refit.point));
        let back = Rows::new(back.as_slice(), back.nrows());
        let reach = |row: &[f64], at: f64, change: &[f64]| (at - dot(row, change)).powi(2);
        let predicted =
            refit.one_step_all(self.fit, self.fit.model(), self.units, |_, change, _| {
                back.iter().zip(&reached).map(|(row, &at)| reach(row, at, change)).sum::<f64>()
            })?;
        Ok(self
            .leaders(group, BRANCHES, |unit| predicted[unit])
            .into_iter()
            .map(|unit| joined(group, unit))
            .collect())
    }

    /// The seeds, and for each the groups of its nearest neighbours, who pull the same way. That
    /// finds a cluster whose members mask each other until the last is gone.
    fn seeds(&self, size: usize) -> Result<(Vec<Group>, Vec<Group>)> {
        let directions = Rows::new(self.basis.as_slice(), self.basis.nrows());
        let singles = self.full.one_step_all(
            self.fit,
            self.fit.model(),
            self.units,
            |result, change, _| {
                let along: Vec<f64> = directions.iter().map(|u| dot(u, change)).collect();
                // One target can be pushed either way, and each way has its own best units.
                let [up, down] = match along[..] {
                    [only] => [only, -only],
                    _ => [dot(&along, &along); 2],
                };
                ([up, down, result.leverage, result.own.deviance], along)
            },
        )?;
        let of_kind = |kind: usize| self.leaders(&[], SEEDS, |unit| singles[unit].0[kind]);
        let seeds: BTreeSet<usize> = (0..4).flat_map(of_kind).collect();
        let mut clusters = Vec::new();
        for &seed in &seeds {
            let pull = |unit: usize| dot(&singles[unit].1, &singles[seed].1);
            let by_angle =
                self.leaders(&[seed], size - 1, |unit| pull(unit) / norm(&singles[unit].1));
            for mut neighbours in [self.leaders(&[seed], size - 1, pull), by_angle] {
                neighbours.sort_unstable();
                clusters.push(joined(&neighbours, seed));
            }
        }
        Ok((seeds.into_iter().map(|seed| vec![seed]).collect(), clusters))
    }

    fn grow_and_swap(&mut self, size: usize, top: usize) -> Result<()> {
        let control = self.fit.model().control;
        let finite = |length: f64| (0.0..f64::INFINITY).contains(&length);
        let (mut growing, clusters) = self.seeds(size)?;
        self.try_groups(growing.iter().cloned().chain(clusters))?;
        let mut extended: BTreeSet<Group> = BTreeSet::new();
        for reached in 2..=size {
            let branches = map_each(control, &growing, |group| self.extensions(group))?;
            extended.extend(growing);
            self.try_groups(branches.iter().flatten().cloned())?;
            // Each line keeps its own best, however it compares with the others so far.
            let by_length = |a: &Group, b: &Group| self.lengths[a].total_cmp(&self.lengths[b]);
            let continued =
                branches.into_iter().filter_map(|branches| branches.into_iter().max_by(by_length));
            growing = continued
                .chain(self.best(reached, BEAM, finite))
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
        }
        for _ in 0..SWAP_ROUNDS {
            let leaders = self.best(size, top.clamp(BEAM / 2, 4 * BEAM), finite);
            let without = |group: &Group| {
                (0..size).map(|k| [&group[..k], &group[k + 1..]].concat()).collect::<Vec<_>>()
            };
            let smaller: Vec<Group> = leaders
                .iter()
                .flat_map(without)
                .filter(|group| extended.insert(group.clone()))
                .collect();
            if smaller.is_empty() {
                break;
            }
            self.try_groups(map_each(control, &smaller, |group| self.extensions(group))?.concat())?;
        }
        Ok(())
    }

    fn describe(&self, members: Vec<Group>) -> Result<Vec<Finding>> {
        let targets = self.targets;
        let outcomes = self.delete(&members, |batch| {
            let changes = batch.target_changes(targets, &[])?.0;
            let lengths = self.lengths_in(batch)?;
            let outcome = |(k, result): (usize, &UnitResult)| {
                let change = changes[k * targets.count()..][..targets.count()].to_vec();
                let whole = || result.whole_distance().sqrt();
                (result.status, if self.focus.is_some() { lengths[k] } else { whole() }, change)
            };
            Ok(batch.results.iter().enumerate().map(outcome).collect())
        })?;
        let singles: Vec<Group> = members.iter().flatten().map(|&unit| vec![unit]).collect();
        let mut own = self.lengths_of(&singles)?.into_iter();

        let finding =
            |(members, (status, length, change)): (Group, (Status, f64, Vec<f64>))| Finding {
                masking: length / own.by_ref().take(members.len()).sum::<f64>(),
                status: given_status(self.deletion, &self.units.union(&members), status),
                change,
                members,
                length,
            };
        Ok(members.into_iter().zip(outcomes).map(finding).collect())
    }
}

/// The `top` groups of `size` units, most influential first, and how many groups were tried.
pub fn influential_sets(
    deleter: &dyn Deleter,
    units: &Units,
    request: &SetRequest,
) -> Result<(Vec<Finding>, usize)> {
    let SetRequest { size, top, exhaustive, tolerance, reported: targets, followed } = *request;
    let (fit, deletion) = (deleter.fit(), Deletion::Exact(deleter, tolerance));
    let eligible = fit.counted_units(units);
    if !(1..=eligible.len()).contains(&size) {
        return Err(Error::Value { what: "the size of the groups", index: 0 });
    }
    let full = Refit::full(fit, GUIDE_TOLERANCE)?;
    let focus = (!followed.is_empty()).then(|| Focus::of(targets, followed)).transpose()?;
    let whole = || fit.metric().unwrap_or(Matrix::identity(fit.dimension(), fit.dimension()));
    let basis = focus.as_ref().map_or_else(whole, Focus::basis);
    let mut search = Search {
        fit,
        deletion,
        units,
        targets,
        followed,
        focus,
        basis,
        full,
        eligible,
        lengths: BTreeMap::new(),
    };
    if exhaustive {
        search.try_groups(combinations(&search.eligible, size))?;
    } else {
        search.grow_and_swap(size, top)?;
    }
    let tried = search.lengths.keys().filter(|group| group.len() == size).count();
    Ok((search.describe(search.best(size, top, |_| true))?, tried))
}
