//! The best set so far, and the sets that could not be counted.

use std::collections::{BTreeMap, BTreeSet};

use super::goal::{Goal, Outcome, Skip, Verdict};
use super::refitter::{ExactDeletion, Refitter};
use crate::error::Result;

/// A flipped estimate is close to 0, so it needs many digits of the refit.
pub const TIGHT: f64 = 1e-10;
/// A gap that falls by less than this has only been found less accurately.
pub const PROGRESS: f64 = 1e-6;

pub struct Record<'a, R> {
    pub refitter: &'a R,
    pub exact: ExactDeletion<'a>,
    pub goal: Goal,
    /// The smallest set whose reversal has been confirmed.
    pub best: Option<Vec<usize>>,
    /// Its gap. Of two sets of one size, the better goes further.
    gap: f64,
    /// For each reason, the smallest sets that were met.
    pub skipped: BTreeMap<Skip, BTreeSet<Vec<usize>>>,
}

impl<'a, R: Refitter> Record<'a, R> {
    pub fn new(refitter: &'a R, exact: ExactDeletion<'a>, goal: Goal) -> Self {
        Self { refitter, exact, goal, best: None, gap: 0.0, skipped: BTreeMap::new() }
    }

    /// The size that a set must be below to be the best.
    pub fn size_to_beat(&self) -> usize {
        self.best.as_ref().map_or(usize::MAX, Vec::len)
    }

    fn gap_of(&self, outcome: Outcome) -> f64 {
        let is_test = self.goal.change.is_test();
        self.goal.remaining(outcome) / if is_test { outcome.std_error } else { self.goal.scale }
    }

    fn is_better(&self, members: &[usize], outcome: Outcome) -> bool {
        (members.len(), self.gap_of(outcome) + PROGRESS) < (self.size_to_beat(), self.gap)
    }

    pub fn skip(&mut self, reason: Skip, members: &[usize]) {
        let sets = self.skipped.entry(reason).or_default();
        let least = sets.first().map_or(usize::MAX, Vec::len);
        if members.len() < least {
            sets.clear();
        }
        if members.len() <= least {
            sets.insert(members.to_vec());
        }
    }

    /// Deletes a set from the full fit, as the user will to check it, and records the verdict.
    pub fn confirm(&mut self, members: &[usize]) -> Result<Verdict> {
        let outcome = (self.exact.outcomes)(&[members.to_vec()], TIGHT)?[0];
        let verdict = self.goal.verdict(outcome);
        match verdict {
            Verdict::Reversed if self.is_better(members, outcome) => {
                (self.best, self.gap) = (Some(members.to_vec()), self.gap_of(outcome));
            }
            Verdict::Skipped(reason) => self.skip(reason, members),
            _ => {}
        }
        Ok(verdict)
    }

    /// Takes note of where a search has got to.
    pub fn consider(&mut self, members: &[usize], outcome: Outcome) -> Result<()> {
        match self.goal.verdict(outcome) {
            Verdict::Reversed if self.is_better(members, outcome) => _ = self.confirm(members)?,
            Verdict::Skipped(reason) => self.skip(reason, members),
            _ => {}
        }
        Ok(())
    }
}
