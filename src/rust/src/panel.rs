//! A panel and its variance, as R describes them.

use fulcrum_core::error::Result;
use fulcrum_core::kernel::Control;
use fulcrum_core::panel::{
    ClusterDf, ClusterFactor, Convention, Counted, Effects, Factor, Given, Kind, Panel, Partition,
    References,
};

use crate::arguments::{unknown, Arguments, Fields};
use crate::failure::Fallible;
use crate::family::{read_family, FAMILY};

/// See R/read-panel.R.
pub const PANEL: Fields = &[
    "regressors",
    "endogenous",
    "excluded",
    "factors",
    "y",
    "eta",
    "weights",
    "family",
    "drops_singletons",
    "drops_infinite",
    "max_bytes",
];
const FACTOR: Fields = &["levels", "has_intercept", "slopes"];
/// See R/panel-variance.R.
pub const CONVENTION: Fields = &[
    "kind",
    "clusterings",
    "ways",
    "references",
    "counted",
    "nested",
    "corrects_for_parameters",
    "cluster_factor",
    "cluster_df",
    "is_clipped",
];

pub fn read_panel<'a>(part: &Arguments<'a>, control: &Control) -> Fallible<Panel<'a>> {
    let y = part.numbers("y")?;
    let columns = |part: &Arguments<'a>, name| -> Result<Vec<&'a [f64]>> {
        Ok(part.optional(name, |part, name| part.columns(name, y.len()))?.unwrap_or_default())
    };
    let factor = |part: &Arguments<'a>| {
        let (labels, has_intercept) = (part.indices("levels")?, part.flag("has_intercept")?);
        Ok(Factor { labels, has_intercept, slopes: columns(part, "slopes")? })
    };
    let factors = part.lists("factors", FACTOR)?.iter().map(factor).collect::<Result<_>>()?;
    let given = Given {
        effects: Effects::new(factors, y.len())?,
        regressors: columns(part, "regressors")?,
        endogenous: part.optional("endogenous", Arguments::indices)?.unwrap_or_default(),
        excluded: columns(part, "excluded")?,
        y,
        eta: part.numbers("eta")?,
        weights: part.optional_numbers("weights")?,
        family: part.list("family", FAMILY)?.as_ref().map(read_family).transpose()?,
        drops_singletons: part.flag("drops_singletons")?,
        drops_infinite: part.flag("drops_infinite")?,
        most_bytes: part.number("max_bytes")?,
    };
    Ok(Panel::new(given, control)?)
}

/// The one of the `choices` that a field names.
fn choice<T: Copy>(part: &Arguments, name: &'static str, choices: &[(&str, T)]) -> Result<T> {
    let given = part.text(name)?;
    choices.iter().find(|(name, _)| *name == given).map(|(_, value)| *value).ok_or(unknown(name))
}

pub fn read_convention(part: &Arguments, rows: usize) -> Fallible<Convention> {
    let kinds = [
        ("residual", Kind::Residual),
        ("known", Kind::Likelihood { is_estimated: false }),
        ("pearson", Kind::Likelihood { is_estimated: true }),
        ("HC0", Kind::Rows(0)),
        ("HC2", Kind::Rows(1)),
        ("HC3", Kind::Rows(2)),
        ("clusters", Kind::Clusters),
        ("CR2", Kind::BiasReduced),
    ];
    let references = [("factors", References::Factors), ("components", References::Components)];
    let counted = [
        ("all", Counted::All),
        ("none", Counted::None),
        ("unnested", Counted::Unnested),
        ("unless_nested", Counted::UnlessNested),
    ];
    let factors = [
        ("none", ClusterFactor::None),
        ("own", ClusterFactor::Own),
        ("fewest", ClusterFactor::Fewest),
    ];
    let dfs = [
        ("residual", ClusterDf::Residual),
        ("clusters", ClusterDf::Clusters),
        ("fewer", ClusterDf::Fewer),
        ("fewer_if_nested", ClusterDf::FewerIfNested),
    ];
    let clustering = |part: &Arguments| {
        Ok((Partition::new(part.indices("codes")?, rows)?, part.number("sign")?))
    };
    let clusterings = part.lists("clusterings", &["codes", "sign"])?;
    let nested = part.optional_numbers("nested")?.unwrap_or_default();
    let (kind, ways) = (choice(part, "kind", &kinds)?, part.count("ways")?);
    if ways > clusterings.len() || (ways == 0 && kind == Kind::Clusters) {
        return Err(unknown("the clusters").into());
    }
    Ok(Convention {
        kind,
        clusterings: clusterings.iter().map(clustering).collect::<Result<_>>()?,
        ways,
        references: choice(part, "references", &references)?,
        counted: choice(part, "counted", &counted)?,
        nested: nested.iter().map(|&flag| (!flag.is_nan()).then_some(flag > 0.0)).collect(),
        corrects_for_parameters: part.flag("corrects_for_parameters")?,
        cluster_factor: choice(part, "cluster_factor", &factors)?,
        cluster_df: choice(part, "cluster_df", &dfs)?,
        is_clipped: part.flag("is_clipped")?,
    })
}
