//! Entry points for the package's own fitters, and for questions about a model or a family.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::description::{asymmetry, describe};
use fulcrum_core::error::Result;
use fulcrum_core::fit::Fit;
use fulcrum_core::inference::profile::profile_limits;
use fulcrum_core::inference::summary::{covariance, deviance, fitted_and_smooth, residuals};
use fulcrum_core::interface::Information;
use fulcrum_core::kernel::Work;

use crate::family::{read_family, FAMILY};
use crate::job::{with_health, Job, Separated};
use crate::reply::{counts, entries, numbers, respond, statuses, Reply, Value, Values};
use crate::variance::{read_variance, VARIANCE};

/// A covariance that does not exist is empty.
fn summary(fit: &Fit) -> Result<Values> {
    let rows = residuals(fit)?;
    Ok(vec![
        ("expected", entries(covariance(fit, Information::Expected)?.iter().flatten())),
        ("observed", entries(covariance(fit, Information::Observed)?.iter().flatten())),
        ("fitted", numbers(rows.iter().map(|row| row.fitted))),
        ("pearson", numbers(rows.iter().map(|row| row.pearson))),
        ("deviance_residuals", numbers(rows.iter().map(|row| row.deviance))),
    ])
}

#[extendr]
fn rust_summarize(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| job.on_fit(summary))
}

// The fitter: the summary at the estimate that it finds from the given coefficients.
#[extendr]
fn rust_estimate(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            let fit = Fit::estimate(model, control)?;
            Ok(with_health(&fit, summary(&fit)?))
        })
    })
}

// What a model can do, which of its rows count, and its costs in visits to a row.
#[extendr]
fn rust_describe(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            let (summary, equations) = (describe(&model, control)?, &model.equations);
            Ok(vec![
                ("capabilities", Value::Texts(summary.capabilities)),
                (
                    "counts",
                    counts((0..equations.rows()).map(|row| usize::from(equations.counts(row)))),
                ),
                ("pass_cost", numbers([summary.pass / Work::VISIT])),
                ("refit_cost", numbers([summary.refit / Work::VISIT])),
            ])
        })
    })
}

#[extendr]
fn rust_asymmetry(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            Ok(vec![("asymmetry", numbers([asymmetry(model.equations, control)?]))])
        })
    })
}

#[extendr]
fn rust_deviance(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            Ok(vec![("deviance", numbers([deviance(&*model.equations, control)?]))])
        })
    })
}

// A predictor's values at the given coefficients, and whether its derivatives there are finite.
#[extendr]
fn rust_describe_formula(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            let (fitted, is_smooth) = fitted_and_smooth(&*model.equations, control)?;
            Ok(vec![("fitted", numbers(fitted)), ("smooth", counts([usize::from(is_smooth)]))])
        })
    })
}

#[extendr]
fn rust_covariance(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[VARIANCE], |job| {
        let variance = read_variance(job.request, job.rows)?;
        job.on_fit(|fit| Ok(vec![("covariance", entries(&variance.of_coefficients(fit)?))]))
    })
}

// What shows whether a panel is the fitter's own. The `effects` are its linear predictors less all
// but their effects.
#[extendr]
fn rust_confirm_panel(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["effects"]], |job| {
        let effects = job.request.numbers("effects")?;
        job.on_solution(Separated::AsGiven, |fit| {
            let left = fit.panel().map(|panel| panel.unexplained(fit.control(), effects));
            Ok(vec![("unexplained", numbers(left.transpose()?))])
        })
    })
}

// What shows whether a clustered model is the fitter's own.
#[extendr]
fn rust_reproduce(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        job.on_model(|model, control| {
            let (fit, found) = Fit::new(model, control)?.reproduce()?;
            let values = vec![
                ("criteria", numbers(found.criteria)),
                ("log_root", numbers([fit.root().diagonal().map(f64::ln).sum()])),
                ("covariance", entries(found.covariance.iter().flatten())),
                ("components", numbers(found.components)),
            ];
            Ok(with_health(&fit, values))
        })
    })
}

#[extendr]
fn rust_profile(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["terms", "critical", "origin", "coefficients"]], |job| {
        let (terms, critical) = (job.request.indices("terms")?, job.request.number("critical")?);
        let (origin, coefficients) =
            (job.request.numbers("origin")?, job.request.numbers("coefficients")?);
        job.on_fit(|fit| {
            let limits = profile_limits(fit, origin, coefficients, &terms, critical)?;
            Ok(vec![
                ("offsets", numbers(limits.iter().map(|limit| limit.offset))),
                ("status", statuses(limits.iter().map(|limit| limit.status))),
            ])
        })
    })
}

// Four numbers for each pair of a response and a predictor.
#[extendr]
fn rust_describe_family(request: List) -> Robj {
    respond(&request, &[FAMILY, &["y", "eta"]], |_, request| {
        let family = read_family(request)?;
        let pairs = request.numbers("y")?.iter().zip(request.numbers("eta")?);
        Reply::of(vec![("values", numbers(pairs.flat_map(|(&y, &eta)| family.describe(y, eta))))])
    })
}

extendr_module! {
    mod fitting;
    fn rust_summarize;
    fn rust_estimate;
    fn rust_describe;
    fn rust_asymmetry;
    fn rust_deviance;
    fn rust_describe_formula;
    fn rust_covariance;
    fn rust_confirm_panel;
    fn rust_reproduce;
    fn rust_profile;
    fn rust_describe_family;
}
