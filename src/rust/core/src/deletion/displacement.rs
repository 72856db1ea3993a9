//! Likelihood displacement and Kullback divergence (Vos, 1991, Section 3).
//!
//! Each is the rise in the deviance of some model. The displacement uses the fitted one. The
//! divergence uses the same with the fitted values as data. The invariant measure uses that in
//! turn, made linear in the natural parameter, where displacement and divergence coincide (eq.
//! 3.14).

use super::one_step::Linearization;
use super::series::{step_lengths, Goal, Series};
use super::{delete_each, Batch, Method};
use crate::error::{check_length, Result};
use crate::estimate::maximize::{maximize, Problem};
use crate::kernel::products::Rows;
use crate::kernel::spectral::least_eigenvalue;
use crate::kernel::Vector;
use crate::model::likelihood::{Information, Removal};
use crate::model::predictor::Depth;
use crate::model::{Fit, Model};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The rise in one model's deviance as the estimate moves.
struct Rise<'a> {
    model: Model<'a>,
    baseline: f64,
    series: Option<Series<'a>>,
}

impl<'a> Rise<'a> {
    fn new(model: Model<'a>, lengths: &[f64]) -> Result<Self> {
        let series = Series::plan(model, Goal::Deviances, lengths.len(), || Ok(lengths.to_vec()))?;
        let needs_pass = |&&length: &&f64| {
            length.is_finite()
                && series.as_ref().and_then(|series| series.tier_for_rise(length)).is_none()
        };
        model.control.allow_passes(lengths.iter().filter(needs_pass).count(), 1.0)?;
        Ok(Self { model, baseline: model.evaluate_origin()?.totals.deviance, series })
    }

    /// NaN for a point that is NaN, and infinite for one outside the valid region.
    fn at(&self, points: Rows) -> Result<Vec<f64>> {
        let mut rises = self
            .series
            .as_ref()
            .map_or_else(|| vec![f64::NAN; points.count()], |series| series.rises(points));
        let open = |&k: &usize| rises[k].is_nan() && points.row(k).iter().all(|x| x.is_finite());
        let left: Vec<usize> = (0..points.count()).filter(open).collect();
        for some in left.chunks(32) {
            let places: Vec<f64> = some.iter().flat_map(|&k| points.row(k)).copied().collect();
            let totals = self.model.totals_at_many(Rows::new(&places, points.width()))?;
            for (&k, totals) in some.iter().zip(totals) {
                let unmoved = points.row(k).iter().all(|&x| x == 0.0);
                rises[k] = match totals.is_valid() {
                    true if unmoved => 0.0,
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
    let local = model.origin(Depth::Gradient)?;
    let linearized_canonical = invariant
        .then(|| model.likelihood.linearized_canonical(&local.eta, local.rows()))
        .transpose()?;
    let expectation = (!invariant).then(|| model.likelihood.expectation(&local.eta)).transpose()?;
    let mut rises = Vec::new();
    if let Some((likelihood, predictor)) = &linearized_canonical {
        rises.push(Rise::new(Model { predictor, likelihood: &**likelihood, ..model }, lengths)?);
    }
    if let Some(likelihood) = &expectation {
        rises.push(Rise::new(model, lengths)?);
        rises.push(Rise::new(Model { likelihood: &**likelihood, ..model }, lengths)?);
    }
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
            _ => columns[column.min(columns.len() - 1)][k] / dispersion,
        };
        table.put(units, status, value);
        Ok(())
    })
}

/// Fills in each unit's displacement and divergence. If `invariant`, `method` should be scoring.
pub fn displacement_table(
    fit: &Fit,
    units: &Units,
    method: Method,
    invariant: bool,
    dispersion: f64,
    table: &Table,
) -> Result<()> {
    table.expect_shape(units.count(), 2)?;
    let local = fit.model().origin(Depth::Gradient)?;
    let lengths =
        step_lengths(&Linearization::new(fit, fit.model(), &local, Information::Expected)?, units)?;
    with_writer(fit, invariant, &lengths, dispersion, table, |write| {
        let sink = |batch: &Batch| {
            let statuses: Vec<Status> = batch.records.iter().map(|record| record.status).collect();
            write(&batch.units, batch.changes(fit.dimension()), &statuses)
        };
        delete_each(fit, units, method, &sink).map(drop)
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

/// The change in the coefficients from a real step or refit without the sorted `rows`.
///
/// Unlike the one-step formula, this does not assume that the score of all the data is zero.
pub fn real_change(fit: &Fit, rows: &[usize], method: Method) -> Result<(Status, Vec<f64>)> {
    let (model, removal, p) = (fit.model(), Removal::of(rows), fit.dimension());
    crate::error::check_indices("the rows", rows, fit.rows())?;
    let local = model.origin(Depth::Curvature)?;
    let (evaluation, slopes) = model.evaluate_local(&local, removal)?;
    let information = |kind: Information| model.information(&local, &slopes, removal, kind);
    let (status, point) =
        if least_eigenvalue(information(Information::Expected)?) < crate::geometry::hat::SINGULAR {
            (Status::NotIdentified, None)
        } else if let Method::Exact(tolerance) = method {
            let found = maximize(&Problem::new(model, removal, tolerance), Vector::zeros(p))?;
            (found.status, Some(found.point).filter(|_| found.status == Status::Ok))
        } else {
            let step = information(method.information())?.lu().solve(&evaluation.score);
            (if step.is_some() { Status::Ok } else { Status::NotConverged }, step)
        };
    Ok((
        status,
        point.map_or(vec![f64::NAN; p], |point| (-(fit.to_coefficients() * point)).data.into()),
    ))
}
