//! The checks of a fit: how near it is to a solution, and whether a finite one exists.

use crate::error::{Error, Result};
use crate::interface::{Evaluation, Model, Scale};
use crate::status::Status;

/// What the checks of a fit found.
#[derive(Debug, Clone, Default)]
pub struct Health {
    /// The deviance at the estimate.
    pub deviance: f64,
    /// Pearson's statistic there.
    pub chisq: f64,
    /// The number of rows that take part in the equations.
    pub counted_rows: usize,
    /// The length of the score in the information norm: how far off the solution the fit is.
    pub score_length: f64,
    /// The coefficients that have no finite estimate, if the data are separated.
    pub diverging: Vec<usize>,
    /// Whether the solution for all the data was found, if it was looked for.
    pub maximum: Status,
}

/// The health and the scale of a whitened model, but for separation.
pub(super) fn examine(model: Model) -> Result<(Health, Scale)> {
    let origin = model.evaluate_origin()?;
    let Evaluation { is_valid: true, score, totals } = &origin else {
        return Err(Error::OutOfRange);
    };
    let health = Health {
        deviance: totals.deviance,
        chisq: totals.chisq,
        counted_rows: (0..model.rows()).filter(|&row| model.counts(row)).count(),
        score_length: score.norm(),
        ..Health::default()
    };
    Ok((health, model.equations.scale(&origin)?))
}

/// If a scoring step would barely move any predictor, the residuals after it keep their signs and
/// are orthogonal to the design, which proves that no direction separates the data.
pub(super) fn rules_out_separation(health: &Health, scale: Scale) -> bool {
    const SMALL_MOVE: f64 = 1e-3;
    /// Beyond this, the weights of separated rows may have been held up from underflow.
    const LONGEST_REACH: f64 = 1e4;
    scale.reach * health.score_length < SMALL_MOVE && scale.reach < LONGEST_REACH
}
