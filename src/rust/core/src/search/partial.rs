//! One coefficient's estimate in data that leave others unidentified or infinite.

use crate::error::Result;
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::maximize::{maximize, Problem};
use crate::fit::targets::is_estimable;
use crate::fit::Fit;
use crate::geometry::hat::SINGULAR;
use crate::kernel::spectral::{sorted_eigen, whitener};
use crate::kernel::{Matrix, Vector};
use crate::model::{Information, Model, Removal};
use crate::status::Status;

/// What a refit says of one linear target.
pub struct TargetRefit {
    /// Its estimate less that of the full fit.
    pub shift: f64,
    /// Its standard error at dispersion 1.
    pub standard_error: f64,
    /// Pearson's statistic of the refit.
    pub chisq: f64,
    /// The number of coefficients that a fitter would drop as aliased.
    pub aliased: usize,
}

/// The directions of which the remaining data say something at `point`, and then the others.
fn split(model: Model, point: &Vector, removal: Removal) -> Result<[Matrix; 2]> {
    let kind = Information::Expected;
    let (values, vectors) =
        sorted_eigen(model.at(point.as_slice(), kind)?.information(removal, kind)?);
    let rank = values.iter().filter(|&&value| value > SINGULAR).count();
    Ok([vectors.columns(0, rank).into(), vectors.columns(rank, point.len() - rank).into()])
}

/// The solution within `basis`, and what it says of the target.
fn solve(
    model: Model,
    removal: Removal,
    basis: &Matrix,
    gradient: &Vector,
    tolerance: f64,
) -> Result<Option<(Vector, TargetRefit)>> {
    let (mut problem, kind) = (Problem::new(model, removal, tolerance), Information::Expected);
    problem.basis = Some(basis).filter(|basis| !basis.is_square());
    let found = maximize(&problem, Vector::zeros(gradient.len()))?;
    if found.status != Status::Ok {
        return Ok(None);
    }
    let information =
        model.at(found.point.as_slice(), kind)?.along(basis).information(removal, kind)?;
    let Some(whitener) = whitener(information) else { return Ok(None) };
    let refit = TargetRefit {
        shift: gradient.dot(&found.point),
        standard_error: (basis * whitener).tr_mul(gradient).norm(),
        chisq: model.totals(found.point.as_slice(), removal)?.chisq,
        aliased: 0,
    };
    Ok(Some((found.point, refit)))
}

/// The target with this `gradient` without the sorted `rows`, if it is estimable there although
/// some direction is lost.
pub fn refit_partly(
    fit: &Fit,
    rows: &[usize],
    gradient: &Vector,
    tolerance: f64,
) -> Result<Option<TargetRefit>> {
    let (model, removal) = (fit.model(), Removal::of(rows));
    let [identified, unidentified] = split(model, &Vector::zeros(gradient.len()), removal)?;
    let aliased = unidentified.ncols();
    if !is_estimable(fit, gradient, &unidentified) {
        return Ok(None);
    }
    let refit = match limit_of(model, removal)? {
        Some(Limit { lost, basis, equations: Some(equations) })
            if is_estimable(fit, gradient, &lost) =>
        {
            let limit = Model { equations: &*equations, ..model };
            let all = Matrix::identity(basis.ncols(), basis.ncols());
            solve(limit, removal, &all, &basis.tr_mul(gradient), tolerance)?
        }
        None if aliased > 0 => match solve(model, removal, &identified, gradient, tolerance)? {
            // Unless the predictor is linear, the unidentified directions move with the estimate.
            Some((point, _))
                if !is_estimable(fit, gradient, &split(model, &point, removal)?[1]) =>
            {
                None
            }
            solved => solved,
        },
        _ => None,
    };
    Ok(refit.map(|(_, refit)| TargetRefit { aliased, ..refit }))
}
