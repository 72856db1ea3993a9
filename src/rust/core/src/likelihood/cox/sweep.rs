//! The score and the totals of a Cox model at many points, in one sweep back through time.
//!
//! Each point has a lane of every sum, and its own rows left out. A row joins the sums at its last
//! time, and is subtracted after its first. Cost: O(n p) for each point, with no memory of its own.
//! With a sparse design, `p` is only the number of entries in a row.

use std::collections::BTreeMap;

use super::block_means::BlockMeans;
use super::hazard::relative_risks;
use super::Cox;
use crate::error::Result;
use crate::interface::{BatchEvaluation, Evaluation, Removal, Totals};
use crate::kernel::dispatch::{dispatched, multiply_add, prefetch};
use crate::kernel::lanes::{
    accumulate, add_product, all_within, exponentials, products, transposed, Lanes,
};
use crate::kernel::vector_math::horner;
use crate::kernel::{add_scaled, cut, dot, Control, Rows, Vector};
use crate::likelihood::strata::Ties;
use crate::predictor::{Linear, Sparse};

const LANES: usize = 16;
/// A risk set this much smaller than all that has passed through its sums has lost too many digits.
pub const CANCELLED: f64 = 1e7;
/// `-ln(1 - y) / y`, to rounding for `|y| < NEAR`.
const LOGARITHM: [f64; 8] = [1.0, 0.5, 1.0 / 3.0, 0.25, 0.2, 1.0 / 6.0, 1.0 / 7.0, 0.125];
const NEAR: f64 = 0.02;

/// The data of a sweep, which all its lanes share.
struct Data<'a> {
    cox: &'a Cox,
    /// The entries of each row of the design.
    design: Rows<'a>,
    /// If this is given, they are its own, and all sums are over its slots.
    sparse: Option<&'a Sparse>,
    /// Each row's weight times its relative risk at `t = 0`.
    risks: Vec<f64>,
    /// The weighted sums over the events of the log of that relative risk, and of the design.
    event_sums: (f64, Vec<f64>),
}

/// The sums over a set of rows of their risks, and of those times the design.
struct RiskSums {
    risk: Lanes<LANES>,
    moments: Vec<Lanes<LANES>>,
}

/// The events of one time.
struct Events {
    count: Lanes<LANES>,
    weight: Lanes<LANES>,
    /// The sum of each one's weight over its relative risk.
    rarity: Lanes<LANES>,
}

struct TimeSweep<'a> {
    data: &'a Data<'a>,
    points: Vec<Lanes<LANES>>,
    /// For a sparse design, the moments and the means of the columns that are not shared.
    by_blocks: Option<BlockMeans<'a, LANES>>,
    /// For each row that some lane leaves out, a bit for each that does.
    absent: BTreeMap<usize, u32>,
    /// Whether any such row begins or ends at each time.
    touched: Vec<bool>,
    at_risk: RiskSums,
    failing: RiskSums,
    /// The total risk that has joined since the start of the period.
    joined: Lanes<LANES>,
    /// The greatest ratio so far of that to a risk set.
    cancellation: Lanes<LANES>,
    /// The sums over the steps of their weight times the log of the risk set, and times its mean.
    logarithms: Lanes<LANES>,
    means: Vec<Lanes<LANES>>,
    chisq: Lanes<LANES>,
}

impl Data<'_> {
    fn add_row(&self, row: usize, scale: f64, sums: &mut [f64]) {
        match self.sparse {
            Some(sparse) => sparse.add_row(row, scale, sums),
            None => add_scaled(sums, scale, self.design.row(row)),
        }
    }
}

impl RiskSums {
    fn new(p: usize) -> Self {
        Self { risk: [0.0; LANES], moments: vec![[0.0; LANES]; p] }
    }

    #[inline(always)]
    fn add<const FUSED: bool>(&mut self, x: &[f64], risk: Lanes<LANES>) {
        self.risk.iter_mut().zip(risk).for_each(|(sum, risk)| *sum += risk);
        accumulate::<FUSED, LANES>(&mut self.moments, x, risk);
    }
}

impl TimeSweep<'_> {
    /// A row's risk in each lane, and 1 or 0 for whether it is there.
    #[inline(always)]
    fn risk<const FUSED: bool>(&self, row: usize, time: usize) -> [Lanes<LANES>; 2] {
        let shared = &self.points[..self.means.len()];
        let mut moves = products::<FUSED, LANES>(self.data.design.row(row), shared);
        if let Some((first, own)) = self.data.sparse.map(|sparse| sparse.own(row)) {
            let own = products::<FUSED, LANES>(own, &self.points[first..]);
            moves.iter_mut().zip(own).for_each(|(sum, x)| *sum += x);
        }
        let (mut risk, mut present) = (exponentials::<FUSED, LANES>(moves), [1.0; LANES]);
        risk.iter_mut().for_each(|x| *x *= self.data.risks[row]);
        if let Some(bits) = self.touched[time].then(|| self.absent.get(&row)).flatten() {
            for lane in (0..LANES).filter(|lane| bits >> lane & 1 == 1) {
                (risk[lane], present[lane]) = (0.0, 0.0);
            }
        }
        [risk, present]
    }

    #[inline(always)]
    fn add_row<const FUSED: bool>(&mut self, row: usize, risk: Lanes<LANES>) {
        self.at_risk.add::<FUSED>(self.data.design.row(row), risk);
        if let Some(blocks) = &mut self.by_blocks {
            blocks.add_row::<FUSED>(row, risk);
        }
    }

    /// Adds the rows whose last time this is. `tied` says that the risks of its events are needed.
    #[inline(always)]
    fn join<const FUSED: bool>(&mut self, time: usize, tied: bool) -> Events {
        let (cox, design) = (self.data.cox, self.data.design);
        let mut events = Events { count: [0.0; LANES], weight: [0.0; LANES], rarity: [0.0; LANES] };
        for (k, &row) in cox.order().exits(time).iter().enumerate() {
            let soon = cox.order().coming(time, k);
            prefetch(design.row(soon));
            prefetch(&self.data.risks[soon..=soon]);
            prefetch(&cox.weights[soon..=soon]);
            let [risk, present] = self.risk::<FUSED>(row, time);
            self.add_row::<FUSED>(row, risk);
            self.joined.iter_mut().zip(risk).for_each(|(sum, risk)| *sum += risk);
            if cox.event[row] {
                for lane in 0..LANES {
                    let weight = present[lane] * cox.weights[row];
                    events.count[lane] += present[lane];
                    events.weight[lane] += weight;
                    events.rarity[lane] += weight * weight / (risk[lane] + (1.0 - present[lane]));
                }
                if tied {
                    self.failing.add::<FUSED>(design.row(row), risk);
                    self.by_blocks.iter_mut().for_each(|blocks| blocks.failing.push((row, risk)));
                }
            }
        }
        events
    }

    /// One step of this `weight` in each lane. Returns the rises in the hazard.
    #[inline(always)]
    fn step<const FUSED: bool>(
        &mut self,
        weight: Lanes<LANES>,
        mut risk: Lanes<LANES>,
    ) -> Lanes<LANES> {
        let (mut hazard, mut gap) = ([0.0; LANES], [0.0; LANES]);
        for lane in 0..LANES {
            risk[lane] = if weight[lane] > 0.0 { risk[lane] } else { self.joined[lane] + 1.0 };
        }
        for lane in 0..LANES {
            let inverse = risk[lane].recip();
            hazard[lane] = weight[lane] * inverse;
            gap[lane] = 1.0 - risk[0] * inverse;
            let lost = (self.joined[lane] * inverse).abs();
            self.cancellation[lane] =
                if lost > self.cancellation[lane] { lost } else { self.cancellation[lane] };
        }
        // The lanes are nearly always close, so one logarithm and a short series serve them all.
        if all_within(&gap, NEAR) {
            let first = risk[0].ln();
            for lane in 0..LANES {
                let logarithm = multiply_add::<FUSED>(
                    gap[lane],
                    horner::<FUSED, 8>(&LOGARITHM, gap[lane]),
                    first,
                );
                self.logarithms[lane] += weight[lane] * logarithm;
            }
        } else {
            (0..LANES).for_each(|lane| self.logarithms[lane] += weight[lane] * risk[lane].ln());
        }
        hazard
    }

    /// Efron's steps. Returns the rises in the hazard, and the parts that an event escapes.
    #[inline(always)]
    fn tied_steps<const FUSED: bool>(
        &mut self,
        steps: usize,
        events: &Events,
    ) -> [Lanes<LANES>; 2] {
        let (mut hazard, mut escaped, mut share) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        share
            .iter_mut()
            .zip(events.count)
            .for_each(|(share, count)| *share = count.max(1.0).recip());
        for k in (0..steps).map(|k| k as f64) {
            let (mut weight, mut risk) = ([0.0; LANES], [0.0; LANES]);
            for lane in 0..LANES {
                weight[lane] =
                    if k < events.count[lane] { events.weight[lane] * share[lane] } else { 0.0 };
                risk[lane] = self.at_risk.risk[lane] - k * share[lane] * self.failing.risk[lane];
            }
            let rise = self.step::<FUSED>(weight, risk);
            for lane in 0..LANES {
                hazard[lane] += rise[lane];
                escaped[lane] += k * share[lane] * rise[lane];
            }
        }
        [hazard, escaped]
    }

    #[inline(always)]
    fn visit<const FUSED: bool>(&mut self, time: usize) {
        let cox = self.data.cox;
        let steps = cox.order().events(time);
        let tied = cox.ties == Ties::Efron && steps > 1;
        let events = self.join::<FUSED>(time, tied);
        let [hazard, escaped] = match tied {
            true => self.tied_steps::<FUSED>(steps, &events),
            false => [self.step::<FUSED>(events.weight, self.at_risk.risk), [0.0; LANES]],
        };
        if let Some(blocks) = &mut self.by_blocks {
            blocks.add_time::<FUSED>(hazard, escaped);
        }
        for (sum, moment) in self.means.iter_mut().zip(&self.at_risk.moments) {
            *sum = add_product::<FUSED, LANES>(*sum, hazard, *moment);
        }
        if tied {
            let spared = escaped.map(|x| -x);
            for (sum, moment) in self.means.iter_mut().zip(&mut self.failing.moments) {
                *sum = add_product::<FUSED, LANES>(*sum, spared, std::mem::take(moment));
            }
            self.failing.risk = [0.0; LANES];
        }
        for lane in 0..LANES {
            let met = if events.count[lane] > 0.0 { hazard[lane] - escaped[lane] } else { 1.0 };
            self.chisq[lane] += events.rarity[lane] / met - events.weight[lane];
        }
        for &row in cox.order().entries(time) {
            let [mut risk, _] = self.risk::<FUSED>(row, time);
            risk.iter_mut().for_each(|x| *x = -*x);
            self.add_row::<FUSED>(row, risk);
        }
    }

    /// What one lane found, unless it has lost its digits.
    fn evaluation(&self, lane: usize, t: &[f64], rows: &[usize]) -> Option<Evaluation> {
        let Data { cox, risks, event_sums, .. } = self.data;
        let (mut logarithm, mut sum) = event_sums.clone();
        for &row in rows.iter().filter(|&&row| cox.event[row]) {
            logarithm -= cox.weights[row] * (risks[row] / cox.weights[row]).ln();
            self.data.add_row(row, -cox.weights[row], &mut sum);
        }
        let deviance = 2.0 * (self.logarithms[lane] - logarithm - dot(&sum, t));
        let own = self.by_blocks.iter().flat_map(|blocks| &blocks.means[self.means.len()..]);
        sum.iter_mut().zip(self.means.iter().chain(own)).for_each(|(sum, mean)| *sum -= mean[lane]);
        let gathered = self.data.sparse.map(|sparse| sparse.gather(&sum));
        let score = gathered.unwrap_or_else(|| Vector::from(sum));
        let totals = Totals { deviance, chisq: self.chisq[lane] };
        let is_sound = (deviance + totals.chisq + score.sum()).is_finite()
            && self.cancellation[lane] < CANCELLED;
        is_sound.then_some(Evaluation { is_valid: true, score, totals })
    }
}

#[inline(always)]
fn sweep_loops<const FUSED: bool>(sweep: &mut TimeSweep) {
    for times in &sweep.data.cox.timeline.periods {
        sweep.at_risk.moments.fill([0.0; LANES]);
        (sweep.at_risk.risk, sweep.joined) = ([0.0; LANES], [0.0; LANES]);
        for time in times.clone().rev() {
            sweep.visit::<FUSED>(time);
        }
        if let Some(blocks) = &mut sweep.by_blocks {
            blocks.end_period::<FUSED>();
        }
    }
}

dispatched! {
    fn run(sweep: &mut TimeSweep) -> () = sweep_loops
}

impl BatchEvaluation for Cox {
    fn takes_sparse(&self) -> bool {
        true
    }

    /// The evaluation at each of `points` without its removed rows, or `None` where a sweep will
    /// not do.
    fn evaluate_points(
        &self,
        control: &Control,
        linear: &Linear,
        sparse: Option<&Sparse>,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Option<Evaluation>>> {
        let spread = sparse.map(|sparse| sparse.spread(points));
        let slots = sparse.map_or(points.width(), Sparse::slots);
        let points = spread.as_ref().map_or(points, |spread| Rows::new(spread, slots));
        let (design, risks) = (
            sparse.map_or(linear.rows(), Sparse::rows),
            relative_risks(self, &self.weights, linear.base()).0,
        );
        let mut data = Data { cox: self, design, sparse, risks, event_sums: (0.0, Vec::new()) };
        let mut event_sums = (0.0, vec![0.0; slots]);
        for &row in &self.events {
            event_sums.0 += self.weights[row] * (data.risks[row] / self.weights[row]).ln();
            data.add_row(row, self.weights[row], &mut event_sums.1);
        }
        data.event_sums = event_sums;
        let (width, mut found) = (sparse.map_or(slots, |sparse| sparse.widths().1), Vec::new());
        for some in cut(0..points.count(), LANES) {
            control.check()?;
            let (mut absent, mut touched) = (BTreeMap::new(), vec![false; self.timeline.times()]);
            for (lane, removal) in removals[some.clone()].iter().enumerate() {
                for &row in removal.rows.iter().filter(|&&row| self.weights[row] > 0.0) {
                    let span = &self.timeline.spans[row];
                    *absent.entry(row).or_default() |= 1 << lane;
                    (touched[span.start], touched[span.end - 1]) = (true, true);
                }
            }
            let mut sweep = TimeSweep {
                data: &data,
                points: transposed(points.part(some.clone())),
                by_blocks: sparse.map(BlockMeans::new),
                absent,
                touched,
                at_risk: RiskSums::new(width),
                failing: RiskSums::new(width),
                joined: [0.0; LANES],
                cancellation: [0.0; LANES],
                logarithms: [0.0; LANES],
                means: vec![[0.0; LANES]; width],
                chisq: [0.0; LANES],
            };
            run(&mut sweep);
            found.extend(
                some.enumerate()
                    .map(|(lane, k)| sweep.evaluation(lane, points.row(k), removals[k].rows)),
            );
        }
        Ok(found)
    }
}
