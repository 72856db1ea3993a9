//! Turns R's description of a model into the core's predictor and likelihood.

use extendr_api::prelude::Robj;
use fulcrum_core::error::Result;
use fulcrum_core::model::cox::{Cox, FollowUp};
use fulcrum_core::model::glm::{BuiltinFamily, Custom, Family, Glm, Link, Variance};
use fulcrum_core::model::likelihood::BoxedLikelihood;
use fulcrum_core::model::predictor::{Column, External, ExternalMean, Linear, Mixture, Predictor};
use fulcrum_core::model::strata::{Scheme, Strata, Ties};

use crate::arguments::{unknown, Arguments};

/// The parts of the description, which keep R's vectors alive while they are borrowed.
pub struct Description {
    predictor: Arguments,
    columns: Option<Arguments>,
    likelihood: Arguments,
}

/// Builds a part of the model on a worker thread, given the way back to R for that part.
type Builder<'a, T> = Box<dyn FnOnce(External<'a>) -> Result<T> + Send + 'a>;
pub type BoxedPredictor<'a> = Box<dyn Predictor + 'a>;

pub fn read_link(family: &Arguments) -> Result<Link> {
    Ok(match family.text("link")? {
        "identity" => Link::Identity,
        "log" => Link::Log,
        "logit" => Link::Logit,
        "probit" => Link::Probit,
        "cauchit" => Link::Cauchit,
        "cloglog" => Link::Cloglog,
        "power" => Link::Power(family.number("link_parameter")?),
        _ => return Err(unknown("the link")),
    })
}

pub fn read_variance(family: &Arguments) -> Result<Variance> {
    Ok(match family.text("variance")? {
        "binomial" => Variance::Binomial,
        "power" => Variance::Power(family.number("variance_parameter")?),
        "negative_binomial" => Variance::NegativeBinomial(family.number("variance_parameter")?),
        _ => return Err(unknown("the variance")),
    })
}

fn read_ties(likelihood: &Arguments) -> Result<Ties> {
    Ok(match likelihood.text("ties")? {
        "exact" => Ties::Exact,
        "efron" => Ties::Efron,
        "breslow" => Ties::Breslow,
        _ => return Err(unknown("the method for ties")),
    })
}

impl Description {
    pub fn new(model: &Arguments) -> Result<Self> {
        let predictor = model.list("predictor")?;
        Ok(Self {
            columns: predictor.list("columns").ok(),
            predictor,
            likelihood: model.list("likelihood")?,
        })
    }

    pub fn rows(&self) -> Result<usize> {
        Ok(self.likelihood.numbers("y")?.len())
    }

    /// The R functions behind the predictor and the likelihood, if any.
    pub fn callbacks(&self) -> [Option<Robj>; 2] {
        [&self.predictor, &self.likelihood].map(|part| part.optional("evaluate").cloned())
    }

    fn columns(&self) -> Result<Vec<Column<'_>>> {
        self.columns.as_ref().ok_or(unknown("the design"))?.design(self.rows()?)
    }

    pub fn predictor<'a>(&'a self) -> Result<Builder<'a, BoxedPredictor<'a>>> {
        let (part, rows) = (&self.predictor, self.rows()?);
        Ok(match part.text("type")? {
            "linear" => {
                let (base, columns) = (part.numbers("base")?, self.columns()?);
                Box::new(move |_| Ok(Box::new(Linear::new(base, &columns)?)))
            }
            "mixture" => {
                let (base, columns) = (part.numbers("base")?, self.columns()?);
                let (alpha, free) = (part.number("alpha")?, part.flag("free_alpha"));
                Box::new(move |_| Ok(Box::new(Mixture::new(base, &columns, alpha, free)?)))
            }
            "external" => {
                let (estimate, symbolic) = (part.numbers("estimate")?, part.flag("symbolic"));
                let limits = part
                    .numbers("lower")?
                    .iter()
                    .copied()
                    .zip(part.numbers("upper")?.iter().copied())
                    .collect();
                Box::new(move |function| {
                    Ok(Box::new(ExternalMean::new(function, rows, estimate, limits, symbolic)?))
                })
            }
            _ => return Err(unknown("the type of the predictor")),
        })
    }

    pub fn likelihood<'a>(&'a self) -> Result<Builder<'a, BoxedLikelihood<'a>>> {
        let part = &self.likelihood;
        let (y, weights) = (part.numbers("y")?, part.optional_numbers("weights")?);
        Ok(match part.text("type")? {
            "glm" if part.optional("evaluate").is_none() => {
                let family =
                    Family::Builtin(BuiltinFamily::new(read_link(part)?, read_variance(part)?));
                Box::new(move |_| Ok(Box::new(Glm::new(family, y, weights)?)))
            }
            "glm" => {
                let variance = read_variance(part).ok();
                let limits = part
                    .numbers("limits")?
                    .try_into()
                    .map_err(|_| unknown("the limits of the mean"))?;
                Box::new(move |function| {
                    Ok(Box::new(Glm::new(
                        Family::Custom(Custom { function, variance, limits }),
                        y,
                        weights,
                    )?))
                })
            }
            "strata" => {
                let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
                let scheme = if part.flag("multinomial") {
                    Scheme::Multinomial
                } else {
                    Scheme::Poisson { adjust: !part.flag("unadjusted") }
                };
                Box::new(move |_| Ok(Box::new(Strata::new(labels, y, weights, ties, scheme)?)))
            }
            "cox" => {
                let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
                let follow_up = FollowUp {
                    start: part.optional_numbers("start")?,
                    stop: part.numbers("stop")?,
                    status: y,
                };
                Box::new(move |_| Ok(Box::new(Cox::new(labels, &follow_up, weights, ties)?)))
            }
            _ => return Err(unknown("the type of the likelihood")),
        })
    }
}
