//! The risk set at any time, to the second power of `t`, without a sweep over all the data.
//!
//! The times are cut into *cells*, in each of which few rows join or leave. The risk set is stored
//! at the last time of each, and the rest are found by walking back from there.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::kernel::dispatch::prefetch;
use crate::kernel::quadrature::sum_rule;
use crate::kernel::triangle::{add_product, add_square, largest_row_sum, trace, triangle_size};
use crate::kernel::{add_scaled, dot, Rows};
use crate::likelihood::cox::sweep::CANCELLED;
use crate::likelihood::cox::Cox;
use crate::likelihood::strata::Ties;

/// Up to this many tied events, their steps and their sums are worked out each time.
const FEW_EVENTS: usize = 44;

/// Few rows are longer than this many times the root mean square.
const USUAL: f64 = 1.1;

/// A sum of `weight * exp(x . t)` over some rows, by its moments.
#[derive(Clone)]
pub struct ExponentialSum {
    pub value: f64,
    pub first: Vec<f64>,
    /// A triangle.
    pub second: Vec<f64>,
    /// A length that few rows exceed, and the sum of `weight * |x|^2` times any excess over it.
    usual: f64,
    excess: f64,
}

impl ExponentialSum {
    fn new(p: usize, usual: f64) -> Self {
        let (first, second) = (vec![0.0; p], vec![0.0; triangle_size(p)]);
        Self { value: 0.0, first, second, usual, excess: 0.0 }
    }

    fn clear(&mut self) {
        (self.value, self.excess) = (0.0, 0.0);
        self.first.fill(0.0);
        self.second.fill(0.0);
    }

    #[inline]
    pub fn add(&mut self, weight: f64, x: &[f64]) {
        self.value += weight;
        add_scaled(&mut self.first, weight, x);
        add_square(&mut self.second, weight, x);
        let square = dot(x, x);
        if square > self.usual * self.usual {
            self.excess += weight * square * (square.sqrt() - self.usual);
        }
    }

    /// Bounds on the norms of the second and third derivatives at 0.
    pub fn bounds(&self) -> [f64; 2] {
        let second = largest_row_sum(&self.second, self.first.len()).min(self.spread().abs());
        [second, self.usual * second + self.excess.abs()]
    }

    /// The sum of `weight * |x|^2`.
    pub fn spread(&self) -> f64 {
        trace(&self.second, self.first.len())
    }

    /// The value and the gradient at `t`.
    pub fn at(&self, t: &[f64]) -> (f64, Vec<f64>) {
        let mut gradient = self.first.clone();
        add_product(&mut gradient, 1.0, &self.second, t);
        (self.value + 0.5 * (dot(&self.first, t) + dot(&gradient, t)), gradient)
    }
}

/// What happens at one time.
#[derive(Clone)]
pub struct Moment {
    /// The risks of those at risk.
    pub at_risk: ExponentialSum,
    /// The risks of those who fail, if that makes several steps; otherwise empty.
    pub failing: ExponentialSum,
    /// Each event's weight over its relative risk, as a function of `-t`.
    pub rarity: ExponentialSum,
    /// The number of events, and their total weight.
    pub events: (usize, f64),
}

/// `sums[a][b]` is the sum over a time's steps of `weight * fraction^b / risk^a`.
#[derive(Default)]
pub struct StepSums {
    pub sums: [[f64; 4]; 5],
    /// The least risk of any step.
    pub least: f64,
}

impl StepSums {
    /// The function `Theta` by which the events' rarity is multiplied in chi-squared, and its first
    /// two derivatives in the risk of the set.
    pub fn theta(&self) -> [f64; 3] {
        let [a, b, c] = [1, 2, 3].map(|power| self.sums[power][0] - self.sums[power][1]);
        let curvature = if self.sums[1][1] > 0.0 { 2.0 * (b * b / a - c) / (a * a) } else { 0.0 };
        [a.recip(), b / (a * a), curvature]
    }
}

struct TimeCell {
    times: Range<usize>,
    /// The risk set at the last time.
    at_risk: ExponentialSum,
    /// All of that time, if it has many events.
    last: Option<Box<Moment>>,
}

pub struct RiskSets<'a> {
    pub cox: &'a Cox,
    pub design: Rows<'a>,
    /// Each row's weight times its relative risk at `t = 0`.
    pub risks: Vec<f64>,
    /// The sum over no rows.
    empty: ExponentialSum,
    cells: Vec<TimeCell>,
    /// The fractions and the multiplicities of the steps of many tied events, by their number.
    rules: BTreeMap<usize, Vec<(f64, f64)>>,
}

impl<'a> RiskSets<'a> {
    /// `None` if rows that leave take too many of a risk set's digits with them.
    pub fn new(cox: &'a Cox, design: Rows<'a>, risks: Vec<f64>) -> Option<Self> {
        let (order, p) = (cox.order(), design.width());
        let squares: f64 = design.iter().zip(&risks).map(|(x, risk)| risk * dot(x, x)).sum();
        let empty = ExponentialSum::new(p, USUAL * (squares / risks.iter().sum::<f64>()).sqrt());
        let mut sets =
            Self { cox, design, risks, empty, cells: Vec::new(), rules: BTreeMap::new() };
        // A cell's sums take about as much memory as the design of `2 p` rows. Each unit walks one.
        let most = p + 30;
        for times in cox.timeline.periods.iter().rev() {
            let (mut at_risk, mut joined, mut work) = (sets.empty.clone(), 0.0, usize::MAX);
            for time in times.clone().rev() {
                sets.join(time, &mut at_risk);
                joined += order.exits(time).iter().map(|&row| sets.risks[row]).sum::<f64>();
                if at_risk.value.is_nan() || at_risk.value * CANCELLED <= joined {
                    return None;
                }
                let (events, is_crowded) = (order.events(time), order.events(time) > FEW_EVENTS);
                work = work.saturating_add(order.exits(time).len());
                match sets.cells.last_mut() {
                    Some(cell) if work <= most && !is_crowded => cell.times.start = time,
                    _ => {
                        let last = is_crowded.then(|| Box::new(sets.moment(time, at_risk.clone())));
                        sets.cells.push(TimeCell {
                            times: time..time + 1,
                            at_risk: at_risk.clone(),
                            last,
                        });
                        work = if is_crowded { usize::MAX } else { events };
                    }
                }
                for count in [events, events - 1]
                    .into_iter()
                    .filter(|_| is_crowded && cox.ties == Ties::Efron)
                {
                    sets.rules.entry(count).or_insert_with(|| sum_rule(count));
                }
                sets.leave(time, &mut at_risk);
                work = work.saturating_add(order.entries(time).len());
            }
        }
        sets.cells.reverse();
        Some(sets)
    }

    fn join(&self, time: usize, at_risk: &mut ExponentialSum) {
        self.cox
            .order()
            .exits(time)
            .iter()
            .for_each(|&row| at_risk.add(self.risks[row], self.design.row(row)));
    }

    fn leave(&self, time: usize, at_risk: &mut ExponentialSum) {
        self.cox
            .order()
            .entries(time)
            .iter()
            .for_each(|&row| at_risk.add(-self.risks[row], self.design.row(row)));
    }

    /// An event's weight over its relative risk at `t = 0`.
    pub fn rarity(&self, row: usize) -> f64 {
        self.cox.weights[row].powi(2) / self.risks[row]
    }

    /// Whether this many tied events make several steps.
    pub fn has_steps(&self, events: usize) -> bool {
        self.cox.ties == Ties::Efron && events > 1
    }

    fn set_events(&self, time: usize, moment: &mut Moment) {
        moment.failing.clear();
        moment.rarity.clear();
        moment.events = (self.cox.order().events(time), 0.0);
        for &row in self.cox.order().exits(time).iter().filter(|&&row| self.cox.event[row]) {
            moment.events.1 += self.cox.weights[row];
            moment.rarity.add(self.rarity(row), self.design.row(row));
            if self.has_steps(moment.events.0) {
                moment.failing.add(self.risks[row], self.design.row(row));
            }
        }
    }

    fn moment(&self, time: usize, at_risk: ExponentialSum) -> Moment {
        let empty = self.empty.clone();
        let mut moment =
            Moment { at_risk, failing: empty.clone(), rarity: empty, events: (0, 0.0) };
        self.set_events(time, &mut moment);
        moment
    }

    /// Gives `visit` the fraction and the weight of each step of these `events`.
    pub fn each_step(&self, (count, weight): (usize, f64), mut visit: impl FnMut(f64, f64)) {
        let share = weight / count as f64;
        match self.rules.get(&count) {
            _ if count == 0 => {}
            _ if !self.has_steps(count) => visit(0.0, weight),
            Some(rule) => rule.iter().for_each(|&(fraction, steps)| visit(fraction, steps * share)),
            None if count > 64 * FEW_EVENTS => sum_rule(count)
                .into_iter()
                .for_each(|(fraction, steps)| visit(fraction, steps * share)),
            None => (0..count).for_each(|k| visit(k as f64 / count as f64, share)),
        }
    }

    /// The sums over the steps of `events`, given the risks of the set and of those who fail.
    pub fn step_sums(&self, events: (usize, f64), at_risk: f64, failing: f64) -> StepSums {
        let mut found = StepSums { least: f64::INFINITY, ..StepSums::default() };
        self.each_step(events, |fraction, mut term| {
            let risk = at_risk - fraction * failing;
            let (inverse, powers) =
                (risk.recip(), [1.0, fraction, fraction.powi(2), fraction.powi(3)]);
            found.least = found.least.min(risk);
            for sums in &mut found.sums[1..] {
                term *= inverse;
                add_scaled(sums, term, &powers);
            }
        });
        found
    }

    /// The times of each cell.
    pub fn cells(&self) -> impl ExactSizeIterator<Item = Range<usize>> + '_ {
        self.cells.iter().map(|cell| cell.times.clone())
    }

    /// The cells that lie wholly within `times`, and the times that those leave at each end.
    pub fn split(&self, times: Range<usize>) -> (Range<usize>, [Range<usize>; 2]) {
        let first = self.cells.partition_point(|cell| cell.times.start < times.start);
        let end = self.cells.partition_point(|cell| cell.times.end <= times.end);
        if first > end {
            return (0..0, [times, 0..0]);
        }
        let start_of =
            |cell: usize| self.cells.get(cell).map_or(times.end, |cell| cell.times.start);
        (first..end, [times.start..start_of(first), start_of(end)..times.end])
    }

    /// Visits each of some `times` of one cell, from the last to the first.
    pub fn walk(&self, times: Range<usize>, mut visit: impl FnMut(usize, &Moment)) {
        if times.is_empty() {
            return;
        }
        let cell = &self.cells[self.cells.partition_point(|cell| cell.times.end <= times.start)];
        if let Some(moment) = &cell.last {
            return visit(times.start, moment);
        }
        for &row in (times.start..cell.times.end).flat_map(|time| self.cox.order().exits(time)) {
            prefetch(self.design.row(row));
            prefetch(&self.risks[row..=row]);
        }
        let empty = self.empty.clone();
        let mut moment = Moment {
            at_risk: cell.at_risk.clone(),
            failing: empty.clone(),
            rarity: empty,
            events: (0, 0.0),
        };
        for time in (times.start..cell.times.end).rev() {
            if time + 1 < cell.times.end {
                self.leave(time + 1, &mut moment.at_risk);
                self.join(time, &mut moment.at_risk);
            }
            if time < times.end {
                self.set_events(time, &mut moment);
                visit(time, &moment);
            }
        }
    }
}
