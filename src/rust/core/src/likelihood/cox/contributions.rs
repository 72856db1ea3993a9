//! A person's contribution to a Cox model: their Poisson rows in every risk set that they belong to
//! (Moolgavkar et al., 1984, Section 7).
//!
//! With hazard steps `h` and risk-set means `m`, a row with covariates `x` and risk `r` has the
//! information `r * sum h (x - m)(x - m)'`. That needs only sums of `h (1, m)(1, m)'`.

use std::collections::BTreeMap;
use std::ops::Range;

use super::hazard::Hazard;
use super::moments::{add_step, block_length, sum_length, Moments};
use crate::error::Result;
use crate::interface::{Contribution, Contributions, Information, Residual, Totals};
use crate::kernel::range_sums::RangeSums;
use crate::kernel::{add_scaled, Rows, BLOCK};

/// A time with several events.
struct Tie {
    /// The average of its steps' means.
    mean: Vec<f64>,
    /// The moments that a failing row escapes, if there are too many steps to sum for each row.
    escaped: Option<Vec<f64>>,
}

pub struct CoxContributions<'a> {
    hazard: Hazard<'a>,
    gradient: Rows<'a>,
    means: Vec<f64>,
    moments: Moments,
    ties: BTreeMap<usize, Tie>,
}

/// Adds `scale` times the moments that a row failing in `steps` escapes under Efron's rule.
fn add_escaped(sum: &mut [f64], scale: f64, hazard: &Hazard, means: Rows, steps: Range<usize>) {
    for (step, mean) in hazard.steps[steps.clone()].iter().zip(means.part(steps).iter()) {
        add_step(sum, scale * step.fraction * step.hazard, mean);
    }
}

impl<'a> CoxContributions<'a> {
    pub fn new(hazard: Hazard<'a>, gradient: Rows<'a>) -> Self {
        let (means, p) = (hazard.means(gradient), gradient.width());
        let rows = Rows::new(&means, p);
        let tie = |time: usize| {
            let steps = hazard.steps_in(time..time + 1);
            let count = steps.len();
            (count > 1).then(|| {
                let mean = rows.part(steps.clone()).combine(&vec![1.0 / count as f64; count]);
                let escaped = (count >= block_length(p)).then(|| {
                    let mut sum = vec![0.0; sum_length(p)];
                    add_escaped(&mut sum, 1.0, &hazard, rows, steps);
                    sum
                });
                (time, Tie { mean: mean.data.into(), escaped })
            })
        };
        let ties = (0..hazard.jumps.len()).filter_map(tie).collect();
        let moments = Moments::new(&hazard, rows);
        Self { hazard, gradient, means, moments, ties }
    }

    /// How many events the `rows` are expected to have at the times of their own events.
    fn expected_at_own_events(&self, rows: &[usize]) -> f64 {
        let (hazard, spans) = (&self.hazard, &self.hazard.cox.timeline.spans);
        let at_risk = || rows.iter().copied().filter(|&row| hazard.weights[row] > 0.0);
        let failing = || at_risk().filter(|&row| hazard.cox.event[row]);
        // A row holds this fraction of the events at its time.
        let part = |row: usize| hazard.weights[row] / hazard.jumps[spans[row].end - 1].events;
        if rows.len() == 1 {
            let own = |row: usize| part(row) * hazard.weights[row] * hazard.chance_at_failure(row);
            return failing().map(own).sum();
        }
        let mut parts: BTreeMap<usize, f64> = BTreeMap::new();
        failing().for_each(|row| *parts.entry(spans[row].end - 1).or_default() += part(row));
        let (times, hazards): (Vec<usize>, Vec<f64>) =
            parts.iter().map(|(&time, part)| (time, part * hazard.jumps[time].hazard)).unzip();
        let sums = RangeSums::new(&hazards, 1);
        let position = |bound: usize| times.partition_point(|&time| time < bound);
        let met = |row: usize| sums.sum(position(spans[row].start)..position(spans[row].end));
        let escaped = |time: usize| parts[&time] * hazard.jumps[time].escaped;
        at_risk().map(|row| hazard.risks[row] * met(row)).sum::<f64>()
            - failing().map(|row| hazard.risks[row] * escaped(spans[row].end - 1)).sum::<f64>()
    }

    /// Adds one row's score residual and information.
    fn add_row(&self, row: usize, contribution: &mut Contribution) {
        let (hazard, line, x) = (&self.hazard, &self.hazard.cox.timeline, self.gradient.row(row));
        let (means, span, risk) =
            (Rows::new(&self.means, x.len()), line.spans[row].clone(), hazard.risks[row]);
        let mut sum = vec![0.0; sum_length(x.len())];
        self.moments.add_to(&mut sum, risk, means, hazard.steps_in(span.clone()));
        if hazard.cox.event[row] {
            let (own, tie) =
                (hazard.steps_in(span.end - 1..span.end), self.ties.get(&(span.end - 1)));
            let mean = tie.map_or(means.row(own.start), |tie| &tie.mean);
            add_scaled(&mut contribution.score, hazard.weights[row], x);
            add_scaled(&mut contribution.score, -hazard.weights[row], mean);
            match tie.map(|tie| &tie.escaped) {
                Some(Some(escaped)) => add_scaled(&mut sum, -risk, escaped),
                Some(None) => add_escaped(&mut sum, -risk, hazard, means, own),
                None => {}
            }
        }
        let moments = |j: usize| &sum[(j + 1) * (j + 2) / 2..][..j + 2];
        for (j, score) in contribution.score.iter_mut().enumerate() {
            *score += moments(j)[0] - sum[0] * x[j];
        }
        let information = contribution.dense_mut();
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

impl Contributions for CoxContributions<'_> {
    fn add(&self, rows: &[usize], _: Information, contribution: &mut Contribution) -> Result<()> {
        let hazard = &self.hazard;
        if let Some(&first) = rows.first() {
            contribution.residual = self.residual(first);
        }
        for &row in rows.iter().filter(|&&row| hazard.weights[row] > 0.0) {
            self.add_row(row, contribution);
            contribution.df += 1;
            contribution.approximate = true;
            // Leaving a risk set raises the chance of its event.
            contribution.totals += Totals { deviance: 2.0, chisq: 1.0 }.times(hazard.expected[row]);
            if hazard.cox.event[row] {
                let chance = hazard.chance_at_failure(row);
                // The chance is per failing weight at that time; the likelihood's is per unit.
                let tied_weight = hazard.jumps[hazard.cox.timeline.spans[row].end - 1].events;
                let own = Totals {
                    deviance: -2.0 * (chance / tied_weight).ln(),
                    chisq: chance.recip() - 2.0,
                };
                contribution.totals += own.times(hazard.weights[row]);
            }
        }
        // An event that leaves with the unit has no chance left to raise.
        contribution.totals.deviance -= 2.0 * self.expected_at_own_events(rows);
        Ok(())
    }

    fn prefetch(&self, rows: &mut dyn Iterator<Item = usize>) {
        let (hazard, means) = (&self.hazard, Rows::new(&self.means, self.gradient.width()));
        let spans = &hazard.cox.timeline.spans;
        let rows = rows.take(BLOCK).filter(|&row| hazard.weights[row] > 0.0);
        let ends: Vec<(usize, usize)> =
            rows.map(|row| (spans[row].end, hazard.steps_in(spans[row].clone()).end)).collect();
        let touch = |(time, step): (usize, usize)| {
            hazard.jumps[time - 1].hazard + self.moments.touch(means, step)
        };
        std::hint::black_box(ends.into_iter().map(touch).sum::<f64>());
    }

    fn residual(&self, row: usize) -> Residual {
        match self.hazard.weights[row] {
            0.0 => Residual::default(),
            weight => Residual::of_event(
                self.hazard.cox.event[row],
                self.hazard.expected[row] / weight,
                weight,
            ),
        }
    }
}
