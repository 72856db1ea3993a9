//! What a model can do and what that costs, for callers who arrange work of their own.

use crate::error::Result;
use crate::fit::Specification;
use crate::interface::{BoxedEquations, Equations, Information, Model, Removal};
use crate::kernel::{whitener, Control, Vector, Work};
use crate::series::has_series;

/// What is known of a model before it is whitened.
pub struct ModelSummary {
    /// The names of its capabilities.
    pub capabilities: Vec<&'static str>,
    /// The work of one pass over the data.
    pub pass: Work,
    /// The work of one refit by passes.
    pub refit: Work,
}

/// Describes a model.
pub fn describe(
    Specification { equations, clusters, panel }: &Specification,
    control: &Control,
) -> Result<ModelSummary> {
    let model = Model::unscaled(&**equations, control);
    let (properties, derivatives) = (model.properties(), model.origin(Information::Expected)?);
    let is_whole = clusters.is_none() && panel.map_or(true, |x| x.expanded_width().is_some());
    let found = [
        ("objective", equations.objective().is_some()),
        ("residuals", equations.fitted_values().is_some()),
        ("jacobian", derivatives.jacobian().is_ok_and(|jacobian| jacobian.height() == 1)),
        ("linear_score", properties.linear_score && is_whole),
        ("least_squares", derivatives.accelerations()?.is_some()),
        ("series", equations.blocks().is_none() && has_series(model, model.rows(), false)),
        ("blocks", equations.blocks().is_some()),
        ("separation", equations.separation().is_some()),
    ];
    let capabilities = found.into_iter().filter(|(_, has)| *has).map(|(name, _)| name).collect();
    let pass = clusters.as_ref().map_or(Work::NONE, |found| found.pass()).max(properties.pass);
    Ok(ModelSummary { capabilities, pass, refit: model.refit_work(pass) })
}

/// The size of the part of the Jacobian that is not symmetric, relative to the part that is.
///
/// It is infinite if the latter is indefinite. If that is negative definite the score has the wrong
/// sign, which is not asymmetry.
pub fn asymmetry(mut equations: BoxedEquations, control: &Control) -> Result<f64> {
    let jacobian = |equations: &dyn Equations| {
        let derivatives = Model::unscaled(equations, control).origin(Information::Observed)?;
        derivatives.information(Removal::default(), Information::Observed)
    };
    // Differences along correlated coefficients have errors that would pass for asymmetry.
    for _ in 0..2 {
        let symmetric = jacobian(&*equations)?.symmetric_part();
        let root = [1.0, -1.0].into_iter().find_map(|sign| whitener(&symmetric * sign));
        let Some(root) = root else { return Ok(f64::INFINITY) };
        equations.rebase(control, &Vector::zeros(root.nrows()), &root)?;
    }
    jacobian(&*equations).map(|found| 0.5 * (&found - found.transpose()).norm())
}
