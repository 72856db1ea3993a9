//! Refits that only the caller can make.
//!
//! Nothing is known of the model, so each unit is predicted to do what it did when it was last
//! tried. Every unit is tried once at the start.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use super::goal::{Margins, Outcome};
use super::refitter::{Costs, Detail, Move, Prediction, Refitter, State, Trial};
use crate::error::{check_length, Error, Result};
use crate::kernel::control::Control;
use crate::model::External;
use crate::status::Status;

/// A refit is slow, but the user has asked for refits. So it is counted as far less work than it
/// is, which leaves the search about a hundred of them for each of its optional parts.
const REFIT: f64 = 1.5e6;
/// That many refits are allowed for removing units one at a time.
const PATIENCE: f64 = 2000.0 * REFIT;

/// The caller's refits.
pub struct ByCaller<'a> {
    /// Takes sets end to end, each as its size and then its members. Returns four numbers for each:
    /// the estimate, its standard error, the critical value, and a position in [`Status::ALL`].
    refit: External<'a>,
    control: &'a Control,
    eligible: Vec<usize>,
    known: Mutex<BTreeMap<Vec<usize>, Outcome>>,
    /// What removing each unit last did to the estimate, and the factor on the standard error.
    effects: Mutex<Vec<(f64, f64)>>,
}

impl<'a> ByCaller<'a> {
    /// For this many `units`.
    pub fn new(refit: External<'a>, control: &'a Control, units: usize) -> Self {
        let effects = Mutex::new(vec![(0.0, 1.0); units]);
        Self { refit, control, eligible: (0..units).collect(), known: Mutex::default(), effects }
    }

    fn ask(&self, sets: &[&Vec<usize>]) -> Result<Vec<Outcome>> {
        let listed =
            sets.iter().flat_map(|set| std::iter::once(set.len()).chain(set.iter().copied()));
        let values = (self.refit)(&listed.map(|number| number as f64).collect::<Vec<_>>(), 0)?;
        check_length("the outcomes of the refits", values.len(), 4 * sets.len())?;
        let outcome = |values: &[f64]| {
            let status = *Status::ALL.get(values[3] as usize).ok_or(Error::External)?;
            Ok(Outcome { status, estimate: values[0], error: values[1], critical: values[2] })
        };
        values.chunks_exact(4).map(outcome).collect()
    }

    fn learn(&self, unit: usize, with: Outcome, without: Outcome) {
        self.effects.lock().unwrap_or_else(PoisonError::into_inner)[unit] =
            (without.estimate - with.estimate, without.error / with.error);
    }
}

impl Refitter for ByCaller<'_> {
    type Fit = ();

    fn control(&self) -> &Control {
        self.control
    }

    fn eligible(&self) -> &[usize] {
        &self.eligible
    }

    fn costs(&self) -> Costs {
        Costs { predictions: 0.0, refit: REFIT, failure: REFIT, patience: PATIENCE }
    }

    fn margins(&self) -> Margins {
        Margins::ITERATED
    }

    fn predicts_exactly(&self) -> bool {
        false
    }

    fn full(&self) -> Result<State<()>> {
        let outcome = self.outcomes(&[Vec::new()], 0.0)?[0];
        let singles: Vec<Vec<usize>> = self.eligible.iter().map(|&unit| vec![unit]).collect();
        for (unit, without) in self.outcomes(&singles, 0.0)?.into_iter().enumerate() {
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
        Ok(Trial { outcome, fit: Some(()), work: REFIT })
    }

    fn predict(
        &self,
        from: &State<()>,
        units: &[usize],
        way: Move,
        _: Detail,
        gap: impl Fn(Outcome) -> f64 + Sync,
    ) -> Result<Vec<Prediction>> {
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
            let outcomes = self.ask(&new)?;
            known.extend(new.into_iter().cloned().zip(outcomes));
        }
        Ok(sets.iter().map(|set| known[set]).collect())
    }

    fn outcome_cost(&self, _: usize) -> f64 {
        REFIT
    }

    fn has_cheap_singles(&self) -> bool {
        true
    }
}
