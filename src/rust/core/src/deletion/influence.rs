//! The table of deletion diagnostics.

use std::sync::{Mutex, PoisonError};

use super::method::Deletion;
use super::results::{Batch, Missing, Paths, UnitResult};
use crate::error::Result;
use crate::fit::targets::Targets;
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
    /// The measure that callers know by this name.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "fitted" => Self::Fitted,
            "pearson" => Self::Pearson,
            "deviance" => Self::Deviance,
            "std_resid" => Self::StandardizedResidual,
            "row_leverage" => Self::RowLeverage,
            "chisq" => Self::Chisq,
            "leverage" => Self::Leverage,
            "influence" => Self::Influence,
            "cook" => Self::Cook,
            "cbar" => Self::Cbar,
            "delta_deviance" => Self::DeltaDeviance,
            "delta_chisq" => Self::DeltaChisq,
            _ => return None,
        })
    }

    #[inline]
    pub(crate) fn of(self, result: &UnitResult, dispersion: f64, p: usize) -> f64 {
        let row_leverage = || result.residual.leverage.unwrap_or(result.leverage);
        match self {
            Self::Fitted => result.residual.fitted,
            _ if result.status == Status::Uninformative => 0.0,
            Self::Pearson => result.residual.pearson,
            Self::Deviance => result.residual.deviance,
            Self::StandardizedResidual if row_leverage() >= 1.0 => f64::NAN,
            Self::StandardizedResidual => {
                result.residual.deviance / (dispersion * (1.0 - row_leverage())).sqrt()
            }
            Self::RowLeverage => row_leverage(),
            Self::Chisq => result.own.chisq,
            Self::Leverage => result.leverage,
            Self::Influence => (result.whole_distance() / dispersion).sqrt(),
            Self::Cook => result.whole_distance() / (dispersion * p as f64),
            Self::Cbar => result.remaining_distance / dispersion,
            Self::DeltaDeviance => result.fall.deviance,
            Self::DeltaChisq => result.fall.chisq,
        }
    }
}

/// What to put in the table: `measures`, then the change in each of `targets` and of `components`.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The dispersion phi; NaN if it is not known.
    pub dispersion: f64,
    /// The first columns.
    pub measures: &'a [Measure],
    /// Those whose changes follow.
    pub targets: &'a Targets<'a>,
    /// The number of a clustered model's variance components, which only exact deletion changes.
    pub components: usize,
}

/// A unit's status in the model as it was given, from that in its limit.
pub(crate) fn given_status(deletion: Deletion, rows: &[usize], status: Status) -> Status {
    let fit = deletion.fit();
    if fit.health().diverging.is_empty() {
        return status;
    }
    let dropped_out = status == Status::Uninformative && rows.iter().any(|&row| fit.counted(row));
    match deletion {
        _ if status != Status::Ok && !dropped_out => status,
        Deletion::OneStep(..) => Status::Ok,
        // What diverges with the unit diverges without it.
        Deletion::Exact(..) => Status::NoFiniteEstimate,
    }
}

/// Fills `table` with one entry for each unit. Also returns the targets that are missing for a
/// reason that neither their own status nor their unit's gives.
pub fn influence_table(
    deletion: Deletion,
    units: &Units,
    request: &Request,
    table: &Table,
) -> Result<(Paths, Vec<Missing>)> {
    let (fit, Request { dispersion, measures, targets, components }) = (deletion.fit(), *request);
    table.expect_shape(units.count(), measures.len() + targets.count() + components)?;
    let full = fit.components()?;
    let component = |batch: &Batch, k: usize, j: usize| {
        Some(full.get(j)? - batch.refits.get(k)?.as_ref()?.components.get(j)?)
    };
    // A panel's effects are not in the fit's own design, but they add to each row's leverage.
    let panel = fit.panel().filter(|_| measures.contains(&Measure::RowLeverage));
    let leverages = panel.map(|panel| panel.leverages(fit.control())).transpose()?;
    let result = |batch: &Batch, k: usize| {
        let (mut result, row) = (batch.results[k], units.rows(&batch.units[k]).first());
        let own = leverages.as_ref().zip(row).map(|(all, &row)| all[row]);
        result.residual.leverage = own.or(result.residual.leverage);
        result
    };
    let all_missing = Mutex::new(Vec::new());
    let write = |batch: &Batch| {
        let (changes, missing) = batch.target_changes(targets, &[])?;
        let p = fit.coefficients();
        let results: Vec<UnitResult> = (0..batch.units.len()).map(|k| result(batch, k)).collect();
        let value = |k: usize, column: usize| match measures.get(column) {
            Some(measure) => measure.of(&results[k], dispersion, p),
            None => match (column - measures.len()).checked_sub(targets.count()) {
                Some(j) => component(batch, k, j).unwrap_or(f64::NAN),
                None => changes[k * targets.count() + column - measures.len()],
            },
        };
        let status =
            |k: usize| given_status(deletion, units.rows(&batch.units[k]), batch.results[k].status);
        table.put(&batch.units, status, value);
        all_missing.lock().unwrap_or_else(PoisonError::into_inner).extend(missing);
        Ok(())
    };
    let paths = deletion.each(units, None, &write)?;
    let mut missing = all_missing.into_inner().unwrap_or_else(PoisonError::into_inner);
    missing.sort_unstable();
    Ok((paths, missing))
}
