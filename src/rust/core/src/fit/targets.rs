//! What is estimated: coefficients, and smooth functions of them. Each has a status of its own.
//!
//! A target is *estimable* without a unit if it does not change along any direction that the
//! remaining data leave undetermined.

use super::Fit;
use crate::error::{check_finite, check_indices, check_length, Result};
use crate::kernel::products::Rows;
use crate::kernel::{Matrix, Vector};
use crate::model::External;
use crate::status::Status;

/// The step for the gradient of a function, in standard errors.
const STEP: f64 = 1e-4;

/// How far a function is followed along a lost direction, in standard errors. It may be flat
/// nearby.
const PROBES: [f64; 6] = [1.0, -1.0, 30.0, -30.0, 1e3, -1e3];

/// Where the caller's functions are wanted.
#[derive(Clone, Copy)]
enum Place {
    /// At or near an estimate, where a failure is an error.
    Estimate = 0,
    /// Anywhere, so a failure gives NaN.
    Probe = 1,
}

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
    /// Those that their limiting model does not determine, if they are separated.
    pub diverging: Option<Matrix>,
    /// Why there is no estimate along the others either, if there is none.
    pub failure: Option<Status>,
}

/// Functions of the coefficients, which only the caller can evaluate.
#[derive(Clone, Copy)]
pub struct Functions<'a> {
    /// Takes vectors of coefficients, end to end, and returns the `count` values at each. Its
    /// selector is 1 if a failure is to give NaN.
    pub evaluate: External<'a>,
    /// The number of functions.
    pub count: usize,
    /// The coefficients that the fit was given.
    pub coefficients: &'a [f64],
}

/// Some coefficients, and then some functions.
pub struct Targets<'a> {
    fit: &'a Fit<'a>,
    functions: Option<Functions<'a>>,
    terms: usize,
    /// The derivatives of the coefficients in the coordinates, by columns.
    gradients: Matrix,
    /// Those of the functions, by rows.
    function_gradients: Matrix,
    /// The values of the functions at the estimate.
    values: Vec<f64>,
    standard_errors: Vec<f64>,
    statuses: Vec<Status>,
}

/// A combination of the columns that no target is likely to be orthogonal to.
fn generic_direction(directions: &Matrix) -> Vector {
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
        let errors = fit.standard_errors();
        let mut targets = Self {
            fit,
            functions,
            terms: terms.len(),
            gradients: fit.to_coefficients().select_rows(terms).transpose(),
            function_gradients: Matrix::zeros(0, fit.dimension()),
            values: Vec::new(),
            standard_errors: terms.iter().map(|&term| errors[term]).collect(),
            statuses: terms.iter().map(status).collect(),
        };
        if let Some(functions) = functions {
            check_finite("the coefficients", functions.coefficients, fit.coefficients())?;
            targets.describe_functions()?;
        }
        Ok(targets)
    }

    /// The functions at the estimate plus each of `shifts`, which are in the coefficients.
    fn functions_at(&self, shifts: Rows, place: Place) -> Result<Vec<f64>> {
        let Some(functions) = self.functions else { return Ok(Vec::new()) };
        let estimate = Vector::from_column_slice(functions.coefficients) + self.fit.moved();
        let points: Vec<f64> = shifts
            .iter()
            .flat_map(|shift| shift.iter().zip(&estimate).map(|(a, b)| a + b))
            .collect();
        let values = (functions.evaluate)(&points, place as usize)?;
        check_length("the value of the targets", values.len(), shifts.count() * functions.count)?;
        Ok(values)
    }

    /// Whether each function keeps its value on the line through `shift` along `direction`.
    fn are_constant(&self, shift: &Vector, direction: &Vector) -> Result<Vec<bool>> {
        let mut shifts = vec![shift.clone()];
        shifts.extend(PROBES.map(|reach| shift + direction * reach));
        let shifts = Matrix::from_columns(&shifts);
        let values = self.functions_at(Rows::new(shifts.as_slice(), shift.len()), Place::Probe)?;
        let count = self.values.len();
        let allowed = tolerance(self.fit.resolution()) * self.fit.model().scale.residual;
        let is_constant = |k: usize| {
            let here = values[k];
            let allowed = allowed * self.standard_errors[self.terms + k] + 1e-14 * here.abs();
            PROBES.iter().zip(values[k + count..].iter().step_by(count)).all(|(reach, there)| {
                // Far away, even a constant function can overflow on the way to its value.
                (there - here).abs() <= allowed * reach.abs()
                    || (reach.abs() > 1.0 && !there.is_finite())
            })
        };
        Ok((0..count).map(is_constant).collect())
    }

    /// Finds each function's value, its standard error by the delta method, and its status.
    fn describe_functions(&mut self) -> Result<()> {
        let (fit, p) = (self.fit, self.fit.coefficients());
        self.values = self.functions_at(Rows::new(&vec![0.0; p], p), Place::Estimate)?;
        let step = STEP * fit.model().scale.residual;
        let [up, down] = [step, -step].map(|step| {
            self.functions_at(
                Rows::new((fit.to_coefficients() * step).as_slice(), p),
                Place::Estimate,
            )
        });
        let differences = Vector::from_vec(up?) - Vector::from_vec(down?);
        self.function_gradients =
            Matrix::from_vec(self.values.len(), fit.dimension(), differences.data.into())
                / (2.0 * step);
        self.standard_errors.extend(self.function_gradients.row_iter().map(|row| row.norm()));
        let finite = match &fit.divergence {
            Some(divergence) => {
                self.are_constant(&Vector::zeros(p), &generic_direction(&divergence.directions))?
            }
            None => vec![!fit.is_separated(); self.values.len()],
        };
        self.statuses.extend(self.values.iter().zip(finite).map(|(value, finite)| match finite {
            _ if !value.is_finite() => Status::OutOfRange,
            true => Status::Ok,
            false => Status::NoFiniteEstimate,
        }));
        Ok(())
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
    pub fn function_errors(&self, covariance: Option<&[f64]>) -> Result<Vec<f64>> {
        let (p, mut errors) =
            (self.fit.coefficients(), self.standard_errors[self.terms..].to_vec());
        if let Some(entries) = covariance {
            check_length("the covariance", entries.len(), p * p)?;
            let gradients = &self.function_gradients * self.fit.root();
            let variances = &gradients * Matrix::from_column_slice(p, p, entries);
            errors =
                (0..errors.len()).map(|k| variances.row(k).dot(&gradients.row(k)).sqrt()).collect();
        }
        let known = |(error, &status)| if status == Status::Ok { error } else { f64::NAN };
        Ok(errors.into_iter().zip(&self.statuses[self.terms..]).map(known).collect())
    }

    /// For each change in the coordinates, the full fit's targets less the reduced fit's.
    pub(crate) fn changes(&self, changes: Rows) -> Result<Vec<f64>> {
        let mut all = if self.terms == 0 { Vec::new() } else { changes.times(&self.gradients) };
        if !self.values.is_empty() {
            let shifts = changes.times(&-self.fit.to_coefficients().transpose());
            let reduced =
                self.functions_at(Rows::new(&shifts, self.fit.coefficients()), Place::Estimate)?;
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
            (&lost.diverging, Status::NoFiniteEstimate),
        ];
        for (directions, cause) in causes {
            let Some(directions) = directions else { continue };
            let step = map * generic_direction(directions) * self.fit.model().scale.residual;
            let is_constant = self
                .gradients
                .column_iter()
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
