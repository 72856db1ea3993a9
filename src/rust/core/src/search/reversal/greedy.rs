//! Greedy deletion, along several paths at once.
//!
//! The paths keep pace with each other, and all stop at the size at which the first arrives. The
//! allowance decides only when to give up, so a larger one cannot change what is found.

use super::goal::Criterion;
use super::refitter::{Move, PredictedMove, Refitter, State};
use super::step::{helpful_units, Care, Stepper};
use crate::error::Result;
use crate::kernel::{largest, Work};

/// The work allowed to the first of the further paths. The `k`th has a `k`th of it.
const FURTHER_WORK: Work = Work(6e7);
/// Further paths start from this many of the next best units, and of the least predictable.
const STARTS: usize = 3;
/// Single steps are not even begun if they are predicted to need this many times the patience.
const HOPELESS: f64 = 3.0;

pub struct Path<F> {
    pub criterion: Criterion,
    pub state: State<F>,
    /// The size at which it crossed the line, with only the share of the last step that it took.
    pub crossing: Option<f64>,
    care: Care,
    /// The work that it may still do. A careful path then goes on by batches; any other ends.
    allowed: Work,
    has_ended: bool,
}

impl<F> Path<F> {
    fn new(criterion: Criterion, state: State<F>, care: Care, allowed: Work) -> Self {
        Self { criterion, state, crossing: None, care, allowed, has_ended: false }
    }
}

impl<R: Refitter> Stepper<'_, '_, R> {
    /// Whether a few steps fit within the work of a further path.
    fn affords_further_paths(&self) -> bool {
        let costs = self.record.refitter.costs();
        (costs.predictions + costs.refit) * 4.0 <= FURTHER_WORK
    }

    /// One further path, which follows the t statistic.
    pub fn along_statistic(&self, full: &State<R::Fit>) -> Vec<Path<R::Fit>> {
        let criterion = Criterion { power: 1, ..self.record.goal.criteria()[0] };
        let path = || Path::new(criterion, full.clone(), Care::Quick, FURTHER_WORK);
        Vec::from_iter(self.affords_further_paths().then(path))
    }

    /// Plain greedy deletion alone, by batches until it is near the line.
    pub fn by_batches(&self, full: &State<R::Fit>) -> Vec<Path<R::Fit>> {
        let path = |criterion| Path::new(criterion, full.clone(), Care::Careful, Work::NONE);
        self.record.goal.criteria().into_iter().map(path).collect()
    }

    /// Plain greedy deletion first, then other criteria, then other first units.
    pub fn paths(&mut self, full: &State<R::Fit>) -> Result<Vec<Path<R::Fit>>> {
        let (plain, costs) = (self.record.goal.criteria(), self.record.refitter.costs());
        let mut paths: Vec<_> = plain
            .iter()
            .map(|&criterion| Path::new(criterion, full.clone(), Care::Careful, costs.patience))
            .collect();
        if !self.affords_further_paths() {
            return Ok(paths);
        }
        let others = [1, 0, 2].into_iter().filter(|&power| power != plain[0].power);
        let mut further: Vec<_> =
            others.map(|power| (Criterion { power, ..plain[0] }, full.clone())).collect();
        let criterion = Criterion { power: 1, ..plain[0] };
        let first = self.predict(full, criterion, Move::Remove, Care::Quick)?;
        let merits: Vec<f64> = first.iter().map(|found| -found.gap).collect();
        let doubt = |found: &PredictedMove| if found.gap.is_nan() { f64::NAN } else { found.doubt };
        let mut starts = largest(&merits, STARTS + 1);
        let doubtful = largest(&first.iter().map(doubt).collect::<Vec<_>>(), STARTS);
        starts.extend(doubtful.into_iter().filter(|k| !starts.contains(k)).collect::<Vec<_>>());
        let groups: Vec<&[usize]> =
            starts.iter().skip(1).map(|&k| std::slice::from_ref(&first[k].unit)).collect();
        further
            .extend(self.try_moves(full, &groups)?.into_iter().flatten().map(|x| (criterion, x)));
        for (k, (criterion, state)) in further.into_iter().enumerate() {
            self.record.consider(&state.members, state.outcome)?;
            paths.push(Path::new(
                criterion,
                state,
                Care::Quick,
                FURTHER_WORK * ((k + 1) as f64).recip(),
            ));
        }
        Ok(paths)
    }

    fn next_state(&mut self, path: &mut Path<R::Fit>) -> Result<Option<State<R::Fit>>> {
        let (criterion, state) = (path.criterion, &path.state);
        if path.allowed <= Work::NONE && path.care == Care::Quick {
            return Ok(None);
        }
        let care = if path.allowed > Work::NONE { path.care } else { Care::Quick };
        let predictions = self.predict(state, criterion, Move::Remove, care)?;
        if path.care == Care::Careful && (state.size() == 0 || path.allowed <= Work::NONE) {
            let (helpful, closes) = helpful_units(&predictions, self.gap(state, criterion));
            let costs = self.record.refitter.costs();
            let expected = (costs.predictions + costs.refit) * helpful.len() as f64;
            if closes && expected > path.allowed * HOPELESS {
                path.allowed = Work::NONE;
            }
            if path.allowed <= Work::NONE && helpful.is_empty() && !closes {
                return Ok(None);
            }
            if path.allowed <= Work::NONE {
                if let Some(next) = self.leap(state, criterion, &helpful)? {
                    return Ok(Some(next));
                }
            }
        }
        self.choose(state, criterion, predictions, care)
    }

    /// Follows the paths until one arrives, or all have removed `reach` units. Returns their ends.
    pub fn follow(
        &mut self,
        mut paths: Vec<Path<R::Fit>>,
        reach: usize,
    ) -> Result<Vec<Path<R::Fit>>> {
        let control = self.record.exact.control;
        loop {
            let end = self.record.best.as_ref().map_or(reach, Vec::len);
            let going = (0..paths.len()).filter(|&k| !paths[k].has_ended);
            let behind = going.min_by_key(|&k| paths[k].state.size());
            let Some(k) = behind.filter(|&k| paths[k].state.size() < end) else {
                return Ok(paths);
            };
            control.report(paths[k].state.size(), end);
            let before = self.spent;
            let next = self.next_state(&mut paths[k])?;
            paths[k].allowed -= self.spent - before;
            paths[k].has_ended = next.is_none();
            if let Some(next) = next {
                let [from, to] = [&paths[k].state, &next].map(|x| self.gap(x, paths[k].criterion));
                let share = (to < 0.0).then(|| (from / (from - to)).clamp(f64::EPSILON, 1.0));
                let size = paths[k].state.size() as f64;
                paths[k].crossing = paths[k].crossing.or(share.map(|share| size + share));
                paths[k].state = next;
            }
            let is_same = |other: &Path<R::Fit>| {
                other.criterion == paths[k].criterion
                    && other.state.members == paths[k].state.members
            };
            if paths[..k].iter().any(is_same) {
                paths.remove(k);
            }
        }
    }
}
