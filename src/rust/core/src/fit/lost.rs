//! The directions that the data without a unit leave undetermined.

use super::Fit;
use crate::kernel::{Matrix, Vector};
use crate::status::Status;

/// The part of its standard error that an estimable target may owe to lost directions, through
/// rounding in them.
pub(crate) fn tolerance(resolution: f64) -> f64 {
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

/// A combination of the columns that no target is likely to be orthogonal to.
pub(crate) fn generic_direction(directions: &Matrix) -> Vector {
    directions
        * Vector::from_fn(directions.ncols(), |k, _| ((k + 2) as f64).sqrt().sin()).normalize()
}
