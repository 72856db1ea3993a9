//! Bounds on the sum of a square block of a Gram matrix, over all blocks of up to `k` rows.
//!
//! A row's part is at most its diagonal entry and its `k - 1` largest others. The block's is at
//! most the `k` largest of those parts. Rubinstein and Hopkins (2025) call this the refined
//! triangle inequality.

use super::knapsack::{at_most, keep_largest, largest_sums};

/// The largest few of a stream of positive numbers.
#[derive(Clone)]
struct Leaders {
    values: Vec<f64>,
    count: usize,
    /// A number must be above this to be one of them.
    floor: f64,
}

impl Leaders {
    fn new(count: usize) -> Self {
        Self { values: Vec::new(), count, floor: if count == 0 { f64::INFINITY } else { 0.0 } }
    }

    #[inline]
    fn push(&mut self, value: f64) {
        if value > self.floor {
            self.values.push(value);
            if self.values.len() >= 2 * self.count + 16 {
                keep_largest(&mut self.values, self.count);
                self.floor = self.values.iter().copied().fold(f64::INFINITY, f64::min);
            }
        }
    }

    /// The sums of up to 0, 1, 2, ... of them.
    fn sums(self) -> Vec<f64> {
        at_most(&largest_sums(self.values, self.count), self.count)
    }
}

/// For each `k` from 1, the largest parts of the rows that have been seen.
#[derive(Clone)]
pub struct SubsetSums(Vec<Leaders>);

impl SubsetSums {
    /// For blocks of up to `most` rows, which must be at least 1.
    pub fn new(most: usize) -> Self {
        Self((1..=most).map(Leaders::new).collect())
    }

    /// Takes a row's `diagonal` entry, and its `others`.
    pub fn add_row(&mut self, diagonal: f64, others: impl Iterator<Item = f64>) {
        let mut leaders = Leaders::new(self.0.len() - 1);
        others.for_each(|value| leaders.push(value));
        self.0.iter_mut().zip(leaders.sums()).for_each(|(parts, sum)| parts.push(diagonal + sum));
    }

    pub fn join(&mut self, other: Self) {
        for (parts, more) in self.0.iter_mut().zip(other.0) {
            more.values.into_iter().for_each(|value| parts.push(value));
        }
    }

    /// For each `k` from 0, the bound on a block's sum, and on the sum of any one of its rows.
    pub fn finish(self) -> (Vec<f64>, Vec<f64>) {
        let sums =
            self.0.into_iter().map(Leaders::sums).map(|sums| (sums[sums.len() - 1], sums[1]));
        std::iter::once((0.0, 0.0)).chain(sums).unzip()
    }
}
