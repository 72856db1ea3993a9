//! The multinomial logit. The predictors are the log odds of each category against the first.

use std::sync::Arc;

use rand_pcg::Pcg64;

use super::counts::{pick, Counts};
use super::{AddTerm, RowModel};
use crate::error::Result;
use crate::interface::{Information, KnownRows, Sensitivity, SeparationConstraint, Totals};
use crate::kernel::Rows;

/// Counts in unordered categories.
pub struct Multinomial {
    pub(super) counts: Counts,
    /// In a limiting model, whether each cell's chance has gone to 0.
    closed: Option<Arc<[bool]>>,
}

/// A row's chances, from the likeliest category, whose own keeps its digits when it is near 1.
struct Softmax {
    likeliest: usize,
    greatest: f64,
    /// The odds of the first category against it, and the sum of those of all the others.
    first: f64,
    rest: f64,
}

#[inline]
fn log_odds(eta: &[f64], category: usize) -> f64 {
    category.checked_sub(1).map_or(0.0, |own| eta[own])
}

impl Multinomial {
    /// The model of these counts.
    pub fn new(counts: Counts) -> Self {
        Self { counts, closed: None }
    }

    #[inline]
    pub(super) fn open(&self, row: usize) -> impl Iterator<Item = usize> + '_ {
        let width = self.counts.categories;
        (0..width).filter(move |j| !self.closed.as_ref().is_some_and(|all| all[row * width + j]))
    }

    /// Writes the odds against the likeliest category of all but the first.
    #[inline]
    fn softmax(&self, row: usize, eta: &[f64], odds: &mut [f64]) -> Softmax {
        let by_odds = |&a: &usize, &b: &usize| log_odds(eta, a).total_cmp(&log_odds(eta, b));
        let likeliest = self.open(row).max_by(by_odds).unwrap_or(0);
        let greatest = log_odds(eta, likeliest);
        let mut found = Softmax { likeliest, greatest, first: 0.0, rest: 0.0 };
        odds.fill(0.0);
        for category in self.open(row) {
            let mut own = 1.0;
            if category != likeliest {
                own = (log_odds(eta, category) - greatest).exp();
                found.rest += own;
            }
            *category.checked_sub(1).map_or(&mut found.first, |j| &mut odds[j]) = own;
        }
        found
    }

    pub(super) fn chances(&self, row: usize, eta: &[f64]) -> Vec<f64> {
        let mut chances = vec![0.0; self.counts.categories];
        let Softmax { first, rest, .. } = self.softmax(row, eta, &mut chances[1..]);
        chances[0] = first;
        chances.iter_mut().for_each(|odds| *odds /= 1.0 + rest);
        chances
    }

    fn observing(&self, counts: Counts) -> Self {
        Self { counts, closed: self.closed.clone() }
    }
}

impl RowModel for Multinomial {
    const CANONICAL: bool = true;
    const HAS_EXPECTED: bool = true;

    fn size(&self) -> (usize, usize) {
        (self.counts.rows(), self.counts.categories - 1)
    }

    #[inline]
    fn counts(&self, row: usize) -> bool {
        self.counts.total(row) > 0.0 && self.open(row).nth(1).is_some()
    }

    #[inline]
    fn evaluate(&self, row: usize, eta: &[f64], slopes: &mut [f64]) -> Totals {
        let Softmax { likeliest, greatest, rest, .. } = self.softmax(row, eta, slopes);
        let (counts, size) = (self.counts.of(row), self.counts.total(row));
        let (scale, shift) = (size / (1.0 + rest), greatest + rest.ln_1p());
        for (category, slope) in (1..).zip(slopes) {
            *slope = match category == likeliest {
                true => (counts[category] - size) + scale * rest,
                false => counts[category] - scale * *slope,
            };
        }
        let mut totals = Totals::default();
        for (category, count) in self.counts.observed(row) {
            totals += Counts::totals(count, size, log_odds(eta, category) - shift);
        }
        totals
    }

    /// A binomial term for each category against those before it.
    fn information(&self, row: usize, eta: &[f64], _: Information, add: AddTerm) {
        let (chances, size) = (self.chances(row, eta), self.counts.total(row));
        let (mut direction, mut before) = (vec![0.0; eta.len()], chances[0]);
        for (own, &chance) in chances[1..].iter().enumerate() {
            if before != 0.0 && chance != 0.0 {
                direction.iter_mut().zip(&chances[1..=own]).for_each(|(x, p)| *x = -p / before);
                direction[own] = 1.0;
                add(size * chance * before / (before + chance), &direction);
            }
            before += chance;
        }
    }

    fn compare(&self, row: usize, eta: &[f64]) -> [f64; 3] {
        let [observed, fitted] = self.counts.compare(row, &self.chances(row, eta));
        [observed, fitted, if eta.len() == 1 { observed - fitted } else { 1.0 }]
    }

    fn constraints(&self, row: usize, visit: &mut dyn FnMut(SeparationConstraint)) {
        for (own, _) in self.counts.observed(row) {
            for other in self.open(row).filter(|&other| other != own) {
                visit(SeparationConstraint {
                    above: own.checked_sub(1),
                    below: other.checked_sub(1),
                });
            }
        }
    }

    /// A chance goes to 0 when its predictor falls 1 behind their mean, so when some move is 1/2.
    /// The information is at most half the size in any direction.
    fn sensitivities(&self, row: usize, _: &[f64], out: &mut [Sensitivity]) {
        out.fill(Sensitivity { weight: 0.5 * self.counts.total(row), ratio: 2.0 });
    }

    fn limit(&self, moves: &[f64], negligible: f64) -> Self {
        let width = self.counts.categories;
        let mut closed = vec![true; self.counts.rows() * width];
        for (row, moves) in moves.chunks_exact(width - 1).enumerate() {
            let lead = self.open(row).map(|j| log_odds(moves, j)).fold(f64::MIN, f64::max);
            for category in self.open(row) {
                closed[row * width + category] = log_odds(moves, category) < lead - negligible;
            }
        }
        Self { counts: self.counts.clone(), closed: Some(closed.into()) }
    }

    fn subset(&self, rows: &[usize]) -> Self {
        let closed = self.closed.as_ref().map(|all| pick(all, self.counts.categories, rows));
        Self { counts: self.counts.subset(rows), closed }
    }

    fn known_rows(&self) -> Option<&dyn KnownRows> {
        Some(self)
    }

    fn expectation(&self, eta: Rows) -> Option<Self> {
        Some(self.observing(self.counts.expected(eta, |row, eta| self.chances(row, eta))))
    }

    fn simulate(&self, eta: Rows, rng: &mut Pcg64) -> Result<Self> {
        let expected = self.counts.expected(eta, |row, eta| self.chances(row, eta));
        Ok(self.observing(self.counts.draw(&expected, rng)?))
    }
}
