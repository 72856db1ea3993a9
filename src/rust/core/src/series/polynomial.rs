//! A sum of rank-one terms `sum c_k (u . t)^k`, collected into one polynomial in `t`.
//!
//! The power k is stored as the products of the monomials of degree k - 1 in `u` with `u` itself.
//! Building it and evaluating it are then both matrix products.

use std::ops::Range;

use rayon::prelude::*;

use super::approximation::Orders;
use super::quartic;
use crate::interface::{Cubic, RankOneTerms, Remainder, Totals};
use crate::kernel::dispatch::{dispatched, multiply_add};
use crate::kernel::lanes::{add_product, Lanes};
use crate::kernel::{
    add_matrix_product, add_scaled, cut, dot, sorted_eigen, Matrix, Rows, Vector, BLOCK,
};

/// How many points [`Polynomial::evaluate_lanes`] takes.
pub const LANES: usize = 16;
type Lane = Lanes<LANES>;

/// The number of monomials of this degree in p variables.
pub fn monomial_count(p: usize, degree: usize) -> usize {
    (0..degree).fold(1, |count: usize, k| count.saturating_mul(p + k) / (k + 1))
}

/// The monomials of one degree are ordered by their last variable. These are the ranges of that
/// variable that make chunks of them, small enough to stay in cache, and the size of each chunk.
fn chunks(p: usize, degree: usize) -> Vec<(Range<usize>, usize)> {
    let mut chunks: Vec<(Range<usize>, usize)> = Vec::new();
    for j in 0..if degree == 0 { 1 } else { p } {
        let size = monomial_count(j + 1, degree.saturating_sub(1));
        match chunks.last_mut() {
            Some((variables, total)) if *total + size <= BLOCK => {
                (variables.end, *total) = (j + 1, *total + size)
            }
            _ => chunks.push((j..j + 1, size)),
        }
    }
    chunks
}

/// The monomials of `degree` that end in one of `variables`, given all those of the degree below.
/// Each is a row with a column for each point, as the `coordinates` are, so that loops are long.
fn monomials(coordinates: Rows, lower: &[f64], degree: usize, variables: Range<usize>) -> Vec<f64> {
    let count = coordinates.width();
    if degree == 0 {
        return vec![1.0; count];
    }
    let prefix = |j: usize| monomial_count(j + 1, degree - 1);
    let mut higher = Vec::with_capacity(count * variables.clone().map(prefix).sum::<usize>());
    for j in variables {
        for monomial in lower.chunks_exact(count).take(prefix(j)) {
            higher.extend(monomial.iter().zip(coordinates.row(j)).map(|(a, b)| a * b));
        }
    }
    higher
}

/// How often each monomial of `degree` occurs in the expansion of a power of a sum.
fn multiplicities(p: usize, degree: usize) -> Vec<f64> {
    // Each entry is the multiplicity, the last variable, and its exponent.
    let mut monomials = vec![(1.0, 0, 0.0)];
    for d in 1..=degree {
        let extend = |j: usize| {
            monomials[..monomial_count(j + 1, d - 1)].iter().map(move |&(count, last, exponent)| {
                let exponent = if last == j { exponent + 1.0 } else { 1.0 };
                (count * d as f64 / exponent, j, exponent)
            })
        };
        monomials = (0..p).flat_map(extend).collect();
    }
    monomials.into_iter().map(|(count, _, _)| count).collect()
}

#[inline(always)]
fn lane_loops<const FUSED: bool>(
    powers: &[Vec<f64>],
    points: &[Lane],
    gradient: &mut [Lane],
    monomials: &mut Vec<Lane>,
) -> Lane {
    let (p, mut value, mut first) = (points.len(), [0.0; LANES], 0);
    gradient.fill([0.0; LANES]);
    monomials.clear();
    monomials.push([1.0; LANES]);
    for (degree, power) in powers.iter().enumerate() {
        if degree > 0 {
            let (lower, mut prefix) = (std::mem::replace(&mut first, monomials.len()), 1);
            for (j, x) in points.iter().enumerate() {
                for k in lower..lower + prefix {
                    let monomial = monomials[k];
                    monomials.push(std::array::from_fn(|lane| x[lane] * monomial[lane]));
                }
                prefix = prefix * (j + degree) / (j + 1);
            }
        }
        // Two coordinates at a time share each monomial that is loaded.
        for j in (0..p).step_by(2) {
            let (next, mut parts) = ((j + 1).min(p - 1), ([0.0; LANES], [0.0; LANES]));
            for (monomial, row) in monomials[first..].iter().zip(power.chunks_exact(p)) {
                let (a, b) = (row[j], row[next]);
                for (lane, &x) in monomial.iter().enumerate() {
                    parts.0[lane] = multiply_add::<FUSED>(a, x, parts.0[lane]);
                    parts.1[lane] = multiply_add::<FUSED>(b, x, parts.1[lane]);
                }
            }
            for (j, part) in (j..=next).zip([parts.0, parts.1]) {
                value = add_product::<FUSED, LANES>(value, part, points[j]);
                gradient[j] =
                    add_product::<FUSED, LANES>(gradient[j], part, [(degree + 1) as f64; LANES]);
            }
        }
    }
    value
}

dispatched! {
    fn by_lanes(
        powers: &[Vec<f64>], points: &[Lane], gradient: &mut [Lane], monomials: &mut Vec<Lane>
    ) -> Lane = lane_loops
}

/// The sums over terms, while they are being collected.
#[derive(Clone)]
pub struct PowerSums {
    powers: Vec<Vec<f64>>,
    /// The sum of `bound * u u'`.
    bounds: Matrix,
}

/// A polynomial with no constant term, and a bound on how far it is from the function it follows.
pub struct Polynomial {
    powers: Vec<Vec<f64>>,
    remainder: f64,
}

impl PowerSums {
    pub fn new(p: usize, order: usize) -> Self {
        let powers = (0..order).map(|degree| vec![0.0; monomial_count(p, degree) * p]).collect();
        Self { powers, bounds: Matrix::zeros(p, p) }
    }

    /// The last power.
    pub fn order(&self) -> usize {
        self.powers.len()
    }

    /// Adds only the bounds of some terms.
    pub fn add_bounds(&mut self, rank_one: &RankOneTerms) {
        let directions = Rows::new(&rank_one.directions, self.bounds.nrows());
        self.bounds += directions.gram(|k| rank_one.terms[k].bound);
    }

    /// Adds each `entry` of each power's symmetric form, which is given its indices.
    pub fn add_entries(&mut self, entry: impl Fn(&[usize]) -> f64) {
        let (p, mut monomials) = (self.bounds.nrows(), vec![Vec::new()]);
        for (degree, power) in self.powers.iter_mut().enumerate() {
            if degree > 0 {
                let lower = &monomials;
                let ending = |j: usize| {
                    lower[..monomial_count(j + 1, degree - 1)]
                        .iter()
                        .map(move |x| [x, &[j][..]].concat())
                };
                monomials = (0..p).flat_map(ending).collect();
            }
            for (monomial, row) in monomials.iter().zip(power.chunks_exact_mut(p)) {
                // The fourth power holds only its sorted entries.
                let first = if degree == 3 { monomial[2] } else { 0 };
                (first..p).for_each(|j| row[j] += entry(&[monomial, &[j][..]].concat()));
            }
        }
    }

    pub fn add_terms(&mut self, rank_one: &RankOneTerms) {
        let p = self.bounds.nrows();
        let directions = Rows::new(&rank_one.directions, p);
        self.add_bounds(rank_one);
        for block in cut(0..rank_one.terms.len(), BLOCK) {
            let (points, terms) = (directions.part(block.clone()), &rank_one.terms[block]);
            let (order, mut lower) = (self.powers.len(), Vec::new());
            let coordinates = points.transposed();
            let coordinates = Rows::new(&coordinates, terms.len());
            for (degree, power) in self.powers.iter_mut().enumerate() {
                if degree == 3 {
                    quartic::add_sorted(power, points, Rows::new(&lower, terms.len()), terms);
                    break;
                }
                let scaled = points
                    .iter()
                    .zip(terms)
                    .flat_map(|(point, term)| point.iter().map(|x| term.series[degree] * x));
                let (scaled, mut rest, mut parts) =
                    (scaled.collect::<Vec<_>>(), &mut power[..], Vec::new());
                for (variables, size) in chunks(p, degree) {
                    let (part, tail) = rest.split_at_mut(size * p);
                    parts.push((variables, part));
                    rest = tail;
                }
                parts.into_par_iter().for_each(|(variables, part)| {
                    let left = monomials(coordinates, &lower, degree, variables);
                    let left = Rows::new(&left, terms.len()).view();
                    add_matrix_product(part, left, Rows::new(&scaled, p).view());
                });
                if degree + 1 < order {
                    lower = monomials(coordinates, &lower, degree, 0..p);
                }
            }
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.bounds += &other.bounds;
        self.powers
            .iter_mut()
            .zip(&other.powers)
            .for_each(|(power, other)| add_scaled(power, 1.0, other));
    }

    pub fn polynomial(self) -> Polynomial {
        let (p, mut powers) = (self.bounds.nrows(), self.powers);
        powers.iter_mut().skip(3).for_each(|power| quartic::fill_unsorted(power, p));
        Polynomial::new(powers, sorted_eigen(self.bounds).0[0])
    }
}

/// The polynomials of the deviance and, if it is wanted, of chi-squared.
pub struct Polynomials {
    pub deviance: Polynomial,
    pub chisq: Option<Polynomial>,
    /// Their bounds hold wherever `|t| <= radius`.
    pub radius: f64,
    /// Takes `t` to their variables, unless those are `t` itself.
    pub map: Option<Matrix>,
}

impl Polynomials {
    /// Their errors at this distance from 0.
    #[inline]
    pub fn remainder(&self, length: f64) -> Remainder {
        if length > self.radius {
            return Remainder::UNBOUNDED;
        }
        let chisq = self.chisq.as_ref().map_or(0.0, |chisq| chisq.value_error(length));
        Remainder {
            score: 0.5 * self.deviance.gradient_error(length),
            totals: Totals { deviance: self.deviance.value_error(length), chisq },
        }
    }

    /// The rise in the totals at each point, and the scores one after another.
    pub fn evaluate(&self, points: Rows, orders: Orders) -> (Vec<Totals>, Vec<f64>) {
        let mapped = self.map.as_ref().map(|map| points.times(&map.transpose()));
        let points = mapped.as_ref().map_or(points, |mapped| Rows::new(mapped, points.width()));
        let (deviances, mut scores) = self.deviance.evaluate(orders.deviance, points);
        if let Some(map) = &self.map {
            scores = Rows::new(&scores, points.width()).times(map);
        }
        scores.iter_mut().for_each(|gradient| *gradient *= -0.5);
        let chisq = self.chisq.as_ref().filter(|_| orders.chisq > 0);
        let chisq = chisq.map(|chisq| chisq.evaluate(orders.chisq, points).0);
        let rise =
            |(k, deviance)| Totals { deviance, chisq: chisq.as_ref().map_or(0.0, |all| all[k]) };
        (deviances.into_iter().enumerate().map(rise).collect(), scores)
    }

    /// The gradient of chi-squared at `t`, from its first two powers.
    pub fn chisq_gradient(&self, t: &[f64]) -> Option<Vector> {
        let (powers, t) = (&self.chisq.as_ref()?.powers, Vector::from_column_slice(t));
        let point = self.map.as_ref().map_or(t.clone(), |map| map * &t);
        let bend = Rows::new(&powers[1], t.len()).combine(point.as_slice());
        let gradient = Vector::from_column_slice(&powers[0]) + bend * 2.0;
        Some(self.map.as_ref().map_or(gradient.clone(), |map| map.tr_mul(&gradient)))
    }

    /// The number of coordinates.
    pub fn dimension(&self) -> usize {
        self.deviance.powers[0].len()
    }

    /// Those of a `cubic`.
    pub fn of_cubic(cubic: &Cubic) -> Self {
        let scaled = |values: &[f64], scale: f64| values.iter().map(|x| scale * x).collect();
        let (information, (gradient, hessian)) = (&cubic.information, &cubic.chisq);
        let deviance = vec![
            scaled(cubic.score.as_slice(), -2.0),
            scaled(information.constant.as_slice(), 1.0),
            scaled(information.change.gradients(), 1.0 / 3.0),
        ];
        let chisq = vec![scaled(gradient.as_slice(), 1.0), scaled(hessian.as_slice(), 0.5)];
        // The information is half the Hessian, so its remainder is integrated twice and doubled.
        Self {
            deviance: Polynomial::new(deviance, information.remainder / 12.0),
            chisq: Some(Polynomial::new(chisq, cubic.chisq_remainder)),
            radius: information.radius,
            map: None,
        }
    }
}

impl Polynomial {
    /// From the entries of each power's symmetric form.
    fn new(mut powers: Vec<Vec<f64>>, remainder: f64) -> Self {
        let p = powers[0].len();
        for (degree, power) in powers.iter_mut().enumerate() {
            for (row, count) in power.chunks_exact_mut(p).zip(multiplicities(p, degree)) {
                row.iter_mut().for_each(|x| *x *= count);
            }
        }
        Self { powers, remainder }
    }

    /// `powi` would be a call.
    #[inline]
    fn last_power(&self, length: f64) -> f64 {
        self.powers.iter().fold(1.0, |power, _| power * length)
    }

    /// A bound on the error in the value, at this distance from 0.
    pub fn value_error(&self, length: f64) -> f64 {
        self.remainder * self.last_power(length) * length
    }

    /// A bound on the length of the error in the gradient.
    pub fn gradient_error(&self, length: f64) -> f64 {
        (self.powers.len() + 1) as f64 * self.remainder * self.last_power(length)
    }

    /// The last power.
    fn order(&self) -> usize {
        self.powers.len()
    }

    /// The value at each of the points whose coordinates are `points`, and the `gradient` there, up
    /// to the power `order`.
    /// With few coordinates, this is much faster than products of matrices.
    pub fn evaluate_lanes(
        &self,
        order: usize,
        points: &[Lane],
        gradient: &mut [Lane],
        scratch: &mut Vec<Lane>,
    ) -> Lane {
        by_lanes(&self.powers[..order.min(self.order())], points, gradient, scratch)
    }

    /// The value at each point, and the gradients one after another, up to the power `order`.
    pub fn evaluate(&self, order: usize, points: Rows) -> (Vec<f64>, Vec<f64>) {
        let (p, order) = (points.width(), order.min(self.order()));
        let (mut values, mut gradients) =
            (vec![0.0; points.count()], vec![0.0; points.count() * p]);
        for block in cut(0..points.count(), BLOCK) {
            let (some, mut part, mut lower) =
                (points.part(block.clone()), vec![0.0; block.len() * p], Vec::new());
            let coordinates = some.transposed();
            let coordinates = Rows::new(&coordinates, block.len());
            for (degree, power) in self.powers[..order].iter().enumerate() {
                let mut first = 0;
                part.fill(0.0);
                for (variables, size) in chunks(p, degree) {
                    let left = monomials(coordinates, &lower, degree, variables);
                    let right = Rows::new(power, p).part(first..first + size);
                    let left = Rows::new(&left, block.len()).view();
                    add_matrix_product(&mut part, left.t(), right.view());
                    first += size;
                }
                if degree + 1 < order {
                    lower = monomials(coordinates, &lower, degree, 0..p);
                }
                for (k, part) in block.clone().zip(part.chunks_exact(p)) {
                    values[k] += dot(part, points.row(k));
                    add_scaled(&mut gradients[k * p..][..p], (degree + 1) as f64, part);
                }
            }
        }
        (values, gradients)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_polynomial_equals_the_sum_of_its_terms() {
        let (mut rank_one, point) = (RankOneTerms::default(), [0.3, -0.7, 0.2]);
        let (mut value, mut gradient) = (0.0, [0.0; 3]);
        for k in 0..300 {
            let direction = [1, 2, 3].map(|j| f64::from(k * j + j * j).sin());
            let series = [1, 2, 3, 4].map(|j| f64::from(k + 7 * j).cos());
            rank_one.push(&direction, series, 0.0);
            let s = dot(&direction, &point);
            for (power, c) in (1..).zip(series) {
                value += c * s.powi(power);
                add_scaled(&mut gradient, f64::from(power) * c * s.powi(power - 1), &direction);
            }
        }
        let mut sums = PowerSums::new(3, 4);
        sums.add_terms(&rank_one);
        let (values, gradients) = sums.polynomial().evaluate(4, Rows::new(&point, 3));
        assert!((values[0] - value).abs() < 1e-11);
        assert!(gradients.iter().zip(gradient).all(|(a, b)| (a - b).abs() < 1e-11));
    }
}
