//! Turns R's description of a model into the core's estimating equations.

use extendr_api::prelude::{List, Robj};
use fulcrum_core::error::{Error, Result};
use fulcrum_core::kernel::control::Control;
use fulcrum_core::model::cox::{Cox, FollowUp};
use fulcrum_core::model::external::{ExternalEquations, Supplied};
use fulcrum_core::model::glm::{Custom, Eliminated, Family, Glm, NegativeBinomial};
use fulcrum_core::model::independent::{Censored, Counts, Independent, Multinomial, Ordinal};
use fulcrum_core::model::likelihood::BoxedLikelihood;
use fulcrum_core::model::predictor::{
    Column, ExternalMean, Formula, Linear, Mixture, Operation, Predictor, Step,
};
use fulcrum_core::model::regression::Regression;
use fulcrum_core::model::strata::{Scheme, Strata, Ties, ONE_CASE_ONLY};
use fulcrum_core::model::{BoxedEquations, External};

use crate::arguments::{unknown, Arguments, Blocks, Fields};
use crate::clusters::{Builder, Clusters, CORRELATED};
use crate::failure::Outcome;
use crate::family::{read_distribution, read_family, read_link, read_variance_function};

const MODEL: Fields = &[
    "predictor",
    "likelihood",
    "supplied",
    "clustered",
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
    ("censored", &["y", "weights", "upper", "log_scales", "distribution", "freedom", "logged"]),
];

const SUPPLIED: [(&str, Fields); 1] = [(
    "equations",
    &["estimate", "rows", "has_information", "has_deviance", "dispersion", "evaluate"],
)];

/// The parts of the description, which keep R's vectors alive while they are borrowed.
pub struct Description {
    model: Arguments,
    parts: Parts,
    clusters: Option<Clusters>,
}

enum Parts {
    Regression { predictor: Arguments, columns: Option<Blocks>, likelihood: Arguments },
    Supplied(Arguments),
}

type BoxedPredictor<'a> = Box<dyn Predictor + 'a>;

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

/// A step that is "data" or a "parameter" has, as its `left`, the position of its column.
fn read_steps<'a>(part: &'a Arguments, columns: &'a Blocks) -> Result<Vec<Step<'a>>> {
    let (columns, operands) =
        (columns.vectors()?, part.indices("left")?.into_iter().zip(part.indices("right")?));
    let column = |position: usize| columns.get(position).copied().ok_or(unknown("the steps"));
    let step = |(name, (left, right)): (&str, (usize, usize))| {
        Ok(match name {
            "data" => Step::Data(column(left)?),
            "parameter" => Step::Parameter(
                column(left)?.iter().map(|&k| (k as usize).wrapping_sub(1)).collect(),
            ),
            _ => Step::Apply(Operation::from_name(name).ok_or(unknown("the steps"))?, left, right),
        })
    };
    part.texts("operations")?.into_iter().zip(operands).map(step).collect()
}

fn read_predictor<'a>(
    part: &'a Arguments,
    columns: Option<&'a Blocks>,
    rows: usize,
) -> Result<Builder<'a, External<'a>, BoxedPredictor<'a>>> {
    let design = || -> Result<Vec<Column>> { columns.ok_or(unknown("the design"))?.design(rows) };
    Ok(match part.text("type")? {
        "mixture" => {
            let (base, columns) = (part.numbers("base")?, design()?);
            let (alpha, free) = (part.number("alpha")?, part.flag("free_alpha")?);
            let offset = part.optional_numbers("offset")?;
            Box::new(move |_| {
                Ok(Box::new(Mixture::new(base, &columns, alpha, free)?.with_offset(offset)?))
            })
        }
        "stacked" => {
            let (base, columns, uses) = (part.numbers("base")?, design()?, part.indices("uses")?);
            let loadings = part.numbers("loadings")?;
            Box::new(move |_| Ok(Box::new(Linear::stacked(base, &columns, &uses, loadings)?)))
        }
        "formula" => {
            let steps = read_steps(part, columns.ok_or(unknown("the steps"))?)?;
            let (estimate, limits) = (part.numbers("estimate")?, read_limits(part)?);
            Box::new(move |_| Ok(Box::new(Formula::new(steps, rows, estimate, limits)?)))
        }
        _ => {
            let (estimate, symbolic) = (part.numbers("estimate")?, part.flag("symbolic")?);
            let limits = read_limits(part)?;
            Box::new(move |function| {
                Ok(Box::new(ExternalMean::new(function, rows, estimate, limits, symbolic)?))
            })
        }
    })
}

fn read_likelihood<'a>(
    part: &'a Arguments,
    scheme: Scheme,
) -> Result<Builder<'a, External<'a>, BoxedLikelihood<'a>>> {
    let (y, weights) = (part.numbers("y")?, part.optional_numbers("weights")?);
    Ok(match part.text("type")? {
        "strata" => {
            let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
            Box::new(move |_| Ok(Box::new(Strata::new(labels, y, weights, ties, scheme)?)))
        }
        _ if matches!(scheme, Scheme::Multinomial) => return Err(Error::Undefined(ONE_CASE_ONLY)),
        "cox" => {
            let (labels, ties) = (part.indices("strata")?, read_ties(part)?);
            let follow_up = FollowUp {
                start: part.optional_numbers("start")?,
                stop: part.numbers("stop")?,
                status: y,
            };
            Box::new(move |_| Ok(Box::new(Cox::new(labels, &follow_up, weights, ties)?)))
        }
        "eliminated" => {
            let (labels, power) = (part.indices("strata")?, part.number("variance_parameter")?);
            let weights = part.numbers("weights")?;
            Box::new(move |_| Ok(Box::new(Eliminated::new(labels, y, weights, power)?)))
        }
        "multinomial" => {
            let counts = Counts::new(part.numbers("counts")?, y.len())?;
            Box::new(move |_| Ok(Box::new(Independent(Multinomial::new(counts)))))
        }
        "ordinal" => {
            let counts = Counts::new(part.numbers("counts")?, y.len())?;
            let model = Ordinal::new(counts, read_distribution(part)?, part.number("end")?)?;
            Box::new(move |_| Ok(Box::new(Independent(model))))
        }
        "censored" => {
            let (ends, scales) = ([y, part.numbers("upper")?], part.numbers("log_scales")?);
            let (distribution, logged) = (read_distribution(part)?, part.flag("logged")?);
            let model = Censored::new(ends, weights, scales, distribution, logged)?;
            Box::new(move |_| Ok(Box::new(Independent(model))))
        }
        "negative_binomial" => {
            let (link, theta) = (read_link(part)?, part.number("theta")?);
            Box::new(move |_| Ok(Box::new(NegativeBinomial::new(link, theta, y, weights)?)))
        }
        _ if part.optional("evaluate").is_none() => {
            let family = Family::Builtin(read_family(part)?);
            Box::new(move |_| Ok(Box::new(Glm::new(family, y, weights)?)))
        }
        _ => {
            let variance =
                part.optional("variance").map(|_| read_variance_function(part)).transpose()?;
            let limits = part
                .numbers("limits")?
                .try_into()
                .map_err(|_| unknown("the limits of the mean"))?;
            Box::new(move |function| {
                let family = Family::Custom(Custom { function, variance, limits });
                Ok(Box::new(Glm::new(family, y, weights)?))
            })
        }
    })
}

impl Description {
    pub fn from_r(list: &List) -> Outcome<Self> {
        let model = Arguments::from_r(list, &[MODEL])?;
        let parts = if model.optional("supplied").is_some() {
            Parts::Supplied(model.part("supplied", &SUPPLIED)?)
        } else {
            let predictor = model.part("predictor", &PREDICTORS)?;
            let columns = predictor.declares("columns").then(|| predictor.blocks("columns"));
            let likelihood = model.part("likelihood", &LIKELIHOODS)?;
            Parts::Regression { predictor, columns: columns.transpose()?, likelihood }
        };
        let clusters = match &parts {
            Parts::Regression { likelihood, .. } if likelihood.text("type")? == "correlated" => {
                Some(Clusters::read(&model, likelihood)?)
            }
            _ => None,
        };
        Ok(Self { model, parts, clusters })
    }

    pub fn rows(&self) -> Result<usize> {
        match &self.parts {
            Parts::Regression { likelihood, .. } => Ok(likelihood.numbers("y")?.len()),
            Parts::Supplied(part) => part.count("rows"),
        }
    }

    /// The covariance by which changes are measured, unless that is the inverse information.
    pub fn covariance(&self) -> Result<Option<&[f64]>> {
        self.model.optional_numbers("metric")
    }

    /// Whether the fitter stops so far from its solution that even one step must start from that.
    pub fn stops_early(&self) -> Result<bool> {
        self.model.flag("stops_early")
    }

    /// The R functions that the model calls, in the order in which its builder takes them.
    pub fn callbacks(&self) -> [Option<Robj>; 2] {
        let function = |part: &Arguments| {
            part.declares("evaluate").then(|| part.optional("evaluate").cloned())?
        };
        match &self.parts {
            Parts::Regression { predictor, likelihood, .. } => {
                [predictor, likelihood].map(function)
            }
            Parts::Supplied(part) => [function(part), None],
        }
    }

    pub fn builder<'a>(
        &'a self,
        control: &'a Control,
    ) -> Result<Builder<'a, [External<'a>; 2], BoxedEquations<'a>>> {
        let scheme = match self.model.flag("multinomial")? {
            true => Scheme::Multinomial,
            false => Scheme::Poisson { adjust: !self.model.flag("unadjusted")? },
        };
        match &self.parts {
            Parts::Regression { predictor, columns, likelihood } => {
                if let (Some(clusters), Some(columns), false) =
                    (&self.clusters, columns, matches!(scheme, Scheme::Multinomial))
                {
                    let design = (predictor.numbers("base")?, columns.design(self.rows()?)?);
                    let build = clusters.builder(control, likelihood, design)?;
                    return Ok(Box::new(|_| build()));
                }
                let likelihood = read_likelihood(likelihood, scheme)?;
                if let (Some(columns), "linear") = (columns, predictor.text("type")?) {
                    let (base, columns) =
                        (predictor.numbers("base")?, columns.design(self.rows()?)?);
                    return Ok(Box::new(move |[_, second]| {
                        Ok(Box::new(Regression::of_design(base, &columns, likelihood(second)?)?))
                    }));
                }
                let predictor = read_predictor(predictor, columns.as_ref(), self.rows()?)?;
                Ok(Box::new(|[first, second]| {
                    Ok(Box::new(Regression::new(predictor(first)?, likelihood(second)?)?))
                }))
            }
            Parts::Supplied(_) if matches!(scheme, Scheme::Multinomial) => {
                Err(Error::Undefined(ONE_CASE_ONLY))
            }
            Parts::Supplied(part) => {
                let estimate = part.numbers("estimate")?;
                let supplied = Supplied {
                    rows: self.rows()?,
                    information: part.flag("has_information")?,
                    deviance: part.flag("has_deviance")?,
                    dispersion: part.number("dispersion")?,
                };
                Ok(Box::new(move |[function, _]| {
                    Ok(Box::new(ExternalEquations::new(function, estimate, supplied)?))
                }))
            }
        }
    }
}
