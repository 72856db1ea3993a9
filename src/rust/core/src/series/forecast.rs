//! The series of a sum of summands: whether it pays, to which power, and which summands to keep
//! out.
//!
//! The forecasts of work are rough. They choose between paths that are all correct.

use super::approximation::Purpose;
use super::kronecker::Kronecker;
use super::polynomial::{monomial_count, Polynomials, PowerSums};
use super::summation::{RankOneSums, Summation};
use super::tiers::Tier;
use crate::error::Result;
use crate::interface::{Expansion, Model, Summands, CHISQ_ORDER};
use crate::kernel::{cut, largest, map_each, map_spans, Work, BLOCK, PARTS};

/// How many summands each tier keeps exact, taking those with the largest bounds.
const TIER_SIZES: [usize; 4] = [0, 16, 128, 1024];
const SAMPLE: usize = 512;
/// The most numbers in one polynomial.
const LARGEST_POLYNOMIAL: usize = 4_000_000;
/// The work of evaluating one summand alone, and of expanding it.
const EVALUATION: Work = Work(1e3);
const EXPANSION: Work = Work(1e4);
/// The work for each number of a polynomial, in summing it or in evaluating it.
const ENTRY: Work = Work(2.5);
/// What each coefficient adds to the work of a pass, as a fraction of it.
const WIDTH: f64 = 0.04;

impl Purpose {
    /// About how often the likelihood is evaluated for each unit.
    fn evaluations(self) -> f64 {
        match self {
            Self::Estimates(_) => 2.5,
            Self::Points(_) => 2.0,
            Self::Deviances => 1.0,
        }
    }
}

/// A radius that covers all but a few outlying steps of these `lengths`.
pub fn covering_radius(lengths: &[f64]) -> Option<f64> {
    let longest = largest(lengths, 33);
    let radius = 1.25 * lengths[*longest.first()?].min(3.0 * lengths[*longest.last()?]);
    (radius > 0.0 && radius.is_finite()).then_some(radius)
}

fn sample_of(count: usize) -> impl Iterator<Item = usize> {
    let size = count.min(SAMPLE);
    (0..size).map(move |k| k * count / size)
}

/// The work of a series of one order and radius, from a sample of the summands and of the units.
struct Forecast {
    order: usize,
    radius: f64,
    terms_per_summand: f64,
    /// The fraction of the units that will need a pass.
    failing: f64,
    work: Work,
}

pub struct Forecaster<'a> {
    model: Model<'a>,
    summands: &'a dyn Summands,
    sums: &'a dyn Summation,
    purpose: Purpose,
}

impl<'a> Forecaster<'a> {
    /// The work for one unit without a series.
    fn work_by_passes(&self) -> Work {
        self.model.properties().pass
            * (1.0 + WIDTH * self.model.dimension() as f64)
            * self.purpose.evaluations()
    }

    fn forecast(&self, order: usize, radius: f64, lengths: &[f64]) -> Forecast {
        let (p, count) = (self.model.dimension(), self.summands.count() as f64);
        let (mut expansion, mut rank_one) = (Expansion::new(order, radius), 0);
        let weigh = |summand: usize| {
            expansion.clear();
            self.sums.expand_sample(summand, &mut expansion);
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
            share(&|length| length > radius || error(length) > 0.5 * self.purpose.tolerance());
        // A unit within the radius needs only one pass.
        let passes = 0.4 * failing + 0.6 * share(&|length| length > radius);
        let product = ENTRY * monomial_count(p, order - 1).saturating_mul(p) as f64;
        let unbounded = count * (1.0 - bounded as f64 / size);
        let each = (product + EVALUATION * (1.0 + unbounded)) * self.purpose.evaluations()
            + self.work_by_passes() * passes;
        let terms_per_summand = rank_one as f64 / size;
        let entries = self.sums.entries(order, terms_per_summand);
        let work = (ENTRY * entries + EXPANSION) * count + each * lengths.len() as f64;
        Forecast { order, radius, terms_per_summand, failing, work }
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
                .retain(|forecast| forecast.work < self.work_by_passes() * lengths.len() as f64);
            if !forecasts.is_empty() {
                break;
            }
        }
        forecasts.into_iter().min_by(|a, b| a.work.0.total_cmp(&b.work.0))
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
                self.sums.expand_bounds(summand, &mut expansion);
                let chisq =
                    if self.purpose.needs_chisq() { expansion.chisq.bound_trace(p) } else { 0.0 };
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
    fn empty_sums(&self, order: usize) -> Vec<PowerSums> {
        let orders =
            [order, CHISQ_ORDER].into_iter().take(1 + usize::from(self.purpose.needs_chisq()));
        orders.map(|order| PowerSums::new(self.model.dimension(), order)).collect()
    }

    fn build(&self, order: usize, radius: f64, units: usize) -> Result<Vec<Tier>> {
        let (p, count) = (self.model.dimension(), self.summands.count());
        // Copies of a large polynomial, for parts or for tiers, would take more memory than the
        // design.
        let is_large =
            8 * PARTS * monomial_count(p, order - 1) > self.model.rows().max(200_000 / p);
        let (exact, unbounded) =
            self.largest_summands(order, radius, if is_large { 0 } else { TIER_SIZES[3] })?;
        self.model.allow_passes(units, unbounded as f64 / count as f64)?;
        let is_wanted = order == 3 && self.purpose.needs_chisq();
        let gradient = is_wanted.then(|| self.summands.chisq_gradient()).flatten();
        let corrects_chisq = gradient.is_some();
        let empty = Expansion {
            chisq_gradient: gradient.unwrap_or_default(),
            ..Expansion::new(order, radius)
        };
        let mut is_exact = vec![false; count];
        exact.iter().for_each(|&summand| is_exact[summand] = true);
        let parts = if is_large { 1 } else { PARTS };
        let spans: Vec<_> = cut(0..count, count.div_ceil(parts).max(BLOCK)).collect();
        let in_polynomial = |span: &std::ops::Range<usize>| {
            let mut sums = self.empty_sums(order);
            let summands: Vec<usize> = span.clone().filter(|&k| !is_exact[k]).collect();
            self.sums.add(&mut sums, empty.clone(), &summands)?;
            Ok(sums)
        };
        let mut parts = map_each(self.model.control, &spans, in_polynomial)?.into_iter();
        let mut sums = parts.next().unwrap_or_else(|| self.empty_sums(order));
        parts.for_each(|part| sums.iter_mut().zip(&part).for_each(|(sum, part)| sum.add(part)));

        let mut tiers = Vec::new();
        let mut sizes = TIER_SIZES.map(|size| exact.len().min(unbounded + size)).to_vec();
        sizes.dedup();
        let mut included = exact.len();
        for &size in sizes.iter().rev() {
            self.sums.add(&mut sums, empty.clone(), &exact[size..included])?;
            included = size;
            let is_last = size == sizes[0];
            let mut polynomials = if is_last { std::mem::take(&mut sums) } else { sums.clone() }
                .into_iter()
                .map(PowerSums::polynomial);
            let (Some(deviance), chisq) = (polynomials.next(), polynomials.next()) else { break };
            let polynomials = Polynomials { deviance, chisq, radius, map: self.sums.map() };
            tiers.push(Tier { exact: exact[..size].to_vec(), polynomials, corrects_chisq });
        }
        tiers.reverse();
        Ok(tiers)
    }

    /// The tiers of some `summands` for this many `units`, if they are worth building.
    ///
    /// `lengths` gives about how far each unit moves the estimate. It is called only if needed.
    pub fn tiers<'l>(
        model: Model<'a>,
        summands: &'a dyn Summands,
        purpose: Purpose,
        units: usize,
        lengths: impl FnOnce() -> Result<&'l [f64]>,
    ) -> Result<Option<Vec<Tier>>> {
        let rank_one = RankOneSums { model, summands };
        let plain = Forecaster { model, summands, sums: &rank_one, purpose };
        if plain.work_by_passes() * (units as f64)
            < EXPANSION * (2 * (summands.count() + units)) as f64
        {
            return Ok(None);
        }
        let kronecker = Kronecker::new(model);
        let sums = kronecker.as_ref().map_or(plain.sums, |kronecker| kronecker);
        let forecaster = Forecaster { sums, ..plain };
        let Some(Forecast { order, radius, failing, .. }) = forecaster.choose(lengths()?) else {
            return Ok(None);
        };
        // The forecast is pessimistic. This only spares a long wait for a refusal that is sure.
        model.allow_passes(units, 0.5 * failing)?;
        forecaster.build(order, radius, units).map(Some)
    }
}
