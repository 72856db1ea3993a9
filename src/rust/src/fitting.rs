//! Entry points for the package's own fitters, and for checking a family.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::estimate::profile::profile_limits;
use fulcrum_core::model::contribution::Residual;
use fulcrum_core::model::glm::BuiltinFamily;
use fulcrum_core::model::likelihood::Information;
use fulcrum_core::model::Fit;

use crate::description::{read_link, read_variance};
use crate::job::Job;
use crate::reply::{respond, Reply};

// With `estimate` in the request, this is the fitter. A covariance that does not exist is empty.
#[extendr]
fn rust_summarize(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        job.run(|fit| {
            let residuals = fit.residuals()?;
            let each = |part: fn(&Residual) -> f64| residuals.iter().map(part).collect();
            let covariance = |kind: Information| {
                fit.covariance(kind)
                    .map(|found| found.map_or(Vec::new(), |matrix| matrix.data.into()))
            };
            Ok(vec![
                ("expected", covariance(Information::Expected)?),
                ("observed", covariance(Information::Observed)?),
                ("fitted", each(|residual| residual.fitted)),
                ("pearson", each(|residual| residual.pearson)),
                ("deviance_residuals", each(|residual| residual.deviance)),
            ])
        })
    })
}

#[extendr]
fn rust_deviance(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        job.run_on_parts(|predictor, likelihood, control| {
            Ok(vec![("deviance", vec![Fit::deviance_at(predictor, likelihood, control)?])])
        })
    })
}

#[extendr]
fn rust_profile(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (terms, critical) = (job.request.indices("terms")?, job.request.number("critical")?);
        let (origin, coefficients) =
            (job.request.numbers("origin")?, job.request.numbers("coefficients")?);
        job.run(|fit| {
            let limits = profile_limits(fit, origin, coefficients, &terms, critical)?;
            Ok(vec![
                ("offsets", limits.iter().map(|limit| limit.offset).collect()),
                ("status", limits.iter().map(|limit| f64::from(limit.status as i32)).collect()),
            ])
        })
    })
}

// Four numbers for each pair of a response and a predictor.
#[extendr]
fn rust_describe_family(request: List) -> Robj {
    respond(&request, |request| {
        let family = BuiltinFamily::new(read_link(&request)?, read_variance(&request)?);
        let pairs = request.numbers("y")?.iter().zip(request.numbers("eta")?);
        Reply::of(vec![("values", pairs.flat_map(|(&y, &eta)| family.describe(y, eta)).collect())])
    })
}

extendr_module! {
    mod fitting;
    fn rust_summarize;
    fn rust_deviance;
    fn rust_profile;
    fn rust_describe_family;
}
