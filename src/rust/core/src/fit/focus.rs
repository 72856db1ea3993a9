//! One length for the changes in several targets: `sqrt(c' C^-1 c)`, where `C` is their covariance
//! at dispersion 1. For one target that is its change in standard errors.

use super::targets::Targets;
use crate::error::{check_indices, Error, Result};
use crate::kernel::{sorted_eigen, Matrix, Vector};
use crate::status::Status;

const NO_ESTIMATE: &str =
    "`term` has no finite estimate, or no standard error to measure a change by";

/// Targets whose correlation matrix has a smaller eigenvalue than this are redundant.
const REDUNDANT: f64 = 1e-12;

/// The gradients of some targets, where the information is the identity.
pub struct Focus {
    gradients: Matrix,
    /// The covariance of the coordinates, unless it is the identity.
    spread: Option<Matrix>,
    /// Its transpose takes their changes to uncorrelated ones of variance 1.
    whitener: Matrix,
}

impl Focus {
    /// The targets at some `positions`, of which one at least must have an estimate.
    pub fn of(targets: &Targets, positions: &[usize]) -> Result<Self> {
        check_indices("the targets", positions, targets.count())?;
        let mut gradients = targets.gradients().select_columns(positions);
        for (mut column, &k) in gradients.column_iter_mut().zip(positions) {
            if targets.statuses()[k] != Status::Ok {
                column.fill(0.0);
            }
        }
        Some(Self::new(gradients, targets.spread()))
            .filter(|focus| focus.rank() > 0)
            .ok_or(Error::Undefined(NO_ESTIMATE))
    }

    /// A column of zeros stands for a target that has no estimate.
    pub fn new(gradients: Matrix, spread: Option<Matrix>) -> Self {
        let covariance =
            gradients.tr_mul(&spread.as_ref().map_or(gradients.clone(), |x| x * &gradients));
        let lengths = covariance.diagonal();
        let scale =
            Matrix::from_diagonal(&lengths.map(|x| if x > 0.0 { x.sqrt().recip() } else { 0.0 }));
        let (values, vectors) = sorted_eigen(&scale * covariance * &scale);
        let rank = values.iter().filter(|&&value| value > REDUNDANT).count();
        let roots = Matrix::from_diagonal(&values.rows(0, rank).map(|x| x.sqrt().recip()));
        Self { gradients, spread, whitener: scale * vectors.columns(0, rank) * roots }
    }

    /// The gradients, by columns.
    pub fn gradients(&self) -> &Matrix {
        &self.gradients
    }

    /// The number of targets, less any that are redundant.
    pub fn rank(&self) -> usize {
        self.whitener.ncols()
    }

    /// Columns that span the gradients, and are orthonormal unless the fit has a metric.
    pub fn basis(&self) -> Matrix {
        &self.gradients * &self.whitener
    }

    /// The length of those of the `changes` that are known; NaN if none is.
    pub fn length(&self, changes: &[f64]) -> f64 {
        let known: Vec<usize> = (0..changes.len()).filter(|&k| changes[k].is_finite()).collect();
        if known.is_empty() || self.whitener.is_empty() {
            return f64::NAN;
        }
        if known.len() < changes.len() {
            let some: Vec<f64> = known.iter().map(|&k| changes[k]).collect();
            return Self::new(self.gradients.select_columns(&known), self.spread.clone())
                .length(&some);
        }
        self.whitener.tr_mul(&Vector::from_column_slice(changes)).norm()
    }
}
