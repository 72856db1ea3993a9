//! The exact answer for a table: a glm with few kinds of row, of which only the numbers matter.
//!
//! A box holds the sets that take between so many and so many of each kind. The table is refitted
//! at its least corner, and a bound is tried from there. A box that this does not clear is halved.
//! With no bound, that tries every set.

use super::region::{first_not, Sets};
use crate::error::Result;
use crate::kernel::{distinct, Control, Work};
use crate::search::reversal::goal::{Skip, Verdict};
use crate::status::Status;

/// The steps of scoring that a refit takes, and one that fails; and the like for a bound.
const STEPS: [f64; 3] = [5.0, 30.0, 6.0];

/// The refits of a table, and what they say of one goal.
pub trait Table {
    type Corner;

    /// The work of one step of a refit.
    fn step_work(&self) -> Work;

    /// Whether it can clear more than a corner itself.
    fn has_bound(&self) -> bool;

    /// The refit with so many `copies` of each kind, if it can be found from one that is `near`.
    fn corner(&self, copies: &[f64], near: Option<&Self::Corner>) -> Option<Self::Corner>;

    /// Whether the goal is out of reach if any of these `sets` goes as well. With the corner's own
    /// they have at most `size` rows.
    fn is_clear(&self, corner: &Self::Corner, sets: Sets, size: usize) -> bool;

    /// How much one row of a `kind` adds to the terms that are only bounded.
    fn doubt(&self, corner: &Self::Corner, kind: usize) -> f64;
}

/// Deletes a set from the full fit, and says what that does and how much work it took.
pub type Confirm<'a> = &'a mut dyn FnMut(&[usize]) -> Result<(Verdict, Work)>;

pub struct Boxes<'a, 'c, T> {
    pub control: &'a Control,
    pub table: &'a T,
    /// The rows of each kind.
    pub kinds: &'a [Vec<usize>],
    /// Gets any set that may reach the goal.
    pub confirm: Confirm<'c>,
    /// The largest size that is still in question.
    pub size: usize,
    pub allowed: Work,
}

impl<T: Table> Boxes<'_, '_, T> {
    fn corner(&mut self, gone: &[usize], near: Option<&T::Corner>) -> Option<T::Corner> {
        let left = self.kinds.iter().zip(gone).map(|(rows, gone)| (rows.len() - gone) as f64);
        let found = self.table.corner(&left.collect::<Vec<_>>(), near);
        self.allowed -= self.table.step_work() * STEPS[usize::from(found.is_none())];
        found
    }

    fn is_clear(&mut self, corner: Option<&T::Corner>, sets: Sets) -> bool {
        let Some(corner) = corner.filter(|_| sets.size == 0 || self.table.has_bound()) else {
            return false;
        };
        self.allowed -= self.table.step_work() * if sets.size > 0 { STEPS[2] } else { 1.0 };
        self.table.is_clear(corner, sets, self.size)
    }

    /// Whether the sets that hold the one which takes so many of each kind are still in question.
    fn goes_on_from(&mut self, corner: Option<&T::Corner>, gone: &[usize]) -> Result<bool> {
        if self.is_clear(corner, Sets::of_up_to(0)) {
            return Ok(true);
        }
        let taken = self.kinds.iter().zip(gone).flat_map(|(rows, &count)| &rows[..count]);
        let members = distinct(taken.copied());
        let (verdict, work) = (self.confirm)(&members)?;
        self.allowed -= work;
        Ok(match verdict {
            Verdict::Holds | Verdict::Skipped(Skip::NoVariance) => true,
            Verdict::Skipped(Skip::NoEstimate(Status::NotIdentified)) => false,
            _ => {
                self.size = members.len() - 1;
                false
            }
        })
    }

    /// Goes through the box from `low` to `high`, given the refit at `low`, which is settled.
    /// Returns whether the work allowed was enough.
    fn clears(
        &mut self,
        corner: Option<&T::Corner>,
        low: &mut [usize],
        high: &mut [usize],
    ) -> Result<bool> {
        self.control.check()?;
        let size = self.size.saturating_sub(low.iter().sum());
        let copies: Vec<usize> = high.iter().zip(&*low).map(|(a, b)| (a - b).min(size)).collect();
        let doubt = |k: usize| copies[k] as f64 * corner.map_or(1.0, |x| self.table.doubt(x, k));
        let open = (0..copies.len()).filter(|&k| copies[k] > 0);
        let Some(kind) = open.max_by(|&a, &b| doubt(a).total_cmp(&doubt(b))) else {
            return Ok(true);
        };
        if self.is_clear(corner, Sets { size, copies: Some(&copies) }) {
            return Ok(true);
        } else if self.allowed < Work::NONE {
            return Ok(false);
        }
        let (ends, middle) = ([low[kind], high[kind]], low[kind] + copies[kind] / 2);
        high[kind] = middle;
        let mut is_done = self.clears(corner, low, high)?;
        (low[kind], high[kind]) = (middle + 1, ends[1]);
        if is_done && low.iter().sum::<usize>() <= self.size {
            let next = self.corner(low, corner);
            is_done =
                !self.goes_on_from(next.as_ref(), low)? || self.clears(next.as_ref(), low, high)?;
        }
        low[kind] = ends[0];
        Ok(is_done)
    }

    /// No smaller set reaches the goal. That is `known` up to some size already, and the result is
    /// at most one more than the size in question.
    pub fn lower_bound(mut self, mut known: usize) -> Result<usize> {
        let (none, most) = (vec![0; self.kinds.len()], self.size);
        let (full, mut open) = (self.corner(&none, None), most + 1);
        // Each try may take half of the work that is left.
        let mut settles = |size: usize| {
            if (known..open).contains(&size) {
                let spare = self.allowed * 0.5;
                (self.size, self.allowed) = (size, spare);
                let mut all: Vec<usize> = self.kinds.iter().map(Vec::len).collect();
                if self.clears(full.as_ref(), &mut none.clone(), &mut all)? {
                    known = known.max(self.size + 1);
                }
                open = if self.size < size { self.size + 1 } else { open };
                self.allowed += spare;
            }
            Ok(size < known)
        };
        if settles(most)? {
            return Ok(most + 1);
        }
        first_not(most - 1, settles)
    }
}
