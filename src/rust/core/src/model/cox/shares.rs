//! A person's share of a Cox model: their Poisson rows in every risk set that they belong to
//! (Moolgavkar et al., 1984, Section 7).
//!
//! With hazard steps `h` and risk-set means `m`, a row with covariates `x` and risk `r` has the
//! information `r * sum h (x - m)(x - m)'`. That needs only running sums of `h (1, m)(1, m)'`.
//! They are stored at every few steps and completed on demand, so memory stays O(n p).

use std::collections::BTreeMap;
use std::ops::Range;

use super::hazard::Hazard;
use crate::error::{Error, Result};
use crate::kernel::blocks::BLOCK;
use crate::kernel::compensated::{Compensated, Total};
use crate::kernel::products::{add_scaled, Rows};
use crate::model::likelihood::{Information, Totals};
use crate::model::share::{Plane, Residual, Share, Shares};

const MANY_ROWS: &str = "a person in a Cox model has a row in every risk set that they belong \
    to, and so no single row of the hat matrix";

/// Adds `weight` times the lower triangle of `(1, mean)(1, mean)'` to `sum`, row after row.
fn add_step(sum: &mut [f64], weight: f64, mean: &[f64]) {
    sum[0] += weight;
    let mut start = 1;
    for (j, x) in mean.iter().enumerate() {
        sum[start] += weight * x;
        add_scaled(&mut sum[start + 1..], weight * x, &mean[..=j]);
        start += j + 2;
    }
}

fn triangle_size(p: usize) -> usize {
    (p + 1) * (p + 2) / 2
}

/// Running sums over the steps, which start again with each stratum.
struct RunningMoments {
    weights: Vec<f64>,
    stride: usize,
    stored: Vec<f64>,
    /// The rounding errors in `stored`, if rows can join late.
    errors: Vec<f64>,
}

impl RunningMoments {
    fn new(hazard: &Hazard, means: Rows, weights: Vec<f64>) -> Self {
        let (stride, size) = (means.width().div_ceil(2).max(2), triangle_size(means.width()));
        let mut stored = Vec::with_capacity(weights.len() / stride * size);
        let (line, mut errors) = (&hazard.cox.timeline, Vec::new());
        for times in &line.strata {
            let (mut sum, mut recent) = (vec![Compensated::default(); size], vec![0.0; size]);
            for step in hazard.steps_in(times.clone()) {
                add_step(&mut recent, weights[step], means.row(step));
                if (step + 1) % stride == 0 {
                    sum.iter_mut()
                        .zip(&mut recent)
                        .for_each(|(sum, recent)| sum.add(std::mem::take(recent)));
                    stored.extend(sum.iter().map(|sum| sum.high));
                    errors.extend(sum.iter().filter(|_| line.late_entry).map(|sum| sum.low));
                }
            }
        }
        Self { weights, stride, stored, errors }
    }

    fn stored_sum(&self, position: usize) -> Compensated {
        Compensated {
            high: self.stored[position],
            low: self.errors.get(position).copied().unwrap_or(0.0),
        }
    }

    /// Adds `scale` times the sums over `steps`, whose stratum starts at the step `origin`.
    fn add_to(&self, sum: &mut [f64], scale: f64, means: Rows, origin: usize, steps: Range<usize>) {
        let (low, high) = (steps.start.div_ceil(self.stride), steps.end / self.stride);
        let (size, mut loose) = (sum.len(), [steps.clone(), 0..0]);
        if low < high && steps.start > origin {
            for (k, entry) in sum.iter_mut().enumerate() {
                *entry += scale
                    * self
                        .stored_sum((high - 1) * size + k)
                        .since(self.stored_sum((low - 1) * size + k));
            }
            loose = [steps.start..low * self.stride, high * self.stride..steps.end];
        } else if low < high {
            add_scaled(sum, scale, &self.stored[(high - 1) * size..]);
            loose = [0..0, high * self.stride..steps.end];
        }
        for step in loose.into_iter().flatten() {
            add_step(sum, scale * self.weights[step], means.row(step));
        }
    }
}

pub struct CoxShares<'a> {
    hazard: Hazard<'a>,
    gradient: Rows<'a>,
    means: Vec<f64>,
    at_risk: RunningMoments,
    /// The part of the hazard that tied failures escape under Efron's rule.
    escaped: Option<RunningMoments>,
    /// For each time, the average of its steps' means, if it has several.
    tied_means: BTreeMap<usize, Vec<f64>>,
    /// The weighted number of events in each stratum.
    events: Vec<f64>,
}

impl<'a> CoxShares<'a> {
    pub fn new(hazard: Hazard<'a>, gradient: Rows<'a>) -> Self {
        let (means, line) = (hazard.means(gradient), &hazard.cox.timeline);
        let rows = Rows::new(&means, gradient.width());
        let at_risk = RunningMoments::new(
            &hazard,
            rows,
            hazard.steps.iter().map(|step| step.hazard).collect(),
        );
        let escaped = hazard.steps.iter().any(|step| step.fraction > 0.0).then(|| {
            RunningMoments::new(
                &hazard,
                rows,
                hazard.steps.iter().map(|step| step.fraction * step.hazard).collect(),
            )
        });
        let average = |time: usize| {
            let steps = hazard.steps_in(time..time + 1);
            let share = || vec![1.0 / steps.len() as f64; steps.len()];
            (steps.len() > 1)
                .then(|| (time, rows.part(steps.clone()).combine(&share()).data.into()))
        };
        let tied_means = (0..line.times()).filter_map(average).collect();
        let mut events = vec![0.0; line.strata.len()];
        hazard.cox.events.iter().for_each(|&row| events[line.labels[row]] += hazard.weights[row]);
        Self { hazard, gradient, means, at_risk, escaped, tied_means, events }
    }

    /// Adds one row's score residual and information.
    fn add_row(&self, row: usize, share: &mut Share) {
        let (hazard, line, x) = (&self.hazard, &self.hazard.cox.timeline, self.gradient.row(row));
        let (means, span, risk) =
            (Rows::new(&self.means, x.len()), line.spans[row].clone(), hazard.risks[row]);
        let origin = hazard.steps_in(line.origin(row)..span.end).start;
        let mut sum = vec![0.0; triangle_size(x.len())];
        self.at_risk.add_to(&mut sum, risk, means, origin, hazard.steps_in(span.clone()));
        if hazard.cox.event[row] {
            let own = hazard.steps_in(span.end - 1..span.end);
            let mean =
                self.tied_means.get(&(span.end - 1)).map_or(means.row(own.start), |mean| mean);
            add_scaled(&mut share.score, hazard.weights[row], x);
            add_scaled(&mut share.score, -hazard.weights[row], mean);
            if let Some(escaped) = &self.escaped {
                escaped.add_to(&mut sum, -risk, means, origin, own);
            }
        }
        let moments = |j: usize| &sum[(j + 1) * (j + 2) / 2..][..j + 2];
        for (j, score) in share.score.iter_mut().enumerate() {
            *score += moments(j)[0] - sum[0] * x[j];
        }
        let information = share.dense_mut();
        for j in 0..x.len() {
            let (first, second) = (moments(j)[0], &moments(j)[1..]);
            for k in 0..=j {
                information[(k, j)] +=
                    second[k] + (sum[0] * x[j] - first) * x[k] - x[j] * moments(k)[0];
                information[(j, k)] = information[(k, j)];
            }
        }
    }
}

impl Shares for CoxShares<'_> {
    fn add(&self, rows: &[usize], _: Information, share: &mut Share) -> Result<()> {
        let hazard = &self.hazard;
        if let Some(&first) = rows.first() {
            share.residual = self.residual(first);
        }
        let mut by_stratum: BTreeMap<usize, (f64, f64)> = BTreeMap::new();
        for &row in rows.iter().filter(|&&row| hazard.weights[row] > 0.0) {
            self.add_row(row, share);
            share.freedom += 1;
            share.approximate = true;
            let (expected, events) = by_stratum.entry(hazard.cox.timeline.labels[row]).or_default();
            *expected += hazard.expected(row);
            share.totals.chisq += hazard.expected(row);
            if hazard.cox.event[row] {
                let (weight, chance) = (hazard.weights[row], hazard.chance_at_failure(row));
                let own = hazard.steps_in(
                    hazard.cox.timeline.spans[row].end - 1..hazard.cox.timeline.spans[row].end,
                );
                let step = hazard.steps[own.start];
                // The chance is per failing weight at that time; the likelihood's is per unit.
                let tied_weight = step.hazard * step.risk * own.len() as f64;
                let own_totals = Totals {
                    deviance: -2.0 * (chance / tied_weight).ln(),
                    chisq: chance.recip() - 2.0,
                };
                share.totals += own_totals.times(weight);
                *events += weight;
            }
        }
        // Leaving a risk set raises the chance of its event, if that event stays in the data.
        for (stratum, (expected, events)) in by_stratum {
            share.totals.deviance +=
                2.0 * expected * (1.0 - events / self.events[stratum]).max(0.0);
        }
        Ok(())
    }

    fn prefetch(&self, rows: &mut dyn Iterator<Item = usize>) {
        let (hazard, running, p) = (&self.hazard, &self.at_risk, self.gradient.width());
        let rows: Vec<usize> = rows.take(BLOCK).filter(|&row| hazard.weights[row] > 0.0).collect();
        let spans = &hazard.cox.timeline.spans;
        let ends: Vec<usize> =
            rows.iter().map(|&row| hazard.steps_in(spans[row].clone()).end).collect();
        // One number from each cache line is enough.
        let touch = |values: &[f64]| values.iter().step_by(8).chain(values.last()).sum::<f64>();
        let mut touched: f64 = rows.iter().map(|&row| hazard.expected(row)).sum();
        for end in ends {
            let (stored, size) = (end / running.stride, triangle_size(p));
            let first = (stored * running.stride).min(end - 1);
            touched += touch(&running.stored[stored.saturating_sub(1) * size..stored * size]);
            touched += touch(&self.means[first * p..end * p])
                + running.weights[first]
                + hazard.steps[end - 1].risk;
        }
        std::hint::black_box(touched);
    }

    fn residual(&self, row: usize) -> Residual {
        match self.hazard.weights[row] {
            0.0 => Residual::default(),
            weight => Residual::of_event(
                self.hazard.cox.event[row],
                self.hazard.expected(row) / weight,
                weight,
            ),
        }
    }

    fn plane(&self) -> Result<&dyn Plane> {
        Err(Error::Undefined(MANY_ROWS))
    }
}
