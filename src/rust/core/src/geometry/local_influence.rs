//! Cook's (1986) local influence: the curvature of the likelihood displacement under a
//! perturbation.
//!
//! The curvature matrix is `2 D (I - B)^-1 D'`, where row k of `D` is the derivative of the score
//! in unit k's perturbation. Its rank is at most p, so a p by p eigenproblem gives its top.

use super::hat::{gather, of_single_responses};
use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::interface::{Contribution, Information};
use crate::kernel::{dot, map_batches, sorted_eigen, Rows, Vector};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

const ROWS_ONLY: &str = "a response belongs to one row, so only weights can be perturbed by group";

/// The columns that [`local_influence`] fills.
pub const COLUMNS: [&str; 2] = ["direction", "total"];

/// What is perturbed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Perturbation {
    /// Each unit's weight, about 1.
    Weight,
    /// Each row's response, in units of its standard deviation.
    Response,
}

/// Fills in each unit's part of the direction of greatest curvature, and the curvature in its own
/// direction. Returns the curvatures along the principal directions, greatest first.
pub fn local_influence(
    fit: &Fit,
    units: &Units,
    perturbation: Perturbation,
    dispersion: f64,
    table: &Table,
) -> Result<Vector> {
    let (model, p) = (fit.model(), fit.dimension());
    table.expect_shape(units.count(), 2)?;
    model.allow_contributions(units.count())?;
    let origin = model.origin(Information::Expected)?;
    let contributions = origin.contributions()?;
    let jacobian = origin.jacobian();
    let (responses, scale) = match (perturbation, units) {
        (Perturbation::Weight, _) => (None, 2.0 / dispersion),
        (Perturbation::Response, Units::Rows(_)) => {
            (Some(of_single_responses(jacobian.as_deref().map_err(Clone::clone)?)?), 2.0)
        }
        (Perturbation::Response, _) => return Err(Error::Undefined(ROWS_ONLY)),
    };
    let whitener = fit.observed_whitener()?;
    let derivatives = |batch: &[usize]| -> Result<Vec<f64>> {
        let (mut values, mut contribution) = (vec![0.0; batch.len() * p], Contribution::default());
        for (unit, out) in batch.iter().zip(values.chunks_exact_mut(p)) {
            contribution.reset(p);
            match (responses, jacobian.as_deref()) {
                (Some(jacobian), _) => _ = jacobian.row(*unit, out),
                (None, Ok(jacobian)) => {
                    let (rows, residuals) = gather(jacobian, units.rows(unit), p);
                    out.copy_from_slice(Rows::new(&rows, p).combine(&residuals).as_slice());
                }
                (None, Err(_)) => {
                    contributions.add(
                        units.rows(unit),
                        Information::Expected,
                        &mut contribution,
                    )?;
                    out.copy_from_slice(&contribution.score);
                }
            }
        }
        Ok(Rows::new(&values, p).times(&whitener))
    };
    let values = map_batches(model.control, units.count(), derivatives)?.concat();
    let rows = Rows::new(&values, p);
    let (spectrum, vectors) = sorted_eigen(rows.parallel_gram(model.control, |_| 1.0)?);
    let top = vectors.column(0) / spectrum[0].sqrt();
    let direction: Vec<f64> = rows.iter().map(|row| dot(row, top.as_slice())).collect();
    let sign = direction
        .iter()
        .copied()
        .max_by(|a, b| a.abs().total_cmp(&b.abs()))
        .map_or(1.0, f64::signum);
    let counts = |unit: usize| units.rows(&unit).iter().any(|&row| model.counts(row));
    table.put(
        &(0..units.count()).collect::<Vec<_>>(),
        |unit| if counts(unit) { Status::Ok } else { Status::Uninformative },
        |unit, column| {
            [sign * direction[unit], scale * dot(rows.row(unit), rows.row(unit))][column]
        },
    );
    Ok(spectrum * scale)
}
