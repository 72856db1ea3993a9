//! The inverse of the remaining information, from a series or from each unit's own downdate.
//!
//! Where the score is linear, the latter is exact. Otherwise it is refined by differences of the
//! score, which give the information times one vector for far less work than all of it would take.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::linearization::{Linearization, Workspace};
use crate::error::Result;
use crate::interface::{Information, Model, Removal};
use crate::kernel::{add_scaled, cut, dot, norm, Rows, Work};
use crate::series::{InverseInformation, Solved, VarianceQuery, VARIANCE_TOLERANCE};

/// How many units are refined together. Each holds its own information.
const TOGETHER: usize = 32;
const MOST_ROUNDS: usize = 5;
/// With fewer coefficients than this, all the information takes hardly more work than the score.
const WIDE: usize = 20;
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
            true => (0.1 * VARIANCE_TOLERANCE, 3.0),
            false => ((0.5 * VARIANCE_TOLERANCE).sqrt(), 1.0),
        };
        let work = match properties.shared_pass.filter(|_| properties.canonical) {
            _ if properties.linear_score => Work::NONE,
            pass => pass? * (2.0 * rounds * targets as f64) + Work::factoring(p),
        };
        let pays = work * 4.0 <= whole && (properties.linear_score || p >= WIDE);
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
            let Started { workspace, solved: Solved { variances, solutions, error } } =
                &mut units[k];
            let least = least_eigenvalue(model, workspace, points.row(k));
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
            let solved = Solved { error: f64::INFINITY, ..self.start(query, &mut workspace)? };
            Ok(Started { workspace, solved })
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

/// An estimate of the least information that remains at `t`, if no weight changes faster than the
/// exponential of a difference of two predictors.
fn least_eigenvalue(model: Model, workspace: &Workspace, t: &[f64]) -> f64 {
    let is_changed = workspace.contribution.df > 0;
    let at_origin = if is_changed { workspace.expected.min_remaining_eigenvalue } else { 1.0 };
    at_origin * (-2.0 * model.scale.reach * norm(t)).exp()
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

/// The ways to the inverse of the remaining information. A unit takes the first that serves it.
#[derive(Default)]
pub struct Inverses<'a> {
    pub series: Option<Box<dyn InverseInformation + 'a>>,
    pub downdated: Option<Downdated<'a>>,
}

impl InverseInformation for Inverses<'_> {
    fn solve(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Solved>>> {
        let mut all = match (&self.series, &self.downdated) {
            (Some(series), _) => series.solve(queries, points)?,
            (None, Some(downdated)) => return downdated.solve(queries, points),
            (None, None) => queries.iter().map(|_| None).collect(),
        };
        let Some(downdated) = &self.downdated else { return Ok(all) };
        let left: Vec<usize> = (0..all.len()).filter(|&k| all[k].is_none()).collect();
        let queries: Vec<VarianceQuery> = left.iter().map(|&k| queries[k]).collect();
        let some: Vec<f64> = left.iter().flat_map(|&k| points.row(k)).copied().collect();
        let found = downdated.solve(&queries, Rows::new(&some, points.width()))?;
        left.into_iter().zip(found).for_each(|(k, solved)| all[k] = solved);
        Ok(all)
    }
}
