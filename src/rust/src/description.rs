//! Turns R's description of a model into the core's estimating equations.

use fulcrum_core::equations::external::{ExternalEquations, Supplied};
use fulcrum_core::equations::regression::Regression;
use fulcrum_core::error::{Error, Result};
use fulcrum_core::fit::Specification;
use fulcrum_core::interface::BoxedLikelihood;
use fulcrum_core::kernel::Control;
use fulcrum_core::likelihood::cox::{Cox, FollowUp};
use fulcrum_core::likelihood::glm::{Custom, Eliminated, Family, Glm, NegativeBinomial};
use fulcrum_core::likelihood::independent::{Censored, Counts, Independent, Multinomial, Ordinal};
use fulcrum_core::likelihood::strata::{Scheme, Strata, Ties, ONE_CASE_ONLY};
use fulcrum_core::predictor::{
    ExternalMean, Formula, Instruction, Linear, Mixture, Operation, Predictor,
};

use crate::arguments::{unknown, Arguments, Fields};
use crate::clusters::{read_clustered, CORRELATED};
use crate::failure::Fallible;
use crate::family::{read_distribution, read_family, read_link, read_variance_function};
use crate::panel::{read_panel, PANEL};

pub const MODEL: Fields = &[
    "predictor",
    "likelihood",
    "supplied",
    "clustered",
    "panel",
    "metric",
    "multinomial",
    "unadjusted",
    "stops_early",
];

const PREDICTORS: [(&str, Fields); 5] = [
    ("linear", &["base", "columns"]),
    ("stacked", &["base", "columns", "uses", "loadings"]),
    ("mixture", &["base", "columns", "alpha", "free_alpha", "offset"]),
    ("formula", &["estimate", "lower", "upper", "operations", "left", "right", "columns"]),
    ("external", &["estimate", "symbolic", "lower", "upper", "evaluate"]),
];

const LIKELIHOODS: [(&str, Fields); 9] = [
    ("correlated", CORRELATED),
    (
        "glm",
        &[
            "y",
            "weights",
            "link",
            "link_parameter",
            "variance",
            "variance_parameter",
            "evaluate",
            "limits",
        ],
    ),
    ("negative_binomial", &["y", "weights", "link", "link_parameter", "theta"]),
    ("strata", &["y", "weights", "strata", "ties"]),
    ("cox", &["y", "weights", "strata", "ties", "start", "stop"]),
    ("eliminated", &["y", "weights", "strata", "variance_parameter"]),
    ("multinomial", &["y", "weights", "counts"]),
    ("ordinal", &["y", "weights", "counts", "distribution", "end"]),
    ("censored", &["y", "weights", "upper", "log_scales", "distribution", "df", "logged"]),
];

const SUPPLIED: [(&str, Fields); 1] = [(
    "equations",
    &[
        "estimate",
        "rows",
        "has_information",
        "has_deviance",
        "has_row_scores",
        "dispersion",
        "general",
        "covariance",
        "evaluate",
    ],
)];

fn read_ties(likelihood: &Arguments) -> Result<Ties> {
    Ok(match likelihood.text("ties")? {
        "exact" => Ties::Exact,
        "efron" => Ties::Efron,
        "breslow" => Ties::Breslow,
        _ => return Err(unknown("the method for ties")),
    })
}

fn read_limits(part: &Arguments) -> Result<Vec<(f64, f64)>> {
    Ok(part.numbers("lower")?.iter().copied().zip(part.numbers("upper")?.iter().copied()).collect())
}

fn read_likelihood<'a>(part: &Arguments<'a>, scheme: Scheme) -> Result<BoxedLikelihood<'a>> {
    let (y, weights) = (part.numbers("y")?, part.optional_numbers("weights")?);
    Ok(match part.text("type")? {
        "strata" => {
            let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
            Box::new(Strata::new(labels, y, weights, ties, scheme)?)
        }
        _ if matches!(scheme, Scheme::Multinomial) => return Err(Error::Undefined(ONE_CASE_ONLY)),
        "cox" => {
            let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
            let follow_up = FollowUp {
                start: part.optional_numbers("start")?,
                stop: part.numbers("stop")?,
                status: y,
            };
            Box::new(Cox::new(labels, &follow_up, weights, ties)?)
        }
        "eliminated" => {
            let (labels, power) = (part.indices("strata")?, part.number("variance_parameter")?);
            let weights = part.numbers("weights")?;
            Box::new(Eliminated::new(labels, y, weights, power)?)
        }
        "multinomial" => {
            let counts = Counts::new(part.numbers("counts")?, y.len())?;
            Box::new(Independent(Multinomial::new(counts)))
        }
        "ordinal" => {
            let counts = Counts::new(part.numbers("counts")?, y.len())?;
            let model = Ordinal::new(counts, read_distribution(part)?, part.number("end")?)?;
            Box::new(Independent(model))
        }
        "censored" => {
            let (ends, scales) = ([y, part.numbers("upper")?], part.numbers("log_scales")?);
            let (distribution, logged) = (read_distribution(part)?, part.flag("logged")?);
            let model = Censored::new(ends, weights, scales, distribution, logged)?;
            Box::new(Independent(model))
        }
        "negative_binomial" => {
            let (link, theta) = (read_link(part)?, part.number("theta")?);
            Box::new(NegativeBinomial::new(link, theta, y, weights)?)
        }
        _ if !part.has("evaluate") => {
            let family = Family::Builtin(read_family(part)?);
            Box::new(Glm::new(family, y, weights)?)
        }
        _ => {
            let variance = part.optional("variance", |part, _| read_variance_function(part))?;
            let limits = part
                .numbers("limits")?
                .try_into()
                .map_err(|_| unknown("the limits of the mean"))?;
            let custom = Custom { function: part.function("evaluate")?, variance, limits };
            Box::new(Glm::new(Family::Custom(custom), y, weights)?)
        }
    })
}

/// A step that is "data" or a "parameter" has, as its `left`, the position of its column.
fn read_steps<'a>(part: &Arguments<'a>) -> Result<Vec<Instruction<'a>>> {
    let (columns, operands) =
        (part.vectors("columns")?, part.indices("left")?.into_iter().zip(part.indices("right")?));
    let column = |position: usize| columns.get(position).copied().ok_or(unknown("the steps"));
    let step = |(name, (left, right)): (&str, (usize, usize))| {
        Ok(match name {
            "data" => Instruction::Data(column(left)?),
            "parameter" => Instruction::Parameter(
                column(left)?.iter().map(|&k| (k as usize).wrapping_sub(1)).collect(),
            ),
            _ => Instruction::Apply(
                Operation::from_name(name).ok_or(unknown("the steps"))?,
                left,
                right,
            ),
        })
    };
    part.texts("operations")?.into_iter().zip(operands).map(step).collect()
}

fn read_regression<'a>(
    part: &Arguments<'a>,
    likelihood: BoxedLikelihood<'a>,
) -> Fallible<Regression<'a>> {
    let (rows, base, estimate) =
        (likelihood.rows(), || part.numbers("base"), || part.numbers("estimate"));
    let design = || part.design("columns", rows);
    let predictor: Box<dyn Predictor> = match part.text("type")? {
        "linear" => return Ok(Regression::of_design(base()?, &design()?, likelihood)?),
        "mixture" => {
            let mixture =
                Mixture::new(base()?, &design()?, part.number("alpha")?, part.flag("free_alpha")?)?;
            Box::new(mixture.with_offset(part.optional_numbers("offset")?)?)
        }
        "stacked" => Box::new(Linear::stacked(
            base()?,
            &design()?,
            &part.indices("uses")?,
            part.numbers("loadings")?,
        )?),
        "formula" => {
            Box::new(Formula::new(read_steps(part)?, rows, estimate()?, read_limits(part)?)?)
        }
        _ => {
            let (function, symbolic) = (part.function("evaluate")?, part.flag("symbolic")?);
            Box::new(ExternalMean::new(function, rows, estimate()?, read_limits(part)?, symbolic)?)
        }
    };
    Ok(Regression::new(predictor, likelihood)?)
}

fn read_supplied<'a>(part: &Arguments<'a>) -> Result<ExternalEquations<'a>> {
    let supplied = Supplied {
        rows: part.count("rows")?,
        information: part.flag("has_information")?,
        deviance: part.flag("has_deviance")?,
        row_scores: part.flag("has_row_scores")?,
        dispersion: part.number("dispersion")?,
    };
    let equations =
        ExternalEquations::new(part.function("evaluate")?, part.numbers("estimate")?, supplied)?;
    match part.flag("general")? {
        true => equations.standardized(part.optional_numbers("covariance")?),
        false => Ok(equations),
    }
}

/// The number of rows in a model.
pub fn read_rows(model: &Arguments) -> Fallible<usize> {
    if let Some(panel) = model.list("panel", PANEL)? {
        return Ok(panel.numbers("y")?.len());
    }
    Ok(match model.has("supplied") {
        true => model.part("supplied", &SUPPLIED)?.count("rows")?,
        false => model.part("likelihood", &LIKELIHOODS)?.numbers("y")?.len(),
    })
}

pub fn read_model<'a>(model: &Arguments<'a>, control: &Control) -> Fallible<Specification<'a>> {
    let is_multinomial = model.flag("multinomial")?;
    if model.has("supplied") {
        if is_multinomial {
            return Err(Error::Undefined(ONE_CASE_ONLY).into());
        }
        return Ok(Specification::of(read_supplied(&model.part("supplied", &SUPPLIED)?)?));
    }
    let (predictor, likelihood) =
        (model.part("predictor", &PREDICTORS)?, model.part("likelihood", &LIKELIHOODS)?);
    let scheme = match is_multinomial {
        true => Scheme::Multinomial,
        false if likelihood.text("type")? == "correlated" => {
            return read_clustered(model, &predictor, &likelihood, control)
        }
        false => Scheme::Poisson { adjust: !model.flag("unadjusted")? },
    };
    Ok(Specification::of(read_regression(&predictor, read_likelihood(&likelihood, scheme)?)?))
}

/// Lends out the model. A panel's equations borrow from it, so it cannot be returned.
pub fn with_model<T>(
    model: &Arguments,
    control: &Control,
    work: impl for<'a> FnOnce(Specification<'a>, &'a Control) -> Result<T>,
) -> Fallible<T> {
    let Some(part) = model.list("panel", PANEL)? else {
        return Ok(work(read_model(model, control)?, control)?);
    };
    if model.flag("multinomial")? {
        return Err(Error::Undefined(ONE_CASE_ONLY).into());
    }
    let panel = read_panel(&part, control)?;
    let working = panel.working();
    let model = Specification::of(panel.equations(&working)?);
    Ok(work(Specification { panel: Some(&panel), ..model }, control)?)
}
