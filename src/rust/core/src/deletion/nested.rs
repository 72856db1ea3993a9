//! Tests that some contrasts are all 0, without each unit, from the fit in which they are held so:
//! the likelihood ratio, and the score.

use super::deleter::Deleter;
use super::method::{with_deleter, Deletion};
use super::results::Batch;
use crate::error::{Error, Result};
use crate::fit::lost::Lost;
use crate::fit::{Converged, Fit};
use crate::inference::variance::{Reduced, Variance};
use crate::interface::{Evaluation, Model, Remainder, Removal, Totals};
use crate::kernel::{map_batches, norm, sorted_eigen, Matrix, Rows, Vector};
use crate::series::{Approximation, Orders, Planner, Purpose, VarianceQuery};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

const NO_LIKELIHOOD: &str = "a likelihood ratio or a score test needs a likelihood in which \
    nothing is held but the weights";
const SEPARATED: &str = "the data are separated even without the terms, so there is no score test";
/// With less information than this along a direction, where all the data have 1, it is lost.
const NO_INFORMATION: f64 = 1e-9;
/// A series must reach this far, in standard errors, although no unit moves the point.
const LEAST_REACH: f64 = 1e-6;
/// A unit that takes more than this fraction of the deviance leaves too few of its digits.
const GROSS: f64 = 0.1;

/// The columns that are filled. The statistic is over the dispersion, but not over `df`.
pub const COLUMNS: [&str; 3] = ["statistic", "df", "residual_df"];

/// What is tested, and how.
#[derive(Clone, Copy)]
pub struct Nested<'a> {
    /// The contrasts of the coefficients, by columns.
    pub contrasts: &'a Matrix,
    /// Their values at the coefficients that the fit was given.
    pub values: &'a [f64],
    /// Whether the test is the score's, and not the likelihood ratio.
    pub by_score: bool,
    /// The rule for the dispersion.
    pub variance: &'a Variance,
    /// The relative error allowed in an estimate.
    pub tolerance: f64,
}

/// A fit without one unit.
struct Remaining {
    status: Status,
    /// These are the limit's if the data are separated.
    totals: Totals,
    /// The number of coefficients that a refit would keep.
    rank: usize,
    residual_df: f64,
    /// The estimate, if it is wanted and is finite.
    point: Option<Vec<f64>>,
}

impl Nested<'_> {
    fn remaining(&self, deleter: &dyn Deleter, units: &Units) -> Result<Vec<Remaining>> {
        let (fit, p) = (deleter.fit(), deleter.fit().dimension());
        let full = fit.model().evaluate_origin()?.totals;
        let describe = |batch: &Batch, k: usize| {
            let (rows, lost, result) =
                (units.rows(&batch.units[k]), batch.lost.get(&k), batch.results[k]);
            let point: Vec<f64> = batch.changes(p).row(k).iter().map(|change| -change).collect();
            let rank =
                fit.coefficients() - fit.aliased_without(rows, lost.map_or(0, Lost::aliased))?;
            let reduced = Reduced { rows, point: &point, lost, coefficients: rank };
            let unknown = norm(&point).is_nan().then_some(result.status);
            let failure = lost.and_then(|lost| lost.failure).or(unknown);
            let is_fine = result.fall.deviance.abs() <= GROSS * full.deviance.abs()
                && (self.variance.dispersion.is_some() || result.fall.chisq <= GROSS * full.chisq);
            let totals = match failure {
                Some(_) => Totals::UNDEFINED,
                None if lost.is_none() && is_fine => full - result.fall,
                None => reduced.totals(fit.model())?,
            };
            let residual_df = self.variance.df(fit, reduced);
            let is_finite = failure.is_none() && lost.map_or(true, |lost| lost.diverging.is_none());
            let point = (self.by_score && is_finite).then_some(point);
            Ok(Remaining { status: failure.unwrap_or_default(), totals, rank, residual_df, point })
        };
        Deletion::Exact(deleter, self.tolerance)
            .collect(units, |batch| (0..batch.units.len()).map(|k| describe(batch, k)).collect())
    }

    /// The same for a model with no coefficient, which is the `whole` at its origin.
    fn fixed(&self, whole: Model, units: &Units) -> Result<Vec<Remaining>> {
        let points = vec![Some(vec![0.0; whole.dimension()]); units.count()];
        let remaining = |found: Option<Evaluation>| Remaining {
            status: Status::Ok,
            totals: found.map_or(Totals::UNDEFINED, |found| found.totals),
            rank: 0,
            residual_df: f64::NAN,
            point: Some(Vec::new()),
        };
        let measure = || Ok(vec![LEAST_REACH * whole.scale.residual; units.count()]);
        let planner = Planner::new(whole, units.count(), &measure);
        Ok(self.evaluations(whole, &planner, units, &points)?.into_iter().map(remaining).collect())
    }

    /// The sums without a unit at its `point`, if the `series` gives them well enough.
    fn by_series(
        &self,
        (model, full): (Model, Totals),
        series: &dyn Approximation,
        (rows, point): (&[usize], &[f64]),
    ) -> Result<Option<Evaluation>> {
        let (score, chisq) = (self.tolerance * model.scale.residual, f64::INFINITY);
        let allowed =
            Remainder { score, totals: Totals { deviance: score * model.scale.residual, chisq } };
        let Some(mut query) = series.query(rows, point, &|_| allowed) else { return Ok(None) };
        let at = Rows::new(point, point.len());
        let score = Vector::from_vec(series.evaluate(&mut [&mut query], at, Orders::DEVIANCE)?);
        let found = Evaluation { is_valid: true, score, totals: full - query.fall };
        Ok(query.remainder.is_within(allowed).then_some(found))
    }

    /// The sums of a `model` without each unit, at its own point if it has one.
    fn evaluations(
        &self,
        model: Model,
        planner: &Planner,
        units: &Units,
        points: &[Option<Vec<f64>>],
    ) -> Result<Vec<Option<Evaluation>>> {
        let (series, full) =
            (planner.sums(Purpose::Points(self.tolerance))?, model.evaluate_origin()?.totals);
        model.allow_passes(units.count(), f64::from(series.is_none()))?;
        let some = |batch: &[usize]| {
            let (mut found, mut left) = (vec![None; batch.len()], Vec::new());
            for (k, unit) in batch.iter().enumerate() {
                let Some(point) = &points[*unit] else { continue };
                if let Some(series) = series.as_deref() {
                    found[k] = self.by_series((model, full), series, (units.rows(unit), point))?;
                }
                left.extend(found[k].is_none().then_some((
                    k,
                    Removal::of(units.rows(unit)),
                    point,
                )));
            }
            for group in left.chunks(model.properties().batch) {
                let places: Vec<f64> = group.iter().flat_map(|unit| unit.2).copied().collect();
                let removals: Vec<Removal> = group.iter().map(|unit| unit.1).collect();
                let all = model.evaluate_many(Rows::new(&places, model.dimension()), &removals)?;
                group
                    .iter()
                    .zip(all)
                    .for_each(|(unit, at)| found[unit.0] = at.is_valid.then_some(at));
            }
            Ok(found)
        };
        Ok(map_batches(model.control, units.count(), some)?.concat())
    }

    /// The score statistic without each unit at its point of the `whole` model, and the rank there.
    fn scores(
        &self,
        whole: Model,
        units: &Units,
        points: &[Option<Vec<f64>>],
    ) -> Result<Vec<Option<(f64, usize)>>> {
        let length = |point: &Option<Vec<f64>>| point.as_deref().map_or(0.0, norm);
        let measure = || {
            Ok(points.iter().map(|x| length(x).max(LEAST_REACH * whole.scale.residual)).collect())
        };
        let planner = Planner::new(whole, units.count(), &measure);
        let evaluations = self.evaluations(whole, &planner, units, points)?;
        let series =
            if whole.equations.blocks().is_some() { None } else { planner.information(false)? };
        if series.is_none() {
            whole.control.allow(units.count(), whole.information_work())?;
        }
        let (p, kind) = (whole.dimension(), whole.properties().reported);
        let statistic = |unit: &usize| {
            let Some((point, found)) = points[*unit].as_ref().zip(evaluations[*unit].as_ref())
            else {
                return Ok(None);
            };
            let (rows, gradients) = (units.rows(unit), Rows::new(found.score.as_slice(), p));
            let query = VarianceQuery { rows, lost: None, gradients, leverage: 0.0, own: None };
            let solved =
                series.as_deref().map(|series| series.solve(&[query], Rows::new(point, p)));
            if let Some(solved) = solved.transpose()?.and_then(|mut all| all.remove(0)) {
                return Ok(Some((solved.variances[0], p)));
            }
            let (values, vectors) =
                sorted_eigen(whole.at(point, kind)?.information(Removal::of(rows), kind)?);
            let rank = values.iter().filter(|&&value| value > NO_INFORMATION).count();
            let along = vectors.tr_mul(&found.score);
            let is_concave = values.min() > -NO_INFORMATION;
            Ok(is_concave.then(|| ((0..rank).map(|k| along[k].powi(2) / values[k]).sum(), rank)))
        };
        let some = |batch: &[usize]| batch.iter().map(statistic).collect::<Result<Vec<_>>>();
        Ok(map_batches(whole.control, units.count(), some)?.concat())
    }

    /// The entries of the table for each unit.
    fn entries(&self, deleter: &dyn Deleter, units: &Units) -> Result<Vec<(Status, [f64; 3])>> {
        let restriction = deleter.fit().restricted(self.contrasts, self.values)?;
        let (nulls, scores) = restriction.with_fit(|null: Option<&Converged>| {
            let fit: Option<&Fit> = null.map(|null| &**null);
            if self.by_score && fit.is_some_and(|fit| !fit.health().diverging.is_empty()) {
                return Err(Error::Undefined(SEPARATED));
            }
            let whole =
                (self.by_score || null.is_none()).then(|| restriction.whole_at(fit)).transpose()?;
            let nulls = match (null, &whole) {
                (Some(null), _) => with_deleter(null, |deleter| self.remaining(deleter, units))?,
                (None, Some((whole, _))) => self.fixed(whole.model(), units)?,
                (None, None) => Vec::new(),
            };
            let Some((whole, map)) = whole.as_ref().filter(|_| self.by_score) else {
                return Ok((nulls, None));
            };
            let mapped = |point: &Vec<f64>| (map * Vector::from_column_slice(point)).data.into();
            let points: Vec<_> = nulls.iter().map(|null| null.point.as_ref().map(mapped)).collect();
            Ok((nulls, Some(self.scores(whole.model(), units, &points)?)))
        })?;
        let needs_fulls = !self.by_score || self.variance.dispersion.is_none();
        let fulls = needs_fulls.then(|| self.remaining(deleter, units)).transpose()?;
        let entry = |(unit, null): (usize, &Remaining)| {
            let full = fulls.as_ref().map(|all| &all[unit]);
            let found = match &scores {
                Some(scores) => scores[unit],
                None => full.map(|full| (null.totals.deviance - full.totals.deviance, full.rank)),
            };
            let (chisq, residual_df) =
                full.map_or((f64::NAN, f64::INFINITY), |x| (x.totals.chisq, x.residual_df));
            let status = match (null.status.max(full.map_or(Status::Ok, |full| full.status)), found)
            {
                (Status::Ok, Some((_, rank))) if rank <= null.rank => Status::NotIdentified,
                (Status::Ok, Some((statistic, rank))) if statistic.is_finite() => {
                    let statistic = statistic.max(0.0) / self.variance.factor(chisq, residual_df);
                    return (Status::Ok, [statistic, (rank - null.rank) as f64, residual_df]);
                }
                (Status::Ok, _) if self.by_score && null.point.is_some() => Status::OutOfRange,
                (Status::Ok, _) => Status::NoFiniteEstimate,
                (status, _) => status,
            };
            (status, [f64::NAN; 3])
        };
        Ok(nulls.iter().enumerate().map(entry).collect())
    }

    /// Fills `table` with an entry for each unit, and returns that of all the data.
    pub fn leave_out(
        &self,
        deleter: &dyn Deleter,
        units: &Units,
        table: &Table,
    ) -> Result<(Status, [f64; 3])> {
        table.expect_shape(units.count(), COLUMNS.len())?;
        if deleter.reestimation().is_some() || self.variance.sandwich.is_some() {
            return Err(Error::Undefined(NO_LIKELIHOOD));
        }
        let each = (0..units.count()).map(|unit| units.rows(&unit).to_vec());
        let entries = self.entries(deleter, &Units::from_groups(each.chain([Vec::new()])))?;
        let all: Vec<usize> = (0..units.count()).collect();
        table.put(&all, |unit| entries[unit].0, |unit, column| entries[unit].1[column]);
        Ok(entries[units.count()])
    }
}
