//! The link, the variance function and the distribution that a list names.

use fulcrum_core::error::Result;
use fulcrum_core::likelihood::glm::{BuiltinFamily, Link, VarianceFunction};
use fulcrum_core::likelihood::independent::Distribution;

use crate::arguments::{unknown, Arguments, Fields};

/// The fields that describe a family.
pub const FAMILY: Fields = &["link", "link_parameter", "variance", "variance_parameter"];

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

pub fn read_variance_function(family: &Arguments) -> Result<VarianceFunction> {
    Ok(match family.text("variance")? {
        "binomial" => VarianceFunction::Binomial,
        "power" => VarianceFunction::Power(family.number("variance_parameter")?),
        "negative_binomial" => {
            VarianceFunction::NegativeBinomial(family.number("variance_parameter")?)
        }
        _ => return Err(unknown("the variance")),
    })
}

pub fn read_family(family: &Arguments) -> Result<BuiltinFamily> {
    Ok(BuiltinFamily::new(read_link(family)?, read_variance_function(family)?))
}

pub fn read_distribution(part: &Arguments) -> Result<Distribution> {
    Ok(match part.text("distribution")? {
        "logistic" => Distribution::Logistic,
        "normal" => Distribution::Normal,
        "minimum" => Distribution::Minimum,
        "maximum" => Distribution::Maximum,
        "cauchy" => Distribution::Cauchy,
        "student" => Distribution::Student(part.number("df")?),
        _ => return Err(unknown("the distribution")),
    })
}
