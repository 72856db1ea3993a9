//! Entry points for deletion.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::deletion::displacement::{
    self, displacement_of_changes, displacement_table, real_change,
};
use fulcrum_core::deletion::held_out::{self, held_out};
use fulcrum_core::deletion::influence::{influence_table, Measure, Request};
use fulcrum_core::deletion::weight_path::weight_path;
use fulcrum_core::deletion::Paths;
use fulcrum_core::status::Status;

use crate::arguments::{unknown, Arguments, Fields, UNITS};
use crate::job::{Job, Separated, METHOD};
use crate::reply::{counts, entries, numbers, positions, statuses, with_table, Values};
use crate::targets::{count_targets, read_targets, TARGETS};

const MEASURES: Fields = &["measures", "dispersion", "components"];

pub fn path_counts(Paths { series, passes, refits, variance_passes }: Paths) -> Values {
    let named = [
        ("series", series),
        ("passes", passes),
        ("refits", refits),
        ("variance_passes", variance_passes),
    ];
    named.map(|(name, count)| (name, counts([count]))).into()
}

#[extendr]
fn rust_influence(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, METHOD, TARGETS, MEASURES], |job| {
        let (units, count) = (job.units()?, count_targets(job.request)?);
        let (names, dispersion) =
            (job.request.texts("measures")?, job.request.number("dispersion")?);
        let measures: Option<Vec<Measure>> =
            names.iter().copied().map(Measure::from_name).collect();
        let measures = measures.ok_or(unknown("the measures"))?;
        let components = job.request.optional("components", Arguments::count)?.unwrap_or(0);
        with_table(job.request, units.count(), &names, count + components, |table| {
            job.on_deletion(Separated::InTheLimit, |deletion| {
                let (targets, mut values) = read_targets(job.request, deletion.fit())?;
                let request =
                    Request { dispersion, measures: &measures, targets: &targets, components };
                let (paths, missing) = influence_table(deletion, &units, &request, table)?;
                values.extend(path_counts(paths));
                values.extend([
                    ("directions", counts([deletion.fit().measured_directions()])),
                    ("components", numbers(deletion.fit().components()?)),
                    ("missing_units", positions(missing.iter().map(|entry| entry.unit))),
                    ("missing_targets", positions(missing.iter().map(|entry| entry.target))),
                    ("missing_statuses", statuses(missing.iter().map(|entry| entry.status))),
                ]);
                Ok(values)
            })
        })
    })
}

#[extendr]
fn rust_held_out(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, &["tolerance"]], |job| {
        let (units, tolerance) = (job.units()?, job.request.number("tolerance")?);
        with_table(job.request, job.rows, &held_out::COLUMNS, 0, |table| {
            job.on_deleter(Separated::InTheLimit, |deleter| {
                held_out(deleter, &units, tolerance, table).map(|()| Vec::new())
            })
        })
    })
}

// With `changes` and their `statuses`, nothing is deleted here.
#[extendr]
fn rust_displacement(model: List, request: List) -> Robj {
    Job::respond(
        &model,
        &request,
        &[UNITS, METHOD, &["dispersion", "changes", "statuses"]],
        |job| {
            let (units, dispersion) = (job.units()?, job.request.number("dispersion")?);
            let invariant = job.request.text("method")? == "invariant";
            let changes = job.request.optional_numbers("changes")?;
            let names = if changes.is_some() { job.request.texts("statuses")? } else { Vec::new() };
            let statuses: Option<Vec<Status>> = names.into_iter().map(Status::from_name).collect();
            let statuses = statuses.ok_or(unknown("the statuses"))?;
            with_table(job.request, units.count(), &displacement::COLUMNS, 0, |table| {
                job.on_deletion(Separated::AsGiven, |deletion| {
                    let fit = deletion.fit();
                    match changes {
                        Some(changes) => displacement_of_changes(
                            fit, changes, &statuses, invariant, dispersion, table,
                        )?,
                        None => displacement_table(deletion, &units, invariant, dispersion, table)?,
                    }
                    Ok(Vec::new())
                })
            })
        },
    )
}

#[extendr]
fn rust_real_change(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[METHOD, &["rows"]], |job| {
        let (rows, (kind, tolerance)) = (job.request.indices("rows")?, job.method()?);
        job.on_fit(|fit| {
            let (status, change) = real_change(fit, &rows, kind, tolerance)?;
            Ok(vec![("status", statuses([status])), ("change", numbers(change))])
        })
    })
}

#[extendr]
fn rust_weight_path(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[METHOD, &["rows", "weights"]], |job| {
        let (rows, weights) = (job.request.indices("rows")?, job.request.numbers("weights")?);
        job.on_deletion(Separated::InTheLimit, |deletion| {
            let path = weight_path(deletion, &rows, weights)?;
            Ok(vec![
                ("status", statuses(path.iter().flat_map(|point| &point.statuses).copied())),
                ("shift", entries(path.iter().flat_map(|point| &point.shift))),
                ("slope", entries(path.iter().flat_map(|point| &point.slope))),
                ("deviances", numbers(path.iter().map(|point| point.deviance))),
            ])
        })
    })
}

extendr_module! {
    mod deletion;
    fn rust_influence;
    fn rust_held_out;
    fn rust_displacement;
    fn rust_real_change;
    fn rust_weight_path;
}
