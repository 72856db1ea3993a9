//! The variance that a request names.

use fulcrum_core::error::Result;
use fulcrum_core::inference::sandwich::{Clusters, Correction, Sandwich};
use fulcrum_core::inference::variance::{DfRule, Variance};
use fulcrum_core::units::{Groups, Units};

use crate::arguments::{unknown, Arguments, Fields};
use crate::failure::Fallible;
use crate::panel::{read_convention, CONVENTION};

/// `cluster_labels` holds, for one clustering after another, each row's cluster or 0 for none.
/// Without it, each row is a cluster. `cluster_factors` is a list with those of each clustering.
/// For a survey, the first two are its sampling units and their strata. `eliminated` holds, in the
/// same way, the strata that each have a parameter which is not among the coefficients.
/// `df_clusters` holds the clusterings that the `df_rule` "clusters" counts.
pub const VARIANCE: Fields = &[
    "variance",
    "cluster_labels",
    "cluster_factors",
    "dispersion",
    "residual_df",
    "eliminated",
    "df_rule",
    "df_clusters",
    "inflated",
    "convention",
];

fn read_clusterings(request: &Arguments, rows: usize) -> Result<Vec<Clusters>> {
    if !request.has("cluster_labels") {
        return Ok(vec![Clusters { units: Units::Rows(rows), factors: vec![1.0] }]);
    }
    let (labels, factors) =
        (request.integers("cluster_labels")?, request.vectors("cluster_factors")?);
    if labels.len() != rows * factors.len() || factors.iter().any(|factors| factors.is_empty()) {
        return Err(unknown("the clusters"));
    }
    let clustering = |(factors, labels): (&[f64], _)| {
        Ok(Clusters { units: Units::from_codes(labels)?, factors: factors.to_vec() })
    };
    factors.into_iter().zip(labels.chunks(rows.max(1))).map(clustering).collect()
}

fn read_eliminated(request: &Arguments, rows: usize) -> Result<[Groups; 2]> {
    let strata = request.integers("eliminated")?;
    if strata.len() != rows {
        return Err(unknown("the eliminated strata"));
    }
    let present: Vec<usize> = (0..rows).filter(|&row| strata[row] > 0).collect();
    let alone = Units::from_sizes(&present, &vec![1; present.len()], rows)?;
    let units = [alone, Units::from_codes(strata)?];
    Ok(units.map(|units| Groups::new(&units, rows)))
}

fn read_df_rule(request: &Arguments, rows: usize) -> Result<DfRule> {
    if !request.has("df_rule") {
        return Ok(DfRule::Fixed);
    }
    match request.text("df_rule")? {
        "model" => Ok(DfRule::Model),
        "clusters" => {
            let labels = request.integers("df_clusters")?;
            if labels.is_empty() || labels.len() % rows.max(1) != 0 {
                return Err(unknown("the clusters"));
            }
            let groups = |labels| Ok(Groups::new(&Units::from_codes(labels)?, rows));
            labels.chunks(rows.max(1)).map(groups).collect::<Result<_>>().map(DfRule::Clusters)
        }
        _ => Err(unknown("the degrees of freedom")),
    }
}

pub fn read_variance(request: &Arguments, rows: usize) -> Fallible<Variance> {
    let correction = match request.text("variance")? {
        "model" => None,
        "HC0" => Some(Correction::None),
        "HC1" => Some(Correction::Rows),
        "HC2" => Some(Correction::Leverage(1)),
        "HC3" => Some(Correction::Leverage(2)),
        "CL0" => Some(Correction::Clusters),
        "CL1" => Some(Correction::ClustersAndRows),
        "design" => Some(Correction::Design),
        _ => return Err(unknown("the variance").into()),
    };
    let sandwich = |correction| {
        read_clusterings(request, rows).map(|clusterings| Sandwich { clusterings, correction })
    };
    let sandwich: Option<Sandwich> = correction.map(sandwich).transpose()?;
    let design = match sandwich.as_ref().map(|found| (found.correction, &found.clusterings[..])) {
        Some((Correction::Design, [units, strata, ..])) => {
            Some([units, strata].map(|clusters| Groups::new(&clusters.units, rows)))
        }
        _ => request.optional("eliminated", |request, _| read_eliminated(request, rows))?,
    };
    let convention = request.list("convention", CONVENTION)?;
    Ok(Variance {
        sandwich,
        design,
        dispersion: request.optional_number("dispersion")?,
        residual_df: request.number("residual_df")?,
        df_rule: read_df_rule(request, rows)?,
        is_inflated: request.flag("inflated")?,
        convention: convention.map(|part| read_convention(&part, rows)).transpose()?,
    })
}
