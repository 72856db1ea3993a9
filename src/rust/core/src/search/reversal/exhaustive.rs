//! Tries every set of a size, which is the one proof that holds for any model.

use super::goal::{Skip, Verdict};
use super::record::Record;
use super::refitter::Refitter;
use crate::error::Result;
use crate::search::combinations::combinations;

/// The sets are deleted this many at a time, to this tolerance.
const CHUNK: usize = 1 << 14;
const TOLERANCE: f64 = 1e-6;
/// That leaves an outcome within this many standard errors of the line undecided. The standard
/// errors themselves are good to 1e-4.
const NEAR: f64 = 2e-3;
/// No more than this many of those are decided by tight refits.
const MOST_NEAR: usize = 64;

/// The number of sets of `size` among `count` units.
pub fn set_count(count: usize, size: usize) -> f64 {
    (0..size).map(|k| count.saturating_sub(k) as f64 / (k + 1) as f64).product()
}

impl<R: Refitter> Record<'_, R> {
    /// Tries every set of `size`. Returns whether that proves that none reverses the conclusion.
    pub fn try_every_set(&mut self, size: usize) -> Result<bool> {
        let (refitter, goal) = (self.refitter, self.goal);
        let (mut near, mut is_proved) = (Vec::new(), true);
        let all = combinations(refitter.eligible(), size);
        for sets in all.chunks(if size == 1 { all.len() } else { CHUNK }) {
            for (members, outcome) in sets.iter().zip(refitter.outcomes(sets, TOLERANCE)?) {
                let remaining = goal.remaining(outcome);
                let scale = goal.scale.max(outcome.error).max(1e-2 * goal.full.estimate.abs());
                match goal.verdict(outcome) {
                    Verdict::Skipped(reason) if reason != Skip::Borderline => {
                        self.skip(reason, members);
                        is_proved &= !reason.leaves_doubt();
                    }
                    _ if remaining > NEAR * scale => {}
                    _ => near.push((remaining, members)),
                }
            }
        }
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, members) in near.iter().take(MOST_NEAR) {
            match self.confirm(members)? {
                Verdict::Reversed => return Ok(false),
                Verdict::Skipped(reason) => is_proved &= !reason.leaves_doubt(),
                Verdict::Holds => {}
            }
        }
        Ok(is_proved && near.len() <= MOST_NEAR)
    }
}
