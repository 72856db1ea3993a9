//! The effective residual curvature matrix `B` (Kahng, 2009, Section 3).
//!
//! The observed information is `R' (I - B) R`, so `B` needs no basis for the residual space, and
//! exists for every model.

use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::kernel::{sorted_eigen, Matrix, Vector};

/// `B` and what follows from it.
pub struct ResidualCurvature {
    /// `B`, in the basis `Q` whose `R` has a positive diagonal.
    pub matrix: Matrix,
    /// Its eigenvalues, largest first.
    pub eigenvalues: Vector,
    /// Each axis of the likelihood region over the tangent plane's; NaN if it has no end.
    pub axis_ratios: Vector,
}

/// The curvature of the model in the direction of its residuals.
pub fn residual_curvature(fit: &Fit) -> Result<ResidualCurvature> {
    const NO_EXPECTED: &str = "its equations have no expected information to compare with";
    if !fit.model().properties().has_expected {
        return Err(Error::Undefined(NO_EXPECTED));
    }
    let (observed, p) = (fit.observed_information()?, fit.dimension());
    let matrix = Matrix::identity(p, p) - (&observed + observed.transpose()) * 0.5;
    let eigenvalues = sorted_eigen(matrix.clone()).0;
    let axis_ratios = eigenvalues.map(|value| (1.0 - value).sqrt().recip());
    Ok(ResidualCurvature { matrix, eigenvalues, axis_ratios })
}
