//! What a deletion changes in the clusters that it touches, and by its spill in all the others.

use super::bounded::Bounded;
use super::clusters::{ClusterSeries, Clustering, Estimate, Move};
use super::source::{slack, LocalScores};
use crate::error::Result;
use crate::interface::{Spill, SpillBounds};

/// A cluster that a deletion touches.
pub struct Touched {
    cluster: usize,
    /// How many of its rows are among the local ones.
    count: usize,
    /// The scores of those for each target, and then the same after the deletion.
    scores: Vec<f64>,
}

/// The clusters that hold any of the `local` rows, with their scores for this many `targets`.
pub fn touched(
    clustering: &Clustering,
    local: &LocalScores,
    targets: usize,
) -> Result<Vec<Touched>> {
    let cluster = |&position: &usize| clustering.groups.of(local.rows[position]);
    let mut positions: Vec<usize> = (0..local.rows.len()).collect();
    positions.sort_by_key(cluster);
    let mut all = Vec::new();
    for run in positions.chunk_by(|a, b| cluster(a) == cluster(b)) {
        let Some(cluster) = cluster(&run[0]) else { continue };
        let mut scores = vec![0.0; 2 * targets];
        let (before, after) = scores.split_at_mut(targets);
        local.before.add(run, before)?;
        local.after.map(|scores| scores.add(run, after)).transpose()?;
        all.push(Touched { cluster, count: run.len(), scores });
    }
    Ok(all)
}

/// One clustering and one target, after a deletion has moved the estimate.
pub struct Term<'a> {
    pub clustering: &'a Clustering<'a>,
    pub series: &'a ClusterSeries,
    pub target: usize,
    pub direction: &'a [f64],
    pub moved: Move<'a>,
    pub estimate: Estimate,
}

impl Term<'_> {
    /// The sum over the clusters that remain.
    pub fn without(&self, local: &LocalScores, touched: &[Touched]) -> Bounded {
        let Self { clustering, series, target, moved, estimate, .. } = *self;
        let own_error = local.errors.get(target).copied().unwrap_or(0.0);
        let (mut sum, mut error) = (estimate.sum, 0.0);
        // The squared changes in all the touched clusters and in those that remain, and the
        // greatest pull of any.
        let (mut changes, mut remaining, mut pull) = (0.0, 0.0, 0.0_f64);
        for &Touched { cluster, count, ref scores } in touched {
            let (weight, size) = (clustering.weight(cluster), clustering.groups.size(cluster));
            let (before, after) = (scores[target], scores[scores.len() / 2 + target]);
            let (whole, whole_error) = match count == size {
                true => (before, own_error),
                false => series.scores.after(cluster, moved),
            };
            let (change, most) = (after - before, (after - before).abs() + own_error);
            sum += weight * change * (2.0 * whole + change);
            error += 2.0 * weight * (most * whole_error + own_error * (whole.abs() + most));
            changes += weight * most * most;
            remaining += if count == size { 0.0 } else { weight * most * most };
            pull = pull.max(weight * series.scores.at_origin(cluster).abs());
        }
        let root = estimate.sum.sqrt() + changes.sqrt();
        error += estimate.error * (2.0 * root + estimate.error);
        let distance = estimate.shift + remaining.sqrt();
        let spilt = local.spill.map(|bounds| self.spilt(local.rows, bounds, distance, pull));
        let found = Bounded { value: sum, error } + spilt.unwrap_or_default();
        // A sum that has failed does not show that there is no variance.
        Some(found).filter(|found| !found.value.is_nan()).unwrap_or(Bounded::UNKNOWN)
    }

    /// What the deletion of some `rows` adds through the other rows. The scores that remain are
    /// within this `distance` of those that the spills were found for, and no deleted row has a
    /// greater `pull`.
    fn spilt(&self, rows: &[usize], bounds: SpillBounds, distance: f64, pull: f64) -> Bounded {
        let spills = &self.series.spills;
        let total = |part: fn(&Spill) -> f64| -> f64 {
            rows.iter().map(|&row| part(&spills.rows[row])).sum()
        };
        let turned = (self.moved.lengths[0] + self.moved.error) / slack(self.direction);
        let scale = (1.0 + bounds.growth) * (1.0 + turned);
        let norm = scale * total(|spill| spill.norm);
        let error = (scale - 1.0) * total(|spill| spill.absolute)
            + scale * rows.len() as f64 * total(|spill| spill.error)
            + pull * bounds.mutual * spills.size;
        let error = 2.0 * error + norm * (2.0 * distance + norm);
        Bounded { value: 2.0 * total(|spill| spill.cross), error }
    }
}
