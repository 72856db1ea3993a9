//! Entry points for the geometry of the tangent plane.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use extendr_api::AsTypedSlice;
use fulcrum_core::error::Result;
use fulcrum_core::geometry::collinearity::{
    collinearity, effective_dimension, root_of_columns, singular_values,
};
use fulcrum_core::geometry::curvature::residual_curvature;
use fulcrum_core::geometry::groups::{self, group_geometry, principal_directions};
use fulcrum_core::geometry::hat::{
    self, hat_matrix, leverages, neighbor_effects, partial_leverages,
};
use fulcrum_core::geometry::local_influence::{self, local_influence, Perturbation};
use fulcrum_core::geometry::relative_curvature::relative_curvatures;
use fulcrum_core::geometry::whiten::{whiten, KnownCovariance};
use fulcrum_core::kernel::Matrix;

use crate::arguments::UNITS;
use crate::failure::Fallible;
use crate::job::Job;
use crate::r_api;
use crate::reply::{
    counts, entries, missing_numbers, numbers, respond, run, with_table, Reply, Values,
};
use crate::targets::{count_targets, read_targets, TARGETS};

#[extendr]
fn rust_hat_matrix(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["rows", "size", "jacobian"]], |job| {
        let (rows, jacobian) = (job.request.indices("rows")?, job.request.flag("jacobian")?);
        let mut matrix = missing_numbers(job.request.count("size")?.pow(2))?;
        let cells = matrix.as_typed_slice_mut().unwrap_or_default();
        Ok(job
            .on_fit(|fit| hat_matrix(fit, &rows, jacobian, cells).map(|()| Vec::new()))?
            .with("matrix", matrix))
    })
}

#[extendr]
fn rust_leverages(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[], |job| {
        with_table(job.request, job.rows, &hat::LEVERAGES, 0, |table| {
            job.on_fit(|fit| leverages(fit, table).map(|()| Vec::new()))
        })
    })
}

#[extendr]
fn rust_partial_leverages(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, TARGETS], |job| {
        let units = job.units()?;
        with_table(job.request, units.count(), &[], count_targets(job.request)?, |table| {
            job.on_fit(|fit| {
                let targets = read_targets(job.request, fit)?.0;
                partial_leverages(fit, &units, &targets, table).map(|()| Vec::new())
            })
        })
    })
}

#[extendr]
fn rust_neighbor_effects(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["rows", "dispersion"]], |job| {
        let (rows, dispersion) = (job.request.indices("rows")?, job.request.number("dispersion")?);
        let pairs = job.rows * rows.len();
        with_table(job.request, pairs, &hat::NEIGHBOR_EFFECTS, 0, |table| {
            job.on_fit(|fit| neighbor_effects(fit, &rows, dispersion, table).map(|()| Vec::new()))
        })
    })
}

// The relative curvatures are empty unless the model is one of least squares.
#[extendr]
fn rust_curvature(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["dispersion"]], |job| {
        let dispersion = job.request.number("dispersion")?;
        job.on_fit(|fit| {
            let residual = residual_curvature(fit)?;
            let mut values = vec![
                ("B", entries(&residual.matrix)),
                ("eigenvalues", entries(&residual.eigenvalues)),
                ("axis_ratios", entries(&residual.axis_ratios)),
            ];
            let names = [
                ["parameter_effects", "parameter_effects_array"],
                ["intrinsic", "intrinsic_array"],
            ];
            let arrays = relative_curvatures(fit, dispersion)?;
            for (k, [summary, faces]) in names.into_iter().enumerate() {
                let array = || arrays.iter().map(|arrays| &arrays[k]);
                values.push((summary, numbers(array().flat_map(|array| [array.rms, array.max]))));
                values.push((faces, entries(array().flat_map(|array| &array.faces).flatten())));
            }
            Ok(values)
        })
    })
}

#[extendr]
fn rust_local_influence(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, &["dispersion", "response"]], |job| {
        let (units, dispersion) = (job.units()?, job.request.number("dispersion")?);
        let perturbation = match job.request.flag("response")? {
            true => Perturbation::Response,
            false => Perturbation::Weight,
        };
        with_table(job.request, units.count(), &local_influence::COLUMNS, 0, |table| {
            job.on_fit(|fit| {
                let curvatures = local_influence(fit, &units, perturbation, dispersion, table)?;
                Ok(vec![("curvatures", entries(&curvatures))])
            })
        })
    })
}

#[extendr]
fn rust_set_geometry(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS, &["dispersion", "residual_df"]], |job| {
        let (units, dispersion) = (job.units()?, job.request.optional_number("dispersion")?);
        let df = job.request.number("residual_df")?;
        with_table(job.request, units.count(), &groups::COLUMNS, 0, |table| {
            job.on_fit(|fit| {
                group_geometry(fit, &units, dispersion, df, table).map(|()| Vec::new())
            })
        })
    })
}

#[extendr]
fn rust_principal_directions(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[UNITS], |job| {
        let units = job.units()?;
        job.on_fit(|fit| {
            let groups = principal_directions(fit, &units)?;
            Ok(vec![
                ("counts", counts(groups.iter().map(Vec::len))),
                ("indices", numbers(groups.iter().flatten().map(|direction| direction.index))),
                ("angles", numbers(groups.iter().flatten().map(|direction| direction.angle()))),
            ])
        })
    })
}

fn describe_collinearity(root: Matrix, scale: bool) -> Result<Values> {
    let found = collinearity(root, scale)?;
    Ok(vec![
        ("indices", entries(&found.indices)),
        ("proportions", entries(&found.proportions)),
        ("effective_dimension", numbers([found.effective_dimension])),
        ("mci", numbers([found.mci])),
        ("pmci", numbers([found.pmci])),
    ])
}

#[extendr]
fn rust_fit_collinearity(model: List, request: List) -> Robj {
    Job::respond(&model, &request, &[&["scale"]], |job| {
        let scale = job.request.flag("scale")?;
        job.on_fit(|fit| describe_collinearity(fit.root().clone(), scale))
    })
}

#[extendr]
fn rust_matrix_collinearity(request: List) -> Robj {
    respond(&request, &[&["columns", "rows", "scale"]], |host, request| {
        let (columns, scale) =
            (request.columns("columns", request.count("rows")?)?, request.flag("scale")?);
        let describe =
            |control: &_| Ok(describe_collinearity(root_of_columns(control, &columns)?, scale)?);
        Reply::of(run(host, request, describe)?)
    })
}

#[extendr]
fn rust_singular_values(request: List) -> Robj {
    respond(&request, &[&["columns", "rows"]], |host, request| {
        let columns = request.columns("columns", request.count("rows")?)?;
        let find = |control: &_| Ok(singular_values(root_of_columns(control, &columns)?)?);
        let values = run(host, request, find)?.0;
        Reply::of(vec![("values", entries(&values))])
    })
}

#[extendr]
fn rust_effective_dimension(request: List) -> Robj {
    respond(&request, &[&["values", "reference", "power"]], |_, request| {
        let dimension = effective_dimension(
            request.numbers("values")?,
            request.number("reference")?,
            request.number("power")?,
        )?;
        Reply::of(vec![("dimension", numbers([dimension]))])
    })
}

#[extendr]
fn rust_whiten(request: List) -> Robj {
    respond(&request, &[UNITS, &["rows", "columns", "variances", "diagonal"]], |host, request| {
        let (rows, blocks) = (request.count("rows")?, request.vectors("variances")?);
        let (columns, groups) = (request.columns("columns", rows)?, request.units(rows)?);
        let covariance = match (request.flag("diagonal")?, &blocks[..]) {
            (true, [variances]) => KnownCovariance::Diagonal(variances),
            _ => KnownCovariance::Blocks(&groups, &blocks),
        };
        let whitened = run(host, request, |_| Ok(whiten(&columns, &covariance)?))?;
        let columns: Fallible<Vec<Robj>> = whitened.iter().map(|x| r_api::numbers(x)).collect();
        Ok(Reply::default().with("columns", r_api::list(&columns?, &[])?))
    })
}

extendr_module! {
    mod geometry;
    fn rust_hat_matrix;
    fn rust_leverages;
    fn rust_partial_leverages;
    fn rust_neighbor_effects;
    fn rust_curvature;
    fn rust_local_influence;
    fn rust_set_geometry;
    fn rust_principal_directions;
    fn rust_fit_collinearity;
    fn rust_matrix_collinearity;
    fn rust_singular_values;
    fn rust_effective_dimension;
    fn rust_whiten;
}
