//! What the search asks of whoever makes its refits.

use super::goal::{Margins, Outcome};
use crate::error::Result;
use crate::kernel::{Control, Work};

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
    pub work: Work,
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
    RoughStdError,
    StdError,
}

/// What moving one unit is expected to do.
#[derive(Debug, Clone, Copy)]
pub struct PredictedMove {
    pub unit: usize,
    pub gap: f64,
    /// The size of the terms that were neglected, in standard errors. If none were, the leverage.
    pub doubt: f64,
}

/// The work that each thing takes.
#[derive(Debug, Clone, Copy)]
pub struct Costs {
    /// Predicting the move of every unit.
    pub predictions: Work,
    /// One refit from a neighbour.
    pub refit: Work,
    /// One that finds that there is no estimate.
    pub failure: Work,
    /// How much of it may go on removing units one at a time.
    pub patience: Work,
}

/// Gives what `leave_out()` reports for each of some sets, to a relative tolerance.
pub type Refits<'a> = &'a (dyn Fn(&[Vec<usize>], f64) -> Result<Vec<Outcome>> + Sync);

/// The deletion of sets from the full fit, by which every answer and every proof is confirmed.
#[derive(Clone, Copy)]
pub struct ExactDeletion<'a> {
    pub control: &'a Control,
    /// The sorted units that take part in the fit.
    pub eligible: &'a [usize],
    pub margins: Margins,
    pub outcomes: Refits<'a>,
    /// The work of the outcome of one set, given its size.
    pub work: &'a (dyn Fn(usize) -> Work + Sync),
    /// Whether the outcomes of all single units cost only a few fits, however many there are.
    pub has_cheap_singles: bool,
}

/// Guides the search, by refits from nearby and by predictions.
pub trait Refitter: Sync {
    /// What it keeps of a refit.
    type Fit: Clone + Send + Sync;

    fn costs(&self) -> Costs;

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
    ) -> Result<Vec<PredictedMove>>;
}
