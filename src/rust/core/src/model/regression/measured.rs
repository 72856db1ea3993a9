//! A cubic from differences of real passes, for a model whose series is not known.
//!
//! Its remainder is *measured*, in many directions on the sphere of its radius, and is no proof.

use std::f64::consts::FRAC_1_SQRT_2;

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64;

use crate::error::Result;
use crate::kernel::blocks::map_each;
use crate::kernel::products::{norm, Rows};
use crate::kernel::triangle::{pack, triangle_size, LinearMatrix};
use crate::kernel::{Matrix, Vector};
use crate::model::cubic::{Cubic, CubicRequest, LinearInformation};
use crate::model::{Evaluation, Information, Model, Removal};

/// The step for differences, as a fraction of the radius.
const STEP: f64 = 0.05;
/// Allows for a greater remainder in some direction that was not probed.
const ALLOWANCE: f64 = 4.0;

/// About how many passes over the data the cubic takes.
pub fn passes(p: usize) -> usize {
    3 * p * p + 20 * p + 20
}

fn axis(p: usize, j: usize) -> Vector {
    Vector::from_fn(p, |k, _| f64::from(k == j))
}

fn pairs(p: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..p).flat_map(|j| (0..j).map(move |k| (j, k)))
}

fn both_ways(directions: impl Iterator<Item = Vector>, length: f64) -> Vec<Vector> {
    directions.flat_map(|direction| [&direction * length, &direction * -length]).collect()
}

/// The axes, and some directions that are the same on every run.
fn scattered(p: usize) -> impl Iterator<Item = Vector> {
    let mut rng = Pcg64::seed_from_u64(1);
    let drawn =
        (0..p + 4).map(move |_| Vector::from_fn(p, |_, _| rng.sample(StandardNormal)).normalize());
    (0..p).map(move |j| axis(p, j)).chain(drawn)
}

fn evaluate(model: Model, points: &[Vector]) -> Result<Vec<Evaluation>> {
    let groups: Vec<&[Vector]> = points.chunks(model.properties().batch).collect();
    let some = |points: &&[Vector]| {
        let stacked = Matrix::from_columns(points);
        model.evaluate_many(
            Rows::new(stacked.as_slice(), stacked.nrows()),
            &vec![Removal::default(); points.len()],
        )
    };
    Ok(map_each(model.control, &groups, some)?.concat())
}

fn information(model: Model, points: &[Vector], kind: Information) -> Result<Vec<Matrix>> {
    map_each(model.control, points, |t| {
        model.at(t.as_slice(), kind)?.information(Removal::default(), kind)
    })
}

/// NaN, unlike in `f64::max`, counts as infinite.
pub(super) fn greatest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.0, |top, x| if x.is_nan() { f64::INFINITY } else { top.max(x) })
}

/// The radius, cut down until the ball is well inside the valid region. That is taken to be convex,
/// so it holds the ball if it holds the corners of a cross-polytope around it.
fn valid_radius(model: Model, mut radius: f64) -> Result<Option<f64>> {
    let p = model.dimension();
    for _ in 0..4 {
        let corners = both_ways((0..p).map(|j| axis(p, j)), 1.5 * (p as f64).sqrt() * radius);
        if evaluate(model, &corners)?.iter().all(|at| at.is_valid) {
            return Ok(Some(radius));
        }
        radius *= 0.5;
    }
    Ok(None)
}

fn linear_information(model: Model, step: f64, kind: Information) -> Result<LinearInformation> {
    let p = model.dimension();
    let around = information(model, &both_ways((0..p).map(|j| axis(p, j)), step), kind)?;
    let slopes: Vec<f64> =
        around.chunks(2).flat_map(|pair| pack(&((&pair[0] - &pair[1]) / (2.0 * step)))).collect();
    let mut change = LinearMatrix::zero(p);
    change.add_terms(
        Rows::new(&slopes, triangle_size(p)),
        Rows::new(Matrix::identity(p, p).as_slice(), p),
    );
    let constant = model.origin(kind)?.information(Removal::default(), kind)?;
    Ok(LinearInformation { constant, change, remainder: 0.0 })
}

/// The gradient and the Hessian of chi-squared, which is `centre` at 0.
fn chisq_derivatives(model: Model, centre: f64, step: f64) -> Result<(Vector, Matrix)> {
    let p = model.dimension();
    let differences = |directions: Vec<Vector>, step: f64| -> Result<Vec<[f64; 2]>> {
        let around = evaluate(model, &both_ways(directions.into_iter(), step))?;
        let rises = around.chunks(2).map(|pair| [0, 1].map(|k| pair[k].totals.chisq - centre));
        Ok(rises
            .map(|[up, down]| [(up - down) / (2.0 * step), (up + down) / (step * step)])
            .collect())
    };
    let axes = || (0..p).map(|j| axis(p, j)).collect();
    let (near, far) = (differences(axes(), step)?, differences(axes(), 2.0 * step)?);
    let diagonals = differences(pairs(p).map(|(j, k)| axis(p, j) + axis(p, k)).collect(), step)?;
    let mut hessian = Matrix::from_diagonal(&Vector::from_fn(p, |j, _| near[j][1]));
    for ((j, k), [_, second]) in pairs(p).zip(diagonals) {
        hessian[(j, k)] = 0.5 * (second - near[j][1] - near[k][1]);
        hessian[(k, j)] = hessian[(j, k)];
    }
    // Richardson's step takes out the cubic term, which would not shrink with the point.
    Ok((Vector::from_fn(p, |j, _| (4.0 * near[j][0] - far[j][0]) / 3.0), hessian))
}

/// The cubic of `model`, if the estimate is not too near the edge of its valid region.
pub fn measured_cubic(model: Model, request: CubicRequest) -> Result<Option<Cubic>> {
    let Some(radius) = valid_radius(model, request.radius)? else { return Ok(None) };
    let (p, origin, step) = (model.dimension(), model.evaluate_origin()?, STEP * radius);
    let kind =
        if request.information { model.properties().reported } else { Information::Observed };
    let mut cubic = Cubic {
        radius,
        score: origin.score,
        information: linear_information(model, step, kind)?,
        chisq: (Vector::zeros(p), Matrix::zeros(p, p)),
        chisq_remainder: f64::INFINITY,
    };
    if request.information {
        let probes = both_ways(scattered(p), radius);
        let (truths, mut errors) = (information(model, &probes, kind)?, Vec::new());
        // Rounding must not put a probe outside the radius.
        let stacked = Matrix::from_columns(&probes) * (1.0 - 1e-12);
        cubic.each_information(Rows::new(stacked.as_slice(), p), |k, found, _| {
            errors.push((found - &truths[k]).norm())
        });
        cubic.information.remainder =
            ALLOWANCE * 2.0 * greatest(errors.into_iter()) / radius.powi(2);
        return Ok(Some(cubic));
    }
    cubic.information.change = cubic.information.change.symmetrized();
    cubic.chisq = chisq_derivatives(model, origin.totals.chisq, step)?;
    let diagonals = pairs(p).flat_map(|(j, k)| {
        [1.0, -1.0].map(|sign| (axis(p, j) + axis(p, k) * sign) * FRAC_1_SQRT_2)
    });
    let probes = both_ways(scattered(p).chain(diagonals), radius);
    let truths = evaluate(model, &probes)?;
    let mut errors: Vec<f64> = truths.iter().flat_map(|at| &at.score).map(|x| -x).collect();
    let rises = cubic.evaluate(Rows::new(Matrix::from_columns(&probes).as_slice(), p), &mut errors);
    let chisq_errors = truths
        .iter()
        .zip(rises)
        .map(|(at, rise)| (at.totals.chisq - origin.totals.chisq - rise.chisq).abs());
    let scale = ALLOWANCE / radius.powi(3);
    cubic.information.remainder = 6.0 * scale * greatest(errors.chunks(p).map(norm));
    cubic.chisq_remainder = scale * greatest(chisq_errors);
    Ok(Some(cubic))
}
