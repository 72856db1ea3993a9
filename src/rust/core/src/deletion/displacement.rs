//! Likelihood displacement and Kullback divergence (Vos, 1991, Section 3).
//!
//! Each is the rise in the deviance of some model. The displacement uses the fitted one. The
//! divergence uses the same with the fitted values as data. The invariant measure uses that in
//! turn, made linear in the natural parameter, where displacement and divergence coincide (eq.
//! 3.14).

use super::linearization::with_linearization;
use super::method::Deletion;
use super::one_step::step_lengths;
use super::results::Batch;
use crate::error::{check_indices, check_length, check_tolerance, Error, Result};
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::fit::Fit;
use crate::geometry::hat::SINGULAR;
use crate::interface::{Information, Model, Objective, Remainder, Removal, Totals};
use crate::kernel::{dot, least_eigenvalue, norm, Rows, Vector};
use crate::series::{Approximation, Orders, Planner, Purpose, Query, TOTALS_TOLERANCE};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The columns that are filled.
pub const COLUMNS: [&str; 2] = ["displacement", "divergence"];

const NO_OBJECTIVE: &str = "its equations have no likelihood to displace";

fn objective_of(model: Model<'_>) -> Result<&dyn Objective> {
    model.equations.objective().ok_or(Error::Undefined(NO_OBJECTIVE))
}

/// The query for all the data at `point`, if the `series` is likely to give their deviance there.
fn likely_query<'s>(series: &'s dyn Approximation, point: &[f64]) -> Option<Query<'s>> {
    let deviance = 0.5 * TOTALS_TOLERANCE * dot(point, point);
    let allowed = Remainder { score: f64::MAX, totals: Totals { deviance, chisq: f64::MAX } };
    series.query(&[], point, &|_| allowed).filter(|query| query.remainder.is_within(allowed))
}

/// The rise in one model's deviance as the estimate moves.
struct Rise<'a> {
    model: Model<'a>,
    baseline: f64,
    series: Option<Box<dyn Approximation + 'a>>,
}

impl<'a> Rise<'a> {
    fn new(model: Model<'a>, lengths: &[f64]) -> Result<Self> {
        let known = || Ok(lengths.to_vec());
        let series = Planner::new(model, lengths.len(), &known).sums(Purpose::Deviances)?;
        let mut point = vec![0.0; model.dimension()];
        let needs_pass = |&&length: &&f64| {
            point[0] = length;
            length.is_finite() && series.as_deref().and_then(|x| likely_query(x, &point)).is_none()
        };
        model.allow_passes(lengths.iter().filter(needs_pass).count(), 1.0)?;
        Ok(Self { model, baseline: model.evaluate_origin()?.totals.deviance, series })
    }

    /// The rise at each point, or NaN where the series does not give it.
    fn by_series(&self, points: Rows) -> Result<Vec<f64>> {
        let unmoved = |t: &[f64]| if norm(t) == 0.0 { 0.0 } else { f64::NAN };
        let mut rises: Vec<f64> = points.iter().map(unmoved).collect();
        let Some(series) = self.series.as_deref() else { return Ok(rises) };
        let moved = (0..points.count()).filter(|&k| norm(points.row(k)) > 0.0);
        let mut found: Vec<_> =
            moved.filter_map(|k| Some((k, likely_query(series, points.row(k))?))).collect();
        found.sort_by_key(|(_, query)| query.exact.len());
        let places: Vec<f64> = found.iter().flat_map(|&(k, _)| points.row(k)).copied().collect();
        let mut queries: Vec<&mut Query> = found.iter_mut().map(|(_, query)| query).collect();
        series.evaluate(&mut queries, Rows::new(&places, points.width()), Orders::DEVIANCE)?;
        for (k, Query { fall, remainder, .. }) in found {
            if remainder.totals.deviance <= TOTALS_TOLERANCE * fall.deviance.abs() {
                rises[k] = -fall.deviance;
            }
        }
        Ok(rises)
    }

    /// NaN for a point that is NaN, and infinite for one outside the valid region.
    fn at(&self, points: Rows) -> Result<Vec<f64>> {
        let mut rises = self.by_series(points)?;
        let open = |&k: &usize| rises[k].is_nan() && points.row(k).iter().all(|x| x.is_finite());
        let left: Vec<usize> = (0..points.count()).filter(open).collect();
        for some in left.chunks(32) {
            let places: Vec<f64> = some.iter().flat_map(|&k| points.row(k)).copied().collect();
            let totals = objective_of(self.model)?.totals(
                self.model.control,
                Rows::new(&places, points.width()),
                Removal::default(),
            )?;
            for (&k, totals) in some.iter().zip(totals) {
                rises[k] = match totals.is_valid() {
                    true => totals.deviance - self.baseline,
                    false => f64::INFINITY,
                };
            }
        }
        Ok(rises)
    }
}

/// Writes the displacement and divergence of some units, given their changes and statuses.
type Writer<'a> = &'a (dyn Fn(&[usize], Rows, &[Status]) -> Result<()> + Sync);

fn with_writer(
    fit: &Fit,
    invariant: bool,
    lengths: &[f64],
    dispersion: f64,
    table: &Table,
    work: impl FnOnce(Writer) -> Result<()>,
) -> Result<()> {
    let model = fit.model();
    let objective = objective_of(model)?;
    let derived = if invariant {
        Some(objective.linearized_canonical()?)
    } else {
        objective.expectation()?
    };
    let derived =
        derived.as_deref().map(|equations| Rise::new(Model { equations, ..model }, lengths));
    let own = (!invariant).then(|| Rise::new(model, lengths));
    let rises = own.into_iter().chain(derived).collect::<Result<Vec<_>>>()?;
    work(&|units, changes, statuses| {
        let points: Vec<f64> = changes.iter().flatten().map(|change| -change).collect();
        let columns = rises
            .iter()
            .map(|rise| rise.at(Rows::new(&points, changes.width())))
            .collect::<Result<Vec<_>>>()?;
        let status = |k: usize| match statuses[k] {
            Status::Ok | Status::OutOfRange if columns[0][k].is_infinite() => Status::OutOfRange,
            Status::OutOfRange if columns[0][k].is_finite() => Status::Ok,
            status => status,
        };
        let value = |k: usize, column: usize| match statuses[k] {
            Status::NoFiniteEstimate if fit.health().maximum == Status::Ok => f64::INFINITY,
            _ => columns
                .get(if invariant { 0 } else { column })
                .map_or(f64::NAN, |rises| rises[k] / dispersion),
        };
        table.put(units, status, value);
        Ok(())
    })
}

/// Fills in each unit's displacement and divergence. The `invariant` measure is for scoring steps.
pub fn displacement_table(
    deletion: Deletion,
    units: &Units,
    invariant: bool,
    dispersion: f64,
    table: &Table,
) -> Result<()> {
    let (fit, kind) = (deletion.fit(), Information::Expected);
    let (model, p) = (fit.model(), fit.dimension());
    table.expect_shape(units.count(), COLUMNS.len())?;
    model.allow_contributions(units.count())?;
    let lengths =
        with_linearization(fit, kind, |linearization| step_lengths(linearization, units))?;
    with_writer(fit, invariant, &lengths, dispersion, table, |write| {
        let sink = |batch: &Batch| {
            let statuses: Vec<Status> = batch.results.iter().map(|result| result.status).collect();
            write(&batch.units, Rows::new(&batch.whole_changes(p), p), &statuses)
        };
        deletion.each(units, Some(&lengths), &sink).map(drop)
    })
}

/// As [`displacement_table`], for changes in the coefficients that were found elsewhere.
pub fn displacement_of_changes(
    fit: &Fit,
    changes: &[f64],
    statuses: &[Status],
    invariant: bool,
    dispersion: f64,
    table: &Table,
) -> Result<()> {
    let p = fit.dimension();
    table.expect_shape(statuses.len(), 2)?;
    check_length("the changes", changes.len(), statuses.len() * p)?;
    let from_origin: Vec<f64> = changes
        .iter()
        .zip(fit.moved().iter().cycle())
        .map(|(change, moved)| change + moved)
        .collect();
    let whitened = Rows::new(&from_origin, p).times(&fit.root().transpose());
    let units: Vec<usize> = (0..statuses.len()).collect();
    with_writer(fit, invariant, &[], dispersion, table, |write| {
        write(&units, Rows::new(&whitened, p), statuses)
    })
}

/// The change in the coefficients from a real step without the sorted `rows`, or with a `tolerance`
/// from a refit.
///
/// Unlike the one-step formula, this does not assume that the score of all the data is zero.
pub fn real_change(
    fit: &Fit,
    rows: &[usize],
    kind: Information,
    tolerance: Option<f64>,
) -> Result<(Status, Vec<f64>)> {
    let (model, removal, p) = (fit.model(), Removal::of(rows), fit.dimension());
    check_indices("the rows", rows, fit.rows())?;
    let derivatives = model.origin(kind)?;
    let expected = derivatives.information(removal, Information::Expected)?;
    let (status, point) = if least_eigenvalue(expected) < SINGULAR {
        (Status::NotIdentified, None)
    } else if let Some(tolerance) = tolerance {
        check_tolerance(tolerance)?;
        let found = maximize(&Problem::new(model, removal, tolerance), Vector::zeros(p))?;
        (found.status, Some(found.point).filter(|_| found.status == Status::Ok))
    } else {
        let score = derivatives.evaluate(removal)?.score;
        let step = derivatives.information(removal, kind)?.lu().solve(&score);
        (if step.is_some() { Status::Ok } else { Status::NotConverged }, step)
    };
    let change = |point: Vector| (-(fit.to_coefficients() * point)).data.into();
    Ok((status, point.map_or(vec![f64::NAN; p], change)))
}
