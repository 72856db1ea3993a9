//! The estimate as the weight of some rows goes from 1 to 0 (Pregibon, 1981, Sections 5 and 7).

use super::linearization::{Linearization, Workspace};
use super::method::Deletion;
use super::region::Region;
use super::results::{Batch, UnitResult};
use crate::error::{check_indices, check_values, Result};
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::fit::targets::Targets;
use crate::interface::{Information, Model, Removal};
use crate::kernel::{map_each, Matrix, Vector};
use crate::status::Status;
use crate::units::Units;

/// The step in the weight over which the score is differenced. Most scores are linear in it.
const WEIGHT_STEP: f64 = 1e-5;

/// The fit at one weight.
#[derive(Debug, Clone)]
pub struct PathPoint {
    /// Whether each coefficient has an estimate.
    pub statuses: Vec<Status>,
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
        Self { statuses: vec![status; p], shift: blank.clone(), slope: blank, deviance: f64::NAN }
    }
}

/// The converged fit, with its slope from the implicit function theorem.
fn converged(model: Model, removal: Removal, tolerance: f64) -> Result<PathPoint> {
    let p = model.dimension();
    let found = maximize(&Problem::new(model, removal, tolerance), Vector::zeros(p))?;
    if found.status != Status::Ok {
        return Ok(PathPoint::missing(found.status, p));
    }
    let derivatives = model.at(found.point.as_slice(), Information::Observed)?;
    let evaluation = derivatives.evaluate(removal)?;
    let score = |keep: f64| derivatives.evaluate(Removal { keep, ..removal }).map(|at| at.score);
    let low = (removal.keep - WEIGHT_STEP).max(1e-3 * WEIGHT_STEP);
    let pull = (score(low + 2.0 * WEIGHT_STEP)? - score(low)?) / (2.0 * WEIGHT_STEP);
    let slope = derivatives.information(removal, Information::Observed)?.lu().solve(&pull);
    let slope = slope.unwrap_or_else(|| Vector::from_element(p, f64::NAN));
    Ok(PathPoint {
        statuses: vec![Status::Ok; p],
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
    /// The fall in deviance that comes from solving again for any eliminated parameters.
    eliminated: f64,
}

impl OneStep {
    fn at(&self, weight: f64) -> PathPoint {
        let (gone, p) = (1.0 - weight, self.score.len());
        let Some(inverse) = (&self.full - &self.lost * gone).try_inverse() else {
            return PathPoint::missing(Status::NotIdentified, p);
        };
        let pull = &inverse * &self.score;
        let fall = pull.dot(&self.score) + self.eliminated;
        let deviance = self.deviance - gone * self.own_deviance - gone * gone * fall;
        PathPoint {
            statuses: vec![Status::Ok; p],
            slope: inverse * (&self.full * &pull),
            shift: pull * -gone,
            deviance,
        }
    }
}

/// The fit without the rows, if that loses some direction. Only what is estimable has a value.
fn partial_deletion(deletion: Deletion, rows: &[usize]) -> Result<Option<PathPoint>> {
    let (fit, p) = (deletion.fit(), deletion.fit().coefficients());
    let targets = Targets::of_terms(fit, &(0..p).collect::<Vec<_>>())?;
    let describe = |batch: &Batch| {
        let is_partial =
            |x: &&UnitResult| matches!(x.status, Status::NotIdentified | Status::NoFiniteEstimate);
        let Some(result) = batch.results.iter().find(is_partial) else { return Ok(vec![None]) };
        let (changes, missing) = batch.target_changes(&targets, &[])?;
        let mut point = PathPoint::missing(result.status, p);
        point.shift = fit.moved() - Vector::from_vec(changes);
        let estimable = (0..p).filter(|&term| point.shift[term].is_finite());
        estimable.for_each(|term| point.statuses[term] = Status::Ok);
        missing.iter().for_each(|missing| point.statuses[missing.target] = missing.status);
        point.deviance = fit.model().evaluate_origin()?.totals.deviance - result.fall.deviance;
        Ok(vec![Some(point)])
    };
    Ok(deletion.collect(&Units::from_groups([rows.to_vec()]), describe)?.remove(0))
}

/// The fit with the sorted `rows` at each of `weights`, which lie in [0, 1].
pub fn weight_path(deletion: Deletion, rows: &[usize], weights: &[f64]) -> Result<Vec<PathPoint>> {
    let (fit, model, p) = (deletion.fit(), deletion.fit().model(), deletion.fit().dimension());
    check_indices("the rows", rows, fit.rows())?;
    check_values("the weights", weights, weights.len(), |weight| (0.0..=1.0).contains(&weight))?;
    if fit.health().maximum != Status::Ok {
        return Ok(vec![
            PathPoint::missing(fit.health().maximum, fit.coefficients());
            weights.len()
        ]);
    }
    let derivatives = model.origin(Information::Observed)?;
    let linearization = Linearization::new(fit, model, &*derivatives, Information::Expected)?;
    let mut workspace = Workspace::default();
    let deleted =
        linearization.step(rows, Information::Expected, &mut workspace, &mut vec![0.0; p])?;
    let (origin, contribution) = (model.evaluate_origin()?, &workspace.contribution);
    let kind = match deletion {
        Deletion::OneStep(_, kind) => model.step_information(kind),
        Deletion::Exact(..) => Information::Expected,
    };
    let (full, lost, score) = if kind == Information::Observed {
        let (full, (score, remaining)) =
            (fit.observed_information()?, linearization.remaining(rows, None, kind)?);
        (full.clone(), full - remaining, &origin.score - score)
    } else {
        let score = Vector::from_column_slice(&contribution.score);
        (Matrix::identity(p, p), contribution.information(), score)
    };
    let (deviance, own_deviance) = (origin.totals.deviance, deleted.own.deviance);
    let one_step =
        OneStep { full, lost, score, deviance, own_deviance, eliminated: contribution.eliminated };
    let partial =
        weights.contains(&0.0).then(|| partial_deletion(deletion, rows)).transpose()?.flatten();
    let region = Region::new(model)?;
    let point_at = |keep: f64| -> Result<PathPoint> {
        if let Some(partial) = partial.as_ref().filter(|_| keep == 0.0) {
            return Ok(partial.clone());
        }
        let removal = Removal { rows, keep };
        let mut point = match deletion {
            Deletion::Exact(_, tolerance) => converged(model, removal, 1e-3 * tolerance)?,
            Deletion::OneStep(..) => one_step.at(keep),
        };
        let leaves = |region: &Region| !region.allows((-&point.shift).as_slice(), removal);
        let status = match point.statuses[0] {
            Status::Ok if region.as_ref().is_some_and(leaves) => Status::OutOfRange,
            status => status,
        };
        point.statuses = vec![status; fit.coefficients()];
        point.shift = fit.moved() + fit.to_coefficients() * point.shift;
        point.slope = fit.to_coefficients() * point.slope;
        Ok(point)
    };
    map_each(model.control, weights, |&keep| {
        let mut point = point_at(keep)?;
        for &term in &fit.health().diverging {
            point.statuses[term] = Status::NoFiniteEstimate;
            (point.shift[term], point.slope[term]) = (f64::NAN, f64::NAN);
        }
        Ok(point)
    })
}
