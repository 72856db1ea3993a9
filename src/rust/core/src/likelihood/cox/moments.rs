//! Sums of `h (1, m)(1, m)'` over the steps of a Cox model, with hazards `h` and risk-set means
//! `m`.
//!
//! They are stored for blocks of a few steps and completed on demand, so memory stays O(n p). A sum
//! is the lower triangle of the matrix, row after row.

use std::ops::Range;

use super::hazard::Hazard;
use super::timeline::SpanSums;
use crate::kernel::range_sums::RangeSums;
use crate::kernel::triangle::triangle_size;
use crate::kernel::{add_scaled, Rows};

/// Adds the term of one step to `sum`.
pub fn add_step(sum: &mut [f64], hazard: f64, mean: &[f64]) {
    sum[0] += hazard;
    let mut start = 1;
    for (j, x) in mean.iter().enumerate() {
        sum[start] += hazard * x;
        add_scaled(&mut sum[start + 1..], hazard * x, &mean[..=j]);
        start += j + 2;
    }
}

/// The length of a sum.
pub fn sum_length(p: usize) -> usize {
    triangle_size(p + 1)
}

/// The number of steps whose means take as much memory as one sum.
pub fn block_length(p: usize) -> usize {
    p.div_ceil(2).max(2)
}

pub struct Moments {
    hazards: Vec<f64>,
    /// By blocks of steps. A running sum is from the start of the period in which its block ends.
    blocks: SpanSums,
}

impl Moments {
    pub fn new(hazard: &Hazard, means: Rows) -> Self {
        let (line, p) = (&hazard.cox.timeline, means.width());
        let hazards: Vec<f64> = hazard.steps.iter().map(|step| step.hazard).collect();
        let mut sum = vec![0.0; sum_length(p)];
        let mut stored = Vec::with_capacity(hazards.len() / block_length(p) * sum.len());
        for times in &line.periods {
            sum.fill(0.0);
            for step in hazard.steps_in(times.clone()) {
                add_step(&mut sum, hazards[step], means.row(step));
                if (step + 1) % block_length(p) == 0 {
                    stored.extend_from_slice(&sum);
                    if line.late_entry {
                        sum.fill(0.0);
                    }
                }
            }
        }
        let blocks = if line.late_entry {
            SpanSums::Ranges(RangeSums::new(&stored, sum.len()))
        } else {
            SpanSums::Running(stored)
        };
        Self { hazards, blocks }
    }

    /// Adds `risk` times the sum over `steps`, which are those of one row.
    pub fn add_to(&self, sum: &mut [f64], risk: f64, means: Rows, steps: Range<usize>) {
        let length = block_length(means.width());
        let (low, high) = (steps.start.div_ceil(length), steps.end / length);
        let loose = match &self.blocks {
            _ if low >= high => [steps, 0..0],
            SpanSums::Running(sums) => {
                add_scaled(sum, risk, &sums[(high - 1) * sum.len()..]);
                [0..0, high * length..steps.end]
            }
            SpanSums::Ranges(sums) => {
                sums.add_to(sum, risk, low..high);
                [steps.start..low * length, high * length..steps.end]
            }
        };
        for step in loose.into_iter().flatten() {
            add_step(sum, risk * self.hazards[step], means.row(step));
        }
    }

    /// Reads one number from each cache line that a range ending at `end` will need.
    pub fn touch(&self, means: Rows, end: usize) -> f64 {
        let SpanSums::Running(sums) = &self.blocks else { return 0.0 };
        let (length, size) = (block_length(means.width()), sum_length(means.width()));
        let (block, touch) = (end / length, |values: &[f64]| {
            values.iter().step_by(8).chain(values.last()).sum::<f64>()
        });
        let first = (block * length).min(end - 1);
        touch(&sums[block.saturating_sub(1) * size..block * size])
            + means.part(first..end).iter().map(touch).sum::<f64>()
            + self.hazards[first]
    }
}
