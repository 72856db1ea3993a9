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
use crate::kernel::{dot, map_each, partial_whitener, Control, Matrix, Vector, Work};
use crate::search::draws::{seeds, Draws, NO_DISTRIBUTION};
use crate::status::Status;
use crate::units::Units;

/// Unless the model is least squares, a data set is the nearest to the real one of this many.
const TRIES: usize = 24;
/// Every coefficient is allowed for, if there are this many data sets for each.
const SETS_EACH: usize = 5;
/// A departure with less than this share of its squared length left by the others is left out.
const COLLINEAR: f64 = 1e-10;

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

    /// The size in a `drawn` fit at this `statistic`, and its standard error, if it has a test.
    fn of_drawn(
        self,
        (hypothesis, linear): (Hypothesis, Option<LinearTarget>),
        drawn: &Converged,
        statistic: f64,
    ) -> Result<Option<[f64; 2]>> {
        let targets = &hypothesis.targets.of(drawn)?;
        if drawn.health().maximum != Status::Ok || targets.statuses()[0] != Status::Ok {
            return Ok(None);
        }
        with_deleter(drawn, |deleter| {
            let hypothesis = Hypothesis { deleter, targets, ..hypothesis };
            let std_error = std_error(hypothesis)?;
            let hypothesis = Hypothesis { estimate: statistic * std_error, ..hypothesis };
            let search = || Ok([self.of(hypothesis, linear)?.0, std_error]);
            hypothesis.estimate.is_finite().then(search).transpose()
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
        let (own_error, is_linear) =
            (std_error(hypothesis)?, fit.model().properties().linear_score);
        let search = |drawn: &Converged| {
            let found =
                self.of_drawn((hypothesis, linear), drawn, hypothesis.estimate / own_error)?;
            Ok(found.map(|[size, std_error]| {
                let (shift, mut departures) =
                    (fit.root() * (drawn.moved() - fit.moved()), Vec::new());
                // A robust error is evidence of outliers, unless the draws were made to match it.
                let is_fitted = match hypothesis.variance.sandwich.is_some() || is_linear {
                    true => self.change.is_test() && !clusterings.is_empty(),
                    false => true,
                };
                departures.extend(is_fitted.then(|| (std_error / own_error).ln()));
                // In least squares the residuals do not depend on the estimate.
                departures.extend((!is_linear).then(|| dot(gradient, shift.as_slice())));
                let is_few = SETS_EACH * shift.len() <= count;
                departures.extend(shift.iter().filter(|_| !is_linear && is_few));
                (size, departures)
            }))
        };
        let draw = |&seed: &u64| {
            // Progress is in data sets, so each reports to a control of its own.
            let control = &Control::default();
            match draws
                .nearest(seed, if is_linear { 1 } else { TRIES })
                .and_then(|drawn| fit.with_responses(drawn, control, search))
            {
                Err(error @ (Error::External | Error::Cancelled)) => Err(error),
                found => Ok(found.ok().flatten()),
            }
        };
        let drawn = map_each(fit.control(), &seeds(seed, count), draw)?;
        Ok(Usual { observed, drawn: adjusted(observed, drawn.into_iter().flatten().collect()) })
    }
}

/// The sizes of data sets as if they agreed with the real one in all that the model was fitted to.
///
/// The real data sit at the centre of those statistics, so would seldom be unusual beside sets that
/// do not. Each `drawn` size comes with its departures, and its logarithm is regressed on them.
fn adjusted(observed: f64, drawn: Vec<(f64, Vec<f64>)>) -> Vec<f64> {
    let width = drawn.first().map_or(0, |(_, departures)| departures.len());
    let all: Vec<_> = drawn.iter().cloned().chain([(observed, vec![0.0; width])]).collect();
    let is_known = |row: usize| f64::from(all[row].0.is_finite());
    let design = Matrix::from_fn(all.len(), width + 1, |row, column| {
        is_known(row) * all[row].1.get(column).unwrap_or(&1.0)
    });
    let logs = Vector::from_iterator(all.len(), all.iter().map(|(size, _)| size.ln()));
    let logs = logs.map(|x| if x.is_finite() { x } else { 0.0 });
    let scaled = Matrix::from_columns(&Vec::from_iter(design.column_iter().map(|x| x.normalize())));
    let basis = &scaled * partial_whitener(scaled.tr_mul(&scaled), COLLINEAR).columns;
    let known: f64 = (0..all.len()).map(is_known).sum();
    let has_room = known >= (SETS_EACH * basis.ncols().max(2)) as f64 / 2.0;
    if width == 0 || !observed.is_finite() || !has_room {
        return drawn.into_iter().map(|(size, _)| size).collect();
    }
    let residuals = &logs - &basis * basis.tr_mul(&logs);
    let studentized = |row: usize| residuals[row] / (1.0 - basis.row(row).norm_squared()).sqrt();
    let size = |row: usize| observed * (studentized(row) - studentized(drawn.len())).exp();
    (0..drawn.len())
        .map(|row| if is_known(row) > 0.0 { size(row) } else { f64::INFINITY })
        .collect()
}
