//! One step of a search: the best unit to remove or to put back, or a batch of them.

use rayon::prelude::*;

use super::goal::{Criterion, Skip, Verdict};
use super::record::Record;
use super::refitter::{Detail, Move, PredictedMove, Refitter, State, Trial};
use crate::error::Result;
use crate::kernel::{largest, Work};

/// Refits are made this many at a time, whatever the number of threads.
const TOGETHER: usize = 2;
/// Below this much work, a second thread takes longer to wake than it saves.
const WORTH_SHARING: Work = Work(4e4);
/// A careful step refits without every unit, if that is no more work than this.
const EVERY_UNIT: Work = Work(2e6);
/// Otherwise it may take this much, but at least and at most these numbers of refits.
const CAREFUL_WORK: Work = Work(2e7);
const CAREFUL_REFITS: (usize, usize) = (4, 32);
/// A prediction is taken to be out by this share of its doubt, or by [`SAFETY`] times the largest
/// share that a refit has shown.
const LEAST_SHARE: f64 = 0.1;
const SAFETY: f64 = 2.0;
/// A batch holds at most this share of the units, since its prediction is a plain sum.
const BATCH_SHARE: f64 = 0.02;

/// How sure a step makes of its choice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Care {
    /// It refits until no other unit could plausibly be better.
    Careful,
    /// It takes the better of the two best predictions.
    Quick,
}

pub struct Stepper<'r, 'a, R> {
    pub record: &'r mut Record<'a, R>,
    /// The work so far.
    pub spent: Work,
    /// The units that have left no estimate in the present step.
    pub failed: Vec<usize>,
}

/// The positions of the `count` least values, least first.
fn least(values: impl Iterator<Item = f64>, count: usize) -> Vec<usize> {
    if count > 1 {
        return largest(&values.map(|value| -value).collect::<Vec<_>>(), count);
    }
    let lower = |best: (Option<usize>, f64), (k, value)| {
        if value < best.1 {
            (Some(k), value)
        } else {
            best
        }
    };
    values.enumerate().fold((None, f64::INFINITY), lower).0.into_iter().take(count).collect()
}

impl<'r, 'a, R: Refitter> Stepper<'r, 'a, R> {
    pub fn new(record: &'r mut Record<'a, R>) -> Self {
        Self { record, spent: Work::NONE, failed: Vec::new() }
    }

    pub fn gap(&self, state: &State<R::Fit>, criterion: Criterion) -> f64 {
        self.record.goal.gap(state.outcome, criterion)
    }

    pub fn predict(
        &mut self,
        state: &State<R::Fit>,
        criterion: Criterion,
        way: Move,
        care: Care,
    ) -> Result<Vec<PredictedMove>> {
        let (refitter, goal) = (self.record.refitter, self.record.goal);
        self.record.exact.control.check()?;
        let mut members = state.members.iter().peekable();
        let units: Vec<usize> = match way {
            Move::Remove => {
                let stays = |unit: &&usize| {
                    members.next_if_eq(unit).is_none() && !state.barred.contains(unit)
                };
                self.record.exact.eligible.iter().filter(stays).copied().collect()
            }
            Move::Restore => state.members.clone(),
        };
        let detail = match care {
            _ if criterion.power == 0 && goal.criteria()[0].power == 0 => Detail::Estimate,
            Care::Quick => Detail::RoughStdError,
            Care::Careful => Detail::StdError,
        };
        self.spent += refitter.costs().predictions * if way == Move::Remove { 1.0 } else { 0.3 };
        refitter.predict(state, &units, way, detail, |outcome| goal.gap(outcome, criterion))
    }

    /// The state with each of `groups` of units moved, unless the search cannot go on from it.
    pub fn try_moves(
        &mut self,
        state: &State<R::Fit>,
        groups: &[&[usize]],
    ) -> Result<Vec<Option<State<R::Fit>>>> {
        let refitter = self.record.refitter;
        let refit = |units: &&[usize]| {
            let members = state.toggled(units);
            refitter.refit(state, &members).map(|trial| (members, trial))
        };
        let trials: Vec<_> = match groups.len() > 1 && refitter.costs().refit > WORTH_SHARING {
            true => groups.par_iter().map(refit).collect::<Result<_>>()?,
            false => groups.iter().map(refit).collect::<Result<_>>()?,
        };
        let accept = |(members, Trial { outcome, fit, work }): (Vec<usize>, Trial<R::Fit>)| {
            self.spent += work;
            match self.record.goal.verdict(outcome) {
                Verdict::Skipped(reason) if reason != Skip::Borderline => {
                    self.record.skip(reason, &members);
                    if let (Skip::NoEstimate(_), [unit]) = (reason, &state.toggled(&members)[..]) {
                        self.failed.push(*unit);
                    }
                    None
                }
                _ => fit.map(|fit| State { members, outcome, fit, barred: Vec::new() }),
            }
        };
        Ok(trials.into_iter().map(accept).collect())
    }

    /// The best single move, by real refits of those that are predicted to be best.
    pub fn choose(
        &mut self,
        state: &State<R::Fit>,
        criterion: Criterion,
        mut open: Vec<PredictedMove>,
        care: Care,
    ) -> Result<Option<State<R::Fit>>> {
        let (cost, start) = (self.record.refitter.costs().refit, self.spent);
        self.failed.clear();
        let is_exact = self.record.refitter.predicts_exactly();
        let (most, mut share) = match care {
            _ if is_exact => (1, 0.0),
            Care::Quick => (TOGETHER, 0.0),
            Care::Careful if cost * open.len() as f64 <= EVERY_UNIT => (open.len(), f64::MAX),
            Care::Careful => {
                let affordable = (CAREFUL_WORK / cost) as usize;
                (affordable.clamp(CAREFUL_REFITS.0, CAREFUL_REFITS.1), LEAST_SHARE)
            }
        };
        let (mut best, mut least_gap, mut tried) = (None, f64::INFINITY, 0);
        while tried < if best.is_some() { most } else { most.max(CAREFUL_REFITS.1) } {
            if care == Care::Quick && self.spent - start > CAREFUL_WORK && tried > 0 {
                break;
            }
            // The first refits are of the plain favourites, so that there is a gap to beat.
            let allowed = if tried == 0 || is_exact { 0.0 } else { share };
            let hope =
                |prediction: &PredictedMove| match prediction.gap - allowed * prediction.doubt {
                    _ if allowed == f64::MAX => f64::MIN,
                    hope if hope < least_gap => hope,
                    _ => f64::NAN,
                };
            let count = if allowed == f64::MAX { most } else { TOGETHER.min(most) };
            let mut chosen = least(open.iter().map(hope), count);
            if chosen.is_empty() {
                break;
            }
            let predictions: Vec<PredictedMove> = chosen.iter().map(|&k| open[k]).collect();
            let groups: Vec<&[usize]> =
                predictions.iter().map(|found| std::slice::from_ref(&found.unit)).collect();
            for (prediction, next) in predictions.iter().zip(self.try_moves(state, &groups)?) {
                let Some(next) = next else { continue };
                let gap = self.gap(&next, criterion);
                share =
                    share.max((SAFETY * (gap - prediction.gap).abs() / prediction.doubt).min(1e6));
                if gap < least_gap {
                    (best, least_gap) = (Some(next), gap);
                }
            }
            tried += chosen.len();
            chosen.sort_unstable();
            chosen.into_iter().rev().for_each(|k| _ = open.swap_remove(k));
        }
        if let Some(best) = &mut best {
            if best.size() > state.size() {
                best.barred = [&state.barred[..], &self.failed].concat();
            }
            self.record.consider(&best.members, best.outcome)?;
        }
        Ok(best)
    }

    /// Predicts, and then chooses.
    pub fn step(
        &mut self,
        state: &State<R::Fit>,
        criterion: Criterion,
        way: Move,
        care: Care,
    ) -> Result<Option<State<R::Fit>>> {
        let predictions = self.predict(state, criterion, way, care)?;
        self.choose(state, criterion, predictions, care)
    }

    /// Removes the first of `helpful`, or fewer if that goes wrong or goes too far.
    pub fn leap(
        &mut self,
        state: &State<R::Fit>,
        criterion: Criterion,
        helpful: &[usize],
    ) -> Result<Option<State<R::Fit>>> {
        let most = (BATCH_SHARE * self.record.exact.eligible.len() as f64) as usize;
        let (mut size, gap) = (helpful.len().div_ceil(2).min(most), self.gap(state, criterion));
        while size > 1 {
            match self.try_moves(state, &[&helpful[..size]])?.remove(0) {
                Some(next) if (0.0..gap).contains(&self.gap(&next, criterion)) => {
                    return Ok(Some(next))
                }
                _ => size /= 2,
            }
        }
        Ok(None)
    }
}

/// The units that are predicted to narrow a `gap`, best first and no more than would close it, and
/// whether they do.
pub fn helpful_units(predictions: &[PredictedMove], gap: f64) -> (Vec<usize>, bool) {
    let (mut units, mut left) = (Vec::new(), gap);
    let narrower = |found: &PredictedMove| if found.gap < gap { found.gap } else { f64::NAN };
    for k in least(predictions.iter().map(narrower), predictions.len()) {
        left -= gap - predictions[k].gap;
        if left < 0.0 {
            break;
        }
        units.push(predictions[k].unit);
    }
    (units, left < 0.0)
}
