//! Exact deletion in linear time.
//!
//! One deletion moves the estimate by O(1 / n), and over such a distance the deviance of all the
//! data is almost a polynomial. That is built once. Each unit's equations are then solved against
//! it, with the unit's own terms kept apart, and a bound on the remainder says whether to believe
//! the answer.

mod blocked;
mod cubic;
mod information;
mod plan;
mod polynomial;
mod quartic;
mod tiers;

pub use self::blocked::BlockVariances;
pub use self::information::InformationSeries;

use self::blocked::BlockSeries;
use self::cubic::CubicSeries;
use self::tiers::{Goal, Series};
use super::iteration::{Iteration, Progress, TOTALS_TOLERANCE};
use super::results::Batch;
use crate::error::Result;
use crate::kernel::products::{norm, Rows};
use crate::kernel::ranking::largest;
use crate::model::cubic::{CubicRequest, Remainder};
use crate::model::{Model, Totals};

/// The fraction of the tolerance given to the remainder. See "The error budget" in
/// docs/mathematics.md.
const REMAINDER_FRACTION: f64 = 0.7;
/// A slower iteration shows that the information changes too much for the bound to hold.
const CONTRACTION: f64 = 0.1;
const MOST_STEPS: usize = 10;
/// Series for blocks cost about as much as passes for this many units.
pub const FEW_UNITS: usize = 8;

/// A stand-in for the data, against which units are solved.
pub trait Solver: Sync {
    /// Finishes the units for which the bound holds. The others come back nearer their estimates.
    fn solve<'u>(
        &self,
        units: Vec<Iteration<'u>>,
        full: Totals,
        tolerance: f64,
        done: &mut Batch,
    ) -> Result<Vec<Iteration<'u>>>;

    /// The change in chi-squared over a very short `step` at `t`, if that is known.
    fn chisq_change(&self, t: &[f64], step: &[f64]) -> Option<f64>;
}

/// A stand-in for the data, which gives the rise in their deviance.
pub trait Rises: Sync {
    /// Whether its bound is likely to hold at this distance.
    fn is_likely(&self, length: f64) -> bool;

    /// The rise at each point, or NaN where the bound fails.
    fn rises(&self, points: Rows) -> Result<Vec<f64>>;
}

/// The rises at points of about these `lengths`, if the model has a series that is worth building.
pub fn plan_rises<'a>(model: Model<'a>, lengths: &[f64]) -> Result<Option<Box<dyn Rises + 'a>>> {
    if let Some(blocks) = model.equations.blocks().filter(|_| lengths.len() > FEW_UNITS) {
        return Ok(Some(Box::new(BlockSeries::new(model, blocks, lengths.len())?)));
    }
    let series = Series::plan(model, Goal::Deviances, lengths.len(), || Ok(lengths.to_vec()))?;
    Ok(series.map(|series| Box::new(series) as Box<_>))
}

/// A radius that covers all but a few outlying steps of these `lengths`.
pub fn covering_radius(lengths: &[f64]) -> Option<f64> {
    let longest = largest(lengths, 33);
    let radius = 1.25 * lengths[*longest.first()?].min(3.0 * lengths[*longest.last()?]);
    (radius > 0.0 && radius.is_finite()).then_some(radius)
}

/// The solver for `units` units, if the model has one and it is worth building.
///
/// `lengths` gives about how far each unit moves the estimate. It is called only if needed.
pub fn plan_solver<'a>(
    model: Model<'a>,
    tolerance: f64,
    units: usize,
    lengths: impl FnOnce() -> Result<Vec<f64>>,
) -> Result<Option<Box<dyn Solver + 'a>>> {
    if let Some(blocks) = model.equations.blocks().filter(|_| units > FEW_UNITS) {
        return Ok(Some(Box::new(BlockSeries::new(model, blocks, units)?)));
    }
    if model.equations.series().is_some() {
        let series = Series::plan(model, Goal::Estimates(tolerance), units, lengths)?;
        return Ok(series.map(|series| Box::new(series) as Box<_>));
    }
    let wanted = model.equations.cubic_pays(units, false);
    let Some(radius) =
        wanted.then(lengths).transpose()?.and_then(|lengths| covering_radius(&lengths))
    else {
        return Ok(None);
    };
    let cubic =
        model.equations.cubic(model.control, CubicRequest { radius, information: false })?;
    Ok(cubic.map(|cubic| Box::new(CubicSeries(cubic)) as Box<_>))
}

/// The greatest remainder for a unit at its point, whose totals fall by `fall`. An error in the
/// point changes chi-squared too, whose gradient has the length `slope`.
fn allowance(unit: &Iteration, fall: Totals, tolerance: f64, slope: f64) -> Remainder {
    let [deviance, chisq] = [fall.deviance, fall.chisq].map(|fall| unit.allowed_error(fall));
    let distance = (REMAINDER_FRACTION * tolerance * norm(&unit.point)).min(chisq / slope);
    Remainder { score: distance * unit.min_eigenvalue, totals: Totals { deviance, chisq } }
}

/// `remainder`, with what the steps that were not taken would have done to chi-squared.
fn with_unfinished(mut remainder: Remainder, unit: &Iteration, slope: f64) -> Remainder {
    if unit.contraction > 0.0 {
        remainder.totals.chisq += slope * unit.contraction * unit.last_step();
    }
    remainder
}

/// Whether a `remainder` is within what is `allowed`, and the iteration fast enough to trust it.
fn is_accurate(unit: &Iteration, remainder: Remainder, allowed: Remainder) -> bool {
    unit.contraction <= CONTRACTION
        && remainder.score <= allowed.score
        && remainder.totals.deviance <= allowed.totals.deviance
        && remainder.totals.chisq <= allowed.totals.chisq
}

/// Steps the units that are `going`, each with a state of its own, by the falls and the scores that
/// `evaluate` gives. Returns those that converge, with their falls before the last step.
fn iterate<'u, State>(
    mut going: Vec<(Iteration<'u>, State)>,
    tolerance: f64,
    left: &mut Vec<Iteration<'u>>,
    mut evaluate: impl FnMut(&[(Iteration<'u>, State)]) -> Result<(Vec<Totals>, Vec<f64>)>,
) -> Result<Vec<(Iteration<'u>, State, Totals)>> {
    let mut converged = Vec::with_capacity(going.len());
    for _ in 0..MOST_STEPS {
        let Some(p) = going.first().map(|(unit, _)| unit.point.len()) else { break };
        let (falls, mut scores) = evaluate(&going)?;
        let round = std::mem::replace(&mut going, Vec::with_capacity(falls.len()));
        for (((mut unit, state), fall), score) in
            round.into_iter().zip(falls).zip(scores.chunks_exact_mut(p))
        {
            match fall.is_valid().then(|| unit.advance(score, tolerance)) {
                Some(Progress::Converged) => {
                    unit.known_rate = Some(unit.contraction);
                    converged.push((unit, state, fall));
                }
                Some(Progress::Going) => going.push((unit, state)),
                Some(Progress::Failed) | None => left.push(unit),
            }
        }
    }
    left.extend(going.into_iter().map(|(unit, _)| unit));
    Ok(converged)
}
