//! One polynomial for all the summands that have a series.
//!
//! A few rows, such as those of a rare level, can dominate the bound for every unit. So there are
//! tiers, which leave more and more of the summands with the largest bounds out of the polynomial
//! and evaluate them exactly. Each unit takes the first tier that is accurate enough for it. If
//! none is, the polynomial still brings it so near its estimate that one pass will do.

use super::polynomial::Polynomial;
use super::{allowance, is_accurate, iterate, with_unfinished, Rises, Solver, TOTALS_TOLERANCE};
use crate::deletion::iteration::Iteration;
use crate::deletion::results::Batch;
use crate::error::Result;
use crate::kernel::products::{norm, Rows};
use crate::model::cubic::Remainder;
use crate::model::taylor::TaylorTerms;
use crate::model::{Model, Removal, Totals};

/// How much longer than its first step a unit's exact change is expected to be.
const GROWTH: f64 = 1.02;
/// Times the root of the tolerance, a tolerance that leaves about the real one after the last step.
const NEAR: f64 = 4.0;

/// What a series is for.
#[derive(Debug, Clone, Copy)]
pub enum Goal {
    /// Estimates to this tolerance, with the falls in deviance and chi-squared.
    Estimates(f64),
    /// The deviance at given points.
    Deviances,
}

impl Goal {
    pub(super) fn tolerance(self) -> f64 {
        match self {
            Self::Estimates(tolerance) => tolerance,
            Self::Deviances => 4.0 * TOTALS_TOLERANCE,
        }
    }

    pub(super) fn needs_chisq(self) -> bool {
        matches!(self, Self::Estimates(_))
    }

    /// About how often the likelihood is evaluated for each unit.
    pub(super) fn evaluations(self) -> f64 {
        if self.needs_chisq() {
            2.5
        } else {
            1.0
        }
    }
}

pub(super) struct Tier {
    /// The summands that are not in the polynomials.
    pub exact: Vec<usize>,
    /// Their totals at the estimate.
    pub baseline: Totals,
    pub deviance: Polynomial,
    pub chisq: Option<Polynomial>,
}

pub struct Series<'a> {
    pub(super) model: Model<'a>,
    pub(super) summands: Box<dyn TaylorTerms + 'a>,
    pub(super) radius: f64,
    pub(super) tiers: Vec<Tier>,
    /// The length of the gradient of chi-squared at the estimate.
    pub(super) chisq_slope: f64,
}

impl Tier {
    fn remainder(&self, length: f64) -> Remainder {
        let chisq = self.chisq.as_ref().map_or(0.0, |chisq| chisq.value_error(length));
        Remainder {
            score: 0.5 * self.deviance.gradient_error(length),
            totals: Totals { deviance: self.deviance.value_error(length), chisq },
        }
    }

    fn chisq_rises<'p>(&self, p: usize, points: impl Iterator<Item = &'p Vec<f64>>) -> Vec<f64> {
        let points: Vec<f64> = points.flatten().copied().collect();
        self.chisq
            .as_ref()
            .map_or(vec![0.0; points.len() / p], |chisq| chisq.evaluate(Rows::new(&points, p)).0)
    }
}

/// What a unit's removal takes from the totals at its point. Its score is taken from `score`.
fn own_part(summands: &dyn TaylorTerms, unit: &Iteration, score: &mut [f64]) -> Totals {
    let mut totals = Totals::default();
    for summand in summands.touched_by(unit.removal.rows) {
        totals += summands.removed(summand, &unit.point, unit.removal, score);
    }
    totals
}

impl Series<'_> {
    /// Sets [`Series::chisq_slope`]. An outlier among the exact summands can make nearly all of it.
    pub(super) fn with_chisq_slope(mut self) -> Self {
        let Some(tier) = self.tiers.first() else { return self };
        let Some(chisq) = &tier.chisq else { return self };
        let (p, step) = (self.model.dimension(), 1e-3 * self.radius);
        let slope = |(axis, known): (usize, &f64)| {
            let (mut point, mut unused) = (vec![0.0; p], vec![0.0; p]);
            point[axis] = step;
            known + self.exact_rise(tier, &point, &mut unused).chisq / step
        };
        self.chisq_slope =
            norm(&chisq.gradient().iter().enumerate().map(slope).collect::<Vec<_>>());
        self
    }

    /// The rise in the totals of a tier's exact summands at `t`. Their score is added to `score`.
    fn exact_rise(&self, tier: &Tier, t: &[f64], score: &mut [f64]) -> Totals {
        let mut totals = Totals::default();
        for &summand in &tier.exact {
            totals += self.summands.evaluate(summand, t, Removal::default(), 1.0, score);
        }
        totals - tier.baseline
    }

    /// Each unit's falls, but for the polynomial of chi-squared, and the remaining scores.
    fn evaluate(&self, tier: &Tier, units: &[(Iteration, ())]) -> (Vec<Totals>, Vec<f64>) {
        let p = self.model.dimension();
        let points: Vec<f64> = units.iter().flat_map(|(unit, _)| &unit.point).copied().collect();
        let (rises, mut scores) = tier.deviance.evaluate(Rows::new(&points, p));
        scores.iter_mut().for_each(|gradient| *gradient *= -0.5);
        let fall = |(((unit, _), score), deviance): ((&(Iteration, ()), &mut [f64]), f64)| {
            own_part(&*self.summands, unit, score)
                - self.exact_rise(tier, &unit.point, score)
                - Totals { deviance, chisq: 0.0 }
        };
        (units.iter().zip(scores.chunks_exact_mut(p)).zip(rises).map(fall).collect(), scores)
    }

    /// Iterates against one tier, and finishes the units whose remainder is small enough.
    fn settle<'u>(
        &self,
        tier: &Tier,
        going: Vec<(Iteration<'u>, ())>,
        (full, tolerance): (Totals, f64),
        done: &mut Batch,
    ) -> Result<Vec<Iteration<'u>>> {
        let (p, mut left) = (self.model.dimension(), Vec::new());
        let converged =
            iterate(going, tolerance, &mut left, |units| Ok(self.evaluate(tier, units)))?;
        // Unlike the deviance, chi-squared is not flat here, so the last step counts.
        let rises = tier.chisq_rises(p, converged.iter().map(|(unit, ..)| &unit.point));
        // It does in the other terms too, unless those are small and the step is tiny.
        let is_sensitive = !tier.exact.is_empty() || tolerance > TOTALS_TOLERANCE;
        let mut unused = vec![0.0; p];
        for ((unit, _, mut fall), rise) in converged.into_iter().zip(rises) {
            if is_sensitive {
                let own = own_part(&*self.summands, &unit, &mut unused);
                fall.chisq = (own - self.exact_rise(tier, &unit.point, &mut unused)).chisq;
            }
            fall.chisq -= rise;
            let (length, slope) = (norm(&unit.point), self.chisq_slope);
            let remainder = with_unfinished(tier.remainder(length), &unit, slope);
            if length <= self.radius
                && is_accurate(&unit, remainder, allowance(&unit, fall, tolerance, slope))
            {
                unit.finish(fall, full, done);
            } else {
                left.push(unit);
            }
        }
        Ok(left)
    }

    /// The first tier that is likely to give the rise in the deviance at this distance.
    fn tier_for_rise(&self, length: f64) -> Option<usize> {
        let likely = |tier: &Tier| {
            tier.deviance.value_error(length) <= 0.5 * TOTALS_TOLERANCE * length * length
        };
        self.tiers.iter().position(likely).filter(|_| length <= self.radius)
    }
}

impl Rises for Series<'_> {
    fn is_likely(&self, length: f64) -> bool {
        self.tier_for_rise(length).is_some()
    }

    fn rises(&self, points: Rows) -> Result<Vec<f64>> {
        let (mut rises, mut unused) = (vec![f64::NAN; points.count()], vec![0.0; points.width()]);
        let chosen: Vec<_> = points.iter().map(|point| self.tier_for_rise(norm(point))).collect();
        for (number, tier) in self.tiers.iter().enumerate() {
            let members: Vec<usize> =
                (0..points.count()).filter(|&k| chosen[k] == Some(number)).collect();
            let places: Vec<f64> = members.iter().flat_map(|&k| points.row(k)).copied().collect();
            for (k, value) in members
                .into_iter()
                .zip(tier.deviance.evaluate(Rows::new(&places, points.width())).0)
            {
                let rise = value + self.exact_rise(tier, points.row(k), &mut unused).deviance;
                if tier.deviance.value_error(norm(points.row(k))) <= TOTALS_TOLERANCE * rise.abs() {
                    rises[k] = rise;
                }
            }
        }
        Ok(rises)
    }
}

impl Solver for Series<'_> {
    fn solve<'u>(
        &self,
        units: Vec<Iteration<'u>>,
        full: Totals,
        tolerance: f64,
        done: &mut Batch,
    ) -> Result<Vec<Iteration<'u>>> {
        let mut queues: Vec<Vec<_>> = self.tiers.iter().map(|_| Vec::new()).collect();
        queues[0].reserve(units.len());
        let (mut left, mut doubtful, slope) = (Vec::new(), Vec::new(), self.chisq_slope);
        for unit in units {
            let length = norm(&unit.point);
            let allowed = allowance(&unit, unit.result.fall, GROWTH * tolerance, slope);
            let likely = |tier: &Tier| is_accurate(&unit, tier.remainder(GROWTH * length), allowed);
            match self.tiers.iter().position(likely) {
                _ if length > self.radius || !self.summands.serves(unit.removal.rows) => {
                    left.push(unit)
                }
                Some(tier) => queues[tier].push((unit, ())),
                None => doubtful.push((unit, ())),
            }
        }
        for (tier, queue) in self.tiers.iter().zip(queues) {
            left.extend(self.settle(tier, queue, (full, tolerance), done)?);
        }
        // A unit that will have a pass anyway needs only to be near.
        let evaluate = |units: &[(Iteration, ())]| Ok(self.evaluate(&self.tiers[0], units));
        let near = iterate(doubtful, NEAR * tolerance.sqrt(), &mut left, evaluate)?;
        left.extend(near.into_iter().map(|(unit, ..)| unit));
        Ok(left)
    }

    fn chisq_change(&self, t: &[f64], step: &[f64]) -> Option<f64> {
        let tier =
            self.tiers.first().filter(|tier| tier.exact.is_empty() && norm(t) <= self.radius)?;
        Some(tier.chisq.as_ref()?.quadratic_slope(t, step))
    }
}
