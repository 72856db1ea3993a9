//! The responses of a categorical model: for each row, how many fell in each category.

use std::sync::Arc;

use rand_distr::{Binomial, Distribution};
use rand_pcg::Pcg64;

use crate::error::{check_filled, check_values, Error, Result};
use crate::interface::Totals;
use crate::kernel::{dot, Rows};

const NO_DISTRIBUTION: &str = "a row with a weight stands for several people who all gave one \
    response, which new draws would not. Give each person a row, or a matrix of whole counts";

/// Counts by rows, with any weights multiplied in.
#[derive(Clone)]
pub struct Counts {
    cells: Arc<[f64]>,
    pub(super) categories: usize,
}

/// The entries of some `rows` of an array that is this wide.
pub(super) fn pick<T: Copy>(values: &[T], width: usize, rows: &[usize]) -> Arc<[T]> {
    rows.iter().flat_map(|row| &values[row * width..][..width]).copied().collect()
}

impl Counts {
    /// `by_columns` has a column of this many `rows` for each category.
    pub fn new(by_columns: &[f64], rows: usize) -> Result<Self> {
        check_filled("the response", rows)?;
        let categories = by_columns.len() / rows;
        check_filled("the second category", categories.saturating_sub(1))?;
        check_values("the counts", by_columns, rows * categories, |count| count >= 0.0)?;
        let cell = |index: usize| by_columns[index % categories * rows + index / categories];
        Ok(Self { cells: (0..by_columns.len()).map(cell).collect(), categories })
    }

    pub(super) fn rows(&self) -> usize {
        self.cells.len() / self.categories
    }

    #[inline]
    pub(super) fn of(&self, row: usize) -> &[f64] {
        &self.cells[row * self.categories..][..self.categories]
    }

    #[inline]
    pub(super) fn total(&self, row: usize) -> f64 {
        self.of(row).iter().sum()
    }

    /// The categories that a row has, with their counts.
    #[inline]
    pub(super) fn observed(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        self.of(row).iter().copied().enumerate().filter(|&(_, count)| count > 0.0)
    }

    /// What one cell adds to the totals of a row of this `size`, given the `logarithm` of its
    /// chance. The empty cells' part of chi-squared is shared among the others.
    #[inline]
    pub(super) fn totals(count: f64, size: f64, logarithm: f64) -> Totals {
        let excess = if count == size { -logarithm } else { (count / size).ln() - logarithm };
        Totals { deviance: 2.0 * excess, chisq: excess.exp_m1() }.times(count)
    }

    /// The observed and the fitted share: of the second of two categories, as in a glm, and
    /// otherwise of the row's own.
    pub(super) fn compare(&self, row: usize, chances: &[f64]) -> [f64; 2] {
        let (counts, size) = (self.of(row), self.total(row));
        match self.categories {
            2 => [counts[1] / size, chances[1]],
            _ => [dot(counts, counts) / (size * size), dot(counts, chances) / size],
        }
    }

    pub(super) fn subset(&self, rows: &[usize]) -> Self {
        Self { cells: pick(&self.cells, self.categories, rows), ..*self }
    }

    /// The expected counts, given each row's `chances` from its predictors.
    pub(super) fn expected(&self, eta: Rows, chances: impl Fn(usize, &[f64]) -> Vec<f64>) -> Self {
        let cells = |(row, eta)| {
            let size = self.total(row);
            chances(row, eta).into_iter().map(move |chance| size * chance)
        };
        Self { cells: eta.iter().enumerate().flat_map(cells).collect(), ..*self }
    }

    /// New counts with the same totals, given the `expected` ones.
    pub(super) fn draw(&self, expected: &Self, rng: &mut Pcg64) -> Result<Self> {
        let rows = || 0..self.rows();
        let is_whole = self.cells.iter().all(|count| (count - count.round()).abs() < 1e-8);
        let is_grouped = rows().any(|row| self.observed(row).count() > 1);
        if !is_whole || !(is_grouped || rows().all(|row| self.total(row) < 1.5)) {
            return Err(Error::Undefined(NO_DISTRIBUTION));
        }
        let mut cells = Vec::with_capacity(self.cells.len());
        for row in rows() {
            let (mut left, means) = (self.total(row).round() as u64, expected.of(row));
            for (category, mean) in means.iter().enumerate() {
                let chance = mean / means[category..].iter().sum::<f64>();
                let drawn = Binomial::new(left, chance).map_or(0, |law| law.sample(rng));
                left -= drawn;
                cells.push(drawn as f64);
            }
        }
        Ok(Self { cells: cells.into(), ..*self })
    }
}
