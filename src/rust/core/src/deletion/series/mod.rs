//! Exact deletion in linear time.
//!
//! One deletion moves the estimate by O(1 / n), and over such a distance the deviance of all the
//! data is almost a polynomial. That is built once. Each unit's equations are then solved against
//! it, with the unit's own terms kept exact, and a bound on the remainder says whether to believe
//! the answer.
//!
//! A few rows, such as those of a rare level, can dominate the bound for every unit. So there are
//! tiers, which leave more and more of the summands with the largest bounds out of the polynomial
//! and evaluate them exactly. Each unit takes the first tier that is accurate enough for it.

mod information;
mod plan;
mod polynomial;

pub use self::information::InformationSeries;

use self::polynomial::Polynomial;
use super::iteration::{Iteration, Progress};
use super::results::Batch;
use crate::kernel::products::{norm, Rows};
use crate::model::taylor::TaylorTerms;
use crate::model::{Removal, Totals};

/// The relative error allowed in a change of deviance or chi-squared.
const TOTALS_TOLERANCE: f64 = 5e-6;
/// The fraction of the tolerance given to the remainder. See "The error budget" in
/// docs/mathematics.md.
const REMAINDER_FRACTION: f64 = 0.7;
/// A slower iteration shows that the information changes too much for the bound to hold.
const CONTRACTION: f64 = 0.1;
/// How much longer than its first step a unit's exact change is expected to be.
const GROWTH: f64 = 1.02;
const MOST_STEPS: usize = 10;

/// What a series is for.
#[derive(Debug, Clone, Copy)]
pub enum Goal {
    /// Estimates to this tolerance, with the falls in deviance and chi-squared.
    Estimates(f64),
    /// The deviance at given points.
    Deviances,
}

impl Goal {
    fn tolerance(self) -> f64 {
        match self {
            Self::Estimates(tolerance) => tolerance,
            Self::Deviances => 4.0 * TOTALS_TOLERANCE,
        }
    }

    fn needs_chisq(self) -> bool {
        matches!(self, Self::Estimates(_))
    }

    /// About how often the likelihood is evaluated for each unit.
    fn evaluations(self) -> f64 {
        if self.needs_chisq() {
            2.5
        } else {
            1.0
        }
    }
}

struct Tier {
    /// The summands that are not in the polynomials.
    exact: Vec<usize>,
    /// Their totals at the estimate.
    baseline: Totals,
    deviance: Polynomial,
    chisq: Option<Polynomial>,
}

pub struct Series<'a> {
    summands: Box<dyn TaylorTerms + 'a>,
    dimension: usize,
    radius: f64,
    tiers: Vec<Tier>,
}

impl Tier {
    /// Whether the remainder is small enough for a unit at `length` whose totals fall by `fall`.
    fn is_enough(&self, unit: &Iteration, length: f64, fall: Totals, tolerance: f64) -> bool {
        let chisq_error = self.chisq.as_ref().map_or(0.0, |chisq| chisq.value_error(length));
        0.5 * self.deviance.gradient_error(length)
            <= REMAINDER_FRACTION * tolerance * length * unit.min_eigenvalue
            && self.deviance.value_error(length)
                <= TOTALS_TOLERANCE * fall.deviance.abs().max(length * length)
            && chisq_error <= TOTALS_TOLERANCE * fall.chisq.abs().max(length * length)
    }
}

impl Series<'_> {
    /// The rise in the totals of a tier's exact summands at `t`. Their score is added to `score`.
    fn exact_rise(&self, tier: &Tier, t: &[f64], score: &mut [f64]) -> Totals {
        let mut totals = Totals::default();
        for &summand in &tier.exact {
            totals += self.summands.evaluate(summand, t, Removal::default(), 1.0, score);
        }
        totals - tier.baseline
    }

    /// What a unit's removal takes from the totals at its point. Its score is taken from `score`.
    fn own_part(&self, unit: &Iteration, score: &mut [f64]) -> Totals {
        let mut totals = Totals::default();
        for summand in self.summands.touched_by(unit.removal.rows) {
            let with =
                self.summands.evaluate(summand, &unit.point, Removal::default(), -1.0, score);
            totals += with - self.summands.evaluate(summand, &unit.point, unit.removal, 1.0, score);
        }
        totals
    }

    /// Iterates against one tier. Returns the units that converge, with their falls.
    fn iterate<'u>(
        &self,
        tier: &Tier,
        mut going: Vec<Iteration<'u>>,
        tolerance: f64,
        left: &mut Vec<Iteration<'u>>,
    ) -> Vec<(Iteration<'u>, Totals)> {
        let (mut converged, mut places) = (Vec::with_capacity(going.len()), Vec::new());
        for _ in 0..MOST_STEPS {
            if going.is_empty() {
                break;
            }
            let points: Vec<f64> = going.iter().flat_map(|unit| &unit.point).copied().collect();
            let (rises, mut scores) = tier.deviance.evaluate(Rows::new(&points, self.dimension));
            scores.iter_mut().for_each(|gradient| *gradient *= -0.5);
            let round = std::mem::replace(&mut going, Vec::with_capacity(rises.len()));
            for (k, (mut unit, score)) in
                round.into_iter().zip(scores.chunks_exact_mut(self.dimension)).enumerate()
            {
                let mut fall =
                    self.own_part(&unit, score) - self.exact_rise(tier, &unit.point, score);
                fall.deviance -= rises[k];
                match fall.is_valid().then(|| unit.advance(score, tolerance)) {
                    Some(Progress::Converged) => {
                        // Unlike the deviance, chi-squared is not flat here, so the last step
                        // counts.
                        places.extend_from_slice(&unit.point);
                        converged.push((unit, fall));
                    }
                    Some(Progress::Going) => going.push(unit),
                    Some(Progress::Failed) | None => left.push(unit),
                }
            }
        }
        left.append(&mut going);
        if let Some(chisq) = &tier.chisq {
            let rises = chisq.evaluate(Rows::new(&places, self.dimension)).0;
            converged.iter_mut().zip(rises).for_each(|((_, fall), rise)| fall.chisq -= rise);
        }
        converged
    }

    /// Finishes the units for which the bound holds. The others come back nearer their estimates.
    pub fn solve<'u>(
        &self,
        units: Vec<Iteration<'u>>,
        full: Totals,
        tolerance: f64,
        done: &mut Batch,
    ) -> Vec<Iteration<'u>> {
        let mut queues: Vec<Vec<Iteration>> = self.tiers.iter().map(|_| Vec::new()).collect();
        queues[0].reserve(units.len());
        let mut left = Vec::new();
        for unit in units {
            let length = norm(&unit.point);
            let likely =
                |tier: &Tier| tier.is_enough(&unit, GROWTH * length, unit.result.fall, tolerance);
            match self.tiers.iter().position(likely) {
                _ if length > self.radius => left.push(unit),
                tier => queues[tier.unwrap_or(0)].push(unit),
            }
        }
        for (tier, queue) in self.tiers.iter().zip(queues) {
            for (unit, fall) in self.iterate(tier, queue, tolerance, &mut left) {
                let length = norm(&unit.point);
                let bounded = length <= self.radius && unit.contraction <= CONTRACTION;
                if bounded && tier.is_enough(&unit, length, fall, tolerance) {
                    unit.finish(fall, full, done);
                } else {
                    left.push(unit);
                }
            }
        }
        left
    }

    /// The first tier that is likely to give the rise in the deviance at this distance.
    pub fn tier_for_rise(&self, length: f64) -> Option<usize> {
        let likely = |tier: &Tier| {
            tier.deviance.value_error(length) <= 0.5 * TOTALS_TOLERANCE * length * length
        };
        self.tiers.iter().position(likely).filter(|_| length <= self.radius)
    }

    /// The rise in the deviance of all the data at each point, or NaN where the bound fails.
    pub fn rises(&self, points: Rows) -> Vec<f64> {
        let (mut rises, mut unused) = (vec![f64::NAN; points.count()], vec![0.0; self.dimension]);
        let chosen: Vec<_> = points.iter().map(|point| self.tier_for_rise(norm(point))).collect();
        for (number, tier) in self.tiers.iter().enumerate() {
            let members: Vec<usize> =
                (0..points.count()).filter(|&k| chosen[k] == Some(number)).collect();
            let places: Vec<f64> = members.iter().flat_map(|&k| points.row(k)).copied().collect();
            for (k, value) in members
                .into_iter()
                .zip(tier.deviance.evaluate(Rows::new(&places, self.dimension)).0)
            {
                let rise = value + self.exact_rise(tier, points.row(k), &mut unused).deviance;
                if tier.deviance.value_error(norm(points.row(k))) <= TOTALS_TOLERANCE * rise.abs() {
                    rises[k] = rise;
                }
            }
        }
        rises
    }
}
