//! The series of a multinomial row in its log odds.
//!
//! The derivatives of its deviance are the cumulants of the categories' indicators. The row is like
//! a matched set of its categories, and has the bounds of "Matched sets" in docs/mathematics.md.

use super::{Multinomial, RowModel};
use crate::interface::{factorial, Expansion, KnownRows, Totals, CHISQ_ORDER};
use crate::kernel::{add_scaled, Rows};

/// Stirling's numbers of the second kind: the ways to part 1 to 4 things into 1 to 4 groups.
const PARTITIONS: [[f64; 4]; 4] =
    [[1.0, 0.0, 0.0, 0.0], [1.0, 1.0, 0.0, 0.0], [1.0, 3.0, 1.0, 0.0], [1.0, 7.0, 6.0, 1.0]];
/// The weight in a cumulant of a product of 1 to 4 moments.
const PRODUCTS: [f64; 4] = [1.0, -1.0, 2.0, -6.0];
/// Bounds on the fourth and the fifth cumulant of a variable with a range of 1, over its variance.
const CUMULANTS: [f64; 2] = [1.0, 1.6];

/// The joint cumulant of the indicators in a sorted `list`, which have these `chances`. Two that
/// differ have a product of 0, so each run of equal ones is parted alone.
fn cumulant(list: &[usize], chances: &[f64]) -> f64 {
    let mut by_groups = [1.0, 0.0, 0.0, 0.0, 0.0];
    for run in list.chunk_by(usize::eq) {
        let (before, mut power) = (std::mem::take(&mut by_groups), 1.0);
        for (groups, ways) in (1..).zip(&PARTITIONS[run.len() - 1][..run.len()]) {
            power *= chances[run[0]];
            add_scaled(&mut by_groups[groups..], ways * power, &before);
        }
    }
    by_groups[1..].iter().zip(PRODUCTS).map(|(sum, weight)| sum * weight).sum()
}

/// The derivative of `1 / P` for a `category`, in the log odds of a sorted `list`, times `P`.
fn inverse_derivative(list: &[usize], category: usize, chances: &[f64]) -> f64 {
    let mut others = list.iter().map(|predictor| predictor + 1).filter(|&other| other != category);
    let sign = if (list.len() - others.clone().count()) % 2 == 0 { 1.0 } else { -1.0 };
    sign * match others.next() {
        None => chances[..category].iter().chain(&chances[category + 1..]).sum(),
        Some(first) if others.all(|other| other == first) => chances[first],
        Some(_) => 0.0,
    }
}

impl KnownRows for Multinomial {
    fn derivatives(&self, row: usize, eta: &[f64], lists: &[Vec<usize>], out: &mut [Totals]) {
        out.fill(Totals::default());
        if !self.counts(row) {
            return;
        }
        let (chances, size) = (self.chances(row, eta), self.counts.total(row));
        for (list, out) in lists.iter().zip(&mut *out) {
            let count = if let [own] = list[..] { self.counts.of(row)[own + 1] } else { 0.0 };
            out.deviance = 2.0 * (size * cumulant(list, &chances[1..]) - count);
        }
        for (category, count) in self.counts.observed(row) {
            let scale = count * count / (size * chances[category]);
            for (list, out) in lists.iter().zip(&mut *out).filter(|x| x.0.len() <= CHISQ_ORDER) {
                out.chisq += scale * inverse_derivative(list, category, &chances);
            }
        }
    }

    fn expand_bounds(&self, row: usize, eta: &[f64], gradient: Rows, expansion: &mut Expansion) {
        if !self.counts(row) {
            return;
        }
        let (chances, size) = (self.chances(row, eta), self.counts.total(row));
        let (order, radius, origin) =
            (expansion.order, expansion.radius, vec![0.0; gradient.width()]);
        let of = |category: usize| category.checked_sub(1).map_or(&origin[..], |j| gradient.row(j));
        let distance = |a: usize, b: usize| {
            of(a).iter().zip(of(b)).map(|(x, y)| (x - y) * (x - y)).sum::<f64>().sqrt()
        };
        let pairs = self
            .open(row)
            .flat_map(|a| self.open(row).take_while(move |&b| b < a).map(move |b| (a, b)));
        let diameter = pairs.map(|(a, b)| distance(a, b)).fold(0.0, f64::max);
        let peak = 2.0 * size * CUMULANTS[order - 3] / factorial(order + 1)
            * diameter.powi(order as i32 - 1)
            * (diameter * radius).exp();
        let (mean, mut direction) = (gradient.combine(&chances[1..]), origin.clone());
        for category in self.open(row) {
            direction.copy_from_slice(of(category));
            add_scaled(&mut direction, -1.0, mean.as_slice());
            expansion.deviance.push(&direction, [0.0; 4], peak * chances[category]);
        }
        // Chi-squared is a sum of exponentials: the odds of each category against an observed one.
        for (own, count) in self.counts.observed(row) {
            for other in self.open(row).filter(|&other| other != own) {
                direction.copy_from_slice(of(other));
                add_scaled(&mut direction, -1.0, of(own));
                let (odds, length) = (chances[other] / chances[own], distance(other, own));
                let peak = count * count / size * odds * (length * radius).exp();
                let bound = peak * length.powi(CHISQ_ORDER as i32 - 1) / factorial(CHISQ_ORDER + 1);
                expansion.chisq.push(&direction, [0.0; 4], bound);
            }
        }
    }
}
