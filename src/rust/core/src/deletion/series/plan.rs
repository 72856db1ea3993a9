//! Decides whether a series pays, to which power, and which summands to keep out of it.
//!
//! Costs are rough counts of operations. They choose between paths that are all correct.

use super::polynomial::{monomial_count, Sums};
use super::{Goal, Series, Tier};
use crate::error::Result;
use crate::kernel::blocks::{cut, map_each, map_spans, BLOCK};
use crate::kernel::products::{dot, Rows};
use crate::kernel::ranking::largest;
use crate::model::taylor::{Expansion, RankOneTerms, TaylorTerms, CHISQ_ORDER};
use crate::model::Model;
use crate::model::{Removal, Totals};

/// How many summands each tier keeps exact, taking those with the largest bounds.
const TIER_SIZES: [usize; 4] = [0, 16, 128, 1024];
const SAMPLE: usize = 512;
/// The most numbers in one polynomial.
const LARGEST_POLYNOMIAL: usize = 4_000_000;
/// Sums are collected in this many parts, whatever the number of threads.
const PARTS: usize = 8;
const SUMMAND_COST: f64 = 1000.0;

/// The trace of a summand's part in the bound. Infinite if the summand has no bound.
fn bound_trace(rank_one: &RankOneTerms, p: usize) -> f64 {
    let directions = Rows::new(&rank_one.directions, p).iter();
    let sum: f64 = directions.zip(&rank_one.terms).map(|(u, term)| term.bound * dot(u, u)).sum();
    if sum.is_nan() {
        f64::INFINITY
    } else {
        sum
    }
}

fn sample_of(count: usize) -> impl Iterator<Item = usize> {
    let size = count.min(SAMPLE);
    (0..size).map(move |k| k * count / size)
}

/// The cost of a series of one order and radius, from a sample of the summands and of the units.
struct Forecast {
    order: usize,
    radius: f64,
    terms_per_summand: f64,
    cost: f64,
}

struct Planner<'a> {
    model: Model<'a>,
    summands: Box<dyn TaylorTerms + 'a>,
    goal: Goal,
}

impl<'a> Planner<'a> {
    fn cost_by_passes(&self) -> f64 {
        self.goal.evaluations()
            * self.model.rows() as f64
            * (4.0 * self.model.dimension() as f64 + 100.0)
    }

    fn forecast(&self, order: usize, radius: f64, lengths: &[f64]) -> Forecast {
        let (p, count) = (self.model.dimension(), self.summands.count() as f64);
        let (mut expansion, mut rank_one) = (Expansion::new(order, radius), 0);
        let weigh = |summand: usize| {
            expansion.clear();
            self.summands.expand(summand, &mut expansion);
            rank_one += expansion.deviance.terms.len();
            bound_trace(&expansion.deviance, p)
        };
        let mut weights: Vec<f64> = sample_of(self.summands.count()).map(weigh).collect();
        weights.sort_unstable_by(f64::total_cmp);
        let (size, bounded) =
            (weights.len() as f64, weights.partition_point(|weight| weight.is_finite()));
        let remainder = 2.0 * weights[..bounded - bounded / 100].iter().sum::<f64>() * count
            / (size * p as f64);
        let fails = |&unit: &usize| {
            let error = 0.5 * (order + 1) as f64 * remainder * lengths[unit].powi(order as i32 - 1);
            lengths[unit] > radius || error > 0.5 * self.goal.tolerance()
        };
        let failing = sample_of(lengths.len()).filter(fails).count() as f64
            / lengths.len().min(SAMPLE) as f64;
        let product = 2.5 * monomial_count(p, order - 1).saturating_mul(p) as f64;
        let unbounded = count * (1.0 - bounded as f64 / size);
        let each = self.goal.evaluations() * (product + SUMMAND_COST * (1.0 + unbounded))
            + failing * self.cost_by_passes();
        let terms_per_summand = rank_one as f64 / size;
        let cost = count * (terms_per_summand * product + 10.0 * SUMMAND_COST)
            + lengths.len() as f64 * each;
        Forecast { order, radius, terms_per_summand, cost }
    }

    /// The cheapest series, if any is cheaper than passes.
    fn choose(&self, lengths: &[f64]) -> Option<Forecast> {
        // The radius covers all but a few outlying units, or failing that, nine tenths of them.
        let longest = largest(lengths, 33);
        let widest = lengths[*longest.first()?].min(3.0 * lengths[*longest.last()?]);
        let sample: Vec<f64> = sample_of(lengths.len()).map(|unit| lengths[unit]).collect();
        let usual =
            largest(&sample, sample.len() / 10 + 1).last().map_or(widest, |&unit| sample[unit]);
        let fits = |order: usize| {
            monomial_count(self.model.dimension(), order - 1)
                <= LARGEST_POLYNOMIAL / self.model.dimension()
        };
        let mut forecasts = Vec::new();
        for radius in [1.25 * widest, 1.25 * usual].into_iter().filter(|_| fits(3)) {
            let cubic = self.forecast(3, radius, lengths);
            if fits(4) && cubic.terms_per_summand <= 12.0 {
                forecasts.push(self.forecast(4, radius, lengths));
            }
            forecasts.push(cubic);
            // A small radius leaves some units to passes, so it is a last resort.
            forecasts
                .retain(|forecast| forecast.cost < lengths.len() as f64 * self.cost_by_passes());
            if !forecasts.is_empty() {
                break;
            }
        }
        forecasts.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// The summands that have no bound, then those with the largest; and how many have none.
    fn largest_summands(&self, order: usize, radius: f64) -> Result<(Vec<usize>, usize)> {
        let (p, most) = (self.model.dimension(), TIER_SIZES[3].min(self.summands.count() / 16));
        let spans = map_spans(self.summands.count(), |span| {
            self.model.control.check()?;
            let mut expansion = Expansion::new(order, radius);
            let weigh = |summand: usize| {
                expansion.clear();
                self.summands.expand(summand, &mut expansion);
                let chisq =
                    if self.goal.needs_chisq() { bound_trace(&expansion.chisq, p) } else { 0.0 };
                [bound_trace(&expansion.deviance, p), chisq]
            };
            Ok(span.map(weigh).collect::<Vec<_>>())
        })?;
        let total = |k: usize| {
            spans
                .iter()
                .flatten()
                .map(|pair| pair[k])
                .filter(|x| x.is_finite())
                .sum::<f64>()
                .max(f64::MIN_POSITIVE)
        };
        let totals = [total(0), total(1)];
        let weights: Vec<f64> = spans
            .into_iter()
            .flatten()
            .map(|pair| pair[0] / totals[0] + pair[1] / totals[1])
            .collect();
        let unbounded = weights.iter().filter(|weight| weight.is_infinite()).count();
        Ok((largest(&weights, unbounded + most), unbounded))
    }

    fn sum_over(
        &self,
        order: usize,
        radius: f64,
        summands: impl Iterator<Item = usize>,
    ) -> Result<Vec<Sums>> {
        let (p, mut expansion) = (self.model.dimension(), Expansion::new(order, radius));
        let mut sums = vec![Sums::new(p, order)];
        sums.extend(self.goal.needs_chisq().then(|| Sums::new(p, CHISQ_ORDER)));
        let mut summands = summands.peekable();
        while let Some(summand) = summands.next() {
            self.summands.expand(summand, &mut expansion);
            if expansion.deviance.terms.len() >= BLOCK || summands.peek().is_none() {
                self.model.control.check()?;
                sums.iter_mut()
                    .zip([&expansion.deviance, &expansion.chisq])
                    .for_each(|(sum, rank_one)| sum.add_terms(rank_one));
                expansion.clear();
            }
        }
        Ok(sums)
    }

    fn build(self, order: usize, radius: f64, units: usize) -> Result<Series<'a>> {
        let ((exact, unbounded), count) =
            (self.largest_summands(order, radius)?, self.summands.count());
        self.model.allow_passes(units, unbounded as f64 / count as f64)?;
        let mut is_exact = vec![false; count];
        exact.iter().for_each(|&summand| is_exact[summand] = true);
        let spans: Vec<_> = cut(0..count, count.div_ceil(PARTS).max(BLOCK)).collect();
        let in_polynomial = |span: &std::ops::Range<usize>| {
            self.sum_over(order, radius, span.clone().filter(|&summand| !is_exact[summand]))
        };
        let mut sums = self.sum_over(order, radius, std::iter::empty())?;
        let gather = |sums: &mut Vec<Sums>, part: Vec<Sums>| {
            sums.iter_mut().zip(&part).for_each(|(sum, part)| sum.add(part))
        };
        map_each(self.model.control, &spans, in_polynomial)?
            .into_iter()
            .for_each(|part| gather(&mut sums, part));

        let (origin, mut tiers) = (vec![0.0; self.model.dimension()], Vec::new());
        let mut sizes = TIER_SIZES.map(|size| exact.len().min(unbounded + size)).to_vec();
        sizes.dedup();
        let mut included = exact.len();
        for &size in sizes.iter().rev() {
            gather(&mut sums, self.sum_over(order, radius, exact[size..included].iter().copied())?);
            included = size;
            let mut baseline = Totals::default();
            for &summand in &exact[..size] {
                baseline += self.summands.evaluate(
                    summand,
                    &origin,
                    Removal::default(),
                    0.0,
                    &mut origin.clone(),
                );
            }
            let (deviance, chisq) = (sums[0].polynomial(), sums.get(1).map(Sums::polynomial));
            tiers.push(Tier { exact: exact[..size].to_vec(), baseline, deviance, chisq });
        }
        tiers.reverse();
        Ok(Series { summands: self.summands, dimension: origin.len(), radius, tiers })
    }
}

impl<'a> Series<'a> {
    /// The series for `units` units, if the model has one and it is worth building.
    ///
    /// `lengths` gives about how far each unit moves the estimate. It is called only if needed.
    pub fn plan(
        model: Model<'a>,
        goal: Goal,
        units: usize,
        lengths: impl FnOnce() -> Result<Vec<f64>>,
    ) -> Result<Option<Self>> {
        let Some(summands) = model.equations.series() else { return Ok(None) };
        let planner = Planner { model, summands, goal };
        if units as f64 * planner.cost_by_passes()
            < 20.0 * SUMMAND_COST * (planner.summands.count() + units) as f64
        {
            return Ok(None);
        }
        let chosen = planner.choose(&lengths()?);
        chosen.map(|forecast| planner.build(forecast.order, forecast.radius, units)).transpose()
    }
}
