//! Equations whose Jacobian `J` is not symmetric, as with instruments or stacked stages.
//!
//! Multiplying them by a constant matrix keeps their roots. It is chosen so that, in coordinates
//! whose lengths are standard errors, the Jacobian of all the data is the identity. See "Equations
//! that are no gradient" in docs/mathematics.md.

use crate::error::{check_finite, Error, Result};
use crate::kernel::{sorted_singular, Matrix, Vector};

/// Once each equation is scaled to length 1, a Jacobian with a smaller pivot than this is singular
/// to within the error of its differences.
const SINGULAR: f64 = 1e-8;

pub struct Standardized {
    /// Takes a change in the coefficients to the standard coordinates.
    to_standard: Matrix,
    /// Takes the caller's score to the standard one.
    multiplier: Matrix,
}

impl Standardized {
    /// From the `axes` of the standard coordinates, and the `jacobian` along them.
    pub fn new(axes: &Matrix, jacobian: &Matrix) -> Result<Self> {
        check_finite("the derivatives of the model", jacobian.as_slice(), jacobian.len())?;
        let lengths =
            Vector::from_fn(jacobian.nrows(), |j, _| jacobian.row(j).norm().max(f64::MIN_POSITIVE));
        let scale = Matrix::from_diagonal(&lengths.map(f64::recip));
        let factor = (&scale * jacobian).qr();
        let is_pivot =
            |(j, pivot): (usize, &f64)| pivot.abs() > SINGULAR * factor.r().column(j).norm();
        if let Some(column) = factor.r().diagonal().iter().enumerate().position(|x| !is_pivot(x)) {
            return Err(Error::Singular { column });
        }
        let inverses = axes.clone().lu().try_inverse().zip(factor.solve(&scale));
        let (to_standard, multiplier) = inverses.ok_or(Error::Singular { column: 0 })?;
        Ok(Self { to_standard, multiplier })
    }

    /// The length of a change of 1 in each coefficient.
    pub fn lengths(&self) -> Vec<f64> {
        self.to_standard.column_iter().map(|column| column.norm()).collect()
    }

    /// Takes the caller's score to that in the coordinates whose axes are the columns of `map`.
    pub fn combination(&self, map: &Matrix) -> Matrix {
        (&self.to_standard * map).tr_mul(&self.multiplier)
    }

    /// What stands for the expected information, given the `jacobian` in those coordinates.
    ///
    /// In the standard ones it is `(J'J)^(1/2)`, which is null in just the directions that `J` is.
    pub fn information(&self, map: &Matrix, jacobian: &Matrix) -> Matrix {
        let axes = &self.to_standard * map;
        let standard = axes.clone().lu().try_inverse().map(|back| back.tr_mul(jacobian) * back);
        let Some(standard) = standard.filter(|found| found.norm().is_finite()) else {
            return jacobian * f64::NAN;
        };
        let (values, vectors) = sorted_singular(&standard);
        let rotated = vectors.tr_mul(&axes);
        rotated.tr_mul(&Matrix::from_diagonal(&values)) * rotated
    }
}
