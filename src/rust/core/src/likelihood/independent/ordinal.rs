//! The cumulative link model. The predictors are the cuts between categories on a latent scale.

use std::ops::Range;
use std::sync::Arc;

use rand_pcg::Pcg64;

use super::counts::{pick, Counts};
use super::distribution::{Distribution, Interval};
use super::multinomial::Multinomial;
use super::{lift, split_pair, AddTerm, RowModel};
use crate::error::{Error, Result};
use crate::interface::{Information, Sensitivity, SeparationConstraint, Totals};
use crate::kernel::Rows;
use crate::predictor::Linear;

/// Allows for a step that is shared among several cuts. See "Separation" in docs/mathematics.md.
const MARGIN: f64 = 2.0;

/// Counts in ordered categories.
#[derive(Clone)]
pub struct Ordinal {
    counts: Counts,
    distribution: Distribution,
    /// Where the fitter ends the latent scale, on either side.
    end: f64,
    /// In a limiting model, the side to which each cut has gone, or 0.
    sides: Option<Arc<[i8]>>,
    /// The number of rows that have each category. Empty in a subset, where none is merged.
    tallies: Vec<usize>,
}

impl Ordinal {
    /// `end` is infinite, unless the fitter cuts off the tails of the distribution there.
    pub fn new(counts: Counts, distribution: Distribution, end: f64) -> Result<Self> {
        if end.is_nan() || end <= 0.0 {
            return Err(Error::Value { what: "the end of the latent scale", index: 0 });
        }
        let untallied =
            Self { counts: counts.clone(), distribution, end, sides: None, tallies: vec![] };
        Ok(untallied.observing(counts))
    }

    fn observing(&self, counts: Counts) -> Self {
        let mut tallies = vec![0; counts.categories];
        (0..counts.rows()).flat_map(|row| counts.observed(row)).for_each(|(j, _)| tallies[j] += 1);
        Self { counts, tallies, ..self.clone() }
    }

    #[inline]
    fn side(&self, row: usize, cut: usize) -> i8 {
        self.sides.as_ref().map_or(0, |sides| sides[row * (self.counts.categories - 1) + cut])
    }

    /// The cuts below and above a category, where it has them.
    #[inline]
    fn cuts(&self, category: usize) -> [Option<usize>; 2] {
        [category.checked_sub(1), Some(category).filter(|cut| cut + 1 < self.counts.categories)]
    }

    /// Those of them that are still finite.
    #[inline]
    fn finite_cuts(&self, row: usize, category: usize) -> [Option<usize>; 2] {
        self.cuts(category).map(|cut| cut.filter(|&cut| self.side(row, cut) == 0))
    }

    /// The ends of a category, and its interval, with a slope only where an end is a predictor.
    #[inline]
    fn interval(&self, row: usize, eta: &[f64], category: usize) -> ([f64; 2], Interval) {
        let place = |cut: usize| match self.side(row, cut) {
            0 => eta[cut].clamp(-self.end, self.end),
            side => self.end * f64::from(side),
        };
        let [below, above] = self.cuts(category);
        let ends = [below.map_or(-self.end, place), above.map_or(self.end, place)];
        let mut interval = self.distribution.interval(ends);
        for (slope, end) in interval.slopes.iter_mut().zip(ends) {
            *slope = if end.abs() < self.end { *slope } else { 0.0 };
        }
        (ends, interval)
    }

    /// Adds `values`, which go with the ends of a category, to those of the cuts.
    #[inline]
    fn add_to_cuts(&self, category: usize, values: [f64; 2], out: &mut [f64]) {
        for (cut, value) in self.cuts(category).into_iter().zip(values) {
            cut.into_iter().for_each(|cut| out[cut] += value);
        }
    }

    fn chances(&self, row: usize, eta: &[f64]) -> Vec<f64> {
        // A category between two cuts that have merged has no interval.
        let chance = |category| self.interval(row, eta, category).1.logarithm.exp().max(0.0);
        (0..self.counts.categories).map(chance).collect()
    }

    fn expected(&self, eta: Rows) -> Counts {
        self.counts.expected(eta, |row, eta| self.chances(row, eta))
    }
}

impl RowModel for Ordinal {
    const CANONICAL: bool = false;
    const HAS_EXPECTED: bool = true;

    fn size(&self) -> (usize, usize) {
        (self.counts.rows(), self.counts.categories - 1)
    }

    #[inline]
    fn counts(&self, row: usize) -> bool {
        self.counts.observed(row).any(|(own, _)| self.finite_cuts(row, own) != [None; 2])
    }

    #[inline]
    fn evaluate(&self, row: usize, eta: &[f64], slopes: &mut [f64]) -> Totals {
        let (size, mut totals) = (self.counts.total(row), Totals::default());
        slopes.fill(0.0);
        for (category, count) in self.counts.observed(row) {
            let interval = self.interval(row, eta, category).1;
            self.add_to_cuts(category, interval.slopes.map(|slope| count * slope), slopes);
            totals += Counts::totals(count, size, interval.logarithm);
        }
        totals
    }

    fn information(&self, row: usize, eta: &[f64], kind: Information, add: AddTerm) {
        let mut direction = vec![0.0; eta.len()];
        let mut add_to = |category: usize, weight: f64, values: [f64; 2]| {
            direction.fill(0.0);
            self.add_to_cuts(category, values, &mut direction);
            add(weight, &direction);
        };
        if kind == Information::Observed {
            for (category, count) in self.counts.observed(row) {
                let (ends, interval) = self.interval(row, eta, category);
                split_pair(self.distribution.curvature(ends, interval), |weight, values| {
                    add_to(category, count * weight, values)
                });
            }
            return;
        }
        for category in 0..self.counts.categories {
            let interval = self.interval(row, eta, category).1;
            let chance = interval.logarithm.exp();
            if chance > 0.0 {
                add_to(category, self.counts.total(row) * chance, interval.slopes);
            }
        }
    }

    /// A residual is positive if the response is higher than the model expects.
    fn compare(&self, row: usize, eta: &[f64]) -> [f64; 3] {
        let [observed, fitted] = self.counts.compare(row, &self.chances(row, eta));
        let pull = |(category, count): (usize, f64)| {
            -count * self.interval(row, eta, category).1.slopes.iter().sum::<f64>()
        };
        [observed, fitted, self.counts.observed(row).map(pull).sum()]
    }

    fn constraints(&self, row: usize, visit: &mut dyn FnMut(SeparationConstraint)) {
        for (category, _) in self.counts.observed(row) {
            let [below, above] = self.finite_cuts(row, category);
            below.inspect(|_| visit(SeparationConstraint { above: None, below }));
            above.inspect(|_| visit(SeparationConstraint { above, below: None }));
        }
    }

    /// Those of the binary response that each of the row's own cuts makes.
    fn sensitivities(&self, row: usize, eta: &[f64], out: &mut [Sensitivity]) {
        // The step's information comes from all the cuts, and not only from those of the row's own
        // category. So all are watched.
        for cut in (0..eta.len()).filter_map(|category| self.finite_cuts(row, category)[1]) {
            let under = self.distribution.interval([f64::NEG_INFINITY, eta[cut]]).slopes[1];
            let over = -self.distribution.interval([eta[cut], f64::INFINITY]).slopes[0];
            let weight = MARGIN * self.counts.total(row) * under * over;
            out[cut] = Sensitivity { weight, ratio: MARGIN * (under + over) };
        }
    }

    fn limit(&self, moves: &[f64], negligible: f64) -> Self {
        let k = self.size().1;
        let side = |(index, size): (usize, &f64)| match self.side(index / k, index % k) {
            0 if size.abs() > negligible => size.signum() as i8,
            side => side,
        };
        Self { sides: Some(moves.iter().enumerate().map(side).collect()), ..self.clone() }
    }

    fn subset(&self, rows: &[usize]) -> Self {
        let sides = self.sides.as_ref().map(|sides| pick(sides, self.size().1, rows));
        Self { counts: self.counts.subset(rows), sides, tallies: Vec::new(), ..*self }
    }

    /// An inner category that is emptied shrinks to nothing. An outer one is a case of separation.
    fn merged(&self, rows: &[usize]) -> Vec<Range<usize>> {
        let (inner, mut runs) = (1..self.tallies.len().saturating_sub(1), Vec::<Range<_>>::new());
        for category in inner.filter(|&category| self.tallies[category] <= rows.len()) {
            let has_it = |&&row: &&usize| self.counts.of(row)[category] > 0.0;
            if rows.iter().filter(has_it).count() == self.tallies[category] {
                match runs.last_mut().filter(|run| run.end == category) {
                    Some(run) => run.end += 1,
                    None => runs.push(category - 1..category + 1),
                }
            }
        }
        runs
    }

    fn expectation(&self, eta: Rows) -> Option<Self> {
        Some(self.observing(self.expected(eta)))
    }

    /// The natural parameters are the log odds against the first category.
    fn linearized(&self, eta: Rows, gradient: Rows) -> Option<(Multinomial, Linear<'static>)> {
        let (k, p) = (eta.width(), gradient.width());
        let (mut base, mut design) = (Vec::new(), vec![0.0; gradient.count() * p]);
        for ((row, eta), block) in eta.iter().enumerate().zip(design.chunks_exact_mut(k * p)) {
            let first = self.interval(row, eta, 0).1;
            for (category, out) in (1..).zip(block.chunks_exact_mut(p)) {
                let (own, mut direction) = (self.interval(row, eta, category).1, vec![0.0; k]);
                self.add_to_cuts(category, own.slopes, &mut direction);
                self.add_to_cuts(0, first.slopes.map(|slope| -slope), &mut direction);
                lift(gradient, row, &direction, out);
                base.push(own.logarithm - first.logarithm);
            }
        }
        let predictor = Linear::tangent(base, Rows::new(&design, p), |_| 1.0);
        Some((Multinomial::new(self.expected(eta)), predictor))
    }

    fn simulate(&self, eta: Rows, rng: &mut Pcg64) -> Result<Self> {
        Ok(self.observing(self.counts.draw(&self.expected(eta), rng)?))
    }
}
