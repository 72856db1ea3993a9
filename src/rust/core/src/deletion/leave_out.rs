//! What a refit without each unit would report of each target.

use std::sync::{Mutex, PoisonError};

use super::clustered::{with_reestimator, Reestimator};
use super::errors::{Errors, StandardErrors, GROSS};
use super::one_step::Linearization;
use super::results::{Batch, UnitResult};
use super::{step_lengths, Deletion, Options, Paths};
use crate::error::Result;
use crate::estimate::clustered::Demand;
use crate::fit::targets::{Lost, Targets};
use crate::fit::Converged;
use crate::inference::variance::Variance;
use crate::model::clustered::Depth;
use crate::model::Information;
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The columns that are filled.
pub const COLUMNS: [&str; 3] = ["change", "std_error", "df"];

/// A tolerance is relative to the change. Past this many standard errors that is too coarse.
const FAR: f64 = 10.0;
/// The tolerance for such a unit.
const TIGHT: f64 = 1e-12;

/// What comes back besides the table.
pub struct Summary {
    /// The standard error of each target in the fit of all the data.
    pub errors: Vec<f64>,
    /// Their degrees of freedom there.
    pub freedoms: Vec<f64>,
    /// How the estimates were found.
    pub paths: Paths,
    /// How many units needed passes over the data for their standard errors.
    pub variance_passes: usize,
    /// The units without which the criterion was seen to have several minima.
    pub several_minima: Vec<usize>,
}

/// [`leave_out`] of a clustered model, whose refits have their own standard errors.
fn reestimated(
    deleter: &Reestimator,
    units: &Units,
    (targets, variance): (&Targets, &Variance),
    demand: Demand,
    table: &Table,
) -> Result<Summary> {
    let (count, several_minima) = (targets.count(), Mutex::new(Vec::new()));
    let paths = deleter.each(units, demand, &|batch| {
        for (&unit, refit) in batch.units.iter().zip(&batch.refits) {
            if refit.as_ref().is_some_and(|refit| refit.has_other_minima) {
                several_minima.lock().unwrap_or_else(PoisonError::into_inner).push(unit);
            }
        }
        let (changes, statuses) = batch.target_outcomes(targets, deleter.fit.dimension())?;
        let tests = deleter.tests(batch, units, targets, variance)?;
        let entries: Vec<usize> =
            batch.units.iter().flat_map(|unit| unit * count..(unit + 1) * count).collect();
        table.put(
            &entries,
            |entry| statuses[entry],
            |entry, column| match column {
                _ if changes[entry].is_nan() => f64::NAN,
                0 => changes[entry],
                _ => tests[entry][column - 1],
            },
        );
        Ok(())
    })?;
    let full =
        deleter.tests(&deleter.full()?, &Units::from_groups([Vec::new()]), targets, variance)?;
    let (errors, freedoms) = full.into_iter().map(|[error, freedom]| (error, freedom)).unzip();
    let mut several_minima = several_minima.into_inner().unwrap_or_else(PoisonError::into_inner);
    several_minima.sort_unstable();
    Ok(Summary { errors, freedoms, paths, variance_passes: 0, several_minima })
}

/// Fills `table` with an entry for each unit and target, units outermost.
pub fn leave_out(
    fit: &Converged,
    units: &Units,
    targets: &Targets,
    variance: &Variance,
    tolerance: f64,
    table: &Table,
) -> Result<Summary> {
    let (model, kind, count) = (fit.model(), Information::Expected, targets.count());
    table.expect_shape(units.count() * count, COLUMNS.len())?;
    model.allow_contributions(units.count())?;
    let demand = Demand { tolerance, depth: Depth::Covariance };
    if let Some(summary) = with_reestimator(fit, |deleter| {
        reestimated(deleter, units, (targets, variance), demand, table)
    })? {
        return Ok(summary);
    }
    let derivatives = model.origin(kind)?;
    let linearization = Linearization::new(fit, model, &*derivatives, kind)?;
    let lengths = step_lengths(&linearization, units)?;
    let errors = StandardErrors::new(fit, &linearization, targets, variance, &lengths)?;

    // `place` gives the position in the table of one of `units`.
    let write = |batch: &Batch, units: &Units, place: &dyn Fn(usize) -> usize| {
        let (changes, statuses) = batch.target_outcomes(targets, fit.dimension())?;
        let wanted =
            |k: usize| changes[k * count..][..count].iter().any(|change| change.is_finite());
        let Errors { errors, freedoms } = errors.of(batch, units, wanted)?;
        let entries: Vec<usize> = batch
            .units
            .iter()
            .flat_map(|&unit| place(unit) * count..(place(unit) + 1) * count)
            .collect();
        let counted = |k: usize| units.rows(&batch.units[k]).iter().any(|&row| fit.counted(row));
        let status = |entry: usize| match statuses[entry] {
            Status::Uninformative if counted(entry / count) => Status::Ok,
            status => status,
        };
        table.put(&entries, status, |entry, column| match column {
            _ if changes[entry].is_nan() => f64::NAN,
            0 => changes[entry],
            1 => errors[entry],
            _ => freedoms[entry / count],
        });
        Ok(())
    };
    let is_far = |result: &UnitResult| {
        let is_gross = variance.dispersion.is_none() && result.fall.chisq > GROSS * errors.chisq;
        let dispersion = variance.dispersion.unwrap_or(errors.chisq / variance.residual_freedom);
        !model.properties().linear_score
            && result.distance.is_finite()
            && (is_gross || result.distance > FAR * FAR * dispersion)
    };
    let far = Mutex::new(Vec::new());
    let options = Options { lengths: Some(&lengths), ..Options::USUAL };
    let paths = Deletion::Exact(fit, tolerance).each(units, options, &|batch| {
        let found = batch.units.iter().zip(&batch.results).filter(|(_, result)| is_far(result));
        far.lock().unwrap_or_else(PoisonError::into_inner).extend(found.map(|(&unit, _)| unit));
        write(batch, units, &|unit| unit)
    })?;
    let mut far = far.into_inner().unwrap_or_else(PoisonError::into_inner);
    far.sort_unstable();
    if !far.is_empty() {
        let again = Units::from_groups(far.iter().map(|unit| units.rows(unit).to_vec()));
        let sink = |batch: &Batch| write(batch, &again, &|unit| far[unit]);
        Deletion::Exact(fit, TIGHT.min(tolerance)).each(&again, Options::USUAL, &sink)?;
    }

    let variance_passes = errors.passes();
    let mut nothing = Batch::default();
    nothing.push(0, UnitResult::default(), &vec![0.0; fit.dimension()], Lost::default());
    let at_maximum = |_| fit.health().maximum == Status::Ok;
    let full = errors.of(&nothing, &Units::from_groups([Vec::new()]), at_maximum)?;
    Ok(Summary {
        errors: full.errors,
        freedoms: vec![variance.test_df(&[], variance.residual_freedom); count],
        paths,
        variance_passes,
        several_minima: Vec::new(),
    })
}
