//! The rows that are left out of the equations.

use std::ops::Range;

/// Rows whose weight is multiplied by `keep`. Deletion keeps nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Removal<'a> {
    /// The rows, sorted.
    pub rows: &'a [usize],
    /// The fraction of their weight that stays.
    pub keep: f64,
}

impl<'a> Removal<'a> {
    /// Deletes the sorted `rows`.
    pub fn of(rows: &'a [usize]) -> Self {
        Self { rows, keep: 0.0 }
    }

    /// The factor on one row's weight.
    #[inline]
    pub fn factor(self, row: usize) -> f64 {
        if self.rows.binary_search(&row).is_ok() {
            self.keep
        } else {
            1.0
        }
    }

    /// The removed rows that lie in `range`.
    pub fn within(self, range: Range<usize>) -> &'a [usize] {
        let position = |bound: usize| self.rows.partition_point(|&row| row < bound);
        &self.rows[position(range.start)..position(range.end)]
    }
}
