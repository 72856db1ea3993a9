//! The score residuals of a Cox model.
//!
//! A row's is its covariates less the risk-set mean at its own event, less the same difference at
//! every step that it meets, times its expected events there.

use super::hazard::{Hazard, Step};
use super::timeline::SpanSums;
use crate::error::Result;
use crate::interface::Scores;
use crate::kernel::dispatch::prefetch;
use crate::kernel::{add_scaled, Rows};

/// Rows are mostly asked for in order, so the one this far ahead is fetched meanwhile.
const AHEAD: usize = 12;

pub struct CoxScores<'a> {
    hazard: Hazard<'a>,
    gradient: Rows<'a>,
    /// The risk-set means, each times its step's hazard.
    met: SpanSums,
    /// For each time, the average of its means.
    averages: Vec<f64>,
    /// For each time, the part of `met` that an event escapes. Empty if no time has several steps.
    escaped: Vec<f64>,
}

impl<'a> CoxScores<'a> {
    pub fn new(hazard: Hazard<'a>, gradient: Rows<'a>) -> Self {
        let (cox, p) = (hazard.cox, gradient.width());
        let line = &cox.timeline;
        // These start as sums over the risk sets, and over the rows that fail.
        let mut averages = line.sum_at_risk(&hazard.risks, p, |row| gradient.row(row));
        let mut escaped = Vec::new();
        if hazard.steps.iter().any(|step| step.fraction > 0.0) {
            escaped.resize(averages.len(), 0.0);
            for &row in cox.events.iter().filter(|&&row| hazard.weights[row] > 0.0) {
                let sum = &mut escaped[(line.spans[row].end - 1) * p..];
                add_scaled(sum, hazard.risks[row], gradient.row(row));
            }
        }
        let mut met = Vec::with_capacity(averages.len());
        for (time, average) in averages.chunks_exact_mut(p).enumerate() {
            // Each result is a combination of those two sums.
            let (steps, mut factors) =
                (&hazard.steps[hazard.steps_in(time..time + 1)], [[0.0; 2]; 3]);
            for &Step { fraction, risk, hazard, .. } in steps {
                let weights = [hazard, (steps.len() as f64).recip(), fraction * hazard];
                for (sum, weight) in factors.iter_mut().zip(weights) {
                    add_scaled(sum, weight / risk, &[1.0, -fraction]);
                }
            }
            for (j, average) in average.iter_mut().enumerate() {
                let failing = escaped.get_mut(time * p + j);
                let sums = [*average, failing.as_deref().copied().unwrap_or(0.0)];
                let [rise, mean, spared] = factors.map(|x| x[0] * sums[0] + x[1] * sums[1]);
                met.push(rise);
                *average = mean;
                failing.into_iter().for_each(|sum| *sum = spared);
            }
        }
        Self { met: SpanSums::new(line, met, p), hazard, gradient, averages, escaped }
    }

    /// Brings the sums of a row's last time into the cache.
    fn prefetch(&self, row: usize) {
        let Some(last) = self.hazard.cox.timeline.spans[row].end.checked_sub(1) else { return };
        let p = self.gradient.width();
        prefetch(&self.averages[last * p..][..p]);
        if let SpanSums::Running(sums) = &self.met {
            prefetch(&sums[last * p..][..p]);
        }
    }
}

impl Scores for CoxScores<'_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let (hazard, p) = (&self.hazard, score.len());
        for &row in rows.iter().filter(|&&row| hazard.weights[row] > 0.0) {
            self.prefetch((row + AHEAD).min(hazard.risks.len() - 1));
            let (span, risk) = (hazard.cox.timeline.spans[row].clone(), hazard.risks[row]);
            let last = span.end - 1;
            add_scaled(score, hazard.slope(row), self.gradient.row(row));
            self.met.add_to(score, risk, span);
            if hazard.cox.event[row] {
                add_scaled(score, -hazard.weights[row], &self.averages[last * p..]);
                add_scaled(score, -risk, self.escaped.get(last * p..).unwrap_or_default());
            }
        }
        Ok(())
    }
}
