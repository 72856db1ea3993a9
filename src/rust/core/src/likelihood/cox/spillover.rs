//! What the deletion of one row does to the score residuals of the others.
//!
//! At each step that it meets, the others' shares of the risk rise and their mean moves. With its
//! own event goes a rise in the hazard. See "Cox scores" in docs/mathematics.md.

use super::hazard::{Hazard, Step};
use super::timeline::SpanSums;
use super::Cox;
use crate::interface::{Projection, Removal, Share, Spill, SpillBounds, Spillover};
use crate::kernel::add_scaled;

/// A sum of this power of the inverse risks bounds the greatest of them.
const PEAK_POWER: i32 = 8;

/// What is summed over the rows of a risk set, each times its risk.
const MOMENTS: usize = 8;

fn moments(Projection { value, size, pull, mass }: Projection, risk: f64) -> [f64; MOMENTS] {
    let square = risk * mass;
    [value, pull, pull * value, size, pull.abs(), pull.abs() * size, square, square * size * size]
}

/// Bounds on the means of a risk set. Each pair is a sum of pulls, and then a norm by masses.
struct Sizes {
    mean: f64,
    shares: [f64; 2],
    /// The shares, each times the size of its row.
    weighted: [f64; 2],
}

impl Sizes {
    fn new(sums: &[f64], risk: f64) -> Self {
        Self {
            mean: sums[3] / risk,
            shares: [sums[4] / risk, sums[6].sqrt() / risk],
            weighted: [sums[5] / risk, sums[7].sqrt() / risk],
        }
    }

    /// The shares times their rows' distances from a `mean`.
    fn centred(&self, kind: usize, mean: f64) -> f64 {
        self.weighted[kind] + self.shares[kind] * mean
    }
}

/// The rows that fail at one time.
#[derive(Clone, Copy, Default)]
struct Failing {
    sums: [f64; MOMENTS],
    risk: f64,
    /// The sums of their weights times their pulls, and times the sizes of those; and of their
    /// squared weights times their masses.
    events: [f64; 3],
}

/// What a row spills at one time for each unit of its risk. Each pair is a constant, and a factor
/// on the row's value or its size.
#[derive(Clone, Copy, Default)]
struct Exposure {
    cross: [f64; 2],
    absolute: [f64; 2],
    /// The norm of the change in the others' expected events.
    norm: [f64; 2],
    /// The squares of that in the events themselves, which are of other rows at each time.
    squares: [f64; 2],
}

impl Exposure {
    const WIDTH: usize = 8;

    fn pack(&self) -> impl Iterator<Item = f64> {
        [self.cross, self.absolute, self.norm, self.squares].into_iter().flatten()
    }

    fn unpack(sums: [f64; Self::WIDTH]) -> Self {
        let [cross, absolute, norm, squares] = [0, 2, 4, 6].map(|k| [sums[k], sums[k + 1]]);
        Self { cross, absolute, norm, squares }
    }

    fn spill(&self, risk: f64, Projection { value, size, .. }: Projection) -> Spill {
        let at = |pair: [f64; 2], x: f64| risk * (pair[0] + pair[1] * x);
        Spill {
            cross: at(self.cross, value),
            absolute: at(self.absolute, size),
            error: 0.0,
            norm: at(self.norm, size) + at(self.squares.map(f64::sqrt), size),
        }
    }
}

/// What an event spills, besides its [`Exposure`].
#[derive(Clone, Copy, Default)]
struct Event {
    /// For each unit of its weight: the cross term, its size and its norm.
    removed: [f64; 3],
    /// The part of [`Exposure::cross`] that it escapes under Efron's rule.
    escaped: [f64; 2],
    /// [`Exposure::absolute`] of its own time, whose steps lose its weight.
    overlap: [f64; 2],
    /// The size and the norm of the change from spacing the tied steps anew.
    respaced: [f64; 2],
}

/// The terms of one time, from the [`moments`] of those `at_risk`.
fn of_time(steps: &[Step], at_risk: &[f64], failing: &Failing) -> (Exposure, Event) {
    let (mut exposure, mut event) = (Exposure::default(), Event::default());
    let Some(last) = steps.last() else { return (exposure, event) };
    let (count, weight, mut inverse) = (steps.len() as f64, last.hazard * last.risk, 0.0);
    for &Step { fraction, risk, .. } in steps {
        let [mean, pull, product] =
            [0, 1, 2].map(|k| (at_risk[k] - fraction * failing.sums[k]) / risk);
        let (covariance, excess) =
            (product - pull * mean, failing.events[0] / count - weight * pull);
        let cross = [-excess * mean - weight * covariance, excess];
        add_scaled(&mut exposure.cross, risk.recip(), &cross);
        add_scaled(&mut event.escaped, fraction / risk, &cross);

        let sizes = Sizes::new(at_risk, risk);
        let centred = [0, 1].map(|kind| sizes.centred(kind, sizes.mean));
        let met = [failing.events[1] / count + weight * sizes.shares[0], weight * sizes.shares[1]];
        for (kind, sum) in [&mut exposure.absolute, &mut exposure.norm].into_iter().enumerate() {
            let constant = weight * centred[kind] + met[kind] * sizes.mean;
            add_scaled(sum, risk.recip(), &[constant, met[kind]]);
        }
        add_scaled(&mut event.removed, count.recip(), &[covariance, centred[0], centred[1]]);
        inverse += (count * risk).recip();
    }
    let (sizes, own) = (Sizes::new(at_risk, last.risk), Sizes::new(&failing.sums, last.risk));
    let events = [failing.events[1], failing.events[2].sqrt()];
    exposure.squares = [sizes.mean, 1.0].map(|x| (events[1] * inverse * x).powi(2));
    event.overlap = exposure.absolute;
    if last.fraction > 0.0 {
        let share = failing.risk / last.risk;
        let drift = own.mean + share * sizes.mean;
        event.respaced = [0, 1].map(|kind| {
            let shares = own.centred(kind, sizes.mean)
                + share * sizes.centred(kind, sizes.mean)
                + sizes.shares[kind] * drift;
            (1.0 + share) * (count * weight * shares + events[kind] * drift) / (count - 1.0).powi(2)
        });
    }
    (exposure, event)
}

/// The terms of every time.
fn of_times(hazard: &Hazard, projection: &dyn Fn(usize) -> Projection) -> (SpanSums, Vec<Event>) {
    let (cox, line, risks) = (hazard.cox, &hazard.cox.timeline, &hazard.risks);
    let all: Vec<_> = (0..risks.len()).map(|row| moments(projection(row), risks[row])).collect();
    let at_risk = line.sum_at_risk(risks, MOMENTS, |row| &all[row]);
    let mut failing = vec![Failing::default(); line.times()];
    for &row in &cox.events {
        let (Projection { pull, mass, .. }, weight) = (projection(row), cox.weights[row]);
        let sums = &mut failing[line.spans[row].end - 1];
        add_scaled(&mut sums.sums, risks[row], &all[row]);
        add_scaled(&mut sums.events, weight, &[pull, pull.abs(), weight * mass]);
        sums.risk += risks[row];
    }
    drop(all);
    let mut exposures = Vec::with_capacity(line.times() * Exposure::WIDTH);
    let mut events = Vec::with_capacity(line.times());
    for (time, (at_risk, failing)) in at_risk.chunks_exact(MOMENTS).zip(&failing).enumerate() {
        let steps = &hazard.steps[hazard.steps_in(time..time + 1)];
        let (exposure, event) = of_time(steps, at_risk, failing);
        exposures.extend(exposure.pack());
        events.push(event);
    }
    (SpanSums::new(line, exposures, Exposure::WIDTH), events)
}

impl Spillover for Cox {
    fn shares(&self, eta: &[f64]) -> Vec<Share> {
        let (hazard, line) = (Hazard::new(self, eta, Removal::default()), &self.timeline);
        let mut powers = vec![0.0; 2 * line.times()];
        for step in &hazard.steps {
            powers[2 * step.time] = step.risk.powi(-PEAK_POWER);
            powers[2 * step.time + 1] += step.hazard / step.risk;
        }
        let powers = SpanSums::new(line, powers, 2);
        let share = |(row, &risk): (usize, &f64)| {
            let mut sums = [0.0; 2];
            if self.weights[row] > 0.0 {
                powers.add_to(&mut sums, 1.0, line.spans[row].clone());
            }
            Share {
                greatest: risk * sums[0].powf(f64::from(PEAK_POWER).recip()),
                norm: risk * sums[1].sqrt(),
                events: if self.event[row] { self.weights[row] } else { 0.0 },
            }
        };
        hazard.risks.iter().enumerate().map(share).collect()
    }

    fn spills(&self, eta: &[f64], projection: &dyn Fn(usize) -> Projection) -> Vec<Spill> {
        let hazard = Hazard::new(self, eta, Removal::default());
        let (exposures, events) = of_times(&hazard, projection);
        let spill = |row: usize| {
            let (span, risk, weight) =
                (&self.timeline.spans[row], hazard.risks[row], self.weights[row]);
            if weight == 0.0 {
                return Spill::default();
            }
            let (own, mut sums) = (projection(row), [0.0; Exposure::WIDTH]);
            exposures.add_to(&mut sums, 1.0, span.clone());
            let mut spill = Exposure::unpack(sums).spill(risk, own);
            if self.event[row] {
                let Event { removed, escaped, overlap, respaced } = events[span.end - 1];
                let part = weight / hazard.jumps[span.end - 1].events;
                spill.cross += weight * removed[0] - risk * (escaped[0] + escaped[1] * own.value);
                spill.absolute += weight * removed[1];
                spill.error = respaced[0] + part * risk * (overlap[0] + overlap[1] * own.size);
                spill.norm += weight * removed[2] + respaced[1];
            }
            spill
        };
        (0..eta.len()).map(spill).collect()
    }

    /// A term is a product of up to three shares, over up to two factors for what remains.
    fn remainder(&self, Share { greatest, norm, events }: Share, moved: f64) -> SpillBounds {
        let tilt = (2.0 * moved).exp();
        SpillBounds {
            growth: tilt.powi(3) / (1.0 - greatest * tilt).max(0.0).powi(2) - 1.0,
            mutual: 4.0 * (norm * norm + greatest * events),
        }
    }
}
