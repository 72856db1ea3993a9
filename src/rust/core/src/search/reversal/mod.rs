//! A small set of units whose removal overturns a conclusion, and a proof of how small one can be.
//!
//! Greedy deletion finds a set, and swaps shrink it. For least squares, logistic and Poisson
//! regression and matched sets, a bound then rules out small sizes. For any model, every set of the
//! next few sizes is tried.

mod bound;
mod caller;
mod exhaustive;
mod first_order;
mod goal;
mod greedy;
mod hypothesis;
mod lazy;
mod meat;
mod panel;
mod question;
mod rank_one;
mod record;
mod refitter;
mod smallest;
mod step;
mod swaps;
mod task;
mod usual;
mod warm;

pub use self::bound::levels::Factors;
pub use self::bound::nested::NestedTest;
pub use self::bound::prover::LinearTarget;
pub use self::caller::reversal_by_caller;
pub use self::goal::{Change, Skip};
pub use self::hypothesis::{CriticalValues, Hypothesis};
pub use self::question::{Answer, Question, Shortfall};
pub use self::usual::{Simulation, Usual};

use self::bound::prover::{proof_width, Prover};
use self::first_order::FirstOrder;
use self::smallest::{AlongStatistic, Smallest};
use self::task::{Task, NO_ESTIMATE};
use self::usual::Plain;
use crate::error::{check_filled, check_finite, check_length, Error, Result};
use crate::fit::Converged;
use crate::kernel::Work;
use crate::status::Status;
use crate::units::Units;

/// The work allowed for a bound.
const BOUND_WORK: Work = Work(6e9);
/// The search and a bound hold the design this many times over, or this many with a sandwich.
const COPIES: [usize; 2] = [3, 5];

fn check(hypothesis: Hypothesis, question: Question, linear: Option<LinearTarget>) -> Result<()> {
    let (Hypothesis { targets, critical, units, .. }, fit) = (hypothesis, hypothesis.fit());
    check_length("the list of targets", targets.count(), 1)?;
    check_filled("the list of critical values", critical.df.len())?;
    check_length("the list of critical values", critical.values.len(), critical.df.len())?;
    question.kinds.map_or(Ok(()), |x| check_length("the kinds", x.len(), units.count()))?;
    if let Some(LinearTarget { weights, factors }) = linear {
        check_finite("the weights of the target", weights, fit.coefficients())?;
        factors.weights.map_or(Ok(()), |x| check_finite("the weights", x, fit.rows()))?;
    }
    if targets.statuses()[0] != Status::Ok {
        return Err(Error::Undefined(NO_ESTIMATE));
    }
    (fit.health().maximum == Status::Ok).then_some(()).ok_or(Error::NotAtMaximum)
}

/// Whether there is a proof about the fit, and then whether there is room for its arrays.
fn has_room(hypothesis: Hypothesis, question: Question) -> Option<bool> {
    let copies = COPIES[usize::from(hypothesis.variance.sandwich.is_some())];
    let bytes = |width: usize| (8 * copies * hypothesis.fit().rows() * width) as f64;
    proof_width(hypothesis).map(|width| bytes(width) <= question.most_bytes)
}

/// No set of fewer `units` changes the significance of a nested `test`. It is at most one more than
/// the `question`'s reach, and `None` if nothing is proved.
pub fn nested_lower_bound(
    fit: &Converged,
    units: &Units,
    test: NestedTest,
    question: Question,
) -> Result<Option<usize>> {
    if (8 * COPIES[1] * fit.rows() * fit.dimension()) as f64 > question.most_bytes {
        return Ok(None);
    }
    bound::nested::nested_bound(fit, units, test, question.reach, question.allowed(BOUND_WORK))
}

/// The sizes that data from the fitted model would need for the same reversal.
pub fn usual_sizes(
    hypothesis: Hypothesis,
    question: Question,
    linear: Option<LinearTarget>,
    simulation: Simulation,
) -> Result<Usual> {
    check(hypothesis, question, linear)?;
    let linear = linear.filter(|_| has_room(hypothesis, question) == Some(true));
    Plain { change: question.change, reach: question.reach }.usual(hypothesis, linear, simulation)
}

/// The reversal of one target of a fit in the core.
pub fn smallest_reversal(
    hypothesis: Hypothesis,
    question: Question,
    linear: Option<LinearTarget>,
) -> Result<Answer> {
    check(hypothesis, question, linear)?;
    let (fit, has_room) = (hypothesis.fit(), linear.and(has_room(hypothesis, question)));
    let linear = linear.filter(|_| has_room == Some(true));
    let tangent = FirstOrder::if_plain(hypothesis, linear.map(|found| found.weights))?;
    let (tangent, allowed) = (tangent.as_ref(), question.allowed(BOUND_WORK));
    // The rows that hold up a sign often hold up its robust standard error too.
    let by_robust_t = |reach: usize| {
        let variance = &hypothesis.variance.robust(fit.rows());
        match AlongStatistic(reach).run_on(Hypothesis { variance, ..hypothesis }, tangent) {
            Err(Error::Undefined(_) | Error::TooMuchWork { .. }) => Ok(None),
            found => found,
        }
    };
    let has_scores = fit.panel().is_some()
        || (hypothesis.deleter.reestimation().is_none() && fit.model().properties().local_scores);
    let search = Smallest {
        question,
        prover: linear.map(|target| Prover { hypothesis, target, tangent, allowed }),
        other_search: (has_scores && question.change == Change::Sign).then_some(&by_robust_t),
    };
    let mut found = search.run_on(hypothesis, tangent)?;
    if has_room == Some(false) && found.shortfall == Some(Shortfall::Time) {
        found.shortfall = Some(Shortfall::Memory);
    }
    Ok(found)
}
