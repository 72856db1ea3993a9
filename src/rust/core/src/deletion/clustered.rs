//! Exact deletion from a model whose refits estimate its variance components again.
//!
//! The working model says what a unit leaves unidentified, and gives its leverage and residuals.

use super::deleter::{Deleter, Test, TestResult, TestSink};
use super::linearization::{Linearization, Workspace};
use super::results::{Batch, Paths, Sink};
use crate::clustered::{Clustering, Extent, Inference};
use crate::error::Result;
use crate::estimate::clustered::{
    ClusterFit, InterpolatedSums, Reestimated, RefitRequest, Refitted, Strategy,
};
use crate::fit::lost::Lost;
use crate::fit::Converged;
use crate::inference::variance::Reduced;
use crate::interface::{Information, Totals};
use crate::kernel::{dot, map_batches, Matrix, Rows, Vector, Work};
use crate::status::Status;
use crate::units::Units;

/// The units whose first steps decide on a polynomial. Fewer than the least never pay for one.
const SAMPLE: (usize, usize) = (20, 200);
/// At a looser tolerance, the shrinking steps of separated rows could pass for convergence.
const LOOSEST: f64 = 1e-4;
/// The work of a refit: a share of a pass over the sums, a copy of the rows, and a fixed part.
const PASSES: f64 = 0.6;
const ROW: Work = Work(30.0);
const OVERHEAD: Work = Work(1e5);
/// A coefficient with less than this share in a target has no part in it.
const UNINVOLVED: f64 = 1e-6;

/// The deleter of a fit whose estimate is a function of sums over clusters.
pub struct ClusterDeleter<'a> {
    pub fit: &'a Converged<'a>,
    pub cluster_fit: &'a ClusterFit,
    pub clustering: Clustering<'a>,
    /// That of the working model.
    pub linearization: &'a Linearization<'a>,
}

impl ClusterDeleter<'_> {
    /// Adds one unit to `done`, and says how its refit was found.
    fn delete(
        &self,
        (unit, rows): (usize, &[usize]),
        interpolated: Option<&InterpolatedSums>,
        request: RefitRequest,
        done: &mut Batch,
    ) -> Result<Strategy> {
        let (model, mut workspace) = (self.fit.model(), Workspace::default());
        let mut change = vec![0.0; model.dimension()];
        let mut result =
            self.linearization.step(rows, Information::Expected, &mut workspace, &mut change)?;
        if workspace.nothing_remains() {
            done.push(unit, result, &change, Lost::default());
            done.refits.push(None);
            return Ok(Strategy::Refit);
        }
        let share = match result.status {
            Status::Uninformative => 1.0,
            _ if workspace.basis.is_some() => 0.0,
            _ => workspace.expected.min_remaining_eigenvalue,
        };
        let mut lost = Lost { unidentified: workspace.unidentified.take(), ..Lost::default() };
        let loss = (rows, share, lost.unidentified.as_ref());
        let Reestimated { refit, diverging, strategy } =
            self.cluster_fit.without((model, &self.clustering), loss, interpolated, request)?;
        // The directions of a limit include the unidentified, and those that all the data lose.
        let is_new = |found: &Matrix| {
            self.cluster_fit.diverging == 0
                || found.ncols() > self.cluster_fit.diverging + lost.aliased()
        };
        lost.diverging = diverging.filter(is_new);
        match &refit {
            Ok(_) if result.status == Status::Uninformative => {}
            Ok(refit) => {
                change.iter_mut().zip(&refit.estimate.point).for_each(|(x, point)| *x = -point);
                result.distance = dot(&change, &change);
                result.remaining_distance = workspace.expected.quadratic(&change);
                let fall = result.own.chisq + 2.0 * dot(&change, &workspace.contribution.score)
                    - result.remaining_distance;
                result.fall = Totals { deviance: fall, chisq: fall };
            }
            Err(status) => {
                result.fail(*status, &mut change);
                lost.failure = Some(*status);
            }
        }
        if lost.diverging.is_some() {
            result.lose(Status::NoFiniteEstimate);
        }
        done.push(unit, result, &change, lost);
        done.refits.push(refit.ok());
        Ok(strategy)
    }

    /// Deletes each unit in turn.
    fn each(&self, units: &Units, request: RefitRequest, sink: Sink) -> Result<Paths> {
        let (control, count) = (self.fit.model().control, units.count());
        let request = RefitRequest { tolerance: request.tolerance.min(LOOSEST), ..request };
        let sampled: Vec<usize> = (0..count).step_by(count.div_ceil(SAMPLE.1).max(1)).collect();
        let sample: Vec<&[usize]> = sampled.iter().map(|unit| units.rows(unit)).collect();
        let plan = || self.cluster_fit.plan(control, &self.clustering, (&sample, count), request);
        let interpolated = if count < SAMPLE.0 { None } else { plan()? };
        let paths = map_batches(control, count, |batch| {
            let (mut done, mut paths) = (Batch::default(), Paths::default());
            for unit in batch {
                match self.delete(
                    (*unit, units.rows(unit)),
                    interpolated.as_ref(),
                    request,
                    &mut done,
                )? {
                    Strategy::Series => paths.series += 1,
                    Strategy::Passes => paths.passes += 1,
                    Strategy::Refit => paths.refits += 1,
                }
            }
            sink(&done).map(|()| paths)
        })?;
        Ok(paths.into_iter().fold(Paths::default(), std::ops::Add::add))
    }

    /// The degrees of freedom of the coefficients in each target, the least if it has several.
    fn contained(
        &self,
        rows: &[usize],
        lost: Option<&Lost>,
    ) -> Option<impl Fn(&Vector) -> f64 + '_> {
        let Inference::Containment(rule) = self.clustering.model.inference() else { return None };
        let std_errors = Vector::from(self.fit.std_errors());
        let standardized = |lost: &Matrix| {
            Matrix::from_diagonal(&std_errors.map(f64::recip)) * self.fit.to_coefficients() * lost
        };
        let dfs = rule.dfs(rows, lost.and_then(|x| x.unidentified.as_ref()).map(standardized));
        Some(move |gradient: &Vector| {
            let weights = self.fit.root().tr_mul(gradient).component_mul(&std_errors);
            let involved = |(weight, _): &(&f64, _)| weight.abs() > UNINVOLVED * gradient.norm();
            weights.iter().zip(&dfs).filter(involved).fold(f64::INFINITY, |x, (_, y)| x.min(*y))
        })
    }

    /// The tests without each unit of a `batch`. Unless the model has a rule of its own, their
    /// degrees of freedom are those of the residuals in `variance`.
    fn tests_of(
        &self,
        batch: &Batch,
        units: &Units,
        Test { targets, variance }: Test,
    ) -> Result<Vec<TestResult>> {
        let (p, scale) = (self.fit.dimension(), self.fit.model().scale.residual);
        let points: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
        let gone = batch.gone(units);
        let moving =
            targets.gradients_at(Rows::new(&points, p), &gone, &vec![scale; batch.units.len()])?;
        let mut tests = Vec::with_capacity(batch.units.len() * targets.count());
        for (k, (unit, refit)) in batch.units.iter().zip(&batch.refits).enumerate() {
            let (rows, lost) = (units.rows(unit), batch.lost.get(&k));
            let coefficients = p - lost.map_or(0, Lost::aliased);
            let residual = variance.df(self.fit, Reduced { rows, point: &[], lost, coefficients });
            let inflation =
                if variance.is_inflated { 1.0 + coefficients as f64 / residual } else { 1.0 };
            let contained = self.contained(rows, lost);
            for gradient in moving.as_ref().map_or(targets.gradients(), |all| &all[k]).column_iter()
            {
                let (gradient, refit) = (gradient.into_owned(), refit.as_ref());
                let own = refit.and_then(|refit: &Refitted| refit.df(&gradient));
                let df = own.or(contained.as_ref().map(|rule| rule(&gradient)));
                let spread = refit.map_or(f64::NAN, |refit| refit.variance(&gradient));
                let df = variance.test_df(rows, df.unwrap_or(residual));
                tests.push([(inflation * spread).sqrt(), df]);
            }
        }
        Ok(batch.test_results(batch.target_outcomes(targets, &gone)?, |entry| tests[entry]))
    }
}

impl Deleter for ClusterDeleter<'_> {
    fn fit(&self) -> &Converged<'_> {
        self.fit
    }

    fn estimates(
        &self,
        units: &Units,
        tolerance: f64,
        _: Option<&[f64]>,
        sink: Sink,
    ) -> Result<Paths> {
        self.each(units, RefitRequest { tolerance, extent: Extent::Estimate }, sink)
    }

    fn tests(&self, units: &Units, tolerance: f64, test: Test, sink: TestSink) -> Result<Paths> {
        let sink = |batch: &Batch| self.tests_of(batch, units, test).map(|x| sink(&batch.units, x));
        self.each(units, RefitRequest { tolerance, extent: Extent::Covariance }, &sink)
    }

    fn reestimation(&self) -> Option<Work> {
        Some(OVERHEAD + self.clustering.model.pass() * PASSES + ROW * self.fit.rows() as f64)
    }
}
