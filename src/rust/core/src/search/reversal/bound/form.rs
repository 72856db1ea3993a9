//! A function of the set that goes: a sum over its units, and squares of sums within clusters.

use std::rc::Rc;

use super::knapsack::{at_most, largest_sums, with_group};
use super::region::Sets;
use crate::kernel::add_scaled;

/// A unit, and the most that its part of a cluster's score can be above 0 and below it.
type Part = (usize, [f64; 2]);

/// The parts of each cluster that may lose only some of its rows.
pub struct Shared(pub Vec<Vec<Part>>);

#[derive(Clone)]
pub struct Form {
    /// Its value for the empty set.
    pub base: f64,
    /// What each unit adds.
    pub each: Vec<f64>,
    /// For some clusterings, the factor on the squared scores that go.
    pub squares: Vec<(f64, Rc<Shared>)>,
}

impl Shared {
    /// The largest that `factor` times the squares can be, with what `each` unit adds.
    fn largest(&self, sets: Sets, factor: f64, mut each: Vec<f64>) -> f64 {
        let (size, mut clusters, mut lengths) = (sets.size, vec![0; each.len()], each.clone());
        lengths.fill(0.0);
        for &(unit, [up, down]) in self.0.iter().flatten() {
            let score = up.max(down);
            (clusters[unit], lengths[unit]) = (clusters[unit] + 1, lengths[unit] + score * score);
        }
        if clusters.iter().any(|&count| count > 1) || each.iter().any(|x| !x.is_finite()) {
            let length = sets.largest_sum(lengths.into_iter().map(f64::sqrt));
            return sets.largest_sum(each) + factor * length * length;
        }
        let mut best = vec![0.0; size + 1];
        for pieces in &self.0 {
            let most = |value: &dyn Fn(&Part) -> f64| largest_sums(pieces.iter().map(value), size);
            let (mut own, up, down) = (most(&|x| each[x.0]), most(&|x| x.1[0]), most(&|x| x.1[1]));
            (0..own.len()).for_each(|k| own[k] += factor * up[k].max(down[k]).powi(2));
            best = with_group(&best, &own);
            pieces.iter().for_each(|&(unit, _)| each[unit] = 0.0);
        }
        let others = at_most(&largest_sums(each, size), size);
        best.iter().zip(others.iter().rev()).map(|(a, b)| a + b).fold(0.0, f64::max)
    }
}

impl Form {
    pub fn linear(base: f64, each: Vec<f64>) -> Self {
        Self { base, each, squares: Vec::new() }
    }

    /// Itself, with `factor` times an `other`.
    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        self.base += factor * other.base;
        add_scaled(&mut self.each, factor, &other.each);
        self.squares
            .extend(other.squares.iter().map(|(own, shared)| (factor * own, shared.clone())));
        self
    }

    pub fn times(&self, factor: f64) -> Self {
        Self::linear(0.0, vec![0.0; self.each.len()]).plus(factor, self)
    }

    /// A bound on its largest value over the `sets`. NaN if it has none.
    pub fn largest(self, sets: Sets) -> f64 {
        if self.squares.iter().any(|(factor, _)| !factor.is_finite()) {
            return f64::NAN;
        }
        let (count, mut each) = (self.each.len(), Some(self.each));
        let rising = self.squares.iter().filter(|(factor, x)| *factor > 0.0 && !x.0.is_empty());
        // The units' own terms are shared out together with the first clustering.
        let largest = |(factor, shared): &(f64, Rc<Shared>)| {
            shared.largest(sets, *factor, each.take().unwrap_or_else(|| vec![0.0; count]))
        };
        let squares: f64 = rising.map(largest).sum();
        self.base + squares + each.map_or(0.0, |each| sets.largest_sum(each))
    }
}
