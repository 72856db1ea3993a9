//! Refits of a clustered model, with its variance components or its correlation estimated again.
//!
//! Without a small unit, the sums are those of all the data less the unit's own, and the former are
//! interpolated or found by passes. Any other unit gets a study of the rows that remain.

mod afresh;
mod local;
mod summary;
mod surrogate;
mod system;

use std::borrow::Cow;

pub use self::afresh::separation;
pub use self::summary::Refitted;
pub use self::surrogate::Surrogate;

use self::afresh::{fit_afresh, Afresh, Solved};
use self::local::{Frame, Local};
use self::summary::Undetermined;
use self::surrogate::Anchor;
use self::system::{lowest, At, System};
use crate::error::Result;
use crate::kernel::blocks::map_each;
use crate::kernel::control::Control;
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::{Clustering, Depth, Estimate, Inference, Part, Study};
use crate::model::Model;
use crate::status::Status;

/// A unit is small if it leaves this share of the curvature and of the residuals, and moves no
/// predictor by more than this. A longer step could throw separated rows out of sight.
const SMALL_SHARE: f64 = 0.05;
const SMALL_MOVE: f64 = 3.0;
/// The polynomial serves only a unit that leaves this share.
const AMPLE_SHARE: f64 = 0.5;
/// A unit that leaves less, or moves the variances this far in the frame, may make another minimum.
const USUAL_SHARE: f64 = 0.85;
const USUAL_MOVE: f64 = 0.15;
/// About how many passes a small unit takes without a polynomial.
const PASSES: f64 = 4.0;

/// What is asked of each refit.
#[derive(Debug, Clone, Copy)]
pub struct Demand {
    /// The relative error allowed in the change of all the parameters.
    pub tolerance: f64,
    /// Whether its covariance is wanted.
    pub depth: Depth,
}

/// How a refit was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Polynomial,
    Passes,
    Afresh,
}

/// A refit, or why there is none.
pub struct Found {
    pub refit: std::result::Result<Refitted, Status>,
    /// The directions that are left undetermined, if the rows are separated.
    pub diverging: Option<Matrix>,
    pub way: Way,
}

/// The fit of all the data, ready to lose units.
pub struct Refitter {
    study: Box<dyn Study>,
    solution: At,
    local: Local<'static>,
    /// The equations at the points from which the Jacobian was found.
    around: Vec<At>,
    has_rivals: bool,
    undetermined: Undetermined,
    /// The estimate, in the coordinates that the model had when it was sought.
    pub moved: Vector,
    parameters: Vec<f64>,
    /// The number of directions that separation leaves undetermined.
    pub diverging: usize,
}

/// A small unit at its first step.
struct Started<'a> {
    local: Local<'a>,
    point: Vector,
    share: f64,
}

/// The criterion of a model at the parameters that were given, and its covariance there.
pub fn as_given(model: Model, clustering: &Clustering) -> Result<(f64, Option<Matrix>)> {
    let (p, rows) = (model.dimension(), (0..model.rows()).collect::<Vec<_>>());
    let part = Part { design: clustering.design, rows: &rows, basis: &Matrix::identity(p, p) };
    let start = Estimate { point: Vector::zeros(p), parameters: clustering.model.parameters() };
    let study = clustering.model.study(model.control, part, &start)?;
    let system = System::whole(model.control, &*study);
    let Some(at) = system.at(&study.unknowns().start, Depth::Covariance)? else {
        return Ok((f64::NAN, None));
    };
    let found =
        system.summary(&at, Depth::Covariance, &Inference::Plain, &Undetermined::default())?;
    Ok((at.equated.criterion, found.and_then(|found| found.covariance)))
}

impl Refitter {
    /// Finds the solution for all the data, or says why there is none. The model's origin must
    /// then be `moved` there.
    pub fn new(model: Model, clustering: &Clustering) -> Result<std::result::Result<Self, Status>> {
        let Afresh { solved, diverging } =
            fit_afresh(model, clustering, &[], None, &clustering.model.parameters())?;
        let Solved { study, at: solution, has_rivals, undetermined } = match solved {
            Ok(solved) => solved,
            Err(status) => return Ok(Err(status)),
        };
        let system = System::whole(model.control, &*study);
        let frame = Frame::at(study.unknowns(), &solution.point);
        let around = system.at_each(&frame.around(&solution.point, 1.0), Depth::Estimate)?;
        let local = around.as_ref().and_then(|x| system.local(Cow::Owned(frame), &solution, x));
        let report = study.report(solution.point.as_slice(), Depth::Estimate, &solution.sums);
        let (Some(around), Some(local), Some(report)) = (around, local, report) else {
            return Ok(Err(Status::NotConverged));
        };
        Ok(Ok(Self {
            undetermined,
            moved: report.estimate.point,
            parameters: report.estimate.parameters,
            diverging: diverging.map_or(0, |lost| lost.ncols()),
            study,
            solution,
            local,
            around,
            has_rivals,
        }))
    }

    /// The criterion at the solution.
    pub fn criterion(&self) -> f64 {
        self.solution.equated.criterion
    }

    fn system<'a>(&'a self, control: &'a Control, gone: &'a [usize]) -> System<'a> {
        System { gone, ..System::whole(control, &*self.study) }
    }

    fn anchor<'a>(&'a self, control: &'a Control, demand: Demand) -> Anchor<'a> {
        let (system, Demand { depth, tolerance }) = (self.system(control, &[]), demand);
        // Profiled coefficients come with their covariance.
        let is_free = self.study.width(Depth::Covariance) == self.study.width(depth);
        let depth = if is_free { Depth::Covariance } else { depth };
        Anchor { system, solution: &self.solution, local: &self.local, depth, tolerance }
    }

    /// Newton's first step, unless the unit is not small.
    fn start(&self, system: System) -> Option<Started<'_>> {
        let without = |at: &At| system.complete(&at.point, Depth::Estimate, at.sums.clone());
        let here = self.study.can_lose(system.gone).then(|| without(&self.solution))??;
        let around: Vec<At> = self.around.iter().map(without).collect::<Option<_>>()?;
        let local = system.local(Cow::Borrowed(&*self.local.frame), &here, &around)?;
        let share = self.local.share_in(&local).min(here.equated.size / self.solution.equated.size);
        let unknowns = self.study.unknowns();
        let point = local.advanced(&unknowns.cone, &here.point, &here.equated.gradient);
        let furthest = (&point - &here.point).rows(0, unknowns.cone.free).norm() * unknowns.reach;
        (share > SMALL_SHARE && furthest < SMALL_MOVE).then_some(Started { local, point, share })
    }

    /// A polynomial for this many `units`, if one pays, given the rows of a `sample` of them.
    pub fn plan(
        &self,
        control: &Control,
        clustering: &Clustering,
        (sample, units): (&[&[usize]], usize),
        demand: Demand,
    ) -> Result<Option<Surrogate>> {
        let step = |rows: &&[usize]| {
            let gone = self.study.cut().positions_of(rows);
            Ok(self.start(self.system(control, &gone)).map(|x| x.point - &self.solution.point))
        };
        let steps: Vec<Vector> = map_each(control, sample, step)?.into_iter().flatten().collect();
        let surrogate = self.anchor(control, demand).plan(&steps, units)?;
        let radius = surrogate.as_ref().map_or(0.0, |surrogate| surrogate.radius);
        let near = steps.iter().filter(|step| self.local.length(step) < radius).count();
        let beyond = units * (sample.len() - near) / sample.len().max(1);
        control.allow_visits(beyond, PASSES * clustering.model.pass_cost())?;
        Ok(surrogate)
    }

    /// The refit without a small unit. `None` if it is not one.
    fn nearby(
        &self,
        real: System,
        clustering: &Clustering,
        surrogate: Option<&Surrogate>,
        demand: Demand,
    ) -> Result<Option<(Refitted, Way)>> {
        let Some(Started { local, mut point, share }) = self.start(real) else { return Ok(None) };
        let (origin, free) = (&self.solution.point, self.study.unknowns().cone.free);
        let totals = |point: &Vector, depth: Depth| {
            surrogate.map_or(Vec::new(), |found| found.at(point, self.study.width(depth)))
        };
        let (mut system, mut found) = (System { surrogate: Some(&totals), ..real }, None);
        if let Some(surrogate) = surrogate {
            found = system.approach(&local, (origin, &point), demand.tolerance)?;
            point = found.as_ref().map_or(point, |at| at.point.clone());
            let anchor = self.anchor(real.control, demand);
            found =
                found.filter(|at| share > AMPLE_SHARE && anchor.believes(surrogate, system, at));
        }
        if found.is_none() {
            (system, found) = (real, real.approach(&local, (origin, &point), demand.tolerance)?);
        }
        let Some(mut at) = found else { return Ok(None) };
        let moved = &local.frame.inverse * (&at.point - origin);
        let mut has_other_minima = false;
        if self.has_rivals || share < USUAL_SHARE || moved.rows_range(free..).norm() > USUAL_MOVE {
            let rivals = real.rivals(&at)?;
            has_other_minima = !rivals.is_empty();
            if rivals.iter().any(|rival| rival.equated.criterion < at.equated.criterion) {
                (system, at) = (real, lowest(at, rivals));
            }
        }
        let inference = clustering.model.inference();
        let way = if system.surrogate.is_some() { Way::Polynomial } else { Way::Passes };
        Ok(system.summary(&at, demand.depth, inference, &self.undetermined)?.map(|mut refit| {
            refit.estimate.point -= &self.moved;
            (Refitted { has_other_minima, ..refit }, way)
        }))
    }

    /// The fit of all the data.
    pub fn full(
        &self,
        control: &Control,
        clustering: &Clustering,
        depth: Depth,
    ) -> Result<Option<Refitted>> {
        let (system, inference) = (self.system(control, &[]), clustering.model.inference());
        system.summary(&self.solution, depth, inference, &self.undetermined)
    }

    /// The refit without the sorted `rows`. They leave this `share` of the working model's
    /// information, and none along the `unidentified` directions.
    pub fn without(
        &self,
        (model, clustering): (Model, &Clustering),
        (rows, share, unidentified): (&[usize], f64, Option<&Matrix>),
        surrogate: Option<&Surrogate>,
        demand: Demand,
    ) -> Result<Found> {
        if unidentified.is_none() && share > SMALL_SHARE {
            let gone = self.study.cut().positions_of(rows);
            let system = self.system(model.control, &gone);
            if let Some((refit, way)) = self.nearby(system, clustering, surrogate, demand)? {
                return Ok(Found { refit: Ok(refit), diverging: None, way });
            }
        }
        let Afresh { solved, diverging } =
            fit_afresh(model, clustering, rows, unidentified, &self.parameters)?;
        let refit = match solved {
            Ok(Solved { study, at, undetermined, has_rivals }) => {
                let system = System::whole(model.control, &*study);
                let inference = clustering.model.inference();
                system
                    .summary(&at, demand.depth, inference, &undetermined)?
                    .map(|refit| Refitted { has_other_minima: has_rivals, ..refit })
                    .ok_or(Status::NotConverged)
            }
            Err(status) => Err(status),
        };
        Ok(Found { refit, diverging, way: Way::Afresh })
    }
}
