//! Gives a task the refitter that suits a fit.

use super::first_order::FirstOrder;
use super::goal::{Change, Goal};
use super::hypothesis::Hypothesis;
use super::lazy::Lazy;
use super::panel::Guide;
use super::rank_one::RankOne;
use super::record::Record;
use super::refitter::{ExactDeletion, Refitter, State};
use super::warm::Warm;
use crate::error::{Error, Result};
use crate::kernel::Work;
use crate::status::Status;
use crate::units::Units;

/// Refits of a clustered model try every unit at every step, if that takes at most this work.
const EAGER_WORK: Work = Work(5e7);
pub const NO_ESTIMATE: &str = "`term` has no finite estimate";
const NO_TEST: &str = "`term` has no standard error, and so no test to overturn";

/// Something to be done with any refitter.
pub trait Task {
    type Output;

    /// What it is to overturn.
    fn change(&self) -> Change;

    /// Whether its refits need standard errors.
    fn needs_errors(&self) -> bool {
        self.change().is_test()
    }

    /// Does it, given an empty `record` and the fit of all the data.
    fn run<R: Refitter>(&self, record: Record<R>, full: &State<R::Fit>) -> Result<Self::Output>;

    /// Does it, if the fit of all the data has the conclusion that is to be overturned.
    fn run_with(&self, refitter: &impl Refitter, exact: ExactDeletion) -> Result<Self::Output> {
        let full = refitter.full()?;
        if full.outcome.status != Status::Ok {
            return Err(Error::Undefined(NO_ESTIMATE));
        }
        let threshold = full.outcome.critical * full.outcome.std_error;
        if self.change().is_test() && !(threshold > 0.0 && threshold.is_finite()) {
            return Err(Error::Undefined(NO_TEST));
        }
        let goal = Goal::new(self.change(), full.outcome, exact.margins);
        self.run(Record::new(refitter, exact, goal), &full)
    }

    /// Does it for a fit in the core. Plain least squares may have its `tangent`.
    fn run_on(&self, hypothesis: Hypothesis, tangent: Option<&FirstOrder>) -> Result<Self::Output> {
        let (Hypothesis { deleter, units, targets, variance, .. }, fit) =
            (hypothesis, hypothesis.fit());
        let (control, eligible) = (fit.control(), &fit.counted_units(units));
        let (is_test, is_by_row) = (self.needs_errors(), matches!(units, Units::Rows(_)));
        let outcomes =
            &|sets: &[Vec<usize>], tolerance| hypothesis.outcomes(is_test, sets, tolerance);
        // A step in the coefficients does not predict an average, whose rows change too.
        let averaging = targets.has_averages().then(|| hypothesis.outcome_work(is_test, 1));
        if let Some(work) = deleter.reestimation().or(averaging) {
            let panel = fit.panel().filter(|_| is_by_row);
            let guide = panel.map(|panel| Guide::new(hypothesis, panel, is_test));
            let effects = |gone: &[usize]| guide.as_ref().map_or(Ok(None), |x| x.effects(gone));
            let lazy = Lazy::new(outcomes, eligible, work, EAGER_WORK);
            let lazy = if guide.is_some() { lazy.guided(&effects) } else { lazy };
            let convention = variance.convention.as_ref().filter(|_| is_test);
            let has_cheap_singles = panel.map_or(true, |panel| panel.has_updates(convention));
            return lazy.with_exact(control, |exact| {
                self.run_with(&lazy, ExactDeletion { has_cheap_singles, ..exact })
            });
        }
        let exact = ExactDeletion {
            control,
            eligible,
            margins: hypothesis.margins(),
            outcomes,
            work: &|size| hypothesis.outcome_work(is_test, size),
            has_cheap_singles: hypothesis.has_cheap_singles(is_test),
        };
        if let Some(tangent) = tangent.filter(|_| is_by_row) {
            let refitter = RankOne::new(hypothesis, tangent);
            let found = self.run_with(&refitter, exact)?;
            if !refitter.met_extreme_row() {
                return Ok(found);
            }
        }
        self.run_with(&Warm::new(hypothesis, eligible.len()), exact)
    }
}
