//! A series for each small part of the data, from differences in the directions that move it.
//!
//! Its remainder is *measured*, on the sphere of its radius, and is no proof. See "Measured series"
//! in docs/mathematics.md.

use super::parts::{typical_row, LocalPart};
use crate::interface::{
    Expansion, InformationExpansion, Model, Partition, Parts, RankOneTerms, Removal, Summands,
    Totals, CHISQ_ORDER,
};
use crate::kernel::powers::{Powers, MOST_VARIABLES};
use crate::kernel::probe::{greatest, ALLOWANCE};
use crate::kernel::{add_scaled, dot, norm, Matrix, Rows};
use crate::predictor::Shape;

/// The short step for differences, as a fraction of the radius. The long one is the radius.
const SHORT: f64 = 1.0 / 128.0;
/// A summand must be this many times smaller than the data.
const SMALLER: usize = 8;

pub struct MeasuredSummands<'a> {
    model: Model<'a>,
    parts: Parts<'a>,
    partition: Partition<'a>,
}

/// The coefficients `[a, b]` of `a + b s^2`, from its values at a short step and at `radius`.
fn even_fit([short, long]: [f64; 2], radius: f64) -> [f64; 2] {
    let second = (long - short) / (radius * radius * (1.0 - SHORT * SHORT));
    [long - second * radius * radius, second]
}

impl LocalPart<'_> {
    /// Orthonormal directions, one after another, that span all in which the summand changes.
    fn axes(&self) -> Vec<f64> {
        let p = self.predictor.size().1;
        let Shape::Linear(linear) = self.predictor.shape() else {
            return Matrix::identity(p, p).data.into();
        };
        let mut axes = Vec::new();
        for (own, &index) in self.indices.iter().enumerate() {
            if !self.part.likelihood.depends_on(own) {
                continue;
            }
            let mut axis = linear.rows().row(index).to_vec();
            let size = norm(&axis);
            // Gram and Schmidt's step is taken twice, since once leaves rounding in a short
            // remainder.
            for known in axes.chunks_exact(p).chain(axes.chunks_exact(p)) {
                let along = dot(known, &axis);
                add_scaled(&mut axis, -along, known);
            }
            let length = norm(&axis);
            if length > 1e-12 * size {
                axes.extend(axis.iter().map(|x| x / length));
            }
        }
        axes
    }

    /// The derivative of the deviance along `direction`, and chi-squared, at each of `steps`.
    fn along<const N: usize>(&self, direction: &[f64], steps: [f64; N]) -> [[f64; 2]; N] {
        let measure = |slopes: &mut [f64], rates: &mut dyn Iterator<Item = f64>| {
            let totals = self.evaluate(slopes, Removal::default());
            let slope: f64 = slopes.iter().zip(rates).map(|(slope, rate)| slope * rate).sum();
            [if totals.is_valid() { -2.0 * slope } else { f64::NAN }, totals.chisq]
        };
        if let Shape::Linear(linear) = self.predictor.shape() {
            let rate = |&index: &usize| dot(linear.rows().row(index), direction);
            let rates: Vec<f64> = self.indices.iter().map(rate).collect();
            let mut values = rates.clone();
            return steps.map(|step| {
                for ((value, &index), rate) in values.iter_mut().zip(&self.indices).zip(&rates) {
                    *value = linear.base()[index] + step * rate;
                }
                measure(&mut values, &mut rates.iter().copied())
            });
        }
        steps.map(|step| {
            let point: Vec<f64> = direction.iter().map(|x| step * x).collect();
            let Some(at) = self.at(&point) else { return [f64::NAN; 2] };
            let mut rates = at.values.rows().iter().map(|gradient| dot(gradient, direction));
            measure(&mut at.values.eta.to_vec(), &mut rates)
        })
    }

    /// The coefficients of `s` to `s^5` along each of `directions`, in the deviance and in
    /// chi-squared.
    fn series(&self, directions: Rows, radius: f64) -> Vec<[[f64; 5]; 2]> {
        let (origin, mut score) = (vec![0.0; directions.width()], vec![0.0; directions.width()]);
        let chisq = self.add_scores(&origin, &[(Removal::default(), 1.0)], &mut score).chisq;
        let along = |direction| {
            self.series_along(direction, radius, [-2.0 * dot(&score, direction), chisq])
        };
        directions.iter().map(along).collect()
    }

    /// `centre` is what [`LocalPart::along`] gives at the origin.
    fn series_along(&self, direction: &[f64], radius: f64, centre: [f64; 2]) -> [[f64; 5]; 2] {
        let steps = [SHORT * radius, radius];
        let found = self.along(direction, [steps[0], -steps[0], steps[1], -steps[1]]);
        let [[d2, d4, d3, d5], [c1, c3, c2, c4]] = [0, 1].map(|k| {
            let odd = [0, 1].map(|j| (found[2 * j][k] - found[2 * j + 1][k]) / (2.0 * steps[j]));
            let even = [0, 1].map(|j| {
                (0.5 * (found[2 * j][k] + found[2 * j + 1][k]) - centre[k]) / steps[j].powi(2)
            });
            let ([a, b], [c, d]) = (even_fit(odd, radius), even_fit(even, radius));
            [a, b, c, d]
        });
        [[centre[0], d2 / 2.0, d3 / 3.0, d4 / 4.0, d5 / 5.0], [c1, c2, c3, c4, 0.0]]
    }
}

/// The `powers`' directions in the model's coordinates, one after another.
fn directions(powers: &Powers, axes: Rows) -> Vec<f64> {
    let mut all = vec![0.0; powers.directions.ncols() * axes.width()];
    for (out, local) in all.chunks_exact_mut(axes.width()).zip(powers.directions.column_iter()) {
        axes.iter().zip(&local).for_each(|(axis, &share)| add_scaled(out, share, axis));
    }
    all
}

/// The bound on what is left after the power `order`, from `series` in some directions.
fn bound_of(series: impl Iterator<Item = [f64; 5]>, order: usize, radius: f64) -> f64 {
    let beyond =
        |series: [f64; 5]| series[order..].iter().rev().fold(0.0, |sum, x| sum * radius + x.abs());
    ALLOWANCE * greatest(series.map(beyond))
}

/// Appends the terms of a function whose `series` along the `directions` are known, up to `order`.
fn push_series(
    out: &mut RankOneTerms,
    (powers, directions): (&Powers, Rows),
    series: impl Iterator<Item = [f64; 5]> + Clone,
    (order, radius): (usize, f64),
) {
    let bound = bound_of(series.clone(), order, radius);
    // With these shares, the squares along the directions add up to at least the squared length.
    let share = |k: usize| powers.weight(2, k, std::iter::repeat(1.0)).abs();
    for (k, direction) in directions.iter().enumerate() {
        let weight = |degree: usize| match degree <= order {
            true => powers.weight(degree, k, series.clone().map(|series| series[degree - 1])),
            false => 0.0,
        };
        out.push(direction, [1, 2, 3, 4].map(weight), bound * share(k));
    }
}

impl<'a> MeasuredSummands<'a> {
    /// The summands, if the likelihood has a partition.
    pub fn new(model: Model<'a>, parts: Parts<'a>) -> Option<Self> {
        Some(Self { model, parts, partition: parts.likelihood.partition()? })
    }

    /// Whether a typical one is small, and moves in few directions.
    pub fn are_measurable(&self) -> bool {
        let typical = typical_row(self.model).and_then(|row| self.with_axes(self.holding(row)));
        typical.is_some_and(|(local, _)| SMALLER * local.part.rows.len() <= self.model.rows())
    }

    fn local(&self, summand: usize) -> Option<LocalPart<'a>> {
        let rows = match self.partition {
            Partition::Rows => std::slice::from_ref(&summand),
            Partition::Groups { groups, .. } => groups.group(summand),
        };
        LocalPart::holding(self.model, self.parts, rows, usize::MAX)
    }

    /// A summand with its axes, unless those are too many.
    fn with_axes(&self, summand: usize) -> Option<(LocalPart<'a>, Vec<f64>)> {
        let local = self.local(summand)?;
        let axes = local.axes();
        (axes.len() <= MOST_VARIABLES * self.model.dimension()).then_some((local, axes))
    }
}

impl Summands for MeasuredSummands<'_> {
    fn count(&self) -> usize {
        match self.partition {
            Partition::Rows => self.model.rows(),
            Partition::Groups { groups, .. } => groups.count(),
        }
    }

    fn holding(&self, row: usize) -> usize {
        match self.partition {
            Partition::Rows => row,
            Partition::Groups { labels, .. } => labels[row],
        }
    }

    fn most_terms_for_quartic(&self) -> f64 {
        f64::INFINITY
    }

    fn expand(&self, summand: usize, expansion: &mut Expansion) {
        let (p, order, radius) = (self.model.dimension(), expansion.order, expansion.radius);
        let Some((local, axes)) = self.with_axes(summand) else {
            return expansion.deviance.push(&vec![1.0; p], [0.0; 4], f64::INFINITY);
        };
        if axes.is_empty() {
            return;
        }
        let powers = Powers::of(axes.len() / p, order);
        let directions = directions(powers, Rows::new(&axes, p));
        let directions = Rows::new(&directions, p);
        let series = local.series(directions, radius);
        let of = |k: usize| series.iter().map(move |both| both[k]);
        push_series(&mut expansion.deviance, (powers, directions), of(0), (order, radius));
        push_series(&mut expansion.chisq, (powers, directions), of(1), (CHISQ_ORDER, radius));
    }

    /// The valid region is taken to be convex, so it holds the sphere if it holds the corners of a
    /// cross-polytope around it.
    fn expand_bounds(&self, summand: usize, expansion: &mut Expansion) {
        let (p, order, radius) = (self.model.dimension(), expansion.order, expansion.radius);
        let Some((local, axes)) = self.with_axes(summand) else {
            return self.expand(summand, expansion);
        };
        let axes = Rows::new(&axes, p);
        let series = local.series(axes, radius * (axes.count() as f64).sqrt());
        let outputs = [(&mut expansion.deviance, order), (&mut expansion.chisq, CHISQ_ORDER)];
        for (k, (out, order)) in outputs.into_iter().enumerate() {
            let bound = bound_of(series.iter().map(|both| both[k]), order, radius);
            axes.iter().for_each(|axis| out.push(axis, [0.0; 4], bound));
        }
    }

    fn evaluate(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        score: &mut [f64],
    ) -> Totals {
        let Some(local) = self.local(summand) else { return Totals::UNDEFINED };
        local
            .add_scores(t, &[(Removal::of(&local.positions(removal.rows)), sign)], score)
            .times(sign)
    }

    fn expand_information(&self, summand: usize, expansion: &mut InformationExpansion) {
        let (p, radius) = (self.model.dimension(), expansion.radius);
        let Some((local, axes)) = self.with_axes(summand) else {
            return expansion.push_bound(&vec![1.0; p], f64::INFINITY);
        };
        if axes.is_empty() {
            return;
        }
        let (basis, axes) =
            (Matrix::from_column_slice(p, axes.len() / p, &axes), Rows::new(&axes, p));
        let at = |axis: &[f64], step: f64| {
            let point: Vec<f64> = axis.iter().map(|x| step * x).collect();
            local.information(&point, Removal::default(), Some(&basis))
        };
        let (centre, powers) = (at(axes.row(0), 0.0), Powers::of(axes.count(), 2));
        let (mut rates, mut bound) = (vec![0.0; powers.directions.ncols() * p], 0.0);
        for axis in axes.iter() {
            let (up, down) = (at(axis, radius), at(axis, -radius));
            bound += ALLOWANCE * (&up + &down - &centre * 2.0).norm() / (2.0 * radius * radius);
            let slope =
                powers.directions.tr_mul(&(up - down)) * &powers.directions / (2.0 * radius);
            for (k, rate) in rates.chunks_exact_mut(p).enumerate() {
                add_scaled(
                    rate,
                    powers.weight(2, k, (0..slope.nrows()).map(|j| slope[(j, j)])),
                    axis,
                );
            }
        }
        for (direction, rate) in directions(powers, axes).chunks_exact(p).zip(rates.chunks_exact(p))
        {
            expansion.push(direction, 1.0, rate);
        }
        axes.iter().for_each(|axis| expansion.push_bound(axis, bound));
    }

    fn add_information(
        &self,
        summand: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        sum: &mut Matrix,
    ) {
        let Some(local) = self.local(summand) else { return sum.fill(f64::NAN) };
        *sum += local.information(t, Removal::of(&local.positions(removal.rows)), None) * sign;
    }
}
