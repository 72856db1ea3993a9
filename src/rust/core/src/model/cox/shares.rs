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
use crate::kernel::products::{add_outer, add_scaled, Rows};
use crate::kernel::Matrix;
use crate::model::likelihood::{Information, Totals};
use crate::model::share::{Plane, Residual, Share, Shares};

const MANY_ROWS: &str = "a person in a Cox model has a row in every risk set that they belong \
    to, and so no single row of the hat matrix";

/// The sums of `weight`, `weight * m` and `weight * m m'` over some steps.
#[derive(Clone)]
struct Moments {
    total: f64,
    first: Vec<f64>,
    second: Matrix,
}

impl Moments {
    fn zero(p: usize) -> Self {
        Self { total: 0.0, first: vec![0.0; p], second: Matrix::zeros(p, p) }
    }

    fn add_step(&mut self, weight: f64, mean: &[f64]) {
        if weight != 0.0 {
            self.total += weight;
            add_scaled(&mut self.first, weight, mean);
            add_outer(&mut self.second, weight, mean, mean);
        }
    }

    fn add(&mut self, scale: f64, other: &Self) {
        self.total += scale * other.total;
        add_scaled(&mut self.first, scale, &other.first);
        add_scaled(self.second.as_mut_slice(), scale, other.second.as_slice());
    }
}

/// Running sums over the steps, which start again with each stratum.
struct RunningMoments {
    weights: Vec<f64>,
    stride: usize,
    stored: Vec<Moments>,
}

impl RunningMoments {
    fn new(hazard: &Hazard, means: Rows, weights: Vec<f64>) -> Self {
        let (stride, mut stored) = (means.width().max(4), Vec::new());
        for times in &hazard.cox.timeline.strata {
            let mut sum = Moments::zero(means.width());
            for step in hazard.steps_in(times.clone()) {
                sum.add_step(weights[step], means.row(step));
                if (step + 1) % stride == 0 {
                    stored.push(sum.clone());
                }
            }
        }
        Self { weights, stride, stored }
    }

    /// Adds `scale` times the sums over `steps`, whose stratum starts at the step `origin`.
    fn add_to(
        &self,
        sum: &mut Moments,
        scale: f64,
        means: Rows,
        origin: usize,
        steps: Range<usize>,
    ) {
        let (low, high) = (steps.start.div_ceil(self.stride), steps.end / self.stride);
        let mut loose = [steps.clone(), 0..0];
        if low < high {
            sum.add(scale, &self.stored[high - 1]);
            loose = [0..0, high * self.stride..steps.end];
            if steps.start > origin {
                sum.add(-scale, &self.stored[low - 1]);
                loose[0] = steps.start..low * self.stride;
            }
        }
        for step in loose.into_iter().flatten() {
            sum.add_step(scale * self.weights[step], means.row(step));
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
        let mut sum = Moments::zero(x.len());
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
        add_scaled(&mut share.score, -sum.total, x);
        add_scaled(&mut share.score, 1.0, &sum.first);
        add_outer(&mut sum.second, sum.total, x, x);
        add_outer(&mut sum.second, -1.0, x, &sum.first);
        add_outer(&mut sum.second, -1.0, &sum.first, x);
        *share.dense_mut() += sum.second;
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
