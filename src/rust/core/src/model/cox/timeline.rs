//! The distinct event times of every stratum, and the span of them for which each row is at risk.
//!
//! Built once by sorting, in O(n log n). Every later sum over risk sets is then a pass over the
//! rows in their own order, and a running sum over the times.

use std::ops::Range;

use rayon::slice::ParallelSliceMut;

use crate::kernel::compensated::{Compensated, Total};
use crate::units::Units;

#[derive(Clone)]
pub struct Timeline {
    /// For each row, the event times in `(start, stop]`.
    pub spans: Vec<Range<usize>>,
    /// For each stratum, its event times.
    pub strata: Vec<Range<usize>>,
    pub labels: Vec<usize>,
    /// Whether rows can join late. Running sums then have terms taken out, and need more digits.
    pub late_entry: bool,
}

impl Timeline {
    pub fn new(labels: Vec<usize>, start: Option<&[f64]>, stop: &[f64], event: &[bool]) -> Self {
        let groups = Units::from_labels(&labels);
        let (mut spans, mut strata) = (vec![0..0; stop.len()], Vec::new());
        let mut first = 0;
        for stratum in 0..groups.count() {
            let members = groups.rows(&stratum);
            let mut times: Vec<f64> =
                members.iter().filter(|&&row| event[row]).map(|&row| stop[row]).collect();
            times.par_sort_unstable_by(f64::total_cmp);
            times.dedup();
            // Sorting the rows too keeps the search for their times from jumping about in memory.
            let mut place = |ends: &[f64], set: fn(&mut Range<usize>, usize)| {
                let mut sorted: Vec<(f64, usize)> =
                    members.iter().map(|&row| (ends[row], row)).collect();
                sorted.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
                let mut passed = 0;
                for (end, row) in sorted {
                    passed += times[passed..].iter().take_while(|&&time| time <= end).count();
                    set(&mut spans[row], first + passed);
                }
            };
            place(stop, |span, time| span.end = time);
            match start {
                Some(start) => place(start, |span, time| span.start = time),
                None => members.iter().for_each(|&row| spans[row].start = first),
            }
            strata.push(first..first + times.len());
            first += times.len();
        }
        Self { spans, strata, labels, late_entry: start.is_some() }
    }

    /// The number of event times.
    pub fn times(&self) -> usize {
        self.strata.last().map_or(0, |last| last.end)
    }

    /// The first event time of a row's stratum.
    pub fn origin(&self, row: usize) -> usize {
        self.strata[self.labels[row]].start
    }

    /// For each time, the sum over the rows at risk of `risk * values(row)`, `width` numbers wide.
    pub fn sum_at_risk<'v>(
        &self,
        risks: &[f64],
        width: usize,
        values: impl Fn(usize) -> &'v [f64],
    ) -> Vec<f64> {
        if self.late_entry {
            self.running_sums::<Compensated>(risks, width, values)
        } else {
            self.running_sums::<f64>(risks, width, values)
        }
    }

    fn running_sums<'v, T: Total>(
        &self,
        risks: &[f64],
        width: usize,
        values: impl Fn(usize) -> &'v [f64],
    ) -> Vec<f64> {
        let mut sums = vec![T::default(); self.times() * width];
        for (row, span) in self.spans.iter().enumerate().filter(|(row, _)| risks[*row] != 0.0) {
            let mut add = |time: usize, risk: f64| {
                sums[time * width..]
                    .iter_mut()
                    .zip(values(row))
                    .for_each(|(sum, x)| sum.add(risk * x));
            };
            add(span.end - 1, risks[row]);
            if self.late_entry && span.start > self.origin(row) {
                add(span.start - 1, -risks[row]);
            }
        }
        for times in self.strata.iter().filter(|times| !times.is_empty()) {
            for k in (times.start * width..(times.end - 1) * width).rev() {
                let later = sums[k + width];
                sums[k].absorb(later);
            }
        }
        sums.into_iter().map(T::value).collect()
    }

    /// For each time, the row at risk that comes first in `order`, by union-find over the times.
    pub fn first_at_risk(&self, order: impl Iterator<Item = usize>) -> Vec<Option<usize>> {
        let mut first = vec![None; self.times()];
        let mut next_open: Vec<usize> = (0..=self.times()).collect();
        for row in order {
            let mut time = self.spans[row].start;
            while time < self.spans[row].end {
                if next_open[time] == time {
                    first[time] = Some(row);
                    next_open[time] = time + 1;
                }
                next_open[time] = next_open[next_open[time]];
                time = next_open[time];
            }
        }
        first
    }
}
