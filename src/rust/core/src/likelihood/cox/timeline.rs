//! The distinct event times of every stratum, and the span of them for which each row is at risk.
//!
//! Built once by sorting, in O(n log n). Every later sum over risk sets is then a pass over the
//! rows in their own order, and a running sum over the times.
//!
//! A stratum is cut into periods wherever no row is at risk on both sides. The likelihood is the
//! same, and each period's risks and covariates can then have a scale and a centre of their own.

use std::ops::Range;

use rayon::slice::ParallelSliceMut;

use crate::kernel::add_scaled;
use crate::kernel::range_sums::{sum_covering, RangeSums};
use crate::units::Units;

#[derive(Clone)]
pub struct Timeline {
    /// For each row, the event times in `(start, stop]`.
    pub spans: Vec<Range<usize>>,
    /// For each period, its event times. The last is empty, and holds the rows never at risk.
    pub periods: Vec<Range<usize>>,
    /// Each row's period.
    pub labels: Vec<usize>,
    /// Whether any row joins after its period has begun, so that running sums will not do.
    pub late_entry: bool,
}

/// A vector for each time, ready to be summed over the span of any row.
pub enum SpanSums {
    /// From the start of each period.
    Running(Vec<f64>),
    /// For rows that join late.
    Ranges(RangeSums),
}

impl SpanSums {
    pub fn new(line: &Timeline, mut values: Vec<f64>, width: usize) -> Self {
        if line.late_entry {
            return Self::Ranges(RangeSums::new(&values, width));
        }
        for k in line.periods.iter().flat_map(|times| (times.start + 1) * width..times.end * width)
        {
            values[k] += values[k - width];
        }
        Self::Running(values)
    }

    /// Adds `scale` times the sum over a row's `span` to `sum`.
    #[inline]
    pub fn add_to(&self, sum: &mut [f64], scale: f64, span: Range<usize>) {
        match self {
            Self::Running(sums) => add_scaled(sum, scale, &sums[(span.end - 1) * sum.len()..]),
            Self::Ranges(sums) => sums.add_to(sum, scale, span),
        }
    }
}

impl Timeline {
    pub fn new(strata: &[usize], start: Option<&[f64]>, stop: &[f64], event: &[bool]) -> Self {
        let groups = Units::from_labels(strata);
        let mut spans = vec![0..0; stop.len()];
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
            first += times.len();
        }
        Self::from_spans(spans, first)
    }

    fn from_spans(spans: Vec<Range<usize>>, times: usize) -> Self {
        let mut furthest = vec![0; times + 1];
        spans.iter().for_each(|span| furthest[span.start] = furthest[span.start].max(span.end));
        let (mut periods, mut period_of) = (Vec::new(), Vec::with_capacity(times));
        let (mut start, mut reach) = (0, 0);
        for (time, &end) in furthest[..times].iter().enumerate() {
            period_of.push(periods.len());
            reach = reach.max(end);
            if reach <= time + 1 {
                periods.push(start..time + 1);
                start = time + 1;
            }
        }
        let label = |span: &Range<usize>| {
            if span.is_empty() {
                periods.len()
            } else {
                period_of[span.start]
            }
        };
        let labels: Vec<usize> = spans.iter().map(label).collect();
        periods.push(times..times);
        let late_entry = spans.iter().zip(&labels).any(|(span, &k)| span.start > periods[k].start);
        Self { spans, periods, labels, late_entry }
    }

    /// The number of event times.
    pub fn times(&self) -> usize {
        self.periods.last().map_or(0, |last| last.end)
    }

    /// For each time, the sum over the rows at risk of `risk * values(row)`, `width` numbers wide.
    pub fn sum_at_risk<'v>(
        &self,
        risks: &[f64],
        width: usize,
        values: impl Fn(usize) -> &'v [f64],
    ) -> Vec<f64> {
        let rows = (0..risks.len()).filter(|&row| risks[row] != 0.0);
        let terms = rows.map(|row| (self.spans[row].clone(), risks[row], values(row)));
        if self.late_entry {
            return sum_covering(self.times(), width, terms);
        }
        let mut sums = vec![0.0; self.times() * width];
        for (span, risk, values) in terms {
            add_scaled(&mut sums[(span.end - 1) * width..], risk, values);
        }
        for times in self.periods.iter().filter(|times| !times.is_empty()) {
            for k in (times.start * width..(times.end - 1) * width).rev() {
                sums[k] += sums[k + width];
            }
        }
        sums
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
