//! The variance that a request names.

use fulcrum_core::error::Result;
use fulcrum_core::inference::sandwich::{Correction, Sandwich};
use fulcrum_core::inference::variance::Variance;
use fulcrum_core::units::Units;

use crate::arguments::{unknown, Arguments, Fields};

/// `cluster_labels` holds, for one clustering after another, each row's cluster or 0 for none.
/// Without it, each row is a cluster.
pub const VARIANCE: Fields =
    &["variance", "cluster_labels", "cluster_signs", "dispersion", "residual_freedom"];

fn read_clusterings(request: &Arguments, rows: usize) -> Result<Vec<(f64, Units)>> {
    if request.optional("cluster_labels").is_none() {
        return Ok(vec![(1.0, Units::Rows(rows))]);
    }
    let (labels, signs) = (request.integers("cluster_labels")?, request.numbers("cluster_signs")?);
    if labels.len() != rows * signs.len() {
        return Err(unknown("the clusters"));
    }
    let clustering = |(&sign, labels)| Ok((sign, Units::from_codes(labels)?));
    signs.iter().zip(labels.chunks(rows.max(1))).map(clustering).collect()
}

pub fn read_variance(request: &Arguments, rows: usize) -> Result<Variance> {
    let correction = match request.text("variance")? {
        "model" => None,
        "HC0" => Some(Correction::None),
        "HC1" => Some(Correction::Rows),
        "HC2" => Some(Correction::Leverage(1)),
        "HC3" => Some(Correction::Leverage(2)),
        "CL0" => Some(Correction::Clusters),
        "CL1" => Some(Correction::ClustersAndRows),
        _ => return Err(unknown("the variance")),
    };
    let sandwich =
        |correction| Ok(Sandwich { clusterings: read_clusterings(request, rows)?, correction });
    Ok(Variance {
        sandwich: correction.map(sandwich).transpose()?,
        dispersion: request.optional_number("dispersion")?,
        residual_freedom: request.number("residual_freedom")?,
    })
}
