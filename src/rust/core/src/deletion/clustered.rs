//! Exact deletion from a model whose refits estimate its variance components again.
//!
//! The working model says what a unit leaves unidentified, and gives its leverage and residuals.

use super::exact::Paths;
use super::one_step::{Linearization, Workspace};
use super::results::{Batch, Sink, UnitResult};
use crate::error::Result;
use crate::estimate::clustered::{Demand, Found, Refitted, Refitter, Surrogate, Way};
use crate::fit::targets::{Lost, Targets};
use crate::fit::Fit;
use crate::inference::variance::{Reduced, Variance};
use crate::kernel::blocks::map_batches;
use crate::kernel::products::{dot, Rows};
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::{Clustering, Depth, Inference};
use crate::model::{Information, Totals};
use crate::status::Status;
use crate::units::Units;

/// The units whose first steps decide on a polynomial. Fewer than the least never pay for one.
const SAMPLE: (usize, usize) = (20, 200);
/// At a looser tolerance, the shrinking steps of separated rows could pass for convergence.
const LOOSEST: f64 = 1e-4;
/// A coefficient with less than this share in a target has no part in it.
const UNINVOLVED: f64 = 1e-6;

/// What every unit's deletion needs.
pub struct Reestimator<'a> {
    pub fit: &'a Fit<'a>,
    refitter: &'a Refitter,
    clustering: Clustering<'a>,
    linearization: Linearization<'a>,
}

/// Does some `work` with the reestimator of a fit, if it has one.
pub fn with_reestimator<T>(
    fit: &Fit,
    work: impl FnOnce(&Reestimator) -> Result<T>,
) -> Result<Option<T>> {
    let (Some(refitter), Some(clustering)) = (fit.refitter(), fit.clustering()?) else {
        return Ok(None);
    };
    let (model, kind) = (fit.model(), Information::Expected);
    let derivatives = model.origin(kind)?;
    let linearization = Linearization::new(fit, model, &*derivatives, kind)?;
    let reestimator = Reestimator { fit, refitter, clustering, linearization };
    work(&reestimator).map(Some)
}

impl Reestimator<'_> {
    /// Adds one unit to `done`, and says how its refit was found.
    fn delete(
        &self,
        (unit, rows): (usize, &[usize]),
        surrogate: Option<&Surrogate>,
        demand: Demand,
        done: &mut Batch,
    ) -> Result<Way> {
        let (model, mut workspace) = (self.fit.model(), Workspace::default());
        let mut change = vec![0.0; model.dimension()];
        let mut result =
            self.linearization.step(rows, Information::Expected, &mut workspace, &mut change)?;
        if workspace.nothing_remains() {
            done.push(unit, result, &change, Lost::default());
            done.refits.push(None);
            return Ok(Way::Afresh);
        }
        let share = match result.status {
            Status::Uninformative => 1.0,
            _ if workspace.basis.is_some() => 0.0,
            _ => workspace.expected.min_remaining_eigenvalue,
        };
        let mut lost = Lost { unidentified: workspace.unidentified.take(), ..Lost::default() };
        let loss = (rows, share, lost.unidentified.as_ref());
        let Found { refit, diverging, way } =
            self.refitter.without((model, &self.clustering), loss, surrogate, demand)?;
        // The directions of a limit include the unidentified, and those that all the data lose.
        let is_new = |found: &Matrix| {
            self.refitter.diverging == 0 || found.ncols() > self.refitter.diverging + lost.aliased()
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
        Ok(way)
    }

    /// Deletes each unit in turn.
    pub fn each(&self, units: &Units, demand: Demand, sink: Sink) -> Result<Paths> {
        let (control, count) = (self.fit.model().control, units.count());
        let demand = Demand { tolerance: demand.tolerance.min(LOOSEST), ..demand };
        let sampled: Vec<usize> = (0..count).step_by(count.div_ceil(SAMPLE.1).max(1)).collect();
        let sample: Vec<&[usize]> = sampled.iter().map(|unit| units.rows(unit)).collect();
        let plan = || self.refitter.plan(control, &self.clustering, (&sample, count), demand);
        let surrogate = if count < SAMPLE.0 { None } else { plan()? };
        let paths = map_batches(control, count, |batch| {
            let (mut done, mut paths) = (Batch::default(), Paths::default());
            for unit in batch {
                match self.delete(
                    (*unit, units.rows(unit)),
                    surrogate.as_ref(),
                    demand,
                    &mut done,
                )? {
                    Way::Polynomial => paths.series += 1,
                    Way::Passes => paths.passes += 1,
                    Way::Afresh => paths.refits += 1,
                }
            }
            sink(&done).map(|()| paths)
        })?;
        Ok(paths.into_iter().fold(Paths::default(), std::ops::Add::add))
    }

    /// The fit of all the data, as the deletion of nothing.
    pub fn full(&self) -> Result<Batch> {
        let (model, mut batch) = (self.fit.model(), Batch::default());
        batch.push(0, UnitResult::default(), &vec![0.0; model.dimension()], Lost::default());
        batch.refits.push(self.refitter.full(
            model.control,
            &self.clustering,
            Depth::Covariance,
        )?);
        Ok(batch)
    }

    /// The degrees of freedom of the coefficients in each target, the least if it has several.
    fn contained(
        &self,
        rows: &[usize],
        lost: Option<&Lost>,
    ) -> Option<impl Fn(&Vector) -> f64 + '_> {
        let Inference::Containment(rule) = self.clustering.model.inference() else { return None };
        let errors = Vector::from(self.fit.standard_errors());
        let standardized = |lost: &Matrix| {
            Matrix::from_diagonal(&errors.map(f64::recip)) * self.fit.to_coefficients() * lost
        };
        let freedoms =
            rule.freedoms(rows, lost.and_then(|x| x.unidentified.as_ref()).map(standardized));
        Some(move |gradient: &Vector| {
            let weights = self.fit.root().tr_mul(gradient).component_mul(&errors);
            let involved = |(weight, _): &(&f64, _)| weight.abs() > UNINVOLVED * gradient.norm();
            weights
                .iter()
                .zip(&freedoms)
                .filter(involved)
                .fold(f64::INFINITY, |x, (_, y)| x.min(*y))
        })
    }

    /// The standard error and the degrees of freedom of each target without each unit of a `batch`.
    /// Unless the model has a rule of its own, the latter are those of the residuals in `variance`.
    pub fn tests(
        &self,
        batch: &Batch,
        units: &Units,
        targets: &Targets,
        variance: &Variance,
    ) -> Result<Vec<[f64; 2]>> {
        let (p, scale) = (self.fit.dimension(), self.fit.model().scale.residual);
        let points: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
        let moving =
            targets.gradients_at(Rows::new(&points, p), &vec![scale; batch.units.len()])?;
        let mut tests = Vec::with_capacity(batch.units.len() * targets.count());
        for (k, (unit, refit)) in batch.units.iter().zip(&batch.refits).enumerate() {
            let (rows, lost) = (units.rows(unit), batch.lost.get(&k));
            let coefficients = p - lost.map_or(0, Lost::aliased);
            let residual =
                variance.freedom(self.fit, Reduced { rows, point: &[], lost, coefficients });
            let inflation =
                if variance.is_inflated { 1.0 + coefficients as f64 / residual } else { 1.0 };
            let contained = self.contained(rows, lost);
            for gradient in moving.as_ref().map_or(targets.gradients(), |all| &all[k]).column_iter()
            {
                let (gradient, refit) = (gradient.into_owned(), refit.as_ref());
                let own = refit.and_then(|refit: &Refitted| refit.freedom(&gradient));
                let freedom = own.or(contained.as_ref().map(|rule| rule(&gradient)));
                let spread = refit.map_or(f64::NAN, |refit| refit.variance(&gradient));
                let df = variance.test_df(rows, freedom.unwrap_or(residual));
                tests.push([(inflation * spread).sqrt(), df]);
            }
        }
        Ok(tests)
    }
}
