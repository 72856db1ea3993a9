//! The estimate as the weight of some rows goes from 1 to 0 (Pregibon, 1981, Sections 5 and 7).

use super::one_step::{Linearization, Workspace};
use super::Method;
use crate::error::{check_indices, check_values, Result};
use crate::estimate::maximize::{maximize, Problem};
use crate::kernel::blocks::map_each;
use crate::kernel::{Matrix, Vector};
use crate::model::constraints::Region;
use crate::model::likelihood::{Information, Removal};
use crate::model::predictor::Depth;
use crate::model::{Fit, Model};
use crate::status::Status;

/// The step in the weight over which the score is differenced. Most scores are linear in it.
const WEIGHT_STEP: f64 = 1e-5;

/// The fit at one weight.
#[derive(Debug, Clone)]
pub struct PathPoint {
    /// Whether there is an estimate.
    pub status: Status,
    /// The estimate less the coefficients that the fit was given.
    pub shift: Vector,
    /// Its derivative in the weight.
    pub slope: Vector,
    /// The deviance of the weighted data.
    pub deviance: f64,
}

impl PathPoint {
    fn missing(status: Status, p: usize) -> Self {
        let blank = Vector::from_element(p, f64::NAN);
        Self { status, shift: blank.clone(), slope: blank, deviance: f64::NAN }
    }
}

/// The converged fit, with its slope from the implicit function theorem.
fn converged(model: Model, removal: Removal, tolerance: f64) -> Result<PathPoint> {
    let p = model.dimension();
    let found = maximize(&Problem::new(model, removal, tolerance), Vector::zeros(p))?;
    if found.status != Status::Ok {
        return Ok(PathPoint::missing(found.status, p));
    }
    let local = model.predictor.at(found.point.as_slice(), Depth::Curvature)?;
    let (evaluation, slopes) = model.evaluate_local(&local, removal)?;
    let score =
        |keep: f64| model.evaluate_local(&local, Removal { keep, ..removal }).map(|at| at.0.score);
    let low = (removal.keep - WEIGHT_STEP).max(1e-3 * WEIGHT_STEP);
    let pull = (score(low + 2.0 * WEIGHT_STEP)? - score(low)?) / (2.0 * WEIGHT_STEP);
    let slope =
        model.information(&local, &slopes, removal, Information::Observed)?.lu().solve(&pull);
    let slope = slope.unwrap_or_else(|| Vector::from_element(p, f64::NAN));
    Ok(PathPoint {
        status: Status::Ok,
        shift: found.point,
        slope,
        deviance: evaluation.totals.deviance,
    })
}

/// The parts of Pregibon's eq. 4 and 8, which hold at every weight.
struct OneStep {
    full: Matrix,
    lost: Matrix,
    score: Vector,
    deviance: f64,
    own_deviance: f64,
}

impl OneStep {
    fn at(&self, weight: f64) -> PathPoint {
        let (gone, p) = (1.0 - weight, self.score.len());
        let Some(inverse) = (&self.full - &self.lost * gone).try_inverse() else {
            return PathPoint::missing(Status::NotIdentified, p);
        };
        let pull = &inverse * &self.score;
        let deviance =
            self.deviance - gone * self.own_deviance - gone * gone * pull.dot(&self.score);
        PathPoint {
            status: Status::Ok,
            slope: inverse * (&self.full * &pull),
            shift: pull * -gone,
            deviance,
        }
    }
}

/// The fit with the sorted `rows` at each of `weights`, which lie in [0, 1].
pub fn weight_path(
    fit: &Fit,
    rows: &[usize],
    weights: &[f64],
    method: Method,
) -> Result<Vec<PathPoint>> {
    let (model, p, kind) = (fit.model(), fit.dimension(), method.information());
    check_indices("the rows", rows, fit.rows())?;
    check_values("the weights", weights, weights.len(), |weight| (0.0..=1.0).contains(&weight))?;
    if fit.health().maximum != Status::Ok {
        return Ok(vec![PathPoint::missing(fit.health().maximum, p); weights.len()]);
    }
    let local = model.origin(Depth::Curvature)?;
    let linearization = Linearization::new(fit, model, &local, Information::Expected)?;
    let mut workspace = Workspace::default();
    let deleted =
        linearization.step(rows, Information::Expected, &mut workspace, &mut vec![0.0; p])?;
    let (origin, contribution) = (model.evaluate_origin()?, &workspace.contribution);
    let (full, lost, score) = if kind == Information::Expected {
        (
            Matrix::identity(p, p),
            contribution.information(),
            Vector::from_column_slice(&contribution.score),
        )
    } else {
        let (full, (score, remaining)) =
            (fit.observed_information()?, linearization.remaining(rows, None, kind)?);
        (full.clone(), full - remaining, &origin.score - score)
    };
    let one_step = OneStep {
        full,
        lost,
        score,
        deviance: origin.totals.deviance,
        own_deviance: deleted.own.deviance,
    };
    let region = Region::new(model);
    map_each(model.control, weights, |&keep| {
        let removal = Removal { rows, keep };
        let mut point = match method {
            _ if keep == 0.0 && deleted.status == Status::NotIdentified => {
                PathPoint::missing(deleted.status, p)
            }
            Method::Exact(tolerance) => converged(model, removal, 1e-3 * tolerance)?,
            Method::Scoring | Method::Newton => one_step.at(keep),
        };
        let leaves = |region: &Region| !region.allows((-&point.shift).as_slice(), removal);
        if point.status == Status::Ok && region.as_ref().is_some_and(leaves) {
            point.status = Status::OutOfRange;
        }
        point.shift = fit.moved() + fit.to_coefficients() * point.shift;
        point.slope = fit.to_coefficients() * point.slope;
        Ok(point)
    })
}
