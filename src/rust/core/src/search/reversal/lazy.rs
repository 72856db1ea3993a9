//! Refits of which nothing is known but their outcomes: the caller's, or a clustered model's.
//!
//! Each unit is predicted to do what it did when it was last tried. Every unit is tried once at the
//! start, or at every step if refits are cheap. A guide may know better, and then none is tried.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use super::goal::{Margins, Outcome};
use super::refitter::{
    Costs, Detail, ExactDeletion, Move, PredictedMove, Refits, Refitter, State, Trial,
};
use crate::error::Result;
use crate::kernel::{Control, Work};
use crate::status::Status;

/// The work allowed for removing units one at a time.
const PATIENCE: Work = Work(3e9);
/// The relative error allowed in a refit, which is well within the margins of a reversal.
const TOLERANCE: f64 = 1e-7;

/// What removing each unit should do once some have gone, as [`Lazy::effects`] holds it.
pub type Guide<'a> = &'a (dyn Fn(&[usize]) -> Result<Option<Vec<(f64, f64)>>> + Sync);

pub struct Lazy<'a> {
    outcomes: Refits<'a>,
    eligible: &'a [usize],
    /// The work of one refit.
    cost: Work,
    /// Whether every unit is tried at every step.
    is_eager: bool,
    guide: Option<Guide<'a>>,
    /// A label for each unit, if those with the same one are interchangeable.
    kinds: Option<&'a [i32]>,
    /// The outcome of each set so far, by its units or else by their kinds.
    known: Mutex<BTreeMap<Vec<usize>, Outcome>>,
    /// What removing each unit last did to the estimate, and the factor on the standard error.
    effects: Mutex<Vec<(f64, f64)>>,
}

impl<'a> Lazy<'a> {
    /// Every unit is tried at every step if that takes no more than the `eager` work.
    pub fn new(outcomes: Refits<'a>, eligible: &'a [usize], cost: Work, eager: Work) -> Self {
        let effects = Mutex::new(vec![(0.0, 1.0); eligible.last().map_or(0, |last| last + 1)]);
        let is_eager = cost * eligible.len() as f64 <= eager;
        Self {
            outcomes,
            eligible,
            cost,
            is_eager,
            guide: None,
            kinds: None,
            known: Mutex::default(),
            effects,
        }
    }

    /// The same, with a `guide` unless it is eager.
    pub fn guided(self, guide: Guide<'a>) -> Self {
        Self { guide: (!self.is_eager).then_some(guide), ..self }
    }

    /// The same, where the units have these `kinds`.
    pub fn with_kinds(self, kinds: Option<&'a [i32]>) -> Self {
        Self { kinds, ..self }
    }

    fn key(&self, set: &[usize]) -> Vec<usize> {
        let kind = |&unit: &usize| self.kinds.map_or(unit, |kinds| kinds[unit] as usize);
        let mut key: Vec<usize> = set.iter().map(kind).collect();
        key.sort_unstable();
        key
    }

    /// The outcome without each of `sets`. No set is deleted twice.
    fn outcomes(&self, sets: &[Vec<usize>]) -> Result<Vec<Outcome>> {
        // A thread that waits within a deletion may take up another, so no lock is held there.
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let (keys, mut seen) = (Vec::from_iter(sets.iter().map(|x| self.key(x))), BTreeSet::new());
        let is_new =
            |(key, _): &(&Vec<usize>, _)| !known().contains_key(*key) && seen.insert(key.to_vec());
        let (new_keys, new): (Vec<_>, Vec<_>) = keys
            .iter()
            .zip(sets)
            .filter(is_new)
            .map(|(key, set)| (key.clone(), set.clone()))
            .unzip();
        if !new.is_empty() {
            let outcomes = (self.outcomes)(&new, TOLERANCE)?;
            known().extend(new_keys.into_iter().zip(outcomes));
        }
        let known = known();
        Ok(keys.iter().map(|key| known[key]).collect())
    }

    /// Lends out the exact deletion that goes with these refits.
    pub fn with_exact<T>(&self, control: &Control, work: impl FnOnce(ExactDeletion) -> T) -> T {
        work(ExactDeletion {
            control,
            eligible: self.eligible,
            margins: Margins::ITERATED,
            outcomes: &|sets, _| self.outcomes(sets),
            work: &|_| self.cost,
            has_cheap_singles: true,
        })
    }

    fn learn(&self, unit: usize, with: Outcome, without: Outcome) {
        self.effects.lock().unwrap_or_else(PoisonError::into_inner)[unit] =
            (without.estimate - with.estimate, without.std_error / with.std_error);
    }
}

impl Refitter for Lazy<'_> {
    type Fit = ();

    fn costs(&self) -> Costs {
        let refits =
            if self.is_eager { self.eligible.len() } else { usize::from(self.guide.is_some()) };
        let predictions = self.cost * refits as f64;
        Costs { predictions, refit: self.cost, failure: self.cost, patience: PATIENCE }
    }

    fn predicts_exactly(&self) -> bool {
        self.is_eager
    }

    fn full(&self) -> Result<State<()>> {
        let outcome = self.outcomes(&[Vec::new()])?[0];
        let tried = if self.guide.is_some() { &[] } else { self.eligible };
        let singles: Vec<Vec<usize>> = tried.iter().map(|&unit| vec![unit]).collect();
        for (&unit, without) in tried.iter().zip(self.outcomes(&singles)?) {
            self.learn(unit, outcome, without);
        }
        Ok(State::full(outcome, ()))
    }

    fn refit(&self, from: &State<()>, members: &[usize]) -> Result<Trial<()>> {
        let outcome = self.outcomes(&[members.to_vec()])?[0];
        match from.toggled(members)[..] {
            _ if outcome.status != Status::Ok => {}
            [unit] if members.len() > from.size() => self.learn(unit, from.outcome, outcome),
            [unit] => self.learn(unit, outcome, from.outcome),
            _ => {}
        }
        Ok(Trial { outcome, fit: Some(()), work: self.cost })
    }

    fn predict(
        &self,
        from: &State<()>,
        units: &[usize],
        way: Move,
        _: Detail,
        gap: impl Fn(Outcome) -> f64 + Sync,
    ) -> Result<Vec<PredictedMove>> {
        if self.is_eager {
            let sets: Vec<Vec<usize>> = units.iter().map(|&unit| from.toggled(&[unit])).collect();
            let exact = |(&unit, outcome)| PredictedMove { unit, gap: gap(outcome), doubt: 0.0 };
            return Ok(units.iter().zip(self.outcomes(&sets)?).map(exact).collect());
        }
        let guide = self.guide.filter(|_| way == Move::Remove);
        let guided = guide.map(|guide| guide(&from.members)).transpose()?.flatten();
        let (mut effects, here) =
            (self.effects.lock().unwrap_or_else(PoisonError::into_inner), from.outcome);
        if let Some(guided) = guided {
            units.iter().for_each(|&unit| effects[unit] = guided[unit]);
        }
        let side = if way == Move::Remove { 1 } else { -1 };
        let predict = |&unit: &usize| {
            let (shift, factor) = effects[unit];
            let estimate = here.estimate + f64::from(side) * shift;
            let gap =
                gap(Outcome { estimate, std_error: here.std_error * factor.powi(side), ..here });
            PredictedMove { unit, gap, doubt: (1.0 / effects.len() as f64).sqrt() }
        };
        Ok(units.iter().map(predict).collect())
    }
}
