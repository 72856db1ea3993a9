//! What a fitter reports at its estimate.

use crate::error::Result;
use crate::fit::Fit;
use crate::interface::{Equations, Information, Model, Removal, Residual};
use crate::kernel::{whitener, Control, Matrix};

/// The inverse of the information of the coefficients, if that is positive definite.
pub fn covariance(fit: &Fit, kind: Information) -> Result<Option<Matrix>> {
    let information = fit.model().origin(kind)?.information(Removal::default(), kind)?;
    let factor = whitener(information).map(|whitener| fit.to_coefficients() * whitener);
    Ok(factor.map(|factor| &factor * factor.transpose()))
}

/// Each row's fitted value and residuals.
pub fn residuals(fit: &Fit) -> Result<Vec<Residual>> {
    let derivatives = fit.model().origin(Information::Expected)?;
    let contributions = derivatives.contributions()?;
    Ok((0..fit.rows()).map(|row| contributions.residual(row)).collect())
}

/// The deviance where the equations stand, even if the information is singular there.
pub fn deviance(equations: &dyn Equations, control: &Control) -> Result<f64> {
    Ok(Model::unscaled(equations, control).evaluate_origin()?.totals.deviance)
}

/// The fitted values where the equations stand, and whether the observed information is finite
/// there.
pub fn fitted_and_smooth(equations: &dyn Equations, control: &Control) -> Result<(Vec<f64>, bool)> {
    let derivatives = Model::unscaled(equations, control).origin(Information::Observed)?;
    let information = derivatives.information(Removal::default(), Information::Observed)?;
    let contributions = derivatives.contributions()?;
    let fitted = (0..equations.rows()).map(|row| contributions.residual(row).fitted).collect();
    Ok((fitted, information.iter().all(|x| x.is_finite())))
}
