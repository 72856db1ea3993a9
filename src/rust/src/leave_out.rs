//! Entry points for tests without each unit.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::deletion::estimable::estimable_sums;
use fulcrum_core::deletion::leave_out::{self, leave_out};
use fulcrum_core::deletion::nested::{self, Nested};
use fulcrum_core::deletion::weighted::{Population, TwoStages, Weighting};
use fulcrum_core::deletion::{with_deleter, Deleter, Deletion, Remark, Test};
use fulcrum_core::error::Result;
use fulcrum_core::fit::Fit;
use fulcrum_core::inference::joint::wald_statistics;
use fulcrum_core::kernel::Matrix;

use crate::arguments::{unknown, Arguments, Fields, UNITS};
use crate::deletion::path_counts;
use crate::description::{read_model, MODEL};
use crate::family::read_link;
use crate::job::{Job, Separated};
use crate::reply::{counts, entries, numbers, positions, respond, statuses, with_table, Reply};
use crate::targets::{
    count_tested, read_averages, read_contrasts, read_tested, NESTED, TARGETS, TESTED,
};
use crate::variance::{read_variance, VARIANCE};

/// `propensity` is the model that the weights came from, and `weighting` says how.
const STAGES: Fields = &["propensity", "weighting", "stacked"];
const WEIGHTING: Fields =
    &["population", "stabilized", "link", "link_parameter", "treated", "prior"];

fn read_weighting<'a>(part: &Arguments<'a>) -> Result<Weighting<'a>> {
    let population = match part.text("population")? {
        "everyone" => Population::Everyone,
        "treated" => Population::Treated,
        "untreated" => Population::Untreated,
        "overlap" => Population::Overlap,
        _ => return Err(unknown("the population")),
    };
    Ok(Weighting {
        population,
        is_stabilized: part.flag("stabilized")?,
        link: read_link(part)?,
        treated: part.numbers("treated")?,
        prior: part.numbers("prior")?,
    })
}

/// Lends out the deleter of a fit with the first stage that the `request` gives it, if any.
fn with_stages<T>(
    request: &Arguments,
    second: &dyn Deleter,
    work: impl FnOnce(Option<&TwoStages>) -> Result<T>,
) -> Result<T> {
    let parts = request.list("propensity", MODEL)?.zip(request.list("weighting", WEIGHTING)?);
    let Some((model, weighting)) = parts else { return work(None) };
    let (weighting, is_stacked) = (read_weighting(&weighting)?, request.flag("stacked")?);
    let control = second.fit().control();
    Fit::with_limit(read_model(&model, control)?, control, |fit| {
        with_deleter(&fit.converge()?, |first| {
            work(Some(&TwoStages::new((first, second), weighting, is_stacked)?))
        })
    })
}

#[extendr]
fn rust_leave_out(model: List, request: List) -> Robj {
    let fields = [UNITS, TARGETS, TESTED, VARIANCE, STAGES, &["tolerance"]];
    Job::respond(&model, &request, &fields, |job| {
        let (request, units) = (job.request, job.units()?);
        let (variance, tolerance) =
            (read_variance(request, job.rows)?, request.number("tolerance")?);
        with_table(
            request,
            units.count() * count_tested(request)?,
            leave_out::columns(job.has_instruments()?),
            0,
            |table| {
                job.on_deleter(Separated::InTheLimit, |deleter| {
                    let averages = read_averages(request)?;
                    let (targets, mut values) = read_tested(request, deleter.fit(), &averages)?;
                    let targets = targets.prepared(units.count(), 0.5 * tolerance)?;
                    let test = Test { targets: &targets, variance: &variance };
                    let (summary, separating) = with_stages(request, deleter, |stages| {
                        let summary = leave_out(
                            |units, tolerance, test, sink| match stages {
                                Some(stages) => stages.tests(units, tolerance, test, sink),
                                None => deleter.tests(units, tolerance, test, sink),
                            },
                            &units,
                            test,
                            tolerance,
                            table,
                        )?;
                        Ok((summary, stages.map_or(Vec::new(), TwoStages::separating)))
                    })?;
                    let remarked = |kind| {
                        positions(summary.remarks.iter().filter(|x| x.0 == kind).map(|x| x.1))
                    };
                    values.extend(path_counts(summary.paths));
                    values.extend([
                        (
                            "full_std_errors",
                            numbers(summary.full.iter().map(|full| full.std_error)),
                        ),
                        ("full_df", numbers(summary.full.iter().map(|full| full.df))),
                        (
                            "full_first_stage_f",
                            numbers(summary.full.iter().map(|x| x.first_stage_f)),
                        ),
                        ("several_minima", remarked(Remark::SeveralMinima)),
                        ("further_rows", remarked(Remark::FurtherRows)),
                        ("separating", positions(separating)),
                    ]);
                    Ok(values)
                })
            },
        )
    })
}

#[extendr]
fn rust_nested_test(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, VARIANCE, NESTED, &["tolerance"]], |job| {
        let (request, units) = (job.request, job.units()?);
        let (variance, by_score) = (&read_variance(request, job.rows)?, request.flag("score")?);
        with_table(request, units.count(), &nested::COLUMNS, 0, |table| {
            job.on_deleter(Separated::InTheLimit, |deleter| {
                let (contrasts, values) = &read_contrasts(request, deleter.fit())?;
                let tolerance = request.number("tolerance")?;
                let nested = Nested { contrasts, values, by_score, variance, tolerance };
                let (status, full) = nested.leave_out(deleter, &units, table)?;
                Ok(vec![("full", numbers(full)), ("full_status", statuses([status]))])
            })
        })
    })
}

// The bases are end to end, and each has this many columns, its `ranks`.
#[extendr]
fn rust_estimable_sums(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, TARGETS, TESTED, &["tolerance"]], |job| {
        let (request, units) = (job.request, job.units()?);
        job.on_deleter(Separated::InTheLimit, |deleter| {
            let averages = read_averages(request)?;
            let targets = read_tested(request, deleter.fit(), &averages)?.0;
            let deletion = Deletion::Exact(deleter, request.number("tolerance")?);
            let bases = estimable_sums(deletion, &units, &targets)?;
            let ranks = counts(bases.iter().map(Matrix::ncols));
            Ok(vec![("bases", entries(bases.iter().flatten())), ("ranks", ranks)])
        })
    })
}

#[extendr]
fn rust_wald_statistics(request: List) -> Robj {
    respond(&request, &[&["estimates", "variances", "count"]], |_, request| {
        let (estimates, variances) = (request.numbers("estimates")?, request.numbers("variances")?);
        let statistics = wald_statistics(estimates, variances, request.count("count")?)?;
        Reply::of(vec![("statistics", numbers(statistics))])
    })
}

extendr_module! {
    mod leave_out;
    fn rust_leave_out;
    fn rust_nested_test;
    fn rust_estimable_sums;
    fn rust_wald_statistics;
}
