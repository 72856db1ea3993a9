//! Entry points for the searches and the simulation.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::search::envelope::{envelope, Simulation};
use fulcrum_core::search::reversal::{smallest_reversal, Question};
use fulcrum_core::search::subsets::{influential_sets, Finding};

use crate::deletion::read_measure;
use crate::job::Job;
use crate::reply::{positions, with_table};

#[extendr]
fn rust_influential_sets(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, request) = (job.units()?, &job.request);
        let (size, top, exhaustive) =
            (request.count("size")?, request.count("top")?, request.flag("exhaustive"));
        let tolerance = request.number("tolerance")?;
        job.run(|fit| {
            let (findings, tried) =
                influential_sets(fit, &units, size, top, exhaustive, tolerance)?;
            let each = |part: fn(&Finding) -> Vec<f64>| findings.iter().flat_map(part).collect();
            Ok(vec![
                ("members", each(|found| positions(found.members.iter().copied()))),
                ("status", each(|found| vec![f64::from(found.status as i32)])),
                ("lengths", each(|found| vec![found.length])),
                ("masking", each(|found| vec![found.masking])),
                ("changes", each(|found| found.change.clone())),
                ("tried", vec![tried as f64]),
            ])
        })
    })
}

#[extendr]
fn rust_reversal(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, request) = (job.units()?, &job.request);
        let question = Question {
            term: request.count("term")?.wrapping_sub(1),
            estimate: request.number("coefficient")?,
            critical: request.optional_numbers("critical")?,
            dispersion: request.optional_number("dispersion")?,
            residual_freedom: request.number("residual_freedom")?,
            limit: request.count("limit")?,
        };
        job.run(|fit| {
            let (full, found) = smallest_reversal(fit, &units, &question)?;
            let mut numbers = vec![("before", vec![full.estimate, full.standard_error])];
            if let Some(found) = found {
                numbers.push(("after", vec![found.estimate, found.standard_error]));
                numbers.push(("members", positions(found.members)));
            }
            Ok(numbers)
        })
    })
}

#[extendr]
fn rust_envelope(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, request) = (job.units()?, &job.request);
        let simulation = Simulation {
            measure: read_measure(request.text("measure")?)?,
            count: request.count("nsim")?,
            level: request.number("level")?,
            seed: request.number("seed")? as u64,
            dispersion: request.number("dispersion")?,
            residual_freedom: request.optional_number("residual_freedom")?,
        };
        with_table(&job.request, units.count(), 4, |table| {
            job.run(|fit| {
                let verdict = envelope(fit, &units, &simulation, table)?;
                Ok(vec![
                    ("failures", vec![verdict.failures as f64]),
                    ("bulk_p_value", vec![verdict.bulk_p_value]),
                ])
            })
        })
    })
}

extendr_module! {
    mod search;
    fn rust_influential_sets;
    fn rust_reversal;
    fn rust_envelope;
}
