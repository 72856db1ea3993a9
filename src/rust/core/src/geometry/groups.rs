//! Oldford's (1987) geometry of a group of rows, from the group's rows of `Q` alone.
//!
//! The group's columns `S` of the residual projection have `S'S = I - Q_k Q_k'` and `S'z = z_k`.
//! So the dimension indices are `sqrt(1 - s^2)` for the singular values `s` of `Q_k`, and the rest
//! are 1. Cost: O(k p min(k, p)) for a group of k.

use super::hat::{gather, SINGULAR};
use crate::error::Result;
use crate::fit::Fit;
use crate::interface::WhitenedJacobian;
use crate::kernel::{dot, map_batches, sorted_eigen, Matrix, Rows, Vector};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The columns that [`group_geometry`] fills.
pub const COLUMNS: [&str; 6] =
    ["angle", "effective_dimension", "andrews_pregibon", "oldford_c", "outlier_statistic", "df"];

/// A principal direction of a group.
#[derive(Debug, Clone, Copy)]
pub struct Direction {
    /// Oldford's dimension index.
    pub index: f64,
    /// The squared cosine of the angle to the residual vector; NaN if the index is 0.
    pub cosine_squared: f64,
}

impl Direction {
    /// The acute angle to the residual vector.
    pub fn angle(self) -> f64 {
        angle_of(self.cosine_squared)
    }
}

fn angle_of(cosine_squared: f64) -> f64 {
    cosine_squared.clamp(0.0, 1.0).sqrt().acos()
}

/// The directions of the rows that count, largest index first.
///
/// Directions of index 1 can be rotated freely, so the first is taken along the residuals.
fn directions(
    fit: &Fit,
    jacobian: &dyn WhitenedJacobian,
    rows: &[usize],
    total: f64,
) -> Vec<Direction> {
    let rows: Vec<usize> = rows.iter().copied().filter(|&row| fit.model().counts(row)).collect();
    let (k, p) = (rows.len() * jacobian.height(), fit.dimension());
    let (q, z) = gather(jacobian, &rows, p);
    let q = Rows::new(&q, p);
    let small = if k <= p {
        Matrix::from_fn(k, k, |i, j| dot(q.row(i), q.row(j)))
    } else {
        q.gram(|_| 1.0)
    };
    let (squares, vectors) = sorted_eigen(small);
    let projections =
        vectors.tr_mul(&if k <= p { Vector::from_column_slice(&z) } else { q.combine(&z) });
    let (mut found, mut rest) = (Vec::with_capacity(k), dot(&z, &z));
    for (&square, projection) in
        squares.iter().zip(&projections).filter(|(&square, _)| square > 1e-14)
    {
        let part = projection * projection / if k <= p { 1.0 } else { square };
        rest -= part;
        found.push(match 1.0 - square {
            remaining if remaining > SINGULAR => {
                Direction { index: remaining.sqrt(), cosine_squared: part / (remaining * total) }
            }
            _ => Direction { index: 0.0, cosine_squared: f64::NAN },
        });
    }
    while found.len() < k {
        let along_residuals = found.len() + 1 == k;
        found.push(Direction {
            index: 1.0,
            cosine_squared: if along_residuals { rest.max(0.0) / total } else { 0.0 },
        });
    }
    found.reverse();
    found
}

/// The principal directions of each group.
pub fn principal_directions(fit: &Fit, units: &Units) -> Result<Vec<Vec<Direction>>> {
    let total = fit.model().evaluate_origin()?.totals.chisq;
    fit.with_jacobian(|jacobian| {
        let of_batch = |batch: &[usize]| {
            Ok(batch
                .iter()
                .map(|unit| directions(fit, jacobian, units.rows(unit), total))
                .collect::<Vec<_>>())
        };
        Ok(map_batches(fit.model().control, units.count(), of_batch)?.concat())
    })
}

/// Fills in, for each group: the angle, the effective dimension, the Andrews-Pregibon statistic,
/// Oldford's C (his eq. 6.3), the outlier statistic and its degrees of freedom.
///
/// The statistic is chi-squared if `dispersion` is given, and otherwise F.
pub fn group_geometry(
    fit: &Fit,
    units: &Units,
    dispersion: Option<f64>,
    residual_df: f64,
    table: &Table,
) -> Result<()> {
    table.expect_shape(units.count(), 6)?;
    let total = fit.model().evaluate_origin()?.totals.chisq;
    fit.with_jacobian(|jacobian| {
        let summarize = |unit: &usize| {
            let all = directions(fit, jacobian, units.rows(unit), total);
            let lost = all.iter().filter(|direction| direction.index == 0.0).count();
            let real = &all[..all.len() - lost];
            let cosine_squared = real.iter().map(|d| d.cosine_squared).sum::<f64>().min(1.0);
            let df = jacobian.df(units.rows(unit)).saturating_sub(lost) as f64;
            let statistic = match dispersion {
                _ if df == 0.0 => f64::NAN,
                Some(dispersion) => cosine_squared * total / dispersion,
                None if residual_df <= df => f64::NAN,
                None => cosine_squared / df / ((1.0 - cosine_squared) / (residual_df - df)),
            };
            let status = match (all.len(), lost) {
                (0, _) => Status::Uninformative,
                (_, 0) => Status::Ok,
                _ => Status::NotIdentified,
            };
            let dimension = all.iter().map(|d| d.index).sum();
            let volume =
                (1.0 - cosine_squared) * all.iter().map(|d| d.index.powi(2)).product::<f64>();
            let cook = all.iter().map(|d| d.cosine_squared * (d.index.powi(-2) - 1.0)).sum();
            (status, [angle_of(cosine_squared), dimension, volume, cook, statistic, df])
        };
        let fill = |batch: &[usize]| {
            let summaries: Vec<_> = batch.iter().map(summarize).collect();
            table.put(batch, |k| summaries[k].0, |k, column| summaries[k].1[column]);
            Ok(())
        };
        map_batches(fit.model().control, units.count(), fill).map(drop)
    })
}
