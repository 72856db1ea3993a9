//! One polynomial for all the data, with each unit's own terms kept apart.
//!
//! A few rows, such as those of a rare level, can dominate the bound for every unit. So there are
//! tiers, which leave more and more of the summands with the largest bounds out of the polynomial
//! and evaluate them exactly. Each unit takes the first tier that is accurate enough for it.

use std::borrow::Cow;

use super::approximation::{Approximation, Budget, Orders, OwnInformation, Query};
use super::polynomial::Polynomials;
use super::terms::Terms;
use crate::error::Result;
use crate::interface::{Totals, UnitTerms};
use crate::kernel::probe::axis;
use crate::kernel::{dot, norm, Matrix, Rows, Vector};

/// How much longer than its first step a unit's exact change is expected to be.
const GROWTH: f64 = 1.02;
/// The share of the error allowed that a series for the unit's own terms may take.
const OWN_SHARE: f64 = 0.7;
/// The step over which the slope of the exact summands is found, as a fraction of the radius.
const SLOPE_STEP: f64 = 1e-3;

pub struct Tier {
    /// The summands that are not in the polynomials.
    pub exact: Vec<usize>,
    pub polynomials: Polynomials,
    /// See [`Approximation::corrects_chisq`].
    pub corrects_chisq: bool,
}

pub struct TieredSeries<'a> {
    terms: Terms<'a>,
    /// By rising number of exact summands, each with the totals of those at the estimate.
    tiers: Vec<(Tier, Totals)>,
    chisq_slope: f64,
}

impl<'a> TieredSeries<'a> {
    /// There must be at least one of the `tiers`.
    pub fn new(terms: Terms<'a>, tiers: Vec<Tier>) -> Self {
        let Tier { exact, polynomials, .. } = &tiers[0];
        let p = polynomials.dimension();
        let totals =
            |exact: &[usize], t: Vector| terms.evaluate(exact, t.as_slice(), &mut vec![0.0; p]);
        // An outlier among the exact summands can make nearly all of the slope.
        let (step, origin) = (SLOPE_STEP * polynomials.radius, totals(exact, Vector::zeros(p)));
        let slope = |(j, known): (usize, &f64)| {
            known + (totals(exact, axis(p, j) * step) - origin).chisq / step
        };
        let gradient = polynomials.chisq_gradient(&vec![0.0; p]);
        let chisq_slope =
            norm(&gradient.iter().flatten().enumerate().map(slope).collect::<Vec<_>>());
        let with_baseline = |tier: Tier| {
            let baseline = totals(&tier.exact, Vector::zeros(p));
            (tier, baseline)
        };
        Self { tiers: tiers.into_iter().map(with_baseline).collect(), terms, chisq_slope }
    }
}

impl Approximation for TieredSeries<'_> {
    /// If no tier is accurate enough, the first still brings the unit near its estimate.
    fn query<'s>(&'s self, rows: &'s [usize], point: &[f64], budget: Budget) -> Option<Query<'s>> {
        let (first, length, allowed) = (&self.tiers[0].0, norm(point), budget(None));
        let are_enough = |own: &dyn UnitTerms| {
            let (totals, remainder) = own.evaluate(point, &mut point.to_vec());
            remainder.is_within(budget(Some(totals)).times(OWN_SHARE))
        };
        let is_inside = length <= first.polynomials.radius;
        let own =
            (is_inside && !rows.is_empty()).then(|| self.terms.of(rows, are_enough)).flatten();
        if !(is_inside && (own.is_some() || rows.is_empty())) {
            return None;
        }
        let expected = |tier: &Tier| {
            tier.polynomials.remainder((GROWTH * length).min(tier.polynomials.radius))
        };
        let mut tiers = self.tiers.iter().map(|(tier, _)| tier);
        let tier = tiers.find(|tier| expected(tier).is_within(allowed)).unwrap_or(first);
        let exact = Cow::Borrowed(&tier.exact[..]);
        // Without summands the first step says little of the fall, and so of the error allowed.
        let remainder = expected(tier);
        let is_doubtful = self.terms.summands.is_some() && !remainder.is_within(allowed);
        Some(Query { rows, own, exact, allowed, remainder, is_doubtful, ..Query::default() })
    }

    fn evaluate(
        &self,
        queries: &mut [&mut Query],
        points: Rows,
        orders: Orders,
    ) -> Result<Vec<f64>> {
        let (p, mut all) = (points.width(), Vec::with_capacity(points.count() * points.width()));
        for run in queries.chunk_by_mut(|a, b| a.exact.len() == b.exact.len()) {
            let position =
                self.tiers.partition_point(|(tier, _)| tier.exact.len() < run[0].exact.len());
            let (Tier { exact, polynomials, .. }, baseline) = &self.tiers[position];
            let points = points.part(all.len() / p..all.len() / p + run.len());
            let (rises, mut scores) = polynomials.evaluate(points, orders);
            for (k, (query, score)) in run.iter_mut().zip(scores.chunks_exact_mut(p)).enumerate() {
                let t = points.row(k);
                let own = query.own.as_ref().map(|own| own.evaluate(t, score));
                (query.fall, query.remainder) = own.unwrap_or_default();
                query.fall =
                    query.fall - (self.terms.evaluate(exact, t, score) - *baseline) - rises[k];
                query.remainder += polynomials.remainder(norm(t));
            }
            all.append(&mut scores);
        }
        Ok(all)
    }

    fn chisq_slope(&self) -> f64 {
        self.chisq_slope
    }

    fn corrects_chisq(&self) -> bool {
        self.tiers[0].0.corrects_chisq
    }

    fn own_information(&self, query: &Query, t: &[f64]) -> Option<OwnInformation> {
        let own = query.own.as_ref().filter(|_| self.terms.series.is_some())?;
        let mut change = Matrix::zeros(t.len(), t.len());
        let error = own.subtract_information(t, &mut change);
        Some(OwnInformation { change, error })
    }

    fn chisq_change(&self, t: &[f64], step: &[f64]) -> Option<f64> {
        let Tier { exact, polynomials, .. } = &self.tiers[0].0;
        let is_known = exact.is_empty() && norm(t) <= polynomials.radius;
        Some(dot(polynomials.chisq_gradient(t).filter(|_| is_known)?.as_slice(), step))
    }
}
