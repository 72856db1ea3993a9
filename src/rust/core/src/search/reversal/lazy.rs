//! Refits of which nothing is known but their outcomes: the caller's, or a clustered model's.
//!
//! Each unit is predicted to do what it did when it was last tried. Every unit is tried once at the
//! start, or at every step if refits are cheap.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use super::goal::{Margins, Outcome};
use super::refitter::{Costs, Detail, Move, Prediction, Refitter, State, Trial};
use crate::error::Result;
use crate::kernel::control::Control;
use crate::status::Status;

/// The work allowed for removing units one at a time.
const PATIENCE: f64 = 3e9;

/// Gives the outcome without each of some sets.
pub type Ask<'a> = &'a (dyn Fn(&[&Vec<usize>]) -> Result<Vec<Outcome>> + Sync);

pub struct Lazy<'a> {
    ask: Ask<'a>,
    control: &'a Control,
    eligible: Vec<usize>,
    /// The work of one refit.
    cost: f64,
    /// Whether every unit is tried at every step.
    is_eager: bool,
    known: Mutex<BTreeMap<Vec<usize>, Outcome>>,
    /// What removing each unit last did to the estimate, and the factor on the standard error.
    effects: Mutex<Vec<(f64, f64)>>,
}

impl<'a> Lazy<'a> {
    pub fn new(ask: Ask<'a>, control: &'a Control, eligible: Vec<usize>, cost: f64) -> Self {
        let effects = Mutex::new(vec![(0.0, 1.0); eligible.last().map_or(0, |last| last + 1)]);
        Self { ask, control, eligible, cost, is_eager: false, known: Mutex::default(), effects }
    }

    /// Tries every unit at every step, if that takes at `most` this work.
    pub fn eager_within(self, most: f64) -> Self {
        Self { is_eager: self.eligible.len() as f64 * self.cost <= most, ..self }
    }

    fn learn(&self, unit: usize, with: Outcome, without: Outcome) {
        self.effects.lock().unwrap_or_else(PoisonError::into_inner)[unit] =
            (without.estimate - with.estimate, without.error / with.error);
    }
}

impl Refitter for Lazy<'_> {
    type Fit = ();

    fn control(&self) -> &Control {
        self.control
    }

    fn eligible(&self) -> &[usize] {
        &self.eligible
    }

    fn costs(&self) -> Costs {
        let predictions = if self.is_eager { self.eligible.len() as f64 * self.cost } else { 0.0 };
        Costs { predictions, refit: self.cost, failure: self.cost, patience: PATIENCE }
    }

    fn margins(&self) -> Margins {
        Margins::ITERATED
    }

    fn predicts_exactly(&self) -> bool {
        self.is_eager
    }

    fn full(&self) -> Result<State<()>> {
        let outcome = self.outcomes(&[Vec::new()], 0.0)?[0];
        let singles: Vec<Vec<usize>> = self.eligible.iter().map(|&unit| vec![unit]).collect();
        for (&unit, without) in self.eligible.iter().zip(self.outcomes(&singles, 0.0)?) {
            self.learn(unit, outcome, without);
        }
        Ok(State::full(outcome, ()))
    }

    fn refit(&self, from: &State<()>, members: &[usize]) -> Result<Trial<()>> {
        let outcome = self.outcomes(&[members.to_vec()], 0.0)?[0];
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
    ) -> Result<Vec<Prediction>> {
        if self.is_eager {
            let sets: Vec<Vec<usize>> = units.iter().map(|&unit| from.toggled(&[unit])).collect();
            let exact = |(&unit, outcome)| Prediction { unit, gap: gap(outcome), doubt: 0.0 };
            return Ok(units.iter().zip(self.outcomes(&sets, 0.0)?).map(exact).collect());
        }
        let (effects, here) =
            (self.effects.lock().unwrap_or_else(PoisonError::into_inner), from.outcome);
        let side = if way == Move::Remove { 1 } else { -1 };
        let predict = |&unit: &usize| {
            let (shift, factor) = effects[unit];
            let estimate = here.estimate + f64::from(side) * shift;
            let gap = gap(Outcome { estimate, error: here.error * factor.powi(side), ..here });
            Prediction { unit, gap, doubt: (1.0 / effects.len() as f64).sqrt() }
        };
        Ok(units.iter().map(predict).collect())
    }

    fn outcomes(&self, sets: &[Vec<usize>], _: f64) -> Result<Vec<Outcome>> {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        let new: Vec<&Vec<usize>> = sets.iter().filter(|&set| !known.contains_key(set)).collect();
        if !new.is_empty() {
            let outcomes = (self.ask)(&new)?;
            known.extend(new.into_iter().cloned().zip(outcomes));
        }
        Ok(sets.iter().map(|set| known[set]).collect())
    }

    fn outcome_cost(&self, _: usize) -> f64 {
        self.cost
    }

    fn has_cheap_singles(&self) -> bool {
        true
    }
}
