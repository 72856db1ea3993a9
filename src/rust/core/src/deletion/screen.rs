//! Finds the few one-step deletions that leave separated data, without testing every unit.
//!
//! After a scoring step the linearized slopes are orthogonal to the design. If they have all kept
//! their signs, no direction separates the data. See "Separation" in docs/mathematics.md.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::OnceLock;

use crate::error::Result;
use crate::estimate::limit::limit_of;
use crate::interface::{Model, Removal, Separation};
use crate::kernel::{falling_order, norm, Matrix};

/// A step that moves no predictor by this much takes no slope to zero, unless that has underflowed.
const SHORT_MOVE: f64 = 0.01;
/// A slope that has gone this far to zero may have reached it, since the fit's score is not quite
/// 0.
const NEARLY_ZERO: f64 = 0.9;
/// Where contributions are approximate, so is the step. A unit that leaves less than this fraction
/// of the information in some direction is then tested whatever its step.
const LITTLE_REMAINING: f64 = 0.5;

/// About how many passes over the data one test for separation takes.
const TEST_PASSES: f64 = 10.0;

/// A predictor that can be separated.
struct Open {
    index: usize,
    ratio: f64,
    /// The most that a step of length 1 takes its slope towards zero.
    reach: f64,
    /// The total leverage of it and of those with more reach.
    leverage: f64,
}

pub struct SeparationScreen<'a> {
    model: Model<'a>,
    separation: Separation<'a>,
    /// By falling reach. In a large problem no step is long enough to need them.
    open: OnceLock<Result<Vec<Open>>>,
    is_approximate: bool,
    tests: AtomicUsize,
}

impl<'a> SeparationScreen<'a> {
    /// The screen, if the model can be tested.
    pub fn new(model: Model<'a>) -> Option<Self> {
        let separation =
            model.equations.separation().filter(|_| !model.properties().linear_score)?;
        let is_approximate = !model.properties().exact_contributions;
        Some(Self {
            model,
            separation,
            open: OnceLock::new(),
            is_approximate,
            tests: AtomicUsize::new(0),
        })
    }

    /// Other workers wait for this, so it must not use the thread pool.
    fn rank(&self) -> Result<Vec<Open>> {
        let Separation { predictor, likelihood } = self.separation;
        let sensitivities = likelihood.sensitivities(predictor.stored().base())?;
        let lengths: Vec<f64> = predictor.stored().rows().iter().map(norm).collect();
        let reaches: Vec<f64> =
            sensitivities.iter().zip(&lengths).map(|(s, x)| s.ratio * x).collect();
        let mut leverage = 0.0;
        let open = |index: usize| {
            leverage += sensitivities[index].weight * lengths[index].powi(2);
            Open { index, ratio: sensitivities[index].ratio, reach: reaches[index], leverage }
        };
        Ok(falling_order(&reaches).into_iter().filter(|&k| reaches[k] > 0.0).map(open).collect())
    }

    /// Whether the step takes the slope of some remaining row to zero.
    fn uses_up_a_slope(
        &self,
        removal: Removal,
        change: &[f64],
        length: f64,
        remaining: f64,
    ) -> Result<bool> {
        let open = self.open.get_or_init(|| self.rank()).as_ref().map_err(Clone::clone)?;
        let in_reach = &open[..open.partition_point(|row| row.reach * length >= 0.5)];
        if in_reach.last().map_or(true, |last| 2.0 * last.leverage < remaining) {
            return Ok(false);
        }
        let mut moves = self.separation.predictor.move_of(change);
        let per_row = self.separation.likelihood.structure().predictors;
        let is_used_up = |row: &Open| {
            row.ratio * moves(row.index).abs() >= NEARLY_ZERO
                && removal.factor(row.index / per_row) > 0.0
        };
        Ok(in_reach.iter().any(is_used_up))
    }

    /// The directions that are lost without `rows`, by a real test of all the data.
    pub fn test(&self, rows: &[usize]) -> Result<Option<Matrix>> {
        self.model.allow_passes(self.tests.fetch_add(1, Relaxed) + 1, TEST_PASSES)?;
        Ok(limit_of(self.model, Removal::of(rows))?.map(|limit| limit.lost))
    }

    /// Whether the data may be separated without `rows`, whose step is `change` or its negative.
    /// `remaining` is the least eigenvalue of the information that they leave.
    #[inline]
    pub fn is_in_doubt(&self, rows: &[usize], change: &[f64], remaining: f64) -> Result<bool> {
        let length = norm(change);
        Ok((self.is_approximate && remaining < LITTLE_REMAINING)
            || (length * self.model.scale.reach >= SHORT_MOVE
                && self.uses_up_a_slope(Removal::of(rows), change, length, remaining)?))
    }
}
