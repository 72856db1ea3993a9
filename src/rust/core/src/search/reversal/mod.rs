//! A small set of units whose removal overturns a conclusion, and a proof of how small one can be.
//!
//! Greedy deletion finds a set, and swaps shrink it. For the sign in least squares, a bound then
//! rules out small sizes. For any model, every set of the next few sizes is tried.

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
mod rank_one;
mod record;
mod refitter;
mod step;
mod swaps;
mod warm;

pub use self::bound::levels::Factors;
pub use self::caller::reversal_by_caller;
pub use self::goal::{Change, Skip};
pub use self::hypothesis::{CriticalValues, Hypothesis};

use self::bound::{cells, general, Flip};
use self::exhaustive::set_count;
use self::first_order::FirstOrder;
use self::goal::Goal;
use self::lazy::Lazy;
use self::panel::Guide;
use self::rank_one::RankOne;
use self::record::Record;
use self::refitter::{ExactDeletion, Refitter};
use self::step::Stepper;
use self::warm::Warm;
use crate::error::{check_filled, check_finite, check_length, Error, Result};
use crate::kernel::Work;
use crate::panel::Panel;
use crate::status::Status;
use crate::units::Units;

/// The work allowed for trying every single unit, for every larger set, and for a bound.
const SINGLES_WORK: Work = Work(2e9);
const SETS_WORK: Work = Work(4e8);
const BOUND_WORK: Work = Work(6e9);
/// The least work for each row of a bound.
const LEAST_EACH: Work = Work(10.0);
/// The share of the caller's limit on work that a proof may take.
const PROOF_SHARE: f64 = 0.1;
/// Refits of a clustered model try every unit at every step, if that takes at most this work.
const EAGER_WORK: Work = Work(5e7);
/// The design is held this many times over, by the search and a bound.
const COPIES: usize = 3;
const NO_ESTIMATE: &str = "`term` has no finite estimate";
const NO_TEST: &str = "`term` has no standard error, and so no test to overturn";

/// What is asked, and what may be spent on it.
#[derive(Clone, Copy)]
pub struct Question {
    /// The conclusion to overturn.
    pub change: Change,
    /// The most units that an answer may have.
    pub limit: usize,
    /// The size at which the search gives up. A set beyond the limit may shrink to within it.
    pub reach: usize,
    /// The caller's limit on work.
    pub most_work: Work,
    /// The most memory that a proof may need.
    pub most_bytes: f64,
}

/// What a bound for least squares needs to know.
#[derive(Clone, Copy)]
pub struct LinearTarget<'a> {
    /// The target's weight on each coefficient.
    pub weights: &'a [f64],
    /// The factors of the design.
    pub factors: Factors<'a>,
}

/// Why the lower bound is no higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortfall {
    /// Going on would take too long.
    Time,
    /// The bound for least squares would take too much memory.
    Memory,
    /// A set of that size was skipped, and might be a reversal.
    Doubt,
}

impl Shortfall {
    /// The name by which callers know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Memory => "memory",
            Self::Doubt => "doubt",
        }
    }
}

/// What was found, and what was proved.
#[derive(Debug, Clone)]
pub struct Answer {
    /// The smallest reversing set that was found, sorted. It may be over the limit.
    pub members: Option<Vec<usize>>,
    /// No smaller set is a reversal. `None` if nothing is proved.
    pub lower_bound: Option<usize>,
    /// `None` if that meets the size found, or is over the limit.
    pub shortfall: Option<Shortfall>,
    /// Every set of up to this size was tried, or else ruled out by a bound.
    pub exhausted: usize,
    /// For each reason, the smallest sets that were met and not counted.
    pub skipped: Vec<(Skip, Vec<Vec<usize>>)>,
}

impl Answer {
    /// The same, where the bound for least squares was left out for its memory.
    fn without_memory(self, question: Question) -> Self {
        let lacks_bound =
            question.change == Change::Sign && self.shortfall == Some(Shortfall::Time);
        Self {
            shortfall: if lacks_bound { Some(Shortfall::Memory) } else { self.shortfall },
            ..self
        }
    }
}

/// What can be proved of least squares.
#[derive(Clone, Copy)]
struct LeastSquares<'a> {
    tangent: &'a FirstOrder,
    units: &'a Units,
    factors: Factors<'a>,
}

impl Question {
    fn allowed(self, work: Work) -> Work {
        work.min(self.most_work * PROOF_SHARE)
    }
}

/// Searches, and returns the size below which a bound rules every set out, if there is one.
fn search<R: Refitter>(
    record: &mut Record<R>,
    full: &refitter::State<R::Fit>,
    question: Question,
    least_squares: Option<LeastSquares>,
) -> Result<Option<usize>> {
    let (control, goal, allowed) =
        (record.exact.control, record.goal, question.allowed(BOUND_WORK));
    let is_affordable =
        |found: &LeastSquares| LEAST_EACH * found.tangent.residuals.len() as f64 <= allowed;
    let bounded = least_squares.filter(|found| goal.change == Change::Sign && is_affordable(found));
    let bounded = bounded.map(|found| (Flip::new(found.tangent, goal.full.estimate), found));
    let mut least = None;
    if let Some((flip, LeastSquares { units: Units::Rows(_), tangent, .. })) = &bounded {
        let margin = 1.01 * goal.margin(goal.full) / tangent.gradient.norm();
        if let Some(optimum) = cells::optimum(control, flip, margin, question.reach, allowed)? {
            least = Some(optimum.lower_bound);
            optimum.members.as_ref().map(|members| record.confirm(members)).transpose()?;
            if record.best == optimum.members {
                return Ok(least);
            }
        }
    }
    let mut stepper = Stepper { record, spent: Work::NONE, failed: Vec::new() };
    let paths = stepper.follow_paths(full, question.reach)?;
    stepper.swap(paths, least.unwrap_or(1))?;
    let most = (record.size_to_beat() - 1).min(question.reach);
    match &bounded {
        Some((flip, LeastSquares { units, factors, .. })) if least.is_none() && most > 0 => {
            general::lower_bound(control, flip, units, *factors, most, allowed).map(Some)
        }
        _ => Ok(least),
    }
}

fn answer<R: Refitter>(
    refitter: &R,
    exact: ExactDeletion,
    question: Question,
    least_squares: Option<LeastSquares>,
) -> Result<Answer> {
    let full = refitter.full()?;
    if full.outcome.status != Status::Ok {
        return Err(Error::Undefined(NO_ESTIMATE));
    }
    let threshold = full.outcome.critical * full.outcome.std_error;
    if question.change == Change::Significance && !(threshold > 0.0 && threshold.is_finite()) {
        return Err(Error::Undefined(NO_TEST));
    }
    let mut record =
        Record::new(refitter, exact, Goal::new(question.change, full.outcome, exact.margins));
    let mut lower_bound = search(&mut record, &full, question, least_squares)?;
    let (count, mut shortfall) = (exact.eligible.len(), None);
    let (mut size, mut allowed) = (1, question.allowed(SETS_WORK));
    let mut spare = SETS_WORK;
    // Single units are tried even below the bound, to be able to say which were skipped.
    while size < record.size_to_beat() && size <= question.limit.min(count) {
        let work = (exact.work)(size) * set_count(count, size);
        let is_affordable = match size {
            1 if exact.has_cheap_singles => Work::visits(count as f64) <= question.most_work,
            1 => work <= question.allowed(SINGLES_WORK),
            _ => work <= allowed,
        };
        allowed -= if size == 1 { Work::NONE } else { work };
        let tried = if is_affordable { record.try_every_set(size, &mut spare) } else { Ok(None) };
        let known = lower_bound.unwrap_or(1);
        match tried {
            Ok(None) | Err(Error::TooMuchWork { .. }) => {
                shortfall = shortfall.or(Some(Shortfall::Time));
                size = size.max(known);
                break;
            }
            Ok(Some(true)) if size == known => lower_bound = Some(size + 1),
            Ok(Some(false)) if size == known => {
                (lower_bound, shortfall) = (Some(size), Some(Shortfall::Doubt));
            }
            other => drop(other?),
        }
        size = known.max(size + 1);
    }
    let lower_bound = if record.size_to_beat() == 1 { Some(1) } else { lower_bound };
    let is_settled = lower_bound.is_some_and(|x| x >= record.size_to_beat() || x > question.limit);
    let skipped = record.skipped.into_iter().map(|(why, sets)| (why, sets.into_iter().collect()));
    Ok(Answer {
        members: record.best,
        lower_bound,
        shortfall: shortfall.filter(|_| !is_settled),
        exhausted: size - 1,
        skipped: skipped.collect(),
    })
}

/// That of a panel, whose `lazy` refits get a guide to its rows.
fn panel_answer(
    lazy: Lazy,
    (hypothesis, panel): (Hypothesis, &Panel),
    question: Question,
    linear: Option<LinearTarget>,
) -> Result<Answer> {
    let (guide, units) = (Guide::new(hypothesis, panel, question.change), hypothesis.units);
    let effects = |members: &[usize]| guide.effects(members);
    let is_by_row = matches!(units, Units::Rows(_));
    let lazy = if is_by_row { lazy.guided(&effects) } else { lazy };
    let bounded = linear.zip(panel.expanded_width()).filter(|_| question.change == Change::Sign);
    let has_room = bounded.map_or(true, |(_, width)| {
        (8 * COPIES * panel.rows() * width) as f64 <= question.most_bytes
    });
    let is_affordable = |(_, width): &(_, usize)| {
        has_room && Work::product(panel.rows(), *width, *width) <= question.allowed(BOUND_WORK)
    };
    let tangent = bounded.filter(is_affordable).map(|_| guide.tangent()).transpose()?;
    let least_squares = tangent.as_ref().zip(linear);
    let least_squares = least_squares.map(|(tangent, linear)| LeastSquares {
        tangent,
        units,
        factors: linear.factors,
    });
    let convention = hypothesis.variance.convention.as_ref();
    let has_cheap_singles = !is_by_row
        || panel.has_updates(convention.filter(|_| question.change == Change::Significance));
    let found = lazy.with_exact(hypothesis.fit().control(), |exact| {
        answer(&lazy, ExactDeletion { has_cheap_singles, ..exact }, question, least_squares)
    })?;
    Ok(if has_room { found } else { found.without_memory(question) })
}

/// The reversal of one target of a fit in the core.
pub fn smallest_reversal(
    hypothesis: Hypothesis,
    question: Question,
    linear: Option<LinearTarget>,
) -> Result<Answer> {
    let (Hypothesis { deleter, units, targets, critical, .. }, fit) =
        (hypothesis, hypothesis.fit());
    check_length("the list of targets", targets.count(), 1)?;
    check_filled("the list of critical values", critical.df.len())?;
    check_length("the list of critical values", critical.values.len(), critical.df.len())?;
    if targets.statuses()[0] != Status::Ok {
        return Err(Error::Undefined(NO_ESTIMATE));
    }
    if fit.health().maximum != Status::Ok {
        return Err(Error::NotAtMaximum);
    }
    let (control, eligible) = (fit.model().control, &fit.counted_units(units));
    let outcomes =
        &|sets: &[Vec<usize>], tolerance| hypothesis.outcomes(question.change, sets, tolerance);
    // A step in the coefficients does not predict an average, whose rows change too.
    let averaging = targets.has_averages().then(|| hypothesis.outcome_work(question.change, 1));
    if let Some(work) = deleter.reestimation().or(averaging) {
        let lazy = Lazy::new(outcomes, eligible, work, EAGER_WORK);
        return match fit.panel() {
            Some(panel) => panel_answer(lazy, (hypothesis, panel), question, linear),
            None => lazy.with_exact(control, |exact| answer(&lazy, exact, question, None)),
        };
    }
    let exact = ExactDeletion {
        control,
        eligible,
        margins: hypothesis.margins(),
        outcomes,
        work: &|size| hypothesis.outcome_work(question.change, size),
        has_cheap_singles: hypothesis.has_cheap_singles(question.change),
    };
    let by_refits = |found| answer(&Warm::new(hypothesis, eligible.len()), exact, question, found);
    let Some(LinearTarget { weights, factors }) = linear.filter(|_| FirstOrder::suits(hypothesis))
    else {
        return by_refits(None);
    };
    check_finite("the weights of the target", weights, fit.coefficients())?;
    check_finite(
        "the weights",
        factors.weights.unwrap_or(&[]),
        factors.weights.map_or(0, |_| fit.rows()),
    )?;
    if (8 * COPIES * fit.rows() * fit.dimension()) as f64 > question.most_bytes {
        return Ok(by_refits(None)?.without_memory(question));
    }
    let tangent = FirstOrder::new(hypothesis, weights)?;
    let least_squares = Some(LeastSquares { tangent: &tangent, units, factors });
    if matches!(units, Units::Rows(_)) {
        let refitter = RankOne::new(hypothesis, &tangent);
        let found = answer(&refitter, exact, question, least_squares)?;
        if !refitter.met_extreme_row() {
            return Ok(found);
        }
    }
    by_refits(least_squares)
}
