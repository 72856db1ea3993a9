//! The sizes that data drawn from the fitted model would need, if they were as far from the line.
//!
//! Each data set is tested against the null value that gives it the observed t statistic. The same
//! plain search then serves all of them and the real data, so that like is compared with like.

use super::bound::prover::LinearTarget;
use super::first_order::FirstOrder;
use super::goal::Change;
use super::hypothesis::Hypothesis;
use super::record::{Record, TIGHT};
use super::refitter::{Refitter, State};
use super::step::Stepper;
use super::task::Task;
use crate::deletion::with_deleter;
use crate::error::{Error, Result};
use crate::fit::Converged;
use crate::kernel::{map_each, Control, Work};
use crate::search::draws::{seeds, Draws, NO_DISTRIBUTION};
use crate::status::Status;
use crate::units::Units;

/// How to simulate.
#[derive(Clone, Copy)]
pub struct Simulation<'a> {
    /// The number of data sets to draw.
    pub count: usize,
    /// Each has a stream of its own from this seed.
    pub seed: u64,
    /// The dispersion of the fit.
    pub dispersion: f64,
    /// The ways of clustering within which rows may depend on each other.
    pub clusterings: &'a [Units],
}

/// Sizes whose last unit counts only for the share of its step that reaches the line, so that they
/// do not tie. They are infinite if the search gives up.
pub struct Usual {
    /// That of the real data.
    pub observed: f64,
    /// Those of the data sets that have an estimate and a test.
    pub drawn: Vec<f64>,
}

/// The plain search for a `change`, to at most this `reach`. It gives the size, and its work.
#[derive(Clone, Copy)]
pub(super) struct Plain {
    pub change: Change,
    pub reach: usize,
}

impl Task for Plain {
    type Output = (f64, Work);

    fn change(&self) -> Change {
        self.change
    }

    fn run<R: Refitter>(&self, mut record: Record<R>, full: &State<R::Fit>) -> Result<(f64, Work)> {
        let mut stepper = Stepper::new(&mut record);
        let paths = stepper.by_batches(full);
        let paths = stepper.follow(paths, self.reach)?;
        let size = paths.iter().filter_map(|path| path.crossing).fold(f64::INFINITY, f64::min);
        Ok((size, stepper.spent))
    }
}

/// The full fit's standard error.
fn std_error(hypothesis: Hypothesis) -> Result<f64> {
    Ok(hypothesis.outcomes(true, &[Vec::new()], TIGHT)?[0].std_error)
}

impl Plain {
    fn of(self, hypothesis: Hypothesis, linear: Option<LinearTarget>) -> Result<(f64, Work)> {
        let weights = linear.map(|found| found.weights);
        self.run_on(hypothesis, FirstOrder::if_plain(hypothesis, weights)?.as_ref())
    }

    /// The size in a `drawn` fit at this `statistic`, if it has a test.
    fn of_drawn(
        self,
        (hypothesis, linear): (Hypothesis, Option<LinearTarget>),
        drawn: &Converged,
        statistic: f64,
    ) -> Result<Option<f64>> {
        let targets = &hypothesis.targets.of(drawn)?;
        if drawn.health().maximum != Status::Ok || targets.statuses()[0] != Status::Ok {
            return Ok(None);
        }
        with_deleter(drawn, |deleter| {
            let hypothesis = Hypothesis { deleter, targets, ..hypothesis };
            let estimate = statistic * std_error(hypothesis)?;
            let search = || Ok(self.of(Hypothesis { estimate, ..hypothesis }, linear)?.0);
            estimate.is_finite().then(search).transpose()
        })
    }

    /// The size in the real data, and in each of those of a `simulation`.
    pub fn usual(
        self,
        hypothesis: Hypothesis,
        linear: Option<LinearTarget>,
        Simulation { count, seed, dispersion, clusterings }: Simulation,
    ) -> Result<Usual> {
        let (fit, gradient) = (hypothesis.fit(), hypothesis.targets.gradients().as_slice());
        let is_clustered = hypothesis.deleter.reestimation().is_some();
        if fit.panel().map_or(is_clustered, |panel| !panel.is_linear() || panel.has_instruments()) {
            return Err(Error::Undefined(NO_DISTRIBUTION));
        }
        let draws = Draws::new(fit, dispersion, clusterings, gradient)?;
        let (observed, work) = self.of(hypothesis, linear)?;
        fit.control().allow(count, work)?;
        let statistic = hypothesis.estimate / std_error(hypothesis)?;
        let draw = |&seed: &u64| {
            let search = |drawn: &Converged| self.of_drawn((hypothesis, linear), drawn, statistic);
            // Progress is in data sets, so each reports to a control of its own.
            let control = &Control::default();
            match draws.draw(seed).and_then(|drawn| fit.with_responses(drawn, control, search)) {
                Err(error @ (Error::External | Error::Cancelled)) => Err(error),
                found => Ok(found.ok().flatten()),
            }
        };
        let drawn = map_each(fit.control(), &seeds(seed, count), draw)?;
        Ok(Usual { observed, drawn: drawn.into_iter().flatten().collect() })
    }
}
