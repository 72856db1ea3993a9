//! The table of deletion diagnostics.

use super::{delete_each, Batch, Method, Paths, UnitResult};
use crate::error::{check_indices, Result};
use crate::model::Fit;
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// A number that describes one unit. Those about a residual refer to the unit's first row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    /// The fitted value.
    Fitted,
    /// The whitened residual.
    Pearson,
    /// The deviance residual.
    Deviance,
    /// The deviance residual over `sqrt(phi (1 - h))`.
    StandardizedResidual,
    /// The row's diagonal entry of the hat matrix.
    RowLeverage,
    /// The squared length of the unit's whitened residuals.
    Chisq,
    /// `1 - det(I - H_k)`.
    Leverage,
    /// `sqrt(d' I d / phi)`: Moolgavkar et al. (1984), eq. 7.
    Influence,
    /// Its square over p.
    Cook,
    /// `d' (I - I_k) d / phi`.
    Cbar,
    /// The fall in the deviance.
    DeltaDeviance,
    /// The fall in chi-squared.
    DeltaChisq,
}

impl Measure {
    #[inline]
    pub(crate) fn of(self, record: &UnitResult, dispersion: f64, p: usize) -> f64 {
        let row_leverage = || record.residual.leverage.unwrap_or(record.leverage);
        match self {
            Self::Fitted => record.residual.fitted,
            _ if record.status == Status::Uninformative => 0.0,
            Self::Pearson => record.residual.pearson,
            Self::Deviance => record.residual.deviance,
            Self::StandardizedResidual if row_leverage() >= 1.0 => f64::NAN,
            Self::StandardizedResidual => {
                record.residual.deviance / (dispersion * (1.0 - row_leverage())).sqrt()
            }
            Self::RowLeverage => row_leverage(),
            Self::Chisq => record.own.chisq,
            Self::Leverage => record.leverage,
            Self::Influence => (record.distance / dispersion).sqrt(),
            Self::Cook => record.distance / (dispersion * p as f64),
            Self::Cbar => record.remaining_distance / dispersion,
            Self::DeltaDeviance => record.fall.deviance,
            Self::DeltaChisq => record.fall.chisq,
        }
    }
}

/// What to put in the table: `measures`, then the change in each of `terms`.
pub struct Request<'a> {
    /// How the reduced estimate is found.
    pub method: Method,
    /// The dispersion phi; NaN if it is not known.
    pub dispersion: f64,
    /// The first columns.
    pub measures: &'a [Measure],
    /// The coefficients whose changes follow.
    pub terms: &'a [usize],
}

/// Fills `table` with one entry for each unit.
pub fn influence_table(
    fit: &Fit,
    units: &Units,
    request: &Request,
    table: &Table,
) -> Result<Paths> {
    let (p, measures, terms) = (fit.dimension(), request.measures, request.terms);
    check_indices("the terms", terms, p)?;
    table.expect_shape(units.count(), measures.len() + terms.len())?;
    let to_terms = fit.to_coefficients().select_rows(terms).transpose();
    let write = |batch: &Batch| {
        let changes = if terms.is_empty() { Vec::new() } else { batch.changes(p).times(&to_terms) };
        let value = |k: usize, column: usize| match measures.get(column) {
            Some(measure) => measure.of(&batch.records[k], request.dispersion, p),
            None => changes[k * terms.len() + column - measures.len()],
        };
        table.put(&batch.units, |k| batch.records[k].status, value);
        Ok(())
    };
    delete_each(fit, units, request.method, &write)
}
