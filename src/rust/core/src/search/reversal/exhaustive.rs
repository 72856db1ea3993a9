//! Tries every set of a size, which is the one proof that holds for any model.

use super::goal::{Skip, Verdict};
use super::record::Record;
use super::refitter::Refitter;
use crate::error::Result;
use crate::kernel::Work;
use crate::search::combinations::{combinations, joined};
use crate::units::Units;

/// The sets are deleted in chunks that grow between these sizes, to this tolerance.
const CHUNKS: (usize, usize) = (32, 1 << 14);
const TOLERANCE: f64 = 1e-6;
/// That leaves an outcome within this many standard errors of the line undecided. The standard
/// errors themselves are good to 1e-4.
const NEAR: f64 = 2e-3;
/// No more than this many of those are decided by tight refits.
const MOST_NEAR: usize = 64;

/// The sets that differ in more than interchangeable units.
pub struct Candidates<'a> {
    eligible: &'a [usize],
    /// The units of each kind, if they have kinds.
    kinds: Option<Vec<Vec<usize>>>,
}

impl<'a> Candidates<'a> {
    pub fn new(eligible: &'a [usize], labels: Option<&[i32]>) -> Self {
        let split = |labels: &[i32]| {
            let labels: Vec<usize> = labels.iter().map(|&label| label as usize).collect();
            Units::split_by(eligible.iter().copied(), &labels).into_iter().map(|x| x.1).collect()
        };
        Self { eligible, kinds: labels.map(split) }
    }

    /// The number of them with this `size`.
    pub fn count(&self, size: usize) -> f64 {
        let Some(kinds) = &self.kinds else {
            let factor = |k: usize| self.eligible.len().saturating_sub(k) as f64 / (k + 1) as f64;
            return (0..size).map(factor).product();
        };
        let mut counts: Vec<f64> = (0..=size).map(|k| f64::from(k == 0)).collect();
        for kind in kinds {
            let sums = |k: usize| counts[k.saturating_sub(kind.len())..=k].iter().sum();
            counts = (0..=size).map(sums).collect();
        }
        counts[size]
    }

    /// All of this `size`. Each takes the first few units of a kind.
    pub fn of_size(&self, size: usize) -> Vec<Vec<usize>> {
        let Some(kinds) = &self.kinds else { return combinations(self.eligible, size) };
        // Each set so far has its last kind, and how many it has taken of that.
        let mut sets = vec![(Vec::new(), 0, 0)];
        for _ in 0..size {
            let extend = |(set, last, taken): &(Vec<usize>, usize, usize)| {
                let next = |kind: usize| {
                    let taken = if kind == *last { *taken } else { 0 };
                    kinds[kind].get(taken).map(|&unit| (joined(set, unit), kind, taken + 1))
                };
                (*last..kinds.len()).filter_map(next).collect::<Vec<_>>()
            };
            sets = sets.iter().flat_map(extend).collect();
        }
        sets.into_iter().map(|(set, ..)| set).collect()
    }
}

impl<R: Refitter> Record<'_, R> {
    /// Tries `all` the sets of one size. Returns whether that proves that none reverses the
    /// conclusion, or `None` if the refits that fail take more than the `spare` work.
    pub fn try_every_set(&mut self, all: &[Vec<usize>], spare: &mut Work) -> Result<Option<bool>> {
        let (refitter, goal) = (self.refitter, self.goal);
        let (mut near, mut is_proved, mut rest) = (Vec::new(), true, all);
        while !rest.is_empty() && *spare >= Work::NONE {
            let count = if all[0].len() == 1 {
                all.len()
            } else {
                (all.len() - rest.len()).clamp(CHUNKS.0, CHUNKS.1)
            };
            let sets;
            (sets, rest) = rest.split_at(count.min(rest.len()));
            for (members, outcome) in sets.iter().zip((self.exact.outcomes)(sets, TOLERANCE)?) {
                let remaining = goal.remaining(outcome);
                let scale = goal.scale.max(outcome.std_error).max(1e-2 * goal.full.estimate.abs());
                match goal.verdict(outcome) {
                    Verdict::Skipped(reason) if reason != Skip::Borderline => {
                        self.skip(reason, members);
                        is_proved &= !reason.leaves_doubt();
                        let has_failed = reason.leaves_doubt() && reason != Skip::Opposite;
                        *spare -= if has_failed { refitter.costs().failure } else { Work::NONE };
                    }
                    _ if remaining > NEAR * scale => {}
                    _ => near.push((remaining, members)),
                }
            }
        }
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, members) in near.iter().take(MOST_NEAR) {
            match self.confirm(members)? {
                Verdict::Reversed => return Ok(Some(false)),
                Verdict::Skipped(reason) => is_proved &= !reason.leaves_doubt(),
                Verdict::Holds => {}
            }
        }
        Ok(rest.is_empty().then_some(is_proved && near.len() <= MOST_NEAR))
    }
}
