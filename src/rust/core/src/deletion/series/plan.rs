//! Decides whether a series pays, to which power, and which summands to keep out of it.
//!
//! Costs are rough counts of operations. They choose between paths that are all correct.

use super::covering_radius;
use super::polynomial::{monomial_count, Sums};
use super::tiers::{Goal, Series, Tier};
use crate::error::Result;
use crate::kernel::blocks::{cut, map_each, map_spans, BLOCK, PARTS};
use crate::kernel::ranking::largest;
use crate::model::taylor::{Expansion, TaylorTerms, CHISQ_ORDER};
use crate::model::Model;
use crate::model::{Removal, Totals};

/// How many summands each tier keeps exact, taking those with the largest bounds.
const TIER_SIZES: [usize; 4] = [0, 16, 128, 1024];
const SAMPLE: usize = 512;
/// The most numbers in one polynomial.
const LARGEST_POLYNOMIAL: usize = 4_000_000;
const SUMMAND_COST: f64 = 1000.0;

fn sample_of(count: usize) -> impl Iterator<Item = usize> {
    let size = count.min(SAMPLE);
    (0..size).map(move |k| k * count / size)
}

/// The cost of a series of one order and radius, from a sample of the summands and of the units.
struct Forecast {
    order: usize,
    radius: f64,
    terms_per_summand: f64,
    /// The fraction of the units that will need a pass.
    failing: f64,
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
            * self.model.properties().pass_cost
            * (4.0 * self.model.dimension() as f64 + 100.0)
    }

    fn forecast(&self, order: usize, radius: f64, lengths: &[f64]) -> Forecast {
        let (p, count) = (self.model.dimension(), self.summands.count() as f64);
        let (mut expansion, mut rank_one) = (Expansion::new(order, radius), 0);
        let weigh = |summand: usize| {
            expansion.clear();
            self.summands.expand(summand, &mut expansion);
            rank_one += expansion.deviance.terms.len();
            expansion.deviance.bound_trace(p)
        };
        let mut weights: Vec<f64> = sample_of(self.summands.count()).map(weigh).collect();
        weights.sort_unstable_by(f64::total_cmp);
        let (size, bounded) =
            (weights.len() as f64, weights.partition_point(|weight| weight.is_finite()));
        let remainder = 2.0 * weights[..bounded - bounded / 100].iter().sum::<f64>() * count
            / (size * p as f64);
        let share = |test: &dyn Fn(f64) -> bool| {
            sample_of(lengths.len()).filter(|&unit| test(lengths[unit])).count() as f64
                / lengths.len().min(SAMPLE) as f64
        };
        let error =
            |length: f64| 0.5 * (order + 1) as f64 * remainder * length.powi(order as i32 - 1);
        let failing =
            share(&|length| length > radius || error(length) > 0.5 * self.goal.tolerance());
        // A unit within the radius needs only one pass.
        let passes = 0.4 * failing + 0.6 * share(&|length| length > radius);
        let product = 2.5 * monomial_count(p, order - 1).saturating_mul(p) as f64;
        let unbounded = count * (1.0 - bounded as f64 / size);
        let each = self.goal.evaluations() * (product + SUMMAND_COST * (1.0 + unbounded))
            + passes * self.cost_by_passes();
        let terms_per_summand = rank_one as f64 / size;
        // Only the sorted entries of the fourth power are summed.
        let sorted = if order == 4 { monomial_count(p, 4) } else { 0 };
        let summing = 2.5 * (monomial_count(p, 2) * p + sorted) as f64;
        let cost = count * (terms_per_summand * summing + 10.0 * SUMMAND_COST)
            + lengths.len() as f64 * each;
        Forecast { order, radius, terms_per_summand, failing, cost }
    }

    /// The cheapest series, if any is cheaper than passes.
    fn choose(&self, lengths: &[f64]) -> Option<Forecast> {
        // The radius covers all but a few outlying units, or failing that, nine tenths of them.
        let widest = covering_radius(lengths)?;
        let sample: Vec<f64> = sample_of(lengths.len()).map(|unit| lengths[unit]).collect();
        let usual = largest(&sample, sample.len() / 10 + 1)
            .last()
            .map_or(widest, |&unit| 1.25 * sample[unit]);
        let fits = |order: usize| {
            monomial_count(self.model.dimension(), order - 1)
                <= LARGEST_POLYNOMIAL / self.model.dimension()
        };
        let mut forecasts = Vec::new();
        for radius in [widest, usual].into_iter().filter(|_| fits(3)) {
            let cubic = self.forecast(3, radius, lengths);
            if fits(4) && cubic.terms_per_summand <= self.summands.most_terms_for_quartic() {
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
    fn largest_summands(
        &self,
        order: usize,
        radius: f64,
        most: usize,
    ) -> Result<(Vec<usize>, usize)> {
        let (p, most) = (self.model.dimension(), most.min(self.summands.count() / 16));
        let spans = map_spans(self.summands.count(), |span| {
            self.model.control.check()?;
            let mut expansion = Expansion::new(order, radius);
            let weigh = |summand: usize| {
                expansion.clear();
                self.summands.expand_bounds(summand, &mut expansion);
                let chisq =
                    if self.goal.needs_chisq() { expansion.chisq.bound_trace(p) } else { 0.0 };
                [expansion.deviance.bound_trace(p), chisq]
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

    /// Those of the deviance, and of chi-squared if it is needed.
    fn empty_sums(&self, order: usize) -> Vec<Sums> {
        let orders =
            [order, CHISQ_ORDER].into_iter().take(1 + usize::from(self.goal.needs_chisq()));
        orders.map(|order| Sums::new(self.model.dimension(), order)).collect()
    }

    fn add_summands(
        &self,
        sums: &mut [Sums],
        order: usize,
        radius: f64,
        summands: impl Iterator<Item = usize>,
    ) -> Result<()> {
        let mut expansion = Expansion::new(order, radius);
        let mut summands = summands.peekable();
        while let Some(summand) = summands.next() {
            let before = expansion.deviance.terms.len();
            self.summands.expand(summand, &mut expansion);
            // Stops short of a block if one more summand like this would overflow it.
            if 2 * expansion.deviance.terms.len() - before > BLOCK || summands.peek().is_none() {
                self.model.control.check()?;
                sums.iter_mut()
                    .zip([&expansion.deviance, &expansion.chisq])
                    .for_each(|(sum, rank_one)| sum.add_terms(rank_one));
                expansion.clear();
            }
        }
        Ok(())
    }

    fn build(self, order: usize, radius: f64, units: usize) -> Result<Series<'a>> {
        let (p, count) = (self.model.dimension(), self.summands.count());
        // Copies of a large polynomial, for parts or for tiers, would take more memory than the
        // design.
        let is_large =
            8 * PARTS * monomial_count(p, order - 1) > self.model.rows().max(200_000 / p);
        let (exact, unbounded) =
            self.largest_summands(order, radius, if is_large { 0 } else { TIER_SIZES[3] })?;
        self.model.allow_passes(units, unbounded as f64 / count as f64)?;
        let mut is_exact = vec![false; count];
        exact.iter().for_each(|&summand| is_exact[summand] = true);
        let parts = if is_large { 1 } else { PARTS };
        let spans: Vec<_> = cut(0..count, count.div_ceil(parts).max(BLOCK)).collect();
        let in_polynomial = |span: &std::ops::Range<usize>| {
            let mut sums = self.empty_sums(order);
            self.add_summands(
                &mut sums,
                order,
                radius,
                span.clone().filter(|&summand| !is_exact[summand]),
            )?;
            Ok(sums)
        };
        let mut parts = map_each(self.model.control, &spans, in_polynomial)?.into_iter();
        let mut sums = parts.next().unwrap_or_else(|| self.empty_sums(order));
        parts.for_each(|part| sums.iter_mut().zip(&part).for_each(|(sum, part)| sum.add(part)));

        let (origin, mut tiers) = (vec![0.0; self.model.dimension()], Vec::new());
        let mut sizes = TIER_SIZES.map(|size| exact.len().min(unbounded + size)).to_vec();
        sizes.dedup();
        let mut included = exact.len();
        for &size in sizes.iter().rev() {
            self.add_summands(&mut sums, order, radius, exact[size..included].iter().copied())?;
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
            let is_last = size == sizes[0];
            let mut polynomials = if is_last { std::mem::take(&mut sums) } else { sums.clone() }
                .into_iter()
                .map(Sums::polynomial);
            let (Some(deviance), chisq) = (polynomials.next(), polynomials.next()) else { break };
            tiers.push(Tier { exact: exact[..size].to_vec(), baseline, deviance, chisq });
        }
        tiers.reverse();
        let (model, summands) = (self.model, self.summands);
        Ok(Series { model, summands, radius, tiers, chisq_slope: 0.0 }.with_chisq_slope())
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
        let Some(Forecast { order, radius, failing, .. }) = chosen else { return Ok(None) };
        // The forecast is pessimistic. This only spares a long wait for a refusal that is sure to
        // come.
        model.allow_passes(units, 0.5 * failing)?;
        planner.build(order, radius, units).map(Some)
    }
}
