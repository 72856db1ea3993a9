//! What the search asks of whoever makes its refits.
//!
//! Work is counted, never timed, so that an answer is the same on every machine. Its unit is about
//! a nanosecond of one thread.

use super::goal::{Margins, Outcome};
use crate::error::Result;
use crate::kernel::control::Control;

/// The data without some units.
#[derive(Clone)]
pub struct State<F> {
    /// The units that have gone, sorted.
    pub members: Vec<usize>,
    pub outcome: Outcome,
    pub fit: F,
    /// Units that left no estimate on the way here. They will not with more units gone either.
    pub barred: Vec<usize>,
}

impl<F> State<F> {
    /// With no unit gone.
    pub fn full(outcome: Outcome, fit: F) -> Self {
        Self { members: Vec::new(), outcome, fit, barred: Vec::new() }
    }

    pub fn size(&self) -> usize {
        self.members.len()
    }

    /// The members, with each of `units` put back if it is one and added if it is not.
    pub fn toggled(&self, units: &[usize]) -> Vec<usize> {
        let mut all = [&self.members, units].concat();
        all.sort();
        all.chunk_by(|a, b| a == b).filter(|run| run.len() == 1).map(|run| run[0]).collect()
    }
}

/// One refit. There is a `fit` if the target has an estimate.
pub struct Trial<F> {
    pub outcome: Outcome,
    pub fit: Option<F>,
    pub work: f64,
}

/// Which way units go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Move {
    Remove,
    Restore,
}

/// How much of a prediction is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    Estimate,
    /// The standard error too, as if the estimate did not move it.
    RoughError,
    Error,
}

/// What moving one unit is expected to do.
#[derive(Debug, Clone, Copy)]
pub struct Prediction {
    pub unit: usize,
    pub gap: f64,
    /// The size of the terms that were neglected, in standard errors. If none were, the leverage.
    pub doubt: f64,
}

/// The work that each thing takes.
#[derive(Debug, Clone, Copy)]
pub struct Costs {
    /// Predicting the move of every unit.
    pub predictions: f64,
    /// One refit from a neighbour.
    pub refit: f64,
    /// One that finds that there is no estimate.
    pub failure: f64,
    /// How much of it may go on removing units one at a time.
    pub patience: f64,
}

pub trait Refitter: Sync {
    /// What it keeps of a refit.
    type Fit: Clone + Send + Sync;

    fn control(&self) -> &Control;

    /// The sorted units that take part in the fit.
    fn eligible(&self) -> &[usize];

    fn costs(&self) -> Costs;

    fn margins(&self) -> Margins;

    fn predicts_exactly(&self) -> bool;

    /// The fit of all the data.
    fn full(&self) -> Result<State<Self::Fit>>;

    /// The fit without the sorted `members`, starting `from` one nearby.
    fn refit(&self, from: &State<Self::Fit>, members: &[usize]) -> Result<Trial<Self::Fit>>;

    /// The `gap` that each of `units` would leave, if they all go the same `way`.
    fn predict(
        &self,
        from: &State<Self::Fit>,
        units: &[usize],
        way: Move,
        detail: Detail,
        gap: impl Fn(Outcome) -> f64 + Sync,
    ) -> Result<Vec<Prediction>>;

    /// What `leave_out()` reports for each of `sets`, to a relative `tolerance`.
    fn outcomes(&self, sets: &[Vec<usize>], tolerance: f64) -> Result<Vec<Outcome>>;

    /// The work of [`Refitter::outcomes`] for each set of this `size`.
    fn outcome_cost(&self, size: usize) -> f64;

    /// Whether the outcomes of all single units cost only a few fits, however many there are.
    fn has_cheap_singles(&self) -> bool;
}
