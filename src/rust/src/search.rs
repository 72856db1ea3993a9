//! Entry points for the search for influential sets and the simulation.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::deletion::influence::Measure;
use fulcrum_core::search::envelope::{self, envelope, Simulation};
use fulcrum_core::search::subsets::{influential_sets, SetRequest};

use crate::arguments::{unknown, Fields, UNITS};
use crate::job::{Job, Separated};
use crate::reply::{counts, entries, numbers, positions, statuses, with_table};
use crate::targets::{read_targets, TARGETS};

#[extendr]
fn rust_influential_sets(model: List, request: List) -> Robj {
    const SEARCH: Fields = &["size", "top", "exhaustive", "tolerance", "followed"];
    Job::respond(&model, &request, &[UNITS, TARGETS, SEARCH], |job| {
        let (units, request) = (job.units()?, job.request);
        let (size, top, exhaustive) =
            (request.count("size")?, request.count("top")?, request.flag("exhaustive")?);
        let (tolerance, followed) = (request.number("tolerance")?, &request.indices("followed")?);
        job.on_deleter(Separated::InTheLimit, |deleter| {
            let (targets, mut values) = read_targets(request, deleter.fit())?;
            let request =
                SetRequest { size, top, exhaustive, tolerance, reported: &targets, followed };
            let (found, tried) = influential_sets(deleter, &units, &request)?;
            values.extend([
                ("members", positions(found.iter().flat_map(|set| set.members.iter().copied()))),
                ("status", statuses(found.iter().map(|set| set.status))),
                ("lengths", numbers(found.iter().map(|set| set.length))),
                ("masking", numbers(found.iter().map(|set| set.masking))),
                ("changes", entries(found.iter().flat_map(|set| &set.change))),
                ("tried", counts([tried])),
            ]);
            Ok(values)
        })
    })
}

#[extendr]
fn rust_envelope(model: List, request: List) -> Robj {
    const SIMULATION: Fields = &["measure", "nsim", "level", "seed", "dispersion", "residual_df"];
    Job::respond(&model, &request, &[UNITS, TARGETS, SIMULATION], |job| {
        let (units, request) = (job.units()?, job.request);

        let simulation = Simulation {
            followed: None,
            measure: Measure::from_name(request.text("measure")?).ok_or(unknown("the measure"))?,
            count: request.count("nsim")?,
            level: request.number("level")?,
            seed: request.number("seed")? as u64,
            dispersion: request.number("dispersion")?,
            residual_df: request.optional_number("residual_df")?,
        };
        with_table(job.request, units.count(), &envelope::COLUMNS, 0, |table| {
            job.on_solution(Separated::AsGiven, |fit| {
                let targets = read_targets(request, fit)?.0;
                let followed = (targets.count() > 0).then_some(&targets);
                let verdict = envelope(fit, &units, &Simulation { followed, ..simulation }, table)?;
                Ok(vec![
                    ("failures", counts([verdict.failures])),
                    ("bulk_p_value", numbers([verdict.bulk_p_value])),
                ])
            })
        })
    })
}

extendr_module! {
    mod search;
    fn rust_influential_sets;
    fn rust_envelope;
}
