//! A series for each small part of the data, from differences in the directions that move it.
//!
//! Its remainder is *measured*, on the sphere of its radius, and is no proof. See "Measured series"
//! in docs/mathematics.md.

use super::derivatives::RegressionDerivatives;
use super::measured::greatest;
use super::Regression;
use crate::kernel::control::Control;
use crate::kernel::powers::{Powers, MOST_VARIABLES};
use crate::kernel::products::{add_scaled, dot, norm, Rows};
use crate::kernel::Matrix;
use crate::model::likelihood::{Part, Summands};
use crate::model::taylor::{
    Expansion, InformationExpansion, RankOneTerms, TaylorTerms, CHISQ_ORDER,
};
use crate::model::{Derivatives, Equations, Removal, Totals};

/// The short step for differences, as a fraction of the radius. The long one is the radius.
const SHORT: f64 = 1.0 / 128.0;
/// Allows for a greater remainder in some direction that was not probed.
const ALLOWANCE: f64 = 4.0;
/// A summand must be this many times smaller than the data.
const SMALLER: usize = 8;

pub struct MeasuredTerms<'a> {
    regression: &'a Regression<'a>,
    summands: Summands<'a>,
    control: Control,
}

/// One summand.
struct Local<'a> {
    terms: &'a MeasuredTerms<'a>,
    part: Part<'a>,
    /// The indices of its predictors.
    indices: Vec<usize>,
}

/// The coefficients `[a, b]` of `a + b s^2`, from its values at a short step and at `radius`.
fn even_fit([short, long]: [f64; 2], radius: f64) -> [f64; 2] {
    let second = (long - short) / (radius * radius * (1.0 - SHORT * SHORT));
    [long - second * radius * radius, second]
}

impl<'a> Local<'a> {
    fn at(&self, t: &[f64]) -> Option<RegressionDerivatives<'_>> {
        let values = self.terms.regression.predictor().some_at(t, &self.indices)?;
        let (control, likelihood) = (&self.terms.control, &*self.part.likelihood);
        Some(RegressionDerivatives { control, likelihood, values })
    }

    /// The positions in the part of the removed rows.
    fn own(&self, removal: Removal) -> Vec<usize> {
        let (rows, last) = (&self.part.rows, self.part.rows.last().map_or(0, |last| last + 1));
        let near = removal.within(rows.first().copied().unwrap_or(0)..last);
        near.iter().filter_map(|row| rows.binary_search(row).ok()).collect()
    }

    /// Replaces predictors by their slopes.
    fn evaluate(&self, values: &mut [f64], removal: Removal) -> Totals {
        self.part.likelihood.evaluate(0, values, removal).unwrap_or(Totals::UNDEFINED)
    }

    /// The sum of the totals at `t` under some removals, each with a sign. The scores are added to
    /// `score` likewise.
    fn add_scores(&self, t: &[f64], versions: &[(Removal, f64)], score: &mut [f64]) -> Totals {
        let Some(at) = self.at(t) else { return Totals::UNDEFINED };
        let (mut totals, mut slopes) = (Totals::default(), at.values.eta.to_vec());
        for &(removal, sign) in versions.iter().filter(|(removal, _)| self.survives(*removal)) {
            slopes.copy_from_slice(&at.values.eta);
            totals += self.evaluate(&mut slopes, removal).times(sign);
            for (gradient, &slope) in at.values.rows().iter().zip(&slopes) {
                if slope != 0.0 {
                    add_scaled(score, sign * slope, gradient);
                }
            }
        }
        totals
    }

    /// Whether any of it is left after a removal of its own rows.
    fn survives(&self, removal: Removal) -> bool {
        removal.rows.len() < self.part.rows.len() || removal.keep > 0.0
    }

    /// Orthonormal directions, one after another, that span all in which the summand changes.
    fn axes(&self) -> Vec<f64> {
        let p = self.terms.regression.dimension();
        let Some(linear) = self.terms.regression.linear() else {
            return Matrix::identity(p, p).data.into();
        };
        let (mut axes, mut values) = (Vec::new(), vec![0.0; self.indices.len()]);
        for (own, &index) in self.indices.iter().enumerate() {
            // A NaN reaches the deviance only through a predictor that this depends on.
            values.iter_mut().zip(&self.indices).for_each(|(value, &k)| *value = linear.base()[k]);
            values[own] = f64::NAN;
            if self.evaluate(&mut values, Removal::default()).is_valid() {
                continue;
            }
            let mut axis = linear.rows().row(index).to_vec();
            let size = norm(&axis);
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
        if let Some(linear) = self.terms.regression.linear() {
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

    /// `centre` is what [`Local::along`] gives at the origin.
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

    /// The reported information at `t`, along `axes` if there are any.
    fn information(&self, t: &[f64], removal: Removal, axes: Option<&Matrix>) -> Matrix {
        let (kind, size) =
            (self.terms.regression.properties().reported, axes.map_or(t.len(), Matrix::ncols));
        let found = self.at(t).and_then(|at| match axes {
            Some(axes) => at.along(axes).information(removal, kind).ok(),
            None => at.information(removal, kind).ok(),
        });
        found.unwrap_or_else(|| Matrix::from_element(size, size, f64::NAN))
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

impl<'a> MeasuredTerms<'a> {
    /// The terms, if a typical summand is small and moves in few directions.
    pub fn new(regression: &'a Regression<'a>) -> Option<Self> {
        let (n, summands) = (regression.rows(), regression.likelihood.summands()?);
        let terms = Self { regression, summands, control: Control::default() };
        let typical = (n / 2..n).find(|&row| regression.counts(row))?;
        let local = terms.local(terms.holding(typical))?;
        let p = regression.dimension();
        let is_small =
            SMALLER * local.part.rows.len() <= n && local.axes().len() <= MOST_VARIABLES * p;
        let is_usable = is_small && local.at(&vec![0.0; p]).is_some();
        drop(local);
        is_usable.then_some(terms)
    }

    fn local(&self, summand: usize) -> Option<Local<'_>> {
        let rows = match self.summands {
            Summands::Rows => std::slice::from_ref(&summand),
            Summands::Groups { groups, .. } => groups.group(summand),
        };
        let likelihood = &self.regression.likelihood;
        let part = likelihood.part(rows, usize::MAX)?;
        let indices = part.indices(likelihood.structure().predictors);
        Some(Local { terms: self, part, indices })
    }

    /// A summand with its axes, unless those are too many.
    fn with_axes(&self, summand: usize) -> Option<(Local<'_>, Vec<f64>)> {
        let local = self.local(summand)?;
        let axes = local.axes();
        (axes.len() <= MOST_VARIABLES * self.regression.dimension()).then_some((local, axes))
    }
}

impl TaylorTerms for MeasuredTerms<'_> {
    fn count(&self) -> usize {
        match self.summands {
            Summands::Rows => self.regression.rows(),
            Summands::Groups { groups, .. } => groups.count(),
        }
    }

    fn holding(&self, row: usize) -> usize {
        match self.summands {
            Summands::Rows => row,
            Summands::Groups { labels, .. } => labels[row],
        }
    }

    fn serves(&self, rows: &[usize]) -> bool {
        self.regression.likelihood.is_local(rows)
    }

    fn most_terms_for_quartic(&self) -> f64 {
        f64::INFINITY
    }

    fn expand(&self, summand: usize, expansion: &mut Expansion) {
        let (p, order, radius) = (self.regression.dimension(), expansion.order, expansion.radius);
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
        let (p, order, radius) = (self.regression.dimension(), expansion.order, expansion.radius);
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
        let own = local.own(removal);
        let mut own_score = vec![0.0; t.len()];
        let totals =
            local.add_scores(t, &[(Removal { rows: &own, ..removal }, 1.0)], &mut own_score);
        add_scaled(score, sign, &own_score);
        totals
    }

    fn removed(&self, summand: usize, t: &[f64], removal: Removal, score: &mut [f64]) -> Totals {
        let Some(local) = self.local(summand) else { return Totals::UNDEFINED };
        let own = local.own(removal);
        let versions = [(Removal::default(), -1.0), (Removal { rows: &own, ..removal }, 1.0)];
        local.add_scores(t, &versions, score).times(-1.0)
    }

    fn expand_information(&self, summand: usize, expansion: &mut InformationExpansion) {
        let (p, radius) = (self.regression.dimension(), expansion.radius);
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
        let own = local.own(removal);
        let removal = Removal { rows: &own, ..removal };
        if local.survives(removal) {
            *sum += local.information(t, removal, None) * sign;
        }
    }
}
