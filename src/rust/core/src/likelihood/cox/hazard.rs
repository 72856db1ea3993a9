//! The baseline hazard of a Cox model at one value of the predictor.
//!
//! Each event is a step of its own. Under Efron's rule, the k-th of d tied steps sees only
//! `1 - k / d` of the risk of those who fail then.

use std::ops::Range;

use super::timeline::SpanSums;
use super::Cox;
use crate::interface::{Removal, Totals};
use crate::kernel::range_sums::RangeSums;
use crate::kernel::vector_math::exp_in_place;
use crate::kernel::{add_scaled, Rows};

/// One event.
#[derive(Clone, Copy)]
pub struct Step {
    pub time: usize,
    /// The fraction of the tied events' risk that has already left.
    pub fraction: f64,
    /// The total risk that remains.
    pub risk: f64,
    /// The rise in the cumulative hazard.
    pub hazard: f64,
}

/// The steps of one time, together.
#[derive(Clone, Copy, Default)]
pub struct Jump {
    /// The total weight of the rows that fail.
    pub events: f64,
    /// The rise in the cumulative hazard.
    pub hazard: f64,
    /// The part of it that a failing row escapes.
    pub escaped: f64,
}

pub struct Hazard<'a> {
    pub cox: &'a Cox,
    pub weights: Vec<f64>,
    /// Weight times relative risk; 0 for a row that is never at risk.
    pub risks: Vec<f64>,
    pub steps: Vec<Step>,
    /// For each time, the position of its first step; then the number of steps.
    first_step: Vec<usize>,
    pub jumps: Vec<Jump>,
    /// Each row's expected number of events, times its weight.
    pub expected: Vec<f64>,
    pub deviance: f64,
    /// For each period, the predictor whose relative risk is taken as 1.
    tops: Vec<f64>,
}

/// Each row's weight times its risk relative to the greatest in its period, and the predictor of
/// that.
pub fn relative_risks(cox: &Cox, weights: &[f64], eta: &[f64]) -> (Vec<f64>, Vec<f64>) {
    let line = &cox.timeline;
    let mut tops = vec![f64::MIN; line.periods.len()];
    for row in (0..eta.len()).filter(|&row| weights[row] > 0.0) {
        tops[line.labels[row]] = tops[line.labels[row]].max(eta[row]);
    }
    let lowered =
        |row: usize| if weights[row] > 0.0 { eta[row] - tops[line.labels[row]] } else { 0.0 };
    let mut risks: Vec<f64> = (0..eta.len()).map(lowered).collect();
    exp_in_place(&mut risks);
    risks.iter_mut().zip(weights).for_each(|(risk, weight)| *risk *= weight);
    (risks, tops)
}

/// Each row's risk, times the hazard that it meets.
fn expected_events(cox: &Cox, risks: &[f64], jumps: &[Jump]) -> Vec<f64> {
    let line = &cox.timeline;
    let hazards = SpanSums::new(line, jumps.iter().map(|jump| jump.hazard).collect(), 1);
    // Looking up a row's own time would miss the cache.
    let is_tied = jumps.iter().any(|jump| jump.escaped != 0.0);
    let expected = |(row, span): (usize, &Range<usize>)| {
        if risks[row] == 0.0 {
            return 0.0;
        }
        let mut met = [if is_tied && cox.event[row] { -jumps[span.end - 1].escaped } else { 0.0 }];
        hazards.add_to(&mut met, 1.0, span.clone());
        risks[row] * met[0]
    };
    line.spans.iter().enumerate().map(expected).collect()
}

impl<'a> Hazard<'a> {
    pub fn new(cox: &'a Cox, eta: &[f64], removal: Removal) -> Self {
        let line = &cox.timeline;
        let mut weights = cox.weights.clone();
        removal.rows.iter().for_each(|&row| weights[row] *= removal.keep);
        let (risks, tops) = relative_risks(cox, &weights, eta);
        let lowered = |row: usize| eta[row] - tops[line.labels[row]];

        let mut deviance = 0.0;
        let mut failing = vec![(0_usize, 0.0, 0.0); line.times()];
        for &row in cox.events.iter().filter(|&&row| weights[row] > 0.0) {
            let (count, weight, risk) = &mut failing[line.spans[row].end - 1];
            (*count, *weight, *risk) = (*count + 1, *weight + weights[row], *risk + risks[row]);
            deviance -= 2.0 * weights[row] * lowered(row);
        }
        let at_risk = line.sum_at_risk(&risks, 1, |_| &[1.0]);
        let (mut steps, mut first_step) = (Vec::with_capacity(cox.events.len()), vec![0]);
        let mut jumps = Vec::with_capacity(line.times());
        for (time, (count, events, failing_risk)) in failing.into_iter().enumerate() {
            let mut jump = Jump { events, ..Jump::default() };
            for k in 0..count {
                let fraction = cox.ties.fraction(k, count);
                let risk = at_risk[time] - fraction * failing_risk;
                let hazard = events / (count as f64 * risk);
                deviance += 2.0 * events / count as f64 * risk.ln();
                jump.hazard += hazard;
                jump.escaped += fraction * hazard;
                steps.push(Step { time, fraction, risk, hazard });
            }
            first_step.push(steps.len());
            jumps.push(jump);
        }
        let expected = expected_events(cox, &risks, &jumps);
        Self { cox, weights, risks, steps, first_step, jumps, expected, deviance, tops }
    }

    /// The expected events of removed `rows` under this hazard. NaN for a row that meets no one.
    pub fn expected_of_absent(&self, eta: &[f64], rows: &[usize]) -> Vec<f64> {
        let line = &self.cox.timeline;
        let hazards: Vec<f64> = self.jumps.iter().map(|jump| jump.hazard).collect();
        let at_risk = line.sum_at_risk(&self.risks, 1, |_| &[1.0]);
        let [hazards, at_risk] = [hazards, at_risk].map(|values| RangeSums::new(&values, 1));
        let expected = |&row: &usize| match line.spans[row].clone() {
            span if span.is_empty() => 0.0,
            span if at_risk.sum(span.clone()) == 0.0 => f64::NAN,
            span => (eta[row] - self.tops[line.labels[row]]).exp() * hazards.sum(span),
        };
        rows.iter().map(expected).collect()
    }

    /// The steps of a range of times.
    pub fn steps_in(&self, times: Range<usize>) -> Range<usize> {
        self.first_step[times.start]..self.first_step[times.end]
    }

    /// The weighted event count less the expected one: the row's `dl / d eta`.
    #[inline]
    pub fn slope(&self, row: usize) -> f64 {
        (if self.cox.event[row] { self.weights[row] } else { 0.0 }) - self.expected[row]
    }

    /// For a row that fails, its fitted chance of doing so at that time.
    pub fn chance_at_failure(&self, row: usize) -> f64 {
        let jump = self.jumps[self.cox.timeline.spans[row].end - 1];
        self.risks[row] / self.weights[row] * (jump.hazard - jump.escaped)
    }

    pub fn totals(&self) -> Totals {
        let events = self.cox.events.iter().filter(|&&row| self.weights[row] > 0.0);
        let chisq = events
            .map(|&row| self.weights[row] * (self.chance_at_failure(row).recip() - 1.0))
            .sum();
        Totals { deviance: self.deviance, chisq }
    }

    /// For each step, the mean row of `gradient` among those at risk.
    pub fn means(&self, gradient: Rows) -> Vec<f64> {
        let (line, p) = (&self.cox.timeline, gradient.width());
        let at_risk = line.sum_at_risk(&self.risks, p, |row| gradient.row(row));
        let mut means = vec![0.0; self.steps.len() * p];
        // Each time's first step holds the sum over those who fail, until it is used.
        if self.steps.iter().any(|step| step.fraction > 0.0) {
            for &row in self.cox.events.iter().filter(|&&row| self.weights[row] > 0.0) {
                let steps = self.steps_in(line.spans[row].end - 1..line.spans[row].end);
                if steps.len() > 1 {
                    add_scaled(
                        &mut means[steps.start * p..][..p],
                        self.risks[row],
                        gradient.row(row),
                    );
                }
            }
        }
        for (index, step) in self.steps.iter().enumerate().rev() {
            for j in 0..p {
                let failing = means[self.first_step[step.time] * p + j];
                means[index * p + j] =
                    (at_risk[step.time * p + j] - step.fraction * failing) / step.risk;
            }
        }
        means
    }
}
