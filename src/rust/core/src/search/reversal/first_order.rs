//! A linear least-squares fit as plain arrays: orthonormal columns `A`, residuals `r`, and the
//! gradient `c` of a linear target.

use super::hypothesis::Hypothesis;
use crate::error::Result;
use crate::fit::Fit;
use crate::interface::Information;
use crate::kernel::{Rows, Vector};

pub struct FirstOrder {
    /// The rows of `A`.
    pub values: Vec<f64>,
    pub residuals: Vec<f64>,
    pub gradient: Vector,
    /// What rounding may have done to a product of two rows, or to the span of the columns.
    pub rounding: f64,
    /// What it may have done to a residual.
    pub noise: f64,
}

impl FirstOrder {
    /// Whether the fit is one of linear least squares, whose rows are its degrees of freedom.
    pub fn suits(hypothesis: Hypothesis) -> bool {
        let properties = hypothesis.fit().model().properties();
        properties.linear_score
            && properties.independent_rows
            && hypothesis.variance.design.is_none()
    }

    /// That of a fit by plain least squares, if its target has `weights` on the coefficients.
    pub fn if_plain(hypothesis: Hypothesis, weights: Option<&[f64]>) -> Result<Option<Self>> {
        let is_plain = hypothesis.deleter.reestimation().is_none() && Self::suits(hypothesis);
        weights.filter(|_| is_plain).map(|weights| Self::new(hypothesis, weights)).transpose()
    }

    fn new(hypothesis: Hypothesis, weights: &[f64]) -> Result<Self> {
        let (fit, p) = (hypothesis.fit(), hypothesis.fit().dimension());
        let derivatives = fit.model().origin(Information::Expected)?;
        let (jacobian, mut values) = (derivatives.jacobian()?, vec![0.0; fit.rows() * p]);
        let residuals = values
            .chunks_exact_mut(p)
            .enumerate()
            .map(|(row, out)| jacobian.row(row, out))
            .collect();
        let gradient = fit.to_coefficients().tr_mul(&Vector::from_column_slice(weights));
        Ok(Self::of(fit, values, residuals, gradient))
    }

    /// These arrays, with the rounding of a `fit`.
    pub fn of(fit: &Fit, values: Vec<f64>, residuals: Vec<f64>, gradient: Vector) -> Self {
        let (rounding, noise) = (10.0 * fit.resolution().sqrt(), 100.0 * fit.model().scale.noise);
        Self { values, residuals, gradient, rounding, noise }
    }

    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.values, self.gradient.len())
    }

    /// `A` times a vector.
    pub fn times(&self, vector: &Vector) -> Vec<f64> {
        let mut product = vec![0.0; self.residuals.len()];
        self.rows().add_products(Rows::new(vector.as_slice(), vector.len()), &mut product);
        product
    }
}
