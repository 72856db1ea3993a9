//! The inverse of the remaining information, from each unit's own downdate.
//!
//! Where the score is linear, that is exact. Otherwise it is refined by differences of the
//! score, which give the information times one vector for far less work than all of it would take.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::linearization::{Linearization, Workspace};
use crate::error::Result;
use crate::interface::{Information, Removal};
use crate::kernel::{add_scaled, cut, dot, norm, Rows, Work};
use crate::series::{
    InverseInformation, Solved, VarianceQuery, SOLUTION_TOLERANCE, VARIANCE_TOLERANCE,
};

/// How many units are refined together. Each holds its own information.
pub const TOGETHER: usize = 32;
const MOST_ROUNDS: usize = 5;
/// With fewer coefficients than this, a pass that is this quick is kept, since it has more digits.
const WIDE: usize = 20;
const QUICK: Work = Work(1e6);
/// With less leverage than this, the full information is nearly as good a start as the downdate.
const SLIGHT: f64 = 0.02;
/// The most that the step of a difference moves any predictor.
const STEP: f64 = 1e-3;

pub struct Downdated<'a> {
    linearization: &'a Linearization<'a>,
    /// The relative error allowed in a solution.
    accuracy: f64,
    /// The work for one unit, and how many have been refined.
    pub work: Work,
    pub refined: AtomicUsize,
}

/// One unit's solutions, with the information that they were found by.
struct Started<'a> {
    workspace: Workspace<'a>,
    /// A lower bound on the least eigenvalue of what remains at the full estimate.
    remaining: f64,
    solved: Solved,
}

impl<'a> Downdated<'a> {
    /// For this many `targets`, if that is less work than a `whole` pass. A variance that
    /// `is_robust` has the solution's error, and any other has its square.
    pub fn new(
        linearization: &'a Linearization<'a>,
        targets: usize,
        is_robust: bool,
        whole: Work,
    ) -> Option<Self> {
        let (properties, p) = (linearization.model.properties(), linearization.model.dimension());
        let (accuracy, rounds) = match is_robust {
            true => (SOLUTION_TOLERANCE, 3.0),
            false => ((0.5 * VARIANCE_TOLERANCE).sqrt(), 1.0),
        };
        let work = match properties.shared_pass.filter(|_| properties.canonical) {
            _ if properties.linear_score => Work::NONE,
            pass => pass? * (2.0 * rounds * targets as f64) + Work::factoring(p),
        };
        let pays = work * 2.0 <= whole && (properties.linear_score || p >= WIDE || whole > QUICK);
        pays.then(|| Self { linearization, accuracy, work, refined: AtomicUsize::new(0) })
    }

    fn start(&self, query: &VarianceQuery, workspace: &mut Workspace<'a>) -> Result<Solved> {
        let mut change = vec![0.0; query.gradients.width()];
        self.linearization.step(query.rows, Information::Expected, workspace, &mut change)?;
        Ok(Solved::new(query.gradients, 0.0, |vector| solve(workspace, vector)))
    }

    /// One round for the units at some `positions`. Each gets the error that it had before.
    fn refine(
        &self,
        units: &mut [Started],
        positions: &[usize],
        queries: &[VarianceQuery],
        points: Rows,
    ) -> Result<()> {
        let (model, p) = (self.linearization.model, points.width());
        let step = |y: &[f64]| STEP / (model.scale.reach * norm(y)).max(f64::MIN_POSITIVE.sqrt());
        let (mut around, mut removals) = (Vec::new(), Vec::new());
        for &k in positions {
            for y in units[k].solved.solutions.chunks_exact(p) {
                for step in [step(y), -step(y)] {
                    around.extend(points.row(k).iter().zip(y).map(|(t, y)| t + step * y));
                    removals.push(Removal::of(queries[k].rows));
                }
            }
        }
        let evaluations = model.evaluate_many(Rows::new(&around, p), &removals)?;
        let mut pairs = evaluations.chunks_exact(2);
        for &k in positions {
            let Started { workspace, remaining, solved: Solved { variances, solutions, error } } =
                &mut units[k];
            // No weight is taken to change faster than the exponential of a gap in the predictor.
            let least = *remaining * (-2.0 * model.scale.reach * norm(points.row(k))).exp();
            let each = solutions.chunks_exact_mut(p).zip(queries[k].gradients.iter());
            *error = 0.0;
            for (((y, gradient), variance), pair) in each.zip(variances).zip(&mut pairs) {
                let mut residual = gradient.to_vec();
                let difference = &pair[0].score - &pair[1].score;
                add_scaled(&mut residual, 0.5 / step(y), difference.as_slice());
                let found = norm(&residual) / (least * norm(y)).max(f64::MIN_POSITIVE);
                let is_valid = pair[0].is_valid && pair[1].is_valid && !found.is_nan();
                *error = if is_valid { error.max(found) } else { f64::INFINITY };
                let mut correction = residual.clone();
                solve(workspace, &mut correction);
                *variance = dot(gradient, y);
                add_scaled(y, 1.0, &correction);
                *variance += dot(&residual, y);
            }
        }
        Ok(())
    }

    /// The solutions of a few `queries`, where they can be refined far enough.
    fn by_differences(
        &self,
        queries: &[VarianceQuery],
        points: Rows,
    ) -> Result<Vec<Option<Solved>>> {
        let control = self.linearization.model.control;
        let count = queries.iter().filter(|query| !query.rows.is_empty()).count();
        control.allow(self.refined.fetch_add(count, Relaxed) + count, self.work)?;
        let start = |query: &VarianceQuery| {
            let mut workspace = Workspace::default();
            let (solved, remaining) = match query.leverage < SLIGHT {
                true => (Solved::new(query.gradients, 0.0, |_| {}), 1.0 - query.leverage),
                false => {
                    let solved = self.start(query, &mut workspace)?;
                    (solved, workspace.expected.min_remaining_eigenvalue)
                }
            };
            Ok(Started { workspace, remaining, solved: Solved { error: f64::INFINITY, ..solved } })
        };
        let mut units: Vec<Started> = queries.iter().map(start).collect::<Result<_>>()?;
        let is_plain = |&k: &usize| queries[k].lost.is_none() && units[k].workspace.basis.is_none();
        let mut going: Vec<usize> = (0..units.len()).filter(is_plain).collect();
        for _ in 0..MOST_ROUNDS {
            if !going.is_empty() {
                self.refine(&mut units, &going, queries, points)?;
                going.retain(|&k| (self.accuracy..1.0).contains(&units[k].solved.error));
            }
        }
        let finish = |unit: Started| Some(unit.solved).filter(|x| x.error <= self.accuracy);
        Ok(units.into_iter().map(finish).collect())
    }
}

fn solve(workspace: &Workspace, vector: &mut [f64]) {
    if workspace.contribution.df > 0 {
        workspace.expected.solve(vector);
    }
}

impl InverseInformation for Downdated<'_> {
    fn solve(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Solved>>> {
        if self.linearization.model.properties().linear_score {
            let mut workspace = Workspace::default();
            return queries
                .iter()
                .map(|query| self.start(query, &mut workspace).map(Some))
                .collect();
        }
        let mut all = Vec::with_capacity(queries.len());
        for some in cut(0..queries.len(), TOGETHER) {
            all.extend(self.by_differences(&queries[some.clone()], points.part(some))?);
        }
        Ok(all)
    }
}
