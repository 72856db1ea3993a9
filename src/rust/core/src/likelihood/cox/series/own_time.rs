//! What a unit adds to the likelihood at the time of one of its own events.
//!
//! Its leaving changes the number of steps there, so the time is evaluated with it and without it.
//! Only the sums over the other rows are expanded in `t`.

use super::exposure::Sizes;
use super::risk_sets::{Moment, RiskSets, StepSums};
use super::Present;
use crate::interface::{Remainder, Totals};
use crate::kernel::triangle::unpack;
use crate::kernel::{add_outer, add_scaled, dot, norm, Matrix};

/// The error of a sum from which rows have been subtracted, relative to the whole.
const ROUNDING: f64 = 1e-14;

pub struct OwnTime {
    /// The time without the unit.
    rest: Moment,
    /// The number of events and their weight, with the unit.
    events: (usize, f64),
    /// The unit's rows that fail.
    failing: Vec<usize>,
    /// The risk of the whole set at `t = 0`.
    whole: f64,
    /// Bounds on the third derivatives of the risk set, the failing risk and the rarity of `rest`.
    thirds: [f64; 3],
}

/// The time with or without the unit, at one point. Each sum comes with its gradient.
struct Version {
    /// 1 with the unit, and -1 without.
    sign: f64,
    events: (usize, f64),
    at_risk: (f64, Vec<f64>),
    failing: (f64, Vec<f64>),
    steps: StepSums,
}

impl OwnTime {
    /// For the unit's `rows` that are at risk, of which some are `failing`.
    pub fn new(sets: &RiskSets, moment: &Moment, rows: &[usize], failing: Vec<usize>) -> Self {
        let mut rest = moment.clone();
        rows.iter().for_each(|&row| rest.at_risk.add(-sets.risks[row], sets.design.row(row)));
        for &row in &failing {
            rest.events = (rest.events.0 - 1, rest.events.1 - sets.cox.weights[row]);
            rest.rarity.add(-sets.rarity(row), sets.design.row(row));
            if sets.has_steps(moment.events.0) {
                rest.failing.add(-sets.risks[row], sets.design.row(row));
            }
        }
        let thirds = [&rest.at_risk, &rest.failing, &rest.rarity].map(|sum| sum.bounds()[1]);
        Self { rest, events: moment.events, failing, whole: moment.at_risk.value, thirds }
    }

    fn versions(&self, sets: &RiskSets, present: &Present, t: &[f64]) -> [Version; 2] {
        let version =
            |sign: f64, events, at_risk: (f64, Vec<f64>), failing: (f64, Vec<f64>)| Version {
                sign,
                events,
                steps: sets.step_sums(events, at_risk.0, failing.0),
                at_risk,
                failing,
            };
        let joined = |(value, mut gradient): (f64, Vec<f64>), own: &Present| {
            add_scaled(&mut gradient, 1.0, &own.gradient);
            (value + own.risk, gradient)
        };
        let (at_risk, failing) = (self.rest.at_risk.at(t), self.rest.failing.at(t));
        let own_failing = Present::new(sets, &self.failing, t);
        [
            version(
                1.0,
                self.events,
                joined(at_risk.clone(), present),
                joined(failing.clone(), &own_failing),
            ),
            version(-1.0, self.rest.events, at_risk, failing),
        ]
    }

    /// A bound on the third derivative in `t` of what the other rows' sums contribute, and the
    /// error in the score from subtracting the unit's own.
    fn bounds(&self, [with, without]: &[Version; 2], length: f64, sizes: &Sizes) -> (f64, f64) {
        let slopes = [0, 1].map(|b| (with.steps.sums[1][b] - without.steps.sums[1][b]).abs());
        let third = sizes.tilt * (slopes[0] * self.thirds[0] + slopes[1] * self.thirds[1]);
        // The slopes are those at the expanded sums, which must be close to the true ones.
        let least = with.steps.least.min(without.steps.least);
        let is_close = least > 0.0
            && sizes.tilt * self.thirds[0] * length.powi(3) < 0.01 * least
            && length * sizes.longest < 0.5;
        let rounding = ROUNDING * self.whole / least * sizes.longest * self.events.1;
        if is_close {
            (2.0 * third, rounding)
        } else {
            (f64::INFINITY, f64::INFINITY)
        }
    }

    /// As [`crate::interface::UnitTerms::evaluate`], for the rows that are `present`.
    pub fn evaluate(
        &self,
        sets: &RiskSets,
        present: &Present,
        t: &[f64],
        sizes: &Sizes,
        score: &mut [f64],
    ) -> (Totals, Remainder) {
        let (versions, length, mut own) =
            (self.versions(sets, present, t), norm(t), Totals::default());
        let rarity = self.rest.rarity.at(&t.iter().map(|x| -x).collect::<Vec<_>>()).0;
        let mut own_rarity = 0.0;
        for &row in &self.failing {
            let (weight, x) = (sets.cox.weights[row], sets.design.row(row));
            own += Totals {
                deviance: -2.0 * ((sets.risks[row] / weight).ln() + dot(x, t)),
                chisq: -1.0,
            }
            .times(weight);
            own_rarity += sets.rarity(row) * (-dot(x, t)).exp();
            add_scaled(score, -weight, x);
        }
        let mut thetas = [0.0; 2];
        for (version, theta) in
            versions.iter().zip(&mut thetas).filter(|(version, _)| version.events.0 > 0)
        {
            let Version { sign, at_risk, failing, steps, .. } = version;
            sets.each_step(version.events, |fraction, weight| {
                own.deviance += 2.0 * sign * weight * (at_risk.0 - fraction * failing.0).ln()
            });
            add_scaled(score, sign * steps.sums[1][0], &at_risk.1);
            add_scaled(score, -sign * steps.sums[1][1], &failing.1);
            *theta = steps.theta()[0];
        }
        let parts = [own_rarity * thetas[0], rarity * (thetas[0] - thetas[1])];
        own.chisq += parts[0] + parts[1];
        let ((third, rounding), cube) =
            (self.bounds(&versions, length, sizes), length.powi(3) / 6.0);
        let least = versions[0].steps.least.min(versions[1].steps.least);
        let chisq = 2.0
            * sizes.tilt
            * cube
            * (self.thirds[2] * (thetas[0] - thetas[1]).abs()
                + (parts[0] + parts[1].abs()) * self.thirds[0] / least);
        let totals = Totals { deviance: 2.0 * third * cube, chisq };
        (own, Remainder { score: 0.5 * third * length * length + rounding, totals })
    }

    /// Subtracts the information, given the Hessian of the rows' risk. Returns the error.
    pub fn subtract_information(
        &self,
        sets: &RiskSets,
        present: &Present,
        hessian: &Matrix,
        t: &[f64],
        sizes: &Sizes,
        information: &mut Matrix,
    ) -> f64 {
        let (versions, p) = (self.versions(sets, present, t), t.len());
        let own_failing = Present::hessian(sets, &self.failing, t);
        *information -=
            hessian * versions[0].steps.sums[1][0] - own_failing * versions[0].steps.sums[1][1];
        for Version { sign, at_risk, failing, steps, .. } in &versions {
            let w = &steps.sums;
            *information -= (unpack(&self.rest.at_risk.second, p) * w[1][0]
                - unpack(&self.rest.failing.second, p) * w[1][1])
                * *sign;
            add_outer(information, sign * w[2][0], &at_risk.1, &at_risk.1);
            add_outer(information, -sign * w[2][1], &at_risk.1, &failing.1);
            add_outer(information, -sign * w[2][1], &failing.1, &at_risk.1);
            add_outer(information, sign * w[2][2], &failing.1, &failing.1);
        }
        let (third, rounding) = self.bounds(&versions, norm(t), sizes);
        2.0 * (third * norm(t) + rounding * sizes.longest)
    }
}
