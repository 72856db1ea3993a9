//! The limiting model of separated data, and the directions that it no longer determines.

use super::recession::{design_basis, recession_of};
use crate::equations::regression::Regression;
use crate::error::Result;
use crate::interface::{BoxedEquations, BoxedLikelihood, Model, Removal, Separation};
use crate::kernel::qr::complement;
use crate::kernel::{sorted_eigen, Matrix};

/// With the design orthonormal, one row adds about 1 / n to the span, and rounding about 1e-16.
pub const NO_SPAN: f64 = 1e-12;

/// What is left of a model when every separating direction has been followed to infinity.
pub struct Limit<'a> {
    /// Orthonormal directions along which nothing is determined. They include the separating ones.
    pub lost: Matrix,
    /// Orthonormal directions that complete them.
    pub basis: Matrix,
    /// The limiting model in the coordinates of `basis`, unless that is empty.
    pub equations: Option<BoxedEquations<'a>>,
}

/// The limit of the data that remain, if they are separated.
///
/// A direction need not separate all that can be separated, so the limit is tested again. Each
/// round loses a dimension.
pub fn limit_of<'a>(model: Model<'a>, removal: Removal) -> Result<Option<Limit<'a>>> {
    let Some(separation) = model.equations.separation() else { return Ok(None) };
    let (control, design, p) = (model.control, separation.predictor, model.dimension());
    let Some(orthonormal) = design_basis(control, design)? else { return Ok(None) };
    let (mut directions, mut limit): (_, Option<BoxedLikelihood>) = (Vec::new(), None);
    while directions.len() < p {
        let current = limit.as_ref().map_or(Some(separation.likelihood), |limit| limit.separable());
        let Some(current) = current else { break };
        let Some(direction) = recession_of(control, design, &orthonormal, current, removal)? else {
            break;
        };
        directions.push(design.moves(direction.as_slice()));
        limit = Some(separation.likelihood.limit(&directions)?);
    }
    let Some(limit) = limit else { return Ok(None) };
    let Some(separable) = limit.separable() else { return Ok(None) };

    let rotated = design.confined(&orthonormal);
    let Some(predictor) = rotated.shape().design() else { return Ok(None) };
    let size = Separation { predictor, ..separation }.span(control, Removal::default())?.amax();
    let (values, vectors) =
        sorted_eigen(Separation { predictor, likelihood: separable }.span(control, removal)?);
    let rank = values.iter().filter(|&&value| value > NO_SPAN * size).count().min(p - 1);
    let lost = (orthonormal * vectors.columns(rank, p - rank)).qr().q();
    let basis = complement(&lost);
    let equations =
        (rank > 0).then(|| Regression::new(design.confined(&basis), limit)).transpose()?;
    let equations = equations.map(|regression| Box::new(regression) as BoxedEquations);
    Ok(Some(Limit { lost, basis, equations }))
}
