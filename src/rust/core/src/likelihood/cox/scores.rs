//! The score residuals of a Cox model.
//!
//! A row's is its covariates less the risk-set mean at its own event, less the same difference at
//! every step that it meets, times its expected events there.

use super::hazard::Hazard;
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
    /// For each time, the average of its means, and then the part of `met` that an event escapes.
    at_event: Vec<f64>,
}

impl<'a> CoxScores<'a> {
    pub fn new(hazard: Hazard<'a>, gradient: Rows<'a>) -> Self {
        let (line, p) = (&hazard.cox.timeline, gradient.width());
        let (mut sums, mut at_event) =
            (vec![0.0; line.times() * p], vec![0.0; line.times() * 2 * p]);
        for (step, mean) in hazard.steps.iter().zip(hazard.means(gradient).chunks_exact(p)) {
            let ties = hazard.steps_in(step.time..step.time + 1).len() as f64;
            add_scaled(&mut sums[step.time * p..], step.hazard, mean);
            add_scaled(&mut at_event[2 * step.time * p..], ties.recip(), mean);
            add_scaled(&mut at_event[(2 * step.time + 1) * p..], step.fraction * step.hazard, mean);
        }
        let met = SpanSums::new(line, sums, p);
        Self { hazard, gradient, met, at_event }
    }

    /// Brings the sums of a row's last time into the cache.
    fn prefetch(&self, row: usize) {
        let Some(last) = self.hazard.cox.timeline.spans[row].end.checked_sub(1) else { return };
        let p = self.gradient.width();
        prefetch(&self.at_event[2 * last * p..][..2 * p]);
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
                add_scaled(score, -hazard.weights[row], &self.at_event[2 * last * p..]);
                add_scaled(score, -risk, &self.at_event[(2 * last + 1) * p..]);
            }
        }
        Ok(())
    }
}
