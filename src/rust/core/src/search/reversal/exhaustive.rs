//! Tries every set of a size, which is the one proof that holds for any model.

use super::goal::{Skip, Verdict};
use super::record::Record;
use super::refitter::Refitter;
use crate::error::Result;
use crate::kernel::Work;
use crate::search::combinations::combinations;

/// The sets are deleted in chunks that grow between these sizes, to this tolerance.
const CHUNKS: (usize, usize) = (32, 1 << 14);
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
    /// Tries every set of `size`. Returns whether that proves that none reverses the conclusion, or
    /// `None` if the refits that fail take more than the `spare` work.
    pub fn try_every_set(&mut self, size: usize, spare: &mut Work) -> Result<Option<bool>> {
        let (refitter, goal) = (self.refitter, self.goal);
        let (mut near, mut is_proved) = (Vec::new(), true);
        let all = combinations(self.exact.eligible, size);
        let mut rest = &all[..];
        while !rest.is_empty() && *spare >= Work::NONE {
            let count = if size == 1 {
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
