//! Each row's fitted value from the fit without its unit.
//!
//! A fitted value is a target like any other, and is estimable if no lost direction moves it.

use super::deleter::Deleter;
use super::method::Deletion;
use super::results::Batch;
use crate::error::{Error, Result};
use crate::fit::given::Given;
use crate::fit::lost::{generic_direction, Lost};
use crate::interface::{FittedValues, Model, Prediction, Removal};
use crate::kernel::{dot, norm, Matrix, Rows, Vector};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The columns that are filled.
pub const COLUMNS: [&str; 4] = ["observed", "fitted", "held_out", "deviance"];

const NO_FITTED_VALUES: &str = "its equations give no fitted values";

/// A move of less than this fraction of the most that any predictor can make is rounding.
const UNMOVED: f64 = 1e-6;

/// The model as it was given, at the estimate without one unit.
struct HeldOut<'a> {
    model: Model<'a>,
    values: &'a dyn FittedValues,
    rows: &'a [usize],
    point: Vector,
    /// A step in the coordinates that is short, but moves every predictor by more than rounding.
    step: f64,
    /// The most that such a step moves a predictor.
    reach: f64,
}

impl HeldOut<'_> {
    /// Whether each prediction, and then their deviance, changes along the `lost` directions.
    fn moved(&self, here: &[Prediction], lost: &Matrix) -> Result<Vec<[bool; 2]>> {
        let there = &self.point + generic_direction(lost).normalize() * self.step;
        let there = self.values.predict(there.as_slice(), self.rows)?;
        let differs =
            |a: f64, b: f64, allowed: f64| !(a == b || (a - b).abs() <= allowed + 1e-13 * a.abs());
        let compare = |(here, there): (&Prediction, Prediction)| {
            let moved = differs(here.fingerprint, there.fingerprint, UNMOVED * self.reach);
            let alone = self.model.properties().independent_rows;
            [moved, if alone { moved } else { differs(here.deviance, there.deviance, UNMOVED) }]
        };
        Ok(here.iter().zip(there).map(compare).collect())
    }

    /// The limit of a row's fitted value, if it runs off along the `lost` directions in step with
    /// one that remains. That one is separated, and so tends to its own response.
    fn limit(&self, row: usize, lost: &Matrix) -> Result<Option<f64>> {
        let independent = self.model.properties().independent_rows;
        let separation = self.model.equations.separation();
        let Some(separation) =
            separation.filter(|found| independent && found.likelihood.structure().predictors == 1)
        else {
            return Ok(None);
        };
        let all = separation.predictor.times(lost);
        let moves = |row: usize| Rows::new(&all, lost.ncols()).row(row);
        let own = moves(row);
        let in_step = |&other: &usize| {
            let theirs = moves(other);
            norm(theirs) > UNMOVED * norm(own)
                && dot(own, theirs) > (1.0 - 1e-12) * norm(own) * norm(theirs)
        };
        let remains =
            |&row: &usize| self.model.counts(row) && Removal::of(self.rows).factor(row) > 0.0;
        let Some(other) = (0..self.model.rows()).filter(remains).find(in_step) else {
            return Ok(None);
        };
        Ok(Some(self.values.predict(self.point.as_slice(), &[other])?[0].observed))
    }
}

/// The prediction for each of a unit's `rows`, and its status.
fn predict(
    given: &Given,
    values: &dyn FittedValues,
    rows: &[usize],
    change: &[f64],
    lost: &Lost,
) -> Result<Vec<(Prediction, Status)>> {
    let point = given.point(&-Vector::from_column_slice(change));
    let (model, scale) = (given.model, given.model.scale);
    let held_out = HeldOut {
        model,
        values,
        rows,
        point,
        step: scale.residual,
        reach: scale.residual * scale.reach,
    };
    let here = values.predict(held_out.point.as_slice(), rows)?;
    let mut found: Vec<_> = here.iter().map(|&prediction| (prediction, Status::Ok)).collect();
    let in_given =
        |directions: &Option<Matrix>| directions.as_ref().map(|lost| given.directions(lost));
    let causes = [
        (in_given(&lost.unidentified), Status::NotIdentified),
        (in_given(&lost.rotated), Status::NotIdentified),
        (in_given(&lost.diverging), Status::NoFiniteEstimate),
        (given.diverging.clone(), Status::NoFiniteEstimate),
    ];
    let all: Vec<_> =
        causes.iter().flat_map(|(lost, _)| lost).flat_map(Matrix::column_iter).collect();
    for (directions, cause) in &causes {
        let Some(directions) = directions else { continue };
        for (k, [moved, deviance_moved]) in
            held_out.moved(&here, directions)?.into_iter().enumerate()
        {
            let (prediction, status) = &mut found[k];
            if *status != Status::Ok {
                continue;
            }
            if deviance_moved {
                prediction.deviance = f64::NAN;
            }
            if moved && (here[k].fitted.is_finite() || model.properties().independent_rows) {
                let diverges = *cause == Status::NoFiniteEstimate;
                let limit = diverges.then(|| held_out.limit(rows[k], &Matrix::from_columns(&all)));
                (prediction.fitted, *status) =
                    (limit.transpose()?.flatten().unwrap_or(f64::NAN), *cause);
                if !prediction.fitted.is_nan() {
                    let agrees = prediction.fitted == prediction.observed || !model.counts(rows[k]);
                    prediction.deviance = if agrees { 0.0 } else { f64::INFINITY };
                }
            }
        }
    }
    for (prediction, status) in found.iter_mut().filter(|(_, status)| *status == Status::Ok) {
        if prediction.fitted.is_nan() {
            *status = Status::NotIdentified;
        } else if all.is_empty() && !prediction.deviance.is_finite() {
            (prediction.deviance, *status) = (f64::INFINITY, Status::OutOfRange);
        }
    }
    Ok(found)
}

/// Fills `table` with an entry for each row. The `units` must not overlap.
pub fn held_out(deleter: &dyn Deleter, units: &Units, tolerance: f64, table: &Table) -> Result<()> {
    let (fit, p) = (deleter.fit(), deleter.fit().dimension());
    table.expect_shape(fit.rows(), COLUMNS.len())?;
    let given = fit.given();
    let values = given.model.equations.fitted_values().ok_or(Error::Undefined(NO_FITTED_VALUES))?;
    let fitted = given.fitted()?;
    let write = |batch: &Batch| {
        for (k, unit) in batch.units.iter().enumerate() {
            let (rows, change, result) =
                (units.rows(unit), batch.changes(p).row(k), batch.results[k]);
            let lost = batch.lost.get(&k).cloned().unwrap_or_default();
            let found = if change.iter().all(|x| x.is_finite()) {
                predict(&given, values, rows, change, &lost)?
            } else {
                let origin = given.point(&Vector::zeros(p));
                let blank = |found| Prediction { fitted: f64::NAN, deviance: f64::NAN, ..found };
                let observed = values.predict(origin.as_slice(), rows)?;
                observed
                    .into_iter()
                    .map(|found| (blank(found), lost.failure.unwrap_or(result.status)))
                    .collect()
            };
            let status = |k: usize| match found[k].1 {
                Status::Ok | Status::NotIdentified if !fit.counted(rows[k]) => {
                    Status::Uninformative
                }
                status => status,
            };
            table.put(rows, status, |k, column| {
                let Prediction { observed, fitted: held_out, deviance, .. } = found[k].0;
                [observed, fitted[rows[k]], held_out, deviance][column]
            });
        }
        Ok(())
    };
    Deletion::Exact(deleter, tolerance).each(units, None, &write).map(drop)
}
