//! The parts of a description that concern clustered data. See R/read-working.R.

use fulcrum_core::error::Result;
use fulcrum_core::kernel::control::Control;
use fulcrum_core::model::clustered::{
    Clustered, Containment, Correlation, Gee, GeneralizedMixed, Inference, LinearMixed, Outcomes,
    Waves,
};
use fulcrum_core::model::correlated::{
    row_scales, BlockPrecision, Correlated, CrossedPrecision, NestedPrecision, Precision,
};
use fulcrum_core::model::effects::Effects;
use fulcrum_core::model::predictor::{Column, Linear};
use fulcrum_core::model::regression::Regression;
use fulcrum_core::model::BoxedEquations;

use crate::arguments::{unknown, Arguments, Fields};
use crate::failure::Outcome;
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

/// The fixed predictors at the estimate, and their columns.
type Design<'a> = (&'a [f64], Vec<Column<'a>>);
/// Builds something on a worker thread, from what only that thread has.
pub type Builder<'a, Input, T> = Box<dyn FnOnce(Input) -> Result<T> + Send + 'a>;

/// The covariance of the working model, and the model that refits estimate, if the core can.
pub struct Clusters {
    covariance: Arguments,
    model: Option<Arguments>,
}

fn outcomes(part: &Arguments) -> Result<Outcomes<'_>> {
    Ok(Outcomes { y: part.numbers("y")?, weights: part.optional_numbers("weights")? })
}

fn read_correlation(part: &Arguments) -> Result<Correlation> {
    let waves = match part.optional("waves") {
        None => Waves::InOrder,
        Some(_) if part.flag("ranked")? => Waves::Ranked(part.indices("waves")?),
        Some(_) => Waves::Fixed(part.indices("waves")?),
    };
    Ok(match part.text("correlation")? {
        "independence" => Correlation::Independent,
        "exchangeable" => Correlation::Exchangeable(part.number("alpha")?),
        "ar1" => Correlation::Autoregressive(part.number("alpha")?, waves),
        _ => return Err(unknown("the working correlation")),
    })
}

fn inference<'a>(name: &str, design: &Design<'a>, effects: &Effects) -> Result<Inference<'a>> {
    Ok(match name {
        "plain" => Inference::Plain,
        "hessian" => Inference::Hessian,
        "hessian_unless_singular" => Inference::HessianUnlessSingular,
        "satterthwaite" => Inference::Satterthwaite,
        "containment" => {
            Inference::Containment(Box::new(Containment::new(design.0, &design.1, effects)?))
        }
        _ => return Err(unknown("the inference")),
    })
}

impl Clusters {
    pub fn read(model: &Arguments, likelihood: &Arguments) -> Outcome<Self> {
        Ok(Self {
            covariance: likelihood.part("covariance", &COVARIANCES)?,
            model: model
                .optional("clustered")
                .map(|_| model.part("clustered", &MODELS))
                .transpose()?,
        })
    }

    fn effects(&self, rows: usize) -> Result<Effects<'_>> {
        let part = &self.covariance;
        Effects::new(
            part.indices("groups")?.chunks(rows.max(1)).map(<[usize]>::to_vec).collect(),
            part.numbers("columns")?.chunks(rows.max(1)).collect(),
            (&part.indices("factors")?, &part.counts("sizes")?),
            part.numbers("covariance")?,
        )
    }

    /// Takes the scale of each row.
    fn precision<'a>(
        &'a self,
        control: &'a Control,
        rows: usize,
    ) -> Result<Builder<'a, Vec<f64>, Box<dyn Precision>>> {
        let kind = self.covariance.text("type")?;
        if kind == "blocks" {
            let (labels, entries) =
                (self.covariance.indices("clusters")?, self.covariance.numbers("entries")?);
            return Ok(Box::new(move |_| {
                Ok(Box::new(BlockPrecision::new(control, labels, entries)?))
            }));
        }
        let effects = self.effects(rows)?;
        Ok(Box::new(move |scales| match kind {
            "nested" => Ok(Box::new(NestedPrecision::new(&effects, &scales)?)),
            _ => Ok(Box::new(CrossedPrecision::new(control, &effects, &scales)?)),
        }))
    }

    fn model<'a>(
        &'a self,
        part: &'a Arguments,
        working: Outcomes<'a>,
    ) -> Result<Builder<'a, Design<'a>, Box<dyn Clustered + 'a>>> {
        if part.text("type")? == "gee" {
            let (clusters, correlation) = (part.indices("clusters")?, read_correlation(part)?);
            let (outcomes, family, robust) =
                (outcomes(part)?, read_family(part)?, part.flag("robust")?);
            return Ok(Box::new(move |_| {
                Ok(Box::new(Gee::new(outcomes, family, clusters, correlation, robust)?))
            }));
        }
        if self.covariance.text("type")? != "nested" {
            return Err(unknown("the random effects"));
        }
        let (effects, name) = (self.effects(working.y.len())?, part.text("inference")?);
        if part.text("type")? == "linear_mixed" {
            let restricted = part.flag("restricted")?;
            return Ok(Box::new(move |design| {
                let inference = inference(name, &design, &effects)?;
                Ok(Box::new(LinearMixed::new(working, effects, restricted, inference)?))
            }));
        }
        let (outcomes, family) = (outcomes(part)?, read_family(part)?);
        let rule = part.optional_numbers("knots")?.zip(part.optional_numbers("knot_weights")?);
        Ok(Box::new(move |design| {
            let inference = inference(name, &design, &effects)?;
            Ok(Box::new(GeneralizedMixed::new(outcomes, family, effects, rule, inference)?))
        }))
    }

    pub fn builder<'a>(
        &'a self,
        control: &'a Control,
        likelihood: &'a Arguments,
        design: Design<'a>,
    ) -> Result<impl FnOnce() -> Result<BoxedEquations<'a>> + Send + 'a> {
        let (working, centred) = (outcomes(likelihood)?, likelihood.flag("centred")?);
        let precision = self.precision(control, working.y.len())?;
        let model = self.model.as_ref().map(|part| self.model(part, working)).transpose()?;
        Ok(move || -> Result<BoxedEquations<'a>> {
            let scales = row_scales(working.weights, working.y.len())?;
            let mut likelihood = Correlated::new(working.y, scales.clone(), precision(scales)?)?;
            if centred {
                likelihood.centre_on(control, &Linear::new(design.0, &design.1)?)?;
            }
            let equations = Regression::of_design(design.0, &design.1, Box::new(likelihood))?;
            Ok(Box::new(match model {
                Some(model) => equations.working_for(model(design)?)?,
                None => equations,
            }))
        })
    }
}
