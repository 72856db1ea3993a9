//! Entry points for deletion.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::deletion::displacement::{
    displacement_of_changes, displacement_table, real_change,
};
use fulcrum_core::deletion::influence::{influence_table, Measure, Request};
use fulcrum_core::deletion::weight_path::{weight_path, PathPoint};
use fulcrum_core::error::Result;
use fulcrum_core::status::Status;

use crate::arguments::unknown;
use crate::job::Job;
use crate::reply::with_table;

pub fn read_measure(name: &str) -> Result<Measure> {
    Ok(match name {
        "fitted" => Measure::Fitted,
        "pearson" => Measure::Pearson,
        "deviance" => Measure::Deviance,
        "std_resid" => Measure::StandardizedResidual,
        "row_leverage" => Measure::RowLeverage,
        "chisq" => Measure::Chisq,
        "leverage" => Measure::Leverage,
        "influence" => Measure::Influence,
        "cook" => Measure::Cook,
        "cbar" => Measure::Cbar,
        "delta_deviance" => Measure::DeltaDeviance,
        "delta_chisq" => Measure::DeltaChisq,
        _ => return Err(unknown("the measure")),
    })
}

#[extendr]
fn rust_influence(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, terms) = (job.units()?, job.request.indices("terms")?);
        let measures = job
            .request
            .texts("measures")?
            .into_iter()
            .map(read_measure)
            .collect::<Result<Vec<_>>>()?;
        let request = Request {
            method: job.method()?,
            dispersion: job.request.number("dispersion")?,
            measures: &measures,
            terms: &terms,
        };
        with_table(&job.request, units.count(), measures.len() + terms.len(), |table| {
            job.run(|fit| {
                let paths = influence_table(fit, &units, &request, table)?;
                Ok(vec![(
                    "paths",
                    [paths.series, paths.passes, paths.refits].map(|count| count as f64).to_vec(),
                )])
            })
        })
    })
}

#[extendr]
fn rust_displacement(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, method, dispersion) =
            (job.units()?, job.method()?, job.request.number("dispersion")?);
        let invariant = job.request.text("method")? == "invariant";
        let changes = job.request.optional_numbers("changes")?;
        let codes = if changes.is_some() { job.request.counts("statuses")? } else { Vec::new() };
        let statuses = codes
            .into_iter()
            .map(Status::from_code)
            .collect::<Option<Vec<_>>>()
            .ok_or(unknown("the statuses"))?;
        with_table(&job.request, units.count(), 2, |table| {
            job.run(|fit| {
                match changes {
                    Some(changes) => displacement_of_changes(
                        fit, changes, &statuses, invariant, dispersion, table,
                    )?,
                    None => displacement_table(fit, &units, method, invariant, dispersion, table)?,
                }
                Ok(Vec::new())
            })
        })
    })
}

#[extendr]
fn rust_real_change(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (rows, method) = (job.request.indices("rows")?, job.method()?);
        job.run(|fit| {
            let (status, change) = real_change(fit, &rows, method)?;
            Ok(vec![("status", vec![f64::from(status as i32)]), ("change", change)])
        })
    })
}

#[extendr]
fn rust_weight_path(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (rows, weights, method) =
            (job.request.indices("rows")?, job.request.numbers("weights")?, job.method()?);
        job.run(|fit| {
            let path = weight_path(fit, &rows, weights, method)?;
            let each = |part: fn(&PathPoint) -> Vec<f64>| path.iter().flat_map(part).collect();
            Ok(vec![
                ("status", each(|point| vec![f64::from(point.status as i32)])),
                ("shift", each(|point| point.shift.as_slice().to_vec())),
                ("slope", each(|point| point.slope.as_slice().to_vec())),
                ("deviances", each(|point| vec![point.deviance])),
            ])
        })
    })
}

extendr_module! {
    mod deletion;
    fn rust_influence;
    fn rust_displacement;
    fn rust_real_change;
    fn rust_weight_path;
}
