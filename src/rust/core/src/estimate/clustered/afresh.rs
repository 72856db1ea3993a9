//! The fit of a clustered model to some rows, from a study of those rows alone.

use super::summary::Undetermined;
use super::system::{lowest, At, System};
use crate::error::{Error, Result};
use crate::estimate::limit::{limit_of, Limit};
use crate::estimate::maximize::{maximize, Problem};
use crate::kernel::qr::complement;
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::{Clustering, Depth, Estimate, Part, Study};
use crate::model::{Model, Removal};
use crate::status::Status;

/// A study is made again at its solution if that has changed its residuals by this factor.
const RESCALED: f64 = 4.0;
const MOST_STUDIES: usize = 6;

/// A study at its solution.
pub struct Solved {
    pub study: Box<dyn Study>,
    pub at: At,
    /// Whether its criterion has another minimum.
    pub has_rivals: bool,
    pub undetermined: Undetermined,
}

/// What became of the search.
pub struct Afresh {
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
    part: Part,
    mut start: Estimate,
) -> Result<std::result::Result<Solved, Status>> {
    for _ in 0..MOST_STUDIES {
        let study = match clustering.model.study(model.control, part, &start) {
            Err(Error::Singular { .. } | Error::Empty { .. }) => {
                return Ok(Err(Status::NotIdentified))
            }
            Err(Error::OutOfRange) => return Ok(Err(Status::OutOfRange)),
            other => other?,
        };
        let system = System::whole(model.control, &*study);
        let first = system.at(&study.unknowns().start, Depth::Estimate)?;
        let at = match system.solve(&study.unknowns().start, None)? {
            Ok(at) => at,
            Err(status) => return Ok(Err(status)),
        };
        let shrinkage = first.map_or(1.0, |first| first.equated.size / at.equated.size);
        match study.report(at.point.as_slice(), Depth::Estimate, &at.sums) {
            Some(report) if shrinkage > RESCALED && study.unknowns().cone.free > 0 => {
                start = report.estimate;
            }
            _ => {
                let rivals = system.rivals(&at)?;
                let (has_rivals, at) = (!rivals.is_empty(), lowest(at, rivals));
                let undetermined = system.undetermined(&at)?;
                return Ok(match undetermined.estimate {
                    true => Err(Status::NotIdentified),
                    false => Ok(Solved { study, at, has_rivals, undetermined }),
                });
            }
        }
    }
    Ok(Err(Status::NotConverged))
}

/// The fit without the sorted `rows`, which leave some directions `unidentified`. The search starts
/// at the origin with these `parameters`, and failing that at the fit of independent rows.
pub fn fit_afresh(
    model: Model,
    clustering: &Clustering,
    rows: &[usize],
    unidentified: Option<&Matrix>,
    parameters: &[f64],
) -> Result<Afresh> {
    let (p, removal) = (model.dimension(), Removal::of(rows));
    let limit = separation(model, clustering, rows)?;
    let diverging = limit.as_ref().map(|limit| limit.lost.clone());
    let (basis, limiting) = match limit {
        Some(Limit { basis, equations: Some(equations), .. }) if clustering.model.has_limit() => {
            (basis, Some(equations))
        }
        Some(_) => return Ok(Afresh { solved: Err(Status::NoFiniteEstimate), diverging }),
        None => (unidentified.map_or_else(|| Matrix::identity(p, p), complement), None),
    };
    let is_kept = |&row: &usize| {
        removal.factor(row) > 0.0 && limiting.as_ref().map_or(true, |limit| limit.counts(row))
    };
    let kept: Vec<usize> = (0..model.rows()).filter(is_kept).collect();
    let part = Part { design: clustering.design, rows: &kept, basis: &basis };
    let start = Estimate { point: Vector::zeros(p), parameters: parameters.to_vec() };
    let mut solved = solve_from(model, clustering, part, start)?;
    if solved.as_ref().is_err_and(|&status| status != Status::NotIdentified) {
        let mut point = Vector::zeros(p);
        if let Some(independent) = &clustering.independent {
            let mut problem =
                Problem::new(Model { equations: &**independent, ..model }, removal, 1e-8);
            problem.basis = Some(&basis);
            point = maximize(&problem, point)?.point;
        }
        let start = Estimate { point, parameters: vec![0.0; parameters.len()] };
        solved = solve_from(model, clustering, part, start)?;
    }
    Ok(Afresh { solved, diverging })
}
