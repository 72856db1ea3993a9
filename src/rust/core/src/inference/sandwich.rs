//! The robust covariance `I^-1 (sum u_k u_k') I^-1`, where `u_k` is the score of cluster `k`.

use crate::error::Result;
use crate::fit::Fit;
use crate::kernel::blocks::map_spans;
use crate::kernel::products::add_outer;
use crate::kernel::Matrix;
use crate::model::contribution::Contribution;
use crate::model::Information;
use crate::units::Units;

/// The robust covariance of the coefficients, with no small-sample factor.
pub fn robust_covariance(fit: &Fit, clusters: &Units) -> Result<Matrix> {
    let (model, p) = (fit.model(), fit.dimension());
    let derivatives = model.origin(Information::Expected)?;
    let contributions = derivatives.contributions()?;
    let parts = map_spans(clusters.count(), |span| {
        let (mut sum, mut contribution) = (Matrix::zeros(p, p), Contribution::default());
        for cluster in span {
            model.control.check()?;
            contribution.reset(p);
            contributions.add(clusters.rows(&cluster), Information::Expected, &mut contribution)?;
            add_outer(&mut sum, 1.0, &contribution.score, &contribution.score);
        }
        Ok(sum)
    })?;
    let map = fit.to_coefficients();
    Ok(map * parts.into_iter().sum::<Matrix>() * map.transpose())
}
