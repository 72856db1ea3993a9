//! What a search is asked, and what it answers.

use super::goal::{Change, Skip};
use crate::kernel::Work;

/// The share of the caller's limit on work that a proof may take.
const PROOF_SHARE: f64 = 0.1;

/// What is asked, and what may be spent on it.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// The conclusion to overturn.
    pub change: Change,
    /// The most units that an answer may have.
    pub limit: usize,
    /// The size at which the search gives up. A set beyond the limit may shrink to within it.
    pub reach: usize,
    /// The caller's limit on work.
    pub most_work: Work,
    /// The most memory that a proof may need.
    pub most_bytes: f64,
    /// A label for each unit, if those with the same one are interchangeable.
    pub kinds: Option<&'a [i32]>,
}

impl Question<'_> {
    pub(super) fn allowed(self, work: Work) -> Work {
        work.min(self.most_work * PROOF_SHARE)
    }
}

/// Why the lower bound is no higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortfall {
    /// Going on would take too long.
    Time,
    /// A bound would take too much memory.
    Memory,
    /// A set of that size was skipped, and might be a reversal.
    Doubt,
}

impl Shortfall {
    /// The name by which callers know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Memory => "memory",
            Self::Doubt => "doubt",
        }
    }
}

/// What was found, and what was proved.
#[derive(Debug, Clone)]
pub struct Answer {
    /// The smallest reversing set that was found, sorted. It may be over the limit.
    pub members: Option<Vec<usize>>,
    /// No smaller set is a reversal. `None` if nothing is proved.
    pub lower_bound: Option<usize>,
    /// `None` if that meets the size found, or is over the limit.
    pub shortfall: Option<Shortfall>,
    /// Every set of up to this size was tried, or else ruled out by a bound.
    pub exhausted: usize,
    /// For each reason, the smallest sets that were met and not counted.
    pub skipped: Vec<(Skip, Vec<Vec<usize>>)>,
}
