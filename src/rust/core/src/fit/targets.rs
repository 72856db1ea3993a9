//! What is estimated: coefficients, smooth functions of them and average effects, or sums of those.
//! Each has a status of its own.
//!
//! A target is *estimable* without a unit if it does not change along any direction that the
//! remaining data leave undetermined.

use super::averages::{Average, Averaged};
use super::functions::{Derived, Functions};
use super::lost::{generic_direction, is_estimable, tolerance, Lost};
use super::Fit;
use crate::error::{check_filled, check_finite, check_indices, check_length, Result};
use crate::kernel::{Matrix, Rows, Vector};
use crate::status::Status;
use crate::units::Units;

/// How far a function is followed along a lost direction, in standard errors. It may be flat
/// nearby.
const PROBES: [f64; 6] = [1.0, -1.0, 30.0, -30.0, 1e3, -1e3];

/// The sorted rows that have gone at each of some points. Only averages need them.
pub(crate) type Gone<'a> = &'a [&'a [usize]];

/// The quantities that are wanted of a fit, in this order.
#[derive(Clone, Default)]
pub struct Quantities<'a> {
    /// The positions of some coefficients.
    pub terms: Vec<usize>,
    /// Functions of the coefficients.
    pub functions: Option<Functions<'a>>,
    /// Average effects.
    pub averages: &'a [Average<'a>],
    /// If the targets are sums of the quantities, a weight on each for one sum after another.
    pub sums: Option<&'a [f64]>,
}

/// The targets of one fit.
pub struct Targets<'a> {
    fit: &'a Fit<'a>,
    quantities: Quantities<'a>,
    derived: Option<Derived<'a>>,
    averaged: Vec<Averaged<'a>>,
    /// The derivatives of the terms in the coordinates, by columns.
    of_terms: Matrix,
    /// The values of the other quantities at the estimate.
    values: Vec<f64>,
    /// The derivatives of the targets.
    gradients: Matrix,
    statuses: Vec<Status>,
}

impl<'a> Targets<'a> {
    /// The coefficients at positions `terms`.
    pub fn of_terms(fit: &'a Fit<'a>, terms: &[usize]) -> Result<Self> {
        Self::new(fit, Quantities { terms: terms.to_vec(), ..Quantities::default() })
    }

    /// Finds the value, the gradient and the status of each.
    pub fn new(fit: &'a Fit<'a>, quantities: Quantities<'a>) -> Result<Self> {
        let Quantities { terms, functions, averages, sums } = quantities.clone();
        check_indices("the terms", &terms, fit.coefficients())?;
        let count = terms.len() + functions.as_ref().map_or(0, |x| x.count) + averages.len();
        if let Some(sums) = sums {
            check_filled("the sums of the targets", count.min(sums.len()))?;
            check_finite("the sums of the targets", sums, sums.len() / count * count)?;
        }
        let of_terms = fit.to_coefficients().select_rows(&terms).transpose();
        let mut targets = Self {
            fit,
            quantities,
            derived: functions.map(|functions| Derived::new(fit, functions)).transpose()?,
            averaged: averages.iter().map(|x| Averaged::new(fit, x)).collect::<Result<_>>()?,
            gradients: of_terms.clone(),
            of_terms,
            values: Vec::new(),
            statuses: Vec::new(),
        };
        let origin = vec![0.0; fit.dimension()];
        let origin = Rows::new(&origin, origin.len());
        targets.values = targets.values_at(origin, &[&[]])?;
        targets.gradients =
            match targets.gradients_at(origin, &[&[]], &[fit.model().scale.residual])? {
                Some(mut all) => all.remove(0),
                None => targets.summed_columns(targets.of_terms.clone()),
            };
        targets.statuses = targets.statuses_in_full()?;
        Ok(targets)
    }

    /// The same quantities of another `fit` with the same rows and coefficients.
    pub(crate) fn of<'s>(&self, fit: &'s Fit<'s>) -> Result<Targets<'s>>
    where
        'a: 's,
    {
        Targets::new(fit, self.quantities.clone())
    }

    /// Makes ready for this many `units`. An average is then within this `tolerance` times its
    /// standard error.
    pub fn prepared(mut self, units: usize, tolerance: f64) -> Result<Self> {
        self.averaged.iter_mut().try_for_each(|averaged| averaged.prepare(units, tolerance))?;
        Ok(self)
    }

    fn sums(&self) -> Option<Rows<'a>> {
        let count = self.of_terms.ncols() + self.values.len();
        self.quantities.sums.map(|sums| Rows::new(sums, count))
    }

    /// From runs of a number for each quantity to the same for each target. A quantity with no
    /// weight may have no value.
    fn summed(&self, values: Vec<f64>) -> Vec<f64> {
        let Some(sums) = self.sums() else { return values };
        let sum = |weights: &[f64], run: &[f64]| -> f64 {
            weights.iter().zip(run).filter(|(&weight, _)| weight != 0.0).map(|(a, b)| a * b).sum()
        };
        let runs = values.chunks_exact(sums.width());
        runs.flat_map(|run| sums.iter().map(move |weights| sum(weights, run))).collect()
    }

    fn summed_columns(&self, columns: Matrix) -> Matrix {
        let Some(sums) = self.sums() else { return columns };
        let rows = self.summed(columns.transpose().data.into());
        Matrix::from_row_slice(columns.nrows(), sums.count(), &rows)
    }

    /// The values of the functions and the averages at each of `points`.
    fn values_at(&self, points: Rows, gone: Gone) -> Result<Vec<f64>> {
        let of_functions = self.derived.as_ref().map_or(Ok(Vec::new()), |x| x.at(points))?;
        if self.averaged.is_empty() {
            return Ok(of_functions);
        }
        check_length("the rows that have gone", gone.len(), points.count())?;
        let (count, mut all) = (of_functions.len() / points.count().max(1), Vec::new());
        for (k, point) in points.iter().enumerate() {
            self.fit.model().control.check()?;
            all.extend_from_slice(&of_functions[k * count..][..count]);
            all.extend(self.averaged.iter().map(|averaged| averaged.at(point, gone[k]).0));
        }
        Ok(all)
    }

    /// Whether each target keeps its value on the line through `shift` along `direction`, without
    /// the rows that are `gone`. Both are in the coefficients.
    fn are_constant(
        &self,
        shift: &Vector,
        direction: &Vector,
        gone: &[usize],
    ) -> Result<Vec<bool>> {
        let mut shifts = vec![shift.clone()];
        shifts.extend(PROBES.map(|reach| shift + direction * reach));
        let at_shifts = |derived: &Derived| derived.at_shifts(&Matrix::from_columns(&shifts));
        let of_functions = self.derived.as_ref().map_or(Ok(Vec::new()), at_shifts)?;
        let (count, mut values) = (of_functions.len() / shifts.len(), Vec::new());
        for (k, shift) in shifts.iter().enumerate() {
            values.extend(self.quantities.terms.iter().map(|&term| shift[term]));
            values.extend_from_slice(&of_functions[k * count..][..count]);
            values.extend(self.averaged.iter().map(|averaged| averaged.exactly(shift, gone).0));
        }
        let (values, count) = (self.summed(values), self.gradients.ncols());
        let allowed = tolerance(self.fit.resolution()) * self.fit.model().scale.residual;
        let is_constant = |k: usize| {
            let here = values[k];
            let allowed = allowed * self.gradients.column(k).norm() + 1e-14 * here.abs();
            PROBES.iter().zip(values[k + count..].iter().step_by(count)).all(|(reach, there)| {
                // Far away, even a constant function can overflow on the way to its value.
                (there - here).abs() <= allowed * reach.abs()
                    || (!there.is_finite() && (reach.abs() > 1.0 || !here.is_finite()))
            })
        };
        Ok((0..count).map(is_constant).collect())
    }

    /// Whether a target is known to be linear in the coefficients.
    fn is_linear(&self, target: usize) -> bool {
        self.values.is_empty() || (self.sums().is_none() && target < self.of_terms.ncols())
    }

    fn statuses_in_full(&self) -> Result<Vec<Status>> {
        let (fit, count) = (self.fit, self.gradients.ncols());
        let finite = match &fit.divergence {
            Some(divergence) => self.are_constant(
                &Vector::zeros(fit.coefficients()),
                &generic_direction(&divergence.directions),
                &[],
            )?,
            None => vec![!fit.is_separated(); count],
        };
        let term =
            |target: usize| self.quantities.terms.get(target).filter(|_| self.sums().is_none());
        let status = |(target, value): (usize, f64)| match term(target) {
            Some(term) if fit.health().diverging.contains(term) => Status::NoFiniteEstimate,
            Some(_) => Status::Ok,
            None if !value.is_finite() => Status::OutOfRange,
            None if finite[target] => Status::Ok,
            None => Status::NoFiniteEstimate,
        };
        Ok(self.estimates().into_iter().enumerate().map(status).collect())
    }

    /// The gradients at the estimate, by columns.
    pub(crate) fn gradients(&self) -> &Matrix {
        &self.gradients
    }

    /// See [`Fit::spread`].
    pub(super) fn spread(&self) -> Option<Matrix> {
        self.fit.spread()
    }

    /// The gradients at each of `points`, given the size of a standard error there. `None` if they
    /// are the same everywhere.
    pub(crate) fn gradients_at(
        &self,
        points: Rows,
        gone: Gone,
        scales: &[f64],
    ) -> Result<Option<Vec<Matrix>>> {
        if self.values.is_empty() {
            return Ok(None);
        }
        if self.has_averages() {
            check_length("the rows that have gone", gone.len(), points.count())?;
        }
        let of_functions = self.derived.as_ref().map(|x| x.gradients_at(points, scales));
        let of_functions = of_functions.transpose()?.unwrap_or_default();
        let at = |(k, point): (usize, &[f64])| {
            let mut entries = self.of_terms.as_slice().to_vec();
            entries.extend(of_functions.get(k).into_iter().flatten());
            self.averaged.iter().for_each(|x| entries.extend(&x.at(point, gone[k]).1));
            self.summed_columns(Matrix::from_vec(point.len(), entries.len() / point.len(), entries))
        };
        Ok(Some(points.iter().enumerate().map(at).collect()))
    }

    /// The values of the functions and the averages at the estimate.
    pub fn function_values(&self) -> &[f64] {
        &self.values
    }

    /// The value of each target, where a coefficient counts from the one that the fit was given.
    pub fn estimates(&self) -> Vec<f64> {
        let moved = self.quantities.terms.iter().map(|&term| self.fit.moved()[term]);
        self.summed(moved.chain(self.values.iter().copied()).collect())
    }

    /// Whether their fit has a first stage.
    pub(crate) fn has_instruments(&self) -> bool {
        self.fit.panel().is_some_and(|panel| panel.has_instruments())
    }

    /// Whether any target depends on which rows remain, and not only on the coefficients.
    pub(crate) fn has_averages(&self) -> bool {
        !self.averaged.is_empty()
    }

    /// What leaving each unit out of the averages takes from each target, with the coefficients
    /// held. Empty if there are no averages.
    pub(crate) fn averaged_changes(&self, units: &Units) -> Vec<f64> {
        let (origin, first) =
            (vec![0.0; self.dimension()], self.values.len() - self.averaged.len());
        let mut changes = Vec::new();
        for unit in (0..units.count()).filter(|_| self.has_averages()) {
            changes.resize(changes.len() + self.of_terms.ncols() + first, 0.0);
            let each = self.averaged.iter().zip(&self.values[first..]);
            changes.extend(each.map(|(x, full)| full - x.at(&origin, units.rows(&unit)).0));
        }
        self.summed(changes)
    }

    /// The number of targets.
    pub fn count(&self) -> usize {
        self.statuses.len()
    }

    /// The number of coordinates.
    pub(crate) fn dimension(&self) -> usize {
        self.fit.dimension()
    }

    /// The status of each in the fit of all the data.
    pub fn statuses(&self) -> &[Status] {
        &self.statuses
    }

    /// The standard errors of all targets but the leading coefficients by the delta method, from a
    /// `covariance` of the coefficients or else from the inverse information. NaN where there is no
    /// estimate.
    pub fn function_std_errors(&self, covariance: Option<&[f64]>) -> Result<Vec<f64>> {
        let first = if self.sums().is_some() { 0 } else { self.of_terms.ncols() };
        let (p, gradients) =
            (self.fit.coefficients(), self.gradients.columns(first, self.count() - first));
        let mut std_errors = self.fit.reported_std_errors(&gradients.transpose());
        if let Some(entries) = covariance {
            check_length("the covariance", entries.len(), p * p)?;
            let gradients = gradients.tr_mul(self.fit.root());
            let variances = &gradients * Matrix::from_column_slice(p, p, entries);
            std_errors = (0..std_errors.len())
                .map(|k| variances.row(k).dot(&gradients.row(k)).sqrt())
                .collect();
        }
        let known = |(error, &status)| if status == Status::Ok { error } else { f64::NAN };
        Ok(std_errors.into_iter().zip(&self.statuses[first..]).map(known).collect())
    }

    /// For each change in the coordinates, the full fit's targets less the reduced fit's.
    pub(crate) fn changes(&self, changes: Rows, gone: Gone) -> Result<Vec<f64>> {
        let terms = self.of_terms.ncols();
        let mut all = if terms == 0 { Vec::new() } else { changes.times(&self.of_terms) };
        if !self.values.is_empty() {
            let points: Vec<f64> = changes.iter().flatten().map(|change| -change).collect();
            let reduced = self.values_at(Rows::new(&points, changes.width()), gone)?;
            let linear = std::mem::take(&mut all);
            for (k, reduced) in reduced.chunks_exact(self.values.len()).enumerate() {
                all.extend_from_slice(&linear[k * terms..][..terms]);
                let finite = |change: f64| if change.is_finite() { change } else { f64::NAN };
                all.extend(
                    self.values.iter().zip(reduced).map(|(full, other)| finite(full - other)),
                );
            }
        }
        let mut all = self.summed(all);
        for target in (0..self.count()).filter(|&target| self.statuses[target] != Status::Ok) {
            all.iter_mut().skip(target).step_by(self.count()).for_each(|x| *x = f64::NAN);
        }
        Ok(all)
    }

    /// The status of each target without the rows that are `gone`, after a `change` that leaves
    /// some directions `lost`.
    pub(crate) fn statuses_after(
        &self,
        change: &[f64],
        gone: &[usize],
        lost: &Lost,
    ) -> Result<Vec<Status>> {
        let map = self.fit.to_coefficients();
        let mut statuses = self.statuses.clone();
        let known = |&x: &f64| if x.is_finite() { -x } else { 0.0 };
        let shift = map * Vector::from_iterator(change.len(), change.iter().map(known));
        let causes = [
            (&lost.unidentified, Status::NotIdentified),
            (&lost.rotated, Status::NotIdentified),
            (&lost.diverging, Status::NoFiniteEstimate),
        ];
        for (directions, cause) in causes {
            let Some(directions) = directions else { continue };
            let step = map * generic_direction(directions) * self.fit.model().scale.residual;
            let along = (!self.values.is_empty()).then(|| self.are_constant(&shift, &step, gone));
            let along = along.transpose()?.unwrap_or_default();
            for (target, status) in statuses.iter_mut().enumerate() {
                let is_constant = match self.is_linear(target) {
                    true => {
                        is_estimable(self.fit, &self.gradients.column(target).into(), directions)
                    }
                    false => along[target],
                };
                if *status == Status::Ok && !is_constant {
                    *status = cause;
                }
            }
        }
        if let Some(failure) = lost.failure {
            statuses.iter_mut().filter(|status| **status == Status::Ok).for_each(|x| *x = failure);
        }
        Ok(statuses)
    }
}
