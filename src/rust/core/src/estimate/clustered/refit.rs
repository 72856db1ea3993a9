//! The fit of a clustered model to some rows, from sums over those rows alone.

use super::summary::Undetermined;
use super::system::{lowest, Iterate, System};
use crate::clustered::{ClusterSums, Clustering, Estimate, Extent, RowSubset};
use crate::error::{Error, Result};
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::interface::{Model, Removal};
use crate::kernel::qr::complement;
use crate::kernel::{Matrix, Vector};
use crate::status::Status;

/// Sums are scaled again at their solution if that has changed the residuals by this factor.
const RESCALED: f64 = 4.0;
const MOST_RESCALINGS: usize = 6;

/// Some sums at their solution.
pub struct Solved {
    pub clusters: Box<dyn ClusterSums>,
    pub at: Iterate,
    /// Whether its criterion has another minimum.
    pub has_other_minima: bool,
    pub undetermined: Undetermined,
}

/// What became of the search.
pub struct NewFit {
    pub solved: std::result::Result<Solved, Status>,
    /// The directions that are left undetermined, if the rows are separated.
    pub diverging: Option<Matrix>,
}

/// The limit of the rows that remain, were they independent. Random effects do not change it.
pub fn separation<'a>(
    model: Model<'a>,
    clustering: &'a Clustering,
    rows: &[usize],
) -> Result<Option<Limit<'a>>> {
    let Some(independent) = &clustering.independent else { return Ok(None) };
    limit_of(Model { equations: &**independent, ..model }, Removal::of(rows))
}

fn solve_from(
    model: Model,
    clustering: &Clustering,
    subset: RowSubset,
    mut start: Estimate,
) -> Result<std::result::Result<Solved, Status>> {
    for _ in 0..MOST_RESCALINGS {
        let clusters = match clustering.model.sums(model.control, subset, &start) {
            Err(Error::Singular { .. } | Error::Empty { .. }) => {
                return Ok(Err(Status::NotIdentified))
            }
            Err(Error::OutOfRange) => return Ok(Err(Status::OutOfRange)),
            other => other?,
        };
        let system = System::whole(model.control, &*clusters);
        let first = system.at(&clusters.unknowns().start, Extent::Estimate)?;
        let at = match system.solve(&clusters.unknowns().start, None)? {
            Ok(at) => at,
            Err(status) => return Ok(Err(status)),
        };
        let shrinkage = first.map_or(1.0, |first| first.values.size / at.values.size);
        match clusters.report(at.point.as_slice(), Extent::Estimate, &at.sums) {
            Some(report) if shrinkage > RESCALED && clusters.unknowns().cone.free > 0 => {
                start = report.estimate;
            }
            _ => {
                let other_minima = system.other_minima(&at)?;
                let (has_other_minima, at) = (!other_minima.is_empty(), lowest(at, other_minima));
                let undetermined = system.undetermined(&at)?;
                return Ok(match undetermined.estimate {
                    true => Err(Status::NotIdentified),
                    false => Ok(Solved { clusters, at, has_other_minima, undetermined }),
                });
            }
        }
    }
    Ok(Err(Status::NotConverged))
}

/// The fit without the sorted `rows`, which leave some directions `unidentified`. The search starts
/// at the origin with these `parameters`, and failing that at the fit of independent rows.
pub fn fit_remaining(
    model: Model,
    clustering: &Clustering,
    rows: &[usize],
    unidentified: Option<&Matrix>,
    parameters: &[f64],
) -> Result<NewFit> {
    let (p, removal) = (model.dimension(), Removal::of(rows));
    let limit = separation(model, clustering, rows)?;
    let diverging = limit.as_ref().map(|limit| limit.lost.clone());
    let (basis, limiting) = match limit {
        Some(Limit { basis, equations: Some(equations), .. }) if clustering.model.has_limit() => {
            (basis, Some(equations))
        }
        Some(_) => return Ok(NewFit { solved: Err(Status::NoFiniteEstimate), diverging }),
        None => (unidentified.map_or_else(|| Matrix::identity(p, p), complement), None),
    };
    let is_kept = |&row: &usize| {
        removal.factor(row) > 0.0 && limiting.as_ref().map_or(true, |limit| limit.counts(row))
    };
    let kept: Vec<usize> = (0..model.rows()).filter(is_kept).collect();
    let subset = RowSubset { design: clustering.design, rows: &kept, basis: &basis };
    let start = Estimate { point: Vector::zeros(p), parameters: parameters.to_vec() };
    let mut solved = solve_from(model, clustering, subset, start)?;
    if solved.as_ref().is_err_and(|&status| status != Status::NotIdentified) {
        let mut point = Vector::zeros(p);
        if let Some(independent) = &clustering.independent {
            let mut problem =
                Problem::new(Model { equations: &**independent, ..model }, removal, 1e-8);
            problem.basis = Some(&basis);
            point = maximize(&problem, point)?.point;
        }
        let start = Estimate { point, parameters: vec![0.0; parameters.len()] };
        solved = solve_from(model, clustering, subset, start)?;
    }
    Ok(NewFit { solved, diverging })
}
