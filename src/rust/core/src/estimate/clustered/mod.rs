//! Refits of a clustered model, with its variance components or its correlation estimated again.
//!
//! Without a small unit, the sums are those of all the data less the unit's own, and the former are
//! interpolated or found by passes. Any other unit gets new sums of the rows that remain.

mod interpolation;
mod newton;
mod refit;
mod summary;
mod system;

use std::borrow::Cow;

pub use self::interpolation::InterpolatedSums;
pub use self::refit::separation;
pub use self::summary::Refitted;

use self::interpolation::ExpansionPoint;
use self::newton::{LocalScale, NewtonModel};
use self::refit::{fit_remaining, NewFit, Solved};
use self::summary::Undetermined;
use self::system::{lowest, Iterate, System};
use crate::clustered::{ClusterSums, Clustering, Estimate, Extent, Inference, RowSubset};
use crate::error::Result;
use crate::interface::Model;
use crate::kernel::{map_each, Control, Matrix, Vector};
use crate::status::Status;

/// A unit is small if it leaves this share of the curvature and of the residuals, and moves no
/// predictor by more than this. A longer step could throw separated rows out of sight.
const SMALL_SHARE: f64 = 0.05;
const SMALL_MOVE: f64 = 3.0;
/// The polynomial serves only a unit that leaves this share.
const AMPLE_SHARE: f64 = 0.5;
/// A unit that leaves less, or moves the variances this far on the local scale, may make another
/// minimum.
const USUAL_SHARE: f64 = 0.85;
const USUAL_MOVE: f64 = 0.15;
/// About how many passes a small unit takes without a polynomial.
const PASSES: f64 = 4.0;

/// What is asked of each refit.
#[derive(Debug, Clone, Copy)]
pub struct RefitRequest {
    /// The relative error allowed in the change of all the parameters.
    pub tolerance: f64,
    /// Whether its covariance is wanted.
    pub extent: Extent,
}

/// How a refit was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    /// Against the interpolated sums.
    Series,
    /// By passes over the sums of all the data.
    Passes,
    /// From new sums of the rows that remain.
    Refit,
}

/// A refit, or why there is none.
pub struct Reestimated {
    pub refit: std::result::Result<Refitted, Status>,
    /// The directions that are left undetermined, if the rows are separated.
    pub diverging: Option<Matrix>,
    pub strategy: Strategy,
}

/// The fit of all the data, ready to lose units.
pub struct ClusterFit {
    clusters: Box<dyn ClusterSums>,
    solution: Iterate,
    newton: NewtonModel<'static>,
    /// The equations at the points from which the Jacobian was found.
    around: Vec<Iterate>,
    has_other_minima: bool,
    undetermined: Undetermined,
    /// The estimate, in the coordinates that the model had when it was sought.
    pub moved: Vector,
    parameters: Vec<f64>,
    /// The number of directions that separation leaves undetermined.
    pub diverging: usize,
}

/// A small unit at its first step.
struct Started<'a> {
    newton: NewtonModel<'a>,
    point: Vector,
    share: f64,
}

/// The criterion of a model at the parameters that were given, and its covariance there.
pub fn as_given(model: Model, clustering: &Clustering) -> Result<(f64, Option<Matrix>)> {
    let (p, rows) = (model.dimension(), (0..model.rows()).collect::<Vec<_>>());
    let subset =
        RowSubset { design: clustering.design, rows: &rows, basis: &Matrix::identity(p, p) };
    let start = Estimate { point: Vector::zeros(p), parameters: clustering.model.parameters() };
    let clusters = clustering.model.sums(model.control, subset, &start)?;
    let system = System::whole(model.control, &*clusters);
    let Some(at) = system.at(&clusters.unknowns().start, Extent::Covariance)? else {
        return Ok((f64::NAN, None));
    };
    let found =
        system.summary(&at, Extent::Covariance, &Inference::Plain, &Undetermined::default())?;
    Ok((at.values.criterion, found.and_then(|found| found.covariance)))
}

impl ClusterFit {
    /// Finds the solution for all the data, or says why there is none. The model's origin must
    /// then be `moved` there.
    pub fn new(model: Model, clustering: &Clustering) -> Result<std::result::Result<Self, Status>> {
        let NewFit { solved, diverging } =
            fit_remaining(model, clustering, &[], None, &clustering.model.parameters())?;
        let Solved { clusters, at: solution, has_other_minima, undetermined } = match solved {
            Ok(solved) => solved,
            Err(status) => return Ok(Err(status)),
        };
        let system = System::whole(model.control, &*clusters);
        let scale = LocalScale::at(clusters.unknowns(), &solution.point);
        let around = system.at_each(&scale.around(&solution.point, 1.0), Extent::Estimate)?;
        let newton = around.as_ref().and_then(|x| system.newton(Cow::Owned(scale), &solution, x));
        let report = clusters.report(solution.point.as_slice(), Extent::Estimate, &solution.sums);
        let (Some(around), Some(newton), Some(report)) = (around, newton, report) else {
            return Ok(Err(Status::NotConverged));
        };
        Ok(Ok(Self {
            undetermined,
            moved: report.estimate.point,
            parameters: report.estimate.parameters,
            diverging: diverging.map_or(0, |lost| lost.ncols()),
            clusters,
            solution,
            newton,
            around,
            has_other_minima,
        }))
    }

    /// The criterion at the solution.
    pub fn criterion(&self) -> f64 {
        self.solution.values.criterion
    }

    fn system<'a>(&'a self, control: &'a Control, gone: &'a [usize]) -> System<'a> {
        System { gone, ..System::whole(control, &*self.clusters) }
    }

    fn expansion_point<'a>(
        &'a self,
        control: &'a Control,
        request: RefitRequest,
    ) -> ExpansionPoint<'a> {
        let (system, RefitRequest { extent, tolerance }) = (self.system(control, &[]), request);
        // Profiled coefficients come with their covariance.
        let is_free = self.clusters.width(Extent::Covariance) == self.clusters.width(extent);
        let extent = if is_free { Extent::Covariance } else { extent };
        ExpansionPoint { system, solution: &self.solution, newton: &self.newton, extent, tolerance }
    }

    /// Newton's first step, unless the unit is not small.
    fn start(&self, system: System) -> Option<Started<'_>> {
        let without = |at: &Iterate| system.complete(&at.point, Extent::Estimate, at.sums.clone());
        let here = self.clusters.can_lose(system.gone).then(|| without(&self.solution))??;
        let around: Vec<Iterate> = self.around.iter().map(without).collect::<Option<_>>()?;
        let newton = system.newton(Cow::Borrowed(&*self.newton.scale), &here, &around)?;
        let share = self.newton.share_in(&newton).min(here.values.size / self.solution.values.size);
        let unknowns = self.clusters.unknowns();
        let point = newton.advanced(&unknowns.cone, &here.point, &here.values.gradient);
        let furthest = (&point - &here.point).rows(0, unknowns.cone.free).norm() * unknowns.reach;
        (share > SMALL_SHARE && furthest < SMALL_MOVE).then_some(Started { newton, point, share })
    }

    /// A polynomial for this many `units`, if one pays, given the rows of a `sample` of them.
    pub fn plan(
        &self,
        control: &Control,
        clustering: &Clustering,
        (sample, units): (&[&[usize]], usize),
        request: RefitRequest,
    ) -> Result<Option<InterpolatedSums>> {
        let step = |rows: &&[usize]| {
            let gone = self.clusters.data().positions_of(rows);
            Ok(self.start(self.system(control, &gone)).map(|x| x.point - &self.solution.point))
        };
        let steps: Vec<Vector> = map_each(control, sample, step)?.into_iter().flatten().collect();
        let interpolated = self.expansion_point(control, request).plan(&steps, units)?;
        let radius = interpolated.as_ref().map_or(0.0, |interpolated| interpolated.radius);
        let near = steps.iter().filter(|step| self.newton.length(step) < radius).count();
        let beyond = units * (sample.len() - near) / sample.len().max(1);
        control.allow(beyond, clustering.model.pass() * PASSES)?;
        Ok(interpolated)
    }

    /// The refit without a small unit. `None` if it is not one.
    fn nearby(
        &self,
        real: System,
        clustering: &Clustering,
        interpolated: Option<&InterpolatedSums>,
        request: RefitRequest,
    ) -> Result<Option<(Refitted, Strategy)>> {
        let Some(Started { newton, mut point, share }) = self.start(real) else { return Ok(None) };
        let (origin, free) = (&self.solution.point, self.clusters.unknowns().cone.free);
        let totals = |point: &Vector, extent: Extent| {
            interpolated.map_or(Vec::new(), |found| found.at(point, self.clusters.width(extent)))
        };
        let (mut system, mut found) = (System { interpolated: Some(&totals), ..real }, None);
        if let Some(interpolated) = interpolated {
            found = system.approach(&newton, (origin, &point), request.tolerance)?;
            point = found.as_ref().map_or(point, |at| at.point.clone());
            let expansion_point = self.expansion_point(real.control, request);
            found = found.filter(|at| {
                share > AMPLE_SHARE && expansion_point.is_reliable(interpolated, system, at)
            });
        }
        if found.is_none() {
            (system, found) = (real, real.approach(&newton, (origin, &point), request.tolerance)?);
        }
        let Some(mut at) = found else { return Ok(None) };
        let moved = &newton.scale.inverse * (&at.point - origin);
        let mut has_other_minima = false;
        if self.has_other_minima
            || share < USUAL_SHARE
            || moved.rows_range(free..).norm() > USUAL_MOVE
        {
            let other_minima = real.other_minima(&at)?;
            has_other_minima = !other_minima.is_empty();
            if other_minima.iter().any(|other| other.values.criterion < at.values.criterion) {
                (system, at) = (real, lowest(at, other_minima));
            }
        }
        let inference = clustering.model.inference();
        let strategy =
            if system.interpolated.is_some() { Strategy::Series } else { Strategy::Passes };
        Ok(system.summary(&at, request.extent, inference, &self.undetermined)?.map(|mut refit| {
            refit.estimate.point -= &self.moved;
            (Refitted { has_other_minima, ..refit }, strategy)
        }))
    }

    /// The fit of all the data.
    pub fn full(
        &self,
        control: &Control,
        clustering: &Clustering,
        extent: Extent,
    ) -> Result<Option<Refitted>> {
        let (system, inference) = (self.system(control, &[]), clustering.model.inference());
        system.summary(&self.solution, extent, inference, &self.undetermined)
    }

    /// The refit without the sorted `rows`. They leave this `share` of the working model's
    /// information, and none along the `unidentified` directions.
    pub fn without(
        &self,
        (model, clustering): (Model, &Clustering),
        (rows, share, unidentified): (&[usize], f64, Option<&Matrix>),
        interpolated: Option<&InterpolatedSums>,
        request: RefitRequest,
    ) -> Result<Reestimated> {
        if unidentified.is_none() && share > SMALL_SHARE {
            let gone = self.clusters.data().positions_of(rows);
            let system = self.system(model.control, &gone);
            if let Some((refit, strategy)) =
                self.nearby(system, clustering, interpolated, request)?
            {
                return Ok(Reestimated { refit: Ok(refit), diverging: None, strategy });
            }
        }
        let NewFit { solved, diverging } =
            fit_remaining(model, clustering, rows, unidentified, &self.parameters)?;
        let refit = match solved {
            Ok(Solved { clusters, at, undetermined, has_other_minima }) => {
                let system = System::whole(model.control, &*clusters);
                let inference = clustering.model.inference();
                system
                    .summary(&at, request.extent, inference, &undetermined)?
                    .map(|refit| Refitted { has_other_minima, ..refit })
                    .ok_or(Status::NotConverged)
            }
            Err(status) => Err(status),
        };
        Ok(Reestimated { refit, diverging, strategy: Strategy::Refit })
    }
}
