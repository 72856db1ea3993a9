//! The parts of a description that concern clustered data. See R/read-working.R.

use fulcrum_core::clustered::{
    ClusterModel, Containment, Correlation, Gee, GeneralizedMixed, Inference, LinearMixed,
    Outcomes, Waves,
};
use fulcrum_core::effects::Effects;
use fulcrum_core::equations::regression::Regression;
use fulcrum_core::error::Result;
use fulcrum_core::fit::Specification;
use fulcrum_core::kernel::Control;
use fulcrum_core::likelihood::correlated::{
    row_scales, BlockPrecision, Correlated, CrossedPrecision, NestedPrecision, Precision,
};
use fulcrum_core::predictor::{Column, Linear};

use crate::arguments::{unknown, Arguments, Fields};
use crate::failure::Fallible;
use crate::family::read_family;

/// The likelihood of the working model.
pub const CORRELATED: Fields = &["y", "weights", "covariance", "centred"];

/// `groups` and `columns` are matrices with a row for each row of data.
const EFFECTS: Fields = &["groups", "columns", "factors", "sizes", "covariance"];
const COVARIANCES: [(&str, Fields); 3] =
    [("nested", EFFECTS), ("crossed", EFFECTS), ("blocks", &["clusters", "entries"])];

/// A mixed model has the effects of its working model.
const MODELS: [(&str, Fields); 3] = [
    ("linear_mixed", &["restricted", "inference"]),
    (
        "generalized_mixed",
        &[
            "y",
            "weights",
            "link",
            "link_parameter",
            "variance",
            "variance_parameter",
            "knots",
            "knot_weights",
            "inference",
        ],
    ),
    (
        "gee",
        &[
            "y",
            "weights",
            "link",
            "link_parameter",
            "variance",
            "variance_parameter",
            "clusters",
            "correlation",
            "alpha",
            "waves",
            "ranked",
            "robust",
        ],
    ),
];

fn outcomes<'a>(part: &Arguments<'a>) -> Result<Outcomes<'a>> {
    Ok(Outcomes { y: part.numbers("y")?, weights: part.optional_numbers("weights")? })
}

fn read_correlation(part: &Arguments) -> Result<Correlation> {
    let waves = match part.optional("waves", Arguments::indices)? {
        None => Waves::InOrder,
        Some(waves) if part.flag("ranked")? => Waves::Ranked(waves),
        Some(waves) => Waves::Fixed(waves),
    };
    Ok(match part.text("correlation")? {
        "independence" => Correlation::Independent,
        "exchangeable" => Correlation::Exchangeable(part.number("alpha")?),
        "ar1" => Correlation::Autoregressive(part.number("alpha")?, waves),
        _ => return Err(unknown("the working correlation")),
    })
}

fn read_effects<'a>(part: &Arguments<'a>, rows: usize) -> Result<Effects<'a>> {
    Effects::new(
        part.indices("groups")?.chunks(rows.max(1)).map(<[usize]>::to_vec).collect(),
        part.numbers("columns")?.chunks(rows.max(1)).collect(),
        (&part.indices("factors")?, &part.counts("sizes")?),
        part.numbers("covariance")?,
    )
}

/// For rows with these `scales`.
fn read_precision(
    part: &Arguments,
    scales: &[f64],
    control: &Control,
) -> Result<Box<dyn Precision>> {
    let effects = || read_effects(part, scales.len());
    Ok(match part.text("type")? {
        "blocks" => Box::new(BlockPrecision::new(
            control,
            part.indices("clusters")?,
            part.numbers("entries")?,
        )?),
        "nested" => Box::new(NestedPrecision::new(&effects()?, scales)?),
        _ => Box::new(CrossedPrecision::new(control, &effects()?, scales)?),
    })
}

/// A linear mixed model has the responses of its `working` model.
fn read_cluster_model<'a>(
    part: &Arguments<'a>,
    covariance: &Arguments<'a>,
    working: Outcomes<'a>,
    (base, columns): (&'a [f64], &[Column]),
) -> Result<Box<dyn ClusterModel + 'a>> {
    if part.text("type")? == "gee" {
        let (clusters, correlation) = (part.indices("clusters")?, read_correlation(part)?);
        return Ok(Box::new(Gee::new(
            outcomes(part)?,
            read_family(part)?,
            clusters,
            correlation,
            part.flag("robust")?,
        )?));
    }
    if covariance.text("type")? != "nested" {
        return Err(unknown("the random effects"));
    }
    let effects = read_effects(covariance, working.y.len())?;
    let inference = match part.text("inference")? {
        "plain" => Inference::Plain,
        "hessian" => Inference::Hessian,
        "hessian_unless_singular" => Inference::HessianUnlessSingular,
        "satterthwaite" => Inference::Satterthwaite,
        "containment" => {
            Inference::Containment(Box::new(Containment::new(base, columns, &effects)?))
        }
        _ => return Err(unknown("the inference")),
    };
    if part.text("type")? == "linear_mixed" {
        return Ok(Box::new(LinearMixed::new(
            working,
            effects,
            part.flag("restricted")?,
            inference,
        )?));
    }
    let rule = part.optional_numbers("knots")?.zip(part.optional_numbers("knot_weights")?);
    Ok(Box::new(GeneralizedMixed::new(
        outcomes(part)?,
        read_family(part)?,
        effects,
        rule,
        inference,
    )?))
}

/// The working model, and the model that refits estimate if the core can.
pub fn read_clustered<'a>(
    model: &Arguments<'a>,
    predictor: &Arguments<'a>,
    likelihood: &Arguments<'a>,
    control: &Control,
) -> Fallible<Specification<'a>> {
    let (working, covariance) =
        (outcomes(likelihood)?, likelihood.part("covariance", &COVARIANCES)?);
    let (base, columns) =
        (predictor.numbers("base")?, predictor.design("columns", working.y.len())?);
    let scales = row_scales(working.weights, working.y.len())?;
    let precision = read_precision(&covariance, &scales, control)?;
    let mut correlated = Correlated::new(working.y, scales, precision)?;
    if likelihood.flag("centred")? {
        correlated.centre_on(control, &Linear::new(base, &columns)?)?;
    }
    let mut found = Specification::of(Regression::of_design(base, &columns, Box::new(correlated))?);
    if model.has("clustered") {
        let part = model.part("clustered", &MODELS)?;
        found.clusters = Some(read_cluster_model(&part, &covariance, working, (base, &columns))?);
    }
    Ok(found)
}
