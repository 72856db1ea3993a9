//! What is estimated: coefficients, and smooth functions of them. Each has a status of its own.
//!
//! A target is *estimable* without a unit if it does not change along any direction that the
//! remaining data leave undetermined.

use super::functions::{Derived, Functions};
use super::Fit;
use crate::error::{check_indices, check_length, Result};
use crate::kernel::{Matrix, Rows, Vector};
use crate::status::Status;

/// How far a function is followed along a lost direction, in standard errors. It may be flat
/// nearby.
const PROBES: [f64; 6] = [1.0, -1.0, 30.0, -30.0, 1e3, -1e3];

/// The part of its standard error that an estimable target may owe to lost directions, through
/// rounding in them.
pub(super) fn tolerance(resolution: f64) -> f64 {
    (100.0 * resolution.sqrt()).clamp(1e-7, 1e-5)
}

/// Whether a linear target with this gradient has no part along the `lost` directions.
pub(crate) fn is_estimable(fit: &Fit, gradient: &Vector, lost: &Matrix) -> bool {
    lost.tr_mul(gradient).norm() <= tolerance(fit.resolution()) * gradient.norm()
}

/// The directions, each of length 1, that the data without a unit leave undetermined.
#[derive(Debug, Clone, Default)]
pub struct Lost {
    /// Those of which they say nothing.
    pub unidentified: Option<Matrix>,
    /// As many, at the reduced estimate. Only with a linear predictor must they be the same.
    pub rotated: Option<Matrix>,
    /// Those that their limiting model does not determine, if they are separated.
    pub diverging: Option<Matrix>,
    /// If that model is the same one without some rows, those and the unit's own, sorted.
    pub gone: Option<Vec<usize>>,
    /// Why there is no estimate along the others either, if there is none.
    pub failure: Option<Status>,
}

impl Lost {
    /// The rows that leave a linear model whose information is null along exactly these directions,
    /// given the unit's `rows`. `None` if the limit is some other model.
    pub(crate) fn as_deletion<'a>(
        &'a self,
        rows: &'a [usize],
    ) -> Option<(&'a [usize], Option<&'a Matrix>)> {
        match &self.diverging {
            _ if self.rotated.is_some() => None,
            Some(diverging) => self.gone.as_deref().map(|gone| (gone, Some(diverging))),
            None => Some((rows, self.unidentified.as_ref())),
        }
    }

    /// The number of coefficients that a refit would drop as aliased.
    pub(crate) fn aliased(&self) -> usize {
        self.unidentified.as_ref().map_or(0, Matrix::ncols)
    }
}

/// Some coefficients, and then some functions.
pub struct Targets<'a> {
    fit: &'a Fit<'a>,
    derived: Option<Derived<'a>>,
    terms: usize,
    /// The derivatives of all of them in the coordinates, by columns.
    gradients: Matrix,
    /// The values of the functions at the estimate.
    values: Vec<f64>,
    statuses: Vec<Status>,
}

/// A combination of the columns that no target is likely to be orthogonal to.
pub(crate) fn generic_direction(directions: &Matrix) -> Vector {
    directions
        * Vector::from_fn(directions.ncols(), |k, _| ((k + 2) as f64).sqrt().sin()).normalize()
}

impl<'a> Targets<'a> {
    /// The coefficients at positions `terms`, followed by `functions`.
    pub fn new(
        fit: &'a Fit<'a>,
        terms: &[usize],
        functions: Option<Functions<'a>>,
    ) -> Result<Self> {
        check_indices("the terms", terms, fit.coefficients())?;
        let status = |term: &usize| match fit.health().diverging.contains(term) {
            true => Status::NoFiniteEstimate,
            false => Status::Ok,
        };
        let mut targets = Self {
            fit,
            derived: functions.map(|functions| Derived::new(fit, functions)).transpose()?,
            terms: terms.len(),
            gradients: fit.to_coefficients().select_rows(terms).transpose(),
            values: Vec::new(),
            statuses: terms.iter().map(status).collect(),
        };
        targets.describe_functions()?;
        Ok(targets)
    }

    /// Whether each function keeps its value on the line through `shift` along `direction`. Both
    /// are in the coefficients.
    fn are_constant(&self, shift: &Vector, direction: &Vector) -> Result<Vec<bool>> {
        let Some(derived) = &self.derived else { return Ok(Vec::new()) };
        let mut shifts = vec![shift.clone()];
        shifts.extend(PROBES.map(|reach| shift + direction * reach));
        let (values, count) =
            (derived.at_shifts(&Matrix::from_columns(&shifts))?, self.values.len());
        let allowed = tolerance(self.fit.resolution()) * self.fit.model().scale.residual;
        let is_constant = |k: usize| {
            let here = values[k];
            let allowed =
                allowed * self.gradients.column(self.terms + k).norm() + 1e-14 * here.abs();
            PROBES.iter().zip(values[k + count..].iter().step_by(count)).all(|(reach, there)| {
                // Far away, even a constant function can overflow on the way to its value.
                (there - here).abs() <= allowed * reach.abs()
                    || (!there.is_finite() && (reach.abs() > 1.0 || !here.is_finite()))
            })
        };
        Ok((0..count).map(is_constant).collect())
    }

    /// Finds each function's value, its gradient and its status.
    fn describe_functions(&mut self) -> Result<()> {
        let (fit, origin) = (self.fit, vec![0.0; self.fit.dimension()]);
        let Some(derived) = &self.derived else { return Ok(()) };
        let origin = Rows::new(&origin, origin.len());
        self.values = derived.at(origin)?;
        if let Some(mut all) = self.gradients_at(origin, &[fit.model().scale.residual])? {
            self.gradients = all.remove(0);
        }
        let finite = match &fit.divergence {
            Some(divergence) => self.are_constant(
                &Vector::zeros(fit.coefficients()),
                &generic_direction(&divergence.directions),
            )?,
            None => vec![!fit.is_separated(); self.values.len()],
        };
        self.statuses.extend(self.values.iter().zip(finite).map(|(value, finite)| match finite {
            _ if !value.is_finite() => Status::OutOfRange,
            true => Status::Ok,
            false => Status::NoFiniteEstimate,
        }));
        Ok(())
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
    pub(crate) fn gradients_at(&self, points: Rows, scales: &[f64]) -> Result<Option<Vec<Matrix>>> {
        let Some(derived) = &self.derived else { return Ok(None) };
        let with_terms = |functions: Matrix| {
            let terms = self.gradients.column_iter().take(self.terms);
            Matrix::from_columns(&terms.chain(functions.column_iter()).collect::<Vec<_>>())
        };
        Ok(Some(derived.gradients_at(points, scales)?.into_iter().map(with_terms).collect()))
    }

    /// The values of the functions at the estimate.
    pub fn function_values(&self) -> &[f64] {
        &self.values
    }

    /// The number of targets.
    pub fn count(&self) -> usize {
        self.statuses.len()
    }

    /// The status of each in the fit of all the data.
    pub fn statuses(&self) -> &[Status] {
        &self.statuses
    }

    /// The standard errors of the functions by the delta method, from a `covariance` of the
    /// coefficients or else from the inverse information. NaN where there is no estimate.
    pub fn function_std_errors(&self, covariance: Option<&[f64]>) -> Result<Vec<f64>> {
        let (p, gradients) =
            (self.fit.coefficients(), self.gradients.columns(self.terms, self.values.len()));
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
        Ok(std_errors.into_iter().zip(&self.statuses[self.terms..]).map(known).collect())
    }

    /// For each change in the coordinates, the full fit's targets less the reduced fit's.
    pub(crate) fn changes(&self, changes: Rows) -> Result<Vec<f64>> {
        let of_terms = self.gradients.columns(0, self.terms).into_owned();
        let mut all = if self.terms == 0 { Vec::new() } else { changes.times(&of_terms) };
        if let Some(derived) = &self.derived {
            let points: Vec<f64> = changes.iter().flatten().map(|change| -change).collect();
            let reduced = derived.at(Rows::new(&points, changes.width()))?;
            let linear = std::mem::take(&mut all);
            for (k, reduced) in reduced.chunks_exact(self.values.len()).enumerate() {
                all.extend_from_slice(&linear[k * self.terms..][..self.terms]);
                let finite = |change: f64| if change.is_finite() { change } else { f64::NAN };
                all.extend(
                    self.values.iter().zip(reduced).map(|(full, other)| finite(full - other)),
                );
            }
        }
        for target in (0..self.count()).filter(|&target| self.statuses[target] != Status::Ok) {
            all.iter_mut().skip(target).step_by(self.count()).for_each(|x| *x = f64::NAN);
        }
        Ok(all)
    }

    /// The status of each target after a `change` that leaves some directions `lost`.
    pub(crate) fn statuses_after(&self, change: &[f64], lost: &Lost) -> Result<Vec<Status>> {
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
            let is_constant = self
                .gradients
                .column_iter()
                .take(self.terms)
                .map(|gradient| is_estimable(self.fit, &gradient.into_owned(), directions))
                .chain(self.are_constant(&shift, &step)?);
            for (status, is_constant) in statuses.iter_mut().zip(is_constant) {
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
