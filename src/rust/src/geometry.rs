//! Entry points for the geometry of the tangent plane.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use extendr_api::AsTypedSlice;
use fulcrum_core::error::Result;
use fulcrum_core::geometry::collinearity::{
    collinearity, effective_dimension, root_of_columns, singular_values,
};
use fulcrum_core::geometry::curvature::residual_curvature;
use fulcrum_core::geometry::groups::{group_geometry, principal_directions};
use fulcrum_core::geometry::hat::{hat_matrix, leverages, neighbor_effects};
use fulcrum_core::geometry::local_influence::{local_influence, Perturbation};
use fulcrum_core::geometry::relative_curvature::relative_curvatures;
use fulcrum_core::geometry::sandwich::robust_covariance;
use fulcrum_core::kernel::Matrix;
use fulcrum_core::model::whiten::{whiten, Covariance};

use crate::failure::Outcome;
use crate::host::run_plain;
use crate::job::Job;
use crate::r_api;
use crate::reply::{missing_numbers, respond, with_table, Numbers, Reply};

#[extendr]
fn rust_hat_matrix(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (rows, jacobian) = (job.request.indices("rows")?, job.request.flag("jacobian"));
        let mut matrix = missing_numbers(rows.len() * rows.len())?;
        let cells = matrix.as_typed_slice_mut().unwrap_or_default();
        Ok(job
            .run(|fit| hat_matrix(fit, &rows, jacobian, cells).map(|()| Vec::new()))?
            .with("matrix", matrix))
    })
}

#[extendr]
fn rust_leverages(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        with_table(&job.request, job.model.rows()?, 2, |table| {
            job.run(|fit| leverages(fit, table).map(|()| Vec::new()))
        })
    })
}

#[extendr]
fn rust_neighbor_effects(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (rows, dispersion) = (job.request.indices("rows")?, job.request.number("dispersion")?);
        with_table(&job.request, job.model.rows()? * rows.len(), 3, |table| {
            job.run(|fit| neighbor_effects(fit, &rows, dispersion, table).map(|()| Vec::new()))
        })
    })
}

#[extendr]
fn rust_curvature(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let dispersion = job.request.number("dispersion")?;
        job.run(|fit| {
            let residual = residual_curvature(fit)?;
            let mut numbers = vec![
                ("B", residual.matrix.as_slice().to_vec()),
                ("eigenvalues", residual.eigenvalues.as_slice().to_vec()),
                ("axis_ratios", residual.axis_ratios.as_slice().to_vec()),
            ];
            let names = [
                ["parameter_effects", "parameter_effects_array"],
                ["intrinsic", "intrinsic_array"],
            ];
            for (array, [summary, faces]) in
                relative_curvatures(fit, dispersion)?.into_iter().flatten().zip(names)
            {
                numbers.push((summary, vec![array.rms, array.max]));
                numbers.push((faces, array.faces.iter().flatten().copied().collect()));
            }
            Ok(numbers)
        })
    })
}

#[extendr]
fn rust_local_influence(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, dispersion) = (job.units()?, job.request.number("dispersion")?);
        let perturbation = if job.request.flag("response") {
            Perturbation::Response
        } else {
            Perturbation::Weight
        };
        with_table(&job.request, units.count(), 2, |table| {
            job.run(|fit| {
                Ok(vec![(
                    "curvatures",
                    local_influence(fit, &units, perturbation, dispersion, table)?.data.into(),
                )])
            })
        })
    })
}

#[extendr]
fn rust_set_geometry(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let (units, dispersion) = (job.units()?, job.request.optional_number("dispersion")?);
        let freedom = job.request.number("residual_freedom")?;
        with_table(&job.request, units.count(), 6, |table| {
            job.run(|fit| {
                group_geometry(fit, &units, dispersion, freedom, table).map(|()| Vec::new())
            })
        })
    })
}

#[extendr]
fn rust_principal_directions(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let units = job.units()?;
        job.run(|fit| {
            let groups = principal_directions(fit, &units)?;
            Ok(vec![
                ("counts", groups.iter().map(|group| group.len() as f64).collect()),
                ("indices", groups.iter().flatten().map(|direction| direction.index).collect()),
                ("angles", groups.iter().flatten().map(|direction| direction.angle()).collect()),
            ])
        })
    })
}

#[extendr]
fn rust_robust_covariance(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let clusters = job.units()?;
        job.run(|fit| Ok(vec![("covariance", robust_covariance(fit, &clusters)?.data.into())]))
    })
}

fn describe_collinearity(root: Matrix, scale: bool) -> Result<Numbers> {
    let found = collinearity(root, scale)?;
    Ok(vec![
        ("indices", found.indices.data.into()),
        ("proportions", found.proportions.data.into()),
        ("summary", vec![found.effective_dimension, found.mci, found.pmci]),
    ])
}

#[extendr]
fn rust_fit_collinearity(model: List, request: List) -> Robj {
    Job::respond(&model, &request, |job| {
        let scale = job.request.flag("scale");
        job.run(|fit| describe_collinearity(fit.root().clone(), scale))
    })
}

#[extendr]
fn rust_matrix_collinearity(request: List) -> Robj {
    respond(&request, |request| {
        let (blocks, scale) = (request.list("columns")?, request.flag("scale"));
        let columns = blocks.columns(request.count("rows")?)?;
        run_plain(&request, |control| {
            describe_collinearity(root_of_columns(control, &columns)?, scale)
        })
        .and_then(Reply::of)
    })
}

#[extendr]
fn rust_singular_values(request: List) -> Robj {
    respond(&request, |request| {
        let blocks = request.list("columns")?;
        let columns = blocks.columns(request.count("rows")?)?;
        let values =
            run_plain(&request, |control| singular_values(root_of_columns(control, &columns)?))?.0;
        Reply::of(vec![("values", values.data.into())])
    })
}

#[extendr]
fn rust_effective_dimension(request: List) -> Robj {
    respond(&request, |request| {
        let dimension = effective_dimension(
            request.numbers("values")?,
            request.number("reference")?,
            request.number("power")?,
        )?;
        Reply::of(vec![("dimension", vec![dimension])])
    })
}

#[extendr]
fn rust_whiten(request: List) -> Robj {
    respond(&request, |request| {
        let (rows, values, variances) =
            (request.count("rows")?, request.list("columns")?, request.list("variances")?);
        let (columns, groups, blocks) =
            (values.columns(rows)?, request.units(rows)?, variances.vectors()?);
        let covariance = match (request.flag("diagonal"), &blocks[..]) {
            (true, [variances]) => Covariance::Diagonal(variances),
            _ => Covariance::Blocks(&groups, &blocks),
        };
        let whitened = run_plain(&request, |_| whiten(&columns, &covariance))?;
        let columns: Outcome<Vec<Robj>> = whitened.iter().map(|x| r_api::numbers(x)).collect();
        Ok(Reply::default().with("columns", r_api::list(&columns?, &[])?))
    })
}

extendr_module! {
    mod geometry;
    fn rust_hat_matrix;
    fn rust_leverages;
    fn rust_neighbor_effects;
    fn rust_curvature;
    fn rust_local_influence;
    fn rust_set_geometry;
    fn rust_principal_directions;
    fn rust_robust_covariance;
    fn rust_fit_collinearity;
    fn rust_matrix_collinearity;
    fn rust_singular_values;
    fn rust_effective_dimension;
    fn rust_whiten;
}
